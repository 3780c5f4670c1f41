"""Narrows down the limit set of a bounded solution: the states that it keeps coming close to.

A *form* is a sum of compartments with positive weights, and its *level* is a constant.

The limit set is compact, and the solution through any of its states stays in it, backwards and
forwards in time. So where a form is largest or smallest on the set, its derivative is zero. Each
step shows that this cannot be beyond some level. With S' = Lambda - beta*S*I - mu*S, the derivative
is negative wherever S > Lambda/mu, so S <= Lambda/mu on the limit set.

Forms that feed each other, as larvae and adults do, are taken together. Write theta for the largest
ratio of any of them to its level, anywhere on the set, and suppose that theta > 1. If the larvae
fall wherever they have that ratio, they never have it. If the adults fall wherever they have it and
the larvae have less, nor do they. So theta <= 1. Floors are the same, with the smallest ratio.

All this needs smooth rates around the limit set, so `first_limit` keeps the divisors from zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, TypedDict

from compartml.proof.checker.basics import require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.ceilings import THETA
from compartml.proof.checker.general.region import KeptRegion
from compartml.proof.checker.general.rewriting import Relation
from compartml.proof.checker.general.states import StateSet, require_nonnegative, require_positive
from compartml.proof.checker.general.stored import StoredRatio, read_ratio, stored
from compartml.symbolic.ratios import Ratio

LimitRule: TypeAlias = Literal["below", "above", "settles", "empties", "persists", "lasts"]


class StoredLimitStep(TypedDict):
    rule: LimitRule
    forms: list[StoredRatio]
    levels: list[StoredRatio]


@dataclass(frozen=True)
class LimitStep:
    """What a step shows of its forms on the limit set.

    below, above, settles   each is at most, at least or exactly its level
    empties                 its one form is zero
    persists                its one compartment is positive, as it grows per capita when rare
    lasts                   each is positive, as the smallest ratio to a level never falls; this
                            needs nothing of the limit set, and comes before any other step
    """

    rule: LimitRule
    forms: list[Ratio]
    levels: list[Ratio]

    def stored(self) -> StoredLimitStep:
        forms, levels = list(map(stored, self.forms)), list(map(stored, self.levels))
        return {"rule": self.rule, "forms": forms, "levels": levels}


def read_step(states: StateSet, data: StoredLimitStep) -> LimitStep:
    ring = states.system.ring
    forms = [read_ratio(form, ring) for form in data["forms"]]
    return LimitStep(data["rule"], forms, [read_ratio(level, ring) for level in data["levels"]])


def first_limit(region: KeptRegion, lasting: Sequence[LimitStep]) -> StateSet:
    """What holds on the limit set before any step. Every divisor must be positive on it.

    `region.closure` keeps those that rise wherever they are zero. Any other must hold a form that
    lasts. Such forms are `given`: the theorem is only for solutions that start with them positive.
    """
    limit = region.closure
    for step in lasting:
        check_lasts(region.states, step)
        for form in step.forms:
            limit = replace(limit.assuming(form, ">"), given=(*limit.given, form))
    for divisor in region.divisors:
        is_positive = limit.domain.is_positive(divisor.form)
        require(is_positive, f"a denominator with {_first_name(limit, divisor.form)} may tend to 0")
        limit = limit.assuming(divisor.form, ">")
    return limit


def _first_name(states: StateSet, form: Ratio) -> str:
    return states.system.names[states.system.compartments_in(form)[0]]


def check_lasts(region: StateSet, step: LimitStep) -> None:
    """The smallest ratio of a form to its level never falls while it is between 0 and 1."""
    require(step.rule == "lasts", "the certificate is malformed")
    _check_forms(region, step)
    for position, form in enumerate(step.forms):
        face = _face(region, step, position, -1, is_ordered=False)
        require_nonnegative(face.domain, region.derivative(form), "a population may die out")


def narrowed(limit: StateSet, step: LimitStep) -> StateSet:
    """Checks the step, and gives what is then known of the limit set."""
    require(step.rule != "lasts", "the certificate is malformed")
    if step.rule in ("empties", "persists"):
        require(len(step.forms) == 1 and not step.levels, "the certificate is malformed")
        check = _empties if step.rule == "empties" else _persists
        return check(limit, step.forms[0])
    _check_forms(limit, step)
    for direction in {"below": [1], "above": [-1], "settles": [1, -1]}[step.rule]:
        for position in range(len(step.forms)):
            check_face(limit, step, position, direction)
    for form, level in zip(step.forms, step.levels, strict=True):
        if step.rule == "settles":
            limit = limit.with_total(form, level)
        else:
            limit = limit.assuming(level - form if step.rule == "below" else form - level)
    return limit


def _check_forms(states: StateSet, step: LimitStep) -> None:
    system = states.system
    require(step.forms and len(step.forms) == len(step.levels), "the certificate is malformed")
    for form, level in zip(step.forms, step.levels, strict=True):
        states.weights_of(form)
        require(not system.compartments_in(level), "a level is not a constant")
        require_positive(system.domain, level, "a level may not be positive")


def check_face(limit: StateSet, step: LimitStep, position: int, direction: int) -> None:
    """That one form turns back where it is the furthest above (1) or below (-1) its level."""
    face = _face(limit, step, position, direction, is_ordered=True)
    change = limit.derivative(step.forms[position])
    turning_back = -change if direction > 0 else change
    if direction < 0 and not all(limit.domain.is_positive(limit.reduced(f)) for f in step.forms):
        # The smallest ratio may then be zero.
        empty = limit.with_total(step.forms[position], limit.system.zero)
        for earlier in step.forms[:position]:
            empty = empty.assuming(earlier, ">")
        require_positive(empty.domain, empty.reduced(change), "a total may stay empty")
    require_positive(face.domain, turning_back, "a total may not return to its level")


def _face(
    states: StateSet, step: LimitStep, position: int, direction: int, is_ordered: bool
) -> StateSet:
    """Where that form is theta times its level, with none further out. Here theta > 0."""
    ring = algebra.ring_of((*states.system.ring.symbols, THETA))
    theta, sign = algebra.variable(ring, THETA), algebra.constant(ring, direction)
    for other, (form, level) in enumerate(zip(step.forms, step.levels, strict=True)):
        room = theta * algebra.ratio_in(level, ring) - algebra.ratio_in(form, ring)
        relation: Relation = ">" if is_ordered and other < position else ">="
        states = states.assuming(sign * room, "=" if other == position else relation)
    return states.assuming(sign * (theta - algebra.constant(ring, 1)), ">")


def _empties(limit: StateSet, form: Ratio) -> StateSet:
    """A form that falls wherever it is positive is zero on the limit set."""
    members = limit.weights_of(form)
    occupied = limit.assuming(form, ">")
    require_positive(occupied.domain, -limit.derivative(form), "a total may not tend to zero")
    return limit.with_values(dict.fromkeys(members, limit.system.zero))


def _persists(limit: StateSet, size: Ratio) -> StateSet:
    """A compartment that starts positive stays away from zero, if it grows per capita when rare.

    For once the solution is near its limit set, the compartment rises whenever it is small.
    """
    system = limit.system
    require(size in system.sizes, "only one compartment can be shown to persist")
    at = system.sizes.index(size)
    require(at not in limit.values, "the compartment has settled already")
    per_capita = system.changes[at] / size
    require(size.above not in per_capita.below, "the compartment has no growth per capita")
    rare = limit.with_values({at: system.zero})
    require_positive(rare.domain, rare.reduced(per_capita), "a population may die out")
    return replace(limit.assuming(size, ">"), given=(*limit.given, size))
