"""Runs a model with switches to rest, with nobody infected.

Newton's method and long implicit steps know nothing of `if V < 500`, and step over it. So where a
switch or an event depends on the uninfected compartments, the disease-free state is found by the
solver of `simulate`, which locates each switch. Where both sides push the state towards the switch,
it stays there (it slides), as V stays at 500. Time is held at the instant of the analysis. Runs of
growing length go on until one changes nothing.

It gives up if a size grows without bound, if the solver fails, or if the model keeps cycling, as
two events that undo each other make it do. `isolated`, below, means without importation.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, field, replace
from fractions import Fraction

import numpy as np

from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.dynamics.settling import RUNAWAY
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.infection.structure import Structure
from compartml.expr.functions import SWITCHES
from compartml.expr.tree import TIME, Expr, Num, Series, is_op, map_children, walk
from compartml.model.definition import Definition
from compartml.model.parts import Event
from compartml.model.probe import Probe
from compartml.solve.events.schedule import Given
from compartml.solve.events.switches import SolverError
from compartml.solve.solution import integration

_RTOL = 1e-11
# The digits of a size that such a run can vouch for.
_DIGITS = 10
# Sizes below this share of the largest are beneath the solver's notice.
_NEGLIGIBLE = 1e-13
# A change is real if it is this many times the solver's error.
_CLEARLY = 1e3
# A size this many times the largest at the start is growing without bound.
_UNBOUNDED = RUNAWAY**0.6
# Each run is _LENGTHENING times as long as the one before, and there are at most _MOST_RUNS.
_LENGTHENING, _MOST_RUNS = 3, 60
# A model is taken to cycle if it still moves in a run of _PATIENCE times its slowest time scale,
# or if its events have fired more than _MOST_FIRINGS times.
_PATIENCE, _MOST_FIRINGS = 300, 200


@dataclass(frozen=True)
class Rest:
    """Where a search for a state of rest ended."""

    state: np.ndarray
    is_reached: bool
    # The parameters that events set on the way, and the lines of those events.
    given: Given = field(default_factory=dict)
    event_lines: tuple[int, ...] = ()


@functools.lru_cache(maxsize=16)
def has_switches(structure: Structure, t: float) -> bool:
    """Whether the uninfected can throw a switch or set off an event with nobody infected."""
    model, infected = structure.isolated, frozenset(structure.roles.infected)
    healthy = model.compartments.keys() - infected
    vanishes = Probe(model, lambda ref: ref.name in infected).vanishes
    rates = [
        f.rate for f in model.flows if model.switches_on_state(f.rate) and not vanishes(f.rate)
    ]
    parts = rates + [let.value for let in model.lets_behind(rates)]
    return bool(_events_on_state(structure, t)) or any(
        is_op(node, *SWITCHES) and healthy & model.inputs(node)
        for part in parts
        for node in walk(part)
    )


def _events_on_state(structure: Structure, t: float) -> tuple[Event, ...]:
    """The events that uninfected compartments set off, such as `when V > 500`.

    There are none if t is not 0, since the run up to t has already fired those that were due.
    """
    original = structure.original
    healthy = structure.model.compartments.keys() - set(structure.roles.infected)
    names = {name.partition("[")[0] for name in healthy}
    return tuple(
        event
        for event in original.events
        if not t and not original.uses_time(event.condition)
        if names & original.inputs(event.condition)
    )


@functools.lru_cache(maxsize=16)
def _held_model(structure: Structure, t: float, held: frozenset[str]) -> Definition:
    """The model with time stopped at t, and with nothing changing the compartments in `held`."""
    model = structure.with_events(_events_on_state(structure, t)).isolated

    def at_instant(expr: Expr) -> Expr:
        if expr == TIME or isinstance(expr, Series):
            return Num(Fraction(expr.at(t) if isinstance(expr, Series) else t))
        return map_children(expr, at_instant)

    vanishes = Probe(model, lambda ref: ref.name in structure.roles.infected).vanishes
    flows = [
        replace(
            flow,
            sources=tuple(party for party in flow.sources if party[1].name not in held),
            targets=tuple(party for party in flow.targets if party[1].name not in held),
            rate=at_instant(flow.rate),
        )
        for flow in model.flows
        if not vanishes(flow.rate)
    ]
    events = [
        replace(
            event,
            assignments=tuple(
                replace(assignment, value=at_instant(assignment.value))
                for assignment in event.assignments
                if assignment.target.name not in held
            ),
        )
        for event in model.events
    ]
    return replace(
        model,
        lets={name: replace(let, value=at_instant(let.value)) for name, let in model.lets.items()},
        flows=tuple(flow for flow in flows if flow.changes),
        events=tuple(event for event in events if event.assignments),
    )


def run_to_rest(instant: ModelAtInstant, origin: np.ndarray, free: np.ndarray) -> Rest:
    """Only the compartments in `free` move."""
    slices = instant.isolated.definition.slices
    held = frozenset(name for name, where in slices.items() if not free[where].any())
    model = _held_model(instant.structure, instant.t, held)
    state, scale = origin, origin.max() or 1.0
    given: Given = {}
    lines: list[int] = []
    longest, length = _time_scales(instant.isolated, state, free)
    for attempt in range(_MOST_RUNS):
        run, before = integration(model, instant.values.changed(given)), state
        try:
            (state,) = run.run(
                0.0, state, np.array([length]), _RTOL, _NEGLIGIBLE * scale / 10, resumed=attempt > 0
            )
        except SolverError:
            break
        state = np.maximum(state, 0.0)
        given = {**given, **run.phases[-1][1]}
        lines += [model.events[number].place.line for _, number in run.firings]
        if state.max() > _UNBOUNDED * max(scale, 1.0) or len(lines) > _MOST_FIRINGS:
            break
        slowest = _time_scales(instant.changed(given).isolated, state, free)[0]
        longest = max(longest, slowest)
        noise = _NEGLIGIBLE * state.max()
        is_still = (np.abs(state - before) <= _RTOL * state + noise).all()
        if is_still and length >= slowest and not run.firings:
            state = np.array(
                [float(f"{size:.{_DIGITS}e}") for size in state * (state > 10 * noise)]
            )
            return Rest(state, True, given, tuple(dict.fromkeys(lines)))
        if length > _PATIENCE * longest:
            break
        length *= _LENGTHENING
    return Rest(state, False)


def _time_scales(field: VectorField, state: np.ndarray, free: np.ndarray) -> tuple[float, float]:
    """The longest and the shortest time in which a free compartment responds or drifts."""
    field = field.sliding_at(state)
    change, turnover = field.balance(state)
    responses = field.response_rates(state)
    is_drifting = np.abs(change) > _CLEARLY * _RTOL * turnover
    is_drifting &= np.abs(change) > _CLEARLY * _NEGLIGIBLE * responses.max() * state.max()
    drifts = np.where(is_drifting, np.abs(change), 0.0) / (state.max() or 1.0)
    rates = np.concatenate([responses[free], drifts[free]])
    rates = rates[(rates > 0) & np.isfinite(rates)]
    return (1 / rates.min(), 1 / rates.max()) if len(rates) else (1.0, 1.0)
