"""Numbers, durations, dates, and the calls that read data files."""

from __future__ import annotations

import dataclasses
import datetime
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from lark import Token

from compartml import limits
from compartml.errors import InputError, suggest
from compartml.expr.tree import Expr, Index, Series, Table, plain_number
from compartml.model.definition import DAYS_PER_UNIT
from compartml.model.read.scope import Scope
from compartml.syntax.nodes import Node
from compartml.syntax.tokens import string_value

if TYPE_CHECKING:
    from compartml.files.options import ReadOptions

# What may follow the two lists of a series: nothing, or one way to interpolate.
_METHODS: tuple[list[str], ...] = ([], ["linear"], ["step"])
# Room for a few digits before the largest exponent, as in 1.25e300.
_SPARE_DIGITS = 8


def number(scope: Scope, token: Token) -> Fraction:
    """The exact value of a number: 0.1 is one tenth, not the nearest float."""
    digits, _, exponent = token.lower().partition("e")
    most = limits.DIGITS
    if len(token) > most or len(digits) + abs(int(exponent or 0)) > most + _SPARE_DIGITS:
        message = "the number is too large, too small or too long"
        raise scope.fault("E104", token, message, f"keep numbers between 1e-{most} and 1e{most}")
    return Fraction(token)


def time_unit(scope: Scope, token: Token, otherwise: str = "") -> str:
    """The plural name of a unit. `otherwise` opens the hint for a word that is no unit."""
    unit = token.removesuffix("s") + "s"
    if unit not in DAYS_PER_UNIT:
        hint = suggest(token, DAYS_PER_UNIT, f"{otherwise}the units are {', '.join(DAYS_PER_UNIT)}")
        raise scope.fault("E208", token, f"'{token}' is not a unit of time", hint)
    return unit


def duration(scope: Scope, amount: Token, unit: Token) -> Fraction:
    """A duration such as `2 weeks`, in the model's unit of time."""
    product = f"for a product write {amount}*{unit}"
    if unit in scope.names and unit.removesuffix("s") + "s" not in DAYS_PER_UNIT:
        raise scope.fault("E101", unit, f"'{unit}' follows a number with no operator", product)
    days = DAYS_PER_UNIT[time_unit(scope, unit, product + "; ")]
    return number(scope, amount) * days / DAYS_PER_UNIT[scope.time_unit]


def date(scope: Scope, token: Token) -> datetime.date:
    try:
        return datetime.date.fromisoformat(token)
    except ValueError:
        hint = "write dates as year-month-day"
        raise scope.fault("E208", token, f"{token} is not a date", hint) from None


def time_of_date(scope: Scope, token: Token) -> Fraction:
    if scope.start is None:
        hint = "add a line such as `start 2020-02-28`, which dates t = 0"
        raise scope.fault("E208", token, "a date needs the date of the start", hint)
    return (date(scope, token) - scope.start).days / DAYS_PER_UNIT[scope.time_unit]


def table(scope: Scope, call: Node, indices: tuple[Index, ...]) -> Table:
    """Reads the file that `table(...)` names, with an axis for each of the indices."""
    from compartml.files.arrays import read_array

    with _reading(scope, call, 'table("contacts.csv")', 2) as (path, texts, options, warn):
        axes = [(index.name, index.levels) for index in indices]
        return Table(read_array(path, axes, texts[0], options, warn))


def series(scope: Scope, call: Node) -> Series:
    """Reads the file that `series(...)` names."""
    from compartml.files.series import read_series

    with _reading(scope, call, 'series("rain.csv", "mm")', 3) as (path, texts, options, warn):
        column, method = texts
        if method not in (None, "linear", "step"):
            raise InputError(f"unknown interpolation '{method}'", 'write "linear" or "step"')
        unit_days = float(DAYS_PER_UNIT[scope.time_unit])
        times, values = read_series(path, column, scope.start, unit_days, options, warn)
    return Series(column or path.stem, times, values, method == "step")


