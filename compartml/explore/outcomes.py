"""R0 or an outcome for each of many sets of values."""

from __future__ import annotations

import functools
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from compartml.analysis import Results, effective_numbers
from compartml.errors import ComputationError, InputError, suggest
from compartml.explore.axes import Axis, given_by
from compartml.explore.ensemble import Job, batches
from compartml.explore.ranges import require_in_ranges
from compartml.explore.unfinished import unfinished
from compartml.model.definition import Definition
from compartml.model.spec import Spec
from compartml.native.choice import is_native, pays_for
from compartml.report.reasons import caveat_text, reason_text
from compartml.solve.outputs import Output
from compartml.solve.peaks import peak, peak_grid, smooth_peaks
from compartml.solve.policy import DEFAULT_RTOL
from compartml.solve.reader import Reader, is_tied_to_grid
from compartml.solve.solution import Solution, require_values, solve

_OF_RUNS = ("peak", "peak_time", "final")
_KINDS = (*_OF_RUNS, "endemic")
_FEWEST_MEMBERS = 16
# A number in a sentence, as opposed to a digit in a name such as I1 or I[1].
_NUMBER = re.compile(r"(?<= )-?\d[\d.,]*(?:e[-+]?\d+)?")


class _Undefined(Exception):
    """The outcome does not exist at this point; the argument says why."""


class _Point:
    def __init__(self, spec: Spec, results: Results, times: np.ndarray) -> None:
        self._spec, self._results, self._times = spec, results, times
        self.remarks: list[str] = []

    @functools.cached_property
    def _run(self) -> Reader:
        try:
            solution = solve(self._results.declared, self._times, by_steps=True)
        except InputError as limit:  # Such as too many switches, which other points may not have.
            raise _Undefined(limit.message) from None
        run = Reader(self._spec, solution, effective_numbers)
        self.remarks += [re.sub(r" at t = .*", "", warning) for warning in run.solution.warnings]
        return run

    def outcome(self, kind: str, name: str) -> float:
        if kind == "R0":
            if missing := self._results.r0.missing:
                raise _Undefined(reason_text(missing))
            assert self._results.r0.value is not None
            return self._results.r0.value
        if kind == "endemic":
            return self._endemic_level(name)
        if kind == "final":
            return float(_single(self._run(name))[-1])
        run = self._run if is_tied_to_grid(name) else self._run.fine
        highest, time = peak(run.solution.t, _single(run(name)), refine=run is not self._run)
        if kind == "peak_time" and time == self._times[-1]:
            self.remarks.append(f"{name} is still rising at the end of the run")
        return highest if kind == "peak" else time

    def _endemic_level(self, name: str) -> float:
        results = self._results
        if results.is_periodic:
            raise _Undefined("a periodic model has no constant equilibria")
        stable = [each for each in results.endemic if each.stability == "stable"]
        free = results.disease_free
        # In a closed epidemic the state that is left depends on the run, but it has no cases.
        fades = results.endemic_is_complete and free.is_equilibrium and name in results.infected
        if not results.endemic and (free.stability == "stable" or fades):
            stable = [free]
        if len(stable) != 1:
            raise _Undefined(
                "several endemic equilibria are stable"
                if stable
                else "no equilibrium is known to be stable"
            )
        if stable[0] is not results.disease_free and results.disease_free.stability == "stable":
            self.remarks.append(
                "the disease-free state is stable too, so the level depends on the start"
            )
        state = np.array([list(stable[0].state.values())], dtype=float)
        # The equilibrium may sit on a threshold, where a rate is the average of its two sides.
        at_rest = Solution(
            results.instant.values, np.array([results.t]), state, slides=[(results.t, np.inf)]
        )
        return float(_single(Reader(self._spec, at_rest, effective_numbers)(name))[0])


def _single(output: Output) -> np.ndarray:
    if output.indices:
        hint = f"write sum({output.name}) or {next(iter(output.columns))}"
        raise InputError(f"'{output.name}' has many levels, but an outcome is one number", hint)
    return output.values


def read_outcome(text: str) -> tuple[str, str]:
    found = re.fullmatch(r"\s*(\w+)\s*(?:\((.+)\))?\s*", text)
    if found and ((found[1] == "R0" and not found[2]) or (found[1] in _KINDS and found[2])):
        return found[1], (found[2] or "").strip()
    listed = "the outcomes are R0, peak(X), peak_time(X), final(X) and endemic(X), for an output X"
    known = [f"{kind}({found[2]})" for kind in _KINDS] if found and found[2] else ["R0"]
    raise InputError(f"unknown outcome '{text}'", suggest(text, known, listed))


