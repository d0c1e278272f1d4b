"""What each part of the method earns: the accuracy that is lost when it alone is switched off.

    python -m benchmarks.ablation                 # about 35 minutes of CPU time
    python -m benchmarks.ablation --only bundle   # prints the rows whose names have that word, and writes nothing

The designs need ngspice, nec2c and the `designs` extra.
"""

from benchmarks._harness import Report  # isort: skip

import argparse
import math
import random
import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from scipy import stats
from scipy.optimize import NonlinearConstraint

import rtrdfo
from benchmarks.ablation_cases import NOTE, UNDECLARED, builders
from rtrdfo.bench.case import Case
from rtrdfo.bench.designs import DESIGNS
from rtrdfo.search.local.model import Evidence
from rtrdfo.search.local.surrogate import Surrogate
from rtrdfo.subproblem.internal import solve_unchecked

SEEDS = range(1, 6)
SLOW_SUITES = ("smooth1000", "spheres")
CHECKPOINTS = np.array([0.1, 0.25, 0.5, 1.0])
MOST_DIGITS = 8
DESIGN_SEEDS = range(1, 3)
MOST_DESIGN_DIGITS = 3


class Part(NamedTuple):
    """A part of the method, the suite that it is for, and how to switch it off."""

    name: str
    suite: str | None
    patches: Mapping[str, Any] = {}  # attributes in rtrdfo.search
    options: Mapping[str, Any] = {}
    meets_designs: bool = False  # it can come into play on the designs


def _nothing(*_: object) -> Any:
    yield from ()


def _never(*_: object, **__: object) -> Any:
    yield from ()
    return False


def _no_model(_: object, state: Any) -> Any:
    yield from ()
    return Surrogate(np.zeros((state.outputs.size, state.region.n)), None)


def _no_more_reduction(*_: object) -> Any:
    yield from ()
    return Evidence.REDUCTION_WITHIN_ERROR


def _shared(name: str, suite: str | None, patches: Mapping[str, Any]) -> Part:
    return Part(name, suite, patches, meets_designs=True)


def _unlearned(shapes: Any) -> Any:
    even = np.ones(shapes._moved.size)
    return [even] if shapes.measured is None else [shapes.measured, even]


def _unprojected(c: np.ndarray, *arguments: Any, **options: Any) -> Any:
    return solve_unchecked(c, *arguments, **options | {"tol": 1e-9, "dim": c.size, "directions": np.eye(c.size)})


def _identities(_: object, data: Any, __: object) -> np.ndarray:
    return np.zeros(data.values.size)


def _none_stated(state: Any) -> np.ndarray:
    return np.zeros(state.region.n, bool)


def _hashed(_: object, places: np.ndarray) -> np.ndarray:
    return np.sin(1e4 * places.sum(axis=1))


