"""The small dense subproblem, with inequality rows: every projected problem ends here.

DAQP, run at a trial multiplier of the ball, names the active rows. On that face the problem is one without rows,
which is solved exactly, and which gives the next multiplier to try. A model that is not safely convex is minimized
through a sequence of convex ones, each with a proximal term around the last answer.
"""

import math
from typing import NamedTuple

import daqp
import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

from rtrdfo._matrices import row_lengths
from rtrdfo._types import Array, Indices
from rtrdfo.subproblem._ball import eigen, minimize_in_ball
from rtrdfo.subproblem._problem import AIM, length

# Without rows, the minimizer that DAQP starts from lies within this many radii, and the eigenvalues it sees
# within this ratio. Beyond either, it has too few digits left to tell which rows are active.
_MAX_REACH = 1e5
_MAX_CONDITION = 1e11
# Both searches end after two or three steps, on the right face, unless the face is degenerate.
_MAX_MULTIPLIERS = 40
_MAX_PROXIMAL_STEPS = 30
# Relative changes of the value, and negative multipliers, that are taken for rounding.
_NEGLIGIBLE = 1e-11


class Solution(NamedTuple):
    """If `x` is None, there is no feasible point, and `multipliers` are a Farkas vector."""

    x: Array | None
    multipliers: Array
    ball_multiplier: float
    bound: float


class _Point(NamedTuple):
    x: Array
    value: float
    multipliers: Array
    ball_multiplier: float


def solve_dense(
    c: Array, Q: Array, rows: Array, limits: Array, radius: float, slack: float, tol: float, start: Array | None = None
) -> Solution:
    """Minimize ``x'Qx + c'x`` over ``rows @ x <= limits`` and the ball, letting a row be violated by `slack`.

    The minimum is global if Q is positive semidefinite, or if it meets the bound. Otherwise it is local: the one
    reached from a feasible `start` if that is below 0, else the best of a few, to about the share `tol`.
    """
    eigenvalues, vectors = eigen(Q)
    c = c @ vectors
    free = minimize_in_ball(eigenvalues, c, radius)
    x = vectors @ free.x
    multipliers = np.zeros(len(limits))
    if not len(limits) or (rows @ x - limits).max() <= slack:
        return Solution(x, multipliers, free.multiplier, float(free.x.dot(c + eigenvalues * free.x)))

    if not len(c):  # the only point there is violates a row
        multipliers[limits.argmin()] = 1.0
        return Solution(None, multipliers, 0.0, math.inf)

    limits = np.where(limits < -slack, limits, np.maximum(limits, 0.0))
    reachable = limits + slack < radius * row_lengths(rows)
    problem = _DiagonalProblem(eigenvalues, rows[reachable] @ vectors, limits[reachable], radius, slack)
    if start is None:
        first, multipliers[reachable] = problem.nearest_point()
        if first is None:
            return Solution(None, multipliers, 0.0, math.inf)
    else:
        first = start @ vectors
    best, bound = problem.minimize(c, first, free.multiplier, tol, thorough=start is None)
    multipliers[reachable] = best.multipliers
    return Solution(vectors @ best.x, multipliers, best.ball_multiplier, bound)


class _Face:
    """The points where some independent rows are active, as ``origin + basis @ u``, with Q diagonal in u."""

    def __init__(self, problem: "_DiagonalProblem", active: Indices) -> None:
        n, count = len(problem.eigenvalues), len(active)
        self.active = active
        if not count:
            self.inverse, self.origin = np.empty((0, n)), np.zeros(n)
            self.eigenvalues, self.basis = problem.eigenvalues, np.eye(n)
            return
        padded = np.zeros((n, n), order="F")
        padded[:, :count], reflectors = lapack.dgeqrf(problem.rows[active].T, lwork=32 * n)[:2]
        orthogonal = lapack.dorgqr(padded, reflectors, lwork=32 * n)[0]
        triangle, normals, tangents = padded[:count, :count], orthogonal[:, :count], orthogonal[:, count:]
        self.inverse = lapack.dtrtrs(triangle, normals.T)[0]
        self.origin = normals.dot(lapack.dtrtrs(triangle, problem.limits[active], trans=1)[0])
        self.eigenvalues, rotation = eigen((tangents.T * problem.eigenvalues).dot(tangents))
        self.basis = tangents.dot(rotation)

    def project(self, x: Array) -> Array:
        return self.origin + self.basis.dot(x.dot(self.basis))


