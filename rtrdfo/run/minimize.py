"""`minimize`, and the same as a method for `scipy.optimize.minimize`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from contextlib import closing
from typing import Any, Literal

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from rtrdfo._checks import as_positive
from rtrdfo._types import Seed
from rtrdfo._warn import warn
from rtrdfo.run.execute.drive import attach_result, drive
from rtrdfo.run.execute.evaluator import Functions
from rtrdfo.run.execute.workers import check_workers, read_timeout
from rtrdfo.run.opening import Source, open_run
from rtrdfo.run.problem.limits import bounds_from_scipy, constraints_from_scipy
from rtrdfo.run.problem.settings import as_flag
from rtrdfo.run.problem.variables import Variable
from rtrdfo.run.status import Status
from rtrdfo.search.protocol import Options


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike | Mapping[str, Variable] | None = None,
    args: Any = (),
    *,
    bounds: Any = None,
    integrality: ArrayLike | None = None,
    constraints: Any = (),
    objective: str | None = None,
    maximize: bool = False,
    limits: Mapping[str, Any] | None = None,
    maxfev: int | None = None,
    maxtime: float | None = None,
    target: float | None = None,
    seed: Seed = None,
    noisy: bool = Options.noisy,
    model: Literal["linear", "quadratic"] = Options.model,
    projection: str = Options.projection,
    dim: int | None = Options.dim,
    guided: bool = Options.guided,
    restarts: bool = Options.restarts,
    scale: ArrayLike | None = None,
    xtol: float = Options.xtol,
    ftol: float = Options.ftol,
    ctol: float = Options.ctol,
    width: int | None = None,
    warm_start: Any = None,
    callback: Callable[..., object] | None = None,
    progress: bool = False,
    workers: Any = None,
    asynchronous: bool = False,
    timeout: float | None = None,
    vectorized: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> OptimizeResult:
    """Minimize `fun(x, *args)` without derivatives, never evaluating outside the bounds and linear constraints.

    Args:
        fun: Returns one number, or with `objective` a dict of outputs. NaN or infinity marks a failed evaluation.
        x0: The start. If it is infeasible, the nearest point within the bounds and linear constraints is used.
            Without one, all bounds must be finite. Or a dict of `Real`, `Integer` and `Choice` by name; `fun` and the
            constraints are then given a dict of values.
        args: Further arguments of `fun`.
        bounds: `scipy.optimize.Bounds`, or a `(low, high)` pair for each variable, with None for no limit.
        integrality: Whether each variable of a vector, or all of them, takes only whole numbers.
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dict, or `Linear` by name; one or a list.
        objective: The name of the output to optimize. The others are recorded.
        maximize: Look for the largest value. `target`, the result and the history keep the function's own sign.
        limits: For each output that is constrained, `(low, high)` with None for no limit, or its required value.
        maxfev: The most evaluations, by default 500 (n + 1).
        maxtime: Seconds after which this call starts no more evaluations.
        target: Stop at a feasible value this good.
        seed: Makes the run repeatable. The result holds the seed that was used.
        noisy: Whether repeated evaluations of one point differ. The result is then an estimate.
        model: The surrogate, "quadratic" or "linear".
        projection: The family of the random rows of the projection; see `rtrdfo.projections.FAMILIES`.
        dim: The dimension of the projected subproblem; chosen by default.
        guided: Whether the projection is grown along the subproblem's residuals, or purely random.
        restarts: Whether to spend what is left of the budget on looking for a better minimum.
        scale: The length of a first step, for all variables or for each; by default from `x0` and the bounds.
        xtol: A descent ends when its radius falls to this share of the scale.
        ftol: It also ends when the gain in sight falls to this share of the value.
        ctol: The violation of a nonlinear constraint that still counts as feasible.
        width: How many points are evaluated at a time, by default the number of workers.
        warm_start: Earlier evaluations: a result, a history, `(points, values)` or `(points, values, constraints)`.
        callback: Called after each iteration, as `callback(x)` or `callback(intermediate_result)`. It may raise
            `StopIteration`.
        progress: Show progress on standard error.
        workers: A number of processes (-1 for every core), a `concurrent.futures.Executor` or a Dask `Client`.
        asynchronous: Give a free worker a point at once. The run then depends on the order in which values arrive.
        timeout: Seconds after which one evaluation is ended and counts as failed. It needs a number as `workers`.
        vectorized: Whether `fun` and the nonlinear constraints take many points at once, as rows.
        checkpoint: The path of a file that records each value. An existing one is resumed.

    Returns:
        An `OptimizeResult` with `x`, `fun`, `nfev`, `nit`, `success`, `status`, `message`, `maxcv`, `seed` and
        `history`; with `objective` the `outputs` at `x`; and with named variables their `params`. Ctrl-C returns the
        result so far. An exception from `fun` reaches the caller with the result so far as its `partial_result`.
    """
    return minimize_function(**locals())


def minimize_function(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    workers: Any = None,
    timeout: float | None = None,
    vectorized: bool = False,
    source: Source | None = None,
    **options: Any,
) -> OptimizeResult:
    """`minimize`, with all the options of `open_run`. `source` is for a `fun` that wraps the user's."""
    if not callable(fun):
        raise TypeError(f"fun: expected a function, got {fun!r:.80}")
    args = args if isinstance(args, tuple) else (args,)
    check_workers(workers)
    timeout = read_timeout(timeout, workers)
    if as_flag("vectorized", vectorized) and workers not in (None, 1):
        raise ValueError("vectorized: cannot be combined with workers; choose one of them")
    if vectorized and options.get("asynchronous"):
        raise ValueError("asynchronous: it serves workers, and cannot be combined with vectorized")
    with closing(open_run(x0, source or Source.of(fun, args), **options)) as run:
        for constraint in run.settings.nonlinear:
            if constraint.fun is None:
                raise TypeError(f"constraints[{constraint.position}].fun: expected a function, got None")
        evaluate = Functions(fun, args, run.settings.nonlinear, run.settings.space)
        return drive(run, evaluate, workers, vectorized=vectorized, timeout=timeout)


def scipy_method(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    maxiter: int | None = None,
    disp: bool = False,
    **options: Any,
) -> OptimizeResult:
    """For `scipy.optimize.minimize(fun, x0, method=rtrdfo.scipy_method, options={...})`.

    The options are those of `rtrdfo.minimize`. SciPy's `tol` sets `xtol`, `disp` sets `progress`, and `maxiter` sets
    `maxfev`, as it does for COBYLA. Derivatives are ignored with a warning. As with SciPy's own methods, Ctrl-C raises
    `KeyboardInterrupt`; the result so far is its `partial_result`.
    """
    for name, derivative in (("jac", jac), ("hess", hess), ("hessp", hessp)):
        if derivative is not None and derivative is not False:
            warn(f"rtrdfo does not use derivatives, and ignores {name}", RuntimeWarning)
    if tol is not None:
        options.setdefault("xtol", as_positive("tol", tol, allow_zero=True))
    options.setdefault("maxfev", maxiter)
    options.setdefault("progress", bool(disp))
    options |= {"bounds": bounds_from_scipy(bounds), "constraints": constraints_from_scipy(constraints)}
    result = minimize(fun, x0, args, **options)
    if result.status is Status.INTERRUPTED:  # a loop such as that of basinhopping would take it for one bad start
        interrupt = KeyboardInterrupt()
        attach_result(interrupt, result)
        raise interrupt
    return result
