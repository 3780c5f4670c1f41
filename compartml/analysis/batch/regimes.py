"""Shares the points of a batch among anchors, and checks each regime before it is used.

An anchor is a point that is analysed in the ordinary way, and its regime is the points that meet
the conditions recorded there (see tape.py). A grid over beta = 0..1 has two regimes, one of them
for beta = 0. A regime is used only if the ordinary analysis gives the same answers at its anchor,
and at the points where it is likeliest to be wrong, such as those with the lowest and highest R0.

A point that ends up in no regime is *in doubt*, and gets NaN here. That includes every point that
has no answer. The caller analyses those one by one, and so learns the reason.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from compartml.analysis.batch.r0 import recorded_r0, rounded
from compartml.analysis.batch.recorded import Input, RecordedModel
from compartml.analysis.batch.routine import Routine
from compartml.analysis.batch.tape import NotRecordable
from compartml.analysis.infection.structure import Structure
from compartml.analysis.r0.study import Study
from compartml.errors import CompartmlError
from compartml.model.values import Values
from compartml.model.varied import VariedEntries, given_by

# Fewer points are quicker to analyse one by one.
FEWEST_POINTS = 8
# The search for anchors ends once this many more have failed than have served.
_MOST_FAILURES = 4
# The two routes must agree to the first share of an answer, or within the second amount.
AGREEMENT, _NEGLIGIBLE = 1e-7, 1e-12
# The first anchor is the last point. Each further one lies this share of the points further back.
# The golden ratio spreads them evenly, and keeps them off the edges of a grid.
_STRIDE = 0.618034
# About this many points show whether a value takes both signs. A wrong guess costs only an anchor.
_SAMPLED = 1000


@dataclass(frozen=True)
class Points:
    """`rows` has an array for each of `axes`, with its value at each point.

    All other values are those of `values`. `structure` says who is infected, at every point.
    """

    values: Values
    at: float | None
    structure: Structure
    axes: Sequence[VariedEntries]
    rows: Sequence[np.ndarray]
    _studies: dict[int, Study] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.rows[0])

    def values_at(self, point: int) -> Values:
        return self.values.changed(given_by(self.axes, [row[point] for row in self.rows]))

    def study(self, point: int) -> Study:
        """The ordinary analysis. It is kept, since an anchor's is needed several times."""
        if point not in self._studies:
            self._studies[point] = Study(self.values_at(point), self.at, self.structure)
        return self._studies[point]

    @property
    def analysed(self) -> dict[int, Study]:
        """The points that have had an ordinary analysis so far. Each regime has some."""
        return dict(self._studies)

    def inputs(self, anchor: int) -> list[Input]:
        return [
            Input(axis.name, axis.entries, row[anchor], has_both_signs)
            for axis, row, has_both_signs in zip(self.axes, self.rows, self._both, strict=True)
        ]

    def rows_at(self, chosen: np.ndarray) -> Sequence[np.ndarray]:
        """`chosen` are points in rising order."""
        return self.rows if len(chosen) == len(self) else [row[chosen] for row in self.rows]

    @functools.cached_property
    def _both(self) -> list[bool]:
        samples = (row[:: len(self) // _SAMPLED + 1] for row in self.rows)
        return [bool(sample.min() < 0 < sample.max()) for sample in samples]


@dataclass(frozen=True)
class RegimeAnswers:
    """`answers` has a column for each point that was offered, which is NaN outside the regime.

    `confirms` tells whether the ordinary analysis of a point gives the answers in a column. It is
    asked of the anchor, and of the columns in `checked`.
    """

    answers: np.ndarray
    checked: Sequence[int]
    confirms: Callable[[int, np.ndarray], bool]
    # The points of the regime, if some of them are in doubt. Another anchor would not help those.
    is_inside: np.ndarray | None = None


def by_regimes(
    count: int, rows: int, regime_of: Callable[[int, np.ndarray], RegimeAnswers | None]
) -> np.ndarray:
    """Answers shaped (rows, count). `regime_of` takes an anchor and the points that are left."""
    found = np.broadcast_to(np.nan, (rows, count))
    left, failures, attempt = np.arange(count), 0, 0
    while len(left) >= FEWEST_POINTS and failures < _MOST_FAILURES:
        anchor = len(left) - 1 - int(len(left) * (attempt * _STRIDE % 1))
        attempt += 1
        try:
            with np.errstate(all="ignore"):
                regime = regime_of(int(left[anchor]), left)
        except (NotRecordable, CompartmlError):
            regime = None
        is_inside = np.zeros(len(left), bool) if regime is None else ~np.isnan(regime.answers[0])
        if (
            regime
            and np.count_nonzero(is_inside) >= FEWEST_POINTS // 2
            and _is_confirmed(regime, left, anchor)
        ):
            if len(left) == count:
                found = regime.answers
            else:
                found = np.require(found, requirements="W")
                found[:, left] = regime.answers
            failures -= 1
        else:
            failures += 1
        if regime and regime.is_inside is not None:
            is_inside |= regime.is_inside
        is_inside[anchor] = True
        left = left[~is_inside]
    return np.require(found, requirements="W")


def _is_confirmed(regime: RegimeAnswers, points: np.ndarray, anchor: int) -> bool:
    answers = regime.answers
    checked = [at for at in sorted({anchor, *regime.checked}) if not np.isnan(answers[0, at])]
    try:
        return all(regime.confirms(int(points[at]), answers[:, at]) for at in checked)
    except CompartmlError:
        return False


def extremes(answers: np.ndarray) -> list[int]:
    """The positions of the lowest and the highest answer that is not NaN."""
    return [int(np.argmax(answers == end.reduce(answers))) for end in (np.fmin, np.fmax)]


def is_close(batched: float, ordinary: float | None) -> bool:
    if ordinary is None:
        return False
    return abs(batched - ordinary) <= AGREEMENT * abs(ordinary) + _NEGLIGIBLE


def has_plain_r0(study: Study) -> bool:
    """Whether the point can be an anchor."""
    if study.missing or (study.declared.initial_state < 0).any():
        return False
    return not study.has_placeholders and study.r0 is not None


class RecordedR0:
    """R0 in the regime of one anchor. It raises NotRecordable if there is none."""

    def __init__(self, anchor: Study, inputs: Sequence[Input]) -> None:
        if not has_plain_r0(anchor):
            raise NotRecordable
        with np.errstate(all="ignore"):
            model = RecordedModel(anchor, inputs)
            r0, _ = recorded_r0(model)
        if not is_close(r0.value, anchor.r0):
            raise NotRecordable
        self._routine = Routine(model.tape.inputs, [r0, model.tape.holds])

    @np.errstate(all="ignore")
    def __call__(self, rows: Sequence[np.ndarray], is_rounded: bool = True) -> np.ndarray:
        """From an array for each input. R0 is NaN at a point outside the regime."""
        found, size = np.empty(len(rows[0])), self._routine.points_at_once
        for first in range(0, len(found), size):
            part = slice(first, first + size)
            r0, holds = self._routine(row[part] for row in rows)
            found[part] = rounded(r0) if is_rounded else r0
            if not holds.all():
                found[part][~holds] = np.nan
        return found


def r0_in_batches(points: Points) -> np.ndarray:
    """R0 at each point, or NaN where it is in doubt."""

    def confirms(point: int, answer: np.ndarray) -> bool:
        study = points.study(point)
        return has_plain_r0(study) and is_close(answer[0], study.r0)

    def regime_of(anchor: int, left: np.ndarray) -> RegimeAnswers:
        r0 = RecordedR0(points.study(anchor), points.inputs(anchor))(points.rows_at(left))
        return RegimeAnswers(r0[None], extremes(r0), confirms)

    return by_regimes(len(points), 1, regime_of)[0]


def r0_near(anchor: Study, inputs: Sequence[Input]) -> Callable[[np.ndarray], np.ndarray]:
    """For a search, whose points are not known beforehand: R0 in the regime of one anchor.

    The result takes a table with a row for each input, and gives NaN for a point in doubt.
    """
    try:
        recorded = RecordedR0(anchor, inputs)
    except NotRecordable:
        return lambda table: np.full(table.shape[1], np.nan)
    return lambda table: recorded(list(table))
