"""The equations of an endemic state, set up as a paper sets them up before it solves them.

For SIR with births, standard incidence and no deaths from the disease they are

    births - mu*S - lambda*S = 0        gamma*I - mu*R = 0
    lambda*S - k*I = 0                  lambda - beta*mu*I/births = 0

Three things have been done to the rates:

1. A total whose value at rest is known is replaced by it. Here N' = births - mu*N, so N is
   births/mu. A conserved total has its initial value.
2. Each force of infection, the rate at which one individual at risk is infected, is a new unknown.
   A multiple of it, as for the vaccinated or for reinfection, uses the same unknown.
3. Each sum of parameters, such as k = gamma + mu, is one symbol, which keeps the algebra small.

The rates must be quotients of polynomials in the compartments.

`paid(formula)` returns the formula, and counts work on it against the limit on algebra.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from dataclasses import dataclass

import sympy

from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.formulas.algebra import Algebra, rational
from compartml.analysis.formulas.calculus import derivative_of
from compartml.analysis.formulas.conserved_totals import (
    initial_sizes,
    population_symbol,
    weighted_totals,
)
from compartml.analysis.formulas.paper_form import PaperForm
from compartml.analysis.formulas.tidying import tidy
from compartml.expr.tree import Ref
from compartml.numerics.budget import charge
from compartml.symbolic.expressions import (
    Formula,
    Generators,
    NoFormula,
    Obstacle,
    factored,
    paid,
    size,
)

# What one event adds to each compartment that it changes.
_Changes = tuple[tuple[Formula, Formula], ...]


@dataclass(frozen=True)
class _Contact:
    """The terms of the rates that have one effect, and have `subject` as a factor."""

    changes: _Changes
    subject: Formula


class EndemicEquations:
    def __init__(self, algebra: Algebra, instant: ModelAtInstant) -> None:
        self._algebra, self._instant = algebra, instant
        pairs = zip(algebra.states, instant.counters, strict=True)
        self.compartments = [state for state, is_counter in pairs if not is_counter]
        self.infected = list(itertools.compress(algebra.states, instant.infected))
        self._at_risk = list(itertools.compress(algebra.states, instant.at_risk))
        # The symbol of each sum of parameters.
        self._sum_symbols: dict[Formula, Formula] = {}
        # The definition of each force of infection, and the compartment that it acts on.
        self.forces: dict[Formula, Formula] = {}
        self.acts_on: dict[Formula, Formula] = {}

        self._rates = [algebra.written_out(rate) for rate in algebra.rates]
        if any(
            not leaf.is_Symbol and self._varies(leaf) for leaf in Generators(self._rates).leaves
        ):
            raise NoFormula(Obstacle.NOT_RATIONAL)
        # The initial size that each name of a population, such as N, stands for.
        self._populations: dict[Formula, Formula] = {}
        # The value at rest of each total that has a known one.
        self._totals = self._known_totals()
        self._form = PaperForm(algebra, algebra.numbers())
        self._form.define(self._populations)
        # These numbers only decide which way round a difference such as 1 - I is written.
        self._form.numbers |= dict.fromkeys(algebra.states, 0.0)
        # The expression that must be zero, for each compartment and each force.
        self.equations = self._equations()

    @property
    def sums(self) -> dict[Formula, Formula]:
        """What each symbol for a population or a sum of parameters stands for."""
        return self._populations | {symbol: total for total, symbol in self._sum_symbols.items()}

    def _varies(self, formula: Formula) -> bool:
        return not formula.free_symbols.isdisjoint([*self._algebra.states, *self.forces])

    # Totals.

    def _change_of(self, total: Formula, changes: dict[Formula, Formula]) -> Formula:
        weights = total.as_coefficients_dict()
        return factored(
            sympy.Add(*(weight * changes[member] for member, weight in weights.items()))
        )

    def _known_totals(self) -> dict[Formula, Formula]:
        algebra = self._algebra
        changes = dict(zip(algebra.states, map(algebra.written_out, algebra.changes), strict=True))
        start = dict(zip(algebra.states, initial_sizes(algebra), strict=True))
        found = {}
        for total in weighted_totals(algebra, self._instant.laws):
            if self._change_of(total, changes) != 0:
                raise NoFormula(Obstacle.CONSERVED_BY_CHANCE)
            found[total] = self._population(total, algebra.written_out(total.xreplace(start)))
        in_rates = {part for rate in self._rates for part in rate.atoms(sympy.Add)}
        for total in sorted(in_rates - found.keys(), key=sympy.default_sort_key):
            if set(total.args) <= set(self.compartments):
                value = self._value_at_rest(total, self._change_of(total, changes))
                if value is not None:
                    found[total] = value
        return found

    def _population(self, total: Formula, value: Formula) -> Formula:
        """`value` if the parameters give it, and otherwise a name: that of a let, or N."""
        algebra, model = self._algebra, self._algebra.definition
        inputs = {algebra.parameters[symbol].name for symbol in value.free_symbols}
        if value in (0, 1) or (inputs and inputs <= model.parameters.keys()):
            return value
        lets = {meaning: name for name, meaning in algebra.named_totals().items()}
        symbol = lets.get(total) or population_symbol(algebra, total, len(self._instant.laws))
        self._populations[symbol] = value
        return symbol

    def _value_at_rest(self, total: Formula, change: Formula) -> Formula | None:
        """The one root besides 0 of `change`, if that depends on nothing but the total."""
        first, *others = total.args
        # After this substitution, `first` stands for the whole total.
        in_total = factored(paid(change).xreplace({first: first - sympy.Add(*others)}))
        if in_total.free_symbols & set(self._algebra.states) != {first}:
            return None
        numerator = sympy.Mul.make_args(sympy.fraction(in_total)[0])
        factors = [factor for factor in numerator if factor.has(first) and factor != first]
        if len(factors) != 1 or (slope := derivative_of(factors[0], first)).has(first):
            return None
        return tidy(-factors[0].xreplace({first: 0}) / slope)

    # Forces of infection.

    def _terms(self, rate: Formula) -> list[Formula]:
        """The terms of `rate`, once each sum of compartments in its numerator is multiplied out."""
        if rate.is_Add and self._varies(rate):
            return [term for part in rate.args for term in self._terms(part)]
        if not rate.is_Mul:
            return [rate]
        terms = [sympy.S.One]
        for factor in rate.args:
            parts = self._terms(factor)
            charge(30 * len(terms) * len(parts))
            terms = [term * part for term in terms for part in parts]
        return terms

    def _subject(self, term: Formula, changes: _Changes) -> Formula | None:
        """The compartment whose members a nonlinear term acts on."""
        factors = [f for f in sympy.Mul.make_args(term) if f in self.compartments]
        if not factors or not self._varies(term / factors[0]):
            return None
        losers = [member for member, count in changes if count < 0]
        return min(factors, key=lambda f: (f not in self._at_risk, f not in losers, f.name))

    def _flows_with_forces(self) -> list[tuple[_Changes, Formula]]:
        """The effect and rate of each flow. This also fills `forces`."""
        flows: list[tuple[_Changes, Formula]] = []
        per_capita: dict[_Contact, Formula] = defaultdict(lambda: sympy.S.Zero)
        for flow, rate in zip(self._algebra.definition.flows, self._rates, strict=True):
            counts = sorted((member.name, count) for member, count in flow.changes.items())
            changes = tuple((sympy.Symbol(name), rational(count)) for name, count in counts)
            for term in self._terms(self._with_totals(rate)):
                if (subject := self._subject(term, changes)) is None:
                    flows.append((changes, term))
                else:
                    per_capita[_Contact(changes, subject)] += term / subject
        # Rates that differ only by a constant factor have the same `shape`.
        by_shape: dict[Formula, list[_Contact]] = defaultdict(list)
        for contact, rate in per_capita.items():
            shape = factored(rate).as_independent(*self.compartments, as_Add=False)[1]
            by_shape[shape].append(contact)
        for contacts in by_shape.values():
            force = self._new_force({contact: per_capita[contact] for contact in contacts})
            for contact in contacts:
                rate = per_capita[contact]
                if force is not None:
                    rate = force * tidy(factored(rate / self.forces[force]))
                flows.append((contact.changes, rate * contact.subject))
        return flows

    def _new_force(self, per_capita: dict[_Contact, Formula]) -> Formula | None:
        """The symbol for rates of one shape, if they infect. It is the simplest total of them."""
        on_subject: dict[Formula, Formula] = defaultdict(lambda: sympy.S.Zero)
        for contact, rate in per_capita.items():
            gains = [count for member, count in contact.changes if member in self.infected]
            infects = any(count > 0 for count in gains) and rate.has(*self.infected)
            if contact.subject in self._at_risk and infects:
                on_subject[contact.subject] += rate
        totals = {
            subject: self._form.with_differences(tidy(rate)) for subject, rate in on_subject.items()
        }
        subjects = [each for each in self._at_risk if totals.get(each, 0) != 0]
        if not subjects:
            return None
        subject = min(subjects, key=lambda each: size(totals[each]))
        force = sympy.Symbol(f"force {len(self.forces)}")
        self.forces[force], self.acts_on[force] = totals[subject], subject
        return force

    def let_for(self, force: Formula) -> Formula | None:
        """The spec's own name for a force of infection, if it has one."""
        algebra, model = self._algebra, self._algebra.definition
        for name, let in model.lets.items():
            if "[" not in name and model.uses_state(let.value):
                rate = self._with_totals(algebra.written_out(algebra.of(Ref(name))))
                if (
                    rate.free_symbols == self.forces[force].free_symbols
                    and factored(rate / self.forces[force]) == 1
                ):
                    return sympy.Symbol(name)
        return None

    # The equations.

    def _with_totals(self, rate: Formula) -> Formula:
        return paid(rate).xreplace(self._totals)

    def _sum_symbol(self, total: Formula) -> Formula:
        return self._sum_symbols.setdefault(total, sympy.Symbol(f"sum {len(self._sum_symbols):03}"))

    def _with_named_sums(self, formula: Formula) -> Formula:
        if formula.is_Add and not self._varies(formula):
            # The sign is kept outside, so that the symbol stands for something positive.
            sign = -1 if self._form.is_negative(formula) else 1
            return sign * self._sum_symbol(sign * formula)
        if formula.is_Add or formula.is_Mul or (formula.is_Pow and formula.exp.is_Integer):
            return formula.func(*map(self._with_named_sums, paid(formula, 0.3).args))
        return formula

    def _gathered(self, change: Formula) -> Formula:
        """-gamma*I - mu*I as -k*I."""
        constants: dict[Formula, Formula] = defaultdict(lambda: sympy.S.Zero)
        for term in self._terms(change):
            constant, rest = term.as_independent(*self.compartments, *self.forces, as_Add=False)
            constants[rest] += constant
        products = (self._form.with_differences(tidy(c)) * rest for rest, c in constants.items())
        return sympy.Add(*map(self._with_named_sums, products))

    def _equations(self) -> dict[Formula, Formula]:
        terms: dict[Formula, list[Formula]] = {state: [] for state in self._algebra.states}
        for changes, rate in self._flows_with_forces():
            for member, count in changes:
                terms[member].append(count * rate)
        balances = {each: sympy.Add(*terms[each]) for each in self.compartments}
        replaced: dict[Formula, Formula] = {}
        for total in self._totals:
            excess = total - self._with_totals(total)
            change = self._change_of(total, balances)
            if change != 0 and not self._varies(factored(change / excess)):
                # The balances imply the total, as births mu*N with deaths at the rate mu do.
                continue
            # Otherwise one balance follows from the others, and the total takes its place.
            members = [m for m in self.compartments if total.has(m) and m not in replaced]
            if members:
                replaced[min(members, key=lambda member: member not in self._at_risk)] = excess
        definitions = {force: force - rate for force, rate in self.forces.items()}
        equations = balances | replaced | definitions
        return {owner: self._gathered(equation) for owner, equation in equations.items()}
