"""Notes on when the formulas hold, on those left out, and on the limits of a list of equilibria."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import sympy

from compartml.analysis import Bound, ClosedForm, EndemicPolynomial, Results
from compartml.notation.formulas import formula_text
from compartml.numerics.budget import Stop
from compartml.report.paper_formulas import needs_polynomial, shown_polynomial
from compartml.symbolic.expressions import Formula, Obstacle

# The other reasons follow from the kind of model, and have notes of their own.
_WORTH_A_NOTE = (*Stop, Obstacle.UNSUPPORTED, Obstacle.TOO_LONG, Obstacle.OTHER_NUMBERS)


def on_formulas(results: Results) -> Iterator[str]:
    formulas = results.formulas
    if formulas.has_fixed_sizes:
        yield (
            "A size in the formula for R0 comes from the initial state. It does not follow the "
            "parameters, unless the initial sizes are written with them."
        )
    for size, parameter in results.r0.sizes_as_parameters.items():
        yield (
            f"Here {size} equals {parameter}, so the two cancel. A formula without them no longer "
            f"holds if {parameter} alone is changed."
        )
    yield from on_branches(results)
    outcomes, too_long = formulas.outcomes(), _too_long(results)
    for at, state in enumerate(results.endemic_states):
        several = len(results.endemic_states) > 1 and not results.has_placeholders
        title = f"endemic equilibrium {at + 1}" if several else "an endemic equilibrium"
        form = outcomes[title] = formulas.endemic_outcome(state)
        if isinstance(form, ClosedForm) and form.too_long and not shown_polynomial(results):
            too_long.append(f"{', '.join(form.too_long)} at {title}")
        if isinstance(form, ClosedForm) and any(form.state):
            pairs = zip(formulas.algebra.states, form.state, strict=True)
            empty = {symbol: sympy.S.Zero for symbol, formula in pairs if formula == 0}
            if needs := _conditions(form.branches, empty):
                yield f"The formulas for {title} hold while {needs} there, as at these values."
    if needs_polynomial(results):
        polynomial = results.endemic_polynomial
        if isinstance(polynomial, EndemicPolynomial):
            yield from _on_polynomial(polynomial, results)
        elif results.has_placeholders or polynomial in _WORTH_A_NOTE:
            yield f"The polynomial of the endemic equilibria is left out: {polynomial.value}."
    for reason in _WORTH_A_NOTE:
        if titles := [title for title, outcome in outcomes.items() if outcome is reason]:
            yield f"Formulas are left out for {_joined(titles)}: {reason.value}."
    if too_long:
        yield f"Formulas that are too long to read are left out for {_joined(too_long)}."


def on_branches(results: Results) -> Iterator[str]:
    """Which side of each `min`, `max` or `if` the formulas take."""
    formulas = results.formulas
    if needs := _conditions(formulas.branches, formulas.without_infection):
        yield (
            f"The formulas for R0 and the disease-free state hold while {needs} at that state, "
            "as at these values."
        )


def _on_polynomial(polynomial: EndemicPolynomial, results: Results) -> Iterator[str]:
    r0 = results.formulas.r0_symbol
    if r0.name != "R0" and polynomial.short_coefficients[-1].has(r0):
        yield f"{r0} is the model's R0. It has this name since the spec has an R0 of its own."
    if polynomial.nonzero:
        yield (
            f"The endemic polynomial takes {_joined(polynomial.nonzero)} to be above zero. There "
            "may be other endemic equilibria at which that is not so."
        )


def _too_long(results: Results) -> list[str]:
    """The parameters whose index is left out. With values, the indices are given as numbers."""
    formula = results.r0.formula
    if not results.has_placeholders or formula is None or formula.has(sympy.Max):
        return []
    missing = {
        symbol.name for symbol in formula.free_symbols
    } - results.formulas.sensitivities.keys()
    return [f"the sensitivity to {', '.join(sorted(missing))}"] if missing else []


def on_lists(results: Results) -> Iterator[str]:
    if results.is_periodic or results.has_placeholders:
        return
    endemic = results.endemic_search
    if Stop.OUT_OF_TIME in (endemic.stop, results.other_free_search.stop):
        yield f"The exact list of equilibria was not finished: {Stop.OUT_OF_TIME.value}."
    if endemic.may_slide:
        yield (
            "A rate jumps when the compartments reach some value. A run may come to rest exactly "
            "there, as at a full capacity, and such a state is not listed; simulate shows it."
        )
    if endemic.emptied is not None:
        total = " + ".join(results.state_names[at] for at in np.flatnonzero(endemic.emptied))
        yield (
            f"Infection may also persist with {total} = 0. Such a state is not listed, since a "
            "rate divides by zero there."
        )
    for bound in endemic.bounds:
        yield (
            f"The equations also have a root with {_beyond(bound, results.state_names)}. It is "
            "left out, since no run from the initial state passes that bound."
        )


def _joined(titles: list[str]) -> str:
    return titles[0] if len(titles) == 1 else f"{', '.join(titles[:-1])} and {titles[-1]}"


def _conditions(branches: list[Formula], empty: dict[Formula, Formula]) -> str:
    """The conditions that could fail, with the empty compartments as zero where that suffices."""
    shown = []
    for branch in branches:
        for part in sympy.And.make_args(branch):
            if part.is_Relational:
                sides = [side.xreplace(empty) for side in part.args]
                # If both sides vanish, the first few cases decide.
                if sides[0] != sides[1] and not any(s.has(sympy.nan, sympy.zoo) for s in sides):
                    part = part.func(*sides)
            if not _always_holds(part):
                shown.append(formula_text(part))
    return " and ".join(dict.fromkeys(shown))


def _always_holds(condition: Formula) -> bool:
    """For positive parameters and compartments."""
    positive = {s: sympy.Symbol(s.name, positive=True) for s in condition.free_symbols}
    return condition.xreplace(positive) is sympy.true


def _beyond(bound: Bound, names: list[str]) -> str:
    def side(weights: np.ndarray, number: float) -> str:
        terms = [
            names[at] if np.isclose(weights[at], 1) else f"{weights[at]:.4g}*{names[at]}"
            for at in np.flatnonzero(weights > 0)
        ]
        return " + ".join([*terms, f"{number:g}"] if number > 0 else terms) or "0"

    return f"{side(bound.weights, -bound.limit)} > {side(-bound.weights, bound.limit)}"
