"""Chooses the forms and terms in which a model is written as a `ScaledSystem`.

Only the "core" is written: the infected compartments that transmit, and whatever they depend on.
The forms are the core's compartments, its bounds such as 1 - x, the factors of its denominators,
the total of each population, and any force of infection that is split in shares.

Each coefficient is split into terms that are positive, and what stays behind is a term too: beside
the exit (gamma + mu)*I and the gain gamma*I there is mu*I. That is how the balances come to know
that the exit is the larger.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sympy import QQ
from sympy.polys.matrices import DomainMatrix

from compartml.graph import reachable, successors
from compartml.numerics.budget import charge
from compartml.proof.checker.basics import Number
from compartml.proof.checker.general.algebra import (
    derivative,
    factors,
    positions_in,
    product_of,
    total,
)
from compartml.proof.checker.general.scaled import Powers, ScaledSystem, TermSum, collected, times
from compartml.proof.checker.general.scaled_model import ScaledModel
from compartml.proof.checker.general.signs import Domain
from compartml.proof.checker.general.states import StateSet
from compartml.proof.general.form_sums import FormSum, shared_force, shortened, single_terms
from compartml.proof.general.reasons import NoProof, NotFound
from compartml.symbolic.polynomials import Poly
from compartml.symbolic.ratios import Ratio


class _PositiveTerm(NamedTuple):
    coefficient: Ratio
    powers: Powers
    # The position of the relation whose constant it is. If the 1 in x + s = 1 and in y + t = 1 were
    # one term, the balances would tie x and y together, and every formula would grow.
    relation: int | None = None


class Scaling(NamedTuple):
    model: ScaledModel
    # The positions of the forms that are sums of compartments.
    totals: set[int]
    # Constants that may have either sign. A premise that one is positive might allow a proof.
    undecided: list[Ratio]


def scaling(
    states: StateSet,
    starts: list[int],
    bounds: list[Ratio],
    with_totals: bool,
    needed: Sequence[Ratio] = (),
    may_be_zero: bool = False,
) -> Scaling:
    """For the compartments in `starts` and whatever they depend on.

    `bounds` are not negative on `states`. Those that shorten the equations become forms, as do all
    those in `needed`. With `may_be_zero`, a coefficient need only be known not to be negative.
    """
    forms = _Forms(states, starts, [*needed, *bounds], with_totals)
    if len(useful := forms.useful_bounds()) < len(forms.bounds):
        forms = _Forms(states, starts, [*needed, *useful], with_totals)
    relations = forms.relations()
    derivatives = {at: forms.derivative(at, relations) for at in forms.with_derivative}
    for _ in range(len(derivatives)):
        if (force := shared_force(derivatives)) is None:
            break
        derivatives, relations = forms.with_force(*force, derivatives, relations)
    terms = _Terms(_parameter_values(states), list(derivatives.values()), relations, may_be_zero)
    scaled = ScaledSystem(
        [term.powers for term in terms.terms],
        dict(zip(derivatives, terms.derivatives, strict=True)),
        [*terms.relations, *terms.dependences()],
    )
    model = ScaledModel(states, forms.forms, [term.coefficient for term in terms.terms], scaled)
    return Scaling(model, forms.totals, terms.undecided)


def _parameter_values(states: StateSet) -> Domain:
    """The theorem's, with those conditions of `states` that name no compartment."""
    domain = states.system.domain
    for ratio, relation in states.conditions:
        if not states.system.compartments_in(ratio):
            domain = domain.assuming(ratio, relation)
    return domain


