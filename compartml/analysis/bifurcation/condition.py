"""The condition on the parameters under which the bifurcation at R0 = 1 is backward.

It is a > 0, with a from coefficients.py. The entries of w and v are written in, and a is factored.
Factors of one sign are dropped, since all parameters are taken to be positive. If that does not
settle the sign, the parameter is replaced by its formula at R0 = 1, and the same is done again.
For SIRS in which the recovered are reinfected at k times the rate, this leaves

    gamma*k > gamma + omega

It needs formulas for R0 and the disease-free state, and one strain. If the inequality would be too
long, only a and b are given. confirmation.py checks the result in numbers.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import sympy

from compartml.analysis.bifurcation.coefficients import Coefficients, coefficients_of
from compartml.analysis.formulas.abbreviations import needed_by, symbols_in, written_out
from compartml.analysis.formulas.calculus import derivative_of
from compartml.analysis.formulas.paper_form import regrouped
from compartml.analysis.formulas.r0_formula import R0Formula
from compartml.analysis.formulas.shorthand import Shorthand, gains_and_losses, thresholds_of
from compartml.analysis.formulas.tidying import has_minus, has_root
from compartml.analysis.results import Results
from compartml.numerics.budget import if_affordable
from compartml.symbolic.expressions import (
    Formula,
    NoFormula,
    Obstacle,
    Reason,
    attempt,
    factored,
    size,
    together,
)
from compartml.symbolic.pickling import as_written

# With more compartments nobody would read the result,
_MOST_FOR_A_FORMULA = 12
# nor an inequality, or any other one formula, with more names and numbers than these.
_LONGEST_INEQUALITY, _LONGEST = 120, 200
# An inequality in which all that can cancel has cancelled may be this many times as long.
_WORTH_CANCELLING = 1.5
# The budget for all the algebra, some seconds; for one try at the sign of a; and for factoring.
_STEPS, _STEPS_FOR_THE_SIGN, _STEPS_TO_FACTOR = 3_000_000, 900_000, 400_000


@dataclass(frozen=True)
class BifurcationFormulas:
    """The bifurcation at R0 = 1 for all values of the parameters, as sympy expressions.

    The formulas may use `abbreviations`. In them the parameter stands for its `critical` value.

    Attributes:
        parameter: The name of the parameter.
        critical: Its value at R0 = 1.
        a: The coefficient of Castillo-Chavez and Song (2004), in terms of `entries`.
        b: Their other coefficient.
        entries: Those of the right and left eigenvectors that are not zero, such as w_S and v_I.
        inequality: Holds where the bifurcation is backward. None if the direction is the same for
            all values, or if it would be too long to read.
        condition: The same as one expression in the spec's parameters that is positive there. It
            is -1 if the bifurcation is always forward, and 1 if it is always backward.
        assumed: Differences of parameters that were taken to be positive, such as 1 - p.
        abbreviations: What the other symbols stand for.
    """

    parameter: str
    critical: Formula
    a: Formula
    b: Formula
    entries: dict[Formula, Formula]
    inequality: Formula | None
    condition: Formula | None
    assumed: list[Formula]
    abbreviations: dict[Formula, Formula]

    def __getstate__(self) -> dict[str, object]:
        return as_written(vars(self))


@dataclass(frozen=True)
class Derived:
    formulas: BifurcationFormulas
    # The symbols of the entries of w and of v, by compartment.
    w: dict[Formula, Formula]
    v: dict[Formula, Formula]
    infected: set[Formula]


def derived_formulas(results: Results, name: str | None) -> Derived | Reason:
    """For the parameter `name`, or with None for a rate of transmission. Not yet confirmed."""
    formulas, r0 = results.formulas, results.formulas.r0_outcome
    if isinstance(r0, Reason):
        return r0
    if formulas.free_state is None or None in formulas.free_state.state:
        return Obstacle.NO_STATE_FORMULA
    if np.count_nonzero(~results.instant.counters) > _MOST_FOR_A_FORMULA:
        return Obstacle.TOO_MANY_STATES
    if isinstance(r0.outline, sympy.Max):
        return Obstacle.SEVERAL_STRAINS
    return attempt(_STEPS, lambda: _derived(results, r0, name))


def _derived(results: Results, r0: R0Formula, name: str | None) -> Derived:
    formulas = results.formulas
    parameter = _parameter(results, r0, name)
    found = coefficients_of(results, r0, parameter)
    shorthand = Shorthand(formulas.algebra, r0, found.sums, formulas.free_numbers())
    shorthand.form.define(found.entries)
    critical = _solved_for(parameter, shorthand.thresholds[0].value)
    assert critical is not None
    deciding = _condition(found, shorthand, parameter, critical)
    sides = [] if deciding is None or deciding.is_number else _sides(deciding, shorthand)
    if sum(map(size, sides)) > _LONGEST_INEQUALITY:
        deciding, sides = None, []

    ones = {symbol: entry for symbol, entry in found.entries.items() if entry == 1}

    def short(formula: Formula) -> Formula:
        return shorthand.short(_factored_if_affordable(formula.xreplace(ones)))

    a = sympy.Add(*(short(term) for term in found.a_terms if term != 0))
    shown = [short(critical), a, short(found.b), *map(short, found.entries.values())]
    if max(map(size, shown)) > _LONGEST:
        raise NoFormula(Obstacle.TOO_LONG)
    renamed, where = shorthand.final_names([*shown, *sides], formulas.sizes)
    critical, a, b, *entries = map(renamed, shown)
    meanings = found.sums | formulas.sizes | formulas.algebra.abbreviations
    used = needed_by(
        symbols_in([*found.a_terms, *found.entries.values()]), found.sums | found.sizes
    )
    assumed = [f for s, f in used.items() if s in found.sums and any(map(has_minus, f.args))]
    condition = sides[0] - sides[1] if sides else deciding
    printed = BifurcationFormulas(
        parameter=parameter.name,
        critical=critical,
        a=a,
        b=b,
        entries=dict(zip(found.entries, entries, strict=True)),
        inequality=sympy.Gt(*map(renamed, sides), evaluate=False) if sides else None,
        condition=None if condition is None else written_out(condition, meanings),
        assumed=[written_out(each, meanings) for each in assumed if not has_root(each)],
        abbreviations=where,
    )
    return Derived(printed, found.w, found.v, set(formulas.without_infection))


def _parameter(results: Results, r0: R0Formula, name: str | None) -> Formula:
    """With no name, the first that only F reads, and if possible one that all of R0 follows."""
    formulas = results.formulas
    algebra, thresholds = formulas.algebra, thresholds_of(r0, formulas.r0_symbol)
    if len(thresholds) != 1 or formulas.matrices is None:
        raise NoFormula(Obstacle.NO_THRESHOLD)
    excess, declared = thresholds[0].value, list(results.definition.parameters)
    known = [s for s, ref in algebra.parameters.items() if ref.name in declared]
    if name is None:
        elsewhere = symbols_in(
            map(algebra.written_out, [*formulas.matrices.V, *formulas.sizes.values()])
        )
        candidates = sorted(
            (symbol for symbol in known if excess.has(symbol)),
            key=lambda symbol: (
                symbol.name in ("R0", "R_0"),
                symbol in elsewhere,
                excess.xreplace({symbol: sympy.S.Zero}) != 1,
                declared.index(algebra.parameters[symbol].name),
            ),
        )
    else:
        candidates = [symbol for symbol in known if symbol.name == name]
    for symbol in candidates:
        if _solved_for(symbol, excess) is not None:
            return symbol
    raise NoFormula(Obstacle.NO_THRESHOLD)


def _solved_for(parameter: Formula, excess: Formula) -> Formula | None:
    """The value at which `excess` is zero, if its numerator is linear in the parameter."""
    numerator = together(excess).as_numer_denom()[0]
    slope = derivative_of(numerator, parameter)
    if slope == 0 or slope.has(parameter):
        return None
    return -numerator.xreplace({parameter: sympy.S.Zero}) / slope


def _factored_if_affordable(formula: Formula) -> Formula:
    found = if_affordable(_STEPS_TO_FACTOR, lambda: factored(formula))
    return formula if found is None else found


def _condition(
    found: Coefficients, shorthand: Shorthand, parameter: Formula, critical: Formula
) -> Formula | None:
    """Something that has the sign of a; None if the algebra grows too large."""
    a = sympy.Add(*found.a_terms).xreplace(found.entries)
    as_it_is = if_affordable(_STEPS_FOR_THE_SIGN, lambda: _deciding_factors(a, shorthand))
    if as_it_is is not None and as_it_is.is_number:
        return as_it_is
    at_threshold = written_out(a, found.sizes).xreplace({parameter: critical})
    return if_affordable(_STEPS_FOR_THE_SIGN, lambda: _deciding_factors(at_threshold, shorthand))


def _deciding_factors(formula: Formula, shorthand: Shorthand) -> Formula:
    """The factors that can change sign, times the sign of the rest."""

    def written_out_and_regrouped() -> Formula:
        product = factored(shorthand.without_sums(in_symbols))
        found = _without_plain_signs(product, shorthand.form.differences)
        return shorthand.in_groups(found) if found.is_Add else found

    in_symbols = _without_plain_signs(factored(formula), {})
    if in_symbols.is_number:
        return in_symbols
    # More may cancel once the sums are written out.
    in_full = if_affordable(_STEPS_TO_FACTOR, written_out_and_regrouped)
    if in_full is None:
        return in_symbols
    in_full_length, length = (
        sum(map(size, _sides(each, shorthand))) for each in (in_full, in_symbols)
    )
    return in_full if in_full_length <= _WORTH_CANCELLING * length else in_symbols


def _without_plain_signs(product: Formula, differences: dict[Formula, Formula]) -> Formula:
    """Symbols, `differences`, roots and exponentials count as positive."""
    kept = []
    for factor in sympy.Mul.make_args(product):
        base, power = factor.as_base_exp()
        if factor.is_number:
            kept.append(sympy.sign(factor))
        elif power.is_odd or not power.is_number:
            grouped = regrouped(base, differences)
            signs = set(map(has_minus, sympy.Add.make_args(grouped)))
            if len(signs) == 2 or grouped.atoms(sympy.Function) - grouped.atoms(sympy.exp):
                kept.append(base)
            elif signs == {True}:
                kept.append(sympy.S.NegativeOne)
    return sympy.Mul(*kept)


def _sides(deciding: Formula, shorthand: Shorthand) -> list[Formula]:
    """The larger and the smaller side of the inequality."""
    if not deciding.is_Add:
        return [shorthand.short(deciding), sympy.S.Zero]
    return [shorthand.short(_factored_if_affordable(side)) for side in gains_and_losses(deciding)]
