"""The kinds of named variable. Each is checked when a space gives it a name, so that an error can say which it is."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Set
from dataclasses import KW_ONLY, dataclass, replace
from enum import Enum
from typing import Any, TypeAlias

import numpy as np

from rtrdfo._grid import EXACT, SLIP, Grid
from rtrdfo.run.problem.choices import duplicates, find, labels


class _Unset(Enum):
    """None may be one of the options."""

    FIRST = "the first"

    def __repr__(self) -> str:
        return "<the first>"


@dataclass(frozen=True)
class Real:
    """A float from `low` to `high`, both included. None is no limit.

    Args:
        log: Search it by ratios, as suits a positive quantity whose range spans decades.
        step: Take only the values `low`, `low + step`, and so on.
        start: The first value; by default the middle, which with `log` is the geometric one.
    """

    low: float | None = None
    high: float | None = None
    _: KW_ONLY
    log: bool = False
    step: float | None = None
    start: float | None = None


@dataclass(frozen=True)
class Integer:
    """An int from `low` to `high`, both included. The other arguments are those of `Real`."""

    low: int | None = None
    high: int | None = None
    _: KW_ONLY
    log: bool = False
    step: int = 1
    start: int | None = None


@dataclass(frozen=True)
class Choice:
    """One of the `options`, which may be any objects and have no order. `start` is by default the first."""

    options: Any
    _: KW_ONLY
    start: Any = _Unset.FIRST


@dataclass(frozen=True)
class Linear:
    """The constraint ``low <= sum(factor * variable) <= high``, with the factors by the variables' names."""

    terms: Mapping[str, float]
    low: float | None = None
    high: float | None = None


Variable: TypeAlias = Real | Integer | Choice


def has_start(variable: Variable) -> bool:
    return variable.start is not (_Unset.FIRST if isinstance(variable, Choice) else None)


def checked(name: str, variable: Any) -> Variable:
    """The same variable with plain numbers and a start. A missing limit is None, and the options are a tuple."""
    who = f"variable {name!r}"
    if isinstance(variable, Choice):
        return _check_choice(who, variable)
    if isinstance(variable, Real | Integer):
        return _check_range(who, variable)
    raise TypeError(f"{who}: expected a rtrdfo.Real, Integer or Choice, got {variable!r:.80}")


def limits_of(variable: Variable) -> tuple[float, float]:
    """Of a checked variable. Those of a choice are its first and last position."""
    if isinstance(variable, Choice):
        return 0.0, len(variable.options) - 1.0
    return -math.inf if variable.low is None else variable.low, math.inf if variable.high is None else variable.high


def as_number(who: str, value: Any) -> float:
    if isinstance(value, str | bytes | complex | np.complexfloating) or not hasattr(value, "__float__"):
        raise TypeError(f"{who}: expected a number, got {value!r:.80}")
    if np.ndim(value):
        raise TypeError(f"{who}: expected one number, got {value!r:.80}")
    if math.isnan(number := float(value)):
        raise ValueError(f"{who} is nan")
    return number


def _check_choice(who: str, variable: Choice) -> Choice:
    given = variable.options
    if isinstance(given, Set):
        raise TypeError(f"{who}: a set has another order in each process, so give its options as a list")
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable):
        raise TypeError(f"{who}: expected a list of options, got {given!r:.80}")
    options = tuple(given.tolist() if isinstance(given, np.ndarray) and given.ndim == 1 else given)
    if not options:
        raise ValueError(f"{who}: has no options; give at least one")
    names = labels(options)
    for option in duplicates(options):
        raise ValueError(f"{who}: has the duplicate option {option!r:.80}; give each once")
    position = find(options, variable.start) if has_start(variable) else 0
    if position is None:
        raise ValueError(f"{who}: the start {variable.start!r:.80} is not one of its options, {', '.join(names):.200}")
    return Choice(options, start=options[position])


def _check_range(who: str, variable: Real | Integer) -> Real | Integer:
    is_whole = isinstance(variable, Integer)
    if not isinstance(variable.log, bool | np.bool_):
        raise TypeError(f"{who}: log: expected True or False, got {variable.log!r:.80}")
    low, high, step, start = (_read(who, variable, field) for field in ("low", "high", "step", "start"))
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    step = 1 if is_whole and step is None else step
    if low > high or low == math.inf or high == -math.inf:
        raise ValueError(f"{who}: its range is empty, since low = {low} is not below high = {high}")
    if variable.log and low <= 0:
        raise ValueError(f"{who}: log=True needs a range above zero, but low = {low}")
    if step is not None and not 0 < step < math.inf:
        raise ValueError(f"{who}: step must be positive and finite, got {step}")
    if start is not None and not (low <= start <= high and math.isfinite(start)):
        raise ValueError(f"{who}: the start {start} is outside its range from {low} to {high}")
    if start is None and not math.isfinite(low / 2 - high / 2):
        raise ValueError(f"{who}: has no middle to start from; give it both limits, or start=")
    first = start if start is not None else _middle(low, high, bool(variable.log))
    if step is not None:
        first = float(Grid(low, high, first, step).nearest(first)[0])
        if start is not None and abs(first - start) > SLIP * step:
            raise ValueError(f"{who}: the start {start} is not on its steps of {step}; the nearest is {first:.15g}")
    plain: dict[str, Any] = {"low": low, "high": high, "step": step, "start": int(first) if is_whole else first}
    plain = {field: None if value is None or math.isinf(value) else value for field, value in plain.items()}
    return replace(variable, log=bool(variable.log), **plain)


def _read(who: str, variable: Real | Integer, field: str) -> float | None:
    if (given := getattr(variable, field)) is None:
        return None
    is_huge = isinstance(given, numbers.Integral) and abs(int(given)) > EXACT
    if isinstance(variable, Integer) and is_huge:
        raise ValueError(f"{who}: {field} = {given} is beyond 2**53, where floats skip integers; None is no limit")
    number = as_number(f"{who}: {field}", given)
    if isinstance(variable, Real) or math.isinf(number):
        return number
    if not number.is_integer():
        raise ValueError(f"{who}: {field} must be a whole number, got {number}")
    return int(number)


def _middle(low: float, high: float, log: bool) -> float:
    middle = float(f"{math.sqrt(low) * math.sqrt(high):.15g}") if log else low / 2 + high / 2
    return min(max(middle, low), high)
