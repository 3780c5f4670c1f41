"""compartml ensemble and sensitivity"""

from __future__ import annotations

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from compartml.cli import common
from compartml.cli.workers import connected, worker_options
from compartml.errors import InputError
from compartml.report.documents import separator_for

if TYPE_CHECKING:
    from compartml import Ensemble

_VARY_HELP = 'A range, or a distribution such as "beta=gamma(0.3, 0.05)". Repeatable.'
_run_options = common.options(
    click.option("--seed", type=int, default=0, show_default=True, help="Of the samples."),
    click.option(
        "--until", metavar="T", default="365", show_default=True, help="The end of a run."
    ),
    click.option(
        "--step",
        metavar="D",
        help="The time between outputs.  [default: 1, or a hundredth of a run of length 1 or less]",
    ),
    common.plot_option,
    common.set_option,
    common.json_option,
    common.file_option,
)


@click.command(short_help="Many runs over uncertain values, as quantile bands.")
@common.spec_argument
@common.vary_option(f"{_VARY_HELP}  [default: the spec's priors]")
@click.option("--members", type=int, help="How many sets of values to draw.  [default: 1000]")
@click.option(
    "--from",
    "table",
    type=click.Path(readable=False),
    metavar="FILE",
    help="A table with a row for each member, in place of --vary.",
)
@click.option("--output", "outputs", metavar="NAME", multiple=True, help="As in simulate.")
@click.option(
    "--quantile",
    "quantiles",
    type=click.FloatRange(0, 1),
    multiple=True,
    help="Repeatable.  [default: 0.025, 0.25, 0.5, 0.75, 0.975]",
)
@worker_options
@common.options(common.scenarios_option, common.solver_options, _run_options)
def ensemble(
    spec: str,
    varied: tuple[str, ...],
    members: int | None,
    table: str | None,
    quantiles: tuple[float, ...],
    scheduler: str | None,
    wait: float,
    seed: int,
    plot: Path | None,
    scenarios: tuple[str, ...],
    settings: tuple[str, ...],
    as_json: bool,
    out: Path | None,
    **options: Any,
) -> None:
    """Many runs over uncertain values. A pipe or -o FILE gets the mean and quantiles as CSV.

    \b
    compartml ensemble sir --vary beta=0.2..0.4 --until 160 --output I --plot bands.png
    compartml ensemble sir --from sets.csv -o bands.csv
    compartml ensemble sir --vary gamma=0.08..0.12 --scenario default --scenario masks
    """
    if table and (varied or members is not None):
        hint = "give --vary beta=0.2..0.4 with --members N, or else --from FILE"
        raise InputError("the members come from ranges or from a table", hint)
    if table:
        common.note_unused("with --from", "seed")
    original = common.open_spec(spec)
    count = 1000 if members is None else members
    models = {name: common.configured(original, name, settings) for name in scenarios}
    if not scenarios:
        models["default"] = common.configured(original, None, settings)
    runs: dict[str, Ensemble] = {}

    def noted() -> list[str]:
        return [note for each in runs.values() for note in each.notes]

    with connected(scheduler, wait) as client, common.noting_warnings(noted):
        for name, model in models.items():
            # The same seed gives each scenario the same members.
            values = table or model.sample(common.spans(varied) or None, count, seed=seed)
            runs[name] = model.ensemble(
                values, client=client, keep=False, progress=common.with_progress, **options
            )
    if plot is not None:
        from compartml.api.bands import plot_bands

        plot_bands(runs, original.title if len(runs) > 1 else None, plot)
    _emit_ensembles(runs, quantiles, as_json, out)


def _emit_ensembles(
    runs: dict[str, Ensemble], quantiles: tuple[float, ...], as_json: bool, out: Path | None
) -> None:
    from compartml.api.bands import QUANTILES, band_table

    shares = quantiles or QUANTILES
    is_compared = len(runs) > 1
    if common.wants_json(as_json, out):
        documents = [each.to_dict(shares) for each in runs.values()]
        common.emit_json({"runs": documents} if is_compared else documents[0], out)
    elif out is None and sys.stdout.isatty() and not quantiles:
        common.emit("\n\n".join(map(repr, runs.values())), None)
    else:
        tables = {name: band_table(each, shares) for name, each in runs.items()}
        common.emit(common.csv_by_scenario(tables, out), out)
        for name, each in runs.items():
            common.note(f"in {name}: {text}" if is_compared else text for text in each.notes)


@click.command(short_help="Global sensitivity: PRCC or Sobol indices.")
@common.spec_argument
@common.vary_option(f"{_VARY_HELP}  [default: priors or ranges, else 25% either way]")
@click.option(
    "--outcome",
    metavar="WHAT",
    default="R0",
    show_default=True,
    help="As in sweep, such as peak(X), final(X) or endemic(X).",
)
@click.option("--method", type=click.Choice(["prcc", "sobol"]), default="prcc", show_default=True)
@click.option("--samples", type=int, help="[default: 500, or 256 for sobol]")
@common.options(worker_options, common.at_option, common.scenario_option, _run_options)
def sensitivity(
    spec: str,
    varied: tuple[str, ...],
    scheduler: str | None,
    wait: float,
    plot: Path | None,
    scenario: str | None,
    settings: tuple[str, ...],
    as_json: bool,
    out: Path | None,
    **options: Any,
) -> None:
    """Which uncertain values matter most to R0 or to an outcome.

    \b
    compartml sensitivity seir
    compartml sensitivity sir --vary beta=0.2..0.4 --vary gamma=0.05..0.15 --plot prcc.png
    compartml sensitivity sir --vary beta=0.2..0.4 --vary I=1..9 --outcome "peak(I)" --method sobol
    """
    model = common.open_model(spec, scenario, settings)
    with connected(scheduler, wait) as client:
        result = model.sensitivity(
            common.spans(varied) or None, client=client, progress=common.with_progress, **options
        )
    if plot is not None:
        result.plot(plot)
    if common.wants_json(as_json, out):
        common.emit_json(result.to_dict(), out)
    elif common.has_suffix(out, ".csv", ".tsv"):
        common.emit(result.to_csv(separator_for(out)), out)
        common.note(result.notes)
    else:
        common.emit(repr(result), out)
