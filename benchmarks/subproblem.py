"""The subproblem solver beside cvxpy with Clarabel and the blind projection, and its time in the search loop."""

from benchmarks._harness import Report, measure  # isort: skip

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy
import numpy as np

from rtrdfo._types import Array, Matrix
from rtrdfo.subproblem import DiagonalPlusLowRank, Step, solve
from rtrdfo.subproblem.internal import solve_unchecked

# Model, variables, rows, and whether b = 0.
LARGE = [
    ("linear", 1000, 80, False),
    ("linear", 1000, 100, True),
    ("linear", 1000, 500, False),
    ("linear", 1000, 500, True),
    ("linear", 2000, 200, True),
    ("linear", 2000, 500, False),
    ("low rank", 1000, 80, True),
    ("low rank", 1000, 500, False),
    ("low rank", 2000, 500, True),
    ("dense", 1000, 80, False),
    ("dense", 1000, 500, True),
]
# Model, variables, rows, whether there are bounds, and the radius.
IN_THE_LOOP = [
    ("dense", 2, 0, False, 0.1),
    ("dense", 10, 0, False, 1000),
    ("dense", 10, 0, False, 0.1),
    ("indefinite", 10, 0, False, 1),
    ("dense", 10, 0, True, 1),
    ("indefinite", 10, 0, True, 1),
    ("dense", 20, 5, False, 1),
    ("indefinite", 20, 5, False, 1),
    ("secant", 100, 0, False, 1000),
    ("secant", 100, 0, False, 0.01),
    ("secant", 100, 0, True, 0.1),
    ("linear", 300, 150, False, 1),
    ("secant", 300, 150, False, 0.1),
    ("secant", 300, 150, True, 0.1),
    ("dense", 300, 150, False, 10),
    ("indefinite", 300, 150, False, 1),
    ("secant", 100_000, 0, True, 1),
]
FACTORS = 40
BLIND_ROWS = 50


def model(kind: str, n: int, rng: np.random.Generator) -> Matrix:
    if kind == "linear":
        return None
    if kind == "low rank":
        factors = rng.normal(size=(FACTORS, n)) / np.sqrt(n)
        return DiagonalPlusLowRank(np.geomspace(0.1, 100, n), factors, 100 * np.eye(FACTORS))
    if kind == "secant":
        return secant_model(n, rng)
    entries = rng.normal(size=(n, n))
    return entries + entries.T if kind == "indefinite" else 10 * entries @ entries.T / n + 0.01 * np.eye(n)


def secant_model(n: int, rng: np.random.Generator) -> DiagonalPlusLowRank:
    """BFGS updates of a rough diagonal, toward a Hessian whose condition number is about 10,000."""
    scales, coupling = np.geomspace(1, 1e4, n), rng.normal(size=(3, n)) * 100 / np.sqrt(n)
    diagonal, factors, signs = scales * 10 ** rng.uniform(-0.5, 0.5, n), np.zeros((FACTORS, n)), np.zeros(FACTORS)
    for i in range(0, FACTORS, 2):
        s = rng.normal(size=n)
        old, new = diagonal * s + (signs * (factors @ s)) @ factors, scales * s + coupling @ s @ coupling
        factors[i : i + 2], signs[i : i + 2] = (old / np.sqrt(s @ old), new / np.sqrt(s @ new)), (-1, 1)
    return DiagonalPlusLowRank(diagonal, factors, np.diag(signs))


def by_cvxpy(c: Array, Q: Matrix, A: Array, b: Array) -> float:
    x = cvxpy.Variable(len(c))
    objective = c @ x
    if isinstance(Q, DiagonalPlusLowRank):
        objective += cvxpy.sum_squares(cvxpy.multiply(np.sqrt(Q.diagonal), x))
        objective += cvxpy.sum_squares(np.sqrt(Q.core) @ Q.factors @ x)
    elif Q is not None:
        objective += cvxpy.quad_form(x, cvxpy.psd_wrap(Q))
    return cvxpy.Problem(cvxpy.Minimize(objective), [A @ x <= b, cvxpy.norm(x) <= 1]).solve(solver=cvxpy.CLARABEL)


