"""Solves the equations of an endemic state for the compartments, in terms of a few *variables*.

A variable is a force of infection or a compartment. For SIR with births and the force
lambda = beta*I, the equations are first written with the force as an unknown of its own:

    Lambda - (lambda + mu)*S = 0,    lambda*S - k*I = 0,    gamma*I - mu*R = 0,    lambda = beta*I

Each step of the certificate names an equation and an unknown in which it is linear. These give
S = Lambda/(lambda + mu), then I and R, and leave one equation in lambda.

`occupancy` shows that every unknown is positive at an endemic state, and a step divides only by
what cannot then be zero. So every endemic state is found. That each solution of the equations
left is an endemic state is a further claim, which `require_states_in_region` checks.
"""

from __future__ import annotations

import functools
import json
from dataclasses import dataclass
from typing import TypedDict

import sympy
from sympy.polys.rings import PolyRing

from compartml.numerics.budget import Stop, Stopped, within
from compartml.proof.checker.basics import require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.occupancy import Occupancy, occupancy
from compartml.proof.checker.general.region import KeptRegion
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.signs import Domain
from compartml.proof.checker.general.stored import StoredRatio, read_ratio
from compartml.proof.checker.general.system import GeneralSystem
from compartml.symbolic.factoring import factor_list, without_monomial
from compartml.symbolic.polynomials import Poly, coefficients, product, unknowns_in
from compartml.symbolic.ratios import Ratio


class StoredElimination(TypedDict):
    """The force with the number n has the name ` force n`, and likewise ` sum n` and ` total n`."""

    # Each force of infection, as a sum of terms in the compartments.
    forces: list[list[StoredRatio]]
    # Sums of parameters, such as gamma + mu, that are written as one symbol to shorten the algebra.
    sums: list[StoredRatio]
    # The derivatives that are written with those symbols, by the name of their compartment.
    changes: dict[str, StoredRatio]
    # In order, whose equation is used and which unknown is solved from it.
    steps: list[tuple[str, str]]


# The budget for following one elimination, and how many are kept for later theorems.
_STEPS, _MOST_REMEMBERED = 2_000_000, 8
# No name in a spec starts with a space.
EIGENVALUE = sympy.Symbol(" eigenvalue")


def total_name(number: int) -> str:
    return f" total {number}"


def ring_with_forces(system: GeneralSystem, forces: int, sums: int) -> PolyRing:
    """The system's symbols, so many forces and sums, and one for characteristic polynomials."""
    names = [*(f" force {n}" for n in range(forces)), *(f" sum {n}" for n in range(sums))]
    return algebra.ring_of((*system.ring.symbols, *map(sympy.Symbol, names), EIGENVALUE))


@dataclass(frozen=True)
class SteadyStates:
    """Every endemic state has the `values`, at positive `variables` that make `left` zero.

    Unknowns go by their positions in `ring`.

    Attributes:
        forces: The terms of each force.
        sums: What each of those symbols stands for. A sign that holds whatever positive value it
            has also holds for this one.
        changes: The derivative of each compartment, written with the forces and sums.
        values: Each compartment and each force, in terms of the variables.
        unused: The equations that no step used.
    """

    ring: PolyRing
    occupancy: Occupancy
    forces: dict[int, list[Ratio]]
    sums: dict[int, Ratio]
    changes: list[Ratio]
    variables: list[int]
    values: dict[int, Ratio]
    unused: list[Ratio]

    @property
    def left(self) -> list[Ratio]:
        """The unused equations in terms of the variables. With many groups that is much work."""
        return [each for each in map(self.at_state, self.unused) if each]

    def at_state(self, ratio: Ratio) -> Ratio:
        """A ratio in the compartments and the forces, in terms of the variables."""
        solved = {at: value for at, value in self.values.items() if at not in self.variables}
        return algebra.substituted(algebra.ratio_in(ratio, self.ring), solved)

    def definition(self, force: int) -> Ratio:
        return algebra.total(self.forces[force], self.ring)

    def written_out(self, ratio: Ratio) -> Ratio:
        """In the model's own parameters."""
        return algebra.substituted(ratio, self.sums)


def steady_states(region: KeptRegion, data: StoredElimination) -> SteadyStates:
    found = _checked_once(region, json.dumps(data))
    if isinstance(found, Stop):
        raise Stopped(found)
    return found


@functools.lru_cache(maxsize=_MOST_REMEMBERED)
def _checked_once(region: KeptRegion, data: str) -> SteadyStates | Stop:
    """Several theorems share one elimination, so it has a budget of its own."""
    return within(_STEPS, lambda: _checked(region, json.loads(data)))


