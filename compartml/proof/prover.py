"""Decides each theorem about a model. No verdict stands unless the checker accepts it.

For each theorem the prover lists attempts: a verdict, and a search for a certificate of it. For
global stability it first tries to refute, by instability and then by each other equilibrium. It
then tries to prove, on each invariant region. The first certificate that passes decides. If none
does, the verdict is "unknown", with the reason why the last attempt failed.
"""

from __future__ import annotations

import functools
import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from compartml.analysis import Results
from compartml.numerics.budget import Stop, within
from compartml.proof import witnesses
from compartml.proof.applicability import why_not_applicable
from compartml.proof.attraction import Attraction, is_rational
from compartml.proof.checker import equilibria, local
from compartml.proof.checker.basics import Number, Poly, Rejected, evaluated, number
from compartml.proof.checker.certificate import (
    Certificate,
    InvariantRegion,
    State,
    read_certificate,
)
from compartml.proof.checker.conclusions import Conclusion, as_steps_see_it, conclude
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.subject import Subject, is_within
from compartml.proof.checker.system import ExactSystem
from compartml.proof.meaningful import MeaningfulRegion
from compartml.proof.points import exact_equilibrium, simple_state
from compartml.proof.reasons import (
    CheckerRefused,
    Stuck,
    Unproved,
    WhyUnknown,
)
from compartml.proof.regions import RegionSearch

T = TypeVar("T")
# The budget for each theorem, and for the work that they share: a few seconds.
STEPS = 8_000_000


@dataclass(frozen=True)
class Finding:
    """A theorem's verdict with its certificate or, if it is unknown, what failed."""

    about: str
    scope: str
    verdict: str
    state: dict[str, float] | None = None
    certificate: Certificate | None = None
    conclusion: Conclusion | None = None
    reason: WhyUnknown | None = None
    # For an endemic equilibrium, its place in the list that the analysis gives.
    position: int = 0


class Attempt(NamedTuple):
    verdict: str
    # Finds the parts of a certificate, other than the equilibrium that it is about.
    search: Callable[[], Certificate]


def _nothing_more() -> Certificate:
    """The search where the equilibrium is the whole certificate, as for local stability."""
    return {}


def within_budget(work: Callable[[], T]) -> T:
    """Raises Stuck if the work needs more than a budget of its own."""
    found = within(STEPS, work)
    if isinstance(found, Stop):
        raise Stuck(found)
    return found


def _reason_for(failure: Stuck | Rejected) -> WhyUnknown:
    return failure.reason if isinstance(failure, Stuck) else CheckerRefused(str(failure))


def prover_for(results: Results) -> Prover | WhyUnknown:
    """A prover, or why no theorem can be decided."""
    if (reason := why_not_applicable(results)) is not None:
        return reason
    try:
        return within_budget(lambda: Prover(results, ExactSystem(results.instant)))
    except (Stuck, Rejected) as failure:
        return _reason_for(failure)


