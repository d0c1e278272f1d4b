"""The one order of better and worse points."""

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.problem.outputs import OBJECTIVE, Outputs

SAME_INFEASIBILITY = 1e-3  # the relative difference below which two infeasible ends of descents are one


class Ranking:
    """Puts feasible points first, by their values; then the others, by their infeasibility; and failures last.

    Each method takes the values of one point, and the first three also take those of many, as rows.
    """

    def __init__(self, ctol: float) -> None:
        self.ctol = ctol
        self.outputs = Outputs()  # known once an evaluation has succeeded
        self.strictness: Array | float = 1.0  # the weight of each violation, for comparing it with `ctol`
        self.scales: Array | None = None  # as in `Values`

    def violation(self, values: Array, allowance: Array | float = 0.0) -> Array:
        """The largest weighted violation of a nonlinear constraint, beyond an allowance for its noise."""
        if not self.outputs.constraints:
            return np.zeros(values.shape[:-1])
        return (self.strictness * (self.outputs.violations(values) - allowance)).max(axis=-1, initial=0.0)

    def infeasibility(self, values: Array) -> Array:
        """0 if the violations are tolerated, and else their length as shares of their scales, which has no unit."""
        if not self.outputs.constraints:
            return np.zeros(values.shape[:-1])
        shares = self.outputs.violations(values) / (1.0 if self.scales is None else self.scales)
        return np.where(self.violation(values) <= self.ctol, 0.0, np.hypot.reduce(shares, axis=-1, initial=0.0))

    def order(self, values: Array) -> Indices:
        return np.lexsort((values[:, OBJECTIVE], self.infeasibility(values)))

    def key(self, values: Array) -> tuple[float, float]:
        return float(self.infeasibility(values)) if values.size > 1 else 0.0, float(values[OBJECTIVE])

    def beats(self, values: Array, other: Array) -> bool:
        return self.key(values) < self.key(other)

    def lead(self, values: Array, other: Array, margin: float) -> float:
        """By how much one point is better than another, or 0 if their values are within the margin."""
        (ours, value) = self.key(values)
        (theirs, other_value) = self.key(other)
        if ours or theirs:
            return 0.0 if abs(theirs - ours) < SAME_INFEASIBILITY * theirs else theirs - ours
        return 0.0 if abs(other_value - value) <= margin else other_value - value
