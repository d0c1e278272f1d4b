"""The structured matrix that keeps a quadratic model affordable at any n."""

from dataclasses import dataclass

import numpy as np

from rtrdfo._types import Array, Matrix


@dataclass(frozen=True, eq=False)
class DiagonalPlusLowRank:
    """The symmetric matrix ``diag(diagonal) + factors.T @ core @ factors``, which is never formed.

    `factors` is k-by-n, with any rows, and k may be 0. `core` is k-by-k and symmetric, and may be indefinite.
    """

    diagonal: Array
    factors: Array
    core: Array

    @classmethod
    def from_diagonal(cls, diagonal: Array) -> "DiagonalPlusLowRank":
        return cls(diagonal, np.empty((0, len(diagonal))), np.empty((0, 0)))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.diagonal), len(self.diagonal)

    def __matmul__(self, x: Array) -> Array:
        return (x.T * self.diagonal).T + self.factors.T @ (self.core @ (self.factors @ x))

    def toarray(self) -> Array:
        return np.diag(self.diagonal) + self.factors.T @ self.core @ self.factors


def to_dense(matrix: Matrix) -> Array:
    """The entries of an array, a sparse or structured matrix, or an operator."""
    if isinstance(matrix, np.ndarray):
        return matrix
    return matrix.toarray() if hasattr(matrix, "toarray") else matrix @ np.eye(matrix.shape[1])


def scaled(matrix: Matrix, factor: float) -> Matrix:
    if isinstance(matrix, DiagonalPlusLowRank):
        return DiagonalPlusLowRank(factor * matrix.diagonal, matrix.factors, factor * matrix.core)
    return factor * matrix
