"""Decides each theorem about a model. No verdict stands unless the checker accepts it."""

from __future__ import annotations

import functools
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from compartml.analysis import ModelAtInstant, Results
from compartml.expr.tree import Expr, Ref, split_product, split_sum, walk
from compartml.numerics.budget import Stop, within
from compartml.proof import witnesses
from compartml.proof.attraction import Attraction
from compartml.proof.checker import equilibria, local
from compartml.proof.checker.basics import Number, Poly, Rejected, number
from compartml.proof.checker.certificate import (
    Certificate,
    InvariantRegion,
    State,
    read_certificate,
)
from compartml.proof.checker.conclusions import Conclusion, conclude
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.subject import Subject, is_within
from compartml.proof.checker.system import ExactSystem, conserved_sums
from compartml.proof.meaningful import MeaningfulRegion
from compartml.proof.points import exact_equilibrium, simple_state
from compartml.proof.regions import Regions, Stuck

T = TypeVar("T")
_MOST_STATES, _MOST_DIVISORS = 24, 3
# For each theorem, and for the work that they share: a few seconds.
STEPS = 8_000_000
_NOT_ENCLOSED = "the state could not be enclosed exactly"
# A verdict, and the search for a certificate of it.
Attempt = tuple[str, Callable[[], Certificate]]


@dataclass(frozen=True)
class Finding:
    """A theorem's verdict with its certificate or, if it is unknown, what failed."""

    about: str
    scope: str
    verdict: str
    state: dict[str, float] | None = None
    certificate: Certificate | None = None
    conclusion: Conclusion | None = None
    reason: str | None = None


def bounded(work: Callable[[], T]) -> T:
    """Raises Stuck if the work needs more than a budget of its own."""
    found = within(STEPS, work)
    if isinstance(found, Stop):
        raise Stuck(found.value)
    return found


def prover_for(results: Results) -> Prover | str:
    """A prover, or why no theorem can be decided."""
    if results.has_placeholders:
        return (
            "a verdict is about given values, and there is none for "
            f"{', '.join([*results.missing_parameters, *results.unsized])}"
        )
    if results.at is None and results.varies_in_time:
        return "the model changes in time; --at T asks about the rates held as they are at T"
    if results.definition.size > _MOST_STATES:
        return f"exact arithmetic is limited to {_MOST_STATES} states"
    if len(_divisors(results.instant)) > _MOST_DIVISORS:
        return f"exact arithmetic is limited to {_MOST_DIVISORS} denominators that vary"
    try:
        return bounded(lambda: Prover(results, ExactSystem(results.instant)))
    except (Stuck, Rejected) as failure:
        return str(failure)


def _divisors(instant: ModelAtInstant) -> set[Expr]:
    model, constant = instant.structure.model, conserved_sums(instant)
    parts = [flow.rate for flow in model.flows] + [let.value for let in model.lets.values()]
    below = {f for part in parts for node in walk(part) for f in split_product(node)[2]}
    opened = (model.body(f) if isinstance(f, Ref) and f.name in model.lets else f for f in below)
    return {f for f in opened if model.uses_state(f) and frozenset(split_sum(f)) not in constant}


