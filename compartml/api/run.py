"""The public Run: the result of `Model.simulate`."""

from __future__ import annotations

import copy
import dataclasses
import datetime
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.api.shown import Shown
from compartml.api.state import ModelState, Time, name_list
from compartml.errors import CompartmlWarning, InputError, suggest
from compartml.native.choice import is_native, single_solver
from compartml.report import layout
from compartml.report.documents import SCHEMA, Columns, csv_chunks, plain, separator_for
from compartml.report.run_outputs import RunOutputs
from compartml.report.run_warnings import describe_concerns
from compartml.solve.peaks import peak
from compartml.solve.policy import DEFAULT_RTOL
from compartml.solve.reader import Reader, is_tied_to_grid
from compartml.solve.solution import Solution
from compartml.writing import write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

# A summary with more rows than fit on a screen gives the totals instead.
_MOST_SUMMARY_ROWS = 24
_MOST_EVENTS_SHOWN = 8


@dataclass(frozen=True)
class Summary:
    """The course of one output in a run, from `Run.summary`.

    Attributes:
        start: Its value at the first output time.
        peak: Its highest value, which may lie between two output times.
        peak_time: The time of that peak.
        final: Its value at the last output time.
    """

    start: float
    peak: float
    peak_time: float
    final: float


def _effective_numbers(solution: Solution) -> np.ndarray:
    from compartml.analysis import effective_numbers

    return effective_numbers(solution)


def read_times(
    state: ModelState, until: Time, step: Time | None, times: Sequence[Time] | None
) -> np.ndarray:
    """The output times: those that are listed, or else one at every step."""
    if times is None:
        return state.output_times(until, step)
    grid = np.array([state.spec.time(state.definition, t, "a time") for t in times])
    if not len(grid) or (np.diff(grid) <= 0).any():
        raise InputError("the output times must rise", "sort them, and give each once")
    return grid


