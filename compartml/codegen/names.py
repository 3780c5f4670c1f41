"""Safe Python identifiers for the names in a spec."""

from __future__ import annotations

import builtins
import keyword
import re
import unicodedata
from collections.abc import Hashable

from compartml.codegen import array_runtime, runtime

# What generated code and the exported module use themselves.
_OWN = {
    "t", "y", "p", "dy", "np", "held", "stopped", "fired", "given", "layout", "self",
    "rhs", "rates", "rate_jacobian", "stoichiometry", "jacobian", "outputs", "gaps", "conditions",
    "bind", "System", "parameters", "initial_state", "overridden", "assigned", "DATA", "SLICES",
    "gap_changes", "dt", "derivatives", "timing", "bound",
}  # fmt: skip
_TAKEN = {*_OWN, *keyword.kwlist, *vars(builtins), *vars(runtime), *vars(array_runtime)}
# Longer names are cut, to keep generated code readable.
_LONGEST_STEM = 60


class Names:
    """Gives each key an identifier of its own, made of ASCII letters, digits and underscores."""

    def __init__(self) -> None:
        self._given: dict[Hashable, str] = {}
        self._used: set[str] = set()
        self._last_number: dict[str, int] = {}

    def __call__(self, name: str, role: str = "") -> str:
        """The identifier for `name`, or for a companion of it, such as its derivative."""
        key = (name, role)
        if key not in self._given:
            self._given[key] = self.fresh(f"{role}_{name}" if role else name)
        return self._given[key]

    def fresh(self, stem: str) -> str:
        """An identifier that is not yet in use, and as like `stem` as it can be."""
        stem = re.sub(r"\W+", "_", "".join(map(in_ascii, stem)), flags=re.ASCII).strip("_")
        stem = stem[:_LONGEST_STEM]
        if not stem[:1].isalpha():
            stem = f"x{stem}"
        identifier = f"{stem}_" if stem in _TAKEN else stem
        while identifier in self._used:
            self._last_number[stem] = self._last_number.get(stem, 1) + 1
            identifier = f"{stem}_{self._last_number[stem]}"
        self._used.add(identifier)
        return identifier


def in_ascii(character: str) -> str:
    """β gives "beta" and é gives "e". A character with no such form gives "u"."""
    if character.isascii():
        return character
    words = unicodedata.name(character, "").split()
    if words[:1] == ["GREEK"]:
        return words[-1].capitalize() if "CAPITAL" in words else words[-1].lower()
    return unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode() or "u"
