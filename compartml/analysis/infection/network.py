"""What each compartment needs in order to fill, and the siphons that follow from it.

A siphon is a set of compartments that stays empty once it is empty: every gain of a member needs
a member. In an SEIR model {E, I} is one, since E gains by S*I and I gains by E. The set {I} is
not. Whether a set is a siphon depends on the equations alone, and not on how they are written.

The network also records who loses what another gains. That is only evidence, for telling a
disease from the other things that are siphons, such as its hosts.
"""

from __future__ import annotations

import enum
import functools
import itertools
from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace

from compartml.analysis.infection.processes import (
    EquationReader,
    Part,
    Process,
    is_same_size,
    of_flow,
    share_a_rate,
)
from compartml.analysis.infection.terms import NOTHING, Expander, Needs, Term, TermFactor
from compartml.errors import InputError
from compartml.expr.evaluation import Array, evaluate_over
from compartml.expr.tree import free_variables
from compartml.model.definition import Definition
from compartml.model.parts import Flow
from compartml.model.values import Values

# If each of 500 groups is infected by all 500, their rates multiply out to 250,000 terms, which
# would take minutes to sort. A spec is refused if it passes both of these limits.
_MOST_COMPARTMENTS = 1000
_MOST_TERMS_IN_ALL = 100_000


class Link(enum.IntEnum):
    """How closely a gain matches what another compartment loses by a term of the same form."""

    NONE = 0
    # The rates have nothing in common, as in c*y*z and -p*y*z.
    UNRELATED = 1
    # The gain is a multiple of the loss, as a predator's growth is of its catch.
    PROPORTIONAL = 2
    # Individuals pass from one to the other.
    TRANSFER = 3


@dataclass(frozen=True, eq=False)
class Gain:
    """`target` grows whenever all of `needs` are occupied. `losers` shrink by the same process."""

    target: str
    needs: Needs
    losers: frozenset[str]
    link: Link
    process: Process

    @property
    def flow(self) -> Flow:
        return self.process.main.flow

    @property
    def only_rescales(self) -> bool:
        """Whether it only rescales a share, as +alpha*i*r does in the equation of r.

        In proportions, deaths from the disease raise every other share.
        """
        is_product = len(self.process.term.factors) > 1 and self.target in self.needs
        return is_product and not self.losers and not self.process.crowding

    def drivers(self, among: Collection[str]) -> frozenset[str]:
        """Those of `among` that cause the gain. Those at risk only undergo it."""
        present = frozenset(name for name in self.needs if name in among)
        if self.target in present:
            return frozenset([self.target])
        return present - self.losers or present


@dataclass(frozen=True, eq=False)
class Loss:
    """`source` shrinks whenever all of `needs` are occupied, and `gainers` grow."""

    source: str
    needs: Needs
    gainers: frozenset[str]
    process: Process


def _kind(process: Process) -> Hashable:
    """Equal for the terms of one rate that differ only in which compartments they multiply."""
    return (
        process.main.flow,
        process.main.compartment,
        process.term.above,
        len(process.term.factors),
    )


