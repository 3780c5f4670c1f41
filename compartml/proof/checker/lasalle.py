"""Shows that the only whole orbit along which V' = 0 is the equilibrium.

For an SEIR model, V' = 0 gives u_S = 1 and u_E = u_I. Since S is then constant, its equation gives
u_I = 1. That leaves R' = gamma I* - mu R, whose only bounded solution for all time is R*.

In general some monomials in the u are known to be 1, and some absent variables to be 0. Each such
quantity has the derivative zero, which may show more. It fails if that stops short of a stable
linear equation for the compartments that are left.
"""

from __future__ import annotations

from fractions import Fraction

from compartml.numerics.budget import charge
from compartml.proof.checker import local
from compartml.proof.checker.basics import emptied, require
from compartml.proof.checker.equilibria import EnclosedState
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.intervals import ZERO, Interval
from compartml.proof.checker.ratios import partial_derivative
from compartml.proof.checker.scaled_terms import Expansion, Powers, ScaledVariables

# A monomial with fractions for powers, once those that are known to be 1 are divided out of it.
_Remainder = tuple[Fraction, ...]


class LevelSet:
    """What is known along a whole orbit on which V' = 0.

    Attributes:
        positive: The variables that are positive along it.
        zero: The absent variables that are zero along it.
        deductions: For readers, each variable whose equation showed something new, in order. With
            it are whether that was its relation, and all the variables that were then `fixed`.
    """

    def __init__(self, system: ScaledVariables, positive: set[int]) -> None:
        self._system = system
        self.positive = set(positive)
        self.zero: set[int] = set()
        self.deductions: list[tuple[int, bool, set[int]]] = []
        # Monomials that are 1. Each has the power 1 at its key, where the later ones have 0.
        self._ones: dict[int, _Remainder] = {}

    def _remainder(self, powers: Powers | _Remainder) -> _Remainder:
        """Two monomials with the same remainder are equal along the orbit."""
        charge(5 * len(powers) * len(self._ones))
        rest = tuple(map(Fraction, powers))
        for at, one in self._ones.items():
            if rest[at]:
                rest = tuple(own - rest[at] * power for own, power in zip(rest, one, strict=True))
        return rest

    def is_positive(self, powers: Powers | _Remainder) -> bool:
        return all(at in self.positive for at, power in enumerate(powers) if power)

    def learn_one(self, powers: Powers | _Remainder) -> bool:
        """Records that a monomial is 1, and returns whether that is new."""
        self.positive |= {at for at, power in enumerate(powers) if power}
        rest = self._remainder(powers)
        at = next((at for at, power in enumerate(rest) if power), None)
        if at is not None:
            self._ones[at] = tuple(power / rest[at] for power in rest)
        return at is not None

    def learn_zero(self, powers: Powers | _Remainder) -> bool:
        """Records that a monomial is 0. That is of use if only one of its variables can be."""
        may_vanish = {at for at, power in enumerate(powers) if power} - self.positive
        is_new = len(may_vanish) == 1 and may_vanish <= self._system.absent - self.zero
        if is_new:
            self.zero |= may_vanish
        return is_new

    @property
    def fixed(self) -> set[int]:
        """The variables that are known to have their equilibrium values."""
        system = self._system
        variables = range(len(system.one))
        return self.zero | {at for at in variables if not any(self._remainder(system.unit(at)))}

    def deduce(self) -> None:
        """Draws conclusions from relations and derivatives for as long as there are any."""
        while self._deduce_one():
            pass

    def _deduce_one(self) -> bool:
        system = self._system
        constant = sorted(self.fixed & system.derivatives.keys())
        zeros = [(at, False, system.derivatives[at]) for at in constant]
        zeros += [(at, True, relation) for at, relation in system.relations.items()]
        for at, is_relation, zero in zeros:
            if self._learn(zero):
                self.deductions.append((at, is_relation, self.fixed))
                return True
        return False

    def _learn(self, zero: Expansion) -> bool:
        """The sum vanishes at the equilibrium too, so its terms in `present` add up to 0 there."""
        present: dict[_Remainder, Interval] = {}
        absent: dict[_Remainder, Interval] = {}
        for powers, amount in self._system.coefficients(zero).items():
            if not any(powers[at] for at in self.zero):
                terms = absent if self._system.has_absent(powers) else present
                rest = self._remainder(powers)
                terms[rest] = terms.get(rest, ZERO) + amount
        if not absent:
            return any(self._learn_from_monotone(present, first) for first in present)
        # Terms of one sign whose sum is zero are all zero.
        if len(present) <= 1 and {amount.sign for amount in absent.values()} in ({1}, {-1}):
            return any(self.learn_zero(powers) for powers in absent)
        return False

    def _learn_from_monotone(self, terms: dict[_Remainder, Interval], first: _Remainder) -> bool:
        """Divided by the first term, the others may be powers of one monomial t, with one sign.

        The sum is then strictly monotone in t, and zero at t = 1, so t is 1.
        """
        signs, rays = set(), set()
        for powers, amount in terms.items():
            if powers != first:
                ratio = [own - power for own, power in zip(powers, first, strict=True)]
                rays.add(tuple(power / max(map(abs, ratio)) for power in ratio))
                signs.add(amount.sign)
        is_monotone = len(rays) == 1 and signs in ({1}, {-1})
        return is_monotone and self.is_positive(first) and self.learn_one(rays.pop())


def require_rest_settles(facts: Facts, point: EnclosedState, fixed: set[int]) -> list[int]:
    """The free compartments that are not `fixed` are at equilibrium too. Returns them.

    1. With the others constant, their equations are linear.
    2. The matrix of those equations is stable.
    """
    # The first variables are the free compartments.
    rest = [at for variable, at in enumerate(facts.free) if variable not in fixed]
    gens = facts.system.ring.gens
    empty = [at for at in facts.free if at not in rest and point.sign_of(gens[at]) == 0]
    for at in rest:
        change = facts.changes[at]
        above, below = emptied(change.numer, empty), emptied(change.denom, empty)
        degrees = [max((sum(m[i] for i in rest) for m in p), default=0) for p in (above, below)]
        require(degrees[0] <= 1 and degrees[1] == 0, "V' may vanish along another orbit")
    matrix = [[point.value_of(partial_derivative(facts.changes[i], j)) for j in rest] for i in rest]
    require(
        local.stability(local.blocks_of(matrix)) == "stable", "V' may vanish along another orbit"
    )
    return rest
