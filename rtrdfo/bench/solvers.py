"""The solvers, each behind one call: (case, seed) -> the point that it recommends."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

import rtrdfo
from rtrdfo._types import Array
from rtrdfo.bench.case import FEASIBLE, Case
from rtrdfo.bench.design_case import DesignCase, UnitBoxCase
from rtrdfo.bench.extra import require
from rtrdfo.run.internal import Space

# Above this size CMA-ES keeps a diagonal covariance: no budget here is enough to learn n²/2 entries.
_CMA_FULL_SIZE = 300
# SciPy's own limits and tolerances are set out of the way, so that a run ends at the budget or at full accuracy.
_NO_LIMIT = 10**8
# On a design, the first radius is a tenth of the box, and the difference step is wide enough for rounded outputs.
# Since a repeated point costs nothing there, only a limit on its iterations ends an SLSQP that stands still.
_UNIT_BOX_OPTIONS: dict[str, dict[str, float]] = {
    "COBYQA": {"initial_tr_radius": 0.1},
    "COBYLA": {"rhobeg": 0.1},
    "SLSQP": {"eps": 1e-3, "maxiter": 10**4},
}


@dataclass(frozen=True)
class Solver:
    name: str
    summary: str
    solve: Callable[[Case, int], Array]
    modules: tuple[str, ...] = ()  # what it imports from the `bench` extra
    takes_constraints: bool = True  # beyond bounds, which all take
    needs_residuals: bool = False
    takes_outputs: bool = False  # named ones, with limits

    def run(self, case: Case, seed: int) -> Array:
        """Calls `solve`, with a design prepared in the unit box unless the solver takes it as it is stated."""
        if isinstance(case, DesignCase) and not self.takes_outputs:
            prepared = UnitBoxCase(case)
            return prepared.stated_point(self.solve(prepared, seed))
        return self.solve(case, seed)


def find_solver(name: str) -> Solver:
    """The solver of this name, here or else in nevergrad's registry. Raises if it is unknown or not installed."""
    if name in SOLVERS:
        require(SOLVERS[name].modules, f"solver {name}")
        return SOLVERS[name]
    for known in SOLVERS:
        if known.casefold() == name.casefold():
            return find_solver(known)
    if name not in nevergrad_names(f"solver {name!r} is none of {', '.join(SOLVERS)}; looking for it in nevergrad"):
        raise ValueError(f"solver {name!r} is none of {', '.join(SOLVERS)}, nor a name in nevergrad's registry")
    return _from_nevergrad(name, "from nevergrad's registry")


def nevergrad_names(purpose: str) -> list[str]:
    require(["nevergrad"], purpose)
    import nevergrad

    return sorted(nevergrad.optimizers.registry)


def _rtrdfo(case: Case, seed: int, **variant: Any) -> Array:
    options = {"bounds": case.bounds, "constraints": case.constraints, "noisy": case.noisy, **variant}
    return rtrdfo.minimize(case.fun, case.x0, maxfev=case.budget, seed=seed, **options).x


def _rtrdfo_on_design(case: DesignCase, seed: int) -> Array:
    design = case.design
    options: dict[str, Any] = {"objective": design.objective, "limits": design.limits, "maxfev": case.budget}
    return rtrdfo.minimize(lambda params: case.outputs(case.space.vector(params)), design.space, seed=seed, **options).x


def _rtrdfo_as_given(case: Case, seed: int) -> Array:
    if isinstance(case, DesignCase):
        return _rtrdfo_on_design(case, seed)
    if (space := case.space) is not None:
        return rtrdfo.minimize(lambda params: case.fun(space.vector(params)), space, maxfev=case.budget, seed=seed).x
    if case.residuals is None:
        return _rtrdfo(case, seed)
    options: dict[str, Any] = {"bounds": case.bounds, "constraints": case.constraints, "noisy": case.noisy}
    return rtrdfo.least_squares(case.residuals, case.x0, maxfev=case.budget, seed=seed, **options).x


def _trf(case: Case, seed: int) -> Array:
    limits = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": _NO_LIMIT}
    free = _FreeVariables(case)
    return free.whole(optimize.least_squares(free.residuals, free.x0, bounds=(free.lower, free.upper), **limits).x)


