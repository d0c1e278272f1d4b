"""What each part of the method earns: the accuracy that is lost when it alone is switched off.

python -m benchmarks.ablation    # about ten minutes of CPU time
"""

from benchmarks._harness import Report  # isort: skip

import argparse
import math
import random
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from scipy import signal, stats
from scipy.optimize import NonlinearConstraint

import rtrdfo
from problems import lennard_jones
from rtrdfo.bench import families
from rtrdfo.bench.case import Case
from rtrdfo.bench.functions import CLASSICS
from rtrdfo.bench.suites import SUITES, family_suite
from rtrdfo.subproblem.internal import solve_unchecked

SEEDS = range(1, 6)
CHECKPOINTS = np.array([0.1, 0.25, 0.5, 1.0])
MOST_DIGITS = 8


class Part(NamedTuple):
    name: str
    suite: str
    patches: Mapping[str, Any] = {}  # attributes in rtrdfo.search
    options: Mapping[str, Any] = {}


def _nothing(*_: object) -> Any:
    yield from ()


def _unlearned(shapes: Any) -> Any:
    even = np.ones(shapes._moved.size)
    return [even] if shapes.measured is None else [shapes.measured, even]


def _unprojected(c: np.ndarray, *arguments: Any, **options: Any) -> Any:
    return solve_unchecked(c, *arguments, **options | {"tol": 1e-9, "dim": c.size, "directions": np.eye(c.size)})


PARTS = (
    Part("quadratic surrogate, against a linear one", "smooth100", options={"model": "linear"}),
    Part("line search beyond the first gain", "smooth100", {"step.line.WORTH": math.inf}),
    Part("measured quadratic in a few directions", "smooth100", {"models.secant.fitter.SUBSPACE": 0}),
    Part("learned diagonal", "linear200", {"models.secant.diagonal.Diagonals.ranked": _unlearned}),
    Part("measured diagonal", "scaled", {"models.choice.UNEVEN": math.inf}),
    Part(
        "short first trial, and no extension past a wall",
        "clusters",
        {"step.line.FIRST_MOVE": 1e99, "step.line.SPENT": 0},
    ),
    Part("no probes for variables held by a bound", "boxes", {"models.secant.fitter.REST": 0}),
    Part(
        "tests of rank that end a sketch",
        "smooth1000",
        {"models.sketch.rank.LOW": math.inf, "models.sketch.rank.FALL": math.inf},
    ),
    Part("undoing a sketch that is soon outgrown", "smooth:300", {"models.sketch.fitter.BRIEF": 0}),
    Part("coarse grids", "ordered", {"models.secant.coarse.FEWEST": math.inf, "models.secant.coarse.CLOSE": 0}),
    Part("landing on nonlinear constraints", "spheres", {"step.landing.TRIES": 0}),
    Part("interpolation", "smooth:5", {"models.choice.FEW": 0}),
    Part(
        "curvature of nonlinear constraints",
        "spheres",
        {"step.refine._correction": _nothing},
    ),
    Part("pooled wide probes under noise", "noisy", {"models.choice._is_noisy": lambda _: False}),
    Part("their width set by the measured bias", "noisy", {"models.wide.width.RISES": (30.0, 30.0)}),
    Part("wide probes on rugged functions", "bbob:20", {"models.choice._find_trend": _nothing}),
    Part("restarts", "bbob:3", options={"restarts": False}),
)

PROJECTIONS = (
    Part("sketch, against gradients, where few directions matter", "hidden:500", {"models.choice.MANY": math.inf}),
    Part("the same, where all of them do", "smooth:300", {"models.choice.MANY": math.inf}),
    Part("group testing, against differences", "fit-sparse:200", {"models.gauss_newton.ways.SMALL": math.inf}),
    Part("a fit's projection, against differences", "fit-wide:200", {"models.gauss_newton.ways.SMALL": math.inf}),
    Part("a step in a grown P, against the whole space", "linear32", {"step.subproblem.solve_unchecked": _unprojected}),
    Part("a step in a grown P, against a purely random one", "smooth100", options={"guided": False}),
)
ALL = (*PARTS, *PROJECTIONS)


def cluster(shake: float, seed: int) -> Case:
    sites, rng = lennard_jones.SITES, np.random.default_rng([seed, round(100 * shake)])
    start = sites + lennard_jones.BOND * rng.uniform(-shake, shake, sites.shape)
    return Case(lennard_jones.energy, start.ravel(), budget=50 * sites.size)


def scaled(name: str, seed: int) -> Case:
    plain = families.smooth(name, 100, "rotated", 5000, seed)
    factors = 10 ** np.random.default_rng([seed, *name.encode()]).uniform(-1, 1, 100)
    return Case(lambda x: plain.fun(plain.x0 + factors * (x - plain.x0)), plain.x0, budget=5000, minimum=plain.minimum)


def on_sphere(name: str, n: int, seed: int) -> Case:
    plain = families.smooth(name, n, "rotated", 50 * n, seed)
    sphere = NonlinearConstraint(lambda x: x @ x, plain.x0 @ plain.x0, plain.x0 @ plain.x0)
    return Case(plain.fun, plain.x0, budget=50 * n, constraints=[sphere])


