"""Operations on matrices that may be dense or sparse."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dnrm2

from rtrdfo._types import Array, Matrix

_SQUARABLE = 1e-150, 1e150


def dense(matrix: Matrix) -> Array:
    """The entries of an array, a sparse or structured matrix, or an operator."""
    if isinstance(matrix, np.ndarray):
        return matrix
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix @ np.eye(matrix.shape[1])


def stack(blocks: list[Matrix]) -> Matrix:
    """The rows of the blocks, one above the other: sparse if any block is. A lone block is not copied."""
    filled = [block for block in blocks if block.shape[0]] or blocks[:1]
    if len(filled) == 1:
        return filled[0]
    if any(map(sparse.issparse, filled)):
        return sparse.vstack([sparse.csr_array(block) for block in filled], format="csr")
    return np.concatenate(filled)


def rescale(matrix: Matrix, rows: Array | float = 1.0, columns: Array | float = 1.0) -> Matrix:
    """The matrix with each row and each column multiplied by its factor."""
    rows = np.reshape(rows, (-1, 1))
    if not sparse.issparse(matrix):
        return matrix * rows * columns
    m, n = matrix.shape
    left, right = np.broadcast_to(rows[:, 0], m), np.broadcast_to(columns, n)
    return sparse.csr_array(sparse.diags_array(left) @ matrix @ sparse.diags_array(right))


def row_lengths(rows: Matrix) -> Array:
    """The Euclidean norms of dense or sparse rows, free of overflow and underflow."""
    with np.errstate(over="ignore", under="ignore"):
        lengths = np.sqrt(rows.power(2).sum(axis=1) if sparse.issparse(rows) else np.einsum("ij,ij->i", rows, rows))
    extreme = np.flatnonzero((lengths < _SQUARABLE[0]) | (lengths > _SQUARABLE[1]))
    rows = rows.tocsr() if extreme.size and sparse.issparse(rows) else rows
    for i in extreme:
        entries = rows.data[rows.indptr[i] : rows.indptr[i + 1]] if sparse.issparse(rows) else rows[i]
        lengths[i] = dnrm2(entries) if entries.size else 0.0
    return lengths


def as_table(rows: Sequence[Array | None], width: int) -> Array:
    """The rows as one array, with NaN where a row is missing or short."""
    table = np.full((len(rows), width), np.nan)
    for i, row in enumerate(rows):
        if row is not None:
            table[i, : row.size] = row
    return table