class Prover:
    def __init__(self, results: Results, system: ExactSystem) -> None:
        self.results, self.system, self.facts = results, system, Facts(system)
        instant, gens = results.instant, system.ring.gens
        self._kept = ~instant.counters
        place = np.cumsum(self._kept) - 1
        groups = (
            [gens[place[at]] for at in members if self._kept[at]]
            for members in instant.full.populations
        )
        self._populations: list[Poly] = [sum(group[1:], group[0]) for group in groups if group]
        sizes = results.free_state.state[self._kept].tolist()
        self.free_point = exact_equilibrium(self.facts, sizes)
        # Whether the model rests without disease only from other starts than the spec's.
        self.rests_elsewhere = False
        if not self.free_point and not results.disease_free.is_equilibrium:
            stable = [other for other in self._other_free_points() if self._is_stable(other)]
            self.free_point = min(stable, key=self._lacks_a_population, default=None)
            self.rests_elsewhere = bool(stable)
        self._healthy_state = self.free_point or simple_state(self.facts, sizes)
        healthy = self._sizes(self._healthy_state)
        self.regions = Regions(self.facts, self._populations, healthy)
        self.region = bounded(lambda: MeaningfulRegion(self.regions))
        self.subject = Subject(
            system,
            self._populations,
            healthy,
            [y[self._kept].tolist() for y in results.endemic_states],
            bool(self.free_point) or results.disease_free.is_equilibrium,
            self.region.bounds,
            self.region.own_bounds,
        )

    def _sizes(self, point: State) -> list[Number]:
        return [number(point["state"][name]) for name in self.system.names]

    def factors(self, point: State) -> list[local.JacobianBlock]:
        return local.blocks_at(self.system.exact, equilibria.equilibrium(self.system, point))

    def _is_stable(self, point: State) -> bool:
        return local.stability(self.factors(point)) == "stable"

    def _lacks_a_population(self, point: State) -> bool:
        return not all(total(*self._sizes(point)) for total in self._populations)

    def _other_free_points(self) -> Iterator[State]:
        states = (y[self._kept].tolist() for y in self.results.other_free_search.states)
        return filter(None, (exact_equilibrium(self.facts, sizes) for sizes in states))

    def _decided(
        self, about: str, scope: str, attempts: Iterable[Attempt], point: State | None = None
    ) -> Finding:
        """The first attempt that the checker accepts, or else why the last one failed."""
        sizes = map(float, self._sizes(point)) if point else ()
        state = dict(zip(self.system.names, sizes, strict=False)) or None

        def search() -> Finding:
            reason = ""
            for verdict, find in attempts:
                try:
                    found = ({"equilibrium": point} if point else {}) | find()
                    # What is checked is what would be stored.
                    certificate = read_certificate(json.loads(json.dumps(found)))
                    conclusion = conclude(self.subject, about, scope, verdict, certificate)
                    return Finding(about, scope, verdict, state, certificate, conclusion)
                except (Stuck, Rejected) as failure:
                    reason = str(failure)
            raise Stuck(reason)

        try:
            return bounded(search)
        except (Stuck, Rejected) as failure:
            return Finding(about, scope, "unknown", state, reason=str(failure))

    def _proofs(self, find: Callable[[Attraction], Certificate]) -> Iterator[Attempt]:
        def on(domain: InvariantRegion) -> Certificate:
            return find(Attraction(self.regions, domain, self.free_point))

        if not self.region.domains:
            raise Stuck(self.region.no_domain)
        return (("proved", functools.partial(on, domain)) for domain in self.region.domains)

    def _refutations(self, point: State, others: Iterable[State]) -> Iterator[Attempt]:
        """By instability, or by another equilibrium."""
        yield "refuted", Certificate
        own = equilibria.point_of(self.system, point)
        bounds = [bound for bound in self.region.likely_bounds if is_within(own, [bound])]
        for other in others:
            if other is not point and is_within(equilibria.point_of(self.system, other), bounds):
                yield "refuted", functools.partial(Certificate, witness=other)

    def _local(self, point: State) -> Iterator[Attempt]:
        stability = local.stability(self.factors(point))
        if stability == "undecided":
            raise Stuck("an eigenvalue has real part zero, so the linearisation does not decide")
        yield "proved" if stability == "stable" else "refuted", Certificate

    def _require_stable(self, point: State) -> None:
        if next(self._local(point))[0] != "proved":
            raise Stuck("the equilibrium is unstable only towards states that mean nothing")

    def positivity(self) -> Finding:
        def attempts() -> Iterator[Attempt]:
            for domain in self.region.domains:
                yield "proved", functools.partial(self.regions.with_counters, domain)
            for escape in witnesses.escapes(self.regions, self.region.likely_bounds):
                yield "refuted", escape.copy
            if not self.region.domains:
                raise Stuck("the flow was not shown to point inwards where a compartment is empty")

        return self._decided("solutions", "positive", attempts())

    def boundedness(self) -> Finding:
        search = functools.partial(self.regions.bounded, self.region.bounds)
        return self._decided("solutions", "bounded", [("proved", search)])

    def extinction(self) -> Finding:
        def attempts() -> Iterator[Attempt]:
            yield from self._proofs(Attraction.extinction)

        return self._decided("solutions", "extinction", attempts())

    @functools.cached_property
    def _endemic_points(self) -> list[State | None]:
        found = (
            within(STEPS, functools.partial(exact_equilibrium, self.facts, sizes))
            for sizes in self.subject.endemic
        )
        return [None if isinstance(point, Stop) else point for point in found]

    def has_neighbour_at_rest(self) -> bool:
        found = within(
            STEPS, lambda: any(witnesses.neighbours_at_rest(self.facts, self.subject.disease_free))
        )
        return found is True

    def _rivals(self) -> Iterator[State]:
        """Disease-free equilibria that show the chosen one not to attract everything."""
        for other in self._other_free_points():
            # One that merely lacks a population is excluded by a premise, unless it is stable.
            if not self._lacks_a_population(other) or self._is_stable(other):
                yield other
        yield from witnesses.neighbours_at_rest(self.facts, self.regions.healthy)

    def disease_free(self, scope: str) -> Finding:
        point = self.free_point
        if point is None and self.results.disease_free.is_equilibrium:
            return Finding("disease_free", scope, "unknown", reason=_NOT_ENCLOSED)
        if point is None:
            moves = ("refuted", lambda: Certificate(moves=True))
            return self._decided("disease_free", scope, [moves], self._healthy_state)

        def attempts() -> Iterator[Attempt]:
            yield from self._refutations(point, self._others())
            self._require_stable(point)
            yield from self._proofs(Attraction.disease_free)

        search = self._local(point) if scope == "local" else attempts()
        return self._decided("disease_free", scope, search, point)

    def _others(self) -> Iterator[State]:
        yield from filter(None, self._endemic_points)
        yield from self._rivals()

    def endemic(self, position: int, scope: str) -> Finding:
        point = self._endemic_points[position]
        if point is None:
            return Finding("endemic", scope, "unknown", reason=_NOT_ENCLOSED)

        def attempts() -> Iterator[Attempt]:
            others = filter(None, (*self._endemic_points, self.free_point))
            yield from self._refutations(point, others)
            self._require_stable(point)
            state, is_rational = self._sizes(point), not number(point["radius"])
            yield from self._proofs(lambda search: search.endemic(state, is_rational))

        search = self._local(point) if scope == "local" else attempts()
        return self._decided("endemic", scope, search, point)
