"""The first point that gives a value."""

from functools import partial

import numpy as np

from rtrdfo.search.local.evaluator import Oracle
from rtrdfo.search.local.spare import spare_point
from rtrdfo.search.local.state import State
from rtrdfo.search.local.trust_region import FIRST
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.protocol import Options, Search

SPREADS = (1e-3, 0.1, 1.0, 0.3, 3.0, 10.0)  # of the tries around a start that fails
ROUNDS = 20  # of those: a region of values that 120 tries miss is too small to search


def begin(oracle: Oracle, options: Options, rng: np.random.Generator) -> Search[State | None]:
    """None if no evaluation succeeds."""
    region = oracle.region
    oracle.link.spare = partial(spare_point, region, region.origin, FIRST) if region.dimension else None
    points = oracle.take_offered()
    points += [point for point in (yield from oracle.evaluate([region.origin])) if not point.failed]
    points += oracle.take_offered() if options.asynchronous else []
    if not points and not (region.dimension and (points := (yield from _find_value(oracle, rng)))):
        return None
    return State(
        oracle, options, rng, oracle.best or min(points, key=lambda point: float(oracle.infeasibility(point.values)))
    )


def _find_value(oracle: Oracle, rng: np.random.Generator) -> Search[list[Point]]:
    region = oracle.region
    for spread in SPREADS * ROUNDS:
        steps = region.hull.tangent(spread * rng.standard_normal((min(oracle.link.width, 64), region.n)))
        tried = yield from oracle.step(region.origin, steps)
        if points := [point for point in tried if not point.failed] + oracle.take_offered():
            return points
    return []
