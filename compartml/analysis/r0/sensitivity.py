"""The sensitivity index of R0 to a parameter p, which is (p/R0) dR0/dp.

It is the share by which R0 changes for each share by which p does. For R0 = beta/gamma, beta has
the index 1 and gamma -1. It comes from central differences at two steps, combined so that their
errors cancel (Richardson's extrapolation). That way the disease-free state, and any parameter
written from p, follow the change.

There is no index at a corner, as where two strains tie.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from compartml.expr.evaluation import Array
from compartml.model.values import Values, followers

# R0 with some parameters changed; NaN where it does not exist.
Response = Callable[[dict[str, np.ndarray]], float]
# The entries of an array up to this size each get an index of their own.
_MOST_ENTRIES = 20
# Relative steps, each with the digits that it gives. Close to a pole, such as a vector population
# that barely persists, the first is too long.
STEPS = ((1e-3, 11), (1e-3 / 30, 8), (1e-3 / 900, 8))
# A large or periodic model gets one difference only.
_COSTLY_STEP, _COSTLY_DIGITS = 1e-4, 6
# How well two differences must agree, and how much bend is beyond rounding.
_AGREEMENT = 1e-4
# The step of the check on the indices, and how far they may be off, relative to their total size.
# A costly model gets a difference to one side only, which is less exact.
_CHECK_STEP, _CHECK_TOLERANCE, _COSTLY_CHECK_TOLERANCE = 2e-4, 1e-4, 5e-3


@dataclass(frozen=True)
class VariedParameter:
    """A parameter, one entry of an array, or a whole array that is scaled as one."""

    label: str
    name: str
    # NaN in the entries that are left alone.
    value: np.ndarray

    @property
    def is_whole_array(self) -> bool:
        return int(np.isfinite(self.value).sum()) > 1

    @property
    def number(self) -> float:
        return float(np.nanmax(self.value))

    def times(self, factor: float) -> dict[str, np.ndarray]:
        """The value scaled; a value of zero is replaced by `factor` itself."""
        return {self.name: self.value * factor if self.is_scalable else self.value + factor}

    @property
    def is_scalable(self) -> bool:
        """Whether it is not zero."""
        return bool(np.nan_to_num(self.value).any())


def varied_parameters(
    values: Values, used: frozenset[str], with_entries: bool
) -> list[VariedParameter]:
    """The parameters that the names in `used` depend on."""
    found = []
    for name, parameter in values.definition.parameters.items():
        if not followers(values.definition, {name}) & used:
            continue
        found.append(VariedParameter(name, name, values[name]))
        if with_entries and 1 < parameter.size <= _MOST_ENTRIES:
            for at, label in enumerate(parameter.entry_names):
                only = np.arange(parameter.size).reshape(parameter.shape) == at
                found.append(VariedParameter(label, name, np.where(only, values[name], np.nan)))
    return found


def index(response: Response, parameter: VariedParameter, r0: float, is_costly: bool) -> float:
    """The index, or NaN at a corner. Adding 0.0 below turns -0.0 into 0.0."""
    if not parameter.is_scalable:
        return 0.0

    def ratios(step: float) -> tuple[float, float]:
        above, below = (response(parameter.times(1 + side * step)) / r0 for side in (1, -1))
        return above, below

    if is_costly:
        above, below = ratios(_COSTLY_STEP)
        return round((above - below) / (2 * _COSTLY_STEP), _COSTLY_DIGITS) + 0.0
    for step, digits in STEPS:
        near = ratios(step)
        if near == (1, 1):
            return 0.0
        found = float(extrapolated(*near, *ratios(2 * step), step))
        if not math.isnan(found):
            return round(found, digits) + 0.0
    return math.nan


def extrapolated(
    above: Array, below: Array, far_above: Array, far_below: Array, step: float
) -> np.ndarray:
    """The index, from R0 one and two steps either way, as multiples of R0. NaN unless smooth."""
    near, far = (above - below) / (2 * step), (far_above - far_below) / (4 * step)
    bend, wider_bend = np.abs(above + below - 2), np.abs(far_above + far_below - 2)
    # Twice the step gives four times the bend on a smooth curve, and only twice at a corner.
    has_corner = (bend > _AGREEMENT * step) & (wider_bend < 3 * bend)
    agrees = np.abs(near - far) < _AGREEMENT * np.maximum(np.abs(near), 1)
    return np.where(agrees & ~has_corner, (4 * near - far) / 3, np.nan)


def unconfirmed(
    response: Response,
    indices: list[tuple[VariedParameter, float]],
    r0: float,
    values: Values,
    is_costly: bool,
) -> list[str]:
    """The parameters whose indices `response`, another route to R0, does not bear out.

    Many parameters are changed at once, by unequal steps. Only if the total is off are they
    tried one by one.
    """

    def agrees(group: list[tuple[VariedParameter, float]]) -> bool:
        # Between 0.5 and 1, with no two alike, so that errors do not cancel.
        weights = 1 / (1 + np.arange(len(group)) * math.sqrt(0.5) % 1)

        def log_r0(step: float) -> float:
            given: dict[str, np.ndarray] = {}
            for (varied, _), weight in zip(group, weights, strict=True):
                changed = varied.value * math.exp(step * weight)
                given[varied.name] = np.fmax(changed, given.get(varied.name, np.nan))
            return float(np.log(response(given)))

        if is_costly:
            derivative = (log_r0(_CHECK_STEP) - math.log(r0)) / _CHECK_STEP
        else:
            derivative = (log_r0(_CHECK_STEP) - log_r0(-_CHECK_STEP)) / (2 * _CHECK_STEP)
        expected = weights * [figure for _, figure in group]
        tolerance = _COSTLY_CHECK_TOLERANCE if is_costly else _CHECK_TOLERANCE
        return bool(abs(derivative - expected.sum()) <= tolerance * (1 + np.abs(expected).sum()))

    def agrees_alone(varied: VariedParameter, figure: float) -> bool:
        if agrees([(varied, figure)]):
            return True
        # Close to a pole, the check needs the shorter steps that the index itself had.
        again = math.nan if is_costly else index(response, varied, r0, is_costly)
        return abs(again - figure) <= _CHECK_TOLERANCE * (1 + abs(figure))

    return [
        varied.label
        for group in _independent_groups(indices, values)
        if not agrees(group)
        for varied, figure in group
        if not agrees_alone(varied, figure)
    ]


def _independent_groups(
    indices: list[tuple[VariedParameter, float]], values: Values
) -> list[list[tuple[VariedParameter, float]]]:
    """Parameters can change together unless one is written from another, or is part of it."""
    after = {varied.name: followers(values.definition, {varied.name}) for varied, _ in indices}

    def clash(first: VariedParameter, second: VariedParameter) -> bool:
        if first.name == second.name:
            return first.is_whole_array or second.is_whole_array
        return first.name in after[second.name] or second.name in after[first.name]

    groups: list[list[tuple[VariedParameter, float]]] = []
    for varied, figure in indices:
        for group in groups:
            if not any(clash(varied, other) for other, _ in group):
                group.append((varied, figure))
                break
        else:
            groups.append([(varied, figure)])
    return groups
