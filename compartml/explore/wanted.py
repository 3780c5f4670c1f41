"""The outcomes that a sweep or a sensitivity analysis can ask for, as the user writes them."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from compartml.errors import InputError, suggest
from compartml.model.definition import Definition
from compartml.model.spec import Spec
from compartml.solve.outputs import Output, read_request
from compartml.syntax.tokens import canonical_name

# Those that are read at the end of a run or before it, and so can change if it goes on.
KINDS_FROM_RUNS = ("peak", "peak_time", "final")
_KINDS_WITH_ARGUMENT = (*KINDS_FROM_RUNS, "endemic", "sensitivity", "value", "cumulative")
_LISTED = (
    "the outcomes are R0, sensitivity(p) for a parameter p, cumulative(f) for a flow f, and "
    "peak(X), peak_time(X), final(X), value(X, time) and endemic(X) for an output X"
)


class WantedOutcome(NamedTuple):
    """Such as ("peak", "I"), ("R0", ""), ("sensitivity", "beta") or ("value", "I", 30.0)."""

    kind: str
    output: str
    time: float = 0.0


def read_outcome(spec: Spec, definition: Definition, text: str) -> WantedOutcome:
    request = read_request(text)
    if request and request.measure == "cumulative":
        return WantedOutcome("final", text.strip())
    found = re.fullmatch(r"\s*(\w+)\s*(?:\((.+)\))?\s*", text)
    kind, inside = found.groups("") if found else ("", "")
    if kind == "R0" and not inside:
        return WantedOutcome(kind, "")
    if kind == "value" and inside:
        output, _, time = inside.rpartition(",")
        if not output.strip() or any(time.count(a) != time.count(b) for a, b in ("()", "[]")):
            raise InputError(f"'{text}' names no time", f"write value({inside}, 30)")
        return WantedOutcome(kind, output.strip(), spec.time(definition, time.strip(), "the time"))
    if kind == "sensitivity" and inside:
        return WantedOutcome(kind, canonical_name(inside.strip()))
    if kind in (*KINDS_FROM_RUNS, "endemic") and inside:
        return WantedOutcome(kind, inside.strip())
    known = [f"{kind}({inside})" for kind in _KINDS_WITH_ARGUMENT] if inside else ["R0"]
    raise InputError(f"unknown outcome '{text}'", suggest(text, known, _LISTED))


def times_for_value(outcome: WantedOutcome, times: np.ndarray) -> np.ndarray:
    """For `value(X, time)`. The last interval is one step of `times`, for an incidence."""
    return np.unique([0.0, max(outcome.time - times[1], 0.0), outcome.time])


def single_series(output: Output) -> np.ndarray:
    """Its values in time. An output with levels is refused."""
    if output.indices:
        hint = f"write sum({output.name}) or {next(iter(output.columns))}"
        raise InputError(f"'{output.name}' has many levels, but an outcome is one number", hint)
    return output.values
