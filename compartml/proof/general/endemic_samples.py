"""Endemic states at many parameter values at once, in floating point.

A *point* is a row of logarithms, one for each symbol of the ring of `steady_states`. Only those of
the parameters, their named sums and the variables matter. A point is moved until the equations left
hold, and is then an endemic state with its parameter values.

No verdict rests on these numbers. A point at which something overflows gets the value nan.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from compartml.numerics.budget import charge
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.counterexamples import bounds_to_meet
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.steady_states import SteadyStates, vanishing_part
from compartml.symbolic.polynomials import Poly, coefficients, product
from compartml.symbolic.ratios import Ratio

# Newton's method takes at most this many steps, none longer than this in any logarithm.
_NEWTON_STEPS, _LONGEST_STEP = 12, 2.0
# An equation holds if the logarithms of its gains and its losses differ by less than this.
_SOLVED = 1e-11
# Added to the diagonal, so that equations which no free symbol can change do not stop the others.
_DAMPING = 1e-9
# This many terms at one point take about one step of the budget.
_TERMS_IN_A_STEP = 300


class FloatPoly:
    def __init__(self, poly: Poly) -> None:
        charge(5 + len(poly))
        self._powers = np.array(list(poly), dtype=float).reshape(len(poly), poly.ring.ngens)
        self._amounts = np.array([float(amount) for amount in poly.values()])

    def _terms(self, points: np.ndarray) -> np.ndarray:
        charge(3 + len(points) * len(self._amounts) / _TERMS_IN_A_STEP)
        return np.exp(points @ self._powers.T)

    def value(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(self._terms(points) @ self._amounts)

    def balance(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """log(positive terms/negative terms), which has the polynomial's sign, and its gradient."""
        terms, logs, slopes = self._terms(points), [], []
        for amounts in (np.maximum(self._amounts, 0), np.maximum(-self._amounts, 0)):
            side = terms @ amounts
            logs.append(np.log(side))
            slopes.append(terms @ (amounts[:, None] * self._powers) / side[:, None])
        return logs[0] - logs[1], slopes[0] - slopes[1]


class FloatRatios:
    def __init__(self, ratios: Sequence[Ratio]) -> None:
        self._count = len(ratios)
        self._parts = {
            at: (FloatPoly(ratio.above), [FloatPoly(f) for f in ratio.below.elements()])
            for at, ratio in enumerate(ratios)
            if ratio
        }

    def values(self, points: np.ndarray) -> np.ndarray:
        """A row for each point, and a column for each ratio."""
        found = np.zeros((len(points), self._count))
        for at, (above, below) in self._parts.items():
            found[:, at] = above.value(points) / np.prod([f.value(points) for f in below], axis=0)
        return found


