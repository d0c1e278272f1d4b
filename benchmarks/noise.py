"""Noise in the objective and the constraints: how near the answer is to the true minimum and to the true limits.

python -m benchmarks.noise    # a few minutes
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import rtrdfo
from benchmarks._harness import Report


class Problem(NamedTuple):
    fun: Callable
    start: np.ndarray
    budget: int
    excess: Callable | None = None  # met where it is at most zero
    noise: tuple[float, float] = (0.02, 0.02)  # of the objective, and of each constraint
    is_equality: bool = False
    bounds: Bounds | None = None
    rows: LinearConstraint | None = None


def bowl(x):
    return np.sum((x - 1) ** 2)


def problems():
    rng = np.random.default_rng(0)
    turn, faces = np.linalg.qr(rng.standard_normal((30, 30)))[0], rng.standard_normal((15, 30))
    centres, total = rng.standard_normal((6, 12)), LinearConstraint(np.ones(30), 1, 1)

    def valley(x):
        return np.geomspace(0.1, 10, 30) @ (turn @ (x - 1)) ** 2

    def ball(x):
        return x @ x - x.size / 4

    base = Problem(bowl, np.zeros(8), 1000, ball)
    return {
        "bowl in a ball": base,
        "exact objective": base._replace(noise=(0, 0.02)),
        "exact constraint": base._replace(noise=(0.02, 0)),
        "constraint not active": base._replace(excess=lambda x: x @ x - 20),
        "not active, exact objective": Problem(optimize.rosen, np.zeros(4), 1000, lambda x: x @ x - 9, (0, 0.02)),
        "equality": base._replace(is_equality=True),
        "linear objective": base._replace(fun=np.sum),
        "Rosenbrock in a disc": Problem(optimize.rosen, np.zeros(2), 500, lambda x: x @ x - 1),
        "six balls": Problem(bowl, np.full(12, 3.0), 2000, lambda x: np.linalg.norm(x - centres, axis=1) - 4),
        "volume in a box": Problem(np.sum, np.full(5, 5.0), 1000, lambda x: [61, 37, 19, 7, 1] @ x**-3 - 1,
                                   (0.05, 0.005), bounds=Bounds(1, 10)),
        "valley in a ball": Problem(valley, np.zeros(30), 3000, ball),
        "valley in a plane": Problem(valley, np.full(30, 1 / 30), 3000, rows=total),
        "valley in a simplex": Problem(valley, np.full(30, 1 / 30), 3000, bounds=Bounds(0, 1), rows=total),
        "valley in a polytope": Problem(valley, np.zeros(30), 3000, rows=LinearConstraint(faces, -1, 1)),
        "300 variables": Problem(lambda x: np.geomspace(0.1, 10, 300) @ np.log(np.cosh(x - 1)), np.zeros(300), 15_000),
        "300 in a ball": Problem(bowl, np.zeros(300), 15_000, ball),
        "1,000 variables": Problem(lambda x: np.linspace(1, 10, 1000) @ (x - 1) ** 2, np.zeros(1000), 20_000),
    }  # fmt: skip


def constraints(problem, excess):
    nonlinear = NonlinearConstraint(excess, 0 if problem.is_equality else -np.inf, 0)
    return [nonlinear] * bool(problem.excess) + [problem.rows] * bool(problem.rows)


def least(problem):
    if not (given := constraints(problem, problem.excess)):
        return problem.fun(np.ones(problem.start.size))
    options = {"bounds": problem.bounds, "constraints": given, "options": {"maxiter": 1000, "ftol": 1e-11}}
    return optimize.minimize(problem.fun, problem.start + 0.01, method="SLSQP", **options).fun


def run(problem, seed):
    """The true value, the true violation, and the error of the reported value in its own standard errors."""
    rng = np.random.default_rng(seed)

    def shaken(function, size):
        return lambda x: (value := function(x)) + size * rng.standard_normal(np.shape(value))

    given = constraints(problem, shaken(problem.excess, problem.noise[1]))
    options = {"bounds": problem.bounds, "constraints": given, "maxfev": problem.budget, "noisy": True, "seed": seed}
    result = rtrdfo.minimize(shaken(problem.fun, problem.noise[0]), problem.start, **options)
    excess = np.atleast_1d(problem.excess(result.x) if problem.excess else 0.0)
    value, error = problem.fun(result.x), result.get("stderr", {}).get("fun", np.nan)
    miss = abs(result.fun - value) / (error + 1e-12)
    return value, max(np.max(np.abs(excess) if problem.is_equality else excess), 0.0), miss


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="only the problems whose names have one of these words")
    names, rows = parser.parse_args().names, []
    for name, problem in problems().items():
        if not names or any(word in name for word in names):
            seeds = 20 if problem.budget <= 1000 else 8 if problem.budget <= 3000 else 2
            values, violations, misses = np.array([run(problem, seed) for seed in range(seeds)]).T
            gaps = np.abs(values - least(problem))
            figures = np.median(gaps), gaps.max(), violations.max(), f"{np.count_nonzero(misses < 2)} of {seeds}"
            rows.append([name, problem.start.size, problem.budget, "{:g}, {:g}".format(*problem.noise), *figures])
            print(*(f"{cell:.2g}" if isinstance(cell, float) else cell for cell in rows[-1]), sep=" | ", flush=True)
    if not names:
        report = Report("noise", "Noise")
        columns = ["problem", "n", "budget", "noise", "median gap", "worst gap", "worst violation", "covered"]
        note = (
            "The noise is Gaussian, with these deviations in the objective and in each nonlinear constraint. Gaps and "
            'violations are the true ones at the answer. "Covered" counts the seeds whose `fun` is within two standard '
            "errors of the true value."
        )
        report.table("Distance from the true minimum", columns, rows, note)
        report.write_in_manual()


if __name__ == "__main__":
    main()
