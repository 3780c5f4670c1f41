"""Parses statements one by one, so that a mistake in one does not hide the others.

tokens.py cuts the text into statements. Their tokens are fed to lark's LALR parser one at a time,
because the kind of a word depends on its place: `source`, `start` and `region` open statements,
but are good names for a parameter too. A word is read as a keyword only where the parser would
take no name, or where the tokens beside it settle the matter. Only `at`, `if` and `not` are
never names.
"""

from __future__ import annotations

import functools
import itertools
import re
import zlib
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import platformdirs
from lark import Lark, Token, UnexpectedToken

from compartml import limits
from compartml.diagnostics import Findings, Place, fault
from compartml.syntax.mistakes import check_tokens, explain
from compartml.syntax.nodes import Node
from compartml.syntax.tokens import opens_with_keyword, split_statements

RESERVED = frozenset({"at", "if", "not"})
_ARITHMETIC = frozenset("+-*/^([")

# For the rules that repeat: the most children allowed, and what a message calls them.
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
        # Each grammar has its own file, so that two installed versions do not keep replacing one.
        return build(cache=str(folder / f"parser-{zlib.crc32(text.encode()):08x}.pickle"))
    except OSError:
        return build()


@functools.cache
def _terminal_names() -> dict[str, str]:
    """The terminal for each keyword and symbol of the grammar."""
    return {terminal.pattern.value: terminal.name for terminal in _grammar().terminals}


def _binds(tokens: list[Token], position: int) -> bool:
    """Whether `a in age` starts here, as opposed to a range such as `p in 0..1`."""
    ahead = tokens[position + 1 : position + 4]
    is_range = ".." in ahead or any(t in _ARITHMETIC for t in ahead)
    return ahead[:1] == ["in"] and not is_range


def _terminal(tokens: list[Token], position: int, acceptable: Collection[str]) -> str:
    """The grammar's name for a token, where the parser would take any of `acceptable`."""
    token = tokens[position]
    if token.type == "NEWLINE":
        return "_NEWLINE"
    if token.type == "SYMBOL":
        # In `let x[a] = 1 for a in age, y = 2` a comma could continue the loop or the list.
        if token == "," and "_BINDING_COMMA" in acceptable and _binds(tokens, position + 1):
            return "_BINDING_COMMA"
        return _terminal_names()[token]
    if token.type != "NAME" or token not in _terminal_names():
        return token.type
    keyword = _terminal_names()[token]
    if token in RESERVED:
        return keyword
    if keyword not in acceptable:
        return "NAME"
    if "NAME" not in acceptable or _is_meant_as_keyword(tokens, position):
        return keyword
    return "NAME"


def _is_meant_as_keyword(tokens: list[Token], position: int) -> bool:
    """Decides by its neighbours, for a word that fits both as a keyword and as a name."""
    word = tokens[position]
    if opens_with_keyword(tokens[position : position + 2]):
        return True
    if word == "calendar":
        if position + 1 == len(tokens):
            return False
        unit = tokens[position + 1]
        return unit.type == "NAME" and unit not in ("for", "and", "or")
    # A loop after an open range, as in `in 0.. for a in age`.
    if word == "for" and tokens[position - 1] == ".." and _binds(tokens, position + 1):
        return True
    # After a number both a unit and a keyword fit, as in `2 days` and `2 per capita`.
    return position > 0 and tokens[position - 1].type == "NUMBER"


def _parse(tokens: list[Token], source: Source, start: str) -> Node:
    check_tokens(tokens, source.place)
    parser = _grammar().parse_interactive(start=start)
    position = 0
    try:
        for position, token in enumerate(tokens):
            terminal = _terminal(tokens, position, parser.choices())
            parser.feed_token(token if terminal == token.type else token.update(terminal))
        position = len(tokens)
        tree: Node = parser.feed_eof(tokens[-1])
    except UnexpectedToken as error:
        expected = {text for text, name in _terminal_names().items() if name in error.expected}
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
    """The statements that parse. The mistakes in the others are added to `findings`."""
    statements: list[Node] = []
    unreadable: set[str] = set()
    for tokens in _split_within_limits(source, findings):
        tree = None
        with findings.collecting():
            tree = _parse(tokens, source, "statement")
        if tree is None:
            unreadable |= {token.value for token in tokens if token.type == "NAME"}
        else:
            statements.append(tree)
    return ParsedSpec(statements, frozenset(unreadable))


def _split_within_limits(source: Source, findings: Findings) -> list[list[Token]]:
    """The tokens of each statement, or none if the spec is too long."""
    if len(source.text) > limits.SPEC_CHARACTERS:
        most = f"{limits.SPEC_CHARACTERS:,} characters"
    else:
        statements = list(itertools.islice(split_statements(source.text), limits.STATEMENTS + 1))
        if len(statements) <= limits.STATEMENTS:
            return statements
        most = f"{limits.STATEMENTS:,} statements"
    hint = "use indices for like statements, and table(...) for many numbers"
    findings.add("E104", source.start, f"the spec has more than {most}", hint)
    return []


def parse_fragment(source: Source, kind: str) -> Node:
    """Parses one "expression", "assignment" or "observation" that was given outside a spec."""
    statements = list(split_statements(source.text))
    if len(statements) != 1:
        raise fault("E101", source.start, f"expected one {kind}", "write it on a single line")
    return _parse(statements[0], source, f"lone_{kind}").node(0)
