"""CSV files as spreadsheets save them."""

import csv
import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtrdfo._files import MEBIBYTE
from rtrdfo._text import FORMULA_STARTS, hint
from rtrdfo._types import Array
from rtrdfo.external.text import Names, parse_number, read_text, tidy

MAX_BYTES = 64 * MEBIBYTE  # about three million numbers at full precision
MAX_LINES = 250_000  # room for 100,000 rows with a blank line after each
MAX_CELLS = 10_000_000  # the header's columns times the rows
_TOO_MANY_CELLS = f"the table is over the limit of {MAX_CELLS:,} cells"
_UNDECODED = "\N{REPLACEMENT CHARACTER}"
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 20  # rows that are not blank; a title and some notes may come first
_THOUSANDS_OR_DECIMAL = re.compile(r"[+\-\N{MINUS SIGN}]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+\-\N{MINUS SIGN}]?[1-9]\d{0,2}(?P<separator>[., '’])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_DECIMAL_MARK = re.compile(r"(?:[^.]*(?=\.)|[^,]*(?=,))([.,])[^.,]*")  # the last mark, unless it is repeated
_SUMMARY = re.compile(r"((sub|grand )?total|sum|mean|average|median|min|max):?$", re.IGNORECASE)
_FORMULA_GUARD = re.compile(f"""((?:^|;)[ "]*)'(?=[{re.escape("".join(FORMULA_STARTS))}])""")


class Row(NamedTuple):
    line: int
    cells: list[str]


class Table:
    """The rows below the header of a CSV file. The header is the row that has most of the `wanted` column names."""

    def __init__(self, path: Path, wanted: Sequence[str], max_rows: int = MAX_LINES) -> None:
        self.path, self._max_rows = path, max_rows
        self._wanted = list(wanted)
        text = read_text(path, MAX_BYTES, errors="replace")
        lines = [line + "\n" for line in text.split("\n", MAX_LINES)]
        if len(lines) > MAX_LINES:
            raise ValueError(f"{path}: the file is over the limit of {MAX_LINES:,} lines")
        if max(map(text.count, _DELIMITERS)) > MAX_CELLS:
            raise ValueError(f"{path}: {_TOO_MANY_CELLS}")
        self._delimiter, self.header = self._find_header(lines)
        self._columns = self._match_columns()
        self.rows = self._read_rows(lines)
        if _UNDECODED in text:
            self._check_decoded()

    def has(self, column: str) -> bool:
        return column in self._columns

    def require(self, *columns: str) -> None:
        for column in columns:
            if not self.has(column):
                others = [self.header.cells[index] for index in self._other_columns()]
                suggestion = hint(column, others).replace("the choices are", "its other columns are")
                raise ValueError(f"{self.where(self.header)}: the header has no column {column!r}{suggestion}")

    def refuse_stray_numbers(self) -> None:
        """While a wanted column is missing, an unknown column of numbers is likely to be it under another name."""
        missing = [column for column in self._wanted if not self.has(column)]
        for index in self._other_columns() if missing else ():
            if any(_parse_cell(row.cells[index]) is not None for row in self.rows):
                name = self.header.cells[index]
                raise ValueError(f"{self.where(self.header)}: unknown column {name!r}{hint(name, missing)}")

    def refuse_summary_row(self) -> None:
        """For tables of numbers alone, where a label such as "Total" in a column that is not read would go unseen."""
        for row in self.rows:
            if _SUMMARY.match(next(filter(None, row.cells))):
                raise ValueError(f"{self.where(row)}: this looks like a row of totals or means; delete it")

    def drop_rows_without(self, columns: Sequence[str]) -> int:
        """Drops the rows in which all these columns are empty, and returns how many they were."""
        before = len(self.rows)
        self.rows = [row for row in self.rows if any(row.cells[self._columns[column]] for column in columns)]
        return before - len(self.rows)

    def where(self, row: Row) -> str:
        return f"{self.path}, line {row.line}"

    def texts(self, column: str) -> list[str]:
        return [row.cells[self._columns[column]] for row in self.rows]

    def numbers(self, column: str, blank: float | None = None) -> Array:
        """A column of numbers. `blank`, if given, stands in for an empty cell or a missing column."""
        cells = self.texts(column) if self.has(column) else [""] * len(self.rows)
        numbers = np.empty(len(cells))
        for index, cell in enumerate(cells):
            try:
                numbers[index] = blank if blank is not None and not cell else self._number(cell)
            except ValueError as error:
                raise ValueError(f"{self.where(self.rows[index])}, column {column!r}: {error}") from None
        return numbers

    def _number(self, cell: str) -> float:
        number = _parse_cell(cell)
        if number is None:
            raise ValueError(
                f"{cell!r:.40} is not a plain number such as -1234.5 or 1.2e-3" if cell else "the cell is empty"
            )
        if _THOUSANDS_OR_DECIMAL.fullmatch(cell) and cell[-4] != self._decimal_mark:
            whole = cell[:-4] + cell[-3:]
            raise ValueError(f"{cell!r} may have a decimal mark or a thousands separator; write {cell}0 or {whole}")
        return number

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The mark that the clear numbers of the file agree on, or else the one that goes with its delimiter."""
        cells = (row.cells[index] for row in self.rows for index in self._columns.values())
        clear = (cell for cell in cells if not _THOUSANDS_OR_DECIMAL.fullmatch(cell) and _parse_cell(cell) is not None)
        marks = {match[1] for match in map(_DECIMAL_MARK.fullmatch, clear) if match}
        if not marks:
            return "," if self._delimiter == ";" else "."
        return marks.pop() if len(marks) == 1 else None

    def _find_header(self, lines: list[str]) -> tuple[str, Row]:
        names = Names(self._wanted)
        most, best = 0, None
        for delimiter in _DELIMITERS:
            try:
                for row in islice(self._split(lines, delimiter), _HEADER_WITHIN):
                    matches = len({names.find(_unguard(cell)) for cell in row.cells} - {None})
                    if matches > most:
                        most, best = matches, (delimiter, row)
                    if most == len(self._wanted):
                        return delimiter, row
            except ValueError:
                continue  # quotes that make no sense with this delimiter may do so with another
        if best is None:
            listed = ", ".join(self._wanted[:6]) + (", ..." if len(self._wanted) > 6 else "")
            raise ValueError(f"{self.path}: found no header row; expected one that names the columns {listed}")
        return best

    def _match_columns(self) -> dict[str, int]:
        names = Names(self._wanted)
        columns: dict[str, int] = {}
        for index, cell in enumerate(self.header.cells):
            found = names.find(_unguard(cell))
            if found is not None and columns.setdefault(self._wanted[found], index) != index:
                raise ValueError(f"{self.where(self.header)}: the header has the column {cell!r} twice")
        return columns

    def _check_decoded(self) -> None:
        """A legacy code page, which cannot be told from another, does no harm in a title or a column of notes."""
        header = [(self.header, cell) for cell in self.header.cells if len(self._columns) < len(self._wanted)]
        body = ((row, row.cells[index]) for row in self.rows for index in self._columns.values())
        for row, cell in chain(header, body):
            if _UNDECODED in cell:
                raise ValueError(f"{self.where(row)}: a byte in {cell!r:.40} is not UTF-8; save the file as UTF-8")

    def _other_columns(self) -> list[int]:
        matched = set(self._columns.values())
        return [index for index, cell in enumerate(self.header.cells) if cell and index not in matched]

    def _read_rows(self, lines: list[str]) -> list[Row]:
        width = len(self.header.cells)
        rows: list[Row] = []
        for row in self._split(lines, self._delimiter):
            if row.line <= self.header.line or row.cells == self.header.cells:  # joined files repeat the header
                continue
            if len(row.cells) > width:
                raise ValueError(
                    f"{self.where(row)}: the row has {len(row.cells)} cells and the header {width}; "
                    f"put quotes around a cell that contains {self._delimiter!r}"
                )
            if (len(rows) + 1) * width > MAX_CELLS:
                raise ValueError(f"{self.where(row)}: {_TOO_MANY_CELLS}")
            if len(rows) == self._max_rows:
                raise ValueError(f"{self.where(row)}: the table is over the limit of {self._max_rows:,} rows")
            rows.append(Row(row.line, row.cells + [""] * (width - len(row.cells))))
        if not rows:
            raise ValueError(f"{self.path}: there are no rows below the header")
        return rows

    def _split(self, lines: list[str], delimiter: str) -> Iterator[Row]:
        """The rows that are not blank, without their trailing empty cells."""
        reader = csv.reader(chain(lines, ["\n"]), delimiter=delimiter, skipinitialspace=True)
        line = 1
        try:
            for record in reader:
                if record and reader.line_num > len(lines):  # only a quoted cell can take in the added line
                    raise csv.Error("a cell runs to the end of the file")
                cells = [tidy(cell) for cell in record]
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield Row(line, cells)
                line = reader.line_num + 1
        except csv.Error as error:
            raise ValueError(f"{self.path}, line {line}: {error}; is a quote left open?") from None


def _parse_cell(cell: str) -> float | None:
    """The number in a cell, taking a lone point or comma for the decimal mark."""
    number = parse_number(cell.replace(",", "."))
    if number is None and (grouped := _GROUPED.fullmatch(cell)):
        return parse_number(cell.replace(grouped["separator"], "").replace(",", "."))
    return number


def _unguard(cell: str) -> str:
    """Drops the apostrophe that keeps a spreadsheet from taking a name for a formula."""
    return _FORMULA_GUARD.sub(r"\1", cell)
