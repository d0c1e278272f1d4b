"""A command line with placeholders for the point."""

import difflib
import os
import re
import shlex
import shutil
import sys
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from rtrdfo._text import hint
from rtrdfo.external.text import Names

POINT_FILE = "point.txt"
_PLACEHOLDER = re.compile(r"\{(\{[^{}]*\}|[^{}]+)\}")  # {name}, or {{text}} for text in literal braces
_BUILT_IN = ("file", "values", "here", "python")
_SHELL_OPERATORS = {"|", "||", "&&", "&", ">", ">>", "<", "2>", "2>&1"}
# A backslash that escapes nothing of a shell's is part of a path, and so are the two that begin a network path.
_BACKSLASH = re.compile(r"""(?P<kept>(?<![^\s"=])\\\\(?=\w)|\\(?![\s"'\\$*;&|<>()`~?\[\]#!]))|\\.""", re.DOTALL)
_TOML_ESCAPES = {"\b": "b", "\t": "t", "\n": "n", "\f": "f", "\r": "r"}
_PLAIN_ARGUMENT = re.compile(r"(?:[\w=,:./+@-]|\{[^\W\d][\w .\[\]()/-]*})+")  # as opposed to a script given inline
_MISSPELT = 0.8  # difflib's similarity for one wrong letter in five


class Command:
    """The words of a command, checked once and filled in for each evaluation.

    Args:
        words: The program and its arguments, as a list or as one string with quotes.
        names: The variables, in order.
        here: The absolute path of the folder that relative paths start from.
        local: Names of files that each evaluation has in its own directory.
        filled: For each template, the path of its filled copy in that directory.
    """

    def __init__(
        self,
        words: str | list[str],
        names: Sequence[str],
        here: Path,
        local: Collection[str],
        filled: Mapping[Path, str],
    ) -> None:
        for word in words.split(" ") if isinstance(words, str) else words:
            _check_escapes(word, here)
        words = _split(words) if isinstance(words, str) else words
        if not words:
            raise ValueError("it is empty")
        self._text = shlex.join(words)
        self._names = Names(names)
        self._here = here
        for word in words:
            self._check(word)
        used = {name for word in words for name in _PLACEHOLDER.findall(word)}
        found = {index for name in used if (index := self._names.find(name)) is not None}
        self.variables = set(range(len(names))) if used & {"file", "values"} else found  # that it passes on
        words = [self._redirect(word, filled) for word in words]
        if os.path.normpath(words[0]) in filled.values():
            program = os.curdir + os.sep + os.path.normpath(words[0])
        else:
            program = self._locate(self._fill(words[0], ["0"] * len(names), here))
        self._words = [program, *(self._anchor(word, {POINT_FILE, *local, *filled.values()}) for word in words[1:])]

    def __str__(self) -> str:
        return self._text

    def arguments(self, values: list[str], directory: Path) -> list[str]:
        """The command line for one point, evaluated in `directory`."""
        arguments = self._words[:1]
        for word in self._words[1:]:
            arguments += values if word == "{values}" else [self._fill(word, values, directory)]
        return arguments

    def _check(self, word: str) -> None:
        if word in _SHELL_OPERATORS:
            raise ValueError(f"{word!r} needs a shell, and none is used; put the steps in a script and run that")
        for name in _PLACEHOLDER.findall(word):
            if name in _BUILT_IN and self._names.find(name) is not None:
                raise ValueError(f"{{{name}}} is both a built-in placeholder and a variable; rename the variable")
            is_known = name in _BUILT_IN or name.startswith("{") or self._names.find(name) is not None
            if not is_known and self._is_meant_as_placeholder(name, word):
                raise ValueError(
                    f"{{{name}}} is no placeholder (for literal braces, write {{{{{name}}}}})"
                    + hint(name, [*_BUILT_IN, *self._names])
                )

    def _is_meant_as_placeholder(self, name: str, word: str) -> bool:
        """Other text in braces, such as a program for awk, is passed on."""
        if name.isidentifier() or (" " not in name and _PLAIN_ARGUMENT.fullmatch(word)):
            return True
        return bool(difflib.get_close_matches(name.casefold(), [each.casefold() for each in self._names], 1, _MISSPELT))

    def _fill(self, word: str, values: list[str], directory: Path) -> str:
        def replace(placeholder: re.Match[str]) -> str:
            match placeholder[1]:
                case "file":
                    return str(directory / POINT_FILE)
                case "values":
                    return ",".join(values)
                case "here":
                    return str(self._here)
                case "python":
                    return sys.executable
                case name if name.startswith("{"):
                    return name
                case name:
                    index = self._names.find(name)
                    return placeholder[0] if index is None else values[index]

        return _PLACEHOLDER.sub(replace, word)

    def _redirect(self, word: str, filled: Mapping[Path, str]) -> str:
        """The path of a template means its filled copy."""
        return filled.get(self._here / word.replace("{here}", str(self._here)), word)

    def _locate(self, program: str) -> str:
        """The absolute path of the program, found beside the problem file or on PATH."""
        beside = self._here / program
        if found := shutil.which(beside) or shutil.which(program):
            return str(Path(found).absolute())
        if _is_file(beside):
            raise ValueError(f"{beside} is not executable; run chmod +x on it, or name its interpreter before it")
        raise ValueError(f"the program {program!r} is neither in {self._here} nor on PATH")

    def _anchor(self, word: str, local: Collection[str]) -> str:
        """Keeps the path of a file valid, although the program runs in another directory."""
        if Path(word).is_absolute() or str(Path(word)) in local or not _is_file(self._here / word):
            return word
        return "{here}" + os.sep + word


def _split(line: str) -> list[str]:
    """As a POSIX shell would, but for the backslashes of paths, which a null character stands in for meanwhile."""
    guarded = _BACKSLASH.sub(lambda match: "\0" * len(match[0]) if match["kept"] else match[0], line)
    return [word.replace("\0", "\\") for word in shlex.split(guarded)]


def _check_escapes(word: str, here: Path) -> None:
    """In double quotes, TOML reads the path "data\\test.dat" as having a tab."""
    if "\0" in word:
        raise ValueError(f"{word!r} contains a null character")
    path = "".join("/" + _TOML_ESCAPES[each] if each in _TOML_ESCAPES else each for each in word)
    if "\b" in word or "\f" in word or (path != word and _is_file(here / path.rpartition("=")[2].strip("\"'"))):
        raise ValueError(f"TOML took a backslash in {word!r:.60} for an escape; write {path:.60}")


def _is_file(path: Path) -> bool:
    try:
        return path.is_file()
    except OSError:  # an argument, such as a script given inline, can be too long for a path
        return False
