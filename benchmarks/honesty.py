"""How often a success is false, and how many awkward problems are solved, beside COBYQA and Nelder-Mead.

python -m benchmarks.honesty    # about half an hour of CPU time, most of it COBYQA's
"""

from benchmarks._harness import Report  # isort: skip

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import optimize

import rtrdfo
from benchmarks.disguises import EXTRAS, SOLVED, disguise

FIRST = 1000  # the method was developed on lower numbers
COUNTS = {"rtrdfo": 240, "COBYQA": 40, "Nelder-Mead": 240}


def run(solver: str, extra: str, number: int) -> tuple[bool, bool, bool]:
    """Whether the problem is kinked, was solved, and was reported a success."""
    problem = disguise(number, extra)
    with warnings.catch_warnings(action="ignore"):
        if solver == "rtrdfo":
            result = rtrdfo.minimize(problem.fun, problem.x0, maxfev=problem.budget, seed=number, **problem.limits)
        else:
            options = {"maxfev": problem.budget}
            result = optimize.minimize(problem.fun, problem.x0, method=solver, options=options, **problem.limits)
        return problem.is_kinked, problem.gap(result.x) <= SOLVED, bool(result.success)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int)
    rows = []
    with ProcessPoolExecutor(parser.parse_args().jobs) as pool:
        for extra in EXTRAS:
            for solver, count in COUNTS.items():
                if solver == "Nelder-Mead" and "linear" in extra:
                    continue
                runs = pool.map(partial(run, solver, extra), range(FIRST, FIRST + count))
                kinked, solved, success = np.array(list(runs)).T
                shares = [success & ~solved, solved[~kinked], solved[kinked], success[solved & ~kinked]]
                rows.append([extra, solver, count, *(f"{100 * each.mean():.1f}" for each in shares)])
                print(*rows[-1], sep=" | ", flush=True)
    report = Report("honesty", "False successes")
    report.table(
        "Problems in disguise, in percent",
        [
            "with",
            "solver",
            "problems",
            "false successes",
            "smooth solved",
            "kinked solved",
            "solved smooth that succeed",
        ],
        rows,
        "Each problem has 2 to 25 variables, one known minimum and a budget of 200n. Units run from 1e-13 to 1e11, and "
        "the start is zero, of the right size, or up to 1e8 units from zero. Half are smooth: rotated quadratics and "
        "gently nonconvex bowls. Half are kinked: 1-norms and maximum norms. Solved means within 1e-3 of the first "
        "gap. Limits are active at the minimum. COBYQA, for its own cost, gets only the first problems.",
    )
    report.write_in_manual()


if __name__ == "__main__":
    main()
