"""Reads flow statements and equations."""

from __future__ import annotations

from fractions import Fraction
from typing import cast

from compartml.errors import suggest
from compartml.expr.tree import Expr, Ref, free_variables, guarded, mul
from compartml.model.parts import ROLES, Flow, Role
from compartml.model.read import literals
from compartml.model.read.assignments import read_target, slots_of, text_of
from compartml.model.read.equations import Equation
from compartml.model.read.resolve import Resolver
from compartml.model.read.scope import AlreadyReported, Scope, Tree

Party = tuple[tuple[Fraction, Ref], ...]


def read_flows(scope: Scope, node: Tree) -> list[Flow]:
    """One flow for each source of the statement."""
    name, left, right, rate_node, modifiers, description = node.children
    errors_before = scope.findings.error_count
    options = _modifiers(scope, modifiers)
    resolver = Resolver(scope)
    variables, filters = resolver.loop(options.get("loop"))
    resolver.bounds = filters
    rate = resolver.number(rate_node)
    sources, targets = _parties(resolver, left), _parties(resolver, right)
    if sources is None or targets is None:
        raise AlreadyReported
    if left is None and right is None:
        hint = "name a compartment on at least one side of the arrow"
        raise scope.fault("E302", node, "the flow has neither source nor target", hint)
    if len(targets) > 1:
        hint = "write a flow for each target, or `B + C` if one event makes both"
        raise scope.fault("E302", right, "a flow cannot have a list of targets", hint)
    role = options.get("role")
    if role is not None and role.children[0] not in ROLES:
        hint = suggest(role.children[0], ROLES, "write `as infection` or `as transition`")
        raise scope.fault("E302", role, f"a flow cannot count as '{role.children[0]}'", hint)
    target, target_bounds = targets[0]
    flows = []
    for source, source_bounds in sources:
        total = rate
        if "per_capita" in options:
            if len(source) != 1:
                hint = "give the total rate, as in `at mu*N`"
                raise scope.fault(
                    "E302", options["per_capita"], "`per capita` needs one source", hint
                )
            total = mul(rate, source[0][1])
        total = guarded([*filters, *source_bounds, *target_bounds], total)
        members = [member for _, member in source + target]
        resolver.require_used(options.get("loop"), [total, *members], errors_before)
        flow = Flow(
            text_of(name) or None,
            source,
            target,
            total,
            variables,
            scope.source.place(node),
            cast(Role | None, role and role.children[0].value),
            text_of(description),
        )
        # In a list such as `S, I, R -> S`, a source that is also the target is harmless.
        if not flow.changes and len(sources) == 1:
            hint = "check the names on both sides of the arrow"
            raise scope.fault("E302", node, "the flow changes nothing", hint)
        flows.append(flow)
    return flows


def _modifiers(scope: Scope, modifiers: Tree) -> dict[str, Tree]:
    options: dict[str, Tree] = {}
    for modifier in modifiers.children:
        if modifier.data in options:
            hint = "give it once; several indices are written `for a in age, p in patch`"
            raise scope.fault("E302", modifier, "the flow already has such a clause", hint)
        options[modifier.data] = modifier
    return options


def _parties(resolver: Resolver, side: Tree | None) -> list[tuple[Party, list[Expr]]] | None:
    """Each party of a side, with the conditions for its members to exist; None after a mistake."""
    if side is None:
        return [((), [])]
    scope, parties, complete = resolver.scope, [], True
    for party in side.children:
        members: list[tuple[Fraction, Ref]] = []
        bounds: list[Expr] = []
        for count, target in (member.children for member in party.children):
            with scope.findings.collecting():
                name, slots = target.children[0], slots_of(target)
                ref = resolver.reference(name, slots, ("compartment",), bounds)
                members.append((literals.number(scope, count) if count else Fraction(1), ref))
        complete &= len(members) == len(party.children)
        parties.append((tuple(members), bounds))
    return parties if complete else None


def read_equation(scope: Scope, node: Tree) -> Equation:
    target_node, value, loop, _ = node.children
    resolver = Resolver(scope)
    variables, conditions = resolver.loop(loop)
    if not slots_of(target_node):
        resolver.reference(target_node.children[0], [], ("compartment",), [])
    target = read_target(resolver, target_node, ("compartment",), conditions)
    if set(variables) - set(free_variables(target)):
        hint = "use each variable as a subscript on the left, or sum over it on the right"
        raise scope.fault("E402", loop, "an index variable is missing on the left", hint)
    resolver.takes_marks = True
    return Equation(target, resolver.number(value), tuple(conditions), scope.source.place(node))
