"""The right-hand side of many members at once, for states shaped (states, members).

The model is given one more index, the member (model/transforms/members.py), so that the ordinary
generated code evaluates all members together. A small model with no strata has a faster way, in
which generated code gives only a few terms (see term_matrix.py).
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from compartml.codegen.numpy_source import bind
from compartml.expr.tree import Expr, Ref, free_variables, product, split_product
from compartml.model.definition import Definition
from compartml.model.parts import Let
from compartml.model.transforms.members import Members
from compartml.model.transforms.tangents import Direction, with_tangents
from compartml.model.values import Values
from compartml.solve.batch.term_matrix import TermMatrix
from compartml.solve.events.stops import just_inside

# With more states, a dense matrix product costs more than it saves.
_MOST_STATES_BY_MATRIX = 80


class _TermSource(NamedTuple):
    """The term in this `column` is the value of a let, times the compartment `row` if it has one.

    The product is then written straight into its place, which saves a copy.
    """

    column: int
    let: str
    row: int | None
    is_constant: bool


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
        self.matrix: TermMatrix | None = None
        # The model whose code is run. With a matrix, its lets give the terms.
        self.computed, self.terms = members.definition, list[_TermSource]()
        if is_flat and original.size <= _MOST_STATES_BY_MATRIX:
            self.matrix = TermMatrix(members, list(original.compartments), self.shared)
            self._compute_only(self.matrix.terms)

    def _compute_only(self, terms: dict[int, Expr]) -> None:
        widened, variable = self.members.definition, self.members.variable
        rows = {Ref(name, (variable,)): row for row, name in enumerate(self.original.compartments)}
        lets = {let.name: let for let in widened.lets_behind(terms.values())}
        place = next(iter(widened.compartments.values())).place
        for column, term in terms.items():
            sign, above, below = split_product(term)
            state = next((factor for factor in above if factor in rows), None)
            row, name = None, f" term {column}"
            if isinstance(state, Ref):
                above.remove(state)
                row, value = rows[state], product(above, below, sign)
            else:
                value = term
            variables = free_variables(value)
            lets[name] = Let(name, (variable.index,) * len(variables), place, "", variables, value)
            self.terms.append(_TermSource(column, name, row, not widened.uses_state(term)))
        self.computed = replace(widened, lets=lets, flows=(), events=())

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
        matrix, count = model.matrix, model.members.count
        self._columns = np.zeros((matrix.width if matrix else model.original.size, count))
        self.state = self._columns[matrix.states] if matrix else self._columns
        self._terms_to_fill = model.terms

    def __call__(self, t: np.ndarray, out: np.ndarray) -> None:
        members, matrix, size = self._model.members, self._model.matrix, len(self.state)
        if self._span and self.is_timed:
            t = np.clip(self._span[0] + t, *just_inside(*self._span))
        flat = members.with_time(t, self.state).ravel()
        if matrix is None:
            out[:] = self._system.rhs(0.0, flat).reshape(-1, members.count)[:size]
            return
        lets = self._system.outputs(0.0, flat)
        for column, let, row, _ in self._terms_to_fill:
            if row is None:
                self._columns[column] = lets[let]
            else:
                np.multiply(lets[let], self.state[row], out=self._columns[column])
        if self._terms_to_fill is self._model.terms:
            self._terms_to_fill = [term for term in self._model.terms if not term.is_constant]
        for rows, columns, block in matrix.blocks:
            np.matmul(block, self._columns[columns], out=out[rows])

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
