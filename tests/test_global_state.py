"""The library changes nothing that belongs to the whole process, and is safe from threads."""

import re
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import matplotlib
import pytest
from samples import ROOT, SIR

import compartml

_CHANGES = re.compile(
    r"\b(catch_warnings|simplefilter|filterwarnings|resetwarnings|showwarning|rc_context|rcdefaults"
    r"|seterr|set_printoptions|setrecursionlimit|setlocale|chdir|random\.seed)\b"
    r"|rcParams(\[|\.update)|import pyplot|matplotlib\.pyplot"
)


def test_only_the_entry_point_of_the_command_changes_global_state():
    package = ROOT / "compartml"
    sources = [*package.rglob("*.py"), *package.rglob("*.jinja")]
    changing = [path for path in sources if _CHANGES.search(path.read_text(encoding="utf-8"))]
    assert changing == [package / "cli" / "main.py"]


def test_pictures_from_threads_are_those_of_one_thread():
    model = compartml.parse(SIR)
    run = model.simulate(100)
    draws = [model.diagram, lambda: run.plot(log=True)]
    expected = [draw()._repr_png_() for draw in draws]
    settings, filters = dict(matplotlib.rcParams), list(warnings.filters)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda draw: draw()._repr_png_(), draws * 2))
    finally:
        sys.setswitchinterval(interval)
    assert found == expected * 2
    assert (dict(matplotlib.rcParams), warnings.filters) == (settings, filters)


@pytest.mark.filterwarnings("error")
def test_odd_characters_spoil_no_file_and_raise_no_warning(tmp_path):
    odd = "a\ufffe\uffff\x0b\ud800 麻疹 -- $\\frac$"
    model = compartml.parse(
        f"""model "{odd}"
index age = "{odd}", old
compartment S[age] = 99 "{odd}", I[age] = 1
parameter beta[age] = 0.003
S[a] -> I[a] at beta[a]*S[a]*I[a] for a in age
I[a] -> at 0.1*I[a] for a in age
""".replace("\\", "\\\\")
    )
    varied = {f'beta["{odd}"]'.replace("\\", "\\\\"): (0.002, 0.004)}
    for draw in (model.simulate(3).plot, model.diagram, model.sensitivity(varied, samples=12).plot):
        draw(tmp_path / "x.svg")
        assert ElementTree.parse(tmp_path / "x.svg").getroot().tag.endswith("svg")
    model.report(tmp_path / "x.html", until=3)
    for text in ((tmp_path / "x.html").read_text(encoding="utf-8"), model.export("dot")):
        assert "麻疹" in text and not set("\ufffe\uffff\x0b\ud800") & set(text)


def test_a_logarithmic_axis_is_labelled_with_powers_and_not_their_markup():
    figure = compartml.parse(SIR).simulate(100).plot(log=True)
    figure._repr_png_()
    labels = figure.axes[0].get_yticklabels()
    assert labels and all(label.get_window_extent().width < 50 for label in labels)
