"""The public Ensemble: the result of `Model.ensemble`."""

from __future__ import annotations

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from compartml import limits
from compartml.api.bands import QUANTILES, Bands
from compartml.errors import CompartmlWarning, ComputationError, InputError
from compartml.explore.cluster import Cluster
from compartml.explore.draws import require_threads
from compartml.explore.ensemble import Batch, Job, batches
from compartml.explore.quantiles import Quantiles
from compartml.explore.ranges import require_in_ranges
from compartml.explore.unfinished import unfinished
from compartml.files.sets import read_sets
from compartml.model.definition import Definition
from compartml.report import layout
from compartml.report.documents import SCHEMA, csv_chunks, plain

_MOST_STREAMED_VALUES = 8_000_000
_MOST_LISTED = 5
# To see whether the runs are over, at most this many members are continued past the end.
_MOST_CONTINUED = 32

Progress = Callable[[list[Any]], Iterable[Any]]


def member_values(definition: Definition, values: Any) -> dict[str, np.ndarray]:
    """From a mapping of arrays, a DataFrame, or the path of a table."""
    if isinstance(values, str | Path):
        names = [*definition.parameters, *definition.compartments]
        warn = functools.partial(warnings.warn, category=CompartmlWarning, stacklevel=2)
        return read_sets(Path(values), names, warn)
    hint = 'give one number for each member, as in {"beta": [0.2, 0.3], "gamma": [0.1, 0.1]}'
    try:
        arrays = {str(name): np.array(column, dtype=float) for name, column in values.items()}
    except (AttributeError, TypeError, ValueError):
        raise InputError("the members' values are not arrays of numbers", hint) from None
    if len({a.shape for a in arrays.values()}) != 1 or any(
        a.ndim != 1 or not a.size for a in arrays.values()
    ):
        raise InputError("the members' values are not lists of one length", hint)
    for name, array in arrays.items():
        if not np.isfinite(array).all():
            member = np.argmin(np.isfinite(array))
            raise InputError(f"{name} of member {member} is not a finite number", hint)
    return arrays


@contextlib.contextmanager
def _workers(threads: int, client: Any) -> Iterator[tuple[Any, int]]:
    """What to submit batches to, and how many to keep waiting there."""
    require_threads(threads)
    if client is not None:
        cluster = client if isinstance(client, Cluster) else Cluster(client)
        yield cluster.submit, 2 * max(cluster.cores(), 1)
    elif threads == 1:
        yield None, 0
    else:
        with ThreadPoolExecutor(threads) as pool:
            yield pool.submit, threads


