"""Probes of a fit's whole vector of outputs, at widths that suit its error."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from rtrdfo._types import Array, Indices
from rtrdfo.search.local.derivatives.differences import make_room
from rtrdfo.search.local.derivatives.gradient import ROUNDING, axis_directions
from rtrdfo.search.local.derivatives.noise import GLANCE, SPACINGS, STATIONS, line_direction, misfits
from rtrdfo.search.local.state import EPS, State, norm
from rtrdfo.search.problem.outputs import Point
from rtrdfo.search.protocol import Search

NARROW = math.sqrt(ROUNDING)  # units; the width that balances rounding against a curvature of about 1
WIDEST = 0.1  # units
CLEAN = 1e-11  # of the change of the outputs over a unit: a smaller error leaves four digits in the narrowest probe
MOST = 0.7  # of the outputs, or of the stations of a line, speak for all
BATCH_NUMBERS = 2_000_000  # of the outputs in one batch, which the driver holds too


class Prober:
    def __init__(self, state: State) -> None:
        self.errors = np.zeros(state.centre.vector.size)  # of each output
        self.coarseness = 0.0  # the error as a length: how far the variables must move to change the outputs as much
        self.has_measured = False
        self.is_central = False  # both sides are probed in turn, which cancels the curvature and allows wider probes
        self._change = 0.0  # of the outputs over a unit
        self.side = 1.0  # on which a variable is probed, where both have room
        self._narrowing, self._accuracy = 1.0, NARROW  # for clean values that bend sharply
        self._measured_at = state.centre.fun

    @property
    def accuracy(self) -> float:
        """The relative error of a slope."""
        return max(self._accuracy, 2 * math.sqrt(self.coarseness))

    @property
    def is_usual(self) -> bool:
        """Whether the first widths are still about right."""
        return not self.coarseness and self._narrowing > 0.3

    def widths(self, state: State) -> Array:
        rounding = ROUNDING * np.maximum(np.abs(state.centre.z), 1.0)
        widths = np.maximum(self._narrowing * np.sqrt(rounding), 4 * rounding)
        by_error = 2 * math.cbrt(self.coarseness) if self.is_central else 2 * math.sqrt(self.coarseness)
        widths = np.maximum(widths, min(by_error, WIDEST * (1 + 2 * self.is_central)))
        if (shares := state.options.diff_step) is None:
            return widths
        asked = shares[state.region.free] * np.abs(state.centre.z)
        return np.where(asked > rounding, asked, widths)

    def floors(self, base: Point) -> Array:
        """The change of each output that is no more than its error."""
        return 4 * self.errors + 8 * EPS * np.abs(base.vector)

    def stillness(self, state: State) -> Array:
        """The most that each output changes when none of its variables has moved."""
        return 4 * self.errors * state.noise.is_random

    def is_outdated(self, state: State) -> bool:
        """Whether the residuals have shrunk so much that an error in proportion to them would have too."""
        return bool(self.coarseness and state.centre.fun < self._measured_at / 100)

    def measure_error(self, state: State) -> Search[None]:
        """What a low polynomial cannot explain along a short line, as for a single value."""
        centre, direction = state.centre, line_direction(state) * math.sqrt(state.region.dimension)
        self.has_measured, self._measured_at = True, centre.fun
        self.errors, self.coarseness = 0 * self.errors, 0.0
        state.noise.forget()
        for spacing in SPACINGS:
            points = [centre]
            for stations in (STATIONS[1:GLANCE], STATIONS[GLANCE:]):
                points += yield from state.oracle.step(centre.z, np.outer(spacing * stations, direction))
                rows = np.array([point.vector for point in points])
                steps = np.count_nonzero(np.diff(rows[np.isfinite(rows[:, 0])], axis=0), axis=0)
                if not steps.any() or np.median(steps[steps > 0]) < MOST * (len(rows) - 1):
                    break  # rounded values stay equal until the spacing is wide enough
                errors, change = misfits(rows), np.nanmax(rows, axis=0) - np.nanmin(rows, axis=0)
                shares = errors / np.where(steps > 0, change, np.inf) * STATIONS[len(rows) - 1]
                of_constraints = shares[: state.outputs.constraints * state.options.noisy].max(initial=0.0)
                share = max(np.quantile(shares[steps > 0], MOST), of_constraints)
                if share <= max(CLEAN / spacing, 10 * spacing**2):
                    self._narrow(rows[:3], errors, spacing)
                    return
            else:
                (again,) = yield from state.oracle.evaluate([centre.z], again=True)
                (far,) = yield from state.oracle.step(centre.z, [WIDEST * direction])
                change = centre.vector if far.failed else (far.vector - centre.vector) / WIDEST
                self._change = norm(change)
                self._take(state, errors, not again.failed and bool((again.vector != centre.vector).any()))
                return

    def repeat(self, state: State, count: int) -> Search[None]:
        """Give the centre the mean of fresh values, and take the errors from their spread."""
        assert state.options.loss is not None
        centre, (total, squares), sound = state.centre, np.zeros((2, self.errors.size)), 0
        for first in range(0, count, most := _batch_size(state)):
            for point in (yield from state.oracle.evaluate([centre.z] * min(most, count - first), again=True)):
                if not point.failed:
                    miss = point.vector - centre.vector
                    total, squares, sound = total + miss, squares + miss**2, sound + 1
        if sound > 1:
            constraints, residuals = np.split(centre.vector + total / sound, [state.outputs.constraints])
            state.revalue(state.outputs.join(state.options.loss.cost(residuals), constraints), residuals)
            self._take(state, np.sqrt(np.maximum(squares - total**2 / sound, 0.0) / (sound - 1)), True)
            state.allow_for(state.noise.levels / math.sqrt(sound))
            state.publish(state.centre.fun)

    def _narrow(self, rows: Array, errors: Array, spacing: float) -> None:
        """Balance the curvature that three clean stations show against their rounding."""
        near, far = (rows[1:] - rows[0]) / STATIONS[1:3, None]
        bend, slope = norm(far - near) / (STATIONS[2] - STATIONS[1]), norm(near)
        if slope > bend > 3 * norm(errors):
            by_bend = bend / slope * NARROW / spacing
            by_rounding = max(NARROW / 4, norm(errors) / slope * spacing / NARROW)
            self._narrowing = min(math.sqrt(by_rounding / by_bend), 1.0)
            self._accuracy = max(NARROW, by_bend * self._narrowing)

    def _take(self, state: State, errors: Array, is_random: bool) -> None:
        assert state.options.loss is not None
        count = state.outputs.constraints
        # A few degrees of freedom say little of one output, and often too little.
        self.errors = np.maximum(errors, np.median(errors[errors > 0])) if errors.any() else errors
        self.coarseness = norm(self.errors) / (max(self._change, norm(self.errors)) or 1.0)
        forces = 1.0 if state.options.loss.is_norm else np.abs(state.centre.residuals) + self.errors[count:]
        level = norm(self.errors[count:] * forces)
        state.noise.record(state.outputs.join(level, errors[:count]), is_random)
        if state.noise.is_random:
            state.link.noise = level

    def along_axes(self, state: State, axes: Indices, factor: float = 1.0) -> Search[Array]:
        """A row of slopes for each axis, or for its part along the equalities. NaN where both sides fail."""
        region, base, widths = state.region, state.centre, factor * self.widths(state)[axes]
        if not region.is_box:
            base = yield from make_room(state, base, float(widths.max()))
        z, direction = base.z, axis_directions(region, axes)
        if region.clearance(z) >= widths.max():
            ahead = behind = widths
        elif region.is_box:
            ahead, behind = (region.upper - z)[axes], (z - region.lower)[axes]
        else:
            ahead, behind = np.array([region.room(z, direction(i)) for i in range(axes.size)]).T
        ahead, behind = np.minimum(ahead, widths), -np.minimum(behind, widths)
        is_ahead = np.where(ahead == -behind, self.side > 0, ahead > -behind)
        slopes = np.full((axes.size, base.vector.size), np.nan)

        def step(todo: Indices, offsets: Array, i: int) -> Array:
            return offsets[todo[i]] * direction(todo[i])

        for offsets in (np.where(is_ahead, ahead, behind), np.where(is_ahead, behind, ahead)):
            offsets = offsets if region.hull.count else (z[axes] + offsets) - z[axes]
            todo = np.flatnonzero(np.isnan(slopes[:, 0]) & (offsets != 0))
            changes = yield from _changes(state, base, todo.size, partial(step, todo, offsets))
            slopes[todo] = changes / offsets[todo, None]
        return slopes

    def along(self, state: State, base: Point, steps: Array) -> Search[tuple[Array, Array]]:
        """The steps as they could be taken, and the change over each. Those that fail both ways are left out."""
        taken, changes = np.zeros(steps.shape), np.full((len(steps), base.vector.size), np.nan)
        for sign in (1.0, -1.0):
            todo = np.flatnonzero(np.isnan(changes[:, 0]))
            for i in todo:
                taken[i] = state.region.move(base.z, sign * steps[i]) - base.z
            todo = todo[taken[todo].any(axis=1)]
            changes[todo] = yield from _changes(state, base, todo.size, taken[todo].__getitem__)
        sound = ~np.isnan(changes[:, 0])
        return taken[sound], changes[sound]

    def base(self, state: State, shift: Array, reach: float) -> Search[Point]:
        """The centre, moved by `shift` if that succeeds, and then to where probes of length `reach` meet no row."""
        base = state.centre
        if shift.any():
            (moved,) = yield from state.oracle.step(base.z, [shift])
            base = base if moved.failed else moved
        return base if state.region.is_box else (yield from make_room(state, base, reach))


def _batch_size(state: State) -> int:
    return max(BATCH_NUMBERS // state.centre.vector.size, state.link.width)


def _changes(state: State, base: Point, count: int, step: Callable[[int], Array]) -> Search[Array]:
    region, most = state.region, _batch_size(state)
    changes = np.empty((count, base.vector.size))

    def place(first: int, i: int) -> Array:
        return region.to_user(region.clip(base.z + step(first + i)))

    for first in range(0, count, most):
        rows = yield from state.oracle.sample_whole(min(most, count - first), partial(place, first))
        changes[first : first + most] = state.outputs.vectors(rows) - base.vector
    return changes
