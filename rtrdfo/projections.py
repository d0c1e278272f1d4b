"""Random linear maps that nearly keep lengths, and the number of rows that a tolerance needs.

The families are those of chapter 2 of Vu, *Random projection for high-dimensional optimization*.
Each is scaled so that the mean of ``|Px|²`` is ``|x|²``.
"""

import math
from abc import ABC, abstractmethod
from bisect import bisect_left

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, sparse, special

from rtrdfo._checks import as_count, as_probability
from rtrdfo._types import Array, Matrix, Seed

__all__ = ["FAMILIES", "Projection", "draw", "rows_needed"]

FAMILIES = ("gaussian", "orthogonal", "rademacher", "achlioptas", "fast")
_ORTHOGONAL_ROWS = ("orthogonal", "fast")
_SIGNS = 4
_STREAM = 2_147_483_650  # any key far from those that `SeedSequence.spawn` hands out
_BLOCK_ENTRIES = 1 << 20  # the fast transform works on 8 MB at a time, however wide its operand


class Projection(ABC):
    """A linear map P from n dimensions to ``rows``, as returned by `draw`. Its shape is ``(rows, n)``."""

    shape: tuple[int, int]

    def apply(self, x: Matrix) -> Array:
        """Return ``P @ x`` as a dense array, for a vector or a dense or sparse matrix with n rows."""
        return self._apply(_operand("x", x, self.shape[1]))

    def lift(self, u: Matrix) -> Array:
        """Return ``P.T @ u`` as a dense array, for a vector or a matrix with as many rows as P."""
        u = _operand("u", u, self.shape[0])
        return self._lift(u.toarray() if sparse.issparse(u) else u)

    def toarray(self) -> Array:
        """Return P as a new dense array."""
        return self._lift(np.eye(self.shape[0])).T

    @abstractmethod
    def _apply(self, x: Matrix) -> Array: ...

    @abstractmethod
    def _lift(self, u: Array) -> Array: ...


class _Stored(Projection):
    """A projection held as its matrix."""

    def __init__(self, matrix: Array) -> None:
        self.shape = (matrix.shape[0], matrix.shape[1])
        self._matrix = matrix

    def toarray(self) -> Array:
        return self._matrix.copy()

    def _apply(self, x: Matrix) -> Array:
        return self._matrix @ x

    def _lift(self, u: Array) -> Array:
        return self._matrix.T @ u


