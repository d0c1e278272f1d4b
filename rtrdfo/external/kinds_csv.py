"""The columns of a CSV file of variables that make one logarithmic, whole, fixed or a choice."""

import re
from collections.abc import Mapping
from typing import Any

from rtrdfo.external.table import MISSING, Table, parse_cell
from rtrdfo.external.text import parse_number
from rtrdfo.external.variables import TYPES

_Fields = dict[str, Any]
_NOTHING = {"", "-", *MISSING}
_YES, _NO = ("yes", "y", "true", "1", "1.0", "x"), ("no", "n", "false", "0", "0.0")
_LOGARITHMIC = {word: {"log": True} for word in ("log", "log10", "ln", "logarithmic", "loguniform", "log-uniform")}
# For each column, what the words in it say.
_WORDS: dict[str, Mapping[str, _Fields]] = {
    "type": {word: {"type": kind} for word, kind in TYPES.items()} | _LOGARITHMIC,
    "transform": {word: {"log": False} for word in ("linear", "lin", "identity")}
    | _LOGARITHMIC
    | {"fixed": {"fixed": True}},
    "log": {word: {"log": word in _YES} for word in _YES + _NO},
    "integer": {word: {"type": "integer"} if word in _YES else {} for word in _YES + _NO},
    "fixed": {word: {"fixed": word in _YES} for word in _YES + _NO},
    "vary": {word: {"fixed": word in _NO} for word in _YES + _NO},
}
_EXPECTED = {"type": "real, integer or choice", "transform": "log, linear or fixed"}


def read_kinds(table: Table) -> list[_Fields]:
    """For each row, fields of a `Variable`, and whether it is "fixed"."""
    kinds: list[_Fields] = [{} for _ in table.rows]
    for column in filter(table.has, _WORDS):
        for row, cell, kind in zip(table.rows, table.texts(column), kinds, strict=True):
            where = f"{table.where(row)}, column {table.heading(column)!r}"
            fields = {} if cell.casefold() in _NOTHING else _WORDS[column].get(cell.casefold())
            if fields is None:
                raise ValueError(
                    f"{where}: {cell!r:.40} cannot be obeyed; write {_EXPECTED.get(column, 'yes or no')}, "
                    "or if the column holds notes, rename it"
                )
            if any(kind.setdefault(field, value) != value for field, value in fields.items()):
                raise ValueError(f"{where}: {cell!r} contradicts another column")
    steps = table.numbers("step", 0.0, MISSING).tolist()
    for kind, step, choices in zip(kinds, steps, table.texts("choices"), strict=True):
        kind |= {"step": step} if step else {}
        kind |= {} if choices.casefold() in _NOTHING else {"choices": _split(choices)}
    return kinds


def as_choice(cell: str, choices: list[Any]) -> Any:
    """The one of the choices that a cell names, or else the cell."""
    if all(isinstance(choice, str) for choice in choices):
        return cell
    return next((choice for choice in choices if choice == parse_cell(cell)), cell)


def _split(cell: str) -> list[Any]:
    """They are numbers if all of them are, and none has zeros in front as a code would."""
    inside = cell[1:-1] if cell[0] + cell[-1] in ("[]", "()", "{}") else cell
    separator = next((each for each in "|;," if each in inside), None)
    words = [word.strip().strip("'\"") for word in inside.split(separator)]
    numbers = [None if re.match(r"0\d", word) else parse_number(word) for word in words]
    if None in numbers:
        return words
    return [int(word) if re.fullmatch(r"[+-]?\d{1,15}", word) else n for word, n in zip(words, numbers, strict=True)]
