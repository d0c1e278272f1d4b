"""Evenly spaced values, as the user would write them: three steps of 0.1 are 0.3."""

from decimal import Decimal

import numpy as np
from numpy.typing import ArrayLike

from rtrdfo._types import Array

SLIP = 1e-9  # of a step: what the rounding of a bound, or of a value that was worked out by hand, can come to
EXACT = 2.0**53  # whole numbers up to this are floats


class Grid:
    """For each variable, the values ``anchor + k * step``. The anchor is its first finite limit, or else its start."""

    def __init__(self, lower: ArrayLike, upper: ArrayLike, start: ArrayLike, step: ArrayLike) -> None:
        self.step: Array = np.array(step, float, ndmin=1)
        anchor = np.where(np.isfinite(lower), lower, np.where(np.isfinite(upper), upper, start))
        is_round = (self.step == 1) & (anchor == np.rint(anchor))  # a far bound would then only cost digits
        self.anchor: Array = np.where(is_round, 0.0, anchor)
        self._shift = np.array(list(map(_shift, self.anchor.tolist(), self.step.tolist())))
        self.first: Array = np.maximum(np.ceil(self.position(lower) - SLIP), -EXACT)
        self.last: Array = np.minimum(np.floor(self.position(upper) + SLIP), EXACT)
        self._lower, self._upper = lower, upper

    def position(self, values: ArrayLike) -> Array:
        """The k of each, which is whole only on the grid."""
        return (np.asarray(values) - self.anchor) / self.step

    def value(self, k: Array) -> Array:
        values = self.anchor + k * self.step
        if self._shift.any():
            shift = np.maximum(self._shift, 1.0)
            values = np.where(self._shift > 0, np.rint(values * shift) / shift, values)
        return np.minimum(np.maximum(values, self._lower), self._upper) + 0.0  # without negative zeros

    def nearest(self, values: ArrayLike) -> Array:
        return self.value(np.minimum(np.maximum(np.rint(self.position(values)), self.first), self.last))


def _shift(anchor: float, step: float) -> float:
    """The power of ten that makes both whole, or 0 if they are whole already or have too many digits for that."""
    decimals = max(-int(Decimal(repr(number)).normalize().as_tuple().exponent) for number in (anchor, step))
    return 10.0**decimals if 0 < decimals <= 22 and max(abs(anchor), step) * 10.0**decimals < 1e12 else 0.0
