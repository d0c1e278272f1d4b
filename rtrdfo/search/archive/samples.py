"""The last points that were evaluated one by one, side by side in arrays, for fits to reuse."""

from collections import deque
from collections.abc import Iterable, Iterator

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.problem.outputs import Point


class Recent:
    def __init__(self, most: int, points: Iterable[Point] = ()) -> None:
        self.most, self._points = most, deque(points, most)
        self._waiting = deque(self._points, most)  # not yet in the table, which only some fitters want
        self._table, self._size, self._n = np.empty((0, 0)), 0, 0

    def __iter__(self) -> Iterator[Point]:
        return iter(self._points)

    def add(self, point: Point) -> None:
        self._points.append(point)
        self._waiting.append(point)

    def last(self, count: int) -> tuple[Array, Array]:
        """The places and the values of so many that did not fail, as rows. They hold until the next call."""
        while self._waiting:
            if (point := self._waiting.popleft()).failed:
                continue
            n = self._n = point.z.size
            if self._size == len(self._table):
                kept, self._table = self._table[-self.most :], np.empty((2 * self.most, n + point.values.size))
                self._size = len(kept)
                self._table[: self._size] = kept if self._size else 0.0
            self._table[self._size, :n], self._table[self._size, n:] = point.z, point.values
            self._size += 1
        rows = self._table[max(self._size - count, 0) : self._size]
        return rows[:, : self._n], rows[:, self._n :]
