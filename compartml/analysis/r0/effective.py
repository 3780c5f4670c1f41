"""Rt: the reproduction number that would hold if the state and the rates stayed as they are.

It is the spectral radius of F V^-1, like R0, but with the rates per case at the present state. For
infection at beta*S*I/N it is R0*S/N, so it falls as the susceptible are used up. At an endemic
equilibrium it is 1.
"""

from __future__ import annotations

import numpy as np

from compartml.analysis.dynamics.vector_field import VectorField
from compartml.analysis.infection.per_case import per_case
from compartml.analysis.infection.structure import Structure, structure_of
from compartml.analysis.r0.next_generation import NextGeneration, infection_rates, next_generation
from compartml.errors import ComputationError
from compartml.model.definition import Definition
from compartml.numerics import matrices
from compartml.solve.solution import Solution

# A rate within this share of its linear part is linear, and cases below this share are none.
_NEGLIGIBLE = 1e-9


def per_case_model(structure: Structure) -> Definition:
    return per_case(structure.isolated, structure.roles)


def effective_system(structure: Structure, field: VectorField, y: np.ndarray) -> NextGeneration:
    """F and V per case at the state `y`. `field` is one of `per_case_model`."""
    infected = field.mask(structure.roles.infected)
    is_infection = infection_rates(field, structure.roles)
    derivatives, rates = field.derivatives(y), field.rates(y)
    # Where incidence is not proportional to the cases, the average per case is what counts.
    linear = derivatives @ (y * infected)
    is_curved = is_infection & (linear > 0) & (rates > 0)
    is_curved &= np.abs(rates - linear) > _NEGLIGIBLE * linear
    if is_curved.any() and y[infected].sum() > _NEGLIGIBLE * y.sum():
        correction = np.ones(len(rates))
        correction[is_curved] = rates[is_curved] / linear[is_curved]
        derivatives = matrices.scaled(derivatives, correction)
    return next_generation(field, y, infected, is_infection, derivatives)


@np.errstate(all="ignore")
def effective_numbers(solution: Solution) -> np.ndarray:
    """Rt at each time of a run; NaN at a time when it does not exist."""
    structure = structure_of(solution.values)
    if not structure.roles.infected:
        hint = "name the infected compartments with `infected ...`, or mark a flow `as infection`"
        raise ComputationError("there is no Rt, because no infection was found in this model", hint)
    model, numbers = per_case_model(structure), np.full(len(solution.t), np.nan)
    systems = dict(solution.systems(model))
    for given, rows in solution.by_phase():
        field = VectorField(model, solution.values.changed(given), 0.0)
        for row in rows:
            field.t, field.system = float(solution.t[row]), systems[row]
            system = effective_system(structure, field, solution.states[row])
            if system.objection(model.state_names) is None:
                numbers[row] = system.radius
    if np.isnan(numbers).all():
        raise ComputationError(
            "there is no Rt, because the next-generation method applies at no time of this run",
            "`compartml analyze` says why",
        )
    return numbers
