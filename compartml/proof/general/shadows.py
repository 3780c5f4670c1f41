"""Searches for weighted shadows that shrink, in the sense of checker/general/areas.py.

In the plane there is one shadow, and its weight is tried among the products of a few forms. In
three dimensions the candidates are the planes of two compartments or sums of neighbours, each with
the weight 1/x for a transmitting compartment x. Whether one candidate shrinks, given the others, is
a linear programme, in which every product of parameters and forms is bounded by itself. Candidates
that do not are dropped, until all that are left do.

The search is not made in more than three dimensions, where it would take too long.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from compartml.graph import reachable
from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Rejected, common_sign, number
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.areas import (
    Areas,
    CoreFlow,
    Shadow,
    StoredShadow,
    check_areas,
    rank,
)
from compartml.proof.checker.general.attraction import check_positivity, transmitting_compartments
from compartml.proof.checker.general.lyapunov_certificate import (
    ceilings_of,
    limit_with_ceilings,
    stored_model,
)
from compartml.proof.checker.general.scaled_model import ScaledModel
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.states import SignNotShown, StateSet
from compartml.proof.checker.general.stored import stored
from compartml.proof.general.form_sums import single_terms
from compartml.proof.general.populations import gainers, losers
from compartml.proof.general.reasons import NoProof, NotFound
from compartml.proof.general.scaling import Scaling, scaling
from compartml.symbolic.ratios import Ratio

Plane = tuple[Ratio, Ratio]

_MOST_DIMENSIONS = 3
# Enough for Dulac's B = (1 + alpha*I)/(S*I).
_MOST_FACTORS = 3
# Entries of a solution are small fractions. They are read with a denominator up to this.
_LARGEST_DENOMINATOR = 60
# Among equally good solutions, this small cost picks the one with the fewest entries.
_COST_OF_AN_ENTRY = 1e-3


class _WeightedPlane(NamedTuple):
    plane: Plane
    weight: Ratio
    vector: tuple[float, ...]


def find_areas(setting: Setting) -> Areas:
    states, transmitting = limit_with_ceilings(setting), transmitting_compartments(setting)
    reads = [setting.system.compartments_in(change) for change in states.changes]
    core = reachable(transmitting, reads.__getitem__)
    if len(core) - sum(core.issuperset(each.members) for each in states.totals) > _MOST_DIMENSIONS:
        raise NoProof(NotFound.LYAPUNOV_FUNCTION)
    model = _with_positive_forms(setting, states, transmitting)
    try:
        flow = CoreFlow(setting, model)
    except Rejected:
        raise NoProof(NotFound.LYAPUNOV_FUNCTION) from None
    search = _in_space if len(flow.coordinates) == _MOST_DIMENSIONS else _in_the_plane
    for shadows in search(flow, model):
        data: Areas = {"rule": "areas", **stored_model(model), "shadows": _stored(shadows)}
        try:
            check_areas(setting, data)
        except Rejected:
            continue
        return data
    raise NoProof(NotFound.LYAPUNOV_FUNCTION)


def _with_positive_forms(
    setting: Setting, states: StateSet, transmitting: list[int]
) -> ScaledModel:
    """Raises SignNotShown if the forms would be positive during infection with one more premise."""

    def scaled_on(where: StateSet) -> Scaling:
        ceilings, bounds = ceilings_of(setting), setting.region.bounds
        return scaling(where, where.free, ceilings, False, needed=bounds, may_be_zero=True)

    def is_positive(model: ScaledModel) -> bool:
        try:
            check_positivity(model, transmitting)
        except Rejected:
            return False
        return True

    model, _, undecided = scaled_on(states)
    if is_positive(model):
        return model
    for premise in undecided:
        if is_positive(scaled_on(states.assuming(premise, ">")).model):
            failure = "a compartment may be empty during infection"
            raise SignNotShown(failure, setting.system.domain, premise, ">")
    raise NoProof(NotFound.LYAPUNOV_FUNCTION)


def _stored(shadows: list[Shadow]) -> list[StoredShadow]:
    return [
        {
            "plane": (stored(plane[0]), stored(plane[1])),
            "weight": stored(weight),
            "own": stored(own),
            "others": [(at, stored(amount), stored(bound)) for at, amount, bound in others],
        }
        for plane, weight, own, others in shadows
    ]


def _in_the_plane(flow: CoreFlow, model: ScaledModel) -> Iterator[list[Shadow]]:
    """On a line there are no areas, and so no shadows."""
    if len(flow.coordinates) < 2:
        yield []
        return
    system = flow.system
    plane = system.sizes[flow.coordinates[0]], system.sizes[flow.coordinates[1]]
    (divergence,) = flow.shadow_change(plane)
    factors = []
    for at, form in enumerate(model.forms):
        is_divisor = any(powers[at] < 0 for powers in model.scaled.monomials)
        if flow.is_in_core(form):
            factors.append(form if is_divisor else form**-1)
    growths = [(factor, flow.growth(factor)) for factor in factors]
    for count in range(_MOST_FACTORS + 1):
        for chosen in itertools.combinations(growths, count):
            rate = algebra.total([divergence, *(growth for _, growth in chosen)], system.ring)
            if flow.domain.is_positive(-rate):
                weight = algebra.product_of((factor for factor, _ in chosen), system.ring)
                yield [Shadow(plane, weight, divergence, [])]


def _in_space(flow: CoreFlow, model: ScaledModel) -> Iterator[list[Shadow]]:
    terms, candidates = _ShadowTerms(flow, model), list(_candidates(flow, model))
    rows: dict[int, dict[int, list[Ratio]]] = {}
    alive = set(range(len(candidates)))
    while stale := [at for at in sorted(alive) if at not in rows or not alive >= rows[at].keys()]:
        for at in stale:
            row = terms.shrinking_row(at, {other: candidates[other] for other in sorted(alive)})
            if row is None:
                alive.remove(at)
            else:
                rows[at] = row
    for chosen in sorted([*(reachable([at], rows.__getitem__) for at in alive), alive], key=len):
        order = sorted(chosen)
        if rank([flow.shadow(candidates[at].plane) for at in order]) == _MOST_DIMENSIONS:
            yield [_shadow(flow, candidates[at], at, rows[at], order) for at in order]
            return


def _shadow(
    flow: CoreFlow,
    candidate: _WeightedPlane,
    at: int,
    row: dict[int, list[Ratio]],
    order: list[int],
) -> Shadow:
    """`row` has the terms of each entry A_ab, each with one sign."""
    ring, others = flow.system.ring, []
    for other, parts in row.items():
        if other != at:
            sizes = (part if flow.domain.is_nonnegative(part) else -part for part in parts)
            entry = order.index(other), algebra.total(parts, ring), algebra.total(sizes, ring)
            others.append(entry)
    return Shadow(candidate.plane, candidate.weight, algebra.total(row.get(at, ()), ring), others)


def _candidates(flow: CoreFlow, model: ScaledModel) -> Iterator[_WeightedPlane]:
    system = flow.system
    axes = [model.forms[at] for at in model.scaled.derivatives]
    for counts in system.counts:
        axes += map(system.total, itertools.product(losers(counts), gainers(counts)))
    planes: dict[tuple[float, ...], Plane] = {}
    for plane in itertools.combinations(filter(flow.is_in_core, axes), 2):
        vector = flow.shadow(plane)
        if any(vector) and not any(map(algebra.positions_in, vector)):
            numbers = tuple(float(entry.above.LC) for entry in vector)
            if tuple(-entry for entry in numbers) not in planes:
                planes.setdefault(numbers, plane)
    for (numbers, plane), at in itertools.product(planes.items(), flow.transmitting):
        yield _WeightedPlane(plane, system.sizes[at] ** -1, numbers)


class _ShadowTerms:
    """Writes derivatives in "products": positive constants times powers of the forms."""

    def __init__(self, flow: CoreFlow, model: ScaledModel) -> None:
        self._flow, self._model = flow, model
        self._products: list[Ratio] = []
        self._positions: dict[tuple[object, ...], int] = {}
        self._shifts: dict[tuple[int, object], int] = {}

    def _position(self, product: Ratio) -> int:
        key = product.above, frozenset(product.below.items())
        if key not in self._positions:
            self._positions[key] = len(self._products)
            self._products.append(product)
        return self._positions[key]

    def _split(self, constant: Ratio, sizes: Ratio) -> Iterator[tuple[float, int]]:
        """A constant such as gamma + mu is two products, but gamma - theta stays whole."""
        parts = single_terms(constant) if common_sign(constant.above) else [constant]
        for part in filter(None, parts):
            scale = abs(part.above.LC) * (1 if self._flow.domain.is_nonnegative(part) else -1)
            unit = Ratio(part.above.quo_ground(scale), part.below)
            yield float(scale), self._position(unit * sizes)

    def _terms(self, form: Ratio) -> Iterator[tuple[Ratio, Ratio, tuple[int, ...]]]:
        """Of the derivative of a form: each constant, product of forms, and their powers."""
        model, ring = self._model, self._flow.system.ring
        for at in self._flow.core:
            if slope := algebra.derivative(form, at):
                for term, count in model.scaled.derivatives[model.form_of(at)].items():
                    constant = slope * algebra.constant(ring, count) * model.coefficients[term]
                    sizes = model.term(term) / model.coefficients[term]
                    yield constant, sizes, model.scaled.monomials[term]

    def _change(self, plane: Plane) -> dict[int, np.ndarray]:
        """The derivative of a shadow, as a vector of shadows for each product."""
        found: dict[int, np.ndarray] = {}
        for moved, kept, sign in ((plane[0], plane[1], 1), (plane[1], plane[0], -1)):
            for constant, sizes, powers in self._terms(moved):
                for form, power in zip(self._model.forms, powers, strict=True):
                    for axis, entry in enumerate(self._flow.shadow((form, kept)) if power else ()):
                        for amount, at in self._split(constant * entry, sizes / form):
                            found.setdefault(at, np.zeros(3))[axis] += sign * power * amount
        return {at: vector for at, vector in found.items() if vector.any()}

    def _shifted(self, at: int, ratio: Ratio) -> int:
        key = at, (ratio.above, frozenset(ratio.below.items()))
        if key not in self._shifts:
            self._shifts[key] = self._position(self._products[at] * ratio)
        return self._shifts[key]

    def shrinking_row(
        self, own: int, candidates: dict[int, _WeightedPlane]
    ) -> dict[int, list[Ratio]] | None:
        """The terms of each A_ab with which the candidate `own` shrinks, or None."""
        # Imported late, since it takes longer than most proofs.
        from scipy.optimize import linprog

        plane, weight, _ = candidates[own]
        change = self._change(plane)
        unknowns = list(itertools.product(change, candidates, (1, -1)))
        charge(2000 + 10 * len(unknowns))
        growth = [
            (-amount, at)
            for constant, sizes, _ in self._terms(weight**-1)
            for amount, at in self._split(constant, sizes * weight)
        ]
        ratios = {other: weight / each.weight for other, each in candidates.items()}
        lands_on = [self._shifted(at, ratios[other]) for at, other, _ in unknowns]
        equations = np.zeros((len(change), 3, len(unknowns)))
        rates, constants = (
            np.zeros((len(self._products), len(unknowns))),
            np.zeros(len(self._products)),
        )
        row_of = {at: row for row, at in enumerate(change)}
        for column, (at, other, sign) in enumerate(unknowns):
            equations[row_of[at], :, column] = np.multiply(candidates[other].vector, sign)
            rates[lands_on[column], column] = sign if other == own else 1
        for amount, at in growth:
            constants[at] += amount
        result = linprog(
            rates.sum(axis=0) + _COST_OF_AN_ENTRY,
            A_ub=rates,
            b_ub=-constants,
            A_eq=equations.reshape(-1, len(unknowns)),
            b_eq=np.concatenate(list(change.values())),
            method="highs-ds",
        )
        if result.status != 0 or (rates @ result.x + constants).sum() > -_COST_OF_AN_ENTRY:
            return None
        row: dict[int, list[Ratio]] = {}
        for (at, other, sign), amount in zip(unknowns, result.x, strict=True):
            if exact := number(Fraction(sign * amount).limit_denominator(_LARGEST_DENOMINATOR)):
                scale = algebra.constant(self._flow.system.ring, exact)
                row.setdefault(other, []).append(scale * self._products[at])
        return row