class _Forms:
    def __init__(
        self, states: StateSet, starts: list[int], bounds: list[Ratio], with_totals: bool
    ) -> None:
        self._states, self._system, self._rates = states, states.system, states.rates
        self._core = sorted(reachable(starts, self._depends_on))
        self.forms = [self._system.sizes[at] for at in self._core]
        self._add(filter(self._is_in_core, map(states.reduced, bounds)))
        self.bounds = self.forms[len(self._core) :]
        self.with_derivative = list(range(len(self.forms)))
        self._add(self._denominators())
        self._add(self._populations() if with_totals else ())
        extra = range(len(self.with_derivative), len(self.forms))
        self.totals = {at for at in extra if positions_in(self.forms[at]) <= set(self._core)}
        self.totals -= {at for at in extra if set(map(sum, self.forms[at].above)) != {1}}
        self.with_derivative += sorted(self.totals)

    def useful_bounds(self) -> list[Ratio]:
        if not self.bounds:
            return []
        relations, size = self.relations(), len(self._core)
        monomials = [powers for at in range(size) for powers in self.derivative(at, relations)]
        numbered = enumerate(self.bounds, size)
        return [bound for at, bound in numbered if any(powers[at] for powers in monomials)]

    def _rates_of(self, compartment: int) -> list[Ratio]:
        pairs = zip(self._rates, self._system.counts, strict=True)
        return [rate for rate, counts in pairs if counts.get(compartment)]

    def _depends_on(self, compartment: int) -> set[int]:
        return {
            at for rate in self._rates_of(compartment) for at in self._system.compartments_in(rate)
        }

    def _is_in_core(self, form: Ratio) -> bool:
        used = set(self._system.compartments_in(form))
        return bool(used) and used <= set(self._core)

    def _add(self, forms: Iterable[Ratio]) -> None:
        for form in forms:
            is_new = all(form.above.monic() != other.above.monic() for other in self.forms)
            if is_new and self._system.compartments_in(self._states.reduced(form)):
                self.forms.append(form)

    def _denominators(self) -> list[Ratio]:
        rates = [rate for at in self._core for rate in self._rates_of(at)]
        found = [Ratio(factor) for rate in rates for factor in rate.below]
        return [form for form in found if self._system.compartments_in(form)]

    def _populations(self) -> list[Ratio]:
        """The totals of the core's compartments that flows join."""
        moves = [
            (source, target)
            for counts in self._system.counts
            for source in counts.keys() & self._core
            for target in counts.keys() & self._core
            if counts[source].above.LC * counts[target].above.LC < 0
        ]
        groups = {tuple(sorted(reachable([at], successors(moves)))) for at in self._core}
        return list(map(self._system.total, sorted(groups)))

    def _u(self, form: int, power: int = 1) -> Powers:
        return tuple(power if at == form else 0 for at in range(len(self.forms)))

    def _expanded(self, ratio: Ratio) -> FormSum:
        """A polynomial in the core's compartments, with the parameters in its coefficients."""
        charge(3 * len(ratio.above))
        below, parts = Ratio(ratio.above.ring.one, ratio.below), []
        for monomial, amount in ratio.above.items():
            powers = [monomial[at] for at in self._core] + [0] * len(self.forms)
            rest = tuple(0 if at in self._core else count for at, count in enumerate(monomial))
            parts.append((tuple(powers[: len(self.forms)]), ratio.above.new({rest: amount})))
        return {powers: Ratio(poly) * below for powers, poly in collected(parts).items()}

    def _in_forms(self, rate: Ratio) -> FormSum:
        """A factor that is one of the forms is kept whole."""
        shift, parts = self._u(0, 0), factors(rate)[1] if rate else []
        for factor, count in parts:
            for at in range(len(self._core), len(self.forms)):
                if self.forms[at].above.monic() == factor:
                    shift = times(shift, self._u(at, count))
                    rate /= self.forms[at] ** count
        if any(self._system.compartments_in(Ratio(factor)) for factor in rate.below):
            raise NoProof(NotFound.LYAPUNOV_FUNCTION)
        return {times(powers, shift): amount for powers, amount in self._expanded(rate).items()}

    def relations(self) -> list[FormSum]:
        one = Ratio(self._system.ring.one)
        zeros = [each.form - each.level for each in self._states.totals]
        found = [self._expanded(zero) for zero in zeros if self._is_in_core(zero)]
        for at in range(len(self._core), len(self.forms)):
            found.append(self._expanded(self.forms[at]) | {self._u(at): -one})
        return [relation for relation in found if len(relation) > 1]

    def with_force(
        self, common: Powers, force: FormSum, derivatives: dict[int, FormSum], old: list[FormSum]
    ) -> tuple[dict[int, FormSum], list[FormSum]]:
        """Makes a form of what `shared_force` found. Gives the new derivatives and relations."""
        ring = self._system.ring
        parts = (
            product_of([c, *map(pow, self.forms, powers)], ring) for powers, c in force.items()
        )
        self.forms.append(total(parts, ring))

        def widened(sum_: FormSum) -> FormSum:
            return {(*powers, 0): amount for powers, amount in sum_.items()}

        relation = widened(force) | {self._u(len(self.forms) - 1): -self._system.one}
        routes, changed = {times(powers, common): c for powers, c in force.items()}, {}
        route, size = next(iter(routes.items()))
        for at, sum_ in derivatives.items():
            changed[at] = widened({m: amount for m, amount in sum_.items() if m not in routes})
            if route in sum_:
                changed[at][*common, 1] = sum_[route] / size
        return changed, [*map(widened, old), relation]

    def derivative(self, form: int, relations: list[FormSum]) -> FormSum:
        slopes, parts = {at: derivative(self.forms[form], at) for at in self._core}, []
        for rate, counts in zip(self._rates, self._system.counts, strict=True):
            shares = (slopes[at] * counts[at] for at in self._core if at in counts)
            if effect := total(shares, self._system.ring):
                parts += [(m, amount * effect) for m, amount in self._in_forms(rate).items()]
        return shortened(collected(parts), relations)


