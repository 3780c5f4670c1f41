"""A model of the disease-free dynamics together with a trace of infection that rides on them."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from typing import Any

from compartml.analysis.infection.roles import Roles
from compartml.expr.derivative import derivative
from compartml.expr.tree import ONE, ZERO, Expr, Ref, Var, div, mul
from compartml.model.definition import Definition
from compartml.model.parts import Assignment, Event, Flow, Quantity

# New infections are divided by the first parameter; the second is an extra rate of removal.
DIVISOR, DAMPING = " divisor", " damping"


def linearised(isolated: Definition, roles: Roles, events: tuple[Event, ...]) -> Definition:
    """Appends a linear copy of each infected compartment. The originals stay empty."""
    traced = set(roles.infected)
    place = next(iter(isolated.compartments.values())).place

    def trace(ref: Ref) -> Ref:
        return Ref(f"trace {ref.name}", ref.subscripts)

    def tangent(expr: Expr) -> Expr:
        return derivative(
            expr,
            lambda leaf: trace(leaf) if isinstance(leaf, Ref) and leaf.name in traced else ZERO,
        )

    lets = dict(isolated.lets)
    for let in isolated.lets.values():
        if (slope := tangent(let.value)) != ZERO:
            lets[f"trace {let.name}"] = replace(let, name=f"trace {let.name}", value=slope)
            traced.add(let.name)
    flows = [flow for flow in isolated.flows if not set(flow.losers + flow.gainers) <= traced]
    flows = [
        replace(flow, **_sides({m: c for m, c in flow.changes.items() if m.name not in traced}))
        for flow in flows
    ]
    for flow, original in zip(isolated.flows, roles.model.flows, strict=True):
        changes = {trace(m): count for m, count in flow.changes.items() if m.name in traced}
        gains = {
            m: count for m, count in changes.items() if count > 0 and roles.is_infection(original)
        }
        others = {member: count for member, count in changes.items() if member not in gains}
        rate = tangent(flow.rate)
        for part, part_rate in ((gains, div(rate, Ref(DIVISOR))), (others, rate)):
            flows += (
                [replace(flow, rate=part_rate, **_sides(part))] if part and rate != ZERO else []
            )
    compartments = dict(isolated.compartments)
    for name in roles.infected:
        indices = compartments[name].indices
        copy = trace(Ref(name, tuple(Var(f"i{at}", index) for at, index in enumerate(indices))))
        compartments[copy.name] = Quantity(copy.name, indices, place, "")
        variables = tuple(v for v in copy.subscripts if isinstance(v, Var))
        flows.append(
            Flow(None, ((Fraction(1), copy),), (), mul(Ref(DAMPING), copy), variables, place)
        )

    def assignment(original: Assignment) -> Assignment:
        if original.target.name not in traced:
            return original
        return replace(original, target=trace(original.target), value=tangent(original.value))

    return replace(
        isolated,
        compartments=compartments,
        parameters={**isolated.parameters, **extra_parameters(isolated)},
        lets=lets,
        flows=tuple(flows),
        events=tuple(replace(e, assignments=tuple(map(assignment, e.assignments))) for e in events),
    )


def extra_parameters(definition: Definition) -> dict[str, Quantity]:
    place = next(iter(definition.compartments.values())).place
    return {
        name: Quantity(name, (), place, "", (Assignment(Ref(name), value, place),))
        for name, value in ((DIVISOR, ONE), (DAMPING, ZERO))
    }


def _sides(changes: dict[Ref, Fraction]) -> dict[str, Any]:
    return {
        "sources": tuple((-count, member) for member, count in changes.items() if count < 0),
        "targets": tuple((count, member) for member, count in changes.items() if count > 0),
    }
