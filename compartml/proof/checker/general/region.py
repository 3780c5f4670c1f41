"""That no size turns negative, and that solutions stay within some bounds, by Nagumo's theorem.

A solution cannot leave a convex set if, on each face of the set, the flow does not point outwards.
On the face S = 0 of S' = Lambda - beta*S*I - mu*S, the derivative is Lambda, which is positive.

The theorem needs smooth rates, and beta*S*I/(S + I) is not smooth where S + I = 0. Such a
denominator is a *divisor*. The solution must start with it positive, and is shown to keep it so.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from compartml.proof.checker.basics import constant_of, require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.states import StateSet, require_nonnegative, require_positive
from compartml.proof.checker.general.system import GeneralSystem
from compartml.symbolic.ratios import Ratio


@dataclass(frozen=True)
class VanishingSum:
    form: Ratio
    # The derivative of the form where the form is zero, and whether that is positive.
    at_zero: Ratio
    is_refilled: bool


@dataclass(frozen=True, eq=False)
class KeptRegion:
    """The states that a theorem is about, which no solution leaves."""

    states: StateSet
    bounds: list[Ratio]
    divisors: list[VanishingSum]
    # The derivative of each compartment where it is empty, by its position.
    when_empty: dict[int, Ratio]
    # The derivative of each bound, on its face.
    on_faces: list[Ratio]

    @property
    def closure(self) -> StateSet:
        """With the states that a solution may tend to: those where an unfilled divisor is zero."""
        may_vanish = [divisor.form for divisor in self.divisors if not divisor.is_refilled]
        kept = tuple(known for known in self.states.conditions if known[0] not in may_vanish)
        return replace(self.states, conditions=kept)


def kept_region(system: GeneralSystem, bounds: Sequence[Ratio]) -> KeptRegion:
    """No solution leaves the states that have the conserved totals and meet the bounds, if:

    1. Each bound is affine in the compartments, and leaves room for some states.
    2. Each denominator is positive or negative throughout, or is a divisor that stays positive.
    3. No compartment falls while it is empty, and no bound while it is zero.
    4. No counter ever falls.
    """
    states = StateSet(system)
    for total in system.totals:
        states = states.with_total(total.form, total.level)
    for bound in bounds:
        slopes = [algebra.derivative(bound, at) for at in system.compartments_in(bound)]
        is_affine = slopes and not any(map(system.compartments_in, slopes))
        require(is_affine, "a bound is not affine in the compartments")
        require(system.domain.is_nonzero(Ratio(bound.denominator)), "a bound may divide by zero")
        if (level := level_of(system, bound)) is not None:
            require_positive(system.domain, level, "the region may be empty")
        states = states.assuming(bound)
    states, divisors = _with_divisors(states)

    when_empty = {}
    for at in states.free:
        if not any(system.compartments_in(divisor.form) == [at] for divisor in divisors):
            face = states.with_values({at: system.zero})
            when_empty[at] = face.derivative(system.sizes[at])
            failure = f"{system.names[at]} may fall while it is empty"
            require_nonnegative(face.domain, when_empty[at], failure)
    on_faces = []
    for bound in bounds:
        face = _face_of(states, bound)
        on_faces.append(face.derivative(bound))
        require_nonnegative(face.domain, on_faces[-1], "a solution may cross a bound")
    for name, change in system.counters.items():
        require_nonnegative(states.domain, states.reduced(change), f"{name} may fall")
    return KeptRegion(states, list(bounds), divisors, when_empty, on_faces)


def level_of(system: GeneralSystem, bound: Ratio) -> Ratio | None:
    """K, if the bound says that a sum of compartments with positive weights is at most K."""
    members = system.compartments_in(bound)
    if all(system.domain.is_positive(-algebra.derivative(bound, at)) for at in members):
        return algebra.substituted(bound, dict.fromkeys(members, system.zero))
    return None


def _face_of(states: StateSet, bound: Ratio) -> StateSet:
    level = level_of(states.system, bound)
    return states.assuming(bound, "=") if level is None else states.with_total(level - bound, level)


def _with_divisors(states: StateSet) -> tuple[StateSet, list[VanishingSum]]:
    """A sum D of compartments stays positive if D' is smooth, and not negative where D = 0.

    For then D' >= -c*D on any bounded set, so D can fall no faster than an exponential.
    """
    system, divisors = states.system, []
    denominators = {factor: None for rate in system.rates for factor in rate.below}
    # The largest come first, since the flows between their members cancel in their derivatives.
    waiting = [Ratio(factor) for factor in sorted(denominators, key=len, reverse=True)]
    for form in waiting:
        if not system.compartments_in(form) and not system.domain.is_nonzero(form):
            # A denominator such as 1 - p is stored as p - 1.
            is_reversed = constant_of(form.above) < 0
            failure = "a rate may divide by zero"
            require_positive(system.domain, -form if is_reversed else form, failure)
    while waiting := [form for form in waiting if not states.domain.is_nonzero(form)]:
        smooth = [form for form in waiting if _has_smooth_derivative(states, form)]
        require(smooth, "a rate may divide by zero")
        form = smooth[0]
        face = states.with_values(dict.fromkeys(states.weights_of(form), system.zero))
        at_zero = face.reduced(states.derivative(form))
        require_nonnegative(face.domain, at_zero, "a denominator may reach zero")
        divisors.append(VanishingSum(form, at_zero, face.domain.is_positive(at_zero)))
        states = states.assuming(form, ">")
        waiting.remove(form)
    return states, divisors


def _has_smooth_derivative(states: StateSet, form: Ratio) -> bool:
    system = states.system
    slopes = [algebra.derivative(form, at) for at in system.compartments_in(form)]
    if any(map(system.compartments_in, slopes)):
        return False
    return all(states.domain.is_nonzero(Ratio(factor)) for factor in states.derivative(form).below)
