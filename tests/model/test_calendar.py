"""Events that keep their date, and warnings for events that a run would pass over."""

import calendar
import datetime
import runpy

import numpy as np
import pytest
from samples import SIR, TWO_AGES

import compartml
from compartml.expr.tree import num
from compartml.model.definition import DAYS_PER_UNIT
from compartml.model.values import Values

COUNTER = "compartment X\nX -> at 0*X\n"


def dates_from(first, months, count):
    """By the standard library's calendar."""
    for at in range(count):
        year, month = divmod(12 * first.year + first.month - 1 + at * months, 12)
        last = calendar.monthrange(year, month + 1)[1]
        yield datetime.date(year, month + 1, min(first.day, last))


@pytest.mark.parametrize("months", [1, 5, 12, 48])
@pytest.mark.parametrize(
    "first", ["2000-09-01", "2000-02-29", "1999-01-31", "2001-01-30", "2003-12-29", "1896-02-28"]
)
def test_the_formula_follows_the_calendar_over_centuries(first, months):
    text = f"start 2000-01-01\n{COUNTER}when t = {first} every {months} calendar months {{ X = 1 }}"
    definition = compartml.parse(text)._definition
    rule, values = definition.events[0].calendar, Values(definition)
    dates = list(dates_from(datetime.date.fromisoformat(first), months, 5000 // months))
    for at in [*range(14), *np.random.default_rng(1).integers(len(dates), size=12).tolist()]:
        day = (dates[at] - definition.start).days
        assert values.of(rule.time_of(num(at))) == day
        assert values.of(rule.nearest(num(day))) == at


@pytest.mark.parametrize("unit", DAYS_PER_UNIT)
@pytest.mark.parametrize(
    ("first", "period", "months", "count"),
    [("2000-02-29", "calendar year", 12, 6), ("2000-01-30", "calendar month", 1, 15)],
)
def test_a_run_fires_on_each_date(unit, first, period, months, count):
    model = compartml.parse(
        f"time in {unit}\nstart 2000-01-01\n{COUNTER}"
        f"when t = {first} every {period} {{ X = X + 1 }}"
    )
    dates = dates_from(datetime.date.fromisoformat(first), months, count)
    days = [(date - datetime.date(2000, 1, 1)).days + x for date in dates for x in (-1e-3, 1e-3)]
    run = model.simulate(times=np.array(days) / float(DAYS_PER_UNIT[unit]))
    assert run["X"].tolist() == [at + x for at in range(count) for x in (0, 1)]
    assert not model.warnings


@pytest.mark.parametrize("unit", ["hours", "years"])
def test_first_dates_from_a_parameter(unit):
    """Each level starts on another day of a year that ends with a leap day."""
    definition = compartml.parse(f"""time in {unit}
        start 2003-03-01
        index k = 0..366
        compartment X[k]
        parameter first[i in k] = i*(1 day)
        when t = first[i] every calendar month for i in k {{ X[i] = 1 }}""")._definition
    (event,) = definition.events
    firsts = [definition.start + datetime.timedelta(day) for day in range(367)]
    dates = [list(dates_from(first, 1, 25)) for first in firsts]
    for at in (0, 1, 11, 12, 24):
        times = Values(definition).of(event.calendar.time_of(num(at)), event.variables)
        assert [moment.date() for moment in definition.dates(times)] == [own[at] for own in dates]


CAMPAIGNS = """start 2003-12-01
compartment X, Y
parameter dose = 1
X -> Y at 0*X
when t = 2003-12-31 every calendar month { X = X + dose }
observe y ~ normal(X, 0.1)
"""
# Half a day before and after 31 January, 29 February and 31 March 2004.
AROUND = [60.5, 61.5, 89.5, 90.5, 120.5, 121.5]
ROWS = [round(2 * t) for t in AROUND]
COUNTS = [1, 2, 2, 3, 3, 4]


@pytest.mark.parametrize("backend", ["numpy", "native"])
def test_every_kind_of_run_keeps_the_dates(backend):
    if backend == "native":
        pytest.importorskip("llvmlite")
    model = compartml.parse(CAMPAIGNS)
    assert model.simulate(times=AROUND, backend=backend)["X"].tolist() == COUNTS
    drawn = model.simulate_stochastic(122, 0.5, runs=2, seed=1, backend=backend)
    assert np.asarray(drawn["X"])[1, ROWS].tolist() == COUNTS
    batch = model.ensemble({"dose": [1, 2]}, 122, 0.5, backend=backend)
    assert np.asarray(batch["X"])[1, ROWS].tolist() == [2 * count for count in COUNTS]


def test_members_with_their_own_first_dates():
    """From 28 December, the second member fires on each 28th."""
    text = CAMPAIGNS.replace("2003-12-31", "first") + "parameter first = 0"
    moved = compartml.parse(text).ensemble({"first": [30, 27]}, 122, 0.5)
    assert np.asarray(moved["X"])[:, ROWS].tolist() == [COUNTS, [2, 2, 3, 3, 4, 4]]


def test_a_fit_and_an_exported_module_keep_the_dates(tmp_path):
    model = compartml.parse(CAMPAIGNS)
    rows = "".join(f"{t},{2.5 * count}\n" for t, count in zip(AROUND, COUNTS, strict=True))
    (tmp_path / "y.csv").write_text("t,y\n" + rows)
    fit = model.fit(tmp_path / "y.csv", ["dose"], starts=1)
    assert fit.estimates["dose"].value == pytest.approx(2.5, rel=1e-5)
    (tmp_path / "exported.py").write_text(model.export("python"), encoding="utf-8")
    exported = runpy.run_path(str(tmp_path / "exported.py"))
    assert exported["simulate"](122, 0.5)[1][ROWS, 0].tolist() == COUNTS


def test_a_calendar_event_for_some_levels():
    event = "when t = 0 every calendar month for a in age if a == adult { R[a] = R[a] + 1 }"
    model = compartml.parse(f"start 2021-01-31\n{TWO_AGES}{event}").with_values(gamma=0)
    run = model.simulate(times=[0, 27.9, 28, 58.9, 59])
    assert run["R[adult]"].tolist() == [1, 1, 2, 2, 3]
    assert not run["R[child]"].any()


def test_calendar_is_still_a_name():
    text = f"{COUNTER}parameter calendar = 10\nwhen t = 5 every calendar {{ X = X + 1 }}"
    assert compartml.parse(text).simulate(times=[26])["X"][0] == 3


@pytest.mark.parametrize(
    ("event", "code", "words"),
    [
        ("t = 2020-09-01 every 1 year", "W104", "`every calendar year`"),
        ("t = day every 6 months", "W104", "`every 6 calendar months`"),
        ("t = 2020-09-01 every 365 days", None, ""),
        ("t = 90 every 1 year", None, ""),
        ("t = 2020-02-20", "W105", "2020-02-20 (t = -10) is before the start"),
        ("t >= day - 1 year", "W105", "before the start"),
        ("t = -1 and I > 5", "W105", "before the start"),
        ("t = -1 or t = 5", "W105", "left out"),
        ("t < 50", "W105", "never turns true"),
        ("t > 50 and t < 40", "W105", "at no time"),
        ("day > 1", "W105", "does not change"),
        ("t = -3 every 7", "W105", "recurs from 2020-02-27"),
        ("t = 2019-09-01 every calendar year", "W105", "recurs from 2019-09-01"),
        ("t = 0", None, ""),
        ("t > 0", None, ""),
        ("t > -5 and I > 10", None, ""),
        ("t < 5 or I > 10", None, ""),
        ("t = 5 and day < 0", None, ""),
        ("sin(t) > 0.5", None, ""),
        ("gamma > 1", None, ""),
    ],
)
def test_warnings_of_events(event, code, words):
    text = f"start 2020-03-01\n{SIR}parameter day = 2020-09-01  # unused\n"
    found = compartml.parse(f"{text}when {event} {{ gamma = 2 }}").warnings
    assert [each.code for each in found] == ([code] if code else [])
    assert all(words in each.message + each.hint for each in found)


def test_a_missed_event_names_its_level_and_scenario():
    text = TWO_AGES + "parameter day[age] = 5\nscenario early { day[adult] = -2 }\n"
    (found,) = compartml.parse(text + "when t = day[a] for a in age { S[a] = 0 }").warnings
    assert "scenario 'early'" in found.message and "a = adult" in found.message
    filtered = "when t = day[a] for a in age if a == child { S[a] = 0 }"
    assert not compartml.parse(text + filtered).warnings
