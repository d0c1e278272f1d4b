"""Linear programs: a sketch bounds the optimum from below (section 3.5), and a projection recovers a solution."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rtrdfo._checks import as_positive, as_vector
from rtrdfo._matrices import stack
from rtrdfo._types import Array, Matrix, Seed
from rtrdfo.lp._arguments import Bounds, Sense, from_senses
from rtrdfo.lp._direct import settle
from rtrdfo.lp._duals import first_bound, repairs
from rtrdfo.lp._feasible import refute
from rtrdfo.lp._highs import simplex
from rtrdfo.lp._nearest import nearest, project
from rtrdfo.lp._newton import dual_newton
from rtrdfo.lp._options import Options, as_options
from rtrdfo.lp._polyhedron import INFINITE, Polyhedron
from rtrdfo.lp._sketch import Sketch

_SKETCH_FROM = 100  # rows and columns, of a dense system; HiGHS is quicker on smaller and on sparse ones
_ROUNDS = 14
_STRIDE = 4.0  # each proximal step is this much longer than the last, which keeps Newton's start a good one
_ROUNDING = 1e-10  # of the terms of c·x: a smaller gap counts as none


@dataclass(frozen=True, eq=False)
class Solution:
    """The optimum lies between `lower_bound` and `value`, and both are proved.

    Attributes:
        status: "optimal" if they are within the gap asked for, else "feasible", "infeasible" or "unbounded".
        x: a solution that was checked against the whole system; None if infeasible.
        value: ``c @ x``, or inf if infeasible.
        lower_bound: the least of ``c @ x + y @ (A @ x - b)`` within the bounds, where y is `certificate`; -inf if there
            is no such y, and inf if infeasible.
        certificate: those multipliers, or a Farkas vector if infeasible, or None.
        dim: the number of rows of the system that gave the certificate.
        ray: if unbounded, a direction in which x stays feasible and the cost falls.
    """

    status: Literal["optimal", "feasible", "infeasible", "unbounded"]
    x: Array | None
    value: float
    lower_bound: float
    certificate: Array | None
    dim: int
    ray: Array | None = None


def solve(
    c: ArrayLike,
    A: Matrix,
    b: ArrayLike,
    *,
    sense: Sense = "==",
    bounds: Bounds = (0, None),
    gap: float = 1e-6,
    keep: ArrayLike | None = None,
    guided: bool = True,
    dim: int | None = None,
    projection: str = "gaussian",
    seed: Seed = None,
) -> Solution:
    """Minimize ``c @ x`` over ``A x = b, x >= 0``, until ``value - lower_bound <= gap * |value|``.

    With ``guided=False`` it solves one random sketch, as the thesis does, and returns whatever gap that leaves. The
    other arguments are those of `feasible`.
    """
    region, signs = from_senses(A, b, sense, bounds)
    cost = as_vector("c", c, region.n)
    gap = as_positive("gap", gap, allow_zero=True)
    options = as_options(region.m, keep, dim, projection, seed)
    region = region.compact()
    found = _guided(cost, region, options, gap) if guided else _blind(cost, region, options)
    if _is_within(found, cost, gap):
        found = replace(found, status="optimal")
    return found if found.certificate is None else replace(found, certificate=signs * found.certificate)


def _is_within(found: Solution, cost: Array, gap: float) -> bool:
    if found.x is None:
        return False
    return found.value - found.lower_bound <= gap * abs(found.value) + _ROUNDING * np.abs(cost) @ np.abs(found.x)


def _infeasible(certificate: Array | None, dim: int) -> Solution:
    return Solution("infeasible", None, np.inf, np.inf, certificate, dim)


def _bracket(cost: Array, x: Array, bound: float, y: Array | None, dim: int) -> Solution:
    value = float(cost @ x)
    return Solution("feasible", x, value, min(bound, value), y, dim)


def _blind(cost: Array, region: Polyhedron, options: Options) -> Solution:
    sketch = options.blind_sketch(region)
    if sketch.dim >= region.m:
        return _direct(cost, region)
    bound, y, start = _relax(cost, region, sketch)
    answer = nearest(region, start)
    if answer.x is None:
        return _infeasible(answer.certificate, region.m)
    return _bracket(cost, answer.x, bound, y, sketch.dim)


def _guided(cost: Array, region: Polyhedron, options: Options, gap: float) -> Solution:
    """The multipliers of each proximal step become a row of the sketch. With the optimal ones, its bound is exact."""
    if (verdict := refute(region, options)) is not None:
        return _infeasible(verdict.certificate, verdict.dim)
    is_large = not sparse.issparse(region.matrix) and min(region.m, region.n) >= _SKETCH_FROM
    if cost.any() and (is_large or options.asks_for_sketch):
        sketch = options.guided_sketch(region)
        sketch.add(options.random_rows())
        for x, multipliers in _proximal_steps(cost, region):
            sketch.add(multipliers[None])
            bound, y, _ = _relax(cost, region, sketch)
            if not _is_within(_bracket(cost, x, bound, y, sketch.dim), cost, gap):
                continue
            exact = project(region, x)
            if exact is None or exact.x is None:
                break
            if _is_within(found := _bracket(cost, exact.x, bound, y, sketch.dim), cost, gap):
                return found
    return _direct(cost, region)


def _proximal_steps(cost: Array, region: Polyhedron) -> Iterator[tuple[Array, Array]]:
    """Project ``x - t cost`` for ever larger t. Yields x, not yet checked, and the multipliers of the unit rows."""
    x = region.clip(np.zeros(region.n))
    downhill = -cost / np.linalg.norm(cost)
    step = region.violations(x).max(initial=0.0) or 1.0
    y = np.zeros(region.m)
    for done in range(_ROUNDS):
        # In units of the step, the multipliers change little from one round to the next.
        aim = x + step * downhill
        answer = dual_newton(region.around(aim, step), max(1e-9 / _STRIDE**done, 1e-14), y)
        if answer.status != "optimal":
            return
        x, y = region.clip(aim + step * answer.x), answer.y
        yield x, y
        step *= _STRIDE


def _relax(cost: Array, region: Polyhedron, sketch: Sketch) -> tuple[float, Array | None, Array]:
    """Solve the projected program: its bound, checked in the whole system, the multipliers, and its solution."""
    small = sketch.relaxation()
    padded = np.pad(cost, (0, small.n - region.n))
    answer = _minimize(padded, small)
    if answer is None:
        return -np.inf, None, region.clip(np.zeros(region.n))
    x, z = answer
    return *first_bound(region, map(sketch.lift, repairs(small, z, padded)), cost), x[: region.n]


def _minimize(cost: Array, region: Polyhedron) -> tuple[Array, Array] | None:
    """HiGHS's solution and multipliers, unchecked, from the program scaled to suit its absolute tolerances."""
    start = region.clip(np.zeros(region.n))
    unit = region.violations(start).max(initial=0.0) or _least_room(region, start)
    size = np.abs(cost).max() or 1.0
    answer = simplex(cost / size, region.around(start, unit), solvable=False)
    return (start + unit * answer.x, size * answer.y / region.norms) if answer.status == "optimal" else None


