"""Checks evaluations that the user hands in, by `tell` or as a warm start."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from rtrdfo._types import Array
from rtrdfo.run.engine.history import History
from rtrdfo.run.engine.record import WARM, fingerprint
from rtrdfo.run.engine.run import Run
from rtrdfo.run.problem.constraints import call_constraints, split
from rtrdfo.run.problem.outputs import one_by_one
from rtrdfo.run.problem.ranges import Reading
from rtrdfo.run.problem.values import as_reals


class Given(NamedTuple):
    """Evaluations, one a row."""

    points: Array
    values: list[Any]  # each as the objective would return it
    constraint_values: Array | None  # None where the constraints' functions are to give them


def read_given(name: str, points: Any, values: Any, constraint_values: Any, run: Run) -> Given:
    space, who = run.settings.space, f"{name}: points"
    is_named = space and not (isinstance(points, np.ndarray) and points.dtype.kind == "f")
    rows = space.vectors(points, who) if space and is_named else _read_points(who, points, run.record.n)
    table = None if constraint_values is None else _read_table(name, constraint_values, len(rows))
    if (goal := run.settings.goal).objective or goal.loss:
        return Given(rows, one_by_one(name, values, len(rows), goal), table)
    fun = as_reals(f"{name}: values", values)
    if fun.size != len(rows) or (fun.ndim > 1 and fun.size and np.squeeze(fun).ndim > 1):
        raise ValueError(f"{name}: expected one value for each of {len(rows)} points, got shape {fun.shape}")
    return Given(rows, fun.ravel().tolist(), table)


def read_warm_start(warm_start: Any, run: Run) -> Given:
    if isinstance(warm_start, OptimizeResult) and "history" in warm_start:
        warm_start = warm_start.history
    if isinstance(warm_start, History):
        warm_start = _known_points(warm_start, run)
    if not isinstance(warm_start, tuple | list) or len(warm_start) not in (2, 3):
        raise TypeError(
            "warm_start: expected an earlier result or history, (points, values) or (points, values, constraints), "
            f"got {warm_start!r:.80}"
        )
    points, values, constraint_values = (*warm_start, None)[:3]
    return read_given("warm_start", points, values, constraint_values, run)


def add_warm_start(earlier: Given, run: Run) -> None:
    """A journal may hold some of the points already, from the call that is being resumed."""
    known = set(run.record.column("fingerprint").tolist())
    new = [i for i, x in enumerate(earlier.points) if fingerprint(x) not in known]
    for i, reading in zip(new, take_readings("warm_start", earlier, new, run), strict=True):
        run.add(run.batch, WARM, earlier.points[i], reading)
    run.save()


def take_readings(name: str, given: Given, rows: Iterable[int], run: Run) -> list[Reading]:
    """Of those rows, calling the constraints' functions if need be. An error leaves the run as it was."""
    reader, table = run.reader, given.constraint_values
    if not reader.members and table is not None and table.size:
        raise ValueError(f"{name}: got constraint values, but there are no nonlinear constraints")
    if not (reader.members or reader.goal.objective or reader.goal.loss):
        return [reader.read(given.values[i], ()) for i in rows]
    readings = []
    with reader.tentatively():
        for i in rows:
            fun, constraints, outputs = reader.read(given.values[i], (), f"{name}: values[{i}]", name == "warm_start")
            if reader.members and table is not None:
                if not (table.shape[1] and np.isnan(table[i]).all()):  # a failure may have any length
                    constraints = reader.join(split(name, reader.members, reader.form.sizes, table[i]))
            elif reader.members and math.isfinite(fun) and run.allows(given.points[i]):
                constraints = reader.join(call_constraints(reader.members, given.points[i], run.settings.space))
            readings.append((fun, constraints, outputs))
    return readings


def _known_points(history: History, run: Run) -> tuple[Array, Any, Array | None]:
    rows = np.flatnonzero(~np.isnan(history.x[:, 0]))
    points = history.x[rows]
    if history.best is not None and history.best_x is not None and history.best not in rows:
        rows, points = np.append(rows, history.best), np.vstack([points, history.best_x])
    if (space := run.settings.space) and history.space:
        points = space.translate(points, history.space, "warm_start")
        rows, points = rows[is_known := ~np.isnan(points).any(axis=1)], points[is_known]
    values: Any = history.fun[rows]
    if run.settings.goal.is_bare_fit:
        if history.fit is None:
            raise ValueError("warm_start: a fit needs the residuals of earlier evaluations, and this run kept none")
        is_known = (rows < len(history.fit.residuals)) | (rows == history.best)
        rows, points = rows[is_known], points[is_known]
        values = [history.fit.best_residuals if row == history.best else history.fit.residuals[row] for row in rows]
    elif run.settings.goal.objective and history.outputs:
        values = {name: column[rows] for name, column in history.outputs.items()}
    usable = run.reader.members and history.constraints.size > 0
    return points, values, history.constraints[rows] if usable else None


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
