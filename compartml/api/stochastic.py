"""The public StochasticRuns: the result of `Model.simulate_stochastic`."""

from __future__ import annotations

import dataclasses
import math
import secrets
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from compartml import limits
from compartml.analysis import Branching, Missing, branching, effective_numbers
from compartml.api.bands import Bands
from compartml.api.state import ModelState
from compartml.errors import CompartmlWarning, InputError, WaitWarning
from compartml.explore.draws import Sampling, draw
from compartml.explore.progress import Progress
from compartml.explore.quantiles import Quantiles
from compartml.native.choice import is_native
from compartml.report import layout
from compartml.report.documents import SCHEMA, Columns, csv_chunks, plain
from compartml.report.reasons import reason_text
from compartml.report.run_warnings import describe_concerns, describe_wait
from compartml.solve.outputs import Output, compartment_output, counted, read_request, with_counter
from compartml.solve.reader import Reader
from compartml.solve.solution import Solution, require_values
from compartml.solve.stochastic.effort import long_wait
from compartml.solve.stochastic.runs import start_concerns
from compartml.syntax.tokens import canonical_name


@dataclass(frozen=True)
class MajorOutbreak:
    """How likely the first cases are to start a major outbreak, and not to die out by chance.

    Attributes:
        chance: The probability by the branching process, or None if that does not apply.
        simulated: The share of the runs that had a major outbreak, or None if there can be none
            or `chance` is None.
        standard_error: The standard error of `simulated`.
        reason: Why `chance` is None, if it is.
    """

    chance: float | None
    simulated: float | None
    standard_error: float | None
    reason: str | None


