"""Which variables matter, from pairs of evaluations that differ in one variable only.

The search makes such pairs for its own slopes. They are the elementary effects of Morris, "Factorial sampling plans for
preliminary computational experiments", though taken along the run's path and not over the whole box.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array, Mask

_MOST_CELLS = 50_000_000  # of the points that are searched for pairs: a few seconds, and two gradients at n = 5,000
_HUGE = 1e100  # a value this large stands for a failure, and a bound for none
_REGRESSED, _TREND_ROWS = 100, 5000  # variables and evaluations up to which a plane is fitted
_STRIP = 64  # variables that are hashed at a time


class FitJacobian(NamedTuple):
    """A row for each variable and a column for each quantity; NaN where no pair measured it.

    Changes are summed and divided by the summed distances, so that a tiny step, which noise would rule, counts little.
    """

    size: Array  # from the changes' absolute values
    signed: Array


def measured_slopes(points: Array, values: Array, unordered: Mask) -> FitJacobian:
    """`values` has a column for each quantity. Points that are NaN, and values that are not finite, are left out.

    Any two options of an `unordered` variable are one apart, and in no direction.
    """
    n = points.shape[1]
    points = points[: _MOST_CELLS // n]
    strips = [slice(first, first + _STRIP) for first in range(0, n, _STRIP)]
    # A point's hash is a sum over its variables, so that of all but one of them costs a subtraction.
    whole = np.sum([_hashes(points, strip).sum(axis=0) for strip in strips], axis=0)
    values = np.where(np.abs(values[: len(points)]) < _HUGE, values[: len(points)], np.nan)
    size, signed = np.full((2, n, values.shape[1]), np.nan)
    for strip in strips:
        for variable, rest in enumerate(whole - _hashes(points, strip), strip.start):
            order = np.argsort(rest)
            is_shared = np.diff(rest[order]) == 0
            line = order[np.append(is_shared, False) | np.append(False, is_shared)] if len(order) else order
            line = line[np.lexsort((points[line, variable], rest[line]))]
            distances = np.diff(points[line, variable])
            distances = np.sign(distances) if unordered[variable] else distances
            is_pair = (np.diff(rest[line]) == 0) & (distances > 0)
            changes = np.diff(values[line], axis=0)[is_pair]
            with np.errstate(all="ignore"):
                total = distances[is_pair] @ np.isfinite(changes)
                size[variable] = np.nansum(np.abs(changes), axis=0) / total
                signed[variable] = np.nansum(changes, axis=0) / total
    signed[unordered] = np.nan
    if n <= _REGRESSED:
        for k in np.flatnonzero(np.isnan(size).any(axis=0)):
            lacking, trend = np.isnan(size[:, k]), _trend(points, values[:, k], unordered)
            size[lacking, k], signed[lacking, k] = np.abs(trend[lacking]), np.where(unordered, np.nan, trend)[lacking]
    return FitJacobian(size, signed)


def _trend(points: Array, values: Array, unordered: Mask) -> Array:
    """The slopes of a least-squares plane, for runs that move many variables at once. A choice has its widest gap."""
    is_known = np.isfinite(values) & np.isfinite(points).all(axis=1)
    points, values = points[is_known][:_TREND_ROWS], values[is_known][:_TREND_ROWS]
    blocks = [
        (column[:, None] == np.unique(column)) + 0.0 if is_choice else column[:, None]
        for column, is_choice in zip(points.T, unordered, strict=True)
    ]
    table = np.hstack(blocks)
    if len(table) < 2 * max(table.shape[1], 1) or not np.abs(table).max() < _HUGE:
        return np.full(unordered.size, np.nan)
    spread = np.where(table.std(axis=0) > 0, table.std(axis=0), np.nan)
    slopes = np.linalg.lstsq(np.nan_to_num((table - table.mean(axis=0)) / spread), values - values.mean(), 1e-6)[0]
    parts = np.split(slopes / spread, np.cumsum([block.shape[1] for block in blocks])[:-1])
    return np.array([np.ptp(part) if is_choice else part[0] for part, is_choice in zip(parts, unordered, strict=True)])


def spans(points: Array, lower: Array, upper: Array) -> Array:
    """The width of each variable's bounds, or without those the range that the run has covered."""
    with np.errstate(all="ignore"):
        covered = np.fmax.reduce(points, initial=-np.inf) - np.fmin.reduce(points, initial=np.inf)
        # People write 1e20 or 1e30 for no bound.
        return np.where(upper - lower < 1e19, upper - lower, np.maximum(covered, 0.0))


def _hashes(points: Array, strip: slice) -> np.ndarray:
    """A row for each variable of the strip. The mixing is that of SplitMix64."""
    bits = np.ascontiguousarray(points[:, strip].T + 0.0).view(np.uint64)
    bits += np.arange(strip.start + 1, strip.start + 1 + len(bits), dtype=np.uint64)[:, None] * 0x9E3779B97F4A7C15
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        bits ^= bits >> shift
        bits *= factor
    return bits
