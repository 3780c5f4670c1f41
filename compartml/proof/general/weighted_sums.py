"""The sums of compartments that are tried as ceilings, in the order in which they are tried.

Each population's total comes first. Failing that, one compartment is joined by others until every
flow into it from something unbounded cancels. Immune cells Z that grow at c*I*Z and kill at p*I*Z
are bounded through c*I + p*Z.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Sequence

from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.system import GeneralSystem
from compartml.proof.general.populations import life_stages, losers, populations
from compartml.symbolic.ratios import Ratio

# For one compartment, this many ways of cancelling its gains are tried.
_MOST_WAYS = 4


def sums_to_bound(
    system: GeneralSystem, bounded: Collection[int], free_state: Sequence[Ratio] | None
) -> Iterator[Ratio]:
    """Each holds a compartment that is not yet among the `bounded`."""
    empty_without_disease = [at for at, size in enumerate(free_state or ()) if not size]
    unbounded = [at for at in range(len(system.names)) if at not in bounded]
    groups = [*populations(system), *life_stages(system, empty_without_disease)]
    groups += [[at] for at in unbounded]
    totals = (system.total(group) for group in groups if not set(group).isdisjoint(unbounded))
    weighted = (
        form
        for at in unbounded
        for form in itertools.islice(_cancelling(system, {at: system.one}, bounded), _MOST_WAYS)
    )
    seen: list[Ratio] = []
    for form in itertools.chain(totals, weighted):
        if form not in seen:
            seen.append(form)
            yield form


def _cancelling(
    system: GeneralSystem, weights: dict[int, Ratio], bounded: Collection[int]
) -> Iterator[Ratio]:
    """The sum with these weights, and with compartments added that lose what it gains."""
    for counts, rate in zip(system.counts, system.rates, strict=True):
        shares = (weight * counts[at] for at, weight in weights.items() if at in counts)
        net, read = algebra.total(shares, system.ring), system.compartments_in(rate)
        is_linear = len(read) == 1 and not system.compartments_in(rate / system.sizes[read[0]])
        is_bounded = not read or (is_linear and read[0] in bounded)
        if is_bounded or not system.domain.is_positive(net):
            continue
        others = _losing_alike(system, net * rate, losers(counts))
        others = {at: weight for at, weight in others.items() if at not in weights}
        for at, weight in others.items():
            yield from _cancelling(system, weights | {at: weight}, bounded)
        if others:
            return
    form = algebra.total((w * system.sizes[at] for at, w in weights.items()), system.ring)
    yield form * Ratio(form.denominator)


def _losing_alike(system: GeneralSystem, gain: Ratio, sources: list[int]) -> dict[int, Ratio]:
    """Each compartment that loses in proportion to `gain`, with the weight that cancels it.

    If the flow that gains has `sources`, only they are considered.
    """
    found: dict[int, Ratio] = {}
    for counts, rate in zip(system.counts, system.rates, strict=True):
        if system.compartments_in(rate) != system.compartments_in(gain):
            continue
        for at in losers(counts):
            weight = -gain / (counts[at] * rate)
            if (at in sources or not sources) and not system.compartments_in(weight):
                found.setdefault(at, weight)
    return found