INTERPOLANT, KRIGING = "local.models.kriging.interpolant", "local.models.kriging.model"
AVERAGING = "local.models.gauss_newton.averaged.AveragedGaussNewton"
CHECKS_SCALES = ("local.loop", "local.termination.remedies", "local.models.choice", "local.models.interpolation.design")
PARTS = (
    Part("quadratic surrogate, against a linear one", "smooth100", options={"model": "linear"}),
    Part("line search beyond the first reduction", "smooth100", {"local.steps.line_search.MIN_TRIAL_WORTH": math.inf}),
    Part(
        "measured quadratic in a few directions", "smooth100", {"local.models.quasi_newton.model.DIRECTIONS_FACTOR": 0}
    ),
    Part("learned diagonal", "linear200", {"local.models.quasi_newton.diagonal.DiagonalEstimates.ranked": _unlearned}),
    Part("measured diagonal", "scaled", {"local.models.choice.UNEVEN_CURVATURE_RATIO": math.inf}),
    Part(
        "short first trial, and no extension past a steep slope",
        "clusters",
        {"local.steps.line_search.MAX_FIRST_MOVE": 1e99, "local.steps.line_search.MIN_LINEAR_SHARE": 0},
    ),
    Part("no probes for variables held by a bound", "boxes", {"local.models.quasi_newton.model.MAX_SKIPPED_PROBES": 0}),
    Part(
        "tests of rank that end a random subspace",
        "smooth1000",
        {
            "local.models.subspace.rank.MAX_LOW_RANK": math.inf,
            "local.models.subspace.rank.MIN_GRADIENT_DECAY": math.inf,
        },
    ),
    Part("undoing a subspace that is soon outgrown", "smooth:300", {"local.models.subspace.model.MAX_UNDONE_COST": 0}),
    Part(
        "coarse grids",
        "ordered",
        {
            "local.models.quasi_newton.multigrid.MIN_GRID_SIZE": math.inf,
            "local.models.quasi_newton.multigrid.GRID_TOLERANCE": 0,
        },
    ),
    Part("least-change interpolation", "smooth:5", {"local.models.choice.MAX_INTERPOLATION_DIMENSION": 0}),
    Part("stochastic model under noise", "noisy", {"local.models.choice._is_noisy": lambda _: False}),
    Part("its width set by the measured bias", "noisy", {"local.models.stochastic.width.RISE_RANGE": (30.0, 30.0)}),
    Part("the same model on rugged functions", "bbob:20", {"local.models.choice._find_trend": _nothing}),
    Part("descents that start from the archive", "small boxes", {"local.models.interpolation.design.ARCHIVE_REACH": 0}),
    Part("restarts", "bbob:3", options={"restarts": False}, meets_designs=True),
    _shared("kriging of each output, against differences", "spheres", {"local.models.choice.MAX_KRIGING_DIMENSION": 0}),
    _shared("its relevance of each variable", None, {f"{INTERPOLANT}.MIN_RELEVANCE": 1e9}),
    _shared("its transforms", None, {f"{INTERPOLANT}.Interpolant._choose_transforms": _identities}),
    _shared("its shape of the trust region", None, {f"{KRIGING}.RADIUS_POWER": 0}),
    _shared("its radius held to the spacing of the points", None, {f"{KRIGING}.MIN_RADIUS_SHARE": 0}),
    Part("its geometry steps", "barriers", {f"{KRIGING}.KrigingModel._improve_geometry": lambda *_: []}),
    _shared(
        "its steps along the constraints", "spheres", {"local.steps.sqp.follow_constraints": lambda *each: each[2]}
    ),
    _shared("its backtracking", None, {"local.steps.propose.BACKTRACKING_FACTORS": ()}),
    _shared("switching to differences and back", "spheres", {"local.models.selection.GRADIENTS_PER_PERIOD": math.inf}),
    Part("the same, where it finds noise", UNDECLARED, {"local.models.selection.GRADIENTS_PER_PERIOD": math.inf}),
    _shared("printed digits", "rounded", {"local.noise_level.Noise.read": lambda *_: None}),
    _shared("feasibility restoration", "spheres", {"local.steps.restoration.MAX_TRIALS": 0}),
    _shared("giving up in an infeasible basin", "ridges", {"local.termination.infeasibility.MAX_IDLE_STEPS": math.inf}),
    Part("restart beyond the start", "ridges", {"strategies.perturbation.REFLECTION_SHARE": -1.0}),
    _shared("check of scales", "odd units", {f"{module}.check_scales": _never for module in CHECKS_SCALES}),
    _shared("trust in stated scales", None, {"local.state.State.has_stated_scale": property(_none_stated)}),
    _shared("bundle model", "kinked", {"local.models.choice.MIN_BUNDLE_BUDGET": math.inf}),
    _shared("hidden constraints", "failing", {"local.steps.hidden_constraints.HiddenConstraints.watch": _nothing}),
    Part(
        "Gaussian process, against random candidates",
        "mixed",
        {"strategies.bayesian.acquisition.Acquisition.score": _hashed},
    ),
    Part("poll", "integers", {"strategies.mixed_integer.poll": _never}),
    Part("its combinations of steps", "integers", {"strategies.poll._combine": _nothing}),
    Part("racing under noise", "noisy integers", {"strategies.mixed_integer.race": _never}),
    Part(
        "Dennis-Gay-Welsch term", "misfits", {"local.models.gauss_newton.curvature.LARGE_RESIDUAL_REDUCTION": -math.inf}
    ),
    Part("dense rows beside sparse ones", "totals", {"local.derivatives.jacobian.choice.GROUP_TESTING_COST": math.inf}),
    Part("the same, beside a weak prior", "priors", {"local.derivatives.jacobian.choice.GROUP_TESTING_COST": math.inf}),
    Part(
        "averaged Jacobians", "noisy fits", {f"{AVERAGING}.build": _no_model, f"{AVERAGING}.update": _no_more_reduction}
    ),
    Part(
        "wide differences for a rough fit",
        "integrators",
        {"local.derivatives.jacobian.principal_axes.MAX_CHECKED_SIZE": 0},
    ),
)

