"""Earlier evaluations from a CSV file, such as an exported history."""

import math
import re
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from rtrdfo._types import Array
from rtrdfo._warn import warn
from rtrdfo.external.table import MISSING, Table, parse_cell, unguard
from rtrdfo.external.text import Names, tidy, without_unit
from rtrdfo.external.variables import as_text
from rtrdfo.run.internal import LEADING, Space, entry_names, output_heading

VALUE = "fun"
_OWN = "history's {}"  # a history's own column, where a variable may have the same name
_FAILED = {*MISSING, "#n/a", "fail", "failed"}


def read_evaluations(
    path: Path, names: Sequence[str], constraint_names: Sequence[str], space: Space | None = None
) -> tuple[Array, Array, Array]:
    """The points, their values and their constraint values, from columns of those names in any order."""
    taken = [*names, *constraint_names]
    value = _value_heading(_table(path, [*taken, VALUE]).headings)
    if value in taken:
        raise ValueError(f"{path}: the column {VALUE!r} is for the objective; rename the variable or constraint")
    points, outcomes = _read_columns(path, names, [value, *constraint_names], space)
    return points, outcomes[:, 0], outcomes[:, 1:]


def read_outputs(
    path: Path, names: Sequence[str], outputs: Sequence[str], space: Space | None = None
) -> tuple[Array, dict[str, Array]]:
    """The points and these outputs, of which the first is the objective. An array has a column for each entry."""
    taken = {name.casefold() for name in (*LEADING, *names)}
    header = _table(path, [*names, *outputs]).headings
    headings = {name: output_heading(name, taken) for name in outputs}
    value = _value_heading(header)
    if (
        Names(header).find(headings[outputs[0]]) is None
        and value not in names
        and Names(header).find(value) is not None
    ):
        headings[outputs[0]] = value
    shapes = {name: _shape(heading, header) for name, heading in headings.items()}
    columns = [list(entry_names(headings[name], shape)) for name, shape in shapes.items()]
    points, outcomes = _read_columns(path, names, list(chain(*columns)), space)
    blocks = np.hsplit(outcomes, np.cumsum(list(map(len, columns)))[:-1])
    return points, {name: block.reshape(-1, *shapes[name]) for name, block in zip(shapes, blocks, strict=True)}


def _table(path: Path, wanted: Sequence[str]) -> Table:
    names = Names(wanted)

    def rename(cells: list[str]) -> list[str]:
        folded = [cell.casefold() for cell in cells]
        first = folded.index(LEADING[0]) if LEADING[0] in folded else 0
        end = first + len(LEADING)
        if tuple(folded[first:end]) == LEADING:
            # pandas and R number a heading that is there twice.
            rest = [
                cell[:-2] if cell.casefold().removesuffix(".1") in LEADING and cell[-2:] == ".1" else cell
                for cell in cells[end:]
            ]
            return [*cells[:first], *map(_OWN.format, LEADING), *rest]
        bare = [without_unit(cell)[0] for cell in cells]
        return [
            new if names.find(cell) is None and new not in cells else cell
            for cell, new in zip(cells, bare, strict=True)
        ]

    return Table(path, wanted, rename=rename)


def _value_heading(header: Sequence[str]) -> str:
    return _OWN.format(VALUE) if _OWN.format(VALUE) in header else VALUE


def _shape(heading: str, header: Sequence[str]) -> tuple[int, ...]:
    entry = re.compile(rf"'?{re.escape(heading)}\[(\d{{1,7}}(?:,\d{{1,7}})*)]", re.IGNORECASE)
    last = max((tuple(map(int, match[1].split(","))) for match in map(entry.fullmatch, header) if match), default=())
    # More entries than columns means that some are missing, and one more than the columns is enough to name one.
    shape = tuple(index + 1 for index in last)
    return shape if math.prod(shape) <= len(header) else (len(header) + 1,)


def _read_columns(
    path: Path, names: Sequence[str], outcomes: Sequence[str], space: Space | None
) -> tuple[Array, Array]:
    columns = [*names, *outcomes]
    table = _table(path, columns)
    table.require(*columns)
    table.refuse_summary_row()
    choices = space.options() if space else {}
    table.take_units([column for column in columns if column not in choices])
    # The history of a very large run has values whose points it did not keep.
    table.drop_rows_without(names, () if choices else MISSING)
    # An empty cell may stand for a failure, as pandas writes it, or for a point that is only planned.
    if skipped := table.drop_rows_without(outcomes[:1]):
        warn(f"{path}: skipped {skipped} of the rows for an empty {outcomes[0]!r}; write nan for a failed evaluation")
    points = np.column_stack(
        [_positions(table, name, choices[name]) if name in choices else table.numbers(name) for name in names]
    )
    values = np.column_stack([table.numbers(name, math.nan, _FAILED) for name in outcomes])
    for row, column in np.argwhere(~np.isfinite(points))[:1]:
        raise ValueError(f"{table.where(table.rows[row])}: {names[column]} is {points[row, column]}; it must be finite")
    return (
        np.array([space.vector(space.params(x)) for x in points]).reshape(points.shape) if space else points
    ), values


def _positions(table: Table, name: str, choices: Sequence[Any]) -> Array:
    positions = {tidy(spell(choice)): i for i, choice in enumerate(choices) for spell in (as_text, str)}
    positions |= {str(choice).upper(): i for i, choice in enumerate(choices) if isinstance(choice, bool)}
    numbers = {choice: i for i, choice in enumerate(choices) if not isinstance(choice, str)}
    found = []
    for row, cell in zip(table.rows, map(unguard, table.texts(name)), strict=True):
        if (position := positions.get(cell, numbers.get(parse_cell(cell)))) is None:
            listed = ", ".join(map(as_text, choices))
            raise ValueError(f"{table.where(row)}: {cell!r:.40} is not a choice of {name}, which has {listed:.200}")
        found.append(position)
    return np.array(found, float)
