"""The points of the archive that a model of the whole space is fitted to."""

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.archive.archive import Archive, Purpose
from rtrdfo.search.archive.cache import as_table
from rtrdfo.search.problem.normalization import Chart

MIN_SEPARATION = 1e-2  # of a range: the steps of a descent that are nearer to each other teach such a model nothing
MAX_POINTS = 2000  # or four for each variable, beyond which the farthest from the local best are dropped


class TrainingSet:
    """Listens to the archive, and keeps a strategy's own points and the best of each cluster of a descent's."""

    def __init__(self, chart: Chart, archive: Archive) -> None:
        self._chart, self._archive = chart, archive
        self.points, self.places = np.empty((0, chart.lengths.size)), np.empty((0, chart.n))
        self.values = np.empty((0, 1))
        archive.listener = self._add

    def _add(self, points: Array, values: Array, purpose: Purpose) -> None:
        chart, ranking = self._chart, self._archive.ranking
        if self.values.shape[1] != values.shape[1]:
            self.values = as_table(list(self.values), values.shape[1])
        if purpose is Purpose.STEP and len(points):
            best = ranking.order(values)[:1]
            points, values = points[best], values[best]
            gaps = np.abs(self.places - chart.places(points))
            if (near := np.flatnonzero((gaps <= np.where(chart.is_whole, 0.0, MIN_SEPARATION)).all(axis=1))).size:
                rival = near[ranking.order(self.values[near])[:1]]
                if not ranking.beats(values[0], self.values[rival[0]]):
                    return
                self._drop(rival)
        self.points, self.values = np.vstack([self.points, points]), np.vstack([self.values, values])
        self.places = np.vstack([self.places, chart.places(points)])
        if (centre := self._archive.local_best) and len(self.points) > (most := max(MAX_POINTS, 4 * chart.n)):
            distances = np.abs(self.places - chart.places(centre.x)).sum(axis=1)
            self._drop(np.argsort(distances, kind="stable")[3 * most // 4 :])

    def _drop(self, rows: Indices) -> None:
        self.points, self.places, self.values = (np.delete(a, rows, 0) for a in (self.points, self.places, self.values))
