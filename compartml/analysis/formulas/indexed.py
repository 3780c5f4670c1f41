"""The next-generation matrix of a stratified model, as one formula that keeps its indices.

For an SIR model with a contact matrix C between age groups, the formula is

    K[a, a'] = beta * C[a, a'] * S[a] / (N[a'] * gamma)

however many groups there are. It is the rate at which a case in group a' infects group a, times the
mean time that the case is infectious, summed over the infected stages. The work is done on the
model's own expressions, not in sympy, and the result is checked against F V^-1 in numbers.

It applies if all infected compartments have the same indices, new cases enter just one of them,
and a case neither changes its stratum nor returns to an earlier stage. The rates must not depend on
time, and there must be no importation.

`charge` counts work against the limit on algebra (numerics/budget.py).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from compartml.analysis.r0.study import Study
from compartml.expr.derivative import derivative
from compartml.expr.tree import (
    ONE,
    ZERO,
    Expr,
    Num,
    Op,
    Ref,
    Sum,
    Var,
    add,
    div,
    free_variables,
    guarded,
    is_op,
    map_children,
    mul,
    product,
    split_guard,
    split_product,
    split_sum,
    sub,
    substitute,
)
from compartml.model.definition import Definition
from compartml.model.parts import Flow
from compartml.model.probe import Probe
from compartml.model.values import Values
from compartml.numerics import matrices
from compartml.numerics.budget import charge, if_affordable

# The check holds all of K in memory, 8 bytes to an entry.
_MOST_ENTRIES = 2e7
# The formula has a term for each path through the stages, and there can be very many.
_STEPS = 1_000_000
# The relative error allowed in the check.
_AGREEMENT = 1e-8
# The number of cases that counts as zero in the check.
_NO_CASES = 1e-12


@dataclass(frozen=True)
class IndexedEntry:
    """K[rows, columns] = value, at the disease-free state. R0 is the spectral radius of K."""

    rows: tuple[Var, ...]
    columns: tuple[Var, ...]
    value: Expr


class _NoIndexedFormula(Exception):
    """The model is not of the right form, for example because cases move between strata."""


def indexed_entry(study: Study) -> IndexedEntry | None:
    """The formula for an entry of K; None if it does not apply, or fails its check."""
    definition, system = study.definition, study.system
    assert system is not None
    entries = set(np.array(definition.state_names)[system.at])
    infected = [c for c in definition.compartments.values() if c.entry_names[0] in entries]
    if len({c.indices for c in infected}) != 1 or not infected[0].indices:
        return None
    is_infected_in_every_stratum = {name for c in infected for name in c.entry_names} == entries
    if not is_infected_in_every_stratum or infected[0].size ** 2 > _MOST_ENTRIES:
        return None
    varies_in_time = any(definition.uses_time(flow.rate) for flow in definition.flows)
    if varies_in_time or study.instant.importing_flows:
        return None
    # If the model was expanded to one flow per stratum, `origin` is the spec's indexed flow.
    flows, roles = study.structure.model.flows, study.structure.roles
    infections = {flow.origin or flow for flow in flows if roles.is_infection(flow)}
    try:
        derivation = _IndexedDerivation(definition, [c.name for c in infected], infections)
        entry = if_affordable(_STEPS, derivation.entry)
    except (_NoIndexedFormula, RecursionError):
        return None
    return entry if entry and _agrees(entry, study) else None


class _IndexedDerivation:
    """`rows` are the index variables of the new case, and `columns` those of its infector."""

    def __init__(self, definition: Definition, infected: list[str], infections: set[Flow]) -> None:
        self.definition, self.infected, self.infections = definition, infected, infections
        self.vanishes = Probe(definition, lambda ref: ref.name in infected).vanishes
        # The spec's own letters are used, as its first flow on an infected compartment has them.
        members = (m for flow in definition.flows for m in flow.changes if m.name == infected[0])
        letters = free_variables(next(members))
        if len(letters) != len(definition.compartments[infected[0]].indices):
            raise _NoIndexedFormula
        self.rows = tuple(Var(letter.name, letter.index) for letter in letters)
        self.columns = tuple(Var(letter.name + "'", letter.index) for letter in letters)

    def entry(self) -> IndexedEntry:
        new_cases = {name: self._net_inflow(name, self.rows, is_new=True) for name in self.infected}
        receivers = [name for name, rate in new_cases.items() if rate != ZERO]
        if len(receivers) != 1:
            raise _NoIndexedFormula
        first = receivers[0]
        terms = [
            _cancelled(mul(rate_per_case, self._time_in(stage, first)))
            for stage, rate_per_case in self._by_each_stage(new_cases[first]).items()
            if rate_per_case != ZERO
        ]
        return IndexedEntry(self.rows, self.columns, add(*terms))

    def _time_in(self, stage: str, first: str, later: tuple[str, ...] = ()) -> Expr:
        """The mean time in `stage` of a case who starts in `first`: arrivals over the exit rate.

        `later` holds the stages whose times wait for this one, so that a loop is noticed.
        """
        if stage in later:
            raise _NoIndexedFormula
        rates = self._by_each_stage(self._net_inflow(stage, self.columns, is_new=False))
        exit_rate = add(sub(ZERO, rates.pop(stage)))
        arrivals: list[Expr] = [ONE if stage == first else ZERO]
        for earlier, rate in rates.items():
            if rate != ZERO:
                arrivals.append(mul(rate, self._time_in(earlier, first, (*later, stage))))
        return div(add(*arrivals), exit_rate)

    def _net_inflow(self, name: str, stratum: tuple[Var, ...], is_new: bool) -> Expr:
        """The change of a compartment in `stratum` through new infections, or through the rest."""
        terms = []
        for flow in self.definition.flows:
            for member, count in flow.changes.items():
                if member.name == name and is_new == (flow in self.infections and count > 0):
                    if set(member.subscripts) != set(flow.variables):
                        raise _NoIndexedFormula
                    renamed = dict(zip(free_variables(member), stratum, strict=True))
                    terms.append(mul(Num(count), substitute(flow.rate, renamed)))
        return add(*terms)

    def _by_each_stage(self, rate: Expr) -> dict[str, Expr]:
        """The derivative of `rate` by each infected compartment, in the infector's stratum."""
        return {name: self._derivative(rate, Ref(name, self.columns)) for name in self.infected}

    def _derivative(self, expr: Expr, by: Ref) -> Expr:
        """The derivative by one entry of a compartment, where nobody is infected."""

        def of_name(leaf: Expr) -> Expr:
            charge(10)
            if isinstance(leaf, Ref) and leaf.name in self.definition.lets:
                return derivative(self.definition.body(leaf), of_name)
            if not isinstance(leaf, Ref) or leaf.name != by.name:
                return ZERO
            # The derivative of I[b] by I[a'] is `if b == a' then 1 else 0`.
            pairs = zip(leaf.subscripts, by.subscripts, strict=True)
            return mul(*(guarded([Op("==", (a, b))], ONE) for a, b in pairs if a != b))

        return self._without_infection(derivative(expr, of_name))

    def _without_infection(self, expr: Expr) -> Expr:
        """`expr` simplified, with zero for each part that vanishes when nobody is infected."""
        charge(20)
        if (
            isinstance(expr, Ref | Op | Sum)
            and not is_op(expr, "==")
            and self.definition.uses_state(expr)
            and self.vanishes(expr)
        ):
            return ZERO
        expr = map_children(expr, self._without_infection)
        if isinstance(expr, Sum):
            return add(*(_summed(expr.variables, term) for term in split_sum(expr.body)))
        # Building a product or a sum again drops its zeros and ones.
        if is_op(expr, "*", "/", "neg"):
            return mul(expr)
        return add(expr) if is_op(expr, "+") else expr


