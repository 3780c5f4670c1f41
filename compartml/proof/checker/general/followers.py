"""That the other compartments must be at an equilibrium while some stay there.

If S and I stay at S* and I*, then R' = gamma*I* - mu*R is linear and stable. Its only solution that
is bounded in the past is the constant one, R*. Compartments that feed each other are taken together
as a block, and a compartment may also follow from a total that has one value.

It fails if a block's equations are not linear in its own compartments.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from compartml.graph import reachable
from compartml.proof.checker.basics import require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.signs import Domain
from compartml.proof.checker.general.states import StateSet
from compartml.proof.checker.general.threshold import require_stable
from compartml.proof.checker.general.totals import Total
from compartml.symbolic.ratios import Ratio


class Followers(NamedTuple):
    """Compartments that follow together: by their linear equations, or one by a total."""

    compartments: list[int]
    # Their derivatives. It is empty if `total` alone gives the compartment.
    changes: list[Ratio]
    total: Total | None


def followers(states: StateSet, given: Iterable[int], domain: Domain) -> list[Followers]:
    """All the compartments but `given`, in an order in which each block follows from those before.

    `domain` must hold at the equilibrium, and the equilibrium must be one of `states`.
    """
    found, waiting = [], set(states.free) - set(given)
    while waiting:
        found.append(_by_total(states, waiting) or _next_block(states, waiting, domain))
        waiting -= set(found[-1].compartments)
    return found


def _by_total(states: StateSet, waiting: set[int]) -> Followers | None:
    for total in states.totals:
        if len(last := sorted(waiting.intersection(total.members))) == 1:
            return Followers(last, [], total)
    return None


def _next_block(states: StateSet, waiting: set[int], domain: Domain) -> Followers:
    system = states.system

    def reads(at: int) -> set[int]:
        return waiting.intersection(system.compartments_in(states.changes[at]))

    closed = [sorted(reachable([at], reads)) for at in sorted(waiting)]
    block = min(closed, key=len)
    used, replaced = None, {}
    for total in states.totals:
        members = sorted(waiting.intersection(total.members))
        if members and set(members) <= set(block):
            # A total that never changes would give the block an eigenvalue of zero.
            head = members[0]
            rest = (total.level - total.form) / algebra.derivative(total.form, head)
            used, replaced = total, {head: system.sizes[head] + rest}
            block.remove(head)
            break
    changes = [algebra.substituted(states.changes[at], replaced) for at in block]
    matrix = [[algebra.derivative(change, at) for at in block] for change in changes]
    failure = f"{system.names[block[0]]} is not shown to follow the infection"
    entries = (entry for row in matrix for entry in row)
    require(all(waiting.isdisjoint(system.compartments_in(entry)) for entry in entries), failure)
    require_stable(domain, matrix, failure)
    return Followers(block, changes, used)
