"""What a checked spec says."""

from __future__ import annotations

import datetime
import functools
import itertools
import math
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

from compartml.diagnostics import Place
from compartml.expr.tree import (
    COMPARISONS,
    TIME,
    Expr,
    Index,
    Num,
    Op,
    Ref,
    Series,
    Sum,
    Var,
    add,
    free_variables,
    is_op,
    names_in,
    neg,
    split_guard,
    split_product,
    split_sum,
    substitute,
    walk,
)
from compartml.model.read.recurrence import Calendar, evenly_due, with_timing

DAYS_PER_UNIT = {
    "seconds": Fraction(1, 86400),
    "minutes": Fraction(1, 1440),
    "hours": Fraction(1, 24),
    "days": Fraction(1),
    "weeks": Fraction(7),
    "months": Fraction(365, 12),
    "years": Fraction(365),
}
# Stands for time among the names that an expression depends on; no spec can declare it.
CLOCK = "t"

# How R0 counts a flow.
Role = Literal["infection", "transition"]
ROLES: tuple[Role, ...] = ("infection", "transition")


def entry_name(name: str, levels: Iterable[str]) -> str:
    """An output's name, such as S[child,3]."""
    inside = ",".join(levels)
    return f"{name}[{inside}]" if inside else name


def spelt_level(level: str) -> str:
    """A level as a spec writes it."""
    if re.fullmatch(r"[^\W\d]\w*|-?[0-9]+", level):
        return level
    return quoted(level)


def levels_at(variables: Iterable[Var], positions: Iterable[int]) -> str:
    """Words such as " for a = child", or none if there are no variables."""
    pairs = zip(variables, positions, strict=True)
    levels = ", ".join(f"{variable.name} = {variable.index.levels[at]}" for variable, at in pairs)
    return f" for {levels}" if levels else ""


def whole_index(index: Index, slot: int) -> Var:
    """The variable of a slot that runs over an index without naming one."""
    return Var(f"{index.name}{slot + 1}", index)


def quoted(text: str) -> str:
    return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'


@dataclass(frozen=True, eq=False)
class Assignment:
    """Gives a value to the entries of `target` where `condition` holds."""

    target: Ref
    value: Expr
    place: Place
    condition: Expr | None = None

    @functools.cached_property
    def variables(self) -> tuple[Var, ...]:
        return free_variables(self.target)

    @functools.cached_property
    def covers_all(self) -> bool:
        return self.condition is None and self.variables == self.target.subscripts

    @functools.cached_property
    def names(self) -> list[str]:
        return names_in(self.value) + (names_in(self.condition) if self.condition else [])


@dataclass(frozen=True, eq=False)
class Named:
    """Something with a name and one entry for each combination of levels."""

    name: str
    indices: tuple[Index, ...]
    place: Place
    description: str

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.indices))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def entry_names(self) -> list[str]:
        combinations = itertools.product(*(index.levels for index in self.indices))
        return [entry_name(self.name, levels) for levels in combinations]


@dataclass(frozen=True, eq=False)
class Quantity(Named):
    """A parameter, or a compartment with its initial size.

    The assignments apply in order, and in each the quantity's own name means the value so far.
    `low` and `high` are the ends of a parameter's range, written in `variables`; None is open.
    """

    assignments: tuple[Assignment, ...] = ()
    low: Expr | None = None
    high: Expr | None = None

    @property
    def variables(self) -> tuple[Var, ...]:
        return tuple(whole_index(index, slot) for slot, index in enumerate(self.indices))

    @property
    def ends(self) -> list[Expr]:
        return [end for end in (self.low, self.high) if end is not None]

    def assigned(self, assignment: Assignment) -> Quantity:
        replaces = assignment.covers_all and self.name not in assignment.names
        earlier = () if replaces else self.assignments
        return replace(self, assignments=(*earlier, assignment))


@dataclass(frozen=True, eq=False)
class Let(Named):
    variables: tuple[Var, ...]
    value: Expr


