"""The evaluations and iterations of a run, and their export."""

from __future__ import annotations

import csv
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtrdfo._types import Array, Mask
from rtrdfo.search.protocol import Iteration

# Spreadsheets run a cell that starts with one of these, some of them in the full-width forms too.
FORMULA_STARTS = tuple("=+-@＝＋－＠")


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
        x: The first `len(x)` points, which are all of them up to 64 MiB. A point that is no longer known is NaN.
        best: The row of the best evaluation, or None if all failed.
        best_x: Its point, which is kept whatever the size of the run.
        iterations: Named tuples of `nfev`, `fun`, `maxcv`, `radius`, `dim`, `fullness`, `bound` and `ratio`.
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

    def __len__(self) -> int:
        return self.fun.size

    def __repr__(self) -> str:
        return f"<History of {len(self)} evaluations and {len(self.iterations)} iterations>"

    @property
    def best_so_far(self) -> Array:
        """The lowest feasible value up to each evaluation; infinite before the first."""
        return np.minimum.accumulate(np.where(self.feasible, self.fun, np.inf))

    def to_csv(
        self,
        path: str | os.PathLike[str],
        names: Sequence[str] | None = None,
        constraint_names: Sequence[str] | None = None,
    ) -> None:
        """Write one row for each evaluation, with every digit. Cells of a point that is not known stay empty."""
        header = [
            *("evaluation", "seconds", "fun", "maxcv"),
            *_headings("names", names, "x", self.x.shape[1]),
            *_headings("constraint_names", constraint_names, "c", self.constraints.shape[1]),
        ]
        with Path(path).open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(header)
            writer.writerows(map(self._cells, range(len(self))))

    def _cells(self, row: int) -> list[object]:
        if row == self.best and self.best_x is not None:
            point = self.best_x.tolist()
        elif row < len(self.x) and not math.isnan(self.x[row, 0]):
            point = self.x[row].tolist()
        else:
            point = [""] * self.x.shape[1]
        numbers = (float(column[row]) for column in (self.seconds, self.fun, self.maxcv))
        return [row + 1, *numbers, *point, *self.constraints[row].tolist()]


def _headings(argument: str, names: Sequence[str] | None, prefix: str, count: int) -> list[str]:
    if names is None:
        return [f"{prefix}{i}" for i in range(count)]
    if len(names) != count:
        raise ValueError(f"{argument}: expected {count} names, got {len(names)}")
    return [_as_text(str(name)) for name in names]


def _as_text(name: str) -> str:
    """Put an apostrophe before whatever could start a formula: in the cell, or after a separator inside it."""
    text, at_start = [], True
    for character in name:
        if at_start and character in FORMULA_STARTS:
            text.append("'")
        text.append(character)
        at_start = character in ";\t\r\n" or (at_start and (character.isspace() or character == '"'))
    return "".join(text)
