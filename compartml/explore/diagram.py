"""The branches of equilibria over a range of one parameter, and their special points."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from compartml.analysis.bifurcation.direction import (
    CentreManifold,
    NoDirection,
    backward_condition,
    centre_manifold,
    main_threshold,
)
from compartml.analysis.caveats import SEVERAL_CONTAGIONS
from compartml.analysis.dynamics.steady import positive_root
from compartml.analysis.dynamics.timing import varies_in_time
from compartml.analysis.results import Results
from compartml.errors import ComputationError, InputError
from compartml.explore.axes import Axis
from compartml.explore.continuation import BranchPoint, Tracer, located
from compartml.numerics import matrices
from compartml.numerics.budget import Stop
from compartml.symbolic.expressions import Formula

_GRID, _PROBES = 41, (0.03, 0.27, 0.52, 0.76, 0.99)


@dataclass
class Diagram:
    axis: Axis
    # Each with its kind: "disease_free" or "endemic".
    branches: list[tuple[str, list[BranchPoint]]] = field(default_factory=list)
    points: list[tuple[str, BranchPoint]] = field(default_factory=list)
    # At the first value at which R0 = 1.
    manifold: CentreManifold | None = None
    b: float | None = None
    condition: Formula | None = None
    notes: list[str] = field(default_factory=list)


def default_axis(base: Results) -> Axis:
    """The parameter that R0 answers to most, from well below R0 = 1 to above it."""
    _require_equilibria(base)
    main = main_threshold(base)
    if main is None:
        raise InputError(
            "no parameter was found that takes R0 through 1",
            "choose one, as in --vary beta=0.1..0.5",
        )
    parameter, critical = main
    low, high = (
        min(critical / 4, parameter.number),
        max(critical * 2, min(parameter.number * 1.2, critical * 6)),
    )
    lowest, highest = (
        end[~np.isnan(parameter.value)].item()
        for end in base._study.declared.bounds(parameter.name)
    )
    ends = (
        max(float(f"{max(low, critical / 20):.2g}"), lowest),
        min(float(f"{high:.2g}"), highest),
    )
    return Axis(
        parameter.label,
        parameter.name,
        np.where(np.isnan(parameter.value), np.nan, 1.0),
        ends,
        True,
    )


def _require_equilibria(results: Results) -> None:
    study = results._study
    if study.missing:
        raise InputError(
            f"a bifurcation diagram needs a value for {', '.join(study.missing)}",
            f"give a value in the spec, or with --set {study.missing[0]}=...",
        )
    if study.definition.size > matrices.MOST_DENSE or not study.structure.is_written_out:
        message = (
            "stability along a branch needs all eigenvalues, and this model is too large for that"
        )
        raise ComputationError(
            message, "use up to 100 states, or `compartml sweep` for R0 and endemic levels"
        )
    if results._is_periodic:
        raise ComputationError(
            "a periodic model has no constant equilibria to follow",
            "--at T holds the rates as they are at T",
        )


class _Survey:
    def __init__(self, base: Results, axis: Axis) -> None:
        self.axis, self.diagram = axis, Diagram(axis)
        self.at = functools.cache(lambda value: base._changed(axis.at(value)))
        self.low, self.high = axis.values
        self.probes = [self.low + (self.high - self.low) * share for share in _PROBES]
        _require_equilibria(self.at(self.probes[2]))
        instants = [self.at(value)._study.instant for value in self.probes]
        if axis.name in base._study.set_by_events:
            raise InputError(
                f"an event has set {axis.name} by this instant",
                "vary another parameter, or choose an earlier --at",
            )
        self.instant = instants[2]
        laws = [instant.laws.weights.toarray() for instant in instants]
        if any(each.shape != laws[0].shape or not np.allclose(each, laws[0]) for each in laws):
            raise ComputationError(
                f"the conserved totals change with {axis.label}, so its equilibria form no "
                "branches",
                "vary another parameter",
            )
        self._tracers: list[tuple[Tracer, list[BranchPoint]]] = []

    def r0(self, value: float) -> float:
        return math.nan if (r0 := self.at(value).r0.value) is None else r0

    def _free_sample(self, value: float) -> BranchPoint | None:
        results = self.at(value)
        found = results.disease_free
        return (
            BranchPoint(value, results._study.free_state.state, found.eigenvalues, found.stability)
            if found.is_equilibrium
            else None
        )

    def _free_between(
        self, first: BranchPoint, last: BranchPoint, share: float
    ) -> BranchPoint | None:
        return self._free_sample(first.value + share * (last.value - first.value))

    def _add_crossing(self, first: BranchPoint, last: BranchPoint) -> None:
        """A change of stability away from R0 = 1, as at a second strain's own threshold."""
        if self.at(first.value)._study.free_state.is_one_of_many or not (
            len(first.eigenvalues) and len(last.eigenvalues)
        ):
            return
        found = located(functools.partial(self._free_between, first, last), first, last)
        if abs(found.critical.real) < 1e-7 * np.abs(found.eigenvalues).max():
            self.diagram.points.append(("hopf" if found.critical.imag else "transcritical", found))

    def follow_disease_free(self) -> list[float]:
        """Adds the disease-free branch, and returns the values at which R0 = 1."""
        grid, crossings = self.axis.grid(_GRID).tolist(), []
        for left, right in itertools.pairwise(grid):
            if (self.r0(left) - 1) * (self.r0(right) - 1) <= 0:
                root = brentq(
                    lambda value: np.nan_to_num(self.r0(value) - 1),
                    left,
                    right,
                    xtol=1e-300,
                    rtol=1e-13,
                    disp=False,
                )
                crossings += (
                    [root] if abs(self.r0(root) - 1) < 1e-8 and root not in crossings else []
                )
        values = sorted({*grid, *crossings})
        for exists, run in itertools.groupby(
            map(self._free_sample, values), key=lambda s: s is not None
        ):
            samples = [sample for sample in run if sample is not None]
            self.diagram.branches += (
                [("disease_free", samples)] if exists and len(samples) > 1 else []
            )
            self.diagram.points += [
                ("transcritical", s)
                for s in samples
                if s.value in crossings and not self.at(s.value)._study.free_state.is_one_of_many
            ]
            for first, last in itertools.pairwise(samples):
                is_listed = first.value in crossings or last.value in crossings
                if first.unstable_count != last.unstable_count and not is_listed:
                    self._add_crossing(first, last)
        return crossings

    def seeds(self, crossings: list[float]) -> Iterator[tuple[float, np.ndarray]]:
        for value in self.probes:
            results = self.at(value)
            states = results._endemic_states
            if not results.infected:
                states = [
                    results._study.free_state.state
                ] * results.disease_free.is_equilibrium + results._others.states
            yield from ((value, state) for state in states if state.any())
        # A branch that lies between two probes still starts from R0 = 1.
        for root, side in itertools.product(crossings, (1, -1)):
            value = root + side * 1e-3 * (self.high - self.low)
            if self.low < value < self.high:
                yield from ((value, state) for state in self.at(value)._endemic_states)

    def _is_known(self, value: float, state: np.ndarray) -> bool:
        instant = self.at(value)._study.instant
        totals = instant.laws.weights @ instant.values.initial_state
        for _, samples in self._tracers:
            for first, last in itertools.pairwise(
                samples if ((samples[0].state > 0) == (state > 0)).all() else ()
            ):
                if (first.value - value) * (last.value - value) <= 0 and first.value != last.value:
                    guess = first.state + (last.state - first.state) * (value - first.value) / (
                        last.value - first.value
                    )
                    found = positive_root(
                        instant.full, guess, ~instant.counters, instant.laws, totals
                    )
                    if found is not None and np.allclose(found, state, rtol=1e-5, atol=0):
                        return True
        return False

    def follow(self, value: float, state: np.ndarray) -> None:
        state = state * ~self.instant.counters
        if self._is_known(value, state):
            return
        tracer = Tracer(self.instant, self.axis, value, state)
        samples = tracer.trace()
        self._tracers.append((tracer, samples))
        kind = "endemic" if state[self.instant.infected].any() else "disease_free"
        self.diagram.branches += [(kind, samples)] * (len(samples) > 1)
        for name, sample in tracer.events:
            near = (
                other
                for _, other in self.diagram.points
                if math.isclose(other.value, sample.value, rel_tol=1e-5)
            )
            if not any(
                np.allclose(other.state, sample.state, atol=1e-4 * sample.state.max())
                for other in near
            ):
                self.diagram.points.append((name, sample))
        if tracer.has_stalled:
            self.diagram.notes.append(
                "A branch could not be followed to its end, as happens at a corner of min, max "
                "or if."
            )

    def add_direction(self, crossings: list[float]) -> None:
        diagram, label = self.diagram, self.axis.label
        if not crossings:
            diagram.notes.append(
                f"R0 does not pass through 1 in this range of {label}, so no direction is given."
            )
            return
        critical = self.at(crossings[0])
        scale = abs(crossings[0]) or self.high - self.low
        manifold = centre_manifold(lambda offset: self.at(crossings[0] + offset * scale))
        if isinstance(manifold, NoDirection):
            diagram.notes.append(
                f"No direction is given at R0 = 1 ({label} = {crossings[0]:.6g}): {manifold.value}."
            )
            return
        step = 1e-5 * scale
        above, below = (self.at(crossings[0] + k * step).growth_rate or 0.0 for k in (1, -1))
        diagram.manifold, diagram.b = manifold, (above - below) / (2 * step)
        condition = backward_condition(critical, label, manifold)
        if isinstance(condition, Stop):
            diagram.notes.append(f"The condition for the direction is left out: {condition.value}.")
        else:
            diagram.condition = condition
        if len(crossings) > 1:
            diagram.notes.append(
                f"R0 passes through 1 more than once; the direction is that at {label} = "
                f"{crossings[0]:.6g}."
            )


