"""The combination of some rows that is nearest to a point, with free or with nonnegative weights.

Rows are dense or sparse, and are fitted at unit length, so that one tolerance serves them all.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import lsmr

from rtrdfo import convex
from rtrdfo._checks import as_matrix, as_vector
from rtrdfo._types import Array, Matrix

EPS = float(np.finfo(float).eps)
_DENSE_ENTRIES = 40_000  # up to here a sparse matrix is quicker to factor as a dense one
_LARGEST_DENSE = 20_000_000  # 160 MB: what a last resort may spend on a dense copy
_GRAM_RCOND = 1e-10  # above this, each refinement of the normal equations gains six digits
_SLACK = 1e-11  # the cosine between a row and the residual that still counts as a right angle
_CANCELLED = 1e-4  # a residual this small beside its point has lost enough digits to be worth cleaning
_ROUNDS = 30  # the descent ends well within this, or else crawls
_FIRST_EFFORT = 40  # iterations of a Newton step: accuracy is wasted while the active rows still change


def as_rows_and_point(name: str, rows: Matrix, point: ArrayLike) -> tuple[Matrix, Array]:
    """Check a set given by its rows, and a dense or sparse point of the same space."""
    rows = as_matrix(name, rows)
    if not rows.shape[1]:
        raise ValueError(f"{name}: has no coordinates; give an empty set the shape (0, n)")
    return rows, as_point(point, rows.shape[1])


def as_point(point: Matrix, n: int) -> Array:
    return as_vector("point", point.toarray().squeeze() if sparse.issparse(point) else point, n)


def length(vector: Array) -> float:
    """The Euclidean norm, free of overflow and underflow."""
    return float(linalg.blas.dnrm2(vector))


def row_lengths(rows: Matrix) -> Array:
    return np.sqrt(rows.power(2).sum(axis=1) if sparse.issparse(rows) else np.einsum("ij,ij->i", rows, rows))


def unit_rows(rows: Matrix) -> tuple[Matrix, Array]:
    """The rows at unit length (dense if they are few), and what each was divided by."""
    if sparse.issparse(rows) and rows.shape[0] * rows.shape[1] <= _DENSE_ENTRIES:
        rows = rows.toarray()
    lengths = row_lengths(rows)
    lengths[lengths == 0] = 1.0
    return (sparse.diags_array(1 / lengths) @ rows if sparse.issparse(rows) else rows / lengths[:, None]), lengths


def fit_freely(rows: Matrix, point: Array) -> Array:
    """The weights that minimize ``|point - weights @ rows|``."""
    if not rows.shape[0]:
        return np.zeros(0)
    if sparse.issparse(rows):
        weights, converged = _fit_iteratively(rows, point, _full_effort(rows))
        return weights if converged else fit_freely(_last_resort(rows), point)
    if len(rows) <= len(point):
        gram = rows @ rows.T
        factor, failed = linalg.lapack.dpotrf(gram)
        if not failed and linalg.lapack.dpocon(factor, np.abs(gram).sum(axis=0).max())[0] > _GRAM_RCOND:
            weights = np.zeros(len(rows))
            for _ in range(3):
                weights += linalg.lapack.dpotrs(factor, rows @ (point - weights @ rows))[0]
            return weights
    return np.linalg.lstsq(rows.T, point)[0]


def fit_nonnegatively(rows: Matrix, point: Array, enough: float) -> Array:
    """The weights >= 0 that minimize ``|point - weights @ rows|``, or any that bring it under `enough`."""
    if not rows.shape[0]:
        return np.zeros(0)
    for start, effort in _starts(rows, point):
        if (weights := _descend(rows, point, start, enough, effort)) is not None:
            return weights
    return fit_nonnegatively(_last_resort(rows), point, enough)


def _starts(rows: Matrix, point: Array) -> Iterator[tuple[Array, int]]:
    """Weights to descend from, cheapest first, each with the iterations that a Newton step deserves there."""
    if sparse.issparse(rows):
        yield np.zeros(rows.shape[0]), _FIRST_EFFORT
    else:
        with suppress(RuntimeError):  # nnls can cycle on dependent rows
            yield optimize.nnls(rows.T, point, maxiter=30 * len(rows))[0], _full_effort(rows)
    rough = convex.least_squares(rows.T, point, lambda weights: weights >= 0, sketch=False).x
    # An interior point leaves no weight at zero, but those that belong there are smaller than their row's pull.
    yield np.where(rough > np.abs(rows @ (point - rough @ rows)), rough, 0.0), _full_effort(rows)


def _descend(rows: Matrix, point: Array, weights: Array, enough: float, effort: int) -> Array | None:
    """Improve the weights until they prove to be the best, or `enough`."""
    for _ in range(_ROUNDS):
        residual = point - weights @ rows
        pull = rows @ residual
        pull[(weights == 0) & (pull < 0)] = 0.0
        rounding = 16 * EPS * (length(point) + weights.sum())
        if length(residual) <= enough or np.abs(pull).max() <= _SLACK * length(residual) + rounding:
            return weights
        # A gradient step changes many active rows at once, and a Newton step then solves on those that are left.
        weights = _advance(rows, point, weights, pull * (length(pull) / length(pull @ rows)) ** 2)
        active = np.flatnonzero(weights)
        step = np.zeros_like(weights)
        step[active] = _fit_iteratively(rows[active], point - weights @ rows, effort)[0]
        weights = _advance(rows, point, weights, step)
    return None


def normal_direction(rows: Matrix, weights: Array, point: Array) -> Array:
    """The residual of a best fit, cleaned of the rounding error that tilts it toward the rows in use."""
    residual = point - weights @ rows
    if length(residual) < _CANCELLED * length(point):
        used = unit_rows(rows[np.flatnonzero(weights)])[0]
        residual = residual - fit_freely(used, residual) @ used
    return residual


def _advance(rows: Matrix, point: Array, weights: Array, step: Array) -> Array:
    """Take the step clipped at zero, halved until it helps, or else as far as the first weight that it empties."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        room = np.where(step < 0, weights / -step, np.inf)
    residual = point - weights @ rows
    safe = max(min(1.0, room.min()), EPS)
    share = 1.0
    while share > safe:
        move = np.maximum(share * step, -weights)
        change = move @ rows
        if change @ (2 * residual - change) > 0:
            return weights + move
        share /= 2
    return np.where(room <= safe, 0.0, np.maximum(weights + safe * step, 0.0))


def _full_effort(rows: Matrix) -> int:
    return 100 + 10 * min(rows.shape)


def _fit_iteratively(rows: Matrix, point: Array, iterations: int) -> tuple[Array, bool]:
    weights, reason = lsmr(rows.T, point, atol=EPS, btol=EPS, conlim=0, maxiter=iterations)[:2]
    return weights, reason < 6  # 6 and 7 stand for a singular matrix and the limit on iterations


def _last_resort(rows: Matrix) -> Array:
    if not sparse.issparse(rows) or rows.shape[0] * rows.shape[1] > _LARGEST_DENSE:
        raise np.linalg.LinAlgError("the rows are too nearly dependent to settle membership; remove the redundant ones")
    return rows.toarray()
