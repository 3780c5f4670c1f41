"""Runs a model at many values of its estimates, with or without derivatives.

    runs = TapeRuns(TapeJob(values, [("beta", ())], ["prevalence"], {}))
    outputs, is_done = runs.values(np.array([[0.3], [0.4]]), times, 1e-9)

A run that is not done has been given up (see stepping.py). Its outputs mean nothing, and the
caller must make it with the single solver.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from compartml.codegen.numpy_source import bind
from compartml.codegen.runtime import HUGE
from compartml.expr.tree import Series
from compartml.native.compiler import Function
from compartml.native.tape.assembly import Listing, assemble
from compartml.native.tape.graph import DoesNotFitOnTape
from compartml.native.tape.layout import LANES, Outcome, Section
from compartml.native.tape.methods import VECTORS_PER_ROW
from compartml.native.tape.model import ModelGraph, TapeJob
from compartml.native.tape.stepping import TapeSolver
from compartml.native.tape.stiff import with_stiff_sections
from compartml.solve.events.switches import SolverError, switch_times
from compartml.solve.policy import absolute_tolerance

# Work is counted in instructions. A step has up to so many stages, each of which computes the rates
# and takes so much more work for each row of the state.
_STAGES, _WORK_PER_STATE = 12, 4
# The stiff method takes about this many steps, and factors a matrix with n rows at this times n^3.
_STIFF_STEPS, _FACTORING_WORK = 1500, 0.1
# Ctrl-C is not heard in machine code, so a run is given up after about a second of work.
_MOST_WORK = 6e8
# For the same reason, one call makes no more runs than this.
_RUNS_PER_CALL = 32 * LANES
# To start a thread takes as long as this much work: runs times output times times instructions.
_LEAST_WORK_FOR_A_THREAD = 2e5
# A vector of the processor loads quickest from an address that is a multiple of its size.
_VECTOR_BYTES = 8 * LANES


@functools.cache
def _solver(stiff: bool) -> Function:
    return Function(TapeSolver(stiff).module)


class TapeRuns:
    """Raises `DoesNotFitOnTape` if the model cannot be written. `threads` changes no result."""

    def __init__(self, job: TapeJob, threads: int = 1) -> None:
        self._job, self._threads = job, threads
        try:
            self._model = ModelGraph(job)
        except RecursionError:
            raise DoesNotFitOnTape("a fit with so long a chain of lets") from None
        self._tapes = functools.cache(self._tape)
        self._schedules = functools.lru_cache(maxsize=8)(self._schedule)

    def values(
        self, estimates: np.ndarray, times: np.ndarray, rtol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, shaped (sets, times, outputs), and which sets are done.

        `estimates` has a row for each set of values. `times` do not decrease, and start from 0 up.
        """
        return self._solve(estimates, times, rtol, False)

    def derivatives(
        self, estimates: np.ndarray, scales: np.ndarray, times: np.ndarray, rtol: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `values`, but shaped (sets, 1 + estimates, times, outputs).

        The first layer holds the outputs. The others hold their derivatives by each estimate,
        times its entry in `scales`. They are most accurate if that is the estimate's size.
        """
        sets, count = estimates.shape
        inputs = np.empty((sets, count, 2 * count))
        inputs[..., :count], inputs[..., count:] = (
            estimates[:, None],
            scales[:, None] * np.eye(count),
        )
        found, is_done = self._solve(inputs.reshape(sets * count, -1), times, rtol, True)
        found = found.reshape(sets, count, len(times), 2, -1)
        layers = np.concatenate([found[:, :1, :, 0], found[:, :, :, 1]], axis=1)
        return layers, np.logical_and.reduce(is_done.reshape(sets, count), axis=1)

    def _tape(self, with_derivatives: bool, stiff: bool) -> Listing | None:
        try:
            sections = self._model.with_derivatives if with_derivatives else self._model.plain
            return assemble(with_stiff_sections(sections) if stiff else sections)
        except DoesNotFitOnTape:
            return None

    def _schedule(self, times_as_bytes: bytes) -> np.ndarray | None:
        """As `TapeSolver` describes it. None if the stops cannot be found."""
        times, series = np.frombuffer(times_as_bytes), self._model.series
        stops = np.concatenate([[0.0], *(each.times for each in series)])
        if self._model.has_curved_switch:
            values = self._job.values
            try:
                with np.errstate(all="ignore"):
                    found = switch_times(bind(values.definition, values), 0.0, times[-1])
            except SolverError:
                return None
            stops = np.append(stops, found)
        stops = np.setdiff1d(stops[(stops >= 0) & (stops <= times[-1])], times)
        every = np.concatenate([[np.nextafter(0, -1)], stops, times])
        is_output = np.arange(len(every)) > len(stops)
        columns = [every, is_output, *itertools.chain(*(_lines(each, every) for each in series))]
        return np.array(columns).T[np.argsort(every, kind="stable")].copy()

    def _solve(
        self, inputs: np.ndarray, times: np.ndarray, rtol: float, with_derivatives: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        schedule = self._schedules(np.asarray(times, dtype=float).tobytes())
        outputs = len(self._model.plain.outputs) * (2 if with_derivatives else 1)
        results = np.zeros((len(inputs), len(times), outputs))
        outcomes = np.full(len(inputs), float(Outcome.GIVEN_UP))
        pending = np.arange(len(inputs))
        for stiff in (False, True):
            tape = self._tapes(with_derivatives, stiff) if len(pending) else None
            if tape is None or schedule is None:
                break
            call = functools.partial(_call, _solver(stiff), tape, schedule, len(times), rtol)
            work = len(pending) * len(times) * len(tape.instructions)
            threads = max(1, min(self._threads, int(work / _LEAST_WORK_FOR_A_THREAD)))
            size = min(_RUNS_PER_CALL, LANES * -(-len(pending) // (LANES * threads)))
            parts = [pending[first : first + size] for first in range(0, len(pending), size)]
            found = _in_threads(call, [inputs[part] for part in parts], threads)
            for part, pair in zip(parts, found, strict=True):
                results[part], outcomes[part] = pair
            pending = np.flatnonzero(outcomes == Outcome.STIFF)
        is_finite = (np.abs(results) < HUGE).all(axis=(1, 2))
        return results, is_finite & (outcomes == Outcome.DONE)


def _lines(series: Series, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The value of a series at each time, and its slope just after."""
    passed = series.times.searchsorted(times, side="right")
    if series.stepwise:
        return series.values[np.maximum(passed - 1, 0)], np.zeros(len(times))
    slopes = np.concatenate([[0], np.diff(series.values) / np.diff(series.times), [0]])
    return np.interp(times, series.times, series.values), slopes[passed]


def _call(
    solver: Function,
    tape: Listing,
    schedule: np.ndarray,
    times: int,
    rtol: float,
    inputs: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The results and the outcome for each row of `inputs`. `times` counts the output times."""
    sizes = tape.sizes
    length = (sizes.register_count + VECTORS_PER_ROW * sizes.state_count) * LANES
    block = np.zeros(length + LANES)
    work = block[-block.__array_interface__["data"][0] % _VECTOR_BYTES // 8 :][:length]
    work.reshape(-1, LANES)[: sizes.register_count] = tape.contents[:, None]
    atol_share = absolute_tolerance(np.ones(1), rtol, None)
    results, outcomes = np.zeros((len(inputs), times, sizes.output_count)), np.zeros(len(inputs))
    solver(
        work,
        tape.instructions,
        tape.starts,
        np.array([*sizes, len(inputs), len(schedule), times], dtype=np.int64),
        np.array([rtol, atol_share, schedule[-1, 0], *_step_limits(tape)]),
        schedule,
        np.ascontiguousarray(inputs, dtype=float),
        results,
        outcomes,
    )
    return results, outcomes


def _step_limits(tape: Listing) -> tuple[float, float]:
    """The most steps of a run, and how many explicit ones cost as much as a whole stiff run."""
    lengths, states = np.diff(tape.starts).tolist(), tape.sizes.state_count
    per_stage = lengths[Section.RATES] + lengths[Section.SOLVE] + _WORK_PER_STATE * states
    per_step = _STAGES * per_stage + lengths[Section.FACTOR]
    most = _MOST_WORK / per_step
    return most, min(_STIFF_STEPS * (1 + _FACTORING_WORK * states**3 / per_step), most)


def _in_threads(
    call: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    parts: list[np.ndarray],
    threads: int,
) -> list[tuple[np.ndarray, np.ndarray]]:
    if threads == 1 or len(parts) == 1:
        return list(map(call, parts))
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(call, parts))
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
