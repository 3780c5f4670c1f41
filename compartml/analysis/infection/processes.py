"""Gathers the terms of one compartment's equation into the processes that they describe.

A process is a main term with its corrections. In

    i' = beta*i - beta*i^2 - beta*r*i - gamma*i + gamma*u*i

the first three terms are the one gain beta*(1 - i - r)*i, and the last two are the one loss
gamma*(1 - u)*i. A correction has the opposite sign to its main term, and repeats that term's
factors with some more. Two terms that share no parameter stay apart, so the result does not
depend on how the equation was grouped.

A flow that the user wrote is a process already. There the corrections only have to be told from
the terms that run it backwards, as -k*B does in k*(A - B).

In the term beta*S*I/(K*N), the `factors` are S and I and the `divisors` are N: these read the
compartments, and make up its `form`. The coefficient has beta `above` the line and K `below` it.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field

from compartml.analysis.infection.terms import NOTHING, Factors, Term
from compartml.model.parts import Flow
from compartml.numerics.tolerances import ROUNDING_SHARE


@dataclass(frozen=True, eq=False)
class Part:
    """What one term of a flow adds to one compartment. The term's sign says gain or loss."""

    compartment: str
    flow: Flow
    term: Term
    # The coefficient, for arbitrary values of the parameters.
    size: float

    @property
    def is_per_capita(self) -> bool:
        return self.term.is_linear and self.term.needs == (frozenset([self.compartment]),)


@dataclass(eq=False)
class Process:
    main: Part
    corrections: list[Part] = field(default_factory=list)
    # Corrections that another process holds, and that fit this one as well. In (1 - x)*(x + y)
    # the term -x*y could belong to x or to y.
    shared: list[Part] = field(default_factory=list)

    @property
    def term(self) -> Term:
        return self.main.term

    @property
    def parts(self) -> list[Part]:
        return [self.main, *self.corrections]

    @property
    def size(self) -> float:
        """The net coefficient of the main term's form: 1 - p counts as one number."""
        alike = (part for part in self.parts if part.term.form == self.term.form)
        return abs(sum(part.term.sign * part.size for part in alike))

    @property
    def crowding(self) -> list[Part]:
        """The corrections that grow with the state, as -beta*i^2 does."""
        own = [part for part in self.corrections if part.term.form != self.term.form]
        return own + self.shared

    @property
    def draws_on_a_remainder(self) -> bool:
        """Whether it has a factor such as 1 - i - r or N - I: what is left of a total."""
        return any(
            _contains(self.term.above, part.term.above)
            and _contains(self.term.below, part.term.below)
            for part in self.crowding
        )


def _contains(larger: Factors, smaller: Factors) -> bool:
    return len(larger) >= len(smaller) and all(larger.count(f) >= smaller.count(f) for f in smaller)


def _extends(larger: Term, smaller: Term) -> bool:
    """Whether `larger` depends on the state as `smaller` does, and perhaps further."""
    return _contains(larger.factors, smaller.factors) and _contains(
        larger.divisors, smaller.divisors
    )


def share_a_rate(first: Term, second: Term) -> bool:
    """Whether one coefficient is a multiple of the other, as p*beta is of beta."""
    if not first.above or not second.above:
        return not first.above and not second.above
    return _contains(first.above, second.above) or _contains(second.above, first.above)


def is_same_size(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=ROUNDING_SHARE)


def _has_same_coefficient(first: Term, second: Term) -> bool:
    return Counter(first.above) == Counter(second.above) and Counter(first.below) == Counter(
        second.below
    )


def _swaps_one_factor(main: Term, other: Term) -> bool:
    """Whether the terms differ in just one compartment, as beta*N*I and -beta*R*I do.

    Both come from beta*(N - I - R)*I, where N is itself a compartment.
    """
    shared = Counter(main.factors) & Counter(other.factors)
    return (
        1 < len(main.factors) == len(other.factors) == shared.total() + 1
        and not set(main.factors) <= set(other.factors)
        and main.form[1] == other.form[1]
        and _has_same_coefficient(main, other)
    )


def _closest(options: Iterable[Part], term: Term) -> list[Part]:
    """The options whose factors differ least from those of `term`."""

    def distance(option: Part) -> tuple[int, int]:
        other = option.term
        differing = set(other.above + other.below) ^ set(term.above + term.below)
        return len(differing), -len(other.factors)

    options = list(options)
    least = min(map(distance, options), default=None)
    return [option for option in options if distance(option) == least]


