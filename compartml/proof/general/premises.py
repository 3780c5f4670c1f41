"""Finds what a theorem must assume beyond its condition on R0.

There are two kinds of premise. A sign that could not be shown may need an inequality, as
(1 - p)*beta*S*I >= 0 needs p <= 1. Or a process that stands in the way may be switched off, as by
delta = 0 for deaths from the disease.
"""

from __future__ import annotations

import itertools
from fractions import Fraction

import sympy

from compartml.proof.checker.basics import Rejected, common_sign, constant_of
from compartml.proof.checker.general import algebra, example
from compartml.proof.checker.general.certificate import StoredPremise, read_premise
from compartml.proof.checker.general.equations import ModelEquations, Premise
from compartml.proof.checker.general.rewriting import Relation, Rewriting
from compartml.proof.checker.general.setting import Setting
from compartml.proof.checker.general.signs import Domain
from compartml.proof.checker.general.statements import When
from compartml.proof.checker.general.states import SignNotShown
from compartml.proof.checker.general.stored import StoredRatio, stored_in_factors
from compartml.proof.checker.general.system import GeneralSystem
from compartml.proof.general.populations import gainers, losers
from compartml.symbolic.expressions import Formula
from compartml.symbolic.factoring import factor_list
from compartml.symbolic.polynomials import Monomial, Poly
from compartml.symbolic.ratios import Ratio

# A premise with more terms than this is of no use to a reader.
_MOST_TERMS = 12
# For one sign, this many rewritings are looked at for the shortest premises.
_MOST_REWRITINGS = 20
# Example values are rounded to the fewest of these significant digits that will do.
_DIGITS = (1, 2, 4)


def stored_premise(premise: Premise) -> StoredPremise:
    def side(formula: Formula) -> StoredRatio:
        ring = algebra.ring_of(tuple(sorted(formula.free_symbols, key=str)) or (sympy.Symbol("x"),))
        return stored_in_factors(algebra.ratio_of(formula, ring), Domain())

    if premise.relation == "=":
        return {"left": side(premise.larger), "relation": "=", "right": side(premise.smaller)}
    left, right = side(premise.smaller), side(premise.larger)
    return {"left": left, "relation": "<" if premise.relation == ">" else "<=", "right": right}


def zero_premise(parameter: Formula) -> StoredPremise:
    return stored_premise(Premise(parameter, "=", sympy.S.Zero))


def sign_premises(equations: ModelEquations) -> list[StoredPremise]:
    """0 < p, for each parameter that the spec lets be negative. For the rest it goes unsaid."""
    numbers, found = equations.numbers, list[Formula]()
    found += [symbol for symbol, value in numbers.items() if value < 0]
    found += [p.larger for p in equations.ranges if p.larger.is_Symbol and p.smaller.is_negative]
    read = set[Formula]().union(*(flow.rate.free_symbols for flow in equations.flows))
    return [
        stored_premise(Premise(p, ">", sympy.S.Zero)) for p in dict.fromkeys(found) if p in read
    ]


def share_premises(system: GeneralSystem) -> list[StoredPremise]:
    """p < 1, for each factor such as 1 - p that would otherwise let a rate be negative."""
    factors = (f for terms in system.terms for term in terms for f, _ in factor_list(term.above)[1])
    found = []
    for factor in dict.fromkeys(factors):
        remainder = factor.quo_ground(constant_of(factor)) if constant_of(factor) else None
        if remainder is None or system.compartments_in(Ratio(factor)):
            continue
        is_share = common_sign(remainder - 1) < 0
        if is_share and system.domain.samples.signs(remainder) == {1, -1}:
            found.append(_inequality(remainder, ">"))
    return found


def is_implied(system: GeneralSystem, stored: StoredPremise) -> bool:
    """Whether an inequality holds for all the values that the system is about."""
    premise = read_premise(stored)
    difference = system.ratio(premise.larger - premise.smaller)
    holds = system.domain.is_positive if premise.relation == ">" else system.domain.is_nonnegative
    return holds(difference)


def inequalities_for(system: GeneralSystem, needed: SignNotShown) -> list[StoredPremise]:
    """Premises on the parameters alone that would give the sign. Empty if none is found."""
    below = needed.domain.sign(Ratio(needed.ratio.denominator))
    if below is None or not needed.ratio:
        return []
    found = needed.domain.rewritings(needed.ratio.above * below.direction)
    options = (
        _open_factors(system, each, needed.relation)
        for each in itertools.islice(found, _MOST_REWRITINGS)
    )
    usable = [polys for polys in options if polys and max(map(len, polys)) <= _MOST_TERMS]
    if not usable:
        return []
    polys = min(usable, key=lambda polys: sum(map(len, polys)))
    return [_inequality(poly, needed.relation) for poly in polys]


def _inequality(poly: Poly, relation: Relation) -> StoredPremise:
    gains = poly.new({monomial: amount for monomial, amount in poly.items() if amount > 0})
    return stored_premise(Premise(gains.as_expr(), relation, (gains - poly).as_expr()))


