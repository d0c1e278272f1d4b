"""Numbers and arrays as C, Fortran, Python, R, MATLAB and Octave display them."""

import math
import re
from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import NamedTuple

from rtrdfo.external.text import parse_number

_BARE_EXPONENT = re.compile(r"(\.\d{1,40})([+-]\d{3})$")  # Fortran drops the letter to fit a third digit: 1.0-100
# R's and JSON's missing values, and the NaNs and infinities of Microsoft's C library.
_NOT_FINITE = re.compile(r"NA|null|None|[+-]?nan\(\w*\)|[+-]?1\.#(IND|INF|QNAN|SNAN)\d*")
# The type around a value, as in `np.float64(1.5)`, `array([1.5], dtype=float32)` and `tensor(1.5, grad_fn=<Sum>)`.
WRAPPER = r"(?:np\.|numpy\.)?(?:float\d{2,3}|int\d{1,2}|[Aa]rray|tensor)(?=\()"
_DECORATION = re.compile(rf"\b{WRAPPER}|\b(?:dtype|grad_fn|device)=[\w.<>':]{{1,60}}")
_INDEX = re.compile(r"\s*\[\d+,?](?=\s+[^\s\[])")  # R begins each line with the place of its first entry
_SEPARATORS = re.compile(r"[\s,;\[\]()]+")
_GROUPED = re.compile(r"(?<![\w.])(?<![eEdD][+-])[1-9]\d{0,2}[,\xa0\u202f\u2009]\d{3}(?!\d)[\d.,]*")
# MATLAB takes a power of ten out of an array, and breaks a wide one into blocks of columns.
_FACTOR = re.compile(r"\s*1\.0+e([+-]\d{2,3})\s*\*\s*")
_COLUMNS = re.compile(r"\s*Columns? \d+(?: (?:through|and) \d+)?:?\s*")


class Row(NamedTuple):
    numbers: list[float]
    line: str
    is_continued: bool  # whether a factor that it shares with the row above was applied to it


def read_number(word: str) -> float | None:
    number = parse_number(word)
    if number is None:
        return math.nan if _NOT_FINITE.fullmatch(word) else parse_number(_BARE_EXPONENT.sub(r"\1e\2", word))
    return number


def read_row(line: str) -> list[float] | None:
    """The numbers on a line that holds nothing else, or None."""
    if index := _INDEX.match(line):
        line = line[index.end() :]
    line = _DECORATION.sub("", line).replace("nan(ind)", "nan")
    numbers = []
    for word in filter(None, _SEPARATORS.split(line)):
        if (number := read_number(word)) is None:
            return None
        numbers.append(number)
    return numbers


def refuse_groups(text: str) -> None:
    if grouped := _GROUPED.search(text):
        raise ValueError(f"{grouped[0]!r:.40}, which may be one number or two; write 1234.5, or 1, 234.5")


def is_in_array(line: str) -> bool:
    return bool(_FACTOR.fullmatch(line) or _COLUMNS.fullmatch(line)) or read_row(line) is not None


def read_rows(lines: Iterable[str]) -> Iterator[Row]:
    """The rows up to the first line of text. A factor holds until a blank line, or a row of another length."""
    power, width, has_ended = 0, 0, False
    for line in lines:
        if factor := _FACTOR.fullmatch(line):
            power, width, has_ended = int(factor[1]), 0, False
        elif _COLUMNS.fullmatch(line):
            width, has_ended = 0, False
        elif (numbers := read_row(line)) is None:
            return
        elif not numbers:
            has_ended = width > 0
        else:
            power = 0 if has_ended or width not in (0, len(numbers)) else power
            yield Row([_scaled(number, power) for number in numbers] if power else numbers, line, bool(power and width))
            width = len(numbers)


def _scaled(number: float, power: int) -> float:
    """In decimal, which gives 1234.5 for 1.2345 where a product of floats gives 1234.4999999999998."""
    return float(Decimal(repr(number)).scaleb(power))