PROJECTIONS = (
    Part(
        "random subspace, against gradients, where few directions matter",
        "hidden:500",
        {"local.models.choice.MAX_GRADIENT_DIMENSION": math.inf},
    ),
    Part("the same, where all of them do", "smooth:300", {"local.models.choice.MAX_GRADIENT_DIMENSION": math.inf}),
    Part(
        "group testing, against differences",
        "fit-sparse:200",
        {"local.derivatives.jacobian.choice.MIN_SKETCHED_SIZE": math.inf},
    ),
    Part(
        "a fit's projection, against differences",
        "fit-wide:200",
        {"local.derivatives.jacobian.choice.MIN_SKETCHED_SIZE": math.inf},
    ),
    Part(
        "a step in a grown P, against the whole space",
        "linear32",
        {"local.steps.subproblem.solve_unchecked": _unprojected},
    ),
    Part("a step in a grown P, against a purely random one", "smooth100", options={"guided": False}),
)
ALL = (*PARTS, *PROJECTIONS)


def contests(suite: str) -> list[tuple[str, int]]:
    """Every case with every seed, or 40 of those pairs; 80 where the functions are many."""
    pairs = [(name, seed) for name in sorted(builders(suite)) for seed in SEEDS]
    return random.Random(suite).sample(pairs, min(len(pairs), 40 if suite in SLOW_SUITES or len(pairs) < 80 else 80))


@contextmanager
def switched_off(part: Part) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        for target, value in part.patches.items():
            stack.enter_context(patch(f"rtrdfo.search.{target}", value))
        yield


def at_checkpoints(best: np.ndarray, budget: int) -> np.ndarray:
    return best[np.minimum(CHECKPOINTS * budget, best.size).astype(int) - 1]


def run(suite: str, index: int | None, name: str, seed: int) -> tuple[float, list[float]]:
    """The first feasible value, and the best at each checkpoint, with the part of that index switched off."""
    part, case = Part("", suite) if index is None else ALL[index], builders(suite)[name](seed)
    options = {"noisy": case.noisy and suite != UNDECLARED, "maxfev": case.budget, "seed": seed, **part.options}
    with switched_off(part):
        if space := case.space:
            result = rtrdfo.minimize(lambda params: case.fun(space.vector(params)), space, **options)
        else:
            solve, fun = (rtrdfo.least_squares, case.residuals) if case.residuals else (rtrdfo.minimize, case.fun)
            result = solve(fun, case.x0, bounds=case.bounds, constraints=case.constraints, **options)
    if case.true_fun:
        return case.true_fun(case.x0), [case.true_fun(result.x)]
    best = result.history.best_so_far
    return best[np.isfinite(best).argmax()], at_checkpoints(best, case.budget)


def run_design(indices: Sequence[int], name: str, seed: int) -> np.ndarray:
    """The best values at the checkpoints, for the whole method and without each part. Runs share their simulations."""
    design = DESIGNS[name](seed)
    simulate = cache(lambda items: design.simulate(dict(items)) or math.nan)
    problem = {"objective": design.objective, "limits": design.limits, "maxfev": design.budget, "seed": seed}
    values = []
    for part in (Part("", None), *(ALL[index] for index in indices)):
        with switched_off(part):
            result = rtrdfo.minimize(lambda p: simulate(tuple(p.items())), design.space, **problem, **part.options)
        values.append(at_checkpoints(result.history.best_so_far, design.budget))
    return np.array(values)


