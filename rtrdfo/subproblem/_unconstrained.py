"""The subproblem while only the ball constrains it. Most steps of a search are such, so every operation counts here."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from rtrdfo._matrices import dense
from rtrdfo._types import Array, Matrix
from rtrdfo.subproblem._ball import eigen, guess_multiplier, minimize_in_ball
from rtrdfo.subproblem._model import DiagonalPlusLowRank, Factorable, add_to_diagonal, congruent_core
from rtrdfo.subproblem._problem import DEFAULT_DIM, ROUNDING, SMALL, Step, length

# Each round doubles the correct digits of the ball's multiplier, or better.
_MAX_ROUNDS = 8
# A solve whose error is below this share of its value is accurate enough for that error to be estimated by another.
_TRUSTED = 1e-3


class _FreeStep(NamedTuple):
    x: Array
    value: float
    bound: float
    dim: int


def solve_without_rows(
    c: Array, Q: Matrix, radius: float, lower: Array | None, upper: Array | None, tol: float, dim: int | None
) -> Step | None:
    """The step in the ball alone, if that is quick to find and respects the bounds."""
    n = len(c)
    if (lower is not None and lower[lower.argmax()] >= 0) or (upper is not None and upper[upper.argmin()] <= 0):
        return None  # a bound that 0 touches is likely to be active
    free: _FreeStep | None
    if Q is None:
        value = -radius * length(c)
        free = _FreeStep(c * (-radius / length(c)), value, value, 1)
    elif n <= SMALL and (dim is None or dim >= n):
        free = _solve_in_eigenvectors(c, dense(Q), radius)
    elif isinstance(Q, np.ndarray | DiagonalPlusLowRank):
        free = _solve_in_newton_steps(c, Q, radius, tol, min(dim or DEFAULT_DIM, n))
    else:
        return None
    if free is None or not -math.inf < free.value <= 0:
        return None
    if (lower is not None and np.count_nonzero(free.x < lower)) or (
        upper is not None and np.count_nonzero(free.x > upper)
    ):
        return None
    return Step(*free, "optimal", np.empty(0), np.empty(0), np.zeros(n))


def _solve_in_eigenvectors(c: Array, Q: Array, radius: float) -> _FreeStep:
    """The global minimum, with P = I."""
    _, x, indefinite = lapack.dposv(Q, c * -0.5)
    if indefinite or not length(x) <= radius:
        eigenvalues, vectors = eigen(Q)
        x = vectors.dot(minimize_in_ball(eigenvalues, c.dot(vectors), radius).x)
    value = blas.ddot(x, c + Q.dot(x))
    return _FreeStep(x, value, value, len(c))


def _solve_in_newton_steps(c: Array, Q: Factorable, radius: float, tol: float, limit: int) -> _FreeStep | None:
    """Grow P by Newton's step at a guess of the ball's multiplier, and by its rate of change with that guess.

    The factorization that gives the step also proves the bound, and the projected problem gives the next guess.
    Returns None if the gap is not closed within `limit` rows, as when Q curves down too steeply to be factored.
    """
    half = c * -0.5
    shift = guess_multiplier(c, Q, radius)
    rows, bound, best = [c], -math.inf, _FreeStep(c, 0.0, -math.inf, 0)
    for _ in range(_MAX_ROUNDS):
        if len(rows) + 2 > limit or (solve := _factor(Q, shift)) is None:
            return None
        x = solve(half)
        residual = blas.daxpy(x, half - Q @ x, a=-shift)
        correction = solve(residual)
        lagrangian, error = -blas.ddot(x, half + residual), abs(blas.ddot(residual, correction))
        if error <= -_TRUSTED * lagrangian:
            bound = max(bound, lagrangian - 2 * error - shift * radius**2)
        x += correction
        # Newton's step alone, as the one row of P, is enough once the guess is good.
        slope, curvature = blas.ddot(c, x), blas.ddot(x, Q @ x)
        stretch = radius / length(x) if shift else min(radius / length(x), 1.0)
        if (value := stretch * (slope + stretch * curvature)) < best.value:
            best = _FreeStep(x * stretch, value, bound, 1)
        if best.value - bound > (tol + ROUNDING) * -best.value:
            rows += [x, solve(x)]
            best, shift = _minimize_in_span(c, Q, radius, rows)
        if best.value - bound <= (tol + ROUNDING) * -best.value:
            return _FreeStep(best.x, best.value, min(bound, best.value), max(best.dim, len(rows)))
    return None


def _minimize_in_span(c: Array, Q: Factorable, radius: float, rows: list[Array]) -> tuple[_FreeStep, float]:
    """The solution of the projected problem, and its multiplier. Rounding supplies a row that a dependent one lacks."""
    packed, reflectors = lapack.dgeqrf(np.array(rows).T, overwrite_a=True)[:2]
    lift = lapack.dorgqr(packed, reflectors, overwrite_a=True)[0]
    products = Q @ lift
    eigenvalues, vectors = eigen(lift.T.dot(products))
    u, multiplier = minimize_in_ball(eigenvalues, c.dot(lift).dot(vectors), radius)
    u = vectors.dot(u)
    x = lift.dot(u)
    return _FreeStep(x, blas.ddot(x, c + products.dot(u)), -math.inf, len(rows)), multiplier


def _factor(Q: Factorable, shift: float) -> Callable[[Array], Array] | None:
    """The inverse of ``Q + shift * I``, or None unless that is shown to be positive definite."""
    if not isinstance(Q, DiagonalPlusLowRank):
        root, indefinite = lapack.dpotrf(add_to_diagonal(Q.copy(), shift).T, lower=True, clean=False, overwrite_a=True)
        return None if indefinite else lambda force: lapack.dpotrs(root, force, lower=True)[0]
    diagonal = Q.diagonal + shift
    if not diagonal[diagonal.argmin()] > 0:
        return None
    if not len(Q.core):
        return lambda force: force / diagonal
    gram_root, small = congruent_core(Q, diagonal)
    root, indefinite = lapack.dpotrf(add_to_diagonal(small, 1.0).T, lower=True, clean=False, overwrite_a=True)

    def by_woodbury(force: Array) -> Array:
        inner = lapack.dpotrs(root, blas.dtrsv(gram_root, Q.factors.dot(force / diagonal), lower=True), lower=True)[0]
        return (force - Q.core.dot(gram_root.dot(inner)).dot(Q.factors)) / diagonal

    return None if indefinite else by_woodbury
