"""Random problems with one known minimum, in awkward units and from awkward starts. Each is fixed by its number."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from rtrdfo._types import Array

SHAPES = ("quadratic", "bowl", "1-norm", "maximum norm")
UNITS = ("plain", "common", "few odd", "all odd")
STARTS = ("zero", "right size", "offset")
EXTRAS = ("none", "float32", "bounds", "linear", "nonlinear")
SOLVED = 1e-3  # of the first gap


class Disguise(NamedTuple):
    label: dict[str, Any]
    fun: Callable[[Array], float]
    x0: Array
    limits: dict[str, Any]  # bounds and constraints
    gap: Callable[[Array], float]  # the share of the first gap that is left; infinite where a limit is clearly broken

    @property
    def is_kinked(self) -> bool:
        return self.label["shape"] in SHAPES[2:]

    @property
    def budget(self) -> int:
        return 200 * self.x0.size


def disguise(number: int, extra: str = "none", most: int = 25) -> Disguise:
    """The function is built in y, with its minimum at y = 0, and x is ``best + unit * y``."""
    rng = np.random.default_rng([number, EXTRAS.index(extra)])
    n, shape = int(rng.integers(2, most + 1)), SHAPES[number % len(SHAPES)]
    units, start = str(rng.choice(UNITS)), str(rng.choice(STARTS))
    decades = rng.uniform(-13, 11, n)
    odd = {"plain": 0 * decades, "common": decades[:1], "few odd": decades * (rng.permutation(n) < rng.integers(1, 4))}
    unit = np.ones(n) * 10 ** odd.get(units, decades)
    y0 = rng.choice([-1, 1], n) * rng.uniform(0.3, 3, n)
    offset = np.where(rng.random(n) < rng.choice([0.3, 1]), 10 ** rng.uniform(2, 8, n), 1.0)
    x0 = unit * {"zero": np.zeros(n), "right size": rng.uniform(0.5, 3, n), "offset": offset}[start]
    best = x0 - unit * y0
    pull, limits, violation = _limits(extra, rng, y0, best, unit)
    core = _shape(shape, n, rng, pull)
    size = 10 ** rng.uniform(-3, 3)
    level = rng.choice([0, 0.1, 1]) * core(y0)

    def fun(x: Array) -> float:
        value = size * (core((x - best) / unit) + level)
        with np.errstate(over="ignore"):
            return float(np.float32(value)) if extra == "float32" else value

    def gap(x: Array) -> float:
        y = (x - best) / unit
        return core(y) / core(y0) if violation(y) <= 1e-4 else np.inf

    return Disguise({"n": n, "shape": shape, "units": units, "start": start, "extra": extra}, fun, x0, limits, gap)


def _shape(shape: str, n: int, rng: np.random.Generator, pull: Array) -> Callable[[Array], float]:
    """`pull` is the slope at the minimum, which the limits hold back."""
    is_rotated = shape in SHAPES[:2] or rng.random() < 0.75
    rotation = np.linalg.qr(rng.standard_normal((n, n))).Q if is_rotated else np.eye(n)
    matrix = np.geomspace(1, 10 ** rng.uniform(0, 1.5), n)[:, None] * rotation
    matrix /= np.linalg.norm(matrix) / np.sqrt(n)
    is_wavy = rng.random() < 0.5

    def core(y: Array) -> float:
        r = matrix @ y
        if shape == "quadratic":
            return float(r @ r + pull @ y)
        if shape == "bowl" and (is_wavy or pull.any()):  # the wave bends it both ways, and adds no minimum
            return float(np.sum(r**2 + 0.6 * np.sin(2 * r) ** 2 / 2) + pull @ y)
        if shape == "bowl":
            return float(np.sum(np.log1p(r**2)))
        return float((np.abs(r).sum() if shape == "1-norm" else np.abs(r).max()) + pull @ y)

    return core


def _limits(
    extra: str, rng: np.random.Generator, y0: Array, best: Array, unit: Array
) -> tuple[Array, dict[str, Any], Callable[[Array], float]]:
    """Limits that hold at the start and are active at the minimum, with the slope that they hold back there."""
    n = y0.size
    if extra == "bounds":
        active, wide = rng.random(n) < 0.3, 10 ** rng.uniform(0.6, 4, n) * np.where(rng.random(n) < 0.3, np.inf, 1)
        low, high = np.where(active & (y0 > 0), 0, -wide), np.where(active & (y0 < 0), 0, wide)
        limits = {"bounds": Bounds(best + unit * low, best + unit * high)}
        return 0.3 * active * np.sign(y0), limits, lambda y: float(np.maximum(low - y, y - high).max())
    if extra == "linear":
        rows = rng.standard_normal((1 + n // 5, n)) / np.sqrt(n)
        rows *= np.sign(rows @ y0)[:, None]
        limits = {"constraints": LinearConstraint(rows / unit, rows @ (best / unit), np.inf)}
        return 0.5 * rows.sum(axis=0), limits, lambda y: float(-(rows @ y).min())
    if extra == "nonlinear":  # a ball through the minimum, in a unit of its own
        centre, size = y0 + 0.2 * rng.standard_normal(n), 10 ** rng.uniform(-9, 9)

        def outside(y: Array) -> float:
            return float((y - centre) @ (y - centre) / (centre @ centre) - 1)

        limits = {"constraints": NonlinearConstraint(lambda x: size * outside((x - best) / unit), -np.inf, 0)}
        return 0.5 * centre / np.linalg.norm(centre), limits, outside
    return np.zeros(n), {}, lambda _: 0.0
