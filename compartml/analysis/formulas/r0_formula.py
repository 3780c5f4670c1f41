"""R0 as a formula, with its abbreviations, and the formulas that follow from it."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

import sympy

from compartml.analysis.formulas.algebra import Algebra, derivative_of, has_root, tidy
from compartml.analysis.formulas.radius import next_generation_matrix, root, spectral_radius
from compartml.graph import reachable
from compartml.symbolic.expressions import (
    Formula,
    FormulaMatrix,
    NoFormula,
    Obstacle,
    expanded,
    paid,
    size,
    together,
)

# Counted in names and numbers, as `size` does.
LONGEST_SIZE, _LONGEST_SHORT_R0, _LONGEST_WHOLE_R0, _FITS_A_LINE = 32, 130, 520, 17
# Tidying would not bring a longer R0, or a longer formula derived from it, within those limits.
_LONGEST_TO_TIDY, _LONGEST_TO_SHORTEN = 5000, 100


@dataclass(frozen=True)
class R0Formula:
    # In the spec's parameters alone; None if it needs a disease-free size with no closed form.
    whole: Formula | None
    # As a paper would print it, with what its abbreviations stand for.
    short: Formula
    where: dict[Formula, Formula]


def r0_formula(
    F: FormulaMatrix, V: FormulaMatrix, algebra: Algebra, sizes: dict[Formula, Formula | None]
) -> R0Formula:
    """`sizes` gives the symbol of each disease-free size its formula, if it has one."""
    known = {symbol: formula for symbol, formula in sizes.items() if formula is not None}
    needed = [known[symbol] for symbol in (F.free_symbols | V.free_symbols) & known.keys()]
    simple = known if all(size(f) <= LONGEST_SIZE and not has_root(f) for f in needed) else {}
    V, exits = _with_named_exits(V, algebra)
    receivers = [at for at, row in enumerate(F.tolist()) if any(row)]
    K = next_generation_matrix(F.applyfunc(tidy), V, receivers)[receivers, :]

    def finish(part: Formula) -> Formula:
        if size(part) > _LONGEST_TO_TIDY:
            raise NoFormula(Obstacle.TOO_LONG)
        return tidy(paid(tidy(part)).xreplace(simple))

    short = spectral_radius(K, finish)
    where = {**exits, **known, **algebra.abbreviations}
    whole = _mapped(short, lambda part: _shortest(part, where))
    if size(short) > _LONGEST_SHORT_R0 or size(whole) > _LONGEST_WHOLE_R0:
        raise NoFormula(Obstacle.TOO_LONG)
    if size(whole) <= max(_FITS_A_LINE, size(short) + 2) or not short.free_symbols & where.keys():
        keeps_lets = short.free_symbols & algebra.abbreviations.keys()
        short = _mapped(short, lambda part: _shortest(part, exits)) if keeps_lets else whole
    declared = algebra.field.values.definition.parameters
    parameters = {symbol for symbol, ref in algebra.parameters.items() if ref.name in declared}
    names = _exit_names([symbol for symbol in exits if symbol in short.free_symbols], algebra)
    return R0Formula(
        whole if whole.free_symbols <= parameters else None,
        _mapped(short, lambda part: part.xreplace(names)),
        {names.get(s, s): formula for s, formula in needed_by(short.free_symbols, where).items()},
    )


def _with_named_exits(
    V: FormulaMatrix, algebra: Algebra
) -> tuple[FormulaMatrix, dict[Formula, Formula]]:
    """Replaces each sum on the diagonal by a let that equals it, or by a new symbol."""
    original, V = algebra.field.values.definition, V.copy()
    for name, let in original.lets.items():
        # A let that no flow uses may have been written just to name an exit rate.
        if (
            not let.indices
            and original.is_constant(let.value)
            and name not in algebra.definition.lets
        ):
            algebra.abbreviations.setdefault(sympy.Symbol(name), algebra.at_start(let.value))
    lets = {expanded(algebra.written_out(symbol)): symbol for symbol in algebra.abbreviations}
    names: dict[Formula, Formula] = {}
    for at in range(V.rows):
        if V[at, at].is_Add:
            equal = lets.get(expanded(algebra.written_out(V[at, at])))
            V[at, at] = equal or names.setdefault(V[at, at], sympy.Symbol(f"_exit {len(names):03}"))
    return V, {symbol: tidy(total) for total, symbol in names.items()}


def _exit_names(exits: list[Formula], algebra: Algebra) -> dict[Formula, Formula]:
    """k1, k2, ..., or another letter if the spec numbers that one itself."""
    original = algebra.field.values.definition
    declared = [*original.parameters, *original.lets]
    free = (c for c in "kwq" if not any(re.fullmatch(c + r"_?\d+", name) for name in declared))
    letter = next(free, "k")
    return {symbol: algebra.fresh(f"{letter}{at + 1}") for at, symbol in enumerate(exits)}


def sensitivity_formulas(r0: Formula) -> dict[str, Formula]:
    """The short ones among the indices (p/R0) dR0/dp."""
    base, power = r0.as_base_exp()
    factors = sympy.Mul.make_args(base)

    def index(symbol: Formula) -> Formula | None:
        total = sympy.Add(*(power * symbol * derivative_of(f, symbol) / f for f in factors))
        return tidy(total) if size(total) <= _LONGEST_TO_SHORTEN else None

    return _short_ones(index, r0)


def _short_ones(derive: Callable[[Formula], Formula | None], r0: Formula) -> dict[str, Formula]:
    found = {symbol.name: derive(symbol) for symbol in sorted(r0.free_symbols, key=str)}
    return {name: f for name, f in found.items() if f is not None and size(f) <= LONGEST_SIZE}


def threshold_formulas(r0: Formula) -> dict[str, Formula]:
    """Where R0 = 1, for each parameter in which that condition is linear."""
    base = r0.base if r0.is_Pow and r0.exp.is_Rational and r0.exp > 0 else r0
    if has_root(base) or size(base) > _LONGEST_TO_SHORTEN:
        return {}
    top, bottom = together(base).as_numer_denom()

    def threshold(symbol: Formula) -> Formula | None:
        derivative = derivative_of(top - bottom, symbol)
        if derivative == 0 or derivative.has(symbol):
            return None
        return tidy(tidy((bottom - top).xreplace({symbol: 0})) / tidy(derivative))

    return _short_ones(threshold, base)


def needed_by(symbols: set[Formula], meanings: dict[Formula, Formula]) -> dict[Formula, Formula]:
    """The entries of `meanings` that a reader of these symbols needs."""
    needed = reachable(
        symbols, lambda symbol: meanings[symbol].free_symbols if symbol in meanings else ()
    )
    return {symbol: formula for symbol, formula in meanings.items() if symbol in needed}


def _mapped(formula: Formula, change: Callable[[Formula], Formula]) -> Formula:
    """Changes the rational parts of an R0 formula, and keeps its roots and maxima as they are."""
    if isinstance(formula, sympy.Max):
        return sympy.Max(*(_mapped(arg, change) for arg in formula.args), evaluate=False)
    if formula.is_Pow and formula.exp.is_Rational and formula.exp.p == 1:
        return root(_mapped(formula.base, change), formula.exp.q)
    if (
        formula.is_Mul
        and len(formula.args) == 2
        and formula.args[0] == sympy.S.Half
        and has_root(formula)
    ):
        terms = (_mapped(term, change) for term in sympy.Add.make_args(formula.args[1]))
        return sympy.Mul(sympy.S.Half, sympy.Add(*terms), evaluate=False)
    return change(formula)


def _shortest(part: Formula, where: dict[Formula, Formula]) -> Formula:
    """With the abbreviations written out, and tidied again if that cancels something."""
    while paid(part).free_symbols & where.keys():
        part = part.xreplace(where)
    return min([tidy(part, 30), part], key=size) if size(part) <= 60 else part
