"""The outputs of one run, as its tables and pictures read them."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartml.model.definition import Definition
from compartml.report.documents import Columns, date_texts
from compartml.solve.outputs import Output
from compartml.solve.reader import Reader


@dataclass(frozen=True)
class RunOutputs:
    # It gives any output at the output times, and `read.fine` gives it between them too.
    read: Reader
    # The outputs that tables and pictures show, unless they are told otherwise.
    names: list[str]
    # Outputs are summed over every index but these. With None, nothing is summed.
    kept_indices: list[str] | None = None

    @property
    def definition(self) -> Definition:
        return self.read.solution.definition

    @property
    def times(self) -> np.ndarray:
        return self.read.solution.t

    @property
    def dates(self) -> list[datetime.datetime] | None:
        return self.definition.dates(self.times.tolist())

    def output(self, name: str, read: Reader | None = None) -> Output:
        """At the times of `read`, which are by default the output times."""
        output = (read or self.read)(name)
        return output if self.kept_indices is None else output.total(self.kept_indices)

    def columns(self, names: Sequence[str], read: Reader | None = None) -> dict[str, np.ndarray]:
        """A column for each level of each of these outputs."""
        columns: dict[str, np.ndarray] = {}
        for name in names:
            columns |= self.output(name, read).columns
        return columns

    def table(self) -> Columns:
        table: Columns = {"t": self.times.copy(), **self.columns(self.names)}
        dates = self.dates
        if dates and "date" not in table:
            table["date"] = date_texts(dates)
        return table
