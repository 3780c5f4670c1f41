"""The `compartml` command: turns every failure into a message and an exit status."""

from __future__ import annotations

import contextlib
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NoReturn

import click

import compartml
from compartml.cli.common import Listener, note, styled
from compartml.cli.guards import GuardedGroup
from compartml.cli.lazy import LazyCommands
from compartml.diagnostics import SpecError
from compartml.errors import CompartmlError, CompartmlWarning, InputError, WaitWarning
from compartml.report.layout import printable

# Exit statuses. 130 is what a shell gives for Ctrl-C.
FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
# Garbage is collected after this many new objects, where Python's default is 700.
_OBJECTS_BETWEEN_COLLECTIONS = 200_000
# The module of cli/ and the function of each command.
_COMMANDS = {
    "analyze": "analyze.analyze",
    "simulate": "simulate.simulate",
    "sweep": "explore.sweep",
    "bifurcate": "explore.bifurcate",
    "ensemble": "uncertainty.ensemble",
    "sensitivity": "uncertainty.sensitivity",
    "fit": "fit.fit",
    "prove": "papers.prove",
    "verify": "papers.verify",
    "report": "papers.report",
    "check": "specs.check",
    "list": "specs.list_specs",
    "new": "specs.new",
    "export": "specs.export",
    "import": "specs.import_model",
    "explain": "support.explain",
    "completion": "support.completion",
}


@click.group(
    cls=GuardedGroup,
    commands=LazyCommands(_COMMANDS),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(compartml.__version__, prog_name="compartml")
def commands() -> None:
    """Analyze and simulate compartmental epidemic models.

    SPEC is the path of a .cml file, or the name of a shipped spec.

    \b
    compartml list
    compartml analyze dengue_treatment
    compartml simulate sir --until 160 --plot sir.png
    compartml new mumps
    """


def _say(message: str) -> None:
    click.echo(f"{click.style('error', fg='red', bold=True)}: {printable(message)}", err=True)


@contextlib.contextmanager
def _routing_warnings() -> Iterator[list[Listener]]:
    """Hands compartml's own warnings to the listeners that a command adds to this list."""
    listeners: list[Listener] = []
    show_others = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        if category is WaitWarning:
            note([f"{message}."])
        elif issubclass(category, CompartmlWarning):
            for listener in listeners:
                listener(str(message))
        else:
            show_others(message, category, *rest, **named)

    with warnings.catch_warnings():
        warnings.simplefilter("always", CompartmlWarning)
        warnings.showwarning = show
        yield listeners


def run(arguments: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status."""
    try:
        with _routing_warnings() as listeners:
            return int(
                commands.main(arguments, "compartml", standalone_mode=False, obj=listeners) or 0
            )
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except (click.Abort, KeyboardInterrupt) as stop:
        # click takes an EOFError for Ctrl-D at a prompt. No command prompts, so it is a fault.
        if isinstance(stop.__cause__, EOFError):
            raise stop.__cause__ from None
        return INTERRUPTED
    except SpecError as error:
        click.echo("\n\n".join(map(styled, error.diagnostics)), err=True)
        return BAD_INPUT
    except CompartmlError as error:
        _say(str(error))
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except MemoryError:
        _say("there is not enough memory\n  hint: use fewer levels, or fewer output times")
        return FAILED
    except OSError as error:
        _say(f"the output could not be written: {error.strerror}")
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED


def _reopen_closed_streams() -> None:
    """Python leaves None for a stream that the shell has closed, as with `>&-`.

    Such a stdout is opened for reading only, so that printing to it fails with a message.
    """
    if sys.stdout is None:
        sys.stdout = os.fdopen(os.open(os.devnull, os.O_RDONLY), "w")
    if sys.stderr is None:
        sys.stderr = os.fdopen(os.open(os.devnull, os.O_WRONLY), "w")


def main() -> NoReturn:
    _reopen_closed_streams()
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # A pipe on Windows would otherwise get a code page that lacks Greek letters.
            stream.reconfigure(
                encoding=None if stream.isatty() else "utf-8", errors="backslashreplace"
            )
    # Importing sympy and scipy makes many objects and little garbage, and the matrices are
    # too small for threads to pay. Together these save a quarter of a short command's time.
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # So that a draft of an output file is removed then too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    status = run()
    if status == INTERRUPTED:
        os._exit(status)  # Python would wait for threads that are still in native code.
    gc.freeze()
    sys.exit(status)
