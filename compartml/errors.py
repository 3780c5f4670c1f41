"""The exceptions and warnings of compartml."""

from __future__ import annotations

import difflib
from collections.abc import Iterable


class CompartmlError(Exception):
    """The base of every error that compartml raises on purpose.

    Attributes:
        message (str): What went wrong.
        hint (str): What to do about it. It may be empty.
    """

    def __init__(self, message: str, hint: str = "") -> None:
        super().__init__(message, hint)
        self.message = message
        self.hint = hint

    def __str__(self) -> str:
        return f"{self.message}\n  hint: {self.hint}" if self.hint else self.message


class InputError(CompartmlError, ValueError):
    """A spec, a data file or an argument cannot be used. A command then exits with status 2."""


class ComputationError(CompartmlError):
    """The input is valid, but the computation failed. A command then exits with status 1."""


class CompartmlWarning(UserWarning):
    """A result stands but needs attention, as when a compartment turns negative in a run."""


class WaitWarning(CompartmlWarning):
    """Nothing can be done until something else happens, so the command prints it at once."""


def suggest(word: str, known: Iterable[str], otherwise: str = "") -> str:
    """A hint that names the entry of `known` closest to a misspelt word."""
    names = list(known)
    close = [name for name in names if name.casefold() == word.casefold()]
    close += difflib.get_close_matches(word, names, n=1, cutoff=0.6)
    return f"did you mean '{close[0]}'?" if close else otherwise
