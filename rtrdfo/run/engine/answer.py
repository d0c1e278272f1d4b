"""The point that a run reports, and under noise what the repeats there say of it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from rtrdfo._types import Array
from rtrdfo.run.engine.record import Record, fingerprint
from rtrdfo.run.problem.ranges import Ranges

FREEDOM = 30  # degrees of it, with which a standard deviation is known to about an eighth
REFUTING = 4.0  # standard errors by which a mean must violate a limit; the search has judged it on far more values
TARGET_CONFIDENCE = 0.999  # with which the true value must reach a target, since the test is made at every step


class Answer(NamedTuple):
    """Holds the point that a run reports."""

    x: Array
    fun: float  # as it is minimized
    maxcv: float  # of the nonlinear constraints and the limits
    rows: list[int]  # the evaluations at x
    is_feasible: bool = False


def find_answer(record: Record, ranges: Ranges, noisy: bool) -> Answer | None:
    """None if no evaluation has succeeded."""
    if record.best is None:
        return None
    entry = record[record.best.row]
    best = Answer(record.best.x, entry.fun, entry.maxcv, [record.best.row], not record.best.rank[0])
    if not (noisy and record.verdict and record.verdict.estimate):
        return best
    x, fun = record.verdict.estimate
    rows = np.flatnonzero(_keys(record) == fingerprint(x)).tolist()
    if not ranges.lower.size:
        return Answer(x, float(fun), 0.0, rows, True)
    if not rows:
        return best

    def limited(row: int) -> Array:
        return ranges.limited(record.reading(row))

    errors = np.nan_to_num(standard_errors(record, rows, limited))
    violations = np.maximum(ranges.violations(mean_of(rows, limited)), 0.0)
    is_met = (violations - REFUTING * errors) * (1.0 if record.weights is None else record.weights) <= record.ctol
    # One value within a noisy limit is no better a witness than the mean.
    if is_met.all() or errors.any():
        return Answer(x, float(fun), float(violations.max()), rows, bool(is_met.all()))
    return best


def reaches_target(record: Record, answer: Answer, target: float) -> bool:
    """Under noise: whether repeats bear it out. One value counts only if repeats have never differed."""
    if not (answer.is_feasible and answer.rows and answer.fun <= target):
        return False
    variances, freedom = _pooled_variances(record, answer.rows, lambda row: np.array([record[row].fun]))
    if not freedom or (variances[0] and not (record.verdict and record.verdict.estimate)):
        return False
    return bool(answer.fun + stdtrit(freedom, TARGET_CONFIDENCE) * math.sqrt(variances[0] / len(answer.rows)) <= target)


def mean_of(rows: list[int], read: Callable[[int], Array]) -> Array:
    """Equal values keep every digit."""
    table = np.array([read(row) for row in rows])
    return table[0] + (table - table[0]).mean(axis=0)


def standard_errors(record: Record, rows: list[int], read: Callable[[int], Array]) -> Array:
    """Of the means over the rows of one point."""
    return np.sqrt(_pooled_variances(record, rows, read)[0] / len(rows))


def _pooled_variances(record: Record, rows: list[int], read: Callable[[int], Array]) -> tuple[Array, int]:
    """With their degrees of freedom. Where the rows are few, the latest other repeats help to tell the noise."""
    keys = _keys(record)
    distinct, lasts, counts = np.unique(keys[::-1], return_index=True, return_counts=True)
    repeated = distinct[counts > 1][np.argsort(lasts[counts > 1])]
    others = (np.flatnonzero(keys == key).tolist() for key in repeated if key and key != keys[rows[0]])
    squares, freedom, group = np.zeros(read(rows[0]).size), 0, rows
    with np.errstate(all="ignore"):
        while group and freedom < FREEDOM:
            table = np.array([read(row) for row in group])
            squares, freedom = squares + len(group) * (table - table[0]).var(axis=0), freedom + len(group) - 1
            group = next(others, [])
    return squares / freedom if freedom else np.full(squares.size, math.nan), freedom


def _keys(record: Record) -> Array:
    """The fingerprint of each row, or 0 if it failed."""
    is_sound = np.isfinite(record.column("fun")) & np.isfinite(record.column("maxcv"))
    return np.where(is_sound, record.column("fingerprint"), 0.0)
