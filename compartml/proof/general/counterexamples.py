"""Searches for round parameter values at which a general theorem is false.

The search moves among endemic states (see `endemic_samples`), and lowers a score that is negative
just where the theorem fails:

- For a second endemic state, the slope of the polynomial at its root. Near R0 = 1 this is the
  coefficient whose sign decides a backward bifurcation. If it is negative, a larger root follows.
- For an unstable state, the damping of its oscillations. That passes through zero at a Hopf point,
  as the last but one Hurwitz determinant does.

Each generation of points is drawn around the best of the last. The values are then rounded one at a
time, while the others make up for it. The search is seeded, and finding nothing proves nothing.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from fractions import Fraction

import numpy as np

from compartml.proof.checker.basics import Rejected, require
from compartml.proof.checker.general.counterexamples import (
    REFUTED_BY,
    SIDES,
    Counterexample,
    Flaw,
    check_counterexample,
)
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.statements import Question
from compartml.proof.general.endemic_samples import EndemicSamples
from compartml.proof.general.premises import example_values
from compartml.proof.general.reasons import NoProof, NotFound
from compartml.proof.general.steady_states import eliminations_in

Score = Callable[[np.ndarray], np.ndarray]

# The size of a generation, how many of the best points lead to the next, and how many follow.
_POINTS, _LEADERS, _GENERATIONS = 120, 12, 16
# The spread of the logarithms in the first generation, for each fresh start.
_SPREADS = (1.5, 3.0)
# No parameter's logarithm may be larger than this in size, which allows 0.00005 to 20,000.
_LARGEST_LOGARITHM = 10.0
# A score below the first leaves room for rounding, and one below the second counts as negative.
_AMPLE, _CLEAR = -0.05, -1e-5
# How far the logarithm of R0 must be from 0 to count for much, as a share of the score.
_R0_WEIGHT = 5.0
_MOST_DIGITS, _DIGITS_OF_A_SIZE = 6, 10


def find_counterexample(setting: Setting, question: Question) -> Counterexample:
    """It gives only what the checker accepts."""
    require(not setting.system.constants, "a constant of the model has no exact value")
    for data in _candidates(setting, question):
        try:
            check_counterexample(setting, question, data)
        except Rejected:
            continue
        return data
    raise NoProof(NotFound.COUNTEREXAMPLE)


def _candidates(setting: Setting, question: Question) -> Iterator[Counterexample]:
    flaws = REFUTED_BY.get((question.about, question.scope), [])
    side = SIDES.get(question.when, 0)
    plain: Counterexample = {
        "rule": "counterexample",
        "values": {},
        "states": [],
        "elimination": None,
    }
    if Flaw.R0_ABOVE_ONE in flaws and side >= 0:
        yield plain | {"values": example_values(setting.system, setting, "R0 > 1") or {}}
    if Flaw.R0_BELOW_ONE in flaws and side <= 0:
        yield plain | {"values": example_values(setting.system, setting, "R0 < 1") or {}}

    eliminations = eliminations_in(setting.region)
    in_one = next(eliminations.in_one_variable(), None)
    if Flaw.NO_ENDEMIC_STATE in flaws and side <= 0 and in_one:
        values = example_values(setting.system, setting, "R0 < 1") or {}
        yield plain | {"values": values, "elimination": in_one.data}
    if elimination := in_one or eliminations.in_forces_and_sizes():
        samples = EndemicSamples(setting, elimination.states)
        for spread, aim in itertools.product(_SPREADS, list(_aims(samples, flaws, side))):
            with np.errstate(all="ignore"):
                found = _search(setting, samples, _score(samples, aim, side), spread)
            if found is not None:
                yield plain | {"values": found[0], "states": found[1]}


def _aims(samples: EndemicSamples, flaws: list[Flaw], side: int) -> Iterator[Score]:
    """Scores that are negative at a state with one of the flaws."""
    any_state = Flaw.ENDEMIC_STATE in flaws
    is_unstable = Flaw.UNSTABLE_ENDEMIC_STATE in flaws
    # A root with a negative slope is a saddle, so it serves for every flaw.
    wants_saddle = is_unstable or Flaw.SEVERAL_ENDEMIC_STATES in flaws or (any_state and side < 0)
    if (slope := samples.slope) is not None and wants_saddle:
        yield lambda points: slope.balance(points)[0]
    if any_state or (is_unstable and side < 0 and slope is None):
        yield lambda points: np.full(len(points), -np.inf)
    if is_unstable:
        yield samples.damping


def _score(samples: EndemicSamples, aim: Score, side: int) -> Score:
    """Negative where the aim is, and the conditions on the parameters and on R0 hold too."""

    def score(points: np.ndarray) -> np.ndarray:
        extreme = np.abs(points[:, samples.parameters]).max(axis=1) - _LARGEST_LOGARITHM
        parts = [aim(points), samples.violation(points), extreme]
        if side:
            parts.append(-side * _R0_WEIGHT * samples.log_r0(points))
        # What is still wrong adds up, so that mending any part of it is progress.
        wrong = np.maximum(parts, 0).sum(axis=0)
        return np.where(wrong > 0, wrong, np.nan_to_num(np.max(parts, axis=0), nan=np.inf))

    return score


def _search(
    setting: Setting, samples: EndemicSamples, score: Score, spread: float
) -> tuple[dict[str, str], list[dict[str, str]]] | None:
    """The values, and the endemic states that they have."""
    point = _lowest(samples, score, spread)
    rounded = None if point is None else _rounded(samples, score, point)
    if rounded is None:
        return None
    point, texts = rounded
    system = setting.system
    values = {system.ring.symbols[at].name: texts[at] for at in samples.parameters}
    states = []
    for sizes in samples.sizes(_all_states(samples, point)).tolist():
        by_position = dict(zip(samples.occupied, sizes, strict=True))
        rounded_sizes = (by_position.get(at, 0) for at in range(len(system.names)))
        texts_of_sizes = (f"{size:.{_DIGITS_OF_A_SIZE}g}" for size in rounded_sizes)
        states.append(dict(zip(system.names, texts_of_sizes, strict=True)))
    return values, states


def _lowest(samples: EndemicSamples, score: Score, spread: float) -> np.ndarray | None:
    """A point with a negative score."""
    generator = np.random.default_rng(0)
    points = generator.normal(0, spread, (2 * _POINTS, len(samples.movable))) * samples.movable
    leaders, best = points[:0], np.empty(0)
    for _ in range(_GENERATIONS):
        points = samples.settled(points, samples.movable)
        points, scores = np.vstack([leaders, points]), np.concatenate([best, score(points)])
        order = [at for at in np.argsort(scores, kind="stable")[:_LEADERS] if scores[at] < np.inf]
        if not order:
            return None
        leaders, best = points[order], scores[order]
        if best[0] < _AMPLE:
            # Of the points that will do, the one with the least extreme values.
            return np.asarray(min(leaders[best < _AMPLE], key=lambda point: point @ point))
        # Differential evolution: a leader, moved along the difference of two others.
        first, second, third = leaders[generator.integers(len(leaders), size=(3, _POINTS))]
        jitter = generator.normal(size=first.shape) * generator.uniform(size=(_POINTS, 1))
        points = first + (second - third) / 2 + jitter * samples.movable
    return leaders[0] if best[0] < _CLEAR else None


def _rounded(
    samples: EndemicSamples, score: Score, point: np.ndarray
) -> tuple[np.ndarray, dict[int, str]] | None:
    """With each parameter at a round number, which is also given as an exact fraction."""
    free, texts = samples.movable.copy(), dict[int, str]()
    for digits, at in itertools.product(range(_MOST_DIGITS + 1), samples.parameters):
        if at in texts:
            continue
        free[at] = False
        numbers = _round_numbers(float(np.exp(point[at])), digits)
        trials = np.tile(point, (len(numbers), 1))
        trials[:, at] = np.log(np.array(numbers, dtype=float))
        trials = samples.settled(trials, free)
        # Half of the room is kept for the parameters that are still to come.
        enough = min(max(float(score(point[None])[0]), _AMPLE) / 2, _CLEAR)
        (good,) = np.nonzero(score(trials) < (enough if digits < 2 else _CLEAR))
        if len(good):
            point, texts[at] = trials[good[0]], str(numbers[good[0]])
        else:
            free[at] = True
    return (point, texts) if len(texts) == len(samples.parameters) else None


def _round_numbers(value: float, digits: int) -> list[Fraction]:
    """Those on either side with so many significant digits. With none, 1 and powers of ten."""
    exponent = int(np.floor(np.log10(value)))
    unit = Fraction(10) ** (exponent + 1 - digits)
    below = int(Fraction(value) / unit) * unit if digits else unit / 10
    near = sorted([below, below + unit if digits else unit], key=lambda n: abs(np.log(n / value)))
    return near if digits else [Fraction(1), *near]


def _all_states(samples: EndemicSamples, point: np.ndarray) -> np.ndarray:
    """A point for each endemic state at these values, if there is a polynomial to find them by."""
    if samples.coefficients is None:
        return point[None]
    roots = np.roots(samples.coefficients.values(point[None])[0])
    positive = np.sort([root.real for root in roots if root.real > 0 and not root.imag])
    points = np.tile(point, (len(positive), 1))
    points[:, samples.variables[0]] = np.log(positive)
    return np.asarray(points[samples.violation(points) < 0])
