"""Each part of the method does its work inside `minimize`."""

import tracemalloc

import numpy as np
import pytest

from rtrdfo import Optimizer, Status, minimize
from rtrdfo.projections import FAMILIES
from rtrdfo.search.models.secant.curvature import Curvature
from rtrdfo.search.models.secant.diagonal import Diagonals
from rtrdfo.search.models.sketch import fitter as sketch
from rtrdfo.search.models.sketch.rank import has_high_rank
from rtrdfo.search.step import subproblem


def quadratic(n, condition=30.0):
    """A rotated bowl whose least value is 0."""
    rng = np.random.default_rng(n)
    M = np.sqrt(np.geomspace(1, condition, n))[:, None] * np.linalg.qr(rng.standard_normal((n, n))).Q
    best = rng.standard_normal(n)
    return lambda x: float(np.sum((M @ (x - best)) ** 2))


def hidden(n, rank):
    """A bowl in `rank` directions, with the value `rank` at 0 and 0 at best."""
    directions = np.random.default_rng(n).standard_normal((rank, n)) / np.sqrt(n)
    return lambda x: float(np.sum((directions @ x - 1) ** 2))


def test_the_step_is_the_lifted_solution_of_a_projected_subproblem(spy, record):
    answers, fun = spy(subproblem, "solve_unchecked"), record(quadratic(60))
    result = minimize(fun, np.zeros(60), bounds=[(-1, 1)] * 60, scale=1.0, maxfev=600, seed=0)
    assert [iteration.dim for iteration in result.history.iterations] == [answer.dim for answer in answers]
    assert all(1 <= answer.dim < 30 for answer in answers)
    assert np.isclose(fun.points, answers[0].x).all(axis=1).any()
    for iteration, answer in zip(result.history.iterations, answers, strict=True):
        assert iteration.bound == answer.value - answer.lower_bound <= 2e-3 * -answer.lower_bound


@pytest.mark.parametrize("projection", FAMILIES)
def test_a_blind_projection_descends_but_trails_the_grown_one(projection):
    fun, options = quadratic(60), {"maxfev": 900, "projection": projection, "seed": 0}
    blind = minimize(fun, np.zeros(60), guided=False, dim=12, **options)
    assert {iteration.dim for iteration in blind.history.iterations} == {12}
    assert 100 * minimize(fun, np.zeros(60), **options).fun < blind.fun < 0.7 * fun(np.zeros(60))


@pytest.mark.parametrize("n", [4, 40])
def test_a_linear_surrogate_descends_but_trails_the_quadratic_one(n):
    fun = quadratic(n)
    linear, default = (minimize(fun, np.zeros(n), model=m, maxfev=30 * n, seed=0).fun for m in ("linear", "quadratic"))
    assert 100 * default < linear < 0.05 * fun(np.zeros(n))


def test_few_variables_reuse_past_points():
    """A quadratic in five variables has 21 coefficients."""
    assert minimize(quadratic(5, 1e3), np.zeros(5), maxfev=50, seed=0).fun < 1e-8


@pytest.mark.parametrize("n", [10, 11, 200, 201])
def test_no_cliff_where_the_fitters_change(n):
    fun = quadratic(n, 10.0)
    assert minimize(fun, np.zeros(n), maxfev=20 * n, seed=0).fun < 1e-7 * fun(np.zeros(n))


@pytest.mark.parametrize("maxfev", [600, 5000])
def test_a_sketch_finds_few_directions_for_less_than_one_gradient(maxfev, spy):
    verdicts = spy(sketch, "in_subspace")
    result = minimize(hidden(1000, 5), np.zeros(1000), maxfev=maxfev, target=1e-8, seed=0)
    assert result.status == Status.TARGET
    assert result.nfev < 500
    assert len(verdicts) >= 4


def test_a_sketch_soon_gives_way_where_every_direction_matters():
    weights = np.linspace(1, 2, 1000)
    result = minimize(lambda x: weights @ (x - 1) ** 2, np.zeros(1000), maxfev=4000, seed=0)
    best = result.history.best_so_far / weights.sum()
    assert best[600] < 0.7  # from a step in the middle of the first gradient
    assert best[1100] < 0.05


@pytest.mark.parametrize(("rank", "expected"), [(8, False), (2000, True)])
def test_rank_shows_in_the_slopes_after_one_step(rank, expected):
    rng = np.random.default_rng(0)
    images, residual = rng.standard_normal((8, rank)), rng.standard_normal(rank)
    before = images @ residual
    assert has_high_rank(before, images @ (residual - before @ images / rank)) == expected


