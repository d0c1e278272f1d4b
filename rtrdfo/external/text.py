"""Text, numbers and names as editors, spreadsheets and Fortran write them."""

import codecs
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from rtrdfo._files import read_bytes

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_EXPONENT_LETTERS = str.maketrans("dDqQ", "eeee")
_WITH_UNIT = re.compile(r"([^(\[]+)(?:\(([^\d].*|1/.*)\)|\[([^\d].*|1/.*)])")
_FENCED = re.compile(r"```\w*(\n.*\n)```", re.DOTALL)  # as copied from a page of Markdown


def read_text(path: Path, max_bytes: int, errors: str = "strict") -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with every line ending as a line feed. `errors` is as for `open`."""
    content = read_bytes(path, max_bytes)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError(f"{path}: this is a workbook or an archive, not text; save it as CSV")
    encoding = encoding_of(content)
    try:
        text = content.decode(encoding, errors)
    except UnicodeDecodeError as error:
        # Nothing in a file tells one legacy code page from another.
        line = content[: error.start].decode(encoding).count("\n") + 1
        raise ValueError(
            f"{path}, line {line}: the byte {content[error.start]:#04x} is not {encoding.upper()}; "
            "save the file as UTF-8"
        ) from None
    text = text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    fenced = _FENCED.fullmatch(text.rstrip())
    return fenced[1] if fenced else text


def encoding_of(content: bytes) -> str:
    """The Unicode encoding that the first bytes point to."""
    for marks, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    head = content[:64]
    if head.count(0) > len(head) // 8:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return "utf-8"


def parse_number(text: str) -> float | None:
    """The number in C's or Fortran's notation, or None. Infinities and NaN count as numbers."""
    text = text.replace("\N{MINUS SIGN}", "-")
    try:
        return float(text.translate(_EXPONENT_LETTERS)) if text.isascii() and "_" not in text else None
    except ValueError:
        return None


def tidy(name: str) -> str:
    """One spelling for names that look the same."""
    return " ".join(unicodedata.normalize("NFC", name).split())


def without_unit(heading: str) -> tuple[str, str]:
    """The name and the unit in `start (mm)` or `start [mm]`. The index in `stress[0]` is no unit."""
    match = _WITH_UNIT.fullmatch(heading)
    return (match[1].strip(), (match[2] or match[3]).strip()) if match else (heading, "")


class Names:
    """Finds names in a list. Letter case counts only where the list needs it, as with `T` beside `t`."""

    def __init__(self, names: Iterable[str]) -> None:
        self._exact = {name: index for index, name in enumerate(names)}
        self._caseless: dict[str, int | None] = {}
        for name, index in self._exact.items():
            self._caseless[name.casefold()] = None if name.casefold() in self._caseless else index

    def __iter__(self) -> Iterator[str]:
        return iter(self._exact)

    def find(self, name: str) -> int | None:
        name = tidy(name)
        return self._exact.get(name, self._caseless.get(name.casefold()))
