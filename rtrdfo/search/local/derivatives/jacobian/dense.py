"""Dense Jacobians, from a probe of each variable."""

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.local.derivatives.jacobian import broyden
from rtrdfo.search.local.derivatives.jacobian.probes import Prober
from rtrdfo.search.local.linearization import Jacobian
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.protocol import Search

FEW = 10  # variables, up to which the updates amount to an interpolation of the last points
ROWS = 20_000  # residuals, up to which each can afford an update with weights of its own


class Dense:
    """Differences at an anchor, and secant updates from there."""

    measured: Jacobian

    def __init__(self, prober: Prober, known: tuple[Indices, Array] | None = None) -> None:
        """`known` are axes that have just been probed at the centre, and their slopes."""
        self._prober, self._known = prober, known
        self.has_bought = False
        self._points: list[Point] = []  # the trials since the purchase
        self._length = 1.0  # of the last step

    def cost(self, state: State) -> int:
        return state.region.dimension

    def is_affordable(self, state: State) -> bool:
        return state.evaluator.remaining > self.cost(state) or state.evaluator.remaining < 1

    def is_whole(self, state: State) -> bool:
        return True

    def describe(self, state: State, is_fresh: bool) -> tuple[str, int, int, int]:
        way = "differences" if is_fresh else "interpolation" if state.region.n <= FEW else "secant"
        return way, state.region.n, 0, 0

    def buy(self, state: State) -> Search[None]:
        region, hull = state.region, state.region.hull
        slopes = np.full((region.n, state.centre.vector.size), np.nan)
        if self._known:
            slopes[self._known[0]], self._known = self._known[1], None
        slopes[hull.dependent] = 0.0
        if (axes := np.flatnonzero(np.isnan(slopes[:, 0]))).size:
            slopes[axes] = yield from self._prober.along_axes(state, axes)
        matrix = np.nan_to_num(slopes).T
        self._anchor_at(state, Jacobian.whole(hull.tangent(hull.complete(matrix) if hull.dependent.size else matrix)))

    def learn(self, state: State, origin: Point, trials: list[Point]) -> None:
        self._points = [*self._points, *trials][-broyden.MEMORY :]
        self._length = norm(trials[-1].z - origin.z) or self._length

    def current(self, state: State) -> Jacobian:
        centre, measured = state.centre, self.measured
        points = [point for point in [self._anchor, *self._points] if (point.z != centre.z).any()]
        if not points or centre.z is self._anchor.z:
            return measured
        steps, way = np.array([point.z for point in points]) - centre.z, centre.z - self._anchor.z
        misses = (np.array([point.vector for point in points]) - centre.vector).T - measured @ steps.T
        if measured.matrix is None:
            right, weights = measured.right / self._length, np.ones((1, len(measured.right)))
            change = broyden.correction(right @ way, steps @ right.T, misses, weights)
            return Jacobian(None, measured.left + change / self._length, measured.right)
        weights = broyden.entry_weights(measured.matrix) if len(misses) <= ROWS else np.ones((1, way.size))
        change = broyden.correction(way / self._length, steps / self._length, misses, weights)
        return Jacobian.whole(measured.matrix + change / self._length)

    def _anchor_at(self, state: State, jacobian: Jacobian) -> None:
        self.measured, self._anchor, self._points, self.has_bought = jacobian, state.centre, [], True
