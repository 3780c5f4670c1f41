"""Parses statements one by one, so that a mistake in one does not hide the others."""

from __future__ import annotations

import functools
import itertools
import re
from dataclasses import dataclass
from pathlib import Path

import platformdirs
from lark import Lark, Token, UnexpectedToken

from compartml import limits
from compartml.diagnostics import Findings, Place, SpecError, fault
from compartml.syntax.mistakes import check_tokens, explain
from compartml.syntax.nodes import Node
from compartml.syntax.tokens import opens_with_keyword, split_statements

RESERVED = frozenset({"at", "if", "not"})
_ARITHMETIC = frozenset("+-*/^([")

_WIDEST = {
    "terms": (limits.TERMS_IN_A_SUM, "terms"),
    "factors": (limits.FACTORS, "factors"),
    "call": (limits.FACTORS, "arguments"),
    "conjunction": (limits.JOINED_CONDITIONS, "conditions"),
    "disjunction": (limits.JOINED_CONDITIONS, "conditions"),
    "comparison": (limits.JOINED_CONDITIONS, "parts"),
}


class Source:
    """A named text, which turns token positions into places."""

    def __init__(self, text: str, file: str) -> None:
        self.text = re.sub(r"\r\n?", "\n", text)
        self.file = file
        self._lines = self.text.split("\n")

    def place(self, node: Node | Token) -> Place:
        at = node.meta if isinstance(node, Node) else node
        line, column = getattr(at, "line", 1), getattr(at, "column", 1)
        source = self._lines[line - 1]
        on_one_line = getattr(at, "end_line", None) == line
        end = getattr(at, "end_column", column) if on_one_line else len(source) + 1
        return Place(self.file, line, column, end - column, source)

    @property
    def start(self) -> Place:
        return Place(self.file, 1, 1, 1, self._lines[0])


@dataclass(frozen=True)
class ParsedSpec:
    statements: list[Node]
    # Names in statements that did not parse; calling them undeclared would only be noise.
    unreadable_names: frozenset[str]


@functools.cache
def _grammar() -> Lark:
    text = Path(__file__).with_name("grammar.lark").read_text(encoding="utf-8")
    build = functools.partial(
        Lark,
        text,
        parser="lalr",
        lexer="basic",
        start=["statement", "lone_expression", "lone_assignment", "lone_observation"],
        propagate_positions=True,
        tree_class=Node,
    )
    try:
        # Lark's default is the shared temporary folder, where another user could plant a pickle.
        folder = platformdirs.user_cache_path("compartml", appauthor=False, ensure_exists=True)
        return build(cache=str(folder / "parser.pickle"))
    except OSError:
        return build()


@functools.cache
def _literals() -> dict[str, str]:
    """The terminal for each keyword and symbol of the grammar."""
    return {terminal.pattern.value: terminal.name for terminal in _grammar().terminals}


def _binds(tokens: list[Token], position: int) -> bool:
    """Whether `a in age` starts here, as opposed to a range such as `p in 0..1`."""
    ahead = tokens[position + 1 : position + 4]
    is_range = ".." in ahead or any(t in _ARITHMETIC for t in ahead)
    return ahead[:1] == ["in"] and not is_range


def _terminal(tokens: list[Token], position: int, acceptable: dict[str, object]) -> str:
    token = tokens[position]
    if token.type == "NEWLINE":
        return "_NEWLINE"
    if token.type == "SYMBOL":
        binds = token == "," and "_BINDING_COMMA" in acceptable and _binds(tokens, position + 1)
        return "_BINDING_COMMA" if binds else _literals()[token]
    keyword = _literals().get(token) if token.type == "NAME" else None
    if keyword is None:
        return token.type
    if token in RESERVED:
        return keyword
    if keyword not in acceptable:
        return "NAME"
    if "NAME" not in acceptable or opens_with_keyword(tokens[position : position + 2]):
        return keyword
    if token == "calendar":
        unit = [each for each in tokens[position + 1 : position + 2] if each.type == "NAME"]
        return keyword if unit and unit[0] not in ("for", "and", "or") else "NAME"
    if token == "for" and tokens[position - 1] == ".." and _binds(tokens, position + 1):
        return keyword
    # After a number both a unit and a keyword fit, as in `2 days` and `2 per capita`.
    return keyword if position and tokens[position - 1].type == "NUMBER" else "NAME"


def _parse(tokens: list[Token], source: Source, start: str) -> Node:
    check_tokens(tokens, source.place)
    parser = _grammar().parse_interactive(start=start)
    position = 0
    try:
        for position, token in enumerate(tokens):
            parser.feed_token(token.update(_terminal(tokens, position, parser.choices())))
        position = len(tokens)
        tree: Node = parser.feed_eof(tokens[-1])
    except UnexpectedToken as error:
        expected = {text for text, name in _literals().items() if name in error.expected}
        raise explain(tokens, position, expected | set(error.expected), source.place) from None
    _check_depth(tree, source)
    return tree


def _check_depth(tree: Node, source: Source) -> None:
    layer = [tree]
    for _ in range(limits.NESTING):
        for node in layer:
            _check_width(node, source)
        layer = [child for node in layer for child in node.nodes]
    if layer:
        message = f"the statement is nested more than {limits.NESTING} deep"
        raise fault("E104", source.place(tree), message, "name its inner parts with `let`")


def _check_width(node: Node, source: Source) -> None:
    if node.data in _WIDEST:
        most, parts = _WIDEST[str(node.data)]
        if len(node.nodes) > most:
            hint = "use an index, or name its parts with `let`"
            raise fault("E104", source.place(node), f"this has more than {most:,} {parts}", hint)


def parse_spec(source: Source, findings: Findings) -> ParsedSpec:
    statements: list[Node] = []
    unreadable: set[str] = set()
    is_short = len(source.text) <= limits.SPEC_CHARACTERS
    pieces = list(itertools.islice(split_statements(source.text * is_short), limits.STATEMENTS + 1))
    if not is_short or len(pieces) > limits.STATEMENTS:
        most = (
            f"{limits.STATEMENTS:,} statements"
            if is_short
            else f"{limits.SPEC_CHARACTERS:,} characters"
        )
        hint = "use indices for like statements, and table(...) for many numbers"
        findings.add("E104", source.start, f"the spec has more than {most}", hint)
        pieces = []
    for tokens in pieces:
        parsed = len(statements)
        with findings.collecting():
            statements.append(_parse(tokens, source, "statement"))
        if len(statements) == parsed:
            unreadable |= {token.value for token in tokens if token.type == "NAME"}
    return ParsedSpec(statements, frozenset(unreadable))


def parse_fragment(source: Source, kind: str) -> Node:
    """Parses one "expression", "assignment" or "observation" that was given outside a spec."""
    statements = list(split_statements(source.text))
    if len(statements) != 1:
        raise _not_one(source, kind)
    return _parse(statements[0], source, f"lone_{kind}").node(0)


def _not_one(source: Source, kind: str) -> SpecError:
    return fault("E101", source.start, f"expected one {kind}", "write it on a single line")
