"""Plans a proof that every solution in an invariant region tends to one state.

Every plan begins by showing that solutions enter a bounded set. For the disease-free state it then
settles the totals that evolve on their own, ends the infection by a linear Lyapunov function, and
settles what is left.

For an endemic state it tries a Goh-Volterra function on the whole model. It also settles the
totals, which leaves a smaller system, and shows that infection persists there. In that system it
tries a Goh-Volterra function again, and a criterion that rules out cycles.

A search raises `Stuck` with the part that it did not find. That says nothing against the theorem.
"""

from __future__ import annotations

from collections.abc import Callable

from compartml.numerics.budget import Stop, if_affordable
from compartml.proof.absorbing import absorption_of
from compartml.proof.argument import Argument
from compartml.proof.ceilings import barrier_step, bound_by
from compartml.proof.checker.absorption import absorb
from compartml.proof.checker.basics import Number, number
from compartml.proof.checker.certificate import Certificate, InvariantRegion, State
from compartml.proof.checker.equilibria import EnclosedState
from compartml.proof.checker.region import enter_region
from compartml.proof.extinction import extinguish, extinguish_by_stages, remove_absent
from compartml.proof.geometric import MOST_DIMENSIONS, geometric_step
from compartml.proof.persistence import move_inside, persist, persist_groups
from compartml.proof.points import rounded
from compartml.proof.reasons import BothRoutesFailed, Stuck, Unproved
from compartml.proof.regions import RegionSearch
from compartml.proof.scaled_volterra import end_by_scaled_volterra
from compartml.proof.settling import settle_linear, settle_sublinear
from compartml.proof.volterra import volterra_step

# The steps of the budget that one slow search may take, so that the others still get their turn.
_STEPS_PER_ROUTE = 2_000_000
# The search with exact weights gets fewer, since the scaled search finds much the same functions.
_STEPS_FOR_EXACT_WEIGHTS = 500_000
# An irrational disease-free state is raised by this share, and rounded, to serve as a ceiling.
_HEADROOM = number("1e-4")
_CEILING_DIGITS = 6
# The floor that shows a healthy compartment to be positive, as a share of its size at equilibrium.
_FLOOR_SHARE = number("1e-9")


def is_rational(point: State) -> bool:
    """Whether the state is given exactly, and not by a box."""
    return not number(point["radius"])


def _affordably(search: Callable[[], bool]) -> bool:
    return bool(if_affordable(_STEPS_PER_ROUTE, search))