def outcomes_at(
    spec: Spec,
    base: Results,
    axes: Sequence[Axis],
    table: np.ndarray,
    outcomes: Sequence[str],
    times: np.ndarray,
    progress: Callable[[list[Any]], Iterable[Any]],
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Each outcome for each column of `table`, NaN where it does not exist; and notes."""
    wanted, count = {text: read_outcome(text) for text in outcomes}, table.shape[1]
    found = {text: np.full(count, math.nan) for text in wanted}
    remarks: Counter[str] = Counter()
    definition = base.definition
    require_in_ranges(definition, axes, table, "point")
    finals = _by_ensemble(spec, definition, axes, table, wanted, times)
    for at in progress(list(range(count))):
        known = {text: x[at] for text, x in finals.items() if np.isfinite(x[at])}
        for text, value in known.items():
            found[text][at] = value
        if len(known) == len(wanted):
            continue
        values = base.declared.changed(given_by(axes, table[:, at]))
        results = base.with_values(values.given)
        # R0 may not need every parameter that lacks a value.
        if set(wanted.values()) != {("R0", "")} or (
            results.missing_parameters and results.r0.value is None
        ):
            require_values(values)
        point = _Point(spec, results, times)
        for text, (kind, name) in (item for item in wanted.items() if item[0] not in known):
            try:
                if (values.initial_state < 0).any():
                    raise _Undefined("an initial size is below zero")
                found[text][at] = point.outcome(kind, name)
            except (_Undefined, ComputationError) as reason:
                timeless = re.sub(r" (at|near|just after) t = [^ ]+", "", str(reason.args[0]))
                point.remarks.append(f"{text} is left out: {timeless}")
        remarks.update(set(point.remarks))
    notes = _counted(remarks, count)
    of_runs = {wanted[text]: x for text, x in found.items() if wanted[text][0] in _OF_RUNS}
    notes += _unfinished_notes(spec, definition, axes, table, of_runs, float(times[-1]))
    if any(kind in ("R0", "endemic") for kind, _ in wanted.values()):
        notes += map(caveat_text, base.with_values(values.given).caveats)
    return found, notes


def _counted(remarks: Counter[str], count: int) -> list[str]:
    """A note for each remark. Those that differ only in their numbers share one."""
    alike: dict[str, list[str]] = {}
    for remark in remarks:
        alike.setdefault(_NUMBER.sub("", remark), []).append(remark)
    return [
        f"At {sum(remarks[each] for each in group)} of {count} points {group[0]}"
        + (" (the numbers are those of the first such point)." if len(group) > 1 else ".")
        for group in alike.values()
    ]


def _unfinished_notes(
    spec: Spec,
    definition: Definition,
    axes: Sequence[Axis],
    table: np.ndarray,
    found: Mapping[tuple[str, str], np.ndarray],
    end: float,
) -> list[str]:
    """`found` has the values of each outcome, by its kind and its output."""
    has_run = np.any([np.isfinite(values) for values in found.values()], axis=0)
    if not has_run.any():
        return []
    ran, outcomes = table[:, has_run], {key: values[has_run] for key, values in found.items()}
    notes = []
    for (kind, name), changes in unfinished(spec, definition, axes, ran, outcomes, end).items():
        if changes.any():
            first = zip(axes, ran[:, changes.argmax()], strict=True)
            where = ", ".join(f"{axis.label} = {value:g}" for axis, value in first)
            after = "is still changing" if kind == "final" else "is still rising, or rises again"
            notes.append(
                f"At {changes.sum()} of {table.shape[1]} points the epidemic is not over at "
                f"t = {end:g}, for example at {where}: {name} {after}. A longer run would give "
                f"another {kind}({name})."
            )
    return notes


def _by_ensemble(
    spec: Spec,
    definition: Definition,
    axes: Sequence[Axis],
    table: np.ndarray,
    wanted: Mapping[str, tuple[str, str]],
    times: np.ndarray,
) -> dict[str, np.ndarray]:
    """The outcomes of runs; NaN where a member needs a closer look, or has something to be said."""
    if table.shape[1] < _FEWEST_MEMBERS:
        return {}
    native = is_native("auto", definition, pays_for(definition, table.shape[1]))
    found: dict[str, np.ndarray] = {}
    for kinds, grid in (
        (("final",), np.union1d(0.0, times[-2:])),
        (("peak", "peak_time"), peak_grid(times[-1])),
    ):
        asked = {text: pair for text, pair in wanted.items() if pair[0] in kinds}
        outputs = list(dict.fromkeys(name for _, name in asked.values()))
        if not asked or ("peak" in kinds and any(map(is_tied_to_grid, outputs))):
            continue
        job = Job(spec, definition, axes, grid, outputs, (DEFAULT_RTOL, None), native)
        for shape in job.shapes.values():
            _single(shape)
        # An event can cut off a peak between two times of any grid.
        if "peak" in kinds and not job.is_smooth:
            continue
        found |= {text: np.empty(table.shape[1]) for text in asked}
        for batch in batches(job, table):
            for text, (kind, name) in asked.items():
                values = batch.outputs[name]
                each = (
                    values[:, -1] if kind == "final" else smooth_peaks(grid, values)[kind != "peak"]
                )
                found[text][batch.first : batch.first + batch.count] = each
                found[text][list(batch.warnings)] = math.nan
    return found
