"""What a journal notes about its problem, so that it is never resumed for another."""

from __future__ import annotations

import hashlib
import numbers
import sys
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from datetime import date
from types import CodeType
from typing import Any

import numpy as np
from scipy import sparse

from rtrdfo.run.problem.settings import Settings

MAX_DEPTH = 8  # of containers within containers, one of which may hold itself


def identify(settings: Settings) -> dict[str, Any]:
    """The keys appear in messages. Whatever only says when to stop is left out, since a resumed run may change it."""
    problem, options = settings.problem, settings.options
    rows = sparse.csr_array(problem.rows, copy=True)
    rows.eliminate_zeros()
    rows.sort_indices()
    goal = settings.goal
    optional: dict[str, Any] = {
        "objective": goal.objective,
        "maximize": goal.maximize,
        "limits": [[name, _digest(pair)] for name, pair in goal.limits.items()],
        "loss": goal.loss and goal.loss.name,
        "f_scale": goal.loss and goal.loss.scale,
        "jac_sparsity": options.sparsity is not None and _digest([options.sparsity.indptr, options.sparsity.indices]),
        "directions": options.directions is not None and _digest([options.directions]),
        "asynchronous": options.asynchronous,
        "integrality": problem.steps is not None and not settings.space and _digest([problem.steps]),
    }
    for position, entry in enumerate(settings.space.describe() if settings.space else ()):
        optional[f"the variable {entry['name']!r}"] = [position, entry]
    return {key: value for key, value in optional.items() if value} | {
        "number of variables": problem.x0.size,
        "x0": _digest([problem.x0]),
        "bounds": _digest([problem.lower, problem.upper]),
        "linear constraints": _digest([rows.indptr, rows.indices, rows.data, problem.row_lower, problem.row_upper]),
        "nonlinear constraints": _digest(limit for c in settings.nonlinear for limit in (c.lower, c.upper)),
        "scale": _digest([] if options.scale is None else [options.scale]),
        **{name: getattr(options, name) for name in ("model", "projection", "dim", "guided", "noisy", "ctol")},
    }


def identify_args(args: tuple[Any, ...]) -> str:
    """Only numbers and arrays count. Other arguments, such as a scratch directory, may differ from job to job."""
    arrays = (np.asarray(arg) for arg in args if isinstance(arg, numbers.Real | np.ndarray))
    return _digest(array for array in arrays if array.dtype.kind in "biuf")


def identify_data(value: object, depth: int = MAX_DEPTH) -> str | None:
    """A digest of the numbers within containers and tables. None if there are none, as in a log that is still empty."""
    if not depth:
        return None
    if isinstance(value, numbers.Number | np.bool_):
        return _hash(repr(np.asarray(value).item()))
    if sparse.issparse(value):
        table = sparse.coo_array(sparse.csr_array(value, copy=True).sorted_indices())
        value = [table.data, *table.coords]
    elif isinstance(value, np.ma.MaskedArray):
        value = [value.data, np.ma.getmaskarray(value)]
    elif is_dataclass(value) and not isinstance(value, type):
        value = [getattr(value, each.name, None) for each in fields(value)]
    elif isinstance(value, Mapping):
        value = [value[key] for key in sorted(value, key=str)]
    elif isinstance(value, np.ndarray) or hasattr(value, "to_numpy"):  # as the tables of pandas, Polars and xarray have
        array = np.asarray(value if isinstance(value, np.ndarray) else value.to_numpy())
        if array.dtype.kind in "biufc":
            return _digest([array.real, array.imag]) if array.size else None
        plain = (each if isinstance(each, str | numbers.Number | date) else None for each in array.ravel().tolist())
        return _hash(repr([array.shape, array.dtype.names and array.tolist(), *plain]))
    if not isinstance(value, list | tuple | deque | range):
        return None
    parts = [part for each in value if (part := identify_data(each, depth - 1))]
    return _hash(" ".join(parts)) if parts else None


def identify_code(fun: object) -> dict[str, str]:
    """A digest of a plain function's own code, under the name of this Python, since another compiles it otherwise."""
    code = getattr(fun, "__code__", None)
    if not isinstance(code, CodeType):
        return {}
    return {sys.version.split()[0]: _hash(_spell(code))}


def _spell(constant: object) -> str:
    """Text that depends neither on where the code stands in its file nor on the process."""
    if isinstance(constant, CodeType):
        return repr([constant.co_code, constant.co_names, *map(_spell, constant.co_consts)])
    return ascii(sorted(map(_spell, constant)) if isinstance(constant, frozenset) else constant)


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _digest(arrays: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.shape}".encode())
        digest.update((array + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()
