"""What a program printed."""

import io
import re
from pathlib import Path

from rtrdfo._files import MEBIBYTE
from rtrdfo.external.text import encoding_of, parse_number

MAX_TAIL_BYTES = 4 * MEBIBYTE  # logs can be of any size; this holds the last 100,000 numbers
_WITH_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+)?([edED][+-]?\d+)?")
_BARE_EXPONENT = re.compile(r"(\.\d+)([+-]\d{3})\b")  # Fortran drops the letter to fit a third digit: 1.0-100
_SEPARATORS = re.compile(r"[\s,;]+")


def read_tail(path: Path) -> list[str]:
    """The last lines of a log that are not blank. A log that the program deleted has none."""
    if not path.exists():
        return []
    with path.open("rb") as file:
        encoding = encoding_of(file.read(64))
        skipped = max(0, file.seek(0, io.SEEK_END) - MAX_TAIL_BYTES)
        file.seek(skipped)
        lines = file.read(MAX_TAIL_BYTES).decode(encoding, "replace").lstrip("\ufeff").splitlines()
    # The first line of a cut log may have lost some digits.
    return [line for line in lines[1 if skipped else 0 :] if line.strip()]


def parse_values(lines: list[str], count: int) -> list[float]:
    """The `count` numbers that the output ends with, on lines that hold nothing else."""
    if not lines:
        raise ValueError("printed nothing")
    rows: list[list[float]] = []
    found = 0
    for line in reversed(lines):
        words = [word for word in _SEPARATORS.split(_BARE_EXPONENT.sub(r"\1e\2", line)) if word]
        numbers = [number for number in map(parse_number, words) if number is not None]
        if found >= count or len(numbers) < len(words):
            break
        rows.append(numbers)
        found += len(numbers)
    if found == 0:
        raise ValueError(f"ended its output with {lines[-1].strip()!r:.80}, which is not a line of numbers")
    if found != count:
        expected = "only its value" if count == 1 else f"{count}: its value, then one for each constraint"
        raise ValueError(f"ended its output with {found} number{'s' * (found > 1)}, but should print {expected}")
    # With one number a line, "1,5" above "2,5" would pass for the two values 2 and 5.
    last = [line.strip() for line in lines[-count:]]
    if len(rows) < count == len(last) and all(map(_WITH_DECIMAL_COMMA.fullmatch, last)):
        raise ValueError(f"printed {last[-1]!r:.80}, which may have a decimal comma; print a decimal point")
    return [number for row in reversed(rows) for number in row]
