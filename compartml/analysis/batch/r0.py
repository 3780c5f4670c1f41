"""R0 of many points, as a term on a tape.

It takes the steps of analysis/r0/study.py: the disease-free state, F and V there, and the spectral
radius of F V^-1. For SEIR with beta and gamma varied, what is left on the tape is beta/gamma, on
the conditions that both are positive. Where the radius has no formula, as with a contact matrix,
numpy finds the eigenvalues of all points at once.

The ordinary analysis has checked R0 at the anchor. Those checks carry over to the other points
because every entry of F and V, and every pivot of V, keeps its sign. The exception is a rate that
is no ratio of polynomials in the infected, such as I^alpha or one with `if`. Such a model has the
growth of a trace of infection checked at every point.
"""

from __future__ import annotations

import functools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from compartml.analysis.batch.disease_free import disease_free_state
from compartml.analysis.batch.elimination import (
    CONSTANT,
    Elimination,
    Row,
    all_entries,
    block_of,
    strong_parts,
)
from compartml.analysis.batch.expressions import Dual, is_whole_power
from compartml.analysis.batch.recorded import RecordedModel, nodes_behind
from compartml.analysis.batch.routine import as_matrices, eigenvalues_of
from compartml.analysis.batch.tape import NotRecordable, Tape, TapeTerm
from compartml.analysis.batch.timing import move_to_instant
from compartml.analysis.dynamics.vector_field import TRACE
from compartml.analysis.r0.checks import AGREEMENT, TRACES
from compartml.codegen.runtime import HUGE
from compartml.expr.evaluation import Array
from compartml.expr.tree import Expr, Op, Ref, is_op, walk

# A tenth of the condition number at which numerics/matrices.py takes V to be singular.
_WORST_CONDITION = 1e13
# An entry of F or V below this comes only from the TRACE that was added to the infected.
_FROM_THE_TRACE = TRACE**0.5
# R0 is rounded to this many digits, as in analysis/r0/study.py. A logarithm would cost more than
# R0 itself, so the power of ten to multiply by is looked up by the float's binary exponent.
_DIGITS, _BITS_OF_A_FRACTION = 14, 52
_DECADES = np.floor((np.arange(2048) - 1022) * np.log10(2))
_SCALES = 10.0 ** np.clip(_DIGITS - 1 - _DECADES, -300, 300)

SparseRows = Mapping[int, Row]


def recorded_r0(model: RecordedModel) -> tuple[TapeTerm, list[TapeTerm]]:
    """R0 and the disease-free state. The anchor must have an R0, and no placeholder values."""
    tape, study = model.tape, model.study
    move_to_instant(model)
    _require_finite_start(model)
    state = disease_free_state(model)
    infected = np.flatnonzero(study.instant.infected).tolist()
    F, V = _linearised(model, state, infected)
    if not _is_rational(model):
        _require_linear_growth(model, state, F, V)
    radius = _spectral_radius(tape, _next_generation(tape, F, V))
    tape.require(np.less, radius, HUGE)
    return radius, state


def rounded(values: Array) -> np.ndarray:
    """To about 14 digits, so that 2.9999999999999996 is reported as 3. None may be negative."""
    scale = _SCALES.take(np.asarray(values).view(np.int64) >> _BITS_OF_A_FRACTION, mode="clip")
    return np.rint(values * scale) / scale


def _require_finite_start(model: RecordedModel) -> None:
    """The ordinary analysis refuses a point at which a rate is not finite in the initial state.

    That takes a function, or a division by a difference. Recording those brings their conditions.
    """
    full = model.study.structure.model
    evaluate = model.at(full, list(map(Dual, model.initial_state)))

    def may_fail(node: Expr) -> bool:
        if is_op(node, "/"):
            return any(is_op(part, "neg") for part in nodes_behind([node.args[1]], full))
        return _is_function(node)

    is_risky = functools.cache(lambda name: any(map(may_fail, nodes_behind([Ref(name)], full))))
    for flow in model.flows(full):
        nodes = walk(flow.rate)
        if any(is_risky(n.name) if isinstance(n, Ref) else may_fail(n) for n in nodes):
            evaluate(flow.rate)


def _is_function(node: Expr) -> bool:
    """Whether it is an operation that no ratio of polynomials has."""
    is_arithmetic = is_op(node, "+", "*", "/", "neg") or is_whole_power(node)
    return isinstance(node, Op) and not is_arithmetic


def _linearised(
    model: RecordedModel, state: Sequence[TapeTerm], infected: list[int]
) -> tuple[SparseRows, SparseRows]:
    """F and V. As in r0/next_generation.py, F takes only what a new infection adds."""
    tape, isolated = model.tape, model.study.structure.isolated
    has_corners = any(isolated.switches_on_state(flow.rate) for flow in isolated.flows)
    sizes = list(map(Dual, state))
    for at in infected:
        sizes[at] = Dual(tape.constant(TRACE if has_corners else 0.0), {at: tape.one})
    gains, losses = [], []
    for flow in model.flows(isolated):
        new = {at: n for at, n in flow.changes.items() if flow.is_infection and n > 0}
        gains.append(replace(flow, changes=new))
        losses.append(
            replace(flow, changes={a: -n for a, n in flow.changes.items() if a not in new})
        )
    evaluate = model.at(isolated, sizes)
    F, V = (model.derivatives(evaluate, flows, infected) for flows in (gains, losses))
    for matrix in (F, V):
        for row, entries in matrix.items():
            for column, entry in list(entries.items()):
                if has_corners and abs(entry.value) < _FROM_THE_TRACE:
                    tape.require(np.less, tape.apply(np.abs, entries.pop(column)), _FROM_THE_TRACE)
                elif (tape.like_anchor(entry).value > 0) != (matrix is F or row == column):
                    raise NotRecordable
    return F, V


