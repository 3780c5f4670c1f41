"""Reading one sheet of an xlsx workbook into rows of cells.

Only the cells and their number formats are read. openpyxl's own loader also reads styles, print
areas and extensions, and warns of whatever it does not know in them.
"""

from __future__ import annotations

import datetime
import io
import posixpath
import zipfile
from xml.etree.ElementTree import Element

from compartml import limits
from compartml.errors import InputError, suggest
from compartml.files.cells import Row, StoredNumber, UncomputedFormula, listing, quote, trim
from compartml.files.labels import label_key
from compartml.files.numerals import is_number


def read_sheet(data: bytes, name: str, sheet: str | None) -> tuple[str, list[Row]]:
    """The title and rows of the sheet asked for, or of the only visible one with numbers."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return _chosen_sheet(_Workbook(archive, name), name, sheet)
    except InputError:
        raise
    except Exception as error:  # A damaged archive can fail in any way.
        raise InputError(
            f"{name} is damaged or is not an xlsx workbook",
            "open it in a spreadsheet program and save it as xlsx or CSV",
        ) from error


def _chosen_sheet(book: _Workbook, name: str, wanted: str | None) -> tuple[str, list[Row]]:
    sheets = book.sheets
    choices = f"the sheets are {listing(map(quote, sheets))}"
    if wanted is not None:
        for title in sorted(sheets, key=lambda title: title != wanted):
            if label_key(title) == label_key(wanted):
                return title, book.rows(title)
        raise InputError(f"{name} has no sheet '{wanted}'", suggest(wanted, sheets, choices))

    found: list[tuple[str, list[Row]]] = []
    for title in book.visible:
        rows = book.rows(title)
        cells = (cell for row in rows for cell in row.cells)
        if any(is_number(cell) or isinstance(cell, UncomputedFormula) for cell in cells):
            found.append((title, rows))
        if len(found) > 1:
            raise InputError(
                f"{name} has several sheets with numbers",
                f'choose one with an option such as sheet="{found[0][0]}"; {choices}',
            )
    if not found:
        raise InputError(f"{name} has no visible sheet with numbers", f"check the file; {choices}")
    return found[0]


class _Workbook:
    """An xlsx file: a zip archive of XML parts, which refer to each other by links."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        from openpyxl.reader.strings import read_string_table
        from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

        if sum(entry.file_size for entry in archive.infolist()) > limits.WORKBOOK_UNPACKED_BYTES:
            raise _too_large(name)
        self._archive, self._name = archive, name
        top_parts = dict(self._links("").values())
        path = top_parts.get("officeDocument", "xl/workbook.xml")
        book, links = self._xml(path), self._links(path)
        # The path of each sheet of cells, by its title.
        self.sheets: dict[str, str] = {}
        self.visible: list[str] = []
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            link = next((value for key, value in sheet.items() if key.endswith("}id")), "")
            kind, target = links.get(link, ("", ""))
            if kind == "worksheet":
                self.sheets[sheet.attrib["name"]] = target
                if sheet.get("state", "visible") == "visible":
                    self.visible.append(sheet.attrib["name"])
        is_1904 = any(x.get("date1904") in ("1", "true") for x in book.iterfind("{*}workbookPr"))
        self._epoch = MAC_EPOCH if is_1904 else WINDOWS_EPOCH
        parts = dict(links.values())
        self._strings: list[str] = []
        if "sharedStrings" in parts:
            with archive.open(parts["sharedStrings"]) as source:
                self._strings = read_string_table(source)
        self._date_styles = self._styles_of_dates(parts["styles"]) if "styles" in parts else {}

    def rows(self, title: str) -> list[Row]:
        from openpyxl.utils.cell import coordinate_to_tuple
        from openpyxl.xml.functions import iterparse

        rows, number, size = [], 0, 0
        with self._archive.open(self.sheets[title]) as source:
            for _, element in iterparse(source):
                if not element.tag.endswith("}row"):
                    continue
                number, column = int(float(element.get("r", number + 1))), 0
                texts: dict[int, str] = {}
                for cell in element.iterfind("{*}c"):
                    place = cell.get("r")
                    column = coordinate_to_tuple(place)[1] if place else column + 1
                    if text := self._text(cell):
                        texts[column] = text
                element.clear()
                if texts:
                    rows.append((number, texts))
                size += len(texts)
                if size > limits.WORKBOOK_CELLS:
                    raise _too_large(self._name)
        width = max((max(texts) for _, texts in rows), default=0)
        if width * len(rows) > limits.WORKBOOK_CELLS:
            raise _too_large(self._name)
        return [Row(at, [texts.get(c + 1, "") for c in range(width)]) for at, texts in rows]

    def _text(self, cell: Element) -> str:
        """A cell as text. Its type is n for a number, s for a shared string, b for a boolean."""
        from openpyxl.utils.datetime import from_excel, from_ISO8601

        kind, value = cell.get("t", "n"), cell.findtext("{*}v")
        if kind == "inlineStr":
            runs = (*cell.iterfind("{*}is/{*}t"), *cell.iterfind("{*}is/{*}r/{*}t"))
            return trim("".join(run.text or "" for run in runs))
        if not value:
            # A formula whose result is the empty string has the type "str"; that is a true blank.
            formula = None if kind == "str" else cell.findtext("{*}f")
            return "" if formula is None else UncomputedFormula(f"={formula}")
        if kind == "s":
            return trim(self._strings[int(value)])
        if kind == "b":
            return str(bool(int(value)))
        if kind == "d":
            return _moment(from_ISO8601(value))
        if kind != "n":
            return trim(value)
        number = int(value) if value.strip().lstrip("-").isdecimal() else float(value)
        is_duration = self._date_styles.get(int(cell.get("s") or 0))
        if is_duration is None:
            return StoredNumber(number)
        try:
            return _moment(from_excel(number, self._epoch, timedelta=is_duration))
        except (OverflowError, ValueError):
            return "#VALUE!"

    def _styles_of_dates(self, path: str) -> dict[int, bool]:
        """For each style that shows a number as a time, whether that is a duration."""
        from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format

        styles, codes = self._xml(path), dict(BUILTIN_FORMATS)
        for own in styles.iterfind("{*}numFmts/{*}numFmt"):
            codes[int(own.attrib["numFmtId"])] = own.attrib["formatCode"]
        used = (codes.get(int(x.get("numFmtId", 0))) for x in styles.iterfind("{*}cellXfs/{*}xf"))
        return {
            at: is_timedelta_format(code) for at, code in enumerate(used) if is_date_format(code)
        }

    def _links(self, path: str) -> dict[str, tuple[str, str]]:
        """The kind and the path of each part that the part at `path` refers to, by its id."""
        folder, file = posixpath.split(path)
        listed, present = posixpath.join(folder, "_rels", f"{file}.rels"), self._archive.namelist()
        links = {}
        if listed not in present:
            return {}
        for link in self._xml(listed):
            target = posixpath.normpath(posixpath.join(folder, link.attrib["Target"])).lstrip("/")
            if target in present:
                links[link.attrib["Id"]] = posixpath.basename(link.attrib["Type"]), target
        return links

    def _xml(self, path: str) -> Element:
        from openpyxl.xml.functions import fromstring

        root: Element = fromstring(self._archive.read(path))
        return root


def _moment(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)


def _too_large(name: str) -> InputError:
    return InputError(f"{name} is too large to read", "copy the table to a workbook of its own")
