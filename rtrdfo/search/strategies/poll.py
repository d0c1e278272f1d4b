"""Comparing a point of a lattice with its neighbours: a poll, as in pattern search, and a race under noise."""

import math
from itertools import chain

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.archive.archive import Archive
from rtrdfo.search.archive.samples import Evaluation
from rtrdfo.search.problem.lattice import Lattice
from rtrdfo.search.problem.outputs import OBJECTIVE
from rtrdfo.search.protocol import Search
from rtrdfo.search.strategies.bayesian.search import BayesianSearch

ELIMINATION_ERRORS = 3.0  # standard errors by which a mean must trail, to leave a race
MEDIAN_SHORTFALL = 0.55  # degrees of freedom by which the median of sample variances falls short of their mean, about
MAX_REPEATS = 32  # of each point, after which those still in a race count as equal


def poll(lattice: Lattice, archive: Archive, bayesian: BayesianSearch) -> Search[bool]:
    """Returns whether a neighbour of the centre, or any other point, has taken its place."""
    centre, ranking = bayesian.centre, archive.ranking
    for points in bayesian.neighbourhood.around(centre.x):
        yield from sample_all(archive, bayesian, points)
        values = archive.look_up(points)
        if better := [row for row in ranking.order(values).tolist() if ranking.beats(values[row], centre.values)]:
            yield from _combine(lattice, archive, centre.x, points[better])
        if archive.local_best is not centre:
            return True
    return False


def sample_all(archive: Archive, bayesian: BayesianSearch, points: Array) -> Search[None]:
    """While some of the values are out, free workers take steps of Bayesian optimization."""
    yield from archive.sample(points)
    while archive.awaited(points):
        if not (yield from bayesian.step()):
            yield from archive.wait()


def _combine(lattice: Lattice, archive: Archive, x: Array, better: Array) -> Search[None]:
    """Steps that gain one by one are tried together, the best first, and then twice as far while that gains."""
    chart, merged = lattice.chart, [x]
    for point in better:
        is_changed = point != x
        if (merged[-1] == x)[is_changed].all():
            merged += list(lattice.feasible(np.where(is_changed, point, merged[-1])[None]))
    counts = (len(merged) - 1) // 2 ** np.arange(3)
    yield from archive.sample(np.array(merged)[counts[counts > 1]])
    best = None
    while archive.local_best and archive.local_best is not best:
        best, places = archive.local_best, chart.places(archive.local_best.x)
        farther = np.where(chart.unordered, places, 2 * places - chart.places(x))
        yield from archive.sample(lattice.feasible(chart.points(farther[None])))


def race(archive: Archive, bayesian: BayesianSearch, budget: int) -> Search[bool | None]:
    """A poll under noise: each point is evaluated again until it clearly trails. None if `budget` was too little."""
    centre, end = bayesian.centre, archive.nfev + budget
    points = np.array([centre.x, *chain.from_iterable(bayesian.neighbourhood.around(centre.x))])
    laps = np.empty((0, len(points), centre.values.size))
    while len(laps) < 2 or (len(points) > 1 and len(laps) < MAX_REPEATS):
        if archive.nfev + len(points) > end:
            return None
        laps = np.concatenate([laps, (yield from archive.sample(points, again=True))[None]])
        if (count := len(laps)) < 2:
            continue
        means = np.nanmean(laps, axis=0) if np.isfinite(laps).any(axis=0).all() else laps.mean(axis=0)
        first = archive.ranking.order(means)[0]
        if np.isnan(means[first, OBJECTIVE]):
            return None
        noise = np.sqrt(np.nanmedian(laps.var(axis=0, ddof=1), axis=0) * (count - 1) / (count - 1 - MEDIAN_SHORTFALL))
        bayesian.believe(Evaluation(points[first], means[first]), float(np.nan_to_num(noise[OBJECTIVE])))
        hopes = means - ELIMINATION_ERRORS * noise * math.sqrt(2 / count)
        stays = np.array([archive.ranking.beats(hope, means[first]) for hope in hopes])
        stays[first] = True
        points, laps = points[stays], laps[:, stays]
    return not (points == centre.x).all(axis=1).any()
