"""The criterion of Li and Muldowney (1996) for a system in three dimensions.

A closed orbit cannot exist if the flow shrinks every area. Small areas change by J^[2], the second
additive compound of the Jacobian. So it is enough that J^[2], after rescaling by a matrix P, has a
Lozinskii measure (a bound on its rate of growth) that is negative on average along each solution.
For an SEIR model the usual choice is P = diag(1, E/I, E/I).

Only such diagonal P are checked, and only if no entry of J^[2] off the diagonal changes sign.
"""

from __future__ import annotations

from collections.abc import Sequence

from compartml.proof.checker.basics import Ratio, charge_for, number, require
from compartml.proof.checker.certificate import CompoundStep
from compartml.proof.checker.facts import Facts, require_nonnegative
from compartml.proof.checker.inside import require_inside, settle_inside
from compartml.proof.checker.local import second_compound
from compartml.proof.checker.ratios import total_of

OFF_DIAGONAL = [(i, j) for i in range(3) for j in range(3) if i != j]


def measure_bounds(
    facts: Facts, alone: int, above: int, below: int, signs: Sequence[int]
) -> list[Ratio]:
    """Four functions, the largest of which is at least the Lozinskii measure of B less (log x)'.

    Here B = P' P^-1 + P J^[2] P^-1, and x and y are the bounds numbered `above` and `below`. P is
    diagonal, with 1 at the position `alone` and x/y elsewhere. The norm is max(|u|, |v| + |w|),
    where u is at `alone`. The mean of (log x)' tends to zero, since x stays away from zero.
    """
    x, y = facts.bounds[above], facts.bounds[below]
    ratio = facts.ratio(x) / y
    matrix = second_compound(facts.jacobian)
    absolute = {
        (i, j): matrix[i][j] * sign for (i, j), sign in zip(OFF_DIAGONAL, signs, strict=True)
    }
    u = alone
    v, w = [at for at in range(3) if at != alone]
    for row in matrix:
        charge_for(ratio, *row)
    shared = (absolute[v, u] + absolute[w, u]) * ratio - facts.derivative(y) / y
    return [
        matrix[u][u] + absolute[u, v] / ratio - facts.derivative(x) / x,
        matrix[u][u] + absolute[u, w] / ratio - facts.derivative(x) / x,
        matrix[v][v] + absolute[w, v] + shared,
        matrix[w][w] + absolute[v, w] + shared,
    ]


def average_of(facts: Facts, averages: Sequence[tuple[str, int]]) -> Ratio:
    """The sum of k (log g)', for amounts k and the numbers of bounds g."""
    bounds = ((number(amount), facts.bounds[at]) for amount, at in averages)
    terms = (facts.derivative(bound) * amount / bound for amount, bound in bounds)
    return total_of(terms, facts.system.field.zero)


def compound(facts: Facts, step: CompoundStep) -> None:
    """With persistence and one equilibrium inside, a negative mean measure rules out all else.

    1. Three dimensions are left.
    2. Orbits stay away from the faces of a convex polytope (`require_inside`).
    3. Each entry off the diagonal of the second compound matrix keeps its given sign, so that
       `measure_bounds` has its absolute value.
    4. The measure is at most (log x)', plus any other derivatives of logarithms of bounds, less a
       margin. The means of those derivatives tend to zero.
    5. The margin is positive. With `averages` it may be zero if no inequality is an identity, for
       each is then strict inside the polytope, as each of its terms is.
    6. There is just one equilibrium inside (`settle_inside`).
    7. It is the theorem's own, and locally stable. That is checked when the proof ends.
    """
    require(len(facts.free) == 3, "the criterion needs three dimensions")
    require_inside(facts)
    signs, margin = step["signs"], number(step["margin"])
    require(
        set(signs) <= {1, -1}
        and (margin > 0 or ("averages" in step and margin == 0))
        and step["alone"] in range(3),
        "the signs or the margin are wrong",
    )
    require(
        list(map(facts.form, step["ratio"]))
        == [facts.bounds[step["above"]], facts.bounds[step["below"]]],
        "the ratio is not that of the bounds",
    )
    matrix = second_compound(facts.jacobian)
    conditions = [matrix[i][j] * sign for (i, j), sign in zip(OFF_DIAGONAL, signs, strict=True)]
    allowed = average_of(facts, step.get("averages", [])) - facts.system.field(margin)
    for bound in measure_bounds(facts, step["alone"], step["above"], step["below"], signs):
        conditions.append(total_of([allowed], -bound))
        require(margin or conditions[-1], "the measure has no margin")
    for at, (condition, proof) in enumerate(zip(conditions, step["proofs"], strict=True)):
        what = "the sign of an entry" if at < len(signs) else "the Lozinskii measure"
        require_nonnegative(condition, facts.bounds, proof, what)
    settle_inside(facts)