def _least_room(region: Polyhedron, x: Array) -> float:
    """A length typical of the region around x, erring on the small side."""
    rooms = np.concatenate([-region.excess(x) / region.norms, x - region.lower, region.upper - x])
    rooms = rooms[(rooms > 0) & (rooms < INFINITE)]
    return min(1.0, float(np.median(rooms))) if rooms.size else 1.0


def _direct(cost: Array, region: Polyhedron) -> Solution:
    optimum = _minimize(cost, region)
    answer = settle(region) if optimum is None else nearest(region, optimum[0])
    if answer.x is None:
        return _infeasible(answer.certificate, region.m)
    if optimum is not None:
        scaled = repairs(replace(region, matrix=region.unit_rows), optimum[1] * region.norms, cost)
        return _bracket(cost, answer.x, *first_bound(region, (y / region.norms for y in scaled), cost), region.m)
    found = _bracket(cost, answer.x, -np.inf, None, region.m)
    ray = _descent_ray(cost, region)
    return found if ray is None else replace(found, status="unbounded", ray=ray)


def _descent_ray(cost: Array, region: Polyhedron) -> Array | None:
    limiting = region.select(region.rhs / region.norms < INFINITE)
    directions = Polyhedron(
        stack([limiting.matrix, cost[None] / (np.linalg.norm(cost) or 1.0)]),
        np.append(np.zeros(limiting.m), -1.0),
        np.append(limiting.equal, False),
        np.where(region.lower > -INFINITE, 0.0, -np.inf),
        np.where(region.upper < INFINITE, 0.0, np.inf),
    )
    return settle(directions).x
