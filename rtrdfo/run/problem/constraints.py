"""Turns the values of the nonlinear constraints into what the search and the result need."""

from __future__ import annotations

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtrdfo._types import Array
from rtrdfo.run.execute.evaluator import as_reals
from rtrdfo.run.problem.limits import Nonlinear

NO_VALUES = np.empty(0)  # stands for the constraint values of an evaluation that gave none


class Constraints:
    """All nonlinear constraints, as one vector of values between `lower` and `upper`.

    SciPy's forms do not say how many values a function returns, so the first usable evaluation settles `sizes`.
    """

    def __init__(self, members: Sequence[Nonlinear]) -> None:
        self.members = members
        self.sizes: list[int] | None = None
        self._lay_out([member.lower.size for member in members])

    def __bool__(self) -> bool:
        return bool(self.members)

    def settle(self, sizes: list[int]) -> None:
        self._lay_out(sizes)
        self.sizes = sizes

    def join(self, returned: Sequence[Any]) -> Array:
        """One vector from what each constraint returned at a point."""
        if not len(returned):
            return NO_VALUES
        parts = [
            as_reals(f"constraints[{member.position}]", part).ravel()
            for member, part in zip(self.members, returned, strict=True)
        ]
        sizes = [part.size for part in parts]
        if sizes != self.sizes:
            # A function that fails often returns one NaN, whatever its usual length.
            if any(part.size == 1 and not math.isfinite(part[0]) for part in parts):
                return NO_VALUES
            self._check(sizes)
            self.settle(sizes)
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def split(self, name: str, values: Array) -> list[Array]:
        """Share out among the constraints a row that holds all their values."""
        sizes = self.sizes or [member.lower.size for member in self.members]
        spare = values.size - sum(sizes)
        unsized = [] if self.sizes else [i for i, size in enumerate(sizes) if size == 1]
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

    def violation(self, values: Array) -> float:
        """The largest violation, or NaN if the evaluation failed."""
        if values.size != self.lower.size or not np.isfinite(values).all():
            return math.nan
        with np.errstate(over="ignore"):
            violation = float(np.maximum(self.lower - values, values - self.upper).max(initial=0.0))
        return min(violation, sys.float_info.max)  # infinity marks a point outside the region

    def residuals(self, rows: Sequence[Array]) -> tuple[Array, Array]:
        """For the values at several points: the inequalities, met when <= 0, and the equalities, met when 0."""
        values = as_table(rows, self.lower.size)
        above, below, equal = self._above, self._below, self._equal
        excess, shortfall = (values - self.upper).take(above, 1), (self.lower - values).take(below, 1)
        return np.concatenate([excess, shortfall], axis=1), (values - self.lower).take(equal, 1)

    def _check(self, sizes: list[int]) -> None:
        for i, (member, size) in enumerate(zip(self.members, sizes, strict=True)):
            name = f"constraints[{member.position}]"
            if self.sizes and size != self.sizes[i]:
                raise ValueError(f"{name} returned {size} values, after {self.sizes[i]} at an earlier point")
            if member.lower.size not in (1, size):
                raise ValueError(f"{name} returned {size} values, but its limits have length {member.lower.size}")

    def _lay_out(self, sizes: list[int]) -> None:
        pairs = list(zip(self.members, sizes, strict=True))
        self.lower = np.concatenate([NO_VALUES, *(np.broadcast_to(member.lower, size) for member, size in pairs)])
        self.upper = np.concatenate([NO_VALUES, *(np.broadcast_to(member.upper, size) for member, size in pairs)])
        ranged = self.lower < self.upper
        self._above = np.flatnonzero(ranged & np.isfinite(self.upper))
        self._below = np.flatnonzero(ranged & np.isfinite(self.lower))
        self._equal = np.flatnonzero(~ranged)


def as_table(rows: Sequence[Array], columns: int) -> Array:
    """The constraint values at several points, with NaN where an evaluation gave none."""
    table = np.full((len(rows), columns), np.nan)
    for i, row in enumerate(rows):
        if row.size:
            table[i] = row
    return table
