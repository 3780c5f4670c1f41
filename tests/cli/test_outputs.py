"""No output replaces an input or a read-only file, and no repeated option is dropped."""

import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import click
import pytest
from samples import SIR

import compartml
from compartml.cli.main import commands

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs links, modes and a shell")

SPEC = (
    SIR
    + """let care = series("care.csv")
I -> R at care*I
observe cases ~ poisson(I)
scenario slow { beta = 0.2 }
"""
)


@pytest.fixture
def files(cli):
    """Inputs in the working folder. After the test, each must be as it was."""
    texts = {
        "m.cml": SPEC,
        "broken.cml": SPEC + "S -> X at 1\n",
        "care.csv": "t,care\n0,0.01\n9,0.01\n",
        "cases.csv": "t,cases\n1,1\n5,3\n9,5\n",
        "sets.csv": "beta\n0.2\n0.3\n",
        "m.xml": "<sbml/>",
        "kept.csv": "read-only",
        "kept.png": "read-only",
    }
    for name, text in texts.items():
        Path(name).write_text(text)
    Path("kept.csv").chmod(0o444)
    Path("kept.png").chmod(0o444)
    Path("folder").mkdir()
    Path("soft.png").symlink_to("m.cml")
    Path("soft.html").symlink_to("care.csv")
    Path("hard.csv").hardlink_to("care.csv")
    Path("cases.png").hardlink_to("cases.csv")
    Path("sets.png").hardlink_to("sets.csv")
    Path("loop.csv").symlink_to("loop.csv")
    Path("twin.csv").symlink_to("new.png")
    yield
    assert {name: Path(name).read_text() for name in texts} == texts


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("simulate m.cml -o m.cml", "an input"),
        ("simulate m -o folder/../m.cml", "an input"),
        ("simulate m.cml -o care.csv", "an input"),
        ("analyze m.cml -o hard.csv", "care.csv, an input"),
        ("simulate m.cml --plot soft.png", "m.cml, an input"),
        ("check broken.cml -o care.csv", "an input"),
        ("verify sir m.cml -o m.cml", "an input"),
        ("export m.cml --to sbml -o m.cml", "an input"),
        ("report m.cml -o soft.html", "an input"),
        ("fit m.cml cases.csv --estimate beta -o cases.csv", "an input"),
        ("ensemble m.cml --from sets.csv -o sets.csv", "an input"),
        ("import m.xml -o m.xml", "an input"),
        ("new m", "already exists"),
        ("simulate m.cml -o kept.csv", "read-only"),
        ("list -o kept.csv", "read-only"),
        ("simulate m.cml --plot kept.png", "read-only"),
        ("simulate m.cml -o twin.csv --plot new.png", "the same file"),
        ("simulate m.cml -o loop.csv", "symbolic links"),
        ("simulate m.cml -o folder", "a folder"),
        ("simulate m.cml -o absent/x.csv", "No such file"),
        ("simulate m.cml --plot x.txt", "kind of picture"),
    ],
)
def test_a_command_refuses_before_the_work(line, words, cli, files, monkeypatch):
    for method in ("simulate", "analyze", "verify", "export", "fit", "ensemble"):
        monkeypatch.delattr(compartml.Model, method)
    before = set(Path().iterdir())
    status, out, err = cli(*line.split())
    assert (status, out, words in err, set(Path().iterdir())) == (2, "", True, before), err


def test_saving_from_python_refuses_too(files):
    model = compartml.load("m.cml").with_scenario("slow").with_values(gamma=0.12)
    run = model.simulate(9)
    attempts = [
        (run.to_csv, "m.cml"),
        (run.by().to_csv, "hard.csv"),
        (compartml.parse(SPEC).simulate(9).to_csv, "care.csv"),
        (run.plot, "soft.png"),
        (model.diagram, "soft.png"),
        (model.report, "soft.html"),
        (model.sweep({"beta": [0.2, 0.3]}).plot, "soft.png"),
        (model.sensitivity({"beta": (0.2, 0.3)}, samples=12).plot, "soft.png"),
        (model.simulate_stochastic(2, seed=1, backend="numpy").plot, "soft.png"),
        (model.bifurcate({"beta": (0.05, 0.3)}, at=0).plot, "soft.png"),
        (model.ensemble("sets.csv", 9).plot, "sets.png"),
        (model.fit("cases.csv", "beta", starts=1).plot, "cases.png"),
    ]
    for save, name in attempts:
        with pytest.raises(compartml.InputError, match="an input"):
            save(name)
    with pytest.raises(compartml.InputError, match="read-only"):
        run.to_csv("kept.csv")
    with pytest.MonkeyPatch.context() as patch, pytest.raises(compartml.InputError):
        patch.chdir("folder")
        run.to_csv("../m.cml")


