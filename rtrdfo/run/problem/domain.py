"""Reads the variables in each of their forms: a start, bounds alone, or a dict of named ones."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from rtrdfo._checks import as_vector
from rtrdfo._sizes import check_length
from rtrdfo._types import Array
from rtrdfo._warn import warn
from rtrdfo.run.problem.limits import read_bounds
from rtrdfo.run.problem.space import Space
from rtrdfo.search.protocol import Problem


def read_domain(x0: Any, bounds: Any, integrality: Any) -> tuple[Problem, Space | None]:
    """The problem has no rows yet."""
    check_length("x0", x0)
    if isinstance(x0, Mapping):
        for name, value in (("bounds", bounds), ("integrality", integrality)):
            if value is not None:
                raise ValueError(f"{name}: named variables have their own, as in Real(0, 1) and Integer(1, 8)")
        space = x0 if isinstance(x0, Space) else Space(x0)
        steps, log, unordered = (kind if kind.any() else None for kind in (space.steps, space.log, space.unordered))
        box = _box(space.start, space.lower, space.upper)
        return replace(box, steps=steps, log=log, unordered=unordered, has_start=space.has_start), space
    box = _from_bounds(bounds) if x0 is None else _from_start(x0, bounds)
    return box if integrality is None else _with_integers(box, integrality), None


def _box(start: Array, lower: Array, upper: Array) -> Problem:
    return Problem(start, lower, upper, np.empty((0, start.size)), np.empty(0), np.empty(0))


def _from_start(x0: Any, bounds: Any) -> Problem:
    start = as_vector("x0", x0).copy()
    if not start.size:
        raise ValueError("x0: is empty; give a start for at least one variable")
    return _box(start, *read_bounds(bounds, start.size))


def _from_bounds(bounds: Any) -> Problem:
    bounds = list(bounds) if isinstance(bounds, Iterable) and not isinstance(bounds, str) else bounds
    n = np.size(bounds.lb) if isinstance(bounds, Bounds) else len(bounds) if isinstance(bounds, list) else 0
    if not n:
        raise TypeError("x0: is missing; give a start, finite bounds for each variable, or a dict of named variables")
    lower, upper = read_bounds(bounds, n)
    for i in np.flatnonzero(np.isinf(lower) | np.isinf(upper))[:1]:
        raise ValueError(f"x0: is needed, since x[{i}] lacks a bound")
    return replace(_box(lower / 2 + upper / 2, lower, upper), has_start=False)


def _with_integers(box: Problem, integrality: Any) -> Problem:
    given, n = np.asarray(integrality), box.x0.size
    if given.dtype.kind not in "biuf" or not np.isin(given, (0, 1)).all():
        raise ValueError(f"integrality: expected True or False for each variable, got {integrality!r:.80}")
    if given.ndim > 1 or given.size not in (1, n):
        raise ValueError(f"integrality: has shape {given.shape}, but there are {n} variables")
    if not (is_whole := np.broadcast_to(given, n) == 1).any():
        return box
    lower, upper = np.where(is_whole, np.ceil(box.lower), box.lower), np.where(is_whole, np.floor(box.upper), box.upper)
    for i in np.flatnonzero(lower > upper)[:1]:
        raise ValueError(f"bounds: x[{i}] must be whole, but no integer lies from {box.lower[i]} to {box.upper[i]}")
    is_inside = (box.lower <= box.x0) & (box.x0 <= box.upper)
    start = np.where(is_whole, np.where(is_inside, np.clip(np.rint(box.x0), lower, upper), np.rint(box.x0)), box.x0)
    for i in np.flatnonzero((start != box.x0) & box.has_start)[:1]:
        warn(f"x0[{i}] = {box.x0[i]} must be whole; starting from {start[i]:.0f}")
    return replace(box, x0=start + 0.0, lower=lower + 0.0, upper=upper + 0.0, steps=is_whole.astype(float))
