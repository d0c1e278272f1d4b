"""Checks and norms for a point, and for a set given by its dense or sparse rows."""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg.blas import dasum, dnrm2

from rtrdfo._checks import as_matrix, as_vector
from rtrdfo._matrices import row_lengths
from rtrdfo._types import Array, Matrix

EPS = float(np.finfo(float).eps)
_FLOAT = np.dtype(float)
_DENSE_ENTRIES = 40_000  # up to here a sparse matrix is quicker to work with as a dense one


def as_rows_and_point(name: str, rows: Matrix, point: ArrayLike) -> tuple[Matrix, Array]:
    """Check a set given by its rows, and a point of the same space."""
    rows = as_rows(name, rows)
    return rows, as_point(point, rows.shape[1])


def as_rows(name: str, rows: Matrix, n: int | None = None) -> Matrix:
    rows = as_matrix(name, rows, columns=n)
    if not rows.shape[1]:
        raise ValueError(f"{name}: has no coordinates; give an empty set the shape (0, n)")
    return rows.toarray() if sparse.issparse(rows) and math.prod(rows.shape) <= _DENSE_ENTRIES else rows


def as_point(point: Matrix, n: int) -> Array:
    """Check a dense or sparse point. A clean one is let through at once, since a search asks at every evaluation."""
    if type(point) is np.ndarray and point.dtype == _FLOAT and point.shape == (n,) and math.isfinite(dasum(point)):
        return point
    return as_vector("point", point.toarray().squeeze() if sparse.issparse(point) else point, n)


def length(vector: Array) -> float:
    """The Euclidean norm, free of overflow and underflow."""
    return float(dnrm2(vector))


def unit(vector: Array) -> Array:
    return vector / (length(vector) or 1.0)


def unit_rows(rows: Matrix) -> tuple[Matrix, Array]:
    """The rows at unit length, and what each was divided by."""
    lengths = row_lengths(rows)
    lengths[lengths == 0] = 1.0
    if not sparse.issparse(rows):
        return rows / lengths[:, None], lengths
    entries = rows.data / np.repeat(lengths, np.diff(rows.indptr))
    return sparse.csr_array((entries, rows.indices, rows.indptr), shape=rows.shape), lengths
