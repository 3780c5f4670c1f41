"""Adds a trace of infection to a model, as linear equations that ride on the disease-free state.

Each infected compartment gets a copy, whose rates are the derivatives of the real ones. For SIR,

    (trace I)' = beta*S/N*(trace I)/DIVISOR - gamma*(trace I) - DAMPING*(trace I),

while the real I stays empty. The ordinary solver can then run the trace, with its switches and
events, and however large the trace grows it uses up no susceptibles.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction

from compartml.analysis.infection.roles import Roles
from compartml.expr.derivative import derivative
from compartml.expr.tree import ONE, ZERO, Expr, Ref, Var, div, mul
from compartml.model.definition import Assignment, Definition, Event, Flow, Quantity

# New infections are divided by the first parameter, and the second is an extra rate of removal.
# A spec cannot declare a name with a space.
DIVISOR, DAMPING = " divisor", " damping"


def linearised(isolated: Definition, roles: Roles, events: tuple[Event, ...]) -> Definition:
    """The compartments of `isolated`, followed by the trace of each infected one."""
    tracer = _Tracer(isolated, roles)
    flows = [*tracer.healthy_flows(), *tracer.trace_flows()]
    compartments = dict(isolated.compartments)
    for name in roles.infected:
        original = compartments[name]
        variables = tuple(Var(f"i{at}", index) for at, index in enumerate(original.indices))
        entry = _trace(Ref(name, variables))
        compartments[entry.name] = Quantity(entry.name, original.indices, original.place, "")
        damping = mul(Ref(DAMPING), entry)
        flows.append(Flow(None, ((Fraction(1), entry),), (), damping, variables, original.place))
    return replace(
        isolated,
        compartments=compartments,
        parameters={**isolated.parameters, **extra_parameters(isolated)},
        lets=tracer.lets,
        flows=tuple(flows),
        events=tuple(
            replace(event, assignments=tuple(map(tracer.assignment, event.assignments)))
            for event in events
        ),
    )


def extra_parameters(definition: Definition) -> dict[str, Quantity]:
    """DIVISOR and DAMPING, with the values at which they change nothing."""
    place = next(iter(definition.compartments.values())).place
    return {
        name: Quantity(name, (), place, "", (Assignment(Ref(name), value, place),))
        for name, value in ((DIVISOR, ONE), (DAMPING, ZERO))
    }


def _trace(ref: Ref) -> Ref:
    return Ref(f"trace {ref.name}", ref.subscripts)


def _with_changes(flow: Flow, changes: dict[Ref, Fraction], rate: Expr) -> Flow:
    sources = tuple((-count, member) for member, count in changes.items() if count < 0)
    targets = tuple((count, member) for member, count in changes.items() if count > 0)
    return replace(flow, sources=sources, targets=targets, rate=rate)


class _Tracer:
    def __init__(self, isolated: Definition, roles: Roles) -> None:
        self._isolated, self._roles = isolated, roles
        # The infected compartments, and the lets that read them.
        self._traced = set(roles.infected)
        self.lets = dict(isolated.lets)
        for let in isolated.lets.values():
            value = self._linear_part(let.value)
            if value != ZERO:
                name = _trace(Ref(let.name)).name
                self.lets[name] = replace(let, name=name, value=value)
                self._traced.add(let.name)

    def _linear_part(self, expr: Expr) -> Expr:
        def change_of(leaf: Expr) -> Expr:
            return _trace(leaf) if isinstance(leaf, Ref) and leaf.name in self._traced else ZERO

        return derivative(expr, change_of)

    def healthy_flows(self) -> Iterator[Flow]:
        """The real flows, for what they do to the uninfected."""
        for flow in self._isolated.flows:
            changes = {m: count for m, count in flow.changes.items() if m.name not in self._traced}
            if changes:
                yield _with_changes(flow, changes, flow.rate)

    def trace_flows(self) -> Iterator[Flow]:
        for flow, original in zip(self._isolated.flows, self._roles.model.flows, strict=True):
            rate = self._linear_part(flow.rate)
            if rate == ZERO:
                continue
            new_cases, others = {}, {}
            for member, count in flow.changes.items():
                if member.name not in self._traced:
                    continue
                if count > 0 and self._roles.is_infection(original):
                    new_cases[_trace(member)] = count
                else:
                    others[_trace(member)] = count
            if new_cases:
                yield _with_changes(flow, new_cases, div(rate, Ref(DIVISOR)))
            if others:
                yield _with_changes(flow, others, rate)

    def assignment(self, original: Assignment) -> Assignment:
        """An event that culls the infected culls the trace alike."""
        if original.target.name not in self._traced:
            return original
        value = self._linear_part(original.value)
        return replace(original, target=_trace(original.target), value=value)
