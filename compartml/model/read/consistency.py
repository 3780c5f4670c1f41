"""Checks that the statements of a spec fit together, once each has been read by itself."""

from __future__ import annotations

from compartml import limits
from compartml.diagnostics import Findings
from compartml.model.parts import Flow, Quantity
from compartml.model.read.marks import Marks, unmarked
from compartml.model.read.pieces import Equation
from compartml.model.read.scope import Scope


def check_compartments(scope: Scope, compartments: dict[str, Quantity]) -> None:
    findings = scope.findings
    if not compartments and not findings.errors:
        hint = "add a line such as `compartment S = 990, I = 10`"
        findings.add("E301", scope.source.start, "the spec declares no compartment", hint)
    if sum(compartment.size for compartment in compartments.values()) > limits.STATES:
        message = f"the model has more than {limits.STATES:,} states"
        findings.add("E104", scope.source.start, message, "use fewer levels")
    if len(compartments) > limits.COMPARTMENTS:
        message = f"the spec declares more than {limits.COMPARTMENTS:,} compartments"
        findings.add("E104", scope.source.start, message, "give like ones one name and an index")


def check_flow_names(flows: list[Flow], findings: Findings) -> None:
    """The flows of one statement share its name. No other flow may have it."""
    named: dict[str, Flow] = {}
    for flow in flows:
        if flow.name and named.setdefault(flow.name, flow).place != flow.place:
            message = f"a flow on line {named[flow.name].place.line} is already named '{flow.name}'"
            findings.add("E202", flow.place, message, "give each flow its own name")


def check_equations(equations: list[Equation], flows: list[Flow], findings: Findings) -> None:
    """A compartment changes either by one equation, or by flows."""
    lines = {member.name: flow.place.line for flow in flows for member in flow.changes}
    earlier: dict[str, list[Equation]] = {}
    for equation in equations:
        name = equation.target.name
        if name in lines:
            message = f"'{name}' has an equation, but the flow on line {lines[name]} changes it too"
            hint = "an equation is the whole derivative: move that flow's terms into equations"
            findings.add("E303", equation.place, message, hint)
        if any(equation.overlaps(other) for other in earlier.setdefault(name, [])):
            findings.add("E202", equation.place, f"'{name}' has two equations", "keep one")
        earlier[name].append(equation)


def check_marked_lets(marks: Marks, flows: list[Flow], findings: Findings) -> None:
    """A mark in a let counts only in equations, so it must not seem to count elsewhere."""
    for flow in flows:
        if flow.role is None and marks.is_marked(flow.rate):
            message = "the rate reads a let with a mark, which counts only in an equation"
            hint = "end the flow with `as infection` or `as transition`"
            findings.add("E308", flow.place, message, hint)
    for let in marks.marked_lets.values():
        if let.name not in marks.reached_by_equations and let.value != unmarked(let.value):
            message = f"'{let.name}' holds a mark, but no equation reads it"
            hint = "remove the mark; a flow is marked with `as infection` or `as transition`"
            findings.add("E308", let.place, message, hint)
