"""Looks for a state on the boundary of the declared region from which the flows lead outside.

A region is invariant if the flows point inwards, or along the boundary, on each of its faces
(Nagumo's theorem). For `region s + i <= 1` that needs s' + i' <= 0 wherever s + i = 1. Only
states that a run could reach are tried: none is negative, and each total that the flows conserve
has its initial value. Linear programmes find corners of each face, and the flows are evaluated
at those and at mixtures of them, at several times.

A state that is found is a counterexample. Finding none is no proof: `prove` checks exactly.
Events are not followed.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from compartml import limits
from compartml.diagnostics import Diagnostic
from compartml.expr.evaluation import evaluate
from compartml.expr.tree import TIME, Expr, Ref, Series, map_children
from compartml.model.definition import CLOCK, DAYS_PER_UNIT
from compartml.model.parts import Region
from compartml.model.transforms.expand import expand, written_size
from compartml.model.values import Values
from compartml.numerics.tolerances import DIVISION_GUARD

# Corners and their mixtures are shared out among the faces.
_CORNERS, _FEWEST_CORNERS_OF_A_FACE, _MOST_CORNERS_OF_A_FACE = 120, 2, 12
_MIXTURES, _MOST_MIXTURES_OF_A_FACE = 1000, 100
# Of the weights of a mixture. Below 1, many lie near an edge of the face.
_EVENNESS = 0.3
# An unbounded region is cut off at this multiple of the largest size that the spec suggests.
_REACH = 10
# Each state is tried at t = 0, and at a random time within this span, early ones more often.
_YEARS = 10
# A net flow counts as outward above this share of the flows that make it up.
_ROUNDING = 1e-9
# The coefficients of a region are found by stepping from the empty state. A step this many times
# the largest bound keeps that bound from rounding a coefficient away.
_LONG_STEP = 1e6
_STATES_SHOWN = 6


def outward_flows(values: Values) -> Iterator[Diagnostic]:
    """A warning for each `region` statement that the flows can leave."""
    definition = values.definition
    if not definition.regions:
        return
    if (
        definition.size > limits.STATES_FOR_INVARIANCE
        or written_size(definition) > limits.TERMS_FOR_INVARIANCE
    ):
        message = "the model is too large to check that its flows stay in the region"
        hint = "check the region on a version with fewer levels"
        yield Diagnostic("W106", message, hint, definition.regions[0].place)
        return
    found = list(_BoundarySearch(values).exits())
    # A statement may have many faces. Going backwards leaves the warning of its first.
    yield from {warning.place: warning for warning in reversed(found)}.values()


class _BoundarySearch:
    """Tries states on each face of the region. An array of states has a column for each."""

    def __init__(self, values: Values) -> None:
        self._values, self._flat = values, expand(values.definition)
        self._rows = {name: row for row, name in enumerate(self._flat.compartments)}
        self._random = np.random.default_rng(0)
        size, flows = len(self._rows), self._flat.flows
        self._changes = np.zeros((size, len(flows)))
        for column, flow in enumerate(flows):
            for member, count in flow.changes.items():
                self._changes[self._rows[member.name], column] = count
        # The region is normals @ state <= bounds.
        excesses = [region.excess for region in self._flat.regions]
        self._bounds = -self._evaluated(excesses, np.zeros((size, 1)), np.zeros(1))[:, 0]
        step = _LONG_STEP * max(1.0, np.abs(self._bounds).max(initial=0.0))
        stepped = self._evaluated(excesses, step * np.eye(size), np.zeros(size))
        self._normals = (stepped + self._bounds[:, None]) / step

    def exits(self) -> Iterator[Diagnostic]:
        """A warning for each face through which some sampled state leaves."""
        start = self._values.initial_state
        if not all(np.isfinite(part).all() for part in (start, self._normals, self._bounds)):
            return  # A value is missing.
        samples = [self._mixed(corners) for corners in self._corners(start)]
        faces = np.repeat(np.arange(len(samples)), [each.shape[1] for each in samples])
        if not faces.size:
            return
        year = float(365 / DAYS_PER_UNIT[self._flat.time_unit])
        later = _YEARS * year * np.square(self._random.uniform(0, 1, len(faces)))
        # Each state is tried twice: at t = 0, and at its later time.
        states, faces = np.hstack(samples * 2), np.tile(faces, 2)
        times = np.append(np.zeros_like(later), later)
        speeds = self._outward_speeds(faces, states, times, start)
        for face in np.unique(faces[speeds > 0]):
            at = np.argmax((faces == face) & (speeds > 0))
            yield self._warning(self._flat.regions[face], states[:, at], times[at], speeds[at])

    def _corners(self, start: np.ndarray) -> Iterator[np.ndarray]:
        """For each face, some of its corners: the optima of linear programmes with random costs."""
        from scipy.linalg import null_space
        from scipy.optimize import linprog

        # The weighted sums of compartments that no flow changes.
        totals = null_space(self._changes.T).T if self._changes.size else np.eye(len(start))
        lengths = np.abs(self._normals).max(axis=1, initial=DIVISION_GUARD)
        normals, bounds = self._normals / lengths[:, None], self._bounds / lengths
        scale = max(start.sum(), np.abs(bounds).max(initial=0.0)) or 1.0
        count = _CORNERS // max(len(bounds), 1)
        for normal, bound in zip(normals, bounds, strict=True):
            equal = np.vstack([normal, totals]), np.append(bound, totals @ start)
            corners = []
            for _ in range(min(max(count, _FEWEST_CORNERS_OF_A_FACE), _MOST_CORNERS_OF_A_FACE)):
                cost = self._random.normal(size=len(start))
                result = linprog(cost, normals, bounds, *equal, bounds=(0, _REACH * scale))
                if not result.success:  # No run reaches this face.
                    break
                corners.append(np.maximum(result.x, 0))
            yield np.reshape(corners, (-1, len(start))).T

    def _mixed(self, corners: np.ndarray) -> np.ndarray:
        """The corners of a face, and random weighted means of them."""
        if not corners.size:
            return corners
        count = min(_MIXTURES // len(self._bounds) + 1, _MOST_MIXTURES_OF_A_FACE)
        weights = self._random.dirichlet(np.full(corners.shape[1], _EVENNESS), count)
        return np.hstack([corners, corners @ weights.T])

    def _outward_speeds(
        self, faces: np.ndarray, states: np.ndarray, times: np.ndarray, start: np.ndarray
    ) -> np.ndarray:
        """How fast each state leaves through its face; 0 if it does not."""
        effects = self._normals @ self._changes
        effects[np.abs(effects) < _ROUNDING * np.abs(self._normals).max(axis=1)[:, None]] = 0
        effect, rates = effects[faces].T, [flow.rate for flow in self._flat.flows]

        def parts(at: np.ndarray) -> np.ndarray:
            return np.where(effect == 0, 0.0, effect * self._evaluated(rates, at, times))

        # A rate that switches off at the boundary holds the state there, so look past it too.
        past = states * (1 + _ROUNDING * np.sign(self._normals[faces].T))
        on_face = parts(states)
        speeds = np.minimum(on_face.sum(axis=0), parts(past).sum(axis=0))
        # A rate such as r*N*(1 - N/K) is itself rounding at N = K, so take its size inside.
        inside = np.abs(parts((states + start[:, None]) / 3)).sum(axis=0)
        return np.where(speeds > _ROUNDING * (np.abs(on_face).sum(axis=0) + inside), speeds, 0.0)

    def _evaluated(self, exprs: list[Expr], states: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A row for each expression, with a column for each state at its time."""
        known = {name: states[row] for name, row in self._rows.items()} | {CLOCK: times}

        def timed(expr: Expr) -> Expr:
            if isinstance(expr, Series):
                name = f" series {id(expr)}"
                known[name] = np.array([expr.at(t) for t in times])
                return Ref(name)
            return Ref(CLOCK) if expr == TIME else map_children(expr, timed)

        def lookup(name: str) -> np.ndarray:
            return known[name] if name in known else self._values[name]

        for let in self._flat.lets_behind(exprs):
            known[let.name] = evaluate(timed(let.value), lookup, {})
        rows = [np.broadcast_to(evaluate(timed(expr), lookup, {}), times.shape) for expr in exprs]
        return np.array(rows, dtype=float).reshape(len(exprs), len(times))

    def _warning(self, region: Region, state: np.ndarray, t: float, speed: float) -> Diagnostic:
        filled = [
            f"{name} = {state[row]:.4g}"
            for name, row in self._rows.items()
            if state[row] > _ROUNDING * state.max()
        ]
        where = ", ".join(filled[:_STATES_SHOWN]) or "the empty state"
        if len(filled) > _STATES_SHOWN:
            where += ", ..."
        elif 0 < len(filled) < len(state):
            where += " with the rest empty"
        where += f", at t = {t:.4g}" if t else ""
        unit = self._flat.time_unit.removesuffix("s")
        message = (
            f"the region is not invariant: from {where}, the flows lead out of it "
            f"at {speed:.3g} per {unit}"
        )
        hint = "check the flows; if that state cannot occur, add a `region` that rules it out"
        return Diagnostic("W106", message, hint, region.place)
