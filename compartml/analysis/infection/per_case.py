"""Rewrites rates so that their derivatives are rates per case under the present conditions.

The effective reproduction number needs F and V away from the disease-free state. There the plain
derivative of beta*S*I/N by I also counts the I inside N. Holding every factor but the one that
carries the infection gives beta*S/N, the rate at which each case infects.
"""

from __future__ import annotations

from fractions import Fraction

from compartml.analysis.infection.importation import with_rates
from compartml.analysis.infection.roles import Roles
from compartml.expr.functions import RISING_FUNCTIONS
from compartml.expr.tree import (
    Expr,
    Num,
    Op,
    Ref,
    Sum,
    choose,
    div,
    is_op,
    map_children,
    mul,
    product,
    split_product,
)
from compartml.model.definition import Definition
from compartml.model.probe import Probe

# A compartment above this size holds someone to divide a rate among.
_ANY = Num(Fraction(1, 10**100))


def per_case(definition: Definition, roles: Roles) -> Definition:
    infected = frozenset(roles.infected)
    rewriter = _Rewriter(definition, infected)
    rates = {}
    for flow in definition.flows:
        if infected.intersection(flow.gainers + flow.losers):
            own = (ref for ref, count in flow.changes.items() if count < 0 and ref.name in infected)
            source = None if roles.is_infection(flow) else next(own, None)
            rates[flow] = rewriter.per_case(flow.rate, source)
            if source is not None and not roles.is_linear(flow):
                # Capped treatment has slope zero, but still removes a share of the cases.
                share = mul(_held(div(flow.rate, source)), source)
                rates[flow] = choose(Op(">", (source, _ANY)), share, rates[flow])
    return with_rates(definition, rates)


class _Rewriter:
    def __init__(self, definition: Definition, infected: frozenset[str]) -> None:
        self.definition, self.infected = definition, infected
        self.vanishes = Probe(definition, lambda ref: ref.name in infected).vanishes

    def reads_infected(self, expr: Expr) -> bool:
        return not self.infected.isdisjoint(self.definition.inputs(expr))

    def per_case(self, expr: Expr, own: Ref | None) -> Expr:
        """`expr` with all factors held but the one that carries the infection."""
        match expr:
            case Ref(name) if name in self.definition.lets and self.reads_infected(expr):
                return self.per_case(self.definition.body(expr), own)
            case Op("*" | "/" | "neg"):
                sign, above, below = split_product(expr)
                carriers = [factor for factor in above if self.vanishes(factor)]
                if not carriers:  # Part of a sum that vanishes only as a whole: 1 - exp(-x).
                    return map_children(expr, lambda child: self.per_case(child, own))
                at = above.index(own if own in carriers else carriers[0])
                kept = list(map(_held, above))
                kept[at] = self.per_case(above[at], own)
                return product(kept, map(_held, below), sign)
            case Op("if", (condition, then, otherwise)):
                return choose(condition, self.per_case(then, own), self.per_case(otherwise, own))
        if isinstance(expr, Sum) or is_op(expr, "+", *RISING_FUNCTIONS):
            return map_children(expr, lambda child: self.per_case(child, own))
        return expr


def _held(expr: Expr) -> Expr:
    return Op("held", (expr,))
