"""Membership in the image of the positive semidefinite matrices: the semidefinite case of section 3.1 of the thesis."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rtrdfo import convex
from rtrdfo._checks import as_matrix, as_positive
from rtrdfo._types import Matrix, Seed
from rtrdfo.membership._result import Membership
from rtrdfo.membership._rows import as_point, length


def in_psd_image(
    point: ArrayLike, matrices: Iterable[Matrix], *, tol: float = 1e-6, sketch: bool | None = None, seed: Seed = None
) -> Membership:
    """Tell whether some positive semidefinite X has ``trace(matrices[i] @ X) = point[i]``, to ``tol * |point|``.

    The answer's `weights` is the matrix X. Its `separator` y makes ``sum(y[i] * matrices[i])`` negative semidefinite,
    to the accuracy of the conic solver. Only the symmetric parts of the matrices count.
    """
    tol = as_positive("tol", tol)
    flat, order = _flatten(matrices)
    target = as_point(point, flat.shape[0])
    unpack = _unpacking(order)
    packed = flat @ unpack
    # The set is a cone, so X can be scaled to be of order 1, as the conic solver needs.
    size = math.sqrt((packed**2).sum() / packed.shape[0]) or 1.0
    scale = length(target) or 1.0

    def semidefinite(x: Any) -> Any:
        return (unpack @ x).reshape((order, order), order="C") >> 0

    verdict = convex.feasible(packed / size, target / scale, semidefinite, tol=tol / 2, sketch=sketch, seed=seed)
    values, vectors = np.linalg.eigh((unpack @ verdict.x).reshape(order, order))
    weights = (vectors * np.maximum(values, 0.0)) @ vectors.T * (scale / size) * target.any()
    residual = target - flat @ weights.ravel()
    if length(residual) <= tol * scale:
        return Membership(True, length(residual), 0.0, weights, residual, None, verdict.rows)
    bound = scale * verdict.lower_bound
    return Membership(False, length(residual), bound, weights, residual, verdict.certificate, verdict.rows)


def _flatten(matrices: Iterable[Matrix]) -> tuple[Matrix, int]:
    """One row for each matrix, sparse if any of them is, and their order."""
    given = list(matrices)
    if not given:
        raise ValueError("matrices: needs at least one")
    order = as_matrix("matrices[0]", given[0]).shape[1]
    if not order:
        raise ValueError("matrices[0]: has no entries")
    rows = [as_matrix(f"matrices[{i}]", matrix, order, order).reshape(1, -1) for i, matrix in enumerate(given)]
    if any(map(sparse.issparse, rows)):
        return sparse.vstack([sparse.csr_array(row) for row in rows], format="csr"), order
    return np.vstack(rows), order


def _unpacking(order: int) -> Matrix:
    """The isometry from the upper triangle of a symmetric matrix to all its entries."""
    i, j = np.triu_indices(order)
    values = np.tile(np.where(i == j, 0.5, math.sqrt(0.5)), 2)
    places = np.concatenate([i * order + j, j * order + i]), np.tile(np.arange(len(i)), 2)
    return sparse.csr_array((values, places), shape=(order * order, len(i)))
