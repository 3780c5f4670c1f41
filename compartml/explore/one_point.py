"""Computes outcomes one point at a time, by the ordinary analysis and a single run."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from compartml import analysis
from compartml.analysis import Caveat, Missing, Qualification, Study, effective_numbers
from compartml.errors import ComputationError, InputError
from compartml.explore.axes import Axis, given_by
from compartml.explore.remarks import (
    Bistable,
    FailedComputation,
    HeldPopulation,
    LeftOut,
    NoOutcome,
    Remark,
    StillRising,
    remarks_on_run,
)
from compartml.explore.wanted import WantedOutcome, single_series, times_for_value
from compartml.model.spec import Spec
from compartml.solve.peaks import peak
from compartml.solve.reader import Reader, is_tied_to_grid
from compartml.solve.solution import Solution, require_values, solve

if TYPE_CHECKING:
    from compartml.analysis import Equilibrium, Results


def holds_a_population(caveats: Sequence[Caveat]) -> bool:
    return any(each.qualification is Qualification.AT_INITIAL_SIZE for each in caveats)


class OneByOne:
    """What all points share. It can be sent to another process."""

    def __init__(
        self,
        spec: Spec,
        base: Study,
        axes: Sequence[Axis],
        wanted: Mapping[str, WantedOutcome],
        times: np.ndarray,
    ) -> None:
        self._spec, self._axes, self._wanted, self._times = spec, axes, wanted, times
        self._values, self._at = base.declared, base.at
        self._base: Study | None = base

    def __getstate__(self) -> dict[str, object]:
        """An analysis holds generated code, so it is made again where it is needed."""
        return vars(self) | {"_base": None}

    def __call__(
        self, points: Sequence[tuple[Sequence[float], Sequence[str]]]
    ) -> list[tuple[dict[str, float], list[Remark]]]:
        """Each point is its varied values, and the outcomes that are asked of it."""
        self._base = self._base or Study(self._values, self._at)
        answers = []
        for numbers, texts in points:
            values = self._values.changed(given_by(self._axes, numbers))
            point = OnePoint(self._spec, Study(values, self._at, self._base.structure), self._times)
            point.require_values([self._wanted[text] for text in texts])
            found = {text: point.outcome(text, self._wanted[text]) for text in texts}
            answers.append((found, point.remarks))
        return answers


class _Undefined(Exception):
    """The outcome does not exist at this point."""

    def __init__(self, reason: NoOutcome | Missing | FailedComputation) -> None:
        self.reason = reason


class OnePoint:
    """The model at one set of values. Its outcomes share one analysis and one run."""

    def __init__(self, spec: Spec, study: Study, times: np.ndarray) -> None:
        self._spec, self._analysis, self._times = spec, study, times
        self.remarks: list[Remark] = []

    @functools.cached_property
    def _results(self) -> Results:
        """The whole analysis. Importing it loads sympy, which R0 in numbers does not need."""
        return analysis.Results(
            self._analysis.declared, self._analysis.at, self._analysis.structure
        )

    def require_values(self, wanted: Sequence[WantedOutcome]) -> None:
        """R0 may not need every parameter that lacks a value."""
        is_only_r0 = all(outcome.kind == "R0" for outcome in wanted)
        if not is_only_r0 or (self._analysis.missing and self._results.r0.value is None):
            require_values(self._analysis.declared)

    def outcome(self, text: str, wanted: WantedOutcome) -> float:
        """NaN if it does not exist. A remark then says why, and calls the outcome `text`."""
        try:
            return self._value(wanted)
        except _Undefined as undefined:
            self.remarks.append(LeftOut(text, undefined.reason))
        except ComputationError as error:
            self.remarks.append(LeftOut(text, FailedComputation(error.message, error.hint)))
        return np.nan

    def _value(self, wanted: WantedOutcome) -> float:
        kind, name, _ = wanted
        if (self._analysis.declared.initial_state < 0).any():
            raise _Undefined(NoOutcome.NEGATIVE_START)
        if kind == "R0":
            return self._r0()
        if kind == "sensitivity":
            return self._index(name)
        if kind == "endemic":
            return self._endemic_level(name)
        if kind == "value":
            run = self._run_to(times_for_value(wanted, self._times))
            return float(single_series(run(name))[-1])
        if kind == "final":
            return float(single_series(self._run(name))[-1])
        run = self._run if is_tied_to_grid(name) else self._run.fine
        highest, time = peak(run.solution.t, single_series(run(name)), refine=run is not self._run)
        if kind == "peak_time" and time == self._times[-1]:
            self.remarks.append(StillRising(name))
        return highest if kind == "peak" else time

    def _r0(self) -> float:
        if self._analysis.has_placeholders:
            value, missing = self._results.r0.value, self._results.r0.missing
        else:
            value, missing = self._analysis.r0, self._analysis.no_r0
        if missing:
            raise _Undefined(missing)
        assert value is not None
        if holds_a_population(self._analysis.caveats):
            self.remarks.append(HeldPopulation())
        return value

    def _index(self, label: str) -> float:
        self._r0()
        indices = {name.replace(" ", ""): x for name, x in self._results.sensitivity.items()}
        if label.replace(" ", "") not in indices:
            raise _Undefined(NoOutcome.NO_INDEX)
        return indices[label.replace(" ", "")]

    @functools.cached_property
    def _run(self) -> Reader:
        return self._run_to(self._times)

    def _run_to(self, times: np.ndarray) -> Reader:
        try:
            solution = solve(self._analysis.declared, times, by_steps=True)
        except InputError as limit:  # Such as too many switches, which other points may not have.
            raise _Undefined(FailedComputation(limit.message, limit.hint)) from None
        self.remarks += remarks_on_run(solution.concerns)
        return Reader(self._spec, solution, effective_numbers)

    def _endemic_level(self, name: str) -> float:
        results = self._results
        state = np.array([list(self._stable_equilibrium(name).state.values())], dtype=float)
        # The equilibrium may sit on a threshold, where a rate is the average of its two sides.
        at_rest = Solution(
            results.instant.values, np.array([results.t]), state, slides=[(results.t, np.inf)]
        )
        return float(single_series(Reader(self._spec, at_rest, effective_numbers)(name))[0])

    def _stable_equilibrium(self, name: str) -> Equilibrium:
        """The one stable endemic equilibrium or, if there is none at all, the disease-free one."""
        results = self._results
        if results.is_periodic:
            raise _Undefined(NoOutcome.PERIODIC)
        stable = [each for each in results.endemic if each.stability == "stable"]
        free = results.disease_free
        # In a closed epidemic the state that is left depends on the run, but it has no cases.
        fades = results.endemic_is_complete and free.is_equilibrium and name in results.infected
        if not results.endemic and (free.stability == "stable" or fades):
            return free
        if not stable:
            raise _Undefined(NoOutcome.NONE_STABLE)
        if len(stable) > 1:
            raise _Undefined(NoOutcome.SEVERAL_STABLE)
        if free.stability == "stable":
            self.remarks.append(Bistable())
        return stable[0]
