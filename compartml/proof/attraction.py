"""Plans a proof that every solution in an invariant region tends to one state.

Every plan begins by showing that solutions enter a bounded set. For the disease-free state it then
settles the totals that evolve on their own, bounds the susceptibles, ends the infection by a linear
Lyapunov function, and settles what is left.

For an endemic state it first tries a Goh-Volterra function on the whole model. Failing that, it
settles the totals, which leaves a smaller system, and shows that infection persists there. It then
tries a Goh-Volterra function again, and last a criterion that rules out cycles.

A search raises `Stuck` with the part that it did not find. That says nothing against the theorem.
"""

from __future__ import annotations

from compartml.proof.absorbing import absorption_of
from compartml.proof.argument import Argument
from compartml.proof.checker.absorption import absorb
from compartml.proof.checker.basics import Number, number
from compartml.proof.checker.certificate import Certificate, InvariantRegion, State
from compartml.proof.checker.region import enter_region
from compartml.proof.extinction import bound_by, extinguish
from compartml.proof.geometric import geometric_step, require_few_dimensions
from compartml.proof.persistence import move_inside, persist
from compartml.proof.reasons import BothRoutesFailed, Stuck, TooManyStates, Unproved
from compartml.proof.regions import RegionSearch
from compartml.proof.settling import settle_linear, settle_sublinear
from compartml.proof.volterra import volterra_step

# With more, the linear programmes would only use up their budget.
_MOST_STATES = 14


def is_rational(point: State) -> bool:
    """Whether the state is given exactly, and not by a box."""
    return not number(point["radius"])


class Attraction:
    """The proofs on one region. `free_point` is the disease-free equilibrium, if there is one."""

    def __init__(
        self, regions: RegionSearch, domain: InvariantRegion, free_point: State | None
    ) -> None:
        if len(regions.disease_free) > _MOST_STATES:
            raise Stuck(TooManyStates(_MOST_STATES, is_global=True))
        self._regions = regions
        self._domain = domain
        self._free_point = free_point
        # What is known once solutions are bounded, which is where each argument begins.
        self._bounded = regions.facts.copy()
        enter_region(self._bounded, domain)
        self._absorption = absorption_of(regions, self._bounded)
        absorb(self._bounded, self._absorption)

    def _certificate(self, *arguments: Argument) -> Certificate:
        steps = [step for argument in arguments for step in argument.steps]
        return {"region": self._domain, "absorption": self._absorption, "steps": steps}

    def _with_settled_totals(self) -> Argument:
        argument = Argument(self._bounded, self._regions.populations)
        settle_sublinear(argument, self._regions.disease_free)
        settle_linear(argument)
        return argument

    def _without_infection(self) -> Argument:
        if not self._free_point or not is_rational(self._free_point):
            raise Stuck(Unproved.IRRATIONAL_DISEASE_FREE_STATE)
        argument = self._with_settled_totals()
        bound_by(argument, self._regions.disease_free)
        if self._bounded.system.infected:
            extinguish(argument, self._regions.disease_free)
        return argument

    def extinction(self) -> Certificate:
        """That infection dies out, whatever the healthy compartments do."""
        return self._certificate(self._without_infection())

    def disease_free(self) -> Certificate:
        argument = self._without_infection()
        settle_linear(argument)
        if argument.facts.free:
            raise Stuck(Unproved.HEALTHY_SETTLE)
        return self._certificate(argument)

    def endemic(self, state: list[Number], is_exact: bool) -> Certificate:
        """`state` is the equilibrium or, unless `is_exact`, the centre of a box around it."""
        direct = Argument(self._bounded, self._regions.populations)
        if self._ends_by_volterra(direct, state, is_exact):
            return self._certificate(direct)
        first = Unproved.VOLTERRA_FUNCTION if is_exact else Unproved.IRRATIONAL_ENDEMIC_STATE
        if self._free_point and not is_rational(self._free_point):
            raise Stuck(first)
        try:
            return self._through_persistence(state, is_exact)
        except Stuck as second:
            raise Stuck(BothRoutesFailed(first, second.reason)) from None

    def _ends_by_volterra(self, argument: Argument, state: list[Number], is_exact: bool) -> bool:
        """Whether the limit set is one point, once a Goh-Volterra function has been tried."""
        if is_exact:
            regions = self._regions
            step = volterra_step(argument.facts, state, regions.populations, regions.capacities)
            if argument.add(step):
                settle_linear(argument)
        return not argument.facts.free

    def _through_persistence(self, state: list[Number], is_exact: bool) -> Certificate:
        argument = self._with_settled_totals()
        if not is_exact:  # Only a criterion against cycles could end the proof.
            require_few_dimensions(argument.facts)
        if self._free_point:  # Otherwise infection is imported, and persists for that reason.
            persist(argument, self._regions.disease_free)
        move_inside(argument)
        # A branch of its own, so that a Goh-Volterra step that does not end the proof is dropped.
        branch = Argument(argument.facts, argument.populations)
        if self._ends_by_volterra(branch, state, is_exact):
            return self._certificate(argument, branch)
        argument.steps.append(geometric_step(argument.facts, state))
        return self._certificate(argument)
