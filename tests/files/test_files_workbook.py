"""Workbooks: sheets, typed cells and formulas."""

import re
import zipfile
from datetime import date, datetime

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from compartml.errors import InputError
from compartml.files.arrays import read_array
from compartml.files.options import ReadOptions
from compartml.files.series import read_series


def save(path, epoch=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    if epoch:
        book.epoch = epoch
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def vector(path, **options):
    axes = [("age", ["child", "adult"])]
    return read_array(path, axes, None, ReadOptions(**options), pytest.fail).tolist()


def test_number_cells_ignore_the_decimal_mark_of_text_cells(tmp_path):
    rows = [["People"], [], [None, "adult", "2,5"], [None, "child", 1.234]]
    assert vector(save(tmp_path / "misnamed.csv", Notes=[["Read me"]], UK=rows)) == [1.234, 2.5]


def test_sheets(tmp_path):
    path = save(tmp_path / "a.xlsx", UK=[[1, 2]], Peru=[[3, 4]])
    assert vector(path, sheet="peru") == [3, 4]
    with pytest.raises(InputError, match='sheet="UK"'):
        vector(path)
    with pytest.raises(InputError, match="did you mean 'Peru'"):
        vector(path, sheet="Pery")


@pytest.mark.parametrize("epoch", [None, CALENDAR_MAC_1904])
def test_date_cells(tmp_path, epoch):
    rows = [["date", "mm"], [date(2020, 3, 1), 1], [datetime(2020, 3, 2, 12), 2]]
    path = save(tmp_path / "a.xlsx", epoch, Rain=rows)
    times, values = read_series(path, "mm", date(2020, 2, 28), 1, ReadOptions(), pytest.fail)
    assert (times.tolist(), values.tolist()) == ([2, 3.5], [1, 2])


def test_a_formula_needs_its_saved_result(tmp_path):
    path = save(tmp_path / "a.xlsx", UK=[["child", 1], ["adult", "=B1*2"]])
    with pytest.raises(InputError, match=r"row 2: the formula '=B1\*2' .* no saved result"):
        vector(path, missing="0")

    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            content = old.read(name)
            for empty in (b"<v />", b"<v/>", b"<v></v>"):
                content = content.replace(empty, b"<v>2</v>")
            new.writestr(name, content)
    assert vector(tmp_path / "b.xlsx") == [1, 2]


def test_damaged_and_old_workbooks(tmp_path):
    path = save(tmp_path / "a.xlsx", UK=[[1, 2]])
    path.write_bytes(path.read_bytes()[:500])
    with pytest.raises(InputError, match="damaged"):
        vector(path)
    path.write_bytes(b"\xd0\xcf\x11\xe0" + bytes(100))
    with pytest.raises(InputError, match=r"old \(xls\)"):
        vector(path)


@pytest.mark.filterwarnings("error")
def test_parts_that_openpyxl_would_warn_of_are_passed_over(tmp_path):
    path = save(tmp_path / "a.xlsx", UK=[[1, 2]])
    extension = b'<extLst><ext uri="{78C0D931-6437-407d-A8EE-F0AAD7539E65}"/></extLst></worksheet>'
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            content = re.sub(rb"<cellStyles.*</cellStyles>", b"", old.read(name))
            new.writestr(name, content.replace(b"</worksheet>", extension))
    with pytest.warns(UserWarning, match=r"extension|default style"):
        openpyxl.load_workbook(tmp_path / "b.xlsx")
    assert vector(tmp_path / "b.xlsx") == [1, 2]
