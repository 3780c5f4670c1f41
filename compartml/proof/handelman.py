"""Shows that a function is not negative on a polytope, by writing it in products of its faces.

On 0 <= I <= 1, the polynomial 3*I - 2*I^2 is not negative because it equals I + 2*I*(1 - I). By
Handelman's theorem, every polynomial that is positive on a polytope is such a sum of products of
its bounds, with positive amounts. Finding the amounts is a linear programme. A bound is an
affine function that is not negative there, and "faces" are the bounds other than single sizes.

Terms with a positive coefficient need nothing, since no size is negative. So the programme only
has to cover the negative terms. It tries products of at most two bounds other than sizes, and of
no higher degree than the polynomial. It misses what needs more, and anything that touches zero
inside the polytope, as (I - 1/2)^2 does.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Poly, Ratio
from compartml.proof.checker.certificate import Inequality, Term
from compartml.proof.programmes import combination
from compartml.symbolic.polynomials import unknowns_in

# A larger programme would use up the budget of a whole theorem.
_MOST_CANDIDATES = 700
# Products of more faces are rarely needed, and make the programme much larger.
_MOST_FACES = 2
# A product of compartments, as the power of each.
_Monomial = tuple[int, ...]


class _Product(NamedTuple):
    """A product of faces, which are bounds other than sizes, times a monomial."""

    faces: tuple[int, ...]
    monomial: _Monomial
    value: Poly


def nonnegative(ratio: Ratio, bounds: Sequence[Poly]) -> Inequality | None:
    """A proof that the checker's `require_nonnegative` accepts, or None if none is found."""
    for sign in (1, -1):
        below = _terms(sign * ratio.denom, bounds)
        if below is not None:
            above = _terms(sign * ratio.numer, bounds)
            return None if above is None else {"sign": sign, "above": above, "below": below}
    return None


def all_nonnegative(ratios: Iterable[Ratio], bounds: Sequence[Poly]) -> list[Inequality] | None:
    """A proof for each, or None as soon as one fails."""
    proofs = []
    for ratio in ratios:
        if (proof := nonnegative(ratio, bounds)) is None:
            return None
        proofs.append(proof)
    return proofs


def _terms(poly: Poly, bounds: Sequence[Poly]) -> list[Term] | None:
    """The polynomial as a sum of products of bounds, with as few faces in each as will do."""
    gens = poly.ring.gens
    charge(4 * len(gens) * len(bounds))
    # For each compartment, the number of the bound that says that it is not negative.
    size_bounds = {at: bounds.index(size) for at, size in enumerate(gens) if size in bounds}

    def has_only_sizes(other: Poly) -> bool:
        return set(unknowns_in(other)) <= size_bounds.keys()

    def bounds_in(monomial: _Monomial) -> list[int]:
        return [size_bounds[at] for at, power in enumerate(monomial) for _ in range(power)]

    if not has_only_sizes(poly):
        return None
    faces = [
        at
        for at, bound in enumerate(bounds)
        if at not in size_bounds.values() and has_only_sizes(bound)
    ]
    # The newest bound is often the only one that matters, and alone it gives the plainest sum.
    options = [([], 0), (faces[-1:], 1), *((faces, count + 1) for count in range(_MOST_FACES))]
    for allowed, most_faces in options:
        candidates = _candidates([poly], bounds, allowed, most_faces)
        amounts = combination([product.value for product in candidates], poly)
        if amounts is None:
            continue
        terms = []
        rest = poly
        for at, amount in amounts.items():
            product = candidates[at]
            terms.append((str(amount), [*product.faces, *bounds_in(product.monomial)]))
            rest = rest - product.value * amount
        # What the products leave over has positive coefficients only.
        return terms + [(str(amount), bounds_in(monomial)) for monomial, amount in rest.items()]
    return None


def products_to_cover(polys: Sequence[Poly], bounds: Sequence[Poly]) -> list[Poly]:
    """The products of bounds to try, for a positive combination of polynomials."""
    faces = [at for at, bound in enumerate(bounds) if not bound.is_generator]
    return [product.value for product in _candidates(polys, bounds, faces, _MOST_FACES)]


def _candidates(
    polys: Sequence[Poly], bounds: Sequence[Poly], faces: list[int], most_faces: int
) -> list[_Product]:
    """The products that could cover a negative term of any of the polynomials.

    The term -I^2 can be covered by I*(1 - I). But that uses up some of the term in I, which may
    then be negative and need covering in its turn.
    """
    degree = max([1, *(sum(monomial) for poly in polys for monomial in poly)])
    choices: list[tuple[int, ...]] = []
    for count in range(1, min(most_faces, degree) + 1):
        choices += itertools.combinations_with_replacement(faces, count)
    charge(4 * sum(math.prod(len(bounds[at]) for at in choice) for choice in choices))
    one = polys[0].ring.one
    products = {choice: math.prod((bounds[at] for at in choice), start=one) for choice in choices}
    negatives = (monomial for poly in polys for monomial, amount in poly.items() if amount < 0)
    to_cover = list(dict.fromkeys(negatives))
    seen = set(to_cover)
    found: dict[tuple[tuple[int, ...], _Monomial], _Product] = {}
    while to_cover and len(found) < _MOST_CANDIDATES:
        negative = to_cover.pop(0)
        for choice, product in products.items():
            charge(4 * len(product))
            for multiplier in _multipliers(product, negative):
                if sum(multiplier) + len(choice) > degree or (choice, multiplier) in found:
                    continue
                value = product.mul_monom(multiplier)
                found[choice, multiplier] = _Product(choice, multiplier, value)
                used_up = [m for m, amount in value.items() if amount > 0 and m not in seen]
                seen.update(used_up)
                to_cover += used_up
    return list(found.values())


def _multipliers(product: Poly, wanted: _Monomial) -> list[_Monomial]:
    """The monomials that turn a negative term of the product into the wanted one."""
    found = []
    for own, amount in product.items():
        if amount < 0:
            quotient = tuple(a - b for a, b in zip(wanted, own, strict=True))
            if min(quotient) >= 0:
                found.append(quotient)
    return found
