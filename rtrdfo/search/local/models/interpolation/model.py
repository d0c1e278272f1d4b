"""Surrogates for few variables: the quadratic that changes least while it follows the nearest past points."""

import math

import numpy as np
from scipy.linalg import lapack

from rtrdfo._types import Array
from rtrdfo.search.local.derivatives.stationarity import is_stationary
from rtrdfo.search.local.model import Advice, Evidence
from rtrdfo.search.local.models.interpolation.design import ARCHIVE_REACH
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.surrogate import InterpolationSurrogate, Outcome, Proposal, Surrogate
from rtrdfo.search.local.trust_region import POOR
from rtrdfo.search.problem.outputs import OBJECTIVE
from rtrdfo.search.protocol import Search

# Prior variances of the linear, quadratic, cubic and quartic terms of the change, at the distance of the near points.
# The last two absorb what far points would otherwise force on the quadratic.
LINEAR, CUBIC, QUARTIC = 1e4, 0.03, 2e-3
NUGGET = 1e-9  # the prior variance of all higher terms
METRIC_POWER = 0.35  # distances are measured in this power of the Hessian
METRIC_FLOOR = 1e-6  # of its largest eigenvalue
RADIUS_POWER = 0.2  # the trust region is shaped by this power of the Hessian's diagonal
POINTS = 5  # in a fit, for each dimension
OUTLIER = 1e4  # a point that rises this many times as steeply as is typical is as good as ignored
AWAITED = 0.3  # of the doubts, in an asynchronous run; the rest join a later fit
SLOPED = 0.1  # the share of the slope that counts as typical


