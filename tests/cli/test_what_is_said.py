"""The commands say what a reader needs in order not to be misled."""

import json
from pathlib import Path

from samples import SIR

import compartml


def test_a_claim_is_shown_with_its_tolerance(cli):
    Path("m.cml").write_text(SIR + "claim disease_free(R) = 2 within 5\nclaim R0 > 0\n")
    assert "holds      disease_free(R) = 2 within 5\n" in cli("verify", "m.cml")[1]
    claims = json.loads(cli("verify", "m.cml", "--json")[1])["claims"]
    assert [claim["claim"] for claim in claims] == ["disease_free(R) = 2", "R0 > 0"]
    assert [claim["within"] for claim in claims] == [5, None]
    cli("report", "m.cml", "-o", "m.md")
    assert "claimed to within 5; computed 0" in Path("m.md").read_text(encoding="utf-8")


def test_the_help_gives_the_step_of_a_short_run(cli):
    text = " ".join(cli("simulate", "--help")[1].split())
    assert "a hundredth of a run of length 1 or less" in text
    assert compartml.load("sir").simulate(1).t[1] == 0.01


def test_csv_in_a_tex_file_is_noted(cli):
    assert "a.tex gets CSV" in cli("simulate", "sir", "-o", "a.tex")[2]
    assert Path("a.tex").read_text().startswith("t,S,I,R")
    assert not cli("simulate", "sir", "-o", "a.csv")[2]
