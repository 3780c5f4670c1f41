"""Sums of compartments that keep one value, and how that value replaces them in the rates."""

from __future__ import annotations

import contextlib
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sympy import QQ
from sympy.polys.matrices import DomainMatrix

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Number
from compartml.proof.checker.general.algebra import (
    constant,
    derivative,
    factors,
    positions_in,
    product_of,
    substituted,
    total,
)
from compartml.symbolic.polynomials import Poly, unknowns_in
from compartml.symbolic.ratios import Ratio

# Sampled values are whole numbers up to this, so that a coincidence among them is unlikely.
_LARGEST_SAMPLE = 1000


@dataclass(frozen=True)
class Total:
    """`form` is a sum of the compartments at the positions `members`, with positive weights."""

    form: Ratio
    members: tuple[int, ...]
    level: Ratio

    def put_into(self, ratio: Ratio) -> Ratio:
        """Replaces the total by its level, in each factor that reads its members in no other way.

        With S + I = N, the rate beta*S*I/(S + I) becomes beta*S*I/N, and S stays as it is.
        """
        if not set(self.members) <= positions_in(ratio):
            return ratio
        ring, head = ratio.above.ring, self.members[0]
        weight = derivative(self.form, head)
        head_value = Ratio(ring.gens[head]) + (self.level - self.form) / weight
        number, powers = factors(ratio)
        parts = [constant(ring, number)]
        for factor, power in powers:
            replaced = substituted(Ratio(factor), {head: head_value})
            reads_only_total = positions_in(replaced).isdisjoint(self.members)
            is_usable = reads_only_total and (replaced or power > 0)
            parts.append((replaced if is_usable else Ratio(factor)) ** power)
        return product_of(parts, ring)


def conserved_weights(
    counts: Sequence[Mapping[int, Ratio]], terms: Sequence[Sequence[Ratio]], size: int
) -> list[list[Number]]:
    """Weights, none negative, whose sum of the compartments never changes, whatever the values.

    Each flow has its `counts`, and the `terms` of its rate. The weights are guessed from the
    derivatives at random points, and then checked exactly.
    """
    ring, generator, rows = terms[0][0].above.ring, random.Random(0), []
    for _ in range(size + 2):
        point = [generator.randint(1, _LARGEST_SAMPLE) for _ in range(ring.ngens)]
        row = [QQ.zero] * size
        with contextlib.suppress(ZeroDivisionError):
            for flow_counts, own in zip(counts, terms, strict=True):
                rate = sum(
                    _value(term.above, point) / _value(term.denominator, point) for term in own
                )
                for at, count in flow_counts.items():
                    row[at] += count.above.LC * rate
            rows.append(row)
    charge(size**3)
    found = []
    for weights in DomainMatrix(rows, (len(rows), size), QQ).nullspace().to_list():
        first = next(weight for weight in weights if weight)
        weights = [weight / first for weight in weights]
        change = constant(ring, 0)
        for flow_counts, own in zip(counts, terms, strict=True):
            if net := sum(weights[at] * count.above.LC for at, count in flow_counts.items()):
                change += constant(ring, net) * total(own, ring)
        if min(weights) >= 0 and not change:
            found.append(weights)
    return found


def _value(poly: Poly, point: list[int]) -> Number:
    charge(3 * len(poly))
    used, value = unknowns_in(poly), QQ.zero
    for monomial, amount in poly.items():
        for at in used:
            if monomial[at]:
                amount *= point[at] ** monomial[at]
        value += amount
    return value
