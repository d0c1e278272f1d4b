"""The point that a run reports, as its user thinks of it: named variables and outputs, each against its limits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from rtrdfo import History
from rtrdfo._text import printable
from rtrdfo._types import Array, Indices, Mask
from rtrdfo.run.internal import entry_names

# Shares of a quantity's size within which it counts as being at its limit. The search puts a variable on its bound,
# but only approaches the limit of an output.
_AT_BOUND, _AT_LIMIT = 1e-8, 1e-4
_BEYOND = 1e-6  # of an infeasible point, a smaller excess is not what makes it so
_NOISE_WIDTHS = 3  # a noisy output this many standard errors from its limit cannot be told from one that is at it
_WITH_ERRORS = 20_000  # parameters of a fit, beyond which their standard errors may take minutes
_BLOCK = 2**22  # numbers that are compared at a time, since the points may be mapped from a file


class State(IntEnum):
    """In the order in which they deserve attention."""

    ABOVE = 0
    BELOW = 1
    AT_UPPER = 2
    AT_LOWER = 3
    EQUAL = 4
    INSIDE = 5
    FREE = 6  # it has no limit, or no value


@dataclass(frozen=True)
class Entries:
    """Numbers with names and limits."""

    names: Sequence[str]
    values: Array
    lower: Array
    upper: Array
    states: Indices
    errors: Array  # standard errors, NaN where there is none
    word: str  # "bound" or "limit"
    options: Mapping[int, list[str]] = field(default_factory=dict)  # of each choice, whose value is a position here

    def text(self, i: int, value: float, digits: int) -> str:
        return self.options[i][int(value)] if i in self.options else f"{value:.{digits}g}"

    def __len__(self) -> int:
        return self.values.size

    def count(self, *states: State) -> int:
        return int(np.isin(self.states, states).sum())

    def urgent(self, count: int) -> Indices:
        """So many entries in their own order, chosen so that none that is violated or active gives way to another."""
        excess = np.nan_to_num(np.maximum(self.lower - self.values, self.values - self.upper))
        return np.sort(np.lexsort((-excess * (self.states <= State.BELOW), self.states))[:count])

    def mark(self, i: int) -> str:
        value, lower, upper = self.values[i], self.lower[i], self.upper[i]
        kind = "required value" if lower == upper else self.word
        match self.states[i]:
            case State.ABOVE:
                return f"violated: {value - upper:.3g} above its {kind}"
            case State.BELOW:
                return f"violated: {lower - value:.3g} below its {kind}"
            case State.AT_UPPER:
                return f"active: at its upper {kind}"
            case State.AT_LOWER:
                return f"active: at its lower {kind}"
            case State.EQUAL:
                return "fixed" if self.word == "bound" else f"active: at its {kind}"
        return ""

    def limits(self, i: int) -> str:
        if i in self.options:
            return f"one of {', '.join(self.options[i]):.100}"
        lower, upper = self.lower[i], self.upper[i]
        if lower == upper:
            return f"= {lower:.10g}"
        if lower > -np.inf:
            return f"{lower:.10g} to {upper:.10g}" if upper < np.inf else f">= {lower:.10g}"
        return f"<= {upper:.10g}" if upper < np.inf else ""


class Series(NamedTuple):
    """An output, or one of the constraints' functions, over the whole run."""

    name: str
    labels: list[str]  # of its entries
    table: Array  # a row for each evaluation, and a column for each entry
    lower: Array
    upper: Array

    @property
    def is_limited(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())


@dataclass(frozen=True)
class Design:
    variables: Entries
    constraints: Entries
    outputs: Entries
    rows: Indices  # the evaluations at this point, whose mean is shown


def describe(history: History, x: Array, is_feasible: bool) -> Design:
    rows = _rows_at(history, x)
    constraints, outputs = (
        _limited(each, rows, is_feasible) for each in (constraint_series(history), output_series(history))
    )
    return Design(_variables(history, x), constraints, outputs, rows)


def variable_names(history: History) -> list[str]:
    return [printable(name) for name in history.names or (f"x{i}" for i in range(history.x.shape[1]))]


def variable_bounds(history: History) -> tuple[Array, Array]:
    return history.bounds or _no_limits(history.x.shape[1])


def constraint_series(history: History) -> list[Series]:
    count = history.constraints.shape[1]
    names = [printable(name) for name in history.constraint_names or (f"c{i}" for i in range(count))]
    lower, upper = history.constraint_limits or _no_limits(count)
    if count and not history.constraint_names:
        return [Series("c0" if count == 1 else "constraints", names, history.constraints, lower, upper)]
    return [Series(names[i], [names[i]], history.constraints[:, [i]], lower[[i]], upper[[i]]) for i in range(count)]


