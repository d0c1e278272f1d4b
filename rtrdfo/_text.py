"""Users' names in messages and in spreadsheets."""

import difflib
import re
from collections.abc import Collection

# Spreadsheets run a cell that starts with one of these, some of them in the full-width forms too.
FORMULA_STARTS = tuple("=+-@＝＋－＠")


def hint(name: str, known: Collection[str]) -> str:
    """A clause that offers what a misspelt name may have meant, or lists the choices if they are few."""
    folded = {each.casefold(): each for each in known}
    if close := difflib.get_close_matches(name.casefold(), folded, n=1):
        return f"; did you mean {folded[close[0]]!r}?"
    return f"; the choices are {', '.join(known)}" if 0 < len(known) <= 12 else ""


def as_cell(name: str) -> str:
    """Put an apostrophe before whatever could start a formula: in the cell, or after a separator inside it."""
    text, at_start = [], True
    for character in name:
        if at_start and character in FORMULA_STARTS:
            text.append("'")
        text.append(character)
        at_start = character in ";\t\r\n" or (at_start and (character.isspace() or character == '"'))
    return "".join(text)


def as_text_cell(text: str) -> str:
    """As `as_cell`, but a signed number is left as it is."""
    return text if re.fullmatch(r"[+-][\d.]+(e[+-]?\d+)?", text) else as_cell(text)


def printable(name: str) -> str:
    """With escapes for what would command a terminal, turn the text around, or not show at all."""
    return name if name.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in name)
