"""Probes of the whole vector of outputs, at widths that suit its error."""

import math
from functools import partial

import numpy as np

from rtrdfo._types import Array, Indices, Mask
from rtrdfo.search.local.derivatives.differences import (
    POSITION_ROUNDING,
    Scheme,
    make_room,
    measure_changes,
    probe_variables,
)
from rtrdfo.search.local.derivatives.noise import (
    LINE_POSITIONS,
    MIN_RANDOM_NOISE,
    SPACINGS,
    Texture,
    is_random,
    line_direction,
    misfits,
    resample,
    walk_line,
)
from rtrdfo.search.local.state import EPS, State, norm
from rtrdfo.search.problem.outputs import OBJECTIVE, Point
from rtrdfo.search.protocol import Search

EXACT_WIDTH = math.sqrt(POSITION_ROUNDING)  # units; it balances rounding against a curvature of about 1
MAX_FIT_WIDTH = 0.1  # units; beyond it the curvature spoils a Jacobian more than any noise
MAX_EXACT_ERROR = 1e-11  # of the outputs' change over a unit: a smaller one leaves four digits in the narrowest probe
MAJORITY = 0.7  # of the outputs, or of the points on a line, that decides for all
MIN_STEPPED_SHARE = 1e-3  # of the outputs' change over a long step: rounded outputs that make less do not matter
MIN_NOISE_MISFIT = 0.02  # of a parabola's squared misfit, that a cubic leaves of noise; of a curve it leaves far less


class FiniteDifferences:
    """Knows the error of each output, and takes the differences that every estimator of a Jacobian is built on."""

    def __init__(self, state: State) -> None:
        self.errors = np.zeros(state.centre.vector.size)  # of each output
        self.coarseness = 0.0  # the error as a length: how far the variables must move to change the outputs as much
        self.has_measured = False
        self.is_central = False  # both sides are probed in turn, which cancels the curvature and allows wider probes
        self._change = 0.0  # of the outputs over a unit
        self.scheme = Scheme.FORWARD
        self._narrowing = 1.0
        self._accuracy = EXACT_WIDTH  # for exact values that curve sharply
        self._measured_at = state.centre.fun

    @property
    def accuracy(self) -> float:
        """The relative error of a derivative."""
        return max(self._accuracy, 2 * math.sqrt(self.coarseness))

    @property
    def is_usual(self) -> bool:
        """Whether the first widths are still about right."""
        return not self.coarseness and self._narrowing > 0.3

    def widths(self, state: State) -> Array:
        rounding = POSITION_ROUNDING * np.maximum(np.abs(state.centre.z), 1.0)
        widths = np.maximum(self._narrowing * np.sqrt(rounding), 4 * rounding)
        by_error = 2 * math.cbrt(self.coarseness) if self.is_central else 2 * math.sqrt(self.coarseness)
        widths = np.maximum(widths, min(by_error, MAX_FIT_WIDTH * (1 + 2 * self.is_central)))
        if (shares := state.options.diff_step) is None:
            return widths
        shares = shares[state.region.free]
        asked = shares * np.abs(state.centre.z)
        return np.where(asked > rounding, asked, np.maximum(shares, widths))  # at zero, a share of the scale

    def floors(self, base: Point) -> Array:
        """The change of each output that is no more than its error."""
        return 4 * self.errors + 8 * EPS * np.abs(base.vector)

    def noise_floor(self, state: State) -> Array:
        """The most that each output changes when none of its variables has moved."""
        return 4 * self.errors * state.noise.is_random

    def is_outdated(self, state: State) -> bool:
        """Whether the residuals have shrunk so much that an error in proportion to them would have too."""
        return bool(self.coarseness and state.centre.fun < self._measured_at / 100)

    def measure_error(self, state: State) -> Search[None]:
        """Along a short line. Outputs that stand still on it, beside others that move, get a longer one."""
        centre = state.centre
        direction = line_direction(state) * math.sqrt(state.region.dimension)
        self.has_measured = True
        self._measured_at = centre.fun
        self.errors = np.zeros(centre.vector.size)
        self.coarseness = 0.0
        state.noise.forget()
        judged = np.zeros(centre.vector.size, bool)
        judged[state.objective.outputs] = True
        texture, points, spacing = yield from walk_line(
            state, centre, direction, SPACINGS, partial(_judge, state, judged)
        )
        rows = np.array([point.vector for point in points])
        errors = _floored(misfits(rows)) * (texture is Texture.ROUGH)
        if texture is Texture.SMOOTH:
            self._narrow(rows[:3], misfits(rows), spacing)
        is_stepped = _are_stepped(rows) & judged & (centre.vector != 0)
        if texture is Texture.STEPPED or not (errors.any() or is_stepped.any()):
            return
        may_be_random = norm(errors) > MIN_RANDOM_NOISE * norm(centre.vector) and spacing == SPACINGS[0]
        differs = yield from is_random(state, may_be_random)
        (far,) = yield from state.evaluator.step(centre.z, [MAX_FIT_WIDTH * direction])
        change = centre.vector if far.failed else (far.vector - centre.vector) / MAX_FIT_WIDTH
        self._change = norm(change)
        is_stepped &= change != 0
        if norm(change[is_stepped]) > MIN_STEPPED_SHARE * self._change and spacing < SPACINGS[-1]:
            wider = [each for each in SPACINGS if each > spacing]
            texture, points, _ = yield from walk_line(
                state, centre, direction, wider, partial(_judge, state, is_stepped)
            )
            rows = np.array([point.vector for point in points])
            if texture is Texture.ROUGH and _is_noise(rows[:, is_stepped]):
                errors[is_stepped] = _floored(misfits(rows)[is_stepped])
                self._change = norm(change[errors > 0])
        if errors.any():
            self._take(state, errors, differs)

    def repeat(self, state: State, count: int) -> Search[None]:
        """Give the centre the mean of fresh values, and take the errors from their spread."""
        if repeats := (yield from resample(state, count)):
            self._take(state, _floored(np.sqrt(repeats.variances)), True)
            state.allow_for(state.noise.levels / math.sqrt(repeats.size))
            state.publish(state.centre.fun)

    def _narrow(self, rows: Array, errors: Array, spacing: float) -> None:
        """Balance the curvature that three exact points of the line show against their rounding."""
        near, far = (rows[1:] - rows[0]) / LINE_POSITIONS[1:3, None]
        curvature = norm(far - near) / (LINE_POSITIONS[2] - LINE_POSITIONS[1])
        slope = norm(near)
        if slope > curvature > 3 * norm(errors):
            by_bend = curvature / slope * EXACT_WIDTH / spacing
            by_rounding = max(EXACT_WIDTH / 4, norm(errors) / slope * spacing / EXACT_WIDTH)
            self._narrowing = min(math.sqrt(by_rounding / by_bend), 1.0)
            self._accuracy = max(EXACT_WIDTH, by_bend * self._narrowing)

    def _take(self, state: State, errors: Array, is_random: bool) -> None:
        self.errors = errors
        self.coarseness = norm(self.errors) / (max(self._change, norm(self.errors)) or 1.0)
        state.noise.record(state.objective.errors(state.centre, self.errors), is_random)
        if state.noise.is_random:
            state.archive.publish(noise=float(state.noise.levels[OBJECTIVE]))

    def along_axes(self, state: State, axes: Indices, factor: float = 1.0) -> Search[Array]:
        """A row of derivatives for each axis, or for its part along the equalities. NaN where both sides fail."""
        widths = factor * self.widths(state)[axes]
        return (yield from probe_variables(state, axes, widths, self.scheme, of_vector=True))[0].derivatives

    def along(self, state: State, base: Point, steps: Array) -> Search[tuple[Array, Array]]:
        """The steps as they could be taken, and the change over each. Those that fail both ways are left out."""
        taken = np.zeros(steps.shape)
        changes = np.full((len(steps), base.vector.size), np.nan)

        def place(todo: Indices, i: int) -> Array:
            return state.region.to_user(state.region.clip(base.z + taken[todo[i]]))

        for sign in (1.0, -1.0):
            todo = np.flatnonzero(np.isnan(changes[:, 0]))
            for i in todo:
                taken[i] = state.region.move(base.z, sign * steps[i]) - base.z
            todo = todo[taken[todo].any(axis=1)]
            changes[todo], _ = yield from measure_changes(state, base, todo.size, partial(place, todo), of_vector=True)
        is_valid = ~np.isnan(changes[:, 0])
        return taken[is_valid], changes[is_valid]

    def base(self, state: State, shift: Array, reach: float) -> Search[Point]:
        """The centre, moved by `shift` if that succeeds, and then to where probes of length `reach` meet no row."""
        base = state.centre
        if shift.any():
            (moved,) = yield from state.evaluator.step(base.z, [shift])
            base = base if moved.failed else moved
        return base if state.region.is_box else (yield from make_room(state, base, reach))


