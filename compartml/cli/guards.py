"""What is checked before any command starts its work: repeated options, and the output files."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import click

from compartml.report.formats import picture_format, require_text_format
from compartml.writing import guarding, mark_as_input, require_distinct, require_writable

# The parameters that name a file to write. Every other path is an input.
_OUTPUTS = ("out", "plot")


class GuardedGroup(click.Group):
    """The group of all commands. While one runs, no file that it has read can be written."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if command is not None and not ctx.resilient_parsing:
            _note_repeats(click.Context(command, ctx, name), rest)
        return name, command, rest

    def invoke(self, ctx: click.Context) -> Any:
        with guarding():
            return super().invoke(ctx)


def _note_repeats(context: click.Context, arguments: list[str]) -> None:
    """click keeps the last value of an option, and would drop the others without a word."""
    try:
        _, _, given = context.command.make_parser(context).parse_args(list(arguments))
    except click.UsageError:
        return  # click reports it when it parses the line itself.
    for option, count in Counter(given).items():
        if (
            count > 1
            and isinstance(option, click.Option)
            and not (option.multiple or option.is_flag)
        ):
            message = f"{option.opts[0]} is given {count} times, and only the last is used."
            if option.name == "scenario":
                message += " simulate and ensemble can compare scenarios."
            click.echo(f"warning: {message}", err=True)


def check_outputs() -> None:
    """Refuses an output file that cannot be written, or that would replace an input.

    Call it once the spec is read, so that the files that the spec names are known too.
    """
    context = click.get_current_context()
    paths = {}
    for parameter in context.command.params:
        value = context.params.get(parameter.name or "")
        if isinstance(parameter.type, click.Path) and value is not None:
            paths[parameter.name] = Path(value)
    outputs = {name: paths.pop(name) for name in _OUTPUTS if name in paths}
    for path in paths.values():
        mark_as_input(path)
    if "plot" in outputs:
        picture_format(outputs["plot"])
    if "out" in outputs and context.info_name != "report":
        require_text_format(outputs["out"])
    files = [path for path in outputs.values() if str(path) != "-"]
    for path in files:
        require_writable(path)
    require_distinct(files)