class _DiagonalProblem:
    """The problem in the eigenvectors of Q, for any linear term."""

    def __init__(self, eigenvalues: Array, rows: Array, limits: Array, radius: float, slack: float) -> None:
        self.eigenvalues, self.rows, self.limits = eigenvalues, rows, limits
        self.radius, self.slack = radius, slack
        self.face: _Face | None = None

    def nearest_point(self) -> tuple[Array | None, Array]:
        """The feasible point nearest to 0. If there is none, the multipliers are a Farkas vector."""
        n = len(self.eigenvalues)
        if self.limits.min(initial=0.0) >= 0:
            return np.zeros(n), np.zeros(len(self.limits))
        multipliers = _least_distance(self.rows, self.limits, np.empty(0, dtype=np.intp))[1]
        if not self._admits(self._face_of(multipliers).origin):
            # Rounding may have emptied a set that has no interior.
            self.limits = self.limits + self.slack / 2
            multipliers = _least_distance(self.rows, self.limits, np.empty(0, dtype=np.intp))[1]
            if self.limits @ multipliers + (self.radius + self.slack) * length(multipliers @ self.rows) < 0:
                return None, multipliers
        return self._face_of(multipliers).origin, np.zeros(len(self.limits))

    def minimize(
        self, c: Array, first: Array, ball_multiplier: float, tol: float, thorough: bool
    ) -> tuple[_Point, float]:
        """The best point found from the feasible point `first` or along the least eigenvector, and a lower bound."""
        least, largest = float(self.eigenvalues[0]), float(np.abs(self.eigenvalues).max())
        weight = max(0.0, length(c) / (_MAX_REACH * self.radius) - least, largest / _MAX_CONDITION - least)
        weight = max(weight, -1.001 * least)
        best = _Point(first, self._value(c, first), np.zeros(len(self.limits)), 0.0)
        bound, least_gain = -math.inf, max(tol / 10 if least < 0 else 0.0, _NEGLIGIBLE)
        for sign in (0, 1, -1):
            centre = sign * self.radius * np.eye(1, len(c))[0] if sign else first
            point = self._descend(c, weight, centre, max(ball_multiplier - weight, 0.0), least_gain)
            if point is not None and point.value <= best.value + _NEGLIGIBLE * abs(best.value):
                best = point
            bound = self._dual_value(c, best.multipliers)
            # Other starts cost as much again, so they are tried only if they might double the decrease.
            if least >= 0 or best.value - bound <= abs(best.value) or (best.value < 0 and not thorough):
                break
        return best, bound

    def _descend(
        self, c: Array, weight: float, centre: Array, ball_multiplier: float, least_gain: float
    ) -> _Point | None:
        """Minimize the model plus ``weight * |x - centre|**2``, move the centre there, and repeat while it gains."""
        best = None
        for _ in range(_MAX_PROXIMAL_STEPS):
            point = self._minimize_convex(c - 2 * weight * centre, weight, ball_multiplier)
            if point is None or weight == 0:
                return point or best
            point = point._replace(value=self._value(c, point.x))
            jump = self._minimize_on_face(c, 0.0)
            if jump is not None and jump.value <= point.value + _NEGLIGIBLE * abs(point.value) and self._admits(jump.x):
                if self._is_stationary(jump, c):
                    return jump._replace(multipliers=np.maximum(jump.multipliers, 0.0))
                point = jump._replace(multipliers=point.multipliers)
            if best is not None and point.value >= best.value - least_gain * abs(best.value):
                return point if point.value < best.value else best
            # Proximal steps are short. The next centre is as far on as the rows and the model allow.
            ways = [point.x - centre] if jump is None else [point.x - centre, jump.x - point.x, point.x - jump.x]
            centre = min((self._line_search(c, point.x, way) for way in ways), key=lambda x: self._value(c, x))
            best, ball_multiplier = point, point.ball_multiplier
        return best

    def _line_search(self, c: Array, x: Array, way: Array) -> Array:
        """The lowest feasible point on the ray from the feasible point `x`."""
        squared, along, rises = float(way.dot(way)), float(x.dot(way)), self.rows.dot(way)
        if not squared > 0:
            return x
        reach = (math.sqrt(along**2 + squared * max(self.radius**2 - x.dot(x), 0.0)) - along) / squared
        blocking = rises > self.slack
        reach = ((self.limits - self.rows.dot(x))[blocking] / rises[blocking]).min(initial=reach)
        slope, curvature = way.dot(c + 2 * self.eigenvalues * x), way.dot(self.eigenvalues * way)
        if curvature > 0:
            reach = min(reach, -slope / (2 * curvature))
        return x + reach * way if reach > 0 and slope + reach * curvature < 0 else x

    def _minimize_convex(self, c: Array, weight: float, ball_multiplier: float) -> _Point | None:
        """Minimize with ``Q + weight * I``, which is positive definite, from a guess at the ball's multiplier."""
        too_low, high_enough = -1.0, math.inf
        best = None
        for _ in range(_MAX_MULTIPLIERS):
            x, multipliers = self._minimize_without_ball(c, self.eigenvalues + (weight + ball_multiplier))
            if length(x) > self.radius:
                too_low = ball_multiplier
            else:
                high_enough = ball_multiplier
            x = self._face_of(multipliers).project(x)
            point = self._minimize_on_face(c, weight)
            if point is not None and self._admits(point.x) and self._is_stationary(point, c):
                return point._replace(multipliers=np.maximum(point.multipliers, 0.0))
            if self._admits(x):
                best = _Point(x, self._value(c, x), multipliers, ball_multiplier)
            if high_enough == 0 or too_low >= high_enough * (1 - _NEGLIGIBLE):
                break
            if point is not None and too_low < point.ball_multiplier < high_enough:
                ball_multiplier = point.ball_multiplier
            elif high_enough == math.inf:
                ball_multiplier = max(4 * ball_multiplier, weight, length(c) / (8 * self.radius))
            else:
                ball_multiplier = math.sqrt(too_low * high_enough) if too_low > 0 else high_enough / 8
        return best

    def _minimize_without_ball(self, c: Array, eigenvalues: Array) -> tuple[Array, Array]:
        """Scaling makes this a search for the feasible point nearest to the free minimizer."""
        scales = 1 / np.sqrt(eigenvalues)
        free = -0.5 * c / eigenvalues
        guess = np.empty(0, dtype=np.intp) if self.face is None else self.face.active
        move, multipliers = _least_distance(self.rows * scales, self.limits - self.rows.dot(free), guess)
        return free + scales * move, 2 * multipliers

    def _minimize_on_face(self, c: Array, weight: float) -> _Point | None:
        """The global minimum on the latest face, whatever the other rows say. None if the face misses the ball."""
        face = self.face
        if face is None or not (distance := length(face.origin)) <= self.radius:
            return None
        slope = (c + 2 * self.eigenvalues * face.origin).dot(face.basis)
        room = math.sqrt((self.radius - distance) * (self.radius + distance))
        u, ball_multiplier = minimize_in_ball(face.eigenvalues + weight, slope, room)
        x = face.origin + face.basis.dot(u)
        multipliers = np.zeros(len(self.limits))
        multipliers[face.active] = -face.inverse.dot(c + 2 * (self.eigenvalues + (weight + ball_multiplier)) * x)
        return _Point(x, self._value(c, x), multipliers, ball_multiplier)

    def _face_of(self, multipliers: Array) -> _Face:
        active = (multipliers > 0).nonzero()[0][: len(self.eigenvalues)]
        if self.face is None or active.tolist() != self.face.active.tolist():
            self.face = _Face(self, active)
        return self.face

    def _value(self, c: Array, x: Array) -> float:
        return float(x.dot(c + self.eigenvalues * x))

    def _dual_value(self, c: Array, multipliers: Array) -> float:
        slope = c + multipliers.dot(self.rows)
        x = minimize_in_ball(self.eigenvalues, slope, self.radius).x
        return self._value(slope, x) - float(self.limits.dot(multipliers))

    def _admits(self, x: Array) -> bool:
        return length(x) <= self.radius * (1 + AIM) and not np.count_nonzero(
            self.rows.dot(x) - self.limits > self.slack
        )

    def _is_stationary(self, point: _Point, c: Array) -> bool:
        return not np.count_nonzero(point.multipliers < -_NEGLIGIBLE * length(c))


