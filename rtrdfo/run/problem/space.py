"""Named variables as a vector of numbers, and back.

In the vector, a real or an integer is its own value, and a choice is the position of its option.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint

from rtrdfo._grid import SLIP, Grid
from rtrdfo._text import hint
from rtrdfo._types import Array
from rtrdfo.run.problem.choices import find, labels, spell
from rtrdfo.run.problem.variables import (
    Choice,
    Integer,
    Linear,
    Real,
    Variable,
    as_number,
    checked,
    has_start,
    limits_of,
)


class Space(Mapping[str, Variable]):
    """The checked variables by name, in the order of the vector."""

    def __init__(self, variables: Mapping[str, Any]) -> None:
        if not variables:
            raise ValueError("x0: is empty; give at least one variable")
        for name in variables:
            if not (isinstance(name, str) and name):
                raise TypeError(f"x0: expected the name of a variable, got the key {name!r:.80}")
        self._variables = {name: checked(name, variable) for name, variable in variables.items()}
        self.has_start: bool = getattr(variables, "has_start", any(map(has_start, variables.values())))
        each = self._variables.values()
        self.lower, self.upper = np.array(list(map(limits_of, each)), float).T.copy()
        self.unordered = np.array([isinstance(variable, Choice) for variable in each])
        self.log = np.array([getattr(variable, "log", False) for variable in each])
        self.steps = np.array([getattr(variable, "step", 1) or 0 for variable in each], float)
        self.start = np.array([self._number(name, variable.start, "x0") for name, variable in self.items()])
        self._stepped = at = np.flatnonzero(self.steps)
        self._grid = Grid(self.lower[at], self.upper[at], self.start[at], self.steps[at])

    def __getitem__(self, name: str) -> Variable:
        return self._variables[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._variables)

    def __len__(self) -> int:
        return len(self._variables)

    def __repr__(self) -> str:
        return repr(self._variables)

    def __reduce__(self) -> tuple[Any, ...]:
        return Space, (self._variables,), {"has_start": self.has_start}

    def params(self, x: Array) -> dict[str, Any]:
        """The user's own values at a point."""
        return {name: _value(each, number) for (name, each), number in zip(self.items(), x.tolist(), strict=True)}

    def columns(self, points: Array) -> dict[str, np.ndarray]:
        """The same at many points: an array of floats, ints or objects for each variable. NaN is an unknown point."""
        columns = {}
        for (name, variable), numbers in zip(self.items(), points.T, strict=True):
            if isinstance(variable, Choice):
                columns[name] = np.fromiter((_value(variable, k) for k in numbers.tolist()), object, numbers.size)
            else:
                is_whole = isinstance(variable, Integer) and bool((numbers == np.rint(numbers)).all())
                columns[name] = numbers.astype(np.int64 if is_whole else float)
        return columns

    def cells(self, x: Array) -> list[Any]:
        """The values at a point as a table shows them: floats, ints, and the label of each option."""
        return [
            self.labels(name)[int(number)] if isinstance(variable, Choice) else _value(variable, number)
            for (name, variable), number in zip(self.items(), x.tolist(), strict=True)
        ]

    def labels(self, name: str) -> list[str]:
        """A text for each option of a choice; none for another variable."""
        variable = self[name]
        return labels(variable.options) if isinstance(variable, Choice) else []

    def vector(self, params: Any, who: str = "params") -> Array:
        """The inverse of `params`. An option may also be given by its label."""
        if not isinstance(params, Mapping):
            raise TypeError(f"{who}: expected a dict of the variables by name, got {params!r:.80}")
        for name in params:
            if name not in self:
                raise ValueError(f"{who}: there is no variable {name!r}{hint(str(name), list(self))}")
        for name in self:
            if name not in params:
                raise ValueError(f"{who}: has no value for the variable {name!r}")
        x = np.array([self._number(name, params[name], who) for name in self])
        nearest, given = self._grid.nearest(x[self._stepped]), x[self._stepped]
        x[self._stepped] = np.where(np.abs(nearest - given) <= SLIP * self._grid.step, nearest, given)
        return x

    def nearest(self, x: Array) -> Array:
        """The point within the bounds and on the steps."""
        x = np.clip(x, self.lower, self.upper)
        x[self._stepped] = self._grid.nearest(x[self._stepped])
        return x

    def vectors(self, points: Any, who: str) -> Array:
        """Rows from one dict of values, from a list of them, or from a table such as a `pandas.DataFrame`."""
        if isinstance(points, Mapping):
            return self.vector(points, who)[None]
        if hasattr(points, "columns") and hasattr(points, "to_dict"):
            points = points.to_dict("records")
        if isinstance(points, str) or not isinstance(points, Sequence | np.ndarray):
            raise TypeError(f"{who}: expected dicts of the variables by name, got {points!r:.80}")
        return np.array([self.vector(each, f"{who}[{i}]") for i, each in enumerate(points)]).reshape(-1, len(self))

    def translate(self, points: Array, other: Space, who: str) -> Array:
        """Rows from a space with the same names. An option that this one lacks becomes NaN."""
        for name in [*self, *other]:
            if (
                name not in self
                or name not in other
                or isinstance(self[name], Choice) != isinstance(other[name], Choice)
            ):
                raise ValueError(f"{who}: the variable {name!r} is missing from one of the runs, or is of another kind")
        points = points[:, [list(other).index(name) for name in self]]
        for column, (name, ours) in enumerate(self.items()):
            if isinstance(ours, Choice) and isinstance(theirs := other[name], Choice):
                positions = np.array([find(ours.options, option) for option in theirs.options], float)
                points[:, column] = positions[points[:, column].astype(int)]
        return points

    def lengths(self, given: Mapping[str, Any], who: str) -> Array:
        """A length for each variable from those given by name. Any other is a fifth of its range, or else 1."""
        for name in given.keys() - self.keys():
            raise ValueError(f"{who}: there is no variable {name!r}{hint(str(name), list(self))}")
        ratios = np.log(np.where(self.log, self.upper / np.where(self.log, self.lower, 1.0), 1.0))
        usual = np.where(self.log, self.start * ratios, self.upper - self.lower) / 5
        usual = np.where((usual > 0) & np.isfinite(usual), usual, np.maximum(np.abs(self.start), 1.0))
        return np.array(
            [as_number(f"{who}[{name!r}]", given.get(name, each)) for name, each in zip(self, usual, strict=True)]
        )

    def argument(self, x: Array) -> dict[str, Any]:
        """What the user's functions are given for a point, or for rows of points."""
        return self.params(x) if x.ndim == 1 else self.columns(x)

    def constraint(self, linear: Linear, who: str) -> LinearConstraint:
        if not isinstance(linear.terms, Mapping) or not linear.terms:
            raise TypeError(f"{who}: expected a dict of factors by the variables' names, got {linear.terms!r:.80}")
        row, columns = np.zeros((1, len(self))), {name: i for i, name in enumerate(self)}
        for name, factor in linear.terms.items():
            if name not in self:
                raise ValueError(f"{who}: there is no variable {name!r}{hint(str(name), list(self))}")
            row[0, columns[name]] = as_number(f"{who}: the factor of {name!r}", factor)
        if linear.low is None and linear.high is None:
            raise ValueError(f"{who}: has no limit; give low, high, or both alike for an equality")
        low = -math.inf if linear.low is None else as_number(f"{who}: low", linear.low)
        high = math.inf if linear.high is None else as_number(f"{who}: high", linear.high)
        return LinearConstraint(sparse.csr_array(row), low, high)

    def describe(self) -> list[dict[str, Any]]:
        """As plain JSON, from which `restore` makes the space again."""
        described = []
        for (name, variable), start in zip(self.items(), self.start.tolist(), strict=True):
            is_choice = isinstance(variable, Choice)
            fields = {"options": spell(variable.options), "start": int(start)} if is_choice else asdict(variable)  # type: ignore[union-attr]
            described.append({"name": name, "kind": type(variable).__name__.lower(), **fields})
        return described

    def options(self) -> dict[str, tuple[Any, ...]]:
        return {name: variable.options for name, variable in self.items() if isinstance(variable, Choice)}

    @classmethod
    def restore(cls, described: Sequence[Mapping[str, Any]], options: Mapping[str, Any] | None = None) -> Space:
        """Unless the `options` of a choice are given, each that is no Python literal comes back as its label."""
        variables: dict[str, Variable] = {}
        for entry in described:
            name, fields = entry["name"], {key: entry[key] for key in entry.keys() - {"name", "kind"}}
            if entry["kind"] == "choice":
                objects = options[name] if options else list(map(ast.literal_eval, entry["options"]))
                variables[name] = Choice(objects, start=objects[entry["start"]])
            else:
                variables[name] = Integer(**fields) if entry["kind"] == "integer" else Real(**fields)
        return cls(variables)

    def _number(self, name: str, value: Any, who: str) -> float:
        variable = self[name]
        if not isinstance(variable, Choice):
            if math.isinf(number := as_number(f"{who}: the variable {name!r}", value)):
                raise ValueError(f"{who}: the variable {name!r} is {number}")
            return number
        if (position := find(variable.options, value)) is None:
            known = ", ".join(self.labels(name))
            raise ValueError(f"{who}: {value!r:.80} is not an option of the variable {name!r}, which has {known:.200}")
        return float(position)


def _value(variable: Variable, number: float) -> Any:
    if isinstance(variable, Choice):
        return math.nan if math.isnan(number) else variable.options[int(number)]
    return int(number) if isinstance(variable, Integer) and number.is_integer() else number