def _open_factors(
    system: GeneralSystem, rewriting: Rewriting, relation: Relation
) -> list[Poly] | None:
    """What must be positive for every coefficient to be so. None if one of them never is."""
    ring, domain = rewriting.poly.ring, system.domain
    is_parameter = [symbol in system.parameters for symbol in ring.symbols]
    groups: dict[Monomial, Poly] = {}
    for monomial, amount in rewriting.poly.items():
        own = tuple(
            power if kept else 0 for power, kept in zip(monomial, is_parameter, strict=True)
        )
        rest = tuple(a - b for a, b in zip(monomial, own, strict=True))
        groups.setdefault(rest, ring.zero.new({}))[own] = amount
    found: list[Poly] = []
    for coefficient in groups.values():
        # With several terms, one that is zero leaves the sum positive.
        must_be_positive = relation == ">" and len(groups) == 1
        if (domain.is_positive if must_be_positive else domain.is_nonnegative)(Ratio(coefficient)):
            continue
        number, factors = factor_list(coefficient)
        wanted = ring(1 if number > 0 else -1)
        for factor, count in factors:
            sign = domain.sign(Ratio(factor))
            is_open = sign is None or (must_be_positive and not sign.is_strict)
            wanted *= (factor if sign is None or is_open else ring(sign.direction)) ** (count % 2)
        if 1 not in domain.samples.signs(wanted):
            return None
        if wanted not in found:
            found.append(wanted)
    return found


def importing_parameters(equations: ModelEquations, system: GeneralSystem) -> list[Formula]:
    """Parameters that must be zero for there to be a state without disease."""
    nobody, chosen = dict.fromkeys(system.infected, system.zero), list[Formula]()
    for counts, rate in zip(system.counts, system.rates, strict=True):
        try:
            imported = algebra.substituted(rate, nobody)
        except Rejected:
            continue
        if imported and not nobody.keys().isdisjoint(counts):
            factors = [f.as_expr() for f, _ in factor_list(imported.above)[1] if len(f) == 1]
            switches = [symbol for symbol in factors if symbol in equations.parameters]
            if switches and set(switches).isdisjoint(chosen):
                chosen.append(min(switches, key=lambda symbol: _flows_stopped(system, symbol)))
    return chosen


def _flows_stopped(system: GeneralSystem, symbol: Formula) -> int:
    """How many flows would stop if this parameter were zero."""
    at = system.ring.symbols.index(symbol)
    return sum(all(monomial[at] for monomial in rate.above) for rate in system.rates)


def complicating_parameters(setting: Setting) -> list[Formula]:
    """Those that only drive processes which a simpler model would lack, the likeliest first.

    Such a process takes from a class that is empty without disease, or from nobody. It is a death
    from the disease, a return to the susceptible, a reinfection, a birth of infected offspring, or
    a rate that saturates.
    """
    system, state = setting.system, setting.threshold.state
    ranks: dict[Formula, int] = {}
    essential = set[Formula]()
    for counts, rate in zip(system.counts, system.rates, strict=True):
        sources, targets = losers(counts), gainers(counts)
        read = system.compartments_in(rate)
        is_linear = len(read) == 1 and not system.compartments_in(rate / system.sizes[read[0]])
        in_denominator = {s for factor in rate.below for s in algebra.symbols_in(Ratio(factor))}
        rank = None
        if sources and not any(state[at] for at in sources):
            if not targets:
                rank = 0
            elif not is_linear:
                rank = 1
            elif all(state[at] for at in targets):
                rank = 2
        elif not sources and is_linear and read == targets and not state[read[0]]:
            rank = 3
        elif not sources and all(state[at] for at in targets) and _is_from_the_rest(setting, rate):
            rank = 2
        for symbol in algebra.symbols_in(rate):
            is_whole_rate = not is_linear and symbol not in in_denominator
            if rank is not None:
                ranks[symbol] = max(rank, ranks.get(symbol, 0))
            elif is_whole_rate or is_linear or not read:
                essential.add(symbol)
            else:
                ranks.setdefault(symbol, 4)
    found = [s for s in ranks if s not in essential and s in system.equations.parameters]
    return sorted(found, key=ranks.__getitem__)


def _is_from_the_rest(setting: Setting, rate: Ratio) -> bool:
    """Whether it is a constant times a class that the spec leaves out, as omega*(1 - S - I) is."""
    compartments_in = setting.system.compartments_in
    return any(not compartments_in(rate / bound) for bound in setting.region.bounds)


def example_values(
    system: GeneralSystem, setting: Setting | None, when: When
) -> dict[str, str] | None:
    """Round values that meet the premises, with R0 on the side of 1 that `when` says."""
    domain, side = system.domain, 0
    if setting is not None and when != "always":
        side = 1 if when == "R0 > 1" else -1
        domain = setting.above_one if side > 0 else setting.below_one
    columns = {symbol.name: domain.samples.of(symbol) for symbol in system.parameters}
    for digits, point in itertools.product(_DIGITS, range(len(domain.samples))):
        data = {name: str(Fraction(f"{c[point]:.{digits}g}")) for name, c in columns.items()}
        values = example.read_values(system, data)
        if example.meets_conditions(system, values) and (
            setting is None or not side or example.side_of_one(setting.threshold, values) == side
        ):
            return data
    return None
