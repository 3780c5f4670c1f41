"""Writes a small stratified model out, entry by entry. Parameters stay arrays."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

import numpy as np

from compartml import limits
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
    substitute,
)
from compartml.model.definition import Definition
from compartml.model.names import entry_name
from compartml.model.parts import Assignment, Event, Flow, Let, Quantity, Region
from compartml.model.values import evaluate_over

_MOST_STATES = 100
_MOST_NODES = 20_000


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
            open_ = tuple(arg for arg in args if not isinstance(arg, Num))
            if decisive in args or not open_:
                return decisive if decisive in args else args[0]
            return open_[0] if len(open_) == 1 else Op(op, open_)
        case Op(_, args) if expr not in (TIME, PI) and all(isinstance(arg, Num) for arg in args):
            with np.errstate(all="ignore"):
                value = float(evaluate_over(expr, (), lambda _: math.nan))
            return num(int(value)) if value.is_integer() and abs(value) < 1e9 else expr
    if is_op(expr, "*", "/", "neg"):
        return mul(expr)
    return add(expr) if is_op(expr, "+") else expr


def _position(expr: Expr, size: int) -> int:
    assert isinstance(expr, Num)
    return min(max(int(expr.value), 0), size - 1)


def flat_name(ref: Ref, definition: Definition) -> str:
    pairs = zip(definition.named(ref.name).indices, ref.subscripts, strict=True)
    return entry_name(ref.name, (index.levels[_position(at, len(index))] for index, at in pairs))


def expand(
    definition: Definition, events: tuple[Event, ...] = (), every_let: bool = False
) -> Definition:
    """The same flows, and these events, with a scalar compartment or let for each entry.

    The result serves to compute rates: its values come from `definition`.
    """

    def renamed(expr: Expr) -> Expr:
        if isinstance(expr, Ref) and expr.name not in definition.parameters:
            return Ref(flat_name(expr, definition))
        return map_children(expr, renamed)

    def written(expr: Expr, at: dict[Var, Expr]) -> Expr:
        return renamed(fold(substitute(expr, at), definition))

    def member(ref: Ref, at: dict[Var, Expr]) -> Ref:
        result = written(ref, at)
        assert isinstance(result, Ref)
        return result

    def assignments(original: Assignment, outer: dict[Var, Expr]) -> Iterator[Assignment]:
        for inner in instances(tuple(v for v in original.variables if v not in outer)):
            at = outer | inner
            condition = written(original.condition or ONE, at)
            if condition != ZERO:
                target, value = member(original.target, at), written(original.value, at)
                yield Assignment(
                    target, value, original.place, None if condition == ONE else condition
                )

    read = [flow.rate for flow in definition.flows] + [
        e for event in events for e in event.expressions
    ]
    read += [region.excess for region in definition.regions]
    compartments = {
        name: Quantity(name, (), compartment.place, compartment.description)
        for compartment in definition.compartments.values()
        for name in compartment.entry_names
    }
    lets = {
        name: Let(name, (), let.place, let.description, (), written(let.value, at))
        for let in (definition.lets.values() if every_let else definition.lets_behind(read))
        for name, at in zip(let.entry_names, instances(let.variables), strict=True)
    }
    flows: list[Flow] = []
    for flow in definition.flows:
        for at in instances(flow.variables):
            sources, targets = (
                tuple((count, member(ref, at)) for count, ref in side)
                for side in (flow.sources, flow.targets)
            )
            rate = written(flow.rate, at)
            single = replace(
                flow, sources=sources, targets=targets, rate=rate, variables=(), origin=flow
            )
            flows += [single] if rate != ZERO and single.changes else []
    infected = definition.infected and tuple(
        member(ref, at)
        for ref in definition.infected
        for at in instances(tuple(s for s in ref.subscripts if isinstance(s, Var)))
    )
    return replace(
        definition,
        compartments=compartments,
        lets=lets,
        flows=tuple(flows),
        events=tuple(
            Event(
                condition,
                (),
                tuple(one for a in event.assignments for one in assignments(a, at)),
                event.place,
                event.recurrence
                and (written(event.recurrence[0], at), written(event.recurrence[1], at)),
                event.calendar and replace(event.calendar, first=written(event.calendar.first, at)),
            )
            for event in events
            for at in instances(event.variables)
            if not isinstance(condition := written(event.condition, at), Num)
        ),
        infected=infected,
        regions=tuple(
            Region(excess, (), region.place)
            for region in definition.regions
            for at in instances(region.variables)
            if not isinstance(excess := written(region.excess, at), Num)
        ),
    )
