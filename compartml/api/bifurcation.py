"""The public Bifurcation: the result of `Model.bifurcate`."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from compartml.analysis import BranchPoint, CentreManifold, bifurcation_diagram, stretches
from compartml.api.analysis import Analysis, heading_of, results_of
from compartml.api.shown import Shown
from compartml.errors import InputError, suggest
from compartml.explore.axes import Axis
from compartml.explore.default_axis import default_axis
from compartml.notation.formulas import formula_text
from compartml.numerics.budget import Stop
from compartml.report import layout
from compartml.report.bifurcation_text import diagram_notes, direction_sentences
from compartml.report.documents import SCHEMA, csv_chunks, plain
from compartml.symbolic.pickling import as_written

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A branch that ends within this share of the range from a crossing ends at the crossing.
_MEETING = 1e-3


@dataclass(frozen=True)
class SpecialPoint:
    """A point at which an equilibrium gains or loses its stability.

    Attributes:
        kind: "transcritical" where two branches cross, "fold" where one turns back, and "hopf"
            where oscillations begin.
        value: The value of the parameter.
        r0: R0 at that value.
        state: The size of each compartment.
        period: At a Hopf point, the period of the small oscillations.
    """

    kind: str
    value: float
    r0: float | None
    state: dict[str, float]
    period: float | None


@dataclass(frozen=True)
class Branch:
    """A curve of equilibria, point by point.

    Attributes:
        kind: "disease_free" or "endemic".
        values: The parameter at each point.
        states: The size of each compartment at each point.
        stability: "stable", "unstable" or "undecided" at each point.
    """

    kind: str
    values: np.ndarray
    states: dict[str, np.ndarray]
    stability: list[str]


class Bifurcation(Shown):
    """The result of `Model.bifurcate`: how the equilibria change with one parameter.

    Attributes:
        parameter: The parameter that was varied.
        direction: At R0 = 1, "forward" or "backward". None if a note says why there is none.
        a: The centre-manifold coefficient (Castillo-Chavez and Song 2004). The bifurcation is
            backward if it is positive.
        b: The derivative of the growth rate by the parameter, at R0 = 1.
        condition: A sympy expression that is positive where the bifurcation is backward, if there
            is a short one.
        points: The folds, Hopf points and transcritical points.
        branches: The curves of equilibria.
        notes: What to know before quoting the diagram.
    """

    def __init__(self, analysis: Analysis, axis: Axis | None) -> None:
        base = self._base = results_of(analysis)
        self._heading, self._axis = heading_of(analysis), axis or default_axis(base)
        if not self._axis.is_range:
            raise InputError(
                "a bifurcation diagram needs a range, not a list",
                f"write {self._axis.label}=0.1..0.5",
            )
        diagram = bifurcation_diagram(base, self._axis)
        manifold = diagram.manifold if isinstance(diagram.manifold, CentreManifold) else None
        self.parameter = self._axis.label
        self.direction = manifold.direction if manifold else None
        self.a, self.b = manifold.a if manifold else None, diagram.b
        self.condition = None if isinstance(diagram.condition, Stop) else diagram.condition
        self.notes = list(diagram_notes(diagram, base, self.parameter))
        self._sentences = list(direction_sentences(diagram))
        self._names = base.definition.state_names
        self._kept = np.flatnonzero(~base.instant.counters).tolist()
        self.points = [self._point(kind, sample) for kind, sample in diagram.points]
        self.branches = [
            Branch(
                kind,
                np.array([sample.value for sample in samples]),
                {
                    self._names[at]: np.array([sample.state[at] for sample in samples])
                    for at in self._kept
                },
                [sample.stability for sample in samples],
            )
            for kind, samples in diagram.branches
        ]

    def __getstate__(self) -> dict[str, object]:
        return as_written(vars(self))

    def _r0(self, value: float) -> float | None:
        return self._base.with_values(self._axis.at(value)).r0.value

    def _point(self, kind: str, sample: BranchPoint) -> SpecialPoint:
        state = {self._names[at]: float(sample.state[at]) for at in self._kept}
        period = 2 * math.pi / abs(sample.critical.imag) if kind == "hopf" else None
        return SpecialPoint(kind, float(sample.value), self._r0(sample.value), state, period)

    def _members(self, output: str | None) -> list[str]:
        """The states that add up to what is drawn."""
        definition, known = self._base.definition, [self._names[at] for at in self._kept]
        if output is None:
            # The infected of the first population: people, and not their mosquitoes too.
            instant = self._base.instant
            groups = (
                [self._names[at] for at in group if instant.infected[at]]
                for group in instant.full.populations
            )
            return next(filter(None, groups), known[:1])
        whole = definition.compartments.get(output.removeprefix("sum(").removesuffix(")"))
        members = whole.entry_names if whole else [output.replace(" ", "")]
        if not set(members) <= set(known):
            raise InputError(
                f"cannot draw '{output}'", suggest(output, known, "name a compartment")
            )
        return members

    def plot(
        self, path: str | Path | None = None, *, output: str | None = None, against_r0: bool = False
    ) -> Figure:
        """The diagram, with unstable parts dashed. By default it shows the infected hosts."""
        from compartml.report import charts, plots

        members, special = self._members(output), {point.value for point in self.points}

        def across(values: Any) -> np.ndarray:
            return np.array(list(map(self._r0, values)) if against_r0 else values, dtype=float)

        branches = [
            (
                b.kind,
                across(b.values),
                np.sum([b.states[m] for m in members], axis=0),
                stretches(b.values, b.stability, special),
            )
            for b in self.branches
        ]
        points = [
            (p.kind, across([p.value])[0], sum(p.state[m] for m in members)) for p in self.points
        ]
        label = " + ".join(members if len(members) <= 5 else [members[0], "...", members[-1]])
        labels = ("R0" if against_r0 else self.parameter, output or label)
        return plots.saved(
            charts.bifurcation_chart(branches, points, labels, self._heading),
            path,
            self._inputs,
        )

    def to_csv(self, separator: str = ",") -> str:
        """A row for each point of each branch."""
        chunks: list[str] = []
        for number, branch in enumerate(self.branches, start=1):
            columns: dict[str, Any] = {
                "branch": [number] * len(branch.values),
                "kind": [branch.kind] * len(branch.values),
                f"{self.parameter} value": branch.values,
                "stability": branch.stability,
            }
            has_heading = number == 1
            chunks += csv_chunks(columns | branch.states, separator, has_heading)
        return "".join(chunks)

    def to_dict(self) -> dict[str, Any]:
        """What `bifurcate --json` prints."""
        data = {
            "schema": SCHEMA,
            "parameter": self.parameter,
            "range": self._axis.values,
            "direction": self.direction,
            "a": self.a,
            "b": self.b,
            "condition": None if self.condition is None else formula_text(self.condition),
            "points": list(map(dataclasses.asdict, self.points)),
            "branches": list(map(dataclasses.asdict, self.branches)),
            "notes": self.notes,
        }
        return plain(data)

    def _spans(self, branch: Branch) -> Iterator[str]:
        verdicts = stretches(
            branch.values, branch.stability, {point.value for point in self.points}
        )
        values, (low, high) = branch.values.copy(), self._axis.values
        # Continuation stops just short of the point where a branch meets another.
        for end, point in itertools.product((0, -1), self.points):
            gap = abs(point.value - values[end]) / (high - low)
            if point.kind == "transcritical" and gap < _MEETING and low < values[end] < high:
                values[end] = point.value
        for verdict, first, last in verdicts:
            yield f"{verdict} from {values[first]:.4g} to {values[last]:.4g}"

    def __repr__(self) -> str:
        low, high = self._axis.values
        lines = [f"{self._heading}, {self.parameter} from {low:g} to {high:g}", ""]
        lines += [line for sentence in self._sentences for line in layout.wrapped(sentence)]
        if self.condition is not None and not self.condition.is_number:
            lines += layout.wrapped(
                f"It is backward where {formula_text(self.condition)} > 0.", "", "    "
            )
        lines += self._table_of_points()
        lines.append("")
        for branch in self.branches:
            label = branch.kind.replace("_", "-").ljust(14)
            lines += layout.items(list(self._spans(branch)), label)
        lines += layout.bullets(self.notes)
        return layout.printable("\n".join(lines))

    def _table_of_points(self) -> list[str]:
        if not self.points:
            return ["There is no special point in this range."]
        members = self._members(None)
        drawn = "infected hosts" if self._base.infected else members[0]
        rows = [["", self.parameter, "R0", drawn, "period"]]
        for point in self.points:
            size = sum(point.state[member] for member in members)
            numbers = (point.value, point.r0, size, point.period)
            rows.append([point.kind, *map(layout.number, numbers)])
        if not any(point.period for point in self.points):
            rows = [row[:-1] for row in rows]
        return ["", *layout.table(rows)]


def direction_in_words(bifurcation: Bifurcation) -> list[str]:
    """The sentences that say whether it is forward or backward, for a report."""
    return bifurcation._sentences
