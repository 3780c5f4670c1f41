"""Each mistake gets its code, its place and a remedy."""

import pickle

import pytest
from samples import SIR, TWO_AGES, errors

import compartml

# The line that is added to a correct spec, the code, the text pointed at, and words of the hint.
MISTAKES = [
    ("S -> I beta*S", "E101", "beta", "after `at`"),
    ("S -> I at beta S", "E101", "S", "needs `*`"),
    ("S -> I at 2 S", "E101", "S", "2*S"),
    ("paramter x = 1", "E101", "x", "`parameter`"),
    ("x = 1", "E101", "=", "parameter x"),
    ("dS/dt = 1", "E101", "/", "S' ="),
    ("parameter x = 0,5", "E101", "5", "decimal point"),
    ("parameter at = 1", "E101", "at", "reserved"),
    ("let x = if S > 1 then 2", "E101", "", "else"),
    ("+ gamma*I", "E101", "+", "end of the line before"),
    ("// a comment", "E101", "/", "#"),
    ("let x", "E101", "x", "let x ="),
    ("parameter x = 5%", "E102", "%", "fraction"),
    ("let x = (S + I", "E103", "(", "')'"),
    ("let x = S + I)", "E103", ")", "opens"),
    ('parameter x = 1 "rate', "E103", '"', "end the text"),
    ("let x = " + "-" * 200 + "S", "E104", None, "let"),
    ("parameter x = 1e999999999", "E104", "1e999999999", "1e300"),
    ("index big = 1..99999999", "E104", "1..99999999", "fewer"),
    ("R -> S at gama*R", "E201", "gama", "'gamma'"),
    ("R -> s at R", "E201", "s", "'S'"),
    ("scenario a extends b {}", "E201", "b", "extends"),
    ("parameter beta = 1", "E202", "beta", "rename"),
    ("parameter t = 1", "E202", "t", "another name"),
    ("infect: R -> S at R", "E202", None, "own name"),
    ("scenario a { beta = 1, beta = 2 }", "E202", "beta = 2", "keep one"),
    ("beta -> S at 1", "E203", "beta", "a compartment"),
    ("scenario a { N = 1 }", "E203", "N", "parameter or compartment"),
    ("let a = b, b = a", "E204", None, "plain value"),
    ("parameter a = 2*a", "E204", "a = 2*a", "value"),
    ("scenario a { beta = gamma, gamma = beta }", "E204", None, "plain value"),
    ("scenario a extends a {}", "E204", "a", "plain value"),
    ("let x = ln(S)", "E205", "ln", "log"),
    ("let x = beta(1 - S)", "E205", "beta", "beta*("),
    ("let x = min(S)", "E205", "min(S)", "min(a, b"),
    ("parameter x = beta*t", "E206", "x = beta*t", "`let`"),
    ("parameter x = 1/N", "E206", "x = 1/N", "`let`"),
    ("when I { beta = 0 }", "E207", "I", "compare"),
    ("parameter x = 7 dayz", "E208", "dayz", "'days'"),
    ("when t = 2020-03-01 { beta = 0 }", "E208", "2020-03-01", "start"),
    ("start 2021-02-30", "E208", "2021-02-30", "year-month-day"),
    ("-> S at 1 per capita", "E302", "per capita", "total rate"),
    ("S -> I, R at S", "E302", "I, R", "B + C"),
    ("S -> S at S", "E302", None, "both sides"),
    ("S -> I at S as infektion", "E302", "as infektion", "'infection'"),
    ("S' = 1", "E303", "S' = 1", "whole derivative"),
    ("when I > 5 every 3 { beta = 0 }", "E304", "I > 5", "when t ="),
    ("when t = 1 every 0 { beta = 0 }", "E304", None, "when t ="),
    ("parameter x = 1/(beta - 0.3)", "E305", None, "division by zero"),
    ("parameter x = 9^9^9^9", "E104", None, "exp(n*log(x))"),
    ("parameter x = 9^999", "E305", None, "division by zero"),
    ("scenario a { S = -1 }", "E305", "S = -1", "individuals"),
    ("let a = not b, b = a and t > 1", "E204", None, "plain value"),
    ("when N { beta = 0 }", "E207", "N", "compare"),
    ("when t = 1 every year { beta = 0 }", "E304", "year", "every calendar year"),
    ("when t = 1 every calendar year { beta = 0 }", "E208", "calendar year", "start"),
    ("when t = 1 every calendar week { beta = 0 }", "E304", "week", "every 1 week"),
    ("when t = 1 every 1.5 calendar months { beta = 0 }", "E304", None, "6 calendar"),
    ("start 2020-01-01\nwhen t = I every calendar year { beta = 0 }", "E304", None, "t ="),
    ("parameter p = 0.3 in [0, 1]", "E101", "", "in 0..1"),
    ("parameter p in 0..1 = 0.3", "E101", "=", "follows the value"),
    ("parameter p = 1.3 in 0..1", "E306", "p = 1.3 in 0..1", "widen"),
    ("parameter p = 1 in 0..1\nscenario a { p = -1 }", "E306", "p = -1", "line 6"),
    ("parameter p = 1 in 0..1\nwhen t = 9 { p = 20*gamma }", "E306", "p = 20*gamma", "widen"),
    ("parameter p in 1..0", "E306", "p", "smaller first"),
    ("parameter p = 1 in 0..N", "E306", "p", "other parameters"),
    ("parameter p = 1 in ..", "E306", "in ..", "in 0..1"),
    ("compartment Z = 1 in 0..1", "E306", "in 0..1", "region Z <= 1"),
    ("region S + I <= 10", "E307", "S + I <= 10", "initial sizes"),
    ("region I/N <= 1", "E307", None, "I <= 0.1*N"),
    ("region I < 1000", "E307", None, "<= for <"),
    ("region I <= 1000 or S <= 1000", "E307", None, "s + e + i"),
    ("region I <= 1000 + t", "E307", None, "s + e + i"),
    ("region beta <= 1", "E307", None, "range"),
    ("R -> I at infection(R*I)", "E308", "infection", "as infection"),
    ("let x = infection(I)", "E308", "x", "remove the mark"),
    ("parameter x = transition(1)", "E308", "transition", "as transition"),
    ("compartment Z\nZ' = exp(infection(I))", "E308", None, "whole term"),
    ("compartment Z\nZ' = S/infection(I)", "E308", None, "whole term"),
    ("compartment Z\nZ' = infection(S)*transition(I)", "E308", None, "whole term"),
    ("compartment Z\nZ' = infection(S*transition(I))", "E308", None, "once"),
    ("compartment Z\nZ' = -infection(Z*I)", "E308", None, "newly infected"),
    ("compartment Y, Z\nY' = -infection(Y*I)\nZ' = transition(Y*I)", "E308", None, "only"),
    ("let x = series([0, 2, 1], [4, 5, 6])", "E404", "1", "sort"),
    ("let x = series([0, 1], [4])", "E404", "[4]", "each time"),
    ("let x = series([0, 1], [4, beta])", "E205", "beta", "numbers"),
    ('let x = series([0, 1], [4, 5], "steps")', "E205", None, '"step"'),
    ("parameter p = 0.3 in (0, 1)", "E101", ",", "in 0..1"),
    ("parameter p = 0.3 0..1", "E101", "0", "in 0..1"),
    ("parameter p = 0.3 in 0..inf", "E306", "inf", "leave it out"),
    ("when t = 1 every calender year { beta = 0 }", "E101", "year", "every calendar year"),
    ("when t = 1 every calendar { beta = 0 }", "E304", "calendar", "every calendar year"),
    ("compartment Z\nZ' = I as infection", "E101", "as", "infection("),
    ("let x = S[1]", "E401", "S", "write S"),
    ("index g = a, a", "E403", "a, a", "own name"),
    ("index g = 5..1", "E403", "5..1", "smaller first"),
    ("parameter x = [1, 2]", "E404", "[1, 2]", "index"),
    ('let x = series("absent.csv", "mm")', "E405", None, ""),
    ("infected R", "E501", None, "transmit"),
    ("infected S, I", "E501", None, "take S out"),
    ("infected I, R", "E501", None, "take R out"),
]
STRATIFIED_MISTAKES = [
    ("let total = I", "E401", "I", "sum(I[i] for i in age)"),
    ("let x = I[chlid]", "E401", "chlid", "'child'"),
    ("R[a] -> S[a] at R[a]", "E401", "a", "for a in age"),
    ("let x[a in age] = 2*a", "E401", "a", "a == child"),
    ("index p = 1..2\nlet x[i in p] = I[i]", "E401", "i", "order"),
    ("R[child] -> S[child] at R[child] for a in age", "E402", "a in age", "remove"),
    ("let x = sum(q for b in age)", "E402", "b in age", "remove"),
    ("parameter x[age] = [1, 2, 3]", "E404", "[1, 2, 3]", "each level"),
    ("parameter x[age, age] = [1, 2]", "E404", "[1, 2]", "rows"),
]


