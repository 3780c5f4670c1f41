"""The public Sensitivity: the result of `Model.sensitivity`."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.api.analysis import Analysis
from compartml.api.estimate import Estimate
from compartml.api.shown import Shown
from compartml.errors import ComputationError, InputError, suggest
from compartml.explore.axes import Axis
from compartml.explore.global_sensitivity import partial_rank_correlations, sobol_indices
from compartml.explore.outcomes import outcomes_at
from compartml.explore.sampling import notes_on_cuts
from compartml.model.spec import Spec
from compartml.report import layout
from compartml.report.documents import SCHEMA, csv_chunks, plain

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# With the default number of samples.
_METHODS = {"prcc": (partial_rank_correlations, 500), "sobol": (sobol_indices, 256)}
_TITLES = {"prcc": "PRCC", "first_order": "first order", "total": "total"}


class Sensitivity(Shown):
    """`indices[name][kind]`, largest first. The kinds are "prcc", or "first_order" and "total"."""

    def __init__(
        self,
        spec: Spec,
        base: Analysis,
        varied: tuple[Sequence[Axis], Sequence[Any]],
        outcome: str,
        method: str,
        sampling: tuple[int | None, int],
        times: np.ndarray,
        progress: Callable[[list[Any]], Iterable[Any]],
    ) -> None:
        if method not in _METHODS:
            hint = suggest(method, _METHODS, 'use "prcc" or "sobol"')
            raise InputError(f"unknown method '{method}'", hint)
        (axes, distributions), (samples, self.seed) = varied, sampling
        estimator, usual = _METHODS[method]
        self.outcome, self.method = outcome, method
        self.samples = usual if samples is None else samples
        self.notes: list[str] = []
        self._heading = base._heading

        def evaluate(table: np.ndarray) -> np.ndarray:
            found, self.notes = outcomes_at(spec, base, axes, table, [outcome], times, progress)
            if np.isnan(found[outcome]).any():
                raise ComputationError(
                    f"{outcome} does not exist in every sample. {' '.join(self.notes)}".rstrip("."),
                    "narrow the ranges, since the samples that are left would be biased",
                )
            self.notes += [
                f"Some values of {axis.label} are below zero."
                for axis, row in zip(axes, table, strict=True)
                if row.min() < 0 < np.median(row)
            ]
            return found[outcome]

        found = estimator(evaluate, distributions, self.samples, self.seed)
        order = np.argsort(-np.abs(list(found.values())[-1][:, 0]), kind="stable")
        self.indices = {
            axes[at].label: {
                kind: Estimate(float(rows[at, 0]), (float(rows[at, 1]), float(rows[at, 2])))
                for kind, rows in found.items()
            }
            for at in order
        }
        self.notes += notes_on_cuts(axes, distributions)
        if method == "prcc":
            self.notes.append("PRCC measures only effects that run one way; Sobol indices, any.")

    def _rows(self) -> dict[str, np.ndarray]:
        """By kind, a row (value, low, high) for each parameter."""
        each = list(self.indices.values())
        return {k: np.array([[x[k].value, *x[k].interval] for x in each]) for k in each[0]}

    def plot(self, path: str | Path | None = None) -> Figure:
        """Bars, with their intervals."""
        from compartml.report import charts, plots

        bars = {_TITLES[kind]: rows for kind, rows in self._rows().items()}
        label = f"{'PRCC with' if self.method == 'prcc' else 'Sobol index of'} {self.outcome}"
        return plots.saved(
            charts.interval_chart(list(self.indices), bars, label, self._heading),
            path,
            self._inputs,
        )

    def to_csv(self, separator: str = ",") -> str:
        columns: dict[str, Any] = {"parameter": list(self.indices)}
        for kind, rows in self._rows().items():
            columns |= dict(zip((kind, f"{kind} low", f"{kind} high"), rows.T, strict=True))
        return "".join(csv_chunks(columns, separator))

    def to_dict(self) -> dict[str, Any]:
        """What `sensitivity --json` prints."""
        indices = {
            name: {kind: dataclasses.asdict(estimate) for kind, estimate in kinds.items()}
            for name, kinds in self.indices.items()
        }
        settings = {k: getattr(self, k) for k in ("outcome", "method", "samples", "seed", "notes")}
        return plain({"schema": SCHEMA, **settings, "indices": indices})

    def __repr__(self) -> str:
        table = [["", *(text for kind in self._rows() for text in (_TITLES[kind], "95% interval"))]]
        for name, kinds in self.indices.items():
            cells = (
                (f"{x.value:.3f}", "{:.3f} to {:.3f}".format(*x.interval)) for x in kinds.values()
            )
            table.append([name, *(text for pair in cells for text in pair)])
        lines = [f"{self._heading}: {self.outcome}, {self.samples:,} samples, seed {self.seed}", ""]
        lines += layout.table(table) + [""] * bool(self.notes)
        lines += [line for note in self.notes for line in layout.wrapped(note, "  - ")]
        return layout.printable("\n".join(lines))
