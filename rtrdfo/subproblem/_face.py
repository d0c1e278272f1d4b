"""Newton's equations on a face of the feasible set.

A system solves ``(Q + diag(shift)) x + rows.T @ y = force`` in the free variables, and
``rows @ x - compliance * y = gap``. The rest of x is 0. Q is positive semidefinite.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack
from scipy.sparse.linalg import splu

from rtrdfo._matrices import dense
from rtrdfo._types import Array, Mask, Matrix
from rtrdfo.subproblem._model import EPS, DiagonalPlusLowRank, Factorable, add_to_diagonal

_Solver: TypeAlias = Callable[[Array], Array]

# Dependent rows make the equations singular. This share is added to their diagonal; refinement undoes it.
_REGULARIZATION = 1e-12
# A variable that k sparse rows share puts k * k entries in their Gram matrix. Above this many, it is not formed.
_MAX_GRAM_ENTRIES = 1_000_000


class StructuredSystem:
    """Eliminates the rows through their Gram matrix, and the low rank of Q by Woodbury's identity."""

    def __init__(
        self, Q: DiagonalPlusLowRank, shift: Array | float, free: Mask, rows: Matrix, compliance: Array | float = 0.0
    ) -> None:
        self._Q, self._rows = Q, rows
        self._weights = free / (Q.diagonal + shift)
        roots = np.sqrt(self._weights)
        if rows.shape[0]:
            scaled = rows @ sparse.diags_array(roots) if sparse.issparse(rows) else rows * roots
            self._solve_rows = _factor_gram(scaled, compliance, float(self._weights.max()))
        if len(Q.core):
            scaled = Q.factors * roots
            gram = scaled.dot(scaled.T)
            if rows.shape[0]:
                coupling = rows @ (scaled * roots).T
                gram -= coupling.T @ self._solve_rows(coupling)
            self._solve_core = _factor(add_to_diagonal(Q.core.dot(gram), 1.0))

    def solve(self, force: Array, gap: Array) -> tuple[Array, Array]:
        x, y = self._solve_diagonal(force, gap)
        if not len(self._Q.core):
            return x, y
        low_rank_force = self._solve_core(self._Q.core.dot(self._Q.factors.dot(x))).dot(self._Q.factors)
        return self._solve_diagonal(force - low_rank_force, gap)

    def _solve_diagonal(self, force: Array, gap: Array) -> tuple[Array, Array]:
        x = self._weights * force
        if not len(gap):
            return x, gap
        y = self._solve_rows(self._rows @ x - gap)
        return x - self._weights * (y @ self._rows), y


class DenseSystem:
    """Turns Q into the identity by its Cholesky factor, and then eliminates the rows."""

    def __init__(self, Q: Array, shift: Array | float, free: Mask, rows: Matrix, compliance: Array | float) -> None:
        matrix = add_to_diagonal(Q[free][:, free], (shift + len(Q) * EPS * Q.diagonal())[free])
        typical = float((1 / matrix.diagonal()).max())
        self._root, indefinite = lapack.dpotrf(matrix, lower=True, overwrite_a=True, clean=False)
        if indefinite:
            raise np.linalg.LinAlgError("Q is not positive definite on the face")
        self._free, self._rows = free, dense(rows)[:, free]
        if len(self._rows):
            self._rows = blas.dtrsm(1.0, self._root, self._rows, side=1, lower=True, trans_a=1)
            self._solve_rows = _factor_gram(self._rows, compliance, typical)

    def solve(self, force: Array, gap: Array) -> tuple[Array, Array]:
        scaled = blas.dtrsv(self._root, force[self._free], lower=True)
        y = self._solve_rows(self._rows @ scaled - gap) if len(gap) else gap
        x = np.zeros(len(force))
        x[self._free] = blas.dtrsv(self._root, scaled - y @ self._rows, lower=True, trans=1)
        return x, y


def face_system(
    Q: Factorable, shift: Array | float, free: Mask, rows: Matrix, compliance: Array | float = 0.0
) -> StructuredSystem | DenseSystem:
    if isinstance(Q, DiagonalPlusLowRank):
        return StructuredSystem(Q, shift, free, rows, compliance)
    if not free.any():
        return StructuredSystem(DiagonalPlusLowRank.from_diagonal(np.ones(len(Q))), shift, free, rows, compliance)
    return DenseSystem(Q, shift, free, rows, compliance)


def least_shift(Q: Factorable, curvature: float) -> float:
    """The shift that keeps the matrix to be inverted above `curvature`."""
    least = float(Q.diagonal.min()) if isinstance(Q, DiagonalPlusLowRank) else 0.0
    return max(curvature - least, 1e-150)


def _factor_gram(rows: Matrix, compliance: Array | float, typical: float) -> _Solver:
    """Factor ``rows @ rows.T + diag(compliance)``. A row of zeros is padded as if its square were `typical`."""
    gram = None if sparse.issparse(rows) else rows.dot(rows.T)
    squares = (rows * rows).sum(axis=1) if gram is None else gram.diagonal()
    padding = compliance + _REGULARIZATION * np.where(squares > 0, squares, typical or 1.0)
    if gram is not None:
        root, indefinite = lapack.dpotrf(add_to_diagonal(gram, padding).T, lower=True, clean=False)
        return _factor(gram) if indefinite else lambda right_side: lapack.dpotrs(root, right_side, lower=True)[0]
    count, n = rows.shape
    if min(count**2, np.square(np.bincount(rows.indices).astype(float)).sum()) <= _MAX_GRAM_ENTRIES + 20 * rows.nnz:
        gram = sparse.csc_array(rows @ rows.T + sparse.diags_array(padding))
        return splu(gram, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0).solve
    blocks = [[sparse.diags_array(padding), rows], [rows.T, -sparse.eye_array(n)]]
    solve = splu(sparse.block_array(blocks, format="csc"), diag_pivot_thresh=0.0).solve
    return lambda right_side: solve(np.concatenate([right_side, np.zeros((n, *right_side.shape[1:]))]))[:count]


def _factor(matrix: Array) -> _Solver:
    factors, pivots, _ = lapack.dgetrf(matrix)
    return lambda right_side: lapack.dgetrs(factors, pivots, right_side)[0]
