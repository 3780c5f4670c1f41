"""Tells a local theorem: the characteristic polynomial, and its Routh-Hurwitz conditions."""

from __future__ import annotations

from fractions import Fraction

import numpy as np
import sympy

from compartml.analysis import Results, tidy
from compartml.numerics import matrices
from compartml.numerics.budget import Stop
from compartml.proof.checker.certificate import State
from compartml.proof.checker.local import JacobianBlock
from compartml.report.proof_formulas import ProofLine, amount, named, sentence, state_formulas
from compartml.report.proof_writing import OwnNames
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

# The names to try for an eigenvalue.
_EIGENVALUE = ("λ", "ξ", "ζ", "z")
# A factor of the general polynomial that is larger than this would not help a reader.
_LONGEST_FACTOR = 90
# A larger product would not fit on one line of a page, and is given factor by factor.
_LONGEST_PRODUCT = 50
# The budget for that polynomial, which no verdict depends on.
_STEPS = 2_000_000
# Above this degree the Hurwitz determinants fill several lines each, and are only named.
_HIGHEST_DEGREE_WRITTEN = 5
_OUTCOMES = {"stable": "they hold", "unstable": "one fails", "undecided": "one is on the edge"}


def general_polynomial_lines(results: Results) -> list[ProofLine]:
    """The characteristic polynomial at the disease-free state, in the parameters, if short."""
    jacobian = results.formulas.free_jacobian if results.disease_free.is_equilibrium else None
    if jacobian is None:
        return []
    eigenvalue = sympy.Symbol(OwnNames(results.definition).take(*_EIGENVALUE))
    found = attempt(_STEPS, lambda: _factored(jacobian, eigenvalue))
    if found is Stop.OUT_OF_TIME:
        return [ProofLine(f"The general characteristic polynomial is left out: {found.value}.")]
    if isinstance(found, Reason):
        return []
    opening = "In general the characteristic polynomial there is"
    lines = [ProofLine(opening, [found])]
    if size(found) > _LONGEST_PRODUCT and found.is_Mul:
        shortest_first = sorted(found.args, key=size)
        lines = [ProofLine(f"{opening} the product of", shortest_first)]
    if meanings := results.meanings_of(found.free_symbols):
        lines.append(ProofLine("where", [named(s.name, value) for s, value in meanings.items()]))
    return lines


def _factored(jacobian: FormulaMatrix, eigenvalue: Formula) -> Formula:
    """One factor for each irreducible block."""
    pattern = np.array([[float(entry != 0) for entry in row] for row in jacobian.tolist()])
    factors = []
    for part in matrices.strong_components(pattern):
        # Most entries are losses, and read best as minus a tidy positive formula.
        losses = -jacobian.extract(part.tolist(), part.tolist())
        factors.append(characteristic_polynomial(-losses.applyfunc(tidy), eigenvalue))
        if size(factors[-1]) > _LONGEST_FACTOR:
            raise NoFormula(Obstacle.TOO_LONG)
    return sympy.Mul(*factors)


def instability_line(blocks: list[JacobianBlock]) -> ProofLine:
    """Gives the growing eigenvalue. That is only for the reader, and is worked out in floats."""
    block = next(block for block in blocks if block.stability == "unstable")
    root = max(np.roots(list(map(float, block.coefficients))), key=lambda root: root.real)
    value = f"{root.real:.4g}"
    if root.imag:
        value += f" ± {abs(root.imag):.4g}i"
    return ProofLine(
        f"A Routh-Hurwitz condition fails: the Jacobian has an eigenvalue near {value}."
    )


def local_lines(point: State, blocks: list[JacobianBlock], names: OwnNames) -> list[ProofLine]:
    """The equilibrium, and the test of each block of its Jacobian at the present values."""
    eigenvalue = names.take(*_EIGENVALUE)
    stems = names.take("a", "b", "c", "q"), names.take("Δ", "H", "D")
    enclosed = " (enclosed in a tiny box by Krawczyk's test)" if Fraction(point["radius"]) else ""
    lines = [ProofLine(f"The equilibrium{enclosed} is", state_formulas(point))]
    singles = [block for block in blocks if len(block.compartments) == 1]
    if singles:
        roots = [named(eigenvalue, amount(-float(block.coefficients[1]))) for block in singles]
        text = "Within the conserved totals, linear factors give the eigenvalues"
        lines.append(ProofLine(text, roots))
    for block in blocks:
        if len(block.compartments) > 1:
            lines += _block_lines(block, sympy.Symbol(eigenvalue), *stems)
    return lines


def _block_lines(block: JacobianBlock, eigenvalue: Formula, a: str, minor: str) -> list[ProofLine]:
    """`a` and `minor` are the names of the coefficients and determinants, less their numbers."""
    degree = len(block.compartments)
    polynomial = eigenvalue**degree
    for k in range(1, degree + 1):
        polynomial += sympy.Float(float(block.coefficients[k])) * eigenvalue ** (degree - k)
    minors = [
        named(f"{minor}{k}", sympy.Float(float(m))) for k, m in enumerate(block.minors, start=1)
    ]
    lines = [
        ProofLine(f"To six digits, a factor of degree {degree} is", [polynomial], begins_step=True),
        sentence(
            "With its coefficients {}, the Routh-Hurwitz conditions are {}.",
            list(sympy.symbols(f"{a}1:{degree + 1}")),
            _hurwitz_conditions(degree, a, minor),
        ),
        ProofLine(
            f"Interval arithmetic shows that {_OUTCOMES[block.stability]}. The determinants are",
            minors,
        ),
    ]
    if block.compound_test:
        values = zip(("trace", "det", "det_2"), block.compound_test, strict=True)
        lines.append(
            ProofLine(
                "Equally, the block is stable if its trace, its determinant and that of its second "
                "additive compound are all negative:",
                [named(name, sympy.Float(float(value))) for name, value in values],
            )
        )
    return lines


def _hurwitz_conditions(degree: int, stem: str, minor: str) -> list[Formula]:
    """For x^n + a1 x^(n-1) + ... + an: that the Hurwitz determinants and an are positive."""
    a = [sympy.S.One, *sympy.symbols(f"{stem}1:{degree + 1}")]

    def entry(row: int, column: int) -> Formula:
        k = 2 * column - row + 1
        return a[k] if 0 <= k <= degree else sympy.S.Zero

    hurwitz = sympy.Matrix(degree, degree, entry)
    if degree <= _HIGHEST_DEGREE_WRITTEN:
        minors = [hurwitz[:k, :k].det().expand() for k in range(1, degree)]
    else:
        minors = [sympy.Symbol(f"{minor}{k}") for k in range(1, degree)]
    return [sympy.Gt(side, 0, evaluate=False) for side in (*minors, a[-1])]
