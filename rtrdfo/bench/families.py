"""Turn a classic function into a smooth, hidden, noisy or constrained case, of which the seed picks the instance."""

import math
from collections.abc import Callable
from typing import Literal, TypeAlias

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from rtrdfo._types import Array
from rtrdfo.bench.case import Case, Objective, check_matrix
from rtrdfo.bench.functions import CLASSICS

Form: TypeAlias = Literal["sparse", "rotated"]
Noise: TypeAlias = Literal["additive", "relative"]
Walls: TypeAlias = Literal["box", "simplex", "polytope"]

# Classic starts are constant vectors, from which one lucky direction would solve the problem.
_START_SPREAD = 0.5


def smooth(name: str, n: int, form: Form, budget: int, seed: int) -> Case:
    """The function in shuffled variables, which keeps its Hessian sparse, or in rotated ones, which does not."""
    rng = _generator(name, n, seed)
    x0 = rng.standard_normal(n)
    return Case(_disguised(name, form, x0, rng), x0, budget=budget, minimum=CLASSICS[name].minimum)


def hidden(name: str, n: int, rank: int, leak: float, budget: int, seed: int) -> Case:
    """The function of `rank` unknown directions, plus `leak` times the squared distance from the start."""
    rng = _generator(name, n, seed)
    classic = CLASSICS[name]
    directions = np.ascontiguousarray(_orthonormal(n, rank, rng).T)
    start = _start(name, rank, rng)

    def fun(x: Array) -> float:
        return classic.fun(start + directions @ x) + leak * float(x @ x)

    return Case(fun, np.zeros(n), budget=budget, minimum=None if leak else classic.minimum)


def noisy(name: str, n: int, noise: Noise, level: float, budget: int, seed: int) -> Case:
    """The rotated function with Gaussian noise, whose deviation is `level` times the value here or at the start."""
    exact = smooth(name, n, "rotated", budget, seed)
    first = exact.fun(exact.x0)
    rng = _generator(f"noise on {name}", n, seed)

    def fun(x: Array) -> float:
        value = exact.fun(x)
        return value + rng.normal() * level * (value if noise == "relative" else first)

    return Case(fun, exact.x0, budget=budget, true_fun=exact.fun, minimum=exact.minimum)


def walled(name: str, n: int, walls: Walls, budget: int, seed: int) -> Case:
    """The function from a feasible start, with walls near enough for many of them to be active at the minimum."""
    rng = _generator(name, n, seed)
    x0 = rng.uniform(0.2, 1.8, n)
    fun = _disguised(name, "sparse", x0, rng)
    if walls == "box":
        return Case(fun, x0, budget=budget, bounds=Bounds(0, 2))
    if walls == "simplex":
        fixed_sum = LinearConstraint(np.ones((1, n)), x0.sum(), x0.sum())
        return Case(fun, x0, budget=budget, bounds=Bounds(0, np.inf), constraints=[fixed_sum])
    check_matrix(n // 2, n)
    normals = rng.standard_normal((n // 2, n)) / math.sqrt(n)
    room = rng.exponential(0.2, len(normals))
    return Case(fun, x0, budget=budget, constraints=[LinearConstraint(normals, ub=normals @ x0 + room)])


def _generator(name: str, n: int, seed: int) -> np.random.Generator:
    """A stream unrelated to that of a solver with the same seed, which could otherwise guess hidden directions."""
    return np.random.default_rng([seed, n, *name.encode()])


def _start(name: str, n: int, rng: np.random.Generator) -> Array:
    return CLASSICS[name].start + rng.uniform(-_START_SPREAD, _START_SPREAD, n)


def _disguised(name: str, form: Form, x0: Array, rng: np.random.Generator) -> Objective:
    """The function after an orthogonal change of variables that takes `x0` to its start."""
    fun, start = CLASSICS[name].fun, _start(name, x0.size, rng)
    order = rng.permutation(x0.size)
    if form == "sparse":
        return lambda x: fun(start + (x - x0)[order])
    rotate = _rotation(x0.size, rng)
    return lambda x: fun(start + rotate(x - x0)[order])


def _rotation(n: int, rng: np.random.Generator) -> Callable[[Array], Array]:
    """The Kronecker product of two random rotations: as dense as one of size n, for n^1.5 operations."""
    rows = max(factor for factor in range(1, math.isqrt(n) + 1) if n % factor == 0)
    left, right = _orthonormal(rows, rows, rng), _orthonormal(n // rows, n // rows, rng)
    return lambda x: (left @ x.reshape(rows, -1) @ right).ravel()


def _orthonormal(rows: int, columns: int, rng: np.random.Generator) -> Array:
    check_matrix(rows, columns)
    return np.linalg.qr(rng.standard_normal((rows, columns))).Q
