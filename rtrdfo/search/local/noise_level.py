"""What is known of the error in the values near the centre, beyond rounding. `derivatives.noise` finds it out."""

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE

DIGIT_DEVIATION = 12**-0.5  # the standard deviation of a rounding error, in units of the last digit


class Noise:
    """Holds the error of each output, as measured by probes or read from its printed digits."""

    def __init__(self, outputs: int) -> None:
        self._levels = np.zeros(outputs)
        self.digits = np.zeros(outputs)  # the value of the last printed digit of each output, where one has been seen
        self._weights = np.zeros(outputs - 1)
        self._ripple = 0.0
        self._printed = 0.0  # what the rounding of the constraints adds to the Lagrangian
        self._is_random = False

    @property
    def levels(self) -> Array:
        """The standard deviation of each output."""
        return np.maximum(self._levels, DIGIT_DEVIATION * self.digits)

    @property
    def measured(self) -> float:
        """That of the objective; or of the Lagrangian, as far as the error is random or comes from printing."""
        own = max(float(self._levels[OBJECTIVE]), DIGIT_DEVIATION * float(self.digits[OBJECTIVE]))
        if self._is_random:
            return math.hypot(own, *self._weights * self._levels[CONSTRAINTS])
        return math.hypot(own, self._printed)

    @property
    def level(self) -> float:
        """The same, or the size of the ripples that the surrogate passes over, if that is more."""
        return max(self.measured, self._ripple)

    @property
    def is_random(self) -> bool:
        """Whether two evaluations of one point have been seen to differ."""
        return self._is_random

    def record(self, levels: Array, is_random: bool = False) -> None:
        self._levels = levels
        self._ripple = 0.0
        self._is_random |= is_random

    def read(self, digits: Array) -> None:
        self.digits = digits
        self.weigh(self._weights)

    def blend(self, variances: Array, kept: float = 0.5, fall: float = 1.0) -> None:
        """Take in the variances of repeats. The earlier levels, times `fall`, keep that share of the weight."""
        self._levels = np.sqrt(kept * (fall * self._levels) ** 2 + (1 - kept) * variances)

    def weigh(self, multipliers: Array) -> None:
        self._weights = multipliers
        self._printed = DIGIT_DEVIATION * math.hypot(*multipliers * self.digits[CONSTRAINTS])

    def pass_over(self, ripple: float) -> None:
        self._ripple = ripple

    def forget(self) -> None:
        self.record(np.zeros(self._levels.size))
        self.read(np.zeros(self._levels.size))
