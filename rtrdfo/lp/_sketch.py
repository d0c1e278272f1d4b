"""A few combinations of the rows of a system, which every solution of the system also meets."""

import numpy as np
from scipy import sparse

from rtrdfo._types import Array, Mask
from rtrdfo.lp._polyhedron import INFINITE, Polyhedron, scale_rows

_DEPENDENT = 1e-10  # a direction with less than this share outside the basis adds only rounding


class Sketch:
    """The system ``T A x + T s = T b`` with the `kept` rows beside it, where s >= 0 is the slack of each inequality.

    T has orthonormal rows, and acts on the other rows after these are multiplied by `weights`.
    """

    def __init__(self, region: Polyhedron, kept: Mask, weights: Array) -> None:
        self._region, self._kept, self._weights = region, kept, weights
        self._projected = ~kept & (region.equal | (region.rhs * weights < INFINITE))
        self._slack = np.flatnonzero(self._projected & ~region.equal)
        self._basis = np.empty((0, region.m))
        self._image = np.empty((0, region.n))

    @property
    def dim(self) -> int:
        """The number of rows, the kept ones included."""
        return len(self._basis) + int(np.count_nonzero(self._kept))

    def add(self, directions: Array) -> bool:
        """Extend T to span the rows of `directions`, and tell whether that took a new row."""
        known = size = len(self._basis)
        basis = np.vstack([self._basis, directions * self._projected])
        for direction in basis[known:]:
            if (peak := np.abs(direction).max(initial=0.0)) == 0:
                continue
            direction /= peak
            before = np.linalg.norm(direction)
            for _ in range(2):  # the second pass removes the rounding of the first
                direction -= (basis[:size] @ direction) @ basis[:size]
            if (length := np.linalg.norm(direction)) > _DEPENDENT * before:
                basis[size] = direction / length
                size += 1
        self._basis, fresh = basis[:size], basis[known:size]
        weighted, matrix = fresh * self._weights, self._region.matrix
        # A product of matrices first copies its operand, which costs more than two products with a vector.
        images = [row @ matrix for row in weighted] if len(fresh) <= 2 else [weighted @ matrix]
        self._image = np.vstack([self._image, *images])
        return len(fresh) > 0

    def relaxation(self) -> Polyhedron:
        """The small system, with the kept rows first. Its variables are x and then the slacks."""
        region, kept, slacks = self._region, self._kept, self._slack.size
        matrix = np.hstack([self._image, self._basis[:, self._slack]]) if slacks else self._image
        rhs = self._basis @ (region.rhs * self._weights)
        equal = np.ones(rhs.size, bool)
        if kept.any():
            rows = scale_rows(region.matrix[kept], 1 / region.norms[kept])
            padded = sparse.hstack([sparse.csr_array(rows), sparse.csr_array((rows.shape[0], slacks))])
            matrix = sparse.vstack([padded, sparse.csr_array(matrix)], format="csr")
            rhs = np.concatenate([region.rhs[kept] / region.norms[kept], rhs])
            equal = np.concatenate([region.equal[kept], equal])
        lower, upper = np.append(region.lower, np.zeros(slacks)), np.append(region.upper, np.full(slacks, np.inf))
        return Polyhedron(matrix, rhs, equal, lower, upper).compact()

    def lift(self, z: Array) -> Array:
        """The multipliers of the whole system that have the same effect as the multipliers z of the relaxation."""
        own, combined = np.split(z, [z.size - len(self._basis)])
        y = combined @ self._basis * self._weights
        y[self._kept] = own / self._region.norms[self._kept]
        return y

    def residual(self, point: Array) -> Array:
        """How far a point of the relaxation is from meeting each weighted row."""
        residual = self._region.excess(point[: self._region.n]) * self._weights
        residual[self._slack] += point[self._region.n :]
        return residual
