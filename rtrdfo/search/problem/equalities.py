"""The affine set that the linear equalities leave, held by its normals and never by a basis of its own."""

from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from rtrdfo._matrices import dense
from rtrdfo._types import Array, Indices, Matrix

RANK_TOLERANCE = 1e-11  # unit rows with a smaller singular value repeat the others
MAX_DENSE_ENTRIES = 2_000_000  # up to this size, an orthonormal basis of the normals costs a second or less


class Hull:
    """Stands for the points z with ``rows @ z == targets``, for unit rows that may be dependent."""

    def __init__(self, rows: Matrix, through: Array) -> None:
        count, n = rows.shape
        self._factor = None
        if sparse.issparse(rows) and count * n > MAX_DENSE_ENTRIES:
            # This form of the normal equations stays sparse when a column is dense. Its ridge admits dependent rows.
            blocks = [[-sparse.eye_array(n), rows.T], [rows, 1e-12 * sparse.eye_array(count)]]
            self._factor = splu(sparse.block_array(blocks, format="csc"))
        else:
            rows = dense(rows)
            rows = linalg.orth(rows.T, rcond=RANK_TOLERANCE).T if rows.size else np.empty((0, n))
        self.rows: Matrix = rows
        self.targets: Array = rows @ through
        self.count: int = rows.shape[0]

    def tangent(self, vectors: Array) -> Array:
        """The part along the hull of one vector, or of each row."""
        return self._cancel(vectors, 0.0) if self.count else vectors

    def restore(self, z: Array) -> Array:
        """The nearest point of the hull."""
        return self._cancel(z, self.targets) if self.count else z

    @cached_property
    def dependent(self) -> Indices:
        """Variables that the others determine, one for each equality. Empty if finding them would take too long."""
        if self._factor is not None or not self.count:
            return np.empty(0, np.intp)
        return linalg.qr(self.rows, mode="r", pivoting=True)[1][: self.count].astype(np.intp)

    def complete(self, vectors: Array) -> Array:
        """Overwrite the dependent entries of each row, so that it lies along the hull."""
        vectors[:, self.dependent] = 0.0
        vectors[:, self.dependent] = -np.linalg.solve(self.rows[:, self.dependent], self.rows @ vectors.T).T
        return vectors

    def _cancel(self, vectors: Array, targets: Array | float) -> Array:
        if self._factor is None:
            return vectors - (vectors @ self.rows.T - targets) @ self.rows
        for _ in range(3):  # each pass removes what the ridge left
            violation = (self.rows @ vectors.T).T - targets
            vectors = vectors - self._factor.solve(np.hstack([0 * vectors, violation]).T).T[..., : vectors.shape[-1]]
        return vectors
