"""Writes the loops over the strata of a step, leaving out those at which its weights are zero.

A ring of 500 patches has a mixing matrix of 250,000 entries, of which 1,500 are not zero. Where the
weights are constant, their non-zero positions are listed once, and each sum runs over that list.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

from compartml.codegen.program import Program, Stage, Step
from compartml.expr.tree import Ref, Var, free_variables
from compartml.native.builder import WHOLE, Array, FunctionBuilder, Variable
from compartml.native.expressions import ExpressionWriter, Positions
from compartml.native.memory import Memory

# A sum over more levels is a loop, which skips the weights that are zero.
_LONGEST_WRITTEN_SUM = 20


def is_short_sum(step: Step) -> bool:
    """Whether a sum is written out, zeros included, so that its total stays in a register."""
    is_simple = len(step.over) == 1 and isinstance(step.value, Ref) and step.stage == Stage.STATE
    return is_simple and len(step.over[0].index) <= _LONGEST_WRITTEN_SUM


def every(
    code: FunctionBuilder, variables: tuple[Var, ...], known: Positions
) -> Iterator[Positions]:
    """Nested loops over all levels of `variables`, with the `known` positions fixed."""
    if not variables:
        yield known
        return
    for position in code.loop(len(variables[0].index)):
        yield from every(code, variables[1:], {**known, variables[0]: position})


class StepLoops:
    """Keeps, for each array of constant weights, a count and then its non-zero positions."""

    def __init__(self, program: Program, steps: Iterable[Step], memory: Memory, width: int) -> None:
        self._lists: dict[Ref, int] = {}
        for step in steps:
            weights = step.weights
            if weights and program.stage(weights) == Stage.CONSTANT and not is_short_sum(step):
                variables = free_variables(weights)
                most = 1 + len(variables) * math.prod(len(v.index) for v in variables)
                room = most // width + 1  # All lanes share one list.
                self._lists[weights] = memory.add(f" list {weights}", room)

    def positions(self, code: FunctionBuilder, step: Step) -> Iterator[Positions]:
        """A loop over the positions at which a step's term is not known to be zero."""
        for known in self._nonzero_positions(code, step.weights):
            rest = tuple(v for v in step.variables + step.over if v not in known)
            yield from every(code, rest, known)

    def list_nonzero(self, code: FunctionBuilder, write: ExpressionWriter, weights: Ref) -> None:
        """Fills in the list for these weights, if they have one."""
        if weights not in self._lists:
            return
        entries, variables = self._list(code, weights), free_variables(weights)
        count = Variable(code.whole(0))
        for at in every(code, variables, {}):
            with code.when((~write(weights, at).equals(0)).any()):
                for k, variable in enumerate(variables):
                    entries[count.value * len(variables) + 1 + k] = at[variable]
                count.value = count.value + 1
        entries[0] = count.value

    def _list(self, code: FunctionBuilder, weights: Ref) -> Array:
        return (code.arguments[0] + self._lists[weights]).of(WHOLE)

    def _nonzero_positions(self, code: FunctionBuilder, weights: Ref | None) -> Iterator[Positions]:
        if weights is None or weights not in self._lists:
            yield {}
            return
        entries, variables = self._list(code, weights), free_variables(weights)
        for number in code.loop(entries[0]):
            yield {v: entries[number * len(variables) + 1 + k] for k, v in enumerate(variables)}
