"""Least squares over a convex set, in a sketch of the rows."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse, special
from scipy.sparse.linalg import lsmr

from rtrdfo._checks import as_positive, as_probability
from rtrdfo._matrices import dense
from rtrdfo._types import Array, Matrix, Seed
from rtrdfo.convex._conic import ConvexSet, Restriction, data_scale
from rtrdfo.convex._system import as_system, check_projection, compress
from rtrdfo.convex._width import sketch_rows, unrestricted_rows
from rtrdfo.projections import FAMILIES, draw, sketch_generator, sparse_embedding

_PROJECTIONS = ("sparse", *FAMILIES)
# Costs in multiplications of a dense Gram matrix, fitted to benchmarks/results/convex.md.
_ENTRY_COSTS = {"sparse": 100, "fast": 1000}  # of sketching one entry; a stored projection costs by its rows
_SPARSE_ENTRY = 10  # times as much for an entry of a sparse matrix
_SPARSE_COST = 200  # of one multiplication between sparse matrices


@dataclass(frozen=True)
class Fit:
    """A point `x` of the set, and its `residual` ``|Ax - b|`` in the full space.

    No point of the set has a residual under `lower_bound`, except with probability `failure`. `rows` is the size of
    the sketch; where none was used it is None, `failure` is 0 and the fit is the best.
    """

    x: Array
    residual: float
    lower_bound: float
    rows: int | None
    failure: float

    @property
    def proved(self) -> bool:
        return not self.failure


def least_squares(
    A: Matrix,
    b: ArrayLike,
    restriction: Restriction | None = None,
    *,
    tolerance: float = 0.1,
    failure: float = 0.01,
    width: float | None = None,
    projection: str = "sparse",
    sketch: bool | None = None,
    seed: Seed = None,
) -> Fit:
    """Minimize ``|Ax - b|`` over the restriction, to within a factor ``1 + tolerance`` but for a chance of `failure`.

    That promise is a theorem for the "gaussian" `projection`. It is only measured for the far quicker "sparse" one,
    and for the other families of `rtrdfo.projections`. A `width` from `gaussian_width` below ``sqrt(n)`` saves rows
    under a restriction. `sketch` forces or forbids a sketch, which by default is used where it pays; none is ever as
    tall as A.
    """
    A, b = as_system(A, b)
    tolerance, failure = as_positive("tolerance", tolerance), as_probability("failure", failure)
    check_projection(projection, _PROJECTIONS)
    m, n = A.shape
    widest = math.sqrt(n) if width is None else min(math.sqrt(n), as_positive("width", width, allow_zero=True))
    rows = (
        unrestricted_rows(n, tolerance, failure)
        if restriction is None
        else sketch_rows(widest, tolerance, failure=failure)
    )
    domain = None if restriction is None else ConvexSet(restriction, A)
    if rows + 4 < m and (sketch_pays(A, rows, projection) if sketch is None else sketch):
        return sketched_fit(A, b, domain, rows, projection, failure, sketch_generator(seed))
    x, bound = _best_fit(A, b, domain)
    residual = float(np.linalg.norm(A @ x - b))
    return Fit(x, residual, min(bound, residual), None, 0.0)


def sketch_pays(A: Matrix, rows: int, projection: str) -> bool:
    """Whether sketching, and solving the sketch, is clearly less work than solving directly."""
    m, n = A.shape
    if not sparse.issparse(A) and 2 * rows <= min(m, n):
        return True  # the conic solver, which dwarfs all else here, gets fewer rows
    entries = A.size
    direct = entries**2 / m * (_SPARSE_COST if sparse.issparse(A) else 1)
    sketched = (
        entries * _ENTRY_COSTS.get(projection, 4 * rows) * (_SPARSE_ENTRY if sparse.issparse(A) else 1) + rows * n * n
    )
    return 1.5 * sketched <= direct


def sketched_fit(
    A: Matrix, b: Array, domain: ConvexSet | None, rows: int, projection: str, failure: float, rng: np.random.Generator
) -> Fit:
    """Fit in one sketch. Its least residual is at most the best fit's, stretched, which gives the lower bound."""
    if projection == "sparse":
        rows += -rows % 4
        apply = sparse_embedding(rows, len(b), rng).dot
    else:
        apply = draw(projection, rows, len(b), rng).apply
    if projection == "gaussian":
        squared_stretch = special.chdtri(rows, failure) / rows
    else:
        variance = (5 if projection == "fast" else 2) / rows  # of the squared length of a sketched unit vector
        squared_stretch = 1 + math.sqrt(variance * (1 / failure - 1))  # Cantelli's inequality
    x, bound = _best_fit(dense(apply(A)), apply(b), domain)
    residual = float(np.linalg.norm(A @ x - b))
    return Fit(x, residual, min(bound / math.sqrt(squared_stretch), residual), rows, failure)


def _best_fit(A: Matrix, b: Array, domain: ConvexSet | None) -> tuple[Array, float]:
    """The best x, and a lower bound on its residual."""
    short = compress(A, b)
    if domain is not None:
        return domain.closest(short.A, short.b, data_scale(A, b))[:2]
    if sparse.issparse(short.A):
        x, reason = lsmr(A, b, atol=1e-14, btol=1e-14, conlim=0, maxiter=100 + 2 * min(A.shape))[:2]
        if reason >= 6:  # too ill-conditioned for an iterative method
            return _best_fit(A, b, ConvexSet(None, A))
    else:
        lengths = np.linalg.norm(short.A, axis=0)
        lengths[lengths == 0] = 1.0
        x = np.linalg.lstsq(short.A / lengths, short.b)[0] / lengths
    return x, float(np.linalg.norm(short.A @ x - short.b))
