"""Searches for a proof that every solution in an invariant region tends to one state."""

from __future__ import annotations

from compartml.proof.checker import region
from compartml.proof.checker.absorption import absorb
from compartml.proof.checker.basics import Number, number
from compartml.proof.checker.certificate import Certificate, InvariantRegion, State
from compartml.proof.geometric import geometric_step, require_few_dimensions
from compartml.proof.limit_sets import Argument
from compartml.proof.regions import Regions, Stuck
from compartml.proof.volterra import volterra_step

_MOST_STATES = 14


class Attraction:
    """`free_point` is the disease-free equilibrium, if there is one."""

    def __init__(self, regions: Regions, domain: InvariantRegion, free_point: State | None) -> None:
        if len(regions.healthy) > _MOST_STATES:
            raise Stuck(f"global proofs are searched for up to {_MOST_STATES} states")
        self._regions, self._domain, self._free_point = regions, domain, free_point
        # Each argument begins with bounded solutions.
        self._start = regions.facts.copy()
        region.enter_region(self._start, domain)
        self._absorption = regions.absorption(self._start)
        absorb(self._start, self._absorption)

    def _certificate(self, *arguments: Argument) -> Certificate:
        steps = [step for argument in arguments for step in argument.steps]
        return {"region": self._domain, "absorption": self._absorption, "steps": steps}

    def _extinction(self) -> Argument:
        argument, healthy = Argument(self._start, self._regions.populations), self._regions.healthy
        if not self._free_point or number(self._free_point["radius"]):
            raise Stuck("the disease-free state is not rational")
        argument.settle_sublinear(healthy)
        argument.settle_linear()
        argument.bound_by(healthy)
        if self._start.system.infected:
            argument.extinguish(healthy)
        return argument

    def extinction(self) -> Certificate:
        return self._certificate(self._extinction())

    def disease_free(self) -> Certificate:
        argument = self._extinction()
        argument.settle_linear()
        if argument.facts.free:
            raise Stuck("infection dies out, but the healthy compartments were not shown to settle")
        return self._certificate(argument)

    def endemic(self, state: list[Number], is_rational: bool) -> Certificate:
        regions, populations = self._regions, self._regions.populations

        def ends_by_volterra(argument: Argument) -> bool:
            if is_rational and argument.add(
                volterra_step(argument.facts, state, populations, regions.capacities)
            ):
                argument.settle_linear()
            return not argument.facts.free

        if ends_by_volterra(direct := Argument(self._start, populations)):
            return self._certificate(direct)
        first = (
            "no Goh-Volterra function was found"
            if is_rational
            else "the search for a Goh-Volterra function needs a rational equilibrium"
        )
        if self._free_point and number(self._free_point["radius"]):
            raise Stuck(first)
        argument = Argument(self._start, populations)
        argument.settle_sublinear(regions.healthy)
        argument.settle_linear()
        try:
            if not is_rational:
                require_few_dimensions(argument.facts)
            if self._free_point:
                argument.persist(regions.healthy)
            argument.move_inside()
            if ends_by_volterra(limit := Argument(argument.facts, populations)):
                return self._certificate(argument, limit)
            argument.steps.append(geometric_step(argument.facts, state))
            return self._certificate(argument)
        except Stuck as failure:
            raise Stuck(f"{first}, and {failure}") from None
