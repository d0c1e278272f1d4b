"""The evaluations and iterations of a run, and their export."""

from __future__ import annotations

import csv
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from rtrdfo._files import replacing
from rtrdfo._text import as_cell, as_text_cell
from rtrdfo._types import Array, Mask
from rtrdfo.run.engine.fit import Fit
from rtrdfo.run.problem.goal import RESIDUALS
from rtrdfo.run.problem.outputs import entry_names
from rtrdfo.run.problem.space import Space
from rtrdfo.search.protocol import Iteration

LEADING = ("evaluation", "seconds", "fun", "maxcv")  # the first columns of the CSV


@dataclass(frozen=True, repr=False, eq=False)
class History:
    """Every evaluation, in the order in which the points were proposed, and every iteration.

    Attributes:
        fun: The objective's values. A failed evaluation is NaN or infinite.
        maxcv: The largest violation of a nonlinear constraint; NaN if a constraint failed, and infinite for a point
            from elsewhere that lies outside the bounds or the linear constraints.
        feasible: Whether the evaluation succeeded and `maxcv` is at most `ctol`.
        constraints: The nonlinear constraints' values, one row for each evaluation.
        seconds: The run's time when the value arrived.
        warm: Whether the evaluation came from the warm start, and so does not count in `nfev`.
        x: The first `len(x)` points: in a result up to 64 MiB of them, and from a checkpoint all.
            A point that is no longer known is NaN.
        best: The row of the best evaluation, or None if all failed.
        best_x: Its point, which is kept whatever the size of the run.
        iterations: Named tuples of `nfev`, `fun`, `maxcv`, `radius`, `dim`, `fullness`, `bound` and `ratio`.
        outputs: For each named output, an array with a row for each evaluation.
        objective, maximize, limits: As given, with each limit as a pair of arrays.
        names, bounds: The variables' names, if they have any, and their lower and upper bounds.
        constraint_names, constraint_limits: The same for the columns of `constraints`.
        fit: In a fit, where `fun` is the cost: the residuals, how each Jacobian was had, and the standard errors.
        space: The named variables, if the run had them. In `x`, a choice is the position of its option.
    """

    fun: Array
    maxcv: Array
    feasible: Mask
    constraints: Array
    seconds: Array
    warm: Mask
    x: Array
    best: int | None
    best_x: Array | None
    iterations: tuple[Iteration, ...]
    outputs: dict[str, Array] = field(default_factory=dict)
    objective: str | None = None
    maximize: bool = False
    limits: dict[str, tuple[Array, Array]] = field(default_factory=dict)
    names: tuple[str, ...] | None = None
    bounds: tuple[Array, Array] | None = None
    constraint_names: tuple[str, ...] | None = None
    constraint_limits: tuple[Array, Array] | None = None
    fit: Fit | None = None
    space: Space | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"outputs": {}, "limits": {}} | state)  # a history pickled by an earlier release has neither

    def __len__(self) -> int:
        return self.fun.size

    def __repr__(self) -> str:
        return f"<History of {len(self)} evaluations and {len(self.iterations)} iterations>"

    @property
    def best_so_far(self) -> Array:
        """The best feasible value up to each evaluation; infinite before the first."""
        if self.maximize:
            return np.maximum.accumulate(np.where(self.feasible, self.fun, -np.inf))
        return np.minimum.accumulate(np.where(self.feasible, self.fun, np.inf))

    @property
    def params(self) -> dict[str, np.ndarray]:
        """For each named variable, an array of its own values at the points of `x`. Empty for a vector."""
        return self.space.columns(self.x) if self.space else {}

    @property
    def best_params(self) -> dict[str, Any] | None:
        """The named variables at `best_x`."""
        return self.space.params(self.best_x) if self.space and self.best_x is not None else None

    def to_csv(
        self,
        path: str | os.PathLike[str],
        names: Sequence[str] | None = None,
        constraint_names: Sequence[str] | None = None,
    ) -> None:
        """Write one row for each evaluation, with every digit. Cells of a point that is not known stay empty."""
        if constraint_names is None and self.constraints.size:
            constraint_names = self.constraint_names
        header = [
            *LEADING,
            *_headings("names", self.names if names is None else names, "x", self.x.shape[1]),
            *_headings("constraint_names", constraint_names, "c", self.constraints.shape[1]),
        ]
        taken = {heading.casefold() for heading in header}
        for name, values in self.outputs.items():
            header += entry_names(output_heading(name, taken), values.shape[1:])
        if self.fit and not self.objective:
            header += entry_names(output_heading(RESIDUALS, taken), self.fit.best_residuals.shape)
        with replacing(path, encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(map(as_cell, header))
            writer.writerows(map(self._cells, range(len(self))))

    def _cells(self, row: int) -> list[object]:
        if row == self.best and self.best_x is not None:
            point = self._point_cells(self.best_x)
        elif row < len(self.x) and not math.isnan(self.x[row, 0]):
            point = self._point_cells(self.x[row])
        else:
            point = [""] * self.x.shape[1]
        numbers = (float(column[row]) for column in (self.seconds, self.fun, self.maxcv))
        outputs = (value for values in self.outputs.values() for value in values[row].ravel().tolist())
        return [row + 1, *numbers, *point, *self.constraints[row].tolist(), *outputs, *self._residual_cells(row)]

    def _point_cells(self, x: Array) -> list[Any]:
        if self.space is None:
            return list(x.tolist())
        return [as_text_cell(cell) if isinstance(cell, str) else cell for cell in self.space.cells(x)]

    def _residual_cells(self, row: int) -> list[object]:
        if self.fit is None or self.objective:
            return []
        if row < len(self.fit.residuals):
            return list(self.fit.residuals[row].tolist())
        return list(self.fit.best_residuals.tolist()) if row == self.best else [""] * self.fit.best_residuals.size


def output_heading(name: str, taken: set[str]) -> str:
    """An output's column, which must not pass for one of those that are `taken`, in any letter case."""
    return f"output {name}" if name.casefold() in taken else name


def _headings(argument: str, names: Sequence[str] | None, prefix: str, count: int) -> list[str]:
    if names is None:
        return [f"{prefix}{i}" for i in range(count)]
    if len(names) != count:
        raise ValueError(f"{argument}: expected {count} names, got {len(names)}")
    return list(map(str, names))
