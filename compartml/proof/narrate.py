"""Puts a certificate into words and formulas. Long fractions are shown to six digits."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import sympy

from compartml.analysis import Results, tidy
from compartml.numerics import matrices
from compartml.numerics.budget import Stop
from compartml.proof.checker.certificate import Certificate, PlanarStep, State, Step, VolterraStep
from compartml.proof.checker.local import JacobianBlock, stability
from compartml.proof.prover import Finding, Prover
from compartml.symbolic.expressions import (
    Formula,
    FormulaMatrix,
    NoFormula,
    Obstacle,
    Reason,
    attempt,
    characteristic_polynomial,
    size,
)
from compartml.symbolic.pickling import as_written

_X = sympy.Symbol("λ")
_LONGEST_FACTOR, _STEPS = 90, 2_000_000


@dataclass(frozen=True)
class Line:
    text: str
    formulas: Sequence[Formula] = ()

    def __getstate__(self) -> dict[str, object]:
        return as_written(vars(self))


def _amount(text: str | float | Fraction) -> Formula:
    value = Fraction(text)
    is_decimal = value.denominator > 1 and 10**6 % value.denominator == 0
    is_short = value.denominator < 1000 and not is_decimal
    return (
        sympy.Rational(value.numerator, value.denominator)
        if is_short and abs(value) < 1e9
        else sympy.Float(float(value))
    )


def _form(form: Mapping[str, str]) -> Formula:
    return sympy.Add(
        *(_amount(c) * (1 if name == "1" else sympy.Symbol(name)) for name, c in form.items())
    )


def _related(form: Mapping[str, str], relation: Callable[..., Formula] = sympy.Ge) -> Formula:
    """form >= 0, with the compartments on the left and a leading coefficient of 1."""
    lead = Fraction(next(c for name, c in form.items() if name != "1"))
    left = _form({name: str(Fraction(c) / lead) for name, c in form.items() if name != "1"})
    relation = sympy.Le if relation is sympy.Ge and lead < 0 else relation
    return relation(left, _amount(-Fraction(form.get("1", 0)) / lead), evaluate=False)


def _named(name: str, formula: Formula | int) -> Formula:
    return sympy.Eq(sympy.Symbol(name), formula, evaluate=False)


def _state(point: State) -> list[Formula]:
    return [_named(name, _amount(value)) for name, value in point["state"].items()]


def hurwitz_conditions(degree: int) -> list[Formula]:
    """For x^n + a1 x^(n-1) + ... + an; the determinants are written out up to degree 5."""
    a = [sympy.S.One, *sympy.symbols(f"a1:{degree + 1}")]
    table = sympy.Matrix(
        degree, degree, lambda i, j: a[2 * j - i + 1] if 0 <= 2 * j - i + 1 <= degree else 0
    )
    minors = (
        table[:k, :k].det().expand() if degree <= 5 else sympy.Symbol(f"Δ{k}")
        for k in range(1, degree)
    )
    return [sympy.Gt(side, 0, evaluate=False) for side in (*minors, a[-1])]


class Narrator:
    def __init__(self, results: Results, prover: Prover | None) -> None:
        self._results, self._prover = results, prover

    def lines(self, found: Finding) -> list[Line]:
        general = self._general if (found.about, found.scope) == ("disease_free", "local") else []
        certificate = found.certificate
        if certificate is None:
            return list(general)
        if "falls" in certificate:
            return [
                Line(
                    f"{certificate['falls']} is empty and still falls at",
                    _state(certificate["witness"]),
                )
            ]
        if "moves" in certificate:
            return [
                Line("The model does not rest at", _state(certificate["equilibrium"])),
                Line("Nor has it another disease-free state that is stable, with defined rates."),
            ]
        if "witness" in certificate:
            is_stable = self._stability(certificate["witness"]) == "stable"
            lead = "Other solutions tend to the stable" if is_stable else "A solution stays at the"
            return [Line(f"{lead} equilibrium", _state(certificate["witness"]))]
        if "steps" in certificate:
            return list(self._global(certificate, found.about))
        if "region" in certificate:
            return [self._region(certificate)]
        if found.scope == "global":
            return [Line("It is not even locally stable.")]
        point = certificate["equilibrium"]
        witness = [self._instability(point)] if found.verdict == "refuted" else []
        return [*witness, *general, *self._local(point)]

    def _stability(self, point: State) -> str:
        assert self._prover is not None
        return stability(self._prover.factors(point))

    def _instability(self, point: State) -> Line:
        assert self._prover is not None
        factor = next(f for f in self._prover.factors(point) if f.stability == "unstable")
        root = max(np.roots(list(map(float, factor.coefficients))), key=lambda root: root.real)
        value = f"{root.real:.4g}" + f" ± {abs(root.imag):.4g}i" * bool(root.imag)
        return Line(
            f"A Routh-Hurwitz condition fails: the Jacobian has an eigenvalue near {value}."
        )

    @functools.cached_property
    def _general(self) -> list[Line]:
        """The characteristic polynomial at the disease-free state, in the parameters."""
        results = self._results
        jacobian = results.formulas.free_jacobian if results.disease_free.is_equilibrium else None
        found = None if jacobian is None else attempt(_STEPS, lambda: _factored(jacobian))
        if found is Stop.OUT_OF_TIME:
            return [Line(f"The general characteristic polynomial is left out: {found.value}.")]
        if found is None or isinstance(found, Reason):
            return []
        meanings = results.meanings_of(found.free_symbols)
        lines = [Line("In general the characteristic polynomial there is", [found])]
        return lines + [Line("where", [_named(s.name, f) for s, f in meanings.items()])] * bool(
            meanings
        )

    def _local(self, point: State) -> Iterator[Line]:
        assert self._prover is not None
        enclosed = " (enclosed in a tiny box by Krawczyk's test)" * bool(Fraction(point["radius"]))
        yield Line(f"The equilibrium{enclosed} is", _state(point))
        factors = self._prover.factors(point)
        roots = [_amount(-float(f.coefficients[1])) for f in factors if len(f.compartments) == 1]
        if roots:
            yield Line(
                "Within the conserved totals, linear factors give the eigenvalues",
                [_named("λ", root) for root in roots],
            )
        for factor in (factor for factor in factors if len(factor.compartments) > 1):
            yield from _factor_lines(factor)

    def _region(self, certificate: Certificate) -> Line:
        assert self._prover is not None
        system, bounds = self._prover.system, list(map(_related, certificate["region"]["bounds"]))
        for total in system.totals[:4]:
            bounds.append(_related(system.written(total - total(*system.start)), sympy.Eq))
        lead = "The flow points inwards on every face of the region where no size is negative"
        return Line(lead + (" and" if bounds else "."), bounds)

    def _global(self, certificate: Certificate, about: str) -> Iterator[Line]:
        yield self._region(certificate)
        if bounds := certificate["absorption"]["bounds"]:
            yield Line(
                "Every solution comes to satisfy", [_related(step["form"]) for step in bounds]
            )
        for step in certificate["steps"]:
            yield from self._step(step)
        if about != "solutions":
            yield Line(
                "So the solution tends to the equilibrium, which is locally stable by "
                "Routh-Hurwitz."
            )

    def _step(self, step: Step) -> Iterator[Line]:
        infected = self._results.infected
        if step["rule"] == "linear":
            yield Line(
                "By a stable linear equation, in the limit",
                [_related(f, sympy.Eq) for f in step["forms"]],
            )
        elif step["rule"] == "comparison":
            yield Line(
                "By comparison with a stable linear equation, in the limit",
                list(map(_related, step["forms"])),
            )
        elif step["rule"] == "sublinear":
            levels = [
                sympy.Eq(_form(f), _amount(x), evaluate=False)
                for f, x in zip(step["forms"], step["levels"], strict=True)
            ]
            yield Line(
                "These totals evolve on their own, cooperatively and sublinearly, so they tend to",
                levels,
            )
        elif step["rule"] == "lyapunov":
            L = _named("L", _form(dict(zip(infected, step["weights"], strict=True))))
            decay = sympy.Le(
                sympy.Symbol("L'"), -_amount(step["rate"]) * sympy.Symbol("L"), evaluate=False
            )
            yield Line("There the infected tend to zero, by the Lyapunov function", [L, decay])
        elif step["rule"] == "persistence":
            growing = _form(dict(zip(infected, step["weights"], strict=True)))
            yield Line(
                "Infection persists: without it all solutions tend to one state, and near that "
                "this sum grows:",
                [growing],
            )
        elif step["rule"] == "interior":
            yield Line("No compartment comes near zero, since each is fed from elsewhere.")
        elif step["rule"] == "planar":
            yield from _planar_lines(step)
        elif step["rule"] == "volterra":
            yield from _volterra_lines(step)
        else:
            ratio = _form(step["ratio"][0]) / _form(step["ratio"][1])
            scales = [_named(f"p{at + 1}", 1 if at == step["alone"] else ratio) for at in range(3)]
            yield Line(
                "Take the second additive compound of the Jacobian, and P = diag(p1, p2, p3) with",
                scales,
            )
            mean = sympy.Le(sympy.Symbol("q"), -_amount(step["margin"]), evaluate=False)
            yield Line(
                "The equilibrium is the only one inside, and in the norm max(|u|, |v| + |w|) "
                "the Lozinskii measure has a mean",
                [mean],
            )


def _factor_lines(factor: JacobianBlock) -> Iterator[Line]:
    degree = len(factor.compartments)
    polynomial = _X**degree + sum(
        sympy.Float(float(c)) * _X ** (degree - k) for k, c in enumerate(factor.coefficients) if k
    )
    yield Line(f"A factor of degree {degree} is", [polynomial])
    outcome = (
        "they hold"
        if factor.stability == "stable"
        else "one fails"
        if factor.stability == "unstable"
        else "one is on the edge"
    )
    yield Line(
        "With its coefficients a1, a2, ... the Routh-Hurwitz conditions are",
        hurwitz_conditions(degree),
    )
    yield Line(
        f"Here {outcome}; its Hurwitz determinants are",
        [_named(f"Δ{k + 1}", sympy.Float(float(m))) for k, m in enumerate(factor.minors)],
    )
    if factor.compound_test:
        values = zip(("trace", "det", "det_2"), map(float, factor.compound_test), strict=True)
        yield Line(
            "Equally, the block is stable if its trace, its determinant and that of its second "
            "additive compound are all negative:",
            [_named(n, sympy.Float(x)) for n, x in values],
        )


def _planar_lines(step: PlanarStep) -> Iterator[Line]:
    if "factors" not in step:
        yield Line("One dimension is left, with one equilibrium inside.")
        return
    yield Line(
        "Two dimensions are left. There is no closed orbit, since div(B f) < 0 almost everywhere "
        "for the right-hand side f and the Dulac function",
        [_named("B", 1 / sympy.Mul(*map(_form, step["factors"])))],
    )
    yield Line("The equilibrium is the only one inside; apply the Poincaré-Bendixson theorem.")


def _volterra_lines(step: VolterraStep) -> Iterator[Line]:
    forms, levels = list(map(_form, step["forms"])), list(map(_amount, step["levels"]))
    used = sorted(
        {at for _, at in step["logs"] + step["quadratics"] + step["squares"]}
        | {at for _, p in step["means"] for at in np.flatnonzero(p).tolist()}
    )
    u = {at: sympy.Symbol(f"u{k + 1}") for k, at in enumerate(used)}

    def term(amount: Fraction, formula: Formula) -> Formula:
        return formula if amount == 1 else sympy.Mul(_amount(amount), formula, evaluate=False)

    def level(at: int) -> Fraction:
        return Fraction(step["levels"][at])

    V = [term(Fraction(c) * level(at), u[at] - 1 - sympy.log(u[at])) for c, at in step["logs"]]
    V += [term(Fraction(c) * level(at) ** 2 / 2, (u[at] - 1) ** 2) for c, at in step["quadratics"]]
    loss = [
        term(Fraction(a), sympy.Mul(*(u[at] ** p for at, p in enumerate(powers) if p)) - 1)
        for a, powers in step["means"]
    ]
    loss += [term(Fraction(d) * level(at) ** 2, (u[at] - 1) ** 2) for d, at in step["squares"]]
    yield Line(
        "Measure each size against its equilibrium:",
        [
            sympy.Eq(
                u[at],
                sympy.Mul(forms[at], sympy.Pow(levels[at], -1, evaluate=False), evaluate=False),
                evaluate=False,
            )
            for at in used
        ],
    )
    yield Line("Take the Goh-Volterra function", [_named("V", sympy.Add(*V, evaluate=False))])
    yield Line(
        "Along solutions",
        [sympy.Eq(-sympy.Symbol("V'"), sympy.Add(*loss, evaluate=False), evaluate=False)],
    )
    yield Line(
        "The weighted geometric mean of these monomials is 1, so V never rises, and it is "
        "level only where each is 1. By LaSalle's principle the limit set lies there."
    )


def _factored(jacobian: FormulaMatrix) -> Formula:
    """One factor for each irreducible block."""
    pattern = np.array([[float(entry != 0) for entry in row] for row in jacobian.tolist()])
    factors = []
    for part in matrices.strong_components(pattern):
        block = -(-jacobian.extract(part.tolist(), part.tolist())).applyfunc(tidy)
        factors.append(characteristic_polynomial(block, _X))
        if size(factors[-1]) > _LONGEST_FACTOR:
            raise NoFormula(Obstacle.TOO_LONG)
    return sympy.Mul(*factors)
