"""How R0 answers to each parameter: its sensitivity index, and the value at which R0 = 1."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from compartml.model.values import Values, followers

# R0 with some parameters changed; NaN where it does not exist.
Response = Callable[[dict[str, np.ndarray]], float]
_MOST_ENTRIES = 20
_STEP = 1e-3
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


def index(response: Response, varied: VariedParameter, r0: float, is_costly: bool) -> float:
    """(p/R0) dR0/dp by central differences; NaN at a corner, as where two strains tie."""
    if not varied.is_scalable:
        return 0.0

    def differences(step: float) -> tuple[float, float]:
        above, below = (response(varied.times(1 + sign * step)) / r0 for sign in (1, -1))
        return (above - below) / (2 * step), above + below - 2

    if is_costly:
        return round(differences(_STEP / 10)[0], 6) + 0.0
    # Close to a pole, such as a vector population that barely persists, steps must be shorter.
    for step in _STEP / np.array([1, 30, 900]):
        near, bend = differences(step)
        if near == bend == 0:
            return 0.0
        far, wider_bend = differences(2 * step)
        has_corner = abs(bend) > 1e-4 * step and abs(wider_bend) < 3 * abs(bend)
        if not has_corner and abs(near - far) < 1e-4 * max(abs(near), 1):
            return round((4 * near - far) / 3, 11 if step == _STEP else 8) + 0.0
    return math.nan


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
        group = next((g for g in groups if not any(clash(varied, other) for other, _ in g)), None)
        if group is None:
            groups.append(group := [])
        group.append((varied, figure))
    return groups


def threshold(
    response: Response, varied: VariedParameter, r0: float, derivative: float
) -> float | None:
    """The factor, or for a parameter that is zero the value, at which R0 = 1.

    It is the first crossing in the direction that the index `slope` points to, or else in the
    other, within a factor of a million.
    """

    def excess(position: float) -> float:
        value = response(varied.times(math.exp(position)))
        return math.log(min(max(value, 1e-300), 1e300)) if not math.isnan(value) else math.nan

    here = math.log(max(r0, 1e-300))
    if not varied.is_scalable:
        root = _crossing(excess, -40.0, here, np.arange(-16.0, 15, 2))
        return None if root is None else math.exp(root)
    # Exact if R0 is a power of the parameter.
    guess = -here / derivative if derivative else math.inf
    if abs(guess) < 14 and abs(excess(guess)) < 1e-10:
        return math.exp(guess)
    steps = np.array([0.2, 0.7, 1.5, 3, 5, 9, 14])
    for direction in (math.copysign(1, guess), -math.copysign(1, guess)):
        if (root := _crossing(excess, 0.0, here, direction * steps)) is not None:
            return math.exp(root)
    return None


def _crossing(
    excess: Callable[[float], float], inner: float, at_inner: float, stops: np.ndarray
) -> float | None:
    for outer in stops:
        at_outer = excess(outer)
        is_edge = math.isnan(at_outer)
        # Past the end of the valid range, as a share above 1: look between here and there.
        for _ in range(12 if is_edge else 0):
            middle = (inner + outer) / 2
            at_middle = excess(middle)
            if at_middle * at_inner > 0:
                inner = middle
                continue
            outer, at_outer = middle, at_middle
            if not math.isnan(at_middle):
                break
        if at_outer * at_inner <= 0:
            try:
                root = brentq(excess, inner, outer, xtol=1e-12, maxiter=60, disp=False)
            except ValueError:
                return None
            return root if abs(excess(root)) < 1e-7 else None
        if is_edge:
            return None
        inner = outer
    return None
