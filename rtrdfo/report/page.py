"""A report's folder: one HTML page that needs no other file, and its figures as files of their own."""

import base64
import csv
import io
import math
import re
import warnings
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

from matplotlib import rc_context
from matplotlib.figure import Figure

from rtrdfo._files import replacing
from rtrdfo._text import as_cell

# Text stays text: a browser finds a font for any script, and publishers refuse the Type 3 fonts of the default PDF.
_SAVING: Any = {"svg.fonttype": "none", "svg.hashsalt": "rtrdfo", "pdf.fonttype": 42, "savefig.dpi": 150}
_LONGEST_STEM = 80
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 72rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: break-word }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.5rem }
p, figcaption { max-width: 50rem }
div { overflow-x: auto }
table { border-collapse: collapse; margin: 0.5rem 0 1rem; font-variant-numeric: tabular-nums }
th, td { padding: 0.2rem 1.5rem 0.2rem 0; text-align: left; vertical-align: top; border-bottom: 1px solid #e4e4e4 }
th { border-color: #888 }
figure { margin: 1.5rem 0; break-inside: avoid }
figcaption { color: #555; font-size: 0.9rem }
img { max-width: 100% }
td, th { overflow-wrap: anywhere; min-width: 3.5rem; max-width: 36rem }
summary { cursor: pointer; color: #005a8e }
section { border-left: 0.4rem solid; padding: 0.1rem 1rem; margin: 1rem 0 }
section h2 { border: 0; margin: 0.6rem 0; color: inherit }
section p { color: #222; margin: 0.4rem 0 }
td span { padding: 0.05rem 0.4rem; border-radius: 0.25rem; font-weight: 600 }
.good { color: #00593f; background: #e3f4ec }
.open { color: #004a75; background: #e4f0f8 }
.warn { color: #6b4700; background: #fdf1d6 }
.bad { color: #962a00; background: #fde6dc }
"""
# Names come from users' files. Even if one slipped through unescaped, it could neither run nor fetch anything.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

Tone: TypeAlias = Literal["good", "open", "warn", "bad"]


class Mark(NamedTuple):
    """A cell that stands out. Its text says all that its colour does."""

    text: str
    tone: Tone


Row: TypeAlias = Sequence[str | Mark]


class Page:
    """Takes plain text everywhere, and escapes it."""

    def __init__(self, title: str, folder: Path, formats: Sequence[str]) -> None:
        self._folder = folder
        self._title, self._formats = title, formats
        self._blocks = [_tag("h1", title)]
        self._stems: set[str] = set()
        folder.mkdir(parents=True, exist_ok=True)

    def heading(self, text: str) -> None:
        self._blocks.append(_tag("h2", text))

    def paragraph(self, text: str) -> None:
        self._blocks.append(_tag("p", text))

    def verdict(self, headline: str, tone: Tone, paragraphs: Iterable[str]) -> None:
        body = "".join(_tag("p", text) for text in paragraphs)
        self._blocks.append(f'<section class="{tone}">{_tag("h2", headline)}{body}</section>')

    def table(self, columns: Sequence[str], rows: Iterable[Row], folded: str = "") -> None:
        """Adds nothing if there are no rows. A `folded` table shows only that text until it is clicked."""
        if body := "\n".join(_row("td", row) for row in rows):
            table = f"<div><table>\n<thead>{_row('th', columns)}</thead>\n{body}\n</table></div>"
            self._blocks.append(f"<details>{_tag('summary', folded)}{table}</details>" if folded else table)

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        """Embeds the figure, and saves it under a file name made from `name`."""
        svg = _rendered(figure, "svg")
        figure.set_layout_engine("none")  # the layout is most of the work, and holds for every format
        stem = self._unused_stem(name)
        for extension in self._formats:
            content = svg if extension == "svg" else _rendered(figure, extension)
            with replacing(self._folder / f"{stem}.{extension}", "wb") as file:
                file.write(content)
        image = f'<img alt="{escape(name)}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'
        self._blocks.append(f"<figure>{image}{_tag('figcaption', caption)}</figure>")

    def spreadsheet(self, file_name: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Saves a CSV file beside the page, in which no text can be taken for a formula."""
        with replacing(self._folder / file_name, encoding="utf-8", errors="replace", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(map(as_cell, columns))
            writer.writerows([as_cell(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)

    def write(self, refresh: int = 0) -> Path:
        """With `refresh`, a browser loads the page again every so many seconds."""
        head = [
            '<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            *([f'<meta http-equiv="refresh" content="{refresh}">'] if refresh else []),
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            _tag("title", self._title),
            f"<style>{_STYLE}</style>",
        ]
        lines = ["<!DOCTYPE html>", '<html lang="en">', "<head>", *head, "</head>", "<body>", *self._blocks]
        path = self._folder / "index.html"
        with replacing(path, encoding="utf-8", errors="replace") as file:
            file.write("\n".join([*lines, "</body>", "</html>", ""]))
        return path

    def _unused_stem(self, name: str) -> str:
        """A name that is safe on any file system, including those that ignore case."""
        stem = base = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[-_LONGEST_STEM:]
        repeats = 1
        while stem in self._stems:
            repeats += 1
            stem = f"{base}-{repeats}"
        self._stems.add(stem)
        return stem


def number_cell(value: float) -> float | str:
    return "" if math.isnan(value) else float(value)


def _rendered(figure: Figure, extension: str) -> bytes:
    buffer = io.BytesIO()
    with rc_context(_SAVING), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # once for each letter and figure, and untrue of SVG
        figure.savefig(buffer, format=extension)
    return buffer.getvalue()


def _tag(name: str, text: str | Mark) -> str:
    inside = f'<span class="{text.tone}">{escape(text.text)}</span>' if isinstance(text, Mark) else escape(text)
    return f"<{name}>{inside}</{name}>"


def _row(cell: str, texts: Row) -> str:
    return f"<tr>{''.join(_tag(cell, text) for text in texts)}</tr>"