class Ensemble(Bands):
    """`runs[name]` is an array (members, times), with one more axis for each index.

    A member that failed is NaN throughout, and `failures` says why, by its number from 0.
    """

    # What `Model.sample` had to say of the members' values.
    _drawing_notes: Sequence[str] = ()

    def __init__(
        self,
        job: Job,
        parameters: dict[str, np.ndarray],
        heading: str,
        scenario: str | None,
        keep: bool,
        workers: tuple[int, Any],
        progress: Progress,
    ) -> None:
        self.t, self.parameters = job.times, parameters
        self.failures: dict[int, str] = {}
        self.warnings: dict[int, str] = {}
        self._heading, self._time_unit = heading, job.definition.time_unit
        self._job, self._shapes, self._scenario = job, job.shapes, scenario
        table = np.array(list(parameters.values()))
        require_in_ranges(job.definition, job.axes, table, "member")
        self._count = table.shape[1]
        shapes = {name: (len(self.t), *o.values.shape[1:]) for name, o in job.shapes.items()}
        cells = sum(map(math.prod, shapes.values()))
        if cells * (self._count if keep else min(self._count, 1000)) > limits.OUTPUT_VALUES:
            raise InputError(
                f"{self._count:,} members of {cells:,} values each are too many to hold",
                "choose fewer outputs or a larger step" + ", or pass keep=False" * keep,
            )
        self._kept = {n: np.empty((self._count, *s)) for n, s in shapes.items()} if keep else {}
        self._summaries = {
            name: Quantiles(shape, _MOST_STREAMED_VALUES * math.prod(shape) / cells)
            for name, shape in shapes.items()
            if not keep
        }
        with _workers(*workers) as (submit, ahead):
            steps = progress(list(range(0, self._count, job.batch_size(self._count))))
            for _, batch in zip(steps, batches(job, table, submit, ahead), strict=True):
                self._take(batch)
        if len(self.failures) == self._count:
            raise ComputationError(
                f"every member failed; in the first, {self.failures[0]}", "check the values given"
            )
        for note in self._member_notes():
            warnings.warn(note, CompartmlWarning, stacklevel=3)

    def _take(self, batch: Batch) -> None:
        self.failures |= batch.failures
        self.warnings |= batch.warnings
        for name, kept in self._kept.items():
            kept[batch.first : batch.first + batch.count] = batch.outputs[name]
        for name, summary in self._summaries.items():
            failed = [member - batch.first for member in batch.failures]
            summary.add(
                np.delete(batch.outputs[name], failed, 0) if failed else batch.outputs[name]
            )

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, name: str) -> np.ndarray:
        if not self._kept:
            raise InputError("the members were not kept", "use quantiles or mean, or keep=True")
        return self._kept[self._known(name)]

    def _summary(self, name: str) -> Quantiles:
        if self._known(name) in self._summaries:
            return self._summaries[name]
        return Quantiles.exact(np.delete(self[name], list(self.failures), axis=0))

    def _member_notes(self) -> list[str]:
        notes = []
        for kind, reasons in (("failed", self.failures), ("needs care", self.warnings)):
            listed = list(reasons.items())[:_MOST_LISTED]
            notes += [f"Member {member} {kind}: {reason}." for member, reason in listed]
            notes += [f"So do {len(reasons) - len(listed):,} more."] * (len(reasons) > len(listed))
        if self.failures:
            notes.append(f"Means and quantiles leave out the {len(self.failures):,} that failed.")
        return notes

    @functools.cached_property
    def _unfinished_notes(self) -> list[str]:
        """From the members with the least and the greatest of each value, and then the first."""
        job, end = self._job, float(self.t[-1])
        sound = np.delete(np.array(list(self.parameters.values())), list(self.failures), axis=1)
        members = [
            *sound.argmin(axis=1),
            *sound.argmax(axis=1),
            *range(sound.shape[1])[:_MOST_CONTINUED],
        ]
        table = sound[:, list(dict.fromkeys(members))[:_MOST_CONTINUED]]
        finals = {("final", name): np.empty(0) for name in self._shapes}
        found = unfinished(job.spec, job.definition, job.axes, table, finals, end)
        changing = [name for (_, name), changes in found.items() if changes.any()]
        if not changing:
            return []
        count = np.any(list(found.values()), axis=0).sum()
        return [
            f"The epidemic is not over at t = {end:g} in {count} of the {table.shape[1]} members "
            f"that were run further: {', '.join(changing)} will still change. For final sizes, "
            "run it for longer."
        ]

    @property
    def notes(self) -> list[str]:
        notes = [*self._drawing_notes, *self._member_notes(), *self._unfinished_notes]
        if not all(summary.is_exact for summary in self._summaries.values()):
            notes.append("The quantiles are estimates, from a summary of bounded size.")
        return notes

    def _table(self, quantiles: Sequence[float] = QUANTILES) -> dict[str, Any]:
        bands = self._bands(quantiles).items()
        columns = {f"{key} {label}": x for key, band in bands for label, x in band.items()}
        return {"t": self.t, **columns}

    def to_csv(self, separator: str = ",", quantiles: Sequence[float] = QUANTILES) -> str:
        """The column t, then the mean and the quantiles of each output."""
        return "".join(csv_chunks(self._table(quantiles), separator))

    def to_dict(self, quantiles: Sequence[float] = QUANTILES) -> dict[str, Any]:
        """What `ensemble --json` prints."""
        reasons = {"failures": self.failures, "warnings": self.warnings}
        data: dict[str, Any] = {"schema": SCHEMA, "scenario": self._scenario, "members": len(self)}
        data |= {"t": self.t, "notes": self.notes}
        data |= {k: [{"member": m, "reason": r} for m, r in v.items()] for k, v in reasons.items()}
        return plain(data | {"outputs": self._bands(quantiles)})

    def __repr__(self) -> str:
        lines = [f"{self._heading}, {len(self):,} members", "", *self._final_table()]
        lines += [line for note in self.notes for line in layout.wrapped(note, "  - ")]
        return layout.printable("\n".join(lines))
