"""Puts everything about a model into one document."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from matplotlib.figure import Figure

from compartml.api.analysis import Analysis, results_of
from compartml.api.bifurcation import Bifurcation, direction_blocks
from compartml.api.proof import Proof, proof_blocks
from compartml.api.run import Run, plot_runs
from compartml.api.state import ModelState, Time
from compartml.api.verification import Verification, finding, outcome
from compartml.errors import CompartmlError, InputError
from compartml.model.definition import DAYS_PER_UNIT
from compartml.report import analysis_blocks as parts
from compartml.report import charts, plots
from compartml.report.blocks import (
    Block,
    Code,
    Illustration,
    Inline,
    Math,
    TableBlock,
    paragraph,
    section,
)
from compartml.report.diagram import flow_diagram
from compartml.report.model_text import model_blocks
from compartml.report.theorem_blocks import verdict_block
from compartml.report.to_html import html_document
from compartml.report.to_latex import latex_document
from compartml.report.to_markdown import markdown_document
from compartml.writing import guarding, require_writable, write_together, write_whole

# As many bars, curves and panels as a reader can tell apart in a picture.
_MOST_BARS, _MOST_SCENARIOS, _MOST_PANELS = 20, 7, 6
# A run lasts this many times 1/|growth rate|, in which an outbreak in millions comes and goes.
_E_FOLDINGS = 40
# Near R0 = 1 that would be without end, so a run stops at this time.
_LONGEST_RUN = 1e4
_STEPS_IN_A_RUN = 200
_WITH_FIGURES = {".md": (markdown_document, "png"), ".tex": (latex_document, "pdf")}


def write_report(state: ModelState, path: Path, until: Time | None, at: Time | None) -> list[Path]:
    """Gives the files that it wrote, the document first."""
    with guarding(state.inputs):
        require_writable(path)
        return _write(state, path, until, at)


def _write(state: ModelState, path: Path, until: Time | None, at: Time | None) -> list[Path]:
    kind = path.suffix.lower()
    if kind not in (".html", ".htm", *_WITH_FIGURES):
        raise InputError(f"'{path}' does not name a kind of report", "end it in .html, .md or .tex")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no such folder", "create it first")
    blocks = _blocks(state, state.analyze(at), until)
    if kind not in _WITH_FIGURES:
        write_whole(path, [html_document(state.heading, blocks)])
        return [path]
    set_document, picture_kind = _WITH_FIGURES[kind]
    # The name goes into the document, so it must need no escaping.
    folder = re.sub(r"[^A-Za-z0-9-]+", "-", path.stem) + "-figures"
    pictures: dict[Path, list[str | bytes]] = {}

    def file_of(illustration: Illustration) -> str:
        name = f"{folder}/{illustration.name}.{picture_kind}"
        pictures[path.parent / name] = [plots.rendered(illustration.figure, picture_kind)]
        return name

    document = set_document(state.heading, blocks, file_of)
    write_together({**pictures, path: [document]})
    return [path, *pictures]


def _or_reason(make: Callable[[], Iterable[Block]]) -> list[Block]:
    """A part that does not apply to this model says why, and the rest goes on."""
    try:
        return list(make())
    except CompartmlError as error:
        return [paragraph(f"Left out: {error.message}.")]


def _blocks(state: ModelState, analysis: Analysis, until: float | str | None) -> list[Block]:
    definition = state.definition
    end = None if until is None else float(state.output_times(until, until)[-1])
    caption = (
        "Infected compartments are orange. A rate that has its source as a factor is shown per "
        "individual."
    )
    diagram = _or_reason(lambda: [Illustration("diagram", flow_diagram(definition), caption)])
    return [
        *([paragraph(definition.citation)] if definition.citation else []),
        *section(
            "Model", [*diagram, *model_blocks(definition), *parts.totals(results_of(analysis))]
        ),
        *section(
            "Reproduction number",
            [*parts.reproduction(results_of(analysis)), *map(paragraph, analysis.notes)],
        ),
        *section("Equilibria", parts.equilibria(results_of(analysis))),
        *section("Theorems", proof_blocks(Proof(analysis))),
        *section("Theorems for all parameter values", _general_theorems(analysis)),
        *section("Sensitivity", _sensitivity(analysis)),
        *section("Groups", parts.groups(results_of(analysis))),
        *section("Bifurcation", _or_reason(lambda: _bifurcation(Bifurcation(analysis, None)))),
        *section(
            "Runs", _or_reason(lambda: _runs(state, analysis, end or _horizon(state, analysis)))
        ),
        *section("Claims", _claims(state)),
    ]


def _general_theorems(analysis: Analysis) -> Iterable[Block]:
    # With a value missing, they are the theorems of the section before.
    if results_of(analysis).has_placeholders:
        return []
    return proof_blocks(Proof(analysis, general=True))


def _sensitivity(analysis: Analysis) -> Iterator[Block]:
    indices = {name: index for name, index in analysis.sensitivity.items() if index}
    if indices:
        chart = charts.sensitivity_chart(dict(list(indices.items())[:_MOST_BARS]))
        yield Illustration(
            "sensitivity",
            chart,
            "The relative change in R0 for a relative change in each parameter.",
        )
    yield from parts.sensitivity(results_of(analysis))


def _bifurcation(found: Bifurcation) -> Iterator[Block]:
    yield from direction_blocks(found)
    if not found.branches:
        return
    yield Illustration(
        "bifurcation",
        _untitled(found.plot()),
        f"Equilibria against {found.parameter}. Unstable parts are dashed.",
    )
    rows: list[list[Inline]] = [
        [point.kind, parts.number(point.value), parts.number(point.r0)] for point in found.points
    ]
    if rows:
        yield TableBlock(["point", found.parameter, Math(parts.R0)], rows, "lrr")
    yield from map(paragraph, found.notes)


def _untitled(figure: Figure) -> Figure:
    figure.suptitle("")
    return figure


def _horizon(state: ModelState, analysis: Analysis) -> float:
    """Long enough to show an outbreak, or its fading, or a few seasons."""
    if analysis.r0.period:
        return 3 * analysis.r0.period
    if analysis.growth_rate:
        natural = _E_FOLDINGS / abs(analysis.growth_rate)
    else:
        natural = 365 / float(DAYS_PER_UNIT[state.definition.time_unit])
    # It is rounded up to one digit, as 273 is to 300.
    unit = 10.0 ** math.floor(math.log10(natural))
    return min(math.ceil(natural / unit) * unit, _LONGEST_RUN)


def _runs(state: ModelState, analysis: Analysis, until: float) -> Iterator[Block]:
    def run(each: ModelState) -> Run:
        return Run(each, each.output_times(until, until / _STEPS_IN_A_RUN), [])

    own = run(state)
    yield Illustration("run", _untitled(own.plot()), "The run from the initial sizes above.")
    yield from map(paragraph, own.warnings)
    others = {name: state.moved_to(name) for name in state.spec.scenarios}
    if not others:
        return
    infected = list(dict.fromkeys(name.partition("[")[0] for name in analysis.infected))
    shown = {state.scenario or "default": state} | dict(list(others.items())[:_MOST_SCENARIOS])
    runs = {name: run(each).by() for name, each in shown.items()}
    yield Illustration(
        "scenarios",
        _untitled(plot_runs(runs, outputs=infected[:_MOST_PANELS] or None)),
        "The scenarios.",
    )
    rows: list[list[Inline]] = [
        [
            name,
            parts.number(each.analyze(results_of(analysis).at).r0.value, 4),
            state.spec.scenarios[name].description,
        ]
        for name, each in others.items()
    ]
    yield TableBlock(["scenario", Math(parts.R0), "meaning"], rows, "lrp")


def _claims(state: ModelState) -> Iterator[Block]:
    rows: list[list[Inline]] = [
        [
            verdict_block(outcome(claim)),
            Code(claim.claim),
            "; ".join(filter(None, [claim.scenario, claim.citation])),
            finding(claim),
        ]
        for claim in Verification(state).claims
    ]
    if rows:
        yield TableBlock(["", "claim", "where", "finding"], rows, "lppp")
