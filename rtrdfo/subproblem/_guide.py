"""The preconditioner that chooses new rows of P: Newton's step on a guess at the optimal face.

Each step corrects the guess, by the primal-dual active-set rule: constraints that it violates join the face, and
those with a multiplier of the wrong sign leave. The rule is fast but can cycle, so nothing relies on its answer
except as a direction to search and as multipliers to bound with.
"""

import math

import numpy as np

from rtrdfo._types import Array, Mask
from rtrdfo.subproblem._ball import guess_multiplier
from rtrdfo.subproblem._barrier import PathPoint
from rtrdfo.subproblem._bound import Estimate
from rtrdfo.subproblem._face import face_system, least_shift
from rtrdfo.subproblem._model import Factorable
from rtrdfo.subproblem._problem import AIM, Problem, length

# The curvature is kept above this share of |c| / radius, so that a linear model has a Newton step.
_LEAST_CURVATURE = 1e-9
# A relative change of the ball's multiplier this small leaves an error of its square in the step.
_SETTLED = 1e-2
_MAX_REFINEMENTS = 4
# After this many steps without a new low in the number of corrections, the rule is taken to be cycling.
_PATIENCE = 4
_MAX_STEPS = 30
# With more corrections than this, the face is far from settled. Accuracy is wasted on it, and the multiplier that it
# asks for would make the rule swing, so that may only change by these factors.
_FEW_CORRECTIONS = 4
_MAX_RISE, _MAX_FALL = 2.0, 10.0
# Among many violated constraints, those below this share of the worst and below half the median wait, since the
# others often cure them.
_URGENT_SHARE = 0.1