def _attach(correction: Part, candidates: list[Process]) -> Process:
    """Gives a correction to the candidate that has fewest so far, and returns that one."""
    owner = min(candidates, key=lambda process: len(process.corrections))
    owner.corrections.append(correction)
    for other in candidates:
        if other is not owner and other.term.form != correction.term.form:
            other.shared.append(correction)
    return owner


def of_flow(parts: list[Part], is_gainer: bool) -> list[Process]:
    """The processes of one flow that the user wrote, for a compartment on either side of it."""
    forward = 1 if is_gainer else -1
    processes = {part: Process(part) for part in parts if part.term.sign == forward}
    mains = list(processes)
    for part in parts:
        if part.term.sign == forward:
            continue
        term = part.term
        options = [m for m in mains if _extends(term, m.term) or _swaps_one_factor(m.term, term)]
        runs_backwards = not options and (not mains or max(map(len, term.needs)) == 1)
        if runs_backwards:
            processes[part] = Process(part)
        else:
            _attach(part, [processes[main] for main in _closest(options or mains, term)])
    return list(processes.values())


class EquationReader:
    """Finds the processes in equations. `parts` are those of all compartments.

    `value_of` gives a term's coefficient at the spec's values, or NaN.
    """

    def __init__(self, parts: Iterable[Part], value_of: Callable[[Term], float]) -> None:
        self._value_of = value_of
        self._by_form: dict[Hashable, list[Part]] = defaultdict(list)
        self._by_compartment: dict[str, list[Part]] = defaultdict(list)
        for part in parts:
            self._by_form[part.term.form].append(part)
            self._by_compartment[part.compartment].append(part)

    def processes(self, parts: list[Part]) -> list[Process]:
        """Those of one compartment, from its parts."""
        parts = _without_cancelling(parts)
        parts.sort(key=lambda p: (len(p.term.factors), len(p.term.divisors), -p.term.sign))
        found = self._with_crowding(parts)
        # A correction has more factors in its coefficient than its main term.
        found.sort(key=lambda p: (len(p.term.factors), len(p.term.above), -p.term.sign))
        return [self._oriented(process) for process in self._merged(found)]

    def _oriented(self, process: Process) -> Process:
        """The process with its main term chosen so that its sign is that of the whole.

        Only the values say that (n - 1)*beta is a gain and (p - 1)*beta is a loss.
        """
        main = process.main
        alike = [part for part in process.parts if part.term.form == main.term.form]
        opposed = [part for part in alike if part.term.sign != main.term.sign]
        if not opposed or (main.is_per_capita and (main.term.sign > 0 or not process.crowding)):
            return process
        net = sum(part.term.sign * self._value_of(part.term) for part in alike)
        if math.isnan(net):
            # A loss needs the compartment that it empties.
            is_foreign = all(main.compartment not in needs for needs in main.term.needs)
            net = 1.0 if is_foreign and main.term.is_linear else 0.0
        if net * main.term.sign >= 0:
            return process
        others = [part for part in process.parts if part is not opposed[0]]
        return Process(opposed[0], others, process.shared)

    def _opposites(self, part: Part) -> list[Part]:
        """The terms of the same form and the other sign, in other equations."""
        return [
            other
            for other in self._by_form[part.term.form]
            if other.term.sign != part.term.sign and other.compartment != part.compartment
        ]

    def _mirrors(self, part: Part) -> set[str]:
        """The compartments that gain exactly what this part loses, or lose what it gains."""
        return {o.compartment for o in self._opposites(part) if is_same_size(o.size, part.size)}

    def _takes_from_a_factor(self, part: Part) -> bool:
        """Whether it moves people out of one of its own factors, as beta*S*I does out of S."""
        needed = NOTHING.union(*part.term.needs)
        return any(
            other.compartment in needed and share_a_rate(other.term, part.term)
            for other in self._opposites(part)
        )

    def _with_crowding(self, parts: list[Part]) -> list[Process]:
        """Each part starts a process, unless it weakens an earlier one of the other sign."""
        owners: dict[Part, Process] = {}
        by_sign: dict[int, list[Part]] = {1: [], -1: []}
        for part in parts:
            options = (other for other in by_sign[-part.term.sign] if self._crowds(other, part))
            candidates = [owners[main] for main in _closest(options, part.term)]
            owners[part] = _attach(part, candidates) if candidates else Process(part)
            by_sign[part.term.sign].append(part)
        return list(dict.fromkeys(owners.values()))

    def _crowds(self, main: Part, part: Part) -> bool:
        """Whether `part` weakens `main` as the compartments fill."""
        first, second = main.term, part.term
        if first.form == second.form or not share_a_rate(first, second):
            return False
        if _swaps_one_factor(first, second):
            if second.sign < 0:
                return not self._takes_from_a_factor(main)
            return part.flow is main.flow and not self._takes_from_a_factor(part)
        if not _extends(second, first):
            return False
        if second.sign > 0:
            # R0*gamma*S*I is no correction of -gamma*I.
            belong_together = part.flow is main.flow or _contains(first.above, second.above)
            return belong_together and not self._takes_from_a_factor(part)
        if not _contains(second.above, first.above) and not self._is_total_in(main, part):
            return False
        # What another compartment gains is a transfer, unless that one also gives the main term.
        mirrors = self._mirrors(part)
        return not mirrors or bool(mirrors & {o.compartment for o in self._opposites(main)})

    def _is_total_in(self, main: Part, part: Part) -> bool:
        """Whether what `main` has beyond the rate of `part` may be the N of beta*(N - I)."""
        if not _contains(main.term.below, part.term.below):
            return False
        if main.term.factors:
            return True
        # In mu*p - mu*I the second term is deaths. So a supply must share its N with a contact.
        total = set(main.term.above) - set(part.term.above)
        return any(
            other.term.sign > 0 and other.term.factors and total <= set(other.term.above)
            for other in self._by_compartment[main.compartment]
        )

    def _merged(self, processes: list[Process]) -> list[Process]:
        """Joins processes that differ by a share, as beta*S*I and -beta*p*S*I do."""
        kept: list[Process] = []
        tests: tuple[Callable[[Process, Process], bool], ...] = (_is_share_of, self._is_refund_of)
        for process in processes:
            candidates = [other for other in kept if _extends(process.term, other.term)]
            main = next((o for test in tests for o in candidates if test(o, process)), None)
            if main:
                main.corrections += process.parts
            else:
                kept.append(process)
        # A refund may have been met before the gain that it belongs to.
        for process in [process for process in kept if process.term.sign < 0]:
            candidates = [o for o in kept if o.term.sign > 0 and _extends(process.term, o.term)]
            if main := next((o for test in tests for o in candidates if test(o, process)), None):
                main.corrections += process.parts
                kept.remove(process)
        return kept

    def _is_refund_of(self, main: Process, other: Process) -> bool:
        """Whether `other` gives back part of a contact, as -b2*S*I does in (b1 - b2)*S*I."""
        if main.term.sign < 0 or other.term.sign > 0:
            return False
        if main.crowding:
            is_further = other.term.form != main.term.form
            return is_further and bool(other.crowding) and other.main.flow is main.main.flow
        givers = self._mirrors(main.main) & NOTHING.union(*main.term.needs)
        return not main.term.is_linear and bool(givers & self._mirrors(other.main))


