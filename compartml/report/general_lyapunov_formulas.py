"""A Lyapunov function for the endemic state and its derivative, in the model's own symbols.

The certificate has a numbered symbol for each flow at the equilibrium. Here that is written out
again, as beta*S_star*I_star, and each weight other than 1 gets a name such as c_1.
"""

from __future__ import annotations

import sympy

from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.attraction import CheckedAttraction
from compartml.proof.checker.general.scaled import Powers, TermSum
from compartml.report.general_notation import GeneralNotation, equation
from compartml.symbolic.expressions import Formula
from compartml.symbolic.ratios import Ratio


class LyapunovFormulas:
    """Only the forms that the proof mentions are given a symbol.

    Attributes:
        G: The function x - 1 - log(x).
        sizes, stars: By the position of a form, its symbol and that of its value at equilibrium.
        named_forms: Equations that define the forms which are no compartments, such as N.
        named_weights: Equations that define the weights.
    """

    def __init__(self, checked: CheckedAttraction, notation: GeneralNotation) -> None:
        self._model, self._function, self._notation = checked.model, checked.function, notation
        self.G = sympy.Function(notation.fresh("G", "H", "Phi").name)
        self.named_forms: list[Formula] = []
        self.sizes = {at: self._symbol_of(at) for at in self._forms_in_use(checked)}
        self.stars = {at: notation.starred(size) for at, size in self.sizes.items()}
        weights: list[Ratio] = []
        for weight in (*self._function.logarithms.values(), *self._function.quadratics.values()):
            if weight not in weights and not self._written_out(weight).is_number:
                weights.append(weight)
        names = notation.fresh_numbered(len(weights), "c", "w", "q", "C")
        self._names = list(zip(weights, names, strict=True))
        self.named_weights = [equation(name, self._written_out(each)) for each, name in self._names]

    def _forms_in_use(self, checked: CheckedAttraction) -> list[int]:
        function, scaled = self._function, self._model.scaled
        own = {*function.logarithms, *function.quadratics, *(at for at, _ in function.squares)}
        sizes = self._model.states.system.sizes
        own |= {at for at, form in enumerate(self._model.forms) if form in sizes}
        terms = {at for form in own for at in scaled.derivatives.get(form, ())}
        terms |= {at for step in checked.deductions for at in step.terms}
        amounts = [*function.logarithms.values(), *function.quadratics.values()]
        for amount in (*amounts, *function.means.values(), *function.squares.values()):
            terms |= algebra.positions_in(amount)
        monomials = [*function.means, *(powers for _, powers in function.squares)]
        monomials += [scaled.monomials[at] for at in terms]
        return sorted(own | {at for powers in monomials for at, n in enumerate(powers) if n})

    def _symbol_of(self, at: int) -> Formula:
        """A compartment's own, or the name that the spec gives the form, or a new one."""
        system, form = self._model.states.system, self._model.forms[at]
        written = self._notation.formula(form)
        if written.is_Symbol:
            return written
        lets = system.equations.lets
        own = [name for name in lets if lets[name] == written and name not in system.parameters]
        if own:
            name = own[0]
        elif set(written.args) <= set(system.symbols):
            name = self._notation.fresh("N", "P", "T")
        else:
            name = self._notation.fresh("w", "z", "v")
        self.named_forms.append(equation(name, written))
        return name

    def _product(self, powers: Powers, symbols: dict[int, Formula]) -> Formula:
        return sympy.Mul(*(symbols[at] ** power for at, power in enumerate(powers) if power))

    def monomial(self, powers: Powers) -> Formula:
        """The product of the (size/size at equilibrium)^power."""
        return self._product(powers, self.sizes) / self._product(powers, self.stars)

    def term_sum(self, terms: TermSum) -> Formula:
        parts = []
        for at, count in terms.items():
            ring = self._model.states.system.ring
            amount = algebra.constant(ring, count) * self._model.coefficients[at]
            sizes = self._product(self._model.scaled.monomials[at], self.sizes)
            parts.append(self._notation.formula(amount) * sizes)
        return sympy.Add(*parts)

    def _written_out(self, amount: Ratio) -> Formula:
        """Factor by factor, so that each sum stays one of positive terms."""
        number, factors = algebra.factors(amount)
        values = {}
        for at in algebra.positions_in(amount):
            sizes = self._product(self._model.scaled.monomials[at], self.stars)
            coefficient = self._notation.formula(self._model.coefficients[at])
            values[amount.above.ring.symbols[at]] = coefficient * sizes
        parts = (sympy.factor_terms(f.as_expr().xreplace(values)) ** n for f, n in factors)
        return sympy.Mul(sympy.Rational(number.numerator, number.denominator), *parts)

    def _amount(self, amount: Ratio) -> Formula:
        """As a multiple of one of the named weights, if that is shorter."""
        options = [
            (amount, sympy.S.One),
            *((amount / weight, name) for weight, name in self._names),
        ]
        rest, name = min(options, key=lambda option: _length(option[0]))
        return name * self._written_out(rest)

    def _times_g(self, amount: Formula, argument: Formula, sign: int = 1) -> Formula:
        """Unevaluated if need be, so that G stands after a fraction and not inside it."""
        if sympy.fraction(amount)[1] == 1:
            factors = sympy.Mul.make_args(sign * amount) if not amount.is_Add else (sign, amount)
        else:
            factors = (sign, amount)
        return sympy.Mul(*(each for each in factors if each != 1), self.G(argument), evaluate=False)

    def function_terms(self) -> list[Formula]:
        terms = []
        for at, weight in self._function.logarithms.items():
            size, star = self.sizes[at], self.stars[at]
            terms.append(self._times_g(self._amount(weight) * star, size / star))
        for at, weight in self._function.quadratics.items():
            size, star = self.sizes[at], self.stars[at]
            terms.append(self._amount(weight) * (size - star) ** 2 / (2 * star))
        return terms

    def derivative_terms(self) -> list[Formula]:
        """None of them is positive."""
        means, squares = self._function.means, self._function.squares
        terms = [
            self._times_g(self._amount(a), self.monomial(powers), -1) for powers, a in means.items()
        ]
        for (at, powers), amount in squares.items():
            offset = (self.sizes[at] - self.stars[at]) ** 2 / self.stars[at] ** 2
            terms.append(-offset * self.monomial(powers) * self._amount(amount))
        return terms


def _length(ratio: Ratio) -> int:
    """How many symbols it is written with."""
    return sum(sum(monomial) for poly in (ratio.above, *ratio.below) for monomial in poly)
