"""Membership in a finite set that grows: exact, within a radius, and nearest neighbours."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from rtrdfo._checks import as_count, as_matrix, as_positive, as_probability
from rtrdfo._types import Array, Indices, Mask, Matrix, Seed
from rtrdfo.membership._fingerprint import Fingerprint
from rtrdfo.membership._rows import EPS, as_point, length
from rtrdfo.membership._threshold import shrink, stretch
from rtrdfo.projections import Projection, draw

_DEFAULT_ROWS = 32  # stretches a distance by under 1.7 at the default failure, so that few candidates remain
# A plain scan is quicker below these sizes; see benchmarks/results/membership.md.
_SKETCH_FROM_COORDINATES = 256
_SKETCH_FROM_ENTRIES = 500_000
_GATHER_SHARE = 0.25  # above this share of the points, scanning them all costs less than copying the candidates
_ROUNDING = 64 * EPS  # the error of a sketch, relative to the length of its point


@dataclass(frozen=True)
class Proximity:
    """The answer of `PointIndex.within`, which is wrong with probability at most `failure` (0 when proved).

    If `member`, the point numbered `index` is no farther than `distance`. If not, every point is farther than
    `distance`, and `index` is None.
    """

    member: bool
    index: int | None
    distance: float
    failure: float

    @property
    def proved(self) -> bool:
        return not self.failure

    def __bool__(self) -> bool:
        return self.member


@dataclass(frozen=True)
class Neighbours:
    """The answer of `PointIndex.nearest`, nearest first.

    Except with probability `failure`, each is at most `factor` times as far as the true neighbour of its rank.
    Where points are kept, `factor` is 1 and `distances` are exact; else they are measured in the sketch.
    """

    indices: Indices
    distances: Array
    factor: float
    failure: float

    @property
    def proved(self) -> bool:
        return not self.failure


class PointIndex:
    """A set of points with `n` coordinates, numbered from 0 in the order in which they are added.

    With ``keep_points=False`` only sketches are held, and `within` and `nearest` need `rows`, the size of the Gaussian
    sketch (see `threshold_rows`). Otherwise they use a sketch where it pays, or always if `rows` is given.
    `failure` bounds the chance that one of their answers is wrong.
    """

    def __init__(
        self, n: int, *, keep_points: bool = True, rows: int | None = None, failure: float = 1e-6, seed: Seed = None
    ) -> None:
        self._n = as_count("n", n)
        self._rows = None if rows is None else as_count("rows", rows)
        self._failure = as_probability("failure", failure)
        rng = np.random.default_rng(seed)
        self._fingerprint = Fingerprint(self._n, rng)
        # The projection is drawn on first use, which must not disturb a generator shared with the caller.
        self._projection_seed = int(rng.integers(2**63))
        self._projection: Projection | None = None
        self._numbers: dict[Hashable, int] = {}
        self._points = _Stack(n) if keep_points else None
        self._sketches = _Stack(rows or _DEFAULT_ROWS)

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def points(self) -> Array:
        """The points, one a row in the order of their numbers, as a read-only view."""
        if self._points is None:
            raise ValueError("this index holds no points; create it with keep_points=True")
        view = self._points.rows
        view.flags.writeable = False
        return view

    def __contains__(self, point: ArrayLike) -> bool:
        return self.find(point) is not None

    def add(self, point: ArrayLike) -> int:
        """Add a point and return its number. A point that is already there keeps the number it has."""
        vector = as_point(point, self._n)
        size = len(self._numbers)
        number = self._numbers.setdefault(self._key(vector), size)
        if number == size:
            if self._points is not None:
                self._points.push(vector[None])
            elif self._rows:
                self._sketches.push(self._sketch(vector)[None])
        return number

    def extend(self, points: Matrix) -> Indices:
        """Add each row of a dense or sparse matrix, and return their numbers. A bad row leaves the set unchanged."""
        points = as_matrix("points", points, columns=self._n)
        return np.array([self.add(point) for point in points], dtype=np.intp)

    def find(self, point: ArrayLike) -> int | None:
        """Return the number of exactly this point, or None.

        None is always right, and so is a number where points are kept. Where they are not, a number is wrong with
        probability at most ``len(self) / 2**33``.
        """
        return self._numbers.get(self._key(as_point(point, self._n)))

    def within(self, point: ArrayLike, radius: float) -> Proximity:
        """Tell whether some point of the set lies within `radius` of `point`: the threshold test."""
        vector = as_point(point, self._n)
        radius = as_positive("radius", radius, allow_zero=True)
        if not self._uses_sketch():
            return _closest_within(np.arange(len(self)), self._distances(vector), 0.0, radius)
        sketched, rounding = self._sketched_distances(vector)
        # Only the one point that is truly within the radius has to pass, so this side needs no union bound.
        passed = sketched <= self._stretch(1) * radius + rounding
        if self._points is not None:
            return _closest_within(*self._check(vector, passed), radius)
        if not passed.any():
            return Proximity(False, None, radius, self._failure)
        index = int(sketched.argmin())
        return Proximity(True, index, float(sketched[index] + rounding) / self._shrink(1), self._failure)

    def nearest(self, point: ArrayLike, k: int = 1) -> Neighbours:
        """Return the `k` points nearest to `point`."""
        vector = as_point(point, self._n)
        if as_count("k", k) > len(self):
            raise ValueError(f"k: asked for {k} neighbours among {len(self)} points")
        if not self._uses_sketch():
            distances = self._distances(vector)
            best = _smallest(distances, k)
            return Neighbours(best, distances[best], 1.0, 0.0)
        sketched, rounding = self._sketched_distances(vector)
        best = _smallest(sketched, k)
        if self._points is None:
            return Neighbours(best, sketched[best], self._stretch(2 * k) / self._shrink(2), self._failure)
        # The true neighbours are no farther than these k, so they pass unless the sketch overstretches one of them.
        passed = sketched <= self._stretch(k) * self._distances(vector, best).max() + rounding
        passed[best] = True
        numbers, distances, failure = self._check(vector, passed)
        best = _smallest(distances, k)
        return Neighbours(numbers[best], distances[best], 1.0, failure)

    def _key(self, vector: Array) -> Hashable:
        key = self._fingerprint(vector)
        if self._points is None or (holder := self._numbers.get(key)) is None:
            return key
        # A point whose key is taken by another goes under all its bytes.
        return key if (self._points.rows[holder] == vector).all() else ((vector + 0.0).tobytes(),)

    def _uses_sketch(self) -> bool:
        if self._rows:
            return True
        if self._points is None:
            raise ValueError("this index can only find exact points; create it with rows=, or keep_points=True")
        return self._n >= _SKETCH_FROM_COORDINATES and self._n * len(self) >= _SKETCH_FROM_ENTRIES

    def _sketch(self, columns: Array) -> Array:
        if self._projection is None:
            self._projection = draw("gaussian", self._sketches.rows.shape[1], self._n, self._projection_seed)
        return self._projection.apply(columns)

    def _sketched_distances(self, vector: Array) -> tuple[Array, float]:
        """The distances in the sketch, and their rounding error. Kept points are sketched here, in one product."""
        done = len(self._sketches.rows)
        if self._points is not None and done < len(self):
            self._sketches.push(self._sketch(self._points.rows[done:].T).T)
        return cdist(self._sketch(vector)[None], self._sketches.rows)[0], _ROUNDING * length(vector)

    def _check(self, vector: Array, passed: Mask) -> tuple[Indices, Array, float]:
        """The numbers and true distances of the points that passed or, where that is quicker, of all; and the risk."""
        numbers = np.flatnonzero(passed)
        if len(numbers) >= _GATHER_SHARE * len(self):
            return np.arange(len(self)), self._distances(vector), 0.0
        return numbers, self._distances(vector, numbers), self._failure

    def _distances(self, vector: Array, among: Indices | slice = slice(None)) -> Array:
        return cdist(vector[None], self.points[among])[0]

    def _stretch(self, shares: int) -> float:
        return stretch(self._sketches.rows.shape[1], self._failure / shares)

    def _shrink(self, shares: int) -> float:
        return shrink(self._sketches.rows.shape[1], self._failure / (shares * len(self)))


class _Stack:
    """A matrix that gains rows in amortized constant time."""

    def __init__(self, columns: int) -> None:
        self._buffer = np.empty((0, columns))
        self._size = 0

    @property
    def rows(self) -> Array:
        return self._buffer[: self._size]

    def push(self, rows: Array) -> None:
        size = self._size + len(rows)
        if size > len(self._buffer):
            grown = np.empty((max(size, 2 * self._size), rows.shape[1]))
            grown[: self._size] = self.rows
            self._buffer = grown
        self._buffer[self._size : size] = rows
        self._size = size


def _closest_within(numbers: Indices, distances: Array, failure: float, radius: float) -> Proximity:
    if distances.size and distances.min() <= radius:
        return Proximity(True, int(numbers[distances.argmin()]), float(distances.min()), 0.0)
    return Proximity(False, None, radius, failure)


def _smallest(values: Array, k: int) -> Indices:
    chosen = np.argpartition(values, k - 1)[:k]
    return chosen[np.argsort(values[chosen], kind="stable")]
