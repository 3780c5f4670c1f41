"""The next-generation matrix of a stratified model, as one formula that keeps its indices."""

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

_MOST_ENTRIES = 2e7
# The formula has a term for each path through the stages, and there can be very many.
_STEPS = 1_000_000


@dataclass(frozen=True)
class IndexedEntry:
    """K[rows, columns] = value, at the disease-free state. R0 is the spectral radius of K."""

    rows: tuple[Var, ...]
    columns: tuple[Var, ...]
    value: Expr


class _NotLocal(Exception):
    """Cases move between strata, so V has no inverse entry by entry."""


def indexed_entry(study: Study) -> IndexedEntry | None:
    """For one kind of new infection, with cases that stay in their stratum; else None."""
    definition, system = study.definition, study.system
    assert system is not None
    entries = set(np.array(definition.state_names)[system.at])
    infected = [c for c in definition.compartments.values() if c.entry_names[0] in entries]
    infections = {
        f.origin or f for f in study.structure.model.flows if study.structure.roles.is_infection(f)
    }
    if (
        len({c.indices for c in infected}) != 1
        or not infected[0].indices
        or {name for c in infected for name in c.entry_names} != entries
        or study.instant.importing_flows
    ):
        return None
    if infected[0].size ** 2 > _MOST_ENTRIES or any(
        definition.uses_time(flow.rate) for flow in definition.flows
    ):
        return None
    try:
        builder = _Builder(definition, [c.name for c in infected], infections)
        entry = if_affordable(_STEPS, builder.entry)
    except (_NotLocal, RecursionError):
        return None
    return entry if entry and _agrees(entry, study) else None


class _Builder:
    def __init__(self, definition: Definition, infected: list[str], infections: set[Flow]) -> None:
        self.definition, self.infected, self.infections = definition, infected, infections
        self.vanishes = Probe(definition, lambda ref: ref.name in infected).vanishes
        members = (m for flow in definition.flows for m in flow.changes if m.name == infected[0])
        letters = free_variables(next(members))
        if len(letters) != len(definition.compartments[infected[0]].indices):
            raise _NotLocal
        self.rows, self.columns = (
            tuple(Var(v.name + prime, v.index) for v in letters) for prime in ("", "'")
        )

    def inflow(self, name: str, at: tuple[Var, ...], new: bool) -> Expr:
        terms = []
        for flow in self.definition.flows:
            for member, count in flow.changes.items():
                if member.name == name and new == (flow in self.infections and count > 0):
                    if set(member.subscripts) != set(flow.variables):
                        raise _NotLocal
                    own = dict(zip(free_variables(member), at, strict=True))
                    terms.append(mul(Num(count), substitute(flow.rate, own)))
        return add(*terms)

    def slope(self, expr: Expr, by: Ref) -> Expr:
        """The derivative by one entry, where nobody is infected."""

        def seed(leaf: Expr) -> Expr:
            charge(10)
            if isinstance(leaf, Ref) and leaf.name in self.definition.lets:
                return derivative(self.definition.body(leaf), seed)
            if not isinstance(leaf, Ref) or leaf.name != by.name:
                return ZERO
            pairs = zip(leaf.subscripts, by.subscripts, strict=True)
            return mul(*(guarded([Op("==", pair)], ONE) for pair in pairs if pair[0] != pair[1]))

        return self.simplified(derivative(expr, seed))

    def simplified(self, expr: Expr) -> Expr:
        charge(20)
        if (
            isinstance(expr, Ref | Op | Sum)
            and not is_op(expr, "==")
            and self.definition.uses_state(expr)
            and self.vanishes(expr)
        ):
            return ZERO
        expr = map_children(expr, self.simplified)
        if isinstance(expr, Sum):
            return add(*(_sifted(expr.variables, term) for term in split_sum(expr.body)))
        return (
            mul(expr) if is_op(expr, "*", "/", "neg") else add(expr) if is_op(expr, "+") else expr
        )

    def entry(self) -> IndexedEntry:
        receivers = [name for name in self.infected if self.inflow(name, self.rows, True) != ZERO]
        if len(receivers) != 1:
            raise _NotLocal

        def time_in(name: str, path: tuple[str, ...] = ()) -> Expr:
            if name in path:
                raise _NotLocal
            change = self.inflow(name, self.columns, False)
            derivatives = {
                other: self.slope(change, Ref(other, self.columns)) for other in self.infected
            }
            leaving = add(sub(ZERO, derivatives.pop(name)))
            arriving = (
                mul(s, time_in(other, (*path, name)))
                for other, s in derivatives.items()
                if s != ZERO
            )
            return div(add(ONE if name in receivers else ZERO, *arriving), leaving)

        new = self.inflow(receivers[0], self.rows, True)
        derivatives = {name: self.slope(new, Ref(name, self.columns)) for name in self.infected}
        terms = (
            _cancelled(mul(slope, time_in(name)))
            for name, slope in derivatives.items()
            if slope != ZERO
        )
        return IndexedEntry(self.rows, self.columns, add(*terms))


def _sifted(variables: tuple[Var, ...], term: Expr) -> Expr:
    """A sum whose factor [b == j] picks a single term."""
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
            return _sifted(tuple(v for v in variables if v != variable), rest)
    return Sum(variables, term) if variables and term != ZERO else term


def _cancelled(term: Expr) -> Expr:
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
    count = int(np.sqrt(K.size))
    blocks = system.receives.reshape(-1, count).any(axis=1)
    cases = np.linspace(1, 2, len(system.at)) * np.repeat(blocks, count)
    expected = (system.F @ matrices.solver(system.V)(cases)).reshape(-1, count)[blocks]
    return blocks.sum() == 1 and np.allclose(
        K.reshape(count, count) @ cases[cases > 0], expected[0], rtol=1e-8, atol=1e-12
    )