def output_series(history: History) -> list[Series]:
    """Single numbers first, so that a long array does not push them out of sight."""
    series = []
    for name, values in history.outputs.items():
        if history.fit and name == history.objective and name not in history.limits:
            continue  # the residuals are shown as a fit's
        labels = list(entry_names(printable(name), values.shape[1:]))
        lower, upper = np.broadcast_to(history.limits.get(name) or _no_limits(1), (2, len(labels)))
        series.append(Series(printable(name), labels, values.reshape(len(history), len(labels)), lower, upper))
    return sorted(series, key=lambda each: len(each.labels) > 1)


def value_name(history: History) -> str:
    return "cost" if history.fit else printable(history.objective or "value")


def failed(history: History) -> Mask:
    return ~np.isfinite(history.fun) | np.isnan(history.maxcv)


def _no_limits(count: int) -> tuple[Array, Array]:
    return np.full(count, -np.inf), np.full(count, np.inf)


def _rows_at(history: History, x: Array) -> Indices:
    """Under noise the point need not be that of the lowest value, and may have been evaluated many times."""
    step = max(_BLOCK // x.size, 1)
    blocks = [(history.x[first : first + step] == x).all(axis=1) for first in range(0, len(history.x), step)]
    rows = np.flatnonzero(np.concatenate([np.empty(0, bool), *blocks]))
    rows = rows[~failed(history)[rows]]
    return np.array([history.best]) if not rows.size and np.array_equal(x, np.asarray(history.best_x)) else rows


def _variables(history: History, x: Array) -> Entries:
    lower, upper = variable_bounds(history)
    start = np.nan_to_num(history.x[0]) if len(history.x) else x
    with np.errstate(all="ignore"):
        near = _AT_BOUND * np.minimum(upper - lower, np.maximum(np.abs(x), np.abs(start)))
        near = np.where(history.space.log, _AT_BOUND * x, near) if history.space else near
    states = _states(x, lower, upper, near, np.full(x.size, np.inf))
    space = history.space
    options = (
        {i: list(map(printable, space.labels(name))) for i, name in enumerate(space) if space.unordered[i]}
        if space
        else {}
    )
    states[list(options)] = State.FREE
    errors = history.fit.stderr if history.fit and x.size <= _WITH_ERRORS else np.full(x.size, np.nan)
    return Entries(
        variable_names(history), x, lower, upper, states, np.where(errors < np.inf, errors, np.nan), "bound", options
    )


def _limited(series: list[Series], rows: Indices, is_feasible: bool) -> Entries:
    table = np.hstack([np.empty((rows.size, 0)), *(each.table[rows] for each in series)])
    lower, upper = np.hstack([np.empty((2, 0)), *([each.lower, each.upper] for each in series)])
    with np.errstate(all="ignore"):
        values = table[0] + (table - table[0]).mean(axis=0) if rows.size > 1 else np.full(lower.size, np.nan)
        values = table[0] if rows.size == 1 else values
        errors = np.sqrt(((table - values) ** 2).sum(axis=0) / (rows.size * (rows.size - 1)))
        errors[~(errors > 0)] = np.nan
        sizes = np.concatenate([np.empty(0), *map(_sizes, series)])
        near = np.fmax(_AT_LIMIT * np.minimum(sizes, upper - lower), _NOISE_WIDTHS * errors)
        worst = np.fmax.reduce(np.maximum(lower - values, values - upper), initial=0.0)
    # What the run accepted as feasible is not called violated here, whatever its tolerance was.
    beyond = np.full(lower.size, np.inf) if is_feasible else np.minimum(_BEYOND * sizes, worst / 2)
    names = [label for each in series for label in each.labels]
    return Entries(names, values, lower, upper, _states(values, lower, upper, near, beyond), errors, "limit")


def _sizes(series: Series) -> Array:
    """That of the limit, or for a limit of zero that of the usual value."""
    limits = np.abs(np.nan_to_num([series.lower, series.upper], posinf=0.0, neginf=0.0)).max(axis=0)
    if limits.all() or not series.is_limited:
        return limits
    values = np.abs(series.table[np.isfinite(series.table).all(axis=1)])
    # The upper tenth, since a run spends most of its evaluations at the limit.
    return np.where(limits > 0, limits, np.quantile(values, 0.9, axis=0) if len(values) else 0.0)


def _states(values: Array, lower: Array, upper: Array, near: Array, beyond: Array) -> Indices:
    with np.errstate(all="ignore"):
        above, below = values - upper, lower - values
        cases = {
            State.FREE: np.isnan(values) | (np.isinf(lower) & np.isinf(upper)),
            State.ABOVE: above > beyond,
            State.BELOW: below > beyond,
            State.EQUAL: lower == upper,
            State.AT_UPPER: (above >= -near) & (above >= below),
            State.AT_LOWER: below >= -near,
        }
    return np.select(list(cases.values()), list(cases), State.INSIDE)
