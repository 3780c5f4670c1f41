"""Verdicts and the steps of a proof, as blocks of a document."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from compartml.notation.formulas import formula_latex
from compartml.report.blocks import Block, Inline, Math, Verdict, paragraph
from compartml.report.proof_formulas import ProofLine, Spelt

_TONES = {"proved": "good", "holds": "good", "refuted": "bad", "fails": "bad", "disputed": "bad"}
# A formula with more characters of LaTeX gets a line of its own.
_LONGEST_INLINE = 130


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
        is_after_display = False
        for part in inline_parts(line):
            if isinstance(part, Math) and _needs_display(part):
                if parts:
                    yield paragraph(*parts)
                yield part
                parts, is_after_display = [], True
                continue
            if is_after_display and isinstance(part, str):
                # Punctuation would stand alone at the start of a line.
                part = part.lstrip(",. ")
            is_after_display = False
            if part:
                parts.append(part)
        if parts:
            parts.append(" ")
    if parts:
        yield paragraph(*parts)


def _needs_display(formula: Math) -> bool:
    return len(formula.latex) > _LONGEST_INLINE or r"\begin" in formula.latex
