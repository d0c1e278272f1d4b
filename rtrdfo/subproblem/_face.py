"""Newton's equations on a face of the feasible set.

A system solves ``(Q + diag(shift)) x + rows.T @ y = force`` in the free variables, and
``rows @ x - compliance * y = gap``. The rest of x is 0. Q is positive semidefinite.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular
from scipy.sparse.linalg import splu

from rtrdfo._types import Array, Mask, Matrix
from rtrdfo.subproblem._model import EPS, DiagonalPlusLowRank, Factorable, add_to_diagonal, to_dense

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
        self._weights = np.where(free, 1 / (Q.diagonal + shift), 0.0)
        roots = np.sqrt(self._weights)
        if rows.shape[0]:
            scaled = rows @ sparse.diags_array(roots) if sparse.issparse(rows) else rows * roots
            self._solve_rows = _factor_gram(scaled, compliance, float(self._weights.max()))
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


class DenseSystem:
    """Turns Q into the identity by its Cholesky factor, and then eliminates the rows."""

    def __init__(self, Q: Array, shift: Array | float, free: Mask, rows: Matrix, compliance: Array | float) -> None:
        matrix = Q[np.ix_(free, free)]
        matrix.flat[:: len(matrix) + 1] += (shift + len(Q) * EPS * Q.diagonal())[free]
        self._free, self._root = free, np.linalg.cholesky(matrix)
        self._rows = solve_triangular(self._root, to_dense(rows)[:, free].T, lower=True, check_finite=False).T
        if len(self._rows):
            self._solve_rows = _factor_gram(self._rows, compliance, float((1 / matrix.diagonal()).max(initial=0.0)))

    def solve(self, force: Array, gap: Array) -> tuple[Array, Array]:
        scaled = solve_triangular(self._root, force[self._free], lower=True, check_finite=False)
        y = self._solve_rows(self._rows @ scaled - gap) if len(gap) else gap
        x = np.zeros(len(force))
        x[self._free] = solve_triangular(self._root, scaled - y @ self._rows, lower=True, trans=1, check_finite=False)
        return x, y


def face_system(
    Q: Factorable, shift: Array | float, free: Mask, rows: Matrix, compliance: Array | float = 0.0
) -> StructuredSystem | DenseSystem:
    if isinstance(Q, DiagonalPlusLowRank):
        return StructuredSystem(Q, shift, free, rows, compliance)
    return DenseSystem(Q, shift, free, rows, compliance)


def least_shift(Q: Factorable, curvature: float) -> float:
    """The shift that keeps the matrix to be inverted above `curvature`."""
    least = float(Q.diagonal.min()) if isinstance(Q, DiagonalPlusLowRank) else 0.0
    return max(curvature - least, 1e-150)


def _factor_gram(rows: Matrix, compliance: Array | float, typical: float) -> _Solver:
    """Factor ``rows @ rows.T + diag(compliance)``. A row of zeros is padded as if its square were `typical`."""
    squares = (rows * rows).sum(axis=1)
    padding = compliance + _REGULARIZATION * np.where(squares > 0, squares, typical or 1.0)
    if not sparse.issparse(rows):
        gram = rows @ rows.T
        gram.flat[:: len(gram) + 1] += padding
        return _factor(gram)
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