@pytest.mark.parametrize(
    ("base", "line", "code", "pointed", "remedy"),
    [(SIR, *case) for case in MISTAKES] + [(TWO_AGES, *case) for case in STRATIFIED_MISTAKES],
    ids=[case[0][:40] for case in MISTAKES + STRATIFIED_MISTAKES],
)
def test_mistake(base, line, code, pointed, remedy):
    found = errors(base + line)
    first, place = found[0], found[0].place
    assert {each.code for each in found} == {code}
    assert place.source == line.splitlines()[-1]
    assert place.line == (base + line).count("\n") + 1
    assert pointed is None or place.source[place.column - 1 :][: place.length] == pointed
    assert remedy in first.hint


def test_all_errors_come_in_one_run():
    found = errors("""compartment S = 10, I = -1
        parameter beta = (0.3
        parameter gamma = 0.1
        S -> I at beta*S*J + gama
        I -> Q at gamma*I
        I -> S gamma""")
    places = [(each.place.line, each.code) for each in found]
    assert places == [(1, "E305"), (2, "E103"), (4, "E201"), (4, "E201"), (5, "E201"), (6, "E101")]


def test_how_an_error_reads():
    (found,) = errors(SIR + "R -> S at gama*R")
    assert str(found).splitlines() == [
        "<spec>:6:11: error E201: unknown name 'gama'",
        "  6 | R -> S at gama*R",
        "    |           ^^^^",
        "  hint: did you mean 'gamma'?",
    ]
    error = pickle.loads(pickle.dumps(compartml.SpecError([found])))
    assert error.diagnostics == (found,)


