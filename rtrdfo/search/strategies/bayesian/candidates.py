"""The search for the points of a lattice that a forecast likes best. It spends no evaluations."""

from collections.abc import Callable

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.problem.lattice import Lattice
from rtrdfo.search.strategies.bayesian.acquisition import Forecast

DRAWN = 120  # candidates in each round
ROUNDS = 3  # after the first, each of which varies the best so far
PARENTS = 4
ANYWHERE = 0.15  # the share of the first round that is drawn from the whole box, while the radius is wide
WIDE = 0.2  # the radius from which it is
APART = 0.2  # of the reach, between points that are evaluated side by side
LENGTHS = 30.0  # the ratio of the longest move to the shortest
STEPPING = 1.5  # of the variables in a move, so many go at least a whole step
NEWTON = 400  # features up to which the forecast's quadratic is cheap to solve
DAMPINGS = np.logspace(-4, 0.5, 8)  # of the largest curvature


class Candidates:
    """Within `radius` of the centre, in the chart's places and the forecast's weights, or one step from it."""

    def __init__(
        self,
        lattice: Lattice,
        is_allowed: Callable[[Array], bool],
        forecast: Forecast,
        x: Array,
        radius: float,
        rng: np.random.Generator,
    ) -> None:
        self._is_allowed, self._forecast, self._x, self._radius, self._rng = is_allowed, forecast, x, radius, rng
        self._lattice, self._chart = lattice, lattice.chart
        self._centre, self._strides = self._chart.places(x), self._chart.strides(x)
        self._reach = np.maximum(radius / forecast.weights, self._strides)
        self._points, self._promises = np.empty((0, x.size)), np.empty(0)
        self._response: Array | None = None

    def best(self, neighbours: Array, count: int) -> tuple[Array, float]:
        """Up to `count` points, among those that are allowed, and the promise of the first."""
        chart, rng = self._chart, self._rng
        neighbours = neighbours[rng.permutation(len(neighbours))[:DRAWN]]
        first = [self._solve_quadratic(), self._vary(self._centre[None], 1.0)]
        self._add(np.vstack([self._x, neighbours]), is_feasible=True)
        self._add(chart.points(self._within(np.vstack(first))))
        if self._radius >= WIDE:
            self._add(chart.points(chart.spread(rng.random((int(ANYWHERE * DRAWN), chart.n)))))
        for turn in range(ROUNDS):
            parents = self._points[self._pick(max(PARENTS, count))]
            if not len(parents):
                break
            self._add(chart.points(self._within(self._vary(chart.places(parents), 0.5 ** (turn + 1)))))
            if self._lattice.polyhedron.has_rows and len(neighbours):
                self._add(self._walk(parents, neighbours))
        picked = self._pick(count)
        return self._points[picked], float(self._promises[picked].max(initial=-np.inf))

    def _add(self, points: Array, is_feasible: bool = False) -> None:
        points = points if is_feasible else self._lattice.feasible(points)
        if len(points):
            self._points = np.vstack([self._points, points])
            self._promises = np.append(self._promises, self._forecast.promise(self._chart.places(points)))

    def _pick(self, count: int) -> list[int]:
        """The most promising, where they are not close to each other."""
        picked: list[int] = []
        places = np.empty((0, self._chart.n))
        for row in np.argsort(-self._promises, kind="stable").tolist():
            x = self._points[row]
            if self._is_allowed(x):
                place = self._chart.places(x)
                if (np.abs(places - place) > np.where(self._chart.is_whole, 0, APART * self._reach)).any(axis=1).all():
                    picked, places = [*picked, row], np.vstack([places, place])
                    if len(picked) == count:
                        break
        return picked

    def _within(self, places: Array) -> Array:
        near = np.clip(places, self._centre - self._reach, self._centre + self._reach)
        return np.where(self._chart.unordered, places, near)

    def _vary(self, parents: Array, share: float) -> Array:
        """Each moves one, a few or all of the variables, by lengths of many sizes."""
        chart, rng, shape = self._chart, self._rng, (DRAWN, self._chart.n)
        places = parents[rng.integers(len(parents), size=DRAWN)]
        draws = rng.random(shape)
        is_moved = (draws < chart.n ** -rng.random((DRAWN, 1))) | (draws == draws.min(axis=1, keepdims=True))
        moves = share * LENGTHS ** -rng.random((DRAWN, 1)) * self._reach * rng.standard_normal(shape)
        must_step = is_moved & (rng.random(shape) * is_moved.sum(axis=1, keepdims=True) < STEPPING)
        moves = np.where(must_step, np.copysign(np.maximum(np.abs(moves), self._strides), moves), moves)
        varied = np.where(is_moved & ~chart.unordered, places + moves, places)
        varied = np.where(must_step & chart.unordered, np.floor(rng.random(shape) * chart.counts), varied)
        varied[::2] = self._with_reals_following(varied[::2], places[::2])
        return varied

    def _walk(self, parents: Array, neighbours: Array) -> Array:
        """Moves that the rows allow at the centre, since next to no random one meets an equality."""
        rng, chart = self._rng, self._chart
        moves = neighbours[rng.integers(len(neighbours), size=DRAWN)] - self._x
        most = self._reach / np.maximum(np.abs(chart.places(self._x + moves) - self._centre), 1e-300)
        times = np.rint(np.maximum(most.min(axis=1, keepdims=True), 1.0) ** (rng.random((DRAWN, 1)) ** 2))
        points = parents[rng.integers(len(parents), size=DRAWN)] + times * moves
        return chart.points(chart.places(np.clip(points, self._lattice.problem.lower, self._lattice.problem.upper)))

    def _solve_quadratic(self) -> Array:
        """Damped Newton steps in the variables that have an order."""
        chart = self._chart
        if chart.owners.size > NEWTON or chart.unordered.all():
            return np.empty((0, chart.n))
        gradient, hessian = self._forecast.objective.quadratic()
        kept, reach = ~chart.unordered[chart.owners], self._reach[~chart.unordered]
        if not np.isfinite(hessian).all():
            return np.empty((0, chart.n))
        values, vectors = np.linalg.eigh(hessian[kept][:, kept] * np.outer(reach, reach))
        slopes = (gradient[kept] * reach) @ vectors
        damped = np.abs(values) + DAMPINGS[:, None] * (np.abs(values).max() + np.abs(slopes).max()) + 1e-300
        places = np.repeat(self._centre[None], DAMPINGS.size, axis=0)
        places[:, ~chart.unordered] -= (slopes / damped) @ vectors.T * reach
        is_real = ~chart.is_whole[chart.owners]
        if is_real.any() and not is_real.all():
            reach = self._reach[~chart.is_whole]
            values, vectors = np.linalg.eigh(hessian[is_real][:, is_real] * np.outer(reach, reach))
            values = np.abs(values) + 1e-3 * np.abs(values).max() + 1e-300
            vectors = vectors * reach[:, None]
            self._response = -hessian[~is_real][:, is_real] @ (vectors / values) @ vectors.T
        places = self._within(places)
        return self._with_reals_following(places, places)

    def _with_reals_following(self, places: Array, origins: Array) -> Array:
        """On the steps, and with the reals moved as the quadratic says that they should for that change."""
        chart = self._chart
        if self._response is None:
            return places
        places = chart.places(chart.points(places))
        changes = (chart.features(places) - chart.features(origins))[:, chart.is_whole[chart.owners]]
        places[:, ~chart.is_whole] += changes @ self._response
        return places
