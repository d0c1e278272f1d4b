"""Jacobians of wide fits, measured along far fewer directions than there are variables.

One probe gives the derivative of every residual along its direction. So if few combinations of the residuals are
independent, a few more directions than that can cancel them, however many variables there are.
"""

import math

import numpy as np
from scipy import linalg

from rtrdfo._types import Array
from rtrdfo.search.local.derivatives.jacobian.dense import DenseEstimator
from rtrdfo.search.local.derivatives.jacobian.probes import FiniteDifferences
from rtrdfo.search.local.linearization import Jacobian
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.protocol import Search

PILOT_DIRECTIONS = 4  # slow cosines, beside as many random rows, that show whether the variables' order matters
MIN_COSINE_ADVANTAGE = 2.0  # they are kept on while they change the outputs this many times as much
TARGET_RESIDUAL_SHARE = 0.1  # directions are added until the model can reduce the residuals to this share
MIN_STEP_SHORTENING = 0.8  # and until a quarter more of them no longer shortens its step to this share
SATURATION_SHARE = 0.02  # or until a quarter more add under this share of the reduction
MAX_FIRST_RANK = 32  # of the first estimate, which must leave budget for steps
RANK_GROWTH = 2.0  # of that limit, from one estimate to the next
MIN_KEPT_SINGULAR_VALUE = 1e-6  # of the largest: directions above it are probed again in the next estimate
MIN_INDEPENDENCE = 1e-3  # the share of a direction that must lie outside the others, or rounding would dominate it
MAX_BASIS_ENTRIES = 20_000_000  # or 160 MB


