"""How far a Gaussian sketch can move a distance, and the rows that the threshold test needs.

The arguments follow Vu, Poirion and Liberti, *Gaussian random projections for Euclidean membership problems*
(Proposition 2.3 and Theorem 3.5), with numbers in place of their universal constants.
"""

import math
from bisect import bisect_left
from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from rtrdfo._checks import as_count, as_positive, as_probability
from rtrdfo._matrices import dense
from rtrdfo._types import Array, Matrix, Seed
from rtrdfo.membership._rows import as_rows
from rtrdfo.projections import draw

_MOST_ROWS = 1 << 30  # no sketch this tall could be stored
_OCTAVES = 64  # shells and net levels are summed over a range of 2**64, more than a double resolves
_COVER_BLOCK = 256  # candidate centres that share one matrix product
_ESTIMATOR_ROWS = 256  # moves a distance by about 4%, far less than the factor of 2 between a ball and its cover


def stretch(rows: int, failure: float) -> float:
    """The factor by which the sketch lengthens a given vector with probability `failure`."""
    return math.sqrt(special.chdtri(rows, failure) / rows)


def shrink(rows: int, failure: float) -> float:
    """The factor by which the sketch shortens a given vector with probability `failure`."""
    return math.sqrt(2 * special.gammaincinv(rows / 2, failure) / rows)


def threshold_rows(
    radius: float,
    distance: float,
    *,
    size: int | None = None,
    doubling_dimension: float | None = None,
    failure: float = 1e-6,
) -> int:
    """Return the rows with which a sketch alone tells a point within `radius` of a set from one `distance` away.

    `PointIndex.within` then errs on either kind of point with probability at most `failure`. Describe the set by its
    `size`, its `doubling_dimension`, or both; the smaller answer is returned.
    """
    radius, distance = as_positive("radius", radius), as_positive("distance", distance)
    failure = as_probability("failure", failure)
    if radius >= distance:
        raise ValueError(f"radius: must be below distance = {distance}, got {radius}")
    if size is None and doubling_dimension is None:
        raise TypeError("pass the size of the set, its doubling_dimension, or both")
    count = None if size is None else as_count("size", size)
    dimension = doubling_dimension
    if dimension is not None:
        dimension = as_positive("doubling_dimension", dimension, allow_zero=True)

    def suffices(rows: int) -> bool:
        threshold = stretch(rows, failure) * radius / distance
        if count is not None and shrink(rows, failure / count) > threshold:
            return True
        return dimension is not None and _doubling_set_stays_away(rows, threshold, dimension, failure)

    return _least_rows(suffices)


def _least_rows(suffices: Callable[[int], bool]) -> int:
    rows = 1 + bisect_left(range(1, _MOST_ROWS), True, key=suffices)
    if rows == _MOST_ROWS:
        raise ValueError("radius: too close to distance for any sketch to tell them apart")
    return rows


def _doubling_set_stays_away(rows: int, threshold: float, dimension: float, failure: float) -> bool:
    """Whether a set at distance 1 from a point stays beyond `threshold` of it in the sketch, but for `failure`.

    Shell j holds the distances from 2**j to 2**(j + 1). In units of 2**j it lies in a ball of radius 4, so it has a
    net of mesh 2**-level with 2**(dimension * (level + 2)) points. Half of the failure goes to a point of some net
    falling near the query, and half to a long link in the chain from that net through ever finer ones.
    """
    shell = np.arange(_OCTAVES)
    level = np.arange(1, 3 * _OCTAVES)
    log_net = dimension * (level + 2) * math.log(2)
    log_share = math.log(failure / 2) - (shell[:, None] + 1 + level) * math.log(2)
    # A link into a level is at most 3 meshes long, and grows by 1 + sqrt(2t / rows) with probability exp(-t).
    links = 3 * 0.5**level * (1 + np.sqrt(2 * (log_net - log_share) / rows))
    drift = np.cumsum(links[:, ::-1], axis=1)[:, ::-1] - links
    reach = np.minimum((threshold * 0.5 ** shell[:, None] + drift) / (1 - 0.5**level), 1)[:, : 2 * _OCTAVES]
    # Equation (3) of the paper bounds the chance that a unit vector shrinks to `reach`; each shell takes its best net.
    log_chance = log_net[: 2 * _OCTAVES] + rows * (np.log(reach) + (1 - reach**2) / 2)
    return special.logsumexp(log_chance.min(axis=1)) <= math.log(failure / 2)


def doubling_dimension(points: Matrix, *, centres: int = 8, seed: Seed = None) -> float:
    """Estimate the doubling dimension of the rows of `points`: log2 of the half-size balls that cover a ball.

    Balls of every scale around `centres` sampled points are covered greedily. The greedy cover errs high and the
    sampling errs low, so this is no bound; the exact value is NP-hard to find. It never exceeds log2 of the size.
    """
    points = as_rows("points", points)
    centres = as_count("centres", centres)
    size, n = points.shape
    if not size:
        raise ValueError("points: the set is empty")
    rng = np.random.default_rng(seed)
    if n > _ESTIMATOR_ROWS:
        points = np.ascontiguousarray(draw("gaussian", _ESTIMATOR_ROWS, n, rng).apply(points.T).T)
    points = dense(points)
    points = points / (np.abs(points).max() or 1.0)
    largest = 1
    for centre in rng.choice(size, min(centres, size), replace=False):
        distances = cdist(points[centre, None], points)[0]
        radius = distances.max()
        # A ball with no more points than the largest cover so far cannot need a larger one.
        while radius > 0 and np.count_nonzero(inside := distances <= radius) > largest:
            largest = max(largest, _greedy_cover((points[inside] - points[centre]) / (radius / 2)))
            radius = min(radius / 2, distances[distances < radius].max())
    return math.log2(largest)


def _greedy_cover(points: Array) -> int:
    """Count the unit balls that cover points near the origin, centring each on the first point still uncovered."""
    balls = 0
    while len(points):
        squares = np.einsum("ij,ij->i", points, points)
        covers = squares[:_COVER_BLOCK, None] + squares - 2 * points[:_COVER_BLOCK] @ points.T <= 1 + 1e-9
        covered = np.zeros(len(points), dtype=bool)
        for candidate, reach in enumerate(covers):
            if not covered[candidate]:
                covered |= reach
                balls += 1
        points = points[~covered]
    return balls
