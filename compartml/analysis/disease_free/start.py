"""Where the people of the initial state would be, had nobody ever been infected.

R0 is about a population that the infection has not yet touched. So in a closed SIR model that
starts at S = 700, I = 10, R = 290, all 1,000 count as susceptible. In general each infected or
recovered compartment is traced back, along the flows, to the most susceptible class that leads to
it. Those who start vaccinated stay where they are.

What is no individual of a population counts nowhere: free virus, a counter, or the dead if the
model's own total N leaves them out.

Below, `instant.isolated` is the model's rates without importation. A state is *downstream* if it is
filled only by way of infection, as R is, and *unread* if no rate depends on it.
"""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy import sparse

from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.expr.tree import Ref, Sum, is_op, split_sum, walk

NOWHERE = -1
# Risks of infection that agree to this many digits are the same.
_SAME_RISK_DIGITS = 12
_CLEARLY_HIGHER = 1 + 1e-9


def reset_to_susceptible(instant: ModelAtInstant) -> np.ndarray:
    """For each state, the position of the one that its people are counted in, or NOWHERE."""
    field, initial = instant.isolated, instant.values.initial_state
    # How much each state loses because others are infected, with one individual in every state.
    ones = np.ones(len(initial))
    risk = field.balance(ones * ~instant.infected)[0] - field.balance(ones)[0]
    is_reset = _to_reset(instant, risk)
    counted_in = np.where(is_reset, NOWHERE, np.arange(len(initial)))
    moves = _moves(instant)

    def preference(step: tuple[int, int]) -> tuple[bool, float, float]:
        """Classes that start with people come first, then the most at risk, then the largest."""
        _, source = step
        return not initial[source], -round(risk[source], _SAME_RISK_DIGITS), -initial[source]

    steps = sorted(_infections(instant, moves), key=preference)
    pending = deque((state, source) for state, source in steps if not is_reset[source])
    while pending:
        state, source = pending.popleft()
        if counted_in[state] == NOWHERE:
            counted_in[state] = source
            pending.extend((next_state, source) for next_state in moves[state])
    return _within_totals(instant, counted_in, is_reset)


def _to_reset(instant: ModelAtInstant, risk: np.ndarray) -> np.ndarray:
    """The states that hold only those who are, or have been, infected."""
    field, roles = instant.isolated, instant.structure.roles
    is_reset = instant.infected | field.mask(roles.downstream)
    can_be_infected = field.mask(name for name, _ in roles.transfers)
    at_risk = can_be_infected & (instant.values.initial_state > 0)
    # Where immunity wanes, the most susceptible class can itself lie downstream of infection.
    highest = risk[at_risk & ~is_reset].max(initial=0)
    is_reset &= ~(at_risk & (risk > _CLEARLY_HIGHER * highest))
    # Every class of a population can be downstream, as in a dead-end host where the recovered give
    # birth to the susceptible. Its most susceptible class is then the one that is not reset.
    for members in field.populations:
        if is_reset[members].all():
            candidates = members[(at_risk & ~instant.infected)[members]]
            is_reset[candidates[risk[candidates] == risk[candidates].max(initial=0)]] = False
    return is_reset


def _moves(instant: ModelAtInstant) -> list[list[int]]:
    """For each state, where an individual can go next.

    A flow that makes many of something, as a burst of virus does, moves nobody. Nor does adding
    one to a counter (a tick): S -> I + Cases moves a person to I, and nobody to Cases.
    """
    field = instant.isolated
    counts = sparse.csc_array(field.stoichiometry)[:, np.flatnonzero(field.active)]
    gains, losses = (counts == 1).astype(float), (counts == -1).astype(float)
    has_several_targets = sparse.diags_array((gains.sum(axis=0) > 1).astype(float))
    ticks = sparse.diags_array(field.unread.astype(float)) @ gains @ has_several_targets
    return (losses @ (gains - ticks).T > 0).tolil().rows.tolist()


def _infections(instant: ModelAtInstant, moves: list[list[int]]) -> list[tuple[int, int]]:
    """Pairs of a state that infection leads to, and the state that it takes people from."""
    field, pairs = instant.isolated, []
    positions = range(len(moves))
    for at_risk, target in instant.structure.roles.transfers:
        sources = positions[field.definition.slices[at_risk]]
        targets = positions[field.definition.slices[target]]
        for level, source in enumerate(sources):
            ends = [end for end in moves[source] if end in targets]
            # An infection may be written as an exit and a separate entry, level by level.
            if not ends and len(sources) == len(targets) and not field.unread[targets[0]]:
                ends = [targets[level]]
            pairs += [(end, source) for end in ends]
    return pairs


def _within_totals(
    instant: ModelAtInstant, counted_in: np.ndarray, is_reset: np.ndarray
) -> np.ndarray:
    """Corrects `counted_in` by the model's own totals, which say who belongs to a population."""
    counted_in = counted_in.copy()
    totals = [(members, True) for members in _conserved_populations(instant)]
    for members, is_conserved in [*totals, (_counted_by_sums(instant), False)]:
        joins_total = is_reset & (counted_in != NOWHERE) & members[counted_in]
        if not (joins_total & members).any():
            continue
        usual = np.bincount(counted_in[joins_total & members]).argmax()
        counted_in[joins_total & ~members] = NOWHERE
        if is_conserved:
            counted_in[members & (counted_in == NOWHERE)] = usual
    return counted_in


def _conserved_populations(instant: ModelAtInstant) -> list[np.ndarray]:
    """The members of each conserved sum with no weights, like S + I + R, that has infected ones.

    There are none if the model was too large to expand into one compartment for each stratum.
    """
    if not instant.structure.is_written_out:
        return []
    rows = instant.laws.weights.toarray()
    sums = [row == 1 for row in rows if set(row) <= {0, 1} and row[instant.infected].any()]
    # A counter gives a second total, such as S + Cases. It holds fewer infected compartments than
    # S + I + R does, so it is sorted later, and dropped because the two overlap.
    sums.sort(key=lambda members: -members[instant.infected].sum())
    return [
        members
        for at, members in enumerate(sums)
        if not any((members & earlier).any() for earlier in sums[:at])
    ]


def _counted_by_sums(instant: ModelAtInstant) -> np.ndarray:
    """The states that belong to their population, going by sums such as N = S + I + R."""
    field, definition = instant.isolated, instant.isolated.definition
    expressions = [flow.rate for flow in definition.flows]
    expressions += [let.value for let in definition.lets_behind(expressions)]
    in_a_sum = np.zeros(definition.size, dtype=bool)
    for node in (node for expr in expressions for node in walk(expr) if is_op(node, "+")):
        terms = [term.body if isinstance(term, Sum) else term for term in split_sum(node)]
        names = [term.name for term in terms if isinstance(term, Ref)]
        is_plain = len(names) == len(terms) and set(names) <= definition.compartments.keys()
        if is_plain and len(set(names)) > 1:
            in_a_sum |= field.mask(names)
    # A state that some rate depends on counts even if N leaves it out, as it may the quarantined.
    counted = in_a_sum | ~field.unread
    # So does all of a population that has no such sum, as when N adds up only the people.
    for members in field.populations:
        if not (in_a_sum & ~instant.infected)[members].any():
            counted[members] = True
    return counted
