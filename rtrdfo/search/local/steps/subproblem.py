"""The trust-region subproblem at the centre, with the region and the hidden constraints as its rows."""

from dataclasses import replace
from typing import Any

import numpy as np

from rtrdfo._matrices import rescale, stack
from rtrdfo._types import Array, Matrix
from rtrdfo.search.local.state import State
from rtrdfo.search.local.surrogate import Surrogate
from rtrdfo.subproblem import DiagonalPlusLowRank, Step
from rtrdfo.subproblem.internal import solve_unchecked

GAP_TOLERANCE = 1e-3  # P stops growing once the step is within this share of the subproblem's lower bound


class Subproblem:
    """Holds the surrogate and the linear constraints at the centre, and solves where the trust region is a ball."""

    def __init__(
        self,
        surrogate: Surrogate,
        state: State,
        z: Array | None = None,
        *,
        exact: bool = False,
        seeds: Array | None = None,
        span: Array | None = None,
    ) -> None:
        """`seeds` are first rows for P. The step keeps to the orthonormal rows of `span`, if there is one."""
        self._seeds = seeds
        self._span = span
        self._options = {} if exact else {"dim": state.options.dim, "guided": state.options.guided}
        self.state = state
        self.metric = surrogate.metric
        region = state.region
        z = state.centre.z if z is None else z
        self.c = surrogate.gradient
        self.Q = surrogate.Q
        self.limits: dict[str, Any] = (
            {"lower": region.lower - z, "upper": region.upper - z} if region.has_bounds else {}
        )
        if not region.is_box or state.hidden_rows or state.outputs.constraints:
            rows, slack = state.inequalities(z)
            self.limits |= {"A": rows, "b": slack, "A_eq": region.hull.rows, "b_eq": np.zeros(region.hull.count)}

    def lift(self, answer: Step) -> Array:
        return answer.x if self.metric is None else answer.x * self.metric

    def solve(self, jacobian: Array | None = None, room: Array | None = None) -> Step:
        """Minimize the surrogate, with ``jacobian @ s <= room`` for the nonlinear constraints (= for equalities)."""
        limits = dict(self.limits)
        if jacobian is not None and room is not None:
            count = self.state.outputs.inequalities
            for rows, side, part in ("A", "b", slice(count)), ("A_eq", "b_eq", slice(count, None)):
                limits[rows], limits[side] = stack([limits[rows], jacobian[part]]), np.append(limits[side], room[part])
        return self.minimize(self.c, self.Q, self.state.radius, limits, **self._options)

    def minimize(self, c: Array, Q: Matrix, radius: float, limits: dict[str, Any], **options: Any) -> Step:
        state = self.state
        metric = self.metric
        if self._span is not None:
            return self._minimize_in_span(self._span, c, Q, radius, limits)
        if self._seeds is not None:
            options["directions"] = self._seeds
        if metric is None:
            options["ball"] = None if state.outputs.constraints or state.hidden_rows else self._ball
        else:
            c = c * metric
            Q = _congruent(Q, metric)
            limits = {name: _in_metric(name, value, metric) for name, value in limits.items()}
        projection = state.options.projection
        return solve_unchecked(
            c, Q, radius=radius, rng=state.rng, tol=GAP_TOLERANCE, projection=projection, **limits, **options
        )

    def _minimize_in_span(self, span: Array, c: Array, Q: Matrix, radius: float, limits: dict[str, Any]) -> Step:
        """Bounds that are within reach become rows."""
        n = c.size
        reach = radius * np.linalg.norm(span, axis=0)
        A, b = (limits["A"] @ span.T, limits["b"]) if "A" in limits else (np.empty((0, len(span))), np.empty(0))
        lower, upper = (limits.get(side, np.full(n, sign * np.inf)) for side, sign in (("lower", -1), ("upper", 1)))
        high = np.flatnonzero(upper < reach)
        low = np.flatnonzero(-lower < reach)
        rows = {
            "A": np.concatenate([A, span.T[high], -span.T[low]]),
            "b": np.concatenate([b, upper[high], -lower[low]]),
        }
        if "A_eq" in limits:
            # The span lies along the linear equalities, whose rows leave nothing but rounding in it.
            is_nonlinear = np.arange(len(limits["b_eq"])) >= self.state.region.hull.count
            rows |= {"A_eq": (limits["A_eq"] @ span.T) * is_nonlinear[:, None], "b_eq": limits["b_eq"]}
        small = span @ (Q @ span.T)
        answer = solve_unchecked(
            span @ c, (small + small.T) / 2, radius=radius, rng=self.state.rng, tol=GAP_TOLERANCE, **rows
        )
        held = np.zeros(n)
        held[np.append(high, low)] = answer.multipliers[len(b) :]
        return replace(answer, x=answer.x @ span, multipliers=answer.multipliers[: len(b)], bound_multipliers=held)

    def _ball(self) -> tuple[Array, float]:
        centre, radius = self.state.interior.ball_near(self.state.centre.z)
        return centre - self.state.centre.z, radius


def _congruent(Q: Matrix, metric: Array) -> Matrix:
    if isinstance(Q, DiagonalPlusLowRank):
        return DiagonalPlusLowRank(Q.diagonal * metric**2, Q.factors * metric, Q.core)
    return None if Q is None else metric[:, None] * Q * metric


def _in_metric(name: str, value: Matrix, metric: Array) -> Matrix:
    if name in ("lower", "upper"):
        return value / metric
    return rescale(value, columns=metric) if name.startswith("A") else value
