"""A checked spec, and the values and expressions that users give from outside it."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from compartml.diagnostics import Findings
from compartml.errors import InputError, suggest
from compartml.expr.tree import Expr, Lookup, Num, Table
from compartml.model.claims import Claim
from compartml.model.definition import Definition
from compartml.model.observations import Observation
from compartml.model.parts import Assignment, Scenario
from compartml.model.read.assignments import read_assignment
from compartml.model.read.checks import check_values
from compartml.model.read.observations import read_observation, refuse_repeated_columns
from compartml.model.read.resolve import Resolver
from compartml.model.read.scope import Scope
from compartml.model.values import Values
from compartml.syntax.parser import Source, parse_fragment


@dataclass(frozen=True, eq=False)
class Spec:
    """All that a spec says. `definition` is the model with no scenario applied.

    `scope` keeps its names, so that text from the command line or Python is read as in the spec.
    """

    definition: Definition
    scenarios: Mapping[str, Scenario]
    scope: Scope
    claims: tuple[Claim, ...] = ()
    observations: tuple[Observation, ...] = ()

    def in_scenario(self, name: str | None) -> Definition:
        if name is None:
            return self.definition
        if name not in self.scenarios:
            listed = f"the scenarios are {', '.join(self.scenarios)}"
            hint = suggest(
                str(name), self.scenarios, listed if self.scenarios else "the spec has none"
            )
            raise InputError(f"unknown scenario '{name}'", hint)
        scenario = self.scenarios[name]
        parent = self.in_scenario(scenario.parent)
        return replace(
            parent.assigned(scenario.assignments), events=parent.events + scenario.events
        )

    def assignments(self, values: Mapping[str, object]) -> list[Assignment]:
        """Reads values: numbers, arrays, or expressions as text. A key may name an entry."""
        findings = Findings()
        assignments = []
        for target, value in values.items():
            with findings.collecting():
                assignments.append(self._assignment(target, value, findings))
        findings.raise_errors()
        return assignments

    def expression(self, text: str, label: str) -> Expr:
        """Reads an expression. An error names `label` in place of a file."""
        scope = self._scope_for(text, label, Findings())
        expr = Resolver(scope).number(parse_fragment(scope.source, "expression"))
        scope.findings.raise_errors()
        return expr

    def observed(self, texts: Sequence[str]) -> list[Observation]:
        """Reads observations given outside the spec, with or without the word `observe`."""
        found, findings = [], Findings()
        for text in texts:
            whole = "observe " + re.sub(r"^\s*observe\s+(?!~)", "", text)
            scope = self._scope_for(whole, "<observation>", findings)
            with findings.collecting():
                node = parse_fragment(scope.source, "observation")
                found.append(read_observation(scope, node, self.definition.flows))
                refuse_repeated_columns(scope, found)
        findings.raise_errors()
        return found

    def time(self, definition: Definition, given: float | str, label: str) -> float:
        """A time given as a number, a duration such as "2 years", or a date."""
        if isinstance(given, int | float | np.number):
            value = float(given)
        else:
            expr = self.expression(str(given), f"<{label}>")
            value = float(Values(definition).of(expr)) if definition.is_constant(expr) else math.nan
        if not 0 <= value < math.inf:
            hint = 'give a number from 0 up, a duration such as "2 years", or a date'
            raise InputError(f"{label} cannot be {given}", hint)
        return value

    def _scope_for(self, text: str, label: str, findings: Findings) -> Scope:
        source = Source(text, label)
        return replace(self.scope, source=source, findings=findings, used=set(), broken=set())

    def _assignment(self, target: str, value: object, findings: Findings) -> Assignment:
        """A number or an array is first read as text, to check the target, then put in exactly."""
        array = None if isinstance(value, str) else _as_array(target, value)
        shown = value if array is None else f"{array.flat[0]:.15g}"
        scope = self._scope_for(f"{target} = {shown}", "<value>", findings)
        assignment = read_assignment(scope, parse_fragment(scope.source, "assignment"))
        if array is None:
            return assignment
        if not array.ndim:
            # The shortest decimal that gives this float, so that 0.1 is 1/10 as in a spec.
            exact = value if isinstance(value, Fraction) else Fraction(repr(float(array)))
            return replace(assignment, value=Num(exact))
        shape = tuple(len(variable.index) for variable in assignment.variables)
        if array.shape != shape:
            wanted = f"an array of shape {shape}, or one number" if shape else "one number"
            raise InputError(f"the value of '{target}' has shape {array.shape}", f"give {wanted}")
        return replace(assignment, value=Lookup(Table(array), assignment.variables))


def with_checked(definition: Definition, assignments: Sequence[Assignment]) -> Definition:
    """The model with these values, which must pass the checks that those of a spec do."""
    findings, changed = Findings(), definition.assigned(assignments)
    check_values(changed, findings)
    findings.raise_errors()
    return changed


def _as_array(target: str, value: object) -> np.ndarray:
    hint = "give a number, an array of numbers, or an expression as text"
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"the value of '{target}' is not a number", hint) from None
    if not array.size or not np.isfinite(array).all():
        raise InputError(f"the value of '{target}' is missing or not finite", hint)
    return array
