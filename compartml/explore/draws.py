"""Draws stochastic runs on the back end that suits them."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from compartml.explore.progress import Progress
from compartml.explore.sampling import generator
from compartml.explore.workers import require_threads as require_threads
from compartml.model.values import Values
from compartml.native.choice import is_native
from compartml.solve.stochastic.lane_jumps import LaneJumps, batch_size
from compartml.solve.stochastic.runs import (
    Engine,
    Paths,
    require_separate_conditions,
    sample_paths,
    whole_start,
)

# Enough runs to outweigh the cost of a call, and few enough to share among threads.
_NATIVE_RUNS_PER_BATCH = 96


@dataclass(frozen=True)
class Sampling:
    """The arguments of `Model.simulate_stochastic` that say how runs are drawn."""

    runs: int
    seed: int | None
    leap: bool
    backend: str
    threads: int


def draw(
    values: Values,
    times: np.ndarray,
    sampling: Sampling,
    seed: int,
    weights: np.ndarray,
    progress: Progress,
) -> Paths:
    """Draws the runs in batches. A seed gives the same runs with any number of threads.

    `weights` measure how far an outbreak has grown; each run keeps the highest weighted sum of its
    sizes, from which a major outbreak is told.
    """
    require_threads(sampling.threads)
    definition, runs, random = values.definition, sampling.runs, generator(seed)
    whole_start(values)
    require_separate_conditions(definition)
    native = is_native(sampling.backend, definition, True)
    if native:
        from compartml.native.jumps import NativeJumps

        size = _NATIVE_RUNS_PER_BATCH
        seeds = random.integers(2**64, size=(runs, 4), dtype=np.uint64)

        def engine(first: int) -> Engine:
            return NativeJumps(values, times, seeds[first : first + size], weights, sampling.leap)
    else:
        # A stream for each batch, so that no batch depends on when another is computed.
        size = batch_size(definition, runs)
        streams = random.spawn(runs // size + 1)

        def engine(first: int) -> Engine:
            return LaneJumps(values, times, size, weights, streams[first // size], sampling.leap)

    states = np.empty((runs, len(times), definition.size)).transpose(1, 2, 0)
    paths, firsts = Paths(states, [], np.empty(runs)), list(range(0, runs, size))
    pool = ThreadPoolExecutor(sampling.threads)
    try:
        # Native code cannot be interrupted, so it never runs on the thread that hears Ctrl-C.
        each = pool.map if native or sampling.threads > 1 else map
        drawn = each(lambda first: sample_paths(values, times[-1], engine(first)), firsts)
        for first, batch in zip(progress(firsts), drawn, strict=True):
            paths.states[..., first : first + size] = batch.states[..., : runs - first]
            paths.highest[first : first + size] = batch.highest[: runs - first]
            paths.phases += batch.phases[: runs - first]
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    return paths
