"""Separate a point from a cone in a grown sketch.

A hyperplane that separates the two in a sketch lifts to one that separates them in the full space. Where the sketch
holds none, the residual of its answer joins it, which rules that answer out.
"""

import numpy as np
from scipy import optimize

from rtrdfo._types import Array, Matrix
from rtrdfo.membership._result import Attempt
from rtrdfo.membership._rows import length, row_lengths, unit

_RANDOM_ROWS = 2
_FEWEST_ROWS, _MOST_ROWS = 16, 48
_ROWS_SHARE = 0.03  # of the direct method's size: a sketch that fails then costs a fraction of that method
_APART = 1e-6  # a residual above this in the sketch is no rounding error


def separate(generators: Matrix, target: Array, rng: np.random.Generator) -> Attempt | None:
    """Return the nearest point in a sketch that separates, with its normal, or None if no small sketch does."""
    count, n = generators.shape
    most = min(n, _MOST_ROWS, max(_FEWEST_ROWS, int(_ROWS_SHARE * min(count, n))))
    lengths = row_lengths(generators)
    lengths[lengths == 0] = 1.0
    point = unit(target)
    basis, image = np.empty((most, n)), np.empty((most, count))
    fresh = [point, *rng.standard_normal((_RANDOM_ROWS, n))]
    for size in range(most):
        row = unit(fresh.pop(0))
        for _ in range(2):
            row = row - (basis[:size] @ row) @ basis[:size]
        if length(row) < _APART:
            break
        basis[size] = unit(row)
        image[size] = generators @ basis[size] / lengths
        if fresh and size + 1 < most:
            continue
        rows = size + 1
        try:
            weights, gap = optimize.nnls(image[:rows], basis[:rows] @ point)
        except RuntimeError:  # nnls can cycle on dependent rows
            break
        if gap > _APART:
            normal = (basis[:rows] @ point - image[:rows] @ weights) @ basis[:rows]
            return Attempt(weights / lengths * length(target), normal, rows)
        used = np.flatnonzero(weights)
        fresh.append(point - (weights / lengths)[used] @ generators[used])
    return None
