"""The registers and sections through which the solver and a model's tape communicate.

A *section* is a part of the tape that the solver calls by its number. To compute the rates, for
example, the solver writes the time into TIME and the state into the registers from
`TapeSizes.state`, calls RATES, and reads the registers from `TapeSizes.rates`.

A *stop* is a time at which a rate jumps or an event may be due. A *gap* is the difference of the
two sides of a comparison on the state, such as I - 100 for `I > 100`. Its sign is held fixed
between stops, so that the rates are smooth there, and a change of sign makes a stop.
"""

from __future__ import annotations

import enum
from typing import Generic, NamedTuple, TypeVar

# Eight doubles fill the widest vectors of today's processors.
LANES = 8

_Whole = TypeVar("_Whole")


class Register(enum.IntEnum):
    """The first registers of every tape. A flag is 1 or 0."""

    # Written by the solver.
    TIME = 0
    STEP = enum.auto()
    # The factor of df/dt in a stage of the stiff method.
    TIME_WEIGHT = enum.auto()
    # A flag: whether this lane has just come to a stop. The others must be left as they are.
    ARRIVES = enum.auto()
    # The time from which the straight line of each series is measured.
    LINE_START = enum.auto()

    # Written by the tape.
    # A flag: a value is not finite or is out of its range, so the run is given up.
    TROUBLE = enum.auto()
    SMALLEST_SIZE = enum.auto()
    NEXT_STOP = enum.auto()
    # Flags: a gap has changed sign, or it may have done so and changed back within the step.
    CROSSED = enum.auto()
    MAY_HAVE_DIPPED = enum.auto()
    # A flag: some event is due.
    ANY_DUE = enum.auto()


class Section(enum.IntEnum):
    """The section of event number k follows these, as number `len(Section) + k`."""

    # Forgets the run before.
    RESET = 0
    # Computes whatever depends on the parameters alone.
    CONSTANTS = enum.auto()
    CHECK_RANGES = enum.auto()
    INITIAL_STATE = enum.auto()
    RATES = enum.auto()
    OUTPUTS = enum.auto()
    NEXT_STOP = enum.auto()
    # Marks the events whose conditions have turned true.
    FIND_DUE = enum.auto()
    # Notes the signs of the gaps and the conditions that hold, on leaving a stop.
    HOLD = enum.auto()
    # Watch the gaps. Both read the state and its rates.
    BEFORE_STEP = enum.auto()
    AFTER_STEP = enum.auto()
    # For the stiff method: factors its matrix, and replaces the rates by the solution for them.
    FACTOR = enum.auto()
    SOLVE = enum.auto()


class TapeSizes(NamedTuple, Generic[_Whole]):
    """How many of each thing a tape has, and the first register of each block of them."""

    # The state has the compartments, and then perhaps the derivative of each.
    compartment_count: _Whole
    state_count: _Whole
    input_count: _Whole
    output_count: _Whole
    # Two for each series: its value at LINE_START, and its slope.
    line_count: _Whole
    event_count: _Whole
    gap_count: _Whole
    state: _Whole
    rates: _Whole
    inputs: _Whole
    outputs: _Whole
    lines: _Whole
    # For each event, a flag that says whether it is due.
    due: _Whole
    register_count: _Whole


class Outcome(enum.IntEnum):
    """How the run in one lane ended."""

    DONE = 0
    # The explicit method is held back by a fast rate, so the stiff one should start again.
    STIFF = enum.auto()
    # The caller must make this run with the single solver, which can also say what is wrong.
    GIVEN_UP = enum.auto()
