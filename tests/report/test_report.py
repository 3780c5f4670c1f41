import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest
from samples import SIR, ring

import compartml

HOSTILE = r"""
model "<script>alert(1)</script> $x$ \\input{a} & [a](b) é λ"
source "<img src=x onerror=alert(1)>"
index g = "<b>a</b>", "&#x3c;i&#x3e; } | %"
compartment S[g] = 9 "</td><script>", I[g] = 1
parameter beta = 0.3 "100% `of` *it*"
S[i] -> I[i] at beta*S[i]*sum(I[j] for j in g)/20 for i in g
I[i] -> S[i] at 0.1 per capita for i in g
scenario "<u>" "<script>" { beta = 0.2 }
claim R0 = 9 "<script>" disputed "\\end{document}"
"""


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def page_of(model, folder):
    (path,) = model.report(folder / "r.html")
    return Page(path.read_text(encoding="utf-8"))


def test_the_page_holds_every_part_and_needs_no_network(tmp_path):
    page = page_of(compartml.load("dengue_vertical_reduced", "endemic"), tmp_path)
    assert [attributes["id"] for tag, attributes in page.tags if tag == "h2"] == [
        "model", "reproduction-number", "equilibria", "theorems",
        "theorems-for-all-parameter-values", "sensitivity", "groups", "bifurcation", "runs",
        "claims",
    ]  # fmt: skip
    links = [a[key] for _, a in page.tags for key in ("src", "href") if key in a]
    assert all(link.startswith(("#", "data:image/svg+xml")) for link in links)
    tags = [tag for tag, _ in page.tags]
    assert tags.count("img") == 5
    assert {"msqrt", "mfrac", "mtable"} <= set(tags)
    assert "\\" not in page.text
    assert "1.485" in page.text


def test_text_stays_text(tmp_path):
    model = compartml.parse(HOSTILE)
    page = page_of(model, tmp_path)
    assert not {"script", "b", "i", "u"} & {tag for tag, _ in page.tags}
    assert "<b>a</b>" in page.text
    assert "<script>alert(1)</script> $x$ \\input{a}" in page.text
    written = model.report(tmp_path / "my report.md")
    markdown = written[0].read_text(encoding="utf-8")
    assert not re.search(r"<\w|\[a\]\(b\)", re.sub(r"`.*?`", "", markdown))
    assert [tmp_path / link for link in re.findall(r"!\[.*\]\((.*)\)", markdown)] == written[1:]


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (
            lambda: compartml.parse(SIR.replace(" = 0.3", "")),
            "Left out: this needs a value for beta",
        ),
        (lambda: compartml.load("dengue_seasonal"), "Left out: a periodic model"),
        (lambda: compartml.parse(ring(4, 10)), "too large"),
        (lambda: compartml.parse("compartment A = 1, B\nA -> B at A"), "There is no R0"),
    ],
)
def test_a_part_that_does_not_apply_says_why(tmp_path, model, words):
    assert words in page_of(model(), tmp_path).text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize(
    "model", [lambda: compartml.parse(HOSTILE), lambda: compartml.load("dengue_hospital")]
)
def test_latex_compiles(tmp_path, model):
    model().report(tmp_path / "r.tex")
    (tmp_path / "m.tex").write_text(model().export("latex"), encoding="utf-8")
    for name in ("r.tex", "m.tex"):
        command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", name]
        done = subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, errors="replace"
        )
        assert done.returncode == 0, done.stdout[-1500:]


def test_dot():
    graph = compartml.load("seir").export("dot")
    assert '"S" -> "E" [label="beta*I/N"];' in graph
    assert '"E" -> "I" [label="sigma"];' in graph
    assert graph.count("->") == 8


@pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not installed")
def test_graphviz_reads_awkward_text():
    graph = compartml.parse(HOSTILE.replace("é", '\\"]; x -> y')).export("dot")
    plain = subprocess.run(
        ["dot", "-Tplain"], input=graph.encode(), capture_output=True, check=True
    ).stdout
    assert plain.count(b"\nnode ") == 2
