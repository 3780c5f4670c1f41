"""Switches importation off: the infection that goes on when nobody is infected.

R0 belongs to a model in which infection, once absent, stays absent. So each rate into the infected
set keeps only the part that needs someone to be infected: (beta*I/N + eps)*S becomes beta*S*I/N.
The flows stay in their places, so that the two models correspond one to one.
"""

from __future__ import annotations

from dataclasses import replace

from compartml.analysis.infection.roles import Roles
from compartml.expr.tree import (
    ZERO,
    Choice,
    Expr,
    Op,
    Ref,
    Sum,
    add,
    choose,
    is_op,
    map_children,
    neg,
    product,
    split_product,
    split_sum,
    sub,
    summed,
    walk,
)
from compartml.model.definition import Definition
from compartml.model.parts import Flow
from compartml.model.probe import Probe


class _ImportationFilter:
    """Finds the part of a rate that needs someone to be infected."""

    def __init__(self, definition: Definition, infected: frozenset[str]) -> None:
        self.definition, self.infected = definition, infected
        self.vanishes = Probe(definition, lambda ref: ref.name in infected).vanishes
        self.dropped: list[Expr] = []

    def reads_infected(self, expr: Expr) -> bool:
        return not self.infected.isdisjoint(self.definition.inputs(expr))

    def carried(self, expr: Expr) -> Expr:
        """The part of `expr` that the infected carry. What it leaves out is added to `dropped`."""
        if self.vanishes(expr):
            return expr
        if not self.reads_infected(expr):
            self.dropped.append(expr)
            return ZERO
        if is_op(expr, "+") and self._is_complement(expr) and not self._rises(expr):
            # In eps - eps*I the second term only says that fewer are left to infect.
            self.dropped.append(expr)
            return ZERO
        match expr:
            case Ref():
                return self.carried(self.definition.body(expr))
            case Sum(variables, body):
                return summed(variables, self.carried(body))
            case Choice(position, options):
                return Choice(position, tuple(map(self.carried, options)))
            case Op("if", (condition, then, otherwise)):
                return choose(condition, self.carried(then), self.carried(otherwise))
            case Op("*" | "/" | "neg"):
                return self._carried_product(expr)
            case Op("+") if not self._is_complement(expr):
                return add(*map(self.carried, split_sum(expr)))
        return sub(expr, self._at_zero(expr))

    def _is_complement(self, expr: Expr) -> bool:
        """Whether the sum subtracts a term that reads the infected, as 1 - exp(-beta*I) does.

        The terms of such a sum make sense only together.
        """
        return any(split_product(t)[0] < 0 and self.reads_infected(t) for t in split_sum(expr))

    def _carried_product(self, expr: Op) -> Expr:
        """Filters the one factor that is the force of infection, and keeps the others whole."""
        sign, above, below = split_product(expr)
        rising = [factor for factor in above if self._rises(factor)]
        if not rising:
            self.dropped.append(expr)
            return ZERO
        # A population total rises with the infected too. Unlike a force of infection, it also
        # rises with the healthy, so a factor that does not is taken first.
        carrier = min(rising, key=lambda factor: self._rises(factor, among_healthy=True))
        at = above.index(carrier)
        return product([*above[:at], self.carried(carrier), *above[at + 1 :]], below, sign)

    def _rises(self, expr: Expr, among_healthy: bool = False) -> bool:
        """Whether `expr` is larger with the infected there, or else with the healthy there."""

        def level(empty: bool) -> float:
            def is_emptied(ref: Ref) -> bool:
                return empty and (ref.name in self.infected) != among_healthy

            return Probe(self.definition, is_emptied).value(expr)

        return level(False) > level(True)

    def _at_zero(self, expr: Expr) -> Expr:
        """`expr` with every infected compartment empty."""
        if not self.reads_infected(expr):
            return expr
        if isinstance(expr, Ref):
            return ZERO if expr.name in self.infected else self._at_zero(self.definition.body(expr))
        return map_children(expr, self._at_zero)


def without_importation(roles: Roles) -> Definition:
    """The model without infection that goes on when nobody is infected, flow for flow."""
    infected = frozenset(roles.infected)
    definition = _without_infected_share(roles.model, roles)
    sieve = _ImportationFilter(definition, infected)
    rates = {
        flow: sieve.carried(flow.rate)
        for flow in definition.flows
        if infected.intersection(flow.gainers) and not sieve.vanishes(flow.rate)
    }
    if not rates:
        return definition
    # Spillover may also lead to cases that never transmit. Such flows share a term with the
    # spillover into the infected set, or a parameter that nothing but spillover reads.
    dropped_terms = set(sieve.dropped)
    spillover_parameters = {name for term in dropped_terms for name in definition.inputs(term)}
    spillover_parameters -= definition.compartments.keys()
    for flow in definition.flows:
        if flow in rates or sieve.vanishes(flow.rate):
            spillover_parameters -= definition.inputs(rates.get(flow, flow.rate))

    def is_spillover(term: Expr) -> bool:
        return term in dropped_terms or not spillover_parameters.isdisjoint(definition.inputs(term))

    for flow in definition.flows:
        exposes = any((a, b) in roles.exposures for a in flow.losers for b in flow.gainers)
        if exposes and flow not in rates:
            sieve.dropped = []
            carried = sieve.carried(flow.rate)
            if any(map(is_spillover, sieve.dropped)):
                rates[flow] = carried
    return with_rates(definition, rates)


def _without_infected_share(definition: Definition, roles: Roles) -> Definition:
    """If a share p of arrivals is infected and 1 - p is not, the model with p = 0."""
    vanishes = Probe(definition, lambda ref: ref.name in roles.infected).vanishes
    entries = [flow for flow in definition.flows if not flow.losers]
    imports = [f for f in entries if set(f.gainers) & set(roles.infected) and not vanishes(f.rate)]
    shares = {
        factor
        for flow in imports
        for factor in split_product(flow.rate)[1]
        if isinstance(factor, Ref) and definition.is_constant(factor)
    }
    changed: dict[Flow, Expr] = {}
    for flow in entries:
        terms = {term for node in walk(flow.rate) for term in split_sum(node)}
        for share in (share for share in shares if flow not in imports and neg(share) in terms):
            changed[flow] = _dropping(changed.get(flow, flow.rate), neg(share))
            changed |= {f: ZERO for f in imports if share in split_product(f.rate)[1]}
    return with_rates(definition, changed) if changed else definition


def _dropping(expr: Expr, term: Expr) -> Expr:
    if is_op(expr, "+") and term in expr.args:
        return add(*(arg for arg in expr.args if arg != term))
    return map_children(expr, lambda child: _dropping(child, term))


def with_rates(definition: Definition, rates: dict[Flow, Expr]) -> Definition:
    flows = (
        replace(flow, rate=rates[flow]) if flow in rates else flow for flow in definition.flows
    )
    return replace(definition, flows=tuple(flows))
