"""The value of each output at the centre, and the derivatives of each constraint, pooled over iterations."""

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.derivatives.differences import Differences
from rtrdfo.search.problem.outputs import CONSTRAINTS, Outputs, Point

# Of a constraint's mean curvature: the least by which that along one step may differ from it.
MIN_CURVATURE_SPREAD = 0.5


class ConstraintFilter:
    """Runs a Kalman filter for each output, with one variance for all of a constraint's derivatives."""

    def __init__(self, centre: Point) -> None:
        count = centre.constraints.size
        self.z = centre.z
        self.values = centre.values
        self.variances = np.full(1 + count, np.inf)
        self.jacobian = np.zeros((count, centre.z.size))
        self._uncertainties = np.full(count, np.inf)
        self._second_derivatives = np.zeros(count)
        self._unevenness = np.zeros(count)

    def move(self, z: Array, gradient: Array, hessian: Array) -> None:
        """Predict all at another point. The objective's change comes from its model."""
        step = z - self.z
        self.z = z
        if not (square := float(step @ step)):
            return
        slope = float(gradient @ step)
        curvature = float(step @ hessian @ step) / 2
        self.values = self.values + Outputs.join(
            slope + curvature, self.jacobian @ step + self._second_derivatives * square / 2
        )
        unsure = self._uncertainties * square + (self._unevenness * square / 2) ** 2
        self.variances = self.variances + Outputs.join(curvature**2, unsure)
        self.jacobian = self.jacobian + np.outer(self._second_derivatives, step)
        self._uncertainties = self._uncertainties + self._unevenness**2 * square / step.size

    def pool_values(self, means: Array, variances: Array) -> None:
        """Weigh the means of fresh values against what the earlier ones and the steps since then suggest."""
        kalman_gain = _kalman_gain(np.maximum(self.variances, (means - self.values) ** 2 - 9 * variances), variances)
        self.values = means + (1 - kalman_gain) * (self.values - means)
        self.variances = kalman_gain * variances

    def pool_gradients(self, directions: Array, found: Differences, shares: Array, levels: Array) -> None:
        """`directions` is square, with the probed rows first. `shares` turn the noise into the error of each probe."""
        is_valid = np.flatnonzero(np.isfinite(found.gradient))
        if not (is_valid.size and levels.size):
            return
        variances = (shares / found.offsets**2)[is_valid, None] * levels**2
        innovations = found.derivatives[is_valid, CONSTRAINTS] - directions[is_valid] @ self.jacobian.T
        weights = found.offsets[is_valid] ** 2 / shares[is_valid]
        unexplained = np.average(innovations**2 - 2 * variances, axis=0, weights=weights)
        kalman_gain = _kalman_gain(np.maximum(self._uncertainties, unexplained), variances)
        corrections = np.zeros((len(directions), levels.size))
        corrections[is_valid] = kalman_gain * innovations
        self.jacobian = self.jacobian + np.linalg.solve(directions, corrections).T
        self._uncertainties = np.average(kalman_gain * variances, axis=0, weights=weights)
        if (bent := np.isfinite(found.curvatures)).any():
            second_derivatives = found.second_derivatives[bent, CONSTRAINTS]
            weights = (found.offsets**2 / shares)[bent] ** 2
            noise = np.outer((found.offsets**2 / shares)[bent] ** -2, 24 * levels**2)
            least = noise.min(axis=0)
            mean = np.average(second_derivatives, axis=0, weights=weights)
            spread = np.average((second_derivatives - mean) ** 2 - noise, axis=0, weights=weights)
            kalman_gain = _kalman_gain(
                np.maximum((mean - self._second_derivatives) ** 2 - 4 * least, self._unevenness**2 + 1e-300), least
            )
            self._second_derivatives = self._second_derivatives + kalman_gain * (mean - self._second_derivatives)
            self._unevenness = np.sqrt(np.maximum(spread, (MIN_CURVATURE_SPREAD * self._second_derivatives) ** 2))


def _kalman_gain(uncertainties: Array, variances: Array) -> Array:
    """The weight of a measurement against a prediction."""
    return np.where((uncertainties > 0) & (uncertainties < np.inf), uncertainties / (uncertainties + variances), 1.0)
