"""Gaussian width, and the number of rows that it calls for."""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from rtrdfo._checks import as_count, as_matrix, as_positive, as_probability, as_vector
from rtrdfo._types import Array, Matrix, Seed
from rtrdfo.convex._conic import ConvexSet, Restriction, data_scale
from rtrdfo.convex._system import as_system, compress
from rtrdfo.projections import sketch_generator

_MOST_ROWS = 1 << 60
_REACH = 1e-3  # how far from a point the set stands for its tangent cone: flat, yet well above the solver's error


class Width(NamedTuple):
    """A Monte Carlo estimate of a Gaussian width, and its standard error."""

    value: float
    error: float


def gaussian_width(
    A: Matrix, restriction: Restriction | None, *, at: ArrayLike | None = None, samples: int = 10, seed: Seed = None
) -> Width:
    """Estimate the mean of ``max g @ y``, for a standard Gaussian g, with one conic solve for each sample.

    With `at`, a point of the set, y runs over the unit ball's part of ``A @ K``, where K is the tangent cone there.
    At the best fit this is the width that `sketch_rows` asks for. Without `at`, y runs over ``A @ x`` for all x in the
    set, and the width is infinite if those are unbounded.
    """
    A = as_matrix("A", A)
    A = compress(*as_system(A, np.zeros(A.shape[0]))).A
    draws = sketch_generator(seed).standard_normal((as_count("samples", samples, least=2), A.shape[0]))
    domain = ConvexSet(restriction, A)
    if at is None:
        # Pairing g with -g cancels the position of the set, which would add nothing but variance.
        values = [(domain.support(g @ A) + domain.support(-g @ A)) / 2 for g in draws]
    else:
        values = _tangent_projections(domain, A, as_vector("at", at, A.shape[1]), draws)
    if math.inf in values:
        return Width(math.inf, 0.0)
    return Width(float(np.mean(values)), float(np.std(values, ddof=1)) / math.sqrt(len(values)))


def _tangent_projections(domain: ConvexSet, A: Matrix, at: Array, draws: Array) -> list[float]:
    """The length of each draw's projection on the cone, which is its largest product with the cone's unit ball."""
    centre = A @ at
    reach = _REACH * data_scale(A, centre)
    if domain.closest(A, centre, reach / _REACH).bound > reach / 100:
        raise ValueError("at: does not meet the restriction")
    step = reach / math.sqrt(len(centre))
    return [float(np.linalg.norm(A @ domain.closest(A, centre + step * g, reach).x - centre)) / step for g in draws]


def sketch_rows(width: float, tolerance: float | None = None, *, failure: float = 0.01) -> int:
    """Return the rows of a Gaussian sketch that suffice, but for `failure`, at a tangent cone of this `width`.

    With a `tolerance`, the sketched fit has a residual within ``1 + tolerance`` of the least. Without, a system with no
    solution in the set keeps none, and a system with only one gains no other (Theorem 4.1.1 of the thesis).
    """
    width = as_positive("width", width, allow_zero=True)
    failure = as_probability("failure", failure)
    if tolerance is None:
        # Gordon's theorem, on the cone widened by the direction of the residual.
        return math.ceil((width + 1 + math.sqrt(-2 * math.log(failure))) ** 2) + 1
    excess = (1 + as_positive("tolerance", tolerance)) ** 2 - 1
    deviation = math.sqrt(-2 * math.log(failure / 3))

    def suffices(rows: int) -> bool:
        # The sketch tilts the best residual toward the cone by at most `tilt`, stretches it by at most `stretch`, and
        # leaves each direction of the cone `kept` of its length. The optimality of both fits then bounds the excess
        # of the squared residual by (tilt * stretch / kept²)².
        tilt = (width + deviation) / math.sqrt(rows)
        stretch = 1 + deviation / math.sqrt(rows)
        kept = max(0.0, math.sqrt(1 - 1 / rows) - tilt)
        return (tilt * stretch) ** 2 <= excess * kept**4

    return 1 + bisect_left(range(1, _MOST_ROWS), True, key=suffices)


def unrestricted_rows(n: int, tolerance: float, failure: float) -> int:
    """As `sketch_rows` with no restriction, where the law is known: the excess is χ²(n) / χ²(rows - n + 1)."""
    share = 1 - 1 / (1 + tolerance) ** 2
    spare = range(1, _MOST_ROWS)
    return n + bisect_left(spare, True, key=lambda k: special.betaincc(n / 2, k / 2, share) <= failure)
