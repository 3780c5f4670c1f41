"""That there is an equilibrium with every compartment occupied if R0 > 1, by Brouwer's theorem.

No solution leaves a certain compact convex set K: the region, below the ceilings, with the
denominators kept from zero. Take a state p in K with somebody infected. For e > 0 no solution of
x' = f(x) + e*(p - x) leaves K either, so that system has an equilibrium x_e in K.

Suppose that the model has no endemic state in K. Then x_e tends to the disease-free state as e
tends to 0. But if R0 > 1, the irreducible block of F - V that holds the transmission has an
eigenvalue r > 0 with a positive left eigenvector w. With y for that block's compartments,

    0 = w.y' = (r - e + o(1))*w.y + e*w.p > 0

at x_e, which cannot be. For the same reason x_e cannot tend to a state that lacks a population
which grows when rare, such as a logistic host. The argument needs no formula for R0 or for the
equilibrium, so it serves for any number of groups. It fails if K has any other equilibrium without
infection.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Literal, TypedDict

from compartml.graph import reachable
from compartml.proof.checker.basics import require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.extinction import require_settles
from compartml.proof.checker.general.limits import StoredLimitStep
from compartml.proof.checker.general.occupancy import Occupancy, occupancy
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.states import StateSet
from compartml.proof.checker.general.threshold import blocks_of
from compartml.symbolic.ratios import Ratio


class Existence(TypedDict):
    rule: Literal["existence"]
    # Steps that lead from "nobody is infected" to the disease-free state. None are needed if the
    # equations are linear without infection.
    afterwards: list[StoredLimitStep]


@dataclass(frozen=True)
class EndemicExists:
    occupancy: Occupancy
    # The compartments of the block of F - V that holds the transmission.
    transmitting: list[int]


def check_existence(setting: Setting, data: Existence) -> EndemicExists:
    """If R0 > 1 there is an equilibrium with only `occupancy.empty` empty, provided that:

    1. The solutions are bounded, and the rates are smooth where they end up.
    2. The disease-free state is the only equilibrium with nobody infected, but for those that lack
       a population which lasts or persists (see `limits`). It has all those populations.
    3. Only one block of V - F may fail to be an M-matrix, and it is irreducible for all values.
    4. Nobody enters that block's compartments while they are all empty.
    5. The region has a state with somebody in them.
    6. Every equilibrium with somebody infected has every compartment occupied.
    """
    given = setting.limit.given
    if not is_linear_without_infection(setting):
        limit = limit_without_infection(setting)
        given = require_settles(limit, data["afterwards"], setting.threshold.state).given
    require(all(map(setting.threshold.at_state, given)), "a population is absent without infection")
    block = _transmitting_block(setting)
    found, system = occupancy(setting.region), setting.system
    nobody = found.states.with_values(dict.fromkeys(block, system.zero))
    require(not any(nobody.changes[at] for at in block), "the infection has a source outside it")
    require(_has_infected_state(setting, block), "the region may have no state with infection")
    return EndemicExists(found, block)


def is_linear_without_infection(setting: Setting) -> bool:
    """Then there is one such equilibrium, since `Threshold` has shown it to be stable."""
    system = setting.system
    nobody = dict.fromkeys(system.infected, system.zero)
    changes = [algebra.substituted(system.changes[at], nobody) for at in system.healthy]
    slopes = (algebra.derivative(c, at) for c in changes for at in system.compartments_in(c))
    return not any(map(system.compartments_in, slopes))


def limit_without_infection(setting: Setting) -> StateSet:
    """An equilibrium is its own limit set, so those with nobody infected are in this one."""
    system = setting.system
    return setting.limit.with_values(dict.fromkeys(system.infected, system.zero))


def _transmitting_block(setting: Setting) -> list[int]:
    system, net, F = setting.system, setting.threshold.net, setting.threshold.F
    # Without new infections a block of V - F is a block of V, and so an M-matrix.
    blocks = [block for block in blocks_of(net) if any(map(any, algebra.submatrix(F, block)))]
    if len(blocks) > 1:
        blocks = [block for block in blocks if not _has_positive_pivots(setting, block)]
    require(len(blocks) == 1, "the infection may persist in several separate sets of compartments")
    (block,) = blocks
    pairs = itertools.permutations(block, 2)
    links = {(i, j) for i, j in pairs if system.domain.is_positive(-net[i][j])}
    forwards = reachable(block[:1], lambda i: [j for j in block if (i, j) in links])
    backwards = reachable(block[:1], lambda i: [j for j in block if (j, i) in links])
    require(forwards == backwards == set(block), "F - V may not be irreducible")
    return [system.infected[row] for row in block]


def _has_positive_pivots(setting: Setting, block: list[int]) -> bool:
    pivots = algebra.pivots(algebra.submatrix(setting.threshold.net, block))
    return all(map(setting.system.domain.is_positive, pivots))


def _has_infected_state(setting: Setting, block: list[int]) -> bool:
    """Looks beside the disease-free state, with a few added to the block or moved into it."""
    system, threshold = setting.system, setting.threshold

    def per_member(at: int) -> Ratio:
        """The amount of a compartment that counts as one in its conserved total."""
        weights = (algebra.derivative(total.form, at) for total in system.totals)
        return next(filter(None, weights), system.one) ** -1

    def slope(form: Ratio, move: dict[int, Ratio]) -> Ratio:
        terms = (algebra.derivative(form, at) * amount for at, amount in move.items())
        return algebra.total(terms, system.ring)

    tight = [
        b for b in setting.region.bounds if not system.domain.is_positive(threshold.at_state(b))
    ]
    sources = [{}, *({at: -per_member(at)} for at in system.healthy if threshold.state[at])]
    for target, source in itertools.product(block, sources):
        move = source | {target: per_member(target)}
        keeps_totals = not any(slope(total.form, move) for total in system.totals)
        if keeps_totals and all(system.domain.is_nonnegative(slope(b, move)) for b in tight):
            return True
    return False
