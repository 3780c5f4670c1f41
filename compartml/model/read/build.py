"""The compiler's front end: from spec text to a checked Spec.

`_read` lists the passes in their order.

1. Parse each statement by itself.
2. Declare every index and name, so that a spec may use a name above its declaration.
3. Read the values, flows, equations, events and the other statements.
4. Check that they fit together, and that the model is not too large to work with.
5. Split the equations into flows, so that later layers know only flows.
6. Check the values of each scenario, and warn of likely mistakes.

A mistake abandons only its own statement, so that one run reports as many as it can.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

from compartml.diagnostics import Findings, Place, TooManyErrors
from compartml.errors import suggest
from compartml.expr.tree import Num, Ref, Var, names_in
from compartml.model.definition import Definition
from compartml.model.order import in_order
from compartml.model.parts import Assignment, Flow, Let, Quantity, Scenario
from compartml.model.read import checks, consistency
from compartml.model.read.assignments import (
    read_assignment,
    read_event,
    read_prior,
    read_range,
    read_scenario,
    read_target,
    text_of,
)
from compartml.model.read.assumptions import read_assumptions
from compartml.model.read.claims import read_claim
from compartml.model.read.conditions import read_conditions
from compartml.model.read.declarations import KINDS, declare_index, declare_quantity, read_header
from compartml.model.read.equations import split_equations
from compartml.model.read.flows import read_equation, read_flows
from compartml.model.read.marks import Marks, unmarked
from compartml.model.read.observations import read_observation, refuse_repeated_columns
from compartml.model.read.pieces import Equation
from compartml.model.read.regions import read_regions
from compartml.model.read.resolve import Resolver
from compartml.model.read.scope import Scope
from compartml.model.read.sizes import check_sizes
from compartml.model.read.subscripts import QUANTITIES
from compartml.model.spec import Spec
from compartml.syntax.nodes import Node
from compartml.syntax.parser import Source, parse_spec

T = TypeVar("T")


def build(source: Source, folder: Path, findings: Findings) -> Spec | None:
    """Adds every error and warning to `findings`. The result is None if there is an error."""
    try:
        return _read(source, folder, findings)
    except TooManyErrors:
        return None


def _read(source: Source, folder: Path, findings: Findings) -> Spec | None:
    parsed = parse_spec(source, findings)
    scope = Scope(source, folder, findings, broken=set(parsed.unreadable_names))
    statements = parsed.statements

    def each(kind: str, read: Callable[[Scope, Node], T]) -> list[T]:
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
    assumptions = [one for group in each("assumption", read_assumptions) for one in group]
    infected = each("infected", _read_infected)
    observations = each("observation", lambda scope, node: read_observation(scope, node, flows))
    refuse_repeated_columns(scope, observations)
    # Taken before scenarios and claims are read: setting or claiming a name is no use of it.
    used = set(scope.used)
    scenarios = _link_scenarios(scope, each("scenario", read_scenario))
    claims = each("claim", lambda scope, node: read_claim(scope, node, scenarios))

    consistency.check_compartments(scope, compartments)
    consistency.check_flow_names(flows, findings)
    consistency.check_equations(equations, flows, findings)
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
        assumptions=tuple(assumptions),
    )
    if not _has_every_let(definition, scope):
        return None
    if not _is_small_enough(definition, equations, findings):
        return None

    with findings.collecting():
        split = split_equations(equations, definition, marks)
        consistency.check_marked_lets(marks, flows, findings)
        flows += split
    definition = replace(definition, flows=tuple(flows))
    spec = Spec(definition, scenarios, scope, tuple(claims), tuple(observations))

    by_scenario = {name: spec.in_scenario(name) for name in (None, *scenarios)}
    for variant in by_scenario.values():
        checks.check_values(variant, findings)
    checks.warn_of_overdrawn_sources(definition, [each.target for each in equations], findings)
    if findings.errors:
        return None
    checks.warn_of_runs(by_scenario, findings)
    checks.warn_of_unused_names(scope, used | _used_in(scenarios.values()))
    return spec


def _each(scope: Scope, nodes: Iterable[Node], read: Callable[[Scope, Node], T]) -> list[T]:
    """Reads each node. One with a mistake is reported and left out."""
    results = []
    for node in nodes:
        with scope.findings.collecting():
            results.append(read(scope, node))
    return results


def _declare(scope: Scope, statements: list[Node]) -> list[tuple[str, Node]]:
    """Declares the compartments, parameters and lets. Returns each declaration with its kind."""
    declared = []
    for statement in statements:
        kind = KINDS.get(statement.data)
        if kind is None:
            continue
        for node in statement.nodes:
            with scope.findings.collecting():
                declare_quantity(scope, node, kind)
                declared.append((kind, node))
    return declared


def _define(
    scope: Scope, declarations: list[tuple[str, Node]]
) -> tuple[dict[str, Quantity], dict[str, Quantity], dict[str, Let]]:
    """The compartments, the parameters and the lets, with their values."""
    quantities: dict[str, dict[str, Quantity]] = {"compartment": {}, "parameter": {}}
    lets: dict[str, Let] = {}
    for kind, node in declarations:
        read = _read_quantity(scope, node, takes_marks=kind == "let")
        if kind != "let":
            quantities[kind][read.name] = read
        elif read.assignments:
            variables, value = read.assignments[0].variables, read.assignments[0].value
            head = read.name, read.indices, read.place, read.description
            lets[read.name] = Let(*head, variables, value)
    return quantities["compartment"], quantities["parameter"], lets


def _read_quantity(scope: Scope, node: Node, takes_marks: bool) -> Quantity:
    """A declaration with its value, range and prior, or without them if they have a mistake."""
    name = node.node(0).token(0).value
    was_used = name in scope.used
    assignments: tuple[Assignment, ...] = ()
    low, high, prior = None, None, None
    with scope.findings.collecting():
        if node.optional_node(1):
            assignments = (read_assignment(scope, node, QUANTITIES, takes_marks=takes_marks),)
        low, high = read_range(scope, node)
        prior = read_prior(scope, node)
    # Reading the left side has marked the name as used.
    if not was_used:
        scope.used.discard(name)
    if assignments and name in assignments[0].names:
        message = f"'{name}' is defined through itself"
        scope.findings.add("E204", assignments[0].place, message, "use another name or a value")
        assignments = ()
    declared, description = scope.names[name], text_of(node.optional_token(-1))
    head = name, declared.indices, declared.place, description
    return Quantity(*head, assignments, low, high, prior)


def _sorted_lets(scope: Scope, lets: dict[str, Let]) -> dict[str, Let]:
    """Each let after those that it uses. If they form a cycle, it is reported and none is kept."""
    with scope.findings.collecting():
        needs = {name: names_in(let.value) for name, let in lets.items()}
        order = in_order(needs, {name: let.place for name, let in lets.items()})
        return {name: lets[name] for name in order}
    return {}


def _read_infected(scope: Scope, node: Node) -> tuple[list[Ref], Place]:
    def read(scope: Scope, target: Node) -> Ref:
        ref = read_target(Resolver(scope), target, ("compartment",), [])
        if not all(isinstance(subscript, Num | Var) for subscript in ref.subscripts):
            hint = "write the bare name for all levels, or name a level"
            raise scope.fault("E401", target, "a level cannot be computed here", hint)
        return ref

    return _each(scope, node.nodes, read), scope.source.place(node)


def _link_scenarios(scope: Scope, listed: list[Scenario]) -> dict[str, Scenario]:
    """The scenarios by name, after checking that each `extends` leads to another, in no cycle."""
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


def _has_every_let(definition: Definition, scope: Scope) -> bool:
    """Whether every declared let was defined, so that the later checks can follow names."""
    return all(
        name in definition.lets for name, found in scope.names.items() if found.kind == "let"
    )


def _is_small_enough(definition: Definition, equations: list[Equation], findings: Findings) -> bool:
    """Whether the model is small enough for the later checks, and its equations to be split."""
    terms = tuple(Flow(None, (), (), unmarked(each.value), (), each.place) for each in equations)
    check_sizes(replace(definition, flows=terms), definition.lets, findings)
    return all(found.code != "E104" for found in findings.errors)


def _used_in(scenarios: Iterable[Scenario]) -> set[str]:
    """Setting a name in a scenario is no use of it, but reading it there is."""
    used: set[str] = set()
    for scenario in scenarios:
        for event in scenario.events:
            used.update(names_in(event.condition), *(a.names for a in event.assignments))
        used.update(*(assignment.names for assignment in scenario.assignments))
    return used
