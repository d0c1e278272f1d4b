"""Models to fit. Each is given a generator and a size, and returns its residuals and a start."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import signal, special

from rtrdfo._types import Array
from rtrdfo.bench.case import Case, Residuals, check_matrix

Model: TypeAlias = Callable[[np.random.Generator, int], tuple[Residuals, Array]]


def case(kind: str, name: str, n: int, budget: int, seed: int) -> Case:
    """Only the wide models keep the order of their variables, since it is part of what they offer."""
    rng = np.random.default_rng([seed, n, *name.encode()])
    residuals, start = MODELS[kind][name](rng, n)
    order = np.arange(start.size) if kind == "wide" else rng.permutation(start.size)
    return Case.fit(lambda x: residuals(x[order]), start[np.argsort(order)], budget=budget)


def _against(simulate: Residuals, truth: Array, error: float, rng: np.random.Generator) -> Residuals:
    exact = simulate(truth)
    data = exact + error * rng.standard_normal(exact.size)
    return lambda x: simulate(x) - data


def _pendulum(rng: np.random.Generator, n: int) -> tuple[Residuals, Array]:
    """The states of a damped pendulum at every time step, from its equation and a noisy record."""
    truth = 2 * np.exp(-np.linspace(0, 2, n)) * np.cos(0.1 * np.arange(n))

    def simulate(x: Array) -> Array:
        return np.append(10 * np.diff(x, 2) + 0.1 * np.sin(x[1:-1]), 0.3 * np.sin(x / 2))

    return _against(simulate, truth, 0.01, rng), np.zeros(n)


def _ratings(rng: np.random.Generator, n: int) -> tuple[Residuals, Array]:
    """Players' strengths from their shares of wins against a few others."""
    one = np.repeat(np.arange(n), 4)
    other = (one + rng.integers(1, n, one.size)) % n
    misses = _against(lambda x: special.expit(x[one] - x[other]), rng.standard_normal(n), 0.02, rng)
    return lambda x: np.append(misses(x), 0.02 * x), np.zeros(n)


def _completion(rng: np.random.Generator, n: int) -> tuple[Residuals, Array]:
    """The two factors of a matrix of rank 2, from some of its entries."""
    side = n // 4
    rows, columns = np.tile(np.arange(side), 8), np.concatenate([rng.permutation(side) for _ in range(8)])

    def simulate(x: Array) -> Array:
        left, right = x.reshape(2, side, 2)
        return np.sum(left[rows] * right[columns], axis=1)

    truth = rng.standard_normal(4 * side)
    return _against(simulate, truth, 0.01, rng), truth + 0.3 * rng.standard_normal(truth.size)


def _assays(rng: np.random.Generator, n: int) -> tuple[Residuals, Array]:
    """Dose-response curves with a height and a midpoint each, and a slope and a background in common."""
    count, doses = (n - 2) // 2, np.linspace(-3, 3, 7)

    def simulate(x: Array) -> Array:
        height, middle = x[2:].reshape(2, count, 1)
        return (x[0] + height * special.expit(x[1] * (doses - middle))).ravel()

    truth = np.concatenate([[0.2, 1.7], rng.uniform(0.5, 2, count), rng.uniform(-1.5, 1.5, count)])
    return _against(simulate, truth, 0.01, rng), np.concatenate([[0, 1], np.ones(count), np.zeros(count)])


def _network(rng: np.random.Generator, n: int) -> tuple[Residuals, Array]:
    """The weights of a small network, from the outputs of another like it."""
    width = max(n // 6, 1)
    inputs = rng.standard_normal((30 * width, 5))
    truth = rng.standard_normal(6 * width) / 2

    def simulate(x: Array) -> Array:
        return np.tanh(inputs @ x[width:].reshape(5, width)) @ x[:width]

    return _against(simulate, truth, 0.001, rng), truth + 0.15 * rng.standard_normal(truth.size)


def _ringing(rng: np.random.Generator, n: int) -> tuple[Residuals, Array]:
    """The amplitudes, decay rates and frequencies of a struck body's modes."""
    count = max(n // 3, 1)
    t = np.linspace(0, 6, 20 * count)[:, None]

    def simulate(x: Array) -> Array:
        amplitude, rate, frequency = x.reshape(3, count)
        return np.sum(amplitude * np.exp(-rate * t) * np.cos(frequency * t), axis=1)

    start = np.concatenate([np.ones(count), np.full(count, 0.5), 2.0 * np.arange(1, count + 1)])
    return _against(simulate, start + rng.uniform(-0.3, 0.3, start.size), 0.01, rng), start


def _sources(rng: np.random.Generator, n: int) -> tuple[Residuals, Array]:
    """The places and masses of buried bodies, from gravity along a line."""
    count = max(n // 3, 1)
    stations = np.linspace(-1, count, 15 * count)[:, None]

    def simulate(x: Array) -> Array:
        place, depth, mass = x.reshape(3, count)
        return np.sum(mass * depth / ((stations - place) ** 2 + depth**2) ** 1.5, axis=1)

    start = np.concatenate([np.arange(count), np.full(count, 0.5), np.ones(count)])
    return _against(simulate, start + rng.uniform(-0.2, 0.2, start.size), 0.001, rng), start


def _heater(rng: np.random.Generator, n: int) -> tuple[Residuals, Array]:
    """A saturating heater's command at every time step, for a temperature that passes through 20 set points."""
    kept = np.exp(-15 / n)

    def simulate(x: Array) -> Array:
        return signal.lfilter([1 - kept], [1, -kept], np.tanh(x))[np.linspace(0, n - 1, 21, dtype=int)[1:]]

    return _against(simulate, np.sin(np.linspace(0, 9, n) + rng.uniform(0, 6)), 0.0, rng), np.zeros(n)


def _shadows(rng: np.random.Generator, n: int) -> tuple[Residuals, Array]:
    """The log-densities of cells, from the light that passes through 40 random subsets of them."""
    check_matrix(40, n)
    paths = (rng.random((40, n)) < 0.2) / (0.2 * n) ** 0.5
    return _against(lambda x: np.exp(-0.1 * paths @ np.sinh(x)), rng.standard_normal(n) / 10, 0.0, rng), np.zeros(n)


def _antenna(rng: np.random.Generator, n: int) -> tuple[Residuals, Array]:
    """The phases of an array's elements, for a given field in 12 directions near its axis."""
    check_matrix(12, n)
    waves = np.exp(1j * np.outer(np.linspace(-20, 20, 12), np.linspace(0, 1, n))) / n
    truth = 0.8 * np.sin(np.linspace(0, 13, n) + rng.uniform(0, 6))
    return _against(lambda x: (waves @ np.exp(1j * x)).view(float), truth, 0.0, rng), np.linspace(0, 1, n) ** 2


MODELS: dict[str, dict[str, Model]] = {
    "sparse": {"pendulum": _pendulum, "ratings": _ratings, "completion": _completion, "assays": _assays},
    "dense": {"network": _network, "ringing": _ringing, "sources": _sources},
    "wide": {"heater": _heater, "shadows": _shadows, "antenna": _antenna},
}