def digits(*runs: tuple[float, list[float]], case: Case) -> list[float]:
    """Of the way from the start to the known minimum, or else to the least value found, averaged over checkpoints."""
    starts, values = np.array([start for start, _ in runs]), np.array([values for _, values in runs])
    least = values.min() if case.minimum is None else case.minimum
    if any(isinstance(each, NonlinearConstraint) for each in case.constraints):
        # what a point gains by violating them within the tolerance is no accuracy
        least += 1e-5 * max(1.0, abs(least))
    span = starts[np.isfinite(starts)].max(initial=-math.inf) - least
    if not span > 0:
        return [0.0] * len(runs)
    return list(-np.log10(np.clip((values - least) / span, 10.0**-MOST_DIGITS, 1)).mean(axis=1))


def interval(differences: np.ndarray) -> str:
    margin = stats.t.ppf(0.975, differences.size - 1) * stats.sem(differences)
    return f"{differences.mean():+.2f} ± {margin:.2f}"


def earnings_on_designs(pool: Executor, indices: Sequence[int]) -> dict[int, str]:
    if not indices:
        return {}
    names, seeds = zip(*((name, seed) for name in DESIGNS for seed in DESIGN_SEEDS), strict=True)
    values = np.array(list(pool.map(partial(run_design, indices), names, seeds)))
    values = values.reshape(len(DESIGNS), len(DESIGN_SEEDS), -1, CHECKPOINTS.size)
    least = values.min(axis=(1, 2, 3), keepdims=True)
    scores = -np.log10(np.clip(values / least - 1, 10.0**-MOST_DESIGN_DIGITS, 1)).mean(axis=3).reshape(len(names), -1)
    return {index: interval(scores[:, 0] - scores[:, 1 + column]) for column, index in enumerate(indices)}


def earnings(pool: Executor, index: int, whole: dict[str, list[Any]]) -> list[object]:
    """`whole` keeps the runs of the whole method on each suite."""
    if (suite := ALL[index].suite) is None:
        return ["", "", "", ""]
    cases, seeds = zip(*contests(suite), strict=True)
    if suite not in whole:
        whole[suite] = list(pool.map(partial(run, suite, None), cases, seeds))
    without = pool.map(partial(run, suite, index), cases, seeds)
    built = [builders(suite)[case](seed) for case, seed in contests(suite)]
    on, off = np.transpose([digits(*pair, case=case) for *pair, case in zip(whole[suite], without, built, strict=True)])
    return [suite, on.size, f"{on.mean():.2f}", interval(on - off)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--only", action="append", help="a word in the names of the parts to measure")
    arguments = parser.parse_args()
    chosen = [i for i, part in enumerate(ALL) if not arguments.only or any(w in part.name for w in arguments.only)]
    rows, whole = [], {}
    with ProcessPoolExecutor(arguments.jobs) as pool:
        on_designs = earnings_on_designs(pool, [index for index in chosen if ALL[index].meets_designs])
        for index in chosen:
            rows.append([ALL[index].name, *earnings(pool, index, whole), on_designs.get(index, "")])
            print(*rows[-1], sep=" | ", flush=True)
    if arguments.only:
        return
    report = Report("ablation", "What each part earns", packages=["coco-experiment", "optiprofiler"])
    columns = ["part", "suite", "runs", "digits with it", "digits that it earns", "on the designs"]
    report.table(
        "Digits of accuracy",
        columns,
        rows[: len(PARTS)],
        f"A run's digits are -log10 of the share of the possible decrease that is left, at most {MOST_DIGITS}, "
        "averaged over 10, 25, 50 and 100% of the budget; a noisy run's are those of the returned point. Where the "
        "minimum is not known, the lower of the two final values stands in for it. The runs are paired, and drawn from "
        f"a suite's cases and {len(SEEDS)} seeds; ± is the 95% interval. On the ten `designs`, from "
        f"{len(DESIGN_SEEDS)} starts each, digits are those of the least value of any run, at most "
        f"{MOST_DESIGN_DIGITS}; that column is empty for a part that is for other problems. "
        f"The suites that `rtrdfo bench` lacks are these:\n\n{NOTE}",
    )
    note = "The same measure, for each place where [the method](method.md#where-random-projection-works) projects."
    report.table("What random projection earns", columns[:-1], [row[:-1] for row in rows[len(PARTS) :]], note)
    report.write_in_manual()


if __name__ == "__main__":
    main()
