"""The public Estimate."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """An estimated number with its 95% interval.

    Attributes:
        value: The estimate itself.
        interval: The lower and the upper end. In a fit, an end is infinite if nothing limits it,
            and NaN if the search did not find it.
    """

    value: float
    interval: tuple[float, float]
