"""Rounds of parallel evaluations needed to reach one accuracy, at widths 1, 4, 16 and 64, beside NGOpt and CMA-ES.

python -m benchmarks.width            # about four minutes of CPU time
python -m benchmarks.width --trial    # a small run, which prints its table and writes nothing
"""

from benchmarks._harness import Report  # isort: skip

import argparse
import math
import statistics
import warnings
from collections.abc import Callable, Iterator

import numpy as np

import rtrdfo
from rtrdfo._types import Array
from rtrdfo.bench.case import Objective
from rtrdfo.bench.functions import CLASSICS

WIDTHS = (1, 4, 16, 64)
FUNCTIONS = ("liarwhd", "raydan", "schwefel")  # coupled and quartic, separable, and ill-conditioned; all have minimum 0
ACCURACY = 1e-3  # of the value at the start
GRADIENTS = 50  # the budget, in units of n + 1 evaluations

# A solver yields the values of each round of at most `width` evaluations.
Solver = Callable[[Objective, Array, int, int, int], Iterator[list[float]]]


def with_rtrdfo(fun: Objective, x0: Array, width: int, budget: int, seed: int) -> Iterator[list[float]]:
    search = rtrdfo.Optimizer(x0, maxfev=budget, seed=seed, width=width)
    while not search.done:
        points = search.ask(width)
        yield (values := [fun(x) for x in points])
        search.tell(points, values)


def with_ngopt(fun: Objective, x0: Array, width: int, budget: int, seed: int) -> Iterator[list[float]]:
    import nevergrad as ng

    array = ng.p.Array(init=x0)
    array.random_state = np.random.RandomState(seed)
    search = ng.optimizers.NGOpt(array, budget=budget, num_workers=width)
    for _ in range(budget // width):
        candidates = [search.ask() for _ in range(width)]
        yield (values := [fun(candidate.value) for candidate in candidates])
        for candidate, value in zip(candidates, values, strict=True):
            search.tell(candidate, value)


def with_cma(fun: Objective, x0: Array, width: int, budget: int, seed: int) -> Iterator[list[float]]:
    """The population is the multiple of the width that is nearest the default, so that every round is full."""
    import cma

    population = width * max(round((4 + 3 * math.log(x0.size)) / width), 1)
    search = cma.CMAEvolutionStrategy(x0, 1.0, {"popsize": population, "seed": seed, "verbose": -9})
    for _ in range(budget // population):
        points = search.ask()
        values = [fun(x) for x in points]
        for first in range(0, population, width):
            yield values[first : first + width]
        search.tell(points, values)


SOLVERS: dict[str, Solver] = {"rtrdfo": with_rtrdfo, "NGOpt": with_ngopt, "CMA-ES": with_cma}


def count_rounds(solver: Solver, name: str, n: int, width: int, seed: int) -> float:
    """Infinite if the budget ends first."""
    fun, start, _ = CLASSICS[name]
    x0 = start + np.random.default_rng(seed).uniform(-0.5, 0.5, n)
    goal = ACCURACY * fun(x0)
    for rounds, values in enumerate(solver(fun, x0, width, GRADIENTS * (n + 1), seed), 1):
        if min(values) <= goal:
            return rounds
    return math.inf


def median_rounds(solver: Solver, name: str, n: int, width: int, seeds: int) -> float:
    """Once most seeds have missed the accuracy, the median is known and the others are not run."""
    counts: list[float] = []
    for seed in range(1, seeds + 1):
        counts.append(count_rounds(solver, name, n, width, seed))
        if counts.count(math.inf) > seeds / 2:
            return math.inf
    return statistics.median(counts)


def table_row(solver: str, name: str, n: int, seeds: int) -> list[object]:
    rounds = {width: median_rounds(SOLVERS[solver], name, n, width, seeds) for width in WIDTHS}
    saving = rounds[1] / rounds[16] if math.isfinite(rounds[1] + rounds[16]) else ""
    most = {width: GRADIENTS * (n + 1) // width for width in WIDTHS}
    cells = [f"{count:,}" if count < math.inf else f"> {most[width]:,}" for width, count in rounds.items()]
    return [name, solver, *cells, saving]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--trial", action="store_true", help="one seed and one function, at n = 20")
    trial = parser.parse_args().trial
    n, seeds, names = (20, 1, FUNCTIONS[:1]) if trial else (100, 5, FUNCTIONS)
    warnings.filterwarnings("ignore", module="nevergrad|cma")
    pairs = [(name, solver) for name in names for solver in SOLVERS if solver != "NGOpt" or name == names[0]]
    report = Report("width", "Rounds of parallel evaluations", packages=["nevergrad", "cma"])
    report.table(
        f"Rounds to {ACCURACY:g} of the starting value, n = {n}",
        ["function", "solver", *(f"width {width}" for width in WIDTHS), "width 1 / width 16"],
        [table_row(solver, name, n, seeds) for name, solver in pairs],
        note=f"A round evaluates up to `width` points at once. Medians of {seeds} seeds, which also draw the start. "
        f'">" means that most seeds did not get there within {GRADIENTS * (n + 1):,} evaluations. '
        "NGOpt is run on the first function only, since its own CPU time is most of this benchmark's.",
    )
    if not trial:
        report.write_in_manual()


if __name__ == "__main__":
    main()
