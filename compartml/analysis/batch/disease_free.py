"""The disease-free state of many points, as terms on a tape.

The compartments that are free to move (see analysis/disease_free/state.py) are split into *blocks*
that depend on each other, such as the people and the mosquitoes. Each block is taken after those
that it reads, in the first of these ways that applies:

1. If no varied value touches it, it has the anchor's sizes.
2. If it has no state of rest at the anchor, and its equations are linear, it keeps its initial
   sizes, on the condition that it grows or shrinks as it does there.
3. If its equations can have only one state of rest, a formula gives that (rest_formulas.py).

If some block is left, all are run to rest together (following.py). The conditions are that the same
compartments are empty as at the anchor, and that the state is as stable. Nothing is recorded if a
varied value can move the state across a jump in a rate, or set off an event.
"""

from __future__ import annotations

import functools
import itertools
import operator
from collections.abc import Iterable

import numpy as np

from compartml.analysis.batch.elimination import require_same_stability, strong_parts
from compartml.analysis.batch.equations import StateFunction
from compartml.analysis.batch.expressions import Dual, Evaluation
from compartml.analysis.batch.following import follow_to_rest
from compartml.analysis.batch.recorded import RecordedModel
from compartml.analysis.batch.rest_formulas import as_quadratics, linear_rows, rest_formulas
from compartml.analysis.batch.routine import as_rows
from compartml.analysis.batch.tape import NotRecordable, TapeTerm
from compartml.expr.evaluation import Array

# The recorded state must match that of the ordinary analysis to this share of each size.
_AGREEMENT = 1e-7


def disease_free_state(model: RecordedModel) -> list[TapeTerm]:
    found = model.study.free_state
    if found.event_lines or found.is_on_a_switch:
        raise NotRecordable
    state = _Search(model).state()
    if not np.allclose([size.value for size in state], found.state, _AGREEMENT, 0):
        raise NotRecordable
    return state


