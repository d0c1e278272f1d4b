"""The latest points that lie far enough apart for a model to be fitted to them."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.problem.outputs import NO_RESIDUALS, OBJECTIVE


class Evaluation(NamedTuple):
    """Holds a point in the user's variables, and its outputs."""

    x: Array
    values: Array
    residuals: Array = NO_RESIDUALS

    @property
    def fun(self) -> float:
        return float(self.values[OBJECTIVE])


class Samples:
    """Keeps a bounded number of evaluations that did not fail, and gives them as arrays on demand."""

    def __init__(self, capacity: int) -> None:
        self.count = 0  # of all that were ever added
        self._capacity = capacity
        self._evaluations: deque[Evaluation] = deque(maxlen=capacity)
        self._waiting: deque[Evaluation] = deque(maxlen=capacity)  # not yet in the table, which only some models want
        self._table = np.empty((0, 0))
        self._size = 0

    def __iter__(self) -> Iterator[Evaluation]:
        return iter(self._evaluations)

    def add(self, evaluation: Evaluation) -> None:
        self._evaluations.append(evaluation)
        self._waiting.append(evaluation)
        self.count += 1

    def discard(self, points: Sequence[Array]) -> None:
        """Keeps these points out of later models."""
        kept = [each for each in self._evaluations if not any((each.x == x).all() for x in points)]
        self.count -= len(self._evaluations) - len(kept)
        self._evaluations = deque(kept, self._capacity)
        self._waiting = deque(kept, self._capacity)
        self._size = 0

    def table(self) -> Array:
        """A row for each, oldest first, with the point and then its values. It holds until the next call."""
        while self._waiting:
            row = np.concatenate(self._waiting.popleft()[:2])
            if self._size == len(self._table):
                kept = self._table[-self._capacity :].reshape(-1 if self._size else 0, row.size)
                self._table = np.concatenate([kept, np.empty((self._capacity, row.size))])
                self._size = len(kept)
            self._table[self._size] = row
            self._size += 1
        return self._table[: self._size]
