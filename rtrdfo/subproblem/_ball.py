"""The trust-region subproblem without rows, solved exactly in the eigenvectors of Q."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from rtrdfo._types import Array

EPS = float(np.finfo(float).eps)
# Newton's method on the secular equation takes about five steps; the limit only guards against NaN.
_MAX_NEWTON_STEPS = 100


class BallMinimum(NamedTuple):
    x: Array
    multiplier: float
    value: float


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Rising eigenvalues and their vectors, as columns. A value below 0 only by rounding becomes 0."""
    if not len(matrix):
        return np.empty(0), matrix
    # On small matrices, NumPy's wrapper costs as much as the routine itself.
    values, vectors, failed = lapack.dsyevd(matrix)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    if -8 * EPS * values[-1] < values[0] < 0:
        values = np.maximum(values, 0.0)
    return values, vectors


def minimize_in_ball(eigenvalues: Array, c: Array, radius: float) -> BallMinimum:
    """The global minimum of ``eigenvalues @ x**2 + c @ x`` over ``|x| <= radius``, for rising eigenvalues."""
    if not len(c) or radius == 0:
        return BallMinimum(np.zeros(len(c)), 0.0, 0.0)
    # The unknown is the least eigenvalue plus the multiplier, which keeps its digits near the hard case.
    least = float(eigenvalues[0])
    gaps = eigenvalues - least
    pull = c * (-0.5 / radius)
    lowest = max(least, 1e-150)  # above 0, and its inverse can be squared
    # Start from two lower bounds on the root: that of each term alone, and that of Jensen's inequality.
    squares = pull * pull
    total = float(squares.sum())
    on_average = math.sqrt(total) - float(squares.dot(gaps)) / total if total else 0.0
    shift = max(lowest, float((np.abs(pull) - gaps).max()), on_average)
    for _ in range(_MAX_NEWTON_STEPS):
        shifted = gaps + shift
        x = pull / shifted
        squared = float(x.dot(x))
        if squared <= 1 + 1e-14:
            break
        # 1 / |x| is concave in the shift, so Newton's steps rise to the root without passing it.
        shift += (math.sqrt(squared) - 1) * squared / float(x.dot(x / shifted))
    if squared > 1:
        x /= math.sqrt(squared)
    elif least < 0 and shift == lowest:  # the hard case: c has no part along the least eigenvector
        x[0] += math.sqrt(1 - squared)
    x *= radius
    multiplier = shift - least if shift > lowest else max(-least, 0.0)
    return BallMinimum(x, multiplier, float(x @ (eigenvalues * x + c)))
