"""All that has happened in a run: enough to show its history, and to replay it."""

from __future__ import annotations

import hashlib
import math
from struct import Struct
from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.run.engine.history import History
from rtrdfo.run.problem.constraints import NO_VALUES, as_table
from rtrdfo.search.protocol import Iteration

POINT_MEMORY = 64 * 2**20  # bytes of points in a history: all those of a default budget at n = 100
FIRST_ROWS = 256  # of points, which is all that a short run allocates
LARGE = 5000  # above this n so few would fit that a history keeps only the best
SMALL = 32  # up to this n a point takes so little room that journals and pickles hold them all
TOLD, WARM = -1, -2  # in place of an index: a point told without having been asked for, and one of a warm start


class Entry(NamedTuple):
    """One evaluation. A point that the search proposed is known by its batch and its place there."""

    batch: int  # counted from 1; a point from elsewhere has the batch during which it came
    place: int
    fun: float
    maxcv: float
    seconds: float
    fingerprint: float  # of the point; 0 where the run has no use for it


FIELDS = len(Entry._fields)
ENTRY = Struct(f"<{FIELDS}d")


class Plan(NamedTuple):
    """What the search was told before it made this batch, and the following ones up to the next plan."""

    batch: int
    maxfev: int
    width: int
    fresh: bool  # a new search began here


class Best(NamedTuple):
    rank: tuple[float, ...]  # feasible before infeasible; a tie goes to the point proposed first, not finished first
    row: int
    x: Array


def fingerprint(x: Array) -> float:
    """53 bits of a hash, which a float holds exactly. Adding zero makes -0.0 and 0.0 alike."""
    digest = hashlib.blake2b((x + 0.0).astype("<f8", copy=False).data, digest_size=8).digest()
    return float(int.from_bytes(digest, "little") >> 11)


class Record:
    """Evaluations are numbered by rows, in the order in which their values arrived."""

    def __init__(self, n: int, ctol: float) -> None:
        self.n, self.ctol = n, ctol
        self.entries = bytearray()  # packed, end to end
        self.constraints: dict[int, Array] = {}  # by row
        self.sizes: list[int] | None = None  # how many of those values each nonlinear constraint gives
        self.pinned: list[tuple[int, Array]] = []  # rows whose points are saved, for want of a replay to rebuild them
        self.plans: list[Plan] = []
        self.iterations: list[tuple[int, Iteration]] = []  # each with the batch that followed it
        self.best: Best | None = None
        self.room = POINT_MEMORY // (8 * n) if n <= LARGE else 0  # how many points the history takes
        self.kept = 0  # and how many it has, in the first rows of `points`
        self.points = np.empty((0, n))
        self.expected = 0  # evaluations, as far as the budget tells

    def __len__(self) -> int:
        return len(self.entries) // ENTRY.size

    def __getitem__(self, row: int) -> Entry:
        batch, place, *rest = np.frombuffer(self.entries[ENTRY.size * row : ENTRY.size * (row + 1)], "<f8").tolist()
        return Entry(int(batch), int(place), *rest)

    def column(self, field: str) -> Array:
        return np.frombuffer(self.entries, "<f8")[Entry._fields.index(field) :: FIELDS].astype(float)

    def rank(self, batch: int, place: int, fun: float, maxcv: float) -> tuple[float, ...] | None:
        """The rank of an evaluation, if it is the best so far."""
        rank = (maxcv if maxcv > self.ctol else 0.0, fun, batch, place)
        if (self.best is None or rank < self.best.rank) and math.isfinite(fun) and math.isfinite(maxcv):
            return rank
        return None

    def keep(self, row: int, x: Array) -> None:
        """Copy a point into the history, if there is room."""
        if row >= len(self.points):
            if row >= self.room:
                return
            # Growing by steps would cost more than the rest of a cheap evaluation, and unused pages cost nothing.
            rows = FIRST_ROWS if row < FIRST_ROWS else max(4 * row, self.expected)
            points = np.empty((min(rows, self.room), self.n))
            points[: self.kept] = self.points[: self.kept]
            self.points = points
        self.points[row] = x
        if row >= self.kept:
            if row > self.kept:
                self.points[self.kept : row] = np.nan
            self.kept = row + 1

    def history(self) -> History:
        place = self.column("place")
        order = np.lexsort((place, self.column("batch")))
        fun, maxcv, seconds = (self.column(field)[order] for field in ("fun", "maxcv", "seconds"))
        constraints = np.empty((order.size, 0))
        if self.sizes:
            constraints = as_table([self.constraints.get(row, NO_VALUES) for row in order.tolist()], sum(self.sizes))
        best = self.best
        return History(
            fun=fun,
            maxcv=maxcv,
            feasible=np.isfinite(fun) & (maxcv <= self.ctol),
            constraints=constraints,
            seconds=seconds,
            warm=place[order] == WARM,
            x=self._leading_points(order),
            best=None if best is None else int(np.argmax(order == best.row)),
            best_x=None if best is None else best.x.copy(),
            iterations=tuple(iteration for _, iteration in self.iterations),
        )

    def _leading_points(self, order: Indices) -> Array:
        """The points in the given order, up to the first that found no room. They may be shared, so read-only."""
        rows = order[: np.argmax(np.append(order >= self.kept, True))]
        can_share = 8 * rows.size >= len(self.points) and np.array_equal(rows, np.arange(rows.size))
        points = self.points[: rows.size] if can_share else self.points[rows]
        points.flags.writeable = False
        return points
