"""Checked access to the tables of a TOML file."""

from __future__ import annotations

import math
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

from rtrdfo._files import MEBIBYTE
from rtrdfo._text import hint
from rtrdfo.external.lines import first_lines
from rtrdfo.external.text import read_text
from rtrdfo.external.variables import check_limits

MAX_BYTES = 8 * MEBIBYTE  # room for 100,000 variables, and some seconds of parsing
LIMITS = ("lower", "upper", "equals")

# Likely causes of a syntax error, by what its line looks like.
_SYNTAX_HINTS = {
    r"[‘’“”„]": "use straight quotes",
    r"\N{NO-BREAK SPACE}": "replace the no-break space with a plain one",
    r"\N{MINUS SIGN}": "write the minus sign as a hyphen",
    r'"[^"]*\\': "write a path with forward slashes, or in 'single quotes'",
    r"=\s*[+-]?\d+,\d": "write numbers with a decimal point",
    r"=\s*[+-]?(\.\d|\d+\.(?!\d))": "write a digit on both sides of the decimal point",
    r"=\s*[+-]?[\d.]+[dD][+-]?\d": "write the exponent with an e",
    r"=\s*[+-]?(True|TRUE|False|FALSE|Inf|INF)\b": "write true, false and inf in lower case",
    r"=\s*(?!true|false|inf)[A-Za-z]": "put quotes around text",
}


class Section:
    """A table whose keys match in any letter case, and whose errors say where in the file it is."""

    def __init__(self, where: str, table: object, text: str = "") -> None:
        self.where, self._lines = where, first_lines(text) if text else {}
        if not isinstance(table, dict):
            self.refuse(f"expected a table of keys and values, got {table!r:.60}")
        self._values: dict[str, Any] = {}
        for key, value in table.items():
            if key.casefold() in self._values:
                self.refuse(f"the key {key.casefold()!r} is there twice")
            self._values[key.casefold()] = value

    @classmethod
    def read(cls, path: Path) -> Section:
        """The top level of a file."""
        text = read_text(path, MAX_BYTES)
        try:
            return cls(str(path), tomllib.loads(text), text)
        except tomllib.TOMLDecodeError as error:
            raise ValueError(f"{path}: not valid TOML: {error}{_syntax_hint(text, error)}") from None
        except RecursionError:
            raise ValueError(f"{path}: its arrays or tables are nested too deeply") from None

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def at(self, table: str, key: str | int = "") -> str:
        """At the top level: the file, and the line of a key in one of its tables."""
        line = self._lines.get((table, key), self._lines.get((table, "")))
        return self.where if line is None else f"{self.where}, line {line}"

    def refuse(self, problem: str) -> NoReturn:
        raise ValueError(f"{self.where}: {problem}")

    def allow(self, *keys: str, elsewhere: Mapping[str, str]) -> None:
        """Refuses every other key. `elsewhere` has the right places of those that are often misplaced."""
        for key in self._values:
            if key in elsewhere:
                self.refuse(f"the key {key!r} belongs {elsewhere[key]}")
            if key not in keys:
                self.refuse(f"unknown key {key!r}{hint(key, keys)}")

    def get(self, key: str, kind: Any, expected: str, default: Any = None) -> Any:
        """The value of a key, which must be an instance of `kind`. Without a default, the key must be there."""
        value = self._values.get(key, default)
        if value is None:
            self.refuse(f"the key {key!r} is missing; give {expected}")
        # To Python, though not to TOML, a bool is an integer.
        if not isinstance(value, kind) or (isinstance(value, bool) and kind not in (bool, object)):
            self.refuse(f"{key} must be {expected}, not {value!r:.60}")
        return value

    def number(self, key: str, default: float | None = None) -> float:
        return float(str(self.get(key, int | float, "a number", default)))  # through text, a huge integer becomes inf

    def range(self) -> tuple[float, float]:
        return self.number("lower", -math.inf), self.number("upper", math.inf)

    def limits(self) -> tuple[float, float]:
        given = [key for key in LIMITS if key in self]
        if not given or ("equals" in given and len(given) > 1):
            self.refuse("give either equals, or one or both of lower and upper")
        lower, upper = (self.number("equals"),) * 2 if "equals" in given else self.range()
        check_limits(self.where, lower, upper)
        return lower, upper

    def inner_path(self, key: str, path: str) -> str:
        """Evaluations that run side by side would share a file outside their own directories."""
        parts = Path(os.path.normpath(path)).parts
        if not parts or Path(path).anchor or parts[0] == os.pardir or "\0" in path or max(map(len, parts)) > 255:
            self.refuse(f"{key}: {path!r:.200} must be the path of a file within an evaluation's directory")
        return str(Path(*parts))

    def sections(self, key: str) -> list[Section]:
        """The tables written as `[[key]]`, or the one written as `[key]`."""
        tables = self.get(key, list | dict, f"tables headed [[{key}]]", [])
        tables = tables if isinstance(tables, list) else [tables]
        return [Section(f"{self.at(key, n)}, [[{key}]] number {n}", table) for n, table in enumerate(tables, 1)]


def _syntax_hint(text: str, error: tomllib.TOMLDecodeError) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1][:1000] if place else ""
    return next((f"; {advice}" for sign, advice in _SYNTAX_HINTS.items() if re.search(sign, line)), "")
