"""Inequalities for the derivative of an affine form, which most steps of a proof consist of.

`rise` proves one for a given form. `RiseProgramme` looks for the form. To bound a model with immune
cells, for example, it finds weights for which W = x + y + w*z has W' <= C - x - y - z. That is
linear in the unknown w and C, so they can be sought together with the proof of the inequality.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Number, Poly, Ratio, number
from compartml.proof.checker.certificate import Inequality
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.ratios import less
from compartml.proof.handelman import all_nonnegative, nonnegative, products_to_cover
from compartml.proof.programmes import cheapest, combination

# A coefficient of one of the inequalities: its number, and the monomial.
_Entry = tuple[int, tuple[int, ...]]


def rise(facts: Facts, form: Poly, least: Poly, bounds: Sequence[Poly]) -> Inequality | None:
    """A proof that form' >= least where the bounds hold, as `Facts.require_rise` wants it."""
    derivatives = [facts.derivative(form), *facts.other_derivatives(form)]
    proofs = all_nonnegative((less(rate, least) for rate in derivatives), bounds)
    if proofs is None:
        return None
    proof, *corners = proofs
    return {**proof, "corners": corners} if corners else proof


def all_rises(facts: Facts, pairs: Iterable[tuple[Poly, Poly]]) -> list[Inequality] | None:
    """A proof for each pair of a form and its least derivative, or None as soon as one fails."""
    proofs = []
    for form, least in pairs:
        if (proof := rise(facts, form, least, facts.bounds)) is None:
            return None
        proofs.append(proof)
    return proofs


class RiseProgramme:
    """Seeks amounts y >= 0 for which base + y_1*part_1 + y_2*part_2 + ... is not negative.

    The base and each part is a pair (g, p) of a form and a polynomial, and stands for g' + p.
    """

    def __init__(
        self,
        facts: Facts,
        base: tuple[Poly, Poly],
        parts: Sequence[tuple[Poly, Poly]],
        bounds: Sequence[Poly],
    ) -> None:
        self._count = len(parts)
        self._columns: list[dict[_Entry, Number]] = [{} for _ in parts]
        self._target: dict[_Entry, Number] = {}
        by_corner = [
            [less(rate, -p) for rate in [facts.derivative(g), *facts.corner_derivatives(g)]]
            for g, p in [base, *parts]
        ]
        for corner, ratios in enumerate(dict.fromkeys(zip(*by_corner, strict=True))):
            own, *others = _numerators(ratios, bounds)
            self._target |= {(corner, monomial): amount for monomial, amount in own.items()}
            for column, poly in zip(self._columns, others, strict=False):
                column |= {(corner, monomial): -amount for monomial, amount in poly.items()}
            for product in products_to_cover([own, *others], bounds):
                self._columns.append({(corner, m): amount for m, amount in product.items()})

    def solution(self) -> list[Number] | None:
        """Exact amounts, so that terms which must cancel do."""
        found = combination(self._columns, self._target)
        return None if found is None else [found.get(at, number(0)) for at in range(self._count)]

    def best(self, costs: Mapping[int, float]) -> np.ndarray | None:
        """The amounts of the least total cost, in floats."""
        found = cheapest(self._columns, self._target, costs)
        return None if found is None else found[: self._count]


def _numerators(ratios: Sequence[Ratio], bounds: Sequence[Poly]) -> list[Poly]:
    """The ratios, times a common denominator that is positive if it has one sign."""

    def common(one: Poly, other: Poly) -> Poly:
        charge(20 * len(one) * len(other))
        return one.lcm(other)

    below = functools.reduce(common, dict.fromkeys(ratio.denom.monic() for ratio in ratios))
    if not nonnegative(ratios[0].field(below), bounds):
        below = -below
    charge(4 * len(below) * sum(len(ratio.numer) for ratio in ratios))
    return [ratio.numer * below.quo(ratio.denom) for ratio in ratios]
