"""Decides whether a claimed formula, such as `R0 = beta/gamma`, is the model's own.

It holds only if algebra shows both sides to be the same function within the parameters' ranges.
It fails only if there are values within those ranges at which the sides differ. Agreement at any
number of values leaves it undecided.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import sympy

from compartml.analysis import Algebra, Equilibrium, Results, initial_sizes, law_equations
from compartml.errors import CompartmlError
from compartml.expr.tree import Expr, Ref, map_children, names_in, substitute
from compartml.model.claims import ClaimedComparison
from compartml.model.entries import decimal, entry_refs, position_of
from compartml.model.transforms.expand import fold
from compartml.model.values import Values, uses
from compartml.notation.formulas import formula_text
from compartml.numerics.budget import Stop
from compartml.proof.comparisons import compared, equilibria_of
from compartml.proof.identity import Range, eliminated, is_identically_zero
from compartml.symbolic.expressions import Formula, Reason, attempt

# How far each trial moves all the parameters, as a factor either way.
_SPREADS = (1.02, 1.1, 1.1, 1.5, 1.5, 2, 2, 3, 3, 5)
# Further trials move one parameter alone by these factors, to reach the other side of a `max`.
_LEAPS = (30, 1 / 30, 1e4, 1e-4, 1e12, 1e-12)
_MOST_LEAPS_ANALYSED, _FEWEST_TRIALS = 30, 3
_STEPS = 3_000_000
# Formulas are evaluated twice, to tell a small difference from lost digits.
_DIGITS = (60, 120)
Given = dict[str, np.ndarray]


@dataclass(frozen=True)
class FormulaOutcome:
    holds: bool | None
    detail: str
    premises: list[str] = field(default_factory=list)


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
        ends = (quantity.low, quantity.high) if quantity else (None, None)
        low, high = (None if end is None else self.whole(substitute(end, at)) for end in ends)
        if low is None and values[ref.name][position_of(ref)] >= 0:
            low = sympy.S.Zero
        return low, high


class _Sides:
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
        algebra, difference = self._algebra, self.left - self.right
        equations: list[Formula] = []
        if endemic and not self.is_explicit:
            equations += [*law_equations(algebra, self._laws, initial_sizes(algebra))]
            equations += algebra.changes
        sizes = zip(algebra.states, endemic.state.values() if endemic else (), strict=False)
        numbers = algebra.numbers() | {state: size for state, size in sizes if size is not None}
        parts = sympy.Tuple(difference, *map(algebra.written_out, equations))
        zeros = list(map(algebra.written_out, conditions))
        difference, *equations = eliminated(parts, zeros, [], numbers).args
        difference = eliminated(difference, equations, algebra.states, numbers)
        ranges: dict[Formula, Range] = {}
        symbols = difference.free_symbols & self._algebra.parameters.keys()
        while symbols:
            ranges |= {s: self._algebra.range_of(s) for s in sorted(symbols, key=str)}
            ends = (end for pair in ranges.values() for end in pair if end is not None)
            symbols = {s for end in ends for s in end.free_symbols} - ranges.keys()
        return is_identically_zero(difference, ranges)

    def gap_at(self, values: Values) -> float:
        """The relative difference, however small; 0 if it is not sure that there is one."""
        refs = self._algebra.parameters
        sizes = {s: float(values[ref.name][position_of(ref)]) for s, ref in refs.items()}
        if not all(map(math.isfinite, sizes.values())):
            return 0.0
        gaps = []
        for digits in _DIGITS:
            numbers = {s: sympy.Float(sympy.Rational(decimal(x)), digits) for s, x in sizes.items()}
            try:
                left, right = (f.xreplace(numbers).evalf(digits) for f in (self.left, self.right))
                gaps.append(float((left - right) / (abs(left) + abs(right))))
            except (TypeError, ValueError, ZeroDivisionError):  # A side has no real value here.
                return 0.0
        return abs(gaps[1]) if math.isclose(*gaps, rel_tol=1e-6) else 0.0


def _measure(results: Results, kind: str, of: str, endemic: Equilibrium | None) -> Formula | None:
    r0 = results.r0.formula
    if kind == "R0":
        return r0
    if kind == "sensitivity":
        return results.formulas.sensitivities.get(of)
    if kind == "endemic" and endemic:
        return endemic.formulas.get(of, sympy.Symbol(of))
    return results.disease_free.formulas.get(of)


class FormulaReferee:
    """For a claim whose sides agree at the present values, or that has no values."""

    def __init__(self, says: ClaimedComparison, results: Results) -> None:
        self._says, self._results, self._values = says, results, results.instant.values
        self._equilibria = equilibria_of(says, results)
        self._conditions = [*results.formulas.conditions]
        self._conditions += [c for each in self._equilibria if each for c in each.conditions]
        self._stops: list[Stop] = []

    def verdict(self) -> FormulaOutcome:
        agreed = 0
        for given in self._spread_trials():
            same, detail = self._analysed(given)
            if same is False:
                return FormulaOutcome(False, detail)
            agreed += bool(same)
        if self._says.tolerance is not None:
            if agreed < _FEWEST_TRIALS:
                return FormulaOutcome(None, "the result exists at too few other values to compare")
            return FormulaOutcome(
                True, f"it is within the tolerance at {agreed} other sets of values"
            )
        found = list(map(self._sides, self._equilibria))
        pairs = [(sides, at) for sides, at in zip(found, self._equilibria, strict=True) if sides]
        known = [sides for sides, _ in pairs if sides.is_explicit]
        # The result's formula is then that of one side of a switch only.
        model = self._results.structure.model
        switches = any(model.switches_on_state(flow.rate) for flow in model.flows)
        if not switches and any(itertools.starmap(self._is_identity, pairs)):
            zeros = dict.fromkeys(f"{formula_text(c)} = 0" for c in self._conditions)
            return FormulaOutcome(True, "the two sides are the same function", list(zeros))
        has_formulas = bool(known) and len(known) == len(found)
        if differs := self._counterexample(known if has_formulas else [], switches):
            return FormulaOutcome(False, differs)
        if self._stops:
            why = self._stops[0].value
        elif not has_formulas:
            why = "the result has no formula to compare it with"
        elif switches:
            why = "a rate switches, and the result's formula is that of one side only"
        else:
            why = "algebra did not show the two sides to be the same function"
        return FormulaOutcome(None, f"it agrees at {agreed} other sets of values, but {why}")

    def _sides(self, endemic: Equilibrium | None) -> _Sides | None:
        says, results = self._says, self._results
        measures = {name: _measure(results, *what, endemic) for name, what in says.measures.items()}
        known = {name: formula for name, formula in measures.items() if formula is not None}
        if len(known) < len(measures):
            return None
        found = attempt(_STEPS, lambda: _Sides(says, results, known))
        self._stops += [found] if isinstance(found, Stop) else []
        return None if isinstance(found, Reason) else found

    def _is_identity(self, sides: _Sides, endemic: Equilibrium | None) -> bool:
        found = attempt(_STEPS, lambda: sides.are_identical(self._conditions, endemic))
        self._stops += [found] if isinstance(found, Stop) else []
        return found is True

    def _counterexample(self, sides: list[_Sides], switches: bool) -> str | None:
        def gap(given: Given) -> float:
            return min((each.gap_at(self._values.changed(given)) for each in sides), default=0.0)

        # Near the present values the formulas are those of the model, so any gap is a true one.
        for given in itertools.islice(self._spread_trials(), 0 if switches else 1):
            if size := gap(given):
                return f"it is another function, if only by {2 * size:.1g} of its size near here"
        # Further away they may not be, so the model itself is analysed.
        leaps = (given for given in self._leaps() if switches or not sides or gap(given))
        for given in itertools.islice(leaps, _MOST_LEAPS_ANALYSED):
            same, detail = self._analysed(given)
            if same is False:
                return detail
        return None

    def _analysed(self, given: Given) -> tuple[bool | None, str]:
        """Whether the sides agree at other values; None if they cannot be compared there."""
        try:
            trial = self._results.with_values(self._values.given | given)
            # A formula describes one regime, such as that with mosquitoes.
            sizes, own = (each.free_state.state for each in (trial, self._results))
            if ((sizes > 0) < (own > 0)).any():
                return None, ""
            same, left, right = compared(self._says, trial)
        except CompartmlError:
            return None, ""
        detail = f"it is another function: at other values it gives {right:.6g} for {left:.6g}"
        return (same if math.isfinite(right) else None), detail

    def _free_names(self) -> list[str]:
        """Parameters that are written from others follow them."""
        values, definition = self._values, self._values.definition
        tied = {s.name.partition("[")[0] for c in self._conditions for s in c.free_symbols}
        return [
            name
            for name in definition.parameters
            if (name in values.given or not uses(definition, name)) and name not in tied
        ]

    def _scaled(self, factors: Mapping[str, np.ndarray | float]) -> Iterator[Given]:
        """The values times these factors, kept within their ranges. Nothing if they cannot be."""
        values, given = self._values, {}
        for name, factor in factors.items():
            # A parameter that happens to be zero must not hide a term.
            size = np.where(values[name] == 0, 0.01 * (not values[name].ndim), values[name])
            given[name] = np.clip(size * factor, *values.bounds(name))
        moved = values.changed(given)
        ranges = ((moved[name], *moved.bounds(name)) for name in values.definition.parameters)
        is_outside = any(((x < low) | (x > high)).any() for x, low, high in ranges)
        if not is_outside and (moved.initial_state >= 0).all():
            yield given

    def _spread_trials(self) -> Iterator[Given]:
        random, values = np.random.default_rng(0), self._values
        for spread in _SPREADS:
            powers = {
                name: random.uniform(-1, 1, values[name].shape) for name in self._free_names()
            }
            yield from self._scaled({name: spread**power for name, power in powers.items()})

    def _leaps(self) -> Iterator[Given]:
        for factor, name in itertools.product(_LEAPS, self._free_names()):
            yield from self._scaled({name: factor})
        # Within ranges it may take two at once: one at its top, and the other at its bottom.
        for up, down in itertools.permutations(self._free_names(), 2):
            if any(np.isfinite(self._values.bounds(name)).any() for name in (up, down)):
                yield from self._scaled({up: _LEAPS[2], down: _LEAPS[3]})
