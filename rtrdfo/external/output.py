"""The objective and constraint values of a program whose problem file does not say where they are."""

import re
from collections.abc import Sequence
from itertools import takewhile
from typing import NamedTuple

from rtrdfo.external.log import Log
from rtrdfo.external.named import find_named, names_in
from rtrdfo.external.printed import is_in_array, read_row, read_rows, refuse_groups

BARE = ""  # the label of values that were printed without names
_BLOCK_LINES = 1000  # how far above the last numbers a common factor is looked for
_WITH_DECIMAL_COMMA = re.compile(r"[+-]?(\d+|\d{1,3}(\.\d{3})+(?=,))(,\d+)?([edED][+-]?\d+)?")
_USUAL_NAMES = {"f", "fun", "fval", "fx", "obj", "objective", "cost", "loss", "value", "result", "ans"}
# What a log reports about the run itself is not taken for the objective, even where nothing else has a name.
_BOOKKEEPING = re.compile(
    r"(?i)time|elapsed|second|duration|cpu|wall|memory|iter|step|epoch|count|seed|pid|version|status|code|exit|"
    r"warning|err|line|thread"
)


class Ending(NamedTuple):
    values: list[float]
    label: str  # the objective's name in the log


def read_ending(log: Log, constraints: Sequence[str], variables: Sequence[str], label: str | None = None) -> Ending:
    """The numbers that the log ends with, or else the values that it names.

    `label` is that of an earlier evaluation. A log without it has not come to its result, whatever else it names.
    """
    try:
        return Ending(_last_numbers(log, 1 + len(constraints)), BARE)
    except ValueError:
        if label == BARE or not (label := label or _guess_label(log, [*constraints, *variables])):
            raise
    names = [label, *constraints]
    return Ending([_named_number(log, name, names) for name in names], label)


def _last_numbers(log: Log, count: int) -> list[float]:
    lines = log.last_lines(2 * count + _BLOCK_LINES)
    if not lines:
        raise ValueError("printed nothing")
    rows = list(read_rows(reversed(list(takewhile(is_in_array, reversed(lines))))))
    if not rows:
        raise ValueError(f"ended its output with {lines[-1].strip()!r:.80}, which is not a line of numbers")
    taken = found = 0
    while found < count and taken < len(rows):
        taken += 1
        found += len(rows[-taken].numbers)
        try:
            refuse_groups(rows[-taken].line)
        except ValueError as error:
            raise ValueError(f"printed {error}") from None
    if found != count:
        expected = "only its value" if count == 1 else f"{count}: its value, then one for each constraint"
        raise ValueError(f"ended its output with {found} number{'s' * (found > 1)}, but should print {expected}")
    if rows[-taken].is_continued:
        raise ValueError("ended its output within an array that has a common factor; print the values with fprintf")
    # With one number a line, "1,5" above "2,5" would pass for the two values 2 and 5.
    last = [row.line.strip() for row in rows[-count:]]
    if taken < count == len(last) and all(map(_WITH_DECIMAL_COMMA.fullmatch, last)):
        raise ValueError(f"printed {last[-1]!r:.80}, which may have a decimal comma; print a decimal point")
    return [number for row in rows[-taken:] for number in row.numbers]


def _guess_label(log: Log, taken: Sequence[str]) -> str | None:
    known = {name.casefold() for name in taken}
    names = [name for name in names_in(log) if name.casefold() not in known and not _BOOKKEEPING.search(name)]
    usual = [name for name in names if name.casefold() in _USUAL_NAMES]
    if len(usual or names) > 1:
        raise ValueError(
            f"printed {', '.join((usual or names)[:6]):.200}, and any may be the objective; end with its value"
        ) from None
    if not usual and any(map(read_row, log.last_lines(_BLOCK_LINES))):
        return None  # the value may as well be one of the numbers that have no name
    return next(iter(usual or names), None)


def _named_number(log: Log, name: str, names: Sequence[str]) -> float:
    try:
        found = find_named(log, name, names)
    except ValueError as error:
        raise ValueError(f"printed a value that cannot be read: {error}") from None
    if found is None:
        raise ValueError(f"printed no value of {name!r}, and did not end its output with a line of numbers")
    if len(found.numbers) > 1:
        raise ValueError(f"printed {len(found.numbers)} numbers for {name!r} in {log.where(found.position)}")
    return found.numbers[0]
