"""Turn a caller's arguments into clean numbers, or raise an error that names the argument and the index.

Arrays that are already clean are returned without a copy, so treat the results as read-only.
"""

import math
import numbers

import numpy as np
from scipy import sparse

from rtrdfo._types import Array, Matrix


def as_vector(name: str, value: object, size: int | None = None, *, allow_infinite: bool = False) -> Array:
    """A float64 vector, of `size` entries if that is given. A scalar counts as one entry."""
    vector = np.atleast_1d(_as_floats(name, value))
    if vector.ndim != 1:
        raise ValueError(f"{name}: expected a vector, got an array of shape {vector.shape}")
    if size is not None and vector.size != size:
        raise ValueError(f"{name}: expected length {size}, got {vector.size}")
    _reject_entries(name, vector, np.isnan(vector) if allow_infinite else ~np.isfinite(vector))
    return vector


def as_matrix(
    name: str, value: object, rows: int | None = None, columns: int | None = None, *, check_finite: bool = True
) -> Matrix:
    """A finite float64 matrix: a CSR array if `value` is sparse, else a dense one. A vector counts as one row.

    `check_finite=False` spares a pass over a dense matrix, for a caller that will notice NaN and infinity itself.
    """
    matrix = _as_csr(name, value) if sparse.issparse(value) else _as_dense(name, value, check_finite)
    for expected, actual, axis in zip((rows, columns), matrix.shape, ("rows", "columns"), strict=True):
        if expected is not None and actual != expected:
            raise ValueError(f"{name}: expected {expected} {axis}, got shape {matrix.shape}")
    return matrix


def as_positive(name: str, value: object, *, allow_zero: bool = False, allow_infinite: bool = False) -> float:
    """A number above zero."""
    number = _as_number(name, value)
    if not (number > 0 or (allow_zero and number == 0)):
        raise ValueError(f"{name}: must be {'zero or more' if allow_zero else 'positive'}, got {number}")
    if math.isinf(number) and not allow_infinite:
        raise ValueError(f"{name}: must be finite, got {number}")
    return number


def as_probability(name: str, value: object) -> float:
    """A number strictly between 0 and 1."""
    number = _as_number(name, value)
    if not 0 < number < 1:
        raise ValueError(f"{name}: must lie strictly between 0 and 1, got {number}")
    return number


def as_count(name: str, value: object, least: int = 1) -> int:
    """An integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name}: expected an integer, got {value!r}")
    if int(value) < least:
        raise ValueError(f"{name}: must be at least {least}, got {value}")
    return int(value)


def _as_number(name: str, value: object) -> float:
    number = _as_floats(name, value)
    if number.ndim:
        raise TypeError(f"{name}: expected one number, got an array of shape {number.shape}")
    return float(number)


def _as_floats(name: str, value: object) -> Array:
    if value is None:
        raise TypeError(f"{name}: expected real numbers, got None")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name}: its rows differ in length") from error
    # NumPy would convert strings, and drop the imaginary part of complex numbers.
    if array.dtype.kind not in "biufO":
        raise TypeError(f"{name}: expected real numbers, got {value!r:.80}")
    try:
        return array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name}: expected real numbers, got {value!r:.80}") from error


def _as_dense(name: str, value: object, check_finite: bool) -> Array:
    matrix = np.atleast_2d(_as_floats(name, value))
    if matrix.ndim != 2:
        raise ValueError(f"{name}: expected a matrix, got an array of shape {matrix.shape}")
    if not check_finite:
        return matrix
    # One pass through BLAS clears a large matrix several times faster than a mask of its entries.
    with np.errstate(over="ignore", invalid="ignore"):
        row_sums = matrix @ np.ones(matrix.shape[1])
    if not np.isfinite(row_sums).all():
        _reject_entries(name, matrix, ~np.isfinite(matrix))
    return matrix


def _as_csr(name: str, value: Matrix) -> Matrix:
    if value.dtype.kind not in "biuf":
        raise TypeError(f"{name}: expected real numbers, got a sparse matrix of {value.dtype}")
    matrix = sparse.csr_array(value.reshape(1, -1) if value.ndim == 1 else value, dtype=np.float64)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    if not np.isfinite(matrix.data).all():
        entries = matrix.tocoo()
        first = np.argmin(np.isfinite(entries.data))
        raise ValueError(f"{name}[{entries.row[first]}, {entries.col[first]}] is {entries.data[first]}")
    return matrix


def _reject_entries(name: str, array: Array, bad: Matrix) -> None:
    if bad.any():
        index = np.unravel_index(np.argmax(bad), array.shape)
        raise ValueError(f"{name}[{', '.join(map(str, index))}] is {array[index]}")