class _Terms:
    """Positive terms, of which each coefficient in the given sums is a combination."""

    def __init__(
        self,
        domain: Domain,
        derivatives: list[FormSum],
        relations: list[FormSum],
        may_be_zero: bool,
    ) -> None:
        self._domain, self._may_be_zero = domain, may_be_zero
        self.terms: list[_PositiveTerm] = []
        self.undecided: list[Ratio] = []
        self.derivatives = [self._written(sum_, None) for sum_ in derivatives]
        self.relations = [self._written(sum_, at) for at, sum_ in enumerate(relations)]
        for powers in dict.fromkeys(powers for sum_ in derivatives for powers in sum_):
            self._add_remainders(powers, [sum_[powers] for sum_ in derivatives if powers in sum_])

    def _sign(self, amount: Ratio) -> int:
        sign = self._domain.sign(amount)
        return sign.direction if sign and (sign.is_strict or self._may_be_zero) else 0

    def _note_undecided(self, *amounts: Ratio) -> None:
        self.undecided += [amount for amount in amounts if amount not in self.undecided]

    def _position(self, term: _PositiveTerm) -> int:
        if term not in self.terms:
            self.terms.append(term)
        return self.terms.index(term)

    def _split(self, powers: Powers, amount: Ratio, relation: int | None) -> TermSum:
        is_decided = bool(self._sign(amount))
        if not is_decided:
            self._note_undecided(-amount, amount)
        found: TermSum = {}
        for part in [amount] if is_decided else single_terms(amount):
            if not (sign := self._sign(part)):
                raise NoProof(NotFound.LYAPUNOV_FUNCTION)
            term = _PositiveTerm(part if sign > 0 else -part, powers, relation)
            found[self._position(term)] = QQ(sign)
        return found

    def _add_remainders(self, powers: Powers, amounts: list[Ratio]) -> None:
        gains = [amount for amount in amounts if self._sign(amount) > 0]
        for loss in (-amount for amount in amounts if self._sign(amount) < 0):
            rest = loss
            for gain in gains:
                if self._sign(rest - gain) > 0:
                    rest -= gain
                elif rest != gain and not self._sign(rest - gain):
                    self._note_undecided(rest - gain)
            self._position(_PositiveTerm(rest, powers))

    def _written(self, sum_: FormSum, relation: int | None) -> TermSum:
        found: TermSum = {}
        for powers, amount in sum_.items():
            found |= self._split(powers, amount, None if any(powers) else relation)
        return found

    def dependences(self) -> list[TermSum]:
        """Relations between terms with one monomial, such as (gamma + mu)*I - gamma*I - mu*I."""
        found = []
        kinds = [(term.powers, term.relation) for term in self.terms]
        for kind in dict.fromkeys(kinds):
            alike = [at for at, own in enumerate(kinds) if own == kind]
            if len(alike) > 1:
                for row in _null_combinations([self.terms[at].coefficient for at in alike]):
                    found.append({at: n for at, n in zip(alike, row, strict=True) if n})
        return found


def _null_combinations(ratios: list[Ratio]) -> list[list[Number]]:
    """A basis of the combinations, with numbers as multipliers, that add up to zero."""
    below = ratios[0].below
    for ratio in ratios:
        below = below | ratio.below
    common = Ratio(Ratio(ratios[0].above.ring.one, below).denominator)
    polys: list[Poly] = [(ratio * common).above for ratio in ratios]
    monomials = sorted({monomial for poly in polys for monomial in poly})
    charge(len(monomials) * len(polys) ** 2)
    rows = [[poly.get(monomial, QQ.zero) for poly in polys] for monomial in monomials]
    return DomainMatrix.from_list(rows, QQ).nullspace().to_list()
