"""The acquisition function: the expected improvement under a Gaussian process of the points near a centre."""

from __future__ import annotations

import numpy as np
from scipy.special import erfcx, log_ndtr

from rtrdfo._types import Array
from rtrdfo.search.archive.archive import Archive
from rtrdfo.search.archive.samples import Evaluation
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE
from rtrdfo.search.problem.unit_cube import UnitCube
from rtrdfo.search.strategies.bayesian.gaussian_process import GaussianProcess, Kernel
from rtrdfo.search.strategies.bayesian.training import TrainingSet

POINTS_PER_VARIABLE = 8  # in a fit, which costs their cube
EXTRA_POINTS = 30  # beside those, for the hyperparameters
MAX_POINTS = 300  # beyond which a fit is slow
MIN_POINTS_PER_VARIABLE = 2.5  # that a large fit has even so, for a square term in each
HYPERPARAMETER_WORK = 60  # points times ascent steps in one fit: the first fits are cheap, and have the most to learn
LOW_IMPROVEMENT_SHARE = 1e-3  # of the median's distance from the centre's value
EQUALITY_QUANTILE = 0.2  # of an equality's violations, that a point should beat; a descent closes the rest


class Acquisition:
    """Scores points by their expected improvement, times their chance of meeting the constraints."""

    def __init__(
        self,
        cube: UnitCube,
        archive: Archive,
        training: TrainingSet,
        kernels: tuple[Kernel, Kernel],
        centre: Evaluation,
        noisy: bool,
    ) -> None:
        """The `kernels` are the objective's and the one that the constraints share. Each fit improves them."""
        self._cube = cube
        (kernel, limit_kernel) = kernels
        self._origin = cube.features(cube.coordinates(centre.x))
        features = cube.features(training.coordinates) - self._origin
        distances = features**2 @ kernel.weights[cube.owners] ** 2
        size = min(POINTS_PER_VARIABLE * cube.n + EXTRA_POINTS, max(MAX_POINTS, int(MIN_POINTS_PER_VARIABLE * cube.n)))
        self.rows = np.argsort(distances, kind="stable")[:size]
        features = features[self.rows]
        values = training.values[self.rows]
        values = np.where(np.isnan(values).all(axis=0), centre.values, values)
        values = np.where(np.isnan(values), np.nanmax(values, axis=0), values)  # a failure is as bad as any value
        for _ in range(min(max(HYPERPARAMETER_WORK // len(values), 1), 3)):
            self.objective = GaussianProcess(features, values[:, [OBJECTIVE]], cube.owners, kernel)
            kernel.ascend(self.objective.likelihood_gradient())
        if awaited := archive.awaited():  # they are taken to turn out as predicted, or no better
            more = cube.features(cube.coordinates(np.array(awaited))) - self._origin
            guesses = np.maximum(self.objective.expand(self.objective.predict(more)[0]), values[:, OBJECTIVE].min())
            both = np.vstack([features, more]), np.vstack([values[:, [OBJECTIVE]], guesses])
            self.objective = GaussianProcess(*both, cube.owners, kernel)
        self.weights = kernel.weights
        self._spread = float(np.median(values[:, OBJECTIVE]) - centre.fun)
        self._features = features
        self._is_feasible = not archive.ranking.infeasibility(centre.values)
        self._goal = self.objective.compress(centre.fun)
        if noisy:
            self._goal = self.objective.predict(0 * self._origin[None])[0][0]
        self.limits: GaussianProcess | None = None
        if (outputs := archive.outputs).constraints:
            limits = values[:, CONSTRAINTS]
            self.limits = GaussianProcess(features, limits, cube.owners, limit_kernel)
            limit_kernel.ascend(self.limits.likelihood_gradient())
            self._is_inequality = outputs.is_inequality
            self._tolerances = np.where(
                outputs.is_inequality, 0.0, np.quantile(np.abs(limits), EQUALITY_QUANTILE, axis=0)
            )

    def smoothed(self) -> Array:
        """The values of the `rows`, without what is taken for noise."""
        parts = [each.expand(each.predict(self._features)[0]) for each in (self.objective, self.limits) if each]
        return np.hstack(parts)

    def is_low(self, score: float) -> bool:
        """Whether that is an improvement of next to nothing, beside the values of the fit."""
        improvement = self.objective.expand(self._goal + np.exp(score)) - self.objective.expand(self._goal)
        return self._is_feasible and bool(improvement < LOW_IMPROVEMENT_SHARE * self._spread)

    def score(self, coordinates: Array) -> Array:
        """The logarithm of the expected improvement, times the chance of meeting the constraints."""
        features = self._cube.features(coordinates) - self._origin
        score = np.zeros(len(coordinates))
        if self._is_feasible:
            mean, deviation = (part[:, 0] for part in self.objective.predict(features))
            score += np.log(deviation) + _log_improvement((self._goal - mean) / deviation)
        if self.limits:
            mean, deviation = self.limits.predict(features)
            mean, deviation = self.limits.expand(mean), self.limits.expand(mean + deviation) - self.limits.expand(mean)
            violation = np.where(self._is_inequality, mean, np.abs(mean)) - self._tolerances
            score += log_ndtr(-violation / np.maximum(deviation, 1e-300)).sum(axis=1)
        return np.nan_to_num(score, nan=-np.inf)


def _log_improvement(z: Array) -> Array:
    """log(phi(z) + z Phi(z)), which must still rank points far below the goal."""
    low = np.clip(z, -1e3, 5.0)
    value = -(low**2) / 2 + np.log(0.3989422804014327 + low / 2 * erfcx(-low / 2**0.5))
    return np.where(z > 5, np.log(np.maximum(z, 5.0)), value + np.minimum(z - low, 0.0))
