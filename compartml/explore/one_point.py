"""The outcomes that a sweep can ask for, and how each is computed for one set of values."""

from __future__ import annotations

import functools
import re
from typing import NamedTuple

import numpy as np

from compartml.analysis import Equilibrium, Missing, Results, effective_numbers
from compartml.errors import ComputationError, InputError, suggest
from compartml.explore.remarks import (
    Bistable,
    FailedComputation,
    LeftOut,
    NoOutcome,
    Remark,
    StillRising,
    remarks_on_run,
)
from compartml.model.spec import Spec
from compartml.solve.outputs import Output
from compartml.solve.peaks import peak
from compartml.solve.reader import Reader, is_tied_to_grid
from compartml.solve.solution import Solution, solve

KINDS_FROM_RUNS = ("peak", "peak_time", "final")
_KINDS_WITH_OUTPUT = (*KINDS_FROM_RUNS, "endemic")


class WantedOutcome(NamedTuple):
    """Such as ("peak", "I"), or ("R0", "")."""

    kind: str
    output: str


def read_outcome(text: str) -> WantedOutcome:
    found = re.fullmatch(r"\s*(\w+)\s*(?:\((.+)\))?\s*", text)
    kind, output = found.groups("") if found else ("", "")
    if kind == "R0" and not output:
        return WantedOutcome(kind, "")
    if kind in _KINDS_WITH_OUTPUT and output:
        return WantedOutcome(kind, output.strip())
    listed = "the outcomes are R0, peak(X), peak_time(X), final(X) and endemic(X), for an output X"
    known = [f"{kind}({output})" for kind in _KINDS_WITH_OUTPUT] if output else ["R0"]
    raise InputError(f"unknown outcome '{text}'", suggest(text, known, listed))


def single_series(output: Output) -> np.ndarray:
    """Its values in time. An output with levels is refused."""
    if output.indices:
        hint = f"write sum({output.name}) or {next(iter(output.columns))}"
        raise InputError(f"'{output.name}' has many levels, but an outcome is one number", hint)
    return output.values


class _Undefined(Exception):
    """The outcome does not exist at this point."""

    def __init__(self, reason: NoOutcome | Missing | FailedComputation) -> None:
        self.reason = reason


class OnePoint:
    """The model at one set of values. Its outcomes share one analysis and one run."""

    def __init__(self, spec: Spec, results: Results, times: np.ndarray) -> None:
        self._spec, self._results, self._times = spec, results, times
        self.remarks: list[Remark] = []

    def outcome(self, text: str, wanted: WantedOutcome) -> float:
        """NaN if it does not exist. A remark then says why, and calls the outcome `text`."""
        try:
            return self._value(*wanted)
        except _Undefined as undefined:
            self.remarks.append(LeftOut(text, undefined.reason))
        except ComputationError as error:
            self.remarks.append(LeftOut(text, FailedComputation(error.message, error.hint)))
        return np.nan

    def _value(self, kind: str, name: str) -> float:
        if (self._results.declared.initial_state < 0).any():
            raise _Undefined(NoOutcome.NEGATIVE_START)
        if kind == "R0":
            if missing := self._results.r0.missing:
                raise _Undefined(missing)
            assert self._results.r0.value is not None
            return self._results.r0.value
        if kind == "endemic":
            return self._endemic_level(name)
        if kind == "final":
            return float(single_series(self._run(name))[-1])
        run = self._run if is_tied_to_grid(name) else self._run.fine
        highest, time = peak(run.solution.t, single_series(run(name)), refine=run is not self._run)
        if kind == "peak_time" and time == self._times[-1]:
            self.remarks.append(StillRising(name))
        return highest if kind == "peak" else time

    @functools.cached_property
    def _run(self) -> Reader:
        try:
            solution = solve(self._results.declared, self._times, by_steps=True)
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
