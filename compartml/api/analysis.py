"""The public Analysis."""

from __future__ import annotations

from typing import Any

from compartml.analysis.results import Results
from compartml.api.shown import Shown
from compartml.model.values import Values
from compartml.report import analysis_blocks as parts
from compartml.report.analysis_json import analysis_data
from compartml.report.analysis_notes import notes
from compartml.report.analysis_text import analysis_text
from compartml.report.blocks import paragraph, section
from compartml.report.documents import SCHEMA
from compartml.report.model_text import equations_block
from compartml.report.to_latex import latex_document
from compartml.report.why import why


class Analysis(Results, Shown):
    """The result of `Model.analyze`. Each part is computed when it is first read."""

    def __init__(self, values: Values, at: float | None, heading: str) -> None:
        super().__init__(values, at)
        self._heading = heading
        self._arguments = values, at, heading

    def __reduce__(self) -> tuple[type[Analysis], tuple[object, ...]]:
        """It pickles as its model and arguments, and is computed again when it is read."""
        return Analysis, self._arguments

    @property
    def notes(self) -> list[str]:
        """What to know before quoting the results."""
        return notes(self)

    @property
    def why(self) -> list[str]:
        """Why each compartment counts as infected or not, and how the disease-free state arose."""
        return why(self)

    def to_text(self, full: bool = False, *, why: bool = False) -> str:
        return analysis_text(self, self._heading, full, why)

    def to_dict(self) -> dict[str, Any]:
        """What `analyze --json` prints."""
        return {"schema": SCHEMA, "model": self._heading, **analysis_data(self)}

    def to_latex(self, *, why: bool = False) -> str:
        """A document that pdflatex compiles."""
        definition = self._study.definition
        blocks = [
            *([paragraph(definition.citation)] if definition.citation else []),
            *section("Model", [equations_block(definition), *parts.totals(self)]),
            *section("Reproduction number", parts.reproduction(self)),
            *section("Equilibria", parts.equilibria(self)),
            *section("Jacobian", parts.jacobians(self)),
            *section("Sensitivity", parts.sensitivity(self)),
            *section("Groups", parts.groups(self)),
            *section("Why", map(paragraph, self.why if why else ())),
            *section("Notes", map(paragraph, self.notes)),
        ]
        return latex_document(self._heading, blocks)

    def __repr__(self) -> str:
        return self.to_text()
