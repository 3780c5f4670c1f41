"""Chooses, among equal forms of a formula, one whose sign a reader can see.

tidying.py looks for a short form. This module also knows the model's values and how its rates are
written, and uses them in three ways:

    (u - 1)*(eps - 1)       becomes  (1 - u)*(1 - eps)        each factor is positive at the values
    d + s - d*p             becomes  s + d*(1 - p)            if a rate has the factor 1 - p
    b*p/k1 + b*(1 - p)/k2   becomes  b*(p/k1 + (1 - p)/k2)    a sum over routes stays a sum

A *difference* is a sum of parameters with a minus sign that the spec writes itself, such as 1 - p.
The values only choose the form. Every form equals the original at all values.

`charge` and `paid` count work against the limit on algebra (numerics/budget.py), and raise when it
is used up. `paid` returns its formula unchanged.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import sympy

from compartml.analysis.formulas.algebra import Algebra
from compartml.analysis.formulas.calculus import evaluate
from compartml.analysis.formulas.tidying import has_minus, has_root, tidy
from compartml.numerics.budget import charge, if_affordable
from compartml.symbolic.expressions import Formula, expanded, factored, paid, size

# A minus sign, or a fraction within a denominator, is as hard to read as this many more names.
_COST_OF_A_MINUS, _COST_OF_NESTING = 4, 4
# A sum is put over one denominator only if that saves more than this many names.
_WORTH_REARRANGING = 2
# A longer sum is left in the form that it has, since other forms are slow to find.
_LONGEST_TO_REARRANGE = 100
# So is one that costs more than this to factor.
_STEPS_TO_FACTOR = 100_000


class PaperForm:
    """`numbers` holds the value of every symbol in the formulas that are to be rewritten."""

    def __init__(self, algebra: Algebra, numbers: dict[Formula, float]) -> None:
        self.numbers = dict(numbers)
        written = [*algebra.rates, *algebra.abbreviations.values()]
        sums = {part for each in written for part in paid(each, 0.1).atoms(sympy.Add)}
        constant = [each for each in sums if each.free_symbols.isdisjoint(algebra.states)]
        found = {self._the_positive_way(each) for each in constant if _has_both_signs(each)}
        # Each difference, under a symbol that stands for it while it must not be multiplied out.
        self.differences = {
            sympy.Symbol(f"difference {at}"): each
            for at, each in enumerate(sorted(found, key=sympy.default_sort_key))
        }
        self._best: dict[Formula, Formula] = {}

    def _the_positive_way(self, difference: Formula) -> Formula:
        """1 - p - q stays as it is, also if made-up values of p and q add up to more than 1."""
        has_positive_number = difference.as_coeff_Add()[0] > 0
        is_negative = evaluate(difference, self.numbers) < 0
        return -difference if is_negative and not has_positive_number else difference

    def define(self, meanings: Mapping[Formula, Formula]) -> None:
        """Adds the values of new symbols. Each may use the earlier ones."""
        for symbol, meaning in meanings.items():
            self.numbers[symbol] = evaluate(meaning, self.numbers)

    def best(self, formula: Formula) -> Formula:
        """The easiest to read of a few equal forms. A product is rewritten factor by factor."""
        if formula.is_Mul:
            product = sympy.Mul(*map(self.best, formula.args))
            return self.with_positive_factors(_cancelled_within(product))
        if formula.is_Pow and formula.exp.is_Integer:
            base = self.best(formula.base)
            if formula.exp < 0 and _has_fraction_in_a_sum(base):
                base = self._as_one_fraction(base)
            return self.with_positive_factors(base**formula.exp)
        if not formula.is_Add or formula in self.differences.values() or has_root(formula):
            return formula
        if formula not in self._best:
            found = sum_of(map(self.best, formula.args))
            other = self._as_one_fraction(formula)
            if self.effort(other) + _WORTH_REARRANGING < self.effort(found):
                found = other
            self._best[formula] = self.with_positive_factors(found)
        return self._best[formula]

    def _as_one_fraction(self, formula: Formula) -> Formula:
        if size(formula) > _LONGEST_TO_REARRANGE or has_root(formula):
            return formula
        found = if_affordable(_STEPS_TO_FACTOR, lambda: tidy(factored(formula)))
        return formula if found is None else self.with_differences(found)

    def effort(self, formula: Formula) -> int:
        """How hard it is to read, counted in names."""
        hidden = paid(formula, 0.5).xreplace({v: k for k, v in self.differences.items()})
        minus_signs = nested = 0
        for part in sympy.preorder_traversal(hidden):
            if part.is_Add:
                minus_signs += sum(map(has_minus, part.args))
            elif _is_denominator(part):
                nested += any(map(_is_denominator, part.base.atoms(sympy.Pow)))
        return size(formula) + _COST_OF_A_MINUS * minus_signs + _COST_OF_NESTING * nested

    def with_differences(self, product: Formula) -> Formula:
        """With the spec's differences restored in each factor, where that reads better."""
        factors = []
        for factor in sympy.Mul.make_args(self.with_positive_factors(product)):
            base, power = factor.as_base_exp()
            if base.is_Add and power.is_Integer and self.differences:
                grouped = regrouped(base, self.differences)
                if not grouped.free_symbols.isdisjoint(self.differences):
                    base = min(base, tidy(grouped).xreplace(self.differences), key=self.effort)
            factors.append(base**power)
        return sympy.Mul(*factors)

    def with_positive_factors(self, product: Formula) -> Formula:
        """With each sum that is a factor turned round if it is negative."""
        number, rest = paid(product, 0.3).as_coeff_Mul()
        factors = [factor.as_base_exp() for factor in sympy.Mul.make_args(rest)]
        turnable = [at for at, (base, n) in enumerate(factors) if base.is_Add and n.is_Integer]

        def turn(at: int) -> Formula:
            """Turns one factor round, and gives the sign by which that changes the product."""
            base, power = factors[at]
            factors[at] = -base, power
            return sympy.S.NegativeOne**power

        for at in turnable:
            if self.is_negative(factors[at][0]):
                number *= turn(at)
        # If the whole is negative here, one factor takes the sign: (a - b), not -(b - a).
        for at in turnable:
            base, power = factors[at]
            is_free = _has_both_signs(base) and base not in self.differences.values()
            if number < 0 and power.is_odd and is_free:
                number *= turn(at)
        return sympy.Mul(number, *(base**power for base, power in factors))

    def is_negative(self, total: Formula) -> bool:
        """Whether a sum reads better turned round."""
        if not _has_both_signs(total):
            return has_minus(total.args[0])
        if total in self.differences.values() or -total in self.differences.values():
            return total not in self.differences.values()
        value = evaluate(total, self.numbers)
        # At u = 1 the value does not tell 1 - u from u - 1.
        return value < 0 if value else bool(total.as_coeff_Add()[0] < 0)


