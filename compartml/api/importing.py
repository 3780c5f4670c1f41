"""From an SBML file to the text of a spec."""

from __future__ import annotations

import importlib.util
import warnings
from pathlib import Path

from compartml.errors import CompartmlWarning, InputError


def import_sbml(path: str | Path) -> str:
    """The spec for an SBML model, for `parse` or to be saved. What it cannot say is an error."""
    if importlib.util.find_spec("libsbml") is None:
        hint = 'install it: pip install "compartml[sbml]"'
        raise InputError("reading SBML needs python-libsbml", hint)
    from compartml.exchange.sbml.importer import imported

    text, notes = imported(Path(path))
    for note in notes:
        warnings.warn(note, CompartmlWarning, stacklevel=2)
    return text