def _is_share_of(main: Process, other: Process) -> bool:
    """Whether `other` has the form of `main`, the other sign, and a multiple of its rate."""
    if main.term.form != other.term.form:
        return False
    if other.term.sign > 0 and other.crowding and not main.crowding:
        return False
    is_contact = main.term.sign > other.term.sign and not main.term.is_linear
    if is_contact and main.term.above and share_a_rate(main.term, other.term):
        return True
    # In beta*(N - V - I)*I with parameters N and V, the rate is that of the last term.
    rates = [part.term.above for part in main.parts if part.term.sign != other.term.sign]
    if main.term.sign > 0 and other.term.sign < 0:
        rates += [part.term.above for part in main.crowding]
    return any(
        len(other.term.above) > len(rate)
        and _contains(other.term.above, rate)
        and (bool(rate) or not main.crowding)
        for rate in rates
    )


def _without_cancelling(parts: list[Part]) -> list[Part]:
    """Drops pairs such as +mu*S and -mu*S, unless they are the compartment's births and deaths."""
    waiting: dict[tuple[Hashable, int], list[Part]] = defaultdict(list)
    cancelled = set()
    for part in parts:
        if part.is_per_capita and part.term.above:
            continue
        if opposite := waiting[part.term.magnitude, -part.term.sign]:
            cancelled |= {part, opposite.pop()}
        else:
            waiting[part.term.magnitude, part.term.sign].append(part)
    return [part for part in parts if part not in cancelled]
