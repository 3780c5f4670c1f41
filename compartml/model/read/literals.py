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
from compartml.model.read.scope import Scope, Tree
from compartml.syntax.tokens import string_value

if TYPE_CHECKING:
    from compartml.files.options import ReadOptions

_METHODS: tuple[list[str], ...] = ([], ["linear"], ["step"])


def number(scope: Scope, token: Token) -> Fraction:
    digits, _, exponent = token.lower().partition("e")
    if len(token) > limits.DIGITS or len(digits) + abs(int(exponent or 0)) > limits.DIGITS + 8:
        message = "the number is too large, too small or too long"
        raise scope.fault("E104", token, message, "keep numbers between 1e-300 and 1e300")
    return Fraction(token)


def time_unit(scope: Scope, token: Token, otherwise: str = "") -> str:
    unit = token.removesuffix("s") + "s"
    if unit not in DAYS_PER_UNIT:
        hint = suggest(token, DAYS_PER_UNIT, f"{otherwise}the units are {', '.join(DAYS_PER_UNIT)}")
        raise scope.fault("E208", token, f"'{token}' is not a unit of time", hint)
    return unit


def duration(scope: Scope, amount: Token, unit: Token) -> Fraction:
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


def table(scope: Scope, call: Tree, indices: tuple[Index, ...]) -> Table:
    from compartml.files.arrays import read_array

    with _reading(scope, call, 'table("contacts.csv")', 2) as (path, texts, options, warn):
        axes = [(index.name, index.levels) for index in indices]
        return Table(read_array(path, axes, texts[0], options, warn))


def series(scope: Scope, call: Tree) -> Series:
    from compartml.files.series import read_series

    with _reading(scope, call, 'series("rain.csv", "mm")', 3) as (path, texts, options, warn):
        column, method = texts
        if method not in (None, "linear", "step"):
            raise InputError(f"unknown interpolation '{method}'", 'write "linear" or "step"')
        unit_days = float(DAYS_PER_UNIT[scope.time_unit])
        times, values = read_series(path, column, scope.start, unit_days, options, warn)
    return Series(column or path.stem, times, values, method == "step")


def listed_series(scope: Scope, call: Tree, read: Callable[[Tree], Expr]) -> Series:
    """A series whose times and values are written out in the spec."""

    def numbers(array: Tree) -> np.ndarray:
        found = [plain_number(read(item)) for item in array.children]
        if None in found:
            hint = "write numbers, durations or dates; for other values use `if` or `when`"
            item = array.children[found.index(None)]
            raise scope.fault("E205", item, "a series lists only plain numbers", hint)
        return np.array(found, dtype=float)

    arguments = call.children[1:]
    methods = [string_value(a.children[0]) for a in arguments[2:] if a.data == "string"]
    shape = [argument.data for argument in arguments]
    if shape != ["array", "array", *["string"] * len(methods)] or methods not in _METHODS:
        hint = 'write series([0, 30, 60], [0.3, 0.1, 0.2]), with "step" after the lists for steps'
        raise scope.fault("E205", call, "a series takes a list of times and one of values", hint)
    times, values = map(numbers, arguments[:2])
    if len(times) != len(values):
        message = f"the series has {len(times)} times, but {len(values)} values"
        raise scope.fault("E404", arguments[1], message, "give one value for each time")
    if (np.diff(times) <= 0).any():
        item = arguments[0].children[int(np.argmax(np.diff(times) <= 0)) + 1]
        raise scope.fault("E404", item, "this time is not after the one before", "sort the times")
    return Series("listed", times, values, methods == ["step"])


@contextmanager
def _reading(
    scope: Scope, call: Tree, example: str, most: int
) -> Iterator[tuple[Path, list[str | None], ReadOptions, Callable[[str], None]]]:
    """The arguments of a call that reads a file. A reader's error is placed at the call."""
    from compartml.files.options import ReadOptions

    def warn(message: str) -> None:
        hint = "check that this is what the file means"
        scope.findings.add("W103", scope.source.place(call), message, hint)

    known = [option.name for option in dataclasses.fields(ReadOptions)]
    texts, options = _arguments(scope, call, known, example)
    if not 1 <= len(texts) <= most:
        message = f"{call.children[0]} takes a file name and at most {most - 1} more"
        raise scope.fault("E205", call, message, f"for example {example}")
    # Either slash works, so that a spec moves between systems.
    path = scope.folder / texts[0].replace("\\", "/")
    try:
        # Either could keep a stranger's spec waiting, or reach another machine.
        if texts[0].replace("\\", "/").startswith("//") or _is_device(path):
            raise InputError(
                f"{texts[0]} is no plain file on this machine", "put the data beside the spec"
            )
        yield path, [*texts[1:], *[None] * (most - len(texts))], ReadOptions(**options), warn
    except InputError as error:
        raise scope.fault("E405", call, error.message, error.hint) from None


def _is_device(path: Path) -> bool:
    try:
        return path.exists() and not (path.is_file() or path.is_dir())
    except (OSError, ValueError):
        return False


def _arguments(
    scope: Scope, call: Tree, known: list[str], example: str
) -> tuple[list[str], dict[str, str]]:
    texts, options = [], {}
    for argument in call.children[1:]:
        shape = [getattr(child, "data", None) for child in argument.children]
        if argument.data == "string":
            texts.append(string_value(argument.children[0]))
        elif shape in (["name", "relation", "string"], ["name", "relation", "number"]):
            key, _, value = (child.children[0] for child in argument.children)
            if key not in known:
                hint = suggest(key, known, f"the options are {', '.join(known)}")
                raise scope.fault("E205", key, f"unknown option '{key}'", hint)
            options[key.value] = string_value(value) if value.type == "STRING" else value.value
        else:
            hint = f"put it in double quotes, as in {example}"
            raise scope.fault("E205", argument, "this argument must be text", hint)
    return texts, options
