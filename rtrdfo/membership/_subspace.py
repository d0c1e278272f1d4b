"""Membership in the span of some rows."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rtrdfo._checks import as_positive
from rtrdfo._matrices import row_lengths
from rtrdfo._types import Array, Matrix, Seed
from rtrdfo.membership._fitting import fit_freely, normal_direction
from rtrdfo.membership._result import Attempt, Membership, judge
from rtrdfo.membership._rows import as_rows_and_point, length, unit_rows
from rtrdfo.projections import sparse_embedding

_ORTHOGONAL = 1e-14  # the rounding in a product of unit vectors
_OVERSAMPLING = 2  # a sketch with twice as many rows as the basis is well conditioned on its span
_SPARE_ROWS = 8
# Factoring the whole basis is quicker below these sizes; see benchmarks/results/membership.md.
_SKETCH_FROM_VECTORS = 150
_SKETCH_FROM_RATIO = 20


def in_subspace(
    point: ArrayLike, basis: Matrix, *, tol: float = 1e-8, sketch: bool | None = None, seed: Seed = None
) -> Membership:
    """Tell whether `point` is within ``tol * |point|`` of the span of the rows of `basis`, which may be dependent.

    `sketch` forces or forbids trying a sketch first, which by default is done where it pays. Without one, and always
    for orthonormal rows, `residual` is exactly the part of the point outside the span.
    """
    basis, target = as_rows_and_point("basis", basis, point)
    allowed = as_positive("tol", tol) * length(target)
    count, n = basis.shape
    if sketch is None:
        sketch = not sparse.issparse(basis) and count >= _SKETCH_FROM_VECTORS and n >= _SKETCH_FROM_RATIO * count
    if (weights := _orthonormal_weights(basis, target)) is not None:
        return _from_best_fit(basis, weights, target, allowed)
    if (
        sketch
        and count
        and _OVERSAMPLING * count + _SPARE_ROWS < n
        and (answer := _in_sketch(basis, target, allowed, seed)).proved
    ):
        return answer
    return _from_best_fit(basis, _best_weights(basis, target), target, allowed)


def _orthonormal_weights(basis: Matrix, target: Array) -> Array | None:
    """The products with the rows, if they prove to be the best weights, as they are when the rows are orthonormal."""
    if basis.shape[0] and abs(row_lengths(basis[:1])[0] - 1) > _ORTHOGONAL:
        return None
    weights = basis @ target
    pull = basis @ (target - weights @ basis)
    return weights if (np.abs(pull) <= _ORTHOGONAL * length(target) * row_lengths(basis)).all() else None


def _best_weights(basis: Matrix, target: Array) -> Array:
    rows, lengths = unit_rows(basis)
    return fit_freely(rows, target) / lengths


def _from_best_fit(basis: Matrix, weights: Array, target: Array, allowed: float) -> Membership:
    normal = normal_direction(basis, weights, target, allowed)
    return judge(basis, target, Attempt(weights, normal, None), allowed, span=True)


def _in_sketch(basis: Matrix, target: Array, allowed: float, seed: Seed) -> Membership:
    """A member's weights are the same in the sketch, and a normal of the sketched span lifts to one of the span."""
    count, n = basis.shape
    rows = _OVERSAMPLING * count + _SPARE_ROWS
    embedding = sparse_embedding(rows, n, np.random.default_rng(seed))
    # Row by row, since SciPy would first copy the transpose of a dense basis.
    image = (basis @ embedding.T).toarray() if sparse.issparse(basis) else np.array([embedding @ row for row in basis])
    shadow = embedding @ target
    weights = _best_weights(image, shadow)
    normal = normal_direction(image, weights, shadow, allowed / 4)
    attempt = Attempt(weights, None if normal is None else embedding.T @ normal, rows)
    return judge(basis, target, attempt, allowed, span=True)
