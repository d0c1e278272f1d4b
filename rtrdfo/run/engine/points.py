"""The two ways in which a record holds points: as rows of an array for the history, and compactly for storage."""

from __future__ import annotations

import numpy as np

from rtrdfo._types import Array, Indices

POINT_MEMORY = 64 * 2**20  # bytes of points in a result's history: all those of a default budget at n = 100
FIRST_ROWS = 256  # of points, which is all that a short run allocates
LARGE = 5000  # above this n so few would fit that only the best point is kept, and those from elsewhere
SMALL = 32  # up to this n a difference saves too little to be worth its time
WHOLE, DIFFERENCE = b"w", b"d"
ENTRY_BYTES = 12  # of a difference: an index and a value


class Window:
    """The first points of a run, as many as `POINT_MEMORY` takes."""

    def __init__(self, n: int) -> None:
        self.room = POINT_MEMORY // (8 * n) if n <= LARGE else 0
        self.kept = 0  # the first rows of `points` that are filled; with NaN, if the point is not known
        self.points = np.empty((0, n))
        self.expected = 0  # evaluations, as far as the budget tells

    def keep(self, row: int, x: Array) -> None:
        """Copy a point, if there is room."""
        if row >= len(self.points):
            if row >= self.room:
                return
            # Growing by steps would cost more than the rest of a cheap evaluation, and unused pages cost nothing.
            rows = FIRST_ROWS if row < FIRST_ROWS else max(4 * row, self.expected)
            points = np.empty((min(rows, self.room), x.size))
            points[: self.kept] = self.points[: self.kept]
            self.points = points
        self.points[row] = x
        if row >= self.kept:
            if row > self.kept:
                self.points[self.kept : row] = np.nan
            self.kept = row + 1

    def leading(self, order: Indices) -> Array:
        """The points in the given order, up to the first that found no room. They may be shared, so read-only."""
        rows = order[: np.argmax(np.append(order >= self.kept, True))]
        can_share = 8 * rows.size >= len(self.points) and np.array_equal(rows, np.arange(rows.size))
        points = self.points[: rows.size] if can_share else self.points[rows]
        points.flags.writeable = False
        return points


class PointStore:
    """Points as bytes, in `data` by their rows. Numbers are little-endian.

    A whole point is "w" and its doubles. A difference is "d", the row of a whole point as 8 bytes, the doubles that
    differ from that point's, and their indices as 4 bytes each. No difference rests on another, so damage stays local.
    """

    def __init__(self, n: int) -> None:
        self.n = n
        self.data: dict[int, bytes] = {}
        self._base: tuple[int, Indices] | None = None  # a row, and the bits of its point
        self._spent = 0  # bytes of differences since then
        self._latest = np.empty(0, np.int64)

    def put(self, row: int, x: Array) -> None:
        if self.n > SMALL and (difference := self._difference(row, x)):
            self.data[row] = difference
            return
        self.data[row] = data = WHOLE + x.astype("<f8", copy=False).tobytes()
        if self.n > SMALL:
            self._latest = bits = np.frombuffer(data, "<i8", offset=1).copy()
            self._base, self._spent = (row, bits), 0

    def get(self, row: int) -> Array | None:
        """A new array, or None if the point, or the one that it rests on, is not known."""
        if (data := self.data.get(row)) is None:
            return None
        if (base := base_of(data)) is None:
            return np.frombuffer(data, "<f8", offset=1).reshape(self.n).astype(float)
        if self.data.get(base, b"")[:1] != WHOLE:
            return None
        x, count = np.frombuffer(self.data[base], "<f8", offset=1).astype(float), (len(data) - 9) // ENTRY_BYTES
        x[np.frombuffer(data, "<u4", count, 9 + 8 * count)] = np.frombuffer(data, "<f8", count, 9)
        return x

    def _difference(self, row: int, x: Array) -> bytes | None:
        if self._base is None or self._base[0] == row:
            return None
        (base, base_bits), bits = self._base, x.view(np.int64)
        (changed,) = (bits != base_bits).nonzero()
        if changed.size > 2:  # more than from one probe of a variable to another
            if 2 * changed.size > self.n:
                return None
            # The points have left the base behind. Once that has cost as much as a new one would, take a new one.
            self._spent += ENTRY_BYTES * max(changed.size - int(np.count_nonzero(bits != self._latest)), 0)
            self._latest = bits.copy()
            if self._spent > 8 * self.n:
                return None
        values, indices = x[changed].astype("<f8", copy=False), changed.astype("<u4")
        return DIFFERENCE + base.to_bytes(8, "little") + values.tobytes() + indices.tobytes()


def base_of(data: bytes) -> int | None:
    """The row on whose point a difference rests."""
    return int.from_bytes(data[1:9], "little") if data[:1] == DIFFERENCE else None
