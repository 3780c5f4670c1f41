"""Chooses the writer for `Model.export`. Each is imported only when it is asked for."""

from __future__ import annotations

from compartml.errors import InputError, suggest
from compartml.model.definition import Definition

EXPORT_FORMATS = ("python", "sbml", "latex", "dot")


def exported(definition: Definition, heading: str, to: str) -> str:
    if to == "python":
        from compartml.exchange.python import python_module

        return python_module(definition, heading)
    if to == "sbml":
        from compartml.exchange.sbml.writer import sbml_document

        return sbml_document(definition, heading)
    if to == "latex":
        from compartml.report.model_text import model_blocks
        from compartml.report.to_latex import latex_document

        return latex_document(heading, model_blocks(definition))
    if to == "dot":
        from compartml.exchange.dot import dot_graph

        return dot_graph(definition, heading)
    hint = suggest(to, EXPORT_FORMATS, f"the formats are {', '.join(EXPORT_FORMATS)}")
    raise InputError(f"cannot export to '{to}'", hint)
