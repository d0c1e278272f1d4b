"""The points of the archive that a model of the whole space is fitted to."""

import numpy as np

from rtrdfo._matrices import as_table
from rtrdfo._types import Array, Indices
from rtrdfo.search.archive.archive import Archive, Purpose
from rtrdfo.search.problem.unit_cube import UnitCube

MIN_SEPARATION = 1e-2  # of a range: the steps of a descent that are nearer to each other teach such a model nothing
MAX_POINTS = 2000  # or four for each variable, beyond which the farthest from the local best are dropped


class TrainingSet:
    """Listens to the archive, and keeps a strategy's own points and the best of each cluster of a descent's."""

    def __init__(self, cube: UnitCube, archive: Archive) -> None:
        self._cube = cube
        self._archive = archive
        self.points = np.empty((0, cube.lengths.size))
        self.coordinates = np.empty((0, cube.n))
        self.values = np.empty((0, 1))
        archive.listener = self._add

    def _add(self, points: Array, values: Array, purpose: Purpose) -> None:
        cube = self._cube
        ranking = self._archive.ranking
        if self.values.shape[1] != values.shape[1]:
            self.values = as_table(list(self.values), values.shape[1])
        if purpose is Purpose.STEP and len(points):
            best = ranking.order(values)[:1]
            points = points[best]
            values = values[best]
            gaps = np.abs(self.coordinates - cube.coordinates(points))
            if (near := np.flatnonzero((gaps <= np.where(cube.is_discrete, 0.0, MIN_SEPARATION)).all(axis=1))).size:
                nearest = near[ranking.order(self.values[near])[:1]]
                if not ranking.beats(values[0], self.values[nearest[0]]):
                    return
                self._total_reduction(nearest)
        self.points = np.vstack([self.points, points])
        self.values = np.vstack([self.values, values])
        self.coordinates = np.vstack([self.coordinates, cube.coordinates(points)])
        if (centre := self._archive.local_best) and len(self.points) > (most := max(MAX_POINTS, 4 * cube.n)):
            distances = np.abs(self.coordinates - cube.coordinates(centre.x)).sum(axis=1)
            self._total_reduction(np.argsort(distances, kind="stable")[3 * most // 4 :])

    def _total_reduction(self, rows: Indices) -> None:
        self.points, self.coordinates, self.values = (
            np.delete(a, rows, 0) for a in (self.points, self.coordinates, self.values)
        )
