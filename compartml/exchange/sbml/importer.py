"""From an SBML file to the text of a spec.

`_drafted` lists the passes. The first ones translate quantities, events and reactions. The later
ones mend the places where the two languages differ, such as a state that starts below zero. The
text is then compiled, so that an import never gives a spec with errors.
"""

from __future__ import annotations

import re
from pathlib import Path

import libsbml

from compartml.diagnostics import Findings
from compartml.errors import InputError
from compartml.exchange.sbml import document
from compartml.exchange.sbml.constraints import read_constraints, read_priors
from compartml.exchange.sbml.draft import Draft, Start, at_time
from compartml.exchange.sbml.events import read_events, settle_events
from compartml.exchange.sbml.quantities import Quantities
from compartml.exchange.sbml.reactions import add_reactions
from compartml.exchange.sbml.spec_text import spec_text
from compartml.expr.tree import (
    ONE,
    ZERO,
    Expr,
    Num,
    Ref,
    add,
    is_op,
    map_children,
    mul,
    sub,
    walk,
)
from compartml.model.definition import CLOCK
from compartml.model.read.build import build
from compartml.syntax.parser import Source

# How much of a generated line an error shows.
_LONGEST_QUOTED = 200


def imported(path: Path) -> tuple[str, list[str]]:
    """The text, which is known to compile, and what the user should know of it."""
    opened = document.read_document(path)
    try:
        document.require_expressible(opened)
        draft = _drafted(opened.getModel())
        text = spec_text(draft, path.name)
        findings = Findings()
        build(Source(text, path.name), path.parent, findings)
        if findings.errors:
            first = findings.errors[0]
            line = first.place.source[:_LONGEST_QUOTED]
            raise document.inexpressible(f"this model: {first.message}, in `{line}`")
    except RecursionError:
        message = f"{path}: its formulas or rules rest on each other too deeply"
        raise InputError(message, "shorten the longest chain of them") from None
    except InputError as error:
        raise InputError(f"{path}: {error.message}", error.hint) from None
    return text, draft.notes


def _drafted(model: libsbml.Model) -> Draft:
    draft = Draft(" ".join((model.getName() or model.getId()).split()))
    quantities = Quantities(model, draft)
    quantities.declare()
    timings = read_events(quantities)
    add_reactions(quantities)
    if not draft.compartments:
        clock = draft.fresh("clock")  # A spec needs a compartment.
        draft.compartments[clock], draft.equations[clock] = ZERO, ONE
    _add_derivatives(draft, quantities.rates)
    start = _StartingValues(draft)
    for name, value in list(draft.parameters.items()):
        start.fix(name, value)
    species = [quantities.names[each.getId()] for each in model.species]
    settle_events(draft, timings, [*species, *draft.compartments])
    _shift_negative_states(draft, start)
    _promote_constant_lets(draft, quantities)
    read_constraints(quantities)
    read_priors(quantities)
    _note_undefined_starts(draft)
    _read_remarks(draft, model)
    return draft


def _add_derivatives(draft: Draft, names: dict[str, str]) -> None:
    """Defines the lets that stand for rateOf(...). `names` has that of each state."""
    for state, name in names.items():
        terms = []
        for flow in draft.flows:
            changes = [-count for count, member in flow.sources if member == state]
            changes += [count for count, member in flow.targets if member == state]
            terms += [mul(Num(change), flow.rate) for change in changes]
        draft.lets[name] = draft.equations.get(state) or add(*terms)


class _StartingValues:
    """Freezes the values of parameters at t = 0.

    SBML reads an initial assignment once, but a parameter of a spec follows whatever it reads. So a
    name x that changes is replaced there by a new parameter x_0, which holds its first value.
    """

    def __init__(self, draft: Draft) -> None:
        self._draft, self._helpers = draft, dict[str, str]()
        self._changing = draft.changing()

    def fix(self, name: str, value: Expr | None) -> None:
        if value is not None and name not in self._helpers:
            self._draft.parameters[name] = self.of(value)

    def of(self, expr: Expr) -> Expr:
        """The value at t = 0, in parameters that never change."""
        if not isinstance(expr, Ref):
            return map_children(at_time(expr, ZERO), self.of)
        draft, name = self._draft, expr.name
        read = draft.inputs([expr]) if name in draft.lets else {name}
        if self._changing.isdisjoint(read):
            return expr
        if name not in self._helpers:
            helper = self._helpers[name] = draft.fresh(f"{name}_0")
            value = draft.defined(name)
            draft.parameters[helper] = None if value is None else self.of(value)
            draft.descriptions[helper] = f"{name} at the start"
            if name in draft.compartments:
                draft.compartments[name] = Ref(helper)
            elif name in draft.parameters:
                draft.parameters[name] = Ref(helper)
        return Ref(self._helpers[name])


def _shift_negative_states(draft: Draft, start: _StartingValues) -> None:
    """A compartment cannot start below zero, but its change since the start can stand for it."""
    evaluate = Start(draft)
    for name in [name for name, value in draft.compartments.items() if evaluate(value) < 0]:
        first, change = start.of(Ref(name)), draft.fresh(f"{name}_change")
        del draft.compartments[name]
        draft.compartments[change], draft.lets[name] = ZERO, add(first, Ref(change))
        if name in draft.equations:
            draft.equations[change] = draft.equations.pop(name)
        for side in (side for flow in draft.flows for side in (flow.sources, flow.targets)):
            side[:] = [(count, change if member == name else member) for count, member in side]
        for event in (event for event in draft.events if name in event.assignments):
            event.assignments[change] = sub(event.assignments.pop(name), first)


def _promote_constant_lets(draft: Draft, quantities: Quantities) -> None:
    """A rule that reads only parameters is one itself, and so can be set and varied."""
    varying = {*draft.compartments, CLOCK}
    for name in (quantities.names[id_] for id_ in quantities.rules):
        if name in draft.lets and varying.isdisjoint(draft.inputs([Ref(name)])):
            draft.parameters[name] = draft.lets.pop(name)


def _note_undefined_starts(draft: Draft) -> None:
    start = Start(draft)
    for name, value in (draft.parameters | draft.compartments).items():
        quotients = (node for node in walk(value or ZERO) if is_op(node, "/"))
        if any(start(node.args[1]) == 0 == start(node.args[0]) for node in quotients):
            draft.note(f"'{name}' starts from 0/0, which is NaN in SBML and 0 in a spec.")


def _read_remarks(draft: Draft, model: libsbml.Model) -> None:
    """Reads the unit of time, and the start and infected set that an export annotated."""
    draft.time_unit, otherwise = document.time_unit(model)
    if draft.time_unit is None:
        draft.note(f"The file gives {otherwise}. Outputs will call the unit days.")
    own = document.own_annotation(model)
    draft.start = own["start"] if re.fullmatch(r"\d{4}-\d\d-\d\d", own.get("start", "")) else None
    infected = own.get("infected", "").split()
    draft.infected = infected if draft.compartments.keys() >= set(infected) else []
