"""Rows with a single entry are bounds, which cost the solvers nothing as such."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from rtrdfo._types import Array
from rtrdfo.lp._polyhedron import Polyhedron


class Folded:
    """`region` is the given polyhedron with such rows turned into bounds, except where those would cross."""

    def __init__(self, whole: Polyhedron) -> None:
        self._whole = self.region = whole
        self._rows = np.flatnonzero((whole.matrix != 0).sum(axis=1) == 1)
        if not self._rows.size:
            return
        entries = sparse.csr_array(whole.matrix[self._rows])
        entries.eliminate_zeros()
        self._columns, self._entries = entries.indices, entries.data
        self._limits = whole.rhs[self._rows] / self._entries
        equal = whole.equal[self._rows]
        self._below, self._above = equal | (self._entries < 0), equal | (self._entries > 0)
        lower, upper = whole.lower.copy(), whole.upper.copy()
        np.maximum.at(lower, self._columns[self._below], self._limits[self._below])
        np.minimum.at(upper, self._columns[self._above], self._limits[self._above])
        crossed = lower > upper
        self._kept = np.ones(whole.m, bool)
        self._kept[self._rows] = crossed[self._columns]
        lower, upper = np.where(crossed, whole.lower, lower), np.where(crossed, whole.upper, upper)
        self.region = replace(whole.select(self._kept), lower=lower, upper=upper)

    def unfold(self, y: Array) -> Array:
        """Multipliers for all rows, from those of `region`: a row takes over the slope that rests on its bound."""
        if not self._rows.size:
            return y
        slopes = self.region.slopes(y)
        slope, corner = slopes[self._columns], self.region.corner(slopes)[self._columns]
        sided = np.where(slope > 0, self._below, self._above)
        bearing = np.flatnonzero(sided & (self._limits == corner) & ~self._kept[self._rows])
        bearing = bearing[np.unique(self._columns[bearing], return_index=True)[1]]
        whole = np.zeros(self._whole.m)
        whole[self._kept] = y
        whole[self._rows[bearing]] = -slope[bearing] / self._entries[bearing]
        return whole
