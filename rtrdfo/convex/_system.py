"""A linear system ``Ax = b``, and the shorter one that has the same residual for every x."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from rtrdfo._checks import as_matrix, as_vector
from rtrdfo._matrices import dense
from rtrdfo._types import Array, Matrix

_GRAM_RCOND = 1e-8  # the Cholesky factor of the Gram matrix then distorts a residual by about 1e-8 of itself
_WIDEST_SPARSE = 2000  # a dense triangle wider than this costs the conic solver more than sparse rows do


class System(NamedTuple):
    """Rows that stand for those of a taller system. `lift` carries a vector over these rows back to those."""

    A: Matrix
    b: Array
    lift: Callable[[Array], Array]


def as_system(A: Matrix, b: ArrayLike) -> tuple[Matrix, Array]:
    A = as_matrix("A", A)
    if 0 in A.shape:
        raise ValueError(f"A: needs a row and a column at least, got shape {A.shape}")
    return A, as_vector("b", b, A.shape[0])


def check_projection(projection: str, choices: Sequence[str]) -> None:
    if projection not in choices:
        raise ValueError(f"projection: expected one of {', '.join(choices)}, got {projection!r}")


def compress(A: Matrix, b: Array) -> System:
    """Replace a tall system by n + 1 triangular rows, without changing ``|Ax - b|``. Any other is left as it is."""
    m, n = A.shape
    if m <= n + 1 or (sparse.issparse(A) and (n > _WIDEST_SPARSE or A.nnz < n * n / 2)):
        return System(A, b, np.asarray)
    if (factor := _gram_factor(A)) is not None:
        return _from_factor(A, b, factor)
    if sparse.issparse(A):
        return System(A, b, np.asarray)
    q, r = linalg.qr(np.column_stack([A, b]), mode="economic", overwrite_a=True, check_finite=False)
    return System(r[:, :n], r[:, n], q.dot)


def _gram_factor(A: Matrix) -> Array | None:
    """The R of ``A = QR`` by Cholesky, which is several times quicker than QR, or None where that loses digits."""
    gram = dense(A.T @ A)
    lengths = np.sqrt(gram.diagonal())
    if not lengths.all():
        return None
    gram = gram / np.outer(lengths, lengths)
    factor, failed = linalg.lapack.dpotrf(gram)
    if failed or linalg.lapack.dpocon(factor, np.abs(gram).sum(axis=0).max())[0] < _GRAM_RCOND:
        return None
    return factor * lengths


def _from_factor(A: Matrix, b: Array, factor: Array) -> System:
    """Split the residual into ``R(x - best)`` and the part of b that no x can reach."""
    best = linalg.cho_solve((factor, False), A.T @ b)
    best += linalg.cho_solve((factor, False), A.T @ (b - A @ best))
    unreached = b - A @ best
    length = np.linalg.norm(unreached)

    def lift(y: Array) -> Array:
        return A @ linalg.solve_triangular(factor, y[:-1]) + y[-1] * unreached / (length or 1.0)

    return System(np.vstack([factor, np.zeros(len(best))]), np.append(factor @ best, length), lift)
