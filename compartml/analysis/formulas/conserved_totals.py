"""Conservation laws as equations, such as S + I + R - N = 0.

A closed population has an equilibrium for each size, so its rates alone do not fix one. The missing
equation says that the total is what it was at the start.

The laws are found in numbers, by dynamics/conservation.py. If their weights are not simple
fractions they presumably depend on the parameters, and then no formula is given.

`charge` counts work against the limit on algebra (numerics/budget.py).
"""

from __future__ import annotations

import math
from collections.abc import Collection
from fractions import Fraction

import numpy as np
import sympy

from compartml.analysis.dynamics.conservation import ConservationLaws
from compartml.analysis.formulas.algebra import Algebra, rational
from compartml.expr.tree import Ref
from compartml.model.entries import entry_refs
from compartml.numerics.budget import charge
from compartml.numerics.tolerances import ROUNDING_SHARE
from compartml.symbolic.expressions import Formula, NoFormula, Obstacle

# A weight that comes from the counts in flows, as in 2 A -> B, is a fraction this simple.
_LARGEST_DENOMINATOR = 100
# How far a computed weight may be from that fraction, through rounding.
_WEIGHT_ERROR = 1e-9


def initial_sizes(algebra: Algebra) -> list[Formula]:
    """The size of each compartment at the start, in the parameters."""
    return [algebra.at_start(ref) for ref in entry_refs(algebra.field.values.definition)]


def law_equations(
    algebra: Algebra,
    laws: ConservationLaws,
    start: list[Formula],
    shared_among: Collection[Formula] = (),
) -> list[Formula]:
    """Each law as a formula that is zero: its total now, less its total at `start`.

    If two compartments of `shared_among` share a total that is a bare number, it gets a name even
    if the spec has none. Their sizes then read N*theta/(phi + theta), and not 1000*theta/(...).
    """
    at_start, equations = dict(zip(algebra.states, start, strict=True)), []
    for total in weighted_totals(algebra, laws):
        value = _named(algebra, total, total.xreplace(at_start))
        is_shared = len(total.free_symbols.intersection(shared_among)) > 1
        if is_shared and value.is_number and value not in (0, 1):
            symbol = population_symbol(algebra, total, len(laws))
            algebra.abbreviations[symbol], value = value, symbol
        equations.append(total - value)
    return equations


def population_symbol(algebra: Algebra, total: Formula, count: int) -> Formula:
    """N, or if there are several totals, N_S_h for the one whose first member is S_h."""
    first = next(state for state in algebra.states if total.has(state))
    return algebra.fresh("N", "N_total") if count == 1 else algebra.fresh(f"N_{first}")


def weighted_totals(algebra: Algebra, laws: ConservationLaws) -> list[Formula]:
    """The sum of compartments that each law conserves."""
    totals = []
    for row in laws.weights.toarray():
        charge(20 * len(row))
        weights = [Fraction(entry).limit_denominator(_LARGEST_DENOMINATOR) for entry in row]
        if not np.allclose(np.array(weights, dtype=float), row, rtol=_WEIGHT_ERROR, atol=0):
            raise NoFormula(Obstacle.VARYING_WEIGHTS)
        pairs = zip(weights, algebra.states, strict=True)
        totals.append(sympy.Add(*(rational(weight) * state for weight, state in pairs)))
    return totals


def _named(algebra: Algebra, total: Formula, value: Formula) -> Formula:
    """`value`, or the spec's name for `total` if the value is a bare number.

    With `let N = S + I + R`, formulas then show N and not 1000. N becomes an abbreviation.
    """
    if not value.is_number or value in (0, 1):
        return value
    for name, let in algebra.definition.lets.items():
        if "[" in name or not algebra.definition.uses_state(let.value):
            continue
        members = sympy.Add.make_args(algebra.of(Ref(name)))
        if (
            set(members) >= set(sympy.Add.make_args(total))
            and all(member.is_Symbol for member in members)
            and _start_at(algebra, members, value)
        ):
            algebra.abbreviations[sympy.Symbol(name)] = value
            return sympy.Symbol(name)
    return value


def _start_at(algebra: Algebra, members: tuple[Formula, ...], value: Formula) -> bool:
    """Whether `members` are compartments whose initial sizes add up to `value`."""
    start = dict(zip(algebra.states, algebra.field.values.initial_state, strict=True))
    total = sum(start.get(member, math.nan) for member in members)
    return math.isclose(total, float(value), rel_tol=ROUNDING_SHARE)
