"""The public Run: the result of `Model.simulate`."""

from __future__ import annotations

import copy
import dataclasses
import datetime
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.api.shown import Shown
from compartml.errors import CompartmlWarning, InputError, suggest
from compartml.model.spec import Spec
from compartml.report import layout
from compartml.report.documents import SCHEMA, csv_chunks, date_texts, plain, separator_for
from compartml.solve.outputs import Output
from compartml.solve.peaks import peak
from compartml.solve.reader import Reader, is_tied_to_grid
from compartml.solve.solution import Solution
from compartml.writing import write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_SUMMARY_ROWS = 24


@dataclass(frozen=True)
class Summary:
    """Of one output. The peak is located between the output times too."""

    start: float
    peak: float
    peak_time: float
    final: float


def _effective_numbers(solution: Solution) -> np.ndarray:
    from compartml.analysis.r0.effective import effective_numbers

    return effective_numbers(solution)


class Run(Shown):
    """`run[name]` is an array over `run.t`, with one more axis for each index.

    A name is a compartment, a let, a parameter, "Rt", "incidence(flow)", "cumulative(flow)" or
    an expression. "I[child]" and "I[child,:]" pick levels, and "sum(I)" adds them up.
    """

    def __init__(
        self, spec: Spec, solution: Solution, outputs: list[str], title: str, scenario: str | None
    ) -> None:
        self._definition, self._title, self._scenario = solution.definition, title, scenario
        self._read = Reader(spec, solution, _effective_numbers)
        self._names = outputs or list(self._definition.compartments)
        self._keep: list[str] | None = None
        for name in outputs:
            self._read(name)
        for warning in self.warnings:
            warnings.warn(warning, CompartmlWarning, stacklevel=3)

    @property
    def t(self) -> np.ndarray:
        return self._read.solution.t.copy()

    @property
    def dates(self) -> list[datetime.datetime] | None:
        """The moment of each time, if the spec has a `start`."""
        return self._definition.dates(self.t.tolist())

    @property
    def warnings(self) -> list[str]:
        """Such as a compartment that turned negative, with the time."""
        return list(self._read.solution.warnings)

    @property
    def events(self) -> list[tuple[float, int]]:
        """The time of each event that fired, and the line of its `when`."""
        events = self._definition.events
        return [(float(t), events[number].place.line) for t, number in self._read.solution.firings]

    def __getitem__(self, name: str) -> np.ndarray:
        return self._output(name, self._read).values.copy()

    def by(self, *indices: str) -> Run:
        """The same run, with every output summed over all indices but these."""
        known = self._definition.indices
        for name in indices:
            if name not in known:
                listed = (
                    f"the indices are {', '.join(known)}" if known else "the model has no indices"
                )
                raise InputError(f"unknown index '{name}'", suggest(name, known, listed))
        summed = copy.copy(self)
        summed._keep = [name for name in indices if self._keep is None or name in self._keep]
        return summed

    def _output(self, name: str, read: Reader) -> Output:
        output = read(name)
        return output if self._keep is None else output.total(self._keep)

    def _columns(self, names: Sequence[str], read: Reader) -> dict[str, np.ndarray]:
        return {
            key: column
            for name in names
            for key, column in self._output(name, read).columns.items()
        }

    def _table(self) -> dict[str, Any]:
        table: dict[str, Any] = {"t": self.t, **self._columns(self._names, self._read)}
        if (dates := self.dates) and "date" not in table:
            table["date"] = date_texts(dates)
        return table

    def summary(self) -> dict[str, Summary]:
        """For each output, or each total if the outputs are many."""
        names = self._names
        if len(self._columns(names, self._read)) > _MOST_SUMMARY_ROWS:
            names = [f"sum({name})" if self._read(name).indices else name for name in names]
        rows = {}
        for name in names:
            read = self._read if is_tied_to_grid(name) else self._read.fine
            fine = self._columns([name], read)
            for key, column in self._columns([name], self._read).items():
                highest = peak(read.solution.t, fine[key], refine=read is not self._read)
                rows[key] = Summary(float(column[0]), *highest, float(column[-1]))
        return rows

    def to_pandas(self) -> Any:
        """A DataFrame with the column t, then the outputs."""
        try:
            import pandas
        except ImportError:
            raise InputError("to_pandas needs pandas", "install it: pip install pandas") from None
        frame = pandas.DataFrame(self._table())
        return (
            frame.assign(date=self.dates)
            if self.dates and frame["date"].dtype.kind != "f"
            else frame
        )

    def to_csv(self, path: str | Path | None = None) -> str | None:
        """Writes the table to a file or, with no path, returns it."""
        if path is None:
            return "".join(csv_chunks(self._table()))
        write_whole(Path(path), csv_chunks(self._table(), separator_for(Path(path))), self._inputs)
        return None

    def to_dict(self) -> dict[str, Any]:
        """What `simulate --json` prints."""
        outputs = self._table()
        data = {
            "schema": SCHEMA,
            "model": self._title,
            "scenario": self._scenario,
            "time_unit": self._definition.time_unit,
            "t": outputs.pop("t"),
            "outputs": outputs,
            "summary": {name: dataclasses.asdict(row) for name, row in self.summary().items()},
            "events": [{"t": t, "line": line} for t, line in self.events],
            "warnings": self.warnings,
        }
        return plain(data)

    def plot(
        self,
        path: str | Path | None = None,
        *,
        outputs: Sequence[str] | None = None,
        phase: tuple[str, str] | None = None,
        log: bool = False,
    ) -> Figure:
        """The outputs in time, or with `phase` one against another. Saved too, if given a path."""
        from compartml.api.plotting import plot_runs

        return plot_runs([self], path, outputs=outputs, phase=phase, log=log)

    @property
    def _heading(self) -> str:
        return self._title + (f" (scenario {self._scenario})" if self._scenario else "")

    def __repr__(self) -> str:
        rows = [
            [name, *map(layout.number, dataclasses.astuple(row))]
            for name, row in self.summary().items()
        ]
        lines = [f"{self._heading}, to t = {self.t[-1]:g} {self._definition.time_unit}", ""]
        lines += layout.table([["", "start", "peak", "at t", "final"], *rows])
        if events := self.events:
            shown = [f"t = {t:.6g} (line {line})" for t, line in events[:8]]
            lines += [
                "",
                *layout.items(
                    shown + [f"and {len(events) - 8} more"] * (len(events) > 8), "Events: "
                ),
            ]
        return layout.printable("\n".join(lines))
