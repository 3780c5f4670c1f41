"""Reads observations: how a column of data arises from the model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from compartml.errors import suggest
from compartml.expr.tree import Expr, Var, free_variables, guarded
from compartml.model.observations import Observation
from compartml.model.parts import Flow
from compartml.model.read.assignments import slots_of, text_of
from compartml.model.read.resolve import MEASURES, Resolver
from compartml.model.read.scope import AlreadyReported, Declared, Scope
from compartml.syntax.nodes import Node

# The arguments of each distribution, and how many of them are needed.
_DISTRIBUTIONS = {
    "normal": (("mean", "sd"), 1),
    "lognormal": (("median", "sd of the logarithm"), 1),
    "poisson": (("mean",), 1),
    "negative_binomial": (("mean", "k"), 2),
    "binomial": (("trials", "probability"), 2),
}


class _ObservationResolver(Resolver):
    """Also reads incidence(flow) and cumulative(flow), as if each were a let of that name."""

    def __init__(self, scope: Scope, flows: Sequence[Flow]) -> None:
        self._flows = {flow.name: flow for flow in flows if flow.name}
        totals = {
            f"{measure}({name})": Declared("let", tuple(v.index for v in f.variables), f.place)
            for name, f in self._flows.items()
            for measure in MEASURES
        }
        super().__init__(replace(scope, names=scope.names | totals))

    def _call(self, node: Node) -> Expr:
        measure, arguments = node.token(0), node.nodes
        if measure not in MEASURES:
            return super()._call(node)
        if len(arguments) != 1:
            raise self._not_a_flow(node)
        return self._total(node, arguments[0], [])

    def _picked(self, node: Node) -> Expr:
        """Reads `incidence(infect)[a]`."""
        measure = node.token(0)
        flow, *slots = node.nodes
        return self._total(node, flow, slots) if measure in MEASURES else super()._picked(node)

    def _total(self, node: Node, flow: Node, slots: list[Node]) -> Expr:
        if flow.data not in ("name", "entry"):
            raise self._not_a_flow(node)
        measure, name = node.token(0), flow.token(0)
        if name not in self._flows:
            if name in self.scope.broken - self.scope.names.keys():
                raise AlreadyReported
            remedy = "name the flow, as in `infect: S -> I at ...`, and give that name here"
            hint = suggest(name, self._flows, remedy)
            raise self.scope.fault("E201", name, f"no flow is named '{name}'", hint)
        inside: list[Expr] = [] if self.bounds is None else self.bounds
        total = name.update(value=f"{measure}({name})")
        ref = self.reference(total, flow.nodes + slots, ("let",), inside)
        return guarded(inside, ref) if self.bounds is None else ref

    def _not_a_flow(self, node: Node) -> Exception:
        measure = node.token(0)
        message = f"{measure} takes the name of one flow"
        return self.scope.fault("E701", node, message, f"write {measure}(infect)")


def read_observation(scope: Scope, node: Node, flows: Sequence[Flow]) -> Observation:
    """Reads a statement such as `observe cases[a in age] ~ poisson(incidence(infect)[a])`."""
    # A column whose name is in quotes is a token, and has no target.
    target, family, loop = node.part("target"), node.token(1), node.part("loop")
    arguments = [part for part in node.nodes if part.data not in ("target", "loop")]
    if family not in _DISTRIBUTIONS:
        hint = suggest(family, _DISTRIBUTIONS, f"the distributions are {', '.join(_DISTRIBUTIONS)}")
        raise scope.fault("E701", family, f"unknown distribution '{family}'", hint)
    names, needed = _DISTRIBUTIONS[family]
    if not needed <= len(arguments) <= len(names):
        message = f"{family} was given {len(arguments)} argument(s)"
        raise scope.fault("E701", family, message, f"write {family}({', '.join(names)})")
    resolver, errors_before = _ObservationResolver(scope, flows), scope.findings.error_count
    _, filters = resolver.loop(loop)
    if loop and filters:
        hint = "leave the columns of the other levels out of the data"
        raise scope.fault("E701", loop, "an observation takes no filter", hint)
    slots = tuple(_slot(resolver, slot) for slot in slots_of(target)) if target else ()
    exprs = tuple(map(resolver.number, arguments))
    variables = [slot for slot in slots if isinstance(slot, Var)]
    each_stands_once = sorted(v.name for v in variables) == sorted(resolver.variables)
    # An argument with a mistake may have lost the variable that it used.
    has_errors = scope.findings.error_count > errors_before
    all_are_used = has_errors or set(variables) <= set(free_variables(*exprs))
    if not (each_stands_once and all_are_used):
        message = "each index variable belongs once in the column's name, and in the distribution"
        hint = "write `observe cases[a in age] ~ poisson(I[a])`, or sum over the levels"
        raise scope.fault("E402", node, message, hint)
    name = text_of((target or node).token(0))
    return Observation(name, slots, family.value, exprs, scope.source.place(node))


def _slot(resolver: Resolver, slot: Node) -> Var | str:
    if slot.data == "binding":
        return resolver.bind(slot)
    if slot.data not in ("name", "string", "number"):
        hint = "write an index variable or a level"
        raise resolver.scope.fault("E701", slot, "a column's name cannot be computed", hint)
    return resolver.variables.get(slot.token(0)) or text_of(slot.token(0))


def refuse_repeated_columns(scope: Scope, observations: Sequence[Observation]) -> None:
    seen: set[str] = set()
    for observation in observations:
        if repeated := seen.intersection(observation.columns):
            message = f"the column '{min(repeated)}' is observed twice"
            scope.findings.add("E202", observation.place, message, "keep one of the two")
        seen.update(observation.columns)
