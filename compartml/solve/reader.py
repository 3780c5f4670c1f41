"""Gives any output of a run by name, solving again where an output needs it.

Compartments, lets and expressions are read off the stored states. `incidence(infect)` cannot be:
the model is solved again with one more compartment, which counts that flow.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from compartml.errors import InputError, suggest
from compartml.expr.tree import Ref, Var
from compartml.model.spec import Spec
from compartml.solve.events.switches import resolution
from compartml.solve.outputs import (
    Output,
    Request,
    compartment_output,
    counted,
    expression_output,
    read_request,
    with_counter,
)
from compartml.solve.solution import Solution, solve
from compartml.syntax.tokens import canonical_name

# To locate a peak, each solver step is cut into this many parts ...
_PARTS_PER_STEP = 8
# ... or fewer, if the states would then come to more than this many numbers (160 MB).
_MOST_FINE_VALUES = 2e7


class Reader:
    """Call it with the text of an output. `effective` is the function that computes Rt."""

    def __init__(
        self, spec: Spec, solution: Solution, effective: Callable[[Solution], np.ndarray]
    ) -> None:
        self._spec, self.solution, self._effective = spec, solution, effective
        self._known: dict[tuple[str, str | None], Output] = {}

    def __call__(self, text: str) -> Output:
        text = canonical_name(text.strip())
        request = read_request(text)
        if request is None:
            return expression_output(self.solution, text, self._spec.expression(text, "<output>"))
        key = (request.name, request.measure)
        if key not in self._known:
            self._known[key] = self._whole(request)
        return request.narrowed(self._known[key], text)

    def _whole(self, request: Request) -> Output:
        """The output with all its levels."""
        solution, name = self.solution, request.name
        definition = solution.definition
        if request.measure:
            return self._of_flow(request)
        if name in definition.compartments:
            return compartment_output(solution, name)
        if name in definition.lets or name in definition.parameters:
            indices = definition.named(name).indices
            variables = tuple(Var(f"i{at}", index) for at, index in enumerate(indices))
            return expression_output(solution, name, Ref(name, variables), variables)
        if name in ("Rt", "t"):
            return Output(name, (), self._effective(solution) if name == "Rt" else solution.t)
        flows = [f"incidence({flow.name})" for flow in definition.flows if flow.name]
        known = [*definition.compartments, *definition.lets, *flows, "Rt"]
        hint = suggest(
            f"incidence({name})" if f"incidence({name})" in flows else name,
            known,
            f"the outputs are {', '.join(known[:30])}",
        )
        raise InputError(f"unknown output '{name}'", hint)

    def _of_flow(self, request: Request) -> Output:
        times = self.solution.t
        values, counter = with_counter(self.solution.values, request.name)
        # The first interval is as long as the second, but nothing happens before t = 0.
        opening = max(0.0, 2 * times[0] - times[1]) if len(times) > 1 else 0.0
        totals = compartment_output(
            solve(values, np.append(opening, times), *self.solution.tolerances), counter
        )
        output = counted(totals, request)
        return replace(output, values=output.values[1:])

    @functools.cached_property
    def fine(self) -> Reader:
        """The same run on the solver's own steps, so that no peak falls between two rows."""
        solution = self.solution
        known = (
            solution.step_times
            or solve(solution.values, solution.t, *solution.tolerances, by_steps=True).step_times
        )
        steps = np.unique(known)
        parts = min(
            _PARTS_PER_STEP, int(_MOST_FINE_VALUES / (len(steps) * solution.definition.size))
        )
        if parts < 1:
            return self
        inner = steps[:-1, None] + np.diff(steps)[:, None] * np.arange(parts) / parts
        # An output that an event cuts back peaks just before it.
        before_events = [t - 3 * resolution(t) for t, _ in solution.firings]
        times = np.unique([*inner.ravel(), *before_events, *solution.t[[0, -1]]])
        times = times[(times >= solution.t[0]) & (times <= solution.t[-1])]
        return Reader(
            self._spec, solve(solution.values, times, *solution.tolerances), self._effective
        )


def is_tied_to_grid(text: str) -> bool:
    """Whether an output is defined by the output times, or too costly for more of them."""
    request = read_request(text)
    return request is not None and (request.measure == "incidence" or request.name == "Rt")
