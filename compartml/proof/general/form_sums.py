"""Sums of monomials in the forms, with coefficients that depend only on the parameters.

The same derivative can be written in several ways when the forms are related. With s = 1 - x, the
sum a*y - a*x*y is also a*y*s. `shortened` looks for the shortest way, so that the proof does not
depend on how the spec happened to write a rate.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import TypeAlias

from compartml.numerics.budget import charge
from compartml.proof.checker.general.algebra import positions_in
from compartml.proof.checker.general.scaled import Powers, over, times
from compartml.symbolic.ratios import Ratio

FormSum: TypeAlias = dict[Powers, Ratio]


def single_terms(ratio: Ratio) -> list[Ratio]:
    """The terms of its numerator, each over the denominator."""
    below = Ratio(ratio.above.ring.one, ratio.below)
    return [Ratio(ratio.above.new({m: c})) * below for m, c in sorted(ratio.above.items())]


def shortened(sum_: FormSum, relations: Sequence[FormSum]) -> FormSum:
    """Adds multiples of the relations, which are zero, for as long as that shortens the sum."""
    while changed := next((found for each in relations for found in _shorter(sum_, each)), None):
        sum_ = {powers: amount for powers, amount in (sum_ | changed).items() if amount}
    return sum_


def _length(sum_: FormSum) -> tuple[int, int]:
    """Constant terms count last, so mu*N - mu*S is shorter than mu*I + mu*R for a constant N."""
    varying = sum(len(amount.above) for powers, amount in sum_.items() if any(powers))
    return varying, sum(len(amount.above) for amount in sum_.values())


def _shorter(sum_: FormSum, relation: FormSum) -> Iterator[FormSum]:
    """The coefficients that change, for each multiple of the relation that shortens the sum."""
    for (powers, amount), (own, coefficient) in itertools.product(sum_.items(), relation.items()):
        charge(len(relation))
        if any(have < need for have, need in zip(powers, own, strict=True) if need):
            continue
        moved = {times(mine, over(powers, own)): each for mine, each in relation.items()}
        met = {m: sum_[m] for m in moved if m in sum_}
        # Each monomial that is met may go, and each of the others comes in.
        if len(met) < 2 or 2 * len(met) < len(moved):
            continue
        for term in single_terms(amount):
            factor = -term / coefficient
            changed = {m: met[m] + c * factor if m in met else c * factor for m, c in moved.items()}
            if _length(changed) < _length(met):
                yield changed


def shared_force(derivatives: dict[int, FormSum]) -> tuple[Powers, FormSum] | None:
    """Routes of infection that are all split in the same shares: their common factor, and the rest.

    If a share p of the infections b*S*I and c*S*J is fast, it gives S and b*I + c*J. That force of
    infection should become a form. Route by route, the balances would not know that the two shares
    are equal.
    """
    groups: list[tuple[dict[int, Ratio], FormSum]] = []
    for powers in dict.fromkeys(powers for sum_ in derivatives.values() for powers in sum_):
        amounts = {at: sum_[powers] for at, sum_ in derivatives.items() if powers in sum_}
        first = next(iter(amounts.values()))
        shares = {at: amount / first for at, amount in amounts.items()}
        if any(powers) and any(map(positions_in, shares.values())):
            routes = next((routes for own, routes in groups if own == shares), None)
            if routes is None:
                groups.append((shares, routes := {}))
            routes[powers] = first if first.above.LC > 0 else -first
    for _, routes in groups:
        if len(routes) > 1:
            common = tuple(max(min(column), 0) for column in zip(*routes, strict=True))
            return common, {over(powers, common): amount for powers, amount in routes.items()}
    return None
