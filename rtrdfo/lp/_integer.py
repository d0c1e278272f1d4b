"""Integer feasibility over a bounded box, and the nearest point with some whole entries."""

import time
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rtrdfo._checks import as_positive
from rtrdfo._types import Array, Mask, Matrix, Seed
from rtrdfo.lp import _highs
from rtrdfo.lp._arguments import Bounds, Sense, from_inequalities, from_senses
from rtrdfo.lp._feasible import judge
from rtrdfo.lp._options import Options, as_options
from rtrdfo.lp._polyhedron import Polyhedron, scale_rows
from rtrdfo.lp._sketch import Sketch
from rtrdfo.lp._verdict import Verdict

_LARGEST = 2.0**53  # beyond it, floating point skips integers
_NEAR_ENOUGH = 0.1  # of the distance: proving the nearest point can take far longer than finding it


def integer_feasible(
    A: Matrix,
    b: ArrayLike,
    *,
    bounds: Bounds,
    sense: Sense = "==",
    keep: ArrayLike | None = None,
    dim: int | None = None,
    projection: str = "gaussian",
    time_limit: float | None = None,
    seed: Seed = None,
) -> Verdict:
    """Decide whether some integer x within the finite `bounds` has ``A x = b``.

    The linear relaxation comes first, as in `feasible`, and then HiGHS's branch and bound. If `dim` is given, that
    runs on `dim` random combinations of the equalities not in `keep`, and on twice as many whenever its solution fails
    the whole system. A certificate refers to the bounds rounded inward to integers.

    Raises:
        TimeoutError: branch and bound took `time_limit` seconds without an answer.
    """
    region, signs = from_senses(A, b, sense, bounds)
    options = as_options(region.m, keep, dim, projection, seed)
    seconds = np.inf if time_limit is None else as_positive("time_limit", time_limit, allow_infinite=True)
    region = replace(region, lower=np.ceil(region.lower), upper=np.floor(region.upper))
    if (wide := np.maximum(-region.lower, region.upper) > _LARGEST).any():
        raise ValueError(f"bounds: an integer variable needs both, at most 2**53 in size; x[{wide.argmax()}] lacks one")
    if (region.lower > region.upper).any():
        return Verdict(False, None, None, "search", 0)
    relaxed = judge(region, replace(options, dim=None))
    if relaxed.certificate is not None:
        return replace(relaxed, certificate=signs * relaxed.certificate)
    if relaxed.x is not None and region.contains(x := _rounded(relaxed.x)):
        return replace(relaxed, x=x)
    return _search(region, options, time.monotonic() + seconds)


def nearest_mixed(target: Array, weights: Array, whole: Mask, nodes: int, **system: Any) -> Array | None:
    """A point near `target` in the weighted 1-norm, whose `whole` entries are integers. None if there is none.

    The `system` is given as to `nearest_point`. The effort is limited by the `nodes` of branch and bound, and not by
    time, so that the answer is repeatable.

    Raises:
        ArithmeticError: those nodes gave neither a point nor a proof that there is none.
    """
    region, n = from_inequalities(**system, n=target.size), target.size
    factors = np.where((region.norms < 1) | (region.norms > 1e12), 1 / region.norms, 1.0)
    rows, one = sparse.csr_array(scale_rows(region.matrix, factors)), sparse.eye_array(n)
    lifted = Polyhedron(  # of the point, and of its distance from the target in each entry
        sparse.block_array([[rows, None], [one, -one], [-one, -one]], format="csr"),
        np.concatenate([factors * region.rhs, target, -target]),
        np.append(region.equal, np.zeros(2 * n, bool)),
        np.append(region.lower, np.zeros(n)),
        np.append(region.upper, np.full(n, np.inf)),
    )
    limits = {"mip_max_nodes": nodes, "mip_rel_gap": _NEAR_ENOUGH, "mip_feasibility_tolerance": 1e-9}
    cost = np.append(np.zeros(n), weights / weights.max())
    answer = _highs.solve(cost, lifted, np.append(whole, np.zeros(n, bool)), **limits)
    if answer.status == "infeasible":
        return None
    if not answer.x.size:
        raise ArithmeticError(f"branch and bound found no point with whole values in {nodes} nodes")
    return np.where(whole, _rounded(answer.x[:n]), answer.x[:n])


def _search(region: Polyhedron, options: Options, deadline: float) -> Verdict:
    # A combination of inequalities has continuous slacks, and with those a sketch's solution is no longer the system's.
    options = replace(options, kept=options.kept | ~region.equal)
    while options.dim is not None and options.dim < np.count_nonzero(~options.kept):
        sketch = Sketch(region, options.kept, 1 / region.norms)
        sketch.add(options.random_rows(options.dim))
        x = _branch_and_bound(sketch.relaxation(), deadline)
        if x is None:
            return Verdict(False, None, None, "search", sketch.dim)
        # In exact arithmetic this always holds (Proposition 3.4.3), but few rows leave near misses within tolerance.
        if region.contains(x):
            return Verdict(True, x, None, "solution", sketch.dim)
        options = replace(options, dim=2 * options.dim)
    # Rows of integers are left whole, since HiGHS reasons about their divisors.
    factors = np.where((region.norms < 1) | (region.norms > 1e12), 1 / region.norms, 1.0)
    x = _branch_and_bound(
        replace(region, matrix=scale_rows(region.matrix, factors), rhs=factors * region.rhs), deadline
    )
    if x is None:
        return Verdict(False, None, None, "search", region.m)
    if region.contains(x):
        return Verdict(True, x, None, "solution", region.m)
    misses = region.violations(x)
    raise ArithmeticError(
        f"an integer point misses row {misses.argmax()} by only {misses.max():.1e}, which is too near for branch and"
        " bound to tell from a solution; scale the rows to integers, or allow a range"
    )


def _branch_and_bound(region: Polyhedron, deadline: float) -> Array | None:
    seconds = max(0.0, deadline - time.monotonic())
    everything = np.ones(region.n, bool)
    answer = _highs.solve(np.zeros(region.n), region, everything, time_limit=seconds, mip_feasibility_tolerance=1e-8)
    if answer.status == "time limit":
        raise TimeoutError("branch and bound found no answer within time_limit; raise it, or tighten the bounds")
    if answer.status not in ("optimal", "infeasible"):
        raise ArithmeticError("the constraints are too ill-conditioned for branch and bound; rescale them")
    return _rounded(answer.x) if answer.status == "optimal" else None


def _rounded(x: Array) -> Array:
    return np.round(x) + 0.0  # without negative zeros
