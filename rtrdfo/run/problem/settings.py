"""Checks the problem and the options that `minimize` and `Optimizer` share."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rtrdfo._checks import as_count, as_positive, as_vector
from rtrdfo._text import hint
from rtrdfo._types import Array, Seed
from rtrdfo.projections import FAMILIES
from rtrdfo.run.problem.domain import read_domain
from rtrdfo.run.problem.fitting import Observed, check_fit_options, read_loss
from rtrdfo.run.problem.goal import Goal, read_goal
from rtrdfo.run.problem.limits import Nonlinear, join_linear, read_constraints
from rtrdfo.run.problem.space import Space
from rtrdfo.search.protocol import Options, Problem

GRADIENTS_BY_DEFAULT = 500  # the default budget, in units of n + 1 evaluations
GENERAL = {"model", "projection", "dim", "guided", "noisy", "restarts", "asynchronous", "scale", "xtol", "ftol", "ctol"}
UNLIMITED = 2**53  # stands for maxfev=inf: the largest count that a float holds exactly


class _Default(int):
    """A flag's default, which can be told from the same value given by the caller."""

    def __repr__(self) -> str:
        return repr(bool(self))


UNLESS_FITTING: Any = _Default(True)


@dataclass(frozen=True)
class Settings:
    """What is to be solved, how, and for how long."""

    problem: Problem
    row_origins: Sequence[tuple[int, int]]  # for each row of the problem: the position of its constraint, and its row
    nonlinear: Sequence[Nonlinear]
    options: Options
    maxfev: int
    maxtime: float
    target: float  # of the value that is minimized
    seed: int
    seed_was_drawn: bool  # and so gives way to a journal's
    goal: Goal = field(default_factory=Goal)
    names: Sequence[str] | None = None  # of the variables
    constraint_names: Sequence[str] | None = None  # of the values of the constraints' functions
    observed: Observed | None = None  # the data of a fit, for its report
    space: Space | None = None  # where the user's functions take the variables by name


def check_settings(
    x0: Any,
    *,
    bounds: Any = None,
    integrality: Any = None,
    constraints: Any = (),
    objective: Any = None,
    maximize: Any = False,
    limits: Any = None,
    maxfev: Any = None,
    maxtime: Any = None,
    target: Any = None,
    seed: Seed = None,
    names: Sequence[str] | None = None,
    constraint_names: Sequence[str] | None = None,
    loss: Any = None,
    f_scale: Any = 1.0,
    jac_sparsity: Any = None,
    directions: Any = None,
    gtol: Any = None,
    diff_step: Any = None,
    observed: Observed | None = None,
    **options: Any,
) -> Settings:
    box, space = read_domain(x0, bounds, integrality)
    n = box.x0.size
    linear, nonlinear = read_constraints(constraints, n, space)
    rows, row_lower, row_upper = join_linear(linear, n)
    if space and isinstance(options.get("scale"), Mapping):
        options["scale"] = space.lengths(options["scale"], "scale")
    goal = read_goal(objective, as_flag("maximize", maximize), limits, read_loss(loss, f_scale))
    if isinstance(options.get("restarts", UNLESS_FITTING), _Default):
        options["restarts"] = goal.loss is None
    for name in options.keys() - GENERAL:
        known = [*GENERAL, *inspect.getfullargspec(check_settings).kwonlyargs]
        raise TypeError(f"{name}: there is no such option{hint(name, known)}")
    general = _check_options(n, **vars(Options(**options)))
    return Settings(
        replace(box, rows=rows, row_lower=row_lower, row_upper=row_upper),
        [(constraint.position, row) for constraint in linear for row in range(constraint.lower.size)],
        nonlinear,
        check_fit_options(general, goal.loss, n, jac_sparsity, directions, gtol, diff_step),
        _check_budget(maxfev, n),
        math.inf if maxtime is None else as_positive("maxtime", maxtime, allow_zero=True, allow_infinite=True),
        -math.inf if target is None else goal.sign * float(as_vector("target", target, 1, allow_infinite=True)[0]),
        *_check_seed(seed),
        goal,
        list(space) if space else names,
        constraint_names,
        observed,
        space,
    )


def as_flag(name: str, value: object) -> bool:
    if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
        raise TypeError(f"{name}: expected True or False, got {value!r:.80}")
    return bool(value)


def _check_options(n: int, *, model: Any, projection: Any, dim: Any, scale: Any, **rest: Any) -> Options:
    checked: dict[str, Any] = {
        name: as_flag(name, rest[name]) for name in ("guided", "noisy", "restarts", "asynchronous")
    }
    checked |= {name: as_positive(name, rest[name], allow_zero=True) for name in ("xtol", "ftol", "ctol")}
    return Options(
        model=_as_choice("model", model, ("quadratic", "linear")),
        projection=_as_choice("projection", projection, FAMILIES),
        dim=None if dim is None else as_count("dim", dim),
        scale=None if scale is None else _check_scale(scale, n),
        **checked,
    )


def _as_choice(name: str, value: Any, choices: Sequence[str]) -> Any:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}: expected one of {', '.join(map(repr, choices))}, got {value!r:.80}")
    return value


def _check_scale(scale: Any, n: int) -> Array:
    lengths = as_vector("scale", scale)
    if lengths.size not in (1, n):
        raise ValueError(f"scale: has length {lengths.size}, but x0 has length {n}")
    for i in np.flatnonzero(lengths <= 0)[:1]:
        raise ValueError(f"scale[{i}]: must be positive, got {lengths[i]}")
    return np.broadcast_to(lengths, n).copy()


def _check_budget(maxfev: Any, n: int) -> int:
    if maxfev is None:
        return GRADIENTS_BY_DEFAULT * (n + 1)
    if isinstance(maxfev, float | np.floating) and (maxfev == math.inf or float(maxfev).is_integer()):
        maxfev = int(min(float(maxfev), UNLIMITED))
    return min(as_count("maxfev", maxfev), UNLIMITED)


def _check_seed(seed: Seed) -> tuple[int, bool]:
    """A replay needs the seed as a number, so one is drawn unless one is given."""
    if seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence | np.random.RandomState):
        return int(np.random.default_rng(seed).integers(2**63)), True
    return as_count("seed", seed, least=0), False
