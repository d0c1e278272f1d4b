"""Room to probe in, near a point that may lie on many faces."""

import math

import numpy as np

from rtrdfo import lp
from rtrdfo._types import Array
from rtrdfo.search.problem.region import Region

MAX_BASE_SHIFT = 30.0  # widths in each variable; the derivatives at a base farther away say little about the centre


class Interior:
    """Finds feasible balls. It remembers the last, so each search has its own."""

    def __init__(self, region: Region) -> None:
        self._region = region
        self._ball: tuple[Array, float, float] | None = None  # its centre, its radius, and how far away it serves

    def ball_near(self, z: Array) -> tuple[Array, float]:
        """The centre and radius of a feasible ball near z: the fullness there. It is reused while it stays near."""
        region = self._region
        if region.is_box:
            radius = min(1.0, float(np.min(region.upper - region.lower)) / 2)
            return np.clip(z, region.lower + radius, region.upper - radius), radius
        if self._ball is None or np.linalg.norm(z - self._ball[0]) > self._ball[2]:
            try:
                ball = lp.inscribed_ball(**region.lp_arguments(z), near=0 * z, within=1.0)
            except ArithmeticError:
                return z, 0.0
            if ball.centre is None:
                return z, 0.0
            reach = max(4 * float(np.linalg.norm(ball.centre)), 20 * math.sqrt(region.n) * ball.radius)
            self._ball = z + ball.centre, ball.radius, reach
        return self._ball[:2]

    def shift(self, z: Array, width: float) -> Array:
        """A short step from z to where every direction has that much room.

        By convexity, going the share t of the way to the centre of a ball of radius r leaves a ball of radius t r.
        """
        middle, fullness = self.ball_near(z)
        if not (distance := math.sqrt((middle - z) @ (middle - z))) or not fullness:
            return np.zeros(z.size)
        return min(1.0, 1.01 * width / fullness, MAX_BASE_SHIFT * width * z.size**0.5 / distance) * (middle - z)
