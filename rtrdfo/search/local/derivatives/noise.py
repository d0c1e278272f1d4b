"""The error in the values: random noise, rounding, or ripples too fine to follow.

It is what a low polynomial cannot explain along a short line, as in the ECnoise of Moré and Wild, *Estimating
computational noise*.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from rtrdfo._types import Array
from rtrdfo.search.local.derivatives.differences import batch_size
from rtrdfo.search.local.state import EPS, State, norm
from rtrdfo.search.problem.outputs import OBJECTIVE, Point
from rtrdfo.search.protocol import Search

MAX_EXACT_ERROR = 1e3 * EPS  # of the value: what any sum in double precision has
MIN_RANDOM_NOISE = 1e-10  # of the values; a smaller error is taken for rounding, and no point is repeated for it
SPACINGS = (1e-7, 1e-5, 1e-3, 1e-2, 1e-1)  # units; rounded values stay equal until the spacing is wide enough
# Uneven, since evenly spaced points can keep in step with the steps of a rounded function.
LINE_POSITIONS = np.array([0.0, 1.0, 2.3, 3.1, 4.6, 5.2, 6.7, 7.5])
SECOND_LINE_OFFSET = 300.0  # spacings from the centre, which is clear of any kink there
MAX_CHANCE_RATIO = 4.0  # by which two estimates of one error can differ
FIRST_POSITIONS = 4  # are enough to tell an exact function from the others
FINAL_REPEAT_SHARE = 0.02  # of the budget goes to repeats at the answer
MAX_FINAL_REPEATS = 25  # they give its standard error to a seventh
MIN_REPEATS = 4  # the fewest whose variance is within a factor of three more often than not


class Texture(Enum):
    """Says what the outputs look like along a line, at one spacing."""

    STEPPED = auto()  # they are rounded, and stay equal until the spacing is wider
    SMOOTH = auto()
    ROUGH = auto()


class Repeats(NamedTuple):
    """Sums up the evaluations of one point that did not fail."""

    variances: Array  # of each entry of `Point.vector`
    size: int


def measure_noise(state: State) -> Search[None]:
    """Record the error of the values, and whether it differs between repeats."""
    centre = state.centre
    noise = state.noise
    direction = line_direction(state)
    size = max(abs(centre.fun), state.total_reduction)
    visible = [each for each in SPACINGS[:-1] if each * size >= noise.digits[OBJECTIVE]]
    spacings = [*visible, SPACINGS[-1]]
    levels, spacing = yield from _errors_of_values(state, centre, direction, spacings)
    noise.record(levels)
    if noise.level and not (noise.is_random or state.options.noisy):
        # A kink, or a variable whose scale is far too long, is rough only near the centre. Error is so everywhere.
        (aside,) = yield from state.evaluator.step(centre.z, [min(SECOND_LINE_OFFSET * spacing, 1.0) * direction])
        if not aside.failed:
            elsewhere, _ = yield from _errors_of_values(state, aside, direction, spacings[spacings.index(spacing) :])
            noise.record(np.minimum(levels, MAX_CHANCE_RATIO * elsewhere))
    may_be_random = noise.level > MIN_RANDOM_NOISE * size and spacing == spacings[0]
    if not noise.is_random and (yield from is_random(state, may_be_random)):
        noise.record(levels, is_random=True)
    if noise.is_random and not noise.levels.any() and (repeats := (yield from resample(state))):
        noise.record(state.objective.errors(centre, np.sqrt(repeats.variances)))  # only a constraint is noisy
    if noise.is_random:
        state.archive.publish(noise=float(noise.levels[OBJECTIVE] or noise.levels.max()))


def is_random(state: State, is_suspected: bool) -> Search[bool]:
    """Whether repeats differ. Unless the user has said that they may, a point is repeated at most once in a run.

    Values that were equal at a narrower spacing are rounded, and no reason for suspicion.
    """
    archive = state.archive
    centre = state.centre
    is_due = (
        archive.is_repeatable is not False if state.options.noisy else is_suspected and archive.is_repeatable is None
    )
    for _ in range(MIN_REPEATS if is_due else 0):
        for again in (yield from state.evaluator.repeat(centre.z, 1)):
            archive.is_repeatable = np.array_equal(again.vector, centre.vector)
            return not archive.is_repeatable
    return archive.is_repeatable is False


def resample(state: State, count: int = MIN_REPEATS) -> Search[Repeats | None]:
    """Give the centre the mean of fresh outputs, which do not share the chance that made it the centre.

    Returns None if fewer than two evaluations succeeded.
    """
    centre = state.centre
    size = 0
    total, squares = np.zeros((2, centre.vector.size))
    for first in range(0, count, most := batch_size(state)):
        for point in (yield from state.evaluator.repeat(centre.z, min(most, count - first))):
            change = point.vector - centre.vector
            total = total + change
            squares = squares + change**2
            size = size + 1
    if size < 2:
        return None
    state.revalue(*state.objective.point(centre.z, centre.vector + total / size)[1:])
    return Repeats(np.maximum(squares - total**2 / size, 0.0) / (size - 1), size)


def refresh(state: State) -> Search[None]:
    """Update the centre's values, the noise and the run's answer from repeats."""
    if repeats := (yield from resample(state)):
        state.noise.blend(repeats.variances)
        state.allow_for(state.noise.levels / np.sqrt(repeats.size))
        state.publish(state.centre.fun)


def closing_repeats(state: State) -> int:
    """How often the answer is evaluated at the end, to give each output a mean and its error."""
    return (
        min(int(FINAL_REPEAT_SHARE * state.archive.budget.maxfev), MAX_FINAL_REPEATS)
        if state.noise.is_random and state.options.noisy
        else 0
    )


def walk_line(
    state: State,
    origin: Point,
    direction: Array,
    spacings: Sequence[float],
    judge: Callable[[list[Point], float], Texture],
    may_turn: bool = True,
) -> Search[tuple[Texture, list[Point], float]]:
    """Widens the spacing until the outputs are not stepped. Returns their texture then, the points and the spacing."""
    for spacing in spacings:
        points = [origin]
        for stations in (LINE_POSITIONS[1:FIRST_POSITIONS], LINE_POSITIONS[FIRST_POSITIONS:]):
            points += yield from state.evaluator.step(origin.z, np.outer(spacing * stations, direction))
            if may_turn and points[-1].failed and points[-2].failed:  # the line leads into a region of failures
                return (
                    yield from walk_line(state, origin, -direction, spacings[spacings.index(spacing) :], judge, False)
                )
            if (texture := judge(points, spacing)) is not Texture.ROUGH:
                break
        if texture is not Texture.STEPPED:
            break
    return texture, points, spacing


def _errors_of_values(
    state: State, origin: Point, direction: Array, spacings: Sequence[float]
) -> Search[tuple[Array, float]]:
    """The level of each output, and the spacing that showed it. All count as clean if the objective is."""
    texture, points, spacing = yield from walk_line(state, origin, direction, spacings, _judge_objective)
    values = np.array([point.values for point in points])
    return misfits(values) if texture is Texture.ROUGH else np.zeros(origin.values.size), spacing


def _judge_objective(points: list[Point], _: float) -> Texture:
    fun = np.array([point.fun for point in points])
    if 2 * np.unique(fun).size <= fun.size:
        return Texture.STEPPED
    is_rough = misfits(fun[:, None])[0] > MAX_EXACT_ERROR * max(abs(fun[0]), 1e3 * np.ptp(fun))
    return Texture.ROUGH if is_rough else Texture.SMOOTH


def line_direction(state: State) -> Array:
    """A random direction with room, in which each variable moves by about a unit, or more where floats are sparse."""
    region = state.region
    z = state.centre.z
    direction = region.hull.tangent(np.sqrt(np.maximum(np.abs(z), 1.0)) * state.rng.standard_normal(z.size))
    direction /= np.sqrt(region.dimension)
    if region.is_box:
        return region.inward_signs(z) * np.abs(direction)
    if region.clearance(z) < 1e-4:
        return 1e3 * state.interior.shift(z, 1e-3) + min(1.0, state.interior.ball_near(z)[1]) * direction / norm(
            direction
        )
    return direction


def misfits(rows: Array) -> Array:
    """For each column of values at the first stations, the deviation from a polynomial. Failed rows are left out."""
    is_valid = np.isfinite(rows[:, 0])
    stations = LINE_POSITIONS[: len(rows)][is_valid]
    rises = rows[is_valid] - rows[0]
    degree = 2 if len(rows) == FIRST_POSITIONS else 3
    if len(rises) <= degree + 1:
        return np.zeros(rows.shape[1])
    powers = np.vander(stations, degree + 1)
    return np.linalg.norm(rises - powers @ (np.linalg.pinv(powers) @ rises), axis=0) / (len(rises) - degree - 1) ** 0.5
