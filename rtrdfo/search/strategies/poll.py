"""Comparing a point of a lattice with its neighbours."""

from __future__ import annotations

import math
from itertools import chain

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.archive.archive import Atlas, name
from rtrdfo.search.problem.outputs import OBJECTIVE, Point
from rtrdfo.search.protocol import Search
from rtrdfo.search.strategies.bayesian.search import Roamer

CLEAR = 3.0  # standard errors by which a mean must trail, to leave a race
SHORTFALL = 0.55  # degrees of freedom by which the median of sample variances falls short of their mean, about
LAPS = 32  # values of each point, after which those still in a race count as equal


def poll(atlas: Atlas, roamer: Roamer, rng: np.random.Generator) -> Search[bool]:
    """Returns whether a neighbour of the leader, or any other point, has taken the lead."""
    centre = roamer.centre
    for points in atlas.lattice.neighbours(centre.z, rng):
        yield from evaluate_all(atlas, roamer, points)
        values = atlas.look_up(points)
        better = [row for row in atlas.order(values).tolist() if atlas.beats(values[row], centre)]
        if better:
            if atlas.beats(values[better[0]], atlas.leader):  # it was known from before the tour set out
                atlas.leader = Point(points[better[0]], values[better[0]])
            yield from _combine(atlas, centre.z, points[better])
        if atlas.leader is not centre:
            return True
    return False


def evaluate_all(atlas: Atlas, roamer: Roamer, points: Array) -> Search[None]:
    """While some of the values are out, free workers roam."""
    yield from atlas.evaluate(points)
    while atlas.awaited().keys() & map(name, points):
        if not (yield from roamer.step()):
            yield from atlas.wait()


def _combine(atlas: Atlas, x: Array, better: Array) -> Search[None]:
    """Steps that gain one by one are tried together, the best first, and then twice as far while that gains."""
    lattice, chart, merged = atlas.lattice, atlas.lattice.chart, [x]
    for point in better:
        is_changed = point != x
        if (merged[-1] == x)[is_changed].all():
            merged += list(lattice.feasible(np.where(is_changed, point, merged[-1])[None]))
    counts = (len(merged) - 1) // 2 ** np.arange(3)
    yield from atlas.evaluate(np.array(merged)[counts[counts > 1]])
    leader = None
    while atlas.leader and atlas.leader is not leader:
        leader, places = atlas.leader, chart.places(atlas.leader.z)
        farther = np.where(chart.unordered, places, 2 * places - chart.places(x))
        yield from atlas.evaluate(lattice.feasible(chart.points(farther[None])))


def race(atlas: Atlas, roamer: Roamer, rng: np.random.Generator, budget: int) -> Search[bool | None]:
    """A poll under noise: each point is evaluated again until it clearly trails. None if `budget` was too little."""
    centre, end = roamer.centre, atlas.oracle.nfev + budget
    points = np.array([centre.z, *chain.from_iterable(atlas.lattice.neighbours(centre.z, rng))])
    laps = np.empty((0, len(points), centre.values.size))
    while len(laps) < 2 or (len(points) > 1 and len(laps) < LAPS):
        if atlas.oracle.nfev + len(points) > end:
            return None
        laps = np.concatenate([laps, (yield from atlas.evaluate(points))[None]])
        if len(laps) < 2:
            continue
        means = np.nanmean(laps, axis=0) if np.isfinite(laps).any(axis=0).all() else laps.mean(axis=0)
        first = atlas.order(means)[0]
        if np.isnan(means[first, OBJECTIVE]):
            return None
        noise = np.sqrt(np.nanmedian(laps.var(axis=0, ddof=1), axis=0) * (len(laps) - 1) / (len(laps) - 1 - SHORTFALL))
        roamer.believe(Point(points[first], means[first]), float(np.nan_to_num(noise[OBJECTIVE])))
        hopes = means - CLEAR * noise * math.sqrt(2 / len(laps))
        stays = np.array([atlas.beats(hope, roamer.centre) for hope in hopes]) | (np.arange(len(points)) == first)
        points, laps = points[stays], laps[:, stays]
    return not (points == centre.z).all(axis=1).any()