def _magnitude(number: Formula) -> float:
    return abs(float(number))


def _has_both_signs(total: Formula) -> bool:
    return len(set(map(has_minus, total.args))) == 2


def _is_denominator(part: Formula) -> bool:
    return bool(part.is_Pow and part.exp.is_negative)


def _cancelled_within(product: Formula) -> Formula:
    """n*(a + b/n) as a*n + b, if some term of the sum is left with no fraction."""
    factors = sympy.Mul.make_args(product)
    for total in (factor for factor in factors if factor.is_Add):
        for symbol in (factor for factor in factors if factor.is_Symbol):
            if any(sympy.fraction(term)[1] == symbol for term in total.args):
                inside = sympy.Add(*(symbol * term for term in total.args))
                if size(inside) <= size(total):
                    return product / total / symbol * inside
    return product


def _has_fraction_in_a_sum(formula: Formula) -> bool:
    sums = (factor for factor in sympy.Mul.make_args(formula) if factor.is_Add)
    return any(_is_denominator(part) for total in sums for part in total.atoms(sympy.Pow))


def common_factor(products: list[Formula]) -> Formula:
    """The factors that all the products have, each to the power nearest to zero."""
    charge(20 * len(products))
    first, *others = (product.as_powers_dict() for product in products)
    shared = []
    for base, power in first.items():
        powers = [power, *(other.get(base, sympy.S.Zero) for other in others)]
        if all(each.is_Integer and each * power > 0 for each in powers):
            shared.append(base ** min(powers, key=_magnitude))
    return sympy.Mul(*shared)


def divided(product: Formula, divisor: Formula) -> Formula:
    """The quotient, factor by factor. sympy's own division does not cancel an `if`."""
    powers = dict(product.as_powers_dict())
    for base, power in divisor.as_powers_dict().items():
        powers[base] = powers.get(base, sympy.S.Zero) - power
    return sympy.Mul(*(base**power for base, power in powers.items() if power != 0))


def sum_of(terms: Iterable[Formula]) -> Formula:
    """Their sum with the common factor outside, but not over one denominator."""
    total = sympy.Add(*terms)
    if not total.is_Add:
        return total
    # A number would be multiplied into the sum again.
    shared = common_factor(list(paid(total).args)).as_coeff_Mul()[1]
    return shared * sympy.Add(*(divided(term, shared) for term in total.args))


def regrouped(total: Formula, meanings: Mapping[Formula, Formula]) -> Formula:
    """`total` multiplied out, with a symbol for each group of terms that is a multiple of its sum.

    With k = gamma + mu, a*gamma + a*mu + b*mu becomes a*k + b*mu. No term changes its sign.
    """
    amounts = dict(expanded(total).as_coefficients_dict())
    for symbol, meaning in sorted(meanings.items(), key=lambda item: -size(item[1])):
        if not meaning.is_Add or not meaning.free_symbols <= total.free_symbols:
            continue
        parts = dict(expanded(meaning).as_coefficients_dict())
        while group := _group_of(parts, amounts):
            cofactor, scale = group
            for part, amount in parts.items():
                amounts[cofactor * part] -= scale * amount
            amounts[cofactor * symbol] = amounts.get(cofactor * symbol, sympy.S.Zero) + scale
            amounts = {term: amount for term, amount in amounts.items() if amount}
    return sympy.Add(*(amount * term for term, amount in amounts.items()))


def _group_of(
    parts: dict[Formula, Formula], amounts: dict[Formula, Formula]
) -> tuple[Formula, Formula] | None:
    """A product and a number such that each of `parts`, times both, is among the terms."""
    first = max(parts, key=sympy.default_sort_key)
    for term in sorted(amounts, key=sympy.default_sort_key):
        charge(10)
        if not first.free_symbols <= term.free_symbols:
            continue
        charge(20 * len(parts))
        cofactor = term / first
        scales = [amounts.get(cofactor * part, 0) / amount for part, amount in parts.items()]
        if all(scale * scales[0] > 0 for scale in scales):
            return cofactor, min(scales, key=_magnitude)
    return None
