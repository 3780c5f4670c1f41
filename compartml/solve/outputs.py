"""Reads compartments, lets and flow totals off a solution, picked or summed by index."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from compartml import limits
from compartml.codegen.runtime import HUGE
from compartml.errors import ComputationError, InputError, suggest
from compartml.expr.tree import Expr, Index, Ref, Var
from compartml.model.definition import Definition
from compartml.model.names import entry_name
from compartml.model.parts import Flow, Let, Quantity
from compartml.model.values import Values, followers, unset_parameters
from compartml.solve.events.switches import SolverError
from compartml.solve.policy import SAME_ROW_SHARE
from compartml.solve.solution import LARGEST_ORDINARY_SIZE, Solution


@dataclass(frozen=True)
class Output:
    """Values in time, with one more axis for each index that is not picked."""

    name: str
    # For each original index, itself or the level picked from it.
    slots: tuple[Index | str, ...]
    values: np.ndarray

    @property
    def indices(self) -> list[Index]:
        return [slot for slot in self.slots if isinstance(slot, Index)]

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """A series in time for each entry, under a name such as `I[child]`."""
        options = (slot.levels if isinstance(slot, Index) else [slot] for slot in self.slots)
        names = (entry_name(self.name, levels) for levels in itertools.product(*options))
        return dict(zip(names, self.values.reshape(len(self.values), -1).T, strict=True))

    def pick(self, levels: Sequence[str]) -> Output:
        """Keeps one level of each index, or all of them where the level is ":" or "*"."""
        if len(levels) != len(self.slots):
            example = entry_name(self.name, (index.levels[0] for index in self.indices))
            message = f"'{self.name}' has {len(self.slots)} indices, not {len(levels)}"
            raise InputError(message, f"write {example}; ':' stands for every level")
        slots: list[Index | str] = []
        picks: list[int | slice] = []
        for index, level in zip(self.indices, levels, strict=True):
            if level not in (*index.levels, ":", "*", index.name):
                hint = suggest(
                    level, index.levels, f"the levels are {', '.join(index.levels[:20])}"
                )
                raise InputError(f"'{level}' is not a level of '{index.name}'", hint)
            slots.append(level if level in index.levels else index)
            picks.append(index.levels.index(level) if level in index.levels else slice(None))
        return Output(self.name, tuple(slots), self.values[(slice(None), *picks)])

    def total(self, keep: Sequence[str] = ()) -> Output:
        """Sums over every index but those named in `keep`."""
        axes = tuple(1 + at for at, index in enumerate(self.indices) if index.name not in keep)
        slots = tuple(slot for slot in self.slots if isinstance(slot, str) or slot.name in keep)
        return Output(self.name, slots, self.values.sum(axis=axes))


@dataclass(frozen=True)
class Request:
    """An output as a user names it: `I`, `I[child,:]`, `incidence(infect)[child]`, `sum(I)`."""

    name: str
    # "incidence" or "cumulative" if the name is a flow's.
    measure: str | None
    levels: list[str] | None
    summed: bool

    def narrowed(self, whole: Output, text: str) -> Output:
        """With the levels picked, and summed if asked for."""
        output = whole if self.levels is None else whole.pick(self.levels)
        return Output(text, (), output.total().values) if self.summed else output


_NAME = r"[^\W\d][\w\u0300-\u036f]*"
_PLAIN = re.compile(rf"({_NAME})\s*(?:\[([^\[\]]*)\])?")
_OF_FLOW = re.compile(rf"(incidence|cumulative)\(\s*({_NAME})\s*(?:\[(.*)\]\s*\)|\)(?:\[(.*)\])?)")


@functools.lru_cache(maxsize=256)
def read_request(text: str) -> Request | None:
    """None if the text is some other expression."""
    total = re.fullmatch(r"sum\((.*)\)", text.strip())
    inner = (total[1] if total else text).strip()
    if plain := _PLAIN.fullmatch(inner):
        name, measure, inside = plain[1], None, plain[2]
    elif flow := _OF_FLOW.fullmatch(inner):
        name, measure, inside = flow[2], flow[1], flow[3] or flow[4]
    else:
        return None
    # Levels are separated by commas, but one in quotes may hold a comma.
    parts = re.findall(r'\s*("[^"]*"|[^,]+)', inside or "")
    levels = [part.strip().strip('"') for part in parts] if inside is not None else None
    return Request(name, measure, levels, bool(total))


@functools.lru_cache(maxsize=8)
def output_times(until: float, step: float | None, states: int) -> np.ndarray:
    """0, step, 2*step, ... and `until` itself."""
    if until <= 0 or (step is not None and step <= 0):
        raise InputError("the end time and the step must be above zero", "for example 365 and 1")
    if step is None:
        step = 1.0 if until > 1 else until / 100
    if until / step > min(limits.OUTPUT_ROWS, limits.OUTPUT_VALUES / (states + 1)):
        message = f"{until / step:.3g} times of {states:,} states are too many to hold"
        raise InputError(message, "use a larger step or an earlier end")
    # Rounding makes 3*0.1 the 0.3 that the user has in mind.
    times = np.round(np.arange(int(until / step) + 1) * step, 14 - int(np.ceil(np.log10(until))))
    times = np.append(times[times < until - SAME_ROW_SHARE * step], until)
    times.flags.writeable = False
    return times


def compartment_output(solution: Solution, name: str) -> Output:
    compartment = solution.definition.compartments[name]
    values = solution.states[:, solution.definition.slices[name]]
    return Output(name, compartment.indices, values.reshape(-1, *compartment.shape))


def expression_output(
    solution: Solution, name: str, expr: Expr, variables: tuple[Var, ...] = ()
) -> Output:
    """An expression at each time, with the parameters then in force."""
    definition = solution.definition
    for missing in unset_parameters(solution.values):
        if followers(definition, {missing}) & definition.inputs(expr):
            raise InputError(
                f"'{name}' needs a value for {missing}", f"give it: --set {missing}=..."
            )
    place = next(iter(definition.compartments.values())).place
    indices = tuple(variable.index for variable in variables)
    lets = {needed.name: needed for needed in definition.lets_behind([expr])}
    lets[" output"] = Let(" output", indices, place, "", variables, expr)
    # Where the run slides, the output must be averaged over the sides of its comparisons. Only the
    # comparisons in a rate have sides that can be set, so it is made the rate of an idle flow.
    reader = Flow(None, (), (), Ref(" output", variables), variables, place)
    reduced = replace(definition, lets=lets, flows=(reader,) if solution.slides else (), events=())
    values = np.empty((len(solution.t), *map(len, indices)))
    with np.errstate(all="ignore"):
        try:
            for row, system in solution.systems(reduced):
                values[row] = system.outputs(solution.t[row], solution.states[row])[" output"]
        except SolverError as error:
            raise ComputationError(
                f"'{name}' has no value: {error.args[0]}", error.args[1]
            ) from None
        # Generated code turns x/0 into a huge number, which is shown as the infinity that it is.
        if np.abs(solution.states).max() < LARGEST_ORDINARY_SIZE:
            values = np.where(np.abs(values) > HUGE, values * np.inf, values)
    return Output(name, indices, values)


def counted(totals: Output, request: Request) -> Output:
    """A flow's incidence or cumulative count, from its totals since t = 0."""
    values = totals.values
    if request.measure == "incidence":
        values = np.diff(values, axis=0, prepend=0.0)
    return Output(f"{request.measure}({request.name})", totals.slots, values)


def with_counter(values: Values, flow_name: str) -> tuple[Values, str]:
    """The model with one more compartment, which counts the events of a named flow."""
    definition = values.definition
    named = [flow for flow in definition.flows if flow.name == flow_name]
    if not named:
        known = [flow.name for flow in definition.flows if flow.name]
        hint = suggest(flow_name, known, f"name one in the spec: `{flow_name}: S -> I at ...`")
        raise InputError(f"no flow is named '{flow_name}'", hint)
    name, variables = f"cumulative({flow_name})", named[0].variables
    counter = Quantity(name, tuple(variable.index for variable in variables), named[0].place, "")
    one_more = (Fraction(1), Ref(name, variables))
    counting: Definition = replace(
        definition,
        compartments={**definition.compartments, name: counter},
        flows=tuple(
            replace(f, targets=(*f.targets, one_more)) if f in named else f
            for f in definition.flows
        ),
    )
    return Values(counting, values.given), name