class Attraction:
    """The proofs on one region.

    `free_point` is the disease-free equilibrium, if there is one. `goal` is the theorem's own
    equilibrium as the checker encloses it, and `has_positive_start` its premise.
    """

    def __init__(
        self,
        regions: RegionSearch,
        domain: InvariantRegion,
        free_point: State | None,
        goal: EnclosedState | None = None,
        has_positive_start: bool = False,
    ) -> None:
        self._regions = regions
        self._domain = domain
        self._free_point = free_point
        self._free_sizes = regions.disease_free
        if free_point and not is_rational(free_point):
            raised = (size * (1 + _HEADROOM) for size in regions.disease_free)
            self._free_sizes = [rounded(size, _CEILING_DIGITS) for size in raised]
        # What is known once solutions are bounded, which is where each argument begins.
        self._bounded = regions.facts.copy()
        enter_region(self._bounded, domain)
        self._bounded.equilibrium, self._bounded.has_positive_start = goal, has_positive_start
        self._absorption = absorption_of(regions, self._bounded)
        absorb(self._bounded, self._absorption)

    def _certificate(self, argument: Argument) -> Certificate:
        return {"region": self._domain, "absorption": self._absorption, "steps": argument.steps}

    def _with_settled_totals(self) -> Argument:
        argument = Argument(self._bounded, self._regions.populations)
        settle_sublinear(argument, self._free_sizes)
        settle_linear(argument)
        return argument

    def _ends_by_scaled_volterra(self, argument: Argument) -> bool:
        forms = [*self._regions.capacities, *self._regions.populations]
        return _affordably(lambda: end_by_scaled_volterra(argument, forms))

    # The disease-free state

    def _without_infection(self) -> Argument:
        if not self._free_point:
            raise Stuck(Unproved.NOT_ENCLOSED)
        argument = self._with_settled_totals()
        if not self._bounded.system.infected:
            return argument
        try:
            extinguish(argument, self._free_sizes)
        except Stuck as stuck:
            if stuck.reason is Unproved.R0_NOT_BELOW_ONE:
                raise
            if not _affordably(lambda: extinguish_by_stages(argument, self._free_sizes)):
                raise
        return argument

    def extinction(self) -> Certificate:
        """That infection dies out, whatever the healthy compartments do."""
        return self._certificate(self._without_infection())

    def disease_free(self) -> Certificate:
        try:
            argument = self._without_infection()
        except Stuck as stuck:
            # One function for the healthy and the infected together may still do.
            argument = self._with_settled_totals()
            if stuck.reason is Unproved.LINEAR_LYAPUNOV_FUNCTION and self._ends_healthy(argument):
                return self._certificate(argument)
            raise
        settle_linear(argument)
        if not (argument.is_complete or self._ends_healthy(argument)):
            raise Stuck(Unproved.HEALTHY_SETTLE)
        return self._certificate(argument)

    def _ends_healthy(self, argument: Argument) -> bool:
        """Settles healthy compartments whose equations are not linear, such as a logistic host."""
        sizes = self._free_sizes
        for _ in bound_by(argument, sizes):
            pass
        remove_absent(argument, sizes, sizes)
        settle_linear(argument)
        for at in argument.facts.free:
            floor = argument.facts.values[at] - rounded(sizes[at] * _FLOOR_SHARE, 1)
            if sizes[at]:
                argument.add(barrier_step(argument.facts, floor))
        persist_groups(argument, sizes, sizes)
        for _ in argument.populations:
            settle_sublinear(argument, sizes)
            settle_linear(argument)
        return argument.is_complete or self._ends_by_scaled_volterra(argument)

    # An endemic state

    def endemic(self, state: list[Number], is_exact: bool) -> Certificate:
        """`state` is the equilibrium or, unless `is_exact`, the centre of a box around it."""
        whole = Argument(self._bounded, self._regions.populations)
        if is_exact and (ended := self._by_exact_volterra(whole, state)):
            return self._certificate(ended)
        inside = self._with_settled_totals()
        is_small = len(inside.facts.free) <= MOST_DIMENSIONS
        # For a small system the criteria against cycles are quicker, and so come first.
        if not is_small and self._ends_by_scaled_volterra(whole):
            return self._certificate(whole)
        try:
            inside = self._in_the_interior(inside, state)
            return self._certificate(self._ended_inside(inside, state, is_exact))
        except Stuck as stuck:
            if is_small and self._ends_by_scaled_volterra(whole):
                return self._certificate(whole)
            if inside.facts.has_infection and self._ends_by_scaled_volterra(inside):
                return self._certificate(inside)
            raise Stuck(BothRoutesFailed(Unproved.VOLTERRA_FUNCTION, stuck.reason)) from None

    def _by_exact_volterra(self, argument: Argument, state: list[Number]) -> Argument | None:
        """The argument with a Goh-Volterra function that completes it, if one is found."""
        regions, branch = self._regions, argument.branch()

        def has_function() -> bool:
            step = volterra_step(branch.facts, state, regions.populations, regions.capacities)
            return branch.add(step)

        if if_affordable(_STEPS_FOR_EXACT_WEIGHTS, has_function):
            settle_linear(branch)
        return branch if branch.is_complete else None

    def _in_the_interior(self, argument: Argument, state: list[Number]) -> Argument:
        """Shows that what is present at `state` persists. Raises Stuck if infection does not."""
        sizes = self._free_sizes
        if not all(state):  # A strain that is absent may die out whatever the other does.
            for _ in bound_by(bounded := argument.branch(), sizes):
                pass
            remove_absent(bounded, state, sizes)
            if len(bounded.facts.free) < len(argument.facts.free):
                argument = bounded
                settle_linear(argument)
        # With no disease-free state infection is imported, and persists for that reason.
        if self._free_point and not persist(argument, sizes):
            persist_groups(argument, state, sizes)
        move_inside(argument)
        return argument

    def _ended_inside(self, argument: Argument, state: list[Number], is_exact: bool) -> Argument:
        if is_exact and (ended := self._by_exact_volterra(argument, state)):
            return ended
        ended = argument.branch()
        step = if_affordable(_STEPS_PER_ROUTE, lambda: geometric_step(argument.facts, state))
        if step is None:
            raise Stuck(Stop.TOO_LARGE)
        if not ended.add(step):
            raise Stuck(Unproved.ONE_EQUILIBRIUM_INSIDE)
        return ended
