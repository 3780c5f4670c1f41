"""Makes several searches side by side, so that the model is run for all of them at once.

A search is ordinary code that asks for one value after another, and each value costs a run of the
model. Native code makes a batch of runs far quicker than it makes them one by one. So each search
gets a thread, in which it waits after each question. Once all are waiting, their questions are
answered together, and each goes on in turn.

Only one thread runs at any time, and always in the same order, so the result is repeatable.
"""

from __future__ import annotations

import contextvars
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from typing import Generic, TypeVar

_Question = TypeVar("_Question")
_Answer = TypeVar("_Answer")
_Result = TypeVar("_Result")

# With more searches at once, a batch is no quicker for each of its runs.
_MOST_AT_ONCE = 32


class _Cancelled(BaseException):
    """Ends a search whose result is no longer wanted."""


class _SearchThread(Generic[_Question, _Answer, _Result]):
    """One search in its thread."""

    question: _Question
    answer: _Answer
    result: _Result

    def __init__(self, search: Callable[[Callable[[_Question], _Answer]], _Result]) -> None:
        self.has_ended = False
        self._is_cancelled = False
        self._error: BaseException | None = None
        self._may_run, self._has_paused = threading.Semaphore(0), threading.Semaphore(0)
        # The context carries numpy's settings for floating-point errors into the thread.
        run = contextvars.copy_context().run
        threading.Thread(target=run, args=(self._run, search), daemon=True).start()

    def _run(self, search: Callable[[Callable[[_Question], _Answer]], _Result]) -> None:
        try:
            self._wait_for_turn()
            self.result = search(self._ask)
        except BaseException as error:  # `resume` raises it again, in the caller's thread.
            self._error = error
        self.has_ended = True
        self._has_paused.release()

    def _wait_for_turn(self) -> None:
        self._may_run.acquire()
        if self._is_cancelled:
            raise _Cancelled

    def _ask(self, question: _Question) -> _Answer:
        self.question = question
        self._has_paused.release()
        self._wait_for_turn()
        return self.answer

    def resume(self) -> None:
        """Lets it run until its next question or its end."""
        self._may_run.release()
        self._has_paused.acquire()
        if self._error is not None:
            raise self._error

    def cancel(self) -> None:
        self._is_cancelled = True
        self._may_run.release()


def in_lockstep(
    searches: Sequence[Callable[[Callable[[_Question], _Answer]], _Result]],
    answer_all: Callable[[list[_Question]], Sequence[_Answer]],
) -> Generator[tuple[int, _Result], None, None]:
    """Gives the number and the result of each search, as it ends.

    A search is called with the function through which it asks. If one raises, or the iterator is
    closed, the others are cancelled.
    """
    waiting = deque(enumerate(searches))
    running: dict[int, _SearchThread[_Question, _Answer, _Result]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < _MOST_AT_ONCE:
                number, search = waiting.popleft()
                running[number] = _SearchThread(search)
            for number, task in list(running.items()):
                task.resume()
                if task.has_ended:
                    yield number, running.pop(number).result
            if running:
                answers = answer_all([task.question for task in running.values()])
                for task, answer in zip(running.values(), answers, strict=True):
                    task.answer = answer
    finally:
        for task in running.values():
            task.cancel()
