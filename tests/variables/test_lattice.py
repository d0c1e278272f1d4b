"""The search on a lattice, against enumeration and closed forms."""

import itertools

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from rtrdfo import Choice, Integer, Real, Status, minimize
from rtrdfo.search.strategies.bayesian.gaussian_process import GaussianProcess, Kernel

pytestmark = pytest.mark.filterwarnings("ignore:x0 lies outside")


def is_without_repeats(result):
    return len(np.unique(result.history.x, axis=0)) == result.nfev


def quadratic(n, seed, spread=3.0):
    rng = np.random.default_rng(seed)
    matrix, centre = np.eye(n) + rng.standard_normal((n, n)) / (2 * n**0.5), rng.uniform(-spread, spread, n)
    return lambda x: np.sum(((x - centre) @ matrix) ** 2, axis=-1), centre


@pytest.mark.parametrize("seed", range(6))
def test_rows_hold_at_every_evaluation_and_the_minimum_is_that_of_enumeration(seed):
    fun, _ = quadratic(4, seed)
    rng, every = np.random.default_rng(seed), np.array(list(itertools.product(range(-4, 5), repeat=4)))
    equality, row = rng.integers(1, 2 + seed, 4), rng.standard_normal(4)
    total = equality @ rng.integers(-1, 2, 4)
    rows = LinearConstraint([equality, row], [total, -np.inf], [total, 2])
    result = minimize(fun, np.zeros(4), bounds=[(-4, 4)] * 4, integrality=True, constraints=rows, seed=0)
    x = result.history.x
    assert (x == np.rint(x)).all() and (x @ equality == total).all() and (x @ row <= 2).all()
    assert result.success and is_without_repeats(result)
    assert result.fun == pytest.approx(fun(every[(every @ equality == total) & (every @ row <= 2)]).min())


