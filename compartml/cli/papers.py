"""compartml prove, verify and report"""

from __future__ import annotations

from pathlib import Path

import click

from compartml.cli import common
from compartml.errors import InputError


@click.command(short_help="Stability theorems, with certificates.")
@common.options(common.spec_argument, common.scenario_option, common.set_option, common.at_option)
@click.option(
    "--full", is_flag=True, help="Add the characteristic polynomials and Routh-Hurwitz conditions."
)
@click.option("--general", is_flag=True, help="For all parameter values, and not the spec's own.")
@click.option("--latex", is_flag=True, help="Print a LaTeX document.")
@common.options(common.json_option, common.file_option)
def prove(
    spec: str,
    scenario: str | None,
    settings: tuple[str, ...],
    at: str | None,
    full: bool,
    general: bool,
    latex: bool,
    as_json: bool,
    out: Path | None,
) -> None:
    """Positivity, boundedness, and local and global stability: proved, refuted or unknown.

    \b
    compartml prove seir
    compartml prove dengue_treatment --set B=0.2 --full
    compartml prove seir --general -o theorems.tex
    """
    if latex and as_json:
        raise InputError("--latex and --json exclude each other", "choose one")
    proof = common.open_model(spec, scenario, settings).prove(at, general=general)
    if latex or (not as_json and common.has_suffix(out, ".tex")):
        common.emit(proof.to_latex(), out)
    elif common.wants_json(as_json, out):
        common.emit_json(proof.to_dict(), out)
    else:
        common.emit(proof.to_text(full), out)


@click.command(short_help="Check the claims in specs.")
@click.argument(
    "specs", metavar="SPEC...", shell_complete=common.complete_spec, nargs=-1, required=True
)
@common.options(common.scenario_option, common.set_option, common.json_option, common.file_option)
def verify(
    specs: tuple[str, ...],
    scenario: str | None,
    settings: tuple[str, ...],
    as_json: bool,
    out: Path | None,
) -> int:
    """Check what publications state. The status is 1 if a claim is not as declared.

    --scenario applies to the claims that name none.

    \b
    compartml verify dengue_treatment dengue_migration
    """
    models = [common.open_model(spec, scenario, settings) for spec in specs]
    results = [model.verify() for model in models]
    ok = all(result.ok for result in results)
    if common.wants_json(as_json, out):
        claims = [claim for result in results for claim in result.to_dict()["claims"]]
        common.emit_json({"ok": ok, "claims": claims}, out)
    else:
        common.emit("\n\n".join(map(repr, results)), out)
    return 0 if ok else 1


@click.command(short_help="Everything about a model in one file.")
@common.options(common.spec_argument, common.scenario_option, common.set_option, common.at_option)
@click.option(
    "--until", metavar="T", help="The end of the runs shown.  [default: from the growth rate]"
)
@click.option(
    "-o",
    "--out",
    metavar="FILE",
    type=click.Path(path_type=Path),
    required=True,
    help="A .html, .md or .tex file.",
)
@common.json_option
def report(
    spec: str,
    scenario: str | None,
    settings: tuple[str, ...],
    at: str | None,
    until: str | None,
    out: Path,
    as_json: bool,
) -> None:
    """Diagram, equations, R0, equilibria, theorems, sensitivity, bifurcation, runs and claims.

    \b
    compartml report dengue_treatment -o dengue.html
    """
    paths = [
        str(path)
        for path in common.open_model(spec, scenario, settings).report(out, until=until, at=at)
    ]
    if as_json:
        common.emit_json({"files": paths}, None)
    else:
        document, *figures = paths
        beside = f" and {len(figures)} figures" if figures else ""
        common.emit(f"Wrote {document}{beside}.", None)
