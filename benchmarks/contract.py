"""The contract test: every promise of the README, on seeded combinations of the options.

python -m benchmarks.contract                 # 2,000 combinations, in about ten minutes of CPU time
python -m benchmarks.contract 1234 --count 1  # one of them again
"""

import benchmarks._harness  # noqa: F401  # isort: skip

import argparse
import io
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout

import numpy as np
from scipy import optimize
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning

from benchmarks.combinations import DECIMALS, FAILURE_EDGE, NOISE, Combination
from rtrdfo import Status
from rtrdfo._types import Array

ROW_TOLERANCE = 1e-9  # of the terms of a linear constraint, as the guide promises
GAP = 1e-4  # by which a claimed minimum of exact values may lie above the true one
NOISY_GAP = 10 * NOISE


def broken_promises(case: Combination) -> list[str]:
    """Runs the combination, and names each promise that it breaks."""
    printed = io.StringIO()
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(printed), redirect_stderr(printed):
        warnings.simplefilter("always")
        result = case.solve(case["entry"])
        calls = np.array(case.calls).reshape(-1, case["n"])
        broken = [*_check_points(case, calls), *_check_record(case, calls, result), *_check_claim(case, result)]
        broken += _check_repetition(case, result)
    is_expected = case["variables"] == "no start"  # whose middle may be outside the linear constraint
    broken += [f"warns: {each.message}" for each in caught if not (is_expected and each.category is OptimizeWarning)]
    return broken + ["prints"] * bool(printed.getvalue())


def _meets_row(case: Combination, points: Array) -> bool:
    products, allowance = points @ case.row, ROW_TOLERANCE * (np.abs(points) @ case.row + 1)
    low, high = case.row_limits
    return bool(((low - allowance <= products) & (products <= high + allowance)).all())


def _check_points(case: Combination, calls: Array) -> Iterator[str]:
    if not ((case.lower <= calls) & (calls <= case.upper)).all():
        yield "evaluates outside the bounds"
    if not _meets_row(case, calls):
        yield "evaluates outside the linear constraint"
    if (calls[:, case.is_discrete] % 1).any():
        yield "evaluates between the integers"
    repeats = len(calls) - len(np.unique(calls, axis=0))
    if not case.is_noisy and repeats > (case["noise"] == "rounded"):  # one repeat tells rounding from noise
        yield f"evaluates {repeats} points twice"


def _check_record(case: Combination, calls: Array, result: OptimizeResult) -> Iterator[str]:
    history = result.history
    points = history.x[~history.warm]
    if not result.nfev == len(calls) <= case.maxfev:
        yield f"counts {result.nfev} of {len(calls)} evaluations, with a budget of {case.maxfev}"
    if case.is_stuck and "exhausted" not in result.message:
        yield "ask gives no point, and the run is not done"
    if Counter(map(bytes, points)) != Counter(map(bytes, calls)):
        yield "the history differs from the evaluations"
    has_start = case["variables"] != "no start" and case["extra"] != "warm start"
    if has_start and not np.array_equal(points[0], case.start):
        yield "does not begin at the start"
    if case["noise"] == "declared" or not history.feasible.any():
        return
    value = result.cost if case.is_fit else result.fun
    if case.sign * value > (case.sign * history.fun[history.feasible]).min() + 1e-8:
        yield "does not return the best feasible value"
    if value not in history.fun[(history.x == result.x).all(axis=1)]:
        yield "returns a value that x did not give"


def _check_claim(case: Combination, result: OptimizeResult) -> Iterator[str]:
    if not result.success:
        return
    value = case.cost(case.residuals(result.x))
    if _violation(case, result.x) > 1e-6 or case.fails(result.x):
        yield "claims success at an infeasible point"
    elif result.status is Status.TARGET:
        # One undeclared noisy value is taken at its word.
        errors = NOISE * (1 + np.linalg.norm(case.residuals(result.x)) * case.is_fit)
        allowance = {"none": 0, "rounded": 10.0 ** (1 - DECIMALS), "declared": errors, "undeclared": np.inf}
        if value > case.target + allowance[case["noise"]]:
            yield f"claims the target {case.target:.6g} at {value:.6g}"
    elif case["noise"] == "undeclared":
        if "noise" not in result.message and not case.is_discrete.all():
            yield "claims a minimum of noisy values, and does not name the noise"
    elif (gain := value - _least_nearby(case, result.x)) > (NOISY_GAP if case.is_noisy else GAP):
        yield f"claims a minimum that is {gain:.3g} above a nearby point"


def _violation(case: Combination, x: Array) -> float:
    excess = case.limited(x) - 1
    return float(np.max(np.abs(excess) if case["nonlinear"] == "equality" else excess, initial=0.0))


def _least_nearby(case: Combination, x: Array) -> float:
    """Among the feasible neighbours in one discrete variable, and SLSQP's minimum over the continuous ones."""
    steps = np.eye(x.size)[case.is_discrete]
    candidates = [x, *(x + steps), *(x - steps)]
    if (free := ~case.is_discrete).any():
        origin = case.coordinates(x)

        def point(moves: Array) -> Array:
            return np.clip(case.variables(origin + moves @ np.eye(x.size)[free]), case.lower, case.upper)

        kinds = ["eq" if case[name] == "equality" else "ineq" for name in ("nonlinear", "linear")]
        constraints = [{"type": kinds[0], "fun": lambda moves: 1 - case.limited(point(moves))}]
        if case.row[free].any():
            constraints.append({"type": kinds[1], "fun": lambda moves: case.row_limits[1] - case.row @ point(moves)})
        if case["failures"] == "region" and free[0]:
            constraints.append({"type": "ineq", "fun": lambda moves: FAILURE_EDGE - 1e-9 - origin[0] - moves[0]})
        with warnings.catch_warnings(action="ignore"):
            found = optimize.minimize(
                lambda moves: case.cost(case.residuals(point(moves))),
                np.zeros(np.count_nonzero(free)),
                method="SLSQP",
                bounds=Bounds(-0.3, 0.3),
                constraints=constraints,
                tol=1e-12,
            )
        candidates.append(point(found.x))
    inside = (each for each in candidates if ((case.lower <= each) & (each <= case.upper)).all())
    feasible = (each for each in inside if _meets_row(case, each) and _violation(case, each) <= 1e-9)
    return min((case.cost(case.residuals(each)) for each in feasible if not case.fails(each)), default=np.inf)


def _check_repetition(case: Combination, result: OptimizeResult) -> Iterator[str]:
    """Every entry point evaluates the points of a plain call, and so does a run that was interrupted."""
    if case["entry"] == "asynchronous" or (case["entry"] == "threads" and case.is_noisy):
        return  # their course depends on the order in which values arrive
    plain = case.solve("call")
    # Points that are evaluated side by side may go on past one that reaches the target.
    count = len(plain.history) if plain.status is Status.TARGET else None
    if not np.array_equal(plain.history.x, result.history.x[:count]):
        yield "evaluates other points than a plain call with the same seed"
    elif plain.status is not result.status:
        yield f"ends as {result.status.name}, and a plain call as {plain.status.name}"


def _describe(seed: int) -> str:
    case = Combination(seed)
    try:
        broken = broken_promises(case)
    except Exception as error:
        broken = [f"raises {error!r:.200}"]
    return f"{'; '.join(broken)}: {case}" if broken else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    broken = 0
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for line in filter(None, pool.map(_describe, range(arguments.first, arguments.first + arguments.count))):
            print(line, flush=True)
            broken += 1
    print(f"{broken} of {arguments.count} combinations break a promise")
    raise SystemExit(bool(broken))


if __name__ == "__main__":
    main()
