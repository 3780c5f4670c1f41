"""Every non-negative real solution of a polynomial system with rational coefficients.

The system is split into cases, and the unknowns are removed one at a time:

1. If an equation factors, there is one case for each factor.
2. If an equation is linear in an unknown, that unknown is substituted. The case in which its
   coefficient is zero is solved apart, so no solution is lost.
3. Otherwise an unknown is removed by resultants, and found again afterwards as a root.

For x*(1 - x - y) = 0 and y*(x - 2) = 0, the cases x = 0 and x + y = 1 give (0, 0) and (1, 0).
Since no unknown is negative, an equation such as x + 1 = 0 ends its case at once. The candidates
are checked against the original equations at the end.

It raises `Undecidable` if two equations share a factor that it has not found, or if it cannot tell
whether a root is real.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

from compartml.numerics.budget import charge, if_affordable
from compartml.symbolic.factoring import factors_of, without_monomial
from compartml.symbolic.polynomials import (
    Poly,
    coefficients,
    quotient,
    resultant,
    substituted,
    unknowns_in,
    weight,
)
from compartml.symbolic.real_values import (
    Precise,
    Undecidable,
    arbitrary_value,
    nonnegative_roots,
    value_at,
)

# An equation in several unknowns that costs more to factor is left whole.
_STEPS_TO_FACTOR = 300_000


@dataclass(frozen=True)
class PolynomialRoot:
    # The value of each unknown, by its position.
    values: dict[int, Precise]
    # Whether it is only a sample from a curve or surface of solutions.
    is_sample: bool = False

    def extended(self, unknown: int, value: Precise) -> PolynomialRoot:
        return PolynomialRoot(self.values | {unknown: value}, self.is_sample)


@dataclass(frozen=True)
class _Case:
    """What is known in one case, besides its equations."""

    # The unknowns that are not yet removed.
    unknowns: frozenset[int]
    # Polynomials that are not zero here. Where they are zero is another case's business.
    nonzero: list[Poly]
    # The unknowns that are best removed last.
    last: frozenset[int]
    # Equations that are known not to split further, which saves factoring them again.
    unsplittable: tuple[Poly, ...] = ()

    def excludes_zero(self, poly: Poly) -> bool:
        """Whether the monic `poly` is certain not to be zero in this case."""
        if poly in self.nonzero:
            return True
        # No unknown is negative, so terms of one sign add up to zero only if each is zero.
        return _has_one_sign(poly) and any(self._is_nonzero_term(poly, term) for term in poly)

    def _is_nonzero_term(self, poly: Poly, monomial: tuple[int, ...]) -> bool:
        pairs = zip(poly.ring.gens, monomial, strict=True)
        return all(unknown in self.nonzero for unknown, power in pairs if power)


def nonnegative_solutions(polys: list[Poly], positive: frozenset[int]) -> list[PolynomialRoot]:
    """Isolated solutions are checked and non-negative; samples of a continuum may have any sign.

    The unknowns in `positive` cannot be zero. They are removed last, since they stand for totals
    such as N, which appear in many equations.
    """
    ring = polys[0].ring
    case = _Case(frozenset(range(ring.ngens)), [ring.gens[at] for at in positive], last=positive)
    return [
        solution
        for solution in _solve(polys, case)
        if all(value_at(poly, solution.values) == 0 for poly in polys)
        and all(solution.values[at] for at in positive)
        and (solution.is_sample or all(value >= 0 for value in solution.values.values()))
    ]


def _has_one_sign(poly: Poly) -> bool:
    return len({amount > 0 for amount in poly.values()}) == 1


def _solve(polys: list[Poly], case: _Case) -> Iterator[PolynomialRoot]:
    """The candidate solutions of `polys` in one case."""
    charge(sum(20 + 6 * weight(poly) for poly in polys) + len(polys) * len(case.unsplittable) / 3)
    polys = list(dict.fromkeys(poly.monic() for poly in polys if poly))
    if not polys:
        # Any unknowns that are left can take any value.
        values = {unknown: arbitrary_value(unknown) for unknown in case.unknowns}
        yield PolynomialRoot(values, is_sample=bool(values))
        return
    for poly in sorted(polys, key=len):
        if case.excludes_zero(poly):
            return
        others = [other for other in polys if other != poly]
        if len(poly) > 1 and _has_one_sign(poly):
            terms = [poly.ring.from_dict({monomial: amount}) for monomial, amount in poly.items()]
            yield from _solve(terms + others, case)
            return
        factors = [poly] if poly in case.unsplittable else _factors_that_may_vanish(poly, case)
        if factors != [poly]:
            for at, factor in enumerate(factors):
                # The earlier factors are taken as not zero, so that no solution is found twice.
                narrower = replace(
                    case,
                    nonzero=case.nonzero + factors[:at],
                    unsplittable=(*case.unsplittable, factor),
                )
                yield from _solve([factor, *others], narrower)
            return
        case = replace(case, unsplittable=(*case.unsplittable, poly))
    linear = [(poly, at) for poly in polys for at in unknowns_in(poly) if poly.degree(at) == 1]
    if linear:
        pivot, unknown = min(linear, key=lambda pair: _cost_of_substituting(pair[0], pair[1], case))
        yield from _by_substitution(pivot, unknown, polys, case)
    else:
        yield from _by_resultant(polys, case)


def _factors_that_may_vanish(poly: Poly, case: _Case) -> list[Poly]:
    """Simpler polynomials, one of which must be zero for `poly` to be."""
    common, rest = without_monomial(poly)
    for known in case.nonzero:
        while len(known) > 1 and (divided := quotient(rest, known)) is not None:
            rest = divided
    if len(unknowns_in(rest)) <= 1:
        # Roots in one unknown can be found only for an irreducible polynomial.
        factors = factors_of(rest)
    else:
        factors = if_affordable(_STEPS_TO_FACTOR, lambda: factors_of(rest)) or [rest.monic()]
    shared_unknowns = [poly.ring.gens[at] for at, power in enumerate(common) if power]
    return [factor for factor in shared_unknowns + factors if not case.excludes_zero(factor)]


def _cost_of_substituting(pivot: Poly, unknown: int, case: _Case) -> tuple[int, ...]:
    """A key to sort by, with what matters most first. The lowest is the best choice."""
    charge(10 + weight(pivot))
    constant, coefficient = coefficients(pivot, unknown)
    opens_a_case = not case.excludes_zero(coefficient.monic())
    spreads_a_total = unknown in case.last and len(unknowns_in(pivot)) > 1
    divides_by_unknowns = not coefficient.is_ground
    degree = max(map(sum, pivot))
    terms = len(coefficient) * len(constant)
    return opens_a_case, spreads_a_total, divides_by_unknowns, degree, terms


def _by_substitution(
    pivot: Poly, unknown: int, polys: list[Poly], case: _Case
) -> Iterator[PolynomialRoot]:
    """Removes `unknown` by means of `pivot`, which is coefficient*unknown + constant."""
    constant, coefficient = coefficients(pivot, unknown)
    others = [poly for poly in polys if poly != pivot]
    if not case.excludes_zero(coefficient.monic()):
        yield from _solve([coefficient, constant, *others], case)
    still_nonzero = [substituted(poly, unknown, constant, coefficient) for poly in case.nonzero]
    if not all(still_nonzero):
        return
    nonzero = [poly.monic() for poly in (*still_nonzero, coefficient) if not poly.is_ground]
    reduced = [substituted(poly, unknown, constant, coefficient) for poly in others]
    narrower = replace(case, unknowns=case.unknowns - {unknown}, nonzero=nonzero)
    for solution in _solve(reduced, narrower):
        if divisor := value_at(coefficient, solution.values):
            yield solution.extended(unknown, -value_at(constant, solution.values) / divisor)


def _by_resultant(polys: list[Poly], case: _Case) -> Iterator[PolynomialRoot]:
    """Removes an unknown in which no equation is linear."""

    def holding(unknown: int) -> list[Poly]:
        """The equations that hold it, the lowest degree first."""
        found = [poly for poly in polys if poly.degree(unknown) > 0]
        return sorted(found, key=lambda poly: poly.degree(unknown))

    def cost(unknown: int) -> tuple[bool, int]:
        needs_resultants = len(holding(unknown)) > 1
        return needs_resultants, sum(poly.degree(unknown) for poly in holding(unknown))

    unknown = min(filter(holding, case.unknowns), key=cost)
    pivot, *others = holding(unknown)
    resultants = [resultant(pivot, other, unknown) for other in others]
    if not all(resultants):
        raise Undecidable
    reduced = [poly for poly in polys if poly.degree(unknown) <= 0] + resultants
    nonzero = [poly for poly in case.nonzero if poly.degree(unknown) <= 0]
    for solution in _solve(reduced, _Case(case.unknowns - {unknown}, nonzero, case.last)):
        roots = _roots_of_first([pivot, *others], unknown, solution)
        if solution.is_sample:
            raise Undecidable
        for root in roots:
            yield solution.extended(unknown, root)


def _roots_of_first(polys: list[Poly], unknown: int, partial: PolynomialRoot) -> list[Precise]:
    """The roots of the first of `polys` that still holds `unknown` at a partial solution."""
    for poly in polys:
        roots = nonnegative_roots(poly, unknown, partial.values)
        if roots is not None:
            return roots
    raise Undecidable
