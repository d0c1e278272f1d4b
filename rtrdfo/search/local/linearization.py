"""A fit's linear model. Its Jacobian is a dense or sparse matrix plus one of low rank, and is never formed."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from rtrdfo._matrices import dense, rescale, row_lengths
from rtrdfo._types import Array, Matrix
from rtrdfo.search.problem.objective import FitObjective


@dataclass(frozen=True, eq=False)
class Jacobian:
    """Stands for ``matrix + left @ right``. With no matrix, nothing is known outside the orthonormal rows `right`."""

    matrix: Matrix
    left: Array
    right: Array

    @classmethod
    def from_matrix(cls, matrix: Matrix) -> Jacobian:
        return cls(matrix, np.empty((matrix.shape[0], 0)), np.empty((0, matrix.shape[1])))

    def __matmul__(self, step: Array) -> Array:
        if self.matrix is None:
            return self.left @ (self.right @ step)
        return self.matrix @ step + self.left @ (self.right @ step) if len(self.right) else self.matrix @ step

    def rmatvec(self, vector: Array) -> Array:
        """The transpose times a vector."""
        if self.matrix is None:
            return vector @ self.left @ self.right
        return self.matrix.T @ vector + vector @ self.left @ self.right if len(self.right) else self.matrix.T @ vector

    def rows(self, which: slice) -> Jacobian:
        return Jacobian(None if self.matrix is None else self.matrix[which], self.left[which], self.right)

    def scaled(self, rows: Array, columns: Array | float = 1.0) -> Jacobian:
        matrix = None if self.matrix is None else rescale(self.matrix, rows, columns)
        return Jacobian(matrix, self.left * rows[:, None], self.right * columns)

    def toarray(self) -> Array:
        return self.left @ self.right + (0.0 if self.matrix is None else dense(self.matrix))

    def column_lengths(self) -> Array:
        """The two parts have no row in common."""
        squares = np.einsum("ij,ij->j", self.left.T @ self.left @ self.right, self.right) if len(self.right) else 0.0
        return np.sqrt(np.maximum(squares + (0.0 if self.matrix is None else row_lengths(self.matrix.T) ** 2), 0.0))

    @property
    def is_sparse(self) -> bool:
        return bool(sparse.issparse(self.matrix))


@dataclass(frozen=True, eq=False)
class Linearization:
    """Models the cost after a step s by ``loss(residuals + jacobian @ s) + s @ second_order_term(s) / 2``."""

    residuals: Array
    jacobian: Jacobian
    objective: FitObjective
    # What the curvature of large residuals adds to the Hessian: ``factors.T @ diag(signs) @ factors``.
    factors: Array = field(default_factory=lambda: np.empty((0, 0)))
    signs: Array = field(default_factory=lambda: np.empty(0))

    def second_order_term(self, step: Array) -> Array:
        return (self.signs * (self.factors @ step)) @ self.factors if self.signs.size else np.zeros(step.shape)

    def reduction(self, step: Array) -> float:
        return (
            self.objective.reduction(self.residuals, self.jacobian @ step)
            - float(step @ self.second_order_term(step)) / 2
        )

    def cost_gradient(self) -> Array:
        """The cost's derivative in each residual."""
        return self.objective.gradient(self.residuals)