def test_data_that_only_another_result_has_read_may_be_replaced(cli):
    model = compartml.parse(SIR)
    for until in (5, 6):
        model.simulate(until).to_csv("made.csv")
        model.fit("made.csv", "beta", observe="I ~ normal(I, 1)", starts=1)
    assert len(Path("made.csv").read_text().splitlines()) == 8


def test_a_figure_of_a_report_replaces_no_input(cli, files):
    Path("x-figures").mkdir()
    Path("x-figures/diagram.png").symlink_to("../care.csv")
    status, _, err = cli("report", "m.cml", "-o", "x.md")
    assert (status, "an input" in err, Path("x.md").exists()) == (2, True, False)


def shell(line, folder):
    command = f'"{sys.executable}" -m compartml {line}'
    return subprocess.run(command, shell=True, cwd=folder, capture_output=True, text=True)


@pytest.mark.parametrize("ending", ["/dev/stdout >> log", "/dev/fd/3 3>> log"])
def test_an_open_log_is_appended_to(ending, tmp_path):
    (tmp_path / "log").write_text("earlier\n")
    assert shell(f"check sir -o {ending}", tmp_path).returncode == 0
    assert (tmp_path / "log").read_text() == "earlier\nsir: ok\n"


def test_closed_streams(tmp_path):
    done = shell("list >&-", tmp_path)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1) and "output" in done.stderr
    assert shell("sweep sir --vary beta=0.2,0.3 -o x.csv <&- >&- 2>&-", tmp_path).returncode == 0
    assert (tmp_path / "x.csv").read_text().startswith("beta,R0\n0.2,2")


def test_every_option_is_repeatable_or_warns_when_it_is_repeated(cli):
    single = [
        (name, option)
        for name, command in commands.commands.items()
        for option in command.params
        if isinstance(option, click.Option) and not (option.multiple or option.is_flag)
    ]
    assert len(single) > 50
    for name, option in single:
        words = [option.opts[0], *"1" * option.nargs, option.opts[-1], *"2" * option.nargs]
        err = cli(name, "absent.cml", *words)[2]
        assert "is given 2 times" in err, (name, option.name)
    status, out, _ = cli("simulate", "sir", "--until", "1", "--until", "2", "--json")
    assert (status, json.loads(out)["t"]) == (0, [0, 1, 2])


def test_a_name_that_is_set_twice_is_set_in_order(cli):
    _, out, err = cli("analyze", "sir", "--json", "--set", "beta=0.2", "--set", "beta=2*beta")
    assert json.loads(out)["r0"]["value"] == pytest.approx(4)
    assert "beta is set more than once" in err


def test_an_ensemble_runs_every_scenario(cli, files):
    line = ["ensemble", "m.cml", "--vary", "gamma=0.08..0.12", "--members", 20, "--until", 30]
    both = [*line, "--scenario", "default", "--scenario", "slow"]
    alone = [json.loads(cli(*line, *more, "--json")[1]) for more in ([], ["--scenario", "slow"])]
    assert json.loads(cli(*both, "--json")[1])["runs"] == alone
    assert [each["scenario"] for each in alone] == [None, "slow"]
    rows = list(csv.DictReader(io.StringIO(cli(*both, "--plot", "both.svg")[1])))
    assert [row["scenario"] for row in rows] == ["default"] * 31 + ["slow"] * 31
    assert float(rows[-1]["R mean"]) == alone[1]["outputs"]["R"]["mean"][-1]
    assert "slow, median" in Path("both.svg").read_text()


def test_an_option_that_does_nothing_is_noted(cli, files):
    line = ["ensemble", "m.cml", "--from", "sets.csv", "--until", 5]
    assert "no effect" not in cli(*line)[2]
    assert "--seed has no effect with --from" in cli(*line, "--seed", 1)[2]


def test_a_warning_that_a_setting_gives_rise_to_is_shown(cli):
    Path("m.cml").write_text(SIR + "parameter lock = 5\nwhen t = lock { beta = 0.1 }\n")
    assert cli("simulate", "m.cml", "--until", 9)[2] == ""
    err = cli("simulate", "m.cml", "--until", 9, "--set", "lock=-5")[2]
    assert "W105" in err and err.count("warning") == 1
    assert "W105" in cli("check", "m.cml", "--set", "lock=-5")[1]