def _is_rational(model: RecordedModel) -> bool:
    """Whether every rate is a ratio of polynomials in the infected compartments."""
    structure = model.study.structure
    isolated, infected = structure.isolated, set(structure.roles.infected)
    nodes = nodes_behind([flow.rate for flow in isolated.flows], isolated)
    return not any(_is_function(node) and infected & isolated.inputs(node) for node in nodes)


def _require_linear_growth(
    model: RecordedModel, state: Sequence[TapeTerm], F: SparseRows, V: SparseRows
) -> None:
    """A trace of infection must change as F - V says. It is the test of r0/checks.py, but twice as
    strict, so that rounding cannot pass a point here that would fail there."""
    tape, isolated = model.tape, model.study.structure.isolated
    direction = dict(zip(F, np.linspace(1, 2, len(F)).tolist(), strict=True))

    def along(row: Row) -> TapeTerm:
        return tape.total(tape.times(entry, direction[at]) for at, entry in row.items())

    def combined(operation: np.ufunc, terms: Sequence[TapeTerm]) -> TapeTerm:
        return functools.reduce(functools.partial(tape.apply, operation), terms)

    size = combined(np.maximum, [tape.total([along(F[i]), along({i: V[i][i]})]) for i in F])
    smallest = combined(np.minimum, [tape.one, *(each for each in state if not each.is_zero)])
    errors = []
    for share in TRACES:
        trace, sizes = tape.times(share, smallest), list(map(Dual, state))
        for at, weight in direction.items():
            sizes[at] = Dual(tape.unknown(at, tape.times(weight, trace)))
        changes = model.changes(model.at(isolated, sizes), model.flows(isolated), direction)
        misfits = []
        for at, change in changes.items():
            growth = tape.apply(np.divide, change.value, trace)
            expected = combined(
                np.add, [along(F[at]), *(tape.times(e, -direction[j]) for j, e in V[at].items())]
            )
            misfits.append(tape.apply(np.abs, tape.apply(np.subtract, growth, expected)))
        errors.append(combined(np.maximum, misfits))
    tape.require(np.less_equal, combined(np.fmin, errors), tape.times(AGREEMENT / 2, size))


def _next_generation(tape: Tape, F: SparseRows, V: SparseRows) -> SparseRows:
    """F V^-1, for the compartments that new cases enter. Its other rows are zero."""
    # The time that a case spends in each compartment solves V x = b. Here b has one variable for
    # each compartment that a case can start in, and a constant 1 for the condition number.
    variable_of = {state: CONSTANT - 1 - state for state, row in F.items() if row}
    minus_one, elimination = tape.constant(-1), Elimination(tape)
    for state, row in V.items():
        starts = [CONSTANT, variable_of[state]] if state in variable_of else [CONSTANT]
        if not elimination.add(row | dict.fromkeys(starts, minus_one), state).value > 0:
            raise NotRecordable
    time_spent = elimination.solution()
    longest = tape.total(row[CONSTANT] for row in time_spent.values())
    fastest = tape.total(row[state] for state, row in V.items())
    tape.require(np.less, tape.times(longest, fastest), _WORST_CONDITION)
    found = {}
    for receiver in variable_of:
        cases = defaultdict(list)
        for state, rate in F[receiver].items():
            for variable, time in time_spent[state].items():
                if variable != CONSTANT:
                    cases[variable].append(tape.times(rate, time))
        found[receiver] = {s: tape.total(cases[v]) for s, v in variable_of.items() if v in cases}
    return found


def _spectral_radius(tape: Tape, matrix: SparseRows) -> TapeTerm:
    """The largest of those of its irreducible blocks. No entry is negative."""
    radii = []
    for part in strong_parts(matrix) if matrix else ():
        block = block_of(matrix, part)
        entries = all_entries(tape, block)
        if len(part) == 1:
            radii.append(entries[0])
        elif all(len(row) == 1 for row in block.values()):
            # Infection goes round one cycle, as from host to vector and back.
            cycle = tape.product(entry for entry in entries if not entry.is_zero)
            is_pair = len(part) == 2
            radii.append(
                tape.apply(np.sqrt, cycle)
                if is_pair
                else tape.apply(np.power, cycle, 1 / len(part))
            )
        elif len(part) == 2:
            radii.append(tape.apply(_larger_root, *entries))
        else:
            radii.append(tape.apply(functools.partial(_rightmost, len(part)), *entries))
    radii = [radius for radius in radii if not radius.is_zero] or [tape.zero]
    return functools.reduce(functools.partial(tape.apply, np.maximum), radii)


def _larger_root(a: Array, b: Array, c: Array, d: Array) -> Array:
    """The larger eigenvalue of [[a, b], [c, d]]."""
    return (a + d + np.sqrt((a - d) ** 2 + 4 * b * c)) / 2


def _rightmost(size: int, *entries: Array) -> Array:
    return eigenvalues_of(as_matrices(entries, size)).real.max(axis=-1)
