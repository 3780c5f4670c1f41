"""The criterion of Li and Muldowney (1996) for a system in three dimensions."""

from __future__ import annotations

from collections.abc import Sequence

from compartml.proof.checker.basics import Ratio, charge_for, number, require
from compartml.proof.checker.certificate import CompoundStep
from compartml.proof.checker.facts import Facts, require_nonnegative
from compartml.proof.checker.inside import require_inside, settle_inside
from compartml.proof.checker.local import second_compound

OFF_DIAGONAL = [(i, j) for i in range(3) for j in range(3) if i != j]


def measure_bounds(
    facts: Facts, alone: int, above: int, below: int, signs: Sequence[int]
) -> list[Ratio]:
    """Four functions whose largest bounds the Lozinskii measure of B, less (log x)'.

    B = P' P^-1 + P J^[2] P^-1. P is diagonal, with 1 at `alone` and x/y elsewhere, and
    the norm is max(|u|, |v| + |w|). The mean of (log x)' tends to zero, as x persists.
    """
    x, y = facts.bounds[above], facts.bounds[below]
    ratio, compound_matrix = facts.ratio(x) / y, second_compound(facts.jacobian)
    size = {
        pair: compound_matrix[pair[0]][pair[1]] * sign
        for pair, sign in zip(OFF_DIAGONAL, signs, strict=True)
    }
    u, (v, w) = alone, (at for at in range(3) if at != alone)
    for row in compound_matrix:
        charge_for(ratio, *row)
    shared = (size[v, u] + size[w, u]) * ratio - facts.derivative(y) / y
    return [
        *(
            compound_matrix[u][u] + size[u, other] / ratio - facts.derivative(x) / x
            for other in (v, w)
        ),
        *(compound_matrix[one][one] + size[other, one] + shared for one, other in ((v, w), (w, v))),
    ]


def compound(facts: Facts, step: CompoundStep) -> None:
    """With persistence and one equilibrium inside, a negative mean measure rules out all else.

    1. Three dimensions are left.
    2. Orbits stay away from the faces of a convex polytope (`require_inside`).
    3. Each entry off the diagonal of the second compound matrix keeps its given sign, so that
       `measure_bounds` has its absolute value.
    4. The measure is at most (log x)' less a margin.
    5. The margin is positive.
    6. There is just one equilibrium inside (`settle_inside`).
    7. It is the theorem's own, and locally stable. That is checked when the proof ends.
    """
    require(len(facts.free) == 3, "the criterion needs three dimensions")
    require_inside(facts)
    signs, margin = step["signs"], number(step["margin"])
    require(
        set(signs) <= {1, -1} and margin > 0 and step["alone"] in range(3),
        "the signs or the margin are wrong",
    )
    require(
        list(map(facts.form, step["ratio"]))
        == [facts.bounds[step["above"]], facts.bounds[step["below"]]],
        "the ratio is not that of the bounds",
    )
    matrix = second_compound(facts.jacobian)
    conditions = [matrix[i][j] * sign for (i, j), sign in zip(OFF_DIAGONAL, signs, strict=True)]
    conditions += [
        -bound - facts.system.field(margin)
        for bound in measure_bounds(facts, step["alone"], step["above"], step["below"], signs)
    ]
    for at, (condition, proof) in enumerate(zip(conditions, step["proofs"], strict=True)):
        what = "the sign of an entry" if at < len(signs) else "the Lozinskii measure"
        require_nonnegative(condition, facts.bounds, proof, what)
    settle_inside(facts)