def large_row(kind: str, n: int, m: int, at_vertex: bool) -> list[object]:
    rng = np.random.default_rng([n, m])
    c, Q, A = rng.normal(size=n), model(kind, n, rng), rng.normal(size=(m, n))
    b = np.zeros(m) if at_vertex else rng.random(m)
    seconds, step = measure(lambda: solve(c, Q, A, b, seed=0))
    blind_seconds, blind = measure(lambda: solve(c, Q, A, b, dim=BLIND_ROWS, guided=False, seed=0))
    peer_seconds, optimum = measure(lambda: by_cvxpy(c, Q, A, b), repeats=1)
    shares = [f"{abs(value / optimum):.2%}" for value in (step.value, step.lower_bound, blind.value)]
    ours = [shares[0], shares[1], step.dim, seconds, peer_seconds, peer_seconds / seconds]
    return [kind, n, m, "0" if at_vertex else "uniform", *ours, shares[2], blind_seconds]


def loop_row(kind: str, n: int, m: int, bounded: bool, radius: float) -> list[object]:
    times, steps = [], []
    for seed in range(9 if n < 1000 else 3):
        rng = np.random.default_rng(seed)
        c, Q = rng.normal(size=n), model(kind, n, rng)
        constraints: dict[str, Any] = {}
        if m:
            constraints |= {"A": rng.normal(size=(m, n)), "b": radius * rng.random(m) * rng.integers(2, size=m)}
        if bounded:
            reach = radius / np.sqrt(n) * rng.choice([0, 0.3, 1, 9], (2, n))
            constraints |= {"lower": -reach[0], "upper": reach[1] + 0.01 * radius / np.sqrt(n)}
        calls = 10 if n <= 100 else 1
        call = partial(solve_unchecked, c, Q, radius=radius, rng=rng, **constraints)
        seconds, step = measure(partial(repeat, call, calls), repeats=5, budget=0.1)
        times.append(1000 * seconds / calls)
        steps.append(step)
    on_sphere = sum(np.linalg.norm(step.x) > 0.999 * radius for step in steps)
    counts = [f"{count} of {len(steps)}" for count in (on_sphere, sum(step.status == "optimal" for step in steps))]
    dim = max(step.dim for step in steps)
    return [kind, n, m, "yes" if bounded else "no", *counts, dim, statistics.median(times), max(times)]


def repeat(call: Callable[[], Step], times: int) -> Step:
    return [call() for _ in range(times)][-1]


def main() -> None:
    report = Report("subproblem", "The trust-region subproblem", packages=["daqp", "cvxpy", "clarabel"])
    report.table(
        "Sizes met in the search loop",
        [
            "model",
            "n",
            "rows",
            "bounds",
            "on the sphere",
            "proved within 1%",
            "most rows of P",
            "median ms",
            "worst ms",
        ],
        [loop_row(*case) for case in IN_THE_LOOP],
        note=f"Random problems, without the checks of arguments. A secant model has {FACTORS} factors. "
        "Half of the rows and a quarter of the lower bounds pass through 0.",
    )
    ours = ["value", "bound", "rows of P", "seconds", "cvxpy seconds", "times faster"]
    report.table(
        "Large problems with dense rows",
        ["model", "n", "rows", "b", *ours, "blind value", "blind seconds"],
        [large_row(*case) for case in LARGE],
        note="Gaussian c and A in the unit ball, one problem a line. Values and bounds are shares of the optimum that "
        f"cvxpy finds with Clarabel. The blind projection is `guided=False` with {BLIND_ROWS} rows.",
    )
    report.write()


if __name__ == "__main__":
    main()
