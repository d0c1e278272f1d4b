"""The value of each output at the centre, and the slopes of each constraint, pooled over iterations."""

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.derivatives.differences import Differences
from rtrdfo.search.problem.outputs import CONSTRAINTS, Outputs, Point

UNEVEN = 0.5  # of a constraint's mean curvature: the least by which that along one step is taken to differ from it


class Tracks:
    """A Kalman filter for each, with one variance for all of a constraint's slopes."""

    def __init__(self, centre: Point) -> None:
        count = centre.constraints.size
        self.z, self.values, self.variances = centre.z, centre.values, np.full(1 + count, np.inf)
        self.jacobian, self._doubts = np.zeros((count, centre.z.size)), np.full(count, np.inf)
        self._bends, self._unevenness = np.zeros(count), np.zeros(count)

    def move(self, z: Array, gradient: Array, hessian: Array) -> None:
        """Predict all at another point. The objective's change comes from its model."""
        step, self.z = z - self.z, z
        if not (square := float(step @ step)):
            return
        slope, bend = float(gradient @ step), float(step @ hessian @ step) / 2
        self.values = self.values + Outputs.join(slope + bend, self.jacobian @ step + self._bends * square / 2)
        unsure = self._doubts * square + (self._unevenness * square / 2) ** 2
        self.variances = self.variances + Outputs.join(bend**2, unsure)
        self.jacobian = self.jacobian + np.outer(self._bends, step)
        self._doubts = self._doubts + self._unevenness**2 * square / step.size

    def pool_values(self, means: Array, variances: Array) -> None:
        """Weigh the means of fresh values against what the earlier ones and the steps since then suggest."""
        trust = _trust(np.maximum(self.variances, (means - self.values) ** 2 - 9 * variances), variances)
        self.values, self.variances = means + (1 - trust) * (self.values - means), trust * variances

    def pool_slopes(self, units: Array, found: Differences, shares: Array, levels: Array) -> None:
        """`units` is square, with the probed rows first. `shares` scale the noise to the error of each slope."""
        sound = np.flatnonzero(np.isfinite(found.gradient))
        if not (sound.size and levels.size):
            return
        variances = (shares / found.offsets**2)[sound, None] * levels**2
        surprises = found.slopes[sound, CONSTRAINTS] - units[sound] @ self.jacobian.T
        weights = found.offsets[sound] ** 2 / shares[sound]
        unexplained = np.average(surprises**2 - 2 * variances, axis=0, weights=weights)
        trust = _trust(np.maximum(self._doubts, unexplained), variances)
        corrections = np.zeros((len(units), levels.size))
        corrections[sound] = trust * surprises
        self.jacobian = self.jacobian + np.linalg.solve(units, corrections).T
        self._doubts = np.average(trust * variances, axis=0, weights=weights)
        if (bent := np.isfinite(found.curvatures)).any():
            bends, weights = found.bends[bent, CONSTRAINTS], (found.offsets**2 / shares)[bent] ** 2
            noise = np.outer((found.offsets**2 / shares)[bent] ** -2, 24 * levels**2)
            least = noise.min(axis=0)
            mean = np.average(bends, axis=0, weights=weights)
            spread = np.average((bends - mean) ** 2 - noise, axis=0, weights=weights)
            trust = _trust(np.maximum((mean - self._bends) ** 2 - 4 * least, self._unevenness**2 + 1e-300), least)
            self._bends = self._bends + trust * (mean - self._bends)
            self._unevenness = np.sqrt(np.maximum(spread, (UNEVEN * self._bends) ** 2))


def _trust(doubts: Array, variances: Array) -> Array:
    """The weight of a measurement against a prediction."""
    return np.where((doubts > 0) & (doubts < np.inf), doubts / (doubts + variances), 1.0)
