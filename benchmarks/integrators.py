"""Fits through `solve_ivp` at its default tolerances: their standard errors, beside those of a tight integration."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from scipy.integrate import solve_ivp

import rtrdfo

METHODS = ("RK45", "LSODA", "BDF")
TIGHT = {"method": "LSODA", "rtol": 1e-10, "atol": 1e-12}
# The rates, the first state, the true parameters, the last time, and the standard deviation of the data.
SYSTEMS = {
    "predators": (
        lambda t, y, p: [p[0] * y[0] - p[1] * y[0] * y[1], p[3] * y[0] * y[1] - p[2] * y[1]],
        *([10, 5], [1.1, 0.4, 0.4, 0.1], 20, 0.3),
    ),
    "epidemic": (
        lambda t, y, p: [-p[0] * y[0] * y[1], p[0] * y[0] * y[1] - p[1] * y[1] + p[2] * y[0]],
        *([0.99, 0.01], [0.6, 0.2, 0.005], 50, 0.01),
    ),
    "van der Pol": (
        lambda t, y, p: [y[1], p[0] * (1 - y[0] ** 2) * y[1] - p[1] * y[0] + p[2]],
        *([2, 0], [1.5, 1.0, 0.2], 10, 0.05),
    ),
}


class Calibration:
    """Both states of a system are observed at 25 times."""

    def __init__(self, system: str, method: str, seed: int) -> None:
        self._rates, self._first, truth, end, noise = SYSTEMS[system]
        self._times = np.linspace(0, end, 25)
        self._method = method
        rng, truth = np.random.default_rng(seed), np.array(truth)
        self._data = self._simulate(truth, **TIGHT) + noise * rng.standard_normal(2 * self._times.size)
        self.x0 = truth * np.exp(0.1 * rng.standard_normal(truth.size))
        self.bounds = truth / 3, truth * 3

    def residuals(self, x: np.ndarray) -> np.ndarray:
        return self._simulate(x, method=self._method) - self._data

    def tight_errors(self, x: np.ndarray, cost: float) -> np.ndarray:
        changes = [self._simulate(x + step, **TIGHT) - self._simulate(x - step, **TIGHT) for step in np.diag(1e-4 * x)]
        jacobian = np.transpose(changes) / (2e-4 * x)
        return np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)) * 2 * cost / (self._data.size - x.size))

    def _simulate(self, x: np.ndarray, **options: object) -> np.ndarray:
        solved = solve_ivp(self._rates, self._times[[0, -1]], self._first, t_eval=self._times, args=(x,), **options)
        return solved.y.ravel() if solved.success else np.full(2 * self._times.size, np.nan)


def run(system: str, method: str, seed: int) -> tuple[bool, bool, bool, float]:
    problem = Calibration(system, method, seed)
    result = rtrdfo.least_squares(problem.residuals, problem.x0, bounds=problem.bounds, seed=seed)
    is_right = bool((np.abs(result.stderr / problem.tight_errors(result.x, result.cost) - 1) <= 0.15).all())
    is_claimed = result.success and "doubtful" not in result.message
    return is_right, is_claimed and not is_right, result.nfev <= 35 * result.x.size, result.nfev / result.x.size


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    print("| method | fits | errors within 15% | wrong, with no warning | ended in 35n | median evaluations / n |")
    print("| --- | --- | --- | --- | --- | --- |")
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for method in METHODS:
            fits = np.array(list(pool.map(run, *zip(*product(SYSTEMS, [method], range(arguments.seeds)), strict=True))))
            counts = " | ".join(f"{count:.0f}" for count in fits[:, :3].sum(axis=0))
            print(f"| {method} | {len(fits)} | {counts} | {np.median(fits[:, 3]):.0f} |")


if __name__ == "__main__":
    main()
