"""Help, explanations, completion, highlighting and notebooks."""

import json
import re
import shlex

import pygments
import pytest
from click.shell_completion import ShellComplete
from pygments import token
from pygments.lexers import get_lexer_by_name, get_lexer_for_filename
from samples import ROOT, SIR

import compartml
from compartml.api.explain import explanations, titles
from compartml.cli.main import commands
from compartml.syntax.highlight import CLAUSES
from compartml.syntax.tokens import STATEMENT_WORDS


@pytest.mark.parametrize("name", commands.commands)
def test_help_has_examples_with_flags_that_exist(name, cli):
    examples = re.findall(rf"^ +compartml {name}\b([^>\n]*)", cli(name, "--help")[1], re.M)
    assert examples
    for example in examples:
        commands.commands[name].make_context(name, shlex.split(example))


def test_every_code_in_the_source_is_explained_and_in_the_manual():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "compartml").rglob("*.py"))
    page = (ROOT / "docs" / "diagnostics.md").read_text("utf-8")
    assert set(re.findall(r'"([EW]\d{3})"', source)) == set(titles())
    assert dict(re.findall(r"^\| ([EW]\d{3}) \| (.*?) \|", page, re.M)) == titles()


@pytest.mark.parametrize("code", titles())
def test_an_explanation_shows_its_own_code_and_a_remedy(code, cli, tmp_path):
    entry = explanations()[code]
    for part, codes in (("wrong", {code}), ("right", set())):
        if part in entry:
            (tmp_path / "x.cml").write_text(
                explanations()["base"] * ("whole" not in entry) + entry[part]
            )
            assert {found.code for found in compartml.check("x.cml")} == codes
    assert cli("explain", code.lower())[1].startswith(f"{code}: {entry['title']}\n")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("ana", ["analyze"]),
        ("analyze dengue_t", ["dengue_treatment"]),
        ("analyze mi", ["mine.cml"]),
        ("analyze sir --scenario m", ["masks"]),
        ("simulate mine.cml --set g", ["gamma"]),
        ("simulate absent --scenario m", []),
        ("export sir --to s", ["sbml"]),
        ("explain E5", ["E501"]),
    ],
)
def test_completion(line, expected, cli, tmp_path):
    (tmp_path / "mine.cml").write_text(SIR)
    *before, start = line.split()
    found = ShellComplete(commands, {}, "compartml", "").get_completions(before, start)
    assert [item.value for item in found] == expected
    assert "_COMPARTML_COMPLETE" in cli("completion", "zsh")[1]


def test_pygments_finds_the_lexer_and_reads_every_shipped_spec():
    for path in (ROOT / "specs").glob("*.cml"):
        pieces = list(
            pygments.lex(
                path.read_text("utf-8"), get_lexer_for_filename(path.name, path.read_text("utf-8"))
            )
        )
        assert [text for kind, text in pieces if kind is token.Error] == []
    text = 'source -> I at 2 days # x\nsource "#"'
    kinds = [kind for kind, part in pygments.lex(text, get_lexer_by_name("cml")) if part.strip()]
    assert (
        " ".join(kind[-1] for kind in kinds)
        == "Name Operator Name Keyword Number Single Declaration String"
    )


def test_the_textmate_grammar_knows_the_same_words():
    rules = json.loads((ROOT / "editors/vscode/cml.tmLanguage.json").read_text("utf-8"))["patterns"]

    def scope(line):
        rule = next(rule for rule in rules if re.match(rule["match"], line))
        return rule.get("name") or rule["captures"]["1"]["name"]

    assert {scope(f"{word} x") for word in STATEMENT_WORDS} == {"storage.type.cml"}
    assert set(map(scope, CLAUSES)) == {"keyword.control.cml"}
    assert (scope("time: -> I"), scope("1.5e-3")) == ("entity.name.tag.cml", "constant.numeric.cml")


@pytest.fixture
def shell(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    interactive = pytest.importorskip("IPython.core.interactiveshell").InteractiveShell
    yield interactive.instance()
    interactive.clear_instance()


def test_a_cell_makes_a_model_or_points_at_its_own_line(shell, capsys):
    shell.run_cell("%load_ext compartml")
    shell.run_cell(f"%%cml flu mild\n{SIR}scenario mild {{ beta = 0.2 }}")
    assert shell.user_ns["flu"].analyze().r0.value == pytest.approx(2)
    assert not shell.run_cell("%%cml\ncompartment X\n-> X at k").success
    err = capsys.readouterr().err
    assert ":3:9: error E201" in err and "Traceback" not in err


def test_the_example_notebook_holds_what_its_cells_give(shell):
    notebook = json.loads((ROOT / "examples" / "tour.ipynb").read_text("utf-8"))
    for cell in (cell for cell in notebook["cells"] if cell["cell_type"] == "code"):
        outcome = shell.run_cell("".join(cell["source"]))
        assert outcome.success and cell["execution_count"]
        shown = [each["data"] for each in cell["outputs"] if "data" in each]
        assert bool(shown) == (outcome.result is not None)
        if shown and "image/png" not in shown[0]:
            assert (
                "".join(shown[0]["text/plain"]).split("\n")[:4]
                == repr(outcome.result).split("\n")[:4]
            )
