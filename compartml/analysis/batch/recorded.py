"""A model on a tape: its parameters, initial sizes and flows, in terms of the varied values.

Strata are written out, entry by entry. A value that no varied one leads to is a plain constant.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from compartml.analysis.batch.expressions import Dual, Evaluation, chain_rule, weighted_sum
from compartml.analysis.batch.tape import NotRecordable, Tape, TapeTerm
from compartml.analysis.r0.study import Study
from compartml.expr.tree import ONE, ZERO, Expr, Num, Ref, Var, substitute, walk
from compartml.model.definition import Definition
from compartml.model.parts import Assignment, Flow
from compartml.model.transforms.expand import ExpandedDefinition, fold, instances, written_size
from compartml.model.values import followers

# A larger model would take longer to record than to analyse at some hundreds of points.
_MOST_STATES, _MOST_TERMS = 600, 200_000


@dataclass(frozen=True)
class Input:
    """One varied value, and what it does to a parameter or an initial size."""

    name: str
    # NaN in the entries that are left alone. The others are set to this times the varied value.
    entries: np.ndarray
    at_anchor: float
    has_both_signs: bool = False
    # Whether it multiplies those entries. Otherwise it replaces them.
    is_factor: bool = False


@dataclass(frozen=True)
class SingleFlow:
    """A flow for one stratum. `changes` says what it adds to the state at each position."""

    rate: Expr
    changes: dict[int, float]
    is_infection: bool


def _position(ref: Ref, definition: Definition) -> int:
    """Of an entry in its flattened array. The subscripts must be numbers."""
    position = 0
    for subscript, size in zip(ref.subscripts, definition.named(ref.name).shape, strict=True):
        assert isinstance(subscript, Num)
        position = position * size + int(subscript.value)
    return position


def _state_position(ref: Ref, definition: Definition) -> int:
    return definition.slices[ref.name].start + _position(ref, definition)


def nodes_behind(exprs: list[Expr], definition: Definition) -> list[Expr]:
    """Every node of these expressions, and of the lets that they need."""
    parts = exprs + [let.value for let in definition.lets_behind(exprs)]
    return [node for part in parts for node in walk(part)]


def written(expr: Expr, at: Mapping[Var, Expr], definition: Definition) -> Expr:
    """The expression for the stratum `at`, with its sums written out."""
    is_written_out = isinstance(definition, ExpandedDefinition)
    return expr if is_written_out else fold(substitute(expr, at), definition)


@functools.lru_cache(maxsize=4)
def _single_flows(model: Definition, is_infection: tuple[bool, ...]) -> list[SingleFlow]:
    found = []
    for flow, infects in zip(model.flows, is_infection, strict=True):
        for at in instances(flow.variables):
            rate = written(flow.rate, at, model)
            if rate != ZERO:
                found.append(SingleFlow(rate, _changes(flow, at, model), infects))
    return found


def _changes(flow: Flow, at: Mapping[Var, Expr], model: Definition) -> dict[int, float]:
    changes: dict[int, float] = {}
    for member, count in flow.changes.items():
        entry = written(member, at, model)
        assert isinstance(entry, Ref)
        position = _state_position(entry, model)
        changes[position] = changes.get(position, 0.0) + float(count)
    return {position: count for position, count in changes.items() if count}


class RecordedModel:
    """`study` is the ordinary analysis of the anchor."""

    def __init__(self, study: Study, inputs: Sequence[Input]) -> None:
        definition = study.definition
        if definition.size > _MOST_STATES or written_size(definition) > _MOST_TERMS:
            raise NotRecordable
        self.study, self.tape = study, Tape()
        self._values = study.declared
        self._inputs = [(i, self.tape.input(i.at_anchor, i.has_both_signs)) for i in inputs]
        # The names whose values differ from point to point.
        self.moving = followers(definition, {each.name for each in inputs})
        # The entries of parameters that events have set, by name and position.
        self._set_by_events: dict[str, dict[int, TapeTerm]] = {}
        self._forget()

    def _forget(self) -> None:
        self._entries: dict[str, list[TapeTerm]] = {}
        self._at_start = self._evaluation(self.study.definition, self._entry, 0.0)

    def flows(self, model: Definition) -> list[SingleFlow]:
        """Those of the structure's model, with importation or without."""
        structure = self.study.structure
        return _single_flows(model, tuple(map(structure.roles.is_infection, structure.model.flows)))

    @property
    def initial_state(self) -> list[TapeTerm]:
        names = self.study.definition.compartments
        return [self.tape.like_anchor(size) for name in names for size in self._all_entries(name)]

    def at(self, model: Definition, state: Sequence[Dual], t: float | None = None) -> Evaluation:
        """Evaluates expressions of `model` at a state, by default at the analysed instant."""

        def size(ref: Ref) -> Dual:
            return state[_state_position(ref, model)]

        return self._evaluation(model, size, self.study.t if t is None else t)

    def changes(
        self, evaluate: Evaluation, flows: Iterable[SingleFlow], states: Iterable[int]
    ) -> dict[int, Dual]:
        """The net change of each of these states."""
        parts = self._rates_by_state(evaluate, flows, states)
        return {state: weighted_sum(self.tape, each) for state, each in parts.items()}

    def derivatives(
        self, evaluate: Evaluation, flows: Iterable[SingleFlow], states: Iterable[int]
    ) -> dict[int, dict[int, TapeTerm]]:
        """Those of `changes`, without the conditions that the changes themselves would bring."""
        parts = self._rates_by_state(evaluate, flows, states)
        return {state: chain_rule(self.tape, each) for state, each in parts.items()}

    def _rates_by_state(
        self, evaluate: Evaluation, flows: Iterable[SingleFlow], states: Iterable[int]
    ) -> dict[int, list[tuple[TapeTerm, Dual]]]:
        """For each state, the rates that change it, each with what one event adds."""
        parts: dict[int, list[tuple[TapeTerm, Dual]]] = {state: [] for state in states}
        for flow in flows:
            if touched := [state for state in flow.changes if state in parts]:
                rate = evaluate(flow.rate)
                for state in touched:
                    parts[state].append((self.tape.constant(flow.changes[state]), rate))
        return parts

    def set_parameters(self, assignments: Iterable[Assignment], t: float) -> None:
        """Does what an event does at the time t. The assignments must read no compartment."""
        definition = self.study.definition
        evaluate = self._evaluation(definition, self._entry, t)
        new = [(a.target.name, self._assigned(a, evaluate)) for a in assignments]
        if new and any(each.is_factor for each, _ in self._inputs):
            raise NotRecordable
        for name, entries in new:
            self._set_by_events.setdefault(name, {}).update(entries)
        self.moving |= followers(definition, set(self._set_by_events))
        self._forget()

    def _evaluation(self, model: Definition, size: Callable[[Ref], Dual], t: float) -> Evaluation:
        @functools.cache
        def lookup(ref: Ref) -> Dual:
            if ref.name in model.lets:
                return evaluate(written(model.body(ref), {}, model))
            return size(ref) if ref.name in model.compartments else self._entry(ref)

        evaluate = Evaluation(self.tape, lookup, t)
        return evaluate

    def _entry(self, ref: Ref) -> Dual:
        """Of a parameter, or of an initial size."""
        position = _position(ref, self.study.definition)
        if ref.name in self.moving:
            return Dual(self._all_entries(ref.name)[position])
        return Dual(self.tape.constant(self._values[ref.name].flat[position]))

    def _all_entries(self, name: str) -> list[TapeTerm]:
        if name not in self.moving:
            return list(map(self.tape.constant, self._values[name].flat))
        if name not in self._entries:
            self._entries[name] = self._computed(name)
        return self._entries[name]

    def _computed(self, name: str) -> list[TapeTerm]:
        """As model/values.py does it: the assignments in order, and then what overrides them."""
        definition, tape = self.study.definition, self.tape
        quantity = definition.compartments.get(name) or definition.parameters[name]
        if quantity.size > _MOST_TERMS:
            raise NotRecordable
        given = np.ravel(self._values.given.get(name, math.nan))
        overrides = {at: tape.constant(given[at]) for at in _positions_in(given)}
        own = [(each, term) for each, term in self._inputs if each.name == name]
        for each, term in own:
            if not each.is_factor:
                weights = np.ravel(each.entries)
                overrides |= {at: tape.times(weights[at], term) for at in _positions_in(weights)}
        overrides |= self._set_by_events.get(name, {})
        entries = dict.fromkeys(range(quantity.size), tape.zero)
        for assignment in quantity.assignments if len(overrides) < quantity.size else ():
            evaluate = self._at_start
            if name in assignment.names:
                # There the name means the value so far.
                self._entries[name] = list(entries.values())
                evaluate = self._evaluation(definition, self._entry, 0.0)
            entries |= self._assigned(assignment, evaluate)
        entries |= overrides
        for each, term in own:
            for at in _positions_in(each.entries) if each.is_factor else ():
                entries[at] = tape.times(entries[at], term)
        return list(entries.values())

    def _assigned(self, assignment: Assignment, evaluate: Evaluation) -> dict[int, TapeTerm]:
        definition, found = self.study.definition, {}
        for at in instances(assignment.variables):
            if evaluate(written(assignment.condition or ONE, at, definition)).value.value:
                target = written(assignment.target, at, definition)
                assert isinstance(target, Ref)
                value = evaluate(written(assignment.value, at, definition)).value
                found[_position(target, definition)] = value
        return found


def _positions_in(entries: np.ndarray) -> list[int]:
    return np.flatnonzero(~np.isnan(entries)).tolist()
