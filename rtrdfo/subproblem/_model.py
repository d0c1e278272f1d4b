"""The structured matrix that keeps a quadratic model affordable at any n."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack

from rtrdfo._types import Array, Matrix

EPS = float(np.finfo(float).eps)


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
        product = self.diagonal * x if x.ndim == 1 else self.diagonal[:, None] * x
        if len(self.core):
            product += self.factors.T.dot(self.core.dot(self.factors.dot(x)))  # dot has half the overhead of @
        return product

    def toarray(self) -> Array:
        return add_to_diagonal(self.factors.T.dot(self.core.dot(self.factors)), self.diagonal)


@dataclass(frozen=True, eq=False)
class Operator:
    """A symmetric matrix that is known by its products, and is never formed unless it is small."""

    n: int
    apply: Callable[[Array], Array]
    is_convex: bool  # it is known to have no negative eigenvalue

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, self.n

    def __matmul__(self, x: Array) -> Array:
        return self.apply(x) if x.ndim == 1 else np.array([self.apply(column) for column in x.T]).reshape(-1, self.n).T

    def __rmul__(self, factor: float) -> "Operator":
        return Operator(self.n, lambda x: factor * self.apply(x), self.is_convex)


Factorable: TypeAlias = DiagonalPlusLowRank | Array


def congruent_core(Q: DiagonalPlusLowRank, weights: Array) -> tuple[Array, Array]:
    """The Cholesky factor L of the factors' Gram matrix in the metric ``1 / weights``, and ``L' core L``.

    The latter has the nonzero eigenvalues of the low-rank part relative to ``diag(weights)``.
    """
    scaled = Q.factors * np.sqrt(1 / weights)
    gram = scaled.dot(scaled.T)
    # Dependent factors make the Gram matrix singular. Enlarging it can only lower a negative eigenvalue.
    add_to_diagonal(gram, 16 * len(gram) * EPS * gram.diagonal() + 1e-300)
    root, failed = lapack.dpotrf(gram.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the Gram matrix of the factors is out of range")
    return root, root.T.dot(Q.core.dot(root))


def add_to_diagonal(matrix: Array, amount: Array | float) -> Array:
    """Change a square, contiguous matrix in place, and return it."""
    diagonal = matrix.ravel("K")[:: len(matrix) + 1]
    diagonal += amount
    return matrix


def scaled(matrix: Matrix, factor: float) -> Matrix:
    if isinstance(matrix, DiagonalPlusLowRank):
        return DiagonalPlusLowRank(factor * matrix.diagonal, matrix.factors, factor * matrix.core)
    return factor * matrix