class Guide:
    """Remembers the face between calls, whose models may differ."""

    def __init__(self, problem: Problem, *, with_ball: bool = True) -> None:
        self._problem, self._with_ball = problem, with_ball
        self._equality = np.arange(len(problem.limits)) >= problem.inequalities
        self._movable = problem.lower < problem.upper
        self._active = self._equality.copy()
        self._at_lower = ~self._movable | ((problem.lower >= 0) & (problem.c >= 0))
        self._at_upper = ~self._at_lower & (problem.upper <= 0) & (problem.c <= 0)
        self._ball_multiplier: float | None = None
        self._multipliers = np.zeros(len(problem.limits))
        self.settled = True

    def restart(self, point: PathPoint) -> None:
        """Take the face from `point`. Where dependent rows leave a choice of multipliers, stay near its own."""
        (_, self._multipliers, self._ball_multiplier), self._active, self._at_lower, self._at_upper = point

    def advance(self, c: Array, Q: Factorable) -> Estimate:
        """Move toward the minimizer of ``x'Qx + c'x``, for a convex Q, and note in `settled` if it got there."""
        radius = self._problem.radius
        least = least_shift(Q, _LEAST_CURVATURE * length(c) / radius)
        if self._ball_multiplier is None:
            pull = np.where(self._at_lower | self._at_upper, 0.0, c)
            self._ball_multiplier = guess_multiplier(pull, Q, radius)
        fewest, steps_since, corrections = math.inf, 0, 0
        for _ in range(_MAX_STEPS):
            shift = self._ball_multiplier if self._ball_multiplier > least else least
            rough = corrections > _FEW_CORRECTIONS
            estimate, change = self._newton_step(c, Q, shift, least, rough)
            self._ball_multiplier = estimate.ball_multiplier
            corrections = self._correct_face(c, Q, estimate)
            self.settled = not (rough or corrections) and change <= _SETTLED
            if corrections:
                fewest, steps_since = (corrections, 0) if corrections < fewest else (fewest, steps_since + 1)
            if self.settled or steps_since >= _PATIENCE:
                break
        x, multipliers, ball_multiplier = estimate
        multipliers = np.where(self._equality, multipliers, np.maximum(multipliers, 0.0))
        return Estimate(self._problem.land(x), multipliers, ball_multiplier if ball_multiplier > least else 0.0)

    def _newton_step(self, c: Array, Q: Factorable, shift: float, least: float, rough: bool) -> tuple[Estimate, float]:
        """The minimizer on the face, and the relative change in curvature that it took to reach the sphere."""
        problem = self._problem
        active = self._active.nonzero()[0]
        rows, limits = problem.rows[active], problem.limits[active]
        system = face_system(Q, shift, ~(self._at_lower | self._at_upper), rows)
        x = np.where(self._at_lower, problem.lower, np.where(self._at_upper, problem.upper, 0.0))
        y = 0.5 * self._multipliers[active]
        for _ in range(1 if rough else _MAX_REFINEMENTS):
            force = -0.5 * c - Q @ x - shift * x
            dx, dy = system.solve(force - y @ rows, limits - rows @ x) if len(y) else system.solve(force, y)
            x, y = x + dx, y + dy
            if length(dx) <= 1e-7 * length(x):
                break

        change = 0.0
        if self._with_ball and (shift > least or length(x) > problem.radius):
            rate, y_rate = system.solve(x, np.zeros(len(limits)))
            increase, change = _toward_sphere(x, rate, problem.radius, shift, least)
            if rough and shift > least and increase:
                allowed = min(max(increase, shift / _MAX_FALL - shift), shift * _MAX_RISE - shift)
                increase, change = allowed, change * allowed / increase
            distance = increase / (1 + change)
            x, y, shift = x - distance * rate, y - distance * y_rate, max(shift + increase, least)
            if len(limits) and not rough:  # the rate was not refined, so it leaves the rows a little
                x += system.solve(np.zeros(len(x)), limits - rows @ x)[0]
        multipliers = np.zeros(len(problem.limits))
        multipliers[active] = 2 * y
        return Estimate(x, multipliers, shift), abs(change)

    def _correct_face(self, c: Array, Q: Factorable, estimate: Estimate) -> int:
        """Apply the active-set rule, and count the constraints that it finds misplaced."""
        problem = self._problem
        x, multipliers, ball_multiplier = estimate
        force = c + 2 * (Q @ x + ball_multiplier * x)
        rounding, size = 1e-14 * length(c), min(length(x), problem.radius)
        shortfall, overshoot = problem.lower - x, x - problem.upper
        below, above = shortfall > 1e-14 * size, overshoot > 1e-14 * size
        count = np.count_nonzero(below | above)
        if len(multipliers):
            force += multipliers @ problem.rows
            excess = problem.rows @ x - problem.limits
            violated = ~self._active & (excess > AIM * size)
            count += np.count_nonzero(violated)
            if count > 2 * _FEW_CORRECTIONS:
                violations = np.concatenate([shortfall[below], overshoot[above], excess[violated]])
                urgent = min(_URGENT_SHARE * violations.max(), 0.5 * np.partition(violations, count // 2)[count // 2])
                below, above, violated = shortfall > urgent, overshoot > urgent, violated & (excess > urgent)
            slack = ~self._equality & (multipliers < -rounding)
            count += np.count_nonzero(slack)
            self._active = self._active & ~slack

        loose = self._movable & ((self._at_lower & (force < -rounding)) | (self._at_upper & (force > rounding)))
        self._at_lower = (self._at_lower & ~loose) | below
        self._at_upper = (self._at_upper & ~loose) | above
        if len(multipliers) and violated.any():  # more rows than free variables would leave no point on the face
            freedom = len(x) - np.count_nonzero(self._at_lower | self._at_upper) - np.count_nonzero(self._active)
            self._active |= _largest(excess, violated, max(1, int(freedom) // 2))
        return int(count + np.count_nonzero(loose))


def _toward_sphere(x: Array, rate: Array, radius: float, shift: float, least: float) -> tuple[float, float]:
    """The increase of the shift that brings x to the sphere, and that increase over the curvature along `rate`.

    As the shift grows by s, x moves to about ``x - rate * s / (1 + s / curvature)``, exactly so for one eigenvalue.
    """
    xx, xr, rr = float(x.dot(x)), float(x.dot(rate)), float(rate.dot(rate))
    if not xr * shift > 1e-24 * xx and not xr * xr > 1e-20 * xx * rr:  # no freedom is left on this face
        return (3 * shift if xx > radius**2 else -0.75 * (shift - least)), 1.0
    curvature = xr / rr
    discriminant = max(1 - rr * (xx - radius**2) / xr**2, 0.01)
    increase = curvature * (1 / math.sqrt(discriminant) - 1)
    if discriminant == 0.01:
        increase = max(increase, min((math.sqrt(xx) / radius - 1) * xx / xr, 1e3 * curvature))
    increase = max(increase, least - shift)
    return increase, increase / curvature


def _largest(values: Array, among: Mask, count: int) -> Mask:
    if np.count_nonzero(among) <= count:
        return among
    chosen = np.zeros(len(values), dtype=bool)
    chosen[np.argpartition(np.where(among, values, -np.inf), -count)[-count:]] = True
    return chosen
