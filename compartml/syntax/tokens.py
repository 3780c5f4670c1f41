"""Splits spec text into statements, each a list of tokens.

A statement ends with its line, unless a bracket is open, the line ends with an operator or a
comma, or the next line opens a block. Symbols pasted from a paper, such as → and ×, become their
plain spellings.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator

from lark import Token

STATEMENT_WORDS = frozenset(
    {"model", "source", "time", "start", "index", "compartment", "parameter", "let"}
    | {"infected", "scenario", "when", "claim", "observe", "region", "assume"}
)
CLOSING = {"(": ")", "[": "]", "{": "}"}

_TOKEN = re.compile(
    r"""
    (?P<SKIP>[^\S\n]+|\#[^\n]*|[\u200b\ufeff])
  | (?P<NEWLINE>\n)
  | (?P<STRING>"(?:[^"\\\n]|\\.)*"|[“„][^“”"\n]*[”“"])
  | (?P<DATE>(?:1[5-9]|2[0-9])[0-9]{2}-[0-9]{2}-[0-9]{2}(?![\w.]))
  | (?P<NUMBER>(?:[0-9]+(?:\.(?!\.)[0-9]*)?|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)
  | (?P<NAME>[^\W\d][\w\u0300-\u036f]*)
  | (?P<SYMBOL>->|−>|\*\*|\.\.|[<>=!]=|[-+*/^<>=~∼,;:'()\[\]{}→⟶−–×·⋅∗≤≥≠′’])
  | (?P<UNKNOWN>.)
    """,
    re.VERBOSE,
)
_SPELLINGS = {
    "**": "^", "→": "->", "⟶": "->", "−>": "->", "−": "-", "–": "-", "×": "*", "·": "*",
    "⋅": "*", "∗": "*", "≤": "<=", "≥": ">=", "≠": "!=", "′": "'", "’": "'", "∼": "~",
}  # fmt: skip
_TRAILING_SYMBOLS = {"+", "-", "*", "/", "^", ",", "=", "==", "!=", "<", "<=", ">", ">=", "->", "~"}
_TRAILING_WORDS = {"and", "or", "then", "else"}


def canonical_name(name: str) -> str:
    """One spelling for names that look alike, such as the micro sign and Greek mu."""
    return unicodedata.normalize("NFC", name).replace("\u00b5", "\u03bc")


def string_value(token: str) -> str:
    """The text between the quotes. A backslash escapes only a quote or a backslash."""
    return re.sub(r'\\(["\\])', r"\1", token[1:-1])


def _scan(text: str) -> Iterator[Token]:
    line, line_start = 1, 0
    for match in _TOKEN.finditer(text):
        kind, value = match.lastgroup or "", match.group()
        if kind == "SYMBOL":
            value = _SPELLINGS.get(value, value)
        elif kind == "NAME":
            value = canonical_name(value)
        elif kind == "NUMBER":
            value = value.replace("−", "-")
        if kind != "SKIP":
            start, end = match.span()
            first, last = start - line_start + 1, end - line_start + 1
            yield Token(kind, value, start, line, first, line, last, end)
        if kind == "NEWLINE":
            line, line_start = line + 1, match.end()


def _lines(text: str) -> Iterator[tuple[list[Token], Token]]:
    """Each line that is not blank, with the token that ends it."""
    line: list[Token] = []
    for token in _scan(text + "\n"):
        if token.type != "NEWLINE":
            line.append(token)
        elif line:
            yield line, token
            line = []


def _expects_more(tokens: list[Token]) -> bool:
    last = tokens[-1]
    if last.type == "SYMBOL":
        return last in _TRAILING_SYMBOLS
    if last in ("at", "if", "not"):
        return True
    # After an operator the same word is an ordinary name.
    return last in _TRAILING_WORDS and len(tokens) > 1 and tokens[-2] not in _TRAILING_SYMBOLS


def opens_with_keyword(tokens: list[Token]) -> bool:
    """Whether the first word is a keyword, as opposed to a name that is spelt like one."""
    follower = tokens[1].value if len(tokens) > 1 else ""
    as_name = ("->", ",", "'", "[", ":", "+", "=")
    return tokens[0] in STATEMENT_WORDS and follower not in as_name


def _surely_starts_statement(line: list[Token], in_block: bool) -> bool:
    """Used to recover from an unclosed bracket, so that it does not swallow the file."""
    if "->" in line or "'" in line:
        return True
    if len(line) < 2 or line[0] not in STATEMENT_WORDS or (in_block and line[0] == "when"):
        return False
    if line[0] == "region":  # A common name, as in a loop that goes on with `region in regions`.
        return False
    return line[1].type in ("NAME", "STRING") and line[1] not in (*_TRAILING_WORDS, "for", "if")


def split_statements(text: str) -> Iterator[list[Token]]:
    """The tokens of each statement. Only line ends that separate the items of a block remain."""
    statement: list[Token] = []
    brackets: list[str] = []
    last_line_end: Token | None = None
    for line, line_end in _lines(text):
        if statement and not _continues(statement, brackets, line):
            yield statement
            statement, brackets = [], []
        is_in_block = brackets[-1:] == ["{"]
        if last_line_end and is_in_block and not _expects_more(statement) and line[0] != "{":
            statement.append(last_line_end)
        for token in line:
            if token in CLOSING:
                brackets.append(token.value)
            elif token in CLOSING.values() and brackets:
                brackets.pop()
        statement += line
        last_line_end = line_end
    if statement:
        yield statement


def _continues(statement: list[Token], brackets: list[str], line: list[Token]) -> bool:
    """Whether a line belongs to the statement above it, in which these brackets are open."""
    # The sources of a flow may run over several lines, so that its arrow comes on a later one.
    if not brackets and statement[-1] in (",", "+") and _may_be_sources(statement):
        return True
    if _surely_starts_statement(line, in_block="{" in brackets):
        return False
    return bool(brackets) or _expects_more(statement) or line[0] == "{"


def _may_be_sources(tokens: list[Token]) -> bool:
    return not opens_with_keyword(tokens) and "->" not in tokens and "=" not in tokens
