"""Splits R0 into the parts that a paper names.

New cases are of one *kind* if one force of infection makes them all, in fixed shares: fast and slow
tuberculosis are one kind, and hosts and vectors are two. K[a, b] is the number of new cases of kind
a that come from one of kind b. It is a sum over the infectious compartments, of the rate at which
each infects times the mean time spent in it. R0 is the spectral radius of this K. Its parts are:

    one kind           each infectious compartment's term    R0 = R0_A + R0_I
    the same, with     each way to the one infectious        R0 = R0_direct + R0_via_L
      one such term    compartment
    several kinds      the entries of K, named from and to   R0 = sqrt(R0_hv*R0_vh)
    separate strains   each strain's own number              R0 = max(R0_1, R0_2)

There are no parts if radius.py has no formula for K.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy

from compartml.analysis.formulas.next_generation import MeanTimes, nonzero_pattern
from compartml.analysis.formulas.paper_form import PaperForm, common_factor, divided, sum_of
from compartml.analysis.formulas.radius import at_random_values, block_radius, inside_roots, rank
from compartml.numerics import matrices
from compartml.numerics.budget import charge
from compartml.symbolic.expressions import Formula, FormulaMatrix

# The compartments that new cases of one kind enter, by position, each with its share. The shares
# need not add up to 1: with a leaky vaccine they are 1 - p and p*(1 - efficacy).
Kind = dict[int, Formula]


@dataclass(frozen=True)
class Transmission:
    """New cases of the kind `caused`, by cases of the kind `start` while they are `infectious`."""

    start: Kind
    infectious: list[int]
    caused: Kind


@dataclass(frozen=True)
class R0Term:
    # What follows R0_ in its name.
    label: str
    formula: Formula
    route: Transmission
    # Whether it is the reproduction number of a strain, which `route` then spans.
    is_strain: bool = False


@dataclass(frozen=True)
class Split:
    # R0 in terms of the symbols of `parts`.
    outline: Formula
    parts: dict[Formula, R0Term]


def split_into_parts(
    F: FormulaMatrix, V: FormulaMatrix, infected: dict[str, int], form: PaperForm
) -> Split:
    """`infected` has the number of each infected compartment's population, in the order of F."""
    routes = _Routes(F, V, _kinds(F, [0] * F.rows), list(infected), form)
    if routes.K.rows == 2 and routes.K[0, 0] == routes.K[1, 1] == 0:
        # Two species that one vector bites are told apart, since each has its own cycle.
        routes = _Routes(F, V, _kinds(F, list(infected.values())), list(infected), form)
    pattern = nonzero_pattern(routes.K)
    blocks = [sorted(map(int, block)) for block in matrices.strong_components(pattern)]
    blocks = sorted(block for block in blocks if pattern[np.ix_(block, block)].any())
    if not blocks:
        return Split(sympy.S.Zero, {})
    if len(blocks) > 1:
        return routes.by_strain(blocks)
    (block,) = blocks
    return routes.by_compartment(block[0]) if len(block) == 1 else routes.by_entry(block)


def _kinds(F: FormulaMatrix, populations: list[int]) -> list[Kind]:
    """Rows of F are of one kind if they are multiples of each other, in one population."""
    numbers, groups = at_random_values(F), list[list[int]]()
    for row in np.flatnonzero(nonzero_pattern(F).any(axis=1)).tolist():
        charge(30 * len(groups))
        alike = (group for group in groups if populations[group[0]] == populations[row])
        same = next((group for group in alike if rank(numbers[[group[0], row]]) == 1), None)
        if same is None:
            groups.append([row])
        else:
            same.append(row)
    kinds = []
    for group in groups:
        column = next(at for at in range(F.cols) if F[group[0], at] != 0)
        rates = [F[row, column] for row in group]
        shared = common_factor(rates) if len(group) > 1 else rates[0]
        kinds.append({row: divided(rate, shared) for row, rate in zip(group, rates, strict=True)})
    return kinds


