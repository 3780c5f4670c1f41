"""Observations: how a column of data arises from the model."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

from compartml.diagnostics import Place
from compartml.expr.tree import Expr, Var
from compartml.model.names import entry_name


@dataclass(frozen=True, eq=False)
class Observation:
    """A series for each value of the variables among its `slots`, which are otherwise levels.

    The arguments refer to a flow's totals by names such as "incidence(infect)".
    """

    name: str
    slots: tuple[Var | str, ...]
    family: str
    arguments: tuple[Expr, ...]
    place: Place

    @property
    def variables(self) -> tuple[Var, ...]:
        return tuple(slot for slot in self.slots if isinstance(slot, Var))

    @property
    def levels(self) -> list[tuple[str, ...]]:
        options = (slot.index.levels if isinstance(slot, Var) else [slot] for slot in self.slots)
        return list(itertools.product(*options))

    @property
    def columns(self) -> list[str]:
        return [entry_name(self.name, levels) for levels in self.levels]
