"""The values of the nonlinear constraints' functions, as one vector."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtrdfo._types import Array
from rtrdfo.run.problem.limits import Nonlinear
from rtrdfo.run.problem.space import Space
from rtrdfo.run.problem.values import NO_VALUES, as_reals

Sizes = tuple[int, ...] | None  # how many values each function returns. SciPy's forms do not say, so it may be unknown


def call_constraints(constraints: Sequence[Nonlinear], x: Array, space: Space | None = None) -> list[Array]:
    values = []
    for constraint in constraints:
        name = f"constraints[{constraint.position}]"
        if constraint.fun is None:
            raise TypeError(f"{name} has no function, so its values must be given with the objective's")
        values.append(as_reals(name, constraint.fun(space.argument(x) if space else x.copy(), *constraint.args)))
    return values


def join(members: Sequence[Nonlinear], known: Sizes, returned: Sequence[Any]) -> tuple[Array, Sizes]:
    """One vector from what each constraint returned at a point, and the sizes as now known."""
    parts = [
        as_reals(f"constraints[{member.position}]", part).ravel()
        for member, part in zip(members, returned, strict=True)
    ]
    sizes = tuple(part.size for part in parts)
    if sizes != known:
        # A function that fails often returns one NaN, whatever its usual length.
        if any(part.size == 1 and not math.isfinite(part[0]) for part in parts):
            return NO_VALUES, known
        _check(members, known, sizes)
    return parts[0] if len(parts) == 1 else np.concatenate(parts), sizes


def split(name: str, members: Sequence[Nonlinear], known: Sizes, values: Array) -> list[Array]:
    """Share out among the constraints a row that holds all their values."""
    sizes = list(known or [member.lower.size for member in members])
    spare = values.size - sum(sizes)
    unsized = [] if known else [i for i, size in enumerate(sizes) if size == 1]
    if spare < 0 or (spare and not unsized):
        raise ValueError(f"{name}: expected {sum(sizes)} constraint values for each point, got {values.size}")
    if spare and len(unsized) > 1:
        raise ValueError(
            f"{name}: cannot tell which of {values.size} values belong to which constraint; "
            "give each NonlinearConstraint an lb or ub with one entry for each of its values"
        )
    if spare:
        sizes[unsized[0]] += spare
    return np.split(values, np.cumsum(sizes)[:-1])


def _check(members: Sequence[Nonlinear], known: Sizes, sizes: tuple[int, ...]) -> None:
    for i, (member, size) in enumerate(zip(members, sizes, strict=True)):
        name = f"constraints[{member.position}]"
        if known and size != known[i]:
            raise ValueError(f"{name} returned {size} values, after {known[i]} at an earlier point")
        if member.lower.size not in (1, size):
            raise ValueError(f"{name} returned {size} values, but its limits have length {member.lower.size}")
