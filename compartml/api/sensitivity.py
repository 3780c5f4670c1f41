"""The public Sensitivity: the result of `Model.sensitivity`."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from compartml.api.shown import Shown
from compartml.api.state import ModelState, Time
from compartml.api.varying import axes_with_distributions, exploration_of
from compartml.errors import ComputationError, InputError, suggest
from compartml.explore.estimate import Estimate
from compartml.explore.global_sensitivity import partial_rank_correlations, sobol_indices
from compartml.explore.progress import Progress
from compartml.explore.sampling import GivenDistribution, cuts_among
from compartml.explore.spec_sampling import SpecSampling
from compartml.explore.workers import Workers
from compartml.report import layout
from compartml.report.documents import SCHEMA, Columns, csv_chunks, plain
from compartml.report.explore_notes import outcome_notes, sensitivity_notes, source_notes

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Each method, with its default number of samples.
_METHODS = {"prcc": (partial_rank_correlations, 500), "sobol": (sobol_indices, 256)}
_TITLES = {"prcc": "PRCC", "first_order": "first order", "total": "total"}


class Sensitivity(Shown):
    """How much each uncertain value matters to an outcome, from `Model.sensitivity`.

    Attributes:
        indices (dict[str, dict[str, Estimate]]): For each varied name, the most important first,
            its indices by kind. `"prcc"` runs from -1 to 1. The Sobol indices are shares of the
            outcome's variance: `"first_order"` is that of the value alone, and `"total"` adds its
            interactions with the others.
        outcome (str): The outcome, such as `"R0"`.
        method (str): `"prcc"` or `"sobol"`.
        samples (int): The number of samples.
        seed (int): The seed that gives these samples again.
        notes (list[str]): What to know before quoting the indices.
    """

    def __init__(
        self,
        state: ModelState,
        vary: Mapping[str, GivenDistribution] | None,
        outcome: str,
        method: str,
        samples: int | None,
        seed: int,
        times: np.ndarray,
        at: Time | None,
        workers: Workers,
        progress: Progress,
    ) -> None:
        from_spec = None
        if vary is None:
            # The estimators then draw shares from 0 to 1, which the spec turns into values.
            from_spec = SpecSampling(state.spec, state.definition, outcome)
            axes, distributions = from_spec.axes, [stats.uniform()] * len(from_spec.axes)
        else:
            axes, distributions = axes_with_distributions(state, vary)
        origins = source_notes(from_spec.sources) if from_spec else []
        exploration = exploration_of(state, axes, times, at)
        if method not in _METHODS:
            hint = suggest(method, _METHODS, 'use "prcc" or "sobol"')
            raise InputError(f"unknown method '{method}'", hint)
        estimator, usual = _METHODS[method]
        self.outcome, self.method, self.seed = outcome, method, seed
        self.samples = usual if samples is None else samples
        self.notes: list[str] = []
        self._heading, self._inputs = state.heading, state.inputs

        def evaluate(table: np.ndarray) -> np.ndarray:
            """The estimator calls this once, with all its samples."""
            table = from_spec.values_at(table) if from_spec else table
            found = exploration.outcomes_at(list(table), [outcome], workers, progress)
            if np.isnan(found.values[outcome]).any():
                reasons = " ".join([*outcome_notes(found), *origins])
                raise ComputationError(
                    f"{outcome} does not exist in every sample. {reasons}".rstrip("."),
                    "narrow the ranges, since the samples that are left would be biased",
                )
            rows = zip(axes, table, strict=True)
            below_zero = [axis.label for axis, row in rows if row.min() < 0 < np.median(row)]
            cuts = cuts_among(distributions)
            self.notes = [*origins, *sensitivity_notes(found, below_zero, cuts, method)]
            return found.values[outcome]

        found = estimator(evaluate, distributions, self.samples, self.seed)
        # The last kind, which is the PRCC or the total index, decides the order.
        deciding = list(found.values())[-1]
        self.indices: dict[str, dict[str, Estimate]] = {}
        for row in np.argsort(-np.abs(deciding[:, 0]), kind="stable").tolist():
            kinds = self.indices[axes[row].label] = {}
            for kind, rows in found.items():
                value, low, high = rows[row].tolist()
                kinds[kind] = Estimate(value, (low, high))

    def _rows(self) -> dict[str, np.ndarray]:
        """By kind, a row (value, low, high) for each parameter."""
        each = list(self.indices.values())
        return {k: np.array([[x[k].value, *x[k].interval] for x in each]) for k in each[0]}

    def plot(self, path: str | Path | None = None) -> Figure:
        """Draws the indices as bars, with their 95% intervals.

        Args:
            path: A .png, .svg or .pdf file to save the figure in.
        """
        from compartml.report import charts, plots

        bars = {_TITLES[kind]: rows for kind, rows in self._rows().items()}
        label = f"{'PRCC with' if self.method == 'prcc' else 'Sobol index of'} {self.outcome}"
        return plots.saved(
            charts.interval_chart(list(self.indices), bars, label, self._heading),
            path,
            self._inputs,
        )

    def to_csv(self, separator: str = ",") -> str:
        """Gives a table with a row for each varied name: its indices and their intervals.

        Args:
            separator: What stands between the cells of a row.
        """
        columns: Columns = {"parameter": list(self.indices)}
        for kind, rows in self._rows().items():
            columns |= dict(zip((kind, f"{kind} low", f"{kind} high"), rows.T, strict=True))
        return "".join(csv_chunks(columns, separator))

    def to_dict(self) -> dict[str, Any]:
        """Gives what `compartml sensitivity --json` prints, as dicts, lists and numbers."""
        indices = {
            name: {kind: dataclasses.asdict(estimate) for kind, estimate in kinds.items()}
            for name, kinds in self.indices.items()
        }
        settings = {k: getattr(self, k) for k in ("outcome", "method", "samples", "seed", "notes")}
        return plain({"schema": SCHEMA, **settings, "indices": indices})

    def __repr__(self) -> str:
        header = [""]
        for kind in self._rows():
            header += [_TITLES[kind], "95% interval"]
        table = [header]
        for name, kinds in self.indices.items():
            row = [name]
            for estimate in kinds.values():
                low, high = estimate.interval
                row += [f"{estimate.value:.3f}", f"{low:.3f} to {high:.3f}"]
            table.append(row)
        lines = [f"{self._heading}: {self.outcome}, {self.samples:,} samples, seed {self.seed}", ""]
        lines += layout.table(table)
        if self.notes:
            lines += ["", *layout.bullets(self.notes)]
        return layout.printable("\n".join(lines))