def _least_distance(rows: Array, limits: Array, guess: Indices) -> tuple[Array, Array]:
    """The shortest x with ``rows @ x <= limits``, and y with ``x = -y @ rows``; or y is a Farkas vector."""
    count, n = rows.shape
    norms = row_lengths(rows)
    norms[norms == 0] = 1.0
    rows, limits = rows / norms[:, None], limits / norms
    unit = -float(limits.min(initial=0.0))
    if not unit > 0:
        return np.zeros(n), np.zeros(count)
    limits /= unit
    sense = np.zeros(count, dtype=np.intc)
    sense[guess] = 1
    x, _, outcome, details = daqp.solve(
        np.eye(n), np.zeros(n), rows, limits, np.full(count, -1e30), sense, primal_tol=1e-13, iter_limit=10 * count + 50
    )
    if outcome == 1:
        return unit * x, unit * np.maximum(details["lam"], 0.0) / norms
    # DAQP squares the condition of nearly parallel rows, and gives no Farkas vector. Nonnegative least squares
    # is slower, but has neither fault.
    target = np.zeros(n + 1)
    target[n] = -1.0
    weights, residual = nnls(np.vstack([rows.T, limits]), target, maxiter=30 * count + 50)
    multipliers = weights / max(residual**2, 1e-30)
    return -unit * (multipliers @ rows), unit * multipliers / norms
