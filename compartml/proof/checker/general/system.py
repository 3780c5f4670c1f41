"""A model's equations for all the parameter values that meet a theorem's premises.

Every parameter is positive, lies strictly inside its range, and obeys the spec's `assume` lines. A
premise such as `delta = 0` is put into the rates. Any other becomes a condition of `domain`.

A constant such as exp(-mu*tau) becomes one more positive symbol, of which only its side of 1 is
known. It fails if a rate is not a ratio of polynomials in the compartments.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Sequence

import sympy

from compartml.notation.formulas import formula_text
from compartml.proof.checker.basics import Number, Rejected, require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.equations import ModelEquations, Premise
from compartml.proof.checker.general.signs import Domain
from compartml.proof.checker.general.totals import Total, conserved_weights
from compartml.symbolic.expressions import Formula, paid
from compartml.symbolic.ratios import Ratio


class GeneralSystem:
    """A compartment is referred to by its position in `names`, which is also that of its symbol.

    Attributes:
        names, symbols, sizes: The compartments, without the counters, which no rate reads.
        infected, healthy: The positions of the infected ones, and of the others.
        ring: The polynomials in the compartments and then `parameters`.
        parameters: Those of the spec, then the `constants`, then a symbol for the size of each
            closed population.
        fixed_parameters: The value of each parameter that a premise fixes. It is not in the ring.
        constants: What each symbol that is no parameter of the spec, as exp(-mu*tau), stands for.
        rates, counts, is_infection: For each flow that the premises leave: its rate, what one event
            adds to each compartment, and whether it is a new infection.
        terms: Each rate as a sum of terms that have a denominator each.
        changes, counters: The derivative of each compartment, and of each counter by its name.
        totals: The conserved totals. In `rates` and `changes` they are replaced by their levels.
        conditions: Each range, assumption and premise, as a ratio that is > 0, >= 0 or = 0.
        domain: The parameter values that the theorem is about.
    """

    def __init__(self, equations: ModelEquations, premises: Sequence[Premise] = ()) -> None:
        self.equations, self.premises = equations, tuple(premises)
        self.constants: dict[Formula, Formula] = {}
        self.fixed_parameters = _fixed_parameters(equations, [*equations.assumed, *premises])
        flows = [(flow, self._rational(flow.rate)) for flow in equations.flows]
        flows = [(flow, rate) for flow, rate in flows if rate != 0]
        read = set[Formula]().union(*(rate.free_symbols for _, rate in flows))
        self.symbols = [s for s in equations.states if s in read or s in equations.infected]
        require(self.symbols and flows, "every compartment only counts")
        self.names = [symbol.name for symbol in self.symbols]
        self.infected = [self.symbols.index(symbol) for symbol in equations.infected]
        self.healthy = [at for at in range(len(self.names)) if at not in self.infected]
        self.is_infection = [flow.is_infection for flow, _ in flows]

        conditions = self._conditions()
        others = [formula for _, formula in conditions] + list(map(self.fixed, equations.regions))
        others += [part for formula in self.constants.values() for part in formula.args]
        named = read.union(*(formula.free_symbols for formula in others))
        self.parameters = [s for s in equations.parameters if s in named] + list(self.constants)
        self._use_ring()
        self.counts = [self._counts(flow.counts) for flow, _ in flows]
        self.terms = [self._terms(rate) for _, rate in flows]

        laws = conserved_weights(self.counts, self.terms, len(self.names))
        levels = [self._level(weights, read) for weights in laws]
        self._use_ring()
        self.counts = [self._counts(flow.counts) for flow, _ in flows]
        self.totals = [self._total(*pair) for pair in zip(laws, levels, strict=True)]
        self.terms = [[algebra.ratio_in(term, self.ring) for term in own] for own in self.terms]
        for total in self.totals:
            self.terms = [list(map(total.put_into, own)) for own in self.terms]
        self.rates = [algebra.total(own, self.ring) for own in self.terms]
        self.counters = {
            state.name: algebra.dot(
                [self.ratio(flow.counts.get(state, sympy.S.Zero)) for flow, _ in flows], self.rates
            )
            for state in equations.states
            if state not in self.symbols
        }
        self.conditions = [(algebra.ratio_of(f, self.ring), p.relation) for p, f in conditions]
        self.domain = self._domain(conditions)

    @functools.cached_property
    def changes(self) -> list[Ratio]:
        return [self.change_of(at, self.rates) for at in range(len(self.names))]

    def _terms(self, rate: Formula) -> list[Ratio]:
        """S*(I1/N1 + I2/N2) as two terms, since over one denominator it would hide N1 and N2."""

        def divides_by_size(part: Formula) -> bool:
            powers = (each for each in part.atoms(sympy.Pow) if each.exp.is_negative)
            return any(not each.free_symbols.isdisjoint(self.symbols) for each in powers)

        factors = sympy.Mul.make_args(rate)
        sums = [factor for factor in factors if factor.is_Add and divides_by_size(factor)]
        if not sums:
            return [algebra.ratio_of(rate, self.ring)]
        rest = sympy.Mul(*(factor for factor in factors if factor is not sums[0]))
        return [term for part in sums[0].args for term in self._terms(paid(rest * part))]

    def _use_ring(self) -> None:
        self.ring = algebra.ring_of((*self.symbols, *self.parameters))
        self.sizes = [Ratio(size) for size in self.ring.gens[: len(self.names)]]
        self.zero, self.one = algebra.constant(self.ring, 0), algebra.constant(self.ring, 1)

    def fixed(self, formula: Formula) -> Formula:
        """With the parameters that the premises fix replaced by their values."""
        result = paid(formula).xreplace(self.fixed_parameters)
        require(not result.has(sympy.zoo, sympy.nan), "a premise makes a rate divide by zero")
        return result

    def ratio(self, formula: Formula) -> Ratio:
        """A formula in the spec's names, under the premises."""
        by_formula = {meaning: symbol for symbol, meaning in self.constants.items()}
        return algebra.ratio_of(self.fixed(formula).xreplace(by_formula), self.ring)

    def _rational(self, formula: Formula) -> Formula:
        """Under the premises, and with a symbol for each constant that is not rational."""

        def replaced(part: Formula) -> Formula:
            is_power = part.is_Pow and part.exp.is_Integer
            if part.is_Add or part.is_Mul or is_power:
                return part.func(*map(replaced, part.args))
            if part.is_Symbol or part.is_Rational:
                return part
            require(part.free_symbols.isdisjoint(self.equations.states), algebra.NOT_RATIONAL)
            symbol = sympy.Symbol(formula_text(part))
            self.constants[symbol] = part
            return symbol

        return replaced(paid(self.fixed(formula)))

    def _conditions(self) -> list[tuple[Premise, Formula]]:
        """Each range, assumption and premise that is left, with the difference of its sides."""
        ranges = []
        for premise in self.equations.ranges:
            # A premise may put a parameter at the very end of its range.
            is_fixed = not (premise.larger - premise.smaller).free_symbols.isdisjoint(
                self.fixed_parameters
            )
            ranges.append(Premise(premise.larger, ">=", premise.smaller) if is_fixed else premise)
        for value in self.fixed_parameters.values():
            ranges.append(Premise(value, ">=", sympy.S.Zero))
        found = []
        for premise in (*ranges, *self.equations.assumed, *self.premises):
            difference = premise.larger - premise.smaller
            unknown = difference.free_symbols - {*self.equations.parameters, *self.constants}
            require(not unknown, "a premise is not about the model's parameters")
            found.append((premise, self._rational(difference)))
        return found

    def _domain(self, conditions: list[tuple[Premise, Formula]]) -> Domain:
        domain = Domain()
        for premise, formula in conditions:
            ratio = algebra.ratio_of(formula, self.ring)
            sign = domain.sign(ratio)
            if sign is not None:
                is_zero = sign.direction == 0 or not sign.is_strict
                holds = {">": sign.direction > 0, ">=": sign.direction > 0 or is_zero, "=": is_zero}
                require(holds[premise.relation], "no values meet the ranges and premises")
                if sign.is_strict:
                    continue
            domain = domain.assuming(ratio, premise.relation)
        for symbol, meaning in self.constants.items():
            domain = self._with_constant(domain, algebra.variable(self.ring, symbol), meaning)
        return domain

    def _with_constant(self, domain: Domain, symbol: Ratio, meaning: Formula) -> Domain:
        """Checks that a constant is positive, as every symbol must be, and compares it with 1."""

        def direction(part: Formula) -> int:
            """1 or -1 if it is shown to be positive or negative, and otherwise 0."""
            try:
                sign = domain.sign(self.ratio(part))
            except Rejected:
                return 0
            return sign.direction if sign and sign.is_strict else 0

        if meaning.is_number and meaning.is_positive:
            side = 1 if meaning > 1 else -1
        elif isinstance(meaning, sympy.exp):
            side = direction(meaning.args[0])
        elif meaning.is_Pow and direction(meaning.base) > 0:
            side = direction(meaning.base - 1) * direction(meaning.exp)
        else:
            is_choice = isinstance(meaning, sympy.Min | sympy.Max)
            is_positive = is_choice and all(direction(part) > 0 for part in meaning.args)
            require(is_positive, f"the sign of {formula_text(meaning)} is not known")
            side = 0
        return domain.assuming(algebra.constant(self.ring, side) * (symbol - self.one))

    def _counts(self, counts: dict[Formula, Formula]) -> dict[int, Ratio]:
        return {at: self.ratio(counts[s]) for at, s in enumerate(self.symbols) if s in counts}

    def change_of(self, at: int, rates: Sequence[Ratio]) -> Ratio:
        """The derivative of a compartment, if the flows have these rates."""
        pairs = zip(self.counts, rates, strict=True)
        return algebra.total(
            (counts[at] * rate for counts, rate in pairs if at in counts), self.ring
        )

    def _level(self, weights: list[Number], read: set[Formula]) -> Formula:
        """A conserved total's value: a new symbol, unless the rates may rest on that value."""
        amounts = [sympy.Rational(w.numerator, w.denominator) for w in weights]
        pairs = list(zip(amounts, self.symbols, strict=True))
        value = self.fixed(sympy.Add(*(w * self.equations.start[s] for w, s in pairs)))
        if value == 1 or (value.is_Symbol and value in read):
            return value
        if (
            value.is_Rational
            and value > 0
            and (self.equations.keeps_totals or self._is_written(value))
        ):
            return value
        form = sympy.Add(*(w * s for w, s in pairs))
        lets = self.equations.lets
        taken = self.taken_symbols
        own_names = [name for name, body in lets.items() if body == form]
        made_up = ["N", "N_total", *(f"N_total{n}" for n in range(2, len(taken) + 2))]
        unused = (symbol for symbol in map(sympy.Symbol, made_up) if symbol not in taken)
        self.parameters.append(next(itertools.chain(own_names, unused)))
        return self.parameters[-1]

    def _is_written(self, number: Formula) -> bool:
        """Whether a rate has this number in it, as beta*S*I/1000 has 1000."""
        rates = (flow.rate for flow in self.equations.flows)
        return any({number, 1 / number} & rate.atoms(sympy.Rational) for rate in rates)

    @property
    def taken_symbols(self) -> set[Formula]:
        """Every name in the spec or in this system, which a proof must not use again."""
        equations, spec = self.equations, self.equations.instant.values.definition
        names = (*spec.compartments, *spec.parameters, *spec.lets, "t")
        return {
            *equations.states,
            *equations.parameters,
            *self.parameters,
            *map(sympy.Symbol, names),
        }

    def _total(self, weights: list[Number], level: Formula) -> Total:
        members = tuple(at for at, weight in enumerate(weights) if weight)
        form = algebra.dot([algebra.constant(self.ring, w) for w in weights], self.sizes)
        return Total(form, members, algebra.ratio_of(level, self.ring))

    def total(self, compartments: Iterable[int]) -> Ratio:
        """The sum of the compartments at these positions."""
        return algebra.total((self.sizes[at] for at in compartments), self.ring)

    def compartments_in(self, ratio: Ratio) -> list[int]:
        return sorted(at for at in algebra.positions_in(ratio) if at < len(self.names))


def _fixed_parameters(
    equations: ModelEquations, premises: Sequence[Premise]
) -> dict[Formula, Formula]:
    """The value of each parameter that an equation among the premises fixes."""
    fixed: dict[Formula, Formula] = {}
    for premise in premises:
        parameter, value = premise.fixes, premise.smaller.xreplace(fixed)
        if parameter is None or parameter in fixed or parameter in value.free_symbols:
            continue
        require(parameter in equations.parameters, "a premise is not about the model's parameters")
        fixed = {name: known.xreplace({parameter: value}) for name, known in fixed.items()}
        fixed[parameter] = value
    return fixed
