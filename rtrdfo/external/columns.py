"""A column of the table of numbers that a program printed or wrote."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from rtrdfo._text import hint
from rtrdfo.external.log import Log
from rtrdfo.external.printed import read_number
from rtrdfo.external.text import Names, without_unit

Column = int | str  # counted from 1, or its heading
_COMMENT = re.compile(r"\s*(?:#(?!N/A|[A-Z/0]+[!?])|%|!|//)")  # but not a spreadsheet's error
_RULE = re.compile(r"[\s|+=_-]*")  # also a blank line
_DECIMAL_COMMA = re.compile(r"[+-]?\d+,\d+(?:[eEdD][+-]?\d+)?")
_UNIT = re.compile(r"\s+(?=[(\[])")  # the space in `time (s)` parts no columns


class Block(NamedTuple):
    """Rows of numbers with no text between them."""

    above: list[str]  # the last lines of text before it, the nearest first
    rows: list[tuple[int, list[str]]]  # each with the number of its line


def read_columns(log: Log, columns: list[Column], is_alone: bool = False) -> tuple[list[list[float]], int]:
    """The columns of the last table that has them, and the line on which it begins.

    A table that repeats its heading on each page is taken whole if its first column goes on rising. If it `is_alone`,
    rows of numbers that are not part of it are an error.
    """
    blocks = list(_blocks(log.text))
    places = [_places(block, columns) for block in blocks]
    if not any(places):
        raise ValueError(_describe_absence(log, blocks, columns))
    last = first = max(i for i, each in enumerate(places) if each)
    while first and _goes_on(blocks[first - 1], blocks[first]):
        first -= 1
    if is_alone and (first or last + 1 < len(blocks)):
        raise ValueError(
            f"{log}, line {blocks[0].rows[-1][0] + 1}: text breaks up the table; delete it, or put # before it"
        )
    rows = [row for block in blocks[first : last + 1] for row in block.rows]
    values: list[list[float]] = [[] for _ in columns]
    for line, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise ValueError(f"{log}, line {line}: the row has {len(cells)} cells, after {len(rows[0][1])} above it")
        for column, place in zip(values, places[last] or (), strict=True):
            if (number := _number(cells[place])) is None:
                raise ValueError(f"{log}, line {line}: {cells[place]!r:.40} is not a number")
            column.append(number)
    return values, rows[0][0]


def _blocks(text: str) -> Iterator[Block]:
    block = Block([], [])
    for number, line in enumerate(text.split("\n"), 1):
        is_comment = bool(_COMMENT.match(line))
        if _RULE.fullmatch(line) or (is_comment and block.rows and not block.above):
            continue
        cells = [] if is_comment else _cells(line)
        # A row may have labels among its numbers, and a field that overflowed, but a log's sentence has more words.
        is_wide = bool(block.rows) and len(cells) == len(block.rows[0][1])
        count = sum(_number(cell) is not None or set(cell) == {"*"} for cell in cells)
        is_delimited = len(cells) > 1 and any(mark in line for mark in ",;\t|")
        if (
            count
            and "=" not in line
            and (2 * count > len(cells) or is_wide or (is_delimited and not block.rows and _heads(block, cells)))
        ):
            block.rows.append((number, cells))
        elif not block.rows:
            block = Block([line, *block.above[:2]], [])
        elif not is_comment or len(_headings(line)) == len(block.rows[0][1]):
            yield block
            block = Block([line], [])
    if block.rows:
        yield block


def _heads(block: Block, cells: list[str]) -> bool:
    return bool(block.above) and len(_headings(block.above[0])) == len(cells)


def _cells(line: str) -> list[str]:
    line = line.strip().strip("|")
    words = line.split()
    has_decimal_commas = len(words) > 1 and any(map(_DECIMAL_COMMA.fullmatch, words)) and ", " not in line
    separator = next((mark for mark in ";|," if mark in line and not (mark == "," and has_decimal_commas)), None)
    cells = [cell.strip().strip('"') for cell in line.split(separator)]
    return cells[:-1] if len(cells) > 1 and not cells[-1] else cells


def _headings(line: str) -> list[str]:
    line = _UNIT.sub("", line.strip().lstrip("#%!/ "))
    return [cell.strip() for cell in line.split("\t")] if "\t" in line else _cells(line)


def _number(cell: str) -> float | None:
    return read_number(cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell)


def _places(block: Block, columns: list[Column]) -> list[int] | None:
    """A row of units may stand between the headings and the numbers."""
    width = len(block.rows[0][1])
    headers = [cells for cells in map(_headings, block.above) if len(cells) == width]
    lookups = [Names(each) for cells in headers for each in (cells, [without_unit(cell)[0] for cell in cells])]
    places = []
    for column in columns:
        found = [column - 1] if isinstance(column, int) else [names.find(_UNIT.sub("", column)) for names in lookups]
        place = next((each for each in found if each is not None and each < width), None)
        if place is None:
            return None
        places.append(place)
    return places


def _goes_on(before: Block, after: Block) -> bool:
    if not (before.above and after.above and before.above[0] == after.above[0]):
        return False
    end, start = _number(before.rows[-1][1][0]), _number(after.rows[0][1][0])
    return end is not None and start is not None and start > end


def _describe_absence(log: Log, blocks: list[Block], columns: list[Column]) -> str:
    if not blocks:
        return f"{log} has no table of numbers"
    block = blocks[-1]
    column = next(each for each in columns if not _places(block, [each]))
    headings = _headings(block.above[0][:1000]) if block.above and isinstance(column, str) else []
    advice = hint(str(column), headings).replace("the choices are", "its headings are")
    line, cells = block.rows[0]
    return f"the table in {log}, line {line}, has no column {column!r}{advice or f'; it has {len(cells)} columns'}"
