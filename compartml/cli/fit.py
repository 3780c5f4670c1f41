"""compartml fit"""

from __future__ import annotations

import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import click

import compartml
from compartml.cli import common
from compartml.diagnostics import SpecError
from compartml.errors import InputError
from compartml.report import layout
from compartml.report.documents import separator_for

# A hint from the reader of tables names its options as in a spec: time="...". Here they are flags.
_READER_OPTION = re.compile(r'\b(time|dates|decimal|sheet|encoding)=(?=")')

# Goes back to the start of the line on a terminal, and erases it.
_ERASE_LINE = "\r\033[K"
_BAR_WIDTH = 30


class _FitDisplay:
    """Shows how far a fit has come, if stderr is a terminal. A bar is erased when it is full."""

    def __init__(self, intervals: str) -> None:
        self._is_shown = sys.stderr.isatty()
        self._has_intervals = intervals != "none"
        self._label = "Searching"

    def __enter__(self) -> _FitDisplay:
        return self

    def __exit__(self, *_: object) -> None:
        """An error or Ctrl-C may have come in the middle of a bar."""
        self._show("")

    def _show(self, line: str) -> None:
        if self._is_shown:
            click.echo(_ERASE_LINE + line, err=True, nl=False)

    def bar(self, steps: list[int]) -> Iterator[int]:
        label, self._label = self._label, "Searching"
        for done, step in enumerate(steps):
            filled = _BAR_WIDTH * done // len(steps)
            self._show(f"{label}  [{'#' * filled:-<{_BAR_WIDTH}}]  {done} of {len(steps)}")
            yield step
        self._show("")

    def estimates(self, values: Mapping[str, float]) -> None:
        if self._is_shown and self._has_intervals:
            rows = [[name, layout.number(value, 5)] for name, value in values.items()]
            lines = ["Estimates so far:", *layout.table(rows), ""]
            click.echo(layout.printable("\n".join(lines)), err=True)
            self._label = "Ends of intervals"


@click.command(short_help="Estimates from data, with intervals and a forecast.")
@common.spec_argument
@click.argument("data", type=click.Path(readable=False))
@click.option(
    "--estimate",
    "estimated",
    shell_complete=common.complete_name,
    metavar="NAME[=A..B]",
    multiple=True,
    help=(
        "A parameter or an initial size, with its bounds. Repeatable.  "
        "[default bounds: its range in the spec, or from 0 up]"
    ),
)
@click.option(
    "--observe",
    metavar="TEXT",
    multiple=True,
    help='In place of those in the spec: "cases ~ poisson(I)". Repeatable.',
)
@click.option("--starts", type=int, default=6, show_default=True, help="How many searches.")
@click.option("--seed", type=int, default=0, show_default=True, help="Of the starting values.")
@click.option(
    "--intervals",
    type=click.Choice(["profile", "quadratic", "none"]),
    default="profile",
    show_default=True,
    help="Quadratic ones are a quick approximation.",
)
@click.option(
    "--backend",
    type=click.Choice(["auto", "numpy", "native"]),
    default="auto",
    help="What computes the runs.",
)
@click.option("--threads", type=int, default=1, show_default=True, help="For native code.")
@click.option("--until", metavar="T", help="The end of the forecast.  [default: a fifth further]")
@click.option("--time", "--time-column", metavar="COLUMN", help="The column that holds the time.")
@click.option("--dates", type=click.Choice(["day-first", "month-first"]), help="How to read dates.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark of the data.")
@click.option("--sheet", metavar="NAME", help="The sheet of a workbook.")
@click.option("--encoding", metavar="NAME", help="The code page of the data, such as cp1251.")
@common.options(common.at_option, common.plot_option, common.scenario_option, common.set_option)
@common.options(common.json_option, common.file_option)
def fit(
    spec: str,
    data: str,
    estimated: tuple[str, ...],
    plot: Path | None,
    scenario: str | None,
    settings: tuple[str, ...],
    as_json: bool,
    out: Path | None,
    **options: Any,
) -> int:
    """Fit the spec's observations to a table by maximum likelihood.

    -o FILE.csv writes the fitted values, residuals and forecast. The status is 1 if the search
    did not converge.

    \b
    compartml fit boarding_school boarding_school.csv --estimate beta=0.1..5 --estimate gamma
    """
    from compartml.api.fit_inputs import spec_warnings
    from compartml.api.model import state_of

    bounds: dict[str, str | None] = {}
    for text in estimated:
        name, equals, span = text.partition("=")
        name = name.strip()
        if name in bounds:
            raise InputError(f"{name} is estimated twice", "name it once")
        bounds[name] = span if equals else None
    model = compartml.load(spec)
    for warning in spec_warnings(state_of(model), options["observe"]):
        click.echo(common.styled(warning), err=True)
    model = common.configured(model, scenario, settings)
    try:
        with common.noting_warnings(), _FitDisplay(options["intervals"]) as display:
            result = model.fit(
                data, bounds, progress=display.bar, on_estimates=display.estimates, **options
            )
    except SpecError:
        raise
    except InputError as error:
        raise InputError(error.message, _READER_OPTION.sub(r"--\1 ", error.hint)) from None
    if plot is not None:
        result.plot(plot)
    if common.wants_json(as_json, out):
        common.emit_json(result.to_dict(), out)
    elif common.has_suffix(out, ".csv", ".tsv"):
        common.emit(result.to_csv(separator_for(out)), out)
        common.emit(repr(result), None)
    else:
        common.emit(repr(result), out)
    return 0 if result.converged else 1
