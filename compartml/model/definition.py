"""`Definition`: a checked model with one set of values, from which every later layer works.

It is immutable, and a scenario or a new value gives a new one. Indices are kept, so a flow over
sixteen age groups is one flow. Equations have become flows by now. Its methods answer what an
expression depends on, following lets to the compartments and parameters behind them.
"""

from __future__ import annotations

import datetime
import functools
import itertools
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction

from compartml.diagnostics import Place
from compartml.expr.functions import SWITCHES
from compartml.expr.tree import (
    TIME,
    Expr,
    Index,
    Op,
    Ref,
    Series,
    Sum,
    is_op,
    names_in,
    split_product,
    substitute,
    walk,
)
from compartml.graph import reachable
from compartml.model.parts import (
    Assignment,
    Assumption,
    Event,
    Flow,
    Let,
    Named,
    Quantity,
    Region,
)

SECONDS_PER_DAY = 86_400
DAYS_PER_UNIT = {
    "seconds": Fraction(1, SECONDS_PER_DAY),
    "minutes": Fraction(1, 1440),
    "hours": Fraction(1, 24),
    "days": Fraction(1),
    "weeks": Fraction(7),
    "months": Fraction(365, 12),
    "years": Fraction(365),
}
# Stands for time among the names that an expression depends on; no spec can declare it.
CLOCK = "t"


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
    assumptions: tuple[Assumption, ...] = ()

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
        """The date of each time, or None if the model has no `start` or a date is out of range."""
        if self.start is None:
            return None
        origin = datetime.datetime.combine(self.start, datetime.time())
        seconds = SECONDS_PER_DAY * float(DAYS_PER_UNIT[self.time_unit])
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
        exprs = [flow.rate for flow in self.flows]
        for event in self.events:
            exprs += event.expressions
        return frozenset(self.compartments).union(*map(self.inputs, exprs))

    @functools.cached_property
    def _names_reading_state(self) -> set[str]:
        """The compartments, and the lets that use one."""
        states = self.compartments.keys()
        lets = (name for name, read in self._let_inputs.items() if not states.isdisjoint(read))
        return {*states, *lets}

    def input_count(self, expr: Expr) -> int:
        """About how many `inputs` an expression has. It is quick even if they are thousands."""
        return sum(len(self._let_inputs.get(name, (name,))) for name in names_in(expr))

    def uses_state(self, expr: Expr) -> bool:
        varying = self._names_reading_state
        return any(isinstance(node, Ref) and node.name in varying for node in walk(expr))

    def uses_time(self, expr: Expr) -> bool:
        for node in walk(expr):
            if isinstance(node, Ref):
                if CLOCK in self._let_inputs.get(node.name, ()):
                    return True
            elif isinstance(node, Series) or is_op(node, "t"):
                return True
        return False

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
        return self._switches_given(expr, self._switching_lets)

    @functools.cached_property
    def _switching_lets(self) -> set[str]:
        found: set[str] = set()
        for let in self.lets.values():
            if self._switches_given(let.value, found):
                found.add(let.name)
        return found

    def _switches_given(self, expr: Expr, switching_lets: set[str]) -> bool:
        return any(
            (isinstance(node, Ref) and node.name in switching_lets)
            or (is_op(node, *SWITCHES) and self.uses_state(node))
            for node in walk(expr)
        )

    def body(self, ref: Ref) -> Expr:
        """The expression that a reference to a let stands for."""
        let = self.lets[ref.name]
        return substitute(let.value, dict(zip(let.variables, ref.subscripts, strict=True)))

    def lets_behind(self, exprs: Iterable[Expr]) -> list[Let]:
        """The lets that these expressions need, in order."""
        lets = self.lets
        read = (name for expr in exprs for name in names_in(expr))
        needed = reachable(read, lambda name: self._names_in_let.get(name, ()))
        return [
            lets[name] for name in sorted(needed & lets.keys(), key=self._let_order.__getitem__)
        ]

    @functools.cached_property
    def _names_in_let(self) -> dict[str, list[str]]:
        return {name: names_in(let.value) for name, let in self.lets.items()}

    @functools.cached_property
    def _let_order(self) -> dict[str, int]:
        return {name: at for at, name in enumerate(self.lets)}

    def assigned(self, assignments: Iterable[Assignment]) -> Definition:
        """This model with other parameter values or initial sizes."""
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