def test_a_hundred_thousand_variables_fit_in_little_memory():
    n = 100_000
    fun = hidden(n, 2)
    tracemalloc.start()
    result = minimize(fun, np.zeros(n), maxfev=150, seed=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6
    assert result.fun < 1e-4


def test_the_compact_curvature_is_bfgs():
    rng, n = np.random.default_rng(0), 7
    truth, diagonal = np.diag(np.arange(1.0, n + 1)) + 0.5, rng.uniform(1, 3, n)
    curvature, naive = Curvature(1.0, n), np.diag(diagonal)
    for s in rng.standard_normal((4, n)):
        y, expected = truth @ s, naive @ s
        curvature.add(s, y, expected, damped=False)
        naive += np.outer(y, y) / (s @ y) - np.outer(expected, expected) / (s @ expected)
    gradient = rng.standard_normal(n)
    assert 2 * (curvature.model(diagonal) @ gradient) == pytest.approx(naive @ gradient)
    assert curvature.newton(diagonal[None], gradient)[0] == pytest.approx(-np.linalg.solve(naive, gradient))


def test_two_pairs_reveal_and_confirm_a_separable_hessian():
    truth, shapes = np.geomspace(1, 1e3, 20), Diagonals(20)
    for step in np.random.default_rng(0).uniform(0.5, 2, (2, 20)):
        length = np.sqrt(step @ (truth * step))
        shapes.learn(step / length, truth * step / length)
    assert shapes.ranked()[0] == pytest.approx(truth, rel=1e-2)


@pytest.mark.parametrize("n", [3, 20])
@pytest.mark.parametrize("size", [1e-6, 1e-9])
def test_minute_variables_are_found_from_a_start_of_zero(n, size):
    best = np.linspace(1, 3, n) * np.where(np.arange(n) % 2, size, 1)
    result = minimize(lambda x: 1 + np.sum((x / best - 1) ** 2) + np.sum(np.diff(x / best) ** 2), np.zeros(n), seed=0)
    assert result.x == pytest.approx(best, rel=1e-5, abs=0)


def test_restarts_leave_a_poor_minimum_and_can_be_turned_off():
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + x[1] ** 2

    single, many = (minimize(wells, [1.3, 0.4], restarts=flag, seed=0) for flag in (False, True))
    assert single.success and many.success
    assert many.x[0] < 0 < single.x[0]


def test_wide_probes_see_through_ripples():
    def rastrigin(x):
        return np.sum(x**2 + 10 * (1 - np.cos(2 * np.pi * x)))

    x0 = np.random.default_rng(0).uniform(-4.5, 4.5, 40)
    result = minimize(rastrigin, x0, bounds=[(-5, 5)] * 40, restarts=False, maxfev=3000, seed=0)
    assert result.fun < 0.5 * rastrigin(np.round(x0))  # the nearest minimum


@pytest.mark.parametrize("n", [3, 20])
def test_additive_noise_is_measured_and_averaged_out(n):
    rng, true = np.random.default_rng(0), quadratic(n, 10.0)
    result = minimize(lambda x: true(x) + 0.1 * rng.standard_normal(), np.zeros(n), noisy=True, maxfev=100 * n, seed=0)
    assert true(result.x) < 0.02
    assert abs(result.fun - true(result.x)) < 0.15
    assert result.fun > result.history.fun.min()
    assert float(result.message.split("noise of about ")[1].split(",")[0]) == pytest.approx(0.1, rel=0.7)


@pytest.mark.parametrize("n", [3, 20])
def test_relative_noise_fades_with_the_value(n):
    rng, true = np.random.default_rng(0), quadratic(n, 10.0)
    result = minimize(lambda x: true(x) * rng.normal(1, 0.02), np.zeros(n), noisy=True, maxfev=100 * n, seed=0)
    assert true(result.x) < 1e-8


@pytest.mark.parametrize("n", [3, 20])
def test_noise_is_noticed_without_the_flag(n):
    rng, true = np.random.default_rng(0), quadratic(n, 10.0)
    result = minimize(lambda x: true(x) + 0.01 * rng.standard_normal(), np.zeros(n), maxfev=150 * n, seed=0)
    assert "noisy=True" in result.message
    assert true(result.x) < 0.03


def test_sixteen_workers_need_a_tenth_of_the_rounds():
    fun, rounds = quadratic(100), {}
    for width in 1, 16:
        search, rounds[width] = Optimizer(np.zeros(100), target=1e-3 * fun(np.zeros(100)), width=width, seed=0), 0
        while not search.done:
            points = search.ask(width)
            search.tell(points, [fun(x) for x in points])
            rounds[width] += 1
        assert search.result().status == Status.TARGET
    assert rounds[16] <= rounds[1] / 10
