"""Observations: how a column of data arises from the model."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

from compartml.diagnostics import Place
from compartml.expr.tree import Expr, Var
from compartml.model.names import entry_name


@dataclass(frozen=True, eq=False)
class Observation:
    """One `observe` statement: the column `name` has the distribution `family(*arguments)`.

    `slots` are the subscripts of the name. A variable among them stands for one column for each
    of its levels, and a text for one level. The arguments refer to a flow's totals by names such as
    "incidence(infect)".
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