def _dfols(case: Case, seed: int) -> Array:
    import dfols

    free = _FreeVariables(case)
    bounds = None if case.bounds is None else (np.maximum(free.lower, -1e20), np.minimum(free.upper, 1e20))
    options = {"maxfun": case.budget, "rhoend": 1e-10, "objfun_has_noise": case.noisy, "do_logging": False}
    return free.whole(dfols.solve(free.residuals, free.x0, bounds=bounds, **options).x)


def _scipy(case: Case, seed: int, *, method: str, **options: float) -> Array:
    limits: dict[str, Any] = {"bounds": case.bounds, "constraints": case.constraints}
    if isinstance(case, UnitBoxCase):
        options |= _UNIT_BOX_OPTIONS.get(method, {})
        if method == "SLSQP":
            # To convert a NonlinearConstraint, SciPy would spend n evaluations on a Jacobian that it does not use.
            limits["constraints"] = {"type": "ineq", "fun": lambda x: -case.constraints[0].fun(x)}
    return optimize.minimize(case.fun, case.x0, method=method, options=options, **limits).x


class _FreeVariables:
    """A case without the variables whose bounds coincide, which most peers refuse."""

    def __init__(self, case: Case) -> None:
        self._case, self._start, self._free = case, case.x0, case.lower < case.upper
        self.x0, self.lower, self.upper = case.x0[self._free], case.lower[self._free], case.upper[self._free]
        # A fifth of the range is what CMA-ES uses on COCO. A range far wider than the start says nothing of the scale.
        fifth = (self.upper - self.lower) / 5
        self.step = np.where(fifth <= 100 * np.maximum(1, np.abs(self.x0)), fifth, 1.0)

    def whole(self, free_values: Array) -> Array:
        x = self._start.copy()
        x[self._free] = np.clip(free_values, self.lower, self.upper)
        return x

    def residuals(self, free_values: Array) -> Array:
        assert self._case.residuals
        return self._case.residuals(self.whole(free_values))


def _nevergrad(case: Case, seed: int, *, name: str) -> Array:
    import nevergrad as ng

    if case.space is not None:
        return _nevergrad_by_name(case, case.space, seed, name)
    free = _FreeVariables(case)
    # An array has a bound for all its entries or for none: with an infinite one, NGOpt asks for NaN.
    sides = np.isfinite([free.lower, free.upper]).T
    kinds = np.unique(sides, axis=0)
    groups = [np.flatnonzero((sides == kind).all(axis=1)) for kind in kinds]
    arrays = [ng.p.Array(init=free.x0[group]).set_mutation(sigma=free.step[group]) for group in groups]
    for array, group, (below, above) in zip(arrays, groups, kinds, strict=True):
        if below or above:
            array.set_bounds(free.lower[group] if below else None, free.upper[group] if above else None)
    order = np.argsort(np.concatenate(groups))

    def point(value: Any) -> Array:
        return free.whole(value if len(arrays) == 1 else np.concatenate(value)[order])

    space = arrays[0] if len(arrays) == 1 else ng.p.Tuple(*arrays)
    space.random_state = np.random.RandomState(seed)
    space.function.deterministic = not case.noisy
    optimizer = ng.optimizers.registry[name](space, budget=case.budget)
    violations = [lambda value: case.violation(point(value)) - FEASIBLE] if case.constraints else None
    return point(optimizer.minimize(lambda value: case.fun(point(value)), constraint_violation=violations).value)


def _nevergrad_by_name(case: Case, space: Space, seed: int, name: str) -> Array:
    import nevergrad as ng

    def parameter(i: int) -> Any:
        low, high, start = space.lower[i], space.upper[i], space.start[i]
        if space.unordered[i]:
            return ng.p.Choice(int(high) + 1)
        limits = {side: end for side, end in (("lower", low), ("upper", high)) if np.isfinite(end)}
        scalar = (ng.p.Log if space.log[i] else ng.p.Scalar)(init=start, **limits) if low < high else None
        return start if scalar is None else scalar.set_integer_casting() if space.steps[i] == 1 else scalar

    parameters = ng.p.Tuple(*map(parameter, range(len(space))))
    parameters.random_state = np.random.RandomState(seed)
    optimizer = ng.optimizers.registry[name](parameters, budget=case.budget)
    return np.array(optimizer.minimize(lambda values: case.fun(np.array(values, float))).value, float)


