"""Every equilibrium of a model whose rates are rational, in exact arithmetic.

The parameters become fractions, and each compartment's equation a ratio of polynomials. Their
numerators, together with the conserved totals, are solved by elimination (symbolic/elimination.py).
A total such as N = S + I + R is an unknown of its own, which keeps the degrees low. For an SIR
model with births this gives the disease-free state and the endemic one, and shows that there is
no other.

It gives up if a rate is not rational in the compartments, as with exp(-I), or if the elimination
cannot decide. A constant that is not rational, such as exp(-mu*tau), is rounded to a decimal.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from sympy import QQ
from sympy.polys.fields import FracElement, FracField

from compartml.analysis.dynamics.conservation import ConservationLaws
from compartml.analysis.dynamics.fixed_time import at_instant
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.expr.tree import (
    Expr,
    Ref,
    is_op,
    names_in,
    split_product,
    split_sum,
    walk,
)
from compartml.model.entries import decimal, exact_value
from compartml.numerics.budget import charge
from compartml.symbolic.elimination import nonnegative_solutions
from compartml.symbolic.polynomials import Poly, composed, unknowns_in
from compartml.symbolic.ratios import Ratio
from compartml.symbolic.real_values import Undecidable, value_at

# With more unknowns than this, or higher powers of them, elimination does not finish in time.
MOST_UNKNOWNS = 24
_HIGHEST_POWER = 8
# The weights of a conserved total are found as floats, and read as fractions no longer than this.
_LARGEST_DENOMINATOR = 10**6


@dataclass(frozen=True)
class Enumeration:
    isolated: list[np.ndarray]
    # One point, perhaps with negative entries, from each continuum of equilibria.
    samples: list[np.ndarray]
    # The members of each total that a rate divides by. No state has such a total empty.
    divided_by: list[np.ndarray]


class RationalRates:
    """Rates as rational functions. With `name_totals`, each total is an unknown of its own."""

    def __init__(self, field: VectorField, free: np.ndarray, name_totals: bool = True) -> None:
        self.field, self.definition = field, field.definition
        self.names = [
            name for name, is_free in zip(self.definition.state_names, free, strict=True) if is_free
        ]
        self.totals: dict[Expr, int] = {}
        parts = [flow.rate for flow in self.definition.flows]
        parts += [let.value for let in self.definition.lets.values()]
        for node in (node for part in parts for node in walk(part)):
            if name_totals and self._is_total(node):
                self.totals.setdefault(node, len(self.names) + len(self.totals))
        self.ring = FracField([f"x{at}" for at in range(len(self.names) + len(self.totals))], QQ)
        # Sums of compartments that are known to be constant, with their values.
        self.constants: dict[frozenset[Expr], Fraction] = {}
        # The irreducible polynomials that some rate divides by.
        self.divisors: dict[Poly, None] = {}
        # The constants that are not rational, and were rounded.
        self.rounded: list[Expr] = []
        self._lets: dict[str, Ratio] = {}
        self._zero = Ratio(self.ring.ring.zero)

    def _is_total(self, expr: Expr) -> bool:
        """Whether it is a plain sum of compartments, of which several are unknowns."""
        terms = split_sum(expr)
        members = [
            t for t in terms if isinstance(t, Ref) and t.name in self.definition.compartments
        ]
        return (
            is_op(expr, "+") and members == terms and sum(t.name in self.names for t in members) > 1
        )

    def number(self, value: Fraction) -> FracElement:
        return self.ring(QQ(value.numerator, value.denominator))

    def of(self, expr: Expr) -> FracElement:
        """An element of `ring`."""
        return self.ratio(expr).in_field(self.ring)

    def changes(self, rates: list[FracElement]) -> dict[str, FracElement]:
        """The right-hand side in `ring`, from the rate of each flow."""
        changes = self.net_changes([Ratio(rate.numer) / Ratio(rate.denom) for rate in rates])
        return {name: change.in_field(self.ring) for name, change in changes.items()}

    def constant(self, value: Fraction) -> Ratio:
        return Ratio(self.ring.ring(QQ(value.numerator, value.denominator)))

    def total(self, terms: Iterable[Ratio]) -> Ratio:
        return sum(terms, self._zero)

    def ratio(self, expr: Expr) -> Ratio:
        """With the compartments that are not free at zero. Raises Undecidable if not rational."""
        definition, gens = self.definition, self.ring.ring.gens
        charge(20)
        if expr in self.totals:
            return Ratio(gens[self.totals[expr]])
        if isinstance(expr, Ref) and expr.name in definition.compartments:
            is_free = expr.name in self.names
            return Ratio(gens[self.names.index(expr.name)]) if is_free else self._zero
        if isinstance(expr, Ref) and expr.name in definition.lets:
            if expr.name not in self._lets:
                self._lets[expr.name] = self.ratio(definition.body(expr))
            return self._lets[expr.name]
        if is_op(expr, "+"):
            terms = split_sum(expr)
            if len(set(terms)) == len(terms) and frozenset(terms) in self.constants:
                return self.constant(self.constants[frozenset(terms)])
            return self.total(map(self.ratio, expr.args))
        if is_op(expr, "*", "/", "neg"):
            sign, above, below = split_product(expr)
            top = math.prod(map(self.ratio, above), start=self.constant(Fraction(sign)))
            divisors = list(map(self.ratio, below))
            return math.prod(map(self._inverse, divisors), start=top) if top else top
        if not definition.uses_state(expr):
            return self.constant(self._value(expr))
        if is_op(expr, "if") and not definition.uses_state(expr.args[0]):
            return self.ratio(expr.args[1] if self._value(expr.args[0]) else expr.args[2])
        if is_op(expr, "^") and not definition.uses_state(expr.args[1]):
            power = self._value(expr.args[1])
            if power.denominator == 1 and abs(power) <= _HIGHEST_POWER:
                base = self.ratio(expr.args[0])
                return (self._inverse(base) if power < 0 else base) ** abs(int(power))
        raise Undecidable

    def _inverse(self, divisor: Ratio) -> Ratio:
        inverse = divisor**-1
        self.divisors |= dict.fromkeys(inverse.below)
        return inverse

    def _value(self, expr: Expr) -> Fraction:
        return exact_value(self.field.values, at_instant(expr, self.field), self.rounded)

    def net_changes(self, rates: list[Ratio]) -> dict[str, Ratio]:
        changes = dict.fromkeys(self.definition.state_names, self._zero)
        for flow, rate in zip(self.definition.flows, rates, strict=True):
            for member, count in flow.changes.items():
                changes[member.name] += self.constant(count) * rate
        return changes


def enumerate_equilibria(
    field: VectorField, free: np.ndarray, laws: ConservationLaws, start: np.ndarray
) -> Enumeration | None:
    """The equilibria with all compartments outside `free` empty and the totals of `start`.

    None if a rate is not rational. States at which a rate divides by zero are not considered.
    """
    weights, totals = laws.weights.toarray(), laws.weights @ start
    # A conserved total of zero keeps all its members at zero.
    empty = (totals == 0) & (weights >= 0).all(axis=1)
    free = free & ~weights[empty].any(axis=0)
    weights = weights[~empty]
    if not free.any():
        return Enumeration([np.zeros(len(free))], [], [])
    try:
        rational = RationalRates(field, free)
        polys = _equations(rational, free, weights, start)
        positive = frozenset(unknowns_in(d)[0] for d in rational.divisors if len(d) == 1)
        solutions = nonnegative_solutions(polys, positive)
    except (Undecidable, ZeroDivisionError, ValueError):
        return None
    members = [[name] for name in rational.names]
    members += [list(names_in(total)) for total in rational.totals]
    found = Enumeration([], [], [field.mask(members[at]) for at in sorted(positive)])
    for solution in solutions:
        if not all(value_at(divisor, solution.values) for divisor in rational.divisors):
            continue
        state = np.zeros(len(free))
        state[free] = [float(solution.values[at]) for at in range(len(rational.names))]
        (found.samples if solution.is_sample else found.isolated).append(state)
    return found


def _equations(
    rational: RationalRates, free: np.ndarray, weights: np.ndarray, start: np.ndarray
) -> list[Poly]:
    """Zero at an equilibrium: each net change, each conservation law, and each total's meaning."""
    field, total = rational.field, rational.total
    names = field.definition.state_names
    changes = rational.net_changes([rational.ratio(flow.rate) for flow in field.definition.flows])
    equations = {name: changes[name] for name in rational.names}
    for population in field.populations:
        # Infection cancels from a population's total, which often leaves a simple equation.
        own = [names[at] for at in population if free[at]]
        if len(own) > 1:
            equations[own[0]] = total(changes[name] for name in own)
    members = [
        (rational.ring.ring.gens[at], total(map(rational.ratio, split_sum(expr))).above)
        for expr, at in rational.totals.items()
    ]
    laws = []
    for row in weights:
        exact = [Fraction(weight).limit_denominator(_LARGEST_DENOMINATOR) for weight in row]
        held = sum(weight * decimal(size) for weight, size in zip(exact, start, strict=True))
        terms = [(rational.constant(w), name) for w, name in zip(exact, names, strict=True) if w]
        if composed(total(w * changes[name] for w, name in terms).above, members):
            # The total is conserved only to rounding, so exact equations would not show it.
            raise Undecidable
        weighted = total(w * rational.ratio(Ref(name)) for w, name in terms)
        laws.append(weighted - rational.constant(Fraction(held)))
    polys = [equation.above for equation in (*equations.values(), *laws)]
    return polys + [symbol - meaning for symbol, meaning in members]
