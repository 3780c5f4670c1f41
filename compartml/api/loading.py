"""From a file or a text to a Model."""

from __future__ import annotations

import warnings
from pathlib import Path

from compartml.api.model import Model
from compartml.api.shipped import locate
from compartml.api.state import ModelState
from compartml.diagnostics import Diagnostic, Findings
from compartml.errors import CompartmlWarning
from compartml.files.text import read_text
from compartml.model.read.build import build
from compartml.model.spec import Spec
from compartml.model.values import Values
from compartml.syntax.parser import Source
from compartml.writing import guarding


def load(spec: str | Path, scenario: str | None = None) -> Model:
    """Reads a spec from a file.

    Args:
        spec: The path of a .cml file, or a name from `shipped_specs`.
        scenario: A scenario of the spec, whose values are then used.

    Raises:
        SpecError: The spec has errors. It lists them all.
        InputError: There is no such file or scenario.

    Examples:
        >>> model = compartml.load("sir", scenario="masks")
    """
    findings = Findings()
    with guarding() as inputs:
        read = _read(locate(spec), findings)
    return _model(read, findings, scenario, inputs)


def parse(text: str, scenario: str | None = None, *, folder: str | Path = ".") -> Model:
    """Reads a spec from text.

    Args:
        text: What a .cml file would hold.
        scenario: A scenario of the spec, whose values are then used.
        folder: Where to look for the data files that the spec names.

    Raises:
        SpecError: The spec has errors. It lists them all.

    Examples:
        >>> model = compartml.parse('''
        ... compartment S = 999, I = 1, R
        ... parameter beta = 0.3, gamma = 0.1
        ... S -> I at beta*S*I/1000
        ... I -> R at gamma per capita
        ... ''')
    """
    findings = Findings()
    with guarding() as inputs:
        read = _compiled(Source(text, "<spec>"), Path(folder), findings)
    return _model(read, findings, scenario, inputs)


def check(spec: str | Path) -> list[Diagnostic]:
    """Finds every error and warning in a spec, without raising them.

    Args:
        spec: The path of a .cml file, or a name from `shipped_specs`.

    Returns:
        The errors and warnings in the order of their lines. It is empty if all is well.
    """
    findings = Findings()
    _read(locate(spec), findings)
    return findings.sorted()


def _read(path: Path, findings: Findings) -> Spec | None:
    decoded = read_text(path)
    source = Source(decoded.text, str(path))
    if decoded.guessed:
        message = f"the file is not Unicode, and was read as {decoded.guessed}"
        findings.add(
            "W103", source.start, message, "save it as UTF-8, or begin it with `# coding: NAME`"
        )
    return _compiled(source, path.parent, findings)


def _compiled(source: Source, folder: Path, findings: Findings) -> Spec | None:
    spec = build(source, folder, findings)
    if spec is not None and spec.definition.infected is not None:
        from compartml.analysis import structure_of

        with findings.collecting():
            structure_of(Values(spec.definition))
    return spec


def _model(
    spec: Spec | None, findings: Findings, scenario: str | None, inputs: list[Path]
) -> Model:
    findings.raise_errors()
    assert spec is not None
    for found in findings.sorted():
        if found.code == "W103":
            warnings.warn(str(found), CompartmlWarning, stacklevel=3)
    state = ModelState(spec, spec.definition, tuple(findings.sorted()), tuple(inputs))
    return Model(state.with_scenario(scenario))
