"""The polynomial of the endemic states, as a paper prints it.

endemic_elimination.py finds it. For SEIR with births, in the force of infection lambda = beta*I:

    k1*k2*lambda + k1*k2*mu*(1 - R0) = 0,   S = births/(lambda + mu),   E = lambda*S/k1,  ...

A compartment with a long formula is written from an earlier one, as E is here. Each printed formula
is compared in numbers with the one that it was made from. A polynomial that is too long to read is
left out.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import sympy

from compartml.analysis.formulas.abbreviations import written_out
from compartml.analysis.formulas.algebra import Algebra
from compartml.analysis.formulas.calculus import evaluate
from compartml.analysis.formulas.endemic_elimination import RawPolynomial
from compartml.analysis.formulas.paper_form import common_factor
from compartml.analysis.formulas.r0_formula import R0Formula
from compartml.analysis.formulas.shorthand import Shorthand
from compartml.analysis.formulas.tidying import has_minus
from compartml.symbolic.expressions import Formula, NoFormula, Obstacle, size
from compartml.symbolic.pickling import as_written

# Names and numbers in one coefficient or compartment: before it is shortened, and in print.
_LONGEST_TO_SHORTEN, _LONGEST_IN_PRINT = 600, 160
# A compartment whose formula is longer is written from an earlier one, if that is shorter.
_LONGEST_ON_ITS_OWN = 8
# The relative difference that rounding may leave between two forms of one formula.
_AGREEMENT = 1e-6
# The value of the variable at which they are compared.
_TRIAL_VALUE = 0.37


@dataclass(frozen=True)
class EndemicPolynomial:
    """The endemic equilibria as the roots of one polynomial. Formulas are sympy expressions.

    Each positive root at which no size is negative is an equilibrium.

    Attributes:
        variable: A new symbol for a force of infection, or that of an infected compartment.
        definition: The variable in terms of the compartments.
        coefficients: In the spec's parameters, with the highest power first.
        sizes: Each compartment in terms of the variable and the parameters.
        short_definition: The definition as a paper would print it.
        short_coefficients: The same for the coefficients, which may hold R0 or its parts.
        short_sizes: The same for the sizes. Each may use the compartments before it.
        abbreviations: What the other symbols in the short forms stand for.
        nonzero: The compartments that were divided by. An equilibrium at which one of them is
            empty is not among the roots.
    """

    variable: Formula
    definition: Formula
    coefficients: list[Formula]
    sizes: dict[str, Formula]
    short_definition: Formula
    short_coefficients: list[Formula]
    short_sizes: dict[str, Formula]
    abbreviations: dict[Formula, Formula]
    nonzero: list[str]

    def __getstate__(self) -> dict[str, object]:
        return as_written(vars(self))


def as_printed(found: RawPolynomial, algebra: Algebra, r0: R0Formula | None) -> EndemicPolynomial:
    """`r0` is None if it has no formula, or is no threshold, as with importation."""
    variable = found.variable
    if max(map(size, [*found.coefficients, *found.sizes.values()])) > _LONGEST_TO_SHORTEN:
        raise NoFormula(Obstacle.TOO_LONG)
    shorthand = Shorthand(algebra, r0, found.sums, {variable: _TRIAL_VALUE})
    shorthand.expect(found.coefficients)
    plain = list(map(shorthand.short, found.coefficients))
    *higher, constant = found.coefficients
    coefficients = [*map(shorthand.with_r0, higher)]
    coefficients.append(shorthand.as_multiple_of_threshold(constant) or plain[-1])
    # Once the sums are written out, the coefficients may turn out to share one.
    shared = sympy.Mul(
        *(base**n for base, n in common_factor(plain).as_powers_dict().items() if base.is_Symbol)
    )
    plain, coefficients, exact = (
        [each / shared for each in forms] for forms in (plain, coefficients, found.coefficients)
    )
    explicit = {name: shorthand.short(formula, variable) for name, formula in found.sizes.items()}
    sizes = _from_each_other(explicit, set(found.sums))
    printed = shorthand.with_repeats_named([*coefficients, *sizes.values()], {variable, *sizes})
    coefficients = printed[: len(plain)]
    sizes = dict(zip(sizes, printed[len(plain) :], strict=True))
    if max(map(size, printed)) > _LONGEST_IN_PRINT:
        raise NoFormula(Obstacle.TOO_LONG)

    numbers = shorthand.form.numbers
    numbers |= {name: evaluate(formula, numbers) for name, formula in found.sizes.items()}
    originals = [*exact, *found.sizes.values()]
    for forms in ([*plain, *explicit.values()], printed):
        for original, form in zip(originals, forms, strict=True):
            if not _is_same(original, form, numbers):
                raise NoFormula(Obstacle.OTHER_NUMBERS)

    renamed, where = shorthand.final_names([found.definition, *printed], {})
    return EndemicPolynomial(
        variable=variable,
        definition=written_out(found.definition, found.sums),
        short_definition=renamed(found.definition),
        coefficients=[written_out(each, found.sums) for each in plain],
        sizes={name.name: written_out(each, found.sums) for name, each in explicit.items()},
        short_coefficients=list(map(renamed, coefficients)),
        short_sizes={name.name: renamed(each) for name, each in sizes.items() if name != variable},
        abbreviations=where,
        nonzero=[name.name for name in found.nonzero],
    )


def _from_each_other(sizes: dict[Formula, Formula], sums: set[Formula]) -> dict[Formula, Formula]:
    """With a long size as a multiple of an earlier one, such as I = sigma*E/k2."""
    found: dict[Formula, Formula] = {}
    for name, formula in sizes.items():
        forms = [formula]
        for other in reversed(found) if size(formula) > _LONGEST_ON_ITS_OWN else ():
            if sizes[other] == 0 or sizes[other] == other:
                continue
            multiple = formula / sizes[other]
            # It may not divide by something new that can be zero, such as p or 1 - p.
            new = _divisors(multiple) - _divisors(formula) - sums
            if all(each.is_Add and not any(map(has_minus, each.args)) for each in new):
                forms.append(multiple * other)
        found[name] = min(forms, key=size)
    return found


def _divisors(product: Formula) -> set[Formula]:
    return {base for base, power in product.as_powers_dict().items() if power < 0}


def _is_same(first: Formula, second: Formula, numbers: dict[Formula, float]) -> bool:
    """Compared on the scale of their terms, since at R0 = 1 a coefficient is zero."""

    def without_cancelling(formula: Formula) -> float:
        if formula.is_Add or formula.is_Mul:
            return (math.fsum if formula.is_Add else math.prod)(
                map(without_cancelling, formula.args)
            )
        return abs(evaluate(formula, numbers))

    difference = evaluate(first, numbers) - evaluate(second, numbers)
    return abs(difference) <= _AGREEMENT * without_cancelling(first)
