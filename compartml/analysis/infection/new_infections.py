"""Splits the gains of the infected compartments into new infections (F) and transitions (V).

A flow that the user wrote is a new infection if it comes from an uninfected compartment, or if it
is an entry whose rate is not linear. Equations get the same rule, but process by process, so that

    i' = (beta - gamma)*i - beta*i^2

has the new infections beta*(1 - i)*i, just as it would if it were written that way. An infection
that has no other way to spread is passed on at birth, and then its births are the new infections.
"""

from __future__ import annotations

import enum
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from fractions import Fraction

from compartml.analysis.infection.contagions import Contagion, Evidence
from compartml.analysis.infection.network import Gain, Network
from compartml.analysis.infection.processes import Part, Process
from compartml.analysis.infection.terms import Expander, Term
from compartml.expr.tree import Expr, Ref, add, mul, neg, num, split_product
from compartml.model.definition import Definition
from compartml.model.parts import Flow, Role


class _Kind(enum.Enum):
    INFECTION = enum.auto()
    IMPORTATION = enum.auto()
    TRANSITION = enum.auto()


def is_infection(flow: Flow, infected: frozenset[str], expander: Expander) -> bool:
    if infected.isdisjoint(flow.gainers):
        return False
    if flow.role:
        return flow.role == "infection"
    if flow.losers:
        return not infected.issuperset(flow.losers)
    return not expander.is_linear(flow.rate)


def with_new_infections_apart(
    network: Network, infected: frozenset[str], disease: Iterable[Contagion]
) -> Definition:
    """The same equations, in flows of which each is wholly a new infection or wholly not."""
    births = {
        route.gain.process
        for contagion in disease
        if contagion.evidence <= Evidence.CROWDED
        and not _has_infection(network, contagion, infected)
        for route in contagion.routes
    }
    splitter = _FlowSplitter(network, infected, births)
    flows = [part for flow in network.definition.flows for part in splitter.split(flow)]
    flows += splitter.regrouped()
    if flows == list(network.definition.flows):
        return network.definition
    return replace(network.definition, flows=tuple(flows))


def _has_infection(network: Network, contagion: Contagion, infected: frozenset[str]) -> bool:
    return any(
        _kind_of_gain(route.gain, infected) == _Kind.INFECTION
        if route.gain.flow.from_equation and not route.gain.flow.role
        else is_infection(route.gain.flow, infected, network.expander)
        for route in contagion.routes
    )


def _kind_of_gain(gain: Gain, infected: frozenset[str]) -> _Kind:
    process = gain.process
    if all(needs.isdisjoint(infected) for needs in process.term.needs):
        return _Kind.IMPORTATION
    if gain.losers:
        return _Kind.TRANSITION if gain.losers <= infected else _Kind.INFECTION
    if process.crowding:
        return _Kind.INFECTION
    # In proportions, deaths from the disease raise every share by a term such as alpha*i*e.
    is_rescaling = gain.target in gain.needs and _order(process.term, infected) > 1
    return _Kind.TRANSITION if process.term.is_linear or is_rescaling else _Kind.INFECTION


def _order(term: Term, infected: frozenset[str]) -> int:
    """How many of its factors vanish when nobody is infected."""
    return sum(all(needs & infected for needs in factor.needs) for factor in term.factors)


class _FlowSplitter:
    def __init__(self, network: Network, infected: frozenset[str], births: set[Process]) -> None:
        self._expander, self._infected, self._births = network.expander, infected, births
        kinds = {
            gain.process: _Kind.INFECTION
            if gain.process in births
            else _kind_of_gain(gain, infected)
            for name in infected
            for gain in network.gains_of[name]
        }
        self._parts: dict[Flow, list[tuple[Part, Process, _Kind]]] = defaultdict(list)
        for process in network.processes:
            for part in process.parts if process.main.compartment in infected else ():
                kind = kinds.get(process, _Kind.TRANSITION)
                self._parts[part.flow].append((part, process, kind))
        # The terms taken out of their flows, by the entry that they change and by kind.
        self._loose: dict[tuple[Ref, _Kind], list[tuple[Flow, Expr]]] = defaultdict(list)

    def split(self, flow: Flow) -> Iterator[Flow]:
        """The flow itself if it counts rightly as it is. Otherwise what is left of it."""
        own = self._parts.get(flow, [])
        if flow.role or self._infected.isdisjoint(flow.gainers + flow.losers):
            yield flow
        elif not flow.from_equation:
            is_birth = any(process in self._births for _, process, _ in own)
            yield replace(flow, role="infection") if is_birth else flow
        elif all(self._counts_rightly(flow, member, own) for member in flow.changes):
            yield flow
        else:
            yield from self._taken_apart(flow, own)

    def _counts_rightly(
        self, flow: Flow, member: Ref, own: list[tuple[Part, Process, _Kind]]
    ) -> bool:
        """Whether the flow, taken whole, puts each of its terms for `member` where it belongs."""
        is_gainer = flow.changes[member] > 0
        counts_as_new = is_gainer and is_infection(flow, self._infected, self._expander)
        own = [each for each in own if each[0].compartment == member.name]
        # A term that is in no process cancels one of another flow, and both are dropped.
        has_cancelled = len(own) < len(self._expander.terms(flow.rate, opens_constants=True))
        if member.name in self._infected and has_cancelled:
            return False
        # Terms of higher order, as in beta*S*I*(1 - m*I), go along with those of the first.
        lowest = max(1, min((_order(part.term, self._infected) for part, _, _ in own), default=1))
        for part, process, kind in own:
            if kind == _Kind.IMPORTATION:
                if not is_gainer or any(other.flow is not flow for other in process.parts):
                    return False
                continue
            is_leading = _order(part.term, self._infected) <= lowest
            if is_leading and counts_as_new != (kind == _Kind.INFECTION):
                return False
        return True

    def _taken_apart(self, flow: Flow, own: list[tuple[Part, Process, _Kind]]) -> Iterator[Flow]:
        """Yields the flow's effect on the uninfected, and keeps its other terms to regroup."""
        for member, count in flow.changes.items():
            if member.name not in self._infected:
                side = ((abs(count), member),)
                sources, targets = ((), side) if count > 0 else (side, ())
                yield replace(flow, sources=sources, targets=targets, origin=None)
                continue
            for part, process, kind in own:
                if part.compartment == member.name:
                    term = _driver_first(part.term, process.term)
                    self._loose[member, kind].append((flow, mul(num(abs(count)), term.expr)))

    def regrouped(self) -> Iterator[Flow]:
        """For each compartment: its new infections, its importation, and the rest one by one."""
        for (member, kind), terms in self._loose.items():
            side = ((Fraction(1), member),)
            role: Role = "infection" if kind == _Kind.INFECTION else "transition"
            entry = replace(terms[0][0], sources=(), targets=side, role=role, origin=None)
            if kind != _Kind.TRANSITION:
                yield replace(entry, rate=add(*(expr for _, expr in terms)))
                continue
            for _, expr in terms:
                if split_product(expr)[0] > 0:
                    yield replace(entry, rate=expr)
                else:
                    yield replace(entry, sources=side, targets=(), rate=mul(neg(expr)))


def _driver_first(term: Term, main: Term) -> Term:
    """The effective number takes the first infected factor of a term for the one that infects."""
    return replace(term, factors=tuple(sorted(term.factors, key=lambda f: f not in main.factors)))
