"""compartml analyze"""

from __future__ import annotations

from pathlib import Path

import click

from compartml.cli import common
from compartml.errors import InputError


@click.command(short_help="R0, equilibria, stability and sensitivity.")
@common.options(common.spec_argument, common.scenario_option, common.set_option)
@common.at_option
@click.option(
    "--full",
    "--matrices",
    is_flag=True,
    help="Add the equations, F, V, the Jacobians and all eigenvalues.",
)
@click.option(
    "--why",
    is_flag=True,
    help="Explain the choice of infected compartments and of the disease-free state.",
)
@click.option("--latex", is_flag=True, help="Print a LaTeX document.")
@common.options(common.json_option, common.file_option)
def analyze(
    spec: str,
    scenario: str | None,
    settings: tuple[str, ...],
    at: str | None,
    full: bool,
    why: bool,
    latex: bool,
    as_json: bool,
    out: Path | None,
) -> None:
    """R0 with its formula, equilibria, their stability, and sensitivity.

    \b
    compartml analyze dengue_treatment
    compartml analyze dengue_migration --scenario bistable --full
    compartml analyze sidarthe --at 22 --json
    """
    if latex and as_json:
        raise InputError(
            "--latex and --json exclude each other", "choose one; the JSON holds R0 in LaTeX too"
        )
    analysis = common.open_model(spec, scenario, settings).analyze(at)
    if latex or (not as_json and common.has_suffix(out, ".tex")):
        common.emit(analysis.to_latex(why=why), out)
    elif common.wants_json(as_json, out):
        common.emit_json(analysis.to_dict(), out)
    else:
        common.emit(analysis.to_text(full, why=why), out)
