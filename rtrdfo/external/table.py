"""CSV files as spreadsheets save them."""

import csv
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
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
_SPACES = " "  # the delimiter of np.savetxt and of most simulators, and the last to be tried, since titles have it too
_HEADER_WITHIN = 20  # rows that are neither blank nor comments; a title and some notes may come first
_HEADER_WITHIN_COMMENTS = 1000
# Neither a spreadsheet's error nor the number of a run, as in "#12,0.5", is a comment.
_COMMENT = re.compile(r"""\s*["']?#(?!N/A|[A-Z]{3,5}(?:/0)?[!?]|(?:#{2,}|\d+)"?[,;\t|])""")
_UNIT = re.compile(r"(?:[^\d#+.\-\N{MINUS SIGN}]|1/|-$).{0,30}")
ABSENT = {"", "-", "--", "\N{EN DASH}", "\N{EM DASH}"}
MISSING = {"na", "n/a", "<na>", "none", "null", "missing"}  # as R, pandas, Python, SQL and Julia write it
_THOUSANDS_OR_DECIMAL = re.compile(r"[+\-\N{MINUS SIGN}]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = re.compile(r"[+\-\N{MINUS SIGN}]?[1-9]\d{0,2}(?P<separator>[., '’])\d{3}(\1\d{3})*((?!\1)[.,]\d*)?")
_DECIMAL_MARK = re.compile(r"(?:[^.]*(?=\.)|[^,]*(?=,))([.,])[^.,]*")  # the last mark, unless it is repeated
_SUMMARY = re.compile(r"((sub|grand )?total|sum|mean|average|median|min|max):?$", re.IGNORECASE)
_FORMULA_GUARD = re.compile(f"""((?:^|;)[ "]*)'(?=[{re.escape("".join(FORMULA_STARTS))}])""")


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool = False


class Table:
    """The rows below the header of a CSV file. The header is the row that has most of the `wanted` column names.

    `rename` is given the cells of a row that may be the header, and returns the name that each of them stands for.
    """

    def __init__(
        self,
        path: Path,
        wanted: Sequence[str],
        max_rows: int = MAX_LINES,
        rename: Callable[[list[str]], list[str]] = list,
    ) -> None:
        self.path, self._max_rows, self._rename = path, max_rows, rename
        self.comments: list[Row] = []  # those below the header
        self._wanted = list(wanted)
        text = read_text(path, MAX_BYTES, errors="replace")
        lines = [line + "\n" for line in text.split("\n", MAX_LINES)]
        if len(lines) > MAX_LINES:
            raise ValueError(f"{path}: the file is over the limit of {MAX_LINES:,} lines")
        if max(map(text.count, _DELIMITERS)) > MAX_CELLS:
            raise ValueError(f"{path}: {_TOO_MANY_CELLS}")
        self._delimiter, self.header = self._find_header(lines)
        if self.header.is_comment:
            self._delimiter = self._find_delimiter_below(lines)
        self.headings = self._headings(self.header)
        self._columns = self._match_columns()
        self.rows = self._read_rows(lines)
        if _UNDECODED in text:
            self._check_decoded()

    def has(self, column: str) -> bool:
        return column in self._columns

    def require(self, *columns: str) -> None:
        for column in columns:
            if not self.has(column):
                others = [self.header.cells[index] for index in self.other_columns() if self.header.cells[index]]
                suggestion = hint(column, others).replace("the choices are", "its other columns are")
                raise ValueError(f"{self.where(self.header)}: the header has no column {column!r}{suggestion}")

    def heading(self, column: str) -> str:
        return self.header.cells[self._columns[column]]

    def other_columns(self) -> list[int]:
        matched = set(self._columns.values())
        return [index for index in range(len(self.header.cells)) if index not in matched]

    def take_units(self, columns: Sequence[str]) -> dict[str, str]:
        """Removes the first row if it has units in these columns, where the others have numbers, and returns them."""
        units = {column: self.rows[0].cells[self._columns[column]] for column in columns if self.has(column)}
        given = [unit for unit in units.values() if unit not in ABSENT]
        if len(self.rows) == 1 or not given or not all(map(_is_unit, given)):
            return {}
        del self.rows[0]
        return units

    def refuse_summary_row(self) -> None:
        """For tables of numbers alone, where a label such as "Total" in a column that is not read would go unseen."""
        for row in self.rows:
            if _SUMMARY.match(next(filter(None, row.cells))):
                raise ValueError(f"{self.where(row)}: this looks like a row of totals or means; delete it")

    def drop_rows_without(self, columns: Sequence[str], words: Collection[str] = ()) -> int:
        """Drops the rows in which all these columns are empty or hold one of `words`, and returns their number."""
        before, empty = len(self.rows), {*ABSENT, *words}
        places = [self._columns[column] for column in columns]
        self.rows = [row for row in self.rows if any(row.cells[i].casefold() not in empty for i in places)]
        return before - len(self.rows)

    def where(self, row: Row) -> str:
        return f"{self.path}, line {row.line}"

    def texts(self, column: str) -> list[str]:
        return [row.cells[self._columns[column]] for row in self.rows] if self.has(column) else [""] * len(self.rows)

    def numbers(
        self, column: str, blank: float | None = None, words: Collection[str] = (), skip: Sequence[bool] = ()
    ) -> Array:
        """A column of numbers. `blank`, if given, stands in for no column, an empty cell, a dash or one of `words`.

        It also does in the rows that `skip` marks.
        """
        empty = set() if blank is None else {*ABSENT, *words}
        cells = self.texts(column)
        numbers = np.empty(len(cells))
        for index, cell in enumerate(cells):
            try:
                numbers[index] = blank if cell.casefold() in empty or (skip and skip[index]) else self._number(cell)
            except ValueError as error:
                raise ValueError(f"{self.where(self.rows[index])}, column {column!r}: {error}") from None
        return numbers

    def _number(self, cell: str) -> float:
        number = parse_cell(cell)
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
        clear = (cell for cell in cells if not _THOUSANDS_OR_DECIMAL.fullmatch(cell) and parse_cell(cell) is not None)
        marks = {match[1] for match in map(_DECIMAL_MARK.fullmatch, clear) if match}
        if not marks:
            return "," if self._delimiter == ";" else "."
        return marks.pop() if len(marks) == 1 else None

    def _find_header(self, lines: list[str]) -> tuple[str, Row]:
        """A comment can be the header, as np.savetxt writes it, unless a plain row has as many of the names."""
        names = Names(self._wanted)
        most, best = (0, True), None
        for delimiter in _DELIMITERS + _SPACES:
            if delimiter == _SPACES and most[0] > 1:
                break
            for row in self._first_rows(lines, delimiter):
                rank = len(set(map(names.find, self._headings(row))) - {None}), not row.is_comment
                if rank > most:
                    most, best = rank, (delimiter, row)
                if most == (len(self._wanted), True):
                    return delimiter, row
        if best is None:
            listed = ", ".join(self._wanted[:6]) + (", ..." if len(self._wanted) > 6 else "")
            raise ValueError(f"{self.path}: found no header row; expected one that names the columns {listed}")
        return best

    def _find_delimiter_below(self, lines: list[str]) -> str:
        """np.savetxt takes its header as one text, which need not have the delimiter of the numbers."""
        for delimiter in self._delimiter + _DELIMITERS + _SPACES:
            rows = (row for row in self._first_rows(lines[self.header.line :], delimiter) if not row.is_comment)
            if len(next(rows, Row(0, [])).cells) == len(self.header.cells):
                return delimiter
        return self._delimiter

    def _first_rows(self, lines: list[str], delimiter: str) -> Iterator[Row]:
        plain = 0
        with suppress(ValueError):  # quotes that make no sense with this delimiter may do so with another
            for row in islice(self._split(lines, delimiter), _HEADER_WITHIN_COMMENTS):
                yield row
                plain += not row.is_comment
                if plain == _HEADER_WITHIN:
                    return

    def _headings(self, row: Row) -> list[str]:
        return self._rename([unguard(cell) for cell in row.cells])

    def _match_columns(self) -> dict[str, int]:
        names = Names(self._wanted)
        columns: dict[str, int] = {}
        for index, cell in enumerate(self.headings):
            found = names.find(cell)
            if found is not None and columns.setdefault(self._wanted[found], index) != index:
                first, second = self.header.cells[columns[self._wanted[found]]], self.header.cells[index]
                both = "" if first == second else f", as {first!r} and {second!r}"
                raise ValueError(f"{self.where(self.header)}: the header has the column {cell!r} twice{both}")
        return columns

    def _check_decoded(self) -> None:
        """A legacy code page, which cannot be told from another, does no harm in a title or a column of notes."""
        header = [(self.header, cell) for cell in self.header.cells if len(self._columns) < len(self._wanted)]
        body = ((row, row.cells[index]) for row in self.rows for index in self._columns.values())
        for row, cell in chain(header, body):
            if _UNDECODED in cell:
                raise ValueError(f"{self.where(row)}: a byte in {cell!r:.40} is not UTF-8; save the file as UTF-8")

    def _read_rows(self, lines: list[str]) -> list[Row]:
        width = len(self.header.cells)
        rows: list[Row] = []
        for row in self._split(lines, self._delimiter):
            if row.line <= self.header.line or row.cells == self.header.cells:  # joined files repeat the header
                continue
            if row.is_comment:
                self.comments.append(row)
                continue
            if self._delimiter == _SPACES and len(row.cells) != width:
                raise ValueError(
                    f"{self.where(row)}: the row has {len(row.cells)} cells and the header {width}; "
                    "where spaces part the cells, none can be empty, and one that has a space needs quotes"
                )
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
        """The rows that are not blank, without their trailing empty cells, and without the sign of a comment."""
        line = 1  # on which the next row begins

        def source() -> Iterator[str]:
            for number, text in enumerate(lines, 1):
                if number == line and _COMMENT.match(text):  # in which a quote means nothing
                    text = text.replace('"', "").replace("#", "", 1)
                yield text.replace("\t", " ") if delimiter == _SPACES else text
            yield "\n"

        reader = csv.reader(source(), delimiter=delimiter, skipinitialspace=True)
        try:
            for record in reader:
                if record and reader.line_num > len(lines):  # only a quoted cell can take in the added line
                    raise csv.Error("a cell runs to the end of the file")
                cells = [tidy(cell) for cell in record]
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield Row(line, cells, bool(_COMMENT.match(lines[line - 1])))
                line = reader.line_num + 1
        except csv.Error as error:
            raise ValueError(f"{self.path}, line {line}: {error}; is a quote left open?") from None


def parse_cell(cell: str) -> float | None:
    """The number in a cell, taking a lone point or comma for the decimal mark."""
    number = parse_number(cell.replace(",", ".").replace("\N{INFINITY}", "inf"))
    if number is None and (grouped := _GROUPED.fullmatch(cell)):
        return parse_number(cell.replace(grouped["separator"], "").replace(",", "."))
    return number


def _is_unit(cell: str) -> bool:
    return bool(_UNIT.fullmatch(cell)) and parse_cell(cell) is None and cell.casefold() not in MISSING


def unguard(cell: str) -> str:
    """Drops the apostrophe that keeps a spreadsheet from taking a name for a formula."""
    return _FORMULA_GUARD.sub(r"\1", cell)
