"""Multiplies a rate out into terms, so that the way in which it was grouped no longer matters.

A term is a sign, a coefficient, and a product of factors that read the compartments. The rate
beta*(N - I)*I/N, with a parameter N, has the terms +(beta*N/N)*I and -(beta/N)*I*I.

A factor that cannot be multiplied out, such as min(v, k*S) or 1 - exp(-beta*I), stays whole.
It still says which compartments must be occupied for it to be positive. Values of parameters
play no part, and indices are ignored: a stratified compartment counts as one.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace

from compartml.expr.tree import (
    ONE,
    ZERO,
    Choice,
    Expr,
    Num,
    Op,
    Ref,
    Sum,
    choose,
    is_op,
    num,
    product,
    split_product,
    split_sum,
    sub,
)
from compartml.model.definition import Definition
from compartml.model.probe import Probe

# A set of compartments that must all be occupied.
Needs = frozenset[str]
NOTHING: Needs = frozenset()
# A product with more terms than this keeps its longest sums whole, which loses no dependence.
_MOST_TERMS = 400
# So does one with more factors than this, as repeated squaring through lets would give.
_MOST_FACTORS = 120
# Other powers stay whole too.
_SMALL_POWERS: dict[Expr, int] = {num(power): power for power in (1, 2, 3)}


@dataclass(frozen=True, eq=False)
class TermFactor:
    """One for each distinct expression, so that factors compare by identity."""

    expr: Expr
    number: int
    # The factor is positive if the compartments in any one of these sets are occupied.
    needs: tuple[Needs, ...] = ()
    # The sets whose filling makes it rise from its value at the empty state, and fall.
    rises: tuple[Needs, ...] = ()
    falls: tuple[Needs, ...] = ()
    reads_state: bool = False
    is_linear: bool = False


Factors = tuple[TermFactor, ...]


@dataclass(frozen=True)
class Term:
    """sign * (above/below) * (factors/divisors), where the `guards` hold."""

    sign: int = 1
    above: Factors = ()
    below: Factors = ()
    factors: Factors = ()
    divisors: Factors = ()
    # Conditions on time, indices or parameters, each as 1 or 0.
    guards: Factors = ()

    @functools.cached_property
    def form(self) -> tuple[Factors, Factors]:
        """How it depends on the state: beta*S*I/N and 2*I*S/N have the same form."""
        return _ordered(self.factors), _ordered(self.divisors)

    @functools.cached_property
    def magnitude(self) -> Hashable:
        """Equal for terms that differ in sign at most."""
        return self.form, *map(_ordered, (self.above, self.below, self.guards))

    @property
    def parameters(self) -> frozenset[TermFactor]:
        """The factors of the coefficient that are not plain numbers."""
        return frozenset(factor for factor in self.above if not isinstance(factor.expr, Num))

    @property
    def reads_state(self) -> bool:
        return bool(self.factors or self.divisors)

    @property
    def is_linear(self) -> bool:
        """True of a constant too."""
        if self.divisors or len(self.factors) > 1:
            return False
        return all(factor.is_linear for factor in self.factors)

    @functools.cached_property
    def needs(self) -> tuple[Needs, ...]:
        """The term is not zero if the compartments in any one of these sets are occupied."""
        return _together(factor.needs for factor in self.factors)

    def times(self, other: Term) -> Term:
        return Term(
            self.sign * other.sign,
            self.above + other.above,
            self.below + other.below,
            self.factors + other.factors,
            self.divisors + other.divisors,
            self.guards + other.guards,
        )

    @property
    def expr(self) -> Expr:
        above = (factor.expr for factor in self.above + self.guards + self.factors)
        return product(above, (factor.expr for factor in self.below + self.divisors), self.sign)


def _ordered(factors: Factors) -> Factors:
    return tuple(sorted(factors, key=lambda factor: factor.number))


def _together(options: Iterable[Iterable[Needs]]) -> tuple[Needs, ...]:
    """What a product needs, given what each of its factors needs."""
    found = [NOTHING]
    for choices in options:
        found = list(dict.fromkeys(a | b for a, b in itertools.product(found, choices)))
        if len(found) > _MOST_TERMS**2:
            found = sorted(found, key=len)[: _MOST_TERMS**2]
    return tuple(found)


def _cancelled(terms: Iterable[Term]) -> list[Term]:
    """Without the pairs that cancel exactly, as in N - I where N is S + I."""
    terms = list(terms)
    if len({term.sign for term in terms}) < 2:
        return terms
    net: Counter[Hashable] = Counter()
    for term in terms:
        net[term.magnitude] += term.sign
    kept = []
    for term in terms:
        if net[term.magnitude] * term.sign > 0:
            net[term.magnitude] -= term.sign
            kept.append(term)
    return kept


class Expander:
    def __init__(self, definition: Definition) -> None:
        self._definition = definition
        self._lets: dict[tuple[Ref, bool], list[Term]] = {}
        self._factors: dict[Hashable, TermFactor] = {}
        self._sizes: dict[TermFactor, float] = {}
        self._empty = Probe(definition, lambda _: True)

    def terms(self, expr: Expr, opens_constants: bool = False) -> list[Term]:
        """With `opens_constants`, as for equations, a coefficient such as 1 - p is opened too.

        Otherwise it is one factor, which is taken to be positive.
        """
        if isinstance(expr, Num):
            size = abs(expr.value)
            above = () if size == 1 else (self._whole(Num(size)),)
            return [Term(1 if expr.value > 0 else -1, above)] if size else []
        if isinstance(expr, Ref) and expr.name in self._definition.lets:
            if (expr, opens_constants) not in self._lets:
                body = self._definition.body(expr)
                self._lets[expr, opens_constants] = self.terms(body, opens_constants)
            return self._lets[expr, opens_constants]
        if is_op(expr, "*", "/", "neg"):
            return self._of_product(*split_product(expr), opens_constants)
        if is_op(expr, "+"):
            return self._of_sum(expr, opens_constants)
        if is_op(expr, "if"):
            return self._of_choice(expr, opens_constants)
        if is_op(expr, "^") and expr.args[1] in _SMALL_POWERS:
            copies = [expr.args[0]] * _SMALL_POWERS[expr.args[1]]
            return self._of_product(1, copies, [], opens_constants)
        if opens_constants and is_op(expr, "exp") and self._fades_from_one(expr):
            # So that S - S*exp(-beta*I) is S*(1 - exp(-beta*I)).
            return [Term(), self._single(sub(ONE, expr)).times(Term(-1))]
        return [self._single(expr)]

    def _fades_from_one(self, exponential: Op) -> bool:
        terms = self.terms(exponential.args[0])
        return bool(terms) and all(term.sign < 0 and NOTHING not in term.needs for term in terms)

    def is_linear(self, expr: Expr) -> bool:
        return all(term.is_linear for term in self.terms(expr))

    def coefficient(self, term: Term) -> float:
        """Its size when each parameter has an arbitrary value. Equal sizes are no accident."""
        for factor in term.above + term.below:
            if factor not in self._sizes:
                self._sizes[factor] = self._empty.value(factor.expr) or 1.0
        above, below = (
            math.prod(map(self._sizes.__getitem__, f)) for f in (term.above, term.below)
        )
        return above / below if below else math.inf

    def _of_product(
        self, sign: int, above: list[Expr], below: list[Expr], opens_constants: bool
    ) -> list[Term]:
        above, below = self._without_common_totals(above, below)
        parts = [self.terms(factor, opens_constants) for factor in above]
        while math.prod(map(len, parts)) > _MOST_TERMS and sum(len(p) > 1 for p in parts) > 1:
            longest = max(range(len(parts)), key=lambda at: len(parts[at]))
            parts[longest] = [self._single(above[longest])]
        found = [Term(sign)]
        for part in [*parts, *([self._inverse(factor)] for factor in below)]:
            found = [left.times(right) for left in found for right in part]
        if any(len(t.above + t.below + t.factors + t.divisors) > _MOST_FACTORS for t in found):
            return [self._single(product(above, below)).times(Term(sign))]
        return found

    def _without_common_totals(
        self, above: list[Expr], below: list[Expr]
    ) -> tuple[list[Expr], list[Expr]]:
        """In N*x/N with N = S + I, the S and the I are no causes of anything."""
        above, below = list(above), list(below)
        for divisor in list(below):
            terms = self.terms(divisor)
            if divisor in above and len(terms) > 1 and any(term.reads_state for term in terms):
                above.remove(divisor)
                below.remove(divisor)
        return above, below

    def _inverse(self, expr: Expr) -> Term:
        terms = self.terms(expr)
        term = terms[0] if len(terms) == 1 and not terms[0].guards else self._single(expr)
        return Term(term.sign, term.below, term.above, term.divisors, term.factors)

    def _of_sum(self, expr: Op, opens_constants: bool) -> list[Term]:
        parts = (self.terms(part, opens_constants) for part in split_sum(expr))
        terms = _cancelled(itertools.chain.from_iterable(parts))
        if not any(term.reads_state for term in terms):
            is_opened = len(terms) < 2 or (opens_constants and len(terms) <= _MOST_TERMS)
            return terms if is_opened else [self._single(expr)]
        # The two terms of 1 - exp(-x) or 1 - K/(K + x) make sense only together.
        if any(term.sign < 0 and term.reads_state and NOTHING in term.needs for term in terms):
            return [self._single(expr)]
        return terms

    def _of_choice(self, expr: Op, opens_constants: bool) -> list[Term]:
        """Each branch times a factor that is 1 where the branch is taken."""
        condition, then, otherwise = expr.args
        if not self._definition.uses_state(expr):
            return [self._single(expr)]
        found = []
        for branch, values in ((then, (ONE, ZERO)), (otherwise, (ZERO, ONE))):
            switch = self._whole(choose(condition, *values))
            where = Term(factors=(switch,)) if switch.reads_state else Term(guards=(switch,))
            found += [term.times(where) for term in self.terms(branch, opens_constants)]
        return found

    def _single(self, expr: Expr) -> Term:
        factor = self._whole(expr)
        return Term(factors=(factor,)) if factor.reads_state else Term(above=(factor,))

    def _whole(self, expr: Expr) -> TermFactor:
        """`expr` as one factor."""
        if isinstance(expr, Ref) and expr.name in self._definition.lets:
            if expr not in self._factors:
                self._factors[expr] = self._whole(self._definition.body(expr))
            return self._factors[expr]
        identity = self._identity(expr)
        if identity not in self._factors:
            factor = TermFactor(expr, len(self._factors))
            if self._definition.uses_state(expr):
                factor = self._with_dependence(factor)
            self._factors[identity] = replace(factor, number=len(self._factors))
        return self._factors[identity]

    def _identity(self, expr: Expr) -> Hashable:
        """Equal for expressions that differ only in their lets and in the order of their parts."""
        if is_op(expr, "+"):
            return "+", frozenset(Counter(map(self._whole, self._summands(expr))).items())
        if is_op(expr, "*", "/", "neg"):
            sign, above, below = split_product(expr)
            return sign, *(_ordered(tuple(map(self._whole, side))) for side in (above, below))
        if isinstance(expr, Op):
            return expr.op, *map(self._whole, expr.args)
        return expr

    def _summands(self, expr: Expr) -> list[Expr]:
        """The terms of a sum, with the lets that are themselves sums opened one level."""
        found = []
        for part in split_sum(expr):
            if isinstance(part, Ref) and part.name in self._definition.lets:
                found += split_sum(self._definition.body(part))
            else:
                found.append(part)
        return found

    def _with_dependence(self, factor: TermFactor) -> TermFactor:
        expr = factor.expr
        if isinstance(expr, Ref):
            own = (frozenset([expr.name]),)
            return replace(factor, needs=own, rises=own, reads_state=True, is_linear=True)
        if is_op(expr, "if") and not any(map(self._definition.uses_state, expr.args[1:])):
            # A switch says when something happens. It is never the cause.
            return replace(factor, needs=(NOTHING,), reads_state=True)
        rises, falls = self._trends(expr)
        if is_op(expr, "min"):
            needs = _together(self._positive(arg) for arg in expr.args)
        elif is_op(expr, "max"):
            needs = tuple(option for arg in expr.args for option in self._positive(arg))
        elif isinstance(expr, Sum | Choice):
            needs = tuple(option for part in _inner_parts(expr) for option in self._positive(part))
        else:
            needs = rises if self._empty.vanishes(expr) else (NOTHING, *rises)
        is_linear = (isinstance(expr, Sum | Choice) or is_op(expr, "+")) and all(
            self.is_linear(part) for part in _inner_parts(expr)
        )
        needs = tuple(dict.fromkeys(needs or falls or [NOTHING]))
        return TermFactor(expr, factor.number, needs, rises, falls, True, is_linear)

    def _positive(self, expr: Expr) -> list[Needs]:
        return [option for term in self.terms(expr) if term.sign > 0 for option in term.needs]

    def _trends(self, expr: Expr) -> tuple[tuple[Needs, ...], tuple[Needs, ...]]:
        """The sets whose filling makes `expr` rise, and those that make it fall."""
        trends: dict[int, list[Needs]] = {1: [], -1: []}
        for part, direction in self._monotone_parts(expr):
            for term in self.terms(part):
                sign = direction * term.sign
                if NOTHING not in term.needs:
                    trends[sign] += term.needs
                    continue
                for factors, way in ((term.factors, sign), (term.divisors, -sign)):
                    for factor in factors:
                        trends[way] += factor.rises
                        trends[-way] += factor.falls
        return tuple(dict.fromkeys(trends[1])), tuple(dict.fromkeys(trends[-1]))

    def _monotone_parts(self, expr: Expr) -> list[tuple[Expr, int]]:
        """The arguments of `expr`, each with 1 if `expr` rises with it and -1 if it falls."""
        if is_op(expr, "^"):
            base, power = expr.args
            is_inverse = split_product(power)[0] < 0
            return [
                (base, -1 if is_inverse else 1),
                (power, -1 if self._empty.value(base) < 1 else 1),
            ]
        if is_op(expr, "*", "/", "neg"):
            _, above, below = split_product(expr)
            return [(part, 1) for part in above] + [(part, -1) for part in below]
        return [(part, 1) for part in _inner_parts(expr)]


def _inner_parts(expr: Expr) -> tuple[Expr, ...]:
    if isinstance(expr, Sum):
        return (expr.body,)
    if isinstance(expr, Choice):
        return expr.options
    if is_op(expr, "if"):
        return expr.args[1:]
    return expr.args if isinstance(expr, Op) else ()
