"""Searches for a Goh-Volterra function for an equilibrium that is irrational, or lies on a face.

`checker/scaled_terms.py` lists the kinds of term. Each adds a sum of monomials to V', and no
monomial may be left with a positive coefficient. That is a linear programme, solved here in floats.
The checker works out the exact amounts from them.

The search starts with logarithms alone. It then adds quadratics and squares, which waning immunity
and logistic growth need, and last the relations between the variables, which saturating incidence
and a population in a denominator need.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse

from compartml.numerics.budget import charge
from compartml.proof.argument import Argument
from compartml.proof.checker.basics import Poly, Rejected, direction
from compartml.proof.checker.certificate import ScaledVolterraStep, VolterraTerm
from compartml.proof.checker.facts import Facts
from compartml.proof.checker.scaled_terms import Expansion, Powers, ScaledVariables, times
from compartml.proof.checker.scaled_volterra import kept_positive, positive_variables
from compartml.proof.points import rounded
from compartml.proof.weight_cone import WeightCone

_Kind = Literal["log", "linear", "quadratic", "square", "relation"]
_Column = dict[Powers, float]
# The amounts are written with the first of these numbers of digits that the checker accepts.
_DIGITS = (2, 4, 8, 14)
# A programme with more terms would use up the budget of a theorem.
_MOST_TERMS = 4000
_PARTS_OF_V = ("log", "linear", "quadratic")


class _Candidate(NamedTuple):
    kind: _Kind
    of: Powers
    times: Powers

    def written(self, amount: str) -> VolterraTerm:
        return {"kind": self.kind, "amount": amount, "of": list(self.of), "times": list(self.times)}


def end_by_scaled_volterra(argument: Argument, forms: list[Poly]) -> bool:
    """Adds a step that ends the proof, if one is found. `forms` may enter V beside compartments."""
    facts = argument.facts
    point = facts.equilibrium
    if point is None:
        return False
    usable = [form for form in forms if point.sign_of(form) == 1 and _is_signed(facts, form)]
    try:
        search = _TermSearch(facts, ScaledVariables(facts, point, usable), usable)
    except Rejected:
        return False
    for terms in search.ever_more_terms():
        for amounts, means in search.solutions(terms):
            *short, long = (search.step(amounts, means, digits) for digits in _DIGITS)
            if argument.branch().add(long):
                return any(map(argument.add, [*short, long]))
    return False


def _is_signed(facts: Facts, form: Poly) -> bool:
    return min(form.values()) > 0 or direction(facts.reduced(form)) in facts.bounds


def _over(one: Powers, other: Powers) -> Powers:
    return tuple(a - b for a, b in zip(one, other, strict=True))


class _TermSearch:
    def __init__(self, facts: Facts, system: ScaledVariables, forms: list[Poly]) -> None:
        self._facts, self._system, self._forms = facts, system, forms
        self._positive = (
            positive_variables(facts, system) | kept_positive(facts, system)
        ) - system.absent
        self._relations = {at: self._in_floats(zero) for at, zero in system.relations.items()}
        self._columns: dict[_Candidate, _Column] = {}

    def _in_floats(self, expansion: Expansion) -> _Column:
        return {powers: float(c) for powers, c in self._system.coefficients(expansion).items()}

    def _column(self, term: _Candidate) -> _Column:
        """What the term adds. The many squares and relations are worked out in floats alone."""
        if term in self._columns:
            return self._columns[term]
        system, m = self._system, term.times
        if term.kind == "square":
            middle = times(m, term.of)
            column = {m: 1.0, middle: -2.0, times(middle, term.of): 1.0}
        elif term.kind == "relation":
            relation = self._relations[term.of.index(1)]
            column = {times(powers, m): amount for powers, amount in relation.items()}
            for powers, amount in () if system.has_absent(m) else relation.items():
                column[powers] = column.get(powers, 0.0) - amount
        else:
            column = self._in_floats(system.adds(term.written("1")))
        charge(10 * len(column))
        column.pop(system.one, None)
        return self._columns.setdefault(term, column)

    def _monomials(self, terms: list[_Candidate]) -> list[Powers]:
        found = (powers for term in terms for powers in self._column(term))
        return list(dict.fromkeys([self._system.one, *found]))

    def _is_finite(self, powers: Powers) -> bool:
        return all(at in self._positive for at, power in enumerate(powers) if power < 0)

    # The terms to try

    def ever_more_terms(self) -> Iterator[list[_Candidate]]:
        system = self._system
        one, unit = system.one, system.unit
        present = [at for at in system.derivatives if at not in system.absent]
        terms = [_Candidate("log", unit(at), one) for at in present if at in self._positive]
        for at in sorted(system.absent):
            if all(system.has_absent(powers) for powers, _ in system.derivatives[at]):
                terms.append(_Candidate("linear", unit(at), one))
        yield terms
        terms = terms + [_Candidate("quadratic", unit(at), one) for at in present]
        yield terms + self._squares(terms)
        if not system.relations:
            return
        simple = [unit(at, power) for at in range(len(one)) for power in (1, -1)]
        few = self._relation_terms([(at, m) for at in system.relations for m in simple])
        yield terms + few + self._squares(terms + few)
        yield from self._with_all_relations(terms)
        # A quadratic over a population, such as (R - R*)^2/N, suits standard incidence.
        populations = sorted(system.denominators & system.derivatives.keys())
        over = [
            _Candidate("quadratic", unit(at), unit(n, -1)) for n in populations for at in present
        ]
        if over:
            yield from self._with_all_relations(terms + over)

    def _with_all_relations(self, terms: list[_Candidate]) -> Iterator[list[_Candidate]]:
        """With each multiple of a relation that has a monomial in common with these terms."""
        multiples = [
            (at, _over(powers, own))
            for powers in self._monomials(terms)
            for at, relation in self._relations.items()
            for own in relation
        ]
        extended = terms + self._relation_terms(multiples)
        if len(extended) <= _MOST_TERMS:
            yield (extended + self._squares(extended))[:_MOST_TERMS]

    def _relation_terms(self, multiples: list[tuple[int, Powers]]) -> list[_Candidate]:
        system = self._system
        return [
            _Candidate("relation", system.unit(at), m)
            for at, m in dict.fromkeys(multiples)
            if m != system.one and self._is_finite(m)
        ]

    def _squares(self, terms: list[_Candidate]) -> list[_Candidate]:
        """The squares m (w - 1)^2 whose three monomials all occur in the terms.

        The middle one is not 1, since the inequality of the means covers that case.
        """
        system, monomials = self._system, self._monomials(terms)
        known = set(monomials) - {system.one}
        # The two ends have powers that differ by even numbers.
        by_parity: dict[Powers, list[Powers]] = {}
        for powers in monomials:
            by_parity.setdefault(tuple(power % 2 for power in powers), []).append(powers)
        found = []
        for group in by_parity.values():
            charge(3 * len(group) ** 2)
            for low, high in itertools.combinations(sorted(group), 2):
                w = tuple(power // 2 for power in _over(high, low))
                if times(low, w) in known and not system.has_absent(w):
                    found.append(_Candidate("square", w, low))
        return found

    # Their amounts

    def solutions(
        self, terms: list[_Candidate]
    ) -> Iterator[tuple[dict[_Candidate, float], list[Powers]]]:
        """Amounts for some of the terms, and the monomials that are left. The shortest is first."""
        terms = [term for term in terms if any(self._column(term).values())]
        monomials = self._monomials(terms)[1:]
        if not monomials:
            return
        row_of = {powers: at for at, powers in enumerate(monomials)}
        entries = [
            (amount, row_of[powers], at)
            for at, term in enumerate(terms)
            for powers, amount in self._column(term).items()
        ]
        values, rows, columns = zip(*entries, strict=True)
        matrix = sparse.csc_array((values, (rows, columns)), (len(monomials), len(terms)))
        cone = WeightCone(matrix, np.array([term.kind == "relation" for term in terms]))

        in_v = np.array([term.kind in _PARTS_OF_V for term in terms])
        possible = cone.possible(in_v)
        first_order = np.array([term.kind in ("log", "linear") for term in terms])
        infected = [self._facts.values[at] for at in self._facts.system.infected]
        is_infected = np.array([self._form_of(term) in infected for term in terms])
        options = [possible & first_order & is_infected, possible & first_order, possible]
        for required in {option.tobytes(): option for option in options if option.any()}.values():
            if (found := cone.short_solution(required)) is not None:
                amounts = {terms[at]: amount for at, amount in found.amounts.items()}
                yield amounts, [monomials[at] for at in found.negative_rows]

    def _form_of(self, term: _Candidate) -> Poly | None:
        return self._system.forms[term.of.index(1)] if term.kind in _PARTS_OF_V else None

    def step(
        self, amounts: dict[_Candidate, float], means: list[Powers], digits: int
    ) -> ScaledVolterraStep:
        """V is scaled so that its first weight is 1."""
        unit = abs(next(iter(amounts.values())))
        return {
            "rule": "scaled_volterra",
            "forms": list(map(self._facts.system.written, self._forms)),
            "terms": [term.written(str(rounded(a / unit, digits))) for term, a in amounts.items()],
            "means": list(map(list, means)),
        }