@np.errstate(all="ignore")
def survey(base: Results, axis: Axis) -> Diagram:
    if not axis.is_range:
        raise InputError(
            "a bifurcation diagram needs a range, not a list", f"write {axis.label}=0.1..0.5"
        )
    work = _Survey(base, axis)
    middle = work.at(work.probes[2])
    crossings = work.follow_disease_free() if middle.infected else []
    for value, state in work.seeds(crossings):
        work.follow(value, state)
    diagram = work.diagram
    if middle.infected:
        work.add_direction(crossings)
    diagram.points.sort(key=lambda point: point[1].value)
    if middle._study.structure.roles.rivals:
        diagram.notes.append(SEVERAL_CONTAGIONS)
    if varies_in_time(middle._study.declared):
        diagram.notes.append(f"The rates are held as they are at t = {middle._study.t:g}.")
    if not all(work.at(value).endemic_is_complete for value in work.probes):
        diagram.notes.append(
            "The branches start from equilibria found by a numerical search, so one may be missing."
        )
    diagram.notes = list(dict.fromkeys(diagram.notes))
    return diagram


def stretches(
    values: np.ndarray, stability: Sequence[str], special: set[float]
) -> Iterator[tuple[str, int, int]]:
    """The parts of a branch with one verdict, each by its first and last point."""
    # The verdict at a special point is on the edge, so a step takes that of its other end.
    steps = [stability[at + int(values[at] in special)] for at in range(len(values) - 1)]
    for verdict, run in itertools.groupby(range(len(steps)), key=steps.__getitem__):
        positions = list(run)
        yield verdict, positions[0], positions[-1] + 1
