"""Input files with placeholders for the variables, such as `{{R1}}` and `{{R1:12.5e}}`."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from rtrdfo._files import MEBIBYTE, read_bytes
from rtrdfo._text import hint
from rtrdfo.external.text import Names, encoding_of
from rtrdfo.external.variables import Variables, as_text

MAX_BYTES = 64 * MEBIBYTE
# Text in quotes stands for itself. A placeholder that is not closed is matched too, so that it can be refused.
_PLACEHOLDER = re.compile(r'\{\{(?:"(?P<literal>[^"\r\n]{0,200})"\}\}|(?P<inside>[^{}\r\n]{0,300})(?P<end>\}\})?)')
_OPENING = re.compile(r"\{\{(?!\{)")
_FORMAT = re.compile(
    r"(?P<front>(?:[^\d]?[<>^])?[-+ ]?#?0?)(?P<width>\d{0,3})(?:\.(?P<digits>\d{1,2}))?(?P<type>[eEfFgGds]?)"
)
_LINE_END = re.compile(r"\r\n?|\n")
_MEANT_AS_NAME = re.compile(r"[^\W\d][\w .\[\]()/-]*")  # as opposed to `{{1, 2}}` in an array of C or Mathematica


class Field(NamedTuple):
    line: int
    variable: int
    format: str
    width: int | None  # that the text must keep, since columns may depend on it


class Template:
    """Every byte outside the placeholders is kept, whatever the file's encoding and line endings.

    Args:
        source: The file.
        target: The path of its filled copy within an evaluation's directory.
    """

    def __init__(self, source: Path, target: str, variables: Variables) -> None:
        self.source, self.target = source, target
        content, self._mode = read_bytes(source, MAX_BYTES), source.stat().st_mode & 0o777 | 0o600
        self.digest = hashlib.sha256(content).hexdigest()
        self._encoding, text = _decode(content)
        self._names, self._variables = Names(variables.names), variables
        self._pieces = list(self._parse(text, variables.values(variables.start)))
        self.fields = [piece for piece in self._pieces if isinstance(piece, Field)]
        if not self.fields:
            example = "{{" + variables.names[0] + "}}"
            raise ValueError(
                f"{source}: it has no placeholder, such as {example}; a file without one belongs under copy"
            )

    def fill(self, values: Sequence[Any]) -> str:
        """Raises ValueError if a value does not fit its field."""
        return "".join(each if isinstance(each, str) else self.spell(each, values) for each in self._pieces)

    def write(self, directory: Path, values: Sequence[Any]) -> None:
        path, errors = directory / self.target, "surrogateescape" if self._encoding == "utf-8" else "surrogatepass"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # a copied folder has brought the template itself, which may be read-only
        path.write_bytes(self.fill(values).encode(self._encoding, errors))
        path.chmod(self._mode)

    def spell(self, field: Field, values: Sequence[Any]) -> str:
        """A number that is too long for its field loses decimals."""
        value = values[field.variable]
        text, parts = _format(value, field.format), _FORMAT.fullmatch(field.format)
        if field.width is None or len(text) <= field.width:
            return text
        if parts and isinstance(value, float):
            for digits in reversed(range(int(parts["digits"] or 17))):
                text = format(value, f"{parts['front'].replace('#', '')}{field.width}.{digits}{parts['type']}")
                if len(text) <= field.width and ("." in text or parts["type"] in ("", "g", "G")):
                    return text
        name = self._variables.names[field.variable]
        raise ValueError(
            f"{self.source}, line {field.line}: {name} = {value} does not fit into {field.width} characters"
        )

    def _parse(self, text: str, start: Sequence[Any]) -> Iterator[str | Field]:
        done, counted, line = 0, 0, 1
        for opening in _OPENING.finditer(text):
            if opening.start() < done or not (match := _PLACEHOLDER.match(text, opening.start())):
                continue
            line, counted = line + len(_LINE_END.findall(text, counted, match.start())), match.start()
            piece = match["literal"] if match["literal"] is not None else self._field(match, line, start)
            if piece is not None:
                yield from (text[done : match.start()], piece)
                done = match.end()
        yield text[done:]

    def _field(self, match: re.Match[str], line: int, start: Sequence[Any]) -> Field | None:
        where, inside = f"{self.source}, line {line}", match["inside"]
        name, _, spec = (inside, "", "") if self._names.find(inside) is not None else inside.partition(":")
        index, name, spec = self._names.find(name), name.strip(), spec.rstrip()
        if not match["end"]:
            if index is not None or self._names.find(re.split(r"[\s,;]", name)[0]) is not None:
                raise ValueError(f"{where}: {match[0]!r:.60} is not closed by }}}}")
            return None
        if index is None:
            if "\udc80" <= max(name, default="") <= "\udcff":
                raise ValueError(f"{where}: a byte in the placeholder is not UTF-8; save the file as UTF-8")
            if _MEANT_AS_NAME.fullmatch(name):
                raise ValueError(
                    f"{where}: the placeholder {match[0]:.60} names no variable"
                    + (hint(name, list(self._names)) or '; for literal braces, write {{"{{"}}')
                )
            return None
        space = self._variables.space
        samples = space.options().get(self._variables.names[index], ()) if space and space.unordered[index] else ()
        parts = _FORMAT.fullmatch(spec)
        try:
            if parts is None or (parts["digits"] and any(isinstance(each, str) for each in samples)):
                raise ValueError
            longest = max(len(_format(sample, spec)) for sample in samples or [start[index]])
        except (ValueError, OverflowError):
            raise ValueError(
                f"{where}: {spec!r:.40} is no format for {name}; a real takes such as 12.5e or .3f, an integer 5d, "
                "and text <8"
            ) from None
        # A width that even the start exceeds, as in C's 1.6f, is not that of a column.
        width = int(parts["width"] or 0)
        return Field(line, index, spec, width if longest <= width else None)


def _format(value: Any, spec: str) -> str:
    if not spec or isinstance(value, bool):
        return format(as_text(value), spec)
    return format(value, spec)


def _decode(content: bytes) -> tuple[str, str]:
    """With a byte-order mark as a character, so that it is written again."""
    encoding = encoding_of(content)
    if encoding in ("utf-16", "utf-32"):
        encoding += "-le" if content[0] == 0xFF else "-be"
    try:
        if encoding != "utf-8":
            return encoding, content.decode(encoding, "surrogatepass")
    except UnicodeDecodeError:
        pass
    return "utf-8", content.decode("utf-8", "surrogateescape")
