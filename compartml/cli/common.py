"""The options and the output that the commands share."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Container, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource
from click.shell_completion import CompletionItem

import compartml
from compartml.cli.guards import check_outputs
from compartml.errors import CompartmlError, InputError
from compartml.report.documents import Columns, csv_chunks, json_text, separator_for
from compartml.report.layout import printable
from compartml.writing import write_whole

if TYPE_CHECKING:
    from compartml import Diagnostic, Model

Completer = Callable[[click.Context, click.Parameter, str], Sequence[str | CompletionItem]]
Listener = Callable[[str], None]
# The function of a command, to which click's decorators add options.
CommandFunction = Callable[..., Any]
Decorator = Callable[[CommandFunction], CommandFunction]


def completing(choices: Callable[[click.Context], Iterable[str]]) -> Completer:
    """Makes a completer for the Tab key. It offers nothing if the spec has an error."""

    def complete(context: click.Context, _: click.Parameter, start: str) -> list[str]:
        try:
            return [choice for choice in choices(context) if choice.startswith(start)]
        except CompartmlError:
            return []

    return complete


def complete_spec(
    context: click.Context, _: click.Parameter, start: str
) -> Sequence[str | CompletionItem]:
    """A shell shows either words or files, so this lists the specs of a folder itself."""
    folder, slash, stem = start.rpartition("/")
    names = [] if slash else list(compartml.shipped_specs())
    with contextlib.suppress(OSError):
        names += [path.name for path in Path(folder + slash).expanduser().glob("*.cml")]
    found = [folder + slash + name for name in sorted(names) if name.startswith(stem)]
    return found or [CompletionItem(start, type="file")]


def _typed_model(context: click.Context) -> Model:
    """While a line is being completed, click may not have given the spec to its argument yet."""
    return compartml.load(context.params.get("spec") or next(iter(context.args), ""))


def _settable(context: click.Context) -> list[str]:
    model = _typed_model(context)
    return [*model.parameters, *model.initial_sizes]


complete_scenario = completing(lambda context: _typed_model(context).scenarios)
complete_name = completing(_settable)

spec_argument = click.argument("spec", shell_complete=complete_spec)
scenario_option = click.option(
    "--scenario",
    metavar="NAME",
    shell_complete=complete_scenario,
    help="Use the values of a scenario in the spec.",
)
scenarios_option = click.option(
    "--scenario",
    "scenarios",
    shell_complete=complete_scenario,
    metavar="NAME",
    multiple=True,
    help="Use a scenario. Repeat to compare; 'default' is the spec as it stands.",
)
set_option = click.option(
    "--set",
    "settings",
    metavar="NAME=VALUE",
    shell_complete=complete_name,
    multiple=True,
    help="Set a parameter or an initial size. Repeatable.",
)
at_option = click.option(
    "--at", metavar="T", help="Hold rates that change in time as they are at time T."
)
plot_option = click.option(
    "--plot",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Draw to a .png, .svg or .pdf file.",
)
json_option = click.option("--json", "as_json", is_flag=True, help="Print one JSON document.")
file_option = click.option(
    "-o",
    "--out",
    metavar="FILE",
    type=click.Path(path_type=Path),
    help="Write to a file, not to stdout.",
)


def vary_option(explanation: str, required: bool = False) -> Decorator:
    """--vary, whose values `spans` reads."""
    return click.option(
        "--vary",
        "varied",
        shell_complete=complete_name,
        metavar="NAME=A..B",
        multiple=True,
        required=required,
        help=explanation,
    )


def options(*decorators: Decorator) -> Decorator:
    """Several options as one decorator. The help lists them in this order."""

    def decorate(function: CommandFunction) -> CommandFunction:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


solver_options = options(
    click.option("--rtol", type=float, default=1e-8, show_default=True, help="Relative tolerance."),
    click.option(
        "--atol", type=float, help="Absolute tolerance.  [default: from the initial sizes]"
    ),
    click.option(
        "--backend",
        type=click.Choice(["auto", "numpy", "native"]),
        default="auto",
        help="What computes the run.",
    ),
)


def spans(varied: Sequence[str]) -> dict[str, str]:
    """Reads each `--vary NAME=SPAN`, to give {"beta": "0.1..0.5"}."""
    found = {}
    for text in varied:
        name, equals, span = (part.strip() for part in text.partition("="))
        if not (name and equals and span) or name in found:
            hint = "name each parameter once, as in --vary beta=0.1..0.5 or --vary beta=0.1,0.2"
            raise InputError(f"cannot read --vary {text}", hint)
        found[name] = span
    return found


def with_progress(points: list[int]) -> Iterator[int]:
    """Shows a progress bar if stderr is a terminal."""
    with click.progressbar(points, file=sys.stderr, hidden=not sys.stderr.isatty()) as bar:
        yield from bar


def note(texts: Iterable[str]) -> None:
    """Prints to stderr, so that a table on stdout stays clean."""
    for text in texts:
        click.echo(f"note: {printable(text)}", err=True)


def note_unused(circumstance: str, *options: str) -> None:
    """Says of each of these options, if it was given, that it does nothing here."""
    source = click.get_current_context().get_parameter_source
    given = (name for name in options if source(name) is ParameterSource.COMMANDLINE)
    note(f"--{name} has no effect {circumstance}." for name in given)


@contextlib.contextmanager
def listening(listener: Listener) -> Iterator[None]:
    """Calls `listener` with the text of each of compartml's warnings, as it is issued."""
    listeners: list[Listener] = click.get_current_context().obj
    listeners.append(listener)
    try:
        yield
    finally:
        listeners.pop()


