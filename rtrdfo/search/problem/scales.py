"""A first guess at each variable's scale, from the start and the bounds. `local.derivatives.scaling` corrects it."""

import numpy as np
from scipy import sparse

from rtrdfo._types import Array, Mask, Matrix
from rtrdfo.search.protocol import Problem

BOX_SHARE = 0.2  # a first step crosses this share of a box, so that it fits on one side at least
LOOSE_BOX_RATIO = 1e3  # a box this many times wider than the start's size only keeps the variable from running away
SIMILAR_SIZE_RATIO = 8.0  # sizes within this factor of the common one differ by chance, not by their scales
MAX_DOMINANCE = 10.0  # of one term of an equality over the sum of the others, in a step of one unit


def guess_scales(start: Array, lower: Array, upper: Array) -> tuple[Array, Mask]:
    """The scales, and which of them come from a box.

    Sizes that are alike get one scale, since a large problem cannot afford to measure each.
    """
    size = np.abs(start)
    width = upper - lower
    median = float(np.median(size[size > 0])) if 2 * np.count_nonzero(size) >= size.size else 1.0
    common = 1.0 if 1 / SIMILAR_SIZE_RATIO**2 < median < SIMILAR_SIZE_RATIO else median
    # Among n numbers of one scale, the least is about 1/n of the others by chance.
    tiny = (size > 0) & (size < 0.03 * common / size.size)
    scale = np.where(tiny | (size > SIMILAR_SIZE_RATIO * common), size, common)
    if common > 1:
        scale = np.where(size < common / SIMILAR_SIZE_RATIO**2, np.where(size > 0, size, 1.0), scale)
    boxed = width < LOOSE_BOX_RATIO * np.maximum(size, 1.0)
    by_box = boxed & ~(tiny & (width > LOOSE_BOX_RATIO * size))
    scale = np.where(by_box, BOX_SHARE * width, scale)
    if boxed.any():
        typical = np.median(scale[boxed])
        scale = np.where(boxed & (scale < 2 * typical) & (scale > typical / 4), typical, scale)
    return scale, by_box


def is_tight_box(problem: Problem) -> bool:
    """Whether the bounds say where the minimum is to be looked for, in every variable."""
    is_logged = problem.kinds()[1] & np.isfinite(problem.upper)
    return bool(
        (is_logged | (problem.upper - problem.lower < LOOSE_BOX_RATIO * np.maximum(np.abs(problem.x0), 1.0))).all()
    )


def default_scales(lower: Array, upper: Array) -> Array:
    """The units of variables whose start says nothing."""
    return np.minimum(1.0, BOX_SHARE * (upper - lower))


def limit_by_equalities(scales: Array, rows: Matrix) -> Array:
    """A variable can move only as far as the others make up for. A longer scale would lose their terms to rounding."""
    terms = sparse.coo_array(rows)
    sizes = np.abs(terms.data) * scales[terms.col]
    sums = np.bincount(terms.row, sizes)[terms.row]
    is_dominant = sizes > sums / 2
    others = np.bincount(terms.row, sizes * ~is_dominant)[terms.row]
    limited = is_dominant & (others > 0)
    scales = scales.copy()
    np.minimum.at(scales, terms.col[limited], (MAX_DOMINANCE * others / np.abs(terms.data))[limited])
    return scales


def power_of_two(scale: Array) -> Array:
    """The nearest power of two. Scaling by one changes no digit, so that bounds hold to the last bit."""
    return np.exp2(np.clip(np.round(np.log2(scale)), -900, 900))
