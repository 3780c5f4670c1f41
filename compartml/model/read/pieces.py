"""Cuts the terms of an equation into pieces that can be compared between equations.

A piece is sign * coefficient * core, where only the core holds compartments. In the equation for
I, the term -(gamma + mu)*I is one piece with the coefficient gamma + mu and the core I. The term
beta*S*(I + q*A) is two pieces, with the cores S*I and S*A.

Cores are compared as they are written, apart from the order of terms and factors. Coefficients
are multiplied out into polynomials in the parameters, so that p*beta and (1 - p)*beta add up
to beta.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple, TypeGuard

from compartml.diagnostics import Place
from compartml.expr.tree import (
    ONE,
    ZERO,
    Expr,
    Num,
    Op,
    Ref,
    is_op,
    mul,
    product,
    split_product,
    split_sum,
    walk,
)
from compartml.model.definition import Definition
from compartml.model.parts import Let, Role

# A product that would multiply out to more terms than this is left whole.
_MOST_TERMS = 200
# A let with a longer sum, such as the total of many groups, is compared by its name. To write it
# out in the equation of each group would cost the square of their number.
_LONGEST_OPENED_SUM = 40


@dataclass(frozen=True)
class Equation:
    target: Ref
    value: Expr
    conditions: tuple[Expr, ...]
    place: Place

    def overlaps(self, other: Equation) -> bool:
        """Whether both give the derivative of one entry. Filters are trusted to keep apart."""
        if self.target.name != other.target.name or self.conditions or other.conditions:
            return False
        pairs = zip(self.target.subscripts, other.target.subscripts, strict=True)
        return not any(isinstance(a, Num) and isinstance(b, Num) and a != b for a, b in pairs)


@dataclass(eq=False)
class EquationTerm:
    """One of the terms that add up to an equation's right side, without its mark."""

    equation: Equation
    expr: Expr
    role: Role | None = None
    piece_count: int = 0


class Multiple(NamedTuple):
    """A number times a product of parameters, such as -2 times p*beta."""

    number: Fraction
    monomial: Expr


# A coefficient that is multiplied out: its multiples, by the `comparison_key` of each monomial.
Multiples = dict[Hashable, Multiple]


@dataclass(eq=False)
class TermPiece:
    """The product sign * coefficient * core. `multiples` add up to the coefficient."""

    term: EquationTerm
    sign: int
    coefficient: Expr
    core: Expr
    multiples: Multiples
    role: Role | None = None

    @property
    def compartment(self) -> Ref:
        """The compartment in whose equation the piece stands."""
        return self.term.equation.target

    @property
    def size(self) -> Expr:
        return mul(self.coefficient, self.core)

    def reads_own_compartment(self, definition: Definition) -> bool:
        return self.compartment.name in definition.inputs(self.core)


class _SignedProduct(NamedTuple):
    """A sign, and the factors above and below the fraction line."""

    sign: int
    above: list[Expr]
    below: list[Expr]

    def only(self, wanted: Callable[[Expr], bool]) -> Expr:
        """The product of the wanted factors, without the sign."""
        return product(filter(wanted, self.above), filter(wanted, self.below))


def pieces_of(term: EquationTerm, definition: Definition) -> list[TermPiece]:
    """The pieces that add up to a term. The term keeps their count."""
    pieces = []
    for part in _multiplied_out(term.expr, definition, term.equation.target):
        core = part.only(definition.uses_state)
        coefficient = part.only(lambda factor: not definition.uses_state(factor))
        if coefficient != ZERO:
            multiples = _multiples(coefficient, definition)
            pieces.append(TermPiece(term, part.sign, coefficient, core, multiples, term.role))
    term.piece_count = len(pieces)
    return pieces


def comparison_key(expr: Expr) -> Hashable:
    """Equal for expressions that differ only in the order of terms and factors."""
    if is_op(expr, "+"):
        terms = Counter(map(comparison_key, split_sum(expr)))
        return "+", frozenset(terms.items())
    if is_op(expr, "*", "/", "neg"):
        sign, above, below = split_product(expr)
        powers = Counter(comparison_key(factor) for factor in above if factor != ONE)
        powers.subtract(map(comparison_key, below))
        return sign, frozenset((factor, power) for factor, power in powers.items() if power)
    if isinstance(expr, Op):
        return expr.op, *map(comparison_key, expr.args)
    return expr


