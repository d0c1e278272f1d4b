"""Named variables with their starts and bounds."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array

MAX_VARIABLES = 100_000
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


class Variable(NamedTuple):
    where: str  # its place in a file, for messages
    name: str
    start: float
    lower: float
    upper: float


@dataclass(frozen=True)
class Variables:
    names: list[str]
    start: Array
    lower: Array
    upper: Array
    file: Path | None  # the CSV file that they came from


def collect(variables: Iterable[Variable], file: Path | None = None) -> Variables:
    """Checks the variables, and gathers them into arrays."""
    numbers: dict[str, tuple[float, float, float]] = {}
    for where, name, start, lower, upper in variables:
        if len(numbers) == MAX_VARIABLES:
            raise ValueError(f"{where}: over the limit of {MAX_VARIABLES:,} variables")
        if not name:
            raise ValueError(f"{where}: the variable has no name")
        if _CONTROL.search(name):
            raise ValueError(f"{where}: the name {name!r:.60} has a control character in it")
        if name in numbers:
            raise ValueError(f"{where}: there is already a variable named {name!r}")
        if not math.isfinite(start):
            raise ValueError(f"{where}: start is {start}; it must be finite")
        check_limits(where, lower, upper)
        numbers[name] = (start, lower, upper)
    starts, lowers, uppers = np.array(list(numbers.values())).T
    return Variables(list(numbers), starts, lowers, uppers, file)


def check_limits(where: str, lower: float, upper: float) -> None:
    """Raises unless some number lies between the limits."""
    if lower > upper:
        raise ValueError(f"{where}: lower = {lower} is above upper = {upper}")
    if not (lower < math.inf and upper > -math.inf):
        raise ValueError(f"{where}: no number lies between lower = {lower} and upper = {upper}")
