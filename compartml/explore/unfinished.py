"""Finds the runs that end too early for a final size or a peak to be read from them.

Each run is continued for as long again. It is over if the compartments that drive the model are
then where they were at its end; one that only counts, such as total deaths, may go on rising. If
it is not over, an outcome is marked where the continuation changes it by more than 1%.

For example, SIR with ten million people, beta = 0.12 and gamma = 0.1 has R = 7,377 on day 365, but
over two million on day 730.

It misses what begins after twice the length of the run, and a second wave that is shorter than a
hundredth of that length.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from compartml.explore.axes import Axis
from compartml.explore.ensemble import Job
from compartml.explore.wanted import WantedOutcome
from compartml.explore.workers import THIS_THREAD, Pool
from compartml.model.definition import Definition
from compartml.model.spec import Spec
from compartml.native.choice import is_native, pays_for
from compartml.solve.reader import is_tied_to_grid

# The run, and then its continuation, are each looked at this many times.
_LOOKS = 100
# A smaller share of a quantity is no reason for a note.
_NOTICEABLE = 0.01
# A drift that is not slowing down is noticed from this share of a size.
_NOTICEABLE_DRIFT = 1e-3
# What stays below this share of its highest value has died out.
_EXTINCT = 1e-6
# The solver's tolerance. It is loose, since only changes of about 1% are looked for.
_RTOL = 1e-5
# A change within this share of a value is taken for noise.
_NOISE = 1e-7
# What falls to this share of itself during the continuation is taken to be on its way to zero.
_FADING = 0.1
# Of an ensemble, at most this many members are continued, since that doubles their cost.
_MOST_CONTINUED = 32


@dataclass(frozen=True)
class UnfinishedMembers:
    """Of the `continued` members of an ensemble, `count` are not over at the time `end`."""

    end: float
    count: int
    continued: int
    # Those whose final value will still change.
    outputs: list[str]


def unfinished_members(job: Job, table: np.ndarray) -> UnfinishedMembers | None:
    """Continues the members with the least and the greatest of each value, and then the first."""
    first = range(min(table.shape[1], _MOST_CONTINUED))
    members = list(dict.fromkeys([*table.argmin(axis=1), *table.argmax(axis=1), *first]))
    continued, end = table[:, members[:_MOST_CONTINUED]], float(job.times[-1])
    finals = {WantedOutcome("final", name): np.empty(0) for name in job.shapes}
    found = unfinished(job.spec, job.definition, job.axes, continued, finals, end)
    changing = [outcome.output for outcome, changes in found.items() if changes.any()]
    if not changing:
        return None
    count = int(np.any(list(found.values()), axis=0).sum())
    return UnfinishedMembers(end, count, continued.shape[1], changing)


def unfinished(
    spec: Spec,
    definition: Definition,
    axes: Sequence[Axis],
    table: np.ndarray,
    outcomes: Mapping[WantedOutcome, np.ndarray],
    end: float,
    pool: Pool = THIS_THREAD,
) -> dict[WantedOutcome, np.ndarray]:
    """For each outcome, whether it changes after `end` in the run of each column of `table`.

    A key of `outcomes` is a kind and an output, such as ("final", "R"). Its values are those that
    were found, which matter for a peak: it can lie between two looks.
    """
    count, driving = table.shape[1], _driving_compartments(definition)
    outputs = list(dict.fromkeys([*(outcome.output for outcome in outcomes), *driving]))
    times = np.linspace(0, 2 * end, 2 * _LOOKS + 1)
    native = is_native("auto", definition, pays_for(definition, count))
    job = Job(spec, definition, axes, times, outputs, (_RTOL, None), native)
    found = {outcome: np.zeros(count, dtype=bool) for outcome in outcomes}
    for batch in pool.map(job, job.calls(table)):
        members = slice(batch.first, batch.first + batch.count)
        # Each is shaped (members, levels, times).
        paths = {n: x.reshape(*x.shape[:2], -1).swapaxes(1, 2) for n, x in batch.outputs.items()}
        is_moving = np.zeros(batch.count, dtype=bool)
        for name in driving:
            is_moving |= _is_moving(paths[name]).any(axis=1)
        for outcome, known in outcomes.items():
            kind, name, _ = outcome
            if kind == "final":
                changes = _final_changes(paths[name])
            else:
                # An incidence is not comparable with one over other intervals.
                is_height = kind == "peak" and not is_tied_to_grid(name)
                changes = _peak_changes(paths[name], known[members, None] if is_height else -np.inf)
            found[outcome][members] = is_moving & changes.any(axis=1)
            # A run that cannot be continued, because it blows up for instance, had not settled.
            found[outcome][list(batch.failures)] = True
    return found


def _driving_compartments(definition: Definition) -> list[str]:
    """Those that a rate reads, as opposed to counters."""
    read = set().union(*(definition.inputs(flow.rate) for flow in definition.flows))
    return [name for name in definition.compartments if name in read]


def _halves(path: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The run and its continuation. Both hold the end of the run."""
    return path[..., : _LOOKS + 1], path[..., _LOOKS:]


def _size(path: np.ndarray) -> np.ndarray:
    """What a change is compared with: the value at the end, or the highest if it is dying out."""
    run, later = map(np.abs, _halves(path))
    highest, last = run.max(axis=-1), later[..., -_LOOKS // 4 :].max(axis=-1)
    is_dying = (last <= _FADING * run[..., -1]) | (later.max(axis=-1) <= _EXTINCT * highest)
    return np.where(is_dying, highest, run[..., -1])


def _is_moving(path: np.ndarray) -> np.ndarray:
    """Only the two ends are compared, so that a settled seasonal cycle counts as over."""
    run, later = _halves(path)
    change, size = np.abs(later[..., -1] - run[..., -1]), _size(path)
    is_drifting = (change > np.ptp(run, axis=-1) / 2) & (change > _NOTICEABLE_DRIFT * size)
    return is_drifting | (change > _NOTICEABLE * size)


def _final_changes(path: np.ndarray) -> np.ndarray:
    """The change so far is a scale too, since early in an epidemic S moves little for its size."""
    run, later = _halves(path)
    change = np.abs(later - run[..., -1:]).max(axis=-1)
    scale = np.minimum(_size(path), np.ptp(run, axis=-1))
    return change > _NOTICEABLE * scale + _NOISE * np.abs(run[..., -1])


def _peak_changes(path: np.ndarray, known: np.ndarray | float) -> np.ndarray:
    run, later = _halves(path)
    peak = np.maximum(run.max(axis=-1), known)
    margin = _NOTICEABLE * np.ptp(run, axis=-1) + _NOISE * np.abs(peak)
    return later.max(axis=-1) > peak + margin
