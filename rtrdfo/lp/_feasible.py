"""Linear feasibility: look for a certificate in a sketch, and failing that solve the whole system."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rtrdfo._types import Array, Matrix, Seed
from rtrdfo.lp._arguments import Bounds, Sense, from_senses
from rtrdfo.lp._direct import fit_in_cone, is_conic, settle
from rtrdfo.lp._duals import first_certificate, repairs
from rtrdfo.lp._newton import dual_newton
from rtrdfo.lp._options import Options, as_options
from rtrdfo.lp._polyhedron import INFINITE, Polyhedron
from rtrdfo.lp._sketch import Sketch
from rtrdfo.lp._verdict import Verdict

_SKETCH_ENTRIES = 20_000  # a smaller system is solved in the time of a few rounds
_SLOPPY = 0.03  # the share of a new row's violation that may remain: x only has to suggest the next row
_LEVELLING = 60  # over m: the growth of log |x|², times the round, below which x is taken to be converging


def feasible(
    A: Matrix,
    b: ArrayLike,
    *,
    sense: Sense = "==",
    bounds: Bounds = (0, None),
    keep: ArrayLike | None = None,
    guided: bool = True,
    dim: int | None = None,
    projection: str = "gaussian",
    seed: Seed = None,
) -> Verdict:
    """Decide whether some x >= 0 has ``A x = b``, and prove it by such an x or by a Farkas vector.

    Args:
        sense: "==", "<=" or ">=", for all rows or for each.
        bounds: ``(lower, upper)``, each a number, a vector or None.
        keep: indices or a mask of the rows that enter the sketch as they are.
        guided: False answers from one random sketch, as the thesis does. Then "feasible" is seldom proved.
        dim: the number of random rows; by default 2 if guided, and ``20 log(n + 1)`` if not.
        projection: one of `rtrdfo.projections.FAMILIES`.
        seed: for the random rows.
    """
    region, signs = from_senses(A, b, sense, bounds)
    options = as_options(region.m, keep, dim, projection, seed)
    verdict = judge(region, options) if guided else _judge_blindly(region, options)
    return verdict if verdict.certificate is None else replace(verdict, certificate=signs * verdict.certificate)


def judge(region: Polyhedron, options: Options) -> Verdict:
    """A proved verdict."""
    refuted = refute(region, options)
    return _judge_directly(region) if refuted is None else refuted


def refute(region: Polyhedron, options: Options) -> Verdict | None:
    """Grow a sketch until it has no solution, or until the system looks as if it has one.

    Each new row is the residual at the sketch's solution of least norm. That norm rises with every row. It levels off
    if the system has a solution, which no sketch will find (Proposition 3.4.2), and otherwise grows without limit.
    """
    # With k rows, a step of Newton's method costs k² n. Stop where that outgrows a pass over the matrix.
    rounds = 4 + int(1.5 * math.sqrt(region.matrix.size / region.n))
    free = np.count_nonzero((region.lower <= -INFINITE) & (region.upper >= INFINITE))
    # A certificate must cancel the column of every free variable, which takes a row for each.
    if not options.asks_for_sketch and (region.m * region.n < _SKETCH_ENTRIES or region.m < 20 or free > rounds):
        return None
    sketch = options.guided_sketch(region)
    # Most infeasible systems end here, and nnls says so sooner than Newton's method gives up.
    small = sketch.relaxation()
    if _suits_nnls(small) and (verdict := _refute_with(region, sketch, small)) is not None:
        return verdict
    sketch.add(options.random_rows())
    start = small.clip(np.zeros(small.n))
    unit = small.violations(start).max(initial=0.0) or 1.0
    x, z, size = np.zeros(small.n), np.empty(0), 0.0
    for done in range(rounds):
        small = sketch.relaxation()
        rhs, lower, upper = -small.excess(start) / unit, (small.lower - start) / unit, (small.upper - start) / unit
        local = replace(small, rhs=rhs, lower=lower, upper=upper)
        tolerance = (_SLOPPY if done else _SLOPPY**3) * np.abs(local.excess(x)[local.equal]).max(initial=1e-9)
        answer = dual_newton(local, tolerance, np.append(z, np.zeros(small.m - z.size)), hasty=True)
        if answer.status != "optimal":
            if answer.status == "infeasible" and (verdict := _lifted(region, sketch, [answer.y])) is not None:
                return verdict
            if (verdict := _refute_with(region, sketch, small)) is not None:
                return verdict
            if (answer := dual_newton(local, tolerance, answer.y)).status != "optimal":
                return None
        x, z = answer.x, answer.y
        size, last_size = float(x @ x + 2 * z @ local.excess(x)), size  # |x|² by the dual, which errs far less
        if last_size > 0 and size < last_size * math.exp(min(0.15, _LEVELLING / region.m) / done):
            return None
        if not sketch.add(sketch.residual(start + unit * x)[None]):
            return None
    return None


def _suits_nnls(small: Polyhedron) -> bool:
    return is_conic(small) and not sparse.issparse(small.matrix)


def _refute_with(region: Polyhedron, sketch: Sketch, small: Polyhedron) -> Verdict | None:
    candidates: Iterable[Array] = ()
    if _suits_nnls(small):
        if (answer := fit_in_cone(small)).status == "infeasible":
            candidates = repairs(small, answer.y)
    else:
        with suppress(ArithmeticError):
            if (z := settle(small).certificate) is not None:
                candidates = [z]
    return _lifted(region, sketch, candidates)


def _lifted(region: Polyhedron, sketch: Sketch, candidates: Iterable[Array]) -> Verdict | None:
    """The verdict, if one of these multipliers of the sketch is a certificate for the whole system."""
    certificate = first_certificate(region, map(sketch.lift, candidates))
    return None if certificate is None else Verdict(False, None, certificate, "certificate", sketch.dim)


def _judge_directly(region: Polyhedron) -> Verdict:
    answer = settle(region)
    evidence: Literal["solution", "certificate"] = "solution" if answer.feasible else "certificate"
    return Verdict(answer.feasible, answer.x, answer.certificate, evidence, region.m)


def _judge_blindly(region: Polyhedron, options: Options) -> Verdict:
    sketch = options.blind_sketch(region)
    if sketch.dim >= region.m:
        return _judge_directly(region)
    try:
        answer = settle(sketch.relaxation())
    except ArithmeticError:
        return _judge_directly(region)
    if answer.certificate is not None:
        verdict = _lifted(region, sketch, [answer.certificate])
        return _judge_directly(region) if verdict is None else verdict  # the sketch may owe its verdict to rounding
    if answer.x is not None and region.contains(x := answer.x[: region.n]):
        return Verdict(True, x, None, "solution", sketch.dim)
    is_standard = region.equal.all() and not region.lower.any() and (region.upper >= INFINITE).all()
    has_bound = is_standard and not options.kept.any() and options.family in ("gaussian", "orthogonal")
    return Verdict(True, None, None, "sketch", sketch.dim, region.n if has_bound else None)
