"""Jacobians of wide fits, measured along far fewer directions than there are variables.

One probe gives the slope of every residual along its direction. So if few combinations of the residuals are
independent, a few more directions than that can cancel them, however many variables there are.
"""

import math

import numpy as np
from scipy import linalg

from rtrdfo._types import Array
from rtrdfo.search.local.derivatives.jacobian.dense import Dense
from rtrdfo.search.local.derivatives.jacobian.probes import Prober
from rtrdfo.search.local.linearization import Jacobian
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.protocol import Search

TRIAL = 4  # slow cosines, beside as many random rows, that show whether the order of the variables means anything
SMOOTHER = 2.0  # they are kept on while they change the outputs this many times as much
CUT = 0.1  # rows are added until the model can cut the residuals to this share,
SHORTER = 0.8  # and until a quarter more of them no longer shortens its step to this share
STILL = 0.02  # or until a quarter more gain under this share of what the others do
FIRST = 32  # rows in the first purchase, at most
GROWTH = 2.0  # of that limit, from one purchase to the next
STRONG = 1e-6  # of the largest singular value: directions above it are measured again in the next purchase
INDEPENDENT = 1e-3  # the share of a direction that must lie outside the others
NUMBERS = 20_000_000  # in the rows, at most


class Projected(Dense):
    def __init__(self, prober: Prober) -> None:
        super().__init__(prober)
        self._random_size = 0.0  # of the slopes along a random row
        self._cosines = TRIAL  # how many of them are worth probing; 0 once they have proved no better
        self._rows = FIRST // 2
        self.has_outgrown = False  # the rank is so high that whole Jacobians are cheaper

    def cost(self, state: State) -> int:
        return max(self._rows, 1)

    def is_affordable(self, state: State) -> bool:
        return state.evaluator.remaining > 2 * TRIAL or state.evaluator.remaining < 1

    def is_whole(self, state: State) -> bool:
        return self._rows >= state.region.dimension

    def describe(self, state: State, is_fresh: bool) -> tuple[str, int, int, int]:
        return "projection" if is_fresh else "secant", self._rows, 0, 0

    def buy(self, state: State) -> Search[None]:
        region, n = state.region, state.region.n
        self._width = float(self._prober.widths(state).mean()) * math.sqrt(n)
        self._base = yield from self._prober.base(state, np.zeros(n), self._width)
        waiting = self._first_rows(state)
        self._left, self._right = np.empty((self._base.vector.size, 0)), np.empty((0, n))
        allowed = max(round(GROWTH * self._rows), FIRST, len(waiting) + 2 * TRIAL)
        most = min(allowed, region.dimension, max(3 * state.evaluator.remaining // 4, 1), max(NUMBERS // n, 2 * TRIAL))
        if not self._random_size:
            self._random_size = yield from self._probe(state, state.rng.standard_normal((TRIAL, n)))
        cosines, before = 0, (math.inf, math.inf)
        while (had := len(self._right)) < most:
            count = min(max(TRIAL, had // 4, state.width), most - had)
            if len(waiting):
                yield from self._probe(state, waiting[:count])
                waiting = waiting[count:]
            elif cosines < self._cosines:
                waves = np.cos(np.pi * np.outer(cosines + np.arange(count), np.arange(n) + 0.5) / n)
                size = yield from self._probe(state, waves)
                is_smooth = size > SMOOTHER * self._random_size
                self._cosines = max(self._cosines, cosines + count + 1) if is_smooth else cosines
                cosines += count
            else:
                yield from self._probe(state, state.rng.standard_normal((count, n)))
                if len(self._right) == had:
                    break
            rest, length = self._prospects(state)
            is_saturated = before[0] ** 2 - rest**2 <= STILL * (1 - rest**2)
            if (is_saturated or rest < CUT) and length > SHORTER * before[1] and not len(waiting):
                break
            if self._is_of_high_rank(state):
                self.has_outgrown = True
                break
            before = rest, length
        self._rows = len(self._right)
        self._anchor_at(state, Jacobian(None, self._left, self._right))

    def _first_rows(self, state: State) -> Array:
        """The user's directions; and later the mixtures that mattered, which gather what all the probes have found."""
        region, given = state.region, state.options.directions
        rows = np.empty((0, region.n)) if given is None else given[:, region.free] / region.rates(region.origin)
        if not (self.has_bought and self._left.size) or self._cosines > TRIAL:
            return rows
        _, values, turn = np.linalg.svd(self._left, full_matrices=False)
        return rows if len(rows) else turn[values > STRONG * values[0]] @ self._right

    def _probe(self, state: State, directions: Array) -> Search[float]:
        """Returns the typical size of their slopes."""
        steps, changes = yield from self._prober.along(state, self._base, self._fit_in(state, directions) * self._width)
        self._extend(steps, changes)
        return math.sqrt(np.mean(np.sum(changes**2, axis=1) / np.sum(steps**2, axis=1))) if len(steps) else 0.0

    def _is_of_high_rank(self, state: State) -> bool:
        n, rows = state.region.dimension, len(self._right)
        return 4 * rows > n and 2 * state.centre.vector.size > n and state.evaluator.remaining > 2 * n

    def _prospects(self, state: State) -> tuple[float, float]:
        """The share of the residuals that the model leaves within the trust region, and the length of its step."""
        centre = state.centre
        is_met = np.append(
            state.outputs.is_inequality & (centre.constraints <= 0), np.zeros(centre.residuals.size, bool)
        )
        left, vector = self._left[~is_met], centre.vector[~is_met]
        vectors, values, _ = linalg.svd(left, full_matrices=False)
        along = vector @ vectors
        dampings = np.geomspace(1e-14, 1e2, 80)[:, None] * values.max(initial=0.0) ** 2 + 1e-300
        lengths = np.linalg.norm(along * values / (values**2 + dampings), axis=1)
        rests = np.sqrt(
            np.maximum(vector @ vector - along @ along, 0)
            + np.sum((along * dampings / (values**2 + dampings)) ** 2, axis=1)
        ) / (norm(vector) or 1.0)
        reach = min(int(np.count_nonzero(lengths > state.radius)), 79)
        enough = max(int(np.count_nonzero(rests < CUT / 2)) - 1, reach)
        return float(rests[reach]), float(lengths[enough])

    def _fit_in(self, state: State, directions: Array) -> Array:
        """Unit directions along the equalities, that spare variables near a bound and take those on one inward."""
        region, z = state.region, state.centre.z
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
                step, change = step - known @ self._right, change - self._left @ known
            if (length := norm(step)) > INDEPENDENT * size:
                self._right = np.concatenate([self._right, step[None] / length])
                self._left = np.concatenate([self._left, change[:, None] / length], axis=1)
