"""The caps and tolerances that the manual states are those in the code.

A page names the constant behind a figure in a comment, which readers do not see:

    Up to 120<!--solve.single.stepper.MOST_DENSE_STATES--> states
"""

import importlib
import re
from decimal import Decimal

import pytest
from samples import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

UNITS = {"": 1, "%": Decimal("0.01"), " million": 10**6, " MB": 10**6}
FIGURE = r"(?<![\w.,])(?P<number>\d[\d,]*(?:\.\d+)?(?:e-?\d+)?)(?P<unit>%| million| MB|)"
MARK = r"<!--(?P<module>[\w.]+)\.(?P<name>\w+)-->"


def prose(page):
    """The page without its code."""
    text = page.read_text(encoding="utf-8")
    return re.sub(r"```.*?```|`[^`\n]*`", "", text, flags=re.DOTALL)


def marked_figures():
    for page in PAGES:
        for figure in re.finditer(FIGURE + MARK, prose(page)):
            yield pytest.param(figure, id=f"{page.name}-{figure['name']}")


@pytest.mark.parametrize("figure", list(marked_figures()))
def test_a_figure_equals_its_constant(figure):
    if figure["module"].startswith("native."):
        pytest.importorskip("llvmlite")
    if figure["module"].startswith("exchange.sbml."):
        pytest.importorskip("libsbml")
    module = importlib.import_module(f"compartml.{figure['module']}")
    stated = Decimal(figure["number"].replace(",", "")) * UNITS[figure["unit"]]
    assert float(stated) == getattr(module, figure["name"])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_mark_follows_a_figure(page):
    rest = re.sub(FIGURE + MARK, "", prose(page))
    assert re.findall(r"<!--.*?-->", rest) == []


def test_every_figure_in_the_tables_of_limits_names_its_constant():
    rest = re.sub(FIGURE + MARK, "", prose(ROOT / "docs" / "limits.md"))
    rows = [line for line in rest.splitlines() if line.startswith("|")]
    assert rows
    assert [row for row in rows if re.search(FIGURE, row)] == []
