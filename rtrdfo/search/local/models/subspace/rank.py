"""Evidence on whether few enough directions matter for a random subspace to beat full gradients."""

import math
import statistics

from rtrdfo._types import Array

# A rank of 8 to 40 shows as 30 to 60, since the steepest combination leans toward the stiff directions.
MAX_LOW_RANK = 120.0
MIN_WINDOW = 120  # evaluations over which the gradient is watched, or a quarter of n if that is more
MIN_GRADIENT_DECAY = 0.7  # in a window, the gradient must shrink at least as fast as full gradients would shrink it


def has_high_rank(before: Array, after: Array) -> bool:
    """Judges by the derivatives of some random directions, before and after a step down them.

    If the Hessian has rank r, a step along one random direction changes the derivative along another by 1/√r as much.
    """
    change = after - before
    along = (change @ before) ** 2 / (before @ before)
    return bool((before.size - 1) * along > MAX_LOW_RANK * (change @ change - along))


class StagnationTest:
    """Follows the derivatives along new random directions, which are in proportion to the length of the gradient."""

    def __init__(self, dimension: int) -> None:
        self._window = max(MIN_WINDOW, dimension // 4)
        self._due = 0
        self._level = math.inf
        self._derivatives: list[float] = []

    def has_stagnated(self, slope: float, nfev: int) -> bool:
        self._derivatives.append(slope)
        if nfev < self._due:
            return False
        before = self._level
        self._level = statistics.median(self._derivatives)
        self._due = nfev + self._window
        self._derivatives = []
        return self._level > MIN_GRADIENT_DECAY * before
