"""The public Model: the documented front of the package.

Each method hands the model's `ModelState` to the module that does the work. It imports that module
when it is called, so that loading a spec needs neither scipy, sympy nor matplotlib.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.api.exporting import exported
from compartml.api.shown import with_inputs
from compartml.api.state import ModelState, name_list
from compartml.diagnostics import Diagnostic
from compartml.model.definition import Definition
from compartml.solve.policy import DEFAULT_RTOL

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.figure import Figure
    from pandas import DataFrame

    from compartml.api.analysis import Analysis
    from compartml.api.bifurcation import Bifurcation
    from compartml.api.ensemble import Ensemble
    from compartml.api.fit import Fit
    from compartml.api.proof import Proof
    from compartml.api.run import Run
    from compartml.api.sensitivity import Sensitivity
    from compartml.api.stochastic import StochasticRuns
    from compartml.api.sweep import Sweep
    from compartml.api.theorem import Theorem
    from compartml.api.verification import Verification
    from compartml.explore.axes import Span
    from compartml.explore.progress import Progress
    from compartml.explore.sampling import GivenDistribution
    from compartml.fit.unknowns import GivenBounds


class Model:
    """A checked spec with one set of values. Get one from `load` or `parse`.

    A model never changes: `with_values` and `with_scenario` give a new one. Wherever a method
    takes a time, you may give a number in the model's time unit, a duration such as `"2 years"`,
    or, if the spec has a `start`, a date such as `"2020-03-01"`.

    Examples:
        >>> model = compartml.load("sir").with_values(beta=0.4)
        >>> r0 = model.analyze().r0.value
        >>> peak = model.simulate(until=160).summary()["I"].peak
    """

    __slots__ = ("_state",)

    def __init__(self, state: ModelState) -> None:
        self._state = state

    @property
    def title(self) -> str:
        """The title on the spec's `model` line or, if it has none, the name of its file."""
        return self._state.title

    @property
    def time_unit(self) -> str:
        """The unit of every time and rate, such as `"days"`."""
        return self._definition.time_unit

    @property
    def scenario(self) -> str | None:
        """The name of the scenario in use, or None for the spec as it stands."""
        return self._state.scenario

    @property
    def scenarios(self) -> dict[str, str]:
        """The description of each scenario in the spec, by name."""
        return {name: each.description for name, each in self._state.spec.scenarios.items()}

    @property
    def warnings(self) -> list[Diagnostic]:
        """The spec's warnings, and then those that come from values set with `with_values`."""
        return self._state.warnings

    @property
    def compartments(self) -> list[str]:
        """The name of each state, such as `"S"` or, in a stratified model, `"S[child]"`."""
        return list(self._definition.state_names)

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's value: a float, an array if it has indices, or None if it has none."""
        return self._state.numbers(list(self._definition.parameters))

    @property
    def initial_sizes(self) -> dict[str, Any]:
        """Each compartment's size at t = 0, in the same form as `parameters`."""
        return self._state.numbers(list(self._definition.compartments))

    @property
    def equations(self) -> list[str]:
        """The differential equations and the lets that they use, in the syntax of a spec."""
        from compartml.report.model_text import equation_lines

        return equation_lines(self._definition)

    def with_values(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
        """Gives a copy with other parameters or initial sizes.

        A value is a number, an array, or an expression as text. Values that the spec writes in
        terms of a changed one follow it.

        Args:
            values: Values by name, for names that Python does not take as keywords.
            **named: Values by name.

        Raises:
            SpecError: A name is unknown, or a value is outside its range.

        Examples:
            >>> model.with_values(beta=0.4, gamma="1/7")
            >>> model.with_values({"lambda": 1, "S[child]": 90})
        """
        return Model(self._state.with_values({**(values or {}), **named}))

    def with_scenario(self, name: str | None) -> Model:
        """Gives the spec in another scenario. Values set with `with_values` are dropped.

        Args:
            name: One of `scenarios`, or None for the spec as it stands.
        """
        return Model(self._state.with_scenario(name))

    def analyze(self, at: float | str | None = None) -> Analysis:
        """Finds R0, the equilibria, their stability, and the sensitivity of R0.

        Args:
            at: Rates that change in time are held at the values that they have at this time.

        Returns:
            The results. Each is computed when you first read it.
        """
        return self._state.analyze(at)

    def simulate(
        self,
        until: float | str = 365,
        step: float | str | None = None,
        *,
        times: Sequence[float | str] | None = None,
        outputs: Sequence[str] | None = None,
        rtol: float = DEFAULT_RTOL,
        atol: float | None = None,
        backend: str = "auto",
    ) -> Run:
        """Solves the differential equations from t = 0.

        Args:
            until: The end of the run.
            step: The time between outputs, by default 1. It does not affect the accuracy.
            times: The output times, in rising order, in place of `until` and `step`.
            outputs: What tables and plots show, by default the compartments. You can still read
                any other output from the run.
            rtol: The solver's relative tolerance.
            atol: The solver's absolute tolerance. By default it follows from the initial sizes.
            backend: `"numpy"`, `"native"` for machine code, or `"auto"` to let compartml choose.

        Raises:
            ComputationError: The solver cannot reach the end, as when a size grows without bound.

        Examples:
            >>> run = model.simulate("2 years", step=7)
            >>> run.t, run["I"], run["Rt"]
        """
        from compartml.api.run import Run, read_times

        grid = read_times(self._state, until, step, times)
        return Run(self._state, grid, name_list(outputs), rtol, atol, backend)

    def simulate_stochastic(
        self,
        until: float | str = 365,
        step: float | str | None = None,
        *,
        runs: int = 1,
        seed: int | None = None,
        leap: bool = False,
        outputs: Sequence[str] | None = None,
        backend: str = "auto",
        threads: int = 1,
        progress: Progress = iter,
    ) -> StochasticRuns:
        """Draws random runs, in which whole individuals move one event at a time.

        Args:
            until: The end of each run.
            step: The time between outputs, by default 1.
            runs: How many runs to draw.
            seed: The same seed gives the same runs. By default a new one is drawn.
            leap: Use tau-leaping, which is approximate but quicker in a large population.
            outputs: What tables and plots show, by default the compartments. An incidence or a
                cumulative count can be read only if it is listed here.
            backend: As in `simulate`.
            threads: How many batches of runs to compute at once.
            progress: Wraps the list of batches to show progress. `tqdm` will do.

        Examples:
            >>> runs = model.simulate_stochastic(160, runs=200, seed=1)
            >>> runs.major_outbreak.chance, runs.quantiles("I", [0.05, 0.95])
        """
        from compartml.api.stochastic import StochasticRuns
        from compartml.explore.draws import Sampling

        times = self._state.output_times(until, step)
        sampling = Sampling(runs, seed, leap, backend, threads)
        return StochasticRuns(self._state, times, name_list(outputs), sampling, progress)

    def sample(
        self,
        vary: Mapping[str, GivenDistribution] | None = None,
        members: int = 1000,
        *,
        seed: int = 0,
    ) -> dict[str, np.ndarray]:
        """Draws values for `ensemble`, by Latin hypercube sampling.

        If the spec gives a parameter a range, its distribution is cut to it, with a warning.

        Args:
            vary: For each parameter or initial size, a range `(low, high)`, a distribution as
                text such as `"gamma(0.3, 0.05)"`, or a distribution from `scipy.stats`. By
                default the values are drawn from the spec's priors.
            members: How many sets of values to draw.
            seed: The same seed gives the same values.

        Returns:
            For each name, an array with one value for each member.
        """
        from compartml.api.varying import draw_sample

        return draw_sample(self._state, vary, members, seed)

    def ensemble(
        self,
        values: Mapping[str, Any] | DataFrame | str | Path | None = None,
        until: float | str = 365,
        step: float | str | None = None,
        *,
        outputs: Sequence[str] | None = None,
        rtol: float = DEFAULT_RTOL,
        atol: float | None = None,
        backend: str = "auto",
        threads: int = 1,
        client: Client | None = None,
        keep: bool = True,
        progress: Progress = iter,
    ) -> Ensemble:
        """Runs the model once for each of many sets of values, called members.

        Args:
            values: For each name, an array with one value for each member, as `sample` gives.
                A DataFrame or the path of a table, with a row for each member, also works. By
                default they are what `sample()` draws from the spec's priors.
            until: The end of each run.
            step: The time between outputs, by default 1.
            outputs: What to keep of each run, by default the compartments.
            rtol: As in `simulate`.
            atol: As in `simulate`.
            backend: As in `simulate`.
            threads: How many batches of members to compute at once.
            client: A client of `dask.distributed`, to compute the batches on its cluster.
            keep: If False, only means and quantiles are held, so that any number of members fits
                in memory.
            progress: Wraps the list of batches to show progress. `tqdm` will do.

        Raises:
            ComputationError: Every member failed. If only some do, see `Ensemble.failures`.

        Examples:
            >>> values = model.sample({"beta": (0.2, 0.4)}, 200)
            >>> model.ensemble(values, until=160, outputs=["I"]).quantiles("I")
        """
        from compartml.api.ensemble import Ensemble
        from compartml.api.members import read_members
        from compartml.explore.workers import Workers

        members = read_members(self._state, self.sample() if values is None else values)
        job = members.job(until, step, name_list(outputs), (rtol, atol), backend)
        return Ensemble(members, job, keep, Workers(threads, client), progress)

    def prove(self, at: float | str | None = None, *, general: bool = False) -> Proof:
        """Tries to prove that solutions stay positive and bounded, and which equilibria are stable.

        Args:
            at: As in `analyze`.
            general: Whether to seek theorems for all parameter values, and not for the model's
                own. A model that lacks a value gets them in any case.

        Returns:
            The theorems, each with a certificate or the reason for none.
        """
        from compartml.api.proof import Proof

        return Proof(self.analyze(at), general)

    def check_certificate(
        self, theorem: Theorem | Mapping[str, Any], at: float | str | None = None
    ) -> None:
        """Checks a theorem's certificate in exact arithmetic, without searching for a proof.

        Args:
            theorem: A theorem from `prove`, or one entry of what `compartml prove --json` prints.
            at: The time that was given to `prove`.

        Raises:
            ComputationError: The certificate does not prove the theorem for this model.
        """
        from compartml.api.proof import check_certificate

        check_certificate(self.analyze(at), theorem)

    def verify(self) -> Verification:
        """Checks the spec's claims, such as the value of R0 that a paper states.

        Each claim is checked in its own scenario, with the values from `with_values` set on top.
        """
        from compartml.api.verification import Verification

        return Verification(self._state)

    def bifurcate(
        self, vary: Mapping[str, Span] | None = None, *, at: float | str | None = None
    ) -> Bifurcation:
        """Follows the equilibria as one parameter changes, and finds where they change in kind.

        Args:
            vary: One parameter with its range, as in `{"beta": (0.1, 0.5)}`. By default it is the
                parameter to which R0 is most sensitive, over a range that takes R0 through 1.
            at: As in `analyze`.
        """
        from compartml.api.bifurcation import Bifurcation
        from compartml.api.varying import bifurcation_axis

        axis = bifurcation_axis(self._state, vary)
        return with_inputs(Bifurcation(self.analyze(at), axis), self._state.inputs)

    def sweep(
        self,
        vary: Mapping[str, Span],
        outcomes: str | Sequence[str] = "R0",
        *,
        points: int | None = None,
        until: float | str = 365,
        step: float | str | None = None,
        at: float | str | None = None,
        threads: int = 1,
        client: Client | None = None,
        progress: Progress = iter,
    ) -> Sweep:
        """Computes outcomes over a grid of one or two parameters.

        Args:
            vary: For each parameter, a tuple `(low, high)` or a list of values.
            outcomes: One or more of `"R0"`, `"peak(X)"`, `"peak_time(X)"`, `"final(X)"`,
                `"value(X, 30)"` and `"endemic(X)"`, where X is an output such as `I` or `sum(I)`;
                `"cumulative(f)"` for a flow; and `"sensitivity(p)"`, the index of R0 to p.
            points: How many values to take from a range: by default 21, or 16 from each of two.
            until: The end of each run, for the outcomes that need one.
            step: The interval that an incidence covers, by default 1.
            at: As in `analyze`.
            threads: As in `ensemble`. The results do not depend on it.
            client: As in `ensemble`. Runs, and points that need an analysis of their own, go there.
            progress: Wraps the list of points to show progress. `tqdm` will do.

        Examples:
            >>> sweep = model.sweep({"beta": (0.1, 0.5)}, ["R0", "peak(I)"])
            >>> sweep.parameters["beta"], sweep["peak(I)"]
        """
        from compartml.api.sweep import Sweep
        from compartml.explore.workers import Workers

        times = self._state.output_times(until, step)
        workers = Workers(threads, client)
        return Sweep(self._state, vary, name_list(outcomes), points, times, at, workers, progress)

    def evaluate(
        self,
        values: Mapping[str, Any] | DataFrame | str | Path,
        outcomes: str | Sequence[str] = "R0",
        *,
        until: float | str = 365,
        step: float | str | None = None,
        at: float | str | None = None,
        threads: int = 1,
        client: Client | None = None,
        progress: Progress = iter,
    ) -> dict[str, np.ndarray]:
        """Computes R0 or other outcomes for each of many sets of values, millions if need be.

        Args:
            values: For each name, an array with one value for each set, as in `ensemble`.
            outcomes: As in `sweep`.
            until: As in `sweep`.
            step: As in `sweep`.
            at: As in `analyze`.
            threads: As in `sweep`.
            client: As in `sweep`.
            progress: As in `sweep`.

        Returns:
            For each outcome, an array with one value for each set. It is NaN where the outcome
            does not exist. The notes that a sweep would have, such as why, come as warnings.

        Examples:
            >>> values = model.sample({"beta": (0.2, 0.4), "gamma": (0.05, 0.15)}, 10_000)
            >>> model.evaluate(values)["R0"].mean()
        """
        from compartml.api.members import read_members
        from compartml.api.varying import evaluated
        from compartml.explore.workers import Workers

        members, times = read_members(self._state, values), self._state.output_times(until, step)
        workers = Workers(threads, client)
        return evaluated(members, name_list(outcomes), times, at, workers, progress)

    def sensitivity(
        self,
        vary: Mapping[str, GivenDistribution] | None = None,
        outcome: str = "R0",
        *,
        method: str = "prcc",
        samples: int | None = None,
        seed: int = 0,
        until: float | str = 365,
        step: float | str | None = None,
        at: float | str | None = None,
        threads: int = 1,
        client: Client | None = None,
        progress: Progress = iter,
    ) -> Sensitivity:
        """Finds which uncertain values matter most to an outcome, over their whole ranges.

        Args:
            vary: The uncertain values, as in `sample`. By default each parameter is drawn from its
                prior, or else from its range, or else within 25% of its value. A note says which.
            outcome: One outcome, as in `sweep`.
            method: `"prcc"` for partial rank correlation coefficients, or `"sobol"` for shares
                of the outcome's variance.
            samples: By default 500, or 256 for `"sobol"`. That method needs a power of 2, and
                computes the outcome `samples * (len(vary) + 2)` times.
            seed: The same seed gives the same samples.
            until: As in `sweep`.
            step: As in `sweep`.
            at: As in `analyze`.
            threads: As in `sweep`.
            client: As in `sweep`.
            progress: Wraps the list of samples to show progress. `tqdm` will do.

        Raises:
            ComputationError: The outcome is missing in some samples, or is the same in all.

        Examples:
            >>> found = model.sensitivity({"beta": (0.2, 0.4), "gamma": (0.05, 0.15)}, "peak(I)")
            >>> found.indices["beta"]["prcc"].value
        """
        from compartml.api.sensitivity import Sensitivity
        from compartml.explore.workers import Workers

        times = self._state.output_times(until, step)
        sampling, workers = (method, samples, seed), Workers(threads, client)
        return Sensitivity(self._state, vary, outcome, *sampling, times, at, workers, progress)

    def fit(
        self,
        data: str | Path | DataFrame | Mapping[str, Any],
        estimate: Mapping[str, GivenBounds] | Sequence[str] | str,
        *,
        observe: Sequence[str] | str | None = None,
        starts: int = 6,
        seed: int = 0,
        until: float | str | None = None,
        at: float | str | None = None,
        time: str | None = None,
        dates: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        encoding: str | None = None,
        intervals: str = "profile",
        backend: str = "auto",
        threads: int = 1,
        progress: Progress = iter,
        on_estimates: Callable[[dict[str, float]], object] | None = None,
    ) -> Fit[Model]:
        """Estimates parameters and initial sizes from data, by maximum likelihood.

        Args:
            data: The path of a table, a DataFrame, or a dict of columns.
            estimate: The names to estimate, or a dict that gives each its bounds or None, as in
                `{"beta": (0.1, 5), "gamma": None}`.
            observe: What the data measure, as in `"cases ~ poisson(I)"`. It replaces the spec's
                `observe` lines.
            starts: How many searches to run, each from other starting values.
            seed: The same seed gives the same starting values.
            until: The end of the forecast. By default it is a fifth as long as the data.
            at: The time at which R0 is computed, as in `analyze`.
            time: The name of the column that holds the time.
            dates: `"day-first"` or `"month-first"`, for dates such as 03/04/2020.
            decimal: The decimal mark of the data, `"."` or `","`.
            sheet: The sheet to read from a workbook.
            encoding: The code page of a text file, such as `"cp1251"`.
            intervals: `"profile"`, or `"quadratic"` for a quick approximation, or `"none"`.
            backend: As in `simulate`.
            threads: How many threads share the runs of native code. It changes no result.
            progress: Wraps the lists of searches and intervals to show progress. `tqdm` will do.
            on_estimates: Is called with the estimates by name, before their intervals are
                computed. It is called again if the intervals come upon a better fit.

        Returns:
            The estimates with their intervals, and a forecast. Read its `notes` before quoting it.

        Raises:
            InputError: The data cannot be read, or do not suit the observations.
            ComputationError: The model cannot produce the data at any values that were tried.

        Examples:
            >>> model = compartml.load("boarding_school")
            >>> fit = model.fit("boarding_school.csv", ["beta", "gamma"])
            >>> fit.estimates["beta"].interval, fit.r0.value
        """
        from compartml.api.fit import Fit
        from compartml.api.fit_inputs import read_problem
        from compartml.files.options import ReadOptions
        from compartml.fit.estimation import FitOptions, IntervalMethod
        from compartml.fit.predictor import Computing
        from compartml.fit.search import Starts

        options = ReadOptions(sheet, encoding, decimal, dates, time)
        problem, tables = read_problem(self._state, data, estimate, name_list(observe), options)
        method, computing = IntervalMethod.named(intervals), Computing(backend, threads)
        how = FitOptions(Starts(starts, seed), method, computing, progress, on_estimates)
        fit = Fit(self._state, problem, how, until, at, Model)
        return with_inputs(fit, (*self._state.inputs, *tables))

    def report(
        self, path: str | Path, *, until: float | str | None = None, at: float | str | None = None
    ) -> list[Path]:
        """Writes one document with the diagram, equations, R0, equilibria, theorems and runs.

        Args:
            path: A file that ends in .html, .md or .tex. The last two keep their figures in a
                folder beside them.
            until: The end of the runs shown. By default it follows from the growth rate.
            at: As in `analyze`.

        Returns:
            The files that were written, the document first.
        """
        from compartml.api.report import write_report

        return write_report(self._state, Path(path), until, at)

    def export(self, to: str) -> str:
        """Gives the model as text for another tool.

        Args:
            to: `"python"` for a module that needs only numpy and scipy, `"sbml"`, `"latex"` for a
                document with the equations and values, or `"dot"` for a Graphviz diagram.
        """
        return exported(self._definition, self._state.heading, to)

    def diagram(self, path: str | Path | None = None) -> Figure:
        """Draws the compartments and the flows between them.

        Args:
            path: A .png, .svg or .pdf file to save the figure in.
        """
        from compartml.report import plots
        from compartml.report.diagram import flow_diagram

        return plots.saved(flow_diagram(self._definition), path, self._state.inputs)

    @property
    def _definition(self) -> Definition:
        return self._state.definition

    def __repr__(self) -> str:
        states, parameters = self._definition.size, len(self._definition.parameters)
        return f"<Model {self._state.heading!r}: {states} states, {parameters} parameters>"

    def _repr_markdown_(self) -> str:
        from compartml.report.model_text import equations_block
        from compartml.report.to_markdown import markdown_text

        equations = equations_block(self._definition).latex
        return f"**{markdown_text(self._state.heading)}**\n\n$$\n{equations}\n$$"


def state_of(model: Model) -> ModelState:
    """For the commands, which need a little more than the public methods give."""
    return model._state
