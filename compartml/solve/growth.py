"""Whether compartments that are almost empty would grow, from the Jacobian of the model.

Near I = 0 an SIR model has I' = (beta*S/N - gamma)*I, so I grows if the bracket is positive. With
several such compartments the bracket is a matrix B, their rows and columns of the Jacobian. They
grow if an eigenvalue of B has a positive real part.

For a large B the eigenvalues take too long. But an empty compartment can only gain from the others,
so no entry off the diagonal of B is negative. Then all eigenvalues have real parts below r exactly
if the solution of r*x - B x = 1 is positive, and that takes one linear solve. In a model whose
flows take from empty compartments, this second test can miss growth.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from compartml.codegen.runtime import as_dense
from compartml.numerics.factored import Factored

# Eigenvalues are computed for models of up to this many states.
_MOST_STATES_FOR_EIGENVALUES = 400
# A growth rate below this is rounding error in an eigenvalue of zero.
_LEAST_GROWTH_RATE = 1e-12


def would_grow(jacobian: np.ndarray | Factored, is_low: np.ndarray) -> bool:
    """Whether the compartments marked `is_low` would grow. True also if that cannot be told."""
    if len(is_low) <= _MOST_STATES_FOR_EIGENVALUES:
        eigenvalues = np.linalg.eigvals(_dense_block(jacobian, is_low))
        return bool(eigenvalues.real.max() > _LEAST_GROWTH_RATE)
    ones = np.ones(is_low.sum())
    shift = _LEAST_GROWTH_RATE * sparse.eye_array(len(ones), format="csr")
    try:
        if isinstance(jacobian, Factored):
            pick = sparse.eye_array(len(is_low), format="csr")[np.flatnonzero(is_low)]
            block = jacobian.after(pick).before(pick.T)
            x = block.scaled(-1.0).plus(shift).solver()(ones)
        else:
            x = np.linalg.solve(shift.toarray() - _dense_block(jacobian, is_low), ones)
    except (RuntimeError, np.linalg.LinAlgError):  # The matrix is singular.
        return True
    return not (x > 0).all()


def _dense_block(jacobian: np.ndarray | Factored, is_low: np.ndarray) -> np.ndarray:
    return np.nan_to_num(as_dense(jacobian)[is_low][:, is_low], posinf=0, neginf=0)
