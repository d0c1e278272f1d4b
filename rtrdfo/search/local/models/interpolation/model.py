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
from rtrdfo.search.local.trust_region import POOR_RATIO
from rtrdfo.search.problem.outputs import OBJECTIVE
from rtrdfo.search.protocol import Search

LINEAR_VARIANCE = 1e4  # of the prior, beside 1 for the quadratic terms: so large that the data decide the gradient
CUBIC_VARIANCE = 0.03  # these terms absorb what far points would otherwise force on the quadratic
QUARTIC_VARIANCE = 2e-3  # likewise
REMAINDER_VARIANCE = 1e-9  # of all higher terms
DISTANCE_POWER = 0.35  # distances are measured in this power of the Hessian
MIN_METRIC_CURVATURE = 1e-6  # of its largest eigenvalue, so that a flat direction keeps a finite length
RADIUS_POWER = 0.2  # the trust region is shaped by this power of the Hessian's diagonal
POINTS_PER_DIMENSION = 5  # in a fit; more predict no better
OUTLIER_RATIO = 1e4  # a point that rises this many times as steeply as is typical is as good as ignored
AWAITED_GEOMETRY_SHARE = 0.3  # of the geometry steps, in an asynchronous run; the rest join a later fit
TYPICAL_GRADIENT_SHARE = 0.1  # of the gradient's length, by which a step may rise without being an outlier