def ordered(kind: str, n: int, seed: int) -> Case:
    """The variables are the time steps of a control, or the cells of a rod."""
    rng, t = np.random.default_rng([seed, n]), (np.arange(n) + 0.5) / n
    pace, phase = rng.uniform(3, 9), rng.uniform(0, 6)
    aim = np.sin(pace * t + phase)

    def cart(force: np.ndarray) -> float:
        speed = np.cumsum(force) / n
        return np.mean((np.cumsum(speed) / n - aim / 10) ** 2) + 1e-4 * np.mean(force**2) + speed[-1] ** 2 / 10

    def tank(feed: np.ndarray) -> float:
        level = signal.lfilter([5 / n], [1, 5 / n - 1], np.tanh(feed + 0.3 * aim))
        return np.mean(np.log(np.cosh(3 * level - aim))) + 0.01 * np.mean(feed**2)

    def rod(conductance: np.ndarray) -> float:
        heat = np.cumsum(np.exp(-conductance) * (1 + t) - np.exp(aim) * (1 + t)) / n
        return np.mean(heat**2) + 1e-4 * np.mean(conductance**2)

    bounds = [(-1.5, 1.5)] * n if kind == "tank" else None
    return Case(locals()[kind], np.zeros(n), budget=min(20 * n, 3000), bounds=bounds)


def builders(suite: str) -> Mapping[str, Callable[[int], Case]]:
    if suite == "ordered":
        return {f"{kind}-{n}": partial(ordered, kind, n) for kind in ("cart", "tank", "rod") for n in (40, 150, 3000)}
    if suite == "clusters":
        return {str(shake): partial(cluster, shake) for shake in (0.1, 0.15, 0.2, 0.25)}
    if suite == "scaled":
        return {name: partial(scaled, name) for name in CLASSICS}
    if suite == "spheres":
        return {f"{name}-{n}": partial(on_sphere, name, n) for name in CLASSICS for n in (6, 24)}
    if suite == "boxes":
        return {name: build for name, build in SUITES["linear200"].cases.items() if name.endswith("box")}
    return (family_suite(*suite.split(":")) if ":" in suite else SUITES[suite]).cases


def contests(suite: str) -> list[tuple[str, int]]:
    """Every case with every seed, or 40 of those pairs; 80 where the functions are many."""
    pairs = [(name, seed) for name in sorted(builders(suite)) for seed in SEEDS]
    return random.Random(suite).sample(pairs, min(len(pairs), 40 if suite == "smooth1000" or len(pairs) < 80 else 80))


def run(suite: str, index: int | None, name: str, seed: int) -> tuple[float, list[float]]:
    """The first feasible value, and the best at each checkpoint, with the part of that index switched off."""
    part, case = Part("", suite) if index is None else ALL[index], builders(suite)[name](seed)
    warnings.simplefilter("ignore")
    with ExitStack() as stack:
        for target, value in part.patches.items():
            stack.enter_context(patch(f"rtrdfo.search.{target}", value))
        problem = {"bounds": case.bounds, "constraints": case.constraints, "noisy": case.true_fun is not None}
        solve, fun = (rtrdfo.least_squares, case.residuals) if case.residuals else (rtrdfo.minimize, case.fun)
        result = solve(fun, case.x0, maxfev=case.budget, seed=seed, **problem, **part.options)
    if case.true_fun:
        return case.true_fun(case.x0), [case.true_fun(result.x)]
    best = result.history.best_so_far
    return best[np.isfinite(best).argmax()], best[np.minimum(CHECKPOINTS * case.budget, best.size).astype(int) - 1]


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int)
    rows, whole = [], {}
    with ProcessPoolExecutor(parser.parse_args().jobs) as pool:
        for index, (name, suite, _, _) in enumerate(ALL):
            cases, seeds = zip(*contests(suite), strict=True)
            if suite not in whole:
                whole[suite] = list(pool.map(partial(run, suite, None), cases, seeds))
            without = pool.map(partial(run, suite, index), cases, seeds)
            built = [builders(suite)[case](seed) for case, seed in contests(suite)]
            on, off = np.transpose(
                [digits(*pair, case=case) for *pair, case in zip(whole[suite], without, built, strict=True)]
            )
            margin = stats.t.ppf(0.975, on.size - 1) * stats.sem(on - off)
            rows.append([name, suite, on.size, f"{on.mean():.2f}", f"{(on - off).mean():+.2f} ± {margin:.2f}"])
            print(*rows[-1], sep=" | ", flush=True)
    report = Report("ablation", "What each part earns", packages=["coco-experiment", "optiprofiler"])
    columns = ["part", "suite", "runs", "digits with it", "digits that it earns"]
    report.table(
        "Digits of accuracy",
        columns,
        rows[: len(PARTS)],
        f"A run's digits are -log10 of the share of the possible decrease that is left, at most {MOST_DIGITS}, "
        "averaged over 10, 25, 50 and 100% of the budget; a noisy run's are those of the returned point. Where the "
        "minimum is not known, the lower of the two final values stands in for it. The runs are paired, and drawn from "
        f"a suite's cases and {len(SEEDS)} seeds; ± is the 95% interval. `boxes` are the boxes of `linear200`, "
        "`scaled` are the rotated functions of `smooth100` with each variable stretched by 0.1 to 10, "
        "`spheres` are the same functions at n = 6 and 24 on a sphere through the start, and "
        "`clusters` are shaken Lennard-Jones clusters of 38 atoms. `ordered` are controls and a rod, in 40 to 3,000 "
        "time steps or cells.",
    )
    note = "The same measure, for each place where [the method](method.md#where-random-projection-works) projects."
    report.table("What random projection earns", columns, rows[len(PARTS) :], note)
    report.write_in_manual()


if __name__ == "__main__":
    main()
