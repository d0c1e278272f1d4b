"""What a journal notes about its problem, so that it is never resumed for another."""

from __future__ import annotations

import hashlib
import numbers
import sys
from collections.abc import Iterable
from types import CodeType
from typing import Any

import numpy as np
from scipy import sparse

from rtrdfo.run.problem.settings import Settings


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


def identify_code(fun: object) -> dict[str, str]:
    """A digest of a plain function's own code, under the name of this Python, since another compiles it otherwise."""
    code = getattr(fun, "__code__", None)
    if not isinstance(code, CodeType):
        return {}
    return {sys.version.split()[0]: hashlib.sha256(_spell(code).encode()).hexdigest()}


def _spell(constant: object) -> str:
    """Text that depends neither on where the code stands in its file nor on the process."""
    if isinstance(constant, CodeType):
        return repr([constant.co_code, constant.co_names, *map(_spell, constant.co_consts)])
    return ascii(sorted(map(_spell, constant)) if isinstance(constant, frozenset) else constant)


def _digest(arrays: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.shape}".encode())
        digest.update((array + 0.0).astype("<f8").tobytes())
    return digest.hexdigest()
