"""That the flow shrinks small areas, so that no solution can cycle (Li and Muldowney 1996).

In the plane this is Dulac's criterion: the divergence of B times the field is negative, for a
weight such as B = 1/I. In more dimensions a small area is measured by its shadows. For two affine
forms g and h, the "shadow" z is the signed area of its projection on the (g, h) plane. Along a
solution the shadows obey linear equations, z_a' = sum of A_ab z_b, which are those of the second
compound of the Jacobian. Each shadow has a positive weight w_a. The largest of the w_a |z_a| falls
exponentially if, for each a,

    w_a'/w_a + A_aa + sum over the other b of |A_ab| w_a/w_b < 0.

There may be more shadows than dimensions, which leaves a choice in A. For an SIRS host with a
vector M, those on (S, M), (I, M) and (R, M) together show what no two of them do.

Only the "core" is measured: the transmitting compartments, and whatever they depend on.
"""

from __future__ import annotations

import itertools
from typing import Literal, NamedTuple, TypedDict

from compartml.graph import reachable
from compartml.proof.checker.basics import require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.attraction import (
    check_equilibria,
    check_persistence,
    check_positivity,
    transmitting_compartments,
)
from compartml.proof.checker.general.followers import Followers, followers
from compartml.proof.checker.general.lyapunov_certificate import StoredModel, read_model
from compartml.proof.checker.general.scaled import echelon
from compartml.proof.checker.general.scaled_model import ScaledModel, check_terms, eliminations
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.states import require_nonnegative, require_positive
from compartml.proof.checker.general.stored import StoredRatio, read_ratio
from compartml.symbolic.ratios import Ratio


class StoredShadow(TypedDict):
    plane: tuple[StoredRatio, StoredRatio]
    weight: StoredRatio
    # A_aa, and then for other shadows: their position, A_ab, and a bound on its absolute value.
    own: StoredRatio
    others: list[tuple[int, StoredRatio, StoredRatio]]


class Areas(StoredModel):
    """The forms and terms serve only to show that each form is positive during infection."""

    rule: Literal["areas"]
    shadows: list[StoredShadow]


class Shadow(NamedTuple):
    plane: tuple[Ratio, Ratio]
    weight: Ratio
    own: Ratio
    others: list[tuple[int, Ratio, Ratio]]


class CoreFlow:
    """The flow of the core on the limit set, in coordinates that the totals leave free.

    Attributes:
        core, coordinates: Positions of compartments.
        domain: The states of the limit set with infection, where every form is positive.
        followers: The compartments outside the core.
    """

    def __init__(self, setting: Setting, model: ScaledModel) -> None:
        self.states = states = model.states
        self.system = system = setting.system
        self.transmitting = transmitting_compartments(setting)
        reads = [system.compartments_in(change) for change in states.changes]
        self.core = sorted(reachable(self.transmitting, reads.__getitem__))
        inside = [total for total in states.totals if set(total.members) <= set(self.core)]
        self._replaced = eliminations(states, inside)
        self.coordinates = [at for at in self.core if at not in self._replaced]
        self.domain = states.domain.with_positive(system.symbols[at] for at in states.free)
        for form in model.forms:
            if form not in system.sizes:
                self.domain = self.domain.assuming(states.reduced(form))
        self._check_region(setting, model)
        self.followers: list[Followers] = followers(states, self.core, self.domain)

    def _check_region(self, setting: Setting, model: ScaledModel) -> None:
        """That solutions with infection come to one compact set inside a convex one, given:

        1. The values and totals of the limit set, once reached, are kept.
        2. Solutions are bounded by constants in the end, and no population needs to start present.
        3. Each compartment and each bound of the region is positive during infection.
        4. Infection persists. With 1 to 3 it does so uniformly (Thieme 1993, theorem 4.6), since
           the only invariant set on the boundary is the disease-free state, which repels.
        """
        states, system = self.states, self.system
        fixed = [*(system.sizes[at] for at in states.values), *(t.form for t in states.totals)]
        everywhere = eliminations(states, states.totals)
        changes = (algebra.substituted(states.derivative(form), everywhere) for form in fixed)
        require(not any(changes), "a total may leave its level")
        ceilings = setting.long_run.ceilings if setting.long_run else []
        require(not any(each.never_rises for each in ceilings), "a bound depends on the start")
        given = (algebra.substituted(form, everywhere) for form in states.given)
        require(not any(map(system.compartments_in, given)), "a population may be absent")
        own = {form.above.monic() for form in model.forms}
        for face in (*system.sizes, *map(states.reduced, setting.region.bounds)):
            if system.compartments_in(algebra.substituted(face, everywhere)):
                require(face.above.monic() in own, "a solution may stay on a face of the region")
        check_terms(model, may_be_zero=True)
        check_positivity(model, self.transmitting)
        check_equilibria(setting, self.transmitting)
        check_persistence(setting, self.transmitting)

    def is_in_core(self, ratio: Ratio) -> bool:
        return set(self.system.compartments_in(ratio)) <= set(self.core)

    def in_coordinates(self, ratio: Ratio) -> Ratio:
        return algebra.substituted(ratio, self._replaced)

    def gradient(self, ratio: Ratio) -> list[Ratio]:
        """By the coordinates. It is still written in all the compartments, as the rates are."""
        slopes = [algebra.derivative(ratio, at) for at in self.core]
        moves = [self.in_coordinates(self.system.sizes[at]) for at in self.core]
        return [
            algebra.dot(slopes, [algebra.derivative(move, at) for move in moves])
            for at in self.coordinates
        ]

    def growth(self, weight: Ratio) -> Ratio:
        """w'/w, factor by factor."""
        parts = []
        for factor, power in algebra.factors(weight)[1]:
            slopes = [algebra.derivative(Ratio(factor), at) for at in self.core]
            change = algebra.dot(slopes, [self.states.changes[at] for at in self.core])
            parts.append(algebra.constant(self.system.ring, power) * change / Ratio(factor))
        return algebra.total(parts, self.system.ring)

    def shadow(self, plane: tuple[Ratio, Ratio]) -> list[Ratio]:
        """As a combination of the shadows on the planes of two coordinates."""
        return _wedge(self.gradient(plane[0]), self.gradient(plane[1]))

    def shadow_change(self, plane: tuple[Ratio, Ratio]) -> list[Ratio]:
        """The same for its derivative."""
        first, second = plane
        one = self.shadow((self.states.derivative(first), second))
        other = self.shadow((first, self.states.derivative(second)))
        return [a + b for a, b in zip(one, other, strict=True)]

    def rate_of_growth(self, shadows: list[Shadow], shadow: Shadow) -> Ratio:
        """The left side of the inequality above."""
        others = (bound * shadow.weight / shadows[at].weight for at, _, bound in shadow.others)
        return algebra.total([self.growth(shadow.weight), shadow.own, *others], self.system.ring)


