"""The time of a peak, where an output is level or nearly so."""

import numpy as np
import pytest
from pytest import approx

from compartml import load, parse
from compartml.solve.peaks import peak


@pytest.mark.parametrize(("until", "rtol"), [(365, 1e-8), (2000, 1e-8), (365, 1e-4), (500, 1e-12)])
def test_an_output_that_only_rises_peaks_at_the_end(until, rtol):
    summary = load("sir").simulate(until, rtol=rtol).summary()
    assert summary["R"].peak_time == until
    assert summary["S"].peak_time == 0


def test_an_output_that_stops_rising_peaks_when_it_stops():
    model = parse("compartment V = 0, C = 3\nparameter v = 2\n-> V at v\nwhen t = 10 { v = 0 }")
    summary = model.simulate(100).summary()
    assert summary["V"].peak_time == approx(10)
    assert summary["C"].peak_time == 0


def test_a_slight_fall_leaves_a_real_peak():
    times = np.linspace(0, 100, 10001)
    values = 1 - np.exp(-times) - 1e-7 * times
    assert peak(times, values, refine=True)[1] == approx(np.log(1e7), abs=0.02)
