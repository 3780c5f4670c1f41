"""benchmarks/biomodels.py puts each entry in the right row of its table."""

import runpy
import subprocess
import sys

import pytest
from samples import ROOT
from sbml_samples import Sbml

pytest.importorskip("roadrunner")

pytestmark = pytest.mark.filterwarnings("ignore::compartml.CompartmlWarning")

SCRIPT = ROOT / "benchmarks" / "biomodels.py"


def decay(rate="0.1*A"):
    return Sbml().amounts(A=10, at=0).reaction("r", {"A": 1}, {"at": 1}, rate)


@pytest.mark.parametrize(
    ("sbml", "category"),
    [
        (decay(), "AGREES"),
        (decay("0.1*delay(A, 1)"), "REFUSED"),
        # SBML says that this event fires, but libroadrunner steps over its instant.
        (decay().event("time == 5.123", A="20"), "DIFFERS"),
        # A delayed event that is triggered again while it waits.
        (decay().event("sin(time) > 0.5", delay="20", A="20"), "ERROR"),
        (Sbml().parameters(x=1).rate("x", "-x"), "NOT_COMPARED"),
    ],
)
def test_the_category_of_an_entry(sbml, category, tmp_path):
    outcome = runpy.run_path(str(SCRIPT))["compare"](sbml.saved(tmp_path))
    assert outcome.category.name == category, outcome.detail


def test_a_folder_is_counted(tmp_path):
    decay().saved(tmp_path)
    (tmp_path / "other.xml").write_text("<sbml")
    printed = subprocess.check_output([sys.executable, SCRIPT, tmp_path], text=True)
    counts = [line.strip() for line in printed.splitlines()[-6:]]
    assert counts[:4] == ["Of 2 entries:", "1 agree", "1 are refused by name", "0 differ"]
