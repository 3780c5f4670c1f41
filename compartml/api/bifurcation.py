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

from compartml.analysis import (
    BifurcationFormulas,
    BranchPoint,
    CentreManifold,
    bifurcation_diagram,
    formulas_for_all_values,
    require_equilibria,
    stretches,
)
from compartml.api.analysis import Analysis, heading_of, results_of
from compartml.api.shown import Shown
from compartml.errors import InputError, suggest
from compartml.explore.axes import Axis
from compartml.explore.default_axis import default_axis
from compartml.notation.formulas import formula_text
from compartml.report import layout
from compartml.report.bifurcation_text import (
    condition_blocks,
    condition_lines,
    diagram_notes,
    direction_sentence,
    formula_notes,
    formulas_data,
    lasting_direction,
    no_formulas_text,
)
from compartml.report.blocks import Block, paragraph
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

    If the spec lacks values, there are no branches, and `formulas` is the answer.

    Attributes:
        parameter: The parameter that was varied.
        direction: At R0 = 1, "forward" or "backward". None if a note says why there is none,
            or if it depends on values that the spec lacks.
        a: The centre-manifold coefficient (Castillo-Chavez and Song 2004). The bifurcation is
            backward if it is positive.
        b: The derivative of the growth rate by the parameter, at R0 = 1.
        condition: A sympy expression that is positive where the bifurcation is backward, if there
            is a short one.
        formulas: That condition as an inequality, with a and b as formulas, if there are any.
        points: The folds, Hopf points and transcritical points.
        branches: The curves of equilibria.
        notes: What to know before quoting the diagram.
    """

    def __init__(self, analysis: Analysis, axis: Axis | None) -> None:
        base = self._base = results_of(analysis)
        self._heading = heading_of(analysis)
        self._names = base.definition.state_names
        self._kept = np.flatnonzero(~base.instant.counters).tolist()
        self.direction: str | None = None
        self.a: float | None = None
        self.b: float | None = None
        self.points: list[SpecialPoint] = []
        self.branches: list[Branch] = []
        self._sentence: str | None = None
        if (base.with_values(axis.at(axis.values[-1])) if axis else base).missing_parameters:
            self._range = None
            self._find_formulas(axis.label if axis else None)
        else:
            self._range = axis or default_axis(base)
            self._follow_branches(self._range)
        self.condition = self.formulas.condition if self.formulas else None

    def _find_formulas(self, name: str | None) -> None:
        found = formulas_for_all_values(self._base, name)
        if not isinstance(found, BifurcationFormulas):
            missing = self._base.missing_parameters
            raise InputError(
                f"a bifurcation diagram needs a value for {', '.join(missing)}, and there is no "
                f"formula for the direction: {no_formulas_text(self._base, found)}",
                f"give a value in the spec, or with --set {missing[0]}=...",
            )
        self.formulas: BifurcationFormulas | None = found
        self.parameter, self.direction = found.parameter, lasting_direction(found)
        self.notes = list(formula_notes(self._base))

    def _follow_branches(self, axis: Axis) -> None:
        if not axis.is_range:
            raise InputError(
                "a bifurcation diagram needs a range, not a list", f"write {axis.label}=0.1..0.5"
            )
        diagram = bifurcation_diagram(self._base, axis)
        self.parameter = axis.label
        if isinstance(diagram.manifold, CentreManifold):
            self.direction, self.a = diagram.manifold.direction, diagram.manifold.a
        self.b = diagram.b
        found = diagram.formulas
        self.formulas = found if isinstance(found, BifurcationFormulas) else None
        self.notes = list(diagram_notes(diagram, self._base, self.parameter))
        self._sentence = direction_sentence(diagram)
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

    @property
    def _axis(self) -> Axis:
        """Raises if there are no branches, for lack of values."""
        if self._range is None:
            require_equilibria(self._base)
        assert self._range is not None
        return self._range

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

        axis = self._axis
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
        labels = ("R0" if against_r0 else axis.label, output or label)
        return plots.saved(
            charts.bifurcation_chart(branches, points, labels, self._heading),
            path,
            self._inputs,
        )

    def to_csv(self, separator: str = ",") -> str:
        """A row for each point of each branch."""
        chunks, label = list[str](), self._axis.label
        for number, branch in enumerate(self.branches, start=1):
            columns: dict[str, Any] = {
                "branch": [number] * len(branch.values),
                "kind": [branch.kind] * len(branch.values),
                f"{label} value": branch.values,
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
            "range": self._range.values if self._range else None,
            "direction": self.direction,
            "a": self.a,
            "b": self.b,
            "condition": None if self.condition is None else formula_text(self.condition),
            "formulas": formulas_data(self.formulas) if self.formulas else None,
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
        has_numbers = self._range is not None
        found = self.formulas
        formulas = list(condition_lines(found, self._base, not has_numbers)) if found else []
        if not has_numbers:
            lines = [self._heading, "", *formulas, "", *layout.bullets(self.notes)]
            return layout.printable("\n".join(lines))
        low, high = self._axis.values
        lines = [f"{self._heading}, {self.parameter} from {low:g} to {high:g}", ""]
        lines += [*layout.wrapped(self._sentence or ""), *formulas]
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


def direction_blocks(bifurcation: Bifurcation) -> Iterator[Block]:
    """Whether it is forward or backward, and for which values, for a report."""
    if bifurcation._sentence:
        yield paragraph(bifurcation._sentence)
    if bifurcation.formulas:
        has_numbers = bifurcation._range is not None
        yield from condition_blocks(bifurcation.formulas, bifurcation._base, not has_numbers)
