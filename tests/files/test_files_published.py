"""Published files, which are not part of the repository."""

from datetime import date

import numpy as np
import pytest
from samples import PUBLISHED

from compartml.files.arrays import read_array
from compartml.files.options import ReadOptions
from compartml.files.series import read_series

pytestmark = pytest.mark.skipif(not PUBLISHED.is_dir(), reason="the published files are absent")


@pytest.mark.parametrize(
    ("name", "radius", "corner"),
    [("prem2017_uk", 11.679428, 0.803359113), ("prem2021_GBR", 14.380890, 1.3244)],
)
def test_contact_matrices(name, radius, corner):
    age = ("age", [f"{low}-{low + 4}" for low in range(0, 75, 5)] + ["75+"])
    path = PUBLISHED / "contacts" / f"contacts_{name}_all.csv"
    matrix = read_array(path, [age, age], None, ReadOptions(), pytest.fail)
    assert max(abs(np.linalg.eigvals(matrix))) == pytest.approx(radius, abs=1e-6)
    assert matrix[0, 1] == pytest.approx(corner)


def test_population():
    age = ("age", [f"age{low}" for low in range(0, 101, 5)])
    path = PUBLISHED / "contacts" / "population_uk_2020_by_age_thousands.csv"
    warned = []
    sizes = read_array(path, [age], None, ReadOptions(), warned.append)
    assert (sizes[0], sizes[-1]) == (3924.49, 15.834)
    assert "Reference date" in warned[0]


@pytest.mark.parametrize(
    ("name", "column", "start", "count", "second"),
    [
        ("dengue_san_juan_weekly", "total_cases", date(1990, 4, 30), 1196, (7, 5)),
        ("ebola_west_africa_2014", "Guinea_Cases", date(2014, 3, 22), 53, (2, 86)),
        ("influenza_england_1978_school", "in_bed", date(1978, 1, 21), 14, (2, 8)),
        ("zika_girardot_2015", None, date(2015, 10, 19), 93, (3, 2)),
        ("zika_yap_2007", "value", date(2007, 2, 18), 29, (7, 0)),
    ],
)
def test_outbreaks(name, column, start, count, second):
    path = PUBLISHED / "outbreaks" / f"{name}.csv"
    times, values = read_series(path, column, start, 1, ReadOptions(), lambda message: None)
    assert (len(times), (times[1], values[1])) == (count, second)
