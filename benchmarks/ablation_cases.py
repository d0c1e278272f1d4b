"""The problems on which `ablation` switches parts off, where no suite of `rtrdfo bench` brings a part into play."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial

import numpy as np
from scipy import optimize, signal
from scipy.optimize import NonlinearConstraint

from benchmarks.disguises import disguise
from benchmarks.integrators import METHODS, SYSTEMS, Calibration
from problems import lennard_jones
from rtrdfo import Integer
from rtrdfo.bench import families, fits
from rtrdfo.bench.case import Case, cost_of
from rtrdfo.bench.functions import CLASSICS
from rtrdfo.bench.suites import SUITES, family_suite

UNDECLARED = "undeclared noise"  # the suite that is noisy, and run without `noisy=True`
NOTE = """\
| suite | problems |
| --- | --- |
| `boxes` | the boxes of `linear200` |
| `scaled` | the rotated functions of `smooth100`, with each variable stretched by 0.1 to 10 |
| `spheres` | the same functions at n = 6 and 24, on a sphere through the start |
| `small boxes` | the same at n = 5, in a box around the start, with 90 evaluations |
| `failing` | the same at n = 6 and 12, which fail beyond a plane that the steepest descent meets |
| `ridges` | the same at n = 8, under a constraint with two wells; the start leads into the infeasible one |
| `rounded`, `barriers`, `undeclared noise` | the same at n = 12 in a ball: with four digits; failing outside; noisy |
| `integers`, `noisy integers` | the same of 20 integers; of 6, with noise of 0.3% of the first value |
| `clusters` | shaken Lennard-Jones clusters of 38 atoms |
| `ordered` | controls and a rod, in 40 to 3,000 time steps or cells |
| `odd units`, `kinked` | the smooth and the kinked [problems in disguise](#false-successes), up to n = 12 |
| `misfits` | the models of `fit-dense` at n = 3 to 24, with data that they cannot follow |
| `noisy fits` | the same models at n = 6 and 12, with noise |
| `integrators` | [fits through `solve_ivp`](#errors-under-an-integrator), with a budget of 50n |
| `totals` | the models of `fit-sparse` at n = 600, with three weighted sums of all parameters |
| `priors` | the models of `fit-wide` at n = 600, with a row of a prior for each parameter |"""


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


def failing(name: str, n: int, seed: int) -> Case:
    plain = families.smooth(name, n, "rotated", 100 * n, seed)
    downhill = np.array([plain.fun(plain.x0 - step) - plain.fun(plain.x0 + step) for step in 1e-4 * np.eye(n)])
    downhill /= np.linalg.norm(downhill)
    return Case(lambda x: plain.fun(x) if downhill @ (x - plain.x0) < 0.3 else np.nan, plain.x0, budget=plain.budget)


def ridge(name: str, n: int, seed: int) -> Case:
    plain, rng = families.smooth(name, n, "rotated", 30 * n, seed), np.random.default_rng([seed, n])
    across = rng.standard_normal(n)
    across /= np.linalg.norm(across)
    depth = rng.uniform(0.15, 0.4)

    def wells(x: np.ndarray) -> float:
        t = across @ (x - plain.x0) - depth
        return (t * t - 1) ** 2 - 0.5 * t + 0.2

    box = np.column_stack([plain.x0 - 2, plain.x0 + 2])
    return Case(
        plain.fun, plain.x0, budget=plain.budget, bounds=box, constraints=NonlinearConstraint(wells, -np.inf, 0)
    )


def in_ball(name: str, flaw: str, seed: int) -> Case:
    """The ball is too small to hold the minimum."""
    plain, rng = families.smooth(name, 12, "rotated", 360, seed), np.random.default_rng(seed)
    first = abs(plain.fun(plain.x0))

    def size(x: np.ndarray) -> float:
        return float(np.sum((x - plain.x0) ** 2))

    fun = {
        "rounded": lambda x: float(f"{first + plain.fun(x):.4g}"),
        "barriers": lambda x: plain.fun(x) if size(x) <= 0.5 else np.nan,
        UNDECLARED: lambda x: plain.fun(x) + 1e-3 * first * rng.standard_normal(),
    }[flaw]
    ball = NonlinearConstraint((lambda x: float(f"{size(x):.4g}")) if flaw == "rounded" else size, -np.inf, 0.5)
    box, true_fun = np.column_stack([plain.x0 - 2, plain.x0 + 2]), plain.fun if flaw == UNDECLARED else None
    return Case(fun, plain.x0, budget=plain.budget, bounds=box, constraints=ball, true_fun=true_fun)


def integers(name: str, n: int, noise: float, seed: int) -> Case:
    plain = families.smooth(name, n, "sparse", 1, seed)
    space = {f"k{i}": Integer(-30, 30, start=0) for i in range(n)}

    def fun(params: dict[str, int]) -> float:
        return plain.fun(plain.x0 + np.array(list(params.values())) / 8)

    case = Case.named(fun, space, budget=400)
    if noise:
        exact, rng = case.fun, np.random.default_rng(seed)
        deviation = noise * abs(plain.fun(plain.x0))
        case.fun = lambda x: exact(x) + deviation * rng.standard_normal()
        case.true_fun = exact
    return case


def disguised(shape: int, seed: int) -> Case:
    problem = disguise(4 * seed + shape, most=12)
    return Case(problem.fun, problem.x0, budget=problem.budget)


def misfit(name: str, n: int, seed: int) -> Case:
    plain = fits.case("dense", name, n, 30 * n, seed)
    first = plain.residuals(plain.x0)
    offsets = 3 * first.std() * np.random.default_rng(seed).standard_normal(first.size)
    return Case.fit(lambda x: plain.residuals(x) + offsets, plain.x0, budget=plain.budget)


def noisy_fit(name: str, n: int, seed: int) -> Case:
    plain, rng = fits.case("dense", name, n, 100 * n, seed), np.random.default_rng(seed)
    first = plain.residuals(plain.x0)

    def residuals(x: np.ndarray) -> np.ndarray:
        return plain.residuals(x) + 0.1 * first.std() * rng.standard_normal(first.size)

    least = optimize.least_squares(plain.residuals, plain.x0).cost
    known = {"true_fun": lambda x: cost_of(plain.residuals(x)), "minimum": least}
    return Case.fit(residuals, plain.x0, budget=plain.budget, **known)


def integrated(system: str, method: str, seed: int) -> Case:
    problem = Calibration(system, method, seed)
    return Case.fit(problem.residuals, problem.x0, budget=50 * problem.x0.size, bounds=optimize.Bounds(*problem.bounds))


def with_totals(name: str, seed: int) -> Case:
    plain = fits.case("sparse", name, 600, 500, seed)
    shares = np.random.default_rng(seed).random((3, plain.x0.size)) / plain.x0.size
    return Case.fit(lambda x: np.append(plain.residuals(x), shares @ (x - plain.x0)), plain.x0, budget=plain.budget)


def with_prior(name: str, seed: int) -> Case:
    plain = fits.case("wide", name, 600, 500, seed)
    return Case.fit(lambda x: np.append(plain.residuals(x), 0.003 * (x - plain.x0)), plain.x0, budget=plain.budget)


def small_box(name: str, seed: int) -> Case:
    plain, rng = families.smooth(name, 5, "rotated", 90, seed), np.random.default_rng(seed)
    reach = (3 + np.abs(plain.x0).max()) * rng.uniform(0.5, 1, (5, 2))
    return Case(plain.fun, plain.x0, budget=plain.budget, bounds=plain.x0[:, None] + reach * [-1, 1])


def _each(build: Callable[..., Case], names: Iterable[str], *sizes: int | str) -> dict[str, Callable[[int], Case]]:
    return {f"{name}-{n}": partial(build, name, n) for name in names for n in sizes}


OWN_SUITES = {
    "ordered": _each(ordered, ("cart", "tank", "rod"), 40, 150, 3000),
    "clusters": {str(shake): partial(cluster, shake) for shake in (0.1, 0.15, 0.2, 0.25)},
    "scaled": {name: partial(scaled, name) for name in CLASSICS},
    "spheres": _each(on_sphere, CLASSICS, 6, 24),
    "boxes": {name: build for name, build in SUITES["linear200"].cases.items() if name.endswith("box")},
    "small boxes": {name: partial(small_box, name) for name in CLASSICS},
    "failing": _each(failing, CLASSICS, 6, 12),
    "ridges": _each(ridge, CLASSICS, 8),
    **{flaw: {name: partial(in_ball, name, flaw) for name in CLASSICS} for flaw in ("rounded", "barriers", UNDECLARED)},
    "integers": {name: partial(integers, name, 20, 0.0) for name in CLASSICS},
    "noisy integers": {name: partial(integers, name, 6, 0.003) for name in CLASSICS},
    "odd units": {str(shape): partial(disguised, shape) for shape in range(0, 200, 25) if shape % 4 < 2},
    "kinked": {str(shape): partial(disguised, shape) for shape in range(0, 200, 25) if shape % 4 > 1},
    "misfits": _each(misfit, fits.MODELS["dense"], 3, 6, 9, 12, 18, 24),
    "noisy fits": _each(noisy_fit, fits.MODELS["dense"], 6, 12),
    "integrators": _each(integrated, SYSTEMS, *METHODS),
    "totals": {name: partial(with_totals, name) for name in fits.MODELS["sparse"]},
    "priors": {name: partial(with_prior, name) for name in fits.MODELS["wide"]},
}


def builders(suite: str) -> Mapping[str, Callable[[int], Case]]:
    return OWN_SUITES.get(suite) or (family_suite(*suite.split(":")) if ":" in suite else SUITES[suite]).cases