def listed_series(scope: Scope, call: Node, read: Callable[[Node], Expr]) -> Series:
    """A series whose times and values are written out in the spec."""

    def numbers(array: Node) -> np.ndarray:
        found = [plain_number(read(item)) for item in array.nodes]
        if None in found:
            hint = "write numbers, durations or dates; for other values use `if` or `when`"
            item = array.nodes[found.index(None)]
            raise scope.fault("E205", item, "a series lists only plain numbers", hint)
        return np.array(found, dtype=float)

    arguments = call.nodes
    methods = [string_value(a.token(0)) for a in arguments[2:] if a.data == "string"]
    shape = [argument.data for argument in arguments]
    if shape != ["array", "array", *["string"] * len(methods)] or methods not in _METHODS:
        hint = 'write series([0, 30, 60], [0.3, 0.1, 0.2]), with "step" after the lists for steps'
        raise scope.fault("E205", call, "a series takes a list of times and one of values", hint)
    times, values = map(numbers, arguments[:2])
    if len(times) != len(values):
        message = f"the series has {len(times)} times, but {len(values)} values"
        raise scope.fault("E404", arguments[1], message, "give one value for each time")
    if (np.diff(times) <= 0).any():
        item = arguments[0].nodes[int(np.argmax(np.diff(times) <= 0)) + 1]
        raise scope.fault("E404", item, "this time is not after the one before", "sort the times")
    return Series("listed", times, values, methods == ["step"])


@contextmanager
def _reading(
    scope: Scope, call: Node, example: str, most: int
) -> Iterator[tuple[Path, list[str | None], ReadOptions, Callable[[str], None]]]:
    """For a call that reads a file: its path, other texts and options, and a way to warn.

    The call may have at most `most` texts, and those left out are None. An error raised in the
    `with` block is reported at the call.
    """
    from compartml.files.options import ReadOptions

    def warn(message: str) -> None:
        hint = "check that this is what the file means"
        scope.findings.add("W103", scope.source.place(call), message, hint)

    known = [option.name for option in dataclasses.fields(ReadOptions)]
    texts, options = _arguments(scope, call, known, example)
    if not 1 <= len(texts) <= most:
        message = f"{call.token(0)} takes a file name and at most {most - 1} more"
        raise scope.fault("E205", call, message, f"for example {example}")
    # Either slash works, so that a spec moves between systems.
    file_name = texts[0].replace("\\", "/")
    path = scope.folder / file_name
    others: list[str | None] = [None] * (most - 1)
    others[: len(texts) - 1] = texts[1:]
    try:
        # A path such as //host would reach another machine, and a device could block for ever.
        if file_name.startswith("//") or _is_device(path):
            raise InputError(
                f"{texts[0]} is no plain file on this machine", "put the data beside the spec"
            )
        yield path, others, ReadOptions(**options), warn
    except InputError as error:
        raise scope.fault("E405", call, error.message, error.hint) from None


def _is_device(path: Path) -> bool:
    try:
        return path.exists() and not (path.is_file() or path.is_dir())
    except (OSError, ValueError):
        return False


def _arguments(
    scope: Scope, call: Node, known: list[str], example: str
) -> tuple[list[str], dict[str, str]]:
    """The quoted texts of a call, and its options such as `sheet="UK"`."""
    texts, options = [], {}
    for argument in call.nodes:
        # The grammar reads an option as a comparison of a name with a value.
        shape = [getattr(child, "data", None) for child in argument.children]
        if argument.data == "string":
            texts.append(string_value(argument.token(0)))
        elif shape in (["name", "relation", "string"], ["name", "relation", "number"]):
            key, value = argument.node(0).token(0), argument.node(2).token(0)
            if key not in known:
                hint = suggest(key, known, f"the options are {', '.join(known)}")
                raise scope.fault("E205", key, f"unknown option '{key}'", hint)
            options[key.value] = string_value(value) if value.type == "STRING" else value.value
        else:
            hint = f"put it in double quotes, as in {example}"
            raise scope.fault("E205", argument, "this argument must be text", hint)
    return texts, options
