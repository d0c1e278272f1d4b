"""The text that a program printed or wrote, and places in it."""

from __future__ import annotations

import io
import re
from dataclasses import dataclass
from pathlib import Path

from rtrdfo._files import MEBIBYTE, in_units
from rtrdfo.external.text import encoding_of

MAX_TAIL_BYTES = 16 * MEBIBYTE  # logs can be of any size; this holds half a million numbers
_COLOUR = re.compile(r"\x1b\[[0-9;?]{0,40}[A-Za-z]")


@dataclass(frozen=True)
class Log:
    name: str  # for messages
    text: str  # with a line feed for every line ending
    is_cut: bool = False

    @classmethod
    def read(cls, path: Path, name: str | None = None) -> Log:
        """The end of a file. One that the program deleted is empty."""
        name = name or path.name
        if not path.is_file():
            return cls(name, "")
        with path.open("rb") as file:
            encoding = encoding_of(head := file.read(64))
            if encoding in ("utf-16", "utf-32"):  # the mark is about to be skipped
                encoding += "-le" if head[0] == 0xFF else "-be"
            skipped = max(0, file.seek(0, io.SEEK_END) - MAX_TAIL_BYTES)
            file.seek(skipped)
            text = file.read(MAX_TAIL_BYTES).decode(encoding, "replace").lstrip("\ufeff")
        text = _COLOUR.sub("", text).replace("\r\n", "\n").replace("\r", "\n")
        # The first line of a cut log may have lost some digits.
        return cls(name, text.partition("\n")[2] if skipped else text, bool(skipped))

    def __str__(self) -> str:
        return f"the last {in_units(MAX_TAIL_BYTES)} of {self.name}" if self.is_cut else self.name

    def where(self, position: int) -> str:
        line = self.text.count("\n", 0, position) + 1
        return f"{self}, line {line}"

    def line_at(self, position: int) -> str:
        end = self.text.find("\n", position)
        return self.text[self.text.rfind("\n", 0, position) + 1 : None if end < 0 else end].strip()

    def last_lines(self, count: int) -> list[str]:
        """At most this many, without the blank ones at the very end."""
        return text.rsplit("\n", count)[-count:] if (text := self.text.rstrip()) else []
