"""compartml simulate"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import compartml
from compartml.cli import common
from compartml.errors import InputError
from compartml.report.documents import separator_for
from compartml.report.layout import printable

if TYPE_CHECKING:
    from compartml import Run, StochasticRuns


@click.command(short_help="Run the model: CSV, a summary, or a plot.")
@common.spec_argument
@click.option(
    "--until",
    metavar="T",
    default="365",
    show_default=True,
    help='The end: a number, "2 years", or a date.',
)
@click.option(
    "--step",
    metavar="D",
    help="The time between rows.  [default: 1, or a hundredth of a run of length 1 or less]",
)
@common.scenarios_option
@common.set_option
@click.option(
    "--output",
    "outputs",
    metavar="NAME",
    multiple=True,
    help="A compartment, let, Rt, incidence(flow), I[child] or sum(I). Repeatable.",
)
@click.option(
    "--by", metavar="INDEX", multiple=True, help="Sum over every index but this one. Repeatable."
)
@click.option("--total", is_flag=True, help="Sum over every index.")
@common.plot_option
@click.option("--phase", nargs=2, metavar="X Y", help="Draw Y against X, not against time.")
@click.option("--log", is_flag=True, help="Draw on a logarithmic axis.")
@click.option("--summary", is_flag=True, help="Print peaks and final sizes, even into a pipe.")
@click.option("--stochastic", is_flag=True, help="Draw random runs, with whole individuals.")
@click.option("--runs", type=int, help="How many stochastic runs.  [default: 1]")
@click.option("--seed", type=int, help="Of the stochastic runs.  [default: a new one]")
@click.option("--leap", is_flag=True, help="Approximate stochastic runs, for large populations.")
@click.option("--threads", type=int, help="For stochastic runs.  [default: 1]")
@common.solver_options
@common.options(common.json_option, common.file_option)
def simulate(
    spec: str,
    scenarios: tuple[str, ...],
    settings: tuple[str, ...],
    by: tuple[str, ...],
    total: bool,
    plot: Path | None,
    phase: tuple[str, str] | None,
    log: bool,
    summary: bool,
    stochastic: bool,
    as_json: bool,
    out: Path | None,
    **run_options: Any,
) -> None:
    """Run the model. A terminal gets a summary; a pipe or -o FILE gets CSV.

    \b
    compartml simulate sir --until 160 -o sir.csv
    compartml simulate sir --scenario default --scenario masks --plot both.png
    compartml simulate seir_age --output I --output Rt --total
    compartml simulate sir --stochastic --runs 200 --seed 1 --plot chance.png
    """
    shows_summary = summary or (sys.stdout.isatty() and str(out) != "-")
    if common.has_suffix(out, ".tex") and not as_json:
        common.note([f"{out} gets CSV, not LaTeX. For LaTeX, use `compartml report -o FILE.tex`."])
    # Those of the options for stochastic runs that were given. Note that a seed may be 0.
    chance = {}
    for name in ("runs", "seed", "leap", "threads"):
        value = run_options.pop(name)
        if value is not None and value is not False:
            chance[name] = value
    if stochastic:
        if len(scenarios) > 1 or by or total or phase or log:
            raise InputError(
                "--stochastic takes one scenario, and no --by, --total, --phase or --log",
                "for a total write --output 'sum(I)'",
            )
        model = common.open_model(spec, scenarios[0] if scenarios else None, settings)
        common.note_unused("in stochastic runs", "rtol", "atol")
        del run_options["rtol"], run_options["atol"]
        with common.listening(lambda warning: common.note([warning])):
            drawn = model.simulate_stochastic(
                progress=common.with_progress, **chance, **run_options
            )
        if "seed" not in chance and not shows_summary:
            common.note([f"--seed {drawn.seed} gives these runs again."])
        _emit_stochastic(drawn, plot, shows_summary, as_json, out)
        return
    if chance:
        raise InputError(f"--{next(iter(chance))} describes stochastic runs", "add --stochastic")
    if (phase or log) and plot is None:
        raise InputError("--phase and --log describe a picture", "add --plot FILE.png")
    if by and total:
        raise InputError("--by and --total exclude each other", "choose one")
    runs = _runs_by_scenario(spec, scenarios, settings, run_options)
    if by or total:
        runs = {name: run.by(*by) for name, run in runs.items()}
    if plot is not None:
        compartml.plot_runs(runs, plot, phase=phase, log=log)
    if common.wants_json(as_json, out):
        documents = [run.to_dict() for run in runs.values()]
        common.emit_json(documents[0] if len(runs) == 1 else {"runs": documents}, out)
        return
    if out is not None or not shows_summary:
        from compartml.api.run import run_table

        tables = {name: run_table(run) for name, run in runs.items()}
        common.emit(common.csv_by_scenario(tables, out), out)
    if shows_summary:
        common.emit("\n\n".join(map(repr, runs.values())), None)


def _runs_by_scenario(
    spec: str, scenarios: tuple[str, ...], settings: tuple[str, ...], options: dict[str, Any]
) -> dict[str, Run]:
    """Runs each scenario, and prints its warnings."""
    original = common.open_spec(spec)
    runs = {}
    for scenario in scenarios or ["default"]:
        model = common.configured(original, scenario if scenarios else None, settings)
        runs[scenario] = model.simulate(**options)
        where = f"in {scenario}, " if len(scenarios) > 1 else ""
        # A run repeats some warnings of the spec, which have been printed already.
        printed = tuple(found.message for found in model.warnings)
        for warning in runs[scenario].warnings:
            if not warning.endswith(printed):
                click.echo(printable(f"warning: {where}{warning}"), err=True)
    return runs


def _emit_stochastic(
    runs: StochasticRuns, plot: Path | None, shows_summary: bool, as_json: bool, out: Path | None
) -> None:
    if plot is not None:
        runs.plot(plot)
    if common.wants_json(as_json, out):
        common.emit_json(runs.to_dict(), out)
        return
    if out is not None or not shows_summary:
        from compartml.api.stochastic import stochastic_csv

        common.emit(stochastic_csv(runs, separator_for(out)), out)
    if shows_summary:
        common.emit(repr(runs), None)
