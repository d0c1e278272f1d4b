"""A first guess at each unit, from the start and the bounds. `measure.units` corrects it."""

import numpy as np
from scipy import sparse

from rtrdfo._types import Array, Mask, Matrix
from rtrdfo.search.protocol import Problem

BOX_SHARE = 0.2  # a first step crosses this share of a box, so that it fits on one side at least
LOOSE_BOX = 1e3  # a box this many times wider than the start's size only keeps the variable from running away
SIMILAR = 8.0  # sizes within this factor of the common one differ by chance, not by their units
MAX_DOMINANCE = 10.0  # of one term of an equality over the sum of the others, in a step of one unit


def guess_units(start: Array, lower: Array, upper: Array) -> tuple[Array, Mask]:
    """The units, and which of them come from a box.

    Sizes that are alike get one unit, since a large problem cannot afford to measure each.
    """
    size, width = np.abs(start), upper - lower
    median = float(np.median(size[size > 0])) if 2 * np.count_nonzero(size) >= size.size else 1.0
    common = 1.0 if 1 / SIMILAR**2 < median < SIMILAR else median
    # Among n numbers of one scale, the least is about 1/n of the others by chance.
    tiny = (size > 0) & (size < 0.03 * common / size.size)
    unit = np.where(tiny | (size > SIMILAR * common), size, common)
    if common > 1:
        unit = np.where(size < common / SIMILAR**2, np.where(size > 0, size, 1.0), unit)
    boxed = width < LOOSE_BOX * np.maximum(size, 1.0)
    by_box = boxed & ~(tiny & (width > LOOSE_BOX * size))
    unit = np.where(by_box, BOX_SHARE * width, unit)
    if boxed.any():
        typical = np.median(unit[boxed])
        unit = np.where(boxed & (unit < 2 * typical) & (unit > typical / 4), typical, unit)
    return unit, by_box


def is_tight_box(problem: Problem) -> bool:
    """Whether the bounds say where the minimum is to be looked for, in every variable."""
    is_logged = problem.kinds()[1] & np.isfinite(problem.upper)
    return bool((is_logged | (problem.upper - problem.lower < LOOSE_BOX * np.maximum(np.abs(problem.x0), 1.0))).all())


def default_units(lower: Array, upper: Array) -> Array:
    """The units of variables whose start says nothing."""
    return np.minimum(1.0, BOX_SHARE * (upper - lower))


def limit_by_equalities(units: Array, rows: Matrix) -> Array:
    """A variable can move only as far as the others make up for. A longer unit would drown them in its rounding."""
    terms = sparse.coo_array(rows)
    sizes = np.abs(terms.data) * units[terms.col]
    sums = np.bincount(terms.row, sizes)[terms.row]
    is_dominant = sizes > sums / 2
    others = np.bincount(terms.row, sizes * ~is_dominant)[terms.row]
    limited, units = is_dominant & (others > 0), units.copy()
    np.minimum.at(units, terms.col[limited], (MAX_DOMINANCE * others / np.abs(terms.data))[limited])
    return units


def power_of_two(unit: Array) -> Array:
    """The nearest power of two. Scaling by one changes no digit, so that bounds hold to the last bit."""
    return np.exp2(np.clip(np.round(np.log2(unit)), -900, 900))