class _Search:
    def __init__(self, model: RecordedModel) -> None:
        self._model, self._tape = model, model.tape
        self._found = found = model.study.free_state
        self._isolated = model.study.structure.isolated
        self._flows = model.flows(self._isolated)
        self._initial = model.initial_state
        gathered: list[list[TapeTerm]] = [[] for _ in self._initial]
        for size, home in zip(self._initial, found.counted_in.tolist(), strict=True):
            if home >= 0:
                gathered[home].append(size)
        self._start = list(map(self._tape.total, gathered))
        self._state = list(self._start)
        self._laws = found.laws.weights.toarray()
        instant = found.instant
        self._healthy = np.flatnonzero(~instant.infected & ~instant.counters).tolist()
        # Nobody enters these without infection, as nobody enters R.
        downstream = instant.isolated.mask(instant.structure.roles.downstream)
        self._is_unused = downstream & (found.state == 0) & (found.start == 0)
        # The states whose sizes at rest depend on the start only through conserved totals.
        self._has_formula = np.zeros(len(self._state), dtype=bool)

    def state(self) -> list[TapeTerm]:
        equations = self._equations(self._healthy)[0]
        reads = {
            state: [other for other in self._healthy if change.value.unknowns >> other & 1]
            for state, change in equations.items()
        }
        tied = [np.flatnonzero(law) for law in self._laws] + [m for m, _ in self._found.unsettled]
        for members in tied:
            ring = [state for state in members.tolist() if state in reads]
            for state, other in zip(ring, ring[1:] + ring[:1], strict=True):
                reads[state].append(other)
        touched: set[int] = set()
        is_solved = True
        for block in strong_parts(reads):
            is_touched = any(
                equations[s].value.varies or self._start[s].varies or touched.intersection(reads[s])
                for s in block
            )
            if is_touched:
                touched.update(block)
            is_solved = is_solved and self._solve(block, is_touched)
        self._refuse_events(bool(touched))
        if not is_solved:
            self._follow(touched)
        self._require_same_homes()
        self._require_rest_and_stability(sorted(touched))
        return self._state

    def _equations(
        self, states: list[int], with_derivatives: bool = False
    ) -> tuple[dict[int, Dual], dict[int, TapeTerm], bool]:
        """The change of these states, their unknowns, and whether a rate can jump with them."""
        tape, sizes = self._tape, list(map(Dual, self._state))
        unknowns = {state: tape.unknown(state, self._state[state]) for state in states}
        for state, unknown in unknowns.items():
            sizes[state] = Dual(unknown, {state: tape.one} if with_derivatives else {})
        evaluate = self._model.at(self._isolated, sizes)
        return self._model.changes(evaluate, self._flows, states), unknowns, evaluate.has_jumps

    def _solve(self, block: list[int], is_touched: bool) -> bool:
        """Puts the block's sizes into the state. Returns whether it could."""
        tape, found = self._tape, self._found
        is_held = not found.free[block].all()
        used = block if is_held else [state for state in block if not self._is_unused[state]]
        changes, unknowns, _ = self._equations(used)
        equations = as_quadratics(tape, {s: each.value for s, each in changes.items()}, unknowns)
        if is_held and is_touched:
            rows = linear_rows(equations or {})
            if len(rows) < len(block) or found.free[block].any() or found.was_nudged:
                raise NotRecordable
            require_same_stability(tape, rows)
            return True
        sizes = None
        if equations is not None and not is_held:
            laws = self._laws[self._laws[:, used].any(axis=1)]
            sizes = rest_formulas(tape, equations, laws, self._start)
        self._has_formula[block] = sizes is not None
        if not is_touched:
            sizes = {state: tape.constant(found.state[state]) for state in block}
        for state, size in (sizes or {}).items():
            self._state[state] = tape.like_anchor(size)
        return sizes is not None

    def _follow(self, touched: set[int]) -> None:
        tape, found = self._tape, self._found
        self._state = list(self._start)
        self._has_formula[:] = False
        moving = [s for s in self._healthy if found.free[s] and not self._is_unused[s]]
        changes, unknowns, has_jumps = self._equations(moving, with_derivatives=True)
        if has_jumps or found.was_nudged or not found.free[list(touched)].all():
            raise NotRecordable
        change = StateFunction(list(changes.values()), unknowns)

        def at_rest(*arguments: Array) -> np.ndarray:
            shape = np.broadcast_shapes(*map(np.shape, arguments))
            rows = as_rows(arguments, int(np.prod(shape)))
            return follow_to_rest(change, *np.split(rows, [len(moving)])).reshape(-1, *shape)

        sizes = tape.apply(at_rest, *(self._start[s] for s in moving), *change.coefficients)
        for row, state in enumerate(moving):
            self._state[state] = tape.like_anchor(tape.apply(operator.itemgetter(row), sizes))

    def _refuse_events(self, is_touched: bool) -> None:
        """No event fires on the anchor's way to rest. That must hold of the other points too."""
        study = self._model.study
        definition = study.definition
        healthy = {
            name
            for name, where in definition.slices.items()
            if not self._found.instant.infected[where].all()
        }
        for event in definition.events:
            read = definition.inputs(event.condition)
            if read & healthy and (is_touched or read & self._model.moving):
                raise NotRecordable

    def _require_rest_and_stability(self, touched: list[int]) -> None:
        tape, found = self._tape, self._found
        free = [state for state in touched if found.free[state]]
        unused = [state for state in free if self._is_unused[state]]
        at_rest = self._model.at(self._isolated, list(map(Dual, self._state)))
        for change in self._model.changes(at_rest, self._flows, unused).values():
            if not change.value.is_zero:
                raise NotRecordable
        sizes = list(map(Dual, self._state))
        judged = [state for state in free if not found.instant.empty[state]]
        for state in judged:
            sizes[state] = Dual(self._state[state], {state: tape.one})
        jacobian = self._model.derivatives(
            self._model.at(self._isolated, sizes), self._flows, judged
        )
        require_same_stability(tape, jacobian)

    def _require_same_homes(self) -> None:
        """The infected of the initial state are counted in the class at the highest risk.

        Which class that is can change with the values. It matters if the classes belong to
        different conserved totals, or if the state of rest depends on the way there.
        """
        tape, instant = self._tape, self._found.instant
        is_source = instant.isolated.mask(name for name, _ in instant.structure.roles.transfers)

        def risk_of(state: int) -> TapeTerm:
            return tape.total(self._losses_to_infection(state))

        for population in instant.isolated.populations:
            sources = population[is_source[population]].tolist()
            has_one_total = len({self._laws[:, state].tobytes() for state in sources}) == 1
            if len(sources) < 2 or (has_one_total and self._has_formula[sources].all()):
                continue
            ranked = sorted(sources, key=lambda s: (risk_of(s).value, self._initial[s].value))
            for lower, higher in itertools.pairwise(ranked):
                if tape.like_anchor(tape.difference(risk_of(higher), risk_of(lower))).is_zero:
                    tape.like_anchor(tape.difference(self._initial[higher], self._initial[lower]))

    def _losses_to_infection(self, state: int) -> Iterable[TapeTerm]:
        """By flow, with one individual in every state, as analysis/disease_free/start.py has it."""
        for flow in self._flows:
            if state in flow.changes:
                without, with_cases = (each(flow.rate).value for each in self._at_ones)
                yield self._tape.times(
                    flow.changes[state], self._tape.difference(without, with_cases)
                )

    @functools.cached_property
    def _at_ones(self) -> list[Evaluation]:
        is_healthy = ~self._found.instant.infected
        states = (is_healthy, np.ones_like(is_healthy))
        return [
            self._model.at(self._isolated, [Dual(self._tape.constant(size)) for size in state])
            for state in states
        ]
