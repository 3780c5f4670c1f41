"""Searches for the steps that solve the equations of an endemic state.

symbolic/one_unknown.py chooses them, as it does for `analyze`, and the checker follows them again.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

from compartml.graph import reachable
from compartml.numerics.budget import Stop, Stopped, within
from compartml.proof.checker.basics import Rejected
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.occupancy import occupancy
from compartml.proof.checker.general.region import KeptRegion
from compartml.proof.checker.general.steady_states import (
    SteadyStates,
    StoredElimination,
    ring_with_forces,
    steady_states,
    total_name,
)
from compartml.proof.checker.general.stored import stored
from compartml.proof.general.forces import Forces
from compartml.symbolic.one_unknown import solved_for
from compartml.symbolic.ratios import Ratio

# The budget for one choice of variables, and how many single variables are tried.
_STEPS_FOR_A_CHOICE, _MOST_VARIABLES = 400_000, 4
# More forces than this, as with several groups, are not reduced to one.
MOST_FORCES = 3
# Exit rates get symbols of their own if their product would have more terms than this.
_MOST_TERMS = 20
# For how many sets of premises the eliminations are kept.
_MOST_REMEMBERED = 8


class CheckedElimination(NamedTuple):
    data: StoredElimination
    states: SteadyStates


class Eliminations:
    """Raises Rejected if an endemic state may have empty compartments."""

    def __init__(self, region: KeptRegion) -> None:
        self._region, self._system = region, region.states.system
        self._occupancy = occupancy(region)
        self._outcomes: dict[tuple[int, ...], CheckedElimination | Stop | None] = {}
        self._forces = Forces(self._occupancy)
        first = self._system.ring.ngens
        self._parameters = set(range(len(self._system.names), first))
        self.forces = list(range(first, first + len(self._forces.definitions)))

    def in_the_forces(self) -> CheckedElimination | None:
        """With every force of infection as a variable."""
        return self._attempt(self.forces, with_forces=True) if self.forces else None

    def in_forces_and_sizes(self) -> CheckedElimination | None:
        """Also with each compartment that saturates a rate, as I does r*I/(1 + alpha*I)."""
        system, written = self._system, self._forces.changes
        changes = (written.get(at, change) for at, change in enumerate(system.changes))
        factors = (Ratio(factor) for change in changes for factor in change.below)
        sizes = {at for factor in factors for at in system.compartments_in(factor)}
        variables = [*self.forces, *sorted(sizes & set(self._occupancy.occupied))]
        return self._attempt(variables, with_forces=True) if variables else None

    def in_one_variable(self) -> Iterator[CheckedElimination]:
        """In each force, and then in each infected compartment, as far as that succeeds."""
        if len(self.forces) > MOST_FORCES:
            return
        system = self._system
        infected = [at for at in system.infected if at not in self._occupancy.empty]
        # A class that no force reads, such as the latent, is the least likely to serve.
        read = {at for force in self._forces.definitions for at in system.compartments_in(force)}
        infected.sort(key=lambda at: at not in read)
        forces = sorted(self.forces, key=lambda at: not self._forces.acts_on_a_denominator(at))
        for variable in [*forces, *infected][:_MOST_VARIABLES]:
            if found := self._attempt([variable], with_forces=variable in self.forces):
                yield found
            elif self._outcomes[variable,] is Stop.TOO_LARGE:
                return

    def _attempt(self, variables: list[int], with_forces: bool) -> CheckedElimination | None:
        def work() -> CheckedElimination | None:
            data = self._steps(variables, with_forces)
            try:
                return data and CheckedElimination(data, steady_states(self._region, data))
            except Rejected:  # A step may divide by zero.
                return None

        key = tuple(variables)
        if key not in self._outcomes:
            self._outcomes[key] = within(_STEPS_FOR_A_CHOICE, work)
        outcome = self._outcomes[key]
        if outcome is Stop.OUT_OF_TIME:
            raise Stopped(outcome)
        return None if isinstance(outcome, Stop) else outcome

    def _steps(self, variables: list[int], with_forces: bool) -> StoredElimination | None:
        system, forces = self._system, self._forces
        named = self._named_exit_rates if with_forces else {}
        ring = ring_with_forces(system, len(self.forces), len(named))
        written = {at: algebra.ratio_in(c, ring) for at, c in forces.changes.items() if with_forces}
        for number, (at, rate) in enumerate(named.items(), start=forces.ring.ngens - 1):
            change = written.get(at) or algebra.ratio_in(system.changes[at], ring)
            renamed = algebra.ratio_in(rate, ring) - Ratio(ring.gens[number])
            written[at] = change + renamed * Ratio(ring.gens[at])
        equations = {
            at: written.get(at) or algebra.ratio_in(system.changes[at], ring)
            for at in self._occupancy.occupied
        }
        owners = {at: symbol.name for at, symbol in enumerate(ring.symbols)}
        for at, number in self._replaced_by_totals(variables).items():
            total = system.totals[number]
            equations[at] = algebra.ratio_in(total.level - total.form, ring)
            owners[at] = total_name(number)
        definitions = forces.definitions if with_forces else []
        for at, definition in zip(self.forces, definitions, strict=False):
            equations[at] = Ratio(ring.gens[at])
            # Among several variables, a definition serves no step and would only grow long.
            if len(variables) == 1:
                equations[at] -= algebra.ratio_in(definition, ring)
        empty = dict.fromkeys(self._occupancy.empty, algebra.constant(ring, 0))
        equations = {at: algebra.substituted(each, empty) for at, each in equations.items()}
        reduction = solved_for(set(variables), equations)
        if reduction is None:
            return None
        return {
            "forces": [list(map(stored, forces.terms_of(force))) for force in definitions],
            "sums": list(map(stored, named.values())),
            "changes": {system.names[at]: stored(change) for at, change in written.items()},
            "steps": [(owners[owner], ring.symbols[at].name) for owner, at in reduction.steps],
        }

    @functools.cached_property
    def _named_exit_rates(self) -> dict[int, Ratio]:
        """The sums such as gamma + mu that are to be one symbol, by the compartment they empty.

        That hides that gamma is the smaller, which may be needed. So it is done only in a large
        model, and not for a compartment that is at risk, on a cycle, or a member of some total.
        """
        system, forces = self._system, self._forces
        changes = [forces.changes.get(at, change) for at, change in enumerate(system.changes)]
        sums = [*(total.form for total in system.totals), *self._region.bounds]
        sums += [Ratio(factor) for rate in system.rates for factor in rate.below]
        kept = {*forces.susceptible, *self._occupancy.empty}.union(
            *map(system.compartments_in, sums)
        )

        def read_by(at: int) -> list[int]:
            return [other for other in system.compartments_in(changes[at]) if other != at]

        rates = {}
        for at, change in enumerate(changes):
            if at not in kept and at not in reachable(read_by(at), read_by):
                slope = algebra.derivative(change, at)
                if not slope.below and algebra.positions_in(slope) <= self._parameters:
                    rates[at] = algebra.ratio_in(-slope, system.ring)
        rates = {
            at: r for at, r in rates.items() if len(r.above) > 1 and system.domain.is_positive(r)
        }
        return rates if math.prod(len(r.above) for r in rates.values()) > _MOST_TERMS else {}

    def _replaced_by_totals(self, variables: list[int]) -> dict[int, int]:
        """For each total whose members' equations add up to nothing, the one that it replaces."""
        system, replaced = self._system, dict[int, int]()
        subjects = self._forces.susceptible
        for number, total in enumerate(system.totals):
            weights = [algebra.derivative(total.form, at) for at in range(len(system.names))]
            if not algebra.dot(weights, system.changes):
                members = [at for at in total.members if at in self._occupancy.occupied]
                members.sort(key=lambda at: (at in replaced or at in variables, at not in subjects))
                replaced[members[0]] = number
        return replaced


def eliminations_in(region: KeptRegion) -> Eliminations:
    found = _shared(region)
    if isinstance(found, Stop):
        raise Stopped(found)
    return found


@functools.lru_cache(maxsize=_MOST_REMEMBERED)
def _shared(region: KeptRegion) -> Eliminations | Stop:
    """The searches for several theorems share these, so they have budgets of their own."""
    return within(_STEPS_FOR_A_CHOICE, lambda: Eliminations(region))
