"""Reads flow statements and equations."""

from __future__ import annotations

from dataclasses import dataclass
from fractions import Fraction

from compartml.errors import suggest
from compartml.expr.tree import Expr, Ref, free_variables, guarded, mul
from compartml.model.parts import ROLES, Flow, Role
from compartml.model.read import literals
from compartml.model.read.assignments import read_target, slots_of, text_of
from compartml.model.read.pieces import Equation
from compartml.model.read.resolve import Resolver
from compartml.model.read.scope import AlreadyReported, Scope
from compartml.syntax.nodes import Node


@dataclass(frozen=True)
class _Party:
    """The compartments that one event takes from or adds to, such as `2 A + B`."""

    members: tuple[tuple[Fraction, Ref], ...] = ()
    # The conditions for all of them to exist: the last age group has no S[next(a)].
    bounds: tuple[Expr, ...] = ()


def read_flows(scope: Scope, node: Node) -> list[Flow]:
    """One flow for each source of the statement: `S, I, R -> at mu per capita` gives three."""
    name, description = node.optional_token(0), node.optional_token(-1)
    left, right, rate_node = node.optional_node(1), node.optional_node(2), node.node(3)
    errors_before = scope.findings.error_count
    modifiers = _modifiers(scope, node.node(4))
    loop, per_capita = modifiers.get("loop"), modifiers.get("per_capita")
    resolver = Resolver(scope)
    variables, filters = resolver.loop(loop)
    resolver.bounds = filters
    rate = resolver.number(rate_node)
    sources, targets = _parties(resolver, left), _parties(resolver, right)
    if sources is None or targets is None:
        raise AlreadyReported
    if left is None and right is None:
        hint = "name a compartment on at least one side of the arrow"
        raise scope.fault("E302", node, "the flow has neither source nor target", hint)
    if right and len(targets) > 1:
        hint = "write a flow for each target, or `B + C` if one event makes both"
        raise scope.fault("E302", right, "a flow cannot have a list of targets", hint)
    role = _role(scope, modifiers.get("role"))
    target = targets[0]
    flows = []
    for source in sources:
        total = _total_rate(scope, rate, source, per_capita)
        total = guarded([*filters, *source.bounds, *target.bounds], total)
        members = [member for _, member in source.members + target.members]
        resolver.require_used(loop, [total, *members], errors_before)
        flow = Flow(
            text_of(name) or None,
            source.members,
            target.members,
            total,
            variables,
            scope.source.place(node),
            role,
            text_of(description),
        )
        # In a list such as `S, I, R -> S`, a source that is also the target is harmless.
        if not flow.changes and len(sources) == 1:
            hint = "check the names on both sides of the arrow"
            raise scope.fault("E302", node, "the flow changes nothing", hint)
        flows.append(flow)
    return flows


def _role(scope: Scope, clause: Node | None) -> Role | None:
    if clause is None:
        return None
    word = clause.token(0)
    for role in ROLES:
        if word == role:
            return role
    hint = suggest(word, ROLES, "write `as infection` or `as transition`")
    raise scope.fault("E302", clause, f"a flow cannot count as '{word}'", hint)


def _total_rate(scope: Scope, rate: Expr, source: _Party, per_capita: Node | None) -> Expr:
    if per_capita is None:
        return rate
    if len(source.members) != 1:
        hint = "give the total rate, as in `at mu*N`"
        raise scope.fault("E302", per_capita, "`per capita` needs one source", hint)
    _, compartment = source.members[0]
    return mul(rate, compartment)


def _modifiers(scope: Scope, modifiers: Node) -> dict[str, Node]:
    options: dict[str, Node] = {}
    for modifier in modifiers.nodes:
        if modifier.data in options:
            hint = "give it once; several indices are written `for a in age, p in patch`"
            raise scope.fault("E302", modifier, "the flow already has such a clause", hint)
        options[modifier.data] = modifier
    return options


def _parties(resolver: Resolver, side: Node | None) -> list[_Party] | None:
    """The parties that commas separate on one side of the arrow, or None after a mistake."""
    if side is None:
        return [_Party()]
    scope = resolver.scope
    parties, is_complete = [], True
    for party in side.nodes:
        members: list[tuple[Fraction, Ref]] = []
        bounds: list[Expr] = []
        for member in party.nodes:
            count, target = member.optional_token(0), member.node(1)
            with scope.findings.collecting():
                name, slots = target.token(0), slots_of(target)
                ref = resolver.reference(name, slots, ("compartment",), bounds)
                members.append((literals.number(scope, count) if count else Fraction(1), ref))
        if len(members) < len(party.nodes):
            is_complete = False
        parties.append(_Party(tuple(members), tuple(bounds)))
    return parties if is_complete else None


def read_equation(scope: Scope, node: Node) -> Equation:
    target_node, value, loop = node.node(0), node.node(1), node.part("loop")
    resolver = Resolver(scope)
    variables, conditions = resolver.loop(loop)
    if not slots_of(target_node):
        # Refuses S' for a stratified S. Unlike an assignment, an equation needs its subscripts.
        resolver.reference(target_node.token(0), [], ("compartment",), [])
    target = read_target(resolver, target_node, ("compartment",), conditions)
    if loop and set(variables) - set(free_variables(target)):
        hint = "use each variable as a subscript on the left, or sum over it on the right"
        raise scope.fault("E402", loop, "an index variable is missing on the left", hint)
    resolver.takes_marks = True
    return Equation(target, resolver.number(value), tuple(conditions), scope.source.place(node))
