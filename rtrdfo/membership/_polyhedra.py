"""Membership in a cone or a convex hull, and whether two hulls meet (sections 3.2 and 3.3 of the thesis).

Each is one question of whether a point is a nonnegative combination of rows, which `rtrdfo.lp` can refute in a sketch.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from rtrdfo._checks import as_positive
from rtrdfo._matrices import row_lengths
from rtrdfo._types import Array, Matrix, Seed
from rtrdfo.lp.internal import as_options, from_senses, refute
from rtrdfo.membership._fitting import fit_nonnegatively, normal_direction
from rtrdfo.membership._result import Attempt, Membership, judge
from rtrdfo.membership._rows import EPS, as_rows, as_rows_and_point, length, unit, unit_rows

# The direct method is too quick to beat with fewer rows or coordinates; see benchmarks/results/membership.md.
_SKETCH_FROM = 1000
_RANDOM_ROWS = 2
_SUM_WEIGHT = 1e3  # a penalty this heavy on the sums of weights leaves a distance right to its inverse square


def in_cone(
    point: ArrayLike, generators: Matrix, *, tol: float = 1e-8, sketch: bool | None = None, seed: Seed = None
) -> Membership:
    """Tell whether `point` is within ``tol * |point|`` of the nonnegative combinations of the rows of `generators`.

    `sketch` forces or forbids trying a sketch first, which by default is done where it pays. Without one, the answer
    holds the nearest point of the cone.
    """
    generators, target = as_rows_and_point("generators", generators, point)
    allowed = as_positive("tol", tol) * length(target)
    if _tries_sketch(generators, sketch):
        attempt = _sketched(generators, target, seed)
        if attempt and (answer := judge(generators, target, attempt, allowed)).proved:
            return answer
    return judge(generators, target, _direct(generators, target, allowed), allowed)


def in_hull(
    point: ArrayLike, vertices: Matrix, *, tol: float = 1e-8, sketch: bool | None = None, seed: Seed = None
) -> Membership:
    """Tell whether `point` is in the convex hull of the rows of `vertices`.

    `tol` is relative to the distance from the point to the farthest vertex. `sketch` is as in `in_cone`.
    """
    vertices, target = as_rows_and_point("vertices", vertices, point)
    _require_vertices("vertices", vertices)
    answer = _compare_hulls(target[None], vertices, as_positive("tol", tol), sketch, seed)
    return replace(answer, weights=answer.weights[1:])


def hulls_meet(
    first: Matrix, second: Matrix, *, tol: float = 1e-8, sketch: bool | None = None, seed: Seed = None
) -> Membership:
    """Tell whether the convex hulls of two sets of rows come within `tol` times their joint radius of each other.

    `weights` holds those of the first set and then those of the second, `residual` leads from the second's point to the
    first's, and `separator` is a unit y with ``y @ (u - v) >= lower_bound`` for all u in the first and v in the second.
    """
    first = as_rows("first", first)
    second = as_rows("second", second, first.shape[1])
    _require_vertices("first", first)
    _require_vertices("second", second)
    return _compare_hulls(first, second, as_positive("tol", tol), sketch, seed)


def _require_vertices(name: str, vertices: Matrix) -> None:
    if not vertices.shape[0]:
        raise ValueError(f"{name}: the set is empty; a hull needs a vertex")


def _tries_sketch(rows: Matrix, sketch: bool | None) -> bool:
    if sketch is None:
        # The sketch is dense, so sparse rows count by their stored entries.
        return rows.size >= _SKETCH_FROM * max(rows.shape)
    return sketch and rows.shape[0] > 0


def _sketched(generators: Matrix, target: Array, seed: Seed) -> Attempt | None:
    """A hyperplane that separates in a grown sketch, lifted to the full space. A member has to be fitted directly."""
    region, signs = from_senses(generators.T, unit(target), "==", (0, None))
    verdict = refute(region, as_options(region.m, None, _RANDOM_ROWS, "gaussian", seed))
    if verdict is None or verdict.certificate is None:
        return None
    return Attempt(np.zeros(generators.shape[0]), -signs * verdict.certificate, verdict.dim)


def _direct(generators: Matrix, target: Array, allowed: float) -> Attempt:
    rows, lengths = unit_rows(generators)
    scale = length(target) or 1.0
    weights = scale * fit_nonnegatively(rows, target / scale, allowed / scale / 2)
    return Attempt(weights / lengths, normal_direction(rows, weights, target, allowed / 2), None)


def _compare_hulls(first: Matrix, second: Matrix, tol: float, sketch: bool | None, seed: Seed) -> Membership:
    hulls = _Hulls(first, second)
    allowed = tol * hulls.radius + hulls.rounding
    if _tries_sketch(hulls.signed, sketch):
        attempt = _sketched(*hulls.as_cone(1.0), seed)
        if attempt and (answer := hulls.judge(attempt, allowed)).proved:
            return answer
    # A lone vertex at the origin takes no part in the fit, so the sums need no forcing.
    generators, target = hulls.as_cone(
        1.0 if first.shape[0] == 1 and not sparse.issparse(hulls.signed) else _SUM_WEIGHT
    )
    return hulls.judge(_direct(generators, target, allowed / hulls.radius / 2), allowed)


class _Hulls:
    """Two sets of vertices, the first negated, so that a common point is a combination of `signed` that vanishes."""

    def __init__(self, first: Matrix, second: Matrix) -> None:
        self.in_first = np.arange(first.shape[0] + second.shape[0]) < first.shape[0]
        self.signed: Matrix
        offset = 0.0
        if sparse.issparse(first) or sparse.issparse(second):
            self.signed = sparse.vstack([sparse.csr_array(-first), sparse.csr_array(second)], format="csr")
        else:
            centre = first.mean(axis=0)
            self.signed = np.vstack([centre - first, second - centre])
            offset = length(centre)
        self.radius = float(row_lengths(self.signed).max()) or 1.0
        self.rounding = 8 * EPS * offset

    def as_cone(self, sum_weight: float) -> tuple[Matrix, Array]:
        """Generators and a point. Two more coordinates ask each hull's weights to sum to 1."""
        sums = sum_weight * np.column_stack([self.in_first, ~self.in_first])
        blocks = [self.signed / self.radius, sums]
        generators = sparse.hstack(blocks, format="csr") if sparse.issparse(self.signed) else np.hstack(blocks)
        return generators, np.append(np.zeros(self.signed.shape[1]), [sum_weight, sum_weight])

    def judge(self, attempt: Attempt, allowed: float) -> Membership:
        sides = self.in_first, ~self.in_first
        parts = [attempt.weights[side] if attempt.weights[side].any() else np.ones(side.sum()) for side in sides]
        weights = np.concatenate([part / part.sum() for part in parts])
        residual = -(weights @ self.signed)
        distance = length(residual)
        if distance > allowed:
            separator = unit(residual if attempt.normal is None else attempt.normal[:-2])
            heights = self.signed @ separator
            if (gap := -float(sum(heights[side].max() for side in sides))) > max(allowed, 16 * EPS * self.radius):
                return Membership(False, distance, min(gap, distance), weights, residual, separator, attempt.rows)
        return Membership(distance <= allowed, distance, 0.0, weights, residual, None, attempt.rows)
