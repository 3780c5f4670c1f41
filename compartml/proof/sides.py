"""Both sides of a claim as formulas in the parameters.

For `endemic(S) = N/R0`, the formulas that the analysis found are put in for endemic(S) and R0. An
endemic size that has no formula stays a symbol, and is then eliminated through the equations of
the equilibrium. That succeeds only where one of them is linear in it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import sympy

from compartml.analysis import Algebra, Equilibrium, Results, initial_sizes, law_equations
from compartml.expr.tree import Expr, Ref, map_children, names_in, substitute
from compartml.model.claims import ClaimedComparison
from compartml.model.entries import decimal, entry_refs, position_of
from compartml.model.transforms.expand import fold
from compartml.model.values import Values
from compartml.proof.elimination import eliminated
from compartml.proof.identity import Range, is_identically_zero
from compartml.symbolic.expressions import Formula

# Formulas are evaluated twice, with these numbers of digits, to tell a small difference from lost
# digits.
_DIGITS = (60, 120)
# A true difference comes out the same both times, to this relative error.
_SAME_DIFFERENCE = 1e-6


class _ClaimAlgebra(Algebra):
    """Reads a claim, with a formula in place of each result that it names."""

    def __init__(self, results: Results, measures: Mapping[str, Formula]) -> None:
        super().__init__(results.instant.full)
        self._measures = measures
        # Registers every symbol that a result's formula may have.
        _ = self.changes, [self.constant(ref) for ref in entry_refs(self.field.values.definition)]

    def constant(self, ref: Ref) -> Formula:
        return self._measures[ref.name] if ref.name in self._measures else super().constant(ref)

    def whole(self, expr: Expr) -> Formula:
        """The formula of an expression, with no abbreviation left in it."""
        return self.written_out(self.at_start(self._without_indices(expr)))

    def _without_indices(self, expr: Expr) -> Expr:
        if self._measures.keys().isdisjoint(names_in(expr)):
            return fold(expr, self.field.values.definition)
        return map_children(expr, self._without_indices)

    def range_of(self, symbol: Formula) -> Range:
        """A parameter that is not negative is taken to stay so, unless its range says otherwise."""
        ref, values = self.parameters[symbol], self.field.values
        quantity = values.definition.parameters.get(ref.name)
        at = dict(zip(quantity.variables, ref.subscripts, strict=True)) if quantity else {}
        # An end may be written with the indices of the parameter, as in `in 0..cap[a]`.
        ends = (quantity.low, quantity.high) if quantity else (None, None)
        low, high = (None if end is None else self.whole(substitute(end, at)) for end in ends)
        if low is None and values[ref.name][position_of(ref)] >= 0:
            low = sympy.S.Zero
        return low, high


class FormulaSides:
    """Both sides of a claim, as formulas."""

    def __init__(
        self, says: ClaimedComparison, results: Results, measures: Mapping[str, Formula]
    ) -> None:
        self._algebra, self._laws = _ClaimAlgebra(results, measures), results.instant.laws
        self.left, self.right = map(self._algebra.whole, (says.left, says.right))
        # An endemic size that has no formula stands for itself.
        self.is_explicit = not any(f.has(*self._algebra.states) for f in (self.left, self.right))

    def are_identical(self, conditions: list[Formula], endemic: Equilibrium | None) -> bool:
        """`conditions` are zero, as births less deaths is in a constant population."""
        algebra = self._algebra
        numbers = algebra.numbers()
        equations: list[Formula] = []
        if endemic:
            sizes = zip(algebra.states, endemic.state.values(), strict=False)
            numbers = numbers | {state: size for state, size in sizes if size is not None}
            if not self.is_explicit:
                equations += law_equations(algebra, self._laws, initial_sizes(algebra))
                equations += algebra.changes
        # First each condition removes a parameter, and then each equation removes a size.
        parts = sympy.Tuple(self.left - self.right, *map(algebra.written_out, equations))
        zeros = list(map(algebra.written_out, conditions))
        difference, *equations = eliminated(parts, zeros, [], numbers).args
        difference = eliminated(difference, equations, algebra.states, numbers)
        return is_identically_zero(difference, self._ranges_in(difference))

    def _ranges_in(self, formula: Formula) -> dict[Formula, Range]:
        """The range of each parameter in the formula, and of each at an end of such a range."""
        ranges: dict[Formula, Range] = {}
        symbols = formula.free_symbols & self._algebra.parameters.keys()
        while symbols:
            ranges |= {s: self._algebra.range_of(s) for s in sorted(symbols, key=str)}
            ends = (end for pair in ranges.values() for end in pair if end is not None)
            symbols = {s for end in ends for s in end.free_symbols} - ranges.keys()
        return ranges

    def difference_at(self, values: Values) -> float:
        """|left - right|/(|left| + |right|), however small; 0 unless the sides surely differ."""
        refs = self._algebra.parameters
        sizes = {s: float(values[ref.name][position_of(ref)]) for s, ref in refs.items()}
        if not all(map(math.isfinite, sizes.values())):
            return 0.0
        shares = []
        for digits in _DIGITS:
            numbers = {s: sympy.Float(sympy.Rational(decimal(x)), digits) for s, x in sizes.items()}
            try:
                left, right = (f.xreplace(numbers).evalf(digits) for f in (self.left, self.right))
                shares.append(float((left - right) / (abs(left) + abs(right))))
            except (TypeError, ValueError, ZeroDivisionError):  # A side has no real value here.
                return 0.0
        return abs(shares[1]) if math.isclose(*shares, rel_tol=_SAME_DIFFERENCE) else 0.0


def formula_of(results: Results, kind: str, of: str, endemic: Equilibrium | None) -> Formula | None:
    """The formula of a result that a claim names, such as ("endemic", "I")."""
    if kind == "R0":
        return results.r0.formula
    if kind == "sensitivity":
        return results.formulas.sensitivities.get(of)
    if kind == "endemic" and endemic:
        return endemic.formulas.get(of, sympy.Symbol(of))
    return results.disease_free.formulas.get(of)
