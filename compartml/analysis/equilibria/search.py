"""The endemic equilibria, and the disease-free ones besides that of R0.

A small model with rational rates is solved exactly, and its list is then complete. Any other is
searched by Newton's method from many states, which may miss some. The search also runs beside the
exact method, as a check: if it finds a further state, the list is not called complete.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from compartml.analysis.disease_free.state import DiseaseFree
from compartml.analysis.dynamics.conservation import ConservationLaws, conserved
from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.dynamics.steady import positive_root, settle
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.equilibria.exact import MOST_UNKNOWNS, Enumeration, enumerate_equilibria
from compartml.analysis.equilibria.meaningful import Bound, MeaningfulStates
from compartml.analysis.r0.next_generation import NextGeneration, infection_rates
from compartml.expr.tree import is_op, walk
from compartml.numerics.budget import Stop, within

_EXACT_STEPS, _MOST_KINDS = 3_000_000, 4
# At rest, a compartment's net change is below this share of its turnover.
_AT_REST = 1e-7


@dataclass(frozen=True)
class Found:
    states: list[np.ndarray]
    is_complete: bool
    has_continuum: bool = False
    # Whether there is none because no one exposed is ever replaced.
    burns_out: bool = False
    # Why the exact method gave up, if it was for its budget.
    stop: Stop | None = None
    # Whether a rate jumps, so that a run may rest on the jump, where no root shows it.
    may_slide: bool = False
    # The bounds that the model implies, beyond which a root was left out.
    bounds: tuple[Bound, ...] = ()
    # A population that can be empty at an endemic state, where a rate is then 0/0.
    emptied: np.ndarray | None = None


def endemic_states(free_state: DiseaseFree, system: NextGeneration | None) -> Found:
    """`system` is the next-generation system at the disease-free state, if it is a valid one."""
    instant = free_state.instant
    infected, field, free = instant.infected, instant.full, ~instant.counters
    if not infected.any() or (system is not None and _burns_out(instant)):
        return Found([], True, burns_out=bool(infected.any()))
    start = instant.values.initial_state
    exact, stop = _enumerated(instant, field, free, instant.laws, start)
    effort = 2 if exact or not instant.structure.is_written_out else 10
    guesses = list(_endemic_guesses(free_state, system, effort))
    searched = _searched(field, guesses, free, instant.laws, start)
    if instant.structure.is_written_out and not exact:
        seeded = np.maximum(start, 1e-4 * (start.max() or 1.0) * infected * ~instant.laws.members)
        # A large outbreak may settle where a small one does not lead.
        large = [] if len(instant.laws) else guesses[::effort][-1:]
        for y in (seeded, *large):
            state, is_at_rest = settle(field, y, free)
            if is_at_rest and field.imbalance(state)[free].max() < _AT_REST:
                searched.append(state * free)
        # An unstable equilibrium tends to lie between a stable one and the disease-free state.
        healthy, shares = free_state.state, (0.75, 0.5, 0.3, 0.15, 0.05, 0.01, 0.001)
        ends = _merged(None, searched, lambda y: bool(y[infected].any())).states
        between = (healthy + share * (end - healthy) for end in ends for share in shares)
        searched += _searched(field, between, free, instant.laws, start)
    scale = max(free_state.state.max(), start.max())
    searched = [y for y in searched if y[infected].max() > 1e-13 * min(scale or 1.0, y.max())]
    found = _meaningful(_merged(exact, searched, lambda y: bool(y[infected].any())), instant)
    for members in exact.divided_by if exact and found.is_complete else ():
        if _is_endemic_without(instant, members):
            return replace(found, is_complete=False, emptied=members)
    return replace(found, stop=stop, may_slide=not found.is_complete and _jumps(field))


def other_disease_free_states(free_state: DiseaseFree) -> Found:
    instant = free_state.instant
    field, free = instant.isolated, ~instant.infected & ~instant.counters
    if not free.any() or not instant.structure.is_written_out:
        return Found([], not free.any())
    laws = conserved(field, free, instant.infected)
    exact, stop = _enumerated(instant, field, free, laws, free_state.start)
    guesses = [] if exact else [y * free for y in field.samples(12)]
    searched = _searched(field, guesses, free, laws, free_state.start)
    if not exact and not len(laws) and not field.balance(np.zeros(len(free)))[1].any():
        searched.append(np.zeros(len(free)))
    chosen = None if free_state.unsettled else free_state.state * free
    found = _merged(exact, searched, lambda y: chosen is None or not _same(y, chosen))
    return replace(_meaningful(found, instant), stop=stop)


def _is_endemic_without(instant: ModelAtInstant, members: np.ndarray) -> bool:
    """Whether infection can go on at rest while these compartments are all empty."""
    field, others = instant.full, ~instant.counters & ~members
    if not (others & instant.infected).any():
        return False
    if field.balance(field.samples(1)[0] * others)[1][members].any():
        return False
    exact, stop = _enumerated(instant, field, others, instant.laws, instant.values.initial_state)
    states = exact.isolated if exact else []
    return stop is not None or any(y[instant.infected].any() for y in states)


def _meaningful(found: Found, instant: ModelAtInstant) -> Found:
    meaningful = MeaningfulStates(instant)
    pairs = [(y, meaningful.broken_bound(y)) for y in found.states if meaningful.is_in_regions(y)]
    return replace(
        found,
        states=[y for y, bound in pairs if bound is None],
        bounds=tuple(dict.fromkeys(bound for _, bound in pairs if bound)),
    )


def _jumps(field: VectorField) -> bool:
    """Whether a rate can jump as the compartments change. `min` and `max` only bend."""
    model = field.definition
    parts = [flow.rate for flow in model.flows] + [let.value for let in model.lets.values()]
    return any(
        is_op(node, "if", "floor", "ceil", "mod") and model.uses_state(node.args[0])
        for part in parts
        for node in walk(part)
    )


def _enumerated(
    instant: ModelAtInstant,
    field: VectorField,
    free: np.ndarray,
    laws: ConservationLaws,
    start: np.ndarray,
) -> tuple[Enumeration | None, Stop | None]:
    # Each kind of new infection multiplies the degree of the polynomials.
    kinds = {
        name
        for flow in instant.structure.model.flows
        if instant.structure.roles.is_infection(flow)
        for name in flow.gainers
    }
    is_hard = len(kinds) > _MOST_KINDS and free[instant.infected].any()
    if not instant.structure.is_written_out or free.sum() > MOST_UNKNOWNS or is_hard:
        return None, None
    found = within(_EXACT_STEPS, lambda: enumerate_equilibria(field, free, laws, start))
    return (None, found) if isinstance(found, Stop) else (found, None)


def _same(first: np.ndarray, second: np.ndarray, tolerance: float = 1e-6) -> bool:
    return np.allclose(first, second, rtol=tolerance, atol=1e-8 * tolerance * first.max())


def _merged(
    exact: Enumeration | None, searched: list[np.ndarray], is_wanted: Callable[[np.ndarray], bool]
) -> Found:
    """The search is also a check on the exact list."""
    samples = [y for y in exact.samples if is_wanted(y)] if exact else []
    has_continuum = any((y >= 0).all() for y in samples)
    states: list[np.ndarray] = []
    listed = exact.isolated if exact else []
    is_complete = exact is not None and not samples
    for at, state in enumerate(listed + ([] if has_continuum else searched)):
        # Two exact states are distinct however close they are, as on either side of a fold.
        tolerance = 1e-13 if at < len(listed) else 1e-6
        if is_wanted(state) and not any(_same(state, known, tolerance) for known in states):
            states.append(state)
            is_complete &= at < len(listed)
    return Found(states, is_complete, has_continuum)


def _searched(
    field: VectorField,
    guesses: Iterable[np.ndarray],
    free: np.ndarray,
    laws: ConservationLaws,
    start: np.ndarray,
) -> list[np.ndarray]:
    totals = laws.weights @ start
    roots = (
        positive_root(field, y * free, free, laws, totals) for y in guesses if (y * free).any()
    )
    return [
        y
        for y in roots
        if y is not None and np.allclose(laws.weights @ y, totals, rtol=1e-8, atol=1e-12 * y.max())
    ]


def _burns_out(instant: ModelAtInstant) -> bool:
    """Whether no one exposed is ever replaced: then no infection can go on at rest."""
    field = instant.full
    active = np.flatnonzero(field.active)
    if any((field.rates(y) < 0).any() for y in field.samples(3)):
        return False
    # Cases that wait for a free bed or a dose may stay infected for good.
    if _can_stall(instant):
        return False
    counts = sparse.csc_array(field.stoichiometry)[np.flatnonzero(~instant.counters)][
        :, active
    ].tocoo()
    outside = counts.shape[0]
    ends = np.full((2, len(active)), outside)
    for side, chosen in enumerate((counts.data < 0, counts.data > 0)):
        if len(np.unique(counts.col[chosen])) < chosen.sum():
            return False
        ends[side, counts.col[chosen]] = counts.row[chosen]
    graph = sparse.csr_array((np.ones(len(active)), tuple(ends)), shape=(outside + 1, outside + 1))
    _, loops = connected_components(graph, connection="strong")
    infects = infection_rates(field, instant.structure.roles) | np.isin(
        field.owners, instant.importing_flows
    )
    return not (infects[active] & (loops[ends[0]] == loops[ends[1]])).any()


def _can_stall(instant: ModelAtInstant) -> bool:
    """Whether a switch can stop every flow out of an infected compartment."""
    field, infected = instant.full, instant.infected
    if not any(field.definition.switches_on_state(flow.rate) for flow in field.definition.flows):
        return False
    leaving = sparse.csr_array(field.stoichiometry) < 0
    return any(
        not (leaving @ np.abs(field.rates(y)))[infected].all()
        for sample in field.samples(20)
        for y in (sample, sample * infected, sample * 1e-6**infected)
    )


def _endemic_guesses(
    free_state: DiseaseFree, system: NextGeneration | None, effort: int
) -> Iterator[np.ndarray]:
    """For each combination of strains, states with prevalences from tiny to large."""
    instant = free_state.instant
    everyone = [np.flatnonzero(instant.infected)]
    strains = [system.at[part] for part in system.strains()] if system else everyone
    if len(strains) > 4:
        combinations = [[strain] for strain in strains] + [strains]
    else:
        combinations = [
            list(c) for k in range(len(strains)) for c in itertools.combinations(strains, k + 1)
        ]
    # Cases that cannot spread when they are few, as with S*I^2, belong to no strain.
    if sum(map(len, strains)) < len(everyone[0]) or (system and not system.radius):
        combinations.append(everyone)
    if instant.importing_flows:
        combinations.append([])
    healthy, random = free_state.state, np.random.default_rng(0)
    scale = np.full(len(healthy), healthy.max() or 1.0)
    for members in instant.full.populations:
        scale[members] = healthy[members].sum() / len(members) or scale[members]
    for combination in combinations:
        present = healthy > 0
        for strain in combination:
            present[strain] = True
        support = _lasting(instant.full, present, scale)
        for at, prevalence in enumerate(np.geomspace(0.2, 1e-6 if effort > 2 else 1e-3, effort)):
            scatter = 10 ** random.uniform(-1, 0.3, len(scale)) if at % 2 and effort > 2 else 1.0
            yield (
                support
                * scatter
                * np.where(healthy > 0, healthy * (1 - 4 * prevalence), scale * prevalence)
            )


def _lasting(field: VectorField, present: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """The compartments that fill from those present, less those that nothing refills."""
    random = np.random.default_rng(0)
    sizes = [scale * 10 ** random.uniform(-3, 0, len(scale)) for _ in range(3)]

    def flows(occupied: np.ndarray) -> tuple[np.ndarray, ...]:
        balances = [field.balance(size * occupied) for size in sizes]
        return tuple(
            np.any(
                [turnover + sign * change > 1e-13 * turnover for change, turnover in balances],
                axis=0,
            )
            for sign in (1, -1)
        )

    while (grown := present | flows(present)[0]).sum() > present.sum():
        present = grown
    while True:
        filling, draining = flows(present)
        if not (doomed := present & draining & ~filling).any():
            return present
        present = present & ~doomed
