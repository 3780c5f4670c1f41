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
from compartml.proof.checker import equilibria, local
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
    """Splits the disease-free states into cases, each a subspace, and rules them out in turn."""

    def __init__(self, system: ExactSystem, populations: Sequence[Poly]) -> None:
        self._system = system
        gens = system.ring.gens
        self._has_importation = any(
            emptied(system.exact_changes[at].numer, system.infected) for at in system.infected
        )
        self._denominators = [change.denom for change in system.changes]
        # Polynomials that vanish at every disease-free equilibrium.
        self._equations = [gens[at] for at in system.infected]
        if system.has_rational_totals:
            for total, level in zip(system.totals, system.levels, strict=True):
                self._equations.append(total - level)
        # Totals that never fall while there is no infection.
        self._growing: list[Poly] = []
        for total in dict.fromkeys([*gens, *populations, system.grand_total]):
            self._add_equation_of(total)

    def _add_equation_of(self, total: Poly) -> None:
        """Uses the derivative of a total, unless rounded constants could move its roots."""
        system = self._system
        exact = rate_of(system.widened(total), system.exact_changes)
        above = emptied(exact.numer, system.infected)
        below = emptied(exact.denom, system.infected)
        if not below:
            return
        rises = never_falls(system, exact.raw_new(above, below))
        falls = never_falls(system, exact.raw_new(-above, below))
        # With terms of one sign only, their sizes do not matter, so they may be rounded.
        if rises or falls or set(unknowns_in(above)).isdisjoint(system.constants):
            self._equations.append(system.rounded_poly(above))
        if rises and above and not self._has_importation:
            self._growing.append(emptied(total, system.infected))

    def all_fail(self, case: Subspace) -> bool:
        """Whether no equilibrium in this subspace is a stable disease-free state."""
        equations = [poly for poly in map(case.reduced, self._equations) if poly]
        charge(sum(map(cost, equations)))
        if self._has_no_equilibrium(case, equations):
            return True
        if any(self._grows_away(case, total) for total in self._growing):
            return True
        alternatives = self._alternatives(case, equations)
        if not alternatives:
            return not case.free and self._is_unstable(case)
        return all(self.all_fail(_with(case, zero)) for zero in alternatives)

    def _has_no_equilibrium(self, case: Subspace, equations: list[Poly]) -> bool:
        """Whether a size is negative, a rate is undefined, or an equation has no solution."""
        return (
            any(never_vanishes(size) and constant_of(size) < 0 for size in case.values)
            or any(map(never_vanishes, equations))
            or not all(map(case.reduced, self._denominators))
            or any(map(_has_no_root, equations))
        )

    def _alternatives(self, case: Subspace, equations: list[Poly]) -> list[Poly]:
        """Forms of which one at least must be zero. From S*V + V^2 = 0 it takes V."""
        # Terms of one sign must each vanish, as must those of a size that could only be negative.
        signed = [poly for poly in equations if common_sign(poly)]
        signed += [size for size in case.values if common_sign(size) < 0]
        if not signed:
            # Any one linear equation narrows the case. With none, the list is empty.
            return [poly for poly in equations if is_affine(poly)][:1]
        gens = self._system.ring.gens
        factors_of_terms = []
        for poly in signed:
            for monomial in poly:
                factors_of_terms.append([gens[at] for at, power in enumerate(monomial) if power])
        return min(factors_of_terms, key=len)

    def _grows_away(self, case: Subspace, growing: Poly) -> bool:
        """Whether a total that never falls is zero here, and can be raised a little.

        A solution that starts with a few in it then never returns, so the state is not stable. It
        does not count if all its compartments belong to conserved totals, which may keep it zero.
        """
        system = self._system
        conserved = {at for total in system.totals for at in unknowns_in(total)}
        return not case.reduced(growing) and not set(unknowns_in(growing)) <= conserved

    def _is_unstable(self, case: Subspace) -> bool:
        """For a case that has come down to one state."""
        system = self._system
        sizes = dict(zip(system.names, map(str, map(constant_of, case.values)), strict=True))
        try:
            point = equilibria.equilibrium(system, {"state": sizes, "radius": "0"})
        except Rejected:
            return False
        return local.stability_at(system.exact, point) == "unstable"


def _with(case: Subspace, zero: Poly) -> Subspace:
    narrower = case.copy()
    narrower.equate(zero)
    return narrower


def _has_no_root(poly: Poly) -> bool:
    """Whether it has one unknown and, by Sturm's theorem, no root at zero or above."""
    if len(unknowns_in(poly)) != 1:
        return False
    charge(100 * cost(poly) ** 2)
    return not SympyPoly(poly.as_expr()).count_roots(inf=0)
