"""The compiler's front end: from spec text to a checked Spec, as a list of passes."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from compartml import limits
from compartml.diagnostics import Findings, Place, TooManyErrors
from compartml.errors import suggest
from compartml.expr.tree import Expr, Num, Ref, Var, names_in
from compartml.model.definition import Definition
from compartml.model.order import in_order
from compartml.model.parts import Assignment, Flow, Let, Quantity, Scenario
from compartml.model.read import checks
from compartml.model.read.assignments import (
    read_assignment,
    read_event,
    read_range,
    read_scenario,
    read_target,
    text_of,
)
from compartml.model.read.claims import read_claim
from compartml.model.read.conditions import read_conditions
from compartml.model.read.declarations import KINDS, declare_index, declare_quantity, read_header
from compartml.model.read.equations import Equation, split_equations
from compartml.model.read.flows import read_equation, read_flows
from compartml.model.read.marks import Marks, unmarked
from compartml.model.read.observations import read_observation, refuse_repeated_columns
from compartml.model.read.regions import read_regions
from compartml.model.read.resolve import QUANTITIES, Resolver
from compartml.model.read.scope import Scope, Tree
from compartml.model.read.sizes import check_sizes
from compartml.model.spec import Spec
from compartml.syntax.parser import Source, parse_spec

T = TypeVar("T")


def build(source: Source, folder: Path, findings: Findings) -> Spec | None:
    """Adds every error and warning to `findings`. The result is None if there is an error."""
    try:
        return _built(source, folder, findings)
    except TooManyErrors:
        return None


def _built(source: Source, folder: Path, findings: Findings) -> Spec | None:
    parsed = parse_spec(source, findings)
    scope = Scope(source, folder, findings, broken=set(parsed.unreadable_names))
    statements: list[Tree] = parsed.statements

    def each(kind: str, read: Callable[[Scope, Tree], T]) -> list[T]:
        return _each(scope, (node for node in statements if node.data == kind), read)

    title, citation = read_header(scope, statements)
    each("index", declare_index)
    declarations = _declare(scope, statements)
    read_conditions(scope, (node for kind, node in declarations if kind == "let"))
    compartments, parameters, lets = _define(scope, declarations)
    flows = [flow for group in each("flow", read_flows) for flow in group]
    equations = each("equation", read_equation)
    events = each("event", read_event)
    regions = [region for group in each("region", read_regions) for region in group]
    infected = each("infected", _read_infected)
    observations = each("observation", lambda scope, node: read_observation(scope, node, flows))
    refuse_repeated_columns(scope, observations)
    used = set(scope.used)
    scenarios = _link_scenarios(scope, each("scenario", read_scenario))
    claims = each("claim", lambda scope, node: read_claim(scope, node, scenarios))
    _check_structure(scope, compartments, flows, equations)
    marks = Marks(_sorted_lets(scope, lets))
    definition = Definition(
        title,
        citation,
        scope.time_unit,
        scope.start,
        scope.indices,
        compartments,
        parameters,
        marks.plain_lets,
        events=tuple(events),
        infected=tuple(ref for refs, _ in infected for ref in refs) if infected else None,
        infected_place=infected[0][1] if infected else None,
        regions=tuple(regions),
    )
    if not _is_whole(definition, scope):
        return None
    if not _is_workable(definition, equations, findings):
        return None
    with findings.collecting():
        split = split_equations(equations, definition, marks)
        _check_marked_lets(marks, flows, findings)
        flows += split
    definition = replace(definition, flows=tuple(flows))
    spec = Spec(definition, scenarios, scope, tuple(claims), tuple(observations))
    for name in (None, *scenarios):
        checks.check_values(spec.in_scenario(name), findings)
    checks.warn_of_overdrawn_sources(definition, [each.target for each in equations], findings)
    if findings.errors:
        return None
    checks.warn_of_runs({name: spec.in_scenario(name) for name in (None, *scenarios)}, findings)
    checks.warn_of_unused_names(scope, used | _used_in(scenarios.values()))
    return spec


def _each(scope: Scope, nodes: Iterable[Tree], read: Callable[[Scope, Tree], T]) -> list[T]:
    results = []
    for node in nodes:
        with scope.findings.collecting():
            results.append(read(scope, node))
    return results


def _declare(scope: Scope, statements: list[Tree]) -> list[tuple[str, Tree]]:
    declared = []
    for statement in statements:
        for node in statement.children if statement.data in KINDS else ():
            with scope.findings.collecting():
                declare_quantity(scope, node, KINDS[statement.data])
                declared.append((KINDS[statement.data], node))
    return declared


def _define(
    scope: Scope, declarations: list[tuple[str, Tree]]
) -> tuple[dict[str, Quantity], dict[str, Quantity], dict[str, Let]]:
    quantities: dict[str, dict[str, Quantity]] = {"compartment": {}, "parameter": {}}
    lets: dict[str, Let] = {}
    for kind, node in declarations:
        target, value, _, _, description = node.children
        name = target.children[0].value
        head = (name, scope.names[name].indices, scope.names[name].place, text_of(description))
        was_used = name in scope.used
        assignments: list[Assignment] = []
        ends: tuple[Expr | None, Expr | None] = (None, None)
        with scope.findings.collecting():
            if value:
                assignments = [read_assignment(scope, node, QUANTITIES, takes_marks=kind == "let")]
            ends = read_range(scope, node)
        if not was_used:
            scope.used.discard(name)
        if assignments and name in assignments[0].names:
            message = f"'{name}' is defined through itself"
            scope.findings.add(
                "E204", assignments.pop().place, message, "use another name or a value"
            )
        if kind != "let":
            quantities[kind][name] = Quantity(*head, tuple(assignments), *ends)
        elif assignments:
            lets[name] = Let(*head, assignments[0].variables, assignments[0].value)
    return quantities["compartment"], quantities["parameter"], lets


def _sorted_lets(scope: Scope, lets: dict[str, Let]) -> dict[str, Let]:
    with scope.findings.collecting():
        needs = {name: names_in(let.value) for name, let in lets.items()}
        order = in_order(needs, {name: let.place for name, let in lets.items()})
        return {name: lets[name] for name in order}
    return {}


def _read_infected(scope: Scope, node: Tree) -> tuple[list[Ref], Place]:
    def read(scope: Scope, target: Tree) -> Ref:
        ref = read_target(Resolver(scope), target, ("compartment",), [])
        if not all(isinstance(subscript, Num | Var) for subscript in ref.subscripts):
            hint = "write the bare name for all levels, or name a level"
            raise scope.fault("E401", target, "a level cannot be computed here", hint)
        return ref

    return _each(scope, node.children, read), scope.source.place(node)


def _link_scenarios(scope: Scope, listed: list[Scenario]) -> dict[str, Scenario]:
    scenarios: dict[str, Scenario] = {}
    for scenario in listed:
        if scenarios.setdefault(scenario.name, scenario) is not scenario:
            message = f"the scenario '{scenario.name}' is declared twice"
            scope.findings.add("E202", scenario.place, message, "rename one of the two")
    for name, scenario in scenarios.items():
        if scenario.parent and scenario.parent not in scenarios:
            if scenario.parent not in scope.broken:
                hint = suggest(scenario.parent, scenarios, "declare it, or remove `extends`")
                message = f"unknown scenario '{scenario.parent}'"
                scope.findings.add("E201", scenario.place, message, hint)
            scenarios[name] = replace(scenario, parent=None)
    with scope.findings.collecting():
        needs = {name: [scenario.parent or ""] for name, scenario in scenarios.items()}
        in_order(needs, {name: scenario.place for name, scenario in scenarios.items()})
        return scenarios
    return {}


def _check_structure(
    scope: Scope, compartments: dict[str, Quantity], flows: list[Flow], equations: list[Equation]
) -> None:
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
    named: dict[str, Flow] = {}
    for flow in flows:
        if flow.name and named.setdefault(flow.name, flow).place != flow.place:
            message = f"a flow on line {named[flow.name].place.line} is already named '{flow.name}'"
            findings.add("E202", flow.place, message, "give each flow its own name")
    lines = {member.name: flow.place.line for flow in flows for member in flow.changes}
    for position, equation in enumerate(equations):
        name = equation.target.name
        if name in lines:
            message = f"'{name}' has an equation, but the flow on line {lines[name]} changes it too"
            hint = "an equation is the whole derivative: move that flow's terms into equations"
            findings.add("E303", equation.place, message, hint)
        if any(equation.overlaps(other) for other in equations[:position]):
            findings.add("E202", equation.place, f"'{name}' has two equations", "keep one")


def _check_marked_lets(marks: Marks, flows: list[Flow], findings: Findings) -> None:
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


def _is_whole(definition: Definition, scope: Scope) -> bool:
    """Whether every declared let was defined, so that the later checks can follow names."""
    return all(
        name in definition.lets for name, found in scope.names.items() if found.kind == "let"
    )


def _is_workable(definition: Definition, equations: list[Equation], findings: Findings) -> bool:
    """Whether the model is small enough for the later checks, and its equations to be split."""
    terms = tuple(Flow(None, (), (), unmarked(each.value), (), each.place) for each in equations)
    check_sizes(replace(definition, flows=terms), definition.lets, findings)
    return all(found.code != "E104" for found in findings.errors)


def _used_in(scenarios: Iterable[Scenario]) -> set[str]:
    """ModelAtInstant a name in a scenario is no use of it, but reading it there is."""
    used: set[str] = set()
    for scenario in scenarios:
        for event in scenario.events:
            used.update(names_in(event.condition), *(a.names for a in event.assignments))
        used.update(*(assignment.names for assignment in scenario.assignments))
    return used
