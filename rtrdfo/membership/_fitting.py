"""The combination of some rows that is nearest to a point, with free or with nonnegative weights.

Rows are dense or sparse, and are fitted at unit length, so that one tolerance serves them all.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy import linalg, optimize, sparse
from scipy.sparse.linalg import lsmr

from rtrdfo import convex
from rtrdfo._matrices import dense, row_lengths
from rtrdfo._types import Array, Matrix
from rtrdfo.membership._rows import EPS, length, unit_rows

_DENSE_ENTRIES = 250_000  # up to here sparse rows are quicker to factor as dense ones than to iterate on
_FACTORED_ROWS = 1500  # the same for the Gram matrix of this many sparse rows
_LARGEST_DENSE = 20_000_000  # 160 MB: what a last resort may spend on a dense copy
_GRAM_RCOND = 1e-10  # above this, each refinement of the normal equations gains six digits
_SLACK = 1e-11  # the cosine between a row and the residual that still counts as a right angle
_CANCELLED = 1e-4  # a residual this small beside its terms has lost enough digits to be worth cleaning
_RIDGE = 1e-10  # lets dependent rows be factored; refinement then removes its bias
_PIVOTING_FROM = 80  # nnls is quicker on fewer rows
_PIVOTS = 15  # block pivoting ends well within this, or else cycles
_HEAVY = 1e6  # weights this large may rest on rounding error in rows that nearly cancel
_ROUNDS = 30  # the descent ends well within this, or else crawls
_FIRST_EFFORT = 40  # iterations of a Newton step: accuracy is wasted while the active rows still change


def fit_freely(rows: Matrix, point: Array) -> Array:
    """The weights that minimize ``|point - weights @ rows|``."""
    if not rows.shape[0]:
        return np.zeros(0)
    if sparse.issparse(rows) and rows.shape[0] * rows.shape[1] <= _DENSE_ENTRIES:
        rows = rows.toarray()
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
    """The weights >= 0 that minimize ``|point - weights @ rows|``, or any that bring it under `enough`.

    The point has unit length. Should no method reach the minimum, the best weights found are returned.
    """
    best = np.zeros(rows.shape[0])
    if _is_settled(rows, point, best, enough):
        return best
    for weights in _candidates(rows, point, enough):
        if _is_settled(rows, point, weights, enough):
            return weights
        best = min(best, weights, key=lambda w: length(point - w @ rows))
    return best


def _candidates(rows: Matrix, point: Array, enough: float) -> Iterator[Array]:
    """The answers of ever more costly methods."""
    count, n = rows.shape
    is_sparse = sparse.issparse(rows)
    if _PIVOTING_FROM <= count <= 2 * n and (count <= _FACTORED_ROWS or not is_sparse):
        yield _pivot(rows, point, enough)
    if is_sparse and count * n > _DENSE_ENTRIES:
        yield _descend(rows, point, np.zeros(count), enough, _FIRST_EFFORT)
    if not is_sparse or count * n <= _LARGEST_DENSE / 4:
        with suppress(RuntimeError):  # nnls can cycle on dependent rows
            yield optimize.nnls(dense(rows).T, point, maxiter=30 * count)[0]
        # A ridge keeps nnls from building on the rounding error between rows that cancel.
        if count <= _FACTORED_ROWS:
            with suppress(RuntimeError):
                ridged = np.vstack([dense(rows).T, _RIDGE * np.eye(count)])
                rough = optimize.nnls(ridged, np.append(point, np.zeros(count)), maxiter=30 * count)[0]
                yield _descend(rows, point, rough, enough, _full_effort(rows))
    with suppress(np.linalg.LinAlgError):
        yield _descend(rows, point, _from_interior(rows, point), enough, _full_effort(rows))


def _is_settled(rows: Matrix, point: Array, weights: Array, enough: float) -> bool:
    residual = point - weights @ rows
    if length(residual) <= enough:
        return True
    pull = rows @ residual
    rounding = 16 * EPS * (1 + min(weights.sum(), _HEAVY))
    return np.where(weights > 0, np.abs(pull), pull).max(initial=0.0) <= _SLACK * length(residual) + rounding


def _pivot(rows: Matrix, point: Array, enough: float) -> Array:
    """Block principal pivoting: fit freely on some rows, drop those with negative weights, add those that pull."""
    gram = dense(rows @ rows.T)
    used = rows @ point > 0
    for _ in range(_PIVOTS):
        chosen = np.flatnonzero(used)
        block = gram[chosen][:, chosen]
        block.flat[:: len(chosen) + 1] += _RIDGE
        factor, failed = linalg.lapack.dpotrf(block.T, clean=False, overwrite_a=True)
        weights, residual = np.zeros(len(used)), point
        if failed or not chosen.size:
            break
        for _ in range(3):
            weights[chosen] += linalg.lapack.dpotrs(factor, (rows @ residual)[chosen])[0]
            residual = point - weights @ rows
        pulls = ~used & (rows @ residual > _SLACK * length(residual) + 16 * EPS)
        if (weights >= 0).all() and not pulls.any():
            break
        if length(residual) <= enough and length(point - np.maximum(weights, 0.0) @ rows) <= enough:
            break
        used = (weights > 0) | pulls
    return np.maximum(weights, 0.0)


def _from_interior(rows: Matrix, point: Array) -> Array:
    rough = convex.least_squares(rows.T, point, lambda weights: weights >= 0, sketch=False).x
    # An interior point leaves no weight at zero, but those that belong there are smaller than their row's pull.
    return np.where(rough > np.abs(rows @ (point - rough @ rows)), rough, 0.0)


def _descend(rows: Matrix, point: Array, weights: Array, enough: float, effort: int) -> Array:
    """Improve the weights by products with the rows alone."""
    for _ in range(_ROUNDS):
        if _is_settled(rows, point, weights, enough):
            break
        pull = rows @ (point - weights @ rows)
        pull[(weights == 0) & (pull < 0)] = 0.0
        # A gradient step changes many active rows at once, and a Newton step then solves on those that are left.
        weights = _advance(
            rows, point, weights, pull * (length(pull) / max(length(pull @ rows), EPS * length(pull))) ** 2
        )
        active = np.flatnonzero(weights)
        step = np.zeros_like(weights)
        if active.size:
            step[active] = _fit_iteratively(rows[active], point - weights @ rows, effort)[0]
        weights = _advance(rows, point, weights, step)
    return weights


def normal_direction(rows: Matrix, weights: Array, point: Array, enough: float) -> Array | None:
    """The residual of a best fit, cleaned of the rounding that tilts it toward the rows in use; None under `enough`."""
    residual = point - weights @ rows
    if length(residual) <= enough:
        return None
    if length(residual) < _CANCELLED * (length(point) + np.abs(weights) @ row_lengths(rows)):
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
    if rows.shape[0] * rows.shape[1] > _LARGEST_DENSE:
        raise np.linalg.LinAlgError("the rows are too nearly dependent to settle membership; remove the redundant ones")
    return rows.toarray()
