"""How a long computation lets its caller show progress."""

from __future__ import annotations

from collections.abc import Callable, Iterable

# It takes the list of steps and gives them back one by one, as `tqdm` does. `iter` shows nothing.
Progress = Callable[[list[int]], Iterable[int]]
