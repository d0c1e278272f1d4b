"""Finds a value by its name in a log: `gain = 26.1`, `gain: 26.1 dB`, or a key of JSON."""

import json
import math
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

from rtrdfo.external.log import Log
from rtrdfo.external.printed import WRAPPER, read_number, read_row, read_rows, refuse_groups

_LISTED_CHARACTERS = 200_000  # of a log's end, in which the names that it has are looked for
_UNIT = r"(?:[ \t]{0,9}(?:\([^()\n]{1,20}\)|\[[^\[\]\n\d][^\[\]\n]{0,19}]))?"  # as in `mass (kg): 3`, but no index
_SIGN = rf"""["']?{_UNIT}(?:[ \t.]{{0,80}}(?:=>?|:=?)(?![=:]))"""
_JOINED = re.compile(r"(?:[\w/\\]|\w[.-])\Z")  # what makes a name the end of a longer one
_LABEL = re.compile(rf"(?<![\w./\\-])([^\W\d][\w.-]{{0,60}}){_SIGN}")
_OPENING = re.compile(rf"\s*(?:{WRAPPER})?[\[(](?!\d+,?][ \t]+[^\s,;}}\])])")  # but not R's index
_BRACKET = re.compile(r"[\[\]()]")
_WORD = re.compile(r"""[ \t]*(,?)[ \t]*["']?([^\s,;"'()\[\]{}|]+)["']?""")
_ARITHMETIC = re.compile(r"[ \t]*(?:[*×x·][ \t]*10|[+-][ \t]*[\d.e+-]{1,30}[ij]\b|/[ \t]*\d|[eE][+-]?\d)")
_WHOLE = re.compile(r"[+-]?(\d+|\d{1,3}(\.\d{3})+)")  # what may stand before a decimal comma
_DOCUMENT = re.compile(r"^\{", re.MULTILINE)
_LINE = re.compile(r"\n(.*)")


class Found(NamedTuple):
    numbers: list[float]
    position: int  # in the log's text


def find_named(log: Log, name: str, others: Collection[str] = ()) -> Found | None:
    """The last value of this name. It is never taken from a line that gives one of the `others` instead.

    Raises:
        ValueError: The name is there, but its last value is no number. An earlier one would be stale.
    """
    label = _last_label(log.text, name, others)
    start, end, document = _last_document(log.text)
    if name in document and (label is None or label.start() < end):
        position = label.start() if label and label.start() > start else start
        return Found(_checked(log, name, position, list(_entries(document[name]))), position)
    if label is None:
        return None
    try:
        numbers = _value_at(log.text, label.end())
    except ValueError as error:
        raise ValueError(f"{log.where(label.start())} gives {name!r} as {error}") from None
    return Found(_checked(log, name, label.start(), list(numbers)), label.start())


def names_in(log: Log) -> list[str]:
    """The names near the end of a log that have numbers as their values."""
    text = log.text[-_LISTED_CHARACTERS:]
    names = []
    for name, end in {label[1].rstrip("."): label.end() for label in _LABEL.finditer(text)}.items():
        with suppress(ValueError):
            if _value_at(text[end : end + 1000], 0):
                names.append(name)
    return names


def _checked(log: Log, name: str, position: int, numbers: list[Any]) -> list[float]:
    if not numbers or None in numbers:
        raise ValueError(f"{log.where(position)} gives no plain number for {name!r}: {log.line_at(position)!r:.80}")
    return numbers


def _last_label(text: str, name: str, others: Collection[str]) -> re.Match[str] | None:
    """Letter case counts if the name is there as it is spelt. SPICE, for one, prints every name in lower case."""
    rivals = tuple(other for other in others if other != name and other.casefold().endswith(name.casefold()))
    longer = tuple(other.casefold() for other in rivals if len(other) > len(name))
    spelling = r"[ \t]{1,80}".join(map(re.escape, name.split()))
    for flags in (re.NOFLAG, re.IGNORECASE):
        last = None
        for label in re.finditer(rf"({spelling})(?:{_SIGN}|(?<=\${re.escape(name)})$)", text, flags | re.MULTILINE):
            before = text[max(0, label.start() - 200) : label.start()]
            is_rival = label[1] in rivals or (before + label[1]).casefold().endswith(longer)
            if not (is_rival or _JOINED.search(before[-2:])):
                last = label
        if last:
            return last
    return None


def _last_document(text: str) -> tuple[int, int, dict[str, Any]]:
    """The place and content of the last JSON object that begins a line. Its own keys count before nested ones."""
    start = text.rfind("\n{") + 1
    if _DOCUMENT.match(text, start):
        with suppress(ValueError, RecursionError):
            document, end = json.JSONDecoder(parse_int=float).raw_decode(text, start)
            return start, end, dict(_with_paths(document))
    return 0, 0, {}


def _with_paths(document: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in document.items():
        if isinstance(value, dict):
            yield from ((f"{key}.{inner}", entry) for inner, entry in _with_paths(value))
        else:
            yield key, value


def _entries(value: Any) -> Iterator[float | None]:
    stack = [value]
    while stack:
        match stack.pop():
            case list() as items:
                stack += reversed(items)
            case None:
                yield math.nan
            case float() | bool() as number:
                yield float(number)
            case other:
                yield read_number(other) if isinstance(other, str) else None


def _value_at(text: str, start: int) -> list[float]:
    """The numbers that follow a name: in brackets, on its own line, or on the lines below. None is an empty list."""
    if opening := _OPENING.match(text, start):
        return _bracketed(text, opening.end())
    end = text.find("\n", start)
    rest = text[start : None if end < 0 else end]
    return _leading(rest) if rest.strip() else _below(text, start + len(rest))


def _bracketed(text: str, start: int) -> list[float]:
    depth = 1
    for bracket in _BRACKET.finditer(text, start):
        depth += 1 if bracket[0] in "[(" else -1
        if not depth:
            return read_row(text[start - 1 : bracket.end()].replace("\n", " ")) or []
    return []


def _leading(line: str) -> list[float]:
    """The numbers before any unit, remark or further name."""
    numbers: list[float] = []
    end, has_commas = 0, False
    while word := _WORD.match(line, end):
        number = read_number(word[2])
        if number is None and word[2].endswith("."):  # the end of a sentence
            number = read_number(word[2][:-1])
        if number is None:
            break
        has_commas |= line[end : word.start(2)] == "," and bool(_WHOLE.fullmatch(line[:end].strip()))
        numbers.append(number)
        end = word.end()
    refuse_groups(line[:end])
    if has_commas and len(numbers) == 2:
        raise ValueError(f"{line[:end].strip()!r:.40}, which may have a decimal comma; print a decimal point")
    is_cut_short = _ARITHMETIC.match(line, end) or re.match(r",\d", line[end : end + 2])
    return [] if is_cut_short else numbers


def _below(text: str, start: int) -> list[float]:
    numbers: list[float] = []
    for row in read_rows(line[1] for line in _LINE.finditer(text, start)):
        refuse_groups(row.line)
        numbers += row.numbers
    return numbers
