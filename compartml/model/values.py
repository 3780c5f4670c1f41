"""The values of a model's parameters, initial sizes and lets at the start."""

from __future__ import annotations

import functools
from collections.abc import Mapping

import numpy as np

from compartml.expr.evaluation import Array, clipped, evaluate_over
from compartml.expr.tree import ONE, Expr, Var, names_in
from compartml.model.definition import Assignment, Definition, Quantity

# A remainder such as 1 - 0.7 - 0.3 can round to below zero, by this share of the population.
_ROUNDING_OF_SIZES = 1e-14


class Values:
    """The value of every name at t = 0. An entry with no value is NaN.

    `given` overrides what the definition says, except where it holds NaN. Values that are
    written from a given one follow it.
    """

    def __init__(self, definition: Definition, given: Mapping[str, Array] | None = None) -> None:
        self.definition = definition
        self.given = dict(given or {})
        self._known: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._known:
            self._known[name] = self._compute(name)
        return self._known[name]

    def of(self, expr: Expr, variables: tuple[Var, ...] = ()) -> np.ndarray:
        return evaluate_over(expr, variables, self.__getitem__)

    def bounds(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The ends of a parameter's range, for each entry.

        An end is -inf or inf if it is open, or is written from a parameter with no value.
        """
        quantity = self.definition.compartments.get(name) or self.definition.parameters[name]

        def end(expr: Expr | None, if_open: float) -> np.ndarray:
            value = np.nan if expr is None else self.of(expr, quantity.variables)
            return np.where(np.isnan(value), np.full(quantity.shape, if_open), value)

        return end(quantity.low, -np.inf), end(quantity.high, np.inf)

    def changed(self, given: Mapping[str, Array]) -> Values:
        """These values with some replaced; what does not depend on them is not computed again."""
        merged = {
            name: np.where(np.isnan(value), self.given[name], value)
            for name, value in given.items()
            if name in self.given
        }
        other = Values(self.definition, self.given | dict(given) | merged)
        stale = followers(self.definition, set(given))
        other._known = {name: known for name, known in self._known.items() if name not in stale}
        return other

    def computed(self) -> Values:
        """These values, with every parameter and size worked out for `changed` to reuse."""
        for name in (*self.definition.parameters, *self.definition.compartments):
            self[name]
        return self

    @property
    def parameters(self) -> dict[str, Array]:
        pairs = ((name, self[name]) for name in self.definition.parameters)
        return {name: value if value.ndim else float(value) for name, value in pairs}

    @property
    def initial_state(self) -> np.ndarray:
        state = np.concatenate([self[name].ravel() for name in self.definition.compartments])
        is_rounding = (state < 0) & (state > -_ROUNDING_OF_SIZES * np.abs(state).sum())
        return np.where(is_rounding, 0.0, state)

    def _compute(self, name: str) -> np.ndarray:
        if let := self.definition.lets.get(name):
            return self.of(let.value, let.variables).astype(float)
        quantity = self.definition.compartments.get(name) or self.definition.parameters[name]
        result = np.full(quantity.shape, 0.0 if name in self.definition.compartments else np.nan)
        for assignment in quantity.assignments:
            result = self._assigned(result, assignment)
        if name in self.given:
            return np.where(np.isnan(self.given[name]), result, self.given[name])
        return result

    def _assigned(self, before: np.ndarray, assignment: Assignment) -> np.ndarray:
        def over(expr: Expr) -> Array:
            return evaluate_over(expr, assignment.variables, lookup)

        def lookup(name: str) -> Array:
            return before if name == assignment.target.name else self[name]

        value = over(assignment.value).astype(float)
        if assignment.covers_all:
            return value
        where = over(assignment.condition or ONE).astype(bool)
        after = before.copy()
        at = clipped([over(s)[where] for s in assignment.target.subscripts], before.shape)
        after[at] = value[where]
        return after


def uses(definition: Definition, name: str) -> list[str]:
    """The names that the value of `name` is written from."""
    if let := definition.lets.get(name):
        return names_in(let.value)
    quantity = definition.named(name)
    assert isinstance(quantity, Quantity)
    return [used for given in quantity.assignments for used in given.names if used != name]


@functools.lru_cache(maxsize=16)
def _users(definition: Definition) -> dict[str, list[str]]:
    users: dict[str, list[str]] = {}
    for name in (*definition.parameters, *definition.lets, *definition.compartments):
        for used in uses(definition, name):
            users.setdefault(used, []).append(name)
    return users


def followers(definition: Definition, names: set[str]) -> set[str]:
    """These names, and every name whose value at t = 0 is written from one of them."""
    found, pending = set(names), list(names)
    while pending:
        fresh = set(_users(definition).get(pending.pop(), ())) - found
        found |= fresh
        pending += fresh
    return found


def changing_parameters(definition: Definition) -> frozenset[str]:
    """The parameters that an event sets, and those that are written from them."""
    assigned = {a.target.name for event in definition.events for a in event.assignments}
    parameters = definition.parameters.keys()
    return frozenset(followers(definition, assigned & parameters) & parameters)


def unset_parameters(values: Values) -> list[str]:
    """The parameters that lack a value for some entry."""
    unset = []
    for name, parameter in values.definition.parameters.items():
        is_given = any(a.covers_all and name not in a.names for a in parameter.assignments)
        if not is_given and np.isnan(values[name]).any():
            unset.append(name)
    return unset


def missing_parameters(values: Values) -> list[str]:
    """The parameters with no value that the dynamics or the initial state need."""
    definition = values.definition
    return [
        n
        for n in unset_parameters(values)
        if followers(definition, {n}) & definition.driving_inputs
    ]