def _floored(errors: Array) -> Array:
    """A few degrees of freedom say little of one output, and often too little."""
    return np.maximum(errors, np.median(errors[errors > 0])) if errors.any() else errors


def _count_steps(rows: Array) -> tuple[Array, int]:
    """How often each output changes from one point of a line to the next, and how often it could."""
    moves = np.diff(rows[np.isfinite(rows[:, 0])], axis=0)
    return np.count_nonzero(moves, axis=0), len(moves)


def _are_stepped(rows: Array) -> Mask:
    steps, moves = _count_steps(rows)
    return steps < MAJORITY * moves


def _is_noise(rows: Array) -> bool:
    """Whether outputs that stood still at first are rounded, and have not just begun to follow a curve.

    A higher degree explains no more of noise. The first points are left out, since a kink may lie among them.
    """
    is_valid = np.isfinite(rows[:, 0]) & (np.arange(len(rows)) >= 2)
    if np.count_nonzero(is_valid) < 5:
        return True
    positions, changes = LINE_POSITIONS[is_valid], rows[is_valid] - rows[0]
    line, parabola, cubic = (np.polyfit(positions, changes, degree, full=True)[1].sum() for degree in (1, 2, 3))
    return bool(cubic > MIN_NOISE_MISFIT * parabola and line > (MAX_EXACT_ERROR * np.linalg.norm(changes)) ** 2)


def _judge(state: State, judged: Mask, points: list[Point], spacing: float) -> Texture:
    """By most of the judged outputs that move, and by their length as a whole."""
    rows = np.array([point.vector for point in points])
    steps, moves = _count_steps(rows)
    moving = judged & (steps > 0)
    if not moving.any() or np.median(steps[moving]) < MAJORITY * moves:
        return Texture.STEPPED
    if moves < len(rows) - 1 and len(rows) < LINE_POSITIONS.size:  # a failure leaves too few to tell
        return Texture.ROUGH
    errors = misfits(rows)
    changes = (np.nanmax(rows, axis=0) - np.nanmin(rows, axis=0)) / LINE_POSITIONS[len(rows) - 1]
    shares = errors / np.where(steps > 0, changes, np.inf)
    of_constraints = np.delete(shares, state.objective.outputs).max(initial=0.0) * state.options.noisy
    share = max(np.quantile(shares[moving], MAJORITY), norm(errors[moving]) / norm(changes[moving]), of_constraints)
    return Texture.SMOOTH if share <= max(MAX_EXACT_ERROR / spacing, 10 * spacing**2) else Texture.ROUGH
