"""What `make demo` runs: fits a robot's path of 9,999 parameters beside other solvers, and saves a plot as demo.png."""

import time
from contextlib import suppress
from importlib.util import find_spec

import numpy as np
from matplotlib.figure import Figure
from scipy import optimize, sparse

import rtrdfo
from problems.survey import POSES, Survey

PLOT = "demo.png"
BUDGET = 200


class BudgetSpentError(Exception):
    pass


def with_rtrdfo(residuals, survey):
    return rtrdfo.least_squares(residuals, survey.start(), maxfev=BUDGET, seed=1).x


def with_scipy(residuals, survey):
    return optimize.least_squares(residuals, survey.start()).x


def with_scipy_told(residuals, survey):
    ends = np.column_stack([np.append(survey.begin, 0), np.append(survey.end, 0)])
    graph = sparse.coo_array((np.ones(ends.size), (np.arange(ends.size) // 2, ends.ravel())))
    return optimize.least_squares(residuals, survey.start(), jac_sparsity=sparse.kron(graph, np.ones((3, 3)))).x


def with_nevergrad(residuals, survey):
    import nevergrad as ng

    optimizer = ng.optimizers.NGOpt(ng.p.Array(init=survey.start()).set_mutation(sigma=1e-4), budget=BUDGET)
    return optimizer.minimize(lambda x: np.sum(residuals(x) ** 2)).value


def race(solve, survey):
    """The best chi-square after each evaluation, and the answer if there was one within the budget."""
    values, answer = [], None

    def residuals(x):
        if len(values) == BUDGET:
            raise BudgetSpentError
        values.append(np.sum((misses := survey.residuals(x)) ** 2))
        return misses

    with suppress(BudgetSpentError):
        answer = solve(residuals, survey)
    return np.minimum.accumulate(values), answer


def plot(survey, curves, answer):
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    path, progress = figure.subplots(ncols=2)
    path.plot(*survey.start().reshape(-1, 3).T[:2], color="0.7", linewidth=1, label="start: dead reckoning")
    path.plot(*answer.reshape(-1, 3).T[:2], linewidth=1, label="fitted by rtrdfo")
    path.set(title=f"A path of {answer.size:,} parameters", xlabel="metres", ylabel="metres", aspect="equal")
    path.legend(loc="center")
    for (name, curve), style in zip(curves.items(), ("-", "-", "--", ":"), strict=False):
        progress.semilogy(np.arange(1, curve.size + 1), curve, style, drawstyle="steps-post", linewidth=2, label=name)
    progress.set(title="Best fit so far", xlabel="evaluations", ylabel="chi-square", xlim=(0, BUDGET))
    progress.grid(alpha=0.3)
    progress.legend()
    figure.savefig(PLOT, dpi=110)


def main(poses=POSES):
    survey = Survey(poses)
    n, m = survey.start().size, survey.residuals(survey.start()).size
    solvers = {"rtrdfo": with_rtrdfo, "SciPy": with_scipy, "SciPy, told the pattern": with_scipy_told}
    solvers |= {"nevergrad": with_nevergrad} if find_spec("nevergrad") else {}
    print(f"Fitting {n:,} parameters to {m:,} measurements, without derivatives, in at most {BUDGET} evaluations.")
    print(f"A right fit has a chi-square near {m - n:,}.\n\n{'':24}{'evaluations':>12}{'chi-square':>16}{'seconds':>9}")
    curves, answers = {}, {}
    for name, solve in solvers.items():
        began = time.perf_counter()
        curves[name], answers[name] = race(solve, survey)
        print(f"{name:24}{curves[name].size:12}{curves[name][-1]:16,.1f}{time.perf_counter() - began:9.1f}", flush=True)
    plot(survey, curves, answers["rtrdfo"])
    print(f"\nThe plot is in {PLOT}.")


if __name__ == "__main__":
    main()