class EndemicSamples:
    """`movable` marks the columns of the parameters, the variables and the named sums."""

    def __init__(self, setting: Setting, states: SteadyStates) -> None:
        system, ring, occupied = setting.system, states.ring, states.occupancy.occupied
        self.variables, self.occupied = states.variables, occupied
        self.parameters = list(range(len(system.names), system.ring.ngens))
        self.movable = np.isin(
            np.arange(ring.ngens), [*self.parameters, *self.variables, *states.sums]
        )
        empty = dict.fromkeys(states.occupancy.empty, system.zero)

        def floats(ratios: Sequence[Ratio]) -> FloatRatios:
            return FloatRatios(
                [algebra.ratio_in(algebra.substituted(r, empty), ring) for r in ratios]
            )

        left = list(dict.fromkeys(vanishing_part(system.domain, r) for r in states.left))
        conditions = [(algebra.ratio_in(r, ring), relation) for r, relation in system.conditions]
        equal = [ratio.above for ratio, relation in conditions if ratio and relation == "="]
        equal += [(Ratio(ring.gens[at]) - meaning).above for at, meaning in states.sums.items()]
        self._equations = list(map(FloatPoly, [*left, *equal]))
        unequal = (r for r, relation in conditions if r and relation != "=")
        self._conditions = [FloatPoly(product(r.above, r.denominator)) for r in unequal]
        self._sizes = FloatRatios([states.values[at] for at in occupied])
        self._bounds = floats(bounds_to_meet(setting))
        self._F = floats([entry for row in setting.threshold.F for entry in row])
        self._V = floats([entry for row in setting.threshold.V for entry in row])
        self._infected = len(system.infected)
        changes = [system.changes[at] for at in occupied]
        self._jacobian = floats([algebra.derivative(c, at) for c in changes for at in occupied])
        weights = [
            [algebra.derivative(t.form, at).above.LC for at in occupied] for t in system.totals
        ]
        # The directions in which the conserved totals do not change.
        self._directions = np.eye(len(occupied))
        if weights:
            self._directions = scipy.linalg.null_space(np.array(weights, dtype=float))

        # With one variable: the polynomial's coefficients from the highest, and its derivative.
        self.coefficients: FloatRatios | None = None
        self.slope: FloatPoly | None = None
        if len(self.variables) == len(left) == 1:
            parts = coefficients(left[0], self.variables[0])[::-1]
            self.coefficients = FloatRatios(list(map(Ratio, parts)))
            sign = system.domain.sign(Ratio(parts[0]))
            self.slope = FloatPoly(
                left[0].diff(self.variables[0]) * (sign.direction if sign else 1)
            )

    def settled(self, points: np.ndarray, free: np.ndarray) -> np.ndarray:
        """Moves the `free` columns until the equations hold. A point that fails becomes nan."""
        identity = np.eye(len(self._equations))
        for _ in range(_NEWTON_STEPS):
            balances = [equation.balance(points) for equation in self._equations]
            gaps = np.stack([gap for gap, _ in balances], axis=1)
            if not (np.abs(gaps) > _SOLVED).any():
                break
            slopes = np.nan_to_num(np.stack([slope for _, slope in balances], axis=1) * free)
            across = slopes.transpose(0, 2, 1)
            moves = across @ np.linalg.solve(slopes @ across + _DAMPING * identity, gaps[..., None])
            longest = np.abs(moves).max(axis=1)
            points = points - moves[..., 0] / np.maximum(longest / _LONGEST_STEP, 1)
        return np.where((np.abs(gaps) <= _SOLVED).all(axis=1)[:, None], points, np.nan)

    def sizes(self, points: np.ndarray) -> np.ndarray:
        """Of the occupied compartments."""
        return self._sizes.values(points)

    def _with_sizes(self, points: np.ndarray) -> np.ndarray:
        filled = points.copy()
        filled[:, self.occupied] = np.log(self.sizes(points))
        return filled

    def violation(self, points: np.ndarray) -> np.ndarray:
        """Negative if the conditions on the parameters hold. It is nan outside the region."""
        filled = self._with_sizes(points)
        is_inside = np.isfinite(filled).all(axis=1) & (self._bounds.values(filled) >= 0).all(axis=1)
        worst = np.where(is_inside, -np.inf, np.nan)
        for condition in self._conditions:
            worst = np.maximum(worst, -condition.balance(points)[0])
        return worst

    def log_r0(self, points: np.ndarray) -> np.ndarray:
        shape = (len(points), self._infected, self._infected)
        F, V = (each.values(points).reshape(shape) for each in (self._F, self._V))
        return np.asarray(np.log(np.abs(_eigenvalues(F @ np.linalg.pinv(_finite(V)))).max(axis=1)))

    def damping(self, points: np.ndarray) -> np.ndarray:
        """The least -Re(w)/|w| of any eigenvalue w of the Jacobian. It is negative if unstable."""
        size = len(self.occupied)
        matrices = self._jacobian.values(self._with_sizes(points)).reshape(len(points), size, size)
        values = _eigenvalues(self._directions.T @ matrices @ self._directions)
        return np.asarray((-values.real / np.abs(values)).min(axis=1))


def _finite(matrices: np.ndarray) -> np.ndarray:
    """With zeros for each matrix that is not finite, which LAPACK would refuse."""
    return np.where(np.isfinite(matrices).all(axis=(1, 2), keepdims=True), matrices, 0)


def _eigenvalues(matrices: np.ndarray) -> np.ndarray:
    charge(len(matrices) * matrices.shape[1] ** 2 / 6)
    return np.linalg.eigvals(_finite(matrices))
