"""Encloses an equilibrium at given parameter values in a tiny box, and tests its stability there.

The certificate gives each size to a few digits. Newton's method refines them, and Krawczyk's test
then shows in interval arithmetic that the box around the result holds an equilibrium. The test
fails where the Jacobian is singular, as it is where two equilibria meet.
"""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction

import numpy as np

from compartml.proof.checker import intervals, local
from compartml.proof.checker.basics import Number, Rejected, number, require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.system import GeneralSystem
from compartml.proof.checker.intervals import ONE, ZERO, Interval, Matrix
from compartml.symbolic.ratios import Ratio

# Each step gains about as many digits as the certificate gives.
_NEWTON_STEPS = 12
# The radius of the box, and the largest error in a stated size, both relative to each size.
_RADIUS, _ACCURACY = number("1e-40"), number("1e-6")


class EnclosedEquilibrium:
    """An equilibrium with the conserved totals, whose sizes are zero where `sizes` are.

    Raises Rejected unless:

    1. The compartments that are empty stay so, whatever the others hold.
    2. Newton's map, with a fixed matrix for the inverse, takes the box into its interior.
    3. The other sizes are positive, close to those stated, and no rate divides by zero.
    """

    def __init__(self, system: GeneralSystem, values: Mapping[int, Ratio], sizes: list[Number]):
        self.sizes, self._values = sizes, values
        empty = [at for at, size in enumerate(sizes) if not size]
        # The compartments that are empty or follow from a total, in terms of the free ones.
        self._fixed = dict.fromkeys(empty, system.zero)
        stay_empty = not any(self._reduced(system.changes[at]) for at in empty)
        require(stay_empty, "an empty compartment fills")
        for total in system.totals:
            self._fix_by(system, self._reduced(total.level - total.form))
        self._free = [at for at in range(len(sizes)) if at not in self._fixed]
        self._changes = [self._reduced(system.changes[at]) for at in self._free]
        self._slopes = [[algebra.derivative(c, at) for at in self._free] for c in self._changes]
        self._box = self._enclosure({at: sizes[at] for at in self._free})
        for size, symbol in zip(sizes, system.sizes, strict=True):
            error = self.value_of(symbol) - Interval.of(size)
            require(error.magnitude <= _ACCURACY * size, "the state is not an equilibrium")
        for factor in {factor for rate in system.rates for factor in rate.below}:
            require(self.value_of(Ratio(factor)).sign, "a rate divides by zero")

    def _reduced(self, ratio: Ratio) -> Ratio:
        return algebra.substituted(algebra.substituted(ratio, self._values), self._fixed)

    def _fix_by(self, system: GeneralSystem, zero: Ratio) -> None:
        members = system.compartments_in(zero)
        require(members, "the state lacks the model's totals")
        size = {members[0]: system.sizes[members[0]] - zero / algebra.derivative(zero, members[0])}
        self._fixed = {at: algebra.substituted(v, size) for at, v in self._fixed.items()} | size

    def value_of(self, ratio: Ratio) -> Interval:
        return _on(self._reduced(ratio), self._box)

    def _jacobian(self, box: intervals.Box) -> Matrix:
        return [[_on(slope, box) for slope in row] for row in self._slopes]

    def _enclosure(self, centre: dict[int, Number]) -> intervals.Box:
        inverse = _rough_inverse(self._jacobian(_as_box(centre)))

        def newton_step() -> list[Interval]:
            changes = [[_on(change, _as_box(centre))] for change in self._changes]
            return [row[0] for row in intervals.product(inverse, changes)]

        for _ in range(_NEWTON_STEPS):
            for at, step in zip(self._free, newton_step(), strict=True):
                centre[at] -= step.middle
                is_near = abs(centre[at] - self.sizes[at]) <= _ACCURACY * self.sizes[at]
                require(is_near, "the state is not an equilibrium")
        offsets = [[Interval.of(number(0), _RADIUS * centre[at])] for at in self._free]
        box = {
            at: Interval.of(centre[at]) + r for at, (r,) in zip(self._free, offsets, strict=True)
        }
        # With Y for the inverse, the image less the centre is (1 - Y J(box)) offsets - Y f(centre).
        remainder = [
            [(ONE if i == j else ZERO) - entry for j, entry in enumerate(row)]
            for i, row in enumerate(intervals.product(inverse, self._jacobian(box)))
        ]
        spreads = intervals.product(remainder, offsets)
        for (spread,), step, (offset,) in zip(spreads, newton_step(), offsets, strict=True):
            is_inside = (spread - step).magnitude < offset.magnitude / 2
            require(is_inside, "the box is not shown to hold an equilibrium")
        return box

    @property
    def jacobian(self) -> Matrix:
        """Of the occupied compartments that the conserved totals leave free."""
        return self._jacobian(self._box)

    @property
    def is_unstable(self) -> bool:
        return local.stability(local.blocks_of(self.jacobian)) == "unstable"


def _as_box(centre: Mapping[int, Number]) -> intervals.Box:
    return {at: Interval.of(size) for at, size in centre.items()}


def _on(ratio: Ratio, box: intervals.Box) -> Interval:
    value = intervals.poly_on(ratio.above, box)
    for factor in ratio.below.elements():
        value /= intervals.poly_on(factor, box)
    return value


def _rough_inverse(matrix: Matrix) -> Matrix:
    try:
        inverse = np.linalg.inv([list(map(float, row)) for row in matrix]).tolist()
        return [[Interval.of(number(Fraction(entry))) for entry in row] for row in inverse]
    except (np.linalg.LinAlgError, ValueError, OverflowError):
        raise Rejected("the state is not shown to be an equilibrium") from None
