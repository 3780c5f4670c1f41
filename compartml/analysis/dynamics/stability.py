"""Local stability from the eigenvalues of the Jacobian, within the conserved totals."""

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
_MOST_FOR_ALL_EIGENVALUES, _MOST_IF_METZLER = 1300, 100
_MOST_ENTRIES = 3e6
NO_EIGENVALUES = np.zeros(0, dtype=complex)


def judge_state(
    instant: ModelAtInstant, field: VectorField, state: np.ndarray
) -> tuple[np.ndarray, Stability]:
    """Of the compartments that can hold anyone and do more than count."""
    at = np.flatnonzero(~instant.counters & ~instant.empty)
    return judge(matrices.block(field.jacobian(state), at, at), instant.laws.count_on(at))


def judge(jacobian: Matrix, laws: int = 0) -> tuple[np.ndarray, Stability]:
    """The eigenvalues, rightmost first, and the verdict. A very large matrix may get none.

    Each conserved total gives a zero that says nothing about stability; those are left out.
    """
    if not jacobian.shape[0]:
        return NO_EIGENVALUES, "stable"
    if not isinstance(jacobian, np.ndarray):
        found, has_rightmost = _large_spectrum(jacobian, laws)
    elif np.isfinite(jacobian).all():
        found, has_rightmost = np.linalg.eigvals(jacobian), True
    else:
        return NO_EIGENVALUES, "undecided"
    fastest = np.abs(matrices.diagonal(jacobian)).max()
    order = np.argsort(np.abs(found))
    kept = found[order[(np.abs(found[order[:laws]]) <= 1e-6 * fastest).sum() :]]
    is_all = len(found) == jacobian.shape[0]
    noise = (1e-13 if is_all else 1e-10) * max(
        fastest, np.abs(found).max(initial=0)
    ) + 1e-10 * np.abs(kept)
    real, imaginary = (np.where(np.abs(part) > noise, part, 0) for part in (kept.real, kept.imag))
    eigenvalues = (real + 1j * imaginary)[np.lexsort((-imaginary, -real))]
    shown = eigenvalues if is_all else NO_EIGENVALUES
    if (real > 0).any():
        return shown, "unstable"
    return shown, "stable" if has_rightmost and (real < 0).all() else "undecided"


def _large_spectrum(jacobian: Factored, laws: int) -> tuple[np.ndarray, bool]:
    """Some eigenvalues of each irreducible block, and whether its rightmost is surely one."""
    entries, exact = jacobian.pruned().explicit(_MOST_ENTRIES)
    parts = matrices.strong_components(jacobian)
    singles = np.array([part[0] for part in parts if len(part) == 1 and exact], dtype=int)
    found, has_rightmost = [entries.diagonal()[singles].astype(complex)], exact
    for part in (part for part in parts if len(part) > 1):
        own = entries[part][:, part]
        is_metzler = exact and (own - sparse.diags_array(own.diagonal())).min() >= 0
        if exact and len(part) <= (_MOST_IF_METZLER if is_metzler else _MOST_FOR_ALL_EIGENVALUES):
            found.append(np.linalg.eigvals(own.toarray()))
            continue
        block = matrices.block(jacobian, part, part)
        if is_metzler:  # With no negative entry off the diagonal, the rightmost is real.
            found.append(np.array([matrices.dominant(block, matrices.identity_like(block))[0]]))
        else:
            found.append(_nearest_to_zero(block, min(laws, 20) + 6))
            has_rightmost = False
    return np.concatenate(found), has_rightmost


def _nearest_to_zero(jacobian: Matrix, count: int) -> np.ndarray:
    size = jacobian.shape[0]
    rates = np.abs(matrices.diagonal(jacobian))
    shift = 1e-3 * rates[rates > 0].min(initial=1.0)
    if size < count + 3:
        return np.linalg.eigvals(np.array([jacobian @ column for column in np.eye(size)]))
    try:
        inverse = LinearOperator((size, size), matrices.solver(matrices.shifted(jacobian, -shift)))
        start = np.cos(np.arange(size) ** 2.0)
        return shift + 1 / eigs(
            inverse, count, v0=start, maxiter=10, tol=1e-8, return_eigenvectors=False
        )
    except (Singular, ArpackError) as error:
        return shift + 1 / np.asarray(getattr(error, "eigenvalues", []), dtype=complex)
