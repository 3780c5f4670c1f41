"""How a long computation lets its caller show progress."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable

# It takes the list of steps and gives them back one by one, as `tqdm` does. `iter` shows nothing.
Progress = Callable[[list[int]], Iterable[int]]


class Ticker:
    """Shows progress through `count` steps that are not done one at a time."""

    def __init__(self, progress: Progress, count: int) -> None:
        self._steps = iter(() if progress is iter else progress(list(range(count))))
        self._done = 0

    def reach(self, done: int) -> None:
        """Says that this many steps are done. The display never moves back."""
        for _ in itertools.islice(self._steps, max(done - self._done, 0)):
            self._done += 1

    def close(self) -> None:
        for _ in self._steps:
            self._done += 1
