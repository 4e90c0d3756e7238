"""Factorisations and solves of one matrix, by the routines of SciPy that XLA calls too.

Like XLA's, they raise nothing: what fails comes out as NaN or infinity.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg


def lapack_rule(name: str, p: dict[str, Any], matrix: Any) -> Callable[..., Any] | None:
    """The function for a primitive with these parameters, in the forms that `linalg.py` uses."""
    if matrix.ndim != 2 or not matrix.size:
        return None
    match name:
        case "cholesky":
            return _cholesky
        case "lu":
            return _lu
        case "qr" if not (p["pivoting"] or p["full_matrices"]):
            return lambda a: scipy.linalg.qr(a, mode="economic", check_finite=False)
        case "triangular_solve" if p["left_side"] and not (p["transpose_a"] or p["conjugate_a"]):
            trsm: Any = scipy.linalg.get_blas_funcs("trsm", dtype=matrix.dtype)
            return lambda a, b: trsm(1, a, b, lower=p["lower"], diag=p["unit_diagonal"])
    return None


def _cholesky(a: np.ndarray) -> np.ndarray:
    potrf: Any = scipy.linalg.get_lapack_funcs("potrf", dtype=a.dtype)
    lower, failed = potrf(a, lower=True)
    return lower * np.nan if failed else lower


def _lu(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factors, the row that each step swaps in, and the order of the rows after all swaps."""
    getrf: Any = scipy.linalg.get_lapack_funcs("getrf", dtype=a.dtype)
    factors, pivots, _ = getrf(a)
    order = np.arange(len(a), dtype=np.int32)
    for row, pivot in enumerate(pivots):
        order[row], order[pivot] = order[pivot], order[row]
    return factors, pivots.astype(np.int32), order
