"""The right-hand side of many members at once, for states shaped (states, members).

The model is given one more index, the member (model/transforms/members.py), so that the ordinary
generated code evaluates all members together. For a small model with no strata there is a faster
way. In an SIR model with beta varied, dy/dt is a constant matrix times (S, I, R, beta*S*I/N). Only
the last term is computed by generated code, and one matrix product does the rest.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from compartml.codegen.numpy_source import bind
from compartml.expr.tree import Expr, Ref, free_variables, names_in, product, split_product
from compartml.model.definition import Definition
from compartml.model.parts import Let
from compartml.model.transforms.members import Members
from compartml.model.transforms.tangents import Direction, with_tangents
from compartml.model.values import Values
from compartml.solve.events.stops import just_inside

# With more states, a dense matrix product costs more than it saves.
_MOST_STATES_BY_MATRIX = 80


class LaneModel:
    """What all batches of `count` members share. `reads` are outputs that will be asked for."""

    def __init__(
        self, original: Definition, varied: Sequence[str], count: int, reads: Sequence[Expr] = ()
    ) -> None:
        self.original = original
        self.members = members = Members(original, varied, count, reads)
        self.shared = Values(members.definition).computed()
        is_flat = not any(c.indices for c in original.compartments.values())
        is_flat &= not any(flow.variables for flow in original.flows)
        self.matrix: np.ndarray | None = None
        # The model whose code is run, and its lets that are the terms.
        self.computed, self.terms = members.definition, list[str]()
        if is_flat and original.size <= _MOST_STATES_BY_MATRIX:
            self._split_into_matrix_and_terms()

    def _split_into_matrix_and_terms(self) -> None:
        """The factors of a rate that all members share go into the matrix, the rest into a term."""
        members, states = self.members, list(self.original.compartments)
        columns: dict[Expr, np.ndarray] = {
            Ref(name, (members.variable,)): np.zeros(len(states)) for name in states
        }
        for flow in members.definition.flows:
            sign, above, below = split_product(flow.rate)
            own_above, common_above = self._own_and_common(above)
            own_below, common_below = self._own_and_common(below)
            factor = float(self.shared.of(product(common_above, common_below, sign)))
            term = product(own_above, own_below)
            if not np.isfinite(factor):  # Only with the other factors is 0/0 known to be 0.
                factor, term = 1.0, flow.rate
            column = columns.setdefault(term, np.zeros(len(states)))
            for member, count in flow.changes.items():
                column[states.index(member.name)] += factor * float(count)
        self.matrix = np.array(list(columns.values())).T.copy()
        terms, variable = list(columns)[len(states) :], members.variable
        lets = {let.name: let for let in members.definition.lets_behind(terms)}
        place = self.original.compartments[states[0]].place
        self.terms = [f" term {at}" for at in range(len(terms))]
        for name, term in zip(self.terms, terms, strict=True):
            variables = free_variables(term)
            lets[name] = Let(name, (variable.index,) * len(variables), place, "", variables, term)
        self.computed = replace(members.definition, lets=lets, flows=(), events=())

    def _own_and_common(self, factors: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
        """The factors that differ from member to member, and those that do not."""
        compartments = self.members.definition.compartments
        own, common = [], []
        for factor in factors:
            if any(self.members.is_wide(name) or name in compartments for name in names_in(factor)):
                own.append(factor)
            else:
                common.append(factor)
        return own, common

    @functools.cached_property
    def linearised(self) -> LaneModel:
        """The model with a direction v added to its state, where dv/dt is the Jacobian times v."""
        smooth = replace(self.original, events=())
        doubled = with_tangents(smooth, [Direction(smooth, 0, ())])
        varied = list(filter(self.members.is_wide, self.original.parameters))
        return LaneModel(doubled, varied, self.members.count)


class LaneRates:
    """A call writes into `out` the derivative at `state`, which the caller has filled in."""

    def __init__(
        self, model: LaneModel, values: Values, span: tuple[float, float] | None = None
    ) -> None:
        """Time counts from the start of `span`, and stays just inside it to be past switches."""
        self._span, self.is_timed = span, model.members.is_timed
        self._model, self._values = model, values
        self._system = bind(model.computed, values)
        size, matrix = model.original.size, model.matrix
        self._terms = np.zeros((size if matrix is None else matrix.shape[1], model.members.count))
        self.state = self._terms[:size]

    def __call__(self, t: np.ndarray, out: np.ndarray) -> None:
        members, matrix, size = self._model.members, self._model.matrix, len(self.state)
        if self._span and self.is_timed:
            t = np.clip(self._span[0] + t, *just_inside(*self._span))
        flat = members.with_time(t, self.state).ravel()
        if matrix is None:
            out[:] = self._system.rhs(0.0, flat).reshape(-1, members.count)[:size]
            return
        lets = self._system.outputs(0.0, flat)
        for row, name in enumerate(self._model.terms, size):
            self._terms[row] = lets[name]
        np.dot(matrix, self._terms, out=out)

    @functools.cached_property
    def _linearised(self) -> LaneRates:
        model = self._model.linearised
        return LaneRates(model, model.shared.changed(self._values.given), self._span)

    def jacobian(self, t: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Shaped (rows, columns, members)."""
        doubled, size = self._linearised, len(y)
        derivatives, matrix = np.empty_like(doubled.state), np.empty((size, *y.shape))
        doubled.state[:size] = y
        for column in range(size):
            doubled.state[size:] = np.eye(size)[:, column, None]
            doubled(t, derivatives)
            matrix[:, column] = derivatives[size:]
        return matrix
