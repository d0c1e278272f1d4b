"""The options of a choice, which may be any objects: how they are told apart, shown and stored."""

import ast
import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np


def are_same(one: Any, other: Any) -> bool:
    """1, 1.0 and True are different options, as they are to many libraries."""
    return one is other or (type(_plain(one)) is type(_plain(other)) and _are_equal(one, other))


def duplicates(options: Sequence[Any]) -> Iterator[Any]:
    """Each option that is the same as an earlier one. Only those with equal hashes, or with none, are compared."""
    groups: defaultdict[int | None, list[Any]] = defaultdict(list)
    for option in options:
        try:
            group = groups[hash(option) if option == option else None]  # each NaN has a hash of its own
        except (TypeError, ValueError, RuntimeError):
            group = groups[None]
        if any(are_same(option, earlier) for earlier in group):
            yield option
        group.append(option)


def find(options: Sequence[Any], value: Any) -> int | None:
    """The position of the option that is meant: the object, an equal one, or else the one with that label."""
    for matches in (lambda a, b: a is b, are_same, _are_equal):
        for position, option in enumerate(options):
            if matches(option, value):
                return position
    # A file holds labels, and a pickle holds copies, which need not equal their originals.
    names, name = labels(options), _label(value)
    return names.index(name) if name in names else None


def labels(options: Sequence[Any]) -> list[str]:
    """A different text for each option, which is the same in every process."""
    names = list(map(_label, options))
    counts = Counter(names)
    names = [
        repr(o) if counts[name] > 1 and isinstance(o, str) else name for name, o in zip(names, options, strict=True)
    ]
    counts = Counter(names)
    return [f"{name} #{i + 1}" if counts[name] > 1 else name for i, name in enumerate(names)]


def spell(options: Sequence[Any]) -> list[str]:
    """A Python literal for each option: the option itself if it is one, and otherwise its label."""
    return [_literal(option) or repr(name) for option, name in zip(options, labels(options), strict=True)]


def _label(option: Any) -> str:
    option = _plain(option)
    if isinstance(option, str):
        return str(option)
    if isinstance(name := getattr(option, "__name__", None), str):
        return name
    if isinstance(option, set | frozenset):
        return "{" + ", ".join(sorted(map(repr, option))) + "}"
    return " ".join(re.sub(r" at 0x[0-9a-fA-F]+", "", repr(option)).split())


def _literal(option: Any) -> str | None:
    text = _label(option) if isinstance(option, set) else repr(_plain(option))
    try:
        return text if are_same(ast.literal_eval(text), option) else None
    except (ValueError, SyntaxError, TypeError):
        return None


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _are_equal(one: Any, other: Any) -> bool:
    if isinstance(one, float) and isinstance(other, float) and math.isnan(one):
        return math.isnan(other)
    try:
        if isinstance(one, np.ndarray) or isinstance(other, np.ndarray):
            return bool(np.array_equal(one, other))
        return bool(one == other)
    except (TypeError, ValueError, RuntimeError):  # such as containers of arrays, whose comparison is no truth value
        return False
