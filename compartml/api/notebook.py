"""The %%cml cell of IPython and Jupyter."""

from __future__ import annotations

import keyword
import sys
from typing import TYPE_CHECKING

from compartml.errors import CompartmlError

if TYPE_CHECKING:
    from IPython.core.interactiveshell import InteractiveShell

    from compartml.api.model import Model


def load_ipython_extension(shell: InteractiveShell) -> None:
    """Adds the cell magic `%%cml` to a notebook. `%load_ext compartml` calls it.

    A cell that begins with `%%cml NAME SCENARIO` holds a spec, and puts its model in the variable
    NAME. The scenario may be left out, and so may the name, which is then `model`.

    Args:
        shell: The running IPython shell.
    """
    from IPython.core.error import UsageError

    from compartml.api.loading import parse

    def cml(line: str, cell: str) -> Model:
        """%%cml [NAME [SCENARIO]]: compiles the cell into the variable NAME, by default `model`."""
        name, *scenario = line.split(maxsplit=1) or ["model"]
        if not name.isidentifier() or keyword.iskeyword(name):
            raise UsageError(f"'{name}' cannot name a variable; write %%cml NAME [SCENARIO]")
        try:
            # The first line is the magic's, and errors should count lines as the cell shows them.
            model = parse("\n" + cell, *(text.strip() for text in scenario))
        except CompartmlError as error:
            raise UsageError(f"\n{error}") from None
        for warning in model.warnings:
            print(warning, file=sys.stderr)
        shell.user_ns[name] = model
        return model

    shell.register_magic_function(cml, "cell")
