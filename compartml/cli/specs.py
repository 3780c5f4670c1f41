"""compartml check, list, new, export and import"""

from __future__ import annotations

from pathlib import Path

import click

import compartml
from compartml.cli import common
from compartml.cli.guards import check_outputs
from compartml.diagnostics import SpecError
from compartml.report import layout


@click.command(short_help="Every error and warning in a spec.")
@common.options(
    common.spec_argument,
    common.scenario_option,
    common.set_option,
    common.json_option,
    common.file_option,
)
def check(
    spec: str, scenario: str | None, settings: tuple[str, ...], as_json: bool, out: Path | None
) -> int:
    """Report every error and warning in a spec. The status is 2 if there is an error.

    `compartml explain CODE` tells more of each.

    \b
    compartml check sir --scenario masks
    """
    found = compartml.check(spec)
    check_outputs()
    if (scenario or settings) and all(each.severity == "warning" for each in found):
        try:
            found = common.with_settings(compartml.load(spec), scenario, settings).warnings
        except SpecError as error:
            found += error.diagnostics
    errors = sum(each.severity == "error" for each in found)
    counts = {"error": errors, "warning": len(found) - errors}
    verdict = ", ".join(layout.counted(count, kind) for kind, count in counts.items() if count)
    text = "\n\n".join([*map(common.styled, found), f"{spec}: {verdict or 'ok'}"])
    if as_json:
        common.emit_json({"ok": not errors, "diagnostics": [each.to_dict() for each in found]}, out)
    elif out is None:
        click.echo(text)
    else:
        common.emit(click.unstyle(text), out)
    return 2 if errors else 0


@click.command("list", short_help="The shipped specs.")
@common.options(common.json_option, common.file_option)
def list_specs(as_json: bool, out: Path | None) -> None:
    """List the shipped specs. Any command takes one of these names as SPEC.

    \b
    compartml list
    """
    check_outputs()
    titles = compartml.shipped_specs()
    if as_json:
        common.emit_json(
            {"specs": [{"name": name, "title": title} for name, title in titles.items()]}, out
        )
    else:
        common.emit("\n".join(layout.table(list(titles.items()), left=2, indent="")), out)


@click.command(short_help="Write a commented spec to start from.")
@click.argument("name")
@click.option(
    "--from",
    "start_from",
    metavar="SHIPPED",
    shell_complete=common.completing(lambda _: compartml.shipped_specs()),
    help="Copy a shipped spec, with its data files.",
)
@common.json_option
def new(name: str, start_from: str | None, as_json: bool) -> None:
    """Write NAME.cml, a commented spec to start from. Nothing is overwritten.

    \b
    compartml new mumps
    compartml new ages --from seir_age
    """
    paths = [str(path) for path in compartml.new_spec(name, start_from)]
    if as_json:
        common.emit_json({"files": paths}, None)
    else:
        common.emit(f"Wrote {', '.join(paths)}. Next: compartml analyze {paths[0]}", None)


@click.command(short_help="The model for other tools.")
@common.spec_argument
@click.option(
    "--to",
    required=True,
    metavar="FORMAT",
    shell_complete=common.completing(lambda _: ("python", "sbml", "latex", "dot")),
    help=(
        "python (a module that needs only numpy and scipy), sbml, latex (equations and values) or "
        "dot (the flow diagram)."
    ),
)
@common.options(common.scenario_option, common.set_option, common.json_option, common.file_option)
def export(
    spec: str,
    to: str,
    scenario: str | None,
    settings: tuple[str, ...],
    as_json: bool,
    out: Path | None,
) -> None:
    """Write the model for another tool.

    \b
    compartml export seir --to python -o seir.py
    """
    text = common.open_model(spec, scenario, settings).export(to)
    if as_json:
        common.emit_json({"format": to, "text": text}, out)
    else:
        common.emit(text, out)


@click.command("import", short_help="An SBML model as a spec.")
@click.argument("model", metavar="MODEL.xml", type=click.Path(readable=False))
@common.options(common.json_option, common.file_option)
def import_model(model: str, as_json: bool, out: Path | None) -> None:
    """Write a spec from an SBML file of Level 2 or 3.

    \b
    compartml import model.xml -o model.cml
    """
    check_outputs()
    with common.noting_warnings():
        text = compartml.import_sbml(model)
    if as_json:
        common.emit_json({"format": "cml", "text": text}, out)
    else:
        common.emit(text, out)