@contextlib.contextmanager
def noting_warnings(known: Callable[[], Container[str]] = tuple) -> Iterator[None]:
    """Prints compartml's warnings as notes, but for those that are `known` by the end."""
    heard: list[str] = []
    with listening(heard.append):
        yield
    note(text for text in heard if text not in known())


def open_spec(spec: str) -> Model:
    """Loads a spec and prints its warnings."""
    model = compartml.load(spec)
    for warning in model.warnings:
        click.echo(styled(warning), err=True)
    return model


def configured(model: Model, scenario: str | None, settings: Sequence[str]) -> Model:
    """As `with_settings`, and prints the warnings that the settings add."""
    changed = with_settings(model, scenario, settings)
    for warning in changed.warnings[len(model.warnings) :]:
        click.echo(styled(warning), err=True)
    return changed


def with_settings(model: Model, scenario: str | None, settings: Sequence[str]) -> Model:
    """Applies --scenario and each --set, and then checks the output files."""
    from compartml.api.model import Model, state_of

    is_default = scenario == "default" and scenario not in model.scenarios
    model = model.with_scenario(None if is_default else scenario)
    values: list[dict[str, str]] = []
    for setting in settings:
        name, equals, value = (part.strip() for part in setting.partition("="))
        if not (name and equals and value):
            raise InputError(
                f"cannot read --set {setting}", "write --set NAME=VALUE, as in --set beta=0.2"
            )
        if any(name in earlier for earlier in values):
            note([f"{name} is set more than once, and ends as {value}."])
        values.append({name: value})
    if values:
        model = Model(state_of(model).with_values(*values))
    check_outputs()  # Only now is every input known, since a value may read a table.
    return model


def open_model(spec: str, scenario: str | None, settings: Sequence[str]) -> Model:
    """How most commands begin: the spec, in its scenario, with each --set applied."""
    return configured(open_spec(spec), scenario, settings)


def wants_json(as_json: bool, out: Path | None) -> bool:
    return as_json or has_suffix(out, ".json")


def styled(diagnostic: Diagnostic) -> str:
    """click drops the colour where the stream is no terminal."""
    label = f"{diagnostic.severity} {diagnostic.code}"
    colour = "red" if diagnostic.severity == "error" else "yellow"
    return printable(str(diagnostic)).replace(label, click.style(label, fg=colour, bold=True), 1)


def emit(chunks: str | Iterable[str], out: Path | None) -> None:
    """Writes text to the file of -o or, if there is none, to stdout."""
    chunks = [chunks.removesuffix("\n") + "\n"] if isinstance(chunks, str) else chunks
    if out is None or str(out) == "-":
        sys.stdout.writelines(chunks)
        sys.stdout.flush()
    else:
        write_whole(out, chunks)


def emit_json(data: Mapping[str, Any], out: Path | None) -> None:
    emit(json_text(data), out)


def csv_by_scenario(tables: Mapping[str, Columns], out: Path | None) -> Iterator[str]:
    """One table after another. With several, the first column names the scenario."""
    for at, (scenario, table) in enumerate(tables.items()):
        label: Columns = {"scenario": [scenario] * len(table["t"])} if len(tables) > 1 else {}
        yield from csv_chunks(label | table, separator_for(out), header=at == 0)


def has_suffix(out: Path | None, *suffixes: str) -> bool:
    return out is not None and out.suffix.lower() in suffixes
