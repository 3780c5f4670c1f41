"""The record of what was varied, and how, when the spec decides that (see spec_sampling.py)."""

from __future__ import annotations

from dataclasses import dataclass, field

# A parameter with neither a prior nor a range is varied by this share of its value, either way.
USUAL_SPREAD = 0.25


@dataclass
class Sources:
    """Where the values of each parameter come from, by name."""

    priors: list[str] = field(default_factory=list)
    ranges: list[str] = field(default_factory=list)
    near_value: list[str] = field(default_factory=list)
    # Those of `near_value` that are arrays, and those that a limit keeps from the full spread.
    arrays: list[str] = field(default_factory=list)
    limited: list[str] = field(default_factory=list)
    # Not varied: entries with priors that were set to a value, and what is zero with no range.
    set_aside: list[str] = field(default_factory=list)
    zeros: list[str] = field(default_factory=list)
    # The entries whose distributions change with the draws of others.
    dependent: list[str] = field(default_factory=list)
