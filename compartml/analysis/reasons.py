"""Why a result is missing, and what qualifies one that is given.

These are values, so that code can ask which it has. report/reasons.py puts them into words.
"""

from __future__ import annotations

import enum
from dataclasses import dataclass


class Cause(enum.Enum):
    # Why there is no R0.
    NO_INFECTION = enum.auto()
    HIDDEN_IN_LEVELS = enum.auto()
    NO_VALUES = enum.auto()
    NO_PERIODIC_R0 = enum.auto()
    NO_FINITE_DERIVATIVE = enum.auto()
    NEGATIVE_INFECTION = enum.auto()
    FALLS_WHEN_EMPTY = enum.auto()
    DEAD_END_WITHOUT_EXIT = enum.auto()
    NEVER_EMPTIES = enum.auto()
    NO_STABLE_REST = enum.auto()
    # Which check on R0 failed.
    NOT_AT_REST = enum.auto()
    INFECTION_RETURNS = enum.auto()
    NOT_LINEAR = enum.auto()
    WRONG_GROWTH = enum.auto()
    # Why periodic rates have no periodic R0.
    CYCLE_NEEDS_VALUES = enum.auto()
    PERIOD_TOO_SHORT = enum.auto()
    SOLVER_FAILED = enum.auto()
    PERIODS_DO_NOT_FIT = enum.auto()
    PARAMETER_DRIFTS = enum.auto()
    NO_CYCLE = enum.auto()
    EMPTY_CYCLE = enum.auto()
    GROWTH_NOT_FOUND = enum.auto()
    NO_BALANCE = enum.auto()
    # Why the bifurcation at R0 = 1 has no direction.
    NO_EQUILIBRIUM = enum.auto()
    ON_A_SWITCH = enum.auto()
    CONTINUUM = enum.auto()
    TWO_STRAINS = enum.auto()
    NOT_SMOOTH = enum.auto()
    FLAT = enum.auto()
    NO_BRANCH = enum.auto()
    # Why there is no chance of a major outbreak.
    NO_INFECTING_FLOW = enum.auto()
    CHANGES_IN_TIME = enum.auto()
    TOO_MANY_STATES = enum.auto()
    IMPORTED = enum.auto()
    NOT_INDEPENDENT = enum.auto()


@dataclass(frozen=True)
class Missing:
    """Why a result is missing."""

    cause: Cause
    # The compartments, parameters or figures that the cause is about.
    about: tuple[str, ...] = ()
    # The instant at which it holds, in a model that changes in time.
    t: float | None = None
    # What lies behind it, if that has a cause of its own.
    because: Missing | None = None


class Fate(enum.Enum):
    """Why a population has no disease-free equilibrium with individuals in it."""

    GROWS = enum.auto()
    RESTLESS = enum.auto()
    DIES_OUT = enum.auto()
    # It ends up in compartments that take no part in infection.
    DRAINS = enum.auto()


class Qualification(enum.Enum):
    PERIODIC = enum.auto()
    RATES_HELD = enum.auto()
    SEVERAL_CONTAGIONS = enum.auto()
    WITHOUT_IMPORTATION = enum.auto()
    AT_INITIAL_SIZE = enum.auto()


@dataclass(frozen=True)
class Caveat:
    """What to know of an R0 that is quoted without the rest of its analysis."""

    qualification: Qualification
    # The instant of the analysis.
    t: float
