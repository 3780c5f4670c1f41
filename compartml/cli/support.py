"""compartml explain and completion"""

from __future__ import annotations

from pathlib import Path

import click
from click.shell_completion import get_completion_class

from compartml.api.explain import explain as explained
from compartml.api.explain import titles
from compartml.cli import common
from compartml.cli.guards import check_outputs
from compartml.report import layout


@click.command(short_help="What an error or warning code means.")
@click.argument("code", required=False, shell_complete=common.completing(lambda _: titles()))
@common.options(common.json_option, common.file_option)
def explain(code: str | None, as_json: bool, out: Path | None) -> None:
    """Explain a code that `check` reports or, with no code, list them all.

    \b
    compartml explain E201
    """
    check_outputs()
    if as_json:
        common.emit_json({"text": explained(code)} if code else {"codes": titles()}, out)
    else:
        listed = layout.table(list(titles().items()), left=2, indent="")
        common.emit(explained(code) if code else "\n".join(listed), out)


@click.command(short_help="The script that completes commands in a shell.")
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print a script that completes commands, flags, specs and scenarios with Tab.

    \b
    compartml completion bash >> ~/.bashrc
    compartml completion zsh >> ~/.zshrc
    compartml completion fish > ~/.config/fish/completions/compartml.fish
    """
    script, root = get_completion_class(shell), click.get_current_context().find_root()
    assert script is not None
    common.emit(script(root.command, {}, "compartml", "_COMPARTML_COMPLETE").source(), None)
