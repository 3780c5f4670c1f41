"""Weeks of a year and other layouts are read rightly, or refused for their true reason."""

from datetime import date

import pytest

from compartml.errors import InputError
from compartml.files.arrays import read_array
from compartml.files.options import ReadOptions
from compartml.files.series import read_series

AUTUMN, NEW_YEAR = date(2031, 9, 28), date(2031, 1, 1)


def times(folder, content, time=None, start=AUTUMN):
    path = folder / "a.csv"
    path.write_text(content.replace("|", "\n"))
    return read_series(path, "y", start, 1.0, ReadOptions(time=time), [].append)[0].tolist()


@pytest.mark.parametrize(
    ("content", "time", "cause"),
    [
        ("YEAR,WEEK,y|2031,52,1|2032,1,2|2032,2,3", "WEEK", "split over the columns"),
        ("YEAR,WEEK,y|2031,52,1|2032,1,2|2032,2,3", None, "split over the columns"),
        ("year,month,y|2031,1,1|2031,2,2|2032,1,3", "month", "split over the columns"),
        ("year,month,y|2031,Jan,1|2031,Feb,2", None, "split over the columns"),
        ("week,y|51,1|52,2|1,3|2,4", None, "goes from 52 to 1"),
        ("month,y|2,1|1,2|12,3|11,4", None, "goes from 1 to 12"),
        ("year,week,y|2031,40,1|2031,41,2", "week", "a week of the year"),
        ("epiweek,y|40,1|41,2", "epiweek", "a week of the year"),
        ("SE,y|203140,1|203141,2", "SE", "a year and a week"),
        ("time,y|203101,1|203102,2", None, "a year and a month or a week"),
        ("yearweek,y|2031-01,1|2031-02,2", None, "a year and a week"),
        ("week,y|2031.40,1|2031.41,2", None, "a year and a week"),
        ("date,y|2031-11,1|2031-12,2|2031-13,3", None, "a year and a week"),
        ("place,period,y|A,2031-W40,1|A,2031-W41,2", None, "names a week"),
        ("date,place,y|2031-10-01,A,1|2031-10-01,B,2", None, "a series for each 'place'"),
        ("place,10/13/31,10/14/31,10/15/31|A,1,2,3", None, "dates run across"),
        ("ID,Onset|1,01-Oct-31|2,03-Oct-31|3,03-Oct-31", None, "line list"),
        ("date,cases|2031-10-01,1|2031-10-02,2", None, "no column is named 'y'\n"),
    ],
)
def test_refused(tmp_path, content, time, cause):
    with pytest.raises(InputError, match=cause):
        times(tmp_path, content, time)


@pytest.mark.parametrize(
    ("content", "time", "start", "expected"),
    [
        ("year,weekofyear,y|2031,1,1|2031,2,2", "weekofyear", NEW_YEAR, [7, 14]),
        ("year,week,y|2031,13,1|2032,14,2", "week", AUTUMN, [91, 98]),
        ("year,week,date,y|2031,40,2031-10-05,1|2031,41,2031-10-12,2", None, AUTUMN, [7, 14]),
        ("week,y|52,1|1,2|20,3", None, AUTUMN, [7, 140, 364]),
        ("study_week,y|1,1|2,2", "study_week", None, [7, 14]),
        ("week_ending,y|7,1|14,2", "week_ending", None, [7, 14]),
        ("month,y|2031-10,1|2031-11,2", None, AUTUMN, [3, 34]),
    ],
)
def test_read(tmp_path, content, time, start, expected):
    assert times(tmp_path, content, time, start) == expected


@pytest.mark.parametrize(
    "content",
    [
        '"","[0,5)","5+"|"1",1.5,2|"2",3,4',
        '"[0,5)" "5+"|"1" 1.5 2|"2" 3 4',
        '"","V1","V2"|"1",1.5,2|"2",3,4',
        'Contacts||"","[0,5)","5+",|"1",1.5,2,|"2",3,4,',
        ",0,1|0,1.5,2|1,3,4",
    ],
)
def test_a_matrix_with_the_row_numbers_of_r_or_pandas(tmp_path, content):
    path = tmp_path / "a.csv"
    path.write_text(content.replace("|", "\n"))
    axes = [("age", ["[0,5)", "5+"])] * 2
    assert read_array(path, axes, None, ReadOptions(), pytest.fail).tolist() == [[1.5, 2], [3, 4]]


def test_a_table_whose_columns_are_dates(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("place,10/13/31,10/14/31,10/15/31\nA,1,2,3\nB,4,5,6")
    axes = [("place", ["A", "B"])]
    with pytest.raises(InputError, match="the columns are dates"):
        read_array(path, axes, None, ReadOptions(), pytest.fail)
    assert read_array(path, axes, "10/14/31", ReadOptions(), pytest.fail).tolist() == [2, 5]
