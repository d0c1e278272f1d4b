"""Evidence on whether few enough directions matter for a sketch to beat whole gradients."""

import math
import statistics

from rtrdfo._types import Array

LOW = 120.0  # a rank of 8 to 40 shows as 30 to 60, since the steepest mixture leans toward the stiff directions
WINDOW = 120  # evaluations over which the gradient is watched, or a quarter of n if that is more
FALL = 0.7  # in a window, the gradient must shrink at least as fast as whole gradients would shrink it


def has_high_rank(before: Array, after: Array) -> bool:
    """Judges by the slopes of some random directions, before and after a step down them.

    If the Hessian has rank r, a step along one random direction changes the slope of another by 1/√r of its own.
    """
    change = after - before
    along = (change @ before) ** 2 / (before @ before)
    return bool((before.size - 1) * along > LOW * (change @ change - along))


class Watch:
    """Follows the slope of fresh random directions, which is in proportion to the length of the whole gradient."""

    def __init__(self, dimension: int) -> None:
        self._window = max(WINDOW, dimension // 4)
        self._due, self._level = 0, math.inf
        self._slopes: list[float] = []

    def has_stagnated(self, slope: float, nfev: int) -> bool:
        self._slopes.append(slope)
        if nfev < self._due:
            return False
        before, self._level = self._level, statistics.median(self._slopes)
        self._due, self._slopes = nfev + self._window, []
        return self._level > FALL * before
