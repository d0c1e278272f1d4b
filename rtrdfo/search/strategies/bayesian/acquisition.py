"""What the points near a centre say of the others: how much each is expected to improve on it."""

from __future__ import annotations

import numpy as np
from scipy.special import erfcx, log_ndtr

from rtrdfo._types import Array
from rtrdfo.search.archive.archive import Archive
from rtrdfo.search.archive.samples import Evaluation
from rtrdfo.search.problem.normalization import Chart
from rtrdfo.search.problem.outputs import CONSTRAINTS, OBJECTIVE
from rtrdfo.search.strategies.bayesian.gaussian_process import Kernel, Process
from rtrdfo.search.strategies.bayesian.training import TrainingSet

POINTS, LEAST_POINTS = 8, 30  # in a fit: for each variable, and beside those
MOST_POINTS, FEWEST_EACH = 300, 2.5  # where a fit grows dear, it has only enough for a square term in each variable
CLIMBING = 60  # points times steps uphill in one fit: the first fits are cheap, and their kernel has the most to learn
FAINT = 1e-3  # of the median's distance from the centre's value
NEAR_ENOUGH = 0.2  # the quantile of an equality's misses that a point should beat; a descent closes the rest


class Forecast:
    """Scores points by their expected improvement, times their chance of meeting the constraints."""

    def __init__(
        self,
        chart: Chart,
        archive: Archive,
        training: TrainingSet,
        kernels: tuple[Kernel, Kernel],
        centre: Evaluation,
        noisy: bool,
    ) -> None:
        """The `kernels` are the objective's and the one that the constraints share. Each fit improves them."""
        self._chart, (kernel, limit_kernel) = chart, kernels
        self._origin = chart.features(chart.places(centre.x))
        features = chart.features(training.places) - self._origin
        distances = features**2 @ kernel.weights[chart.owners] ** 2
        size = min(POINTS * chart.n + LEAST_POINTS, max(MOST_POINTS, int(FEWEST_EACH * chart.n)))
        self.rows = np.argsort(distances, kind="stable")[:size]
        features, values = features[self.rows], training.values[self.rows]
        values = np.where(np.isnan(values).all(axis=0), centre.values, values)
        values = np.where(np.isnan(values), np.nanmax(values, axis=0), values)  # a failure is as bad as any value
        for _ in range(min(max(CLIMBING // len(values), 1), 3)):
            self.objective = Process(features, values[:, [OBJECTIVE]], chart.owners, kernel)
            kernel.climb(self.objective.likelihood_gradient())
        if awaited := archive.awaited():  # they are believed to turn out as predicted, or no better
            more = chart.features(chart.places(np.array(awaited))) - self._origin
            guesses = np.maximum(self.objective.expand(self.objective.predict(more)[0]), values[:, OBJECTIVE].min())
            both = np.vstack([features, more]), np.vstack([values[:, [OBJECTIVE]], guesses])
            self.objective = Process(*both, chart.owners, kernel)
        self.weights, self._spread = kernel.weights, float(np.median(values[:, OBJECTIVE]) - centre.fun)
        self._features, self._is_feasible = features, not archive.ranking.infeasibility(centre.values)
        self._goal = self.objective.compress(centre.fun)
        if noisy:
            self._goal = self.objective.predict(0 * self._origin[None])[0][0]
        self.limits: Process | None = None
        if (outputs := archive.outputs).constraints:
            limits = values[:, CONSTRAINTS]
            self.limits = Process(features, limits, chart.owners, limit_kernel)
            limit_kernel.climb(self.limits.likelihood_gradient())
            self._is_inequality = outputs.is_inequality
            self._tolerances = np.where(outputs.is_inequality, 0.0, np.quantile(np.abs(limits), NEAR_ENOUGH, axis=0))

    def smoothed(self) -> Array:
        """The values of the `rows`, without what is taken for noise."""
        parts = [each.expand(each.predict(self._features)[0]) for each in (self.objective, self.limits) if each]
        return np.hstack(parts)

    def is_faint(self, promise: float) -> bool:
        """Whether that is an improvement of next to nothing, beside the values of the fit."""
        gain = self.objective.expand(self._goal + np.exp(promise)) - self.objective.expand(self._goal)
        return self._is_feasible and bool(gain < FAINT * self._spread)

    def promise(self, places: Array) -> Array:
        """The logarithm of the expected improvement, times the chance of meeting the constraints."""
        features = self._chart.features(places) - self._origin
        promise = np.zeros(len(places))
        if self._is_feasible:
            mean, deviation = (part[:, 0] for part in self.objective.predict(features))
            promise += np.log(deviation) + _log_improvement((self._goal - mean) / deviation)
        if self.limits:
            mean, deviation = self.limits.predict(features)
            mean, deviation = self.limits.expand(mean), self.limits.expand(mean + deviation) - self.limits.expand(mean)
            excess = np.where(self._is_inequality, mean, np.abs(mean)) - self._tolerances
            promise += log_ndtr(-excess / np.maximum(deviation, 1e-300)).sum(axis=1)
        return np.nan_to_num(promise, nan=-np.inf)


def _log_improvement(z: Array) -> Array:
    """log(phi(z) + z Phi(z)), which must still rank points far below the goal."""
    low = np.clip(z, -1e3, 5.0)
    value = -(low**2) / 2 + np.log(0.3989422804014327 + low / 2 * erfcx(-low / 2**0.5))
    return np.where(z > 5, np.log(np.maximum(z, 5.0)), value + np.minimum(z - low, 0.0))
