"""Error rates of sketched least squares, and the sizes at which a sketch beats the direct method."""

from benchmarks._harness import Report, measure  # isort: skip

from functools import partial

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse

from rtrdfo import convex, projections


def nonnegative(x):
    return x >= 0


def error_rates(report, rng):
    m, n, tolerance, failure = 1000, 10, 0.1, 0.05
    even = rng.standard_normal((m, n))
    matrices = {"Gaussian": even, "ten heavy rows": np.eye(m, n) + 1e-4 * even}
    b = rng.standard_normal(m)
    cases = [(name, None, family, 500) for family in ("gaussian", "sparse", "fast") for name in matrices]
    cases += [(name, nonnegative, family, 100) for family, name in zip(("gaussian", "sparse"), matrices, strict=True)]
    table = []
    for name, restriction, family, trials in cases:
        fit = partial(convex.least_squares, matrices[name], b, restriction, tolerance=tolerance, failure=failure)
        least = fit(sketch=False).residual
        fits = [fit(projection=family, sketch=True, seed=rng) for _ in range(trials)]
        ratios = np.array([(each.residual, each.lower_bound) for each in fits]) / least
        rates = (ratios > [1 + tolerance, 1]).mean(axis=0)
        table.append([name, "x ≥ 0" if restriction else "none", family, fits[0].rows, trials, failure, *rates])
    report.table(
        "Error rates of sketched least squares",
        ["A", "restriction", "projection", "rows", "trials", "promised", "residual too large", "lower bound wrong"],
        table,
        f"A is {m} × {n} and the tolerance is {tolerance}. With no restriction the rows are the fewest that a Gaussian"
        " sketch allows, so its rate scatters around the promise, with a standard error of 0.01.",
    )


def width_rows(report, rng):
    m, n, failure, trials = 300, 60, 0.05, 100
    A = rng.standard_normal((m, n))
    b = -A @ np.linalg.solve(A.T @ A, np.ones(n))
    width = convex.gaussian_width(A, nonnegative, at=np.zeros(n), seed=rng)
    promised = convex.sketch_rows(width.value, failure=failure)
    table = []
    for rows in round(width.value**2), promised // 2, promised:
        sketches = (projections.draw("gaussian", rows, m, rng) for _ in range(trials))
        wrong = np.mean([optimize.nnls(P.apply(A), P.apply(b))[1] < 1e-8 for P in sketches])
        table.append([rows, failure if rows == promised else "-", wrong])
    report.table(
        "Rows from a width",
        ["rows", "promised", "sketch wrongly feasible"],
        table,
        f"An infeasible {m} × {n} system over x ≥ 0, in {trials} blind Gaussian sketches. The estimated width is"
        f" {width.value:.1f} ± {width.error:.1f}; the first line has its square, and the last `sketch_rows`.",
    )


def least_squares_speed(report, rng):
    cases = [(m, n, 1, None) for m, n in ((2000, 50), (20_000, 50), (20_000, 200), (20_000, 500), (40_000, 800))]
    cases += [(50_000, 200, 0.02, None), (50_000, 200, 0.1, None), (20_000, 50, 1, nonnegative)]
    cases += [(50_000, 200, 1, nonnegative)]
    table = []
    for m, n, density, restriction in cases:
        A = rng.random((m, n)) - 0.5 if density == 1 else sparse.random_array((m, n), density=density, rng=rng).tocsr()
        b = A @ rng.standard_normal(n) + rng.standard_normal(m)
        fit = partial(convex.least_squares, A, b, restriction, seed=0)
        direct, best = measure(partial(fit, sketch=False), budget=0.5)
        sketch, rough = measure(partial(fit, sketch=True), budget=0.5)
        line = [f"{m} × {n}", density, "x ≥ 0" if restriction else "none", 1e3 * direct, 1e3 * sketch, direct / sketch]
        table.append([*line, rough.rows, rough.residual / best.residual, "sketch" if fit().rows else "direct"])
    report.table(
        "Speed of least squares",
        ["A", "density", "restriction", "direct, ms", "sketch, ms", "gain", "rows", "residual ratio", "default"],
        table,
        "Default options. The direct method factors the Gram matrix, so a conic solver sees only n + 1 rows.",
    )


def plain_cvxpy(A, b):
    x = cp.Variable(A.shape[1])
    problem = cp.Problem(cp.Minimize(0), [A @ x == b, x >= 0, x <= 1])
    problem.solve(cp.CLARABEL, max_threads=1)
    return problem.status == cp.OPTIMAL


def feasibility_speed(report, rng):
    table = []
    for m, n in (50, 75), (100, 150), (200, 300), (300, 450):
        A = rng.standard_normal((m, n))
        vertex = A @ (rng.standard_normal(m) @ A > 0)
        cases = {
            "far outside": 2 * vertex,
            "just outside": 1.01 * vertex,
            "inside": A @ rng.random(n),
            "sparse solution": A[:, :2].sum(axis=1),
        }
        for label, b in cases.items():
            ask = partial(convex.feasible, A, b, lambda x: [x >= 0, x <= 1], seed=0)
            peer, expected = measure(partial(plain_cvxpy, A, b), budget=0.2)
            direct, first = measure(partial(ask, sketch=False), budget=0.2)
            sketch, second = measure(partial(ask, sketch=True), budget=0.2)
            wrong = sum(verdict.feasible != expected for verdict in (first, second))
            line = [f"{m} × {n}", label, 1e3 * peer, 1e3 * direct, 1e3 * sketch, direct / sketch]
            table.append([*line, second.rows or "-", "sketch" if ask().rows else "direct", wrong])
    report.table(
        "Speed of feasibility",
        ["A", "b", "cvxpy, ms", "direct, ms", "sketch first, ms", "gain", "rows", "default settles by", "wrong"],
        table,
        "Gaussian A, with x in the unit box. Where no sketch settles the question, the direct method follows."
        " Wrong counts verdicts unlike that of cvxpy, which is asked only for a feasible point.",
    )


def sketch_and_project(report, rng):
    table = []
    for m, n, restriction in (1000, 200, None), (200, 400, None), (150, 60, nonnegative), (60, 90, nonnegative):
        A = rng.random((m, n))
        solve = partial(convex.sketch_and_project, A, A @ rng.random(n), restriction, rows=16, seed=0, maxiter=300)
        line = [f"{m} × {n}", "x ≥ 0" if restriction else "none"]
        for guided in False, True:
            descent = solve(guided=guided)
            line.append(len(descent.residuals) if descent.proved else "over 300")
        table.append(line)
    note = "Iterations to a relative residual of 1e-6, with 16 random rows each. Uniform entries."
    report.table("Sketch-and-project", ["A", "restriction", "blind", "guided"], table, note)


def main():
    report = Report("convex", "Convex restrictions", packages=["cvxpy", "clarabel"])
    for section in error_rates, width_rows, least_squares_speed, feasibility_speed, sketch_and_project:
        section(report, np.random.default_rng(0))
    report.write()


if __name__ == "__main__":
    main()