class Network:
    def __init__(self, definition: Definition, values: Values) -> None:
        self.definition, self._values = definition, values
        self.names = list(definition.compartments)
        self.expander = Expander(definition)
        self.processes = self._read_flows()
        self._by_form: dict[Hashable, list[Process]] = defaultdict(list)
        # What the gains of one compartment by one flow need, for each `_kind` of term.
        self._needs_by_kind: dict[Hashable, set[Needs]] = defaultdict(set)
        for process in self.processes:
            if process.term.sign > 0:
                self._needs_by_kind[_kind(process)].update(process.term.needs)
            self._by_form[process.term.form].append(process)
        self.gains = [g for p in self.processes if p.term.sign > 0 for g in self._gains_of(p)]
        self.gains_of: dict[str, list[Gain]] = {name: [] for name in self.names}
        self.needed_by: dict[str, list[Gain]] = {name: [] for name in self.names}
        for gain in self.gains:
            self.gains_of[gain.target].append(gain)
            for name in gain.needs:
                self.needed_by[name].append(gain)

    def _read_flows(self) -> list[Process]:
        found: list[Process] = []
        in_equations: dict[str, list[Part]] = defaultdict(list)
        for flow, is_loose, terms in self._multiplied_out():
            sizes = list(map(self.expander.coefficient, terms))
            for member, count in flow.changes.items():
                signed = terms if count > 0 else [replace(t, sign=-t.sign) for t in terms]
                parts = [
                    Part(member.name, flow, term, abs(float(count)) * size)
                    for term, size in zip(signed, sizes, strict=True)
                ]
                if is_loose:
                    in_equations[member.name] += parts
                else:
                    found += of_flow(parts, count > 0)
        reader = EquationReader(itertools.chain(*in_equations.values()), self._value_of)
        return found + [p for parts in in_equations.values() for p in reader.processes(parts)]

    def _multiplied_out(self) -> list[tuple[Flow, bool, list[Term]]]:
        """Each flow, whether it is loose, and the terms of its rate."""
        found, count = [], 0
        for flow in self.definition.flows:
            # A term of a differential equation is loose: it may belong with terms of other flows.
            is_loose = flow.from_equation and flow.role is None
            terms = self.expander.terms(flow.rate, opens_constants=is_loose)
            found.append((flow, is_loose, terms))
            count += len(terms)
            if count > _MOST_TERMS_IN_ALL and len(self.names) > _MOST_COMPARTMENTS:
                raise InputError(
                    f"this model is too large to analyse: its {len(self.names):,} compartments "
                    f"have rates of over {_MOST_TERMS_IN_ALL:,} terms when they are multiplied out",
                    "give like compartments one name and an index, as in `compartment S[group]`",
                )
        return found

    def _value_of(self, term: Term) -> float:
        """The coefficient of a term, averaged over any levels."""

        def lookup(name: str) -> Array:
            let = self.definition.lets.get(name)
            return evaluate_over(let.value, let.variables, lookup) if let else self._values[name]

        coefficient = Term(above=term.above, below=term.below).expr
        return float(evaluate_over(coefficient, free_variables(coefficient), lookup).mean())

    def _gains_of(self, process: Process) -> Iterator[Gain]:
        """A gain for each set of compartments that is enough to make the process happen."""
        losers, link = self._losers(process)
        flow, options = process.main.flow, process.term.needs
        if self._follows_a_total(process, losers):
            options = tuple(needs for needs in options if needs <= losers)
        joint = [needs for needs in options if len(needs) > 1]
        for needs in options:
            if any(other < needs for other in joint):
                continue
            # A written flow needs its source, even if its rate does not say so.
            if not flow.from_equation and link == Link.TRANSFER and needs.isdisjoint(losers):
                needs |= losers & {*flow.losers, *flow.gainers}
            yield Gain(process.main.compartment, needs, losers, link, process)

    def _follows_a_total(self, process: Process, losers: frozenset[str]) -> bool:
        """Whether the rate follows a population total, as that of S -> V at nu*N does.

        The I inside N is then no contact with S.
        """
        term, flow = process.term, process.main.flow
        own = [frozenset([name]) for name in losers]
        if any(len(f.needs) > 2 and any(needs in f.needs for needs in own) for f in term.factors):
            return True
        if not own or flow.from_equation or any(needs <= losers for needs in term.needs):
            return False
        return not self._needs_by_kind[_kind(process)].isdisjoint(own)

    def _losers(self, process: Process) -> tuple[frozenset[str], Link]:
        """The compartments that shrink by the process that a gain belongs to."""
        flow, own = process.main.flow, process.main.compartment
        if not flow.from_equation or flow.role:
            others = flow.losers if own in flow.gainers else flow.gainers
            if others:
                return frozenset(others), Link.TRANSFER
        if process.term.is_linear:
            return self._source_of_linear(process)
        alike = [p for p in self._by_form[process.term.form] if p.main.compartment != own]
        links = {
            name: self._link(process, name)
            for name in dict.fromkeys(p.main.compartment for p in alike if p.term.sign < 0)
        }
        needed = NOTHING.union(*process.term.needs)
        if process.crowding or not any(name in needed for name in links):
            # Without further evidence, a likeness of form is an accident.
            links = {name: link for name, link in links.items() if link > Link.UNRELATED}
        elif any(link > Link.UNRELATED for name, link in links.items() if name in needed):
            links = {n: link for n, link in links.items() if n in needed and link > Link.UNRELATED}
        else:
            links = {name: link for name, link in links.items() if name in needed}
        return frozenset(links), max(links.values(), default=Link.NONE)

    def _losses_like(self, process: Process, name: str) -> list[Process]:
        alike = self._by_form[process.term.form]
        return [p for p in alike if p.term.sign < 0 and p.main.compartment == name]

    def _link(self, process: Process, loser: str) -> Link:
        """How closely a gain matches what `loser` loses by terms of the same form."""
        losses = self._losses_like(process, loser)
        gains = [
            other
            for other in self._by_form[process.term.form]
            if other.term.sign > 0 and other.main.compartment != loser
        ]
        # Losses that differ only by a number are one loss, however it was cut up.
        by_rate: dict[frozenset[TermFactor], float] = defaultdict(float)
        for loss in losses:
            by_rate[loss.term.parameters] += loss.size
        lost = [*by_rate.values(), sum(by_rate.values())]
        lost += [loss.main.size for loss in losses if loss.term.parameters]
        # Those who are infected may be shared among several classes.
        gained = [process.size, process.main.size, sum(gain.size for gain in gains)]
        if any(is_same_size(a, b) for a in lost for b in gained):
            return Link.TRANSFER
        is_related = bool(process.term.parameters) and any(
            share_a_rate(loss.term, process.term) for loss in losses
        )
        return Link.PROPORTIONAL if is_related else Link.UNRELATED

    def _source_of_linear(self, process: Process) -> tuple[frozenset[str], Link]:
        """In equations, sigma*E is a move if E loses as much. Shedding and births are not."""
        sources = NOTHING.union(*process.term.needs) - {process.main.compartment}
        if not process.main.flow.from_equation or len(sources) != 1:
            return frozenset(), Link.NONE
        losses = self._losses_like(process, min(sources))
        is_covered = min(sources) in process.main.flow.losers or any(
            share_a_rate(loss.term, process.term) or is_same_size(loss.size, process.size)
            for loss in losses
        )
        return (sources, Link.TRANSFER) if losses and is_covered else (frozenset(), Link.NONE)

    @functools.cached_property
    def losses_of(self) -> dict[str, list[Loss]]:
        gainers: dict[Hashable, set[str]] = defaultdict(set)
        for gain in self.gains:
            for loser in gain.losers:
                gainers[loser, gain.process.term.form].add(gain.target)
        found: dict[str, list[Loss]] = {name: [] for name in self.names}
        for process in self.processes:
            if process.term.sign > 0:
                continue
            source, flow = process.main.compartment, process.main.flow
            if flow.from_equation or not flow.gainers:
                targets = self._receivers(process, gainers[source, process.term.form])
            else:
                targets = frozenset(flow.gainers if source in flow.losers else flow.losers)
            found[source] += [Loss(source, needs, targets, process) for needs in process.term.needs]
        return found

    def _receivers(self, loss: Process, candidates: set[str]) -> frozenset[str]:
        """Which of the candidates take up this very loss, and not another of its form."""
        if not loss.term.is_linear:
            return frozenset(candidates)
        if not loss.main.flow.from_equation:
            return frozenset()
        return frozenset(
            gain.main.compartment
            for gain in self._by_form[loss.term.form]
            if gain.term.sign > 0
            and gain.main.compartment in candidates
            and (gain.main.flow is loss.main.flow or is_same_size(gain.main.size, loss.size))
        )

    @functools.cached_property
    def moves(self) -> list[tuple[str, str]]:
        """The ways in which individuals pass from one compartment to another."""
        pairs = ((loser, gain.target) for gain in self.gains for loser in sorted(gain.losers))
        return list(dict.fromkeys(pairs))

    def ordered(self, names: Collection[str]) -> tuple[str, ...]:
        """In the order of the spec."""
        return tuple(name for name in self.names if name in names)

    def filled_from(self, occupied: Iterable[str], held_empty: Collection[str] = ()) -> set[str]:
        """The compartments that are occupied sooner or later, if these are at first.

        With nothing held empty, the rest is the largest siphon that has none of them.
        """
        pending = [*occupied, *(gain.target for gain in self.gains if not gain.needs)]
        filled: set[str] = set()
        while pending:
            name = pending.pop()
            if name not in filled and name not in held_empty:
                filled.add(name)
                pending += [gain.target for gain in self.needed_by[name] if gain.needs <= filled]
        return filled

    def supplies_of(self, names: Collection[str]) -> list[Gain]:
        """The gains of these compartments that go on while all of them are empty."""
        return [
            gain
            for name in self.ordered(names)
            for gain in self.gains_of[name]
            if gain.needs.isdisjoint(names)
        ]

    def exits_of(self, names: Collection[str]) -> list[Loss]:
        """The losses that take individuals out of this set."""
        return [
            loss
            for name in self.ordered(names)
            for loss in self.losses_of[name]
            if not loss.gainers or any(gainer not in names for gainer in loss.gainers)
        ]
