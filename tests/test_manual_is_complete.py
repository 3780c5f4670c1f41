"""The manual mentions every flag of the command line, and every key that a command prints."""

import json
import re

import click
import pytest
from samples import ROOT

from compartml.cli.main import commands

# Under these keys come names from the user's model, such as its compartments.
NAMED_BY_THE_MODEL = {
    "abbreviations", "certificate", "codes", "formulas", "indices", "outcomes", "outputs",
    "parameters", "sensitivity", "state", "states", "summary", "thresholds", "weights",
}  # fmt: skip


def section(page, word):
    """The text under the second-level heading that contains `word`; empty if there is none."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    for part in text.split("\n## ")[1:]:
        if word in re.findall(r"\w+", part.splitlines()[0]):
            return part
    return ""


def keys_in(value):
    if isinstance(value, list):
        for item in value:
            yield from keys_in(item)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield key
            if key not in NAMED_BY_THE_MODEL:
                yield from keys_in(item)


@pytest.mark.parametrize("name", commands.commands)
def test_every_flag_is_in_the_manual(name):
    text = section("commands.md", "Flags") + section("commands.md", name)
    if name == "fit":
        text += section("fitting.md", "Options")
    documented = set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", text))
    options = [each for each in commands.commands[name].params if isinstance(each, click.Option)]
    assert {flag for option in options for flag in option.opts} - documented == set()


@pytest.mark.parametrize(
    "command",
    [
        "analyze two_strain",
        "simulate sir --scenario lockdown --until 50",
        "simulate sir --stochastic --seed 1 --until 2 --backend numpy",
        "sweep sir --vary beta=0.2,0.3",
        "ensemble sir --vary beta=0.2..0.4 --members 4 --until 2",
        "sensitivity sir --vary beta=0.2..0.4 --samples 12",
        "bifurcate seir",
        "prove sir",
        "verify dengue_vertical_reduced",
    ],
)
def test_every_json_key_is_in_the_manual(command, cli):
    arguments = command.split()
    printed = json.loads(cli(*arguments, "--json")[1])
    documented = {"schema", *re.findall(r"`(\w+)`", section("json.md", arguments[0]))}
    assert set(keys_in(printed)) - documented == set()
