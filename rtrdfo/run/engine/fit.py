"""What the history of a fit has beyond that of any run."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtrdfo._loss import NORMS
from rtrdfo._matrices import rescale
from rtrdfo._poisson import fisher_factors
from rtrdfo._types import Array, Mask
from rtrdfo.run.engine.uncertainty import Spread, find_spread
from rtrdfo.run.problem.fitting import Observed
from rtrdfo.search.protocol import FitJacobian, JacobianRecord


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The residuals of a fit, and what is known of their Jacobian.

    Attributes:
        loss: Its name, or "custom".
        residuals: A row for each of the first evaluations: up to 64 MiB in a result, and 1 GiB from a checkpoint.
        best_residuals: Those of the best evaluation.
        jacobians: For each iteration, a named tuple of `way`, `probes`, `rank`, `entries` and `dense_rows`.
        observed: The data, if the run knows them, as a dict of "y" and perhaps "sigma" and "x".
        is_absolute: Whether the residuals are known to have a variance of 1, so that the errors are not rescaled.
        counts: The data of a Poisson likelihood, whose residuals are deviance residuals.
    """

    loss: str
    residuals: Array
    best_residuals: Array
    jacobians: tuple[JacobianRecord, ...]
    observed: Observed | None
    n: int
    cost: float
    slopes: FitJacobian | None
    is_fixed: Mask | np.bool_ = np.False_  # by equal bounds; a fit pickled by an earlier release has the default
    is_absolute: bool = False
    counts: Array | None = None

    def __repr__(self) -> str:
        return f"<Fit of {self.best_residuals.size} residuals>"

    @cached_property
    def stderr(self) -> Array:
        """0 for a fixed parameter; infinite for one on a bound or undetermined; NaN with no Jacobian or for a norm."""
        if self._spread is None or self.loss in NORMS:
            return np.full(self.n, np.nan)
        return np.where(self.is_fixed, 0.0, np.sqrt(_scaled(self._spread.variances, self._variance)))

    @property
    def undetermined(self) -> Mask:
        """The parameters that can move, alone or with others, and leave the residuals as they are."""
        return np.zeros(self.n, bool) if self._spread is None else self._spread.undetermined

    def covariance(self, absolute: bool = False) -> Array:
        """If `absolute`, the residuals are taken to have a variance of 1, and not the one that they show."""
        if self._spread is None or self.loss in NORMS:
            return np.full((self.n, self.n), np.nan)
        covariance = _scaled(self._spread.covariance(), 1.0 if absolute else self._variance)
        covariance[self.is_fixed] = covariance[:, self.is_fixed] = 0.0
        return covariance

    @property
    def freedom(self) -> int:
        """The number of residuals, less that of the directions which they fix."""
        return self.best_residuals.size - (self._spread.rank if self._spread else 0)

    @cached_property
    def _spread(self) -> Spread | None:
        slopes = self.slopes
        if slopes and slopes.matrix is not None and self.counts is not None:
            slopes = slopes._replace(matrix=rescale(slopes.matrix, fisher_factors(self.best_residuals, self.counts)))
        return slopes and find_spread(slopes)

    @property
    def _variance(self) -> float:
        if self.is_absolute:
            return 1.0
        return 2 * self.cost / self.freedom if self.freedom > 0 else math.inf


def _scaled(values: Array, variance: float) -> Array:
    """In place. Infinity stays, also where the data are met exactly."""
    if math.isinf(variance):
        values = np.full(values.shape, np.inf)
    return np.multiply(values, variance, out=values.copy() if values.ndim == 1 else values, where=np.isfinite(values))