def _tpe(case: Case, seed: int) -> Array:
    """A variable with no bound is searched within five times its start's size."""
    import optuna

    reach, n = 5 * np.maximum(np.abs(case.x0), 1.0), case.x0.size
    lower, upper = np.where(
        np.isfinite([case.lower, case.upper]), [case.lower, case.upper], [case.x0 - reach, case.x0 + reach]
    )
    space, none = case.space, np.zeros(n, bool)
    is_choice, is_log, is_whole = (space.unordered, space.log, space.steps == 1) if space else (none, none, none)

    def suggest(trial: Any, i: int) -> float:
        if is_choice[i]:
            return trial.suggest_categorical(str(i), list(range(int(upper[i]) + 1)))
        if is_whole[i]:
            return trial.suggest_int(str(i), int(lower[i]), int(upper[i]), log=bool(is_log[i]))
        return trial.suggest_float(str(i), lower[i], upper[i], log=bool(is_log[i]))

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.enqueue_trial({str(i): int(x) if is_whole[i] else x for i, x in enumerate(case.x0.tolist())})
    study.optimize(lambda trial: case.fun(np.array([suggest(trial, i) for i in range(n)], float)), case.budget)
    return np.array([study.best_params[str(i)] for i in range(n)], float)


def _cma(case: Case, seed: int) -> Array:
    """CMA-ES, restarted with twice the population whenever it stops early (IPOP)."""
    import cma

    free = _FreeVariables(case)
    options: dict[str, Any] = {"CMA_stds": free.step, "CMA_diagonal": free.x0.size > _CMA_FULL_SIZE, "verbose": -9}
    if case.bounds is not None:
        options["bounds"] = [free.lower, free.upper]
    left = case.budget
    answers: list[tuple[float, Array]] = []
    while not answers or left >= options["popsize"]:
        strategy = cma.CMAEvolutionStrategy(free.x0, 1.0, options | {"seed": seed + 1000 * len(answers)})
        values = [np.inf]
        while left >= strategy.popsize and not strategy.stop():
            points = strategy.ask()
            values = [case.fun(free.whole(x)) for x in points]
            strategy.tell(points, values)
            left -= len(points)
        # Under noise, the mean of the distribution is a better answer than its luckiest sample.
        answers.append((float(np.median(values)), strategy.result.xfavorite))
        options["popsize"] = 2 * strategy.popsize
    return free.whole(min(answers, key=lambda answer: answer[0])[1])


def _from_nevergrad(name: str, summary: str) -> Solver:
    # It imports the other two in the middle of a run, where that would count as its overhead.
    return Solver(name, summary, partial(_nevergrad, name=name), ("nevergrad", "cma", "sklearn.linear_model"))


def _from_scipy(method: str, summary: str, **options: Any) -> Solver:
    solve = partial(_scipy, method=method, **options)
    return Solver(method, f"SciPy: {summary}", solve, takes_constraints=method != "L-BFGS-B")


_ALL = (
    Solver("rtrdfo", "with its default options", _rtrdfo_as_given, takes_outputs=True),
    Solver("rtrdfo-plain", "minimize alone, with the case's structure hidden", _rtrdfo),
    Solver("rtrdfo-linear", 'with model="linear"', partial(_rtrdfo, model="linear")),
    Solver("rtrdfo-blind", "with guided=False: a purely random projection", partial(_rtrdfo, guided=False)),
    _from_nevergrad("NGOpt", "nevergrad's default choice of optimizer"),
    _from_nevergrad("NgIohTuned", "nevergrad's tuned choice of optimizer"),
    Solver("CMA-ES", "the cma package, with restarts", _cma, ("cma",), takes_constraints=False),
    Solver("TPE", "Optuna's default sampler", _tpe, ("optuna",), takes_constraints=False),
    _from_scipy("COBYQA", "quadratic models", maxfev=_NO_LIMIT, maxiter=_NO_LIMIT, final_tr_radius=1e-10),
    _from_scipy("COBYLA", "linear models", maxiter=10**6, tol=1e-10),
    _from_scipy("L-BFGS-B", "quasi-Newton on differences", maxfun=_NO_LIMIT, maxiter=_NO_LIMIT, ftol=0, gtol=0),
    _from_scipy("SLSQP", "SQP on differences", maxiter=_NO_LIMIT, ftol=1e-15),
    Solver("TRF", "SciPy: least_squares on differences", _trf, takes_constraints=False, needs_residuals=True),
    Solver("DFO-LS", "linear models of residuals", _dfols, ("dfols",), takes_constraints=False, needs_residuals=True),
)
SOLVERS = {solver.name: solver for solver in _ALL}
