"""Each command on each kind of model: it works, or refuses for the reason given here.

Every model is an SIRS with R0 = beta/gamma, so that its results can be checked too.
"""

import importlib.util
import json
import pickle
from pathlib import Path

import pytest
from pytest import approx

import compartml

HEAD = "compartment S = 990, I = 10, R\nparameter beta = 0.3, gamma = 0.1\nlet N = S + I + R\n"
REST = "I -> R at gamma*I\nR -> S at 0.02*R\n"
FLAT = f"{HEAD}S -> I at beta*S*I/N\n{REST}"
KINDS = {
    "flat": FLAT,
    "equations": f"""{HEAD}S' = 0.02*R - beta*S*I/N
I' = beta*S*I/N - gamma*I
R' = gamma*I - 0.02*R
""",
    "stratified": """index g = a, b
compartment S[g] = 495, J[g] = 5, R[g]
parameter beta = 0.3, gamma = 0.1
let I = sum(J[x] for x in g)
S[x] -> J[x] at beta*S[x]*I/1000 for x in g
J[x] -> R[x] at gamma*J[x] for x in g
R[x] -> S[x] at 0.02*R[x] for x in g
""",
    "seasonal": f"{HEAD}S -> I at beta*(1 + sin(2*pi*t/4)/3)*S*I/N\n{REST}",
    "events": f"{FLAT}when t = 3 {{ S = S - 9, R = R + 9 }}\nwhen I > 900 {{ gamma = 1 }}\n",
    "importation": f"{HEAD}S -> I at (beta*I/N + 1e-5)*S\n{REST}",
    "no values": FLAT.replace("beta = 0.3, gamma = 0.1", "beta, gamma"),
    "imported": None,
}
OBSERVED = "t,y\n2,15\n5,26\n8,45\n11,75\n"


def grows(sizes):
    """From 10 at a rate of 0.2, for 5 days."""
    return sizes[-1] == approx(26, rel=0.15)


# The flags of each command, and what must hold of its JSON.
COMMANDS = {
    "check": ("", lambda x: x == {"schema": 1, "ok": True, "diagnostics": []}),
    "analyze": ("", lambda x: x["r0"]["value"] == approx(3) or x["r0"]["formula"] == "beta/gamma"),
    "simulate": (
        "--until 5 --output I --output Rt --plot x.png",
        lambda x: grows(x["outputs"]["I"]) and x["outputs"]["Rt"][0] == approx(2.97),
    ),
    "simulate --backend native": ("--until 5 --output I", lambda x: grows(x["outputs"]["I"])),
    "simulate --stochastic": (
        "--until 5 --output I --runs 200 --seed 1",
        lambda x: grows([sum(run[-1] for run in x["outputs"]["I"]) / 200]),
    ),
    "simulate --stochastic --leap": (
        "--until 5 --output I --runs 200 --seed 1",
        lambda x: grows([sum(run[-1] for run in x["outputs"]["I"]) / 200]),
    ),
    "ensemble": (
        "--vary beta=0.29..0.31 --members 20 --until 5 --output I",
        lambda x: grows(x["outputs"]["I"]["mean"]),
    ),
    "sweep": (
        "--vary beta=0.2,0.3 --outcome R0 --outcome peak(I) --until 5",
        lambda x: x["outcomes"]["R0"] == approx([2, 3]) and grows(x["outcomes"]["peak(I)"]),
    ),
    "sensitivity": (
        "--vary beta=0.2..0.4 --samples 11",
        lambda x: x["indices"]["beta"]["prcc"]["value"] == approx(1),
    ),
    "bifurcate": (
        "--vary beta=0.05..0.4",
        lambda x: [point["value"] for point in x["points"]] in ([approx(0.1)], []),
    ),
    "prove": (
        "",
        lambda x: all(each["verdict"] != "unknown" or each["reason"] for each in x["theorems"]),
    ),
    "verify": ("", lambda x: x["claims"][0]["holds"]),
    "report": ("-o x.html --until 5", lambda x: "<math" in Path(x["files"][0]).read_text("utf-8")),
    "fit": (
        "data.csv --estimate beta --observe y~poisson(I) --starts 1",
        lambda x: x["r0"]["value"] == approx(3, rel=0.1),
    ),
    "export --to python": ("", lambda x: compile(x["text"], "x.py", "exec")),
    "export --to sbml": ("", lambda x: "<kineticLaw>" in x["text"]),
    "export --to latex": ("", lambda x: r"\beta" in x["text"]),
    "export --to dot": ("", lambda x: "->" in x["text"]),
}
_NEED_NUMBERS = ("simulate", "ensemble", "sweep", "sensitivity", "fit")
REFUSALS = {
    ("seasonal", "bifurcate"): "a periodic model has no constant equilibria",
    **{("no values", c): "needs a value for" for c in COMMANDS if c.startswith(_NEED_NUMBERS)},
}


@pytest.fixture(params=KINDS)
def kind(request, cli):
    """Saves the spec as x.cml."""
    text = KINDS[request.param]
    if text is None:
        pytest.importorskip("libsbml")
        Path("x.xml").write_text(compartml.parse(FLAT).export("sbml"), encoding="utf-8")
        text = compartml.import_sbml("x.xml")
    # A periodic R0 has no formula, so a claim about it can be compared in numbers only.
    tolerance = " within 1e-4" if request.param == "seasonal" else ""
    Path("x.cml").write_text(f"{text}claim R0 = beta/gamma{tolerance}\n", encoding="utf-8")
    return request.param


def test_an_exact_claim_about_a_periodic_r0_is_undecided():
    (claim,) = compartml.parse(KINDS["seasonal"] + "claim R0 = beta/gamma").verify().claims
    assert (claim.holds, claim.computed) == (None, approx(3))


def test_the_public_calls_that_no_command_makes(kind):
    model = pickle.loads(pickle.dumps(compartml.load("x.cml")))
    assert r"\beta" in model._repr_markdown_() and model.diagram().axes
    assert "Reproduction number" in model.analyze().to_latex()
    assert len(model.equations) >= 3
    model = model.with_values(beta=0.4, gamma=0.1)
    run = model.simulate(2, outputs=["I"])
    assert run.by().to_pandas()["I"].iloc[-1] == run.summary()["I"].final == approx(18, rel=0.2)
    assert compartml.plot_runs([run, run]).axes
    for theorem in model.prove().theorems:
        if theorem.certificate:
            model.check_certificate(theorem)


@pytest.mark.parametrize("command", COMMANDS)
def test_command(kind, command, cli):
    Path("data.csv").write_text(OBSERVED)
    (name, *own), (flags, holds) = command.split(), COMMANDS[command]
    status, out, err = cli(name, "x.cml", *own, *flags.split(), "--json")
    if "native" in command and not importlib.util.find_spec("llvmlite"):
        assert (status, "compartml[fast]" in err) == (2, True)
    elif reason := REFUSALS.get((kind, command)):
        assert (status > 0, out, reason in err) == (True, "", True)
    else:
        assert status == 0, err + out
        assert holds(json.loads(out))
