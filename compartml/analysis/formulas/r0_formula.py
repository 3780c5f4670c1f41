"""R0 as a formula, both in full and with abbreviations.

R0 is the spectral radius of F V^-1. Before V is inverted, each sum on its diagonal, which is the
total rate of leaving a compartment, is given a name. This keeps the algebra small, and the result
is the one that papers print. For SEIR with births:

    short:  beta*births*sigma/(k1*k2*mu),  where k1 = mu + sigma and k2 = gamma + mu
    whole:  beta*births*sigma/(mu*(mu + sigma)*(gamma + mu))

When the whole formula fits a line, as this one does, it also serves as the short one. There is no
formula if radius.py finds none, or if it would be too long to read.

`paid(formula)` returns the formula, and counts work on it against the limit on algebra.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

import sympy

from compartml.analysis.formulas.algebra import Algebra
from compartml.analysis.formulas.next_generation import next_generation_columns
from compartml.analysis.formulas.radius import root, spectral_radius
from compartml.analysis.formulas.tidying import has_root, tidy
from compartml.graph import reachable
from compartml.symbolic.expressions import (
    Formula,
    FormulaMatrix,
    NoFormula,
    Obstacle,
    expanded,
    paid,
    size,
)

# Lengths are counted in names and numbers, as `size` does.
# The longest formula that is printed for one compartment or one parameter: about two lines.
LONGEST_SIZE = 32
# An R0 this short needs no abbreviations.
_FITS_A_LINE = 17
# A longer R0 is of no use to a reader even with abbreviations, or to a program without them.
_LONGEST_SHORT_R0 = 130
_LONGEST_WHOLE_R0 = 520
# Tidying would not bring a longer part within _LONGEST_SHORT_R0 and _LONGEST_WHOLE_R0.
_LONGEST_TO_TIDY = 5000
# Once abbreviations are written out, only parts and sums this short are likely to cancel.
_LONGEST_TO_TIDY_AGAIN = 60
_LONGEST_SUM_TO_FACTOR_AGAIN = 30


@dataclass(frozen=True)
class R0Formula:
    # In the spec's parameters alone; None if it needs a disease-free size with no closed form.
    whole: Formula | None
    # As a paper would print it, with what its abbreviations stand for.
    short: Formula
    where: dict[Formula, Formula]


def r0_formula(
    F: FormulaMatrix, V: FormulaMatrix, algebra: Algebra, sizes: dict[Formula, Formula]
) -> R0Formula:
    """`sizes` holds the formula of each disease-free size, such as S_0, that has one."""
    # The sizes are written into R0 if all that it needs are short. Otherwise they keep their names.
    needed = [sizes[symbol] for symbol in (F.free_symbols | V.free_symbols) & sizes.keys()]
    are_short = all(size(each) <= LONGEST_SIZE and not has_root(each) for each in needed)
    V, exits = _with_named_exits(V, algebra)
    short = _radius(F, V, sizes if are_short else {})

    meanings = exits | sizes | algebra.abbreviations
    whole = _map_rational_parts(short, lambda part: _written_out(part, meanings))
    if size(short) > _LONGEST_SHORT_R0 or size(whole) > _LONGEST_WHOLE_R0:
        raise NoFormula(Obstacle.TOO_LONG)

    saves_little = size(whole) <= max(_FITS_A_LINE, size(short) + 2)
    if saves_little or short.free_symbols.isdisjoint(meanings):
        if short.free_symbols.isdisjoint(algebra.abbreviations):
            short = whole
        else:
            # The spec's own names stay. Only those that were made up here are written out.
            short = _map_rational_parts(short, lambda part: _written_out(part, exits))

    declared = algebra.field.values.definition.parameters
    parameters = {symbol for symbol, ref in algebra.parameters.items() if ref.name in declared}
    names = _exit_names([symbol for symbol in exits if symbol in short.free_symbols], algebra)
    where = needed_by(short.free_symbols, meanings)
    return R0Formula(
        whole=whole if whole.free_symbols <= parameters else None,
        short=_map_rational_parts(short, lambda part: part.xreplace(names)),
        where={names.get(symbol, symbol): meaning for symbol, meaning in where.items()},
    )


def _radius(F: FormulaMatrix, V: FormulaMatrix, sizes: dict[Formula, Formula]) -> Formula:
    """The spectral radius of F V^-1, with `sizes` written in."""
    # Only the compartments that new cases enter matter: the other rows of F V^-1 are zero.
    receivers = [at for at, row in enumerate(F.tolist()) if any(row)]
    K = next_generation_columns(F.applyfunc(tidy), V, receivers)[receivers, :]

    def finish(part: Formula) -> Formula:
        if size(part) > _LONGEST_TO_TIDY:
            raise NoFormula(Obstacle.TOO_LONG)
        return tidy(paid(tidy(part)).xreplace(sizes))

    return spectral_radius(K, finish)


def _with_named_exits(
    V: FormulaMatrix, algebra: Algebra
) -> tuple[FormulaMatrix, dict[Formula, Formula]]:
    """V with a name for each sum on its diagonal, and what the new names stand for.

    If the spec has a `let` that equals the sum, its name is used. Otherwise the name is a temporary
    one, which `_exit_names` replaces once it is known which of them R0 shows.
    """
    original = algebra.field.values.definition
    for name, let in original.lets.items():
        # A let that no flow uses may have been written just to name an exit rate.
        is_unused = name not in algebra.definition.lets
        if is_unused and not let.indices and original.is_constant(let.value):
            algebra.abbreviations.setdefault(sympy.Symbol(name), algebra.at_start(let.value))
    lets = {expanded(algebra.written_out(symbol)): symbol for symbol in algebra.abbreviations}
    named = V.copy()
    new_names: dict[Formula, Formula] = {}
    for at in range(V.rows):
        exit_rate = V[at, at]
        if exit_rate.is_Add:
            symbol = lets.get(expanded(algebra.written_out(exit_rate)))
            if symbol is None:
                symbol = new_names.setdefault(exit_rate, sympy.Symbol(f"_exit {len(new_names):03}"))
            named[at, at] = symbol
    return named, {symbol: tidy(exit_rate) for exit_rate, symbol in new_names.items()}


def _exit_names(exits: list[Formula], algebra: Algebra) -> dict[Formula, Formula]:
    """k1, k2, ..., or another letter if the spec numbers that one itself."""
    original = algebra.field.values.definition
    declared = [*original.parameters, *original.lets]

    def is_free(letter: str) -> bool:
        return not any(re.fullmatch(letter + r"_?\d+", name) for name in declared)

    letter = next(filter(is_free, "kwq"), "k")
    return {symbol: algebra.fresh(f"{letter}{at + 1}") for at, symbol in enumerate(exits)}


def needed_by(symbols: set[Formula], meanings: dict[Formula, Formula]) -> dict[Formula, Formula]:
    """The entries of `meanings` that these symbols need, directly or through each other."""
    needed = reachable(
        symbols, lambda symbol: meanings[symbol].free_symbols if symbol in meanings else ()
    )
    return {symbol: formula for symbol, formula in meanings.items() if symbol in needed}


def _map_rational_parts(r0: Formula, change: Callable[[Formula], Formula]) -> Formula:
    """Applies `change` inside the maxima and roots that radius.py built.

    Applied to all of `r0`, it would let sympy rearrange them.
    """
    if isinstance(r0, sympy.Max):
        return sympy.Max(*(_map_rational_parts(arg, change) for arg in r0.args), evaluate=False)
    if r0.is_Pow and r0.exp.is_Rational and r0.exp.p == 1:
        return root(_map_rational_parts(r0.base, change), r0.exp.q)
    is_half_of_something = r0.is_Mul and len(r0.args) == 2 and r0.args[0] == sympy.S.Half
    if is_half_of_something and has_root(r0):
        # The root of a quadratic, (trace + sqrt(discriminant))/2.
        terms = [_map_rational_parts(term, change) for term in sympy.Add.make_args(r0.args[1])]
        return sympy.Mul(sympy.S.Half, sympy.Add(*terms), evaluate=False)
    return change(r0)


def _written_out(part: Formula, meanings: dict[Formula, Formula]) -> Formula:
    """`part` with each name in `meanings` replaced, and tidied unless that would lengthen it."""
    while paid(part).free_symbols & meanings.keys():
        part = part.xreplace(meanings)
    if size(part) > _LONGEST_TO_TIDY_AGAIN:
        return part
    return min(tidy(part, _LONGEST_SUM_TO_FACTOR_AGAIN), part, key=size)
