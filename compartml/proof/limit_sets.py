"""Searches for the steps that narrow a solution's limit set down to a point."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np
from sympy import QQ
from sympy.polys.matrices import DomainMatrix
from sympy.polys.matrices.exceptions import DMNonInvertibleMatrixError

from compartml.proof.checker import decay, persistence, steps, sublinear
from compartml.proof.checker.basics import (
    Number,
    Poly,
    Rejected,
    constant_of,
    direction,
    is_affine,
    number,
    value_at,
)
from compartml.proof.checker.certificate import ComparisonStep, LinearStep, Push, Step
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.subspace import partial_derivative
from compartml.proof.handelman import all_nonnegative, nonnegative
from compartml.proof.points import rounded
from compartml.proof.regions import Stuck
from compartml.symbolic.polynomials import unknowns_in


def _texts(rows: list[list[Number]]) -> list[list[str]]:
    return [list(map(str, row)) for row in rows]


class Argument:
    """A growing list of steps. Each is kept only if the checker accepts it."""

    def __init__(self, facts: Facts, populations: list[Poly]) -> None:
        self.facts, self.populations = facts, populations
        self.steps: list[Step] = []
        self._written = facts.system.written

    def add(self, step: Step | None) -> bool:
        trial = self.facts.copy()
        try:
            steps.apply_steps(trial, [step] if step else [])
        except Rejected:
            return False
        self.facts = trial
        self.steps += [step] if step else []
        return step is not None

    def _splits(self) -> Iterator[list[Poly]]:
        """Ways to view a population as totals: whole, or with its young apart from its adults."""
        gens = self.facts.system.ring.gens
        for population in self.populations:
            members = unknowns_in(population)
            if set(members) <= set(self.facts.free):
                for young in range(min(len(members), 5)):
                    for apart in itertools.islice(itertools.combinations(members, young), 12):
                        yield [
                            *(gens[at] for at in apart),
                            population - sum(gens[at] for at in apart),
                        ]

    def settle_sublinear(self, state: list[Number]) -> None:
        """Totals that evolve on their own and saturate, as mosquitoes with limited room do."""
        for forms in self._splits():
            try:
                heads, changes, bounds = sublinear.subsystem(self.facts, forms)
            except Rejected:
                continue
            if all(change.denom.is_ground and is_affine(change.numer) for change in changes):
                continue
            links, saturation = sublinear.conditions(heads, changes)
            proofs = all_nonnegative([*links.values(), *saturation], bounds)
            if proofs is not None and self.add(
                {
                    "rule": "sublinear",
                    "forms": list(map(self._written, forms)),
                    "levels": [str(form(*state)) for form in forms],
                    "proofs": proofs,
                }
            ):
                return

    def settle_linear(self) -> None:
        """Totals and compartments that obey stable linear equations of their own."""
        while self.facts.free and any(
            self.add(self._linear(forms)) for forms in self._linear_candidates()
        ):
            pass

    def _linear_candidates(self) -> Iterator[list[Poly]]:
        facts = self.facts
        closed = {
            at
            for at in facts.free
            if facts.changes[at].denom.is_ground and is_affine(facts.changes[at].numer)
        }
        while dependent := {
            at for at in closed if not set(unknowns_in(facts.changes[at].numer)) <= closed
        }:
            closed -= dependent
        yield [facts.system.ring.gens[at] for at in sorted(closed)]
        yield from ([facts.system.ring.gens[at]] for at in sorted(closed))
        totals = [total for total in map(facts.reduced, self.populations) if not total.is_ground]
        yield from ([total] for total in totals)
        yield totals

    def _linear(self, forms: list[Poly]) -> LinearStep | None:
        derivatives = list(map(self.facts.derivative, forms))
        if not forms or not all(s.denom.is_ground and is_affine(s.numer) for s in derivatives):
            return None
        changes = [s.numer.quo_ground(s.denom.LC) for s in derivatives]
        matrix = [[change.get(form.LM, QQ.zero) / form.LC for form in forms] for change in changes]
        rests = [
            change
            - sum((f * a for a, f in zip(row, forms, strict=True)), self.facts.system.ring.zero)
            for change, row in zip(changes, matrix, strict=True)
        ]
        offsets = _solved(matrix, list(map(constant_of, rests)))
        if offsets is None or not all(rest.is_ground for rest in rests):
            return None
        shifted = [
            self._written(form + offset) for form, offset in zip(forms, offsets, strict=True)
        ]
        return {"rule": "linear", "forms": shifted, "matrix": _texts(matrix)}

    def bound_by(self, state: list[Number]) -> None:
        """In the limit, no total and no healthy compartment exceeds its size in `state`."""
        facts, gens = self.facts, self.facts.system.ring.gens
        healthy = [gens[at] for at in facts.free if state[at]]
        totals = [facts.reduced(population) for population in self.populations]
        for _ in range(2):
            for parts in (*([part] for part in totals + healthy), healthy):
                forms = [part(*state) - part for part in parts if not part.is_ground]
                if any(direction(form) not in self.facts.bounds for form in forms):
                    self.add(self._comparison(forms, state))

    def _comparison(self, forms: list[Poly], state: list[Number]) -> ComparisonStep | None:
        rates = list(map(self.facts.derivative, forms))
        # A total is taken to relax as its fullest compartment does.
        heads = [max(unknowns_in(form), key=state.__getitem__) for form in forms]
        matrix = [
            [
                value_at(partial_derivative(rate, head), state) / form.diff(head).LC
                for head, form in zip(heads, forms, strict=True)
            ]
            for rate in rates
        ]
        residuals = (
            rate
            - self.facts.ratio(
                sum((f * a for a, f in zip(row, forms, strict=True)), self.facts.system.ring.zero)
            )
            for rate, row in zip(rates, matrix, strict=True)
        )
        proofs = all_nonnegative(residuals, self.facts.bounds)
        if proofs is None:
            return None
        written = list(map(self._written, forms))
        return {"rule": "comparison", "forms": written, "matrix": _texts(matrix), "proofs": proofs}

    def extinguish(self, healthy: list[Number]) -> None:
        """A linear Lyapunov function with weights w = 1 (V - F)^-1, rounded to few digits."""
        facts, derivatives = self.facts, persistence.infected_jacobian(self.facts, healthy)
        exact = _solved(
            [list(column) for column in zip(*derivatives, strict=True)],
            [-QQ.one] * len(derivatives),
        )
        if exact is None or min(exact) <= 0:
            raise Stuck("R0 is not below 1")
        weights = _fewest_digits([w / max(exact) for w in exact], derivatives, -1)
        rate = rounded(
            min(-g / w for g, w in zip(_growth(weights, derivatives), weights, strict=True)) / 2, 1
        )
        L = sum(
            (
                facts.values[at] * weight
                for at, weight in zip(facts.system.infected, weights, strict=True)
            ),
            facts.system.ring.zero,
        )
        proof = nonnegative(-facts.derivative(L) - facts.ratio(L * rate), facts.bounds)
        if proof is None or not self.add(
            {
                "rule": "lyapunov",
                "weights": list(map(str, weights)),
                "rate": str(rate),
                "proof": proof,
            }
        ):
            raise Stuck(
                "no linear Lyapunov function was found: away from the disease-free state, "
                "infection "
                "was not shown to grow at most as fast as its linearisation"
            )

    def persist(self, healthy: list[Number]) -> None:
        face = Argument(self.facts.copy(), self.populations)
        decay.clear_infection(face.facts)
        face.settle_linear()
        derivatives = persistence.infected_jacobian(self.facts, healthy)
        values, vectors = np.linalg.eig(np.array(derivatives, dtype=float).T)
        perron = np.abs(vectors[:, values.real.argmax()])
        weights = _fewest_digits(
            [number(repr(float(w))) for w in perron / perron.max()], derivatives, 1
        )
        settling: list[LinearStep | ComparisonStep] = [
            step for step in face.steps if step["rule"] == "linear"
        ]
        if not self.add(
            {"rule": "persistence", "steps": settling, "weights": list(map(str, weights))}
        ):
            raise Stuck("infection was not shown to persist")

    def move_inside(self) -> None:
        if not self.add({"rule": "interior", "pushes": list(self._pushes())}):
            raise Stuck("infection was not shown to persist")

    def _pushes(self) -> Iterator[Push]:
        facts, size = self.facts, number("1e-30")
        positions = range(len(facts.bounds))
        for at, bound in enumerate(facts.bounds):
            rise, others = facts.derivative(bound), [other for other in positions if other != at]
            pushers: list[tuple[int, ...]] = []
            for by in itertools.chain([()], *(itertools.combinations(others, k) for k in (1, 2))):
                if any(set(known) <= set(by) for known in pushers):
                    continue
                push = math.prod((facts.bounds[other] for other in by), start=bound.ring(size))
                is_plausible = set(unknowns_in(push)) <= {
                    *unknowns_in(rise.numer),
                    *unknowns_in(bound),
                }
                if is_plausible and (
                    proof := nonnegative(rise - facts.ratio(push), [*facts.bounds, -bound])
                ):
                    pushers.append(by)
                    yield {"bound": at, "by": list(by), "size": str(size), "proof": proof}


def _solved(matrix: list[list[Number]], right: list[Number]) -> list[Number] | None:
    square, column = (
        DomainMatrix(m, (len(m), len(m[0])), QQ) for m in (matrix, [[b] for b in right])
    )
    try:
        return [row[0] for row in (square.inv() * column).to_list()]
    except DMNonInvertibleMatrixError:
        return None


def _growth(weights: list[Number], derivatives: list[list[Number]]) -> list[Number]:
    return [
        sum((w * s for w, s in zip(weights, column, strict=True)), QQ.zero)
        for column in zip(*derivatives, strict=True)
    ]


def _fewest_digits(
    weights: list[Number], derivatives: list[list[Number]], sign: int
) -> list[Number]:
    """Rounded as far as every entry of w (F - V) keeps its sign."""
    options = ([rounded(weight, digits) for weight in weights] for digits in range(2, 16))
    return next((w for w in options if all(g * sign > 0 for g in _growth(w, derivatives))), weights)
