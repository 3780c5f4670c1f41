"""Shows that a model has no disease-free equilibrium that could be stable.

That one state is not at rest says nothing about the others. So the equations are solved with the
infected at zero, case by case. Under importation I' = 2 + ... has no solution at all. In a growing
population N' = 0.01*N leaves only N = 0, which any newcomer leaves for good.

It uses signs, linear equations and equations in one size, and fails if those do not suffice.
"""

from __future__ import annotations

from collections.abc import Sequence

from sympy import Poly as SympyPoly

from compartml.numerics.budget import charge
from compartml.proof.checker import local
from compartml.proof.checker.basics import (
    Poly,
    Rejected,
    common_sign,
    constant_of,
    cost,
    emptied,
    is_affine,
    never_vanishes,
    require,
)
from compartml.proof.checker.region import never_falls
from compartml.proof.checker.subspace import Subspace, rate_of
from compartml.proof.checker.system import ExactSystem
from compartml.symbolic.polynomials import unknowns_in


def require_no_stable_disease_free_state(system: ExactSystem, populations: Sequence[Poly]) -> None:
    """`populations` are sums of compartments whose equations are worth looking at."""
    cases = _Cases(system, populations)
    nothing_known = Subspace([system.field.zero] * len(system.names), system.elimination_order)
    require(cases.all_fail(nothing_known), "a disease-free state elsewhere is not ruled out")


class _Cases:
    def __init__(self, system: ExactSystem, populations: Sequence[Poly]) -> None:
        self._system, gens = system, system.ring.gens
        self._is_closed = not any(
            emptied(system.exact_changes[at].numer, system.infected) for at in system.infected
        )
        self._equations = [gens[at] for at in system.infected]
        if system.has_rational_totals:
            self._equations += [t - x for t, x in zip(system.totals, system.levels, strict=True)]
        self._growing: list[Poly] = []
        self._denominators = [change.denom for change in system.changes]
        for form in dict.fromkeys([*gens, *populations, sum(gens, system.ring.zero)]):
            exact = rate_of(system.widened(form), system.exact_changes)
            above, below = (emptied(poly, system.infected) for poly in (exact.numer, exact.denom))
            if not below:
                continue
            rises, falls = (never_falls(system, exact.raw_new(s * above, below)) for s in (1, -1))
            # With terms of one sign only, their sizes do not matter, so they may be rounded.
            if rises or falls or set(unknowns_in(above)).isdisjoint(system.constants):
                self._equations.append(system.rounded_poly(above))
            if rises and above and self._is_closed:
                self._growing.append(emptied(form, system.infected))

    def all_fail(self, case: Subspace) -> bool:
        """Whether no equilibrium in this subspace is a stable disease-free state."""
        equations = [poly for poly in map(case.reduced, self._equations) if poly]
        charge(sum(map(cost, equations)))
        is_negative = (never_vanishes(v) and constant_of(v) < 0 for v in case.values)
        if any(is_negative) or any(map(never_vanishes, equations)):
            return True
        if not all(map(case.reduced, self._denominators)) or any(map(_has_no_root, equations)):
            return True
        if any(self._is_left(case, form) for form in self._growing):
            return True
        # Terms of one sign must each vanish, as must those of a size that could only be negative.
        signed = [poly for poly in equations if common_sign(poly)]
        signed += [value for value in case.values if common_sign(value) < 0]
        if signed:
            monomial = min((m for poly in signed for m in poly), key=lambda m: sum(map(bool, m)))
            gens = self._system.ring.gens
            options = [gens[at] for at, power in enumerate(monomial) if power]
        else:
            options = [poly for poly in equations if is_affine(poly)][:1]
        if not options:
            return not case.free and self._is_unstable(case)
        return all(self.all_fail(_with(case, zero)) for zero in options)

    def _is_left(self, case: Subspace, growing: Poly) -> bool:
        """Whether a total that never falls is empty here. With a few in it, it does not return."""
        system = self._system
        held = {at for total in system.totals for at in unknowns_in(total)}
        return not case.reduced(growing) and not set(unknowns_in(growing)) <= held

    def _is_unstable(self, case: Subspace) -> bool:
        system = self._system
        sizes = dict(zip(system.names, map(str, map(constant_of, case.values)), strict=True))
        try:
            point = local.equilibrium(system, {"state": sizes, "radius": "0"})
        except Rejected:
            return False
        return local.stability(local.factors_at(system.exact, point)) == "unstable"


def _with(case: Subspace, zero: Poly) -> Subspace:
    narrower = case.copy()
    narrower.equate(zero)
    return narrower


def _has_no_root(poly: Poly) -> bool:
    """In one size that is not negative, by Sturm's theorem."""
    if len(unknowns_in(poly)) != 1:
        return False
    charge(100 * cost(poly) ** 2)
    return not SympyPoly(poly.as_expr()).count_roots(inf=0)