def _wedge(first: list[Ratio], second: list[Ratio]) -> list[Ratio]:
    pairs = itertools.combinations(range(len(first)), 2)
    return [first[i] * second[j] - first[j] * second[i] for i, j in pairs]


def check_areas(setting: Setting, data: Areas) -> None:
    checked_areas(setting, data)


def checked_areas(setting: Setting, data: Areas) -> tuple[CoreFlow, list[Shadow]]:
    """If R0 > 1 and there is just one endemic equilibrium, it is globally stable, provided that:

    1. The core's solutions come to a compact set inside a convex one (`CoreFlow`).
    2. Each plane is of two affine forms of the core, and each weight is positive.
    3. The shadows obey the given equations, and each bound on an A_ab holds.
    4. The inequality above holds for each shadow.
    5. No area has all of its shadows zero.

    That is for the solutions with the values and totals of the limit set. The step to all other
    solutions is that of `attraction`.
    """
    flow = CoreFlow(setting, read_model(setting, data, on_limit_set=True))
    domain = flow.domain
    shadows = [_read_shadow(flow, each, len(data["shadows"])) for each in data["shadows"]]
    for shadow in shadows:
        require(all(map(flow.is_in_core, (*shadow.plane, shadow.weight))), "a form is outside")
        slopes = [algebra.derivative(form, at) for form in shadow.plane for at in flow.core]
        require(all(slope.above.is_ground and not slope.below for slope in slopes), "not a plane")
        require_positive(domain, shadow.weight, "a weight may not be positive")
    vectors = [flow.shadow(shadow.plane) for shadow in shadows]
    for shadow, own in zip(shadows, vectors, strict=True):
        amounts = [shadow.own, *(amount for _, amount, _ in shadow.others)]
        used = zip(own, *(vectors[at] for at, _, _ in shadow.others), strict=True)
        for change, entries in zip(flow.shadow_change(shadow.plane), used, strict=True):
            difference = flow.in_coordinates(change - algebra.dot(amounts, entries))
            require(not difference, "a shadow does not change as given")
        for _, amount, bound in shadow.others:
            require_nonnegative(domain, bound - amount, "a bound on an entry may fail")
            require_nonnegative(domain, bound + amount, "a bound on an entry may fail")
        require_positive(domain, -flow.rate_of_growth(shadows, shadow), "an area may grow")
    size = len(flow.coordinates) * (len(flow.coordinates) - 1) // 2
    require(rank(vectors) == size, "some area has no shadow")
    return flow, shadows


def rank(vectors: list[list[Ratio]]) -> int:
    """It counts only the vectors whose entries are numbers."""
    numeric = (row for row in vectors if not any(map(algebra.positions_in, row)))
    return len(echelon([[entry.above.LC for entry in row] for row in numeric if row]))


def _read_shadow(flow: CoreFlow, data: StoredShadow, count: int) -> Shadow:
    def read(ratio: StoredRatio) -> Ratio:
        return read_ratio(ratio, flow.system.ring)

    require(all(at in range(count) for at, _, _ in data["others"]), "the certificate is malformed")
    others = [(at, read(amount), read(bound)) for at, amount, bound in data["others"]]
    first, second = data["plane"]
    return Shadow((read(first), read(second)), read(data["weight"]), read(data["own"]), others)
