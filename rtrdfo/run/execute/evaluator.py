"""Calls the user's functions, and checks what they return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from rtrdfo._types import Array
from rtrdfo.run.problem.limits import Nonlinear

# The objective's value, and for each nonlinear constraint its value or vector of values, all still unchecked.
Evaluation: TypeAlias = tuple[Any, Sequence[Any]]
# An evaluator may keep or change the point that it is given.
Evaluator: TypeAlias = Callable[[Array], Evaluation]

FAILED: Evaluation = (np.nan, ())


@dataclass(frozen=True)
class Functions:
    """The evaluator that calls the objective and then each nonlinear constraint, once and on its own copy."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    constraints: Sequence[Nonlinear]

    def __call__(self, x: Array) -> Evaluation:
        if not self.constraints:
            return self.fun(x, *self.args), ()
        return self.fun(x.copy(), *self.args), call_constraints(self.constraints, x)


def call_constraints(constraints: Sequence[Nonlinear], x: Array) -> list[Array]:
    values = []
    for constraint in constraints:
        name = f"constraints[{constraint.position}]"
        if constraint.fun is None:
            raise TypeError(f"{name} has no function, so its values must be given with the objective's")
        values.append(as_reals(name, constraint.fun(x.copy(), *constraint.args)))
    return values


def unstack(evaluation: Evaluation, count: int, constraints: Sequence[Nonlinear]) -> list[Evaluation]:
    """One evaluation for each of the `count` rows that vectorized functions were given."""
    values, parts = as_reals("fun", evaluation[0]), evaluation[1]
    rule = f"with vectorized=True it is given {count} points as rows"
    if values.size != count:
        raise ValueError(f"fun returned shape {values.shape}; {rule}, and must return one value for each")
    for constraint, part in zip(constraints, parts, strict=True):
        if np.atleast_1d(part).shape[0] != count:
            name = f"constraints[{constraint.position}]"
            raise ValueError(f"{name} returned shape {part.shape}; {rule}, and must return one row for each")
    return [(value, [np.atleast_1d(part)[i] for part in parts]) for i, value in enumerate(values.ravel().tolist())]


def as_value(returned: Any) -> float:
    if isinstance(returned, float):
        return float(returned)
    values = as_reals("fun", returned)
    if values.size != 1:
        raise ValueError(f"fun must return one number, but returned shape {values.shape}: {returned!r:.200}")
    return values.item()


def as_reals(name: str, returned: Any) -> Array:
    """A new array, since a function may return the same buffer at every call. Masked entries count as failed."""
    if type(returned) is np.ndarray and returned.dtype.kind == "f":
        return returned.astype(float)
    try:
        if isinstance(returned, np.ma.MaskedArray):
            return np.array(np.ma.filled(returned.astype(float), np.nan))
        array = np.asarray(returned)
        # NumPy would turn None into NaN, parse a string, and drop an imaginary part.
        kind = array.dtype.kind
        if kind in "biuf" or (kind == "O" and all(hasattr(entry, "__float__") for entry in array.flat)):
            return array.astype(float)
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name}: expected real numbers, got {type(returned).__name__}: {returned!r:.200}")