def test_reals_make_up_for_a_whole_step_under_an_equality():
    rows = LinearConstraint([[1, 1, 1, 1], [0, 1, -2, 0]], [12.5, -np.inf], [12.5, 0])
    options = {"bounds": [(0, 30)] * 4, "integrality": [1, 1, 0, 0], "constraints": rows, "restarts": False}
    result = minimize(lambda x: np.sum((x - [3, 9, 4.5, 1.2]) ** 2), seed=0, **options)
    assert result.x == pytest.approx([2, 7, 3.5, 0], abs=1e-6)
    assert result.history.x.sum(axis=1) == pytest.approx(12.5, rel=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_converged_means_that_every_neighbour_was_evaluated_and_no_better(seed):
    def rough(x):
        return x @ x / 10 + np.sin(x @ np.random.default_rng(seed).uniform(1, 9, 4))

    result = minimize(rough, [5, -5, 5, 0], bounds=[(-9, 9)] * 4, integrality=True, restarts=False, seed=seed)
    tried = set(map(tuple, result.history.x))
    assert result.status is Status.CONVERGED and is_without_repeats(result)
    assert all(tuple(x) in tried and rough(x) >= result.fun for x in result.x + np.vstack([np.eye(4), -np.eye(4)]))


@pytest.mark.parametrize("maxfev", [12, None])
def test_a_small_space_is_exhausted(maxfev):
    result = minimize(lambda p: p["a"] * p["b"], {"a": Integer(0, 3), "b": Choice([1, -2, 3])}, maxfev=maxfev, seed=0)
    assert (result.success, result.nfev, result.params) == (True, 12, {"a": 3, "b": -2})
    assert "exhausted" in result.message


def test_a_choice_has_no_order():
    values = np.append(np.arange(1.0, 30), 0)  # each step toward the best option is uphill
    space = {"option": Choice(range(30)), "x": Real(-1, 1)}
    assert minimize(lambda p: values[p["option"]] + p["x"] ** 2, space, restarts=False, seed=0).params["option"] == 29


def test_the_reals_keep_their_accuracy_and_cost():
    fun, centre = quadratic(30, 0)
    options = {"bounds": [(-9, 9)] * 32, "restarts": False, "seed": 0}

    def both(x):
        return fun(x[2:]) + np.sum((x[:2] - 4) ** 2)

    plain, mixed = (minimize(both, np.zeros(32), integrality=np.arange(32) < k, **options) for k in (0, 2))
    assert mixed.x == pytest.approx([4, 4, *centre], abs=1e-5)
    spent = [np.flatnonzero(run.history.best_so_far < 1e-10)[0] for run in (plain, mixed)]
    assert spent[1] < 1.5 * spent[0] and is_without_repeats(mixed)
    assert mixed.nfev < 2 * plain.nfev  # with the descents from its neighbours


def test_a_neighbour_that_is_better_only_with_other_reals_is_found():
    def fun(x):
        return 1e4 * np.sin(x[1] - np.sin(x[0] ** 2)) ** 2 + (x[0] - 7) ** 2

    assert minimize(fun, [2, 0], bounds=[(0, 12), (-1.5, 1.5)], integrality=[1, 0], restarts=False, seed=0).x[0] == 7


def test_a_nonlinear_equality():
    options = {
        "bounds": [(-5, 5)] * 2,
        "integrality": [1, 0],
        "constraints": NonlinearConstraint(lambda x: x @ x, 6, 6),
    }
    assert minimize(lambda x: np.sum((x - [2.2, 3]) ** 2), [0, 1], seed=0, **options).x == pytest.approx([1, 5**0.5])


def test_a_hundred_integers_and_integers_without_bounds():
    centre = np.random.default_rng(0).uniform(-15, 15, 100)
    options = {"integrality": True, "restarts": False, "seed": 0}
    result = minimize(lambda x: np.arange(1, 101) @ (x - centre) ** 2, bounds=[(-20, 20)] * 100, **options)
    assert np.array_equal(result.x, np.rint(centre)) and result.nfev < 2000
    assert list(minimize(lambda x: np.sum((x - [123456, -777]) ** 2), [0, 0], **options).x) == [123456, -777]
    assert minimize(lambda x: x[0], [0], **options).status is Status.UNBOUNDED


def test_noise_is_averaged_by_repeats():
    rng = np.random.default_rng(0)
    options = {"bounds": [(0, 9)] * 3, "integrality": True, "noisy": True, "seed": 0}
    result = minimize(lambda x: np.sum((x - 3) ** 2) + 0.5 * rng.standard_normal(), **options)
    assert result.success and list(result.x) == [3, 3, 3] and not is_without_repeats(result)
    assert abs(result.fun) < 0.5 < -result.history.fun.min()


@pytest.mark.parametrize(
    ("fun", "limits", "status"),
    [
        (lambda x: np.nan, (), Status.ALL_FAILED),
        (lambda x: 1.0, (), Status.FLAT),
        (sum, NonlinearConstraint(lambda x: x @ x, 3, 3), Status.INFEASIBLE),
        (lambda x: np.nan if x[0] > 5 else (x[0] - 9) ** 2 + x[1], (), Status.CONVERGED),
    ],
)
def test_other_ends(fun, limits, status):
    options = {"bounds": [(0, 40)] * 2, "integrality": True, "restarts": False, "seed": 0}
    assert minimize(fun, constraints=limits, **options).status is status


class TestASmallBudgetInABox:
    @staticmethod
    def rough(x):
        return np.sum((x - 1) ** 2 + 10 * (1 - np.cos(2 * np.pi * (x - 1))))

    @pytest.mark.parametrize("x0", [None, [-4, -4]])
    def test_seeds_try_other_points_all_over_it(self, x0):
        runs = [minimize(self.rough, x0, bounds=[(-5, 5)] * 2, maxfev=50, seed=seed) for seed in range(4)]
        assert len({tuple(run.history.x[1]) for run in runs}) == 4
        assert all(np.ptp(run.history.x, axis=0).min() > 6 for run in runs)
        assert np.median([run.fun for run in runs]) < 5

    def test_without_restarts_the_run_stays_in_its_basin(self):
        assert minimize(self.rough, [-4, -4], bounds=[(-4.4, -3.6)] * 2, maxfev=50, restarts=False, seed=0).success

    def test_a_smooth_function_is_still_solved_in_full(self):
        fun, centre = quadratic(3, 0)
        assert minimize(fun, np.zeros(3), bounds=[(-5, 5)] * 3, maxfev=70, seed=0).x == pytest.approx(centre, abs=1e-5)


def test_the_processes_derivatives_are_those_of_differences():
    rng, owners = np.random.default_rng(0), np.array([0, 1, 1, 2])
    features, values, kernel = rng.standard_normal((15, 4)), rng.random((15, 2)) ** 3, Kernel(3, True)
    kernel.logs += 0.3 * rng.standard_normal(kernel.logs.size)

    def likelihood(logs):
        kernel.logs, before = logs, kernel.logs
        process, kernel.logs = GaussianProcess(features, values, owners, kernel), before
        warp = np.log1p(process._rises).sum() + 14 * np.log(process._knee).sum()
        return 2 * np.log(process._whitener.diagonal()).sum() - 7.5 * np.log(process._variance).sum() - warp

    process, steps = GaussianProcess(features, values, owners, kernel), 1e-5 * np.eye(kernel.logs.size)
    slopes = [(likelihood(kernel.logs + step) - likelihood(kernel.logs - step)) / 2e-5 for step in steps]
    assert process.likelihood_gradient() == pytest.approx(slopes, abs=1e-4)
    (gradient, hessian), step = process.quadratic(), 1e-4 * rng.standard_normal(4)
    ahead, here, behind = process.predict(np.array([step, 0 * step, -step]))[0][:, 0]
    assert [ahead - behind, ahead + behind - 2 * here] == pytest.approx(
        [2 * gradient @ step, step @ hessian @ step], 1e-2
    )