class _Routes:
    """Kinds are named by their positions in `kinds`."""

    def __init__(
        self,
        F: FormulaMatrix,
        V: FormulaMatrix,
        kinds: list[Kind],
        names: list[str],
        form: PaperForm,
    ) -> None:
        self._F, self._names, self._form = F, names, form
        self._times = MeanTimes(V, form.best)
        self._kinds = kinds
        count = len(self._kinds)
        self._routes = {(a, b): self._route(a, b) for a in range(count) for b in range(count)}
        entries = [self._formula(route) for route in self._routes.values()]
        self.K = sympy.Matrix(count, count, lambda a, b: entries[int(a) * count + int(b)])

    def _route(self, caused: int, start: int) -> Transmission:
        row, entered = next(iter(self._kinds[caused])), self._kinds[start]
        charge(self._F.cols)
        infectious = [
            at
            for at in range(self._F.cols)
            if self._F[row, at] != 0 and any(self._times.time_in(at, j) != 0 for j in entered)
        ]
        return Transmission(entered, infectious, self._kinds[caused])

    def _formula(self, route: Transmission) -> Formula:
        row, share = next(iter(route.caused.items()))
        terms = []
        for at in route.infectious:
            ways = [weight * self._times.time_in(at, j) for j, weight in route.start.items()]
            terms.append(self._form.best(divided(self._F[row, at], share) * sum_of(ways)))
        return sum_of(terms)

    def by_compartment(self, kind: int) -> Split:
        whole = self._routes[kind, kind]
        if len(whole.infectious) > 1:
            routes = {
                _plain(self._names[at]): Transmission(whole.start, [at], whole.caused)
                for at in whole.infectious
            }
        else:
            (end,) = whole.infectious
            ways = {j: w for j, w in whole.start.items() if self._times.time_in(end, j) != 0}
            routes = {_plain(self._names[end]): whole}
            if len(ways) > 1:
                routes = {
                    "direct" if j == end else f"via_{_plain(self._names[j])}": Transmission(
                        {j: weight}, [end], whole.caused
                    )
                    for j, weight in ways.items()
                }
        parts = [R0Term(label, self._formula(route), route) for label, route in routes.items()]
        return _combined(sympy.Add, parts)

    def by_entry(self, block: list[int]) -> Split:
        labels = _labels([self._names[next(iter(self._kinds[at]))] for at in block])
        joint = "" if all(len(label) == 1 for label in labels) else "_to_"
        parts: dict[Formula, R0Term] = {}
        symbols = sympy.zeros(len(block))
        for j, start in enumerate(block):
            for i, caused in enumerate(block):
                if self.K[caused, start] != 0:
                    symbol = symbols[i, j] = sympy.Symbol(f"part {len(parts):03}")
                    label = labels[j] + joint + labels[i]
                    parts[symbol] = R0Term(
                        label, self.K[caused, start], self._routes[caused, start]
                    )
        outline = block_radius(symbols, at_random_values(self.K.extract(block, block)))
        return Split(outline, {s: part for s, part in parts.items() if outline.has(s)})

    def by_strain(self, blocks: list[list[int]]) -> Split:
        strains: dict[Formula, Transmission] = {}
        for block in blocks:
            entered = {j: weight for at in block for j, weight in self._kinds[at].items()}
            infectious = {at for a in block for b in block for at in self._routes[a, b].infectious}
            K = self.K.extract(block, block)
            radius = inside_roots(block_radius(K, at_random_values(K)), self._form.best)
            strains.setdefault(radius, Transmission(entered, sorted(infectious), entered))
        labels = _labels([self._names[route.infectious[0]] for route in strains.values()])
        parts = [
            R0Term(label, radius, route, is_strain=True)
            for label, (radius, route) in zip(labels, strains.items(), strict=True)
        ]
        return _combined(lambda *symbols: sympy.Max(*symbols, evaluate=False), parts)


def _combined(operation: Callable[..., Formula], parts: list[R0Term]) -> Split:
    by_symbol = {sympy.Symbol(f"part {at:03}"): part for at, part in enumerate(parts)}
    return Split(operation(*by_symbol) if len(parts) > 1 else next(iter(by_symbol)), by_symbol)


def _plain(name: str) -> str:
    """I[child,north] as I_child_north."""
    return "_".join(re.findall(r"[^\W_]+", name))


def _labels(names: list[str]) -> list[str]:
    """What tells the compartments apart: h and v for E_h and E_v, but E and I for E and I."""
    plain = list(map(_plain, names))
    # Each of these has a subscript, or is a capital letter with a mark, as in Ih and I2.
    marks = [re.fullmatch(r"[^_]+_(.+)|[A-Z]([^_]{1,2})", name) for name in plain]
    endings = [mark[1] or mark[2] for mark in marks if mark]
    return endings if len(set(endings)) == len(names) else plain
