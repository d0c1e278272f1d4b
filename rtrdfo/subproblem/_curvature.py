"""A diagonal matrix that lies below Q, which turns any multipliers into a lower bound."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal, lapack

from rtrdfo._matrices import dense
from rtrdfo._types import Array, Matrix
from rtrdfo.subproblem._ball import eigen
from rtrdfo.subproblem._model import EPS, DiagonalPlusLowRank, Operator, add_to_diagonal, congruent_core
from rtrdfo.subproblem._problem import length

# Up to this size, a Cholesky factorization that proves the floor takes well under a second.
MAX_FACTORED = 3000
_LANCZOS_STEPS_BEFORE_PROOF = 30
# Those steps find the least eigenvalue within a factor of 2 only if it is above this share of the largest.
_RESOLVED = 0.005
# With these, an estimate is about 1% of the spread of the eigenvalues below the least one.
_LANCZOS_STEPS_WITHOUT_PROOF = 100
_FAILURE_PROBABILITY = 1e-6
# The search for the shift that makes Q convex converges superlinearly, and every iterate is valid.
_MAX_SHIFTS = 8


class Floor(NamedTuple):
    """``Q - diag(diagonal)`` is positive semidefinite. Q curves down along `descent`, if that is not None."""

    diagonal: Array
    descent: Array | None = None
    failure_probability: float = 0.0


def curvature_floor(Q: Matrix, rng: np.random.Generator) -> Floor:
    if isinstance(Q, DiagonalPlusLowRank):
        return _structured_floor(Q)
    if isinstance(Q, Operator) and Q.is_convex:
        return Floor(np.zeros(Q.n))
    if sparse.issparse(Q):
        # Gershgorin's floor costs one pass, and suits the diagonally dominant matrices that are often sparse.
        dominance = Q.diagonal() + np.abs(Q.diagonal()) - abs(Q).sum(axis=1)
        if dominance.min() >= -16 * EPS * Q.diagonal().max():
            return Floor(dominance)
    if isinstance(Q, np.ndarray) or (sparse.issparse(Q) and Q.shape[0] <= MAX_FACTORED):
        return _factored_floor(dense(Q), rng)
    return _estimated_floor(Q, rng)


def _structured_floor(Q: DiagonalPlusLowRank) -> Floor:
    least = float(Q.diagonal.min())
    if not np.count_nonzero(Q.core):
        return Floor(Q.diagonal, (Q.diagonal == least).astype(float) if least < 0 else None)
    shift = 0.0
    if least <= 0:
        scale = np.abs(Q.diagonal).max() + np.abs((Q.core @ Q.factors) * Q.factors).sum(axis=0).max()
        shift = -1.001 * least + max(1e-10 * scale, 1e-150)
    descent = (Q.diagonal == least).astype(float) if least < 0 else None
    for _ in range(_MAX_SHIFTS):
        weights = Q.diagonal + shift
        ratio, direction = _least_ratio(Q, weights)
        floor = ratio * weights - shift
        # The Rayleigh quotient is above the least eigenvalue, and nearer to it than the last shift was.
        if direction is None or not (quotient := float(direction.dot(Q @ direction))) < 0:
            break
        descent, shift = direction, max(shift, -1.001 * quotient)
    return Floor(floor, descent)


def _least_ratio(Q: DiagonalPlusLowRank, weights: Array) -> tuple[float, Array | None]:
    """The largest t <= 1 with ``diag(weights) + low rank >= t * diag(weights)``; if t < 0, a unit vector at fault."""
    root, small = congruent_core(Q, weights)
    ratio = 1 + float(lapack.dsyevr(small, compute_v=False, range="I", iu=1)[0][0])
    if ratio > 0:
        return min(ratio, 1.0), None
    # The Gram matrix squares the condition of the factors, so a QR factorization has the last word.
    root = np.triu(lapack.dgeqrf((Q.factors / np.sqrt(weights)).T)[0][: len(Q.core)]).T
    values, vectors = eigen(root.T @ Q.core @ root)
    ratio = min(1 + float(values[0]), 1.0)
    if ratio >= 0:
        return ratio, None
    direction = Q.core @ (root @ vectors[:, 0]) @ Q.factors / weights
    return ratio, direction / length(direction)


def _factored_floor(Q: Array, rng: np.random.Generator) -> Floor:
    """Guess the least eigenvalue, then lower the guess until a Cholesky factorization succeeds."""
    n = len(Q)
    values, vector = _lanczos(Q, _LANCZOS_STEPS_BEFORE_PROOF, rng)
    least, rounding = float(values[0]), n * EPS * float(np.abs(values).max()) + 1e-150
    shares = (0.5, 0.01) if least > _RESOLVED * values[-1] else (0.01,)
    guesses = [share * least for share in shares] + [-rounding] if least > 2 * rounding else []
    guesses += [min(least, 0.0) - (0.002 * abs(least) + rounding) * 8.0**power for power in range(20)]
    for guess in guesses:
        if not lapack.dpotrf(add_to_diagonal(Q.copy(), -guess).T, lower=True, overwrite_a=True, clean=False)[1]:
            return Floor(np.full(n, guess), vector if least < -rounding else None)
    raise np.linalg.LinAlgError("no shift makes Q positive definite")


def _estimated_floor(Q: Matrix, rng: np.random.Generator) -> Floor:
    """From a random start, k Lanczos steps miss an extreme eigenvalue by more than the share e of the spread
    with probability at most ``1.648 sqrt(n) exp(-sqrt(e) (2k - 1))``.
    """
    n, steps = Q.shape[0], _LANCZOS_STEPS_WITHOUT_PROOF
    values, vector = _lanczos(Q, steps, rng)
    miss = (math.log(2 * 1.648 * math.sqrt(n) / _FAILURE_PROBABILITY) / (2 * steps - 1)) ** 2
    spread = (values[-1] - values[0]) / (1 - 2 * miss)
    descent = vector if values[0] < -n * EPS * spread else None
    return Floor(np.full(n, values[0] - miss * spread), descent, _FAILURE_PROBABILITY)


def _lanczos(Q: Matrix, steps: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Rising Ritz values, and the vector of the least."""
    n = Q.shape[0]
    basis = np.empty((min(steps, n), n))
    diagonal: list[float] = []
    beside: list[float] = []
    vector = rng.standard_normal(n)
    for count in range(1, len(basis) + 1):
        basis[count - 1] = vector / length(vector)
        product = Q @ basis[count - 1]
        diagonal.append(basis[count - 1] @ product)
        vector = product - (basis[:count] @ product) @ basis[:count]
        vector -= (basis[:count] @ vector) @ basis[:count]
        beside.append(length(vector))
        if not beside[-1] > 1e-13 * length(product):
            break
    values, vectors = eigh_tridiagonal(diagonal, beside[:-1], check_finite=False)
    return values, vectors[:, 0] @ basis[: len(values)]