class _Fast(Projection):
    """Random signs, a cosine transform, then a sample of the coordinates: O(n) memory and O(n log n) time.

    The first two steps spread any vector over all coordinates, so that a sample of them is fair.
    """

    def __init__(self, rows: int, n: int, rng: np.random.Generator) -> None:
        self.shape = (rows, n)
        self._signs = rng.choice([-1.0, 1.0], n) * math.sqrt(n / rows)
        self._kept = rng.choice(n, rows, replace=False)

    def _apply(self, x: Matrix) -> Array:
        if x.ndim == 1:
            return self._transform(x)
        columns = sparse.csr_array(x.T) if sparse.issparse(x) else x.T
        image = np.empty((x.shape[1], self.shape[0]))
        step = max(1, _BLOCK_ENTRIES // self.shape[1])
        for start in range(0, len(image), step):
            image[start : start + step] = self._transform(columns[start : start + step])
        return image.T

    def _transform(self, vectors: Matrix) -> Array:
        dense = vectors.toarray() if sparse.issparse(vectors) else vectors
        return fft.dct(dense * self._signs, norm="ortho", overwrite_x=True)[..., self._kept]

    def _lift(self, u: Array) -> Array:
        spectrum = np.zeros((*u.shape[1:], self.shape[1]))
        spectrum[..., self._kept] = u.T
        return (fft.idct(spectrum, norm="ortho", overwrite_x=True) * self._signs).T


def draw(family: str, rows: int, n: int, seed: Seed = None) -> Projection:
    """Draw a ``rows``-by-``n`` projection from one of `FAMILIES`.

    "orthogonal" and "fast" have orthogonal rows of length ``sqrt(n / rows)``, so they need ``rows <= n``.
    The other three have independent entries of variance ``1 / rows``.
    """
    _check_family(family)
    rows, n = as_count("rows", rows), as_count("n", n)
    if family in _ORTHOGONAL_ROWS and rows > n:
        raise ValueError(f"rows: the {family} family has orthogonal rows, so at most n = {n} of them; got {rows}")
    rng = sketch_generator(seed)
    if family == "fast":
        return _Fast(rows, n, rng)
    matrix = _unit_variance_entries(family, rows, n, rng)
    matrix /= math.sqrt(rows)
    return _Stored(matrix)


def sketch_generator(seed: Seed) -> np.random.Generator:
    """An integer seed gets a stream of its own: data from ``default_rng(seed)`` would repeat in the sketch."""
    if isinstance(seed, int | np.integer):
        return np.random.default_rng(np.random.SeedSequence(int(seed), spawn_key=(_STREAM,)))
    return np.random.default_rng(seed)


def _unit_variance_entries(family: str, rows: int, n: int, rng: np.random.Generator) -> Array:
    if family == "gaussian":
        return rng.standard_normal((rows, n))
    if family == "orthogonal":
        q, r = np.linalg.qr(rng.standard_normal((n, rows)))
        # LAPACK's choice of signs is biased; a positive diagonal of R makes Q uniform.
        return (q * np.copysign(math.sqrt(n), r.diagonal())).T
    faces = np.array([-1.0, 1.0]) if family == "rademacher" else math.sqrt(3) * np.array([-1.0, 1, 0, 0, 0, 0])
    return faces[rng.integers(len(faces), size=(rows, n), dtype=np.uint8)]


def sparse_embedding(rows: int, n: int, rng: np.random.Generator) -> Matrix:
    """A projection with four signs in each column, as a sparse array: applying it costs four passes over the operand.

    It meets no bound of `rows_needed`, but ``|Px|²`` has the right mean, and a variance of at most ``2 |x|⁴ / rows``
    if `rows` is a multiple of four. With fewer signs a column, two large coordinates would cancel too often.
    """
    edges = np.arange(_SIGNS + 1) * rows // _SIGNS
    places = edges[:-1] + (rng.random((n, _SIGNS)) * np.diff(edges)).astype(np.intp)
    signs = (rng.integers(2, size=_SIGNS * n, dtype=np.uint8) - 0.5) * (2 / math.sqrt(_SIGNS))
    return sparse.csc_array((signs, places.ravel(), _SIGNS * np.arange(n + 1)), shape=(rows, n))


def rows_needed(
    tolerance: float, vectors: int = 1, *, failure: float = 0.01, family: str = "gaussian", n: int | None = None
) -> int:
    """Return a number of rows that keeps the squared lengths of ``vectors`` fixed vectors within ``1 ± tolerance``.

    That holds for all of them at once, except with probability ``failure``. For the distances among m points, pass
    ``m * (m - 1) // 2``. The dimension ``n`` is needed by "fast", and lowers the answer for "orthogonal". Both
    keep every length exactly at n rows, so they never need more.
    """
    _check_family(family)
    tolerance = as_probability("tolerance", tolerance)
    share = as_probability("failure", failure) / as_count("vectors", vectors)
    n = None if n is None else as_count("n", n)
    # Each tail is at most exp(-rows * (ε² / 4 - ε³ / 6)), for independent entries and for a random subspace alike.
    rows = math.ceil(math.log(2 / share) / (tolerance**2 / 4 - tolerance**3 / 6))
    if family == "gaussian":
        return 1 + bisect_left(range(1, rows), True, key=lambda k: _gaussian_failure(k, tolerance) <= share)
    if family == "orthogonal" and n is not None:
        candidates = range(1, min(rows, n))
        return 1 + bisect_left(candidates, True, key=lambda k: _orthogonal_failure(k, n, tolerance) <= share)
    if family == "fast":
        if n is None:
            raise ValueError("n: the rows that the fast family needs depend on the dimension; pass n")
        # Half of the failure goes to a coordinate whose square exceeds `peak` times the mean (Hoeffding's bound),
        # and half to an unfair sample of coordinates so bounded (Chernoff's).
        peak = 4 * math.log(4 * n / share)
        rows = math.ceil(3 * peak * math.log(4 / share) / tolerance**2)
        return min(rows, n)
    return rows


def _gaussian_failure(rows: int, tolerance: float) -> float:
    """The exact chance of distorting one vector: ``rows * |Px|² / |x|²`` is chi-squared."""
    return special.chdtr(rows, rows * (1 - tolerance)) + special.chdtrc(rows, rows * (1 + tolerance))


def _orthogonal_failure(rows: int, n: int, tolerance: float) -> float:
    """The same for a random subspace, whose share of a squared length follows a beta law."""
    law, mean = (rows / 2, (n - rows) / 2), rows / n
    return special.betainc(*law, mean * (1 - tolerance)) + special.betaincc(*law, min(1.0, mean * (1 + tolerance)))


def _check_family(family: str) -> None:
    if family not in FAMILIES:
        raise ValueError(f"family: unknown projection {family!r}; choose from {', '.join(FAMILIES)}")


def _operand(name: str, value: ArrayLike, length: int) -> Matrix:
    array: Matrix = value if sparse.issparse(value) else np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name}: expected real numbers; got {array.dtype}")
    if array.ndim not in (1, 2) or array.shape[0] != length:
        raise ValueError(f"{name}: expected a vector or a matrix with {length} rows; got shape {array.shape}")
    return array
