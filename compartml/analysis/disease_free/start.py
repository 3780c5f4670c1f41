"""Where the people of the initial state would be, had nobody ever been infected."""

from __future__ import annotations

from collections import deque

import numpy as np
from scipy import sparse

from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.expr.tree import Ref, Sum, is_op, split_sum, walk


def reset_to_susceptible(instant: ModelAtInstant) -> np.ndarray:
    """For each state, the one that its people count towards; -1 for pathogens and counters.

    The ill and the recovered go back to the most susceptible class that leads to them.
    """
    field, roles, start = instant.isolated, instant.structure.roles, instant.values.initial_state
    ones = np.ones(len(start))
    risk = field.balance(ones * ~instant.infected)[0] - field.balance(ones)[0]
    exposed = field.mask(name for name, _ in roles.transfers)
    displaced = instant.infected | field.mask(roles.downstream)
    # Where immunity wanes, the main susceptible class can itself lie downstream of infection.
    highest = risk[exposed & ~displaced & (start > 0)].max(initial=0)
    displaced &= ~(exposed & (start > 0) & (risk > highest * (1 + 1e-9)))
    # So can that of a host that passes nothing on, if its births come from all its classes.
    for members in field.populations:
        if displaced[members].all():
            at_risk = (exposed & ~instant.infected & (start > 0))[members]
            displaced[
                members[at_risk & (risk[members] == risk[members][at_risk].max(initial=0))]
            ] = False
    counted_in = np.where(displaced, -1, np.arange(len(start)))
    moves = _moves(instant)
    entries = _first_steps(instant, moves)
    entries.sort(key=lambda step: (not start[step[1]], -round(risk[step[1]], 12), -start[step[1]]))
    pending = deque(step for step in entries if not displaced[step[1]])
    while pending:
        entry, home = pending.popleft()
        if counted_in[entry] < 0:
            counted_in[entry] = home
            pending += [(end, home) for end in moves[entry]]
    return _within_totals(instant, counted_in, displaced)


def _moves(instant: ModelAtInstant) -> list[list[int]]:
    """Where an individual can go next. A burst of virus and a counter's tick are no such move."""
    field = instant.isolated
    counts = sparse.csc_array(field.stoichiometry)[:, np.flatnonzero(field.active)]
    gains = (counts == 1).astype(float)
    is_branching = sparse.diags_array((gains.sum(axis=0) > 1).astype(float))
    gains = gains - sparse.diags_array(field.unread.astype(float)) @ gains @ is_branching
    moves = (counts == -1).astype(float) @ gains.T
    return (moves > 0).tolil().rows.tolist()


def _first_steps(instant: ModelAtInstant, moves: list[list[int]]) -> list[tuple[int, int]]:
    """Pairs of a state that infection leads to, and the state that it takes people from."""
    field, steps = instant.isolated, []
    slices = field.definition.slices
    for exposed, target in instant.structure.roles.transfers:
        sources, targets = (range(*slices[name].indices(len(moves))) for name in (exposed, target))
        # An infection may be written as an exit and a separate entry.
        is_unpaired = len(sources) == len(targets) and not field.unread[targets[0]]
        for offset, source in enumerate(sources):
            ends = [end for end in moves[source] if end in targets]
            steps += [(end, source) for end in ends or ([targets[offset]] if is_unpaired else [])]
    return steps


def _within_totals(
    instant: ModelAtInstant, counted_in: np.ndarray, displaced: np.ndarray
) -> np.ndarray:
    """The model's own totals say who belongs to a population: not the dead, for instance."""
    for members, is_conserved in _totals(instant):
        inside = (counted_in >= 0) & members[counted_in]
        if (inside & displaced & members).any():
            usual = np.bincount(counted_in[inside & displaced & members]).argmax()
            counted_in = np.where(inside & displaced & ~members, -1, counted_in)
            counted_in = np.where(members & (counted_in < 0) & is_conserved, usual, counted_in)
    return counted_in


def _totals(instant: ModelAtInstant) -> list[tuple[np.ndarray, bool]]:
    """Those conserved that hold infected people, then the sums in the rates, each marked so."""
    field, definition = instant.isolated, instant.isolated.definition
    weights = instant.laws.weights.toarray() if instant.structure.is_written_out else []
    rows = [row == 1 for row in weights if set(row) <= {0, 1} and row[instant.infected].any()]
    # A counter gives a second total, which holds fewer of the infected than the population does.
    rows.sort(key=lambda row: -row[instant.infected].sum())
    conserved = [
        (row, True) for at, row in enumerate(rows) if not any((row & r).any() for r in rows[:at])
    ]
    parts = [flow.rate for flow in definition.flows]
    parts += [let.value for let in definition.lets_behind(parts)]
    sums = []
    for node in (node for part in parts for node in walk(part) if is_op(node, "+")):
        terms = [term.body if isinstance(term, Sum) else term for term in split_sum(node)]
        names = {term.name for term in terms if isinstance(term, Ref)}
        if (
            len(names) > 1
            and names <= definition.compartments.keys()
            and all(isinstance(t, Ref) for t in terms)
        ):
            sums.append(field.mask(names))
    written = np.any(sums, axis=0) if sums else np.zeros(definition.size, dtype=bool)
    # A sum says nothing of other populations, nor of what a rate reads elsewhere, such as the
    # quarantined.
    counted = written | ~field.unread
    for members in field.populations:
        counted[members] |= not (written & ~instant.infected)[members].any()
    return [*conserved, (counted, False)]