def combined(added: Iterable[Multiples], removed: Iterable[Multiples] = ()) -> Multiples:
    """The sum of some coefficients less the sum of others. What cancels is dropped."""
    total: Multiples = {}
    for sign, coefficients in ((1, added), (-1, removed)):
        for multiples in coefficients:
            for key, (number, monomial) in multiples.items():
                so_far = total[key].number if key in total else 0
                total[key] = Multiple(so_far + sign * number, monomial)
    return {key: multiple for key, multiple in total.items() if multiple.number}


def _multiples(coefficient: Expr, definition: Definition) -> Multiples:
    found = []
    for part in _multiplied_out(coefficient, definition, None):
        number = Fraction(part.sign)
        number *= math.prod(factor.value for factor in part.above if _is_number(factor))
        number /= math.prod(factor.value for factor in part.below if _is_number(factor))
        monomial = part.only(lambda factor: not _is_number(factor))
        # Written as a product, a single factor has the same kind of key as several.
        key = comparison_key(Op("*", (monomial,)))
        found.append({key: Multiple(number, monomial)})
    return combined(found)


def _is_number(factor: Expr) -> TypeGuard[Num]:
    """Zero is left among the symbols, since it may stand below the line."""
    return isinstance(factor, Num) and factor != ZERO


def _multiplied_out(
    expr: Expr, definition: Definition, compartment: Ref | None
) -> list[_SignedProduct]:
    """Products that add up to `expr`.

    For a term in the equation of `compartment`, only the lets and sums that hold compartments
    are opened. With None, as for a coefficient, all are.
    """

    def may_open(factor: Expr) -> bool:
        return compartment is None or definition.uses_state(factor)

    whole = _factors(expr, definition, may_open)
    is_nonlinear = sum(map(definition.uses_state, whole.above)) > 1
    terms_of_factors = []
    for factor in whole.above:
        terms = split_sum(factor) if is_op(factor, "+") and may_open(factor) else []
        if terms and compartment and _stays_whole(terms, is_nonlinear, compartment, definition):
            terms = []
        if terms:
            opened = [_multiplied_out(term, definition, compartment) for term in terms]
            terms_of_factors.append(list(itertools.chain(*opened)))
        else:
            terms_of_factors.append([_SignedProduct(1, [factor], [])])
    if math.prod(map(len, terms_of_factors)) > _MOST_TERMS:
        return [whole]
    products = []
    for chosen in itertools.product(*terms_of_factors):
        sign = whole.sign * math.prod(part.sign for part in chosen)
        above = [factor for part in chosen for factor in part.above]
        below = [factor for part in chosen for factor in part.below]
        products.append(_SignedProduct(sign, above, whole.below + below))
    return products


def _factors(
    expr: Expr, definition: Definition, may_open: Callable[[Expr], bool]
) -> _SignedProduct:
    """`expr` as one product, with the factors of each let that may be opened in its place."""

    def opened(factor: Expr) -> _SignedProduct:
        let = definition.lets.get(factor.name) if isinstance(factor, Ref) else None
        if isinstance(factor, Ref) and let and not _has_long_sum(let) and may_open(factor):
            return _factors(definition.body(factor), definition, may_open)
        return _SignedProduct(1, [factor], [])

    sign, numerator, denominator = split_product(expr)
    above, below = [], []
    for inner in map(opened, numerator):
        sign *= inner.sign
        above += inner.above
        below += inner.below
    for inner in map(opened, denominator):
        sign *= inner.sign
        above += inner.below
        below += inner.above
    return _SignedProduct(sign, above, below)


@functools.lru_cache(maxsize=256)
def _has_long_sum(let: Let) -> bool:
    return any(
        is_op(node, "+") and len(node.args) > _LONGEST_OPENED_SUM for node in walk(let.value)
    )


def _stays_whole(
    terms: list[Expr], is_nonlinear: bool, compartment: Ref, definition: Definition
) -> bool:
    """Whether a sum stands for one quantity, so that its terms are no flows of their own."""
    if not is_nonlinear:
        # The population in the births mu*(S + I + R), in the equation of S.
        return compartment in terms and all(isinstance(term, Ref) for term in terms)
    added = [term for term in terms if split_product(term)[0] > 0]
    if added and not any(map(definition.uses_state, added)):
        # The susceptibles in beta*I*(1 - I), or in beta*I*(N - I - R) with a constant N.
        return True
    # The same where N varies too.
    unsigned = [term.args[0] if is_op(term, "neg") else term for term in terms]
    are_states = all(isinstance(term, Ref) and definition.uses_state(term) for term in unsigned)
    return are_states and len(added) == 1
