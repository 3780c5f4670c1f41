"""The members of an ensemble: their values, the job that runs them, and where it runs."""

from __future__ import annotations

import contextlib
import functools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from compartml.api.state import ModelState, Time
from compartml.errors import CompartmlWarning, InputError
from compartml.explore.axes import bare_axis
from compartml.explore.cluster import Cluster
from compartml.explore.draws import require_threads
from compartml.explore.ensemble import Job, Submit
from compartml.explore.ranges import Cut
from compartml.explore.sampling import Sample
from compartml.files.sets import read_sets
from compartml.native.choice import is_native, pays_for
from compartml.writing import guarding

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class MemberValues:
    state: ModelState
    # For each name, an array with one value for each member.
    arrays: dict[str, np.ndarray]
    # The files that they were read from.
    tables: Sequence[Path] = ()
    # The distributions that `Model.sample` had to cut when it drew them.
    cuts: Sequence[Cut] = ()

    def job(
        self,
        until: Time,
        step: Time | None,
        outputs: list[str],
        tolerances: tuple[float, float | None],
        backend: str,
    ) -> Job:
        spec, definition = self.state.spec, self.state.definition
        axes = [bare_axis(spec, definition, label) for label in self.arrays]
        names = list(dict.fromkeys(outputs or definition.compartments))
        count = max(map(len, self.arrays.values()))
        native = is_native(backend, definition, pays_for(definition, count))
        times = self.state.output_times(until, step)
        return Job(spec, definition, axes, times, names, tolerances, native)


def read_members(state: ModelState, values: Mapping[str, ArrayLike] | str | Path) -> MemberValues:
    """From a mapping of arrays, a DataFrame, or the path of a table."""
    if isinstance(values, str | Path):
        names = [*state.definition.parameters, *state.definition.compartments]
        warn = functools.partial(warnings.warn, category=CompartmlWarning, stacklevel=2)
        with guarding() as tables:
            return MemberValues(state, read_sets(Path(values), names, warn), tables)
    cuts = values.cuts if isinstance(values, Sample) else ()
    return MemberValues(state, _checked_arrays(values), cuts=cuts)


def _checked_arrays(values: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    hint = 'give one number for each member, as in {"beta": [0.2, 0.3], "gamma": [0.1, 0.1]}'
    try:
        arrays = {str(name): np.array(column, dtype=float) for name, column in values.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError("the members' values are not arrays of numbers", hint) from None
    have_one_shape = len({array.shape for array in arrays.values()}) == 1
    are_lists = all(array.ndim == 1 and array.size for array in arrays.values())
    if not (have_one_shape and are_lists):
        raise InputError("the members' values are not lists of one length", hint)
    for name, array in arrays.items():
        if not np.isfinite(array).all():
            member = np.argmin(np.isfinite(array))
            raise InputError(f"{name} of member {member} is not a finite number", hint)
    return arrays


@dataclass(frozen=True)
class Workers:
    """Where batches are computed: on a cluster if there is a client, and otherwise in threads."""

    threads: int
    client: Client | Cluster | None

    @contextlib.contextmanager
    def started(self) -> Iterator[tuple[Submit | None, int]]:
        """Gives what to submit batches to, and how many to keep waiting there."""
        require_threads(self.threads)
        if self.client is not None:
            cluster = self.client if isinstance(self.client, Cluster) else Cluster(self.client)
            yield cluster.submit, 2 * max(cluster.cores(), 1)
        elif self.threads == 1:
            yield None, 0
        else:
            with ThreadPoolExecutor(self.threads) as pool:
                yield pool.submit, self.threads
