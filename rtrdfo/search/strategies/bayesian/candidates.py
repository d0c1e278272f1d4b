"""The maximization of the acquisition function over a lattice. It spends no evaluations."""

from collections.abc import Callable

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.problem.lattice import Lattice
from rtrdfo.search.strategies.bayesian.acquisition import Acquisition

CANDIDATES_PER_ROUND = 120  # which take about as long to score as the fit does
MUTATION_ROUNDS = 3  # after the first, each of which varies the best so far
MIN_PARENTS = 4  # of such a round
GLOBAL_SHARE = 0.15  # of the first round is drawn from the whole box, while the radius is wide
MIN_GLOBAL_RADIUS = 0.2  # from which it is
MIN_BATCH_SEPARATION = 0.2  # of the radius, between points that are evaluated side by side
MOVE_LENGTH_RATIO = 30.0  # of the longest move to the shortest
STEPPED_VARIABLES = 1.5  # of those in a move, so many go at least one step of their grid
MAX_NEWTON_FEATURES = 400  # up to which the quadratic of the Gaussian process is cheap to solve
NEWTON_DAMPINGS = np.logspace(-4, 0.5, 8)  # of the largest curvature


class Candidates:
    """Draws and mutates points within `radius` of the centre, in the weighted unit cube, or one step from it."""

    def __init__(
        self,
        lattice: Lattice,
        is_allowed: Callable[[Array], bool],
        acquisition: Acquisition,
        x: Array,
        radius: float,
        rng: np.random.Generator,
    ) -> None:
        self._is_allowed = is_allowed
        self._acquisition = acquisition
        self._x = x
        self._radius = radius
        self._rng = rng
        self._lattice = lattice
        self._cube = lattice.cube
        self._centre, self._strides = self._cube.coordinates(x), self._cube.strides(x)
        self._reach = np.maximum(radius / acquisition.weights, self._strides)
        self._points = np.empty((0, x.size))
        self._scores = np.empty(0)
        self._response: Array | None = None

    def best(self, neighbours: Array, count: int) -> tuple[Array, float]:
        """Up to `count` points, among those that are allowed, and the score of the first."""
        cube = self._cube
        rng = self._rng
        neighbours = neighbours[rng.permutation(len(neighbours))[:CANDIDATES_PER_ROUND]]
        first = [self._solve_quadratic(), self._vary(self._centre[None], 1.0)]
        self._add(np.vstack([self._x, neighbours]), is_feasible=True)
        self._add(cube.points(self._within(np.vstack(first))))
        if self._radius >= MIN_GLOBAL_RADIUS:
            self._add(cube.points(cube.spread(rng.random((int(GLOBAL_SHARE * CANDIDATES_PER_ROUND), cube.n)))))
        for turn in range(MUTATION_ROUNDS):
            parents = self._points[self._pick(max(MIN_PARENTS, count))]
            if not len(parents):
                break
            self._add(cube.points(self._within(self._vary(cube.coordinates(parents), 0.5 ** (turn + 1)))))
            if self._lattice.polyhedron.has_rows and len(neighbours):
                self._add(self._walk(parents, neighbours))
        picked = self._pick(count)
        return self._points[picked], float(self._scores[picked].max(initial=-np.inf))

    def _add(self, points: Array, is_feasible: bool = False) -> None:
        points = points if is_feasible else self._lattice.feasible(points)
        if len(points):
            self._points = np.vstack([self._points, points])
            self._scores = np.append(self._scores, self._acquisition.score(self._cube.coordinates(points)))

    def _pick(self, count: int) -> list[int]:
        """Those of the highest scores that are not close to each other."""
        picked: list[int] = []
        coordinates = np.empty((0, self._cube.n))
        for row in np.argsort(-self._scores, kind="stable").tolist():
            x = self._points[row]
            if self._is_allowed(x):
                coordinate = self._cube.coordinates(x)
                if (
                    (
                        np.abs(coordinates - coordinate)
                        > np.where(self._cube.is_discrete, 0, MIN_BATCH_SEPARATION * self._reach)
                    )
                    .any(axis=1)
                    .all()
                ):
                    picked = [*picked, row]
                    coordinates = np.vstack([coordinates, coordinate])
                    if len(picked) == count:
                        break
        return picked

    def _within(self, coordinates: Array) -> Array:
        near = np.clip(coordinates, self._centre - self._reach, self._centre + self._reach)
        return np.where(self._cube.unordered, coordinates, near)

    def _vary(self, parents: Array, share: float) -> Array:
        """Each moves one, a few or all of the variables, by lengths of many sizes."""
        cube = self._cube
        rng = self._rng
        shape = (CANDIDATES_PER_ROUND, self._cube.n)
        coordinates = parents[rng.integers(len(parents), size=CANDIDATES_PER_ROUND)]
        draws = rng.random(shape)
        is_moved = (draws < cube.n ** -rng.random((CANDIDATES_PER_ROUND, 1))) | (
            draws == draws.min(axis=1, keepdims=True)
        )
        moves = (
            share
            * MOVE_LENGTH_RATIO ** -rng.random((CANDIDATES_PER_ROUND, 1))
            * self._reach
            * rng.standard_normal(shape)
        )
        must_step = is_moved & (rng.random(shape) * is_moved.sum(axis=1, keepdims=True) < STEPPED_VARIABLES)
        moves = np.where(must_step, np.copysign(np.maximum(np.abs(moves), self._strides), moves), moves)
        varied = np.where(is_moved & ~cube.unordered, coordinates + moves, coordinates)
        varied = np.where(must_step & cube.unordered, np.floor(rng.random(shape) * cube.counts), varied)
        varied[::2] = self._with_continuous_following(varied[::2], coordinates[::2])
        return varied

    def _walk(self, parents: Array, neighbours: Array) -> Array:
        """Moves that the rows allow at the centre, since next to no random one meets an equality."""
        rng = self._rng
        cube = self._cube
        moves = neighbours[rng.integers(len(neighbours), size=CANDIDATES_PER_ROUND)] - self._x
        most = self._reach / np.maximum(np.abs(cube.coordinates(self._x + moves) - self._centre), 1e-300)
        times = np.rint(
            np.maximum(most.min(axis=1, keepdims=True), 1.0) ** (rng.random((CANDIDATES_PER_ROUND, 1)) ** 2)
        )
        points = parents[rng.integers(len(parents), size=CANDIDATES_PER_ROUND)] + times * moves
        return cube.points(cube.coordinates(np.clip(points, self._lattice.problem.lower, self._lattice.problem.upper)))

    def _solve_quadratic(self) -> Array:
        """Damped Newton steps in the variables that have an order."""
        cube = self._cube
        if cube.owners.size > MAX_NEWTON_FEATURES or cube.unordered.all():
            return np.empty((0, cube.n))
        gradient, hessian = self._acquisition.objective.quadratic()
        kept = ~cube.unordered[cube.owners]
        reach = self._reach[~cube.unordered]
        if not np.isfinite(hessian).all():
            return np.empty((0, cube.n))
        values, vectors = np.linalg.eigh(hessian[kept][:, kept] * np.outer(reach, reach))
        gradients = (gradient[kept] * reach) @ vectors
        damped = np.abs(values) + NEWTON_DAMPINGS[:, None] * (np.abs(values).max() + np.abs(gradients).max()) + 1e-300
        coordinates = np.repeat(self._centre[None], NEWTON_DAMPINGS.size, axis=0)
        coordinates[:, ~cube.unordered] -= (gradients / damped) @ vectors.T * reach
        is_continuous = ~cube.is_discrete[cube.owners]
        if is_continuous.any() and not is_continuous.all():
            reach = self._reach[~cube.is_discrete]
            values, vectors = np.linalg.eigh(hessian[is_continuous][:, is_continuous] * np.outer(reach, reach))
            values = np.abs(values) + 1e-3 * np.abs(values).max() + 1e-300
            vectors = vectors * reach[:, None]
            self._response = -hessian[~is_continuous][:, is_continuous] @ (vectors / values) @ vectors.T
        coordinates = self._within(coordinates)
        return self._with_continuous_following(coordinates, coordinates)

    def _with_continuous_following(self, coordinates: Array, origins: Array) -> Array:
        """On the steps, with the continuous variables moved as the quadratic says that they should for that change."""
        cube = self._cube
        if self._response is None:
            return coordinates
        coordinates = cube.coordinates(cube.points(coordinates))
        changes = (cube.features(coordinates) - cube.features(origins))[:, cube.is_discrete[cube.owners]]
        coordinates[:, ~cube.is_discrete] += changes @ self._response
        return coordinates
