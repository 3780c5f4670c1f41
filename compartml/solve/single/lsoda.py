"""The only way in to scipy's LSODA: safe from threads, and silent. An exported model has a copy.

Before scipy 1.17, LSODA keeps a run in global variables, so two runs at once corrupt each other.
Threads therefore take turns, and a run that starts inside another on the same thread uses a
method that is written in Python. scipy also reports each failure as a warning. Our callers see
the failure in the result, and warning filters are shared by all threads, so the warning is
never issued.
"""

from __future__ import annotations

import contextlib
import functools
import os
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy import integrate

from compartml.codegen.runtime import Rates
from compartml.solve.policy import Tolerance


@contextlib.contextmanager
def dense_method() -> Iterator[type[integrate.OdeSolver]]:
    """The solver class for a small model. Its instances must not outlive the block."""
    # Kept on scipy, the lock is shared with exported models. A forked process gets a new one.
    key = f"_compartml_lsoda_{os.getpid()}"
    lock, running = vars(integrate).setdefault(key, (threading.RLock(), []))
    with lock:
        try:
            running.append(True)
            yield SilentLSODA if len(running) == 1 else integrate.Radau
        finally:
            running.pop()


@functools.cache
def _silenced(function: Callable[..., Any]) -> Callable[..., Any]:
    """A copy of one of scipy's functions in which `warnings.warn` does nothing."""
    names = function.__globals__ | {"warnings": types.SimpleNamespace(warn=lambda *_, **__: None)}
    copy = types.FunctionType(
        function.__code__, names, None, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__ = function.__kwdefaults__
    return copy


class SilentLSODA(integrate.LSODA):
    """scipy's LSODA, whose failures show in its status alone."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        with contextlib.suppress(AttributeError):  # A later scipy may be laid out otherwise.
            inner = self._lsoda_solver._integrator
            inner.run = types.MethodType(_silenced(type(inner).run), inner)


def states_at(
    rhs: Rates,
    y: np.ndarray,
    times: np.ndarray,
    rtol: float,
    atol: Tolerance,
    most_steps: int,
    jacobian: Rates | None = None,
) -> np.ndarray | None:
    """The solution of y' = rhs(t, y) from times[0], with a row for each time; None if it fails.

    It fails if it needs over `most_steps` between two times. It never steps past the last time.
    """
    with dense_method() as method, np.errstate(all="ignore"):
        try:
            if method is SilentLSODA:
                states, report = _silenced(integrate.odeint)(
                    rhs, y, times, Dfun=jacobian, tcrit=times[-1:], rtol=rtol, atol=atol,
                    mxstep=most_steps, tfirst=True, full_output=True,
                )  # fmt: skip
                succeeded = report["message"] == "Integration successful."
            else:
                span, options = (times[0], times[-1]), {"rtol": rtol, "atol": atol, "jac": jacobian}
                run = integrate.solve_ivp(rhs, span, y, method, dense_output=True, **options)
                succeeded = run.success
                states = run.sol(times).T if succeeded else y
        except OverflowError:
            return None
    return states if succeeded and np.isfinite(states).all() else None
