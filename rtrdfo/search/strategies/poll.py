"""Comparing a point of a lattice with its neighbours.

The poll is that of Audet and Dennis, *Pattern search algorithms for mixed variable programming*. Under noise it is a
race, as in Maron and Moore, *Hoeffding races*.
"""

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
    centre = bayesian.centre
    ranking = archive.ranking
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
    """Steps that improve one by one are tried together, the best first, and then twice as far while that improves."""
    cube = lattice.cube
    merged = [x]
    for point in better:
        is_changed = point != x
        if (merged[-1] == x)[is_changed].all():
            merged += list(lattice.feasible(np.where(is_changed, point, merged[-1])[None]))
    counts = (len(merged) - 1) // 2 ** np.arange(3)
    yield from archive.sample(np.array(merged)[counts[counts > 1]])
    best = None
    while archive.local_best and archive.local_best is not best:
        best = archive.local_best
        coordinates = cube.coordinates(archive.local_best.x)
        farther = np.where(cube.unordered, coordinates, 2 * coordinates - cube.coordinates(x))
        yield from archive.sample(lattice.feasible(cube.points(farther[None])))


def race(archive: Archive, bayesian: BayesianSearch, budget: int) -> Search[bool | None]:
    """A poll under noise: each point is evaluated again until it clearly trails. None if `budget` was too little."""
    centre = bayesian.centre
    end = archive.nfev + budget
    points = np.array([centre.x, *chain.from_iterable(bayesian.neighbourhood.around(centre.x))])
    repeats = np.empty((0, len(points), centre.values.size))
    while len(repeats) < 2 or (len(points) > 1 and len(repeats) < MAX_REPEATS):
        if archive.nfev + len(points) > end:
            return None
        repeats = np.concatenate([repeats, (yield from archive.sample(points, again=True))[None]])
        if (count := len(repeats)) < 2:
            continue
        means = np.nanmean(repeats, axis=0) if np.isfinite(repeats).any(axis=0).all() else repeats.mean(axis=0)
        first = archive.ranking.order(means)[0]
        if np.isnan(means[first, OBJECTIVE]):
            return None
        noise = np.sqrt(
            np.nanmedian(repeats.var(axis=0, ddof=1), axis=0) * (count - 1) / (count - 1 - MEDIAN_SHORTFALL)
        )
        bayesian.believe(Evaluation(points[first], means[first]), float(np.nan_to_num(noise[OBJECTIVE])))
        bounds = means - ELIMINATION_ERRORS * noise * math.sqrt(2 / count)
        stays = np.array([archive.ranking.beats(bound, means[first]) for bound in bounds])
        stays[first] = True
        points = points[stays]
        repeats = repeats[:, stays]
    return not (points == centre.x).all(axis=1).any()
