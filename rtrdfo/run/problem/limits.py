"""Reads bounds and constraints in SciPy's forms."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from rtrdfo._checks import as_matrix, as_vector
from rtrdfo._matrices import stack
from rtrdfo._signatures import can_take
from rtrdfo._types import Array, Matrix
from rtrdfo._warn import warn
from rtrdfo.run.problem import variables
from rtrdfo.run.problem.space import Space


class Linear(NamedTuple):
    """`lower <= rows @ x <= upper`, given as `constraints[position]`."""

    position: int
    rows: Matrix
    lower: Array
    upper: Array


@dataclass(frozen=True)
class Nonlinear:
    """`lower <= fun(x, *args) <= upper`, given as `constraints[position]`. Limits of one entry suit any length."""

    position: int
    fun: Callable[..., Any] | None  # None where the values come with the objective's
    args: tuple[Any, ...]
    lower: Array
    upper: Array


def read_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    if bounds is None:
        return np.full(n, -np.inf), np.full(n, np.inf)
    if isinstance(bounds, Bounds):
        return read_limits("bounds", bounds.lb, bounds.ub, n)
    if isinstance(bounds, str) or not isinstance(bounds, Iterable):
        raise TypeError(f"bounds: expected scipy.optimize.Bounds or (low, high) pairs, got {bounds!r:.80}")
    pairs = list(bounds)
    hint = "give one (low, high) pair for each variable, or Bounds(low, high) for all"
    for i, pair in enumerate(pairs):
        if not isinstance(pair, tuple | list | np.ndarray) or not getattr(pair, "ndim", 1) or len(pair) != 2:
            raise ValueError(f"bounds[{i}] is {pair!r:.80}; {hint}")
    if len(pairs) != n:
        raise ValueError(f"bounds: has length {len(pairs)}, but x0 has length {n}; {hint}")
    return read_limits("bounds", [pair[0] for pair in pairs], [pair[1] for pair in pairs], n)


def read_constraints(constraints: Any, n: int, space: Space | None = None) -> tuple[list[Linear], list[Nonlinear]]:
    read = [_read_constraint(each, position, n, space) for position, each in enumerate(_listed(constraints))]
    return [c for c in read if isinstance(c, Linear)], [c for c in read if isinstance(c, Nonlinear)]


def join_linear(linear: list[Linear], n: int) -> tuple[Matrix, Array, Array]:
    """All linear constraints as one matrix, which is sparse if any of them is, and its limits."""
    if not linear:
        return np.empty((0, n)), np.empty(0), np.empty(0)
    rows = stack([c.rows for c in linear]).copy()
    return rows, np.concatenate([c.lower for c in linear]), np.concatenate([c.upper for c in linear])


def _read_constraint(constraint: Any, position: int, n: int, space: Space | None) -> Linear | Nonlinear:
    name = f"constraints[{position}]"
    if isinstance(constraint, variables.Linear):
        if space is None:
            raise TypeError(f"{name}: Linear names variables, but x0 is a vector; use scipy.optimize.LinearConstraint")
        constraint = space.constraint(constraint, name)
    if isinstance(constraint, LinearConstraint):
        rows = as_matrix(f"{name}.A", constraint.A, columns=n)
        for column in np.flatnonzero(np.abs(rows).sum(axis=0) * space.unordered)[:1] if space else ():
            raise ValueError(f"{name}: the variable {list(space or ())[column]!r} is a choice, and no number to add up")
        return Linear(position, rows, *read_limits(name, constraint.lb, constraint.ub, rows.shape[0]))
    if isinstance(constraint, NonlinearConstraint):
        if constraint.fun is not None and not callable(constraint.fun):
            raise TypeError(f"{name}.fun: expected a function, got {constraint.fun!r:.80}")
        if np.any(constraint.keep_feasible):
            warn(f"{name}: keep_feasible is ignored; only bounds and linear constraints hold at every evaluation")
        return Nonlinear(position, constraint.fun, (), *read_limits(name, constraint.lb, constraint.ub))
    if isinstance(constraint, Mapping):
        return _read_dict(constraint, position)
    raise TypeError(f"{name}: expected a LinearConstraint, a NonlinearConstraint or a dict, got {constraint!r:.80}")


def _read_dict(constraint: Mapping[str, Any], position: int) -> Nonlinear:
    name = f"constraints[{position}]"
    for key in constraint:
        if key not in ("type", "fun", "args", "jac"):
            raise ValueError(f"{name}: unknown key {key!r}; the keys are 'type', 'fun', 'args' and 'jac'")
    kind, fun = constraint.get("type"), constraint.get("fun")
    upper = {"eq": 0.0, "ineq": np.inf}.get(str(kind).lower())
    if upper is None:
        raise ValueError(f"{name}['type']: expected 'eq' or 'ineq', got {kind!r}")
    if not callable(fun):
        raise TypeError(f"{name}['fun']: expected a function, got {fun!r:.80}")
    args = constraint.get("args", ())
    if not isinstance(args, tuple | list) and (can_take(fun, 2) or not _can_spread(fun, args)):
        args = (args,)
    return Nonlinear(position, fun, tuple(args), np.zeros(1), np.full(1, upper))


def _can_spread(fun: Callable[..., Any], args: Any) -> bool:
    """Whether `fun(x, *args)` can be called."""
    is_sequence = isinstance(args, Collection) and not isinstance(args, str | Mapping)
    return is_sequence and getattr(args, "ndim", 1) > 0 and can_take(fun, 1 + len(args))


def bounds_from_scipy(bounds: Any) -> Any:
    """SciPy's methods take one pair for all variables. In a call of our own, that is more likely a mistake."""
    if isinstance(bounds, str) or not isinstance(bounds, Iterable):
        return bounds
    pairs = list(bounds)
    return Bounds(*read_bounds(pairs, 1)) if len(pairs) == 1 else pairs


