"""Named variables as files describe them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds

from rtrdfo import Choice, Integer, Real
from rtrdfo._types import Array
from rtrdfo.run.internal import Space, check_variable

MAX_VARIABLES = 100_000
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")
# What files call the types of variable. The first name of each is the one that is used here.
_TYPES = (
    ("real", "float", "double", "continuous", "uniform"),
    ("integer", "int", "whole", "discrete"),
    ("choice", "choices", "categorical", "category", "enum"),
)
TYPES = {name: names[0] for names in _TYPES for name in names}


class Variable(NamedTuple):
    where: str  # its place in a file, for messages
    name: str
    start: Any  # None for the middle, or the first choice
    lower: float
    upper: float
    type: str = ""  # one of the values of TYPES; if empty, the other fields tell
    log: bool = False
    step: float | None = None
    choices: list[Any] | None = None

    @property
    def is_plain(self) -> bool:
        has_kind = self.log or self.step is not None or self.choices is not None
        return self.start is not None and self.type in ("", "real") and not has_kind


@dataclass(frozen=True)
class Variables:
    """In the arrays, a choice is the position of its option."""

    names: list[str]
    start: Array
    lower: Array
    upper: Array
    places: list[str]  # in their file
    file: Path | None  # the CSV file that they came from
    space: Space | None = None  # unless all are plain reals with a start

    def domain(self) -> dict[str, Any]:
        """As arguments of `open_run`."""
        if self.space:
            return {"x0": self.space}
        return {"x0": self.start, "bounds": Bounds(self.lower, self.upper), "names": self.names}

    def values(self, x: Array) -> list[Any]:
        """Floats, ints and the chosen options."""
        return list(self.space.params(x).values()) if self.space else x.tolist()


def as_text(value: Any) -> str:
    """A variable's value as a program gets it, with every digit."""
    return str(value).lower() if isinstance(value, bool) else str(value)


def collect(given: Iterable[Variable], file: Path | None = None) -> Variables:
    """Checks the variables, and gathers them into arrays."""
    variables: dict[str, Variable] = {}
    for variable in given:
        where, name = variable.where, variable.name
        if len(variables) == MAX_VARIABLES:
            raise ValueError(f"{where}: over the limit of {MAX_VARIABLES:,} variables")
        if not name:
            raise ValueError(f"{where}: the variable has no name")
        if _CONTROL.search(name):
            raise ValueError(f"{where}: the name {name!r:.60} has a control character in it")
        if name in variables:
            raise ValueError(f"{where}: there is already a variable named {name!r}")
        if variable.choices is None and variable.start is not None and not math.isfinite(variable.start):
            raise ValueError(f"{where}: start is {variable.start}; it must be finite")
        variables[name] = variable
    names, places = list(variables), [variable.where for variable in variables.values()]
    if all(variable.is_plain for variable in variables.values()):
        for variable in variables.values():
            check_limits(variable.where, variable.lower, variable.upper)
        starts, lowers, uppers = np.array([each[2:5] for each in variables.values()], float).T
        return Variables(names, starts, lowers, uppers, places, file)
    space = Space({name: _named(variable) for name, variable in variables.items()})
    return Variables(names, space.start, space.lower, space.upper, places, file, space)


def check_limits(where: str, lower: float, upper: float) -> None:
    """Raises unless some number lies between the limits."""
    if lower > upper:
        raise ValueError(f"{where}: lower = {lower} is above upper = {upper}")
    if not (lower < math.inf and upper > -math.inf):
        raise ValueError(f"{where}: no number lies between lower = {lower} and upper = {upper}")


def _named(variable: Variable) -> Real | Integer | Choice:
    try:
        named = (
            _as_choice(variable) if variable.choices is not None or variable.type == "choice" else _as_range(variable)
        )
        check_variable(variable.name, named)
    except (TypeError, ValueError) as error:
        who = f"variable {variable.name!r}"
        cause = str(error).removeprefix(f"{who}: ").replace("log=True", "log").replace("start=", "a start")
        cause = cause.replace("low =", "lower =").replace("high =", "upper =")
        raise ValueError(f"{variable.where}{'' if variable.where.endswith(who) else ', ' + who}: {cause}") from None
    return named


def _as_range(variable: Variable) -> Real | Integer:
    low, high = (
        None if math.isinf(limit) and limit * sign > 0 else limit
        for limit, sign in zip(variable[3:5], (-1, 1), strict=True)
    )
    options: dict[str, Any] = {"log": variable.log, "start": variable.start}
    options |= {} if variable.step is None else {"step": variable.step}
    kind: Any = Integer if variable.type == "integer" else Real
    return kind(low, high, **options)


def _as_choice(variable: Variable) -> Choice:
    if variable.choices is None:
        raise ValueError("its type is choice, but it has no choices")
    if variable.log or variable.step is not None or (variable.lower, variable.upper) != (-math.inf, math.inf):
        raise ValueError("a variable with choices has no lower, upper, log or step")
    for choice in variable.choices:
        if not isinstance(choice, str | int | float) or _CONTROL.search(as_text(choice)):
            raise ValueError(f"the choice {choice!r:.60} is not a number or one line of text")
    if variable.type in ("real", "integer") and any(isinstance(choice, str) for choice in variable.choices):
        raise ValueError(f"its type is {variable.type}, but it has text among its choices")
    return Choice(variable.choices) if variable.start is None else Choice(variable.choices, start=variable.start)
