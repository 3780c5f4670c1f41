"""Writes the solution of the stiff method's linear systems, (shift*I - J) x = b, by LU factors.

`factor(t, y, shift)` is called once in a step, after the right-hand side at y. `solve(b)` then
replaces b by x. Lanes cannot swap rows, so the pivots are always on the diagonal. A bad one shows
in the error of the step, and a shorter step cures it, since that makes the shift larger.

In a model with no strata most entries of the Jacobian J are known to be zero: R' = gamma*I has one
entry in its row. The code is then written for the other entries only. With strata, J is dense.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple, Protocol

from compartml.codegen.program import Stage
from compartml.expr.tree import Expr
from compartml.native.builder import Array, FunctionBuilder, Value
from compartml.native.equations import Equations
from compartml.native.terms import partial_derivatives

# Factors that take more multiplications than this would compile too slowly if written out.
_MOST_SPARSE_PRODUCTS = 2000

# A row and a column.
Entry = tuple[int, int]


class LinearSolver(Protocol):
    def factor(self, t: Value, y: Array, shift: Value) -> None: ...
    def solve(self, b: Array) -> None: ...


def linear_solver(equations: Equations, code: FunctionBuilder) -> LinearSolver:
    steps = [*equations.steps, *(changes.first_rate for changes in equations.changes)]
    has_strata = equations.size > len(equations.program.definition.compartments) or any(
        step.variables or step.over for step in steps
    )
    if not has_strata:
        jacobian = _Jacobian(equations)
        pivots = _ordered_pivots(jacobian.entries, equations.size)
        if sum(len(pivot.rows) * len(pivot.columns) for pivot in pivots) <= _MOST_SPARSE_PRODUCTS:
            return _SparseFactors(equations, code, jacobian, pivots)
    return _DenseFactors(equations, code)


class _Jacobian:
    """The entries of J for a model with no strata, by the chain rule from step to step."""

    def __init__(self, equations: Equations) -> None:
        self._equations, program = equations, equations.program
        self._columns = {name: at for at, name in enumerate(program.definition.compartments)}
        # For each step, and then for each compartment's derivative: its partial derivatives.
        self._links: list[tuple[str | int, str, Expr]] = []
        values: list[tuple[str | int, Expr]] = [
            (step.name, step.value) for step in equations.steps if step.stage == Stage.STATE
        ]
        for changes in equations.changes:
            values += [(self._columns[ref.name], value) for ref, value in changes.amounts.items()]
        reads: dict[str | int, set[int]] = {name: {at} for name, at in self._columns.items()}
        for target, value in values:
            for ref, derivative in partial_derivatives(program, value).items():
                self._links.append((target, ref.name, derivative))
                reads.setdefault(target, set()).update(reads.get(ref.name, ()))
        self.entries = {(row, at) for row in range(equations.size) for at in reads.get(row, ())}

    def values(self, code: FunctionBuilder, t: Value, y: Array) -> dict[Entry, Value]:
        write = self._equations.at_state(code, t, y, only=())
        known: dict[str | int, dict[int, Value]] = {
            name: {at: code.real(1)} for name, at in self._columns.items()
        }
        for target, source, derivative in self._links:
            outer, totals = write(derivative, {}), known.setdefault(target, {})
            for column, inner in known.get(source, {}).items():
                term = outer * inner
                totals[column] = totals[column] + term if column in totals else term
        return {(row, column): known[row][column] for row, column in sorted(self.entries)}


class _DiagonalEntry(NamedTuple):
    """A diagonal entry, with the later rows that are not zero in its column, and the reverse."""

    at: int
    rows: list[int]
    columns: list[int]


def _ordered_pivots(entries: set[Entry], size: int) -> list[_DiagonalEntry]:
    """Orders the pivots by Markowitz's rule: next comes the one that changes the fewest entries."""
    in_row, in_column = ({at: set[int]() for at in range(size)} for _ in range(2))
    for row, column in entries:
        if row != column:
            in_row[row].add(column)
            in_column[column].add(row)
    pivots = []
    while in_row:
        at = min(in_row, key=lambda each: len(in_row[each]) * len(in_column[each]))
        rows, columns = in_column.pop(at), in_row.pop(at)
        for row in rows:
            in_row[row] = (in_row[row] | columns) - {at, row}
        for column in columns:
            in_column[column] = (in_column[column] | rows) - {at, column}
        pivots.append(_DiagonalEntry(at, sorted(rows), sorted(columns)))
    return pivots


