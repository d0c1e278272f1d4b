"""A design problem as its user states it, and the recipe that builds one for a seed."""

import math
import shutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from importlib.util import find_spec
from typing import TypeAlias

import numpy as np

from rtrdfo import Real

Params: TypeAlias = Mapping[str, float]
Outputs: TypeAlias = dict[str, float]
Limits: TypeAlias = dict[str, tuple[float | None, float | None]]

EVALUATIONS_PER_VARIABLE = 30
MAX_BUDGET = 600
_SHAKE = 0.04  # the most by which a seed moves a start, as a share of the variable's range


@dataclass(frozen=True)
class Design:
    """Asks for the least value of one positive output of a simulation, with limits on other outputs.

    `simulate` returns None where the simulation fails. A limit is `(low, high)`, with None for an open side.
    """

    simulate: Callable[[Params], Outputs | None]
    space: dict[str, Real]
    objective: str
    limits: Limits

    @property
    def budget(self) -> int:
        return min(EVALUATIONS_PER_VARIABLE * len(self.space), MAX_BUDGET)


@dataclass(frozen=True)
class Recipe:
    """Builds a design for a seed, which shakes the start, once the program or package that it needs is found."""

    state: Callable[[], Design]
    program: str = ""
    package: str = ""

    @property
    def remedy(self) -> str:
        """What must be installed before the design can run. It is empty if nothing is missing."""
        if self.program and not shutil.which(self.program):
            return f"the program {self.program} on PATH: on Debian, run `apt-get install {self.program}`"
        if self.package and not find_spec(self.package):
            return f'the package {self.package}: run `pip install ".[designs]"` in a clone of rtrdfo'
        return ""

    def __call__(self, seed: int) -> Design:
        if self.remedy:
            raise ImportError(f"this design needs {self.remedy}")
        design = self.state()
        rng = np.random.default_rng([seed, *self.state.__name__.encode()])
        space = {name: _shaken(variable, rng.uniform(-_SHAKE, _SHAKE)) for name, variable in design.space.items()}
        return replace(design, space=space)


def linear(low: float, high: float, start: float) -> Real:
    return Real(low, high, start=start)


def logarithmic(low: float, high: float, start: float) -> Real:
    return Real(low, high, log=True, start=start)


def names(stem: str, count: int) -> list[str]:
    """Returns `stem1`, `stem2` and so on."""
    return [f"{stem}{k}" for k in range(1, count + 1)]


def numbered(stem: str, values: Iterable[float], form: str = "") -> Outputs:
    """Names the values `stem1`, `stem2` and so on, and rounds them as the format `form` prints them."""
    return {f"{stem}{k}": printed(value, form) for k, value in enumerate(values, start=1)}


def printed(value: float, form: str) -> float:
    """The value as it is read back from a log that prints it in this format."""
    return float(format(float(value), form))


def gathered(params: Params, stem: str, count: int) -> np.ndarray:
    return np.array([params[name] for name in names(stem, count)])


def if_finite(outputs: Outputs) -> Outputs | None:
    return outputs if all(map(math.isfinite, outputs.values())) else None


def _shaken(variable: Real, share: float) -> Real:
    low, high, start = variable.low, variable.high, variable.start
    assert low is not None and high is not None and start is not None
    moved = start * (high / low) ** share if variable.log else start + share * (high - low)
    return replace(variable, start=min(max(moved, low), high))
