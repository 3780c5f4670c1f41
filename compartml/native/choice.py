"""Which back end computes a job. This module needs no llvmlite."""

from __future__ import annotations

import functools
import importlib
import re
from collections.abc import Callable

import numpy as np

from compartml.codegen.lower import lower
from compartml.errors import InputError
from compartml.expr.tree import Lookup, Ref, names_in, walk
from compartml.model.definition import Definition
from compartml.model.values import Values
from compartml.solve.solution import Solution, solve

# numpy finishes fewer members than this in the time that it takes to compile native code.
_FEWEST_SMOOTH_MEMBERS = 2000
_FEWEST_SWITCHING_MEMBERS = 100
# The oldest version that compiler.py is written for.
_OLDEST_LLVMLITE = (0, 45)


def pays_for(definition: Definition, members: int) -> bool:
    """Whether an ensemble is large enough to be worth compiling."""
    if not _FEWEST_SWITCHING_MEMBERS <= members < _FEWEST_SMOOTH_MEMBERS:
        return members >= _FEWEST_SMOOTH_MEMBERS
    program = lower(definition)
    return bool(program.events or program.switches or program.gaps or program.series)


def is_native(backend: str, definition: Definition, pays: bool, objection: str = "") -> bool:
    """Whether to use native code. If it was asked for and cannot be used, this raises.

    `pays` says whether the job is large enough to be worth compiling. `objection` names any part
    of the job that native code cannot do, in words that follow "cannot run".
    """
    if backend not in ("auto", "numpy", "native"):
        raise InputError(f"unknown back end '{backend}'", 'use "auto", "numpy" or "native"')
    if backend == "numpy" or (backend == "auto" and not pays):
        return False
    if backend == "native" and _llvmlite_trouble():
        hint = 'pip install --upgrade "compartml[fast]"; or use the numpy back end'
        raise InputError(f"the native back end needs llvmlite{_llvmlite_trouble()}", hint)
    objection = objection or _objection(definition)
    if backend == "native" and objection:
        raise InputError(f"the native back end cannot run {objection}", "use auto or numpy")
    return not _llvmlite_trouble() and not objection


def single_solver(native: bool) -> Callable[[Values, np.ndarray, float, float | None], Solution]:
    if native:
        from compartml.native.runs import solve_natively

        return solve_natively
    return solve


@functools.cache
def _llvmlite_trouble() -> str:
    """Why it cannot be used, as the end of a sentence; empty if it can."""
    try:
        version = importlib.import_module("llvmlite").__version__
        if tuple(map(int, re.findall(r"\d+", version)[:2])) < _OLDEST_LLVMLITE:
            return f" {'.'.join(map(str, _OLDEST_LLVMLITE))} or later, but {version} is installed"
        importlib.import_module("llvmlite.binding")
    except ModuleNotFoundError:
        return ", which is not installed"
    except (ImportError, OSError, AttributeError) as error:
        return f", which fails to load ({str(error).partition(chr(10))[0]})"
    return ""


@functools.lru_cache(maxsize=32)
def _objection(definition: Definition) -> str:
    """What native code cannot do in this model; empty if there is nothing."""
    for step in lower(definition).steps.values():
        for node in walk(step.value):
            if isinstance(node, Ref | Lookup) and any(map(names_in, node.subscripts)):
                return "a model whose subscripts depend on values"
    return ""
