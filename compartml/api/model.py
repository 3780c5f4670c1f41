"""The public Model. Heavy libraries are imported by the call that needs them."""

from __future__ import annotations

import copy
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from compartml.api.shown import Shown
from compartml.diagnostics import Diagnostic
from compartml.errors import CompartmlWarning, InputError, suggest
from compartml.model.parts import Assignment
from compartml.model.read.checks import run_warnings
from compartml.model.spec import Spec, with_checked
from compartml.model.values import Values, followers, unset_parameters
from compartml.writing import guarding, require_writable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from compartml.api.analysis import Analysis
    from compartml.api.bifurcation import Bifurcation
    from compartml.api.ensemble import Ensemble
    from compartml.api.fit import Fit
    from compartml.api.proof import Proof
    from compartml.api.run import Run
    from compartml.api.sensitivity import Sensitivity
    from compartml.api.stochastic import StochasticRuns
    from compartml.api.sweep import Sweep
    from compartml.api.verification import Verification
    from compartml.explore.axes import Axis, Span
    from compartml.explore.ranges import Distribution
    from compartml.proof.theorems import Theorem

EXPORT_FORMATS = ("python", "sbml", "latex", "dot")

Result = TypeVar("Result", bound=Shown)

_values_of = functools.lru_cache(maxsize=8)(Values)


