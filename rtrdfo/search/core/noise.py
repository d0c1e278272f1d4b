"""What is known of the error in the values near the centre, beyond rounding. `measure.noise` finds it out."""

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.core.outputs import CONSTRAINTS, OBJECTIVE


class Noise:
    def __init__(self, outputs: int) -> None:
        self._levels = np.zeros(outputs)
        self._weights = np.zeros(outputs - 1)
        self._ripple = 0.0
        self._is_random = False

    @property
    def levels(self) -> Array:
        """The standard deviation of each output."""
        return self._levels

    @property
    def measured(self) -> float:
        """That of the objective; or if the noise is random, that of the Lagrangian."""
        own = float(self._levels[OBJECTIVE])
        return math.hypot(own, *self._weights * self._levels[CONSTRAINTS]) if self._is_random else own

    @property
    def level(self) -> float:
        """The same, or the size of the ripples that the surrogate passes over, if that is more."""
        return max(self.measured, self._ripple)

    @property
    def is_random(self) -> bool:
        """Whether two evaluations of one point have been seen to differ."""
        return self._is_random

    def record(self, levels: Array, is_random: bool = False) -> None:
        self._levels, self._ripple = levels, 0.0
        self._is_random |= is_random

    def blend(self, variances: Array, kept: float = 0.5, fall: float = 1.0) -> None:
        """Take in the variances of repeats. The earlier levels, times `fall`, keep that share of the weight."""
        self._levels = np.sqrt(kept * (fall * self._levels) ** 2 + (1 - kept) * variances)

    def weigh(self, multipliers: Array) -> None:
        self._weights = multipliers

    def pass_over(self, ripple: float) -> None:
        self._ripple = ripple

    def forget(self) -> None:
        self.record(np.zeros(self._levels.size))
