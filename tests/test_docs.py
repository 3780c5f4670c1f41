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
    command, _, output = blocks(page, "console")[0].partition("\n")
    Path(command.split()[-1]).write_text(blocks(page, "cml")[0])
    assert cli(*command.split()[2:])[1].startswith(output.removesuffix("...\n"))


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
        assert (page.parent / target).exists(), target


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
