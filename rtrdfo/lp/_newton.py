"""The point of least norm in a large polyhedron, by Newton's method on the dual.

Given multipliers y, the best point within the bounds is ``clip(-matrix.T @ y)``. So the bounds cost nothing, and each
step solves a system only as large as the number of active rows.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from rtrdfo._types import Array, Matrix
from rtrdfo.lp._polyhedron import Polyhedron, dense
from rtrdfo.lp._solvers import Answer

_STEPS = 60  # it takes 5 to 20 on most problems
_SPARSE_STEPS = 12  # a chain of rows can take a step for each link, and an interior point costs only about 20
_RIDGE = 1e-11  # keeps dependent unit rows solvable, and is far below the least eigenvalue of a chain of 10,000
_DENSE_ROWS = 200  # up to here a dense factor is quicker than a sparse one


def dual_newton(region: Polyhedron, tolerance: float, start: Array | None = None) -> Answer:
    """Solve to `tolerance` on unit rows, from the multipliers `start`."""
    y = np.zeros(region.m) if start is None else region.tidy(start)
    for _ in range(_SPARSE_STEPS if _is_large_sparse(region.matrix) else _STEPS):
        pull = -(y @ region.matrix)
        x = region.clip(pull)
        excess = region.matrix @ x - region.rhs
        working = region.equal | (y > 0) | (excess > tolerance)
        # The rounding of `pull` grows with y.
        error = np.abs(excess[working]).max(initial=0.0)
        if error <= tolerance * min(1e3, max(1.0, np.abs(y).max(initial=0.0))):
            return Answer("optimal", x, y)
        free = (region.lower <= pull) & (pull <= region.upper)
        direction = np.zeros(region.m)
        # A row that the step would release at once takes a gradient step to zero, and is left out of the system.
        leaving = working & ~region.equal & (y + excess <= 0)
        direction[leaving] = -y[leaving]
        working &= ~leaving
        direction[working] = gram_solver(region.matrix[working][:, free])(excess[working])
        y, previous = _ascend(region, y, direction), y
        if np.array_equal(y, previous):
            break
    return Answer("failed")


def gram_solver(rows: Matrix) -> Callable[[Array], Array]:
    """Solves with ``rows @ rows.T`` plus a ridge."""
    m, n = rows.shape
    if _is_large_sparse(rows):
        # One dense column would fill the product, but not this form, which needs no pivoting.
        system = sparse.block_array(
            [[-sparse.eye_array(n), rows.T], [rows, _RIDGE * sparse.eye_array(m)]], format="csc"
        )
        factor = splu(system, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        return lambda rhs: factor.solve(np.concatenate([np.zeros((n, *rhs.shape[1:])), rhs]))[n:]
    gram = dense(rows @ rows.T)
    gram[np.diag_indices(m)] += _RIDGE
    cholesky = linalg.cho_factor(gram.T, overwrite_a=True, check_finite=False)
    return lambda rhs: linalg.cho_solve(cholesky, rhs, check_finite=False)


def _is_large_sparse(rows: Matrix) -> bool:
    return sparse.issparse(rows) and rows.shape[0] > _DENSE_ROWS


def _ascend(region: Polyhedron, y: Array, direction: Array) -> Array:
    """Backtrack along `direction`, keeping the multipliers' signs, until the dual function rises enough."""
    pull = -(y @ region.matrix)
    x = region.clip(pull)
    excess = region.matrix @ x - region.rhs
    for length in 0.5 ** np.arange(60):  # the ridge can make a step 1e11 times too long
        trial = np.where(region.equal, y + length * direction, np.maximum(y + length * direction, 0))
        trial_pull = pull - (trial - y) @ region.matrix
        move = region.clip(trial_pull) - x
        # The rise is written in differences, so that it stays accurate when it is tiny.
        linear = (trial - y) @ excess
        if linear > 0 and linear + move @ (x + move / 2 - trial_pull) >= 0.1 * linear:
            return trial
    return y
