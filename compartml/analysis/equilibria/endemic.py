"""The endemic equilibria: the states of rest at which somebody is infected.

SIR with births has one if R0 > 1. A model with a backward bifurcation can have two with R0 < 1,
one of them unstable. The steps are:

1. If the epidemic must burn out, there is none.
2. Solve the equations exactly, if the model is small and its rates are rational.
3. Run Newton's method from a range of guesses. After an exact solution, a few serve as a check.
4. With no exact solution, also simulate outbreaks until they settle. Then search between each state
   found and the disease-free state, where an unstable equilibrium tends to lie.

Only the exact method can show that the list is complete.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from compartml.analysis.disease_free.state import DiseaseFree
from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.dynamics.settling import settle
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.equilibria.burnout import burns_out
from compartml.analysis.equilibria.guesses import endemic_guesses
from compartml.analysis.equilibria.listing import (
    EquilibriumList,
    joined,
    only_meaningful,
    search_from,
    solve_exactly,
)
from compartml.analysis.r0.next_generation import NextGeneration
from compartml.expr.functions import JUMPING_FUNCTIONS
from compartml.expr.tree import is_op, walk

# At rest, a compartment's net change is below this share of its inflow plus outflow.
_AT_REST = 1e-7
# A simulated outbreak starts with at least this share of the largest compartment infected.
_SEED = 1e-4
# Newton's method may creep towards the disease-free state. A prevalence below this is that state.
LEAST_PREVALENCE = 1e-13
# The guesses for an unstable state, as shares of the way from the disease-free to an endemic state.
SHARES_OF_THE_WAY = (0.75, 0.5, 0.3, 0.15, 0.05, 0.01, 0.001)


def endemic_states(free_state: DiseaseFree, system: NextGeneration | None) -> EquilibriumList:
    """`system` is the next-generation system at the disease-free state, if it is a valid one."""
    instant = free_state.instant
    infected, field, free = instant.infected, instant.full, ~instant.counters
    if not infected.any():
        return EquilibriumList([], is_complete=True)
    if system is not None and burns_out(instant):
        return EquilibriumList([], is_complete=True, burns_out=True)

    def has_infection(state: np.ndarray) -> bool:
        return bool(state[infected].any())

    start, healthy = instant.values.initial_state, free_state.state
    exact, stop = solve_exactly(instant, field, free, instant.laws, start)
    # A model whose strata are not written out is too large for a thorough search.
    is_thorough = exact is None and instant.structure.is_written_out
    guesses = endemic_guesses(free_state, system, is_thorough)
    all_guesses = [guess for group in guesses for guess in group]
    searched = search_from(all_guesses, field, free, instant.laws, start)
    if is_thorough:
        searched += _where_outbreaks_settle(instant, guesses)
        between = [
            healthy + share * (end - healthy)
            for end in joined(None, searched, has_infection).states
            for share in SHARES_OF_THE_WAY
        ]
        searched += search_from(between, field, free, instant.laws, start)
    scale = max(healthy.max(), start.max()) or 1.0
    searched = [y for y in searched if y[infected].max() > LEAST_PREVALENCE * min(scale, y.max())]

    found = only_meaningful(joined(exact, searched, has_infection), instant)
    if exact is not None and found.is_complete:
        # The exact method does not look at states where a rate divides by an empty population.
        for population in exact.divided_by:
            if _may_be_endemic_without(instant, population):
                return replace(found, is_complete=False, emptied=population)
    return replace(found, stop=stop, may_slide=not found.is_complete and _has_jump(field))


def _where_outbreaks_settle(
    instant: ModelAtInstant, guesses: list[list[np.ndarray]]
) -> list[np.ndarray]:
    """The states at which a small outbreak, and a large one, come to rest, if they do."""
    field, free, start = instant.full, ~instant.counters, instant.values.initial_state
    # No cases are added to a conserved total, since that would change it.
    is_seeded = instant.infected & ~instant.laws.members
    outbreaks = [np.maximum(start, np.where(is_seeded, _SEED * (start.max() or 1.0), 0.0))]
    if guesses and not len(instant.laws):
        # The guess with the most cases, in the last group, which as a rule has every strain.
        outbreaks.append(guesses[-1][0])
    states = []
    for outbreak in outbreaks:
        state, has_settled = settle(field, outbreak, free)
        if has_settled and field.imbalance(state)[free].max() < _AT_REST:
            states.append(state * free)
    return states


def _may_be_endemic_without(instant: ModelAtInstant, population: np.ndarray) -> bool:
    """Whether infection may go on at rest while the compartments of this mask are all empty."""
    field, others = instant.full, ~instant.counters & ~population
    if not (others & instant.infected).any():
        return False
    _, turnover = field.balance(field.samples(1)[0] * others)
    if turnover[population].any():
        # The others refill it.
        return False
    exact, stop = solve_exactly(instant, field, others, instant.laws, instant.values.initial_state)
    if stop is not None:
        return True
    return exact is not None and any(state[instant.infected].any() for state in exact.isolated)


def _has_jump(field: VectorField) -> bool:
    """Whether a rate can jump as the compartments change. `min` and `max` only bend."""
    model = field.definition
    parts = [flow.rate for flow in model.flows] + [let.value for let in model.lets.values()]
    return any(
        is_op(node, "if", *JUMPING_FUNCTIONS) and model.uses_state(node.args[0])
        for part in parts
        for node in walk(part)
    )
