"""Recognises a condition that keeps changing sides. An exported model carries a copy.

If `I > 200` cuts the flow into E, then I swings about 200 with ever shorter and smaller swings,
and would cross it infinitely often. Once a swing is small enough the state is put at its centre,
and slides from there (see sliding/motion.py). If the crossings crowd together and the swing does
not die out, the run is refused.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from compartml.solve.events.schedule import endless
from compartml.solve.events.switches import SolverError

# A comparison is taken never to settle if it changes sides this often ...
MOST_CROSSINGS = 100
# ... within this share of the run. Its crossings are then called crowded.
CROWDED_SHARE_OF_RUN = 1e-3
# A shrinking swing about a threshold is ended when it covers this share of the threshold.
SMALL_SWING = 1e-6
# A swing whose crossings are crowded is ended at this larger share, to save the run from refusal.
_SMALL_SWING_AT_THE_LIMIT = 1e-4


class CrossingTimes:
    """The latest times at which one threshold was crossed, in a run of the given `duration`."""

    def __init__(self, duration: float) -> None:
        self._duration = duration
        self._times: deque[float] = deque(maxlen=MOST_CROSSINGS)

    def add(self, t: float) -> None:
        self._times.append(t)

    def are_crowded(self, share_of_run: float = CROWDED_SHARE_OF_RUN) -> bool:
        times = self._times
        is_full = len(times) == MOST_CROSSINGS
        return is_full and times[-1] - times[0] <= share_of_run * self._duration

    def shrinking_swing(self, firings: list[tuple[float, int]]) -> tuple[float, float] | None:
        """How long the longer half of the last swing took, and the size at which it may be ended.

        A swing is one stay on each side, so five crossings hold two swings. The size is a share of
        the threshold. The answer is None unless the last swing was quicker than the one before.
        None also if an event fired during it, since the swing is then the event's doing.
        """
        times = self._times
        if len(times) < 5 or (firings and firings[-1][0] >= times[-3]):
            return None
        earlier, latest = np.diff(list(times)[-5:]).reshape(2, 2)
        if not latest.sum() < earlier.sum():
            return None
        return latest.max(), _SMALL_SWING_AT_THE_LIMIT if self.are_crowded() else SMALL_SWING

    def refusal(self, firings: list[tuple[float, int]], condition: int) -> SolverError:
        """The error for crowded crossings. It blames an event, if one fired among them."""
        since = self._times[0]
        if firings and firings[-1][0] >= since:
            return endless(since, firings[-1][1])
        return SolverError(
            f"from t = {since:.6g} a condition switches back and forth without end",
            "use two `when` events with different thresholds, or a steep ramp in place of the `if`",
            condition=condition,
        )
