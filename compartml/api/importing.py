"""From an SBML file to the text of a spec."""

from __future__ import annotations

import importlib.util
import warnings
from pathlib import Path

from compartml.errors import CompartmlWarning, InputError


def import_sbml(path: str | Path) -> str:
    """Translates an SBML model into a spec. It needs the extra `compartml[sbml]`.

    Args:
        path: An SBML file of Level 2 or 3.

    Returns:
        The text of the spec, to give to `parse` or to save as a .cml file.

    Raises:
        InputError: The file cannot be read, or uses something that a spec cannot express.
    """
    if importlib.util.find_spec("libsbml") is None:
        hint = 'install it: pip install "compartml[sbml]"'
        raise InputError("reading SBML needs python-libsbml", hint)
    from compartml.exchange.sbml.importer import imported

    text, notes = imported(Path(path))
    for note in notes:
        warnings.warn(note, CompartmlWarning, stacklevel=2)
    return text
