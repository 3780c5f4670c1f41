"""Writes a model as SBML Level 3 Version 2.

Each compartment is a species, counted as an amount in one volume of size 1. Lets are assignment
rules, and ranges and regions are constraints. The start date, the infected set, priors and the
roles of flows have no place in SBML, and go into annotations that an import reads back.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from compartml.exchange.sbml.draft import NAMESPACE, Draft, DraftEvent, DraftFlow, Start
from compartml.exchange.sbml.flatten import Flattening
from compartml.exchange.sbml.math_writer import MathWriter
from compartml.exchange.sbml.triggers import make_portable, order_matters
from compartml.expr.tree import Expr, Num, Op, Ref, names_in, num
from compartml.model.definition import CLOCK, DAYS_PER_UNIT, SECONDS_PER_DAY, Definition
from compartml.solve.events.switches import resolution

_CORE = "http://www.sbml.org/sbml/level3/version2/core"

_Attribute = str | float | bool | None


def sbml_document(definition: Definition, title: str) -> str:
    draft = Flattening(definition, title).draft
    make_portable(draft)
    root = Element("sbml", xmlns=_CORE, level="3", version="2")
    _SbmlWriter(draft, root)
    indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + tostring(root, "unicode") + "\n"


def _add(parent: Element, tag: str, **attributes: _Attribute) -> Element:
    """Leaves out the attributes that are None or empty."""

    def text(value: _Attribute) -> str:
        if isinstance(value, bool):
            return str(value).lower()
        return "".join(c if c.isprintable() else " " for c in str(value))

    kept = {name: text(value) for name, value in attributes.items() if value not in (None, "")}
    return SubElement(parent, tag, kept)


def _annotate(parent: Element, **attributes: str | None) -> None:
    if any(attributes.values()):
        namespace = {"xmlns:compartml": NAMESPACE}
        _add(_add(parent, "annotation"), f"compartml:{parent.tag}", **namespace, **attributes)


class _SbmlWriter:
    """Adds the model to `root`, list by list in the order that SBML prescribes."""

    def __init__(self, draft: Draft, root: Element) -> None:
        self._draft, self._start = draft, Start(draft)
        self._math, unit = MathWriter(self._start), draft.time_unit or "days"
        self._model = _add(
            root,
            "model",
            id=draft.fresh("model"),
            name=draft.title,
            timeUnits=unit,
            substanceUnits="item",
            extentUnits="item",
        )
        _annotate(self._model, start=draft.start, infected=" ".join(draft.infected))
        units = _add(self._add("UnitDefinitions", "unitDefinition", id=unit), "listOfUnits")
        seconds = float(SECONDS_PER_DAY * DAYS_PER_UNIT[unit])
        _add(units, "unit", kind="second", exponent=1, scale=0, multiplier=seconds)
        self._quantities()
        for name, value in draft.lets.items():
            self._math(self._add("Rules", "assignmentRule", variable=name), value)
        self._constraints()
        for flow in draft.flows:
            self._reaction(flow)
        has_priorities = order_matters(draft)
        for at, event in enumerate(draft.events):
            self._event(event, len(draft.events) - at if has_priorities else None)

    def _add(self, plural: str, tag: str, **attributes: _Attribute) -> Element:
        """An element in one of the model's lists, which begins when its first item does."""
        if not len(self._model) or self._model[-1].tag != f"listOf{plural}":
            SubElement(self._model, f"listOf{plural}")
        return _add(self._model[-1], tag, **attributes)

    def _value(self, name: str) -> float | None:
        value = self._start(Ref(name))
        return value if math.isfinite(value) else None

    def _quantities(self) -> None:
        draft, home = self._draft, self._draft.fresh("population")
        self._add(
            "Compartments", "compartment", id=home, size=1, units="dimensionless", constant=True
        )
        for name in draft.compartments:
            self._add(
                "Species",
                "species",
                id=name,
                name=draft.descriptions.get(name),
                compartment=home,
                initialAmount=self._value(name),
                hasOnlySubstanceUnits=True,
                boundaryCondition=False,
                constant=False,
            )
        changing = {*draft.assigned(), *draft.lets}
        for name in (*draft.parameters, *draft.lets):
            value = None if name in draft.lets else self._value(name)
            about = {"id": name, "name": draft.descriptions.get(name), "value": value}
            parameter = self._add("Parameters", "parameter", **about, constant=name not in changing)
            if name in draft.priors:
                family, arguments = draft.priors[name]
                _annotate(parameter, prior=family)
                for argument in arguments:
                    self._math(parameter[0][0], argument)
        starts: Iterable[tuple[str, Expr | None]] = itertools.chain(
            draft.compartments.items(), draft.parameters.items()
        )
        for name, start in starts:
            if start is not None and not isinstance(start, Num):
                self._math(self._add("InitialAssignments", "initialAssignment", symbol=name), start)

    def _constraints(self) -> None:
        draft = self._draft
        ranges: list[Expr] = [
            Op(relation, (Ref(name), end))
            for relation, ends in ((">=", draft.lows), ("<=", draft.highs))
            for name, end in ends.items()
        ]
        kinds = {"range": ranges, "region": draft.regions, "assume": draft.assumptions}
        for kind, conditions in kinds.items():
            for condition in conditions:
                constraint = self._add("Constraints", "constraint")
                _annotate(constraint, kind=kind)
                self._math(constraint, condition)

    def _reaction(self, flow: DraftFlow) -> None:
        reaction = self._add(
            "Reactions", "reaction", id=flow.name, name=flow.description, reversible=False
        )
        _annotate(reaction, role=flow.role)
        for tag, side in (("listOfReactants", flow.sources), ("listOfProducts", flow.targets)):
            members = SubElement(reaction, tag) if side else reaction
            for count, name in side:
                _add(
                    members,
                    "speciesReference",
                    species=name,
                    stoichiometry=float(count),
                    constant=True,
                )
        own = {name for _, name in flow.sources + flow.targets}
        others = [n for n in names_in(flow.rate) if n in self._draft.compartments and n not in own]
        modifiers = SubElement(reaction, "listOfModifiers") if others else reaction
        for name in others:
            _add(modifiers, "modifierSpeciesReference", species=name)
        self._math(_add(reaction, "kineticLaw"), flow.rate)

    def _event(self, event: DraftEvent, priority: int | None) -> None:
        element = self._add(
            "Events", "event", id=self._draft.fresh("event"), useValuesFromTriggerTime=False
        )
        is_timed = CLOCK in self._draft.inputs([event.condition])
        # Whether the trigger counts as true before the start. If so, it cannot fire at t = 0.
        held = not is_timed or bool(Start(self._draft, -resolution(0))(event.condition))
        self._math(_add(element, "trigger", initialValue=held, persistent=True), event.condition)
        if priority is not None:
            self._math(_add(element, "priority"), num(priority))
        assignments = (
            SubElement(element, "listOfEventAssignments") if event.assignments else element
        )
        for name, value in event.assignments.items():
            self._math(_add(assignments, "eventAssignment", variable=name), value)