class _SparseFactors:
    """Keeps the entries of the factors that can differ from zero, with each pivot inverted."""

    def __init__(
        self,
        equations: Equations,
        code: FunctionBuilder,
        jacobian: _Jacobian,
        pivots: list[_DiagonalEntry],
    ) -> None:
        self._code, self._jacobian, self._pivots = code, jacobian, pivots
        kept: list[Entry] = []
        for at, rows, columns in pivots:
            kept += [(at, at), *((row, at) for row in rows), *((at, each) for each in columns)]
        self._places = {entry: place for place, entry in enumerate(kept)}
        self._factors = code.arguments[0] + equations.memory.add(" factors", len(kept))
        self._substitute = self._write_substitution(equations.code("substitute", equations.array))

    def factor(self, t: Value, y: Array, shift: Value) -> None:
        zero = self._code.real(0)
        matrix = {entry: -value for entry, value in self._jacobian.values(self._code, t, y).items()}
        for at, rows, columns in self._pivots:
            matrix[at, at] = inverse = 1 / (matrix.get((at, at), zero) + shift)
            for row in rows:
                matrix[row, at] *= inverse
                for column in columns:
                    change = matrix[row, at] * matrix[at, column]
                    matrix[row, column] = matrix.get((row, column), zero) - change
        for entry, place in self._places.items():
            self._factors[place] = matrix[entry]

    def solve(self, b: Array) -> None:
        self._code.call(self._substitute, self._factors, b)

    def _write_substitution(self, code: FunctionBuilder) -> FunctionBuilder:
        factors, b = code.arguments
        x = [b[row] for row in range(len(self._pivots))]
        for at, rows, _ in self._pivots:
            for row in rows:
                x[row] -= factors[self._places[row, at]] * x[at]
        solved = {pivot.at: number for number, pivot in enumerate(reversed(self._pivots))}
        for at, _, columns in reversed(self._pivots):
            for column in sorted(columns, key=solved.__getitem__):
                x[at] -= factors[self._places[at, column]] * x[column]
            b[at] = x[at] = x[at] * factors[self._places[at, at]]
        code.finish().inline_if_short()
        return code


class _DenseFactors:
    """Keeps the factors of J - shift*I by columns, with each pivot inverted."""

    def __init__(self, equations: Equations, code: FunctionBuilder) -> None:
        self._code, self._size, work = code, equations.size, code.arguments[0]
        self._matrix = work + equations.memory.add(" matrix", self._size**2)
        self._unit = work + equations.memory.add(" unit", self._size)
        self._tangent = equations.tangent()
        self._substitute = self._write_substitution(equations.code("substitute", equations.array))

    def factor(self, t: Value, y: Array, shift: Value) -> None:
        code, n = self._code, self._size
        for row in code.loop(n):
            self._unit[row] = 0
        # Each column of the Jacobian is its product with a unit vector.
        for at in code.loop(n):
            column = self._matrix + at * n
            self._unit[at] = 1
            code.call(self._tangent, code.arguments[0], t, y, self._unit, column)
            column[at] = column[at] - shift
            self._unit[at] = 0
        for pivot in code.loop(n):
            lower = self._matrix + pivot * n
            lower[pivot] = inverse = 1 / lower[pivot]
            for row in code.loop(n, pivot + 1):
                lower[row] = lower[row] * inverse
            for at in code.loop(n, pivot + 1):
                column = self._matrix + at * n
                factor = column[pivot]
                # A large Jacobian is mostly zeros, which are worth skipping.
                with code.when((~factor.equals(0)).any()):
                    for row in code.loop(n, pivot + 1):
                        column[row] = column[row] - lower[row] * factor

    def solve(self, b: Array) -> None:
        self._code.call(self._substitute, self._matrix, b)

    def _write_substitution(self, code: FunctionBuilder) -> FunctionBuilder:
        (matrix, x), n = code.arguments, self._size

        def between(start: int | Value, end: int | Value) -> Iterable[int | Value]:
            if isinstance(start, int) and isinstance(end, int):
                return range(start, end)
            return code.loop(end, start)

        for at in code.each(n):
            known = x[at]
            for row in between(at + 1, n):
                x[row] = x[row] - matrix[at * n + row] * known
        for from_end in code.each(n):
            at = n - 1 - from_end
            known = x[at] * matrix[at * n + at]
            for row in between(0, at):
                x[row] = x[row] - matrix[at * n + row] * known
            x[at] = -known  # The factors are those of minus the matrix.
        return code.finish()
