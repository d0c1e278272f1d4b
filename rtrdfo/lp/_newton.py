"""The point of least norm in a large polyhedron, by Newton's method on the dual.

Given multipliers y, the best point within the bounds is ``clip(-matrix.T @ y)``. So the bounds cost nothing, and each
step solves a system only as large as the number of active rows.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from rtrdfo._matrices import dense
from rtrdfo._types import Array, Matrix
from rtrdfo.lp._polyhedron import Answer, Polyhedron

_STEPS = 100  # it takes 5 to 20 on most problems, and about 50 to reach a very degenerate vertex
_FEW_STEPS = 12  # a sparse chain of rows can take a step for each link, and an interior point costs only about 20
_RIDGE = 1e-11  # keeps dependent unit rows solvable, and is far below the least eigenvalue of a chain of 10,000
_DAMPING = 1e-3  # times the error: a larger ridge far from the answer, where the active rows are still a guess
_REACH = 10.0  # times the error: how near its bound a variable is taken to be undecided
_RUNAWAY = 1e14  # multipliers this large leave no digits in x
_DENSE_ROWS = 200  # up to here a dense factor is quicker than a sparse one
_FILLED_ROWS = 2000  # and up to here, if each row meets more than _NEIGHBOURS others
_NEIGHBOURS = 8


def dual_newton(region: Polyhedron, tolerance: float, start: Array | None = None, *, hasty: bool = False) -> Answer:
    """Solve to `tolerance` on unit rows, from the multipliers `start`. If there is no point, y may show that.

    Unless `hasty`, it takes many steps before giving up, and goes beyond the tolerance where that comes cheap.
    """
    y = np.zeros(region.m) if start is None else region.tidy(start)
    error, damping = np.inf, _DAMPING
    for _ in range(_FEW_STEPS if hasty or _suits_sparse_factor(region.matrix) else _STEPS):
        pull = -(y @ region.matrix)
        x = region.clip(pull)
        excess = region.excess(x)
        working = region.equal | (y > 0) | (excess > tolerance)
        error, last_error = np.abs(excess[working]).max(initial=0.0), error
        # The rounding of `pull` grows with y. Within reach of that, go on only while the steps gain much.
        is_close = error <= max(tolerance, 1e-13 * min(1e4, np.abs(y).max(initial=0.0)))
        if is_close and (hasty or error <= tolerance / 1e3 or error > last_error / 10):
            return Answer("optimal", x, y)
        weight = np.abs(y).sum()
        if weight > _RUNAWAY or -pull @ region.corner(-pull) > y @ region.rhs + tolerance * weight:
            return Answer("infeasible", x, y)
        # A variable that is barely held by its bound counts as free, or degenerate ones would take turns to block.
        free = np.abs(pull - x) <= (_REACH * error if damping > _DAMPING else 0.0)
        direction = np.zeros(region.m)
        ridge = max(_RIDGE, damping * min(error, 1.0))
        rows = region.matrix if working.all() else region.matrix[working]
        direction[working] = gram_solver(rows[:, free], ridge)(excess[working])
        y, length = _ascend(region, y, pull, excess, direction)
        if length == 0:
            break
        # At a degenerate vertex the ridge alone limits part of the step, and too small a one wastes the rest.
        damping = max(_DAMPING, damping / 3) if length >= 1 else damping * min(30.0, 1 / length)
    return Answer("optimal" if is_close else "failed", x, y)


def gram_solver(rows: Matrix, ridge: float = _RIDGE) -> Callable[[Array], Array]:
    """Solves with ``rows @ rows.T`` plus a ridge."""
    m, n = rows.shape
    if m == 0:
        return np.asarray
    if _suits_sparse_factor(rows):
        # One dense column would fill the product, but not this form, which needs no pivoting.
        system = sparse.block_array([[-sparse.eye_array(n), rows.T], [rows, ridge * sparse.eye_array(m)]], format="csc")
        factor = splu(system, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        return lambda rhs: factor.solve(np.concatenate([np.zeros((n, *rhs.shape[1:])), rhs]))[n:]
    gram = dense(rows @ rows.T)
    gram.flat[:: m + 1] += ridge
    # LAPACK is called directly: for a sketch, SciPy's wrappers take longer than the work.
    cholesky, failed = lapack.dpotrf(gram.T, overwrite_a=True, clean=False)
    if failed:  # the rounding of many long rows has outweighed the ridge
        return gram_solver(rows, 1e3 * ridge)
    return lambda rhs: lapack.dpotrs(cholesky, rhs)[0]


def _suits_sparse_factor(rows: Matrix) -> bool:
    m = rows.shape[0]
    if not sparse.issparse(rows) or m <= _DENSE_ROWS:
        return False
    # Where each row shares variables with many others, the factor fills in.
    return m > _FILLED_ROWS or np.square(np.bincount(rows.tocoo().col)).sum() <= rows.nnz + _NEIGHBOURS * m


def _ascend(region: Polyhedron, y: Array, pull: Array, excess: Array, direction: Array) -> tuple[Array, float]:
    """Go along `direction`, keeping the multipliers' signs, to where the dual function has risen enough.

    Returns the multipliers there, and the length of the step, which is 0 if there is no such place.
    """
    x = region.clip(pull)

    def go(length: float) -> tuple[Array, float, float]:
        """The multipliers there, the rise, and the rise that the gradient predicts."""
        trial = np.where(region.equal, y + length * direction, np.maximum(y + length * direction, 0))
        trial_pull = pull - (trial - y) @ region.matrix
        move = region.clip(trial_pull) - x
        linear = (trial - y) @ excess
        # Written in differences, the rise stays accurate when it is tiny.
        return trial, linear + move @ (x + move / 2 - trial_pull), linear

    for length in 0.5 ** np.arange(60):  # the ridge can make a step 1e11 times too long
        trial, rise, linear = go(length)
        if linear > 0 and rise >= 0.1 * linear:
            break
    else:
        return y, 0.0
    # With every variable held by a bound, the function is linear, and the ridge says nothing of how far to go.
    while rise > 0.9 * linear and 1 <= length < 1e6:
        length *= 4
        further, higher, linear = go(length)
        if higher <= rise:
            break
        trial, rise = further, higher
    return trial, length
