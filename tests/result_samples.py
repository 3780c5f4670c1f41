"""One of each public class, and ways to use them. Another process can import this module."""

import compartml

SPEC = """
model "Two ages"
index age = child, adult
parameter q = 0.05 in 0..1, gamma = 0.1, mu = 0.01
parameter contact[age, age] = table("contact.csv")
compartment S[age] = 99, I[age] = 1
infect: S[a] -> I[a] at q*S[a]*sum(contact[a, b]*I[b] for b in age)/100 for a in age
I[a] -> S[a] at gamma*I[a] for a in age
scenario closed { when t = 3 { q = 0.02 } }
claim R0 > 1
observe cases ~ poisson(sum(I[a] for a in age))
"""
AWARENESS = """
compartment S = 0.98, A = 0.01, I = 0.01
parameter beta = 0.4, g = 0.2, a = 0.4, l = 0.1, s = 0.2
S -> I at beta*S*I
A -> I at s*beta*A*I
I -> S at g*I
S -> A at a*S*A
A -> S at l*A
"""


def results(folder):
    (folder / "contact.csv").write_text(",child,adult\nchild,4,1\nadult,1,3\n")
    (folder / "cases.csv").write_text("t,cases\n2,3\n6,5\n10,9\n")
    (folder / "ages.cml").write_text(SPEC)
    ages, seir = compartml.load(folder / "ages.cml"), compartml.load("seir")
    closed = ages.with_scenario("closed").with_values({"I[child]": 2})
    analysis, strains = ages.analyze(), compartml.load("two_strain").analyze()
    run, diagram, proof = closed.simulate(9), seir.bifurcate(), seir.prove()
    general = seir.prove(general=True)
    drawn, verified = ages.simulate_stochastic(5, runs=3, seed=1), ages.verify()
    fit = ages.fit(folder / "cases.csv", "q", starts=1, progress=lambda steps: steps)
    try:
        compartml.parse("S -> I")
    except compartml.SpecError as error:
        refusal = error
    return [
        *(
            closed,
            ages.analyze(),
            closed.analyze(at=5),
            seir.analyze().r0,
            seir.analyze().endemic[0],
        ),
        *(analysis.groups[0], analysis.conserved[0], strains.invasion[0]),
        *(run, run.by(), closed.simulate(9).summary()["I[child]"], drawn, drawn.major_outbreak),
        closed.ensemble(closed.sample({"gamma": (0.1, 0.2)}, 20), 9),
        ages.ensemble({"gamma": [0.1, 0.2]}, 9, keep=False),
        ages.sweep({"q": (0.01, 0.1), "gamma": (0.1, 0.2)}, "final(sum(I))", points=2, until=9),
        ages.sensitivity({"q": (0.01, 0.1)}, samples=12),
        *(diagram, diagram.points[0], diagram.branches[0], diagram.formulas),
        *(strains.r0.parts[0], seir.analyze().endemic_polynomial),
        *(general, general.general[0]),
        *(proof, proof.theorems[0], verified, verified.claims[0]),
        *(fit, fit.estimates["q"], fit.series["cases"], refusal, refusal.diagnostics[0]),
        *compartml.parse(AWARENESS).analyze().other_contagions,
        compartml.CompartmlWarning("take care"),
        *(
            kind("cause", "remedy")
            for kind in (compartml.CompartmlError, compartml.InputError, compartml.ComputationError)
        ),
    ]


def described(result):
    data = result.to_dict() if hasattr(result, "to_dict") else None
    return type(result).__name__, str(result), data, getattr(result, "hint", None)


def used(found):
    """What each result gives when it is put to further work."""
    return [(described(result), _further(result)) for result in found]


def _further(result):
    if isinstance(result, compartml.Model):
        return result.with_values(q="2*q").with_scenario(None).simulate(3).to_dict()
    if isinstance(result, compartml.Equilibrium):
        return result.jacobian.tolist(), str(result.formulas)
    if isinstance(result, compartml.Proof):
        return result.to_text(full=True)
    if isinstance(result, compartml.Run):
        return result["incidence(infect)"].tolist(), result["Rt"].tolist()
    if hasattr(result, "plot"):
        return [line.get_xydata().tobytes() for axes in result.plot().axes for line in axes.lines]
    return None
