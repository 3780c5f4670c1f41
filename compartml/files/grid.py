"""From a path to a grid of cells, by the file's content and not its extension."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

from compartml.errors import InputError
from compartml.files.cells import Grid
from compartml.files.delimited import split_rows
from compartml.files.options import ReadOptions
from compartml.files.text import OLD_OFFICE_SIGNATURE, ZIP_SIGNATURE, decode, read_bytes
from compartml.files.workbook import read_sheet

_SAVE_AS = "save it as CSV or as an xlsx workbook, without a password"


def read_grid(
    path: Path, options: ReadOptions, warn: Callable[[str], None], expected: Sequence[str] = ()
) -> Grid:
    """Read a CSV, TSV or xlsx file. The names `expected` in it help to settle its code page."""
    data = read_bytes(path)
    if data.startswith(OLD_OFFICE_SIGNATURE):
        raise InputError(f"{path} is an old (xls) or password-protected workbook", _SAVE_AS)
    if data.startswith(ZIP_SIGNATURE):
        sheet, rows = read_sheet(data, str(path), options.sheet)
        grid = Grid(f"{path}, sheet '{sheet}'", rows, options, warn)
    else:
        decoded = decode(data, str(path), options.encoding, expected)
        if decoded.text.lstrip()[:9].lower().startswith(("<!doctype", "<html", "<?xml", "<table")):
            raise InputError(f"{path} is a web page or an XML document, not a table", _SAVE_AS)
        if options.sheet is not None:
            raise InputError(
                f"{path} is a text file and has no sheets", f'remove sheet="{options.sheet}"'
            )
        separator, rows = split_rows(decoded.text, str(path), options.decimal)
        grid = Grid(str(path), rows, options, warn, separator, decoded.guessed)
    if not grid.rows:
        raise InputError(f"{grid.name} is empty", "check that it was saved or exported in full")
    return grid
