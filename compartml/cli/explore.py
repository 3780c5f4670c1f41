"""compartml sweep and bifurcate"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import click

from compartml.cli import common
from compartml.cli.workers import connected, worker_options
from compartml.errors import InputError
from compartml.report.documents import separator_for


@click.command(short_help="R0 or an outcome over one or two parameters.")
@common.spec_argument
@common.vary_option("A range, or a list A,B,C. Give it once or twice.", required=True)
@click.option(
    "--outcome",
    "outcomes",
    metavar="WHAT",
    multiple=True,
    help="R0 (the default), peak(X), peak_time(X), final(X), value(X, TIME), cumulative(FLOW), "
    "endemic(X) or sensitivity(PARAMETER). Repeatable.",
)
@click.option(
    "--points", type=int, help="How many values to take from a range.  [default: 21, or 16 by 16]"
)
@click.option("--until", metavar="T", default="365", show_default=True, help="The end of each run.")
@click.option("--step", metavar="D", help="The interval of incidence(flow) and Rt.  [default: 1]")
@click.option(
    "--trajectories",
    metavar="OUTPUT",
    multiple=True,
    help="Draw this output in time, for each value, not the outcome. Repeatable.",
)
@click.option(
    "--phase", nargs=2, metavar="X Y", help="Draw a phase plane with a path for each value."
)
@common.options(
    worker_options,
    common.plot_option,
    common.scenario_option,
    common.set_option,
    common.at_option,
    common.json_option,
    common.file_option,
)
def sweep(
    spec: str,
    varied: tuple[str, ...],
    outcomes: tuple[str, ...],
    trajectories: tuple[str, ...],
    phase: tuple[str, str] | None,
    scheduler: str | None,
    wait: float,
    plot: Path | None,
    scenario: str | None,
    settings: tuple[str, ...],
    as_json: bool,
    out: Path | None,
    **options: Any,
) -> None:
    """R0 or an outcome over one or two parameters. A pipe or -o FILE gets CSV.

    \b
    compartml sweep sir --vary beta=0.1..0.5 --outcome "peak(I)" --plot peak.png
    compartml sweep dengue_migration --vary C_HV=0..0.3 --vary C_VH=0..0.3 --plot r0.png
    compartml sweep sir --vary beta=0.2,0.3,0.5 --trajectories I --plot runs.png
    """
    if (trajectories or phase) and plot is None:
        raise InputError("--trajectories and --phase describe a picture", "add --plot FILE.png")
    if phase:
        common.note_unused("with --phase", "trajectories")
    model = common.open_model(spec, scenario, settings)
    with connected(scheduler, wait) as client:
        result = model.sweep(
            common.spans(varied),
            outcomes or "R0",
            client=client,
            progress=common.with_progress,
            **options,
        )
    if trajectories or phase:
        result.plot_trajectories(trajectories, plot, phase=phase)
    elif plot is not None:
        result.plot(plot)
    if common.wants_json(as_json, out):
        common.emit_json(result.to_dict(), out)
    elif out is None and sys.stdout.isatty():
        common.emit(repr(result), None)
    else:
        common.emit(result.to_csv(separator_for(out)), out)
        common.note(result.notes)


@click.command(short_help="Branches of equilibria, with folds and Hopf points.")
@common.spec_argument
@common.vary_option("The parameter and its range.  [default: one that takes R0 through 1]")
@click.option(
    "--output", metavar="NAME", help="The compartment to draw.  [default: the infected hosts]"
)
@click.option("--against-r0", is_flag=True, help="Draw against R0, not against the parameter.")
@common.options(
    common.plot_option,
    common.scenario_option,
    common.set_option,
    common.at_option,
    common.json_option,
    common.file_option,
)
def bifurcate(
    spec: str,
    varied: tuple[str, ...],
    output: str | None,
    against_r0: bool,
    plot: Path | None,
    scenario: str | None,
    settings: tuple[str, ...],
    at: str | None,
    as_json: bool,
    out: Path | None,
) -> None:
    """The direction at R0 = 1, and the branches of equilibria with their special points.

    \b
    compartml bifurcate dengue_migration --scenario bistable --vary C_HV=0.01..0.08 --plot b.png
    compartml bifurcate seir -o branches.csv
    """
    if (output or against_r0) and plot is None:
        raise InputError("--output and --against-r0 describe a picture", "add --plot FILE.png")
    result = common.open_model(spec, scenario, settings).bifurcate(common.spans(varied), at=at)
    if plot is not None:
        result.plot(plot, output=output, against_r0=against_r0)
    if common.wants_json(as_json, out):
        common.emit_json(result.to_dict(), out)
    else:
        is_table = common.has_suffix(out, ".csv", ".tsv")
        common.emit(result.to_csv(separator_for(out)) if is_table else repr(result), out)