def _checked(region: KeptRegion, data: StoredElimination) -> SteadyStates:
    """Raises Rejected unless:

    1. Every endemic state has every compartment occupied, but for those that are always empty.
    2. Each sum and each term of a force is positive there, and with their meanings put in, the
       derivatives are the model's.
    3. Each step's equation is a*x + b = 0, apart from positive factors, where a or b is not zero.
    """
    system, found = region.states.system, occupancy(region)
    ring = ring_with_forces(system, len(data["forces"]), len(data["sums"]))
    forces = _read_forces(found, ring, data["forces"])
    sums = {}
    for at, stored_sum in enumerate(data["sums"], start=system.ring.ngens + len(forces)):
        meaning = read_ratio(stored_sum, system.ring)
        is_positive = system.domain.is_positive(meaning) and not system.compartments_in(meaning)
        require(is_positive, "a sum of parameters may not be positive")
        sums[at] = algebra.ratio_in(meaning, ring)
    meanings = sums | {at: algebra.total(terms, ring) for at, terms in forces.items()}
    changes = _read_changes(system, ring, meanings, data["changes"])
    waiting = dict(zip(system.names, changes, strict=True))
    for at, terms in forces.items():
        waiting[ring.symbols[at].name] = Ratio(ring.gens[at]) - algebra.total(terms, ring)
    for number, total in enumerate(system.totals):
        waiting[total_name(number)] = algebra.ratio_in(total.form - total.level, ring)

    values = dict.fromkeys(found.empty, algebra.constant(ring, 0))
    waiting = {name: algebra.substituted(each, values) for name, each in waiting.items()}
    unknowns = {ring.symbols[at].name: at for at in (*found.occupied, *forces)}
    # With several variables, most proofs never need the equations that are left.
    has_several = len(unknowns) - len(data["steps"]) > 1
    owners = {owner for owner, _ in data["steps"]}
    set_aside = [waiting.pop(name) for name in list(waiting) if has_several and name not in owners]
    for owner, name in data["steps"]:
        require(owner in waiting and name in unknowns, "a step names no equation or no unknown")
        at = unknowns.pop(name)
        step = {at: _solved(system.domain, waiting.pop(owner), at)}
        waiting = {name: algebra.substituted(each, step) for name, each in waiting.items()}
        values = {at: algebra.substituted(each, step) for at, each in values.items()} | step
    variables = list(unknowns.values())
    values |= {at: Ratio(ring.gens[at]) for at in variables}
    unused = [*set_aside, *waiting.values()]
    return SteadyStates(ring, found, forces, sums, changes, variables, values, unused)


def _read_forces(
    found: Occupancy, ring: PolyRing, data: list[list[StoredRatio]]
) -> dict[int, list[Ratio]]:
    system = found.states.system
    domain = found.states.domain.with_positive(system.symbols[at] for at in found.occupied)
    forces = {}
    for at, stored_terms in enumerate(data, start=system.ring.ngens):
        terms = [read_ratio(term, system.ring) for term in stored_terms]
        is_positive = terms and all(domain.is_positive(found.states.reduced(t)) for t in terms)
        require(is_positive, "a force of infection may not be positive")
        forces[at] = [algebra.ratio_in(term, ring) for term in terms]
    return forces


def _read_changes(
    system: GeneralSystem,
    ring: PolyRing,
    meanings: dict[int, Ratio],
    data: dict[str, StoredRatio],
) -> list[Ratio]:
    changes = [algebra.ratio_in(change, ring) for change in system.changes]
    for name, stored_change in data.items():
        require(name in system.names, "an equation is of no compartment")
        at, change = system.names.index(name), read_ratio(stored_change, ring)
        require(EIGENVALUE not in algebra.symbols_in(change), "the certificate is malformed")
        # The model's own denominators are not zero in the region.
        new = [factor for factor in change.below if factor not in changes[at].below]
        require(all(system.domain.is_nonzero(Ratio(f)) for f in new), "a rate may divide by zero")
        is_same = algebra.substituted(change, meanings) == changes[at]
        require(is_same, f"the equation of {name} is not the model's")
        changes[at] = change
    return changes


def _solved(domain: Domain, equation: Ratio, unknown: int) -> Ratio:
    require(equation, "a step uses an equation that says nothing")
    parts = coefficients(without_monomial(equation.above)[1], unknown)
    require(len(parts) == 2, "an equation is not linear in its unknown")
    constant, slope = map(Ratio, parts)
    # The unknown is positive, so if either of the two is not zero, neither is the other.
    require(domain.is_nonzero(slope) or domain.is_nonzero(constant), "a step may divide by zero")
    return -constant / slope


def require_states_in_region(setting: Setting, states: SteadyStates, domain: Domain) -> None:
    """That any positive variables give a state of the region, with every compartment occupied.

    Those that make the equations left zero then give an endemic state, and no two give the same.
    """
    occupied = (*states.occupancy.occupied, *states.forces)
    for ratio in (states.values[at] for at in occupied):
        require(domain.is_positive(ratio), "a compartment may not be positive")
    for bound in setting.region.bounds:
        require(domain.is_nonnegative(states.at_state(bound)), "a state may be outside the region")


def vanishing_part(domain: Domain, equation: Ratio) -> Poly:
    """The monic numerator, without the factors that cannot be zero."""
    factors = factor_list(equation.above)[1]
    kept = (factor for factor, _ in factors if not domain.is_nonzero(Ratio(factor)))
    return product(equation.above.ring.one, *kept)


def polynomial_left(states: SteadyStates, domain: Domain) -> Poly:
    """With one variable, the polynomial in it that is zero exactly where the equations left are."""
    require(len(states.variables) == 1, "the equations are not reduced to one unknown")
    parts = {vanishing_part(domain, equation) for equation in states.left}
    require(len(parts) == 1, "the equations are not reduced to one")
    (polynomial,) = parts
    require(states.variables[0] in unknowns_in(polynomial), "the equation left has no unknown")
    return polynomial
