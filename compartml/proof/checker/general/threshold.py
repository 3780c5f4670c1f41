"""The disease-free state and its matrices F and V, for all parameter values.

R0 is the spectral radius of F V^-1. If F has no negative entry and V is a non-singular M-matrix,
then V - F is such a matrix exactly when R0 < 1, and F - V has a positive eigenvalue exactly when
R0 > 1 (van den Driessche and Watmough 2002, theorem 2). So no theorem here needs R0's formula.

A matrix with no positive entry off its diagonal is a non-singular M-matrix exactly when all the
pivots of Gaussian elimination are positive.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence

from compartml.graph import reachable, successors
from compartml.proof.checker.basics import require
from compartml.proof.checker.general import algebra
from compartml.proof.checker.general.algebra import RatioMatrix
from compartml.proof.checker.general.region import KeptRegion
from compartml.proof.checker.general.signs import Domain
from compartml.proof.checker.general.states import require_nonnegative, require_positive
from compartml.symbolic.ratios import Ratio

# The Hurwitz determinants of a larger block are too long to be of use.
_LARGEST_HURWITZ_BLOCK = 4
CONTINUUM = (
    "the states without disease form a continuum, as in an epidemic with no births, so none of "
    "them attracts its neighbours"
)


class Threshold:
    """R0 is defined at `state`, if:

    1. With nobody infected, nobody becomes infected.
    2. `state` is an equilibrium in the region, with nobody infected and with the conserved totals.
    3. Each of its sizes is positive for all values, or zero for all.
    4. F has no negative entry, and V is a non-singular M-matrix.
    5. Without infection the state is locally asymptotically stable, with the totals held fixed.

    Attributes:
        F, V: Their rows and columns are in the order of `system.infected`.
        healthy_blocks: The blocks on the diagonal of the Jacobian of 5, each with its compartments.
    """

    def __init__(self, region: KeptRegion, state: Sequence[Ratio]) -> None:
        self.system = system = region.states.system
        self.state = list(state)
        require(system.infected, "the model has no infected compartment")
        self._check_state(region)
        self.F, self.V = self._matrices()
        for row in self.F:
            for entry in row:
                require_nonnegative(system.domain, entry, "an entry of F may be negative")
        require_m_matrix(system.domain, self.V, "the infected may not all leave in the end")
        self.healthy_blocks = self._healthy_blocks()
        for _, block in self.healthy_blocks:
            require(any(map(any, block)), CONTINUUM)
            require_stable(system.domain, block, "the state may be unstable without infection")

    def at_state(self, ratio: Ratio) -> Ratio:
        return algebra.substituted(ratio, dict(enumerate(self.state)))

    def _check_state(self, region: KeptRegion) -> None:
        system, domain = self.system, self.system.domain
        nobody = dict.fromkeys(system.infected, system.zero)
        for rate, counts in zip(system.rates, system.counts, strict=True):
            if not nobody.keys().isdisjoint(counts):
                require(not algebra.substituted(rate, nobody), "infection is imported")
        for at, size in enumerate(self.state):
            require(not system.compartments_in(size), "a size is not a constant")
            require(at in system.healthy or not size, "the state is not free of disease")
            if size:
                require_positive(domain, size, f"{system.names[at]} may not be positive there")
        for divisor in region.divisors:
            require(self.at_state(divisor.form), "a rate divides by zero at the state")
        rates = list(map(self.at_state, system.rates))
        changes = (system.change_of(at, rates) for at in range(len(self.state)))
        require(not any(changes), "the state is no equilibrium")
        for total in system.totals:
            require(self.at_state(total.form) == total.level, "the state has other totals")
        for bound in region.bounds:
            require_nonnegative(domain, self.at_state(bound), "the state may be outside the region")

    def _matrices(self) -> tuple[RatioMatrix, RatioMatrix]:
        system, infected = self.system, self.system.infected
        F = [[system.zero] * len(infected) for _ in infected]
        V = [[system.zero] * len(infected) for _ in infected]
        for terms, counts, is_new in zip(
            system.terms, system.counts, system.is_infection, strict=True
        ):
            rows = [(row, counts[at]) for row, at in enumerate(infected) if at in counts]
            for column, source in enumerate(infected if rows else ()):
                slopes = (self.at_state(algebra.derivative(term, source)) for term in terms)
                slope = algebra.total(slopes, system.ring)
                for row, count in rows:
                    if is_new and count.above.LC > 0:
                        F[row][column] += count * slope
                    else:
                        V[row][column] -= count * slope
        return F, V

    def _healthy_blocks(self) -> list[tuple[list[int], RatioMatrix]]:
        """Each conserved total takes the place of one healthy member, as N - I - R does of S."""
        system, replaced = self.system, dict[int, Ratio]()
        for total in system.totals:
            rest = algebra.substituted(total.level - total.form, replaced)
            members = [at for at in system.compartments_in(rest) if at in system.healthy]
            require(members, "a conserved total has only infected members")
            size = system.sizes[members[0]] - rest / algebra.derivative(rest, members[0])
            replaced = {
                at: algebra.substituted(v, {members[0]: size}) for at, v in replaced.items()
            }
            replaced[members[0]] = size
        kept = [at for at in system.healthy if at not in replaced]
        nobody = dict.fromkeys(system.infected, system.zero)
        replaced = {at: algebra.substituted(size, nobody) for at, size in replaced.items()}
        rates = [algebra.substituted(rate, nobody) for rate in system.rates]
        changes = [algebra.substituted(system.change_of(at, rates), replaced) for at in kept]
        jacobian = [[self.at_state(algebra.derivative(c, at)) for at in kept] for c in changes]
        return [
            ([kept[at] for at in block], algebra.submatrix(jacobian, block))
            for block in blocks_of(jacobian)
        ]

    @functools.cached_property
    def net(self) -> RatioMatrix:
        """V - F."""
        pairs = zip(self.V, self.F, strict=True)
        return [[v - f for v, f in zip(*rows, strict=True)] for rows in pairs]

    @functools.cached_property
    def excess(self) -> Ratio | None:
        """A ratio with the sign of R0 - 1, if every chain of infection has one class in common.

        Without that class V - F is then an M-matrix, so its last pivot alone decides. The ratio is
        T - 1, where T is that class's type reproduction number if its cases are all new ones.
        """
        domain, size = self.system.domain, len(self.net)
        for last in sorted(range(size), key=lambda at: not any(self.F[at])):
            order = [at for at in range(size) if at != last] + [last]
            if all(
                map(domain.is_positive, algebra.pivots(algebra.submatrix(self.net, order[:-1])))
            ):
                with_infection = algebra.pivots(algebra.submatrix(self.net, order))[-1]
                return -with_infection / algebra.pivots(algebra.submatrix(self.V, order))[-1]
        return None


def blocks_of(matrix: RatioMatrix) -> list[list[int]]:
    """The sets of positions that all affect each other. Their eigenvalues are the matrix's."""
    size = len(matrix)
    links = successors((i, j) for i in range(size) for j in range(size) if matrix[i][j])
    reached = [reachable([at], links) for at in range(size)]
    blocks = [[j for j in sorted(reached[i]) if i in reached[j]] for i in range(size)]
    return [block for at, block in enumerate(blocks) if block[0] == at]


