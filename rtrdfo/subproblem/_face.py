"""Newton's equations on a face of the feasible set, for a diagonal plus low-rank Q, without an n-by-n matrix."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from rtrdfo._types import Array, Mask, Matrix
from rtrdfo.subproblem._model import DiagonalPlusLowRank

# Dependent rows make the equations singular. This much is added to their diagonal; refinement undoes it.
_REGULARIZATION = 1e-12


class FaceSystem:
    """Solves ``(Q + shift I) x + rows.T y = force`` in the free variables and ``rows @ x = gap``; the rest of x is 0.

    The rows are eliminated through their Gram matrix, and the low rank of Q by Woodbury's identity.
    """

    def __init__(self, Q: DiagonalPlusLowRank, shift: float, free: Mask, rows: Matrix) -> None:
        self._Q, self._rows = Q, rows
        self._weights = np.where(free, 1 / (Q.diagonal + shift), 0.0)
        roots = np.sqrt(self._weights)
        if rows.shape[0]:
            self._solve_rows = _factor_gram(rows, roots)
        if len(Q.core):
            scaled = Q.factors * roots
            gram = scaled @ scaled.T
            if rows.shape[0]:
                coupling = rows @ (scaled * roots).T
                gram -= coupling.T @ self._solve_rows(coupling)
            capacitance = Q.core @ gram
            capacitance.flat[:: len(gram) + 1] += 1.0
            self._solve_core = _factor(capacitance)

    def solve(self, force: Array, gap: Array) -> tuple[Array, Array]:
        x, y = self._solve_diagonal(force, gap)
        if not len(self._Q.core):
            return x, y
        low_rank_force = self._solve_core(self._Q.core @ (self._Q.factors @ x)) @ self._Q.factors
        return self._solve_diagonal(force - low_rank_force, gap)

    def _solve_diagonal(self, force: Array, gap: Array) -> tuple[Array, Array]:
        x = self._weights * force
        if not len(gap):
            return x, gap
        y = self._solve_rows(self._rows @ x - gap)
        return x - self._weights * (y @ self._rows), y


def _factor_gram(rows: Matrix, scales: Array) -> Callable[[Array], Array]:
    scaled = rows @ sparse.diags_array(scales) if sparse.issparse(rows) else rows * scales
    gram = scaled @ scaled.T
    diagonal = gram.diagonal()
    # A row with no free variable has nothing on the diagonal.
    padding = _REGULARIZATION * np.where(diagonal > 0, diagonal, float(scales.max()) ** 2 or 1.0)
    if sparse.issparse(gram):
        matrix = sparse.csc_array(gram + sparse.diags_array(padding))
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve
    gram.flat[:: len(gram) + 1] += padding
    return _factor(gram)


def _factor(matrix: Array) -> Callable[[Array], Array]:
    factors, pivots, _ = lapack.dgetrf(matrix)
    return lambda right_side: lapack.dgetrs(factors, pivots, right_side)[0]
