"""Results that are computed once, when first read."""

from __future__ import annotations

import functools
import threading
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

T = TypeVar("T")


class lazy(functools.cached_property[T]):
    """Numerical warnings are off meanwhile: results are checked instead.

    Two threads may both compute the result, and both then get the one that was stored first.
    On Python 3.11 `cached_property` would instead make all instances wait for one lock.
    """

    if not TYPE_CHECKING:

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            with np.errstate(all="ignore"):
                result = self.func(instance)
            return vars(instance).setdefault(self.attrname, result)


class Turns:
    """A lock that one thread may take repeatedly, and that can be pickled with its owner."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type[Turns], tuple[()]]:
        return Turns, ()
