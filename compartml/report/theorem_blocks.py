"""Verdicts and the steps of a proof, as blocks of a document."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from compartml.notation.formulas import formula_latex
from compartml.report.blocks import Aligned, Block, Inline, Math, Verdict, joined, paragraph
from compartml.report.proof_formulas import ProofLine, Spelt

_TONES = {"proved": "good", "holds": "good", "refuted": "bad", "fails": "bad", "disputed": "bad"}
# A formula with more characters of LaTeX gets a line of its own.
_LONGEST_INLINE = 130
# About this many characters of LaTeX fill the width of a page.
_ROW = 260


def verdict_block(word: str) -> Verdict:
    return Verdict(word.capitalize(), _TONES.get(word, "open"))


def inline_parts(line: ProofLine) -> list[Inline]:
    parts: list[Inline] = []
    for piece in line.pieces():
        if isinstance(piece, str):
            parts.append(piece)
        else:
            parts.append(Math(piece.latex if isinstance(piece, Spelt) else formula_latex(piece)))
    return parts


def argument_blocks(lines: Iterable[ProofLine]) -> Iterator[Block]:
    """The steps run on in one paragraph, until a long formula or a matrix breaks it."""
    parts: list[Inline] = []
    for line in lines:
        if line.begins_step and parts:
            yield paragraph(*parts)
            parts = []
        is_after_display = False
        for part in _with_lists(inline_parts(line)):
            if isinstance(part, list) and _needs_display(part):
                if parts:
                    yield paragraph(*parts)
                yield from _displays(part)
                parts, is_after_display = [], True
                continue
            if isinstance(part, list):
                parts += joined([Math(latex) for latex in part])
            elif is_after_display and isinstance(part, str):
                # Punctuation would stand alone at the start of a line.
                parts += filter(None, [part.lstrip(",. ")])
            else:
                parts.append(part)
            is_after_display = False
        if parts:
            parts.append(" ")
    if parts:
        yield paragraph(*parts)


def _with_lists(parts: list[Inline]) -> list[Inline | list[str]]:
    """Formulas with only commas between them become one list, which is set in one way."""
    found: list[Inline | list[str]] = []
    for part in filter(None, parts):
        if not isinstance(part, Math):
            found.append(part)
        elif len(found) > 1 and found[-1] == ", " and isinstance(earlier := found[-2], list):
            earlier.append(part.latex)
            found.pop()
        else:
            found.append([part.latex])
    return found


def _needs_display(formulas: list[str]) -> bool:
    is_tall = any(r"\begin" in latex for latex in formulas)
    return is_tall or max(map(len, formulas)) > _LONGEST_INLINE or sum(map(len, formulas)) > _ROW


def _displays(formulas: list[str]) -> Iterator[Block]:
    """As many to a row as fit. A sum that is too long for one row goes on in the next."""
    for row in _packed(formulas, r",\quad "):
        left, is_equation, right = row.partition(" = ")
        rows = _packed(_terms(right), " ") if is_equation and len(row) > _ROW else []
        if len(rows) > 1 and len(_terms(left)) == 1 and _depth(left) == 0:
            yield Aligned([(left, rows[0]), *(("", more) for more in rows[1:])])
        else:
            yield Math(row)


def _packed(pieces: list[str], separator: str) -> list[str]:
    rows: list[str] = []
    for piece in pieces:
        if rows and len(rows[-1] + separator + piece) <= _ROW:
            rows[-1] += separator + piece
        else:
            rows.append(piece)
    return rows


def _depth(latex: str) -> int:
    """How many braces, brackets and environments it leaves open."""
    opened = len(re.findall(r"(?<!\\)\{|\\left\b|\\begin\b", latex))
    return opened - len(re.findall(r"(?<!\\)\}|\\right\b|\\end\b", latex))


def _terms(latex: str) -> list[str]:
    """The terms of a sum, each with its sign."""
    terms: list[str] = []
    for piece in re.split(r" (?=[+-] )", latex):
        if terms and _depth(terms[-1]):
            terms[-1] += f" {piece}"
        else:
            terms.append(piece)
    return terms