class InterpolationModel:
    """Fits a least-change quadratic, by a regression that discounts far points.

    Powell, *Least Frobenius norm updating of quadratic models that satisfy interpolation conditions*, has the
    exact form.
    """

    def __init__(self, state: State) -> None:
        n = state.region.n
        self._z = state.centre.z  # where the derivatives belong
        self._gradient = np.zeros(n)
        self._hessian = np.zeros((n, n))
        self._stretch = np.eye(n)
        self._metric = np.ones(n)
        self._geometry_steps: list[Array] = []  # points to evaluate before the next fit
        self._covariance: tuple[Array, Array, float] | None = None
        self._idle = 0

    def build(self, state: State) -> Search[Surrogate]:
        if self._geometry_steps:
            yield from take_geometry_steps(state, self._geometry_steps)
            self._geometry_steps = []
        self._interpolate(state)
        self._update_metrics()
        return InterpolationSurrogate(self._gradient[None], self._hessian / 2, metric=self._metric)

    def update(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        if self._has_converged(state, proposal, outcome):
            return Evidence.NO_PREDICTED_REDUCTION
        yield from ()
        return Advice(self)

    def _has_converged(self, state: State, proposal: Proposal, outcome: Outcome) -> bool:
        """After a poor step, refits and chooses geometry steps. Returns whether the descent looks converged."""
        useful = outcome.reduction > state.negligible
        if outcome.ratio > POOR_RATIO and useful and state.radius > state.resolution:
            self._idle = 0
            return False
        if state.radius <= state.resolution:
            return True
        if outcome.point.z is not self._z or proposal.reduction > 0:
            self._interpolate(state)
        self._geometry_steps = self._improve_geometry(state, state.width)
        if (
            proposal.reduction <= state.negligible
            and state.radius < 1e-3
            and is_stationary(state, self._gradient[None])
        ):
            return True
        if not self._geometry_steps and proposal.reduction <= state.negligible:
            self._idle += 1
            return self._idle > 2 and state.radius < 1e-4
        return False

    def _interpolate(self, state: State) -> None:
        """Kriging of what the last quadratic misses, under a polynomial kernel."""
        z = state.centre.z
        k = state.region.dimension
        self._gradient = self._gradient + self._hessian @ (z - self._z)
        self._z = z
        self._covariance = None
        steps, changes = state.evaluator.neighbours(state.centre, ARCHIVE_REACH)
        if not len(steps):
            return
        scaled = steps @ self._stretch
        squares = np.einsum("ij,ij->i", scaled, scaled)
        near = squares.argsort()[: POINTS_PER_DIMENSION * k + 4]
        spacing = math.sqrt(squares[near[min(2 * k, near.size) - 1]])
        steps = steps[near]
        scaled = scaled[near] / spacing
        squares = squares[near] / spacing**2
        rises = changes[near, OBJECTIVE]
        misses = rises - steps @ self._gradient - np.einsum("ij,ij->i", steps @ self._hessian, steps) / 2
        gram = scaled @ scaled.T
        kernel = gram * (LINEAR_VARIANCE + gram * (1 + gram * (CUBIC_VARIANCE + QUARTIC_VARIANCE * gram)))
        variances = REMAINDER_VARIANCE * (squares**3 + squares**5) + 1e-14 * kernel.diagonal()
        if (typical := _median(np.abs(rises) / squares)) > 0:
            # A short step off a face rises far more steeply than those along it, and is no outlier for that.
            usual = typical * squares + TYPICAL_GRADIENT_SHARE * norm(self._gradient) * np.sqrt(
                np.einsum("ij,ij->i", steps, steps)
            )
            variances = variances + kernel.diagonal() * (rises / (OUTLIER_RATIO * usual)) ** 4
        # Without the error of the values, two points that differ by rounding alone would dictate the gradient.
        change = _median(np.abs(misses) / squares)
        variances += LINEAR_VARIANCE * (1e-14 * norm(z) / spacing) ** 2 + (
            min(state.error / change, 1e3) ** 2 if change else 0.0
        )
        kernel.flat[:: near.size + 1] += variances
        _, solution, failed = lapack.dposv(kernel, np.column_stack([misses, scaled]))
        if failed or not np.isfinite(solution).all():
            return
        weights = solution[:, 0]
        back = scaled @ self._stretch.T / spacing
        self._gradient = self._gradient + LINEAR_VARIANCE * weights @ back
        # No value reveals a skew part, so that left by the rounding of a huge early fit would stay for good.
        half = self._hessian / 2 + (back.T * weights) @ back
        self._hessian = half + half.T
        self._covariance = scaled, solution[:, 1:], spacing

    def _update_metrics(self) -> None:
        values, vectors, failed = lapack.dsyev(self._hessian)
        sizes = np.abs(values)
        if failed or not 0 < sizes.max() < np.inf:
            return
        sizes = np.log(np.maximum(sizes / sizes.max(), MIN_METRIC_CURVATURE))
        self._stretch = vectors * np.exp(DISTANCE_POWER * (sizes - sizes.sum() / sizes.size))
        diagonal = np.log(vectors**2 @ np.exp(sizes))
        self._metric = np.exp(-RADIUS_POWER * (diagonal - diagonal.sum() / diagonal.size))

    def _improve_geometry(self, state: State, count: int) -> list[Array]:
        """Feasible points at the radius, in the directions along which the gradient is poorly known."""
        region = state.region
        z = state.centre.z
        if self._covariance is None:
            return [region.move(z, state.radius * region.hull.tangent(state.rng.standard_normal(z.size)))]
        scaled, solved, spacing = self._covariance
        covariance = LINEAR_VARIANCE * (np.eye(z.size) - LINEAR_VARIANCE * scaled.T @ solved)
        spread = self._stretch @ covariance @ self._stretch.T
        # In the metric of the trust region, and along the hull.
        frame = region.hull.tangent(np.diag(self._metric))
        variances, vectors = np.linalg.eigh(frame @ spread @ frame.T)
        geometry_steps: list[Array] = []
        for variance, vector in zip(variances[::-1], vectors.T[::-1], strict=True):
            step = state.radius * vector @ frame
            reach = norm(step @ self._stretch) / spacing
            limit = reach**4 * spacing**2
            if len(geometry_steps) == count or not variance * state.radius**2 > limit:
                break
            step *= -1.0 if self._gradient @ step > 0 else 1.0
            end = region.move(z, step)
            if norm(end - z) < 0.9 * norm(step):
                end = max(end, region.move(z, -step), key=lambda end: (end - z) @ spread @ (end - z))
            if (end - z) @ spread @ (end - z) > 0.1 * limit:
                geometry_steps.append(end)
        return geometry_steps


def _median(values: Array) -> float:
    """NumPy's takes ten times as long on so few."""
    values.sort()
    return float(values[values.size // 2] + values[(values.size - 1) // 2]) / 2


def take_geometry_steps(state: State, points: list[Array]) -> Search[None]:
    """Evaluates them for the next fit, and moves the centre to any that is better."""
    state.adopt_if_allowed((yield from state.evaluator.evaluate(points, AWAITED_GEOMETRY_SHARE)).values())
