"""Local stability from the eigenvalues of the Jacobian.

An equilibrium is stable if every eigenvalue has a negative real part, and unstable if one has a
positive real part. Each conserved total adds an eigenvalue of zero, which only says that another
total has another equilibrium. Those are left out, so the endemic state of a closed SIRS model is
stable although its Jacobian is singular.

The verdict is "undecided" if the rightmost eigenvalue lies on the imaginary axis, or if the model
is too large for the rightmost to be found for certain.
"""

from __future__ import annotations

from typing import Literal

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from compartml.analysis.dynamics.instant import ModelAtInstant
from compartml.analysis.dynamics.vector_field import VectorField
from compartml.numerics import matrices
from compartml.numerics.factored import Factored
from compartml.numerics.matrices import Matrix, Singular

Stability = Literal["stable", "unstable", "undecided"]
NO_EIGENVALUES = np.zeros(0, dtype=complex)

# All eigenvalues of a block of this many states take a few seconds.
_MOST_FOR_ALL_EIGENVALUES = 1300
# A larger block with no negative entry off its diagonal (a Metzler matrix) has a real rightmost
# eigenvalue, and that alone is quicker to find.
_MOST_IF_METZLER = 100
# A Jacobian with more entries than this is kept as factors, and not built entry by entry.
_MOST_ENTRIES = 3e6
# All are shares of the fastest rate. The eigenvalue of a conserved total must be below
# _ZERO_OF_A_TOTAL. An eigenvalue's rounding error is _DENSE_ERROR if all were computed, and
# _ITERATION_ERROR if only some were.
_ZERO_OF_A_TOTAL, _DENSE_ERROR, _ITERATION_ERROR = 1e-6, 1e-13, 1e-10
# In a very large block, _NEAR_ZERO eigenvalues near zero are sought, plus one for each conserved
# total, counting at most _MOST_TOTALS of those.
_NEAR_ZERO, _MOST_TOTALS = 6, 20
# The iteration inverts J - s*I, with s = _SHIFT times the slowest rate, since J may be singular.
_SHIFT, _ITERATION_TOLERANCE, _MOST_ITERATIONS = 1e-3, 1e-8, 10


def judge_state(
    instant: ModelAtInstant, field: VectorField, state: np.ndarray
) -> tuple[np.ndarray, Stability]:
    """The eigenvalues and the verdict, leaving out the counters and the states that stay empty."""
    at = np.flatnonzero(~instant.counters & ~instant.empty)
    return judge(matrices.block(field.jacobian(state), at, at), instant.laws.count_on(at))


def judge(jacobian: Matrix, totals: int = 0) -> tuple[np.ndarray, Stability]:
    """The eigenvalues, rightmost first, and the verdict. A very large matrix may get none."""
    if not jacobian.shape[0]:
        return NO_EIGENVALUES, "stable"
    if not isinstance(jacobian, np.ndarray):
        found, has_rightmost = _large_spectrum(jacobian, totals)
    elif np.isfinite(jacobian).all():
        found, has_rightmost = np.linalg.eigvals(jacobian), True
    else:
        return NO_EIGENVALUES, "undecided"
    is_all = len(found) == jacobian.shape[0]
    fastest = np.abs(matrices.diagonal(jacobian)).max()
    by_size = found[np.argsort(np.abs(found))]
    zeros = np.count_nonzero(np.abs(by_size[:totals]) <= _ZERO_OF_A_TOTAL * fastest)
    kept = by_size[zeros:]
    scale = max(fastest, np.abs(found).max(initial=0))
    noise = (_DENSE_ERROR if is_all else _ITERATION_ERROR) * scale + _ITERATION_ERROR * np.abs(kept)
    real = np.where(np.abs(kept.real) > noise, kept.real, 0)
    imaginary = np.where(np.abs(kept.imag) > noise, kept.imag, 0)
    eigenvalues = NO_EIGENVALUES
    if is_all:
        eigenvalues = (real + 1j * imaginary)[np.lexsort((-imaginary, -real))]
    if (real > 0).any():
        return eigenvalues, "unstable"
    return eigenvalues, "stable" if has_rightmost and (real < 0).all() else "undecided"


def _large_spectrum(jacobian: Factored, totals: int) -> tuple[np.ndarray, bool]:
    """Some eigenvalues, and whether the rightmost is surely among them.

    The eigenvalues of a matrix are those of its irreducible blocks, so each block is taken alone.
    """
    entries, is_exact = jacobian.pruned().explicit(_MOST_ENTRIES)
    diagonal = entries.diagonal()
    found, has_rightmost = [NO_EIGENVALUES], is_exact
    for part in matrices.strong_components(jacobian):
        if len(part) == 1:
            if is_exact:
                found.append(diagonal[part].astype(complex))
            continue
        own = entries[part][:, part]
        is_metzler = is_exact and (own - sparse.diags_array(own.diagonal())).min() >= 0
        most_for_all = _MOST_IF_METZLER if is_metzler else _MOST_FOR_ALL_EIGENVALUES
        if is_exact and len(part) <= most_for_all:
            found.append(np.linalg.eigvals(own.toarray()))
            continue
        block = matrices.block(jacobian, part, part)
        if is_metzler:
            rightmost, _ = matrices.dominant(block, matrices.identity_like(block))
            found.append(np.array([rightmost]))
        else:
            found.append(_nearest_to_zero(block, min(totals, _MOST_TOTALS) + _NEAR_ZERO))
            has_rightmost = False
    return np.concatenate(found), has_rightmost


def _nearest_to_zero(jacobian: Matrix, count: int) -> np.ndarray:
    """By Arnoldi's iteration on the inverse. It returns fewer if it does not converge."""
    size = jacobian.shape[0]
    if size < count + 3:
        return np.linalg.eigvals(np.array([jacobian @ column for column in np.eye(size)]))
    rates = np.abs(matrices.diagonal(jacobian))
    shift = _SHIFT * rates[rates > 0].min(initial=1.0)
    try:
        inverse = LinearOperator((size, size), matrices.solver(matrices.shifted(jacobian, -shift)))
        of_inverse = eigs(
            inverse,
            count,
            # An irregular start that is the same every time.
            v0=np.cos(np.arange(size) ** 2.0),
            maxiter=_MOST_ITERATIONS,
            tol=_ITERATION_TOLERANCE,
            return_eigenvectors=False,
        )
    except (Singular, ArpackError) as error:
        of_inverse = np.asarray(getattr(error, "eigenvalues", []), dtype=complex)
    return shift + 1 / of_inverse
