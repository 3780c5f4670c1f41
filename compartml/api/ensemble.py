"""The public Ensemble: the result of `Model.ensemble`."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from compartml import limits
from compartml.api.bands import QUANTILES, Bands, band_table
from compartml.api.members import MemberValues
from compartml.errors import CompartmlWarning, ComputationError, InputError
from compartml.explore.ensemble import Batch, Job
from compartml.explore.progress import Progress
from compartml.explore.quantiles import FEWEST_KEPT, Quantiles
from compartml.explore.ranges import require_in_ranges
from compartml.explore.unfinished import UnfinishedMembers, unfinished_members
from compartml.explore.workers import Workers
from compartml.report import layout
from compartml.report.documents import SCHEMA, csv_chunks, plain
from compartml.report.explore_notes import (
    ESTIMATED_QUANTILES,
    member_notes,
    unfinished_note,
)
from compartml.report.run_warnings import describe_concerns

# With keep=False, the quantiles are exact as long as all members fit in this many numbers (64 MB).
_MOST_STREAMED_VALUES = 8_000_000


class Ensemble(Bands):
    """One run for each of many sets of values, from `Model.ensemble`.

    Each set of values is a member. Members are numbered from 0, and `len(runs)` counts them.

    Attributes:
        t (numpy.ndarray): The output times.
        parameters (dict[str, numpy.ndarray]): For each varied name, its value in each member.
        failures (dict[int, str]): Why each member that failed did so, by its number. Means and
            quantiles leave these members out.
        warnings (dict[int, str]): What needs attention in a member's run, by its number.
    """

    def __init__(
        self, members: MemberValues, job: Job, keep: bool, workers: Workers, progress: Progress
    ) -> None:
        table = np.array(list(members.arrays.values()))
        self.t, self.parameters = job.times, dict(zip(members.arrays, table, strict=True))
        self.failures: dict[int, str] = {}
        self.warnings: dict[int, str] = {}
        state = members.state
        self._heading, self._scenario = state.heading, state.scenario
        self._time_unit, self._inputs = state.definition.time_unit, (*state.inputs, *members.tables)
        self._job, self._shapes, self._sample_notes = job, job.shapes, members.notes
        require_in_ranges(job.definition, job.axes, list(table), "member")
        self._count = table.shape[1]
        # For each output, either every member's run or a summary of them.
        self._kept: dict[str, np.ndarray] = {}
        self._summaries: dict[str, Quantiles] = {}
        self._make_room(keep)
        with workers.started() as pool:
            steps = progress(list(range(0, self._count, job.batch_size(self._count))))
            for _, batch in zip(steps, pool.map(job, job.calls(table)), strict=True):
                self._take(batch)
        if len(self.failures) == self._count:
            raise ComputationError(
                f"every member failed; in the first, {self.failures[0]}", "check the values given"
            )
        for note in member_notes(self.failures, self.warnings):
            warnings.warn(note, CompartmlWarning, stacklevel=3)

    def _make_room(self, keep: bool) -> None:
        shapes = {name: (len(self.t), *x.values.shape[1:]) for name, x in self._shapes.items()}
        cells = sum(map(math.prod, shapes.values()))
        held = self._count if keep else min(self._count, FEWEST_KEPT)
        if cells * held > limits.OUTPUT_VALUES:
            message = f"{self._count:,} members of {cells:,} values each are too many to hold"
            hint = "choose fewer outputs or a larger step"
            raise InputError(message, f"{hint}, or pass keep=False" if keep else hint)
        for name, shape in shapes.items():
            if keep:
                self._kept[name] = np.empty((self._count, *shape))
            else:
                room = _MOST_STREAMED_VALUES * math.prod(shape) / cells
                self._summaries[name] = Quantiles(shape, room)

    def _take(self, batch: Batch) -> None:
        self.failures |= batch.failures
        for member, concerns in batch.concerns.items():
            self.warnings[member] = "; ".join(describe_concerns(concerns))
        for name, kept in self._kept.items():
            kept[batch.first : batch.first + batch.count] = batch.outputs[name]
        for name, summary in self._summaries.items():
            failed = [member - batch.first for member in batch.failures]
            summary.add(
                np.delete(batch.outputs[name], failed, 0) if failed else batch.outputs[name]
            )

    def __len__(self) -> int:
        """Gives the number of members, with those that failed."""
        return self._count

    def __getitem__(self, name: str) -> np.ndarray:
        """Gives an output of every member. It needs `keep=True`.

        Args:
            name: One of the `outputs` that were given to `Model.ensemble`.

        Returns:
            An array with an axis for the members, one for time, and one more for each index. A
            member that failed is NaN throughout.
        """
        if not self._kept:
            raise InputError("the members were not kept", "use quantiles or mean, or keep=True")
        return self._kept[self._known(name)]

    def _summary(self, name: str) -> Quantiles:
        if self._known(name) in self._summaries:
            return self._summaries[name]
        return Quantiles.exact(np.delete(self[name], list(self.failures), axis=0))

    @functools.cached_property
    def _unfinished(self) -> UnfinishedMembers | None:
        table = np.array(list(self.parameters.values()))
        return unfinished_members(self._job, np.delete(table, list(self.failures), axis=1))

    @property
    def notes(self) -> list[str]:
        """What to know before quoting the results, such as that the epidemic is not over."""
        notes = [*self._sample_notes, *member_notes(self.failures, self.warnings)]
        if self._unfinished:
            notes.append(unfinished_note(self._unfinished))
        if not all(summary.is_exact for summary in self._summaries.values()):
            notes.append(ESTIMATED_QUANTILES)
        return notes

    def to_csv(self, separator: str = ",", quantiles: Sequence[float] = QUANTILES) -> str:
        """Gives a table with the column `t`, then the mean and the quantiles of each output.

        Args:
            separator: What stands between the cells of a row.
            quantiles: Numbers from 0 to 1.
        """
        return "".join(csv_chunks(band_table(self, quantiles), separator))

    def to_dict(self, quantiles: Sequence[float] = QUANTILES) -> dict[str, Any]:
        """Gives what `compartml ensemble --json` prints, as dicts, lists and numbers.

        Args:
            quantiles: Numbers from 0 to 1.
        """

        def by_member(reasons: dict[int, str]) -> list[dict[str, int | str]]:
            return [{"member": member, "reason": reason} for member, reason in reasons.items()]

        data = {
            "schema": SCHEMA,
            "scenario": self._scenario,
            "members": len(self),
            "t": self.t,
            "notes": self.notes,
            "failures": by_member(self.failures),
            "warnings": by_member(self.warnings),
            "outputs": self._bands(quantiles),
        }
        return plain(data)

    def __repr__(self) -> str:
        lines = [f"{self._heading}, {len(self):,} members", "", *self._final_table()]
        lines += layout.bullets(self.notes)
        return layout.printable("\n".join(lines))