def _listed(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(names or ())


class Model:
    """A checked spec with one set of values. It never changes; get one from `load` or `parse`."""

    __slots__ = ("_definition", "_inputs", "_scenario", "_settings", "_spec", "_warnings")

    def __init__(
        self,
        spec: Spec,
        scenario: str | None,
        warnings: tuple[Diagnostic, ...],
        inputs: Iterable[Path] = (),
    ) -> None:
        self._spec, self._definition = spec, spec.in_scenario(scenario)
        self._scenario, self._warnings = scenario, warnings
        # The spec and the data files, which no output may replace.
        self._inputs = tuple(inputs)
        # What `with_values` has set on top of the scenario.
        self._settings: tuple[Assignment, ...] = ()

    @property
    def title(self) -> str:
        return self._definition.title or Path(self._spec.scope.source.file).stem.replace(
            "<spec>", "Model"
        )

    @property
    def time_unit(self) -> str:
        return self._definition.time_unit

    @property
    def scenario(self) -> str | None:
        return self._scenario

    @property
    def scenarios(self) -> dict[str, str]:
        """The description of each scenario, by name."""
        return {name: scenario.description for name, scenario in self._spec.scenarios.items()}

    @property
    def warnings(self) -> list[Diagnostic]:
        """Those of the spec, and those that values set since then give rise to."""
        known = {(each.code, each.place) for each in self._warnings}
        found = run_warnings(self._definition) if self._settings else []
        return [*self._warnings, *(each for each in found if (each.code, each.place) not in known)]

    @property
    def compartments(self) -> list[str]:
        """The name of each state, such as "S" or "S[child]"."""
        return list(self._definition.state_names)

    @property
    def parameters(self) -> dict[str, Any]:
        """Each parameter's value: a float, an array, or None if it has none."""
        return self._numbers(list(self._definition.parameters))

    @property
    def initial_sizes(self) -> dict[str, Any]:
        return self._numbers(list(self._definition.compartments))

    @property
    def equations(self) -> list[str]:
        """The differential equations and the lets in them, in the syntax of a spec."""
        from compartml.report.model_text import equation_lines

        return equation_lines(self._definition)

    def _numbers(self, names: list[str]) -> dict[str, Any]:
        values = Values(self._definition)
        lacking = followers(self._definition, set(unset_parameters(values)))
        arrays = {name: None if name in lacking else values[name] for name in names}
        return {n: a if a is None else a.copy() if a.ndim else float(a) for n, a in arrays.items()}

    @property
    def _values(self) -> Values:
        return _values_of(self._definition)

    @property
    def _heading(self) -> str:
        return self.title + (f" (scenario {self._scenario})" if self._scenario else "")

    def with_values(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> Model:
        """A copy with other parameters or initial sizes: numbers, arrays or expressions as text.

        Names that Python would not take go in the mapping: {"lambda": 1, "S[child]": 90}.
        """
        return self._set({**(values or {}), **named})

    def _set(self, *settings: Mapping[str, Any]) -> Model:
        """The settings apply in order, and the values are checked once, at the end."""
        with guarding(self._inputs) as inputs:
            changed = self._assigned([a for each in settings for a in self._spec.assignments(each)])
        changed._inputs = tuple(dict.fromkeys(inputs))
        return changed

    def _with_inputs(self, result: Result, more: Iterable[Path] = ()) -> Result:
        result._inputs = (*self._inputs, *more)
        return result

    def _assigned(self, assignments: Sequence[Assignment]) -> Model:
        changed = copy.copy(self)
        changed._definition = with_checked(self._definition, assignments)
        changed._settings = (*self._settings, *assignments)
        return changed

    def _moved_to(self, scenario: str | None) -> Model:
        """In another scenario, with the same values set on top."""
        return self.with_scenario(scenario)._assigned(self._settings)

    def with_scenario(self, name: str | None) -> Model:
        """The spec in another scenario, or in none. Values set since loading are dropped."""
        return Model(self._spec, name, self._warnings, self._inputs)

    def analyze(self, at: float | str | None = None) -> Analysis:
        """R0, equilibria, stability and sensitivity. `at` holds the rates at that time."""
        from compartml.api.analysis import Analysis

        instant = None if at is None else self._spec.time(self._definition, at, "the instant")
        return Analysis(Values(self._definition), instant, self._heading)

    def simulate(
        self,
        until: float | str = 365,
        step: float | str | None = None,
        *,
        times: Sequence[float | str] | None = None,
        outputs: Sequence[str] | None = None,
        rtol: float = 1e-8,
        atol: float | None = None,
        backend: str = "auto",
    ) -> Run:
        """Runs the model from t = 0, with output every `step` or else at `times`.

        A time is a number, a duration such as "2 years", or a date if the spec has a `start`.
        `outputs` chooses what tables and plots show; any other output can still be read.
        """
        from compartml.api.run import Run
        from compartml.native.choice import is_native, single_solver

        spec, definition = self._spec, self._definition
        solver = single_solver(is_native(backend, definition, pays=False))
        if times is None:
            grid = self._times(until, step)
        else:
            grid = np.array([spec.time(definition, t, "a time") for t in times])
            if not len(grid) or (np.diff(grid) <= 0).any():
                raise InputError("the output times must rise", "sort them, and give each once")
        solution = solver(self._values, grid, rtol, atol)
        return self._with_inputs(Run(spec, solution, _listed(outputs), self.title, self._scenario))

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
        progress: Callable[[list[Any]], Iterable[Any]] = iter,
    ) -> StochasticRuns:
        """Random runs with whole individuals: exact or, with `leap`, by tau-leaping."""
        from compartml.api.stochastic import StochasticRuns
        from compartml.explore.draws import Sampling

        times, names = self._times(until, step), _listed(outputs)
        sampling = Sampling(runs, seed, leap, backend, threads)
        return self._with_inputs(
            StochasticRuns(
                self._spec, self._values, times, names, self._heading, sampling, progress
            )
        )

    def sample(
        self, vary: Mapping[str, Any], members: int = 1000, *, seed: int = 0
    ) -> dict[str, np.ndarray]:
        """Values for `ensemble`, by Latin hypercube.

        Each name takes a range (low, high), text such as "gamma(0.3, 0.05)", or a distribution
        from scipy.stats. A distribution is cut to the parameter's range, with a warning.
        """
        from compartml.explore.sampling import Sample, latin_hypercube, notes_on_cuts

        axes, distributions = self._distributions(vary)
        drawn = Sample(zip(vary, latin_hypercube(distributions, members, seed), strict=True))
        drawn.notes = notes_on_cuts(axes, distributions)
        for note in drawn.notes:
            warnings.warn(note, CompartmlWarning, stacklevel=2)
        return drawn

    def ensemble(
        self,
        values: Mapping[str, Any] | str | Path,
        until: float | str = 365,
        step: float | str | None = None,
        *,
        outputs: Sequence[str] | None = None,
        rtol: float = 1e-8,
        atol: float | None = None,
        backend: str = "auto",
        threads: int = 1,
        client: Any = None,
        keep: bool = True,
        progress: Callable[[list[Any]], Iterable[Any]] = iter,
    ) -> Ensemble:
        """A run for each member. `values` has an array for each name, or is a table of them.

        `client` is one of dask.distributed. With `keep=False` only means and quantiles are
        held, so any number of members fits in memory.
        """
        from compartml.api.ensemble import Ensemble, member_values
        from compartml.explore.axes import bare_axis
        from compartml.explore.ensemble import Job
        from compartml.explore.sampling import Sample
        from compartml.native.choice import is_native, pays_for

        spec, definition = self._spec, self._definition
        with guarding() as tables:
            arrays = member_values(definition, values)
        axes = [bare_axis(spec, definition, label) for label in arrays]
        names = list(dict.fromkeys(_listed(outputs) or definition.compartments))
        native = is_native(
            backend, definition, pays_for(definition, max(map(len, arrays.values())))
        )
        job = Job(spec, definition, axes, self._times(until, step), names, (rtol, atol), native)
        runs = Ensemble(
            job, arrays, self._heading, self._scenario, keep, (threads, client), progress
        )
        if isinstance(values, Sample):
            runs._drawing_notes = values.notes
        return self._with_inputs(runs, tables)

    def prove(self, at: float | str | None = None) -> Proof:
        """Stability theorems at these values, each with a certificate or the reason for none."""
        from compartml.api.proof import Proof

        return Proof(self.analyze(at))

    def check_certificate(
        self, theorem: Theorem | Mapping[str, Any], at: float | str | None = None
    ) -> None:
        """Verifies a theorem's certificate in exact arithmetic, or raises ComputationError."""
        from compartml.api.proof import check_certificate

        check_certificate(self.analyze(at), theorem)

    def verify(self) -> Verification:
        """Checks the spec's claims. Values set on this model apply after each claim's scenario."""
        from compartml.api.verification import Verification

        return Verification(self)

    def bifurcate(
        self, vary: Mapping[str, Span] | None = None, *, at: float | str | None = None
    ) -> Bifurcation:
        """Branches of equilibria over a range, as in {"beta": (0.1, 0.5)}.

        With no range, it takes the parameter that R0 answers to most through R0 = 1.
        """
        from compartml.api.bifurcation import Bifurcation

        axes = self._axes(vary or {})
        if len(axes) > 1:
            raise InputError("a bifurcation diagram varies one parameter", "use sweep for two")
        return self._with_inputs(Bifurcation(self.analyze(at), axes[0] if axes else None))

    def sweep(
        self,
        vary: Mapping[str, Span],
        outcomes: str | Sequence[str] = "R0",
        *,
        points: int | None = None,
        until: float | str = 365,
        step: float | str | None = None,
        at: float | str | None = None,
        progress: Callable[[list[Any]], Iterable[Any]] = iter,
    ) -> Sweep:
        """Outcomes over one or two parameters, each a range (low, high) or a list of values.

        An outcome is "R0", or "peak(X)", "peak_time(X)", "final(X)" or "endemic(X)" of an output.
        `progress` wraps the list of points, as tqdm does.
        """
        from compartml.api.sweep import Sweep

        axes = self._axes(vary)
        if len({axis.label for axis in axes}) not in (1, 2):
            raise InputError(
                "a sweep varies one or two parameters", "for example --vary beta=0.1..0.5"
            )
        wanted, times = _listed(outcomes), self._times(until, step)
        return self._with_inputs(
            Sweep(self, self.analyze(at), axes, wanted, points, times, progress)
        )

    def sensitivity(
        self,
        vary: Mapping[str, Any],
        outcome: str = "R0",
        *,
        method: str = "prcc",
        samples: int | None = None,
        seed: int = 0,
        until: float | str = 365,
        step: float | str | None = None,
        at: float | str | None = None,
        progress: Callable[[list[Any]], Iterable[Any]] = iter,
    ) -> Sensitivity:
        """PRCC or Sobol indices of an outcome as in `sweep`, over values as in `sample`."""
        from compartml.api.sensitivity import Sensitivity

        spec, times, varied = self._spec, self._times(until, step), self._distributions(vary)
        found = Sensitivity(
            spec, self.analyze(at), varied, outcome, method, (samples, seed), times, progress
        )
        return self._with_inputs(found)

    def fit(
        self,
        data: Any,
        estimate: Mapping[str, Any] | Sequence[str] | str,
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
        progress: Callable[[list[Any]], Iterable[Any]] = iter,
    ) -> Fit:
        """Maximum likelihood. `data` is the path of a table, a DataFrame or a dict of columns.

        `estimate` has names, or names with bounds: {"beta": (0.1, 5), "gamma": None}. `observe`
        replaces the spec's observations. `until` ends the forecast, and `at` is as in `analyze`.
        `time` names the time column; it and the options after it are those of `series`.
        """
        from compartml.api.fit import Fit
        from compartml.api.fit_inputs import read_problem
        from compartml.files.options import ReadOptions

        spec, definition = self._spec, self._definition
        options = ReadOptions(sheet, encoding, decimal, dates, time)
        with guarding() as tables:
            problem = read_problem(spec, self._values, data, estimate, _listed(observe), options)
        end = None if until is None else spec.time(definition, until, "the end time")
        instant = None if at is None else spec.time(definition, at, "the instant")
        fit = Fit(self, problem, (starts, seed), end, instant, progress)
        return self._with_inputs(fit, tables)

    def report(
        self, path: str | Path, *, until: float | str | None = None, at: float | str | None = None
    ) -> list[Path]:
        """Writes everything to a .html, .md or .tex file, and returns the files written.

        The last two keep their figures in a folder beside them. `until` ends the runs shown.
        """
        from compartml.api.report import write_report

        with guarding(self._inputs):
            require_writable(Path(path))
            return write_report(self, Path(path), until, at)

    def export(self, to: str) -> str:
        """The model as a "python" module, an "sbml" or "latex" document, or a "dot" diagram."""
        if to == "python":
            from compartml.exchange.python import python_module

            return python_module(self._definition, self._heading)
        if to == "sbml":
            from compartml.exchange.sbml.writer import sbml_document

            return sbml_document(self._definition, self._heading)
        if to == "latex":
            from compartml.report.model_text import model_blocks
            from compartml.report.to_latex import latex_document

            return latex_document(self._heading, model_blocks(self._definition))
        if to == "dot":
            from compartml.exchange.dot import dot_graph

            return dot_graph(self._definition, self._heading)
        hint = suggest(to, EXPORT_FORMATS, f"the formats are {', '.join(EXPORT_FORMATS)}")
        raise InputError(f"cannot export to '{to}'", hint)

    def diagram(self, path: str | Path | None = None) -> Figure:
        """The compartments and flows as a matplotlib figure. Saved too, if given a path."""
        from compartml.report import plots
        from compartml.report.diagram import flow_diagram

        return plots.saved(flow_diagram(self._definition), path, self._inputs)

    def _axes(self, vary: Mapping[str, Span]) -> list[Axis]:
        from compartml.explore.axes import read_axis

        return [read_axis(self._spec, self._definition, name, span) for name, span in vary.items()]

    def _distributions(self, vary: Mapping[str, Any]) -> tuple[list[Axis], list[Distribution]]:
        from compartml.explore.axes import bare_axis
        from compartml.explore.sampling import read_distributions

        if not vary:
            raise InputError("nothing is varied", "for example --vary beta=0.1..0.5")
        self._spec.assignments(dict.fromkeys(vary, 1))
        axes = [bare_axis(self._spec, self._definition, label) for label in vary]
        return axes, read_distributions(self._spec, self._definition, axes, vary.values())

    def _times(self, until: float | str, step: float | str | None) -> np.ndarray:
        from compartml.solve.solution import output_times

        spec, definition = self._spec, self._definition
        spacing = None if step is None else spec.time(definition, step, "the step")
        return output_times(spec.time(definition, until, "the end time"), spacing, definition.size)

    def __repr__(self) -> str:
        definition = self._definition
        return (
            f"<Model {self._heading!r}: {definition.size} states, {len(definition.parameters)} "
            "parameters>"
        )

    def _repr_markdown_(self) -> str:
        from compartml.report.model_text import equations_block
        from compartml.report.to_markdown import markdown_text

        equations = equations_block(self._definition).latex
        return f"**{markdown_text(self._heading)}**\n\n$$\n{equations}\n$$"
