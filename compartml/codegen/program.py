"""A model as a straight list of array steps, from which source for any back end can be written.

lower.py makes it. The rate beta*S[a]*sum(contact[a, b]*I[b] for b in age) gives two steps: the sum,
with `contact` as its weights, and then the rate, which reads the sum by name. Each step reads only
parameters, compartments and earlier steps.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Literal

from compartml.diagnostics import Place
from compartml.expr.tree import TIME, Expr, Ref, Series, Var, is_op, names_in, walk
from compartml.graph import reachable
from compartml.model.definition import Definition
from compartml.model.parts import Assignment, Event, Flow


class Stage(IntEnum):
    """How often a value has to be computed."""

    CONSTANT = 0
    TIME = 1
    STATE = 2


@dataclass(frozen=True)
class Step:
    """name[variables] = the sum over `over` of weights * value. The value holds no sum.

    The weights never depend on the state. Where they are constant, their zeros are skipped.
    """

    name: str
    variables: tuple[Var, ...]
    value: Expr
    stage: Stage
    over: tuple[Var, ...] = ()
    weights: Ref | None = None

    @property
    def ref(self) -> Ref:
        return Ref(self.name, self.variables)

    @functools.cached_property
    def needs(self) -> list[str]:
        return names_in(self.value) + ([self.weights.name] if self.weights else [])


@dataclass(frozen=True)
class LoweredFlow:
    flow: Flow
    rate: Step
    # For each compartment that the flow changes, its events summed over the other variables.
    amounts: dict[Ref, Expr]


@dataclass(frozen=True)
class Switch:
    """A function of time alone that marks where the solver must stop.

    It stops where a "zero" changes sign, where a "whole" passes a whole number, and at the
    zeros and turning points of a "landmark", which is where a smooth pulse would sit.
    """

    kind: Literal["zero", "whole", "landmark"]
    value: Expr


@dataclass(frozen=True)
class StopSource:
    """A switch or a series, either of which gives times at which the solver must stop.

    `inner` has the numbers of the earlier sources that it reads. It is smooth between their times.
    In `mod(t, 7) < 5`, the switch of the comparison has that of the `mod` as an inner one.
    """

    origin: Switch | Series
    inner: tuple[int, ...]


# A "sign" matters where it changes sign, and the others where they pass a whole number.
GapKind = Literal["sign", "floor", "cycle"]


@dataclass(frozen=True)
class GapSource:
    """The statement that a gap comes from and, where it has one of its own, the expression."""

    kind: GapKind
    place: Place
    expr: Expr | None


@dataclass(frozen=True)
class LoweredEvent:
    event: Event
    condition: Expr
    assignments: tuple[Assignment, ...]
    # The numbers of the stop sources that the condition reads.
    stop_sources: tuple[int, ...]


@dataclass
class Program:
    """The steps of a model, with its flows, events and switches written in terms of them.

    A *gap* is the difference of the two sides of a comparison that involves the state, or what is
    inside a floor of the state. Besides the model's own operators, the expressions hold these:

    latch     the sign of a gap, as the solver last set it
    crossed   whether that sign has just changed, which is how `I == 100` comes true
    cell      for a floor, a number that has the floor which the solver last set
    due       equality in time, to within the solver's resolution
    """

    definition: Definition
    steps: dict[str, Step] = field(default_factory=dict)
    flows: list[LoweredFlow] = field(default_factory=list)
    events: list[LoweredEvent] = field(default_factory=list)
    gaps: list[Step] = field(default_factory=list)
    gap_sources: list[GapSource] = field(default_factory=list)
    switches: list[Switch] = field(default_factory=list)
    series: list[Series] = field(default_factory=list)
    # The switches and the series again, in one list.
    stop_sources: list[StopSource] = field(default_factory=list)
    _positions: dict[str, int] = field(default_factory=dict)

    def stage(self, expr: Expr) -> Stage:
        """How often an expression changes: the latest stage of anything that it reads."""
        stage = Stage.CONSTANT
        for node in walk(expr):
            if isinstance(node, Ref):
                if node.name in self.definition.compartments:
                    return Stage.STATE
                if node.name in self.steps:
                    stage = max(stage, self.steps[node.name].stage)
            elif isinstance(node, Series) or node == TIME:
                stage = max(stage, Stage.TIME)
        return stage

    def shape(self, name: str) -> tuple[int, ...]:
        if name in self.steps:
            return tuple(len(variable.index) for variable in self.steps[name].variables)
        return self.definition.named(name).shape

    @functools.cached_property
    def is_stratified(self) -> bool:
        """Whether the finished program's dynamics need arrays. Arrays of constants alone do not."""
        steps = self.steps_behind([flow.rate.name for flow in self.flows])
        return (
            any(c.indices for c in self.definition.compartments.values())
            or any((step.variables or step.over) and step.stage == Stage.STATE for step in steps)
            or any(flow.flow.variables for flow in self.flows)
        )

    def reads_sides(self, step: Step) -> bool:
        """Whether a step depends on a comparison or a floor that involves the state."""
        return any(is_op(each.value, "latch", "cell") for each in self.steps_behind([step.name]))

    def steps_behind(self, names: Iterable[str]) -> list[Step]:
        """The steps that these names need, themselves included, in order."""
        steps = self.steps
        if len(self._positions) != len(steps):
            self._positions = {name: at for at, name in enumerate(steps)}
        needed = reachable(names, lambda name: steps[name].needs if name in steps else ())
        return [
            steps[name] for name in sorted(needed & steps.keys(), key=self._positions.__getitem__)
        ]
