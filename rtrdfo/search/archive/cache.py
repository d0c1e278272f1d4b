"""The outputs of past points, by the fingerprints of those points."""

from collections.abc import Hashable, Sequence
from itertools import islice

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.problem.outputs import Outputs

MAX_CACHED_NUMBERS = 5_000_000  # 40 MB, for the values and again for the residuals
ENTRY_OVERHEAD = 30  # numbers that take as much memory as a key and an array do


class Cache:
    """Forgets its older half when it is full. The residuals of a fit fill up first, and are forgotten apart."""

    def __init__(self) -> None:
        self.values: dict[Hashable, Array] = {}
        self._rows: dict[Hashable, Array] = {}

    def rows(self, outputs: Outputs) -> dict[Hashable, Array]:
        """The values followed by any residuals."""
        return self._rows if outputs.residuals else self.values

    def update(self, keys: Sequence[Hashable], rows: Array, outputs: Outputs) -> None:
        self.values = _updated(self.values, keys, rows[:, : outputs.size])
        if outputs.residuals or np.isnan(rows).all():  # until a first success, a fit has shown no residuals
            self._rows = _updated(self._rows, keys, rows)


def _updated(entries: dict[Hashable, Array], keys: Sequence[Hashable], rows: Array) -> dict[Hashable, Array]:
    if len(entries) * (rows.shape[1] + ENTRY_OVERHEAD) > MAX_CACHED_NUMBERS:
        entries = dict(islice(entries.items(), len(entries) // 2, None))
    entries.update(zip(keys, rows.copy(), strict=True))
    return entries
