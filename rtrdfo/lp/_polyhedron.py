"""The one form that every solver here works on, and the two checks that every answer must pass."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from rtrdfo._matrices import row_lengths, stack
from rtrdfo._types import Array, Mask, Matrix

TOLERANCE = 1e-12  # of a row's scale: some thousand roundings, which a long sum can collect
MARGIN = TOLERANCE / 10  # asked of a certificate; below TOLERANCE, so that no system falls between the two checks
INFINITE = 1e20  # HiGHS and Clarabel read any larger bound as none
_LONG_ROW = 1000  # entries; added one after another, more can round by TOLERANCE / 10


class Answer(NamedTuple):
    """What a solver says, unchecked. The multipliers y are nonnegative on inequalities."""

    status: str  # "optimal", "infeasible", "unbounded", "time limit" or "failed"
    x: Array = np.empty(0)
    y: Array = np.empty(0)


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """The x between `lower` and `upper` with ``matrix @ x <= rhs``, and equality in the rows marked `equal`."""

    matrix: Matrix
    rhs: Array
    equal: Mask
    lower: Array
    upper: Array

    @property
    def m(self) -> int:
        return self.rhs.size

    @property
    def n(self) -> int:
        return self.lower.size

    @cached_property
    def norms(self) -> Array:
        """The length of each row, or 1 for a zero row."""
        norms = row_lengths(self.matrix)
        return np.where(norms == 0, 1.0, norms)

    @cached_property
    def unit_rows(self) -> Matrix:
        return scale_rows(self.matrix, 1 / self.norms)

    def clip(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    def excess(self, x: Array) -> Array:
        """``matrix @ x - rhs``, with long sparse rows summed pairwise."""
        matrix = self.matrix
        if not sparse.issparse(matrix) or (counts := np.diff(matrix.indptr)).max(initial=0) <= _LONG_ROW:
            return matrix @ x - self.rhs
        sums = np.zeros(self.m)
        sums[counts > 0] = np.add.reduceat(matrix.data * x[matrix.indices], matrix.indptr[:-1][counts > 0])
        return sums - self.rhs

    def violations(self, x: Array) -> Array:
        """The distance from x to each row's half-space or hyperplane."""
        excess = self.excess(x) / self.norms
        return np.where(self.equal, np.abs(excess), np.maximum(excess, 0))

    def scales(self, x: Array, size: float = 0.0) -> Array:
        """The size of the terms that each unit row adds up at x, which was computed from numbers as large as `size`."""
        # Where all its terms should be zero, a row still sees the rounding of the other coordinates.
        floor = 1e-3 * min(1.0, max(size, np.abs(x).max()))
        return (abs(self.matrix) @ np.abs(x) + np.abs(self.rhs)) / self.norms + floor

    def contains(self, x: Array, size: float = 0.0) -> bool:
        """Whether x meets the bounds exactly, and each row to TOLERANCE of its scale."""
        if not (np.isfinite(x).all() and (self.lower <= x).all() and (x <= self.upper).all()):
            return False
        return bool((self.violations(x) <= TOLERANCE * self.scales(x, size)).all())

    def tidy(self, y: Array) -> Array:
        """Multipliers without wrong signs, and without the entries that are only rounding."""
        weights = np.where(self.equal, np.abs(y), y) * self.norms
        return np.where(weights > 1e-15 * weights.max(initial=0.0), y, 0.0)

    def slopes(self, y: Array, cost: Array | float = 0.0, *, everywhere: bool = False) -> Array:
        """``cost + matrix.T @ y``, with zero where the terms cancel to TOLERANCE.

        Unless asked for `everywhere`, that is looked at only where a bound would magnify what is left.
        """
        slopes = cost + y @ self.matrix
        exposed = np.flatnonzero(slopes if everywhere else self.corner(slopes))
        terms = np.abs(y) @ abs(self.matrix[:, exposed]) + np.broadcast_to(np.abs(cost), self.n)[exposed]
        slopes[exposed[np.abs(slopes[exposed]) <= TOLERANCE * terms]] = 0.0
        return slopes

    def dual_value(self, y: Array, cost: Array | float = 0.0) -> tuple[float, float]:
        """The least of ``cost·x + y·(matrix @ x - rhs)`` within the bounds, and the size of its terms.

        For tidy y this bounds ``cost·x`` from below over the polyhedron.
        """
        slopes = self.slopes(y, cost)
        terms = np.concatenate([slopes * self.corner(slopes), -y * self.rhs])
        return float(terms.sum()), float(np.abs(terms).sum())

    def certificate_from(self, y: Array) -> Array | None:
        """y, tidied and of length 1, if it proves the polyhedron empty (Farkas's lemma)."""
        y = self.tidy(y)
        if not y.any():
            return None
        y = y / np.abs(y).max()
        y /= np.linalg.norm(y)
        value, size = self.dual_value(y)
        return y if value > MARGIN * size else None

    def around(self, origin: Array, unit: float) -> "Polyhedron":
        """The same set in the coordinates ``(x - origin) / unit``, with rows of length 1.

        Solvers have absolute tolerances, which this turns into relative ones.
        """
        rhs = -self.excess(origin) / self.norms / unit
        return Polyhedron(self.unit_rows, rhs, self.equal, (self.lower - origin) / unit, (self.upper - origin) / unit)

    def compact(self) -> "Polyhedron":
        """The same, with a dense matrix where a sparse one is too small or too full to pay."""
        if sparse.issparse(self.matrix) and self.m * self.n <= 20_000 + 3 * self.matrix.nnz:
            return replace(self, matrix=self.matrix.toarray())
        return self

    def select(self, rows: Mask) -> "Polyhedron":
        return replace(self, matrix=self.matrix[rows], rhs=self.rhs[rows], equal=self.equal[rows])

    def bounds_as_rows(self, lower: Mask, upper: Mask) -> "Polyhedron":
        """The rows, then the chosen lower and upper bounds as further rows, over free variables."""
        identity = sparse.eye_array(self.n, format="csr")
        matrix = stack([self.matrix, -identity[lower], identity[upper]])
        rhs = np.concatenate([self.rhs, -self.lower[lower], self.upper[upper]])
        free = np.full(self.n, np.inf)
        return Polyhedron(matrix, rhs, np.pad(self.equal, (0, rhs.size - self.m)), -free, free)

    def with_column(self, column: Array) -> "Polyhedron":
        """The same rows with one more variable, which is nonnegative."""
        matrix = sparse.hstack([sparse.csr_array(self.matrix), sparse.csr_array(column[:, None])], format="csr")
        return replace(self, matrix=matrix, lower=np.append(self.lower, 0.0), upper=np.append(self.upper, np.inf))

    def corner(self, slopes: Array) -> Array:
        """Where within the bounds ``slopes·x`` is least."""
        return np.where(slopes > 0, self.lower, np.where(slopes < 0, self.upper, 0.0))


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if sparse.issparse(matrix):
        data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
        return sparse.csr_array((data, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)
    return matrix * factors[:, None]
