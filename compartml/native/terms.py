"""Rearranges a model's rates so that native code does less in each step.

Whatever depends on parameters alone is computed once for each member. Flows that are multiples of
the same quantity are then merged. For example,

    I -> R at gamma*I        I -> at mu*I        I -> at I/lifetime

change I by c*I, with the constant c = -(gamma + mu + 1/lifetime). That takes one multiplication,
where the flows as written take two, a division and three subtractions.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from compartml.codegen.program import Program, Stage, Step
from compartml.codegen.statements import term_of
from compartml.expr.derivative import partial
from compartml.expr.tree import (
    ZERO,
    Expr,
    Num,
    Op,
    Ref,
    Var,
    add,
    free_variables,
    map_children,
    mul,
    product,
    split_product,
    walk,
)


class Constants:
    """Collects the parts of expressions that depend on parameters alone, as new `steps`."""

    def __init__(self, program: Program) -> None:
        self._program, self._steps = program, dict[Expr, Step]()

    @property
    def steps(self) -> list[Step]:
        return list(self._steps.values())

    def taken_from(self, step: Step) -> Step:
        """The same step, which now reads its constant parts by name."""
        return step if step.stage == Stage.CONSTANT else replace(step, value=self.named(step.value))

    def named(self, expr: Expr) -> Expr:
        if not isinstance(expr, Op) or not expr.args:
            return expr
        if self._program.stage(expr) > Stage.CONSTANT:
            return map_children(expr, self.named)
        if expr not in self._steps:
            name = f" constant {len(self._steps)}"
            self._steps[expr] = Step(name, free_variables(expr), expr, Stage.CONSTANT)
        return self._steps[expr].ref


@dataclass(frozen=True)
class NetChanges:
    """What some flows together add to each compartment, at each position of `first_rate`."""

    first_rate: Step
    amounts: dict[Ref, Expr]


def net_changes(program: Program, constants: Constants) -> list[NetChanges]:
    """Flows that run over the same strata are taken together, so that they share one loop."""
    first_rates: dict[tuple[tuple[Var, ...], Ref | None], Step] = {}
    # For each loop and compartment: the varying parts of its flows, and their constant factors.
    factors: dict[str, dict[Ref, dict[Expr, list[Expr]]]] = {}
    for flow in program.flows:
        rate = flow.rate
        first = first_rates.setdefault((rate.variables, rate.weights), rate)
        constant, varying = _constant_factor(program, rate)
        members = factors.setdefault(first.name, {})
        for member, count in flow.flow.changes.items():
            terms = members.setdefault(member, {})
            terms.setdefault(varying, []).append(mul(Num(count), constant))

    def amount(terms: dict[Expr, list[Expr]]) -> Expr:
        # Simple terms come first, since the processor has their values soonest.
        ordered = sorted(terms, key=lambda varying: not isinstance(varying, Ref))
        pairs = ((add(*terms[varying]), varying) for varying in ordered)
        return Op("+", tuple(mul(*map(constants.named, pair)) for pair in pairs))

    return [
        NetChanges(first, {member: amount(terms) for member, terms in factors[first.name].items()})
        for first in first_rates.values()
    ]


def _constant_factor(program: Program, rate: Step) -> tuple[Expr, Expr]:
    """A rate as a constant times the rest. Weights stay in the rest, so as not to be copied."""
    sign, above, below = split_product(term_of(rate))

    def part(is_constant: bool) -> tuple[list[Expr], list[Expr]]:
        def belongs(factor: Expr) -> bool:
            return is_constant == (not rate.weights and program.stage(factor) == Stage.CONSTANT)

        return list(filter(belongs, above)), list(filter(belongs, below))

    return product(*part(True), sign), product(*part(False))


def partial_derivatives(program: Program, expr: Expr) -> dict[Ref, Expr]:
    """The derivative of an expression by each compartment, or step of the state, that it reads."""
    read = dict.fromkeys(node for node in walk(expr) if isinstance(node, Ref))
    derivatives = {ref: partial(expr, ref) for ref in read if program.stage(ref) == Stage.STATE}
    return {ref: derivative for ref, derivative in derivatives.items() if derivative != ZERO}
