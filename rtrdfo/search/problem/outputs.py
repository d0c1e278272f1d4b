"""The layout of what an evaluation gives: the objective, then the inequalities, then the equalities, and in a fit
the residuals.

Values have the outputs along their last axis. Derivatives and Hessians have one row, or one matrix, for each output.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Final, NamedTuple

import numpy as np

from rtrdfo._types import Array, Mask
from rtrdfo.search.protocol import Values

OBJECTIVE: Final = 0
CONSTRAINTS: Final = slice(1, None)
NO_RESIDUALS = np.empty(0)


class Point(NamedTuple):
    """Holds an evaluated point in the coordinates of a region. Its values are all NaN if it failed."""

    z: Array
    values: Array
    residuals: Array = NO_RESIDUALS

    @property
    def fun(self) -> float:
        return float(self.values[OBJECTIVE])

    @property
    def constraints(self) -> Array:
        return self.values[CONSTRAINTS]

    @property
    def vector(self) -> Array:
        """The outputs that a Jacobian has rows for: the values, or in a fit the constraints and the residuals."""
        if not self.residuals.size:
            return self.values
        return np.concatenate([self.constraints, self.residuals]) if self.values.size > 1 else self.residuals

    @property
    def failed(self) -> bool:
        return math.isnan(self.values[OBJECTIVE])

    def scaled(self, factors: Array) -> Point:
        """The same point under other scales."""
        return self._replace(z=self.z * factors)


@dataclass(frozen=True)
class Outputs:
    """Counts the outputs of each kind, and finds them in a row."""

    inequalities: int = 0  # met when <= 0
    equalities: int = 0  # met when == 0
    residuals: int = 0  # they come last in a row, and are kept apart from the values in a `Point`

    @staticmethod
    def read(sent: Values) -> tuple[Outputs, Array]:
        """The layout of what the run sent, and a row for each point."""
        parts = [part for part in (sent.inequalities, sent.equalities, sent.residuals) if part is not None]
        return Outputs(*(part.shape[1] for part in parts)), np.concatenate([sent.fun[:, None], *parts], axis=1)

    def point(self, z: Array, row: Array) -> Point:
        return Point(z, row[: self.size], row[self.size :]) if self.residuals else Point(z, row)

    def vectors(self, rows: Array) -> Array:
        """`Point.vector` of each row."""
        return rows[:, CONSTRAINTS] if self.residuals else rows

    @staticmethod
    def join(objective: float, constraints: Array) -> Array:
        return np.append(objective, constraints)

    @property
    def constraints(self) -> int:
        return self.inequalities + self.equalities

    @property
    def size(self) -> int:
        return 1 + self.constraints

    @property
    def is_inequality(self) -> Mask:
        """For each constraint."""
        return np.arange(self.constraints) < self.inequalities

    def violations(self, values: Array) -> Array:
        """How far each constraint is from being met."""
        violations = values[..., CONSTRAINTS].copy()
        violations[..., : self.inequalities] = np.maximum(violations[..., : self.inequalities], 0)
        return np.abs(violations)

    def maxcv(self, values: Array) -> float:
        return float(self.violations(values).max()) if self.constraints else 0.0
