"""Short keys by which equal points are recognised without keeping them."""

import hashlib
from collections.abc import Hashable

import numpy as np

from rtrdfo._types import Array

_SHORT_POINT = 400  # up to this many coordinates, a hash is quicker than the projection


class Fingerprint:
    """Hashes a short point, and projects the bits of a long one on two random rows, modulo 2**64.

    A row misses a difference whose lowest bit is b with probability 2**(b - 64), so the second reads the upper halves.
    """

    def __init__(self, n: int, rng: np.random.Generator, in_batches: bool = False) -> None:
        """`in_batches` says that points mostly come many at a time, for which the projection is always quicker."""
        self._multipliers = (
            rng.integers(2**64, size=(2, n), dtype=np.uint64) if in_batches or n > _SHORT_POINT else None
        )

    def __call__(self, point: Array) -> Hashable:
        return self.of_rows(point[None])[0]

    def of_rows(self, points: Array) -> list[Hashable]:
        normal = np.add(points, 0.0, order="C")  # -0.0 becomes 0.0
        if self._multipliers is None:
            return [hashlib.blake2b(row.tobytes(), digest_size=16).digest() for row in normal]
        words = normal.view(np.uint64)
        lows = words.dot(self._multipliers[0]).tolist()
        words >>= 32
        return [low | high << 64 for low, high in zip(lows, words.dot(self._multipliers[1]).tolist(), strict=True)]
