"""Shows that a function is not negative on a polytope, by writing it in products of its faces."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Poly, Ratio
from compartml.proof.checker.certificate import Inequality, Term
from compartml.proof.simplex import nonnegative_combination
from compartml.symbolic.polynomials import unknowns_in

_MOST_COLUMNS = 700


def nonnegative(ratio: Ratio, bounds: Sequence[Poly]) -> Inequality | None:
    """A proof that the checker's `require_nonnegative` accepts, or None if none is found."""
    for sign in (1, -1):
        if (below := _terms(sign * ratio.denom, bounds)) is not None:
            above = _terms(sign * ratio.numer, bounds)
            return None if above is None else {"sign": sign, "above": above, "below": below}
    return None


def all_nonnegative(ratios: Iterable[Ratio], bounds: Sequence[Poly]) -> list[Inequality] | None:
    proofs = []
    for ratio in ratios:
        if (proof := nonnegative(ratio, bounds)) is None:
            return None
        proofs.append(proof)
    return proofs


def _terms(poly: Poly, bounds: Sequence[Poly]) -> list[Term] | None:
    gens = poly.ring.gens
    charge(4 * len(gens) * len(bounds))
    places = {at: bounds.index(g) for at, g in enumerate(gens) if g in bounds}
    if not set(unknowns_in(poly)) <= places.keys():
        return None

    def factors(monomial: tuple[int, ...]) -> list[int]:
        return [places[at] for at, power in enumerate(monomial) for _ in range(power)]

    faces = [
        at
        for at in range(len(bounds))
        if at not in places.values() and set(unknowns_in(bounds[at])) <= places.keys()
    ]
    # Products of several faces are rarely needed, and make the programme much larger.
    for most in (0, 1, 2):
        candidates = _candidates(poly, bounds, faces, most)
        columns = [product.mul_monom(monomial) for _, product, monomial in candidates]
        amounts = nonnegative_combination(columns, poly, has_slack=True)
        if amounts is not None:
            rest = poly - sum(
                (columns[at] * amount for at, amount in amounts.items()), poly.ring.zero
            )
            terms = [
                (str(amount), [*candidates[at][0], *factors(candidates[at][2])])
                for at, amount in amounts.items()
            ]
            return terms + [(str(amount), factors(monomial)) for monomial, amount in rest.items()]
    return None


def _candidates(
    poly: Poly, bounds: Sequence[Poly], faces: list[int], most: int
) -> list[tuple[tuple[int, ...], Poly, tuple[int, ...]]]:
    """Products of faces times a monomial that could cover a negative term, or one made so."""
    degree = max(map(sum, poly), default=0)
    choices = [
        c
        for k in range(1, min(most, max(degree, 1)) + 1)
        for c in itertools.combinations_with_replacement(faces, k)
    ]
    charge(4 * sum(math.prod(len(bounds[at]) for at in choice) for choice in choices))
    products: dict[tuple[int, ...], Poly] = {
        choice: math.prod((bounds[at] for at in choice), start=poly.ring.one) for choice in choices
    }
    pending = [monomial for monomial, amount in poly.items() if amount < 0]
    seen, found = set(pending), dict[tuple[tuple[int, ...], tuple[int, ...]], Poly]()
    while pending and len(found) < _MOST_COLUMNS:
        short = pending.pop(0)
        for choice, product in products.items():
            charge(4 * len(product))
            for own in (monomial for monomial, amount in product.items() if amount < 0):
                multiplier = tuple(a - b for a, b in zip(short, own, strict=True))
                if (
                    min(multiplier) < 0
                    or sum(multiplier) + len(choice) > max(degree, 1)
                    or (choice, multiplier) in found
                ):
                    continue
                found[choice, multiplier] = product
                spent = [
                    m
                    for m, amount in product.mul_monom(multiplier).items()
                    if amount > 0 and m not in seen
                ]
                seen.update(spent)
                pending += spent
    return [(choice, product, multiplier) for (choice, multiplier), product in found.items()]
