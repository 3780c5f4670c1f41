"""That every solution is bounded, and comes to a region such as N <= Lambda/mu.

A *ceiling* is a sum L of compartments with a level K. Its *face* is where L = theta*K for some
theta > 1, and each earlier ceiling's sum is at most theta times its level. If no L rises on its
face, a solution that starts with every sum at most theta times its level stays so. Any start does
for some theta, so every solution is bounded. On its limit set the largest value of L has L' = 0. So
that value is at most K, if L falls on the part of its face that the earlier ceilings leave.

With N' = Lambda - mu*N - delta*I and N = theta*Lambda/mu, N' is -(theta - 1)*Lambda - delta*I.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypedDict

import sympy
from sympy.polys.rings import PolyRing

from compartml.proof.checker.basics import require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.region import KeptRegion, level_of
from compartml.proof.checker.general.rewriting import Relation
from compartml.proof.checker.general.states import StateSet, require_nonnegative, require_positive
from compartml.proof.checker.general.stored import StoredRatio, read_ratio
from compartml.symbolic.expressions import Formula
from compartml.symbolic.ratios import Ratio

# No name in a spec starts with a space.
THETA = sympy.Symbol(" theta")


class StoredCeiling(TypedDict):
    form: StoredRatio
    level: StoredRatio
    symbol: str | None
    smallest: list[StoredRatio]


@dataclass(frozen=True)
class Ceiling:
    """form <= level. The level may use this ceiling's `symbol`, and those of earlier ceilings.

    The symbol stands for the smallest of the rates in `smallest`. If there are none, the form never
    rises, and its level is the symbol: any positive number that is at least its initial value.
    """

    form: Ratio
    level: Ratio
    symbol: Formula | None = None
    smallest: Sequence[Ratio] = ()

    @property
    def never_rises(self) -> bool:
        return self.symbol is not None and not self.smallest


def ceiling_ring(states: StateSet, symbols: Iterable[Formula | None]) -> PolyRing:
    """The system's ring, with theta and the ceilings' own symbols."""
    own = [symbol for symbol in symbols if symbol is not None]
    everything = (*states.system.ring.symbols, THETA, *own)
    require(len(set(everything)) == len(everything), "a ceiling's symbol is in use")
    return algebra.ring_of(everything)


def check_ceiling(states: StateSet, earlier: list[Ceiling], ceiling: Ceiling) -> None:
    """One more ceiling holds, if:

    1. Its form has positive weights, and its level is a positive constant.
    2. The rates that its symbol is the smallest of are positive constants.
    3. The form does not rise on its face, and falls there while each earlier form is strictly below
       theta times its level. Or it never rises anywhere.
    """
    system, ceilings = states.system, [*earlier, ceiling]
    ring = ceiling_ring(states, (each.symbol for each in ceilings))
    states.weights_of(ceiling.form)
    in_level = algebra.symbols_in(ceiling.level)
    require({THETA, *system.symbols}.isdisjoint(in_level), "a level is not a constant")
    for rate in ceiling.smallest:
        require(not system.compartments_in(rate), "a level is not a constant")
        require_positive(system.domain, rate, "a rate of decay may not be positive")
    require_positive(system.domain, ceiling.level, "a level may not be positive")
    change = states.derivative(ceiling.form)
    if ceiling.symbol is not None and ceiling.never_rises:
        is_own = algebra.ratio_in(ceiling.level, ring) == algebra.variable(ring, ceiling.symbol)
        require(is_own, "the level of a total that never rises is not its initial value")
        require_nonnegative(states.domain, -change, "a total may rise")
        return

    # The sign is more easily shown without the earlier ceilings, if it does not need them.
    if earlier and _face(states, [ceiling], ">").domain.is_positive(-change):
        return
    failure = "a total may rise above its level"
    require_positive(_face(states, ceilings, ">").domain, -change, failure)
    if earlier:
        require_nonnegative(_face(states, ceilings, ">=").domain, -change, failure)


def _face(states: StateSet, ceilings: list[Ceiling], room_below_earlier: Relation) -> StateSet:
    """Where the last form is theta > 1 times its level, and the earlier ones are no further out."""
    in_levels = (symbol for each in ceilings for symbol in algebra.symbols_in(each.level))
    own = [symbol for symbol in in_levels if symbol not in states.system.parameters]
    ring = ceiling_ring(states, dict.fromkeys([*own, *(each.symbol for each in ceilings)]))
    theta = algebra.variable(ring, THETA)
    for each in ceilings:
        room = theta * algebra.ratio_in(each.level, ring) - algebra.ratio_in(each.form, ring)
        states = states.assuming(room, "=" if each is ceilings[-1] else room_below_earlier)
        if each.symbol is not None:
            least = algebra.variable(ring, each.symbol)
            for rate in each.smallest:
                states = states.assuming(algebra.ratio_in(rate, ring) - least)
    return states.assuming(theta - algebra.constant(ring, 1), ">")


def bounded_by_region(region: KeptRegion) -> set[int]:
    """The compartments that a conserved total, or a bound of the region, keeps below a constant."""
    system = region.states.system
    found = {at for total in system.totals for at in total.members}
    for bound in region.bounds:
        if level_of(system, bound) is not None:
            found.update(system.compartments_in(bound))
    return found


def checked_ceilings(region: KeptRegion, data: list[StoredCeiling]) -> list[Ceiling]:
    """Raises Rejected unless they and the region bound every compartment."""
    states, ceilings = region.closure, list[Ceiling]()
    bounded = bounded_by_region(region)
    for each in data:
        symbol = None if each["symbol"] is None else sympy.Symbol(each["symbol"])
        require(symbol is not None or not each["smallest"], "the certificate is malformed")
        ring = ceiling_ring(states, [*(ceiling.symbol for ceiling in ceilings), symbol])
        smallest = [read_ratio(rate, states.system.ring) for rate in each["smallest"]]
        form = read_ratio(each["form"], states.system.ring)
        ceiling = Ceiling(form, read_ratio(each["level"], ring), symbol, smallest)
        check_ceiling(states, ceilings, ceiling)
        ceilings.append(ceiling)
        bounded.update(states.system.compartments_in(ceiling.form))
    require(len(bounded) == len(states.system.names), "a compartment may grow without bound")
    return ceilings
