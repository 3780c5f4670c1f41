"""Writes a group of results with the abbreviations of R0, and with R0 itself where it fits.

The endemic polynomial and the condition for a backward bifurcation are worked out with a temporary
symbol for each sum of parameters. Here they are made readable. With k1 = gamma + mu, k2 = mu + r:

    k1*k2 - gamma*r       becomes  mu*(k1 + r)        which is plainly positive
    mu*k1 - beta*births   becomes  mu*k1*(1 - R0)

In the end a sum gets the name that it has in R0, or that of a `let`, or the next free number. One
that appears only once, and a difference such as 1 - p, is written in.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import sympy

from compartml.analysis.formulas.abbreviations import (
    lets_by_value,
    needed_by,
    numbered_names,
    repeated_sums,
    symbols_in,
    written_out,
)
from compartml.analysis.formulas.algebra import Algebra
from compartml.analysis.formulas.calculus import evaluate
from compartml.analysis.formulas.paper_form import PaperForm, regrouped, sum_of
from compartml.analysis.formulas.r0_formula import R0Formula
from compartml.analysis.formulas.tidying import has_minus, has_root, tidy
from compartml.numerics.budget import if_affordable
from compartml.symbolic.expressions import Formula, expanded, factored, paid, size

# A form that costs more to find is done without.
_STEPS_FOR_A_FORM = 40_000
# A longer sum is not multiplied out in search of a better form.
_LONGEST_TO_REGROUP = 60
# In a sum that is longer than this, the factors of the other results are looked for.
_LONG_SUM = 20


@dataclass(frozen=True)
class ThresholdFactor:
    """A formula that is zero at R0 = 1, and positive just below it."""

    # Such as 1 - R0^2, and the same in the parameters.
    shown: Formula
    value: Formula


def r0_symbol(algebra: Algebra) -> Formula:
    """R0, unless the spec has a name of its own that looks like it."""
    original = algebra.field.values.definition
    declared = {*original.compartments, *original.parameters, *original.lets}
    return sympy.Symbol("R0" if declared.isdisjoint({"R0", "R_0"}) else "R0_model")


def thresholds_of(r0: R0Formula, symbol: Formula) -> list[ThresholdFactor]:
    """One for R0, which is shown as `symbol`, or one for each strain."""
    parts = {part.symbol: part.full for part in r0.parts}
    has_strains = any(part.origin.is_strain for part in r0.parts)
    numbers = {symbol: r0.outline}
    if has_strains:
        numbers = parts if len(parts) > 1 else {symbol: parts[r0.outline]}
    found = []
    for name, number in numbers.items():
        power = 1
        if number.is_Pow and number.exp.is_Rational and number.exp.p == 1:
            number, power = number.base, number.exp.q
        if not has_root(number):
            found.append(ThresholdFactor(1 - name**power, 1 - number.xreplace(parts)))
        elif number.is_Mul and number.args[0] == sympy.S.Half:
            # The root (trace + sqrt(d))/2 is 1 where 1 - trace + (trace^2 - d)/4 is 0.
            terms = sympy.Add.make_args(number.args[1])
            trace = sympy.Add(*(term for term in terms if not has_root(term)))
            shown = expanded(1 - trace + (trace**2 - (number.args[1] - trace) ** 2) / 4)
            found.append(ThresholdFactor(shown, shown.xreplace(parts)))
    return found


class Shorthand:
    """`sums` says what each temporary symbol stands for, and `numbers` has every other value."""

    def __init__(
        self,
        algebra: Algebra,
        r0: R0Formula | None,
        sums: dict[Formula, Formula],
        numbers: dict[Formula, float],
    ) -> None:
        self._algebra, self._r0, self.sums = algebra, r0, dict(sums)
        self._lets = lets_by_value(algebra)
        self.form = PaperForm(algebra, (r0.numbers if r0 else {}) | algebra.numbers() | numbers)
        self.form.define(sums)
        self.r0_symbol = r0_symbol(algebra)
        self._factors: dict[Formula, Formula] = {}
        self.thresholds = []
        if r0 is not None and r0.parts:
            self.form.numbers[self.r0_symbol] = evaluate(r0.outline, r0.numbers)
            self.thresholds = [
                ThresholdFactor(each.shown, self.in_symbols(each.value))
                for each in thresholds_of(r0, self.r0_symbol)
            ]
        differences = self.form.differences.values()
        self._differences = {s: total for s, total in sums.items() if total in differences}
        # The sums that may keep a name. The symbol of a population has its final name already.
        self._named = {s: f for s, f in sums.items() if _is_temporary(s) and f not in differences}

    def expect(self, products: list[Formula]) -> None:
        """Notes the factors of these products, since a long sum is often made of the same ones."""
        bases = (base for product in products for base in product.as_powers_dict())
        for base in bases:
            if (
                base.is_Add
                and not any(map(has_minus, base.args))
                and base not in self._factors.values()
            ):
                self._factors[sympy.Symbol(f"factor {len(self._factors):03}")] = base

    def in_symbols(self, formula: Formula) -> Formula:
        """With the symbol of each sum and population in its place."""
        symbols = {total: symbol for symbol, total in self.sums.items()}
        for name, meaning in self._r0.where.items() if self._r0 else ():
            if meaning.is_number and meaning in symbols and name not in self.sums:
                formula = formula.xreplace({name: symbols[meaning]})
        return paid(formula).xreplace({f: s for f, s in symbols.items() if not f.is_number})

    def without_sums(self, formula: Formula) -> Formula:
        return written_out(formula, self._named | self._differences)

    def in_groups(self, total: Formula) -> Formula:
        """A sum in the parameters, with the symbol of each sum that a group of its terms makes."""
        return regrouped(total, self._named | self._differences)

    def short(self, product: Formula, variable: Formula | None = None) -> Formula:
        """Each factor in its easiest form. One that holds `variable` is ordered by its powers."""
        factors = []
        for factor in sympy.Mul.make_args(self.form.with_positive_factors(product)):
            base, power = factor.as_base_exp()
            if base.is_Add and variable is not None and base.has(variable):
                by_power = sympy.collect(paid(base, 5), variable, evaluate=False).items()
                base = sum_of(self.short(part) * each for each, part in by_power)
            elif base.is_Add and power.is_Integer:
                base = self._short_sum(base)
            factors.append(base**power)
        return self.form.with_positive_factors(sympy.Mul(*factors).xreplace(self._differences))

    def _short_sum(self, total: Formula) -> Formula:
        def in_other_groups() -> Formula:
            groups = self._named | self.form.differences
            factors = []
            for factor in sympy.Mul.make_args(factored(self.without_sums(total))):
                base, power = factor.as_base_exp()
                factors.append(_gains_less_losses(regrouped(base, groups)) ** power)
            return sympy.Mul(*factors).xreplace(self.form.differences)

        def by_known_factors() -> Formula:
            others = {
                s: factor for s, factor in self._factors.items() if factor not in (total, -total)
            }
            short = {symbol: tidy(factor) for symbol, factor in others.items()}
            return (
                _gains_less_losses(regrouped(total, others))
                .xreplace(short)
                .xreplace(self._differences)
            )

        forms = [_gains_less_losses(total).xreplace(self._differences)]
        if size(total) > _LONG_SUM and self._factors:
            forms += filter(None, [if_affordable(_STEPS_FOR_A_FORM, by_known_factors)])
        if size(total) <= _LONGEST_TO_REGROUP and not total.free_symbols.isdisjoint(self.sums):
            forms += filter(None, [if_affordable(_STEPS_FOR_A_FORM, in_other_groups)])
        return min(map(self.form.with_positive_factors, forms), key=self.form.effort)

    def as_multiple_of_threshold(self, product: Formula) -> Formula | None:
        """Such as k1*k2*(1 - R0), if `product` is zero exactly at R0 = 1."""
        for threshold in self.thresholds:
            quotient = product / threshold.value
            for form in (quotient, self.without_sums(quotient)):
                rest = if_affordable(_STEPS_FOR_A_FORM, partial(factored, form))
                # If nothing has cancelled, the threshold's own numerator is still below the line.
                if rest is not None and not _has_difference_below(rest, self._positive_sums):
                    return self.short(self.in_symbols(rest)) * threshold.shown
        return None

    @property
    def _positive_sums(self) -> set[Formula]:
        return {sign * total for total in self.sums.values() for sign in (1, -1)}

    def with_r0(self, product: Formula) -> Formula:
        """The short form, with what is subtracted as a multiple of R0 if that reads better."""
        plain = self.short(product)
        sums = [f for f in sympy.Mul.make_args(product) if f.is_Add and any(map(has_minus, f.args))]
        if len(sums) != 1 or len(self.thresholds) != 1:
            return plain
        (total,), (threshold,) = sums, self.thresholds
        rest = self.short(product / total)
        if any(map(has_minus, sympy.Mul.make_args(rest))):
            total, rest = -total, -rest
        gains, losses = gains_and_losses(total)
        ratio = if_affordable(_STEPS_FOR_A_FORM, lambda: factored(losses / (1 - threshold.value)))
        if ratio is None or _has_difference_below(ratio, set()):
            return plain
        other = rest * sum_of(
            [self.short(factored(gains)), -self.short(ratio) * (1 - threshold.shown)]
        )
        return min(plain, other, key=self.form.effort)

    def with_repeats_named(self, formulas: list[Formula], variables: set[Formula]) -> list[Formula]:
        """With a new symbol for each long sum of positive terms that they repeat."""
        variables = variables | symbols_in(each.shown for each in self.thresholds)
        symbols: dict[Formula, Formula] = {}
        for total in repeated_sums(formulas):
            if total.free_symbols.isdisjoint(variables) and not any(map(has_minus, total.args)):
                symbol = sympy.Symbol(f"repeated {len(self.sums):03}")
                self.sums[symbol] = self._named[symbol] = total.xreplace(symbols)
                self.form.define({symbol: total})
                symbols[total] = symbol
        return [paid(formula).xreplace(symbols) for formula in formulas]

    def final_names(
        self, formulas: list[Formula], meanings: dict[Formula, Formula]
    ) -> tuple[Callable[[Formula], Formula], dict[Formula, Formula]]:
        """What gives each of `formulas` its final symbols, and what those stand for.

        `meanings` explains any further names, such as S_0.
        """
        in_r0 = self._r0.where if self._r0 else {}
        known = {expanded(self._algebra.written_out(f)): s for s, f in in_r0.items() if f.is_Add}
        known = self._lets | known
        written = [*formulas, *needed_by(symbols_in(formulas), self.sums).values()]
        counts = Counter(part for each in written for part in sympy.preorder_traversal(each))
        numbered = numbered_names(self._algebra, taken=in_r0)
        final, where = {}, dict(in_r0)
        for symbol, total in self.sums.items():
            if not _is_temporary(symbol):
                where[symbol] = total
            elif symbol in self._named and (name := known.get(expanded(total))):
                final[symbol] = name
            elif symbol in self._named and counts[symbol] > 1:
                final[symbol] = next(numbered)
                where[final[symbol]] = total
            else:
                final[symbol] = total

        def renamed(formula: Formula) -> Formula:
            return written_out(formula, final)

        where = {s: renamed(f) for s, f in (where | meanings | self._algebra.abbreviations).items()}
        return renamed, needed_by(symbols_in(map(renamed, formulas)), where)


def gains_and_losses(total: Formula) -> tuple[Formula, Formula]:
    """The sum of the terms that are added, and that of those that are subtracted."""
    gains = sympy.Add(*(term for term in sympy.Add.make_args(total) if not has_minus(term)))
    return gains, gains - total


def _gains_less_losses(total: Formula) -> Formula:
    """Tidied, but with at most one minus sign, so that a reader can compare the two sides."""
    gains, losses = gains_and_losses(total)
    if gains == 0 or losses == 0:
        return tidy(total)
    return sum_of([tidy(gains), *(-term for term in sympy.Add.make_args(tidy(losses)))])


def _is_temporary(symbol: Formula) -> bool:
    """A temporary name has a space in it, so that no spec can have it."""
    return " " in symbol.name


def _has_difference_below(product: Formula, allowed: set[Formula]) -> bool:
    below = (
        factor.base for factor in sympy.Mul.make_args(product) if factor.is_Pow and factor.exp < 0
    )
    return any(
        each.is_Add and any(map(has_minus, each.args)) and each not in allowed for each in below
    )
