"""A limit on symbolic work that gives the same outcome on every machine and under any load.

Work is counted in steps. One step is about the cost of multiplying two terms of a polynomial,
a few microseconds. Code calls `charge` before each costly operation, with a count that follows
from the sizes of the operands, so an operation that is too large is never begun:

    def product(a, b):
        charge(len(a) * len(b))
        return a * b

    found = within(1_000_000, lambda: product(a, b))
    if isinstance(found, Stop):
        print(found.value)

The numbers in a charge, as in `charge(20 + 30 * n)`, are estimates of cost in steps. They decide
whether a result is reached and how far it is simplified, but never its value.

Work stops only at a call of `charge`. A count must not depend on what is cached, or on the order
of a set. In case a count is far too low, `charge` also reads the processor time of its own
thread. That limit is the only one that depends on the machine, so a caller must always tell the
user about `Stop.OUT_OF_TIME`.
"""

from __future__ import annotations

import enum
import math
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")

# Over ten times what the largest budget takes on a laptop.
LAST_RESORT_SECONDS = 120.0
# Exact powers beyond this have too many digits to work with.
LARGEST_EXPONENT = 1000


class Stop(enum.Enum):
    """Why symbolic work ended without a result. Each value is a clause for a message."""

    TOO_LARGE = "the algebra grows too large"
    EXPONENT = f"an exponent is above {LARGEST_EXPONENT}, the limit for exact algebra"
    TOO_DEEP = "the expressions are nested too deeply"
    OUT_OF_TIME = "the algebra ran out of processor time, and may succeed on a faster machine"


class Stopped(Exception):
    """Ends the work of the innermost `within`, which returns the reason."""

    def __init__(self, reason: Stop) -> None:
        super().__init__(reason)
        self.reason = reason


@dataclass
class _Budget:
    steps_left: float
    deadline: float


# Each thread sees only its own budget.
_current: ContextVar[_Budget | None] = ContextVar("budget", default=None)


def charge(steps: float = 1) -> None:
    """Pays for work that is about to be done. Outside `within` all work is free."""
    budget = _current.get()
    if budget is None:
        return
    budget.steps_left -= steps
    if budget.steps_left < 0:
        raise Stopped(Stop.TOO_LARGE)
    if time.thread_time() > budget.deadline:
        raise Stopped(Stop.OUT_OF_TIME)


def within(steps: float, work: Callable[[], T]) -> T | Stop:
    """The result of `work`, or why it stopped.

    A budget inside another is separate, and costs the outer one no steps. Give each cached result
    its own, so that no outcome depends on which result was asked for first.
    """
    token = _current.set(_Budget(steps, time.thread_time() + LAST_RESORT_SECONDS))
    try:
        return work()
    except Stopped as stopped:
        return stopped.reason
    except RecursionError:
        return Stop.TOO_DEEP
    finally:
        _current.reset(token)


def if_affordable(steps: float, work: Callable[[], T]) -> T | None:
    """For work that can be skipped: its result, or None if it needs more than `steps`.

    The surrounding budget pays for it either way.
    """
    outer = _current.get()
    inner = _Budget(steps, outer.deadline if outer else math.inf)
    token = _current.set(inner)
    try:
        result = work()
    except Stopped as stopped:
        if stopped.reason is not Stop.TOO_LARGE:
            raise
        result = None
    finally:
        _current.reset(token)
    charge(steps - max(inner.steps_left, 0))
    return result
