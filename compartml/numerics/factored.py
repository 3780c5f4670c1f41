"""A Jacobian that stays small when every group is coupled to every other through a total.

If each of 1,000 patches is infected at beta*S[p]*sum(I), every rate depends on every I, and the
Jacobian has a million entries. But the dependence passes through one number. So the matrix is kept
as the derivatives of that total by the state, and of the rates by the total: 2,000 entries.
Products and linear systems are worked out from those parts. An exported model carries a copy.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu


@dataclass(frozen=True)
class Factored:
    """The matrix direct + leave (I - inner)^-1 enter, held as its four sparse parts.

    `enter` leads from the columns to intermediate values, such as totals and forces of
    infection, `inner` from those to later ones, and `leave` from those to the rows. No value
    depends on itself, so the inverse is the finite sum I + inner + inner^2 + ...
    """

    direct: sparse.sparray
    leave: sparse.sparray
    inner: sparse.sparray
    enter: sparse.sparray

    # Makes numpy refuse arithmetic with this, and not treat it as one entry of an array.
    __array_ufunc__ = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.direct.shape

    @property
    def T(self) -> Self:
        return type(self)(self.direct.T, self.enter.T, self.inner.T, self.leave.T)

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        term = total = self.enter @ vector
        for _ in range(len(term)):
            term = self.inner @ term
            if not term.any():
                break
            total = total + term
        return self.direct @ vector + self.leave @ total

    def after(self, left: sparse.sparray) -> Self:
        """left @ self, for a sparse matrix."""
        return replace(self, direct=left @ self.direct, leave=left @ self.leave)

    def before(self, right: sparse.sparray) -> Self:
        """self @ right, for a sparse matrix."""
        return replace(self, direct=self.direct @ right, enter=self.enter @ right)

    def scaled(self, factor: float) -> Self:
        return replace(self, direct=self.direct * factor, leave=self.leave * factor)

    def plus(self, other: Self | sparse.sparray) -> Self:
        if not isinstance(other, Factored):
            return replace(self, direct=self.direct + other)
        first, second = self.pruned(), other.pruned()
        return type(self)(
            first.direct + second.direct,
            sparse.hstack([first.leave, second.leave], format="csr"),
            sparse.block_diag([first.inner, second.inner], format="csr"),
            sparse.vstack([first.enter, second.enter], format="csr"),
        )

    def pruned(self) -> Self:
        """Without the intermediate values that lie on no path from a column to a row."""
        fed = _reached(abs(self.enter).sum(axis=1) > 0, abs(self.inner))
        read = _reached(abs(self.leave).sum(axis=0) > 0, abs(self.inner).T)
        kept = np.flatnonzero(fed & read)
        inner, enter = self.inner.tocsr()[kept], self.enter.tocsr()[kept]
        return type(self)(self.direct, self.leave.tocsr()[:, kept], inner[:, kept], enter)

    def bordered(self) -> sparse.sparray:
        """A larger sparse matrix that has this one as its Schur complement."""
        identity = sparse.eye_array(self.inner.shape[0])
        blocks = [[self.direct, self.leave], [self.enter, self.inner - identity]]
        return sparse.block_array(blocks, format="csc")

    def solver(self) -> Callable[..., np.ndarray]:
        """The function that solves self @ x = b, or with trans="T" the transposed system."""
        small = self.pruned()
        factors, padding = splu(small.bordered()), np.zeros(small.inner.shape[0])
        return lambda b, trans="N": factors.solve(np.concatenate([b, padding]), trans)[: len(b)]

    def explicit(self, most: float = np.inf) -> tuple[sparse.sparray, bool]:
        """As one sparse matrix, and whether it is exact.

        A path through the intermediate values is left out if it needs over `most` entries.
        """
        total, term, exact = self.direct.tocsr(), self.enter.tocsr(), True
        while term.nnz:
            reached, is_whole_out = _product(self.leave, term, most)
            term, is_whole_in = _product(self.inner, term, most)
            total = total + reached
            exact = exact and is_whole_out and is_whole_in
        return total, exact

    def flattened(self, most: float) -> Self:
        """The same matrix with no intermediate values, if that takes at most `most` entries."""
        entries, is_exact = self.explicit(most)
        if not is_exact:
            return self
        return type(self)(entries, self.leave[:, :0], self.inner[:0, :0], self.enter[:0])

    def toarray(self) -> np.ndarray:
        return self.explicit()[0].toarray()


def _reached(start: np.ndarray, links: sparse.sparray) -> np.ndarray:
    """The values that are marked in `start`, or that `links` lead to from those."""
    while True:
        grown = start | (links @ start > 0)
        if (grown == start).all():
            return grown
        start = grown


def _product(
    left: sparse.sparray, right: sparse.sparray, most: float
) -> tuple[sparse.sparray, bool]:
    """left @ right, without the costliest middle indices if it would have over `most` entries."""
    cost = np.diff(left.tocsc().indptr).astype(float) * np.diff(right.indptr)
    if cost.sum() <= most:
        return (left @ right).tocsr(), True
    ranked = np.sort(cost)
    cheap = cost < ranked[np.searchsorted(np.cumsum(ranked), most, side="right")]
    return (left @ (sparse.diags_array(cheap.astype(float)) @ right)).tocsr(), False
