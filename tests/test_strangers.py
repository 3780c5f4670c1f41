"""A spec from a stranger runs no code, and its text stays text wherever it is written."""

import csv
import html.parser
import importlib.util
import io
import runpy
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from samples import ROOT

import compartml
from compartml.model.names import quoted

TEXTS = [
    '"""+open("ran","w").name+"""\'\'\'+open("ran","w").name+\'\'\' {{ 7*7 }} \\',
    "</title></text>]]>--><script>alert(1)</script><img src=x onerror=1> [a](javascript:1) &lt;",
    r"}\input{/absent}\end{document}$^^5c%#&~_{",
    '"]; evil [shape=box]; "\x1b[31m\x07\t\\N',
    "=cmd|' /c calc'!A0,@x",
]


@pytest.fixture(params=[" ".join(TEXTS), " ".join(reversed(TEXTS))], ids=["forwards", "backwards"])
def model(request, tmp_path, monkeypatch):
    """The text stands in every place that takes text, and the names are Python's."""
    monkeypatch.chdir(tmp_path)
    text = quoted(request.param)
    with (tmp_path / "x.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows([["t", request.param], [0, 1], [9, 1]])
    (tmp_path / "x.cml").write_text(
        f"""model {text}
source {text}
index exec = {text}, b {text}
compartment __import__[exec] = 99 {text}
compartment eval[exec] = 1
parameter open = 0.003 {text}
let np = open*series("x.csv") {text}
self: __import__[a] -> eval[a] at np*__import__[a]*eval[a] for a in exec {text}
eval[a] -> __import__[a] at 0.1*eval[a] for a in exec
when t = 2 {text} {{ eval[{text}] = 2 }}
scenario {text} {text} {{ open = 0.002 }}
claim R0 = 9 in {text} {text} disputed {text}
observe {text} ~ poisson(eval[b])
""",
        encoding="utf-8",
    )
    yield compartml.load("x.cml", request.param)
    assert not (tmp_path / "ran").exists()


class Tags(html.parser.HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.found = []
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.found += [tag, *(name for name, _ in attributes)]


def test_in_python_sbml_and_dot(model, tmp_path):
    (tmp_path / "x.py").write_text(model.export("python"), encoding="utf-8")
    assert runpy.run_path("x.py")["STATES"] == model.compartments
    tags = {
        node.tag.rpartition("}")[2] for node in ElementTree.fromstring(model.export("sbml")).iter()
    }
    assert not tags & {"script", "img"}
    if shutil.which("dot"):
        drawn = subprocess.run(
            ["dot", "-Tplain"], input=model.export("dot").encode(), capture_output=True
        )
        assert (drawn.returncode, drawn.stdout.count(b"\nnode ")) == (0, 2)


def test_in_html_svg_and_notebooks(model, tmp_path):
    model.report("x.html", until=3)
    run, fit = model.simulate(3), model.fit({"t": [1, 2], model.scenario: [1, 2]}, "open", starts=1)
    pages = [(tmp_path / "x.html").read_text("utf-8"), run._repr_html_(), fit._repr_html_()]
    assert not {"script", "onerror"} & {tag for page in pages for tag in Tags(page).found}
    assert "<script" not in model._repr_markdown_().replace("\\<", "")
    for draw in (run.plot, fit.plot, model.diagram):
        draw("x.svg")
        assert not [
            node for node in ElementTree.parse("x.svg").iter() if node.tag.endswith("script")
        ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_in_latex(model, tmp_path):
    (tmp_path / "x.tex").write_text(model.export("latex"), encoding="utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=batchmode", "-no-shell-escape", "x.tex"]
    assert subprocess.run(command, capture_output=True).returncode == 0


def test_in_spreadsheets_and_terminals(model, cli):
    compared = cli(
        "simulate", "x.cml", "--scenario", "default", "--scenario", model.scenario, "--until", 1
    )
    fit = model.fit({"t": [1, 2], model.scenario: [1, 2]}, "open", starts=1)
    for table in (compared[1], fit.to_csv()):
        cells = [cell for row in csv.reader(io.StringIO(table, newline="")) for cell in row]
        assert len(cells) > 10 and not [cell for cell in cells if cell.startswith(("=", "@", "+"))]
    assert "\x1b" not in cli("analyze", "x.cml")[1] + cli("verify", "x.cml")[1] + repr(fit)


@pytest.mark.parametrize(("kind", "count"), [("spec", 150), ("table", 60), ("sbml", 150)])
def test_damaged_input_gives_a_result_or_a_diagnostic(kind, count, tmp_path):
    if kind == "sbml" and not importlib.util.find_spec("libsbml"):
        pytest.skip("needs the extra sbml")
    failures = runpy.run_path(str(ROOT / "fuzz" / "fuzz.py"))["failures"]
    assert list(failures(kind, count, 0, tmp_path)) == []
