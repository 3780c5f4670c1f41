"""A model's rates and what it assumes, as formulas in which every parameter is a symbol.

Strata are written out, so each entry of an array is a parameter of its own. A parameter that the
spec writes from others, as in `gamma = 1/period`, is replaced by that formula. Nothing here depends
on the premises of a theorem; `system` adds those.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import sympy

from compartml.analysis import Algebra, ModelAtInstant, initial_sizes
from compartml.expr.tree import Expr, Ref, Var, num, substitute
from compartml.model.entries import position_of
from compartml.model.parts import Assumption
from compartml.model.transforms.expand import fold, instances
from compartml.proof.checker.general.rewriting import Relation
from compartml.symbolic.expressions import Formula


@dataclass(frozen=True)
class Premise:
    """larger > smaller, or with >= or =. An equation with one parameter on the left fixes that."""

    larger: Formula
    relation: Relation
    smaller: Formula

    @property
    def fixes(self) -> Formula | None:
        is_alone = self.larger.is_Symbol and self.larger not in self.smaller.free_symbols
        return self.larger if self.relation == "=" and is_alone else None


@dataclass(frozen=True)
class SymbolicFlow:
    rate: Formula
    # By how much one event changes each compartment.
    counts: dict[Formula, Formula]
    is_infection: bool


class ModelEquations:
    """The model of `instant` with its values forgotten.

    Attributes:
        keeps_totals: Whether a closed population keeps the spec's size, and gets no symbol for it.
        states, infected: The symbols of all compartments, and of the infected ones.
        start: Each compartment's initial size.
        ties: The formula of each parameter that the spec writes from others.
        ranges: That each parameter lies strictly inside its range.
        assumed: The spec's `assume` lines.
        regions: The spec's `region` lines, each as a formula that is not negative.
        lets: What each let stands for, if it is constant or a rate reads it.
        parameters: The entry of the spec that each parameter's symbol stands for.
    """

    def __init__(self, instant: ModelAtInstant, keeps_totals: bool = False) -> None:
        self.keeps_totals = keeps_totals
        self.instant, self._algebra = instant, Algebra(instant.full)
        algebra, model, roles = self._algebra, instant.structure.model, instant.structure.roles
        self.states = algebra.states
        self.infected = [sympy.Symbol(name) for name in roles.infected]
        self.flows = []
        for flow, rate in zip(model.flows, algebra.rates, strict=True):
            counts = {
                sympy.Symbol(member.name): sympy.Rational(count.numerator, count.denominator)
                for member, count in flow.changes.items()
            }
            whole = algebra.written_out(rate)
            self.flows.append(SymbolicFlow(whole, counts, roles.is_infection(flow)))
        self.start = dict(zip(self.states, initial_sizes(algebra), strict=True))
        self.regions = [-self._of(region.excess) for region in model.regions]
        self.lets = {sympy.Symbol(name): self._of(Ref(name)) for name in model.lets}
        spec = instant.values.definition
        for name, let in spec.lets.items():
            if not let.shape and spec.is_constant(let.value):
                self.lets.setdefault(sympy.Symbol(name), algebra.constant(Ref(name)))
        self.ties = dict(self._ties())
        self.ranges = list(self._ranges())
        assumptions = instant.values.definition.assumptions
        self.assumed = [premise for each in assumptions for premise in self.premises_of(each)]

    @property
    def parameters(self) -> dict[Formula, Ref]:
        return self._algebra.parameters

    @property
    def numbers(self) -> dict[Formula, float]:
        """The spec's value of each parameter. Where it gives none, the value is made up."""
        values = self.instant.values
        return {s: float(values[ref.name][position_of(ref)]) for s, ref in self.parameters.items()}

    def _of(self, expr: Expr) -> Formula:
        return self._algebra.written_out(self._algebra.of(expr))

    def _constant(self, expr: Expr, levels: dict[Var, Expr]) -> Formula:
        """An expression of the spec as it was written, at these levels of its indices."""
        return self._algebra.at_start(
            fold(substitute(expr, levels), self.instant.values.definition)
        )

    def _ties(self) -> Iterator[tuple[Formula, Formula]]:
        definition = self.instant.values.definition
        for name, parameter in definition.parameters.items():
            if name in definition.driving_inputs and not parameter.shape:
                value = self._algebra.constant(Ref(name))
                if value != sympy.Symbol(name):
                    yield sympy.Symbol(name), value

    def _ranges(self) -> Iterator[Premise]:
        for name, parameter in self.instant.values.definition.parameters.items():
            if not parameter.ends:
                continue
            for position in np.ndindex(parameter.shape):
                subscripts = tuple(map(num, position))
                levels = dict[Var, Expr](zip(parameter.variables, subscripts, strict=True))
                value = self._algebra.constant(Ref(name, subscripts))
                if parameter.low is not None:
                    yield Premise(value, ">", self._constant(parameter.low, levels))
                if parameter.high is not None:
                    yield Premise(self._constant(parameter.high, levels), ">", value)

    def premises_of(self, assumption: Assumption) -> Iterator[Premise]:
        """One for each combination of the levels that it is about."""
        values = self.instant.values
        for levels in instances(assumption.variables):
            only_if = assumption.filter
            if only_if is None or values.of(substitute(only_if, levels)):
                larger = self._constant(assumption.larger, levels)
                smaller = self._constant(assumption.smaller, levels)
                if assumption.relation == "=" and not larger.is_Symbol:
                    larger, smaller = smaller, larger
                yield Premise(larger, assumption.relation, smaller)
