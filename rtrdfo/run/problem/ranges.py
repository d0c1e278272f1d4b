"""The limited values of an evaluation, and how far they are from their limits."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from rtrdfo._matrices import as_table
from rtrdfo._types import Array
from rtrdfo.run.problem.constraints import Sizes
from rtrdfo.run.problem.goal import Goal
from rtrdfo.run.problem.outputs import Layout
from rtrdfo.run.problem.values import NO_VALUES
from rtrdfo.search.protocol import Values

# The value that is minimized, the values of the constraints' functions, and the outputs. A named tuple would cost a
# twentieth of the solver's own time.
Reading: TypeAlias = tuple[float, Array, Array]
Pair: TypeAlias = tuple[Array, Array]
NO_READING: Reading = (math.nan, NO_VALUES, NO_VALUES)


class Form(NamedTuple):
    """What the evaluations so far have shown of the vectors in a reading."""

    sizes: Sizes = None
    layout: Layout = Layout()


class Ranges:
    """The limited values are those of the constraints' functions, and then those of the outputs that have limits."""

    def __init__(self, constraints: Sequence[Pair], goal: Goal, form: Form) -> None:
        limits, self._fitted = goal.limits, goal.residuals
        places, sizes = form.layout.places, list(form.sizes or [lower.size for lower, _ in constraints])
        self._residuals = places[self._fitted][1] if self._fitted and self._fitted in places else slice(0, 0)
        self._has_limits = bool(constraints or limits)
        self.constraint_count, self._columns = sum(sizes), np.empty(0, np.intp)
        self._is_settled = all(name in places and places[name][0].is_firm for name in limits)
        if limits and self._is_settled:
            columns = [np.arange(form.layout.size)[places[name][1]] for name in limits]
            self._columns, sizes = np.concatenate(columns), sizes + [each.size for each in columns]
        pairs = [
            np.broadcast_to(pair, (2, k)) for pair, k in zip([*constraints, *limits.values()], sizes, strict=False)
        ]
        self.lower, self.upper = np.concatenate([np.empty((2, 0)), *pairs], axis=1)
        ranged = self.lower < self.upper
        self._above = np.flatnonzero(ranged & np.isfinite(self.upper))
        self._below = np.flatnonzero(ranged & np.isfinite(self.lower))
        self._equal = np.flatnonzero(~ranged)
        self._searched = np.concatenate([self._above, self._below, self._equal])
        self.sizes = np.nan_to_num(np.abs([self.lower, self.upper]), posinf=0.0).max(axis=0)

    def limited(self, reading: Reading) -> Array:
        """The limited values, or none if some are missing."""
        _, constraints, outputs = reading
        if constraints.size != self.constraint_count or not self._is_settled:
            return NO_VALUES
        if not self._columns.size:
            return constraints
        is_whole = self._columns.max() < outputs.size
        return np.concatenate([constraints, outputs[self._columns]]) if is_whole else NO_VALUES

    def violations(self, values: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.maximum(self.lower - values, values - self.upper)

    def violation(self, reading: Reading, weights: Array | None = None) -> float:
        """The largest violation, or NaN if the evaluation failed."""
        values = self.limited(reading)
        if values.size != self.lower.size or not self._is_settled or not np.isfinite(values).all():
            return math.nan
        violations = (
            self.violations(values) if weights is None else np.minimum(self.violations(values), 1e150) * weights
        )
        return min(float(violations.max(initial=0.0)), sys.float_info.max)  # infinity marks a point outside the region

    def infeasibility(self, reading: Reading, sizes: Array | None) -> float:
        """The length of the vector of violations, each as a share of its size, so that no unit matters."""
        sizes = self.sizes if sizes is None else sizes
        with np.errstate(over="ignore"):
            shares = np.maximum(self.violations(self.limited(reading)), 0.0) / np.where(sizes > 0, sizes, 1.0)
        return min(max(math.hypot(*shares), sys.float_info.min), sys.float_info.max)

    def completed_sizes(self, sizes: Array | None, readings: Sequence[Reading]) -> Array | None:
        """A limit is its own size. One of zero takes that of its first other value. A change gives a new array."""
        for reading in readings if sizes is None or not sizes.all() else ():
            if math.isfinite(reading[0]) and math.isfinite(self.violation(reading)):
                known = self.sizes if sizes is None else sizes
                completed = np.where(known > 0, known, np.abs(self.limited(reading)))
                sizes = sizes if sizes is not None and np.array_equal(completed, sizes) else completed
        return sizes

    def residuals(self, readings: Sequence[Reading]) -> Array:
        place = self._residuals
        return as_table([outputs[place] for _, _, outputs in readings], place.stop - place.start)

    def for_search(self, readings: Sequence[Reading]) -> Values:
        fun = np.array([reading[0] for reading in readings])
        residuals = self.residuals(readings) if self._fitted else None
        if not self._has_limits:
            nothing = np.empty((len(readings), 0))
            return Values(fun, nothing, nothing, residuals)
        values = as_table([self.limited(reading) for reading in readings], self.lower.size)
        if not self._is_settled:
            fun[:] = np.nan
        excess, shortfall = (values - self.upper).take(self._above, 1), (self.lower - values).take(self._below, 1)
        misses = (values - self.lower).take(self._equal, 1)
        return Values(fun, np.concatenate([excess, shortfall], axis=1), misses, residuals)

    def limits_for_search(self) -> Array:
        """What `for_search` subtracts from each inequality and equality."""
        return np.concatenate([self.upper[self._above], -self.lower[self._below], self.lower[self._equal]])

    def sizes_for_search(self, sizes: Array) -> Array:
        return np.where(sizes > 0, sizes, 1.0)[self._searched]

    def from_search(self, strictness: Array) -> Array:
        """A weight for each limited value, from those of its inequalities or its equality."""
        weights = np.zeros(self.lower.size)
        np.maximum.at(weights, self._searched, strictness)
        return np.where(weights > 0, weights, 1.0)