def constraints_from_scipy(constraints: Any) -> list[Any]:
    """SciPy's methods spread any sequence of `args`, also where the function could take it as one argument."""
    listed = _listed(constraints)
    for position, each in enumerate(listed):
        if isinstance(each, Mapping) and callable(each.get("fun")) and _can_spread(each["fun"], each.get("args")):
            listed[position] = {**each, "args": tuple(each["args"])}
    return listed


def _listed(constraints: Any) -> list[Any]:
    if isinstance(constraints, Iterable) and not isinstance(constraints, Mapping | str):
        return list(constraints)
    return [] if constraints is None else [constraints]


def read_limits(name: str, lower: Any, upper: Any, size: int | None = None) -> tuple[Array, Array]:
    """Two new vectors of one length. A single entry stands for all, and None for no limit."""
    low = as_vector(f"{name}: lower", _without_none(lower, -np.inf), allow_infinite=True)
    high = as_vector(f"{name}: upper", _without_none(upper, np.inf), allow_infinite=True)
    if size is None:
        size = high.size if low.size == 1 else low.size
    for side, limit in (("lower", low), ("upper", high)):
        if limit.size not in (1, size):
            raise ValueError(f"{name}: {side} has length {limit.size}, but {size} is expected")
    low, high = np.broadcast_to(low, size).copy(), np.broadcast_to(high, size).copy()
    for i in np.flatnonzero(low > high)[:1]:
        raise ValueError(f"{name}: lower[{i}] = {low[i]} is above upper[{i}] = {high[i]}")
    for i in np.flatnonzero((low == np.inf) | (high == -np.inf))[:1]:
        raise ValueError(f"{name}: no number lies between lower[{i}] = {low[i]} and upper[{i}] = {high[i]}")
    return low, high


def _without_none(limit: Any, missing: float) -> Any:
    if isinstance(limit, list | tuple) or (isinstance(limit, np.ndarray) and limit.dtype == object and limit.ndim):
        return [_as_entry(entry, missing) for entry in limit]
    return _as_entry(limit, missing)


def _as_entry(entry: Any, missing: float) -> Any:
    if isinstance(entry, np.ndarray) and entry.size == 1:
        entry = entry.item()
    return missing if entry is None else entry