def _summed(variables: tuple[Var, ...], term: Expr) -> Expr:
    """The sum of `term` over `variables`. A factor `if b == j then 1 else 0` leaves only b = j."""
    sign, above, below = split_product(term)
    for factor in above:
        condition, value = split_guard(factor)
        if (
            condition is not None
            and value == ONE
            and is_op(condition, "==")
            and condition.args[0] in variables
        ):
            variable, other = condition.args
            assert isinstance(variable, Var)
            rest = substitute(
                product([f for f in above if f is not factor], below, sign), {variable: other}
            )
            return _summed(tuple(v for v in variables if v != variable), rest)
    return Sum(variables, term) if variables and term != ZERO else term


def _cancelled(term: Expr) -> Expr:
    """A product without the factors that are in both numerator (`above`) and denominator."""
    sign, above, below = split_product(term)
    for factor in list(below):
        if factor in above:
            above.remove(factor)
            below.remove(factor)
    return product(above, below, sign)


def _agrees(entry: IndexedEntry, study: Study) -> bool:
    """Whether the formula's matrix acts on a generation of cases as F V^-1 does."""
    definition, system, state = study.definition, study.system, study.free_state.state
    assert system is not None
    sizes = {
        name: state[where].reshape(definition.named(name).shape)
        for name, where in definition.slices.items()
    }
    parameters = {name: study.instant.values[name] for name in definition.parameters}
    K = Values(definition, sizes | parameters).of(entry.value, entry.rows + entry.columns)
    strata = int(np.sqrt(K.size))
    is_first_stage = system.receives.reshape(-1, strata).any(axis=1)
    if is_first_stage.sum() != 1:
        return False
    # A different number of cases in each stratum, so that a swap of two strata would show.
    cases = np.linspace(1, 2, len(system.at)).reshape(-1, strata)
    cases[~is_first_stage] = 0.0
    next_cases = (system.F @ matrices.solver(system.V)(cases.ravel())).reshape(-1, strata)
    by_formula = K.reshape(strata, strata) @ cases[is_first_stage][0]
    return np.allclose(by_formula, next_cases[is_first_stage][0], rtol=_AGREEMENT, atol=_NO_CASES)
