"""The branches of equilibria over a range of one parameter, and their special points.

The disease-free branch is found on a grid, with the values at which R0 = 1. The endemic branches
are followed by continuation, from the equilibria at five values across the range and on each side
of R0 = 1. For SIR with births, varying beta gives a stable disease-free branch up to R0 = 1, where
a stable endemic branch leaves it.

A closed loop of equilibria that lies wholly between two of those values would be missed. Periodic
solutions are not followed.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from compartml.analysis.bifurcation.condition import BifurcationFormulas
from compartml.analysis.bifurcation.confirmation import STEP_FOR_B, formulas_at
from compartml.analysis.bifurcation.continuation import (
    BranchPoint,
    BranchTracer,
    ParameterRange,
    PointKind,
    located,
)
from compartml.analysis.bifurcation.direction import (
    CentreManifold,
    centre_manifold,
)
from compartml.analysis.dynamics.log_newton import positive_root
from compartml.analysis.reasons import Missing
from compartml.analysis.results import Results
from compartml.errors import ComputationError, InputError
from compartml.numerics import matrices
from compartml.symbolic.expressions import Reason

_GRID_POINTS = 41
# The shares of the range at which endemic equilibria are sought. They avoid round values, at which
# a special point is likely to lie.
_PROBES = (0.03, 0.27, 0.52, 0.76, 0.99)
# They are also sought this share of the range away from R0 = 1.
_BESIDE_THRESHOLD = 1e-3
# The relative error allowed in the value at which R0 = 1, and in R0 there. A jump fails the second.
_ROOT_RTOL, _R0_TOLERANCE = 1e-13, 1e-8
# An eigenvalue is on the imaginary axis if its real part is below this share of the largest.
_ON_THE_AXIS = 1e-7
# Two points are the same if their values and states are this close, relatively.
_SAME_VALUE, _SAME_STATE = 1e-5, 1e-4


@dataclass
class Diagram:
    # Each with its kind: "disease_free" or "endemic".
    branches: list[tuple[str, list[BranchPoint]]] = field(default_factory=list)
    points: list[tuple[PointKind, BranchPoint]] = field(default_factory=list)
    # The values at which R0 = 1, or None if the model has no infection.
    crossings: list[float] | None = None
    # The direction at the first of them, or why there is none.
    manifold: CentreManifold | Missing | None = None
    b: float | None = None
    # The same for all values, or why it has no formulas.
    formulas: BifurcationFormulas | Reason | None = None
    # Whether a branch could not be followed to its end.
    has_stalled: bool = False
    # Whether the equilibria from which branches were followed are known to be all.
    is_complete: bool = True


def require_equilibria(results: Results) -> None:
    """Raises unless the model has branches of equilibria that can be followed."""
    if missing := results.missing_parameters:
        raise InputError(
            f"a bifurcation diagram needs a value for {', '.join(missing)}",
            f"give a value in the spec, or with --set {missing[0]}=...",
        )
    if results.definition.size > matrices.MOST_DENSE or not results.structure.is_written_out:
        raise ComputationError(
            "stability along a branch needs all eigenvalues, and this model is too large for that",
            "use up to 100 states, or `compartml sweep` for R0 and endemic levels",
        )
    if results.is_periodic:
        raise ComputationError(
            "a periodic model has no constant equilibria to follow",
            "--at T holds the rates as they are at T",
        )


@np.errstate(all="ignore")
def bifurcation_diagram(base: Results, axis: ParameterRange) -> Diagram:
    return _Survey(base, axis).diagram()


class _Survey:
    def __init__(self, base: Results, axis: ParameterRange) -> None:
        self._axis, self._diagram = axis, Diagram()
        self._at = functools.cache(lambda value: base.with_values(axis.at(value)))
        self._low, self._high = axis.values
        self._probes = [self._low + (self._high - self._low) * share for share in _PROBES]
        self._middle: Results = self._at(self._probes[len(_PROBES) // 2])
        self._followed: list[list[BranchPoint]] = []
        require_equilibria(self._middle)
        if axis.name in base.set_by_events:
            raise InputError(
                f"an event has set {axis.name} by this instant",
                "vary another parameter, or choose an earlier --at",
            )
        first, *others = (self._at(value).instant.laws.weights.toarray() for value in self._probes)
        if any(each.shape != first.shape or not np.allclose(each, first) for each in others):
            raise ComputationError(
                f"the conserved totals change with {axis.label}, so its equilibria form no "
                "branches",
                "vary another parameter",
            )

    def diagram(self) -> Diagram:
        diagram, crossings = self._diagram, []
        if self._middle.infected:
            crossings = diagram.crossings = self._crossings()
            self._add_disease_free(crossings)
        for value, state in self._starting_points(crossings):
            self._follow(value, state)
        if crossings:
            self._add_direction(crossings[0])
        diagram.points.sort(key=lambda point: point[1].value)
        diagram.is_complete = all(self._at(value).endemic_is_complete for value in self._probes)
        return diagram

    def _excess(self, value: float) -> float:
        """R0 - 1, or NaN where there is no R0."""
        r0 = self._at(value).r0.value
        return math.nan if r0 is None else r0 - 1

    def _crossings(self) -> list[float]:
        found = []
        for left, right in itertools.pairwise(self._axis.grid(_GRID_POINTS).tolist()):
            if not self._excess(left) * self._excess(right) <= 0:
                continue
            root = brentq(
                lambda value: np.nan_to_num(self._excess(value)),
                left,
                right,
                xtol=np.finfo(float).tiny,
                rtol=_ROOT_RTOL,
                disp=False,
            )
            if abs(self._excess(root)) < _R0_TOLERANCE and root not in found:
                found.append(root)
        return found

    def _disease_free_at(self, value: float) -> BranchPoint | None:
        results = self._at(value)
        found = results.disease_free
        if not found.is_equilibrium:
            return None
        return BranchPoint(value, results.free_state.state, found.eigenvalues, found.stability)

    def _add_disease_free(self, crossings: list[float]) -> None:
        values = sorted({*self._axis.grid(_GRID_POINTS).tolist(), *crossings})
        # The branch has a gap wherever the disease-free state is no equilibrium.
        for _, run in itertools.groupby(map(self._disease_free_at, values), key=bool):
            branch = [point for point in run if point is not None]
            if len(branch) > 1:
                self._diagram.branches.append(("disease_free", branch))
            for point in branch:
                if point.value in crossings and not self._at(point.value).free_state.is_one_of_many:
                    self._diagram.points.append(("transcritical", point))
            for first, last in itertools.pairwise(branch):
                is_listed = first.value in crossings or last.value in crossings
                if first.unstable_count != last.unstable_count and not is_listed:
                    self._add_change_of_stability(first, last)

    def _add_change_of_stability(self, first: BranchPoint, last: BranchPoint) -> None:
        """One that is away from R0 = 1, as at a second strain's own threshold."""
        has_eigenvalues = len(first.eigenvalues) and len(last.eigenvalues)
        if self._at(first.value).free_state.is_one_of_many or not has_eigenvalues:
            return

        def between(share: float) -> BranchPoint | None:
            return self._disease_free_at(first.value + share * (last.value - first.value))

        found = located(between, first, last)
        if abs(found.critical.real) < _ON_THE_AXIS * np.abs(found.eigenvalues).max():
            self._diagram.points.append(("hopf" if found.critical.imag else "transcritical", found))

    def _starting_points(self, crossings: list[float]) -> Iterator[tuple[float, np.ndarray]]:
        for value in self._probes:
            results = self._at(value)
            if results.infected:
                states = results.endemic_states
            elif results.disease_free.is_equilibrium:
                states = [results.free_state.state, *results.other_free_search.states]
            else:
                states = results.other_free_search.states
            yield from ((value, state) for state in states if state.any())
        # A branch that lies between two probes still starts from R0 = 1.
        for crossing, side in itertools.product(crossings, (1, -1)):
            value = crossing + side * _BESIDE_THRESHOLD * (self._high - self._low)
            if self._low < value < self._high:
                yield from ((value, state) for state in self._at(value).endemic_states)

    def _is_on_a_known_branch(self, value: float, state: np.ndarray) -> bool:
        instant = self._at(value).instant
        totals = instant.laws.weights @ instant.values.initial_state
        for branch in self._followed:
            if ((branch[0].state > 0) != (state > 0)).any():
                continue
            for first, last in itertools.pairwise(branch):
                if first.value == last.value or (first.value - value) * (last.value - value) > 0:
                    continue
                share = (value - first.value) / (last.value - first.value)
                guess = first.state + share * (last.state - first.state)
                found = positive_root(instant.full, guess, ~instant.counters, instant.laws, totals)
                if found is not None and np.allclose(found, state, rtol=_SAME_VALUE, atol=0):
                    return True
        return False

    def _follow(self, value: float, state: np.ndarray) -> None:
        instant = self._middle.instant
        state = state * ~instant.counters
        if self._is_on_a_known_branch(value, state):
            return
        tracer = BranchTracer(instant, self._axis, value, state)
        branch = tracer.trace()
        self._followed.append(branch)
        if len(branch) > 1:
            kind = "endemic" if state[instant.infected].any() else "disease_free"
            self._diagram.branches.append((kind, branch))
        for special, point in tracer.special_points:
            if not any(_is_same(point, known) for _, known in self._diagram.points):
                self._diagram.points.append((special, point))
        self._diagram.has_stalled |= tracer.has_stalled

    def _add_direction(self, crossing: float) -> None:
        diagram, scale = self._diagram, abs(crossing) or self._high - self._low
        diagram.manifold = centre_manifold(lambda offset: self._at(crossing + offset * scale))
        if isinstance(diagram.manifold, Missing):
            return
        step = STEP_FOR_B * scale
        above = self._at(crossing + step).growth_rate or 0.0
        below = self._at(crossing - step).growth_rate or 0.0
        diagram.b = (above - below) / (2 * step)
        diagram.formulas = formulas_at(
            self._at(crossing), self._axis.label, diagram.manifold.a, diagram.b
        )


def _is_same(point: BranchPoint, other: BranchPoint) -> bool:
    return math.isclose(other.value, point.value, rel_tol=_SAME_VALUE) and np.allclose(
        other.state, point.state, atol=_SAME_STATE * point.state.max()
    )


def stretches(
    values: np.ndarray, stability: Sequence[str], special: set[float]
) -> Iterator[tuple[str, int, int]]:
    """The parts of a branch with one verdict, each with its first and last position."""
    # The verdict at a special point is on the edge, so a step from it takes that of its other end.
    steps = [stability[at + 1 if values[at] in special else at] for at in range(len(values) - 1)]
    for verdict, run in itertools.groupby(range(len(steps)), key=steps.__getitem__):
        positions = list(run)
        yield verdict, positions[0], positions[-1] + 1
