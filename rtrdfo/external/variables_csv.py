"""Variables from a CSV file, under the headings that people give their columns."""

import math
import re
from pathlib import Path
from typing import Any

from rtrdfo._text import hint
from rtrdfo._warn import warn
from rtrdfo.external.kinds_csv import as_choice, read_kinds
from rtrdfo.external.table import ABSENT, MISSING, Table, parse_cell
from rtrdfo.external.text import without_unit
from rtrdfo.external.variables import MAX_VARIABLES, Variable, Variables, collect

# Headings, in lower case and with nothing between their words.
_HEADINGS = {
    "name": r"(variable|parameter|param|var)?name",
    "start": r"(start|starting|initial|init)(value|guess|point)?|x0",
    "lower": r"(lower|low|min|minimum)(bound|limit|value)?|lb|lo",
    "upper": r"(upper|high|max|maximum)(bound|limit|value)?|ub|hi",
    "type": r"(variable|var|data|d)?type|kind",
    "transform": r"transform(ation)?|scale|scaling",
    "log": r"(is)?log(arithmic|scale)?",
    "integer": r"(is)?(int|integer|discrete)|integrality",
    "fixed": r"(is)?fixed",
    "vary": r"vary|free|active",
    "step": r"step(size)?|increment",
    "choices": r"choices|levels|categories|options",
}
# These may as well head a column of notes, so they count only where no heading above does.
_VAGUE_HEADINGS = {"name": r"variable|parameter|param|var", "start": r"value|guess|default|nominal"}
_NUMBERS = ("start", "lower", "upper")
_NO_START = {*ABSENT, *MISSING}
_NO_BOUND = {*MISSING, "unbounded", "free"}
_ABOUT_BOUNDS = re.compile(r"(?i)bound|limit|range|interval|min|max|low|upp|constraint")
_NOTES = re.compile(r"(?i)units?|notes?|comments?|description")
_RELATIVE_UNIT = re.compile(r"(?i)%|log|\bln\b|rel")


def read_variables(path: Path) -> Variables:
    """Reads a CSV file with the column name, and others such as start, lower, upper and type."""
    table = Table(path, list(_HEADINGS), MAX_VARIABLES, _rename)
    table.require("name", *[] if table.has("choices") or (table.has("lower") and table.has("upper")) else ["start"])
    _check_units(table)
    _refuse_stray_bounds(table)
    kinds = read_kinds(table)
    _warn_of_comments(table)
    names, cells = table.texts("name"), table.texts("start")
    starts = table.numbers("start", math.nan, _NO_START, skip=["choices" in kind for kind in kinds]).tolist()
    if names[-1].casefold() in ("total", "sum") and math.isclose(starts[-1], sum(starts[:-1])):
        raise ValueError(f"{table.where(table.rows[-1])}: this looks like a row of totals; delete it, or rename it")
    lowers, uppers = table.numbers("lower", -math.inf, _NO_BOUND), table.numbers("upper", math.inf, _NO_BOUND)
    rows = zip(map(table.where, table.rows), names, cells, starts, lowers.tolist(), uppers.tolist(), strict=True)
    return collect((_variable(*row, **kind) for row, kind in zip(rows, kinds, strict=True)), path.absolute())


def _rename(cells: list[str]) -> list[str]:
    names = list(cells)
    words = [re.sub(r"[\s_.:-]", "", without_unit(cell[:100])[0]).casefold() for cell in cells]
    for column, pattern in (*_HEADINGS.items(), *_VAGUE_HEADINGS.items()):
        if column not in names or pattern == _HEADINGS[column]:
            matches = re.compile(pattern).fullmatch
            names = [column if matches(word) else name for word, name in zip(words, names, strict=True)]
    return names


def _check_units(table: Table) -> None:
    """Nothing is converted, so a start and its bounds must be in one unit, by the header and by a row of units."""
    headings = {column: without_unit(table.heading(column))[1] for column in _NUMBERS if table.has(column)}
    is_nameless = table.texts("name")[0].strip("[]()-").casefold() in ("", "unit", "units")
    for given in (headings, table.take_units(_NUMBERS) if is_nameless else {}):
        units = {column: unit.strip("[]()-") for column, unit in given.items()}
        stated = set(units.values()) - {""}
        if len(stated) > 1 or (any(map(_RELATIVE_UNIT.match, stated)) and not all(units.values())):
            listed = ", ".join(f"{column} in {unit}" for column, unit in units.items() if unit)
            raise ValueError(f"{table.where(table.header)}: it has {listed}; give the start and bounds in one unit")


def _refuse_stray_bounds(table: Table) -> None:
    """While a bound has no column, an unknown column of numbers is likely to be it under another name."""
    missing = [column for column in _NUMBERS if not table.has(column)]
    for index in table.other_columns() if missing else ():
        heading, cells = table.header.cells[index], [row.cells[index] for row in table.rows]
        is_row_number = cells in ([str(first + i) for i in range(len(cells))] for first in (0, 1)) and not index
        if _ABOUT_BOUNDS.search(heading):
            is_stray = any(character.isdigit() for cell in cells for character in cell)
        else:
            is_stray = any(parse_cell(cell) is not None for cell in cells)
            is_stray &= not (is_row_number or _NOTES.fullmatch(heading) or not (heading or index))
        if is_stray:
            column = f"unknown column {heading!r}" if heading else f"column {index + 1} has numbers but no heading"
            advice = hint(heading, missing).replace("the choices are", "if it holds bounds, their columns are")
            raise ValueError(f"{table.where(table.header)}: {column}{advice}")


def _variable(
    where: str, name: str, cell: str, start: float, *bounds: float, fixed: bool = False, **kind: Any
) -> Variable:
    if "choices" in kind:
        first = None if cell in ("", "-") else as_choice(cell, kind["choices"])
        if fixed and first in kind["choices"]:
            kind["choices"] = [first]
    else:
        first = None if cell.casefold() in _NO_START else start
    if first is None and (fixed or not ("choices" in kind or all(map(math.isfinite, bounds)))):
        raise ValueError(
            f"{where}, column 'start': the cell is empty, which needs both bounds and a variable that is free"
        )
    lower, upper = (start, start) if fixed and "choices" not in kind else bounds
    return Variable(where, name, first, lower, upper, **kind)


def _warn_of_comments(table: Table) -> None:
    """A program that takes its point by position would miss a variable that was only meant to be named `#turns`."""
    start = table.headings.index(next(filter(table.has, (*_NUMBERS, "choices"))))
    for row in table.comments:
        if start < len(row.cells) <= len(table.headings) and parse_cell(row.cells[start]) is not None:
            warn(f"{table.where(row)}: this variable is left out, since its line begins with #")
