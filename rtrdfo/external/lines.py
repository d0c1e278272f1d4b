"""The lines on which a TOML file names its variables and outputs, which `tomllib` does not tell."""

import re

_KEY = r"""(?:[\w-]+|"[^"\n]*"|'[^'\n]*')"""
_PATH = re.compile(rf"\s*(\[\[?)?\s*({_KEY})(?:\s*\.\s*({_KEY}))?\s*[=.\]]")


def first_lines(text: str) -> dict[tuple[str, str | int], int]:
    """For each key of a table at the top level, and for each entry of an array of tables by its number from 1.

    A key at the top level has the line of `(key, "")`. Tables' names are in lower case.
    """
    lines: dict[tuple[str, str | int], int] = {}
    counts: dict[str, int] = {}
    table: str | None = ""  # None within a deeper table
    for number, line in enumerate(text.split("\n"), 1):
        if not (path := _PATH.match(line[:1000])):
            continue
        bracket, first, second = path[1], path[2].strip("\"'"), (path[3] or "").strip("\"'")
        if bracket or table == "":
            top = first.casefold()
            lines.setdefault((top, ""), number)
            lines.setdefault((top, second), number)
            table = (None if second else top) if bracket else table
            if bracket == "[[" and not second:
                counts[top] = counts.get(top, 0) + 1
                lines[top, counts[top]] = number
        elif table:
            lines.setdefault((table, first), number)
    return lines
