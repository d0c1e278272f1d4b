"""Classic smooth test functions of any size."""

from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array
from rtrdfo.bench.case import Objective

LEAST_SIZE = 5  # the width of the band of bdqrtic


class Classic(NamedTuple):
    fun: Objective
    start: float  # every variable starts near this value
    minimum: float | None = 0.0


def _beale(x: Array) -> float:
    """A sum over pairs. A variable that is left over is paired with the one before it."""
    u, v = x[0::2], x[1::2] if x.size % 2 == 0 else np.append(x[1::2], x[-2])
    return np.sum((1.5 - u * (1 - v)) ** 2 + (2.25 - u * (1 - v * v)) ** 2 + (2.625 - u * (1 - v * v * v)) ** 2)


def _bdqrtic(x: Array) -> float:
    """A quartic whose Hessian has a band and a full last row."""
    squares = x * x
    band = squares[:-4] + 2 * squares[1:-3] + 3 * squares[2:-2] + 4 * squares[3:-1] + 5 * squares[-1]
    return np.sum((3 - 4 * x[:-4]) ** 2 + band * band)


def _different_powers(x: Array) -> float:
    return np.sum(np.abs(x) ** np.linspace(2, 6, x.size))


def _dixon_price(x: Array) -> float:
    return (x[0] - 1) ** 2 + np.arange(2.0, x.size + 1) @ (2 * x[1:] ** 2 - x[:-1]) ** 2


def _liarwhd(x: Array) -> float:
    return np.sum(4 * (x * x - x[0]) ** 2 + (x - 1) ** 2)


def _raydan(x: Array) -> float:
    """Separable, convex and lopsided, less its least value."""
    return float(np.arange(1.0, x.size + 1) @ (np.expm1(x) - x)) / 10


def _schwefel(x: Array) -> float:
    """Schwefel's problem 1.2: a quadratic whose condition number grows as n²."""
    sums = np.cumsum(x)
    return float(sums @ sums)


def _wood(x: Array) -> float:
    """A sum over blocks of four, the last of which overlaps its neighbour if it must."""
    blocks = x if x.size % 4 == 0 else np.append(x[: -(x.size % 4)], x[-4:])
    p, q, r, s = blocks.reshape(-1, 4).T
    valleys = 100 * (q - p * p) ** 2 + (1 - p) ** 2 + 90 * (s - r * r) ** 2 + (1 - r) ** 2
    return np.sum(valleys + 10 * (q + s - 2) ** 2 + 0.1 * (q - s) ** 2)


CLASSICS = {
    "bdqrtic": Classic(_bdqrtic, 1.0, minimum=None),
    "beale": Classic(_beale, 1.0),
    "dixon-price": Classic(_dixon_price, 2.0),
    "liarwhd": Classic(_liarwhd, 4.0),
    "powers": Classic(_different_powers, 1.5),
    "raydan": Classic(_raydan, 1.0),
    "schwefel": Classic(_schwefel, 1.0),
    "wood": Classic(_wood, -1.0),
}
