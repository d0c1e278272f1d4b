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

    def __init__(self, n: int, rng: np.random.Generator) -> None:
        self._multipliers = rng.integers(2**64, size=(2, n), dtype=np.uint64) if n > _SHORT_POINT else None

    def __call__(self, point: Array) -> Hashable:
        normal = point + 0.0  # -0.0 becomes 0.0
        if self._multipliers is None:
            return hashlib.blake2b(normal.data, digest_size=16).digest()
        words = normal.view(np.uint64)
        low = int(self._multipliers[0].dot(words))
        words >>= 32
        return low | int(self._multipliers[1].dot(words)) << 64
