"""The model as a fit sees it: with counters for its observed flows, and a let for each argument.

For `observe cases ~ poisson(rho*incidence(infect))`, a new compartment counts the infections, and
a let holds rho times their number since the row before.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from compartml.expr.tree import names_in
from compartml.model.observations import Observation
from compartml.model.parts import Let
from compartml.model.values import Values
from compartml.solve.outputs import with_counter


class Infeasible(Exception):
    """The model cannot be run at these values. The argument says why."""


def measured_flows(observations: Sequence[Observation], measure: str = r"\w+") -> list[str]:
    """The flows that the observations count, by "incidence", by "cumulative", or by either."""
    names = (name for each in observations for expr in each.arguments for name in names_in(expr))
    found = (re.fullmatch(rf"{measure}\((.*)\)", name) for name in names)
    return list(dict.fromkeys(match[1] for match in found if match))


class ObservedModel:
    """What every way of running the model for a fit starts from.

    Attributes:
        counting: The model with its counters, which is what a solver runs.
        increments: For each incidence, its counter. The incidence is the growth of that.
        arguments: For each observation, the names of the lets that hold its arguments.
        whole: `counting` with those lets, and with each incidence as one more compartment.
    """

    def __init__(self, values: Values, observations: Sequence[Observation]) -> None:
        self.observations, flows = observations, measured_flows(observations)
        for flow in flows:
            values, _ = with_counter(values, flow)
        counting = self.counting = values.definition
        self.increments = {f"incidence({flow})": f"cumulative({flow})" for flow in flows}
        compartments = dict(counting.compartments)
        for name, counter in self.increments.items():
            compartments[name] = replace(compartments[counter], name=name)
        # The space keeps these names apart from any in the spec.
        self.arguments = [
            [f" observed {number} {at}" for at in range(len(each.arguments))]
            for number, each in enumerate(observations)
        ]
        lets = dict(counting.lets)
        for observation, names in zip(observations, self.arguments, strict=True):
            variables = observation.variables
            indices = tuple(variable.index for variable in variables)
            for name, expr in zip(names, observation.arguments, strict=True):
                lets[name] = Let(name, indices, observation.place, "", variables, expr)
        self.whole = Values(replace(counting, compartments=compartments, lets=lets))


def with_opening(times: np.ndarray) -> np.ndarray:
    """The time at which the first row's incidence starts, and then `times`.

    The first interval is as long as the second, but nothing happens before t = 0.
    """
    opening = max(0.0, 2 * times[0] - times[1]) if len(times) > 1 else 0.0
    return np.append(opening, times)
