"""The public Estimate."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """A number with its 95% interval."""

    value: float
    interval: tuple[float, float]
