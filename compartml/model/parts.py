"""The parts of a model: one immutable record for each kind of statement."""

from __future__ import annotations

import functools
import itertools
import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

from compartml.diagnostics import Place
from compartml.expr.tree import (
    Expr,
    Index,
    Num,
    Op,
    Ref,
    Var,
    add,
    free_variables,
    names_in,
    neg,
    split_guard,
    split_product,
    split_sum,
)
from compartml.model.names import entry_name
from compartml.model.recurrence import Calendar, evenly_due, with_timing

# How R0 counts a flow.
Role = Literal["infection", "transition"]
ROLES: tuple[Role, ...] = ("infection", "transition")


def whole_index(index: Index, slot: int) -> Var:
    """The variable of a slot that runs over an index without naming one."""
    return Var(f"{index.name}{slot + 1}", index)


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
        """Whether it sets every entry, as `S[a] = ...` does and `S[child] = ...` does not."""
        return self.condition is None and self.variables == self.target.subscripts

    @functools.cached_property
    def names(self) -> list[str]:
        """The names that its value and its condition read."""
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
class Prior:
    """The distribution after `~`, such as normal(2, 1). model/priors.py lists the families."""

    family: str
    arguments: tuple[Expr, ...]
    place: Place


@dataclass(frozen=True, eq=False)
class Quantity(Named):
    """A parameter, or a compartment with its initial size.

    The assignments apply in order, and in each the quantity's own name means the value so far.
    `low` and `high` are the ends of a parameter's range, written in `variables`; None is open.
    The arguments of its `prior` are written in `variables` too.
    """

    assignments: tuple[Assignment, ...] = ()
    low: Expr | None = None
    high: Expr | None = None
    prior: Prior | None = None

    @property
    def variables(self) -> tuple[Var, ...]:
        return tuple(whole_index(index, slot) for slot, index in enumerate(self.indices))

    @property
    def ends(self) -> list[Expr]:
        return [end for end in (self.low, self.high) if end is not None]

    def assigned(self, assignment: Assignment) -> Quantity:
        """With one more assignment. The earlier ones are dropped if nothing of them remains."""
        replaces = assignment.covers_all and self.name not in assignment.names
        earlier = () if replaces else self.assignments
        return replace(self, assignments=(*earlier, assignment))


@dataclass(frozen=True, eq=False)
class Let(Named):
    """A name for an expression, which is written in `variables`, one for each index."""

    variables: tuple[Var, ...]
    value: Expr


@dataclass(frozen=True, eq=False)
class Flow:
    """A movement between compartments, for each value of `variables`.

    It happens `rate` times per unit of time in all, not per individual. Each time, it takes from
    the `sources` and adds to the `targets` the count that stands with each.
    """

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

    For `region s + i <= 1` the excess is s + i - 1. It is linear in the compartments, perhaps
    through lets, and does not read time.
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
class Assumption:
    """`larger > smaller`, or with `>=` or `=`, for each value of `variables` that passes `filter`.

    Both sides are made of parameters. General theorems take it as given.
    """

    larger: Expr
    relation: Literal[">", ">=", "="]
    smaller: Expr
    variables: tuple[Var, ...]
    filter: Expr | None
    place: Place

    @property
    def comparison(self) -> Expr:
        """With the smaller side first, as it is usually written."""
        if self.relation == "=":
            return Op("==", (self.larger, self.smaller))
        return Op("<" if self.relation == ">" else "<=", (self.smaller, self.larger))


@dataclass(frozen=True, eq=False)
class Scenario:
    """Values and events that are applied on top of the `parent` scenario's, or the spec's own."""

    name: str
    description: str
    parent: str | None
    assignments: tuple[Assignment, ...]
    events: tuple[Event, ...]
    place: Place
