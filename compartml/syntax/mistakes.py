"""Turns a failure to parse into a message about the likely mistake."""

from __future__ import annotations

import difflib
import itertools
import unicodedata
from collections.abc import Callable
from dataclasses import replace

from lark import Token

from compartml.diagnostics import Place, SpecError, fault
from compartml.syntax.tokens import CLOSING, STATEMENT_WORDS, opens_with_keyword

Locate = Callable[[Token], Place]

_CHARACTER_HINTS = {
    "%": "write a percentage as a fraction, such as 0.25, and a remainder as mod(a, b)",
    "&": "write `and`",
    "|": "write `or`, or abs(x) for an absolute value",
    "!": "write `not`, or != for 'differs from'",
    "@": "write `at` before the rate",
    "÷": "write /",
    "√": "write sqrt(x)",
    "\\": "to continue a line, end it with an operator or a comma",
    ".": "a name is made of letters, digits and underscores",
}
_FORMS = {
    "model": 'model "Title"',
    "source": 'source "Author, Journal, year"',
    "time": "time in days",
    "start": "start 2020-02-28",
    "index": "index age = child, adult` or `index patch = 1..50",
    "compartment": 'compartment S = 990 "susceptible"',
    "parameter": 'parameter beta = 0.3 "transmission rate"',
    "let": "let N = S + I + R",
    "infected": "infected E, I",
    "region": "region s + e + i <= 1",
    "assume": "assume mu_T < mu_I",
    "scenario": "scenario masks { beta = 0.15 }",
    "claim": 'claim R0 = 1.4 in table3 "example 3"` or `claim endemic is globally stable',
    "observe": "observe cases ~ poisson(incidence(infect))",
    "when": "when t = 30 { beta = beta/2 }",
}
_FLOW_FORM = "a flow reads `S -> I at beta*S*I/N`"


def check_tokens(tokens: list[Token], locate: Locate) -> None:
    """Reports stray characters and brackets, which a grammar would describe poorly."""
    brackets: list[Token] = []
    for token in tokens:
        if token.type == "UNKNOWN":
            raise _unknown_character(token, locate(token))
        if token in CLOSING:
            brackets.append(token)
        elif token in CLOSING.values():
            if not brackets:
                hint = "remove it, or add the bracket that opens it"
                raise fault("E103", locate(token), f"'{token}' closes nothing", hint)
            if CLOSING[brackets[-1]] != token:
                break
            brackets.pop()
    if brackets:
        opened = brackets[-1]
        hint = f"add the matching '{CLOSING[opened]}'"
        if opened == "{" and tokens[-1] == "{":
            hint += "; a block holds only assignments such as `beta = 0.1`"
        raise fault("E103", locate(opened), f"'{opened}' is never closed", hint)


def _unknown_character(token: Token, place: Place) -> SpecError:
    if token in '"“”„':
        return fault("E103", place, "the quote is never closed", 'end the text with " on this line')
    name = unicodedata.name(token, f"U+{ord(token):04X}").lower()
    shown = f"'{token}' ({name})" if token.isprintable() else name
    hint = _CHARACTER_HINTS.get(token, "remove it, or move it into a comment after #")
    return fault("E102", place, f"the character {shown} has no meaning in a spec", hint)


def explain(tokens: list[Token], position: int, expected: set[str], locate: Locate) -> SpecError:
    """The error for a parser that stopped at `position`, where it would accept `expected`."""
    at_end = position == len(tokens) or tokens[position].type == "NEWLINE"
    if at_end:
        last = locate(tokens[position - 1])
        place = replace(last, column=last.column + last.length, length=1)
        message = "the statement ends too soon"
    else:
        place, message = locate(tokens[position]), f"'{tokens[position]}' was not expected here"
    hint = _hint(tokens, position, at_end, expected)
    return fault("E101", place, message, hint)


def _opening_hint(tokens: list[Token], position: int, found: Token | None) -> str | None:
    """For a mistake in the first two tokens, such as a keyword that is missing or misspelt."""
    first = tokens[0]
    if position == 0 and first in ("+", "-", "*", "/"):
        if tokens[1:2] == ["/"]:
            return "a comment starts with #"
        return "to continue a line, put the operator at the end of the line before"
    if first.type == "NAME" and not opens_with_keyword(tokens) and position == 1:
        if found == "=":
            return f"declare it: `parameter {first} = ...`, `let {first} = ...` or a compartment"
        if found == "/" and tokens[2:3] == ["dt"]:
            return f"write a derivative as `{first[1:]}' = ...`"
        if close := difflib.get_close_matches(first.lower(), STATEMENT_WORDS, n=1, cutoff=0.5):
            return f"did you mean `{close[0]}`?"
    return None


def _clause_hint(tokens: list[Token], position: int, expected: set[str]) -> str | None:
    """For a mistake in a prior, a range, a calendar or a mark."""
    read = [str(token) for token in tokens[: position + 1]]
    is_in_prior = "~" in read[-3:] or ("~" in read and read[-1] in ("in", "="))
    if tokens[0] == "parameter" and is_in_prior:
        return "a prior follows the value and the range: `parameter p = 0.3 in 0..1 ~ beta(2, 8)`"
    is_bracketed = not {("in", "("), ("in", "[")}.isdisjoint(itertools.pairwise(read))
    is_in_range = ".." in expected or ".." in tokens[position : position + 2] or read[-1] == "in"
    is_late_value = read[-1] == "=" and ".." in read
    if tokens[0] == "parameter" and (is_bracketed or is_in_range or is_late_value):
        return "a range follows the value, as in `parameter p = 0.3 in 0..1`, `in 0..` or `in ..1`"
    if difflib.get_close_matches("calendar", read[-2:], cutoff=0.8) and tokens[0] != "parameter":
        return "a calendar repeats an event: `every calendar year`, or `every 3 calendar months`"
    if read[-1] == "as" and "'" in read:
        return "in an equation, write infection(...) or transition(...) around the term"
    return None


def _hint(tokens: list[Token], position: int, at_end: bool, expected: set[str]) -> str:
    """The remedy for the likeliest mistake. The most specific guesses come first."""
    first = tokens[0]
    found = None if at_end else tokens[position]
    before = tokens[position - 1]
    is_flow = "->" in tokens
    if hint := _opening_hint(tokens, position, found):
        return hint
    if found in ("at", "if", "not") and "NAME" in expected and not is_flow:
        return f"`{found}` is a reserved word; choose another name"
    if not is_flow and (hint := _clause_hint(tokens, position, expected)):
        return hint
    if found is not None and found.type == before.type == "NUMBER":
        return "write a number without spaces"
    if found is not None and found.type == "NUMBER" and before == ",":
        return "write numbers with a decimal point and no thousands separator, such as 1000.5"
    if is_flow and "at" not in tokens:
        return f"give the rate after `at`: {_FLOW_FORM}"
    if "if" in tokens[:position] and {"then", "else"} & expected and "else" not in tokens:
        return "a choice needs all three parts: `if c then a else b`"
    if before == "'" and found == "[":
        return "put the prime after the subscripts: `S[a]' = ...`"
    starts_operand = found is not None and (found.type in ("NAME", "NUMBER") or found == "(")
    if starts_operand and "*" in expected:
        return "a product needs `*`, and items in a list need a comma"
    if "NUMBER" in expected and "(" in expected:
        return "a number, a name or '(' belongs here"
    if opens_with_keyword(tokens):
        return f"the form is `{_FORMS[first]}`"
    if is_flow:
        return _FLOW_FORM
    return "a line is a declaration, a flow such as `S -> I at r`, or an equation `S' = ...`"