@dataclass(frozen=True, eq=False)
class Flow:
    """For each value of `variables`, events at the total `rate`."""

    name: str | None
    sources: tuple[tuple[Fraction, Ref], ...]
    targets: tuple[tuple[Fraction, Ref], ...]
    rate: Expr
    variables: tuple[Var, ...]
    place: Place
    role: Role | None = None
    description: str = ""
    # The stratified flow that this one was written out from.
    origin: Flow | None = None
    # Whether it is a term of an equation, so that its grouping with other terms means nothing.
    from_equation: bool = False

    @functools.cached_property
    def changes(self) -> dict[Ref, Fraction]:
        """What one event adds to each compartment."""
        net: dict[Ref, Fraction] = {}
        for sign, side in ((-1, self.sources), (1, self.targets)):
            for count, member in side:
                net[member] = net.get(member, Fraction(0)) + sign * count
        return {member: count for member, count in net.items() if count}

    @property
    def losers(self) -> list[str]:
        return [member.name for member, count in self.changes.items() if count < 0]

    @property
    def gainers(self) -> list[str]:
        return [member.name for member, count in self.changes.items() if count > 0]


@dataclass(frozen=True, eq=False)
class Event:
    """Fires, for each value of `variables`, when its condition turns true.

    `recurrence` is the first time and the period of `every`, which the condition encodes too.
    An event that keeps a date has no one period, and has a `calendar` instead.
    """

    condition: Expr
    variables: tuple[Var, ...]
    assignments: tuple[Assignment, ...]
    place: Place
    recurrence: tuple[Expr, Expr] | None = None
    calendar: Calendar | None = None

    @functools.cached_property
    def evenly_spaced(self) -> Event:
        """This event, with each calendar year as 365 days and each month as a twelfth of that."""
        if self.calendar is None:
            return self
        recurrence = self.calendar.first, Num(self.calendar.even_period)
        condition = with_timing(self.condition, evenly_due(*recurrence))
        return replace(self, condition=condition, recurrence=recurrence, calendar=None)

    @property
    def expressions(self) -> list[Expr]:
        parts = (part for a in self.assignments for part in (a.value, a.condition))
        return [self.condition, *(part for part in parts if part is not None)]


@dataclass(frozen=True, eq=False)
class Region:
    """The states with `excess <= 0` for each value of `variables`.

    `excess` is linear in the compartments, perhaps through lets, and does not read time.
    """

    excess: Expr
    variables: tuple[Var, ...]
    place: Place

    @property
    def sides(self) -> tuple[Expr, Expr]:
        """The smaller and the larger side of the inequality, without a filter on its levels."""
        terms = split_sum(split_guard(self.excess)[1])
        negative = [term for term in terms if split_product(term)[0] < 0]
        return add(*(t for t in terms if t not in negative)), add(*map(neg, negative))


@dataclass(frozen=True, eq=False)
class Scenario:
    name: str
    description: str
    parent: str | None
    assignments: tuple[Assignment, ...]
    events: tuple[Event, ...]
    place: Place


