"""A model together with its sensitivity equations, as one larger model.

The derivative of the solution by a parameter obeys the derivative of the model's equations (the
forward sensitivity method). So each compartment, let and flow gets a companion that holds its
derivative, and any solver can run the result. Beside `I -> R at gamma*I`, the derivative by gamma
adds `dI -> dR at I + gamma*dI`. It misses the effect of a jump that moves: see `moves_a_switch`.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from compartml.expr.derivative import derivative
from compartml.expr.functions import JUMPS
from compartml.expr.tree import ZERO, Expr, Ref, Var, is_op, map_children, walk
from compartml.model.definition import CLOCK, Definition
from compartml.model.parts import Assignment, Flow, Let, Quantity
from compartml.model.values import followers


class Direction:
    """Derivatives by whatever moves the names in `seeds`, and so also the compartments.

    The derivative of a seed is left for `Values` to be given.
    """

    def __init__(self, definition: Definition, number: int, seeds: Iterable[str]) -> None:
        self._number = number
        assigned = (a.target.name for event in definition.events for a in event.assignments)
        self.moving = followers(definition, {*seeds, *definition.compartments, *assigned})

    def name(self, name: str) -> str:
        return f" d{self._number} {name}"

    def of(self, expr: Expr) -> Expr:
        def seed(leaf: Expr) -> Expr:
            return self._ref(leaf) if isinstance(leaf, Ref) and leaf.name in self.moving else ZERO

        return derivative(expr, seed)

    def _ref(self, ref: Ref) -> Ref:
        return Ref(self.name(ref.name), ref.subscripts)

    def assignment(self, assignment: Assignment) -> Assignment:
        return replace(
            assignment, target=self._ref(assignment.target), value=self.of(assignment.value)
        )

    def quantities(self, named: Mapping[str, Quantity]) -> dict[str, Quantity]:
        return {self.name(n): self._quantity(q) for n, q in named.items() if n in self.moving}

    def _quantity(self, quantity: Quantity) -> Quantity:
        name, assignments = self.name(quantity.name), [_zeroed(quantity, self.name(quantity.name))]
        for at, assignment in enumerate(map(self.assignment, quantity.assignments)):
            value = _renamed(assignment.value, quantity.name, _so_far(quantity.name, at))
            assignments.append(replace(assignment, value=value))
        return Quantity(
            name, quantity.indices, quantity.place, quantity.description, tuple(assignments)
        )

    def let(self, let: Let) -> Let:
        return replace(let, name=self.name(let.name), value=self.of(let.value))

    def flow(self, flow: Flow) -> Flow:
        sources, targets = (
            tuple((count, self._ref(ref)) for count, ref in side)
            for side in (flow.sources, flow.targets)
        )
        return replace(flow, name=None, sources=sources, targets=targets, rate=self.of(flow.rate))


def with_tangents(definition: Definition, directions: Sequence[Direction]) -> Definition:
    """The state is the original one, then its derivative in each direction."""
    compartments, parameters = dict(definition.compartments), dict(definition.parameters)
    lets, flows = dict(definition.lets), list(definition.flows)
    for quantity in (*definition.compartments.values(), *definition.parameters.values()):
        parameters |= _earlier_values(quantity)
    for direction in directions:
        compartments |= direction.quantities(definition.compartments)
        parameters |= direction.quantities(definition.parameters)
        for let in definition.lets.values():
            if let.name in direction.moving:
                lets[direction.name(let.name)] = direction.let(let)
        flows += [flow for flow in map(direction.flow, definition.flows) if flow.rate != ZERO]
    events = tuple(
        replace(
            event,
            assignments=(
                *event.assignments,
                *(d.assignment(a) for d in directions for a in event.assignments),
            ),
        )
        for event in definition.events
    )
    return replace(
        definition,
        compartments=compartments,
        parameters=parameters,
        lets=lets,
        flows=tuple(flows),
        events=events,
    )


def moves_a_switch(definition: Definition, seeds: Iterable[str]) -> bool:
    """Whether a jump in a rate, or an event, comes at a time that depends on the seeds.

    The sensitivity equations leave out what such a shift contributes.
    """
    moving = Direction(definition, 0, seeds).moving
    exprs = [flow.rate for flow in definition.flows] + [e.condition for e in definition.events]
    exprs += [let.value for let in definition.lets_behind(exprs)]
    jumps = [node for expr in exprs for node in walk(expr) if is_op(node, *JUMPS)]
    varying = {CLOCK, *definition.compartments}
    return any(read & moving and read & varying for read in map(definition.inputs, jumps))


def _so_far(name: str, count: int) -> str:
    return f" {name} after {count}"


def _earlier_values(quantity: Quantity) -> dict[str, Quantity]:
    """What a name means in an assignment that is written from it, as in `beta = beta*c`."""
    found = {}
    for at, assignment in enumerate(quantity.assignments):
        if quantity.name in assignment.names:
            name = _so_far(quantity.name, at)
            earlier = (
                replace(
                    a,
                    target=Ref(name, a.target.subscripts),
                    value=_renamed(a.value, quantity.name, name),
                )
                for a in quantity.assignments[:at]
            )
            assignments = (_zeroed(quantity, name), *earlier)
            found[name] = replace(quantity, name=name, assignments=assignments, low=None, high=None)
    return found


def _zeroed(quantity: Quantity, name: str) -> Assignment:
    variables = tuple(Var(f" {at}", index) for at, index in enumerate(quantity.indices))
    return Assignment(Ref(name, variables), ZERO, quantity.place)


def _renamed(expr: Expr, old: str, new: str) -> Expr:
    if isinstance(expr, Ref) and expr.name == old:
        return Ref(new, expr.subscripts)
    return map_children(expr, lambda child: _renamed(child, old, new))
