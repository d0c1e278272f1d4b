"""Orthonormal random directions with no variable in common, which together cost O(n) to hold."""

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.state import State


class CountSketch:
    """Deals the variables at random into buckets, with random signs. Each bucket is a direction."""

    def __init__(self, state: State, count: int) -> None:
        region = state.region
        z = state.centre.z
        self.count = count
        self._hull = region.hull
        self._order = state.rng.permutation(region.n)
        self._signs = np.where(state.rng.random(region.n) < 0.5, -1.0, 1.0)
        if region.has_bounds:
            # Variables on a bound share buckets, and all point inward, so that they do not block the others.
            inward = 1.0 * (z == region.lower) - (z == region.upper)
            self._order = self._order[np.argsort(inward[self._order] != 0, kind="stable")]
            self._signs = np.where(inward[self._order] != 0, inward[self._order], self._signs)
        self._edges = np.arange(count + 1) * region.n // count
        self._signs /= np.repeat(np.sqrt(np.diff(self._edges)), np.diff(self._edges))

    def direction(self, i: int) -> Array:
        members = slice(*self._edges[i : i + 2])
        vector = np.zeros(self._order.size)
        vector[self._order[members]] = self._signs[members]
        return self._hull.tangent(vector)

    def mix(self, weights: Array) -> Array:
        vector = np.empty(self._order.size)
        vector[self._order] = self._signs * np.repeat(weights, np.diff(self._edges))
        return self._hull.tangent(vector)
