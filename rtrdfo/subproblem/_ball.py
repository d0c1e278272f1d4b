"""The trust-region subproblem without rows, where Q is diagonal."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from rtrdfo._types import Array
from rtrdfo.subproblem._model import EPS, DiagonalPlusLowRank, Factorable

# Newton's method on the secular equation takes about five steps; the limit only guards against NaN.
_MAX_NEWTON_STEPS = 100
# The diagonal is too rough a model to be worth following nearer to the sphere than this.
_NEAR_SPHERE = 1.05


class BallMinimum(NamedTuple):
    x: Array
    multiplier: float


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Rising eigenvalues and their vectors, as columns. A value below 0 only by rounding becomes 0."""
    if not len(matrix):
        return np.empty(0), matrix
    # On small matrices, NumPy's wrapper costs as much as the routine itself.
    values, vectors, failed = lapack.dsyevd(matrix)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    if 0 > values[0] > -8 * EPS * values[-1]:
        values = np.maximum(values, 0.0)
    return values, vectors


def minimize_in_ball(eigenvalues: Array, c: Array, radius: float) -> BallMinimum:
    """The global minimum of ``eigenvalues @ x**2 + c @ x`` over ``|x| <= radius``, for rising eigenvalues."""
    if not len(c) or radius == 0:
        return BallMinimum(np.zeros(len(c)), 0.0)
    # Python's floats are quicker than arrays at the sizes where an eigendecomposition is cheap.
    # The unknown is the least eigenvalue plus the multiplier, which keeps its digits near the hard case.
    least, scale = eigenvalues.item(0), -0.5 / radius
    terms = []
    lowest = shift = max(least, 1e-150)  # above 0, and its inverse can be squared
    total = weighted = 0.0
    for eigenvalue, slope in zip(eigenvalues.tolist(), c.tolist(), strict=True):
        gap, pull = eigenvalue - least, slope * scale
        terms.append((gap, pull))
        total += pull * pull
        weighted += pull * pull * gap
        if abs(pull) - gap > shift:
            shift = abs(pull) - gap
    # Start from two lower bounds on the root: that of each term alone, and that of Jensen's inequality.
    if total:
        shift = max(shift, math.sqrt(total) - weighted / total)
    for _ in range(_MAX_NEWTON_STEPS):
        squared = rate = 0.0
        for gap, pull in terms:
            entry = pull / (gap + shift)
            squared += entry * entry
            rate += entry * entry / (gap + shift)
        if not squared > 1 + 1e-14:
            break
        # 1 / |x| is concave in the shift, so Newton's steps rise to the root without passing it.
        shift += (math.sqrt(squared) - 1) * squared / rate
    size = radius / math.sqrt(max(squared, 1.0))
    x = np.array([pull / (gap + shift) * size for gap, pull in terms])
    if least < 0 and shift == lowest and squared < 1:  # the hard case: c has no part along the least eigenvector
        x[0] += radius * math.sqrt(1 - squared)
    return BallMinimum(x, shift - least if shift > lowest else max(-least, 0.0))


def guess_multiplier(c: Array, Q: Factorable, radius: float) -> float:
    """Roughly the ball's multiplier for the diagonal of Q alone, by Newton's method from below."""
    diagonal, pull = Q.diagonal if isinstance(Q, DiagonalPlusLowRank) else Q.diagonal(), c * (0.5 / radius)
    each = np.abs(pull) - diagonal
    shift = max(0.0, each.item(each.argmax()))
    for _ in range(_MAX_NEWTON_STEPS):
        shifted = diagonal + shift
        x = pull / shifted
        size = blas.dnrm2(x)
        if not size > _NEAR_SPHERE:
            break
        shift += (size - 1) * size**2 / blas.ddot(x, x / shifted)
    return shift
