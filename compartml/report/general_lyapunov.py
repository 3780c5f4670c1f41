"""Tells the proof that the endemic state is globally stable for all parameter values."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import sympy

from compartml.proof.checker.general.attraction import CheckedAttraction, checked_attraction
from compartml.proof.checker.general.lyapunov_certificate import Lyapunov
from compartml.proof.checker.general.setting import Setting
from compartml.report.general_lyapunov_formulas import LyapunovFormulas
from compartml.report.general_notation import GeneralNotation, at_least, equation
from compartml.report.proof_formulas import ProofLine
from compartml.symbolic.expressions import Formula

# A longer sum is given as a list of its terms, which can be broken over lines.
_MOST_TERMS_IN_A_SUM = 3


def narrate_lyapunov(
    setting: Setting, data: Lyapunov, notation: GeneralNotation
) -> list[ProofLine]:
    story = _LyapunovStory(checked_attraction(setting, data), notation, data["on_limit_set"])
    lines = []
    for line in story.lines(setting):
        lines += [*notation.definitions(), line]
    return lines


def _primed(symbol: Formula) -> Formula:
    stem, bracket, levels = symbol.name.partition("[")
    return sympy.Symbol(f"{stem}'{bracket}{levels}")


class _LyapunovStory:
    def __init__(
        self, checked: CheckedAttraction, notation: GeneralNotation, on_limit_set: bool
    ) -> None:
        self._checked, self._notation, self._on_limit_set = checked, notation, on_limit_set
        self._system = checked.model.states.system
        self._formulas = LyapunovFormulas(checked, notation)
        self._name = notation.fresh("L", "W", "U")

    def lines(self, setting: Setting) -> Iterator[ProofLine]:
        yield from self._equations()
        yield from self._function()
        yield from self._invariant_set()
        yield from self._followers(setting)
        yield from self._conclusion()

    def _at_equilibrium(self, forms: Sequence[int]) -> list[Formula]:
        sizes, stars = self._formulas.sizes, self._formulas.stars
        return [equation(sizes[at], stars[at]) for at in forms if at in sizes]

    def _equations(self) -> Iterator[ProofLine]:
        formulas, model, formula = self._formulas, self._checked.model, self._notation.formula
        states, derivatives = model.states, model.scaled.derivatives
        known = [equation(self._system.symbols[at], formula(v)) for at, v in states.values.items()]
        known += [equation(formula(each.form), formula(each.level)) for each in states.totals]
        bounds = [each for each in model.forms if (each, ">=") in states.conditions]
        known += [at_least(formula(bound), 0) for bound in bounds]
        if self._on_limit_set:
            yield ProofLine("Consider first the solutions that lie in a limit set, where", known)
        if formulas.named_forms:
            yield ProofLine("Write", formulas.named_forms)
        changes = [
            equation(_primed(size), formulas.term_sum(derivatives[at]))
            for at, size in formulas.sizes.items()
            if at in self._with_equation()
        ]
        yield ProofLine("The equations that drive the infection are", changes)
        yield ProofLine(
            "A quantity that is never negative can only reach zero with a derivative of zero. By "
            "these equations, that would leave nobody to transmit. So during infection, and at an "
            "endemic equilibrium, all of these are positive:",
            list(formulas.sizes.values()),
        )
        yield ProofLine(
            "Take any endemic equilibrium. Each right side above is zero at its values, which are",
            list(formulas.stars.values()),
        )

    def _with_equation(self) -> set[int]:
        """The forms whose derivatives the proof uses."""
        checked, sizes = self._checked, self._system.sizes
        return {
            *(at for at, form in enumerate(checked.model.forms) if form in sizes),
            *checked.function.logarithms,
            *checked.function.quadratics,
            *(step.constant_form for step in checked.deductions if step.constant_form is not None),
        }

    def _function(self) -> Iterator[ProofLine]:
        formulas, name = self._formulas, self._name
        x = self._notation.fresh("x", "s", "u")
        volterra = sympy.Add(x, -1, -sympy.log(x), evaluate=False)
        text = "This function is zero at 1, is positive elsewhere, and is unbounded near 0:"
        yield ProofLine(text, [equation(formulas.G(x), volterra)])
        if formulas.named_weights:
            yield ProofLine("Take the positive weights", formulas.named_weights)
        terms, decrease = formulas.function_terms(), formulas.decrease_terms()
        text = "By the equations, and by those of the equilibrium,"
        if max(len(terms), len(decrease)) <= _MOST_TERMS_IN_A_SUM:
            yield ProofLine("The Lyapunov function is", [equation(name, sympy.Add(*terms))])
            yield ProofLine(text, [equation(_primed(name), -sympy.Add(*decrease))])
        else:
            yield ProofLine("The Lyapunov function is the sum of", terms)
            yield ProofLine(f"{text} its derivative is exactly minus the sum of", decrease)
        reasons = ["the logarithms cancel in this sum"] if self._checked.function.means else []
        reasons.append("no term is negative, since every coefficient is positive")
        yield ProofLine(
            f"{', and '.join(reasons).capitalize()}. So the function never rises. It then stays "
            "finite, which keeps the infection away from zero. By LaSalle's principle a solution "
            "with infection tends to the largest invariant set on which every term is zero."
        )

    def _invariant_set(self) -> Iterator[ProofLine]:
        checked, formulas = self._checked, self._formulas
        facts = self._at_equilibrium(checked.at_once)
        others = [
            powers
            for powers in checked.function.means
            if any(power and at not in checked.at_once for at, power in enumerate(powers))
        ]
        kept = (
            tuple(0 if at in checked.at_once else n for at, n in enumerate(powers))
            for powers in others
        )
        # m = 1 and 1/m = 1 say the same.
        distinct = dict.fromkeys(max(powers, tuple(-n for n in powers)) for powers in kept)
        for powers in distinct:
            left, right = (tuple(max(sign * n, 0) for n in powers) for sign in (1, -1))
            facts.append(equation(formulas.monomial(left), formulas.monomial(right)))
        yield ProofLine("On that set", facts)
        for step in checked.deductions:
            zero = equation(formulas.term_sum(step.terms), 0)
            if step.constant_form is None:
                yield ProofLine("By definition", [zero])
            else:
                size = formulas.sizes[step.constant_form]
                yield ProofLine("A constant has no derivative, so", [equation(_primed(size), 0)])
            if settled := self._at_equilibrium(step.settled):
                yield ProofLine("With what is known so far, that leaves only", settled)

    def _followers(self, setting: Setting) -> Iterator[ProofLine]:
        symbols, formula = self._system.symbols, self._notation.formula
        for compartments, changes, total in self._checked.followers:
            fixed = [equation(formula(total.form), formula(total.level))] if total else []
            if not changes:
                yield ProofLine("One more compartment is then at its equilibrium, since", fixed)
                continue
            pairs = zip(compartments, changes, strict=True)
            linear = [equation(_primed(symbols[at]), formula(change)) for at, change in pairs]
            yield ProofLine(
                "With those sizes constant, the following is linear and stable, so its only "
                "bounded solution is its equilibrium:",
                linear + fixed,
            )

    def _conclusion(self) -> Iterator[ProofLine]:
        yield ProofLine(
            "So that set is the equilibrium alone. A solution that is near the equilibrium at all "
            "past times must likewise have come from it, so the function is zero along it, and it "
            "is the equilibrium itself. Hence the equilibrium is stable."
        )
        if self._on_limit_set:
            yield ProofLine(
                "Now take any solution with positive initial sizes. If nobody transmitted in its "
                "limit set, stable linear equations would take it to the disease-free state. But "
                "above the threshold the transmitting part of the linearisation there is "
                "irreducible and unstable, so a positive combination of these compartments would "
                "grow exponentially:",
                [self._system.symbols[at] for at in self._checked.transmitting],
            )
            yield ProofLine(
                "So the limit set has a state with infection, and with it the equilibrium to "
                "which that state tends. The solution therefore comes as close as we like to a "
                "stable equilibrium, and converges to it."
            )
        yield ProofLine(
            "Every solution with positive initial sizes tends to this equilibrium, so there is no "
            "other endemic one."
        )
