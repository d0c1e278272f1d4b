"""Steps across a lattice or a box, each to where a model of the nearest points expects the most."""

from __future__ import annotations

import math

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.archive.archive import Atlas
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.protocol import Iteration, Search
from rtrdfo.search.strategies.bayesian.acquisition import Forecast, Kriging
from rtrdfo.search.strategies.bayesian.candidates import Candidates

DESIGN_SHARE = 0.2  # of the budget, at most
DESIGN_MOST = 30  # points; more of them say no more of a box in many dimensions
FIRST, WIDEST = 0.4, 1.0  # radii, as shares of each range
GROWTH, SHRINKAGE = 1.5, 0.5
FAILURES = 3  # in a row, and one more for every two variables, halve the radius
BATCH = 12  # variables for each point that one fit proposes, since a fit of many is dear


class Roamer:
    def __init__(self, atlas: Atlas, rng: np.random.Generator) -> None:
        self._atlas, self._rng, self._kriging = atlas, rng, Kriging(atlas)
        self.radius, self._failures = FIRST, 0
        self.faint = 0  # points in a row from which the forecast expected next to nothing
        self.estimate: Point | None = None  # under noise, the point that seems best, with its smoothed values
        self._neighbours: tuple[Array, Array] | None = None

    @property
    def centre(self) -> Point:
        centre = self.estimate or self._atlas.leader
        assert centre is not None
        return centre

    def lay_design(self) -> Search[None]:
        """The start, and a Latin hypercube as far as earlier points have not done its work."""
        atlas = self._atlas
        wanted = min(atlas.lattice.chart.n + 2, DESIGN_MOST, int(DESIGN_SHARE * atlas.link.maxfev))
        count = max(wanted - len(atlas.points), 0 if atlas.best else atlas.link.width - 1)
        yield from atlas.evaluate(np.vstack([atlas.lattice.start, self.scatter(count)]))

    def scatter(self, count: int) -> Array:
        """A Latin hypercube, moved onto the rows."""
        lattice, rng, n = self._atlas.lattice, self._rng, self._atlas.lattice.chart.n
        shares = (rng.permuted(np.tile(np.arange(count), (n, 1)), axis=1).T + rng.random((count, n))) / max(count, 1)
        return lattice.onto_rows(lattice.chart.points(lattice.chart.spread(shares)))

    def step(self) -> Search[bool]:
        """Returns whether it found a new point to try."""
        atlas, link, n = self._atlas, self._atlas.link, self._atlas.lattice.chart.n
        forecast, arrived = Forecast(self._kriging, centre := self.centre), atlas.arrived
        count = max(1 if atlas.options.asynchronous else link.width, n // BATCH)
        points, promise = Candidates(atlas, forecast, centre.z, self.radius, self._rng).best(
            self._beside(centre.z), count
        )
        self.faint = self.faint + len(points) if forecast.is_faint(promise) else 0
        if atlas.options.noisy:
            self._smooth(forecast)
        if not len(points):
            return False
        yield from atlas.evaluate(points)
        self._adapt(not np.array_equal(self.centre.z, centre.z), atlas.arrived - arrived)
        maxcv, unknown = atlas.oracle.outputs.maxcv(self.centre.values), (math.nan,) * 3
        link.iterations.append(Iteration(atlas.oracle.nfev, self.centre.fun, maxcv, self.radius, n, *unknown))
        return True

    def widen(self, share: float = 1.0) -> None:
        self.radius, self._failures, self.faint = share * FIRST, 0, 0

    def believe(self, point: Point, noise: float) -> None:
        self.estimate, link = point, self._atlas.link
        link.estimate, link.noise = (point.z, point.fun), noise

    def _adapt(self, has_moved: bool, tried: int) -> None:
        chart = self._atlas.lattice.chart
        self._failures = 0 if has_moved else self._failures + tried
        if has_moved:
            self.radius = min(GROWTH * self.radius, WIDEST if chart.is_boxed else math.inf)
        elif self._failures >= FAILURES + chart.n / 2:
            self.radius, self._failures = SHRINKAGE * self.radius, 0

    def _smooth(self, forecast: Forecast) -> None:
        atlas, values = self._atlas, forecast.smoothed()
        values[np.isnan(atlas.values[forecast.rows])] = np.nan
        row = atlas.order(values)[0]
        self.believe(Point(atlas.points[forecast.rows[row]], values[row]), float(forecast.objective.noise[0]))

    def _beside(self, x: Array) -> Array:
        if self._neighbours is None or not np.array_equal(self._neighbours[0], x):
            self._neighbours = x, next(self._atlas.lattice.neighbours(x, self._rng))
        return self._neighbours[1]
