"""What version 0.1.0 made public keeps working. Additions pass; a removal or a change fails.

released/surface.json is what this file prints when it is run as a script beside that version:

    PYTHONPATH=<a checkout of 0.1.0> python tests/test_released.py > tests/released/surface.json

Never write it again to make a test pass. released/specs holds that version's specs, unedited.
"""

import contextlib
import dataclasses
import functools
import inspect
import io
import json
import shlex
import tempfile
from pathlib import Path

import pytest

import compartml
from compartml.cli.main import commands, run

FOLDER = Path(__file__).resolve().with_name("released")
SPECS = FOLDER / "specs"
# Between them these print every key. A word that starts with @ is a file in released/specs.
COMMAND_LINES = [
    "analyze @two_strain.cml",
    "analyze @seir_age.cml",
    "analyze @sir.cml",
    "simulate @sidarthe.cml --until 5",
    "simulate @sir.cml --until 2 --scenario default --scenario masks",
    "simulate @sir.cml --until 2 --stochastic --runs 2 --seed 1 --backend numpy",
    "sweep @sir.cml --vary beta=0.2,0.3",
    "bifurcate @seir.cml",
    "ensemble @sir.cml --vary beta=0.2..0.4 --vary I=-1..9 --members 20 --until 2",
    "sensitivity @sir.cml --vary beta=0.2..0.4 --samples 12",
    "sensitivity @sir.cml --vary beta=0.2..0.4 --vary gamma=0.1..0.2 --method sobol --samples 16",
    "fit @boarding_school.cml @boarding_school.csv --estimate beta --starts 1",
    "prove @seir.cml",
    "verify @dengue_vertical_reduced.cml",
    "report @sir.cml -o sir.md",
    "check unused.cml",
    "list",
    "new mumps",
    "export @sir.cml --to sbml",
    "import sir.xml",
    "explain",
    "explain E201",
]
# The keys under these are results that may be mended, not names that a script relies on.
OPAQUE = {"certificate", "abbreviations", "formulas", "codes"}
# Users make these themselves. Every other class comes from a function or a method.
CONSTRUCTED = {"CompartmlError", "ComputationError", "InputError", "SpecError"}
RUN_END = 10


