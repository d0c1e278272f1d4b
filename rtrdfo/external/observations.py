"""The measurements that a fit compares an output with."""

from pathlib import Path

import numpy as np

from rtrdfo._types import Array
from rtrdfo.external.columns import Column, read_columns
from rtrdfo.external.log import Log
from rtrdfo.external.outputs import Observations
from rtrdfo.external.section import Section
from rtrdfo.external.table import MAX_BYTES, Table
from rtrdfo.external.text import Names, read_text, without_unit


def read_observations(
    section: Section, here: Path, name: str, column: Column | None, along: Column | None
) -> Observations:
    """Without a `column`, the file's only one is taken, or else that headed by the output's `name`."""
    given = section.get("observed", str | list | int | float, "the path of a file, or a list of numbers")
    sigma = section.get("sigma", int | float | str | list, "a number, a list, or the heading of a column", 1.0)
    at = None
    if isinstance(given, str):
        if "\0" in given or not (path := here / given).is_file():
            section.refuse(f"observed: there is no file {given!r:.200}")
        values = _read_column(path, column or _only_column(path) or name)
        at = None if along is None else _read_column(path, along)
        sigma = _read_column(path, sigma) if isinstance(sigma, str) else sigma
    elif along is not None or isinstance(sigma, str) or "observed_column" in section:
        section.refuse("a column of the observations needs observed to be the path of a file")
    else:
        values = _numbers(section, "observed", given)
    sigmas = sigma if isinstance(sigma, np.ndarray) else _numbers(section, "sigma", sigma)
    if sigmas.size not in (1, values.size) or not (sigmas > 0).all():
        section.refuse(f"sigma must be positive, and be one number or one for each of the {values.size} observations")
    if at is not None and at.size != values.size:
        section.refuse(f"observed: {along!r} has {at.size} rows, and the values have {values.size}")
    return Observations(values, np.broadcast_to(sigmas, values.size).copy(), at)


def _numbers(section: Section, key: str, given: object) -> Array:
    items = given if isinstance(given, list) else [given]
    numbers = np.array([Section(section.where, {key: item}).number(key) for item in items])
    if not (numbers.size and np.isfinite(numbers).all()):
        section.refuse(f"{key} must have finite numbers")
    return numbers


def _only_column(path: Path) -> int | None:
    try:
        read_columns(_as_log(path), [2])
    except ValueError:
        return 1
    return None


def _as_log(path: Path) -> Log:
    return Log(str(path), read_text(path, MAX_BYTES, errors="replace"))


def _read_column(path: Path, column: Column) -> Array:
    if isinstance(column, int):
        [numbers], line = read_columns(_as_log(path), [column], is_alone=True)
        for row in np.flatnonzero(~np.isfinite(numbers))[:1]:
            raise ValueError(f"{path}: row {row + 1} from line {line} has {numbers[row]}; delete the row")
        return np.array(numbers)
    names = Names([column])
    table = Table(path, [column], rename=lambda cells: [c if names.find(c) == 0 else without_unit(c)[0] for c in cells])
    table.refuse_summary_row()
    table.take_units([column])
    values = table.numbers(column)
    for row in np.flatnonzero(~np.isfinite(values))[:1]:
        raise ValueError(f"{table.where(table.rows[row])}: {column} is {values[row]}; delete the row")
    return values
