"""A fit's own CPU time beside DFO-LS's, and the evaluations and memory of large sparse fits.

python -m benchmarks.fits    # about two minutes of CPU time; needs `pip install dfo-ls`
"""

from benchmarks._harness import Report  # isort: skip

import multiprocessing
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import rtrdfo
from rtrdfo.bench import fits
from rtrdfo.bench.solvers import SOLVERS


def own_time(solver: str, model: str) -> float:
    """In microseconds for each evaluation."""
    case, inside = fits.case("dense", model, 102, 600, 1), []
    residuals = case.residuals

    def timed(x):
        began = time.process_time()
        values = residuals(x)
        inside.append(time.process_time() - began)
        return values

    case.residuals, began = timed, time.process_time()
    SOLVERS[solver].solve(case, 1)
    return 1e6 * (time.process_time() - began - sum(inside)) / len(inside)


def large(n: int) -> list[object]:
    rng = np.random.default_rng(1)
    partner, truth = rng.permutation(n), rng.uniform(-1, 1, n)

    def simulate(x):
        return x + 0.2 * x**3 + 0.4 * np.sin(x[partner])

    data, began = simulate(truth), time.process_time()
    result = rtrdfo.least_squares(lambda x: simulate(x) - data, np.zeros(n), seed=1)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [f"{n:,}", result.nfev, float(np.abs(result.x - truth).max()), time.process_time() - began, megabytes]


def main() -> None:
    report = Report("fits", "Fits", packages=["dfo-ls"])
    rows = []
    for n in (2000, 10_000, 50_000):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            rows.append(fresh.submit(large, n).result())
    columns = ["n", "evaluations", "largest error in x", "seconds", "peak MB of the process"]
    report.table("Two parameters to a residual, with no pattern given", columns, rows)
    rows = []
    for model in fits.MODELS["dense"]:
        ours, theirs = statistics.median(own_time("rtrdfo", model) for _ in range(3)), own_time("DFO-LS", model)
        rows.append([model, ours, theirs, ours / theirs])
    note = "Microseconds for each evaluation, less the function's own time, in at most 600 evaluations."
    report.table("Dense fits of 102 parameters", ["model", "rtrdfo", "DFO-LS", "rtrdfo / DFO-LS"], rows, note)
    report.write_in_manual()


if __name__ == "__main__":
    main()
