"""Checks evaluations that the user hands in, by `tell` or as a warm start."""

from __future__ import annotations

import math
from collections.abc import Iterable
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from rtrdfo._types import Array
from rtrdfo.run.engine.history import History
from rtrdfo.run.engine.run import Run
from rtrdfo.run.execute.evaluator import as_reals, call_constraints
from rtrdfo.run.problem.constraints import NO_VALUES


class Given(NamedTuple):
    """Checked evaluations, one a row."""

    points: Array
    fun: list[float]
    constraint_values: Array | None  # None where the constraints' functions are to give them


def read_given(name: str, points: Any, values: Any, constraint_values: Any, n: int) -> Given:
    rows = _read_points(f"{name}: points", points, n)
    fun = as_reals(f"{name}: values", values)
    if fun.size != len(rows) or (fun.size and np.squeeze(fun).ndim > 1):
        raise ValueError(f"{name}: expected one value for each of {len(rows)} points, got shape {fun.shape}")
    table = None if constraint_values is None else _read_table(name, constraint_values, len(rows))
    return Given(rows, fun.ravel().tolist(), table)


def read_warm_start(warm_start: Any, n: int, with_constraints: bool) -> Given:
    if isinstance(warm_start, OptimizeResult) and "history" in warm_start:
        warm_start = warm_start.history
    if isinstance(warm_start, History):
        warm_start = _known_points(warm_start, with_constraints)
    if not isinstance(warm_start, tuple | list) or len(warm_start) not in (2, 3):
        raise TypeError(
            "warm_start: expected an earlier result or history, (points, values) or (points, values, constraints), "
            f"got {warm_start!r:.80}"
        )
    points, values, constraint_values = (*warm_start, None)[:3]
    return read_given("warm_start", points, values, constraint_values, n)


def find_constraint_values(name: str, given: Given, rows: Iterable[int], run: Run) -> list[Array]:
    """For each of those rows, the nonlinear constraints' values. An error leaves the run as it was."""
    constraints, table = copy(run.constraints), given.constraint_values
    if not constraints:
        if table is not None and table.size:
            raise ValueError(f"{name}: got constraint values, but there are no nonlinear constraints")
        return [NO_VALUES for _ in rows]
    found = []
    for i in rows:
        if table is not None:
            has_failed = table.shape[1] > 0 and np.isnan(table[i]).all()  # and so may have any length
            found.append(NO_VALUES if has_failed else constraints.join(constraints.split(name, table[i])))
        elif math.isfinite(given.fun[i]) and run.allows(given.points[i]):
            found.append(constraints.join(call_constraints(constraints.members, given.points[i])))
        else:
            found.append(NO_VALUES)
    if constraints.sizes and not run.constraints.sizes:
        run.constraints.settle(constraints.sizes)
    return found


def _known_points(history: History, with_constraints: bool) -> tuple[Array, Array, Array | None]:
    rows = np.flatnonzero(~np.isnan(history.x[:, 0]))
    points = history.x[rows]
    if history.best is not None and history.best_x is not None and history.best not in rows:
        rows, points = np.append(rows, history.best), np.vstack([points, history.best_x])
    usable = with_constraints and history.constraints.size > 0
    return points, history.fun[rows], history.constraints[rows] if usable else None


def _read_points(name: str, points: Any, n: int) -> Array:
    rows = as_reals(name, points)
    if rows.ndim < 2 and (rows.size in (0, n) or n == 1):
        rows = rows.reshape(-1, n)
    if rows.ndim != 2 or rows.shape[1] != n:
        raise ValueError(f"{name}: expected rows of {n} variables, got shape {rows.shape}")
    if not np.isfinite(rows).all():
        i, j = np.argwhere(~np.isfinite(rows))[0]
        raise ValueError(f"{name}[{i}, {j}] is {rows[i, j]}")
    return np.ascontiguousarray(rows)


def _read_table(name: str, values: Any, count: int) -> Array:
    table = as_reals(f"{name}: constraints", values)
    if not table.size:
        return np.empty((count, 0))
    if table.ndim < 2 and count in (1, table.size):
        table = table.reshape(count, -1)
    if table.ndim != 2 or len(table) != count:
        raise ValueError(f"{name}: expected constraint values in {count} rows, one a point, got shape {table.shape}")
    return table