@pytest.mark.parametrize("text", ["", "# nothing", "parameter beta = 1"])
def test_no_compartments(text):
    assert errors(text)[0].code == "E301"


def test_a_declared_set_that_leaves_out_a_stage():
    text = SIR.replace("S -> I", "S -> E") + "compartment E\nE -> I at E\ninfected "
    assert "E passes infection on" in errors(text + "I")[0].message
    assert compartml.parse(text + "E, I").analyze().infected == ["I", "E"]


@pytest.mark.parametrize(
    ("line", "codes"),
    [
        ("parameter unused = 1\nscenario a { unused = 2 }", ["W101"]),
        ("compartment Z", ["W101"]),
        ("parameter k = 2\nscenario a { beta = k }", []),
        ("let prevalence = I/N", []),
        ("S -> R at 0.1*I", ["W102"]),
        ("S -> R at 0.1*N", ["W102"]),
        ("S -> R at if t > 5 then 10 else 0", ["W102"]),
        ("S + I -> R at S", ["W102"]),
        ("S -> R at min(10, S)", []),
        ("S -> R at if S > 0 then 10 else 0", []),
        ("S -> R at 1 - exp(-S)", []),
        ("S -> R at 0.1*(S - R)", []),
    ],
)
def test_warnings(line, codes):
    assert [warning.code for warning in compartml.parse(SIR + line).warnings] == codes


def test_an_outflow_must_vanish_with_its_own_level():
    model = compartml.parse(TWO_AGES + "S[child] -> R[child] at S[adult]")
    assert [warning.code for warning in model.warnings] == ["W102"]
