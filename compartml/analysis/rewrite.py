"""Variants of a model that the next-generation method needs."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

from compartml.analysis.infected import Roles
from compartml.model.definition import Definition, Flow
from compartml.model.expr import (
    ZERO,
    Choice,
    Expr,
    Num,
    Op,
    Ref,
    Sum,
    add,
    choose,
    div,
    is_op,
    map_children,
    mul,
    neg,
    product,
    split_product,
    split_sum,
    sub,
    summed,
    walk,
)
from compartml.model.probe import Probe

_ANY = Num(Fraction(1, 10**100))


class _Splitter:
    """Finds the part of a rate that needs someone to be infected."""

    def __init__(self, definition: Definition, infected: frozenset[str]) -> None:
        self.definition, self.infected = definition, infected
        self.vanishes = Probe(definition, lambda ref: ref.name in infected).vanishes
        self.dropped: list[Expr] = []

    def reads_infected(self, expr: Expr) -> bool:
        return not self.infected.isdisjoint(self.definition.inputs(expr))

    def carried(self, expr: Expr) -> Expr:
        if self.vanishes(expr):
            return expr
        if not self.reads_infected(expr):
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

    def _is_complement(self, expr: Op) -> bool:
        """As 1 - exp(-x), whose terms make sense only together."""
        return any(split_product(t)[0] < 0 and self.reads_infected(t) for t in split_sum(expr))

    def _carried_product(self, expr: Op) -> Expr:
        sign, above, below = split_product(expr)
        rising = [factor for factor in above if self._rises(factor)]
        if not rising:
            self.dropped.append(expr)
            return ZERO
        # A force of infection reads fewer healthy compartments than a population total.
        carrier = min(rising, key=lambda factor: self._rises(factor, among_healthy=True))
        at = above.index(carrier)
        return product([*above[:at], self.carried(carrier), *above[at + 1 :]], below, sign)

    def _rises(self, expr: Expr, among_healthy: bool = False) -> bool:
        def level(empty: bool) -> float:
            chosen = lambda ref: empty and (ref.name in self.infected) != among_healthy  # noqa: E731
            return Probe(self.definition, chosen).value(expr)

        return level(False) > level(True)

    def _at_zero(self, expr: Expr) -> Expr:
        if not self.reads_infected(expr):
            return expr
        if isinstance(expr, Ref):
            return ZERO if expr.name in self.infected else self._at_zero(self.definition.body(expr))
        return map_children(expr, self._at_zero)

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
                kept = [self.per_case(f, own) if i == at else _held(f) for i, f in enumerate(above)]
                return product(kept, map(_held, below), sign)
            case Op("if", (condition, then, otherwise)):
                return choose(condition, self.per_case(then, own), self.per_case(otherwise, own))
        if isinstance(expr, Sum) or is_op(expr, "+", "exp", "atan", "tanh", "log"):
            return map_children(expr, lambda child: self.per_case(child, own))
        return expr


def _held(expr: Expr) -> Expr:
    return Op("held", (expr,))


def without_importation(definition: Definition, roles: Roles) -> Definition:
    """The model without infection that goes on when nobody is infected, flow for flow."""
    infected = frozenset(roles.infected)
    definition = _without_infected_share(definition, roles)
    splitter = _Splitter(definition, infected)
    rates = {
        flow: splitter.carried(flow.rate)
        for flow in definition.flows
        if infected.intersection(flow.gainers) and not splitter.vanishes(flow.rate)
    }
    if not rates:
        return definition
    # Spillover may also lead to cases that never transmit. Those flows share its terms.
    dropped = set(splitter.dropped)
    marks = {name for term in dropped for name in definition.inputs(term)}
    kept = [
        rates.get(flow, flow.rate)
        for flow in definition.flows
        if flow in rates or splitter.vanishes(flow.rate)
    ]
    marks -= {name for rate in kept for name in definition.inputs(rate)} | set(
        definition.compartments
    )
    for flow in definition.flows:
        exposes = any((a, b) in roles.exposures for a in flow.losers for b in flow.gainers)
        if exposes and flow not in rates:
            splitter.dropped = []
            carried = splitter.carried(flow.rate)
            if any(term in dropped or marks & definition.inputs(term) for term in splitter.dropped):
                rates[flow] = carried
    return _with_rates(definition, rates)


def _without_infected_share(definition: Definition, roles: Roles) -> Definition:
    """If a share p of arrivals is infected and 1 - p is not, the model with p = 0."""
    vanishes = Probe(definition, lambda ref: ref.name in roles.infected).vanishes
    entries = [flow for flow in definition.flows if not flow.losers]
    imports = [f for f in entries if set(f.gainers) & set(roles.infected) and not vanishes(f.rate)]
    factors = [set(split_product(flow.rate)[1]) for flow in imports]
    shares = (
        {f for f in set.intersection(*factors) if isinstance(f, Ref) and definition.is_constant(f)}
        if imports
        else set()
    )
    changed: dict[Flow, Expr] = {}
    for flow in entries:
        terms = {term for node in walk(flow.rate) for term in split_sum(node)}
        if share := next((share for share in shares if neg(share) in terms), None):
            changed |= dict.fromkeys(imports, ZERO) | {flow: _dropping(flow.rate, neg(share))}
    return _with_rates(definition, changed) if changed else definition


def _dropping(expr: Expr, term: Expr) -> Expr:
    if is_op(expr, "+") and term in expr.args:
        return add(*(arg for arg in expr.args if arg != term))
    return map_children(expr, lambda child: _dropping(child, term))


def per_case(definition: Definition, roles: Roles) -> Definition:
    """The same rates, but their derivatives are rates per case under the present conditions.

    So beta*S*I/N has the slope beta*S/N in I, although N counts I too.
    """
    infected = frozenset(roles.infected)
    splitter = _Splitter(definition, infected)
    rates = {}
    for flow in definition.flows:
        if infected.intersection(flow.gainers + flow.losers):
            own = (ref for ref, count in flow.changes.items() if count < 0 and ref.name in infected)
            source = None if roles.is_infection(flow) else next(own, None)
            rates[flow] = splitter.per_case(flow.rate, source)
            if source is not None and not roles.wiring.sketcher.is_linear(flow.rate):
                # Capped treatment has slope zero, but still removes a share of the cases.
                share = mul(_held(div(flow.rate, source)), source)
                rates[flow] = choose(Op(">", (source, _ANY)), share, rates[flow])
    return _with_rates(definition, rates)


def _with_rates(definition: Definition, rates: dict[Flow, Expr]) -> Definition:
    flows = (
        replace(flow, rate=rates[flow]) if flow in rates else flow for flow in definition.flows
    )
    return replace(definition, flows=tuple(flows))
