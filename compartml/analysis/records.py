"""The equilibria, parts of R0 and conserved totals of an analysis, as users receive them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
from scipy import sparse

from compartml.analysis.dynamics.stability import Stability
from compartml.analysis.lazy import lazy
from compartml.symbolic.expressions import Formula
from compartml.symbolic.pickling import as_written

NumericJacobian: TypeAlias = np.ndarray | sparse.csr_array | None
# The formula of each size that has one, and the conditions under which they hold.
SizeFormulas = tuple[dict[str, Formula], list[Formula]]


@dataclass(frozen=True)
class Equilibrium:
    """A state at which the model is at rest.

    Attributes:
        state: The size of each compartment. A size is None if it has no number: the compartment
            only counts and keeps growing, or the spec lacks a value that it needs.
        stability: "stable", "unstable" or "undecided".
        eigenvalues: Those of the Jacobian, the rightmost first. The zero that each conserved total
            gives is left out.
        is_equilibrium: False for a state at which R0 is evaluated although the model does not rest
            there, as under importation or in a growing population.
    """

    state: dict[str, float | None]
    stability: Stability
    eigenvalues: np.ndarray
    is_equilibrium: bool
    _jacobian: Callable[[], NumericJacobian] = field(repr=False)
    _formulas: Callable[[], SizeFormulas] = field(repr=False)

    def __getstate__(self) -> dict[str, object]:
        """What is computed when first read is computed now, since a closure does not pickle."""
        computed = {"jacobian": self.jacobian, "_closed_form": self._closed_form}
        return as_written(vars(self) | computed | {"_jacobian": None, "_formulas": None})

    @lazy
    def jacobian(self) -> NumericJacobian:
        """The Jacobian here, in numbers. Sparse for a large model, and None without values."""
        return self._jacobian()

    @lazy
    def _closed_form(self) -> SizeFormulas:
        return self._formulas()

    @property
    def formulas(self) -> dict[str, Formula]:
        """A sympy expression in the parameters for each size that has a short one."""
        return self._closed_form[0]

    @property
    def conditions(self) -> list[Formula]:
        """Expressions that are zero at these values, and must be for the formulas to hold."""
        return self._closed_form[1]


@dataclass(frozen=True)
class R0Part:
    """One named term of R0, such as the cases that are caused while asymptomatic.

    Attributes:
        name: Such as R0_A for the compartment A, or R0_hv for infection from hosts to vectors.
        formula: A sympy expression in the spec's parameters. A size that the initial state sets,
            or that has no formula, keeps the name that R0's abbreviations give it.
        value: Its number, or None if the spec lacks a value that it needs.
        short_formula: The same in terms of R0's abbreviations.
        infectious: The compartments that cause these infections.
        receiving: The compartments that the new cases enter.
    """

    name: str
    formula: Formula
    value: float | None
    short_formula: Formula
    infectious: list[str]
    receiving: list[str]

    def __getstate__(self) -> dict[str, object]:
        return as_written(vars(self))


@dataclass(frozen=True)
class ConservedTotal:
    """A weighted sum of compartments that never changes, such as S + I + R.

    Attributes:
        weights: The weight of each compartment in the sum.
        total: Its value, or None if the spec gives no initial sizes.
    """

    weights: dict[str, float]
    total: float | None
