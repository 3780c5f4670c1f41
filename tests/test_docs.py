"""What the README, the manual and the examples show is what happens."""

import importlib.util
import re
import runpy
import shlex
from pathlib import Path

import pytest
from samples import ROOT

import compartml

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "console")], ids=lambda p: p.name)
def test_the_output_shown_is_real(page, cli):
    """A .cml file in the command is the page's first spec. A line `...` stands for any lines."""
    for session in blocks(page, "console"):
        command, _, output = session.partition("\n")
        arguments = shlex.split(command.removeprefix("$ compartml "))
        for name in arguments:
            if name.endswith(".cml"):
                Path(name).write_text(blocks(page, "cml")[0], encoding="utf-8")
        shown_parts = re.split(r"^\.\.\.\n", output, flags=re.MULTILINE)
        pattern = r"(?:.*\n)*?".join(re.escape(part) for part in shown_parts)
        printed = cli(*arguments)[1]
        assert re.match(pattern, printed), printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_specs_commands_and_python_in_the_docs(page, cli):
    for name in re.findall(r"Save this as `(.*?)`", page.read_text(encoding="utf-8")):
        Path(name).write_text(blocks(page, "cml")[0])
    for spec in blocks(page, "cml"):
        assert compartml.parse(spec).warnings == []
    for line in "".join(blocks(page, "sh")).splitlines():
        if line.startswith("compartml import") and not importlib.util.find_spec("libsbml"):
            break
        if line.startswith("compartml "):
            assert cli(*shlex.split(line, comments=True)[1:])[0] == 0, line
    exec("".join(blocks(page, "python")), {})
    for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
        assert target.startswith("https://") or (page.parent / target).exists(), target


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_each_example_draws_its_picture(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script))
    assert list(tmp_path.glob("*.png"))


def test_the_script_draws_every_picture_of_the_manual(tmp_path):
    pictures = ROOT / "docs" / "pictures"
    runpy.run_path(str(pictures / "draw.py"))["main"](tmp_path)
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert drawn == {path.name for path in pictures.glob("*.png")}


def test_the_table_of_the_five_papers_counts_the_claims_of_their_specs():
    page = (ROOT / "docs" / "papers.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)` \| (\d+) \| (\d+) \| (\d+) \|$", page, re.MULTILINE)
    assert len(rows) == 7
    for name, hold, disputed, undecided in rows:
        spec = (ROOT / "specs" / f"{name}.cml").read_text(encoding="utf-8")
        assert spec.count("\nclaim ") == int(hold) + int(disputed) + int(undecided), name
        assert spec.count(' disputed "') == int(disputed), name
        assert spec.count(' undecided "') == int(undecided), name
