"""A limit on the processor time of a symbolic step. It needs no signal and no main thread."""

from __future__ import annotations

import ctypes
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class _OutOfTime(BaseException):
    """Not an Exception, so that no handler inside sympy swallows it."""


class _QuietHook:
    """An interruption that lands in a finaliser is lost, and Python would print it.

    The next interruption ends the work.
    """

    def __init__(self) -> None:
        self._earlier = sys.unraisablehook

    def __call__(self, report: Any) -> None:
        if report.exc_type is not _OutOfTime:
            self._earlier(report)


def within(seconds: float, work: Callable[[], T]) -> T | None:
    """The result of `work`, or None if it takes longer. Budgets do not nest."""
    worker, lock, is_running = threading.get_ident(), threading.Lock(), True
    # Processor time keeps the outcome the same on a busy machine.
    deadline = time.process_time() + seconds

    def watch() -> None:
        pause = 0.02
        while is_running:
            time.sleep(pause)
            with lock:
                if is_running and time.process_time() > deadline:
                    if not isinstance(sys.unraisablehook, _QuietHook):
                        sys.unraisablehook = _QuietHook()
                    interrupt = ctypes.pythonapi.PyThreadState_SetAsyncExc
                    interrupt(ctypes.c_ulong(worker), ctypes.py_object(_OutOfTime))
                    pause = 1.0

    try:
        try:
            threading.Thread(target=watch, daemon=True).start()
            return work()
        finally:
            with lock:
                is_running = False
            _take_delivery()
    except (_OutOfTime, RecursionError):
        is_running = False
        return None


def _take_delivery() -> None:
    """A call lets an interruption that is still pending arrive while it can be caught.

    Cancelling it instead leaves Python 3.11 spinning under a profiler or a debugger.
    """
