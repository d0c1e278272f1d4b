"""Checks of the arguments that the public functions share."""

import numpy as np
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator

from rtrdfo._checks import as_matrix, as_positive, as_vector
from rtrdfo._types import Array, Matrix
from rtrdfo.projections import FAMILIES
from rtrdfo.subproblem._model import DiagonalPlusLowRank
from rtrdfo.subproblem._problem import length

# Wide enough for an operator that computes in float32.
_ASYMMETRY = 1e-4


def check_model(c: object, Q: Matrix) -> tuple[Array, Matrix]:
    """`c` as a vector, and the symmetric part of `Q`, which is all that ``x'Qx`` depends on."""
    vector = as_vector("c", c)
    n = len(vector)
    if not n:
        raise ValueError("c: expected at least one variable, got none")
    if Q is None:
        return vector, None
    if isinstance(Q, DiagonalPlusLowRank):
        factors = as_matrix("Q.factors", Q.factors, columns=n)
        core = as_matrix("Q.core", Q.core, factors.shape[0], factors.shape[0])
        if not (isinstance(factors, np.ndarray) and isinstance(core, np.ndarray)):
            raise TypeError("Q: the factors and the core must be dense arrays")
        return vector, DiagonalPlusLowRank(as_vector("Q.diagonal", Q.diagonal, n), factors, _symmetric_part(core))
    if isinstance(Q, LinearOperator):
        return vector, _check_operator(Q, n)
    return vector, _symmetric_part(as_matrix("Q", Q, n, n))


def _symmetric_part(matrix: Matrix) -> Matrix:
    half = 0.5 * matrix
    return half + half.T


def _check_operator(Q: LinearOperator, n: int) -> LinearOperator:
    if Q.shape != (n, n):
        raise ValueError(f"Q: expected shape {(n, n)}, got {Q.shape}")
    u, v = np.random.default_rng(0).standard_normal((2, n))
    Qu, Qv = as_vector("(Q @ v)", Q @ u, n), as_vector("(Q @ v)", Q @ v, n)
    if abs(v @ Qu - u @ Qv) > _ASYMMETRY * (length(Qu) + length(Qv)):
        raise ValueError("Q: the operator is not symmetric; pass (Q + Q.T) / 2, which gives the same model")
    return Q


def check_rows(name: str, rows: object, side_name: str, side: object, n: int | None) -> tuple[Matrix, Array | None]:
    if rows is None and side is None:
        return None, None
    if rows is None or side is None:
        missing, given = (name, side_name) if rows is None else (side_name, name)
        raise ValueError(f"{missing}: is None, but {given} is given; pass both or neither")
    matrix = as_matrix(name, rows, columns=n)
    return matrix, as_vector(side_name, side, matrix.shape[0])


def check_bounds(bounds: Matrix, n: int) -> tuple[Array | None, Array | None]:
    if bounds is None:
        return None, None
    if isinstance(bounds, Bounds):
        sides = [np.full(n, side.item()) if side.size == 1 else side for side in (bounds.lb, bounds.ub)]
    else:
        pairs = np.array(bounds, dtype=object)
        if pairs.shape != (n, 2):
            raise ValueError(f"bounds: expected a Bounds or {n} (low, high) pairs, got shape {pairs.shape}")
        sides = [[absent if x is None else x for x in pairs[:, i]] for i, absent in enumerate((-np.inf, np.inf))]
    lower = as_vector("bounds: lower", sides[0], n, allow_infinite=True)
    upper = as_vector("bounds: upper", sides[1], n, allow_infinite=True)
    for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
        raise ValueError(f"bounds: no number lies between lower[{i}] = {lower[i]} and upper[{i}] = {upper[i]}")
    return lower, upper


def check_family(projection: str) -> str:
    if projection not in FAMILIES:
        raise ValueError(f"projection: expected one of {', '.join(FAMILIES)}; got {projection!r}")
    return projection


def check_eps(eps: object) -> float:
    number = as_positive("eps", eps, allow_zero=True)
    if number >= 1:
        raise ValueError(f"eps: must be below 1, got {number}")
    return number
