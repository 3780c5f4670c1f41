"""Checks on a whole definition: cycles, constants, values, and the warnings."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from compartml.diagnostics import Diagnostic, Findings, Place
from compartml.errors import InputError
from compartml.expr.tree import Expr, Num, Ref, add, mul
from compartml.model.definition import CLOCK, Definition
from compartml.model.firing import missed_events
from compartml.model.knots import check_knots
from compartml.model.names import entry_name
from compartml.model.order import in_order
from compartml.model.parts import Event, Flow, Quantity
from compartml.model.priors import check_priors
from compartml.model.probe import QuickProbe
from compartml.model.ranges import check_ranges
from compartml.model.read.assumptions import check_assumptions
from compartml.model.read.invariance import outward_flows
from compartml.model.read.regions import check_regions
from compartml.model.read.scope import Scope
from compartml.model.read.sizes import check_sizes
from compartml.model.values import Values, followers, unset_parameters, uses

# A size such as 1 - 0.7 - 0.3 may fall below zero by this share of the largest, through rounding.
_ROUNDING = 1e-14


def check_values(definition: Definition, findings: Findings) -> None:
    """Checks that parameters and initial sizes are computable constants, within their bounds."""
    errors_before = findings.error_count
    quantities = {**definition.parameters, **definition.compartments}
    for quantity in quantities.values():
        _check_constant(definition, quantity, findings)
    places = {name: let.place for name, let in definition.lets.items()}
    places |= {name: _last_place(quantity) for name, quantity in quantities.items()}
    order: list[str] = []
    with findings.collecting():
        order = in_order({name: uses(definition, name) for name in places}, places)
    check_sizes(definition, order, findings)
    if findings.error_count > errors_before or not order:
        return
    values = Values(definition)
    # What follows from a missing or wrong value is not judged.
    skipped = followers(definition, set(unset_parameters(values)))
    # First, so that bad knots are named before the NaN that they cause.
    check_knots(values, findings)
    for name in order:
        if name in quantities and name not in skipped and not _check_value(values, name, findings):
            skipped |= followers(definition, {name})
    check_ranges(values, skipped, findings)
    if findings.error_count == errors_before:
        check_priors(values, skipped, findings)
    check_regions(values, skipped, findings)
    check_assumptions(values, skipped, findings)
    for event in definition.events:
        _check_recurrence(values, event.evenly_spaced, skipped, findings)


def _last_place(quantity: Quantity) -> Place:
    return quantity.assignments[-1].place if quantity.assignments else quantity.place


def _check_constant(definition: Definition, quantity: Quantity, findings: Findings) -> None:
    if quantity.name not in definition.parameters:
        return
    for assignment in quantity.assignments:
        inputs = definition.inputs(assignment.value)
        inputs |= definition.inputs(assignment.condition or assignment.target)
        varying = sorted(inputs - definition.parameters.keys())
        if varying:
            cause = "time" if varying == [CLOCK] else f"the compartment '{varying[0]}'"
            message = f"the parameter '{quantity.name}' depends on {cause}"
            hint = "a parameter is a constant; write what changes as a `let`, or use `when`"
            findings.add("E206", assignment.place, message, hint)


def _check_value(values: Values, name: str, findings: Findings) -> bool:
    """Reports a value that is not finite, or a negative size. Returns whether all is well."""
    definition = values.definition
    quantity = definition.compartments.get(name) or definition.parameters[name]
    try:
        value = values[name]
    except InputError as error:
        findings.add("E104", _last_place(quantity), error.message, error.hint)
        return False
    wrong, problem = ~np.isfinite(value), "is not a finite number"
    hint = "look for a division by zero, or the root or logarithm of a negative number"
    if not wrong.any() and name in definition.compartments:
        rounding = _ROUNDING * max(1.0, np.abs(value).max())
        wrong, problem = value < -rounding, "starts below zero"
        hint = "a compartment holds a number of individuals, or a proportion"
    if wrong.any():
        first = np.argwhere(wrong)[0]
        levels = (index.levels[at] for index, at in zip(quantity.indices, first, strict=True))
        message = f"{entry_name(name, levels)} {problem}: {value[tuple(first)]:g}"
        findings.add("E305", _last_place(quantity), message, hint)
    return not wrong.any()


def _check_recurrence(values: Values, event: Event, skipped: set[str], findings: Findings) -> None:
    if event.recurrence is None:
        return
    definition, period = values.definition, event.recurrence[1]
    hint = "write it as in `when t = 90 every 1 year { ... }`"
    if not all(map(definition.is_constant, event.recurrence)):
        findings.add("E304", event.place, "the first time and the period must be constants", hint)
    elif (
        not definition.inputs(period) & skipped and (values.of(period, event.variables) <= 0).any()
    ):
        findings.add("E304", event.place, "the period must be above zero", hint)


def run_warnings(definition: Definition, also_assigned: Collection[str] = ()) -> list[Diagnostic]:
    """The warnings that depend on the values: missed events, and regions that are left."""
    values = Values(definition)
    with np.errstate(all="ignore"):
        return [*missed_events(values, also_assigned), *outward_flows(values)]


def warn_of_runs(definitions: Mapping[str | None, Definition], findings: Findings) -> None:
    """Gives each of the `run_warnings` for the first scenario that has it."""
    events = (event for definition in definitions.values() for event in definition.events)
    assigned = {assignment.target.name for event in events for assignment in event.assignments}
    told: set[Place] = set()
    for scenario, definition in definitions.items():
        for found in run_warnings(definition, assigned):
            if found.place not in told:
                told.add(found.place)
                setting = f"in the scenario '{scenario}', " if scenario else ""
                findings.add(found.code, found.place, setting + found.message, found.hint)


def warn_of_unused_names(scope: Scope, used: set[str]) -> None:
    for name, declared in scope.names.items():
        # A let is an output too, so it is of use even if nothing refers to it.
        is_meant = declared.place.source.rstrip().endswith("# unused")
        if name not in used and declared.kind != "let" and not is_meant:
            message = f"the {declared.kind} '{name}' is never used"
            scope.findings.add(
                "W101",
                declared.place,
                message,
                "remove it, use it in a flow, or end its line with `# unused`",
            )


def warn_of_overdrawn_sources(
    definition: Definition, by_equations: Collection[Ref], findings: Findings
) -> None:
    """Warns of each flow that still takes from a compartment when that is empty.

    For the compartments `by_equations`, only the sum of all terms must not be negative.
    """
    with_equation = {target.name for target in by_equations}
    flows_of: dict[Ref, list[Flow]] = {}
    for flow in definition.flows:
        for member in flow.changes:
            flows_of.setdefault(member, []).append(flow)
    for flow in definition.flows:
        for member, count in flow.changes.items():
            when_empty, name = QuickProbe(definition, member.__eq__), member.name
            if count > 0 or when_empty.value(flow.rate) <= 0:
                continue
            if (
                name in with_equation
                and when_empty.value(_net_change(flows_of[member], member)) >= 0
            ):
                continue
            message = f"this flow goes on when {name} is empty, so {name} can turn negative"
            hint = f"add `per capita`, or multiply the rate by {name}"
            findings.add("W102", flow.place, message, hint)


def _net_change(flows: list[Flow], member: Ref) -> Expr:
    return add(*(mul(Num(flow.changes[member]), flow.rate) for flow in flows))
