"""`least_squares`, with the arguments of SciPy's."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult

from rtrdfo._types import Array, Seed
from rtrdfo._warn import warn
from rtrdfo.run.engine.fit_result import note_origin
from rtrdfo.run.minimize import minimize_function
from rtrdfo.run.opening import Source
from rtrdfo.run.problem.limits import read_limits
from rtrdfo.run.problem.variables import Variable
from rtrdfo.search.protocol import Options

SCHEMES = ("2-point", "3-point", "cs")
METHODS = ("trf", "dogbox", "lm")


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike | Mapping[str, Variable] | None = None,
    args: Any = (),
    bounds: Any = None,
    *,
    integrality: ArrayLike | None = None,
    constraints: Any = (),
    loss: str | Callable[[Array], ArrayLike] = "linear",
    f_scale: float = 1.0,
    jac_sparsity: Any = None,
    directions: ArrayLike | None = None,
    objective: str | None = None,
    limits: Mapping[str, Any] | None = None,
    maxfev: int | None = None,
    maxtime: float | None = None,
    target: float | None = None,
    seed: Seed = None,
    noisy: bool = Options.noisy,
    restarts: bool = False,
    scale: ArrayLike | None = None,
    xtol: float | None = Options.xtol,
    ftol: float | None = Options.ftol,
    gtol: float | None = None,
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
    **more: Any,
) -> OptimizeResult:
    """Minimize the cost of the residuals `fun(x, *args)`, without derivatives. Other options are those of `minimize`.

    Args:
        fun: Returns the residuals, always as many. A NaN among them, or in their place, marks a failed evaluation.
            A complex residual counts as two: its real part, and then its imaginary part.
        bounds: `(lower, upper)`, each a number or one for each variable, or `scipy.optimize.Bounds`.
        loss: "linear" for half the sum of squares; SciPy's "soft_l1", "huber", "cauchy" or "arctan", or a function
            as SciPy takes it; "l1" for the sum of the absolute residuals; or "max" for the largest.
        f_scale: The size of a residual from which SciPy's robust losses treat it as an outlier.
        jac_sparsity: A matrix whose nonzeros mark the variables that each residual depends on. By default that is
            found from random probes.
        directions: Rows of changes to `x` that you think plausible, such as the members of a prior ensemble less
            their mean. They are probed before any others.
        objective: The name of the residuals, if `fun` returns a dict of outputs.
        target: Stop at a feasible point whose cost is this low.
        gtol: Stop where no entry of a freshly measured gradient, that a bound does not hold back, is above this.
        warm_start: An earlier fit's result or history, or `(points, rows of residuals)`.
        **more: SciPy's `max_nfev`, `x_scale` and `verbose` stand for `maxfev`, `scale` and `progress`. Its `kwargs`
            and `diff_step` work as there. Its `jac`, `method`, `tr_solver` and `tr_options` have no effect.

    Returns:
        The result of `minimize`, in which `fun` is the residuals, with SciPy's `cost`, `jac`, `grad`, `optimality`,
        `active_mask` and `njev`, and with `cov`, `stderr`, `errors`, `undetermined` and `summary()`. `nfev` counts
        every call.
    """
    options = dict(locals())
    if callable(args) or (isinstance(args, str) and args in SCHEMES):  # SciPy's third argument
        options["args"], more["jac"] = (), args
    return fit_function(**options.pop("more"), **options)


def fit_function(
    fun: Callable[..., Any], x0: Any, args: Any = (), *, kwargs: Any = None, **options: Any
) -> OptimizeResult:
    """`least_squares`, with all the options of `minimize_function`."""
    options = _from_scipy(**options)
    if options.setdefault("loss", "linear") is None:
        raise TypeError("loss: expected the name of a loss, such as 'linear', got None")
    args = tuple(args) if isinstance(args, list) else args  # SciPy spreads a list too
    if kwargs is not None and not isinstance(kwargs, Mapping):
        raise TypeError(f"kwargs: expected a dict, got {kwargs!r:.80}")
    args = args if isinstance(args, tuple) else (args,)
    wrap: Callable[[Any], Any] = partial(_WithKeywords, keywords=dict(kwargs)) if kwargs else lambda fun: fun
    if kwargs and callable(fun):
        options["source"] = Source.of(fun, (*args, *map(kwargs.get, sorted(kwargs))))
    result = minimize_function(wrap(fun) if callable(fun) else fun, x0, args, **options)
    note_origin(result, wrap=wrap, args=args, vectorized=bool(options.get("vectorized")))
    return result


@dataclass(frozen=True)
class _WithKeywords:
    fun: Callable[..., Any]
    keywords: dict[str, Any]

    def __call__(self, *args: Any) -> Any:
        return self.fun(*args, **self.keywords)


def _from_scipy(
    *,
    jac: Any = None,
    method: Any = None,
    tr_solver: Any = None,
    tr_options: Any = None,
    x_scale: Any = None,
    max_nfev: Any = None,
    verbose: Any = 0,
    **options: Any,
) -> dict[str, Any]:
    if callable(jac):
        warn("rtrdfo does not use derivatives, and ignores jac", RuntimeWarning)
    for name, value, choices in (("jac", None if callable(jac) else jac, SCHEMES), ("method", method, METHODS)):
        if value is not None and not (isinstance(value, str) and value in choices):
            raise ValueError(f"{name}: expected one of {', '.join(map(repr, choices))}, got {value!r:.80}")
    x_scale = None if isinstance(x_scale, str) and x_scale == "jac" else x_scale
    for theirs, ours, value in (("max_nfev", "maxfev", max_nfev), ("x_scale", "scale", x_scale)):
        if value is not None:
            if options.get(ours) is not None:
                raise TypeError(f"{theirs}: is another name for {ours}; give only one of them")
            options[ours] = value
    options |= {name: 0.0 for name in ("xtol", "ftol") if name in options and options[name] is None}
    return options | {"bounds": read_sides(options.get("bounds"))} | ({"progress": True} if verbose else {})


def read_sides(bounds: Any) -> Bounds | None:
    if bounds is None or isinstance(bounds, Bounds):
        return bounds
    if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
        raise ValueError(f"bounds: a fit takes (lower, upper), as SciPy's do, or Bounds; got {bounds!r:.80}")
    return Bounds(*read_limits("bounds", *bounds))
