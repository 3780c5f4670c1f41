"""A model with no strata, as plain tables of expressions: the form between a spec and SBML."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction

from compartml.errors import InputError
from compartml.expr.evaluation import evaluate_over
from compartml.expr.tree import TIME, Expr, Num, Series, map_children, names_in, walk
from compartml.graph import reachable
from compartml.model.definition import CLOCK

# Of the annotations that carry what SBML has no place for.
NAMESPACE = "urn:compartml"

Side = list[tuple[Fraction, str]]


class Refusal(InputError):
    """A model has a feature that the other language cannot express."""


@dataclass
class DraftFlow:
    name: str
    sources: Side
    targets: Side
    rate: Expr
    description: str = ""
    role: str | None = None


@dataclass
class DraftEvent:
    condition: Expr
    assignments: dict[str, Expr]
    description: str = ""
    # The period of `when t = first every period`.
    every: Expr | None = None


@dataclass
class Draft:
    """A model that the passes fill in and change. A compartment maps to its initial size."""

    title: str = ""
    time_unit: str | None = None
    start: str | None = None
    compartments: dict[str, Expr] = field(default_factory=dict)
    parameters: dict[str, Expr | None] = field(default_factory=dict)
    lets: dict[str, Expr] = field(default_factory=dict)
    flows: list[DraftFlow] = field(default_factory=list)
    equations: dict[str, Expr] = field(default_factory=dict)
    events: list[DraftEvent] = field(default_factory=list)
    infected: list[str] = field(default_factory=list)
    # The ends of the parameters' ranges, the inequalities of the region, and `assume` lines.
    lows: dict[str, Expr] = field(default_factory=dict)
    highs: dict[str, Expr] = field(default_factory=dict)
    regions: list[Expr] = field(default_factory=list)
    assumptions: list[Expr] = field(default_factory=list)
    # The family and the arguments of each prior.
    priors: dict[str, tuple[str, list[Expr]]] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # Every name that is in use or may not be used.
    taken: set[str] = field(default_factory=set)

    def fresh(self, stem: str) -> str:
        """Takes a name that is not in use: `stem`, or else `stem_2` and so on."""
        options = itertools.chain([stem], (f"{stem}_{at}" for at in itertools.count(2)))
        name = next(option for option in options if option not in self.taken)
        self.taken.add(name)
        return name

    def note(self, text: str) -> None:
        """Adds something that the user should know, once."""
        if text not in self.notes:
            self.notes.append(text)

    def defined(self, name: str) -> Expr | None:
        """A let's value, or the value that another name starts with."""
        return self.lets.get(name) or self.compartments.get(name) or self.parameters.get(name)

    def assigned(self) -> set[str]:
        """The names that some event sets."""
        return {name for event in self.events for name in event.assignments}

    def changing(self) -> set[str]:
        """What can change in a run by itself: compartments, what events set, and CLOCK."""
        return {*self.compartments, *self.assigned(), CLOCK}

    def inputs(self, exprs: Iterable[Expr]) -> set[str]:
        """The names that these read, through lets and parameters too, and CLOCK."""

        def direct(expr: Expr | None) -> list[str]:
            if expr is None:
                return []
            is_timed = any(node == TIME or isinstance(node, Series) for node in walk(expr))
            return [*names_in(expr), CLOCK] if is_timed else names_in(expr)

        def behind(name: str) -> list[str]:
            return [] if name in self.compartments else direct(self.defined(name))

        return set(reachable([name for expr in exprs for name in direct(expr)], behind))

    def expressions(self) -> Iterator[Expr]:
        yield from filter(None, self.parameters.values())
        for table in (self.compartments, self.lets, self.equations, self.lows, self.highs):
            yield from table.values()
        yield from self.regions
        yield from self.assumptions
        yield from (argument for _, arguments in self.priors.values() for argument in arguments)
        yield from (flow.rate for flow in self.flows)
        for event in self.events:
            yield from filter(None, (event.condition, event.every, *event.assignments.values()))


class Start:
    """Evaluates expressions for the initial state; NaN where a value is missing."""

    def __init__(self, draft: Draft, t: float = 0.0) -> None:
        self._draft, self._t = draft, Num(Fraction(t))
        self._known: dict[str, float] = {}

    def __call__(self, expr: Expr) -> float:
        return float(evaluate_over(at_time(expr, self._t), (), self._value))

    def _value(self, name: str) -> float:
        if name not in self._known:
            self._known[name] = math.nan  # Ends a circle, which the compiler reports later.
            if (expr := self._draft.defined(name)) is not None:
                self._known[name] = self(expr)
        return self._known[name]


def at_time(expr: Expr, t: Num) -> Expr:
    """The expression with the number `t` in place of time."""
    if isinstance(expr, Series):
        return Num(Fraction(repr(expr.at(float(t.value)))))
    return t if expr == TIME else map_children(expr, lambda child: at_time(child, t))
