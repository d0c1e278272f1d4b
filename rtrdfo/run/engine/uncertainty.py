"""The inverse of J'J within the active constraints, and the parameters for which there is none."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from rtrdfo._matrices import dense, rescale, row_lengths
from rtrdfo._types import Array, Indices, Mask, Matrix
from rtrdfo.search.protocol import FitJacobian

CLEAR = 3.0  # errors of the Jacobian by which a singular value must stand out, for the data to fix its direction
LOOSE = 1e-6  # the squared share of a parameter in the directions that they do not fix, above which it is undetermined
DENSE = 1_000_000  # entries up to which a sparse Jacobian gets the more accurate, dense treatment
RIDGE = 1e-13  # on the unit diagonal of a sparse J'J: the least that its factors resolve
BLOCK = 2_000_000  # numbers in the columns of the inverse that are held at a time


@dataclass(frozen=True, eq=False)
class Spread:
    """For residuals of variance 1. Parameters on a bound are held there."""

    variances: Array  # infinite where undetermined or on a bound
    undetermined: Mask
    rank: int
    _free: Indices
    _inverse: _Factored | _Normal | None

    def covariance(self) -> Array:
        """A new array."""
        n, is_unknown = self.variances.size, np.isinf(self.variances)
        covariance = np.zeros((n, n))
        for part, columns in self._inverse.columns() if self._inverse else ():
            covariance[np.ix_(self._free, self._free[part])] = columns
        covariance[is_unknown], covariance[:, is_unknown] = np.inf, np.inf
        return covariance


def find_spread(jacobian: FitJacobian) -> Spread:
    """Rows that are known only along some directions are left out, which can only make an error larger."""
    n, free = jacobian.sides.size, np.flatnonzero(jacobian.sides == 0)
    variances, undetermined, matrix = np.full(n, np.inf), jacobian.sides == 0, jacobian.matrix
    if matrix is None or not free.size:
        return Spread(variances, undetermined, len(jacobian.right), free, None)
    matrix, normals = matrix[:, free], jacobian.normals[:, free]
    is_large = sparse.issparse(matrix) and matrix.shape[0] * free.size > DENSE
    with np.errstate(all="ignore"):
        inverse = (
            _Normal(matrix, normals) if is_large else _Factored(dense(matrix), dense(normals), jacobian.errors[free])
        )
    undetermined[free] = inverse.looseness > LOOSE
    variances[free] = np.where(undetermined[free], np.inf, inverse.variances)
    return Spread(variances, undetermined, inverse.rank, free, inverse)


class _Factored:
    """By the singular values of a dense Jacobian, in units that give every column the same error."""

    def __init__(self, matrix: Array, normals: Array, errors: Array) -> None:
        errors = np.where(errors > 0, errors, 1.0)
        lengths = np.maximum(row_lengths(matrix.T), errors)
        normals = _unit_rows(normals / errors)
        tangents = linalg.null_space(normals) if len(normals) else np.eye(errors.size)
        _, values, right = np.linalg.svd(matrix / errors @ tangents, full_matrices=len(matrix) < tangents.shape[1])
        self.rank = int(np.count_nonzero(values > CLEAR))
        directions = right @ tangents.T
        # Shares are of the change that each parameter makes in the residuals.
        loose = np.linalg.qr((directions[self.rank :] * lengths / errors).T)[0]
        self.looseness = np.sum(loose**2, axis=1)
        self._roots = directions[: self.rank] / values[: self.rank, None] / errors
        self.variances = np.sum(self._roots**2, axis=0)

    def columns(self) -> Iterator[tuple[slice, Array]]:
        yield slice(None), self._roots.T @ self._roots


class _Normal:
    """By sparse factors of J'J plus a ridge. What the ridge alone holds in place is undetermined."""

    def __init__(self, matrix: Matrix, normals: Matrix) -> None:
        lengths = row_lengths(sparse.csr_array(matrix.T))
        self._units = 1 / np.where(lengths > 0, lengths, 1.0)
        matrix, normals = rescale(matrix, columns=self._units), _unit_rows(rescale(normals, columns=self._units))
        n, count = lengths.size, normals.shape[0]
        blocks = [
            [matrix.T @ matrix + RIDGE * sparse.eye_array(n), normals.T],
            [normals, -RIDGE * sparse.eye_array(count)],
        ]
        self._system = sparse.block_array(blocks, format="csc")
        self.variances, self.looseness, loose = np.empty(n), np.empty(n), 0.0
        for part, columns in self._solve():
            diagonal = np.diagonal(columns[part])
            self.variances[part] = np.maximum(diagonal, 0.0) * self._units[part] ** 2
            self.looseness[part] = RIDGE**2 * np.einsum("ij,ij->j", columns, columns)
            loose += RIDGE * diagonal.sum()
        self.rank = n - count - round(loose)

    def columns(self) -> Iterator[tuple[slice, Array]]:
        for part, columns in self._solve():
            yield part, columns * self._units[:, None] * self._units[part]

    def _solve(self) -> Iterator[tuple[slice, Array]]:
        n, size = self._units.size, self._system.shape[0]
        factors = splu(self._system, "MMD_AT_PLUS_A", diag_pivot_thresh=1e-3, options={"SymmetricMode": True})
        for first in range(0, n, width := max(BLOCK // size, 1)):
            count = min(width, n - first)
            yield slice(first, first + count), factors.solve(np.eye(size, count, -first, order="F"))[:n]


def _unit_rows(rows: Matrix) -> Matrix:
    lengths = row_lengths(rows)
    return rescale(rows[lengths > 0], rows=1 / lengths[lengths > 0])
