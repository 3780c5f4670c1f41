"""The numbers and forms of a certificate, as formulas for a reader."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

import sympy

from compartml.notation.formulas import formula_latex, formula_text
from compartml.proof.checker.certificate import State
from compartml.symbolic.expressions import Formula
from compartml.symbolic.pickling import as_written

# A number reads better as a fraction if it is below the first of these, its denominator is below
# the second, and it is no decimal with the third number of places.
_LARGEST_FRACTION = 1e9
_LARGEST_DENOMINATOR = 1000
_DECIMAL_PLACES = 6


class Spelt(NamedTuple):
    """Mathematics that sympy would rearrange, such as a product of matrices, in both notations."""

    text: str
    latex: str


def spelt(text: str, latex: str, **symbols: Formula) -> Spelt:
    """Each <name> in the two templates stands for the symbol with that name."""
    for name, symbol in symbols.items():
        text = text.replace(f"<{name}>", formula_text(symbol))
        latex = latex.replace(f"<{name}>", f"{{{formula_latex(symbol)}}}")
    return Spelt(text, latex)


@dataclass(frozen=True)
class ProofLine:
    """One sentence of a proof: words, and then the formulas that complete them.

    In one that comes from `sentence`, the formulas stand among the words instead.
    """

    text: str
    formulas: Sequence[Formula] = ()
    among_words: Sequence[str | Formula | Spelt] = ()
    # Whether it begins a new step of the argument, and so a new paragraph of a document.
    begins_step: bool = False

    def pieces(self) -> list[str | Formula | Spelt]:
        """The words and the formulas, in the order in which they are read."""
        if self.among_words or not self.formulas:
            return list(self.among_words or [self.text])
        return [f"{self.text} ", *_with_commas(self.formulas), "."]

    def as_text(self) -> str:
        text = "".join(map(_piece_text, self.pieces()))
        # A full stop would be copied along with a formula.
        return text.removesuffix(".") if self.formulas else text

    def __getstate__(self) -> dict[str, object]:
        return as_written(vars(self))


def sentence(template: str, *formulas: Formula | Spelt | list[Formula] | list[Spelt]) -> ProofLine:
    """Each {} of the template stands for a formula, or for a list of them with commas between."""
    first, *others = template.split("{}")
    pieces: list[str | Formula | Spelt] = [first]
    for formula, words in zip(formulas, others, strict=True):
        pieces += _with_commas(formula) if isinstance(formula, list) else [formula]
        pieces.append(words)
    return ProofLine(template, (), pieces)


def _with_commas(formulas: Sequence[Formula | Spelt]) -> list[str | Formula | Spelt]:
    return [piece for formula in formulas for piece in (", ", formula)][1:]


def _piece_text(piece: str | Formula | Spelt) -> str:
    if isinstance(piece, str):
        return piece
    if isinstance(piece, Spelt):
        return piece.text
    if isinstance(piece, sympy.Eq) and isinstance(piece.rhs, sympy.ImmutableMatrix):
        return f"{formula_text(piece.lhs)} = {_piece_text(piece.rhs)}"
    if isinstance(piece, sympy.ImmutableMatrix):
        # On one line, as a spec writes an array. A column is written as a list.
        rows = [", ".join(map(formula_text, row)) for row in piece.tolist()]
        return f"[{', '.join(rows)}]" if piece.cols == 1 else f"[[{'], ['.join(rows)}]]"
    return formula_text(piece)


def amount(exact: str | float | Fraction) -> Formula:
    """A short fraction such as 2/3 as it is, and any other number as a decimal."""
    value = Fraction(exact)
    is_decimal = value.denominator > 1 and 10**_DECIMAL_PLACES % value.denominator == 0
    is_short = value.denominator < _LARGEST_DENOMINATOR and abs(value) < _LARGEST_FRACTION
    if is_short and not is_decimal:
        return sympy.Rational(value.numerator, value.denominator)
    return sympy.Float(float(value))


def named(name: str, formula: Formula | int) -> Formula:
    return sympy.Eq(sympy.Symbol(name), formula, evaluate=False)


def state_formulas(point: State) -> list[Formula]:
    return [named(name, amount(size)) for name, size in point["state"].items()]