@dataclass(frozen=True, eq=False)
class Definition:
    """A model with one set of values. Each let comes after the lets it uses."""

    title: str
    citation: str
    time_unit: str
    start: datetime.date | None
    indices: Mapping[str, Index]
    compartments: Mapping[str, Quantity]
    parameters: Mapping[str, Quantity]
    lets: Mapping[str, Let]
    flows: tuple[Flow, ...] = ()
    events: tuple[Event, ...] = ()
    infected: tuple[Ref, ...] | None = None
    infected_place: Place | None = None
    regions: tuple[Region, ...] = ()

    def named(self, name: str) -> Named:
        return self.compartments.get(name) or self.parameters.get(name) or self.lets[name]

    @functools.cached_property
    def slices(self) -> dict[str, slice]:
        """Where each compartment lies in the state vector."""
        ends = itertools.accumulate(c.size for c in self.compartments.values())
        pairs = zip(self.compartments.values(), ends, strict=True)
        return {c.name: slice(end - c.size, end) for c, end in pairs}

    @functools.cached_property
    def size(self) -> int:
        return sum(compartment.size for compartment in self.compartments.values())

    @functools.cached_property
    def state_names(self) -> list[str]:
        return [name for c in self.compartments.values() for name in c.entry_names]

    def dates(self, times: Iterable[float]) -> list[datetime.datetime] | None:
        """None with no `start`, and past the end of the calendar."""
        if self.start is None:
            return None
        origin = datetime.datetime.combine(self.start, datetime.time())
        seconds = 86400 * float(DAYS_PER_UNIT[self.time_unit])
        try:
            return [origin + datetime.timedelta(seconds=round(t * seconds)) for t in times]
        except OverflowError:
            return None

    @functools.cached_property
    def _let_inputs(self) -> dict[str, frozenset[str]]:
        known: dict[str, frozenset[str]] = {}
        for let in self.lets.values():
            known[let.name] = _inputs(let.value, known)
        return known

    def inputs(self, expr: Expr) -> frozenset[str]:
        """The compartments and parameters that `expr` uses, through lets too, and CLOCK."""
        return _inputs(expr, self._let_inputs)

    @functools.cached_property
    def driving_inputs(self) -> frozenset[str]:
        """The compartments, and every parameter that a rate or an event reads."""
        exprs = [flow.rate for flow in self.flows] + [
            x for event in self.events for x in event.expressions
        ]
        return frozenset(self.compartments).union(*map(self.inputs, exprs))

    def uses_state(self, expr: Expr) -> bool:
        return any(name in self.compartments for name in self.inputs(expr))

    def uses_time(self, expr: Expr) -> bool:
        return CLOCK in self.inputs(expr)

    def is_constant(self, expr: Expr) -> bool:
        return all(name in self.parameters for name in self.inputs(expr))

    def is_linear(self, expr: Expr, names: Collection[str]) -> bool:
        """Whether `expr` is a constant plus multiples of `names`: compartments, or CLOCK."""

        def varies(part: Expr) -> bool:
            return any(name in names for name in self.inputs(part))

        if expr == TIME or not varies(expr):
            return True
        match expr:
            case Ref(name):
                return name in names or self.is_linear(self.body(expr), names)
            case Sum(_, body):
                return self.is_linear(body, names)
            case Op("+", terms):
                return all(self.is_linear(term, names) for term in terms)
            case Op("if", (condition, *branches)) if not varies(condition):
                return all(self.is_linear(branch, names) for branch in branches)
            case Op("*" | "/" | "neg"):
                _, above, below = split_product(expr)
                factor, *others = filter(varies, above + below)
                return not others and factor in above and self.is_linear(factor, names)
        return False

    def switches_on_state(self, expr: Expr) -> bool:
        """Whether `expr` has a jump or a corner that depends on the compartments."""
        parts = [expr, *(let.value for let in self.lets_behind([expr]))]
        switches = (*COMPARISONS, "min", "max", "abs", "floor", "ceil", "mod")
        return any(
            is_op(node, *switches) and self.uses_state(node)
            for part in parts
            for node in walk(part)
        )

    def body(self, ref: Ref) -> Expr:
        """The expression that a reference to a let stands for."""
        let = self.lets[ref.name]
        return substitute(let.value, dict(zip(let.variables, ref.subscripts, strict=True)))

    def lets_behind(self, exprs: Iterable[Expr]) -> list[Let]:
        """The lets that these expressions need, in order."""
        needed = {name for expr in exprs for name in names_in(expr)}
        for let in reversed(list(self.lets.values())):
            if let.name in needed:
                needed.update(names_in(let.value))
        return [let for let in self.lets.values() if let.name in needed]

    def assigned(self, assignments: Iterable[Assignment]) -> Definition:
        compartments, parameters = dict(self.compartments), dict(self.parameters)
        for assignment in assignments:
            name = assignment.target.name
            group = compartments if name in compartments else parameters
            group[name] = group[name].assigned(assignment)
        return replace(self, compartments=compartments, parameters=parameters)


def _inputs(expr: Expr, lets: Mapping[str, frozenset[str]]) -> frozenset[str]:
    found: set[str] = set()
    for node in walk(expr):
        if isinstance(node, Ref):
            found |= lets.get(node.name, {node.name})
        elif isinstance(node, Series) or node == TIME:
            found.add(CLOCK)
    return frozenset(found)