class StochasticRuns(Bands):
    """Random runs with whole individuals, from `Model.simulate_stochastic`.

    Attributes:
        t (numpy.ndarray): The output times.
        seed (int): The seed that gives these runs again.
        major_outbreak (MajorOutbreak): The chance of a major outbreak, in theory and in these runs.
    """

    def __init__(
        self,
        state: ModelState,
        times: np.ndarray,
        outputs: list[str],
        sampling: Sampling,
        progress: Progress,
    ) -> None:
        definition, values, runs = state.definition, state.values, sampling.runs
        most = limits.OUTPUT_VALUES // (len(times) * definition.size)
        if not isinstance(runs, int | np.integer) or not 1 <= runs <= most:
            hint = f"give from 1 to {most:,}; a larger step leaves room for more"
            raise InputError(f"the number of runs cannot be {runs}", hint)
        require_values(values)
        self.t = times
        self.seed = secrets.randbits(32) if sampling.seed is None else sampling.seed
        self._spec, self._values, self._count = state.spec, values, int(runs)
        self._heading, self._time_unit = state.heading, definition.time_unit
        self._inputs = state.inputs
        # The model with a counter for each flow whose incidence or total is an output.
        self._counting = values
        names = outputs or list(definition.compartments)
        requests = filter(None, (read_request(canonical_name(name)) for name in names))
        for flow in dict.fromkeys(request.name for request in requests if request.measure):
            self._counting, _ = with_counter(self._counting, flow)
        blank = Solution(self._counting, times[:1], self._counting.initial_state[None])
        self._shapes = {name: self._read(name, blank) for name in names}
        theory = branching(values)
        weights = np.zeros(self._counting.definition.size)
        if isinstance(theory, Branching):
            weights[: definition.size] = theory.weights
        for warning in describe_concerns(start_concerns(values)):
            warnings.warn(warning, CompartmlWarning, stacklevel=3)
        if not sampling.leap:
            is_compiled = is_native(sampling.backend, definition, True)
            if wait := long_wait(values, float(times[-1]), self._count, is_compiled):
                warnings.warn(describe_wait(wait), WaitWarning, stacklevel=3)
        self._paths = draw(self._counting, times, sampling, self.seed, weights, progress)
        self.major_outbreak = self._outbreak(theory)

    def _outbreak(self, theory: Branching | Missing) -> MajorOutbreak:
        if isinstance(theory, Missing):
            return MajorOutbreak(None, None, None, reason_text(theory))
        if not theory.weights.any():
            return MajorOutbreak(0.0, None, None, None)
        share = float((self._paths.highest >= 1).mean())
        return MajorOutbreak(theory.chance, share, math.sqrt(share * (1 - share) / len(self)), None)

    def _read(self, name: str, solution: Solution) -> Output:
        request = read_request(canonical_name(name))
        if request is None or not request.measure:
            states = solution.states[:, : self._values.definition.size]
            solution = replace(solution, values=self._values, states=states)
            return Reader(self._spec, solution, effective_numbers)(name)
        counter = f"cumulative({request.name})"
        if counter not in solution.definition.compartments:
            raise InputError(f"'{name}' was not counted", f'ask for it with outputs=["{name}"]')
        return request.narrowed(counted(compartment_output(solution, counter), request), name)

    def _outputs(self, name: str) -> Iterator[Output]:
        for run, phases in enumerate(self._paths.phases):
            states = self._paths.states[..., run]
            yield self._read(name, Solution(self._counting, self.t, states, phases))

    def __len__(self) -> int:
        """Gives the number of runs."""
        return self._count

    def __getitem__(self, name: str) -> np.ndarray:
        """Gives an output of every run.

        Args:
            name: An output, as for a `Run`. An incidence or a cumulative count must be among the
                `outputs` that were given to `Model.simulate_stochastic`.

        Returns:
            An array with an axis for the runs, one for time, and one more for each index.
        """
        definition = self._values.definition
        if name in definition.compartments:
            sizes = self._paths.states[:, definition.slices[name]].transpose(2, 0, 1)
            return sizes.reshape(*sizes.shape[:2], *definition.compartments[name].shape).copy()
        return np.array([output.values for output in self._outputs(name)])

    def _summary(self, name: str) -> Quantiles:
        return Quantiles.exact(self[name])

    def _csv_chunks(self, separator: str) -> Iterator[str]:
        for run, outputs in enumerate(zip(*map(self._outputs, self._shapes), strict=True)):
            table: Columns = {"run": [run] * len(self.t), "t": self.t}
            table |= {key: x for output in outputs for key, x in output.columns.items()}
            yield from csv_chunks(table, separator, header=run == 0)

    def to_csv(self, separator: str = ",") -> str:
        """Gives a table with the columns `run` and `t`, then the outputs.

        Args:
            separator: What stands between the cells of a row.
        """
        return "".join(self._csv_chunks(separator))

    def to_dict(self) -> dict[str, Any]:
        """Gives what `compartml simulate --stochastic --json` prints."""
        outputs: dict[str, list[np.ndarray]] = {}
        for name in self._shapes:
            for output in self._outputs(name):
                for key, column in output.columns.items():
                    outputs.setdefault(key, []).append(column)
        data = {"schema": SCHEMA, "runs": len(self), "seed": self.seed, "t": self.t}
        outbreak = dataclasses.asdict(self.major_outbreak)
        return plain(data | {"outputs": outputs, "major_outbreak": outbreak})

    def __repr__(self) -> str:
        found = self.major_outbreak
        sentence = (
            f"The branching process gives no chance of a major outbreak here: {found.reason}."
            if found.chance is None
            else f"The chance of a major outbreak is {found.chance:.4g} by the branching process"
        )
        if found.simulated is not None and len(self) > 1:
            sentence += f"; {round(found.simulated * len(self)):,} of these runs had one"
        runs = layout.counted(len(self), "stochastic run")
        lines = [f"{self._heading}, {runs}, seed {self.seed}", "", *self._final_table(), ""]
        return layout.printable("\n".join(lines + layout.wrapped(sentence.rstrip(".") + ".")))


def stochastic_csv(runs: StochasticRuns, separator: str) -> Iterator[str]:
    """The text of `to_csv` in pieces, for a command that prints more than fits in memory."""
    return runs._csv_chunks(separator)