class Interpolation:
    def __init__(self, state: State) -> None:
        n = state.region.n
        self._z = state.centre.z  # where the slopes belong
        self._gradient, self._hessian = np.zeros(n), np.zeros((n, n))
        self._stretch = np.eye(n)
        self._metric = np.ones(n)
        self._doubts: list[Array] = []  # points to evaluate before the next fit
        self._covariance: tuple[Array, Array, float] | None = None
        self._idle = 0

    def fit(self, state: State) -> Search[Surrogate]:
        if self._doubts:
            state.adopt_within_walls((yield from state.evaluator.evaluate(self._doubts, AWAITED)).values())
            self._doubts = []
        self._interpolate(state)
        self._update_metrics()
        return InterpolationSurrogate(self._gradient[None], self._hessian / 2, metric=self._metric)

    def review(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        if self._take_stock(state, proposal, outcome):
            return Evidence.NO_GAIN_IN_SIGHT
        yield from ()
        return Advice(self)

    def _take_stock(self, state: State, proposal: Proposal, outcome: Outcome) -> bool:
        """After a poor step, refits and chooses the doubts. Returns whether the descent looks converged."""
        useful = outcome.gain > state.negligible
        if outcome.ratio > POOR and useful and state.radius > state.resolution:
            self._idle = 0
            return False
        if state.radius <= state.resolution:
            return True
        if outcome.point.z is not self._z or proposal.gain > 0:
            self._interpolate(state)
        self._doubts = self._find_doubts(state, state.width)
        if proposal.gain <= state.negligible and state.radius < 1e-3 and is_stationary(state, self._gradient[None]):
            return True
        if not self._doubts and proposal.gain <= state.negligible:
            self._idle += 1
            return self._idle > 2 and state.radius < 1e-4
        return False

    def _interpolate(self, state: State) -> None:
        """Kriging of what the last quadratic misses, under a polynomial kernel."""
        z, k = state.centre.z, state.region.dimension
        self._gradient = self._gradient + self._hessian @ (z - self._z)
        self._z, self._covariance = z, None
        steps, changes = state.evaluator.neighbours(state.centre, ARCHIVE_REACH)
        if not len(steps):
            return
        scaled = steps @ self._stretch
        squares = np.einsum("ij,ij->i", scaled, scaled)
        near = squares.argsort()[: POINTS * k + 4]
        unit = math.sqrt(squares[near[min(2 * k, near.size) - 1]])
        steps, scaled, squares = steps[near], scaled[near] / unit, squares[near] / unit**2
        rises = changes[near, OBJECTIVE]
        misses = rises - steps @ self._gradient - np.einsum("ij,ij->i", steps @ self._hessian, steps) / 2
        gram = scaled @ scaled.T
        kernel = gram * (LINEAR + gram * (1 + gram * (CUBIC + QUARTIC * gram)))
        variances = NUGGET * (squares**3 + squares**5) + 1e-14 * kernel.diagonal()
        if (typical := _median(np.abs(rises) / squares)) > 0:
            # A short step off a face rises far more steeply than those along it, and is no outlier for that.
            usual = typical * squares + SLOPED * norm(self._gradient) * np.sqrt(np.einsum("ij,ij->i", steps, steps))
            variances = variances + kernel.diagonal() * (rises / (OUTLIER * usual)) ** 4
        # Without the error of the values, two points that differ by rounding alone would dictate the slope.
        change = _median(np.abs(misses) / squares)
        variances += LINEAR * (1e-14 * norm(z) / unit) ** 2 + (min(state.error / change, 1e3) ** 2 if change else 0.0)
        kernel.flat[:: near.size + 1] += variances
        _, solution, failed = lapack.dposv(kernel, np.column_stack([misses, scaled]))
        if failed or not np.isfinite(solution).all():
            return
        weights, back = solution[:, 0], scaled @ self._stretch.T / unit
        self._gradient = self._gradient + LINEAR * weights @ back
        # No value reveals a skew part, so that left by the rounding of a huge early fit would stay for good.
        half = self._hessian / 2 + (back.T * weights) @ back
        self._hessian = half + half.T
        self._covariance = scaled, solution[:, 1:], unit

    def _update_metrics(self) -> None:
        values, vectors, failed = lapack.dsyev(self._hessian)
        sizes = np.abs(values)
        if failed or not 0 < sizes.max() < np.inf:
            return
        sizes = np.log(np.maximum(sizes / sizes.max(), METRIC_FLOOR))
        self._stretch = vectors * np.exp(METRIC_POWER * (sizes - sizes.sum() / sizes.size))
        diagonal = np.log(vectors**2 @ np.exp(sizes))
        self._metric = np.exp(-RADIUS_POWER * (diagonal - diagonal.sum() / diagonal.size))

    def _find_doubts(self, state: State, count: int) -> list[Array]:
        """Feasible points at the radius, in the directions along which the slope is poorly known."""
        region, z = state.region, state.centre.z
        if self._covariance is None:
            return [region.move(z, state.radius * region.hull.tangent(state.rng.standard_normal(z.size)))]
        scaled, solved, unit = self._covariance
        covariance = LINEAR * (np.eye(z.size) - LINEAR * scaled.T @ solved)
        spread = self._stretch @ covariance @ self._stretch.T
        # In the metric of the trust region, and along the hull.
        frame = region.hull.tangent(np.diag(self._metric))
        variances, vectors = np.linalg.eigh(frame @ spread @ frame.T)
        doubts: list[Array] = []
        for variance, vector in zip(variances[::-1], vectors.T[::-1], strict=True):
            step = state.radius * vector @ frame
            reach = norm(step @ self._stretch) / unit
            limit = reach**4 * unit**2
            if len(doubts) == count or not variance * state.radius**2 > limit:
                break
            step *= -1.0 if self._gradient @ step > 0 else 1.0
            end = region.move(z, step)
            if norm(end - z) < 0.9 * norm(step):
                end = max(end, region.move(z, -step), key=lambda end: (end - z) @ spread @ (end - z))
            if (end - z) @ spread @ (end - z) > 0.1 * limit:
                doubts.append(end)
        return doubts


def _median(values: Array) -> float:
    """NumPy's takes ten times as long on so few."""
    values.sort()
    return float(values[values.size // 2] + values[(values.size - 1) // 2]) / 2
