"""The comparisons on the state, as one flat list of numbers. An exported model carries a copy.

The gap of `H < beds` is H - beds, and its side is the sign of that. While the solver takes a
step the sides are held fixed, so that the rates are smooth. The gap of `floor(x)` is x, and its
side is x itself if that is a whole number, or else the middle between the two nearest.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from compartml.codegen.runtime import HUGE, System
from compartml.solve.events.schedule import Sides

# Makes a bound strict, so that to reach zero counts as leaving a side.
LEAST_GAP = 1e-300
# Directions along the flows get this much of a random direction added. Otherwise a gap that no
# flow changes, such as N - 1000 in a closed population, would have a gradient of zero.
_ACROSS_THE_FLOWS = 1e-7


@functools.lru_cache(maxsize=16)
def random_directions(size: int) -> np.ndarray:
    """Four fixed directions that no model has a reason to be tangent to."""
    random = np.random.default_rng(size)
    return random.uniform(1, 2, (4, size)) * random.choice([-1, 1], (4, size))


def _are_of_kind(kinds: Sequence[str], wanted: str) -> np.ndarray:
    return np.array(kinds) == wanted if wanted in kinds else np.zeros(len(kinds), dtype=bool)


class Gaps:
    """The gaps of a system. A stratified comparison has one entry for each stratum.

    The state (t, y) serves only to find their shapes. The methods set `system.held` as they go.
    """

    def __init__(self, system: System, t: float, y: np.ndarray) -> None:
        assert system.gaps and system.gap_changes
        self.system, self._gaps, self._changes = system, system.gaps, system.gap_changes
        system.held.clear()
        parts = self._gaps(t, y)
        # An array has one number for each comparison. A list may hold arrays over strata.
        self._shapes = [] if isinstance(parts, np.ndarray) else list(map(np.shape, parts))
        self._are_scalars = not any(self._shapes)
        sizes = 1 if self._are_scalars else list(map(math.prod, self._shapes))
        # For each entry, the number of its comparison.
        self.numbers = np.repeat(np.arange(len(parts)), sizes)
        self._ends = np.cumsum(np.bincount(self.numbers)).tolist()
        self.is_floor = _are_of_kind(system.gap_kinds, "floor")[self.numbers]
        # These change side at each whole number, and the others only at zero.
        self.is_whole = self.is_floor | _are_of_kind(system.gap_kinds, "cycle")[self.numbers]
        # These read another comparison, as the outer one in `(if S > 0 then I else 0) > 5` does.
        self.is_nested = np.isin(self.numbers, system.nested_gaps)

    @functools.cached_property
    def directions(self) -> np.ndarray:
        """Four rows, each a change in the state that the flows can make, then one in time."""
        counts = self.system.stoichiometry()
        size, flows = counts.shape
        directions = random_directions(size + 1).copy()
        directions[:, :-1] *= _ACROSS_THE_FLOWS
        directions[:, :-1] += (counts @ random_directions(size + flows + 1)[:, :flows].T).T
        return directions

    def split(self, sides: np.ndarray) -> Sides:
        """A flat array of sides as one item for each comparison, as `System.held` takes them."""
        if self._are_scalars:
            return sides.tolist()
        spans = zip([0, *self._ends], self._ends, self._shapes, strict=False)
        return [sides[first:after].reshape(shape) for first, after, shape in spans]

    def _joined(self, parts: Sides) -> np.ndarray:
        flat = parts if self._are_scalars else np.concatenate(parts, axis=None)
        return np.asarray(flat, dtype=float)

    def values(self, t: float, y: np.ndarray, held: Sides) -> np.ndarray:
        """With nothing `held`, each comparison reads the state as it is."""
        self.system.held[:] = held
        return self._joined(self._gaps(t, y))

    def changes(
        self, t: float, y: np.ndarray, held: Sides, dy: np.ndarray, dt: float
    ) -> np.ndarray:
        """The derivative of each gap along (dy, dt); zero where it has none."""
        self.system.held[:] = held
        changes = self._joined(self._changes(t, y, dy, dt))
        changes[~(np.abs(changes) < HUGE)] = 0.0
        return changes

    def sides(self, values: np.ndarray) -> np.ndarray:
        return np.where(self.is_whole, (np.floor(values) + np.ceil(values)) / 2, np.sign(values))

    def levels(self, values: np.ndarray) -> np.ndarray:
        """The nearest value at which each gap changes side."""
        return np.where(self.is_whole, values.round(), 0.0)

    def completed(
        self, t: float, y: np.ndarray, sides: np.ndarray, is_set: np.ndarray
    ) -> np.ndarray:
        """`sides`, with those of the nested gaps worked out from the rest, unless they are set."""
        follows = self.is_nested & ~is_set
        if not follows.any():
            return sides
        # Each pass settles one more level of nesting.
        for _ in self.system.nested_gaps:
            before = sides
            sides = np.where(follows, self.sides(self.values(t, y, self.split(sides))), sides)
            if (sides == before).all():
                break
        return sides

    def bounds(self, sides: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest value that each gap can have on its side."""
        low = np.where(sides < 0, -np.inf, sides * LEAST_GAP)
        high = np.where(sides > 0, np.inf, sides * LEAST_GAP)
        if self.is_whole.any():
            low = np.where(self.is_whole, np.nextafter(np.floor(sides), sides), low)
            high = np.where(self.is_whole, np.nextafter(np.ceil(sides), sides), high)
        return low, high
