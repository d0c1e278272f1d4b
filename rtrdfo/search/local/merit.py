"""One number that weighs the objective against the nonlinear constraints."""

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE, Outputs

PENALTY_MARGIN = 1.5  # an exact penalty must exceed the multipliers
MAX_GRADIENT_LAG = 30.0  # times its present gradient, beyond which the earlier gradient of a constraint is forgotten
PENALTY_DECAY = 0.5  # a penalty far above its need keeps steps along a curved constraint short


class Merit:
    """Adds `penalty` times the length of the weighted violations to the objective: an exact penalty function.

    A failed point is infinitely bad.
    """

    def __init__(self, outputs: Outputs) -> None:
        self._outputs = outputs
        self.weights = np.ones(outputs.constraints)
        self.penalty = 1.0
        self.ceiling = np.inf  # on the violation. Far from the constraints, no penalty is known to be enough
        self.is_fixed = False  # the weights no longer follow the derivatives
        self._gradient_norm: Array | None = None

    def __call__(self, values: Array) -> float:
        value = float(values[OBJECTIVE])
        if self.weights.size:
            violation = self.violation(values)
            value += self.penalty * violation if violation <= self.ceiling else np.inf
        return value if value == value else np.inf

    def value(self, values: Array) -> float:
        """The merit without the ceiling on the violation."""
        return float(values[OBJECTIVE]) + self.penalty * self.violation(values)

    def violation(self, values: Array) -> float:
        return float(np.linalg.norm(self.weights * self._outputs.violations(values)))

    def gradient(self, values: Array, gradients: Array) -> Array:
        """Its gradient, from those of the outputs."""
        if not (self.weights.size and (violation := self.violation(values))):
            return gradients[OBJECTIVE]
        shares = self.weights**2 * self._outputs.violations(values) * np.sign(values[CONSTRAINTS]) / violation
        return gradients[OBJECTIVE] + self.penalty * shares @ gradients[CONSTRAINTS]

    def reweigh(self, jacobian: Array) -> None:
        """Make each weighted violation about the distance to its constraint. Slow change keeps the merit steady."""
        if self.is_fixed:
            return
        gradient_norm = np.linalg.norm(jacobian, axis=1)
        if self._gradient_norm is None:
            self._gradient_norm = np.where(gradient_norm > 0, gradient_norm, 1.0)
            self.penalty = 0.0
        else:
            kept = np.minimum(
                0.9 * self._gradient_norm, np.where(gradient_norm > 0, MAX_GRADIENT_LAG * gradient_norm, np.inf)
            )
            self._gradient_norm = np.maximum(gradient_norm, kept)
        self.weights = 1 / self._gradient_norm

    def fix_weights(self, scales: Array | None) -> None:
        """From now on each violation is judged against its scale, as the least infeasible point is."""
        scales = np.ones(self.weights.size) if scales is None else scales
        self.weights = np.linalg.norm(self.weights * scales) / np.sqrt(scales.size) / scales
        self.is_fixed = True

    def adapt(self, multipliers: Array, rise: float, repair: float, floor: float) -> None:
        """Set the penalty so that a step that raises the objective by `rise` is worth its `repair` of the violation."""
        need = max(PENALTY_MARGIN * float(np.linalg.norm(multipliers / self.weights)), floor)
        if repair > 0:
            need = max(need, 2 * rise / repair)
        self.penalty = max(need, need + PENALTY_DECAY * (self.penalty - need))
