"""Earlier evaluations from a CSV file, such as an exported history."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from rtrdfo._types import Array
from rtrdfo._warn import warn
from rtrdfo.external.table import Table

VALUE = "fun"


def read_evaluations(path: Path, names: Sequence[str], constraint_names: Sequence[str]) -> tuple[Array, Array, Array]:
    """The points, their values and their constraint values, from columns of those names in any order."""
    if VALUE in (*names, *constraint_names):
        raise ValueError(f"{path}: the column {VALUE!r} is for the objective; rename the variable or constraint")
    columns = [*names, VALUE, *constraint_names]
    table = Table(path, columns)
    table.require(*columns)
    table.refuse_summary_row()
    table.drop_rows_without(names)  # the history of a very large run has values whose points it did not keep
    # An empty cell may stand for a failure, as pandas writes it, or for a point that is only planned.
    if skipped := table.drop_rows_without([VALUE]):
        warn(f"{path}: skipped {skipped} of the rows for an empty {VALUE!r}; write nan for a failed evaluation")
    points, outcomes = np.hsplit(np.column_stack([table.numbers(column) for column in columns]), [len(names)])
    for row, column in np.argwhere(~np.isfinite(points))[:1]:
        raise ValueError(f"{table.where(table.rows[row])}: {names[column]} is {points[row, column]}; it must be finite")
    return points, outcomes[:, 0], outcomes[:, 1:]