class Run(Shown):
    """One solution of the model's equations, from `Model.simulate`.

    Examples:
        >>> run = compartml.load("seir_age").simulate(200)
        >>> run["I"]  # an axis for time and one for age
        >>> run["sum(I)"], run["Rt"]
        >>> run.by().to_csv("totals.csv")
    """

    def __init__(
        self,
        state: ModelState,
        times: np.ndarray,
        outputs: list[str],
        rtol: float = DEFAULT_RTOL,
        atol: float | None = None,
        backend: str = "auto",
    ) -> None:
        self._state, self._definition, self._inputs = state, state.definition, state.inputs
        solver = single_solver(is_native(backend, state.definition, pays=False))
        self._solution = solver(state.values, times, rtol, atol)
        read = Reader(state.spec, self._solution, _effective_numbers)
        self._outputs = RunOutputs(read, outputs or list(state.definition.compartments))
        # A misspelt output is an error now, and not only when a table is made.
        for name in outputs:
            read(name)
        for warning in self.warnings:
            warnings.warn(warning, CompartmlWarning, stacklevel=3)

    @property
    def t(self) -> np.ndarray:
        """The output times, in the model's time unit."""
        return self._solution.t.copy()

    @property
    def dates(self) -> list[datetime.datetime] | None:
        """The date and time of each of `t`, or None if the spec has no `start`."""
        return self._outputs.dates

    @property
    def warnings(self) -> list[str]:
        """What needs attention in this run, such as a compartment that turned negative."""
        return describe_concerns(self._solution.concerns)

    @property
    def events(self) -> list[tuple[float, int]]:
        """For each event that fired, its time and the number of its line in the spec."""
        events = self._definition.events
        return [(float(t), events[number].place.line) for t, number in self._solution.firings]

    def __getitem__(self, name: str) -> np.ndarray:
        """Gives an output as an array, with an axis for time and one more for each index.

        Args:
            name: A compartment, a let, a parameter, `"Rt"`, `"incidence(flow)"`,
                `"cumulative(flow)"` or an expression. `"I[child]"` and `"I[child,:]"` pick levels,
                and `"sum(I)"` adds them up.
        """
        return self._outputs.output(name).values.copy()

    def by(self, *indices: str) -> Run:
        """Gives the same run with every output summed over all other indices.

        Args:
            *indices: The indices to keep, such as `"age"`. With none, each output is its total.
        """
        known = self._definition.indices
        for name in indices:
            if name not in known:
                listed = (
                    f"the indices are {', '.join(known)}" if known else "the model has no indices"
                )
                raise InputError(f"unknown index '{name}'", suggest(name, known, listed))
        remaining = self._outputs.kept_indices
        kept = [name for name in indices if remaining is None or name in remaining]
        summed = copy.copy(self)
        summed._outputs = dataclasses.replace(self._outputs, kept_indices=kept)
        return summed

    def summary(self) -> dict[str, Summary]:
        """Gives the start, peak and final value of each output, by its name.

        If the outputs have more than 24 levels in all, it gives their totals instead.
        """
        outputs, names = self._outputs, self._outputs.names
        if len(outputs.columns(names)) > _MOST_SUMMARY_ROWS:
            names = [f"sum({name})" if outputs.read(name).indices else name for name in names]
        rtol, _ = self._solution.tolerances
        rows = {}
        for name in names:
            read = outputs.read if is_tied_to_grid(name) else outputs.read.fine
            is_fine = read is not outputs.read
            fine = outputs.columns([name], read)
            for key, column in outputs.columns([name]).items():
                highest = peak(read.solution.t, fine[key], refine=is_fine, rtol=rtol)
                rows[key] = Summary(float(column[0]), *highest, float(column[-1]))
        return rows

    def to_pandas(self) -> DataFrame:
        """Gives a DataFrame with the column `t`, then the outputs. It needs pandas."""
        try:
            import pandas
        except ImportError:
            raise InputError("to_pandas needs pandas", "install it: pip install pandas") from None
        frame = pandas.DataFrame(self._outputs.table())
        # A column of numbers under this name is an output of the model, and stays.
        if self.dates and frame["date"].dtype.kind != "f":
            return frame.assign(date=self.dates)
        return frame

    def to_csv(self, path: str | Path | None = None) -> str | None:
        """Writes a table with the column `t`, then the outputs.

        Args:
            path: The file to write. Its cells are separated by tabs if it ends in .tsv.

        Returns:
            The text of the table if there is no `path`, and otherwise None.
        """
        if path is None:
            return "".join(csv_chunks(self._outputs.table()))
        write_whole(
            Path(path), csv_chunks(self._outputs.table(), separator_for(Path(path))), self._inputs
        )
        return None

    def to_dict(self) -> dict[str, Any]:
        """Gives what `compartml simulate --json` prints, as dicts, lists and numbers."""
        outputs = self._outputs.table()
        data = {
            "schema": SCHEMA,
            "model": self._state.title,
            "scenario": self._state.scenario,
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
        """Draws the outputs against time.

        Args:
            path: A .png, .svg or .pdf file to save the figure in.
            outputs: What to draw, by default the outputs that were given to `simulate`.
            phase: Two outputs, to draw the second against the first instead of against time.
            log: Use a logarithmic axis.
        """
        return plot_runs([self], path, outputs=outputs, phase=phase, log=log)

    def __repr__(self) -> str:
        rows = [
            [name, *map(layout.number, dataclasses.astuple(row))]
            for name, row in self.summary().items()
        ]
        lines = [f"{self._state.heading}, to t = {self.t[-1]:g} {self._definition.time_unit}", ""]
        lines += layout.table([["", "start", "peak", "at t", "final"], *rows])
        if events := self.events:
            shown = [f"t = {t:.6g} (line {line})" for t, line in events[:_MOST_EVENTS_SHOWN]]
            if len(events) > len(shown):
                shown.append(f"and {len(events) - len(shown)} more")
            lines += ["", *layout.items(shown, "Events: ")]
        return layout.printable("\n".join(lines))


def run_table(run: Run) -> Columns:
    """The columns of `Run.to_csv`, for a command that joins the tables of several runs."""
    return run._outputs.table()


def plot_runs(
    runs: Mapping[str, Run] | Sequence[Run],
    path: str | Path | None = None,
    *,
    outputs: Sequence[str] | None = None,
    phase: tuple[str, str] | None = None,
    log: bool = False,
) -> Figure:
    """Draws several runs in one picture, with a panel for each output.

    Args:
        runs: A dict of runs by their labels, or a list, which is labelled by scenario.
        path: A .png, .svg or .pdf file to save the figure in.
        outputs: What to draw, by default the outputs of the first run.
        phase: Two outputs, to draw the second against the first instead of against time.
        log: Use a logarithmic axis.

    Examples:
        >>> runs = {"no masks": model.simulate(), "masks": model.with_scenario("masks").simulate()}
        >>> compartml.plot_runs(runs, "masks.png", outputs=["I"])
    """
    from compartml.report import plots
    from compartml.report.run_chart import run_chart

    if isinstance(runs, Mapping):
        labelled = list(runs.items())
    else:
        labelled = [(run._state.scenario or "default", run) for run in runs]
    if not labelled:
        raise InputError("there is no run to plot", "give at least one")
    states = [run._state for _, run in labelled]
    title = states[0].heading if len(states) == 1 else states[0].title
    drawn = [(label, run._outputs) for label, run in labelled]
    figure = run_chart(drawn, title, name_list(outputs), phase, log)
    return plots.saved(figure, path, [file for state in states for file in state.inputs])
