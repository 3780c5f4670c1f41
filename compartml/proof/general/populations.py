"""The sums of compartments that are likely to obey simple equations."""

from __future__ import annotations

from collections.abc import Callable, Collection

from compartml.graph import reachable, successors
from compartml.proof.checker.general.system import GeneralSystem
from compartml.symbolic.ratios import Ratio


def gainers(counts: dict[int, Ratio]) -> list[int]:
    return [at for at, count in counts.items() if count.above.LC > 0]


def losers(counts: dict[int, Ratio]) -> list[int]:
    return [at for at, count in counts.items() if count.above.LC < 0]


def populations(system: GeneralSystem) -> list[list[int]]:
    """The sets of compartments that individuals move between, such as the hosts and the vectors."""
    return _joined(system, lambda source, target: True)


def life_stages(system: GeneralSystem, empty_without_disease: Collection[int]) -> list[list[int]]:
    """The sets that only the course of infection moves them between.

    Larvae are one stage, and susceptible and infected adults together are another.
    """
    return _joined(system, lambda *ends: any(at in empty_without_disease for at in ends))


def _joined(system: GeneralSystem, joins: Callable[[int, int], bool]) -> list[list[int]]:
    moves = [(a, b) for c in system.counts for a in losers(c) for b in gainers(c) if joins(a, b)]
    neighbours = successors([*moves, *((b, a) for a, b in moves)])
    groups = [sorted(reachable([at], neighbours)) for at in range(len(system.names))]
    return [group for at, group in enumerate(groups) if group[0] == at]
