"""Turns expressions into the array steps of a `Program`, so that no step holds a sum.

A sum over several indices is taken one index at a time, the cheapest first, so that no large array
is formed. Factors with several indices that do not depend on the state are set apart as weights.
In `sum(c[a, b]*I[b]/N[b] for b in age)`, the quotient `I[b]/N[b]` is one step, and its product
with the constant matrix `c` is the next. Equal values share one step.
"""

from __future__ import annotations

import math
from collections import Counter

from compartml import limits
from compartml.codegen.program import (
    Program,
    Stage,
    Step,
)
from compartml.diagnostics import Place
from compartml.expr.evaluation import require_room
from compartml.expr.functions import CURVES
from compartml.expr.tree import (
    ONE,
    Expr,
    Ref,
    Sum,
    Var,
    add,
    children,
    choose,
    free_variables,
    guarded,
    is_condition,
    is_op,
    map_children,
    num,
    product,
    split_guard,
    split_product,
    split_sum,
)
from compartml.model.definition import Definition

# A factor of a product, and whether it stands below the line. A condition is a mask.
Factor = tuple[Expr, bool]
# Where weights are zero only a flag is held, so a weighted step may be this many times as large.
_ROOM_FOR_WEIGHTS = 20
# An addition of more terms gets a step, or the derivative by each term would go through them all.
_LONGEST_INNER_ADDITION = 40


class StepBuilder:
    """Adds steps to `program`."""

    def __init__(self, definition: Definition) -> None:
        self.program = Program(definition)
        self._shared: dict[object, Ref] = {}
        self._counts: Counter[str] = Counter()
        # The statement that is being lowered, and the one behind each step.
        self.place = next(iter(definition.compartments.values())).place
        self._places: dict[str, Place] = {}

    def define(
        self,
        name: str,
        variables: tuple[Var, ...],
        value: Expr,
        over: tuple[Var, ...] = (),
        weights: Ref | None = None,
    ) -> Step:
        require_room(variables + over, limits.ARRAY_ENTRIES * (_ROOM_FOR_WEIGHTS if weights else 1))
        stage = max(self.program.stage(value), self.program.stage(weights or ONE))
        value = self._hoisted(value) if stage > Stage.CONSTANT else value
        step = Step(name, variables, value, stage, over, weights)
        self.program.steps[name], self._places[name] = step, self.place
        return step

    def forget(self) -> None:
        """Stops sharing the steps made so far."""
        self._shared.clear()

    def _fresh(self, stem: str) -> str:
        # No name in a spec holds a space.
        self._counts[stem] += 1
        return f"{stem} {self._counts[stem]}"

    def _named(self, stem: str, value: Expr) -> Ref:
        """A reference to `value` whose subscripts are just its free variables."""
        variables = free_variables(value)
        if isinstance(value, Ref) and value.subscripts == variables:
            return value
        if value not in self._shared:
            self._shared[value] = self.define(self._fresh(stem), variables, value).ref
        return self._shared[value]

    def _hoisted(self, expr: Expr) -> Expr:
        """Moves constant arrays out, so that they are computed once."""
        if isinstance(expr, Ref) or not children(expr) or not free_variables(expr):
            return expr
        if self.program.stage(expr) == Stage.CONSTANT:
            return self._named("mask" if is_condition(expr) else "constant", expr)
        return map_children(expr, self._hoisted)

    def _without_sums(self, expr: Expr) -> Expr:
        """`expr` with a step of its own for each sum, and for each curve, which is costly too."""
        expr = map_children(expr, self._inner_part)
        if is_op(expr, *CURVES):
            return self._named("curve", expr)
        return self._sum(expr.variables, expr.body) if isinstance(expr, Sum) else expr

    def _inner_part(self, expr: Expr) -> Expr:
        expr = self._without_sums(expr)
        is_long = is_op(expr, "+") and len(expr.args) > _LONGEST_INNER_ADDITION
        return self._named("total", expr) if is_long else expr

    def _factors(self, term: Expr) -> tuple[int, list[Factor]]:
        """The sign and the factors of a term. A constant guard, `if c then x`, gives a mask."""
        sign, above, below = split_product(term)
        factors: list[Factor] = [(factor, True) for factor in below]
        for factor in above:
            condition, value = split_guard(factor)
            if condition is None or self.program.stage(condition) > Stage.CONSTANT:
                factors.append((factor, False))
                continue
            inner_sign, inner = self._factors(value)
            masks = condition.args if is_op(condition, "and") else (condition,)
            sign, factors = sign * inner_sign, factors + inner + [(mask, False) for mask in masks]
        return sign, factors

    def _sum(self, variables: tuple[Var, ...], body: Expr) -> Expr:
        condition, value = split_guard(body)
        terms = split_sum(value)
        if condition is not None:
            terms = [choose(condition, term) for term in terms]
        return add(*(self._summed_term(variables, term) for term in terms))

    def _summed_term(self, variables: tuple[Var, ...], term: Expr) -> Expr:
        """Sums one variable at a time, cheapest first, so that no large array is formed."""
        sign, factors = self._factors(term)

        def holding(variable: Var) -> list[Factor]:
            return [factor for factor in factors if variable in free_variables(factor[0])]

        remaining = list(variables)
        while remaining:
            variable = min(remaining, key=lambda v: _size(free_variables(_joined(holding(v)))))
            remaining.remove(variable)
            group = holding(variable)
            total = self._contraction(variable, group) if group else num(len(variable.index))
            factors = [factor for factor in factors if factor not in group] + [(total, False)]
        return product([_joined(factors)], sign=sign)

    def _weighted(self, factors: list[Factor], most: Stage) -> tuple[Ref | None, Expr]:
        """Splits a product into weights with several indices, and the rest."""
        for stage in range(most + 1):
            wide = [f for f in factors if self.program.stage(f[0]) <= stage]
            axes = free_variables(*(f for f, _ in wide if len(free_variables(f)) > 1))
            if axes:
                wide = [f for f in wide if set() < set(free_variables(f[0])) <= set(axes)]
                rest = _joined([factor for factor in factors if factor not in wide])
                return self._named("weights", _joined(wide)), rest
        return None, _joined(factors)

    def _contraction(self, variable: Var, factors: list[Factor]) -> Ref:
        """A step that sums a product over one variable."""
        key = (variable, tuple(factors))
        if key not in self._shared:
            weights, value = None, _joined(factors)
            if self.program.stage(value) > Stage.CONSTANT:
                weights, value = self._weighted(factors, Stage.TIME)
            kept = free_variables(value, weights or ONE)
            if weights and variable in free_variables(value):
                new = [v for v in free_variables(weights) if v not in free_variables(value)]
                if new or self.program.stage(weights) == Stage.TIME:
                    value = self._named("term", value)
                    # The new axes take the place of the summed one, as in a matrix product.
                    axes = free_variables(value)
                    at = axes.index(variable)
                    kept = (*axes[:at], *new, *axes[at + 1 :])
            kept = tuple(v for v in kept if v != variable)
            self._shared[key] = self.define(
                self._fresh("total"), kept, value, (variable,), weights
            ).ref
        return self._shared[key]


def _joined(factors: list[Factor]) -> Expr:
    masks = [factor for factor, _ in factors if is_condition(factor)]
    above = [factor for factor, below in factors if not below and not is_condition(factor)]
    return guarded(masks, product(above, [factor for factor, below in factors if below]))


def _size(variables: tuple[Var, ...]) -> int:
    return math.prod(len(variable.index) for variable in variables)
