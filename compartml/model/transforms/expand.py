"""Writes a small stratified model out, entry by entry.

`S[a] -> I[a] at force[a]*S[a] for a in age` becomes one flow for each age, between compartments
named `S[child]`, `I[child]` and so on. Sums are written out and filters decided. Parameters stay
arrays, so their values can still be changed.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from fractions import Fraction

from compartml import limits
from compartml.expr.evaluation import evaluate_over
from compartml.expr.functions import SWITCHES
from compartml.expr.tree import (
    ONE,
    PI,
    TIME,
    ZERO,
    Choice,
    Expr,
    Lookup,
    Num,
    Op,
    Ref,
    Sum,
    Var,
    add,
    children,
    is_op,
    map_children,
    mul,
    num,
    plain_number,
    substitute,
)
from compartml.model.definition import Definition
from compartml.model.names import entry_name
from compartml.model.parts import Assignment, Event, Flow, Let, Quantity, Region

# Beyond these sizes, array code is quicker to generate and to run than code for each entry.
_MOST_STATES = 100
_MOST_NODES = 20_000
# A larger result may be whole only because a float has no digits left for its fraction.
_LARGEST_FOLDED = 1e9
# Powers and roots up to this are confirmed in fractions. Higher ones are left as they are written.
_HIGHEST_FOLDED_POWER = 64


@dataclass(frozen=True, eq=False)
class ExpandedDefinition(Definition):
    """It serves to compute rates. The values of its parameters come from the `original`."""

    original: Definition = field(kw_only=True, repr=False)


def is_small(definition: Definition) -> bool:
    """Whether writing the model out is cheap. With no strata, it nearly always is."""
    if not any(compartment.indices for compartment in definition.compartments.values()):
        return written_size(definition) <= limits.WRITTEN_OUT_TERMS
    return definition.size <= _MOST_STATES and written_size(definition) <= _MOST_NODES


def written_size(definition: Definition) -> int:
    """How many terms the lets and flows have when they are written out."""
    parts = [(let.variables, let.value) for let in definition.lets.values()]
    parts += [(flow.variables, flow.rate) for flow in definition.flows]
    return sum(_node_count(Sum(variables, value)) for variables, value in parts)


def _node_count(expr: Expr) -> int:
    copies = math.prod(len(v.index) for v in expr.variables) if isinstance(expr, Sum) else 1
    inner = () if isinstance(expr, Ref | Choice) else children(expr)
    return 1 + copies * sum(map(_node_count, inner))


def instances(variables: tuple[Var, ...]) -> Iterator[dict[Var, Expr]]:
    for positions in itertools.product(*(range(len(v.index)) for v in variables)):
        yield dict(zip(variables, map(num, positions), strict=True))


def fold(expr: Expr, definition: Definition) -> Expr:
    """Writes out sums, and works out everything that depends on index positions alone."""
    match expr:
        case Sum(variables, body):
            return add(*(fold(substitute(body, at), definition) for at in instances(variables)))
        case Choice(position, options):
            return fold(options[_position(fold(position, definition), len(options))], definition)
        case Op("if", (condition, then, otherwise)):
            decided = fold(condition, definition)
            if isinstance(decided, Num):
                return fold(then if decided.value else otherwise, definition)
    expr = map_children(expr, lambda child: fold(child, definition))
    match expr:
        case Ref(name, subscripts):
            sizes = definition.named(name).shape
            return Ref(
                name, tuple(num(_position(*at)) for at in zip(subscripts, sizes, strict=True))
            )
        case Lookup(table, subscripts):
            entry = table.values[tuple(map(_position, subscripts, table.values.shape))]
            return Num(Fraction(repr(float(entry))))
        case Op("and" | "or" as op, args):
            decisive = ONE if op == "or" else ZERO
            undecided = tuple(arg for arg in args if not isinstance(arg, Num))
            if decisive in args:
                return decisive
            if not undecided:
                return args[0]
            return undecided[0] if len(undecided) == 1 else Op(op, undecided)
        case Op(_, args) if expr not in (TIME, PI) and all(isinstance(arg, Num) for arg in args):
            value = _value_of(expr)
            is_whole = value.is_integer() and abs(value) < _LARGEST_FOLDED
            return num(int(value)) if is_whole and _is_exactly(expr, int(value)) else expr
    if is_op(expr, "*", "/", "neg"):
        return mul(expr)
    return add(expr) if is_op(expr, "+") else expr


def _value_of(expr: Expr) -> float:
    """For an expression that reads no name."""
    return float(evaluate_over(expr, (), lambda _: math.nan))


def _is_exactly(call: Op, whole: int) -> bool:
    """Whether a call on numbers is this whole number, as exp(0) is 1 and exp(1e-20) is not."""
    args = [arg.value for arg in call.args if isinstance(arg, Num)]
    if call.op in (*SWITCHES, "not", "held"):
        return True
    if call.op in ("+", "*", "/", "neg"):
        return plain_number(call) in (whole, None)  # None is 0/0.
    if call.op in ("^", "sqrt"):
        power = args[1] if call.op == "^" else Fraction(1, 2)
        is_low = max(abs(power.numerator), power.denominator) <= _HIGHEST_FOLDED_POWER
        return args[0] in (0, 1) or (
            is_low and args[0] ** power.numerator == whole**power.denominator
        )
    return args in ([0], [1])


def _position(expr: Expr, size: int) -> int:
    position = expr.value if isinstance(expr, Num) else _value_of(expr)
    return min(max(int(position), 0), size - 1)


def flat_name(ref: Ref, definition: Definition) -> str:
    pairs = zip(definition.named(ref.name).indices, ref.subscripts, strict=True)
    return entry_name(ref.name, (index.levels[_position(at, len(index))] for index, at in pairs))


def expand(
    definition: Definition, events: tuple[Event, ...] = (), every_let: bool = False
) -> Definition:
    """The same flows, and these events, with a scalar compartment or let for each entry."""
    writer = _EntryWriter(definition)
    read = [flow.rate for flow in definition.flows]
    read += [expr for event in events for expr in event.expressions]
    read += [region.excess for region in definition.regions]
    lets = definition.lets.values() if every_let else definition.lets_behind(read)
    compartments = {
        name: Quantity(name, (), compartment.place, compartment.description)
        for compartment in definition.compartments.values()
        for name in compartment.entry_names
    }
    unchanged = {each.name: getattr(definition, each.name) for each in fields(Definition)}
    return replace(
        ExpandedDefinition(**unchanged, original=original_of(definition)),
        compartments=compartments,
        lets={entry.name: entry for let in lets for entry in writer.lets(let)},
        flows=tuple(entry for flow in definition.flows for entry in writer.flows(flow)),
        events=tuple(entry for event in events for entry in writer.events(event)),
        infected=definition.infected and tuple(writer.members(definition.infected)),
        regions=tuple(entry for region in definition.regions for entry in writer.regions(region)),
    )


def original_of(definition: Definition) -> Definition:
    return definition.original if isinstance(definition, ExpandedDefinition) else definition


class _EntryWriter:
    """Writes each kind of statement out, once for each combination of its index variables."""

    def __init__(self, definition: Definition) -> None:
        self._definition = definition

    def lets(self, let: Let) -> Iterator[Let]:
        for name, at in zip(let.entry_names, instances(let.variables), strict=True):
            yield Let(name, (), let.place, let.description, (), self._written(let.value, at))

    def flows(self, flow: Flow) -> Iterator[Flow]:
        for at in instances(flow.variables):
            single = replace(
                flow,
                sources=tuple((count, self._member(ref, at)) for count, ref in flow.sources),
                targets=tuple((count, self._member(ref, at)) for count, ref in flow.targets),
                rate=self._written(flow.rate, at),
                variables=(),
                origin=flow,
            )
            if single.rate != ZERO and single.changes:
                yield single

    def events(self, event: Event) -> Iterator[Event]:
        for at in instances(event.variables):
            condition = self._written(event.condition, at)
            if isinstance(condition, Num):  # The event's filter leaves these levels out.
                continue
            assignments = tuple(one for a in event.assignments for one in self._assignments(a, at))
            recurrence, calendar = event.recurrence, event.calendar
            if recurrence:
                recurrence = self._written(recurrence[0], at), self._written(recurrence[1], at)
            if calendar:
                calendar = replace(calendar, first=self._written(calendar.first, at))
            yield Event(condition, (), assignments, event.place, recurrence, calendar)

    def members(self, refs: tuple[Ref, ...]) -> Iterator[Ref]:
        for ref in refs:
            for at in instances(tuple(s for s in ref.subscripts if isinstance(s, Var))):
                yield self._member(ref, at)

    def regions(self, region: Region) -> Iterator[Region]:
        for at in instances(region.variables):
            excess = self._written(region.excess, at)
            if not isinstance(excess, Num):
                yield Region(excess, (), region.place)

    def _assignments(self, original: Assignment, outer: dict[Var, Expr]) -> Iterator[Assignment]:
        for inner in instances(tuple(v for v in original.variables if v not in outer)):
            at = outer | inner
            condition = self._written(original.condition or ONE, at)
            if condition == ZERO:
                continue
            target, value = self._member(original.target, at), self._written(original.value, at)
            yield Assignment(target, value, original.place, None if condition == ONE else condition)

    def _member(self, ref: Ref, at: dict[Var, Expr]) -> Ref:
        result = self._written(ref, at)
        assert isinstance(result, Ref)
        return result

    def _written(self, expr: Expr, at: dict[Var, Expr]) -> Expr:
        return self._renamed(fold(substitute(expr, at), self._definition))

    def _renamed(self, expr: Expr) -> Expr:
        if isinstance(expr, Ref) and expr.name not in self._definition.parameters:
            return Ref(flat_name(expr, self._definition))
        return map_children(expr, self._renamed)