def arguments(function):
    """Each as it is written in a signature. A `*` comes before those that must be named."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(inspect.Signature(bare))[1:-1].split(", ") if bare else []


def members(thing):
    """The public names of an object: with a method its arguments, and otherwise None."""
    specials = {"__getitem__", "__len__", "_repr_html_", "_repr_markdown_"}
    names = [name for name in dir(thing) if not name.startswith("_") or name in specials]
    found = {name: inspect.getattr_static(thing, name) for name in names}
    return {
        name: arguments(member) if inspect.isfunction(member) else None
        for name, member in found.items()
        if not hasattr(Exception, name)
    }


def results():
    """An instance of each class that a user can come to hold."""
    sir, seir, strains, ages, school = (
        compartml.load(SPECS / f"{name}.cml")
        for name in ("sir", "seir", "two_strain", "seir_age", "boarding_school")
    )
    analysis, simulated, diagram = strains.analyze(), sir.simulate(2), seir.bifurcate()
    drawn = sir.simulate_stochastic(2, seed=1, backend="numpy")
    fit = school.fit(SPECS / "boarding_school.csv", "beta", starts=1)
    proof, verification = (
        sir.prove(),
        compartml.load(SPECS / "dengue_vertical_reduced.cml").verify(),
    )
    with pytest.raises(compartml.SpecError) as raised:
        compartml.parse("S -> I")
    yield from (sir, analysis, analysis.r0, analysis.disease_free, analysis.invasion[0])
    yield from (ages.analyze().groups[0], sir.analyze().conserved[0])
    yield from (simulated, simulated.summary()["I"], drawn, drawn.major_outbreak)
    yield from (diagram, diagram.points[0], diagram.branches[0])
    yield from (fit, fit.estimates["beta"], *fit.series.values())
    yield from (proof, proof.theorems[0], verification, verification.claims[0])
    yield from (sir.sweep({"beta": [0.2, 0.3]}), sir.ensemble({"beta": [0.2, 0.3]}, 2))
    yield sir.sensitivity({"beta": (0.2, 0.4)}, samples=12)
    yield from (raised.value, raised.value.diagnostics[0], raised.value.diagnostics[0].place)
    yield from (compartml.InputError(""), compartml.ComputationError(""))
    yield from (compartml.CompartmlError(""), compartml.CompartmlWarning(""))


def python_surface():
    public = {name: getattr(compartml, name) for name in compartml.__all__}
    classes = {name: each for name, each in public.items() if inspect.isclass(each)}
    return {
        "functions": {name: arguments(each) for name, each in public.items() if name not in classes}
        | {name: arguments(classes[name].__init__) for name in sorted(CONSTRUCTED)},
        "bases": {
            name: [base.__name__ for base in each.__mro__ if issubclass(base, Exception)]
            for name, each in classes.items()
        },
        "fields": {
            name: [f.name for f in dataclasses.fields(each) if not f.name.startswith("_")]
            for name, each in classes.items()
            if dataclasses.is_dataclass(each)
        },
        "members": {type(each).__name__: members(each) for each in results()},
    }


def flags(command):
    """By each spelling of a flag, or by position: how it is given, and its default."""
    found = {}
    for position, parameter in enumerate(command.params):
        info = parameter.to_info_dict()
        is_option = info["param_type_name"] == "option"
        for spelling in info["opts"] if is_option else [f"argument {position}"]:
            found[spelling] = {
                "values": 0 if info.get("is_flag") else info["nargs"],
                "repeats": info["multiple"],
                "required": info["required"],
                "default": info["default"] or None,
                "choices": list(info["type"].get("choices", ())),
            }
    return found


def key_paths(data, path=""):
    """Such as "r0.value" and "endemic[].state.S"."""
    if isinstance(data, list):
        return {found for item in data for found in key_paths(item, f"{path}[]")}
    if not isinstance(data, dict) or path.rpartition(".")[2] in OPAQUE:
        return set()
    below = {f"{path}.{key}".lstrip("."): value for key, value in data.items()}
    return set(below).union(*(key_paths(value, key) for key, value in below.items()))


def printed_keys(line):
    """Runs a command in the working folder."""
    Path("unused.cml").write_text("compartment S = 1\nparameter unused = 1\nS -> at S\n")
    Path("sir.xml").write_text(compartml.load(SPECS / "sir.cml").export("sbml"), encoding="utf-8")
    words = [str(SPECS / word[1:]) if word[0] == "@" else word for word in shlex.split(line)]
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert run([*words, "--json"]) == 0
    return sorted(key.replace(" ", "_") for key in key_paths(json.loads(out.getvalue())))


def numbers(name):
    """R0, and the total of each compartment after a short run."""
    model = compartml.load(SPECS / f"{name}.cml")
    simulated = model.simulate(RUN_END).by()
    return {
        "scenarios": list(model.scenarios),
        "r0": model.analyze().r0.value,
        "sizes": {name: float(simulated[name][-1]) for name in model.initial_sizes},
    }


@functools.cache
def released():
    return json.loads((FOLDER / "surface.json").read_text(encoding="utf-8"))


def accepts_old_calls(old, new):
    """Whether every call that fits the arguments `old` means the same with `new`."""

    def split(texts):
        star = next((at for at, text in enumerate(texts) if text[0] == "*"), len(texts))
        return texts[:star], texts[star:]

    (old_positional, old_named), (new_positional, _) = split(old), split(new)
    # An argument that was required may gain a default.
    required = {text for text in old_positional if "=" not in text}
    new_positional = [x.split("=")[0] if x.split("=")[0] in required else x for x in new_positional]
    return (
        new_positional[: len(old_positional)] == old_positional
        and set(old_named) - {"*"} <= set(new)
        and all("=" in text or text[0] == "*" for text in set(new) - set(old))
    )


@pytest.mark.parametrize(
    ("new", "accepts"),
    [
        ("a, b=1, d=0, *, c=2, e=3", True),
        ("a, b=1, c=2", True),
        ("a=0, b=1, c=2", True),
        ("b=1, a, *, c=2", False),
        ("a, *, b=1, c=2", False),
        ("a, /, b=1, *, c=2", False),
        ("a, b=2, *, c=2", False),
        ("a, b=1", False),
        ("a, b=1, *, c=2, d", False),
    ],
)
def test_what_counts_as_a_break(new, accepts):
    assert accepts_old_calls(["a", "b=1", "*", "c=2"], new.split(", ")) == accepts


def test_names_attributes_and_arguments():
    old, new = released()["python"], python_surface()
    for name, texts in old["functions"].items():
        assert accepts_old_calls(texts, new["functions"][name]), name
    for name, bases in old["bases"].items():
        assert set(bases) <= set(new["bases"][name]) and name in old["members"], name
    for name, fields in old["fields"].items():
        assert set(fields) <= set(new["fields"][name]), name
    for owner, known in old["members"].items():
        assert set(known) <= set(new["members"][owner]), owner
        for name, texts in known.items():
            now = new["members"][owner][name]
            assert (texts is None) == (now is None), (owner, name)
            assert accepts_old_calls(texts or [], now or []), (owner, name)


def test_commands_and_flags():
    for name, old in released()["commands"].items():
        new = flags(commands.commands[name] if name else commands)
        assert not [flag for flag in new if new[flag]["required"] and flag not in old], name
        for flag, was in old.items():
            now = new[flag]
            assert (now["values"], now["default"]) == (was["values"], was["default"]), (name, flag)
            assert now["repeats"] >= was["repeats"], (name, flag)
            assert now["required"] <= was["required"], (name, flag)
            assert not now["choices"] or set() < set(was["choices"]) <= set(now["choices"]), flag


@pytest.mark.parametrize("line", COMMAND_LINES)
def test_json_keys(line, tmp_path, monkeypatch):
    if line.startswith("import"):
        pytest.importorskip("libsbml")
    monkeypatch.chdir(tmp_path)
    assert set(released()["json"][line].split()) - set(printed_keys(line)) == set()


@pytest.mark.parametrize("name", sorted(path.stem for path in SPECS.glob("*.cml")))
def test_specs_give_the_same_numbers(name):
    old, new = released()["specs"][name], numbers(name)
    assert name in compartml.shipped_specs() and new["scenarios"] == old["scenarios"]
    assert new["r0"] == pytest.approx(old["r0"], rel=1e-6)
    assert new["sizes"] == pytest.approx(old["sizes"], rel=1e-5, abs=1e-9)


def snapshot():
    named = {"": commands, **commands.commands}
    return {
        "python": python_surface(),
        "commands": {name: flags(command) for name, command in named.items()},
        "json": {line: " ".join(printed_keys(line)) for line in COMMAND_LINES},
        "specs": {path.stem: numbers(path.stem) for path in sorted(SPECS.glob("*.cml"))},
    }


def compact(data, depth):
    """JSON with a line for each entry, down to this depth."""
    if not depth or not isinstance(data, dict):
        return json.dumps(data)
    lines = (f"{json.dumps(key)}: {compact(value, depth - 1)}" for key, value in data.items())
    return "{\n" + ",\n".join(lines) + "\n}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        print(compact(snapshot(), 3))