def _off_diagonal(matrix: RatioMatrix) -> list[Ratio]:
    return [entry for i, row in enumerate(matrix) for j, entry in enumerate(row) if i != j]


def require_m_matrix(domain: Domain, matrix: RatioMatrix, failure: str) -> None:
    for entry in _off_diagonal(matrix):
        require_nonnegative(domain, -entry, failure)
    for block in blocks_of(matrix):
        part = algebra.submatrix(matrix, block)
        if not has_positive_column_sums(domain, part):
            for pivot in algebra.pivots(part):
                require_positive(domain, pivot, failure)


def has_positive_column_sums(domain: Domain, matrix: RatioMatrix) -> bool:
    """With no positive entry off the diagonal, that is enough for a non-singular M-matrix."""
    ring = matrix[0][0].above.ring
    sums = (algebra.total(column, ring) for column in zip(*matrix, strict=True))
    return all(map(domain.is_positive, sums))


def is_cooperative(domain: Domain, matrix: RatioMatrix) -> bool:
    """Whether no entry off the diagonal is negative."""
    return all(map(domain.is_nonnegative, _off_diagonal(matrix)))


def require_stable(domain: Domain, matrix: RatioMatrix, failure: str) -> None:
    """That every eigenvalue has a negative real part."""
    negated = [[-entry for entry in row] for row in matrix]
    if is_cooperative(domain, matrix):
        require_m_matrix(domain, negated, failure)
        return
    require(len(matrix) <= _LARGEST_HURWITZ_BLOCK, failure)
    for condition in hurwitz_conditions(negated):
        require_positive(domain, condition, failure)


def hurwitz_conditions(negated: RatioMatrix) -> list[Ratio]:
    """What must be positive for a matrix of at most four rows to be stable, given minus it."""
    ring, size = negated[0][0].above.ring, len(negated)
    a = []
    for order in range(1, size + 1):
        chosen = itertools.combinations(range(size), order)
        minors = (algebra.determinant(algebra.submatrix(negated, rows)) for rows in chosen)
        a.append(algebra.total(minors, ring))
    if size == 3:
        return [*a, a[0] * a[1] - a[2]]
    if size == 4:
        return [*a, (a[0] * a[1] - a[2]) * a[2] - a[0] * a[0] * a[3]]
    return a
