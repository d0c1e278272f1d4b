"""The named outputs of a program: where each is found, and what a fit compares it with."""

from __future__ import annotations

import math
import re
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import regex

from rtrdfo._text import hint
from rtrdfo._types import Array
from rtrdfo.external.columns import Column, read_columns
from rtrdfo.external.log import Log
from rtrdfo.external.named import find_named, names_in
from rtrdfo.external.printed import read_number, read_row, refuse_groups
from rtrdfo.external.process import STDOUT_FILE

PATTERN_SECONDS = 10.0  # for one search of a log; a pattern that backtracks could take years
_MOST_REPEATS = 100_000  # of a pattern's counts multiplied, since each repeat is compiled
_OVERHANG = 1e-6  # of their span, by which observations may lie beyond a printed table, whose ends are rounded


class Observations(NamedTuple):
    values: Array
    sigma: Array
    at: Array | None  # where they were made, if the program's values are interpolated


class Found(NamedTuple):
    values: Array  # with no dimension for a single number
    where: str


@dataclass(frozen=True)
class Output:
    name: str
    where: str  # in the problem file
    lower: float = -math.inf
    upper: float = math.inf
    file: str = STDOUT_FILE
    pattern: Any = None  # compiled
    takes_all: bool = False  # the matches of the pattern, and not the last
    column: Column | None = None
    along: Column | None = None
    observed: Observations | None = None

    @property
    def is_limited(self) -> bool:
        return self.lower > -math.inf or self.upper < math.inf

    @property
    def recipe(self) -> list[Any]:
        """All that decides its values, for a checkpoint to compare."""
        way = self.file, self.pattern and self.pattern.pattern, self.takes_all, self.column, self.along
        return [np.array([repr(way)]), self.observed]

    def read(self, log: Log, others: Collection[str]) -> Found:
        """`others` are the names of all outputs. Raises ValueError with the cause."""
        if self.column is not None:
            found = self._read_column(log, self.column)
        else:
            found = self._match(log) if self.pattern else self._find_by_name(log, others)
        if self.observed and found.values.size != self.observed.values.size:
            advice = "; to interpolate, give along" if self.column is not None else ""
            raise ValueError(
                f"{found.where} gives {found.values.size} values for {self.observed.values.size} observations{advice}"
            )
        return found

    def residuals(self, values: Array) -> Array:
        if self.observed is None:
            return values.ravel()
        with np.errstate(all="ignore"):
            return (values.ravel() - self.observed.values) / self.observed.sigma

    def _find_by_name(self, log: Log, others: Collection[str]) -> Found:
        if found := find_named(log, self.name, others):
            return Found(np.squeeze(found.numbers), log.where(found.position))
        advice = hint(self.name, names_in(log)).replace("the choices are", "it names")
        raise ValueError(f"{log} has no line such as '{self.name} = 1.5'{advice}" if log.text else f"{log} is empty")

    def _match(self, log: Log) -> Found:
        try:
            matches = list(self.pattern.finditer(log.text, timeout=PATTERN_SECONDS))
        except (TimeoutError, MemoryError):
            raise ValueError(f"the pattern took over {PATTERN_SECONDS:g} s on {log}; simplify it") from None
        if not matches:
            raise ValueError(f"nothing in {log} matches the pattern {self.pattern.pattern:.80}")
        matches = matches if self.takes_all else matches[-1:]
        numbers: list[float] = []
        for match in matches:
            texts = [text for text in match.groups() if text is not None] if self.pattern.groups else [match[0]]
            try:
                numbers += [number for text in texts or [""] for number in _numbers(text)]
            except ValueError as error:
                raise ValueError(f"in {log.where(match.start())}, the pattern captures {error}") from None
        return Found(np.array(numbers) if self.takes_all else np.squeeze(numbers), log.where(matches[0].start()))

    def _read_column(self, log: Log, column: Column) -> Found:
        columns, line = read_columns(log, [column] if self.along is None else [column, self.along])
        where = f"{log}, line {line}"
        if self.observed is None or self.observed.at is None:
            return Found(np.array(columns[0]), where)
        values, places, wanted = *np.array(columns), self.observed.at
        values, places = (values[::-1], places[::-1]) if places[0] > places[-1] else (values, places)
        if not (np.isfinite(places).all() and (places[1:] >= places[:-1]).all()):
            raise ValueError(f"in {where}, the column {self.along!r} neither rises nor falls throughout")
        slack = _OVERHANG * places[-1] - _OVERHANG * places[0]
        if wanted.min() < places[0] - slack or wanted.max() > places[-1] + slack:
            raise ValueError(
                f"in {where}, the column {self.along!r} goes from {places[0]:g} to {places[-1]:g}, "
                f"but the observations from {wanted.min():g} to {wanted.max():g}"
            )
        return Found(np.interp(wanted, places, values), where)


def compile_pattern(pattern: str) -> Any:
    """`^` and `$` match at each line. Raises ValueError with the cause."""
    if math.prod(max(int(count), 1) for count in re.findall(r"\{(\d{1,99})[,}]", pattern)) > _MOST_REPEATS:
        raise ValueError(f"its counts in braces multiply to over {_MOST_REPEATS:,}")
    try:
        return regex.compile(pattern, regex.MULTILINE)
    except Exception as error:  # besides its own, it raises KeyError, RecursionError and others for some patterns
        raise ValueError(str(error)) from None


def _numbers(text: str) -> list[float]:
    if (number := read_number(text.strip().rstrip(".,;"))) is not None:
        return [number]
    refuse_groups(text)
    if re.fullmatch(r"\s*[+-]?\d+,\d+([eEdD][+-]?\d+)?\s*", text):
        raise ValueError(f"{text!r:.40}, which may have a decimal comma; print a decimal point")
    if not (numbers := read_row(text.replace("\n", " "))):
        raise ValueError(f"{text!r:.40}, which is not a number")
    return numbers
