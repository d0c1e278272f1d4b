"""Checks evaluations that the user hands in, by `tell` or as a warm start."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from rtrdfo._types import Array
from rtrdfo.run.constraints import NO_VALUES, Constraints
from rtrdfo.run.evaluator import as_reals, call_constraints
from rtrdfo.run.history import History


class Given(NamedTuple):
    x: Array
    fun: float
    constraint_values: Array


def read_told(
    points: Any, values: Any, constraint_values: Any, n: int, constraints: Constraints, name: str = "tell"
) -> list[Given]:
    rows = _read_points(f"{name}: points", points, n)
    fun = as_reals(f"{name}: values", values)
    if fun.size != len(rows) or np.squeeze(fun).ndim > 1:
        raise ValueError(f"{name}: expected one value for each of {len(rows)} points, got shape {fun.shape}")
    found = _read_constraint_values(name, constraint_values, rows, constraints)
    return list(map(Given, rows, fun.ravel().tolist(), found))


def read_warm_start(warm_start: Any, n: int, constraints: Constraints) -> list[Given]:
    if isinstance(warm_start, OptimizeResult) and "history" in warm_start:
        warm_start = warm_start.history
    if isinstance(warm_start, History):
        warm_start = _known_points(warm_start, with_constraints=bool(constraints))
    if not isinstance(warm_start, tuple | list) or len(warm_start) not in (2, 3):
        raise TypeError(
            "warm_start: expected an earlier result or history, (points, values) or (points, values, constraints), "
            f"got {warm_start!r:.80}"
        )
    points, values, constraint_values = (*warm_start, None)[:3]
    return read_told(points, values, constraint_values, n, constraints, "warm_start")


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
    for i, j in np.argwhere(~np.isfinite(rows))[:1]:
        raise ValueError(f"{name}[{i}, {j}] is {rows[i, j]}")
    return np.ascontiguousarray(rows)


def _read_constraint_values(name: str, values: Any, points: Array, constraints: Constraints) -> list[Array]:
    if values is None:
        return [constraints.join(call_constraints(constraints.members, x)) for x in points]
    table, count = as_reals(f"{name}: constraints", values), len(points)
    if not constraints or not count:
        if table.size:
            lack = "points" if constraints else "nonlinear constraints"
            raise ValueError(f"{name}: got constraint values, but there are no {lack}")
        return [NO_VALUES] * count
    if table.ndim < 2 and count in (1, table.size):
        table = table.reshape(count, -1)
    if table.ndim != 2 or len(table) != count:
        raise ValueError(f"{name}: expected constraint values in {count} rows, one a point, got shape {table.shape}")
    return [constraints.join(constraints.split(name, row)) for row in table]