class LowRankEstimator(DenseEstimator):
    """Estimates the Jacobian within a subspace, which grows until its model can reduce the residuals."""

    def __init__(self, differences: FiniteDifferences) -> None:
        super().__init__(differences)
        self._random_size = 0.0  # of the derivatives along a random row
        self._cosines = PILOT_DIRECTIONS  # how many of them are worth probing; 0 once they have proved no better
        self._rows = MAX_FIRST_RANK // 2
        self.has_outgrown = False  # the rank is so high that full Jacobians are cheaper

    def cost(self, state: State) -> int:
        return max(self._rows, 1)

    def is_affordable(self, state: State) -> bool:
        return state.evaluator.remaining > 2 * PILOT_DIRECTIONS or state.evaluator.remaining < 1

    def is_complete(self, state: State) -> bool:
        return self._rows >= state.region.dimension

    def describe(self, state: State, is_fresh: bool) -> tuple[str, int, int, int]:
        return "projection" if is_fresh else "secant", self._rows, 0, 0

    def estimate(self, state: State) -> Search[None]:
        region = state.region
        n = state.region.n
        self._width = float(self._differences.widths(state).mean()) * math.sqrt(n)
        self._base = yield from self._differences.base(state, np.zeros(n), self._width)
        waiting = self._first_rows(state)
        self._left = np.empty((self._base.vector.size, 0))
        self._right = np.empty((0, n))
        allowed = max(round(RANK_GROWTH * self._rows), MAX_FIRST_RANK, len(waiting) + 2 * PILOT_DIRECTIONS)
        most = min(
            allowed,
            region.dimension,
            max(3 * state.evaluator.remaining // 4, 1),
            max(MAX_BASIS_ENTRIES // n, 2 * PILOT_DIRECTIONS),
        )
        if not self._random_size:
            self._random_size = yield from self._probe(state, state.rng.standard_normal((PILOT_DIRECTIONS, n)))
        cosines = 0
        before = (math.inf, math.inf)
        while (had := len(self._right)) < most:
            count = min(max(PILOT_DIRECTIONS, had // 4, state.width), most - had)
            if len(waiting):
                yield from self._probe(state, waiting[:count])
                waiting = waiting[count:]
            elif cosines < self._cosines:
                waves = np.cos(np.pi * np.outer(cosines + np.arange(count), np.arange(n) + 0.5) / n)
                size = yield from self._probe(state, waves)
                is_smooth = size > MIN_COSINE_ADVANTAGE * self._random_size
                self._cosines = max(self._cosines, cosines + count + 1) if is_smooth else cosines
                cosines += count
            else:
                yield from self._probe(state, state.rng.standard_normal((count, n)))
                if len(self._right) == had:
                    break
            rest, length = self._prospects(state)
            is_saturated = before[0] ** 2 - rest**2 <= SATURATION_SHARE * (1 - rest**2)
            if (
                (is_saturated or rest < TARGET_RESIDUAL_SHARE)
                and length > MIN_STEP_SHORTENING * before[1]
                and not len(waiting)
            ):
                break
            if self._is_of_high_rank(state):
                self.has_outgrown = True
                break
            before = rest, length
        self._rows = len(self._right)
        self._anchor_at(state, Jacobian(None, self._left, self._right))

    def _first_rows(self, state: State) -> Array:
        """The user's directions; and later the mixtures that mattered, which gather what all the probes have found."""
        region = state.region
        given = state.options.directions
        rows = np.empty((0, region.n)) if given is None else given[:, region.free] / region.rates(region.origin)
        if not (self.has_estimated and self._left.size) or self._cosines > PILOT_DIRECTIONS:
            return rows
        _, values, turn = np.linalg.svd(self._left, full_matrices=False)
        return rows if len(rows) else turn[values > MIN_KEPT_SINGULAR_VALUE * values[0]] @ self._right

    def _probe(self, state: State, directions: Array) -> Search[float]:
        """Returns the typical size of their derivatives."""
        steps, changes = yield from self._differences.along(
            state, self._base, self._fit_in(state, directions) * self._width
        )
        self._extend(steps, changes)
        return math.sqrt(np.mean(np.sum(changes**2, axis=1) / np.sum(steps**2, axis=1))) if len(steps) else 0.0

    def _is_of_high_rank(self, state: State) -> bool:
        n = state.region.dimension
        rows = len(self._right)
        return 4 * rows > n and 2 * state.centre.vector.size > n and state.evaluator.remaining > 2 * n

    def _prospects(self, state: State) -> tuple[float, float]:
        """The share of the residuals that the model leaves within the trust region, and the length of its step."""
        centre = state.centre
        is_met = np.append(
            state.outputs.is_inequality & (centre.constraints <= 0), np.zeros(centre.residuals.size, bool)
        )
        left = self._left[~is_met]
        vector = centre.vector[~is_met]
        vectors, values, _ = linalg.svd(left, full_matrices=False)
        along = vector @ vectors
        dampings = np.geomspace(1e-14, 1e2, 80)[:, None] * values.max(initial=0.0) ** 2 + 1e-300
        lengths = np.linalg.norm(along * values / (values**2 + dampings), axis=1)
        rests = np.sqrt(
            np.maximum(vector @ vector - along @ along, 0)
            + np.sum((along * dampings / (values**2 + dampings)) ** 2, axis=1)
        ) / (norm(vector) or 1.0)
        reach = min(int(np.count_nonzero(lengths > state.radius)), 79)
        enough = max(int(np.count_nonzero(rests < TARGET_RESIDUAL_SHARE / 2)) - 1, reach)
        return float(rests[reach]), float(lengths[enough])

    def _fit_in(self, state: State, directions: Array) -> Array:
        """Unit directions along the equalities, that spare variables near a bound and take those on one inward."""
        region = state.region
        z = state.centre.z
        if region.has_bounds:
            room = np.minimum(z - region.lower, region.upper - z)
            leave = (len(self._right) + np.arange(len(directions)))[:, None] % 4 == 0
            inward = np.abs(directions) * region.inward_signs(z) * (leave | (room.max() < 1e-6))
            directions = np.where(room < 1e-6, inward, directions * np.sqrt(np.minimum(10 * room, 1.0)))
        directions = region.hull.tangent(directions)
        lengths = np.linalg.norm(directions, axis=1)
        return directions[lengths > 0] / lengths[lengths > 0, None]

    def _extend(self, steps: Array, changes: Array) -> None:
        for step, change in zip(steps, changes, strict=True):
            size = norm(step)
            for _ in range(2):
                known = self._right @ step
                step = step - known @ self._right
                change = change - self._left @ known
            if (length := norm(step)) > MIN_INDEPENDENCE * size:
                self._right = np.concatenate([self._right, step[None] / length])
                self._left = np.concatenate([self._left, change[:, None] / length], axis=1)
