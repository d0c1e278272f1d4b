"""The solver's own CPU time for each evaluation, and its memory, beside NGOpt and COBYQA.

python -m benchmarks.overhead    # about five minutes of CPU time
"""

from benchmarks._harness import Report  # isort: skip

import multiprocessing
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import optimize

import rtrdfo
from rtrdfo._types import Array
from rtrdfo.bench import families
from rtrdfo.bench.case import Case, Objective

SEEDS = range(1, 6)
LIMITS = 50
FUNCTIONS = ("dixon-price", "raydan", "schwefel", "wood", "powers")  # one for each seed


class Cost(NamedTuple):
    microseconds: float  # for each evaluation
    megabytes: float  # the peak of the whole process


class BudgetSpentError(Exception):
    pass


def with_rtrdfo(fun: Objective, case: Case, seed: int) -> None:
    rtrdfo.minimize(fun, case.x0, bounds=case.bounds, constraints=case.constraints, maxfev=case.budget, seed=seed)


def with_ngopt(fun: Objective, case: Case, seed: int) -> None:
    import nevergrad as ng

    array = ng.p.Array(init=case.x0)
    array.random_state = np.random.RandomState(seed)
    ng.optimizers.NGOpt(array, budget=case.budget).minimize(fun)


def with_cobyqa(fun: Objective, case: Case, seed: int) -> None:
    limits = {"bounds": case.bounds, "constraints": case.constraints}
    optimize.minimize(fun, case.x0, method="COBYQA", options={"maxfev": case.budget}, **limits)


def limited(name: str, n: int, budget: int, seed: int) -> Case:
    """In a box, under curved limits of which the start violates some. Their time counts as the solver's own."""
    plain, rng = families.smooth(name, n, "rotated", budget, seed), np.random.default_rng(seed)
    slopes, curvatures = rng.standard_normal((LIMITS, n)) / n**0.5, rng.random((LIMITS, n)) / n
    centre = plain.x0 + rng.uniform(-1, 1, n)

    def outputs(x: Array) -> Array:
        return np.exp(slopes @ (x - centre)) + curvatures @ (x - centre) ** 2

    box, limits = np.column_stack([centre - 3, centre + 3]), optimize.NonlinearConstraint(outputs, -np.inf, 2)
    return Case(plain.fun, plain.x0, budget=budget, bounds=box, constraints=limits)


def build(kind: str, n: int, budget: int, seed: int) -> Case:
    name = FUNCTIONS[seed - 1]
    if kind == "limits":
        return limited(name, n, budget, seed)
    if kind == "free":
        return families.smooth(name, n, "sparse", budget, seed)
    return families.walled(name, n, "polytope" if kind == "polytope" else "simplex", budget, seed)


def run(solver: Callable[[Objective, Case, int], None], kind: str, n: int, budget: int, seed: int) -> Cost:
    """The clock starts at the first evaluation, so that imports do not count."""
    warnings.simplefilter("ignore")
    case, count, own, left = build(kind, n, budget, seed), 0, 0.0, 0.0

    def fun(x: Array) -> float:
        nonlocal count, own, left
        own += time.process_time() - left if count else 0.0
        if count == budget:
            raise BudgetSpentError
        value, count = case.fun(x), count + 1
        left = time.process_time()
        return value

    with suppress(BudgetSpentError):
        solver(fun, case, seed)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    return Cost(1e6 * own / count, peak)


def cost(solver: Callable[[Objective, Case, int], None], kind: str, n: int, budget: int, seeds: range = SEEDS) -> Cost:
    """The median time and the largest memory, with a new process for each run."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        costs = [pool.submit(run, solver, kind, n, budget, seed).result() for seed in seeds]
    return Cost(statistics.median(each.microseconds for each in costs), max(each.megabytes for each in costs))


def compare(peer: Callable[[Objective, Case, int], None], kind: str, n: int, budget: int) -> list[object]:
    ours, theirs = (cost(solver, kind, n, budget).microseconds for solver in (with_rtrdfo, peer))
    return [f"{n:,}", f"{budget:,}", ours, theirs, ours / theirs]


def main() -> None:
    report = Report("overhead", "The solver's own cost", packages=["nevergrad"])
    note = (
        f"Microseconds for each evaluation, less the function's own time. Medians of {len(SEEDS)} functions and seeds."
    )
    columns = ["n", "budget", "rtrdfo", "peer", "rtrdfo / peer"]
    sizes = ((100, 5000), (1000, 5000), (10_000, 3000))
    report.table("Beside NGOpt", columns, [compare(with_ngopt, "free", *size) for size in sizes], note)
    sizes = ((4, 200), (10, 500))
    report.table("Beside COBYQA, few variables", columns, [compare(with_cobyqa, "free", *size) for size in sizes])
    report.table(f"Beside COBYQA, {LIMITS} nonlinear limits", columns, [compare(with_cobyqa, "limits", 20, 400)])
    report.table(
        "Beside COBYQA, 150 dense rows",
        columns,
        [compare(with_cobyqa, "polytope", 300, 630)],
        "COBYQA's first 601 points are its starting design, so this budget holds few of its steps and flatters it.",
    )
    rows = [(kind, n, cost(with_rtrdfo, kind, n, budget)) for kind, n, budget in LARGE]
    base = rows[0][2].microseconds
    report.table(
        "Large problems, 3,000 evaluations",
        ["constraints", "n", "µs for each evaluation", "over the first row", "peak MB of the process"],
        [[kind, f"{n:,}", each.microseconds, each.microseconds / base, each.megabytes] for kind, n, each in rows],
    )
    report.write_in_manual()


LARGE = (("free", 10_000, 3000), ("free", 100_000, 3000), ("simplex", 10_000, 3000))

if __name__ == "__main__":
    main()
