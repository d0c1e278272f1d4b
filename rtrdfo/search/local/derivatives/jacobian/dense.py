"""Dense Jacobians, from a probe of each variable."""

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.local.derivatives.jacobian import broyden
from rtrdfo.search.local.derivatives.jacobian.probes import FiniteDifferences
from rtrdfo.search.local.linearization import Jacobian
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.protocol import Search

MAX_INTERPOLATED_SIZE = 10  # variables up to which the updates amount to an interpolation of the last points
MAX_WEIGHTED_ROWS = 20_000  # up to which each can afford an update with weights of its own


class DenseEstimator:
    """Takes forward differences at one point, and makes secant updates from there."""

    measured: Jacobian

    def __init__(self, differences: FiniteDifferences, known: tuple[Indices, Array] | None = None) -> None:
        """`known` are axes that have just been probed at the centre, and their derivatives."""
        self._differences = differences
        self._known = known
        self.has_estimated = False
        self._points: list[Point] = []  # the trials since the estimate
        self._length = 1.0  # of the last step

    def cost(self, state: State) -> int:
        return state.region.dimension

    def is_affordable(self, state: State) -> bool:
        return state.evaluator.remaining > self.cost(state) or state.evaluator.remaining < 1

    def is_complete(self, state: State) -> bool:
        return True

    def describe(self, state: State, is_fresh: bool) -> tuple[str, int, int, int]:
        displacement = (
            "differences" if is_fresh else "interpolation" if state.region.n <= MAX_INTERPOLATED_SIZE else "secant"
        )
        return displacement, state.region.n, 0, 0

    def estimate(self, state: State) -> Search[None]:
        region = state.region
        hull = state.region.hull
        derivatives = np.full((region.n, state.centre.vector.size), np.nan)
        if self._known:
            derivatives[self._known[0]] = self._known[1]
            self._known = None
        derivatives[hull.dependent] = 0.0
        if (axes := np.flatnonzero(np.isnan(derivatives[:, 0]))).size:
            derivatives[axes] = yield from self._differences.along_axes(state, axes)
        matrix = np.nan_to_num(derivatives).T
        self._anchor_at(
            state, Jacobian.from_matrix(hull.tangent(hull.complete(matrix) if hull.dependent.size else matrix))
        )

    def learn(self, state: State, origin: Point, trials: list[Point]) -> None:
        self._points = [*self._points, *trials][-broyden.MAX_SECANTS :]
        self._length = norm(trials[-1].z - origin.z) or self._length

    def current(self, state: State) -> Jacobian:
        centre = state.centre
        measured = self.measured
        points = [point for point in [self._anchor, *self._points] if (point.z != centre.z).any()]
        if not points or centre.z is self._anchor.z:
            return measured
        steps = np.array([point.z for point in points]) - centre.z
        displacement = centre.z - self._anchor.z
        misses = (np.array([point.vector for point in points]) - centre.vector).T - measured @ steps.T
        if measured.matrix is None:
            right = measured.right / self._length
            weights = np.ones((1, len(measured.right)))
            change = broyden.correction(right @ displacement, steps @ right.T, misses, weights)
            return Jacobian(None, measured.left + change / self._length, measured.right)
        weights = (
            broyden.entry_weights(measured.matrix)
            if len(misses) <= MAX_WEIGHTED_ROWS
            else np.ones((1, displacement.size))
        )
        change = broyden.correction(displacement / self._length, steps / self._length, misses, weights)
        return Jacobian.from_matrix(measured.matrix + change / self._length)

    def _anchor_at(self, state: State, jacobian: Jacobian) -> None:
        self.measured = jacobian
        self._anchor = state.centre
        self._points = []
        self.has_estimated = True