class Prover:
    """Holds what the theorems about one model share, and has a method for each theorem.

    Attributes:
        free_point: The disease-free equilibrium in exact form, or None if there is none.
        rests_elsewhere: Whether the model comes to that only from other starts than the spec's.
        region: The states that mean something.
        subject: All that the checker is told about the model.
    """

    def __init__(self, results: Results, system: ExactSystem) -> None:
        self.results = results
        self.system = system
        self.facts = Facts(system)
        self._populations = self._population_totals()

        sizes = self._without_counters(results.free_state.state)
        self.free_point = exact_equilibrium(self.facts, sizes)
        self.rests_elsewhere = False
        if not self.free_point and not results.disease_free.is_equilibrium:
            stable = [other for other in self._other_free_points() if self.is_stable(other)]
            self.free_point = min(stable, key=self._lacks_a_population, default=None)
            self.rests_elsewhere = bool(stable)
        self._free_state = self.free_point or simple_state(self.facts, sizes)

        disease_free = self._sizes(self._free_state)
        self.regions = RegionSearch(self.facts, self._populations, disease_free)
        self.region = within_budget(lambda: MeaningfulRegion(self.regions))
        self.subject = Subject(
            system=system,
            populations=self._populations,
            disease_free=disease_free,
            endemic=list(map(self._without_counters, results.endemic_states)),
            rests_without_disease=bool(self.free_point) or results.disease_free.is_equilibrium,
            meaningful=self.region.bounds,
            own_bounds=self.region.own_bounds,
        )

    # The model's states

    def _without_counters(self, state: np.ndarray) -> list[float]:
        return state[~self.results.instant.counters].tolist()

    def _population_totals(self) -> list[Poly]:
        instant = self.results.instant
        # The position of each compartment once the counters are left out.
        position = np.cumsum(~instant.counters) - 1
        totals = (
            self.system.total(position[at] for at in members if not instant.counters[at])
            for members in instant.full.populations
        )
        return [total for total in totals if total]

    def _sizes(self, point: State) -> list[Number]:
        return [number(point["state"][name]) for name in self.system.names]

    def jacobian_blocks(self, point: State) -> list[local.JacobianBlock]:
        return local.blocks_at(self.system.exact, equilibria.equilibrium(self.system, point))

    def is_stable(self, point: State) -> bool:
        return local.stability(self.jacobian_blocks(point)) == "stable"

    def _lacks_a_population(self, point: State) -> bool:
        return not all(evaluated(total, self._sizes(point)) for total in self._populations)

    def _other_free_points(self) -> Iterator[State]:
        for state in self.results.other_free_search.states:
            if point := exact_equilibrium(self.facts, self._without_counters(state)):
                yield point

    @functools.cached_property
    def _endemic_points(self) -> list[State | None]:
        """In exact form, with None for one that could not be put in it."""
        found = (
            within(STEPS, functools.partial(exact_equilibrium, self.facts, sizes))
            for sizes in self.subject.endemic
        )
        return [None if isinstance(point, Stop) else point for point in found]

    def has_neighbour_at_rest(self) -> bool:
        """Whether the disease-free equilibrium is shown to be one of a continuum."""
        neighbours = witnesses.neighbours_at_rest(self.facts, self.subject.disease_free)
        return within(STEPS, lambda: any(neighbours)) is True

    def _rivals_of_disease_free(self) -> Iterator[State]:
        """Equilibria that may show the disease-free one not to attract everything."""
        yield from filter(None, self._endemic_points)
        for other in self._other_free_points():
            # One that merely lacks a population is excluded by a premise, unless it is stable.
            if not self._lacks_a_population(other) or self.is_stable(other):
                yield other
        yield from witnesses.neighbours_at_rest(self.facts, self.subject.disease_free)

    # Attempts. These are generators, so that their work counts against the theorem's budget.

    def _decided(
        self, about: str, scope: str, attempts: Iterable[Attempt], point: State | None = None
    ) -> Finding:
        """The first attempt that the checker accepts, or else why the last one failed."""
        state = None
        if point:
            state = dict(zip(self.system.names, map(float, self._sizes(point)), strict=True))

        def first_accepted() -> Finding:
            reason: WhyUnknown | None = None
            for verdict, search in attempts:
                try:
                    found = {"equilibrium": point, **search()} if point else search()
                    # What is checked is what would be stored.
                    certificate = read_certificate(json.loads(json.dumps(found)))
                    conclusion = conclude(self.subject, about, scope, verdict, certificate)
                    return Finding(about, scope, verdict, state, certificate, conclusion)
                except (Stuck, Rejected) as failure:
                    reason = _reason_for(failure)
            return Finding(about, scope, "unknown", state, reason=reason)

        try:
            return within_budget(first_accepted)
        except (Stuck, Rejected) as failure:
            return Finding(about, scope, "unknown", state, reason=_reason_for(failure))

    def _local_attempts(self, point: State) -> Iterator[Attempt]:
        stability = local.stability(self.jacobian_blocks(point))
        if stability == "undecided":
            raise Stuck(Unproved.ZERO_EIGENVALUE)
        yield Attempt("proved" if stability == "stable" else "refuted", _nothing_more)

    def _global_attempts(
        self,
        point: State,
        rivals: Iterable[State],
        prove: Callable[[Attraction], Certificate],
        has_positive_start: bool = False,
    ) -> Iterator[Attempt]:
        yield Attempt("refuted", _nothing_more)  # By instability.
        own = equilibria.point_of(self.system, point)
        bounds = [bound for bound in self.region.likely_bounds if is_within(own, [bound])]
        for other in rivals:
            if other is not point and is_within(equilibria.point_of(self.system, other), bounds):
                yield Attempt("refuted", functools.partial(Certificate, witness=other))
        enclosed = equilibria.equilibrium(self.system, point)
        stability = local.stability_at(self.system.exact, enclosed)
        if stability == "undecided":
            raise Stuck(Unproved.ZERO_EIGENVALUE)
        if stability == "unstable":
            raise Stuck(Unproved.UNSTABLE_OUTSIDE_REGION)
        goal = as_steps_see_it(enclosed, point)
        yield from self._on_each_region(prove, goal, has_positive_start)

    def _on_each_region(
        self,
        prove: Callable[[Attraction], Certificate],
        goal: equilibria.EnclosedState | None = None,
        has_positive_start: bool = False,
    ) -> Iterator[Attempt]:
        def search_on(domain: InvariantRegion) -> Certificate:
            return prove(
                Attraction(self.regions, domain, self.free_point, goal, has_positive_start)
            )

        if self.region.no_domain is not None:
            raise Stuck(self.region.no_domain)
        for domain in self.region.domains:
            yield Attempt("proved", functools.partial(search_on, domain))

    def _positivity_attempts(self) -> Iterator[Attempt]:
        for domain in self.region.domains:
            yield Attempt("proved", functools.partial(self.regions.positivity, domain))
        for escape in witnesses.escapes(self.regions, self.region.likely_bounds):
            yield Attempt("refuted", escape.copy)
        if not self.region.domains:
            raise Stuck(Unproved.POSITIVITY)

    # The theorems

    def positivity(self) -> Finding:
        return self._decided("solutions", "positive", self._positivity_attempts())

    def boundedness(self) -> Finding:
        search = functools.partial(self.regions.boundedness, self.region.bounds)
        return self._decided("solutions", "bounded", [Attempt("proved", search)])

    def extinction(self) -> Finding:
        return self._decided("solutions", "extinction", self._on_each_region(Attraction.extinction))

    def disease_free(self, scope: str) -> Finding:
        point = self.free_point
        if point is None and self.results.disease_free.is_equilibrium:
            return Finding("disease_free", scope, "unknown", reason=Unproved.NOT_ENCLOSED)
        if point is None:
            there_is_none = Attempt("refuted", lambda: Certificate(moves=True))
            return self._decided("disease_free", scope, [there_is_none], self._free_state)
        if scope == "local":
            attempts = self._local_attempts(point)
        else:
            rivals = self._rivals_of_disease_free()
            attempts = self._global_attempts(point, rivals, Attraction.disease_free)
        return self._decided("disease_free", scope, attempts, point)

    def endemic(self, position: int, scope: str) -> Finding:
        point = self._endemic_points[position]
        if point is None:
            reason = Unproved.NOT_RATIONAL if self.system.damped else Unproved.NOT_ENCLOSED
            return Finding("endemic", scope, "unknown", reason=reason)
        if scope == "local":
            attempts = self._local_attempts(point)
        else:
            rivals = filter(None, (*self._endemic_points, self.free_point))
            prove = functools.partial(
                Attraction.endemic, state=self._sizes(point), is_exact=is_rational(point)
            )
            attempts = self._global_attempts(point, rivals, prove, has_positive_start=True)
        return self._decided("endemic", scope, attempts, point)
