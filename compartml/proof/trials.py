"""Other values of the parameters at which to try a claimed formula.

`R0 = beta/gamma` may be right at the spec's values only because some parameter is 0 or 1 there.
Moving all parameters a little uncovers that. Moving one very far uncovers a second strain, which
is hidden behind a `max`. The values are seeded, and stay within the parameters' ranges.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from compartml.model.values import Values, uses

# How far each trial moves all the parameters, as a factor either way.
_SPREADS = (1.02, 1.1, 1.1, 1.5, 1.5, 2, 2, 3, 3, 5)
# The factors by which a leap moves one parameter.
_LEAPS = (30, 1 / 30, 1e4, 1e-4, 1e12, 1e-12)
# A leap of two parameters multiplies one by this, and divides the other by it.
_LEAP_APART = 1e4
# A parameter that happens to be zero is moved as if it had this value, so that it hides no term.
_IN_PLACE_OF_ZERO = 0.01
# New values for some parameters, by name.
Trial = dict[str, np.ndarray]


class Trials:
    """Parameters in `fixed` are not moved. Those that are written from others follow them."""

    def __init__(self, values: Values, fixed: Collection[str]) -> None:
        self._values = values
        self._names = [
            name
            for name in values.definition.parameters
            if name not in fixed and (name in values.given or not uses(values.definition, name))
        ]

    def nearby(self) -> Iterator[Trial]:
        """Every parameter moved at random, by more and more."""
        random = np.random.default_rng(0)
        for spread in _SPREADS:
            factors = {
                name: spread ** random.uniform(-1, 1, self._values[name].shape)
                for name in self._names
            }
            yield from self._scaled(factors)

    def leaps(self) -> Iterator[Trial]:
        """One or two parameters moved very far."""
        for factor, name in itertools.product(_LEAPS, self._names):
            yield from self._scaled({name: factor})
        # Within ranges it may take two at once: one at its top, and the other at its bottom.
        for up, down in itertools.permutations(self._names, 2):
            if any(np.isfinite(self._values.bounds(name)).any() for name in (up, down)):
                yield from self._scaled({up: _LEAP_APART, down: 1 / _LEAP_APART})

    def _scaled(self, factors: Mapping[str, np.ndarray | float]) -> Iterator[Trial]:
        """The values times these factors, kept within their ranges. Nothing if they cannot be."""
        values = self._values
        trial = {}
        for name, factor in factors.items():
            # A zero in a table, such as one of contacts, is part of the model's structure.
            is_single_zero = values[name].ndim == 0 and values[name] == 0
            size = _IN_PLACE_OF_ZERO if is_single_zero else values[name]
            trial[name] = np.clip(size * factor, *values.bounds(name))
        moved = values.changed(trial)
        for name in values.definition.parameters:
            low, high = moved.bounds(name)
            if ((moved[name] < low) | (moved[name] > high)).any():
                return
        if (moved.initial_state >= 0).all():
            yield trial
