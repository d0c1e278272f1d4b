"""Budgets, exceptions, seeds and side effects of a serial run."""

import os
import pickle
import subprocess
import sys
import threading
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

import rtrdfo
from rtrdfo import Status, minimize
from tests.run.support import Spy, assert_same, rosenbrock, sphere

X0 = np.linspace(-1, 0.5, 5)


def test_converges():
    result = minimize(sphere, [0, 0], seed=0, restarts=False)
    assert (result.success, result.status) == (True, Status.CONVERGED)
    assert result.x == pytest.approx(1, abs=1e-5)
    assert result.nit == len(result.history.iterations) > 0


@pytest.mark.parametrize("n", [5, 60])
@pytest.mark.parametrize("budget", ["1", "2", "n", "n + 1", "3 * n + 2"])
def test_result_is_the_best_of_exactly_the_budget(n, budget):
    spy, maxfev = Spy(), {"1": 1, "2": 2, "n": n, "n + 1": n + 1, "3 * n + 2": 3 * n + 2}[budget]
    result = minimize(spy, np.zeros(n), maxfev=maxfev, seed=0)
    assert result.nfev == len(spy) == maxfev
    assert (result.success, result.status) == (False, Status.MAXFEV)
    assert "raise maxfev" in result.message
    assert result.fun == min(spy.values)
    assert np.array_equal(result.x, spy.points[np.argmin(spy.values)])
    assert np.array_equal(result.history.x, spy.points)
    assert list(result.history.fun) == spy.values


def test_default_budget_and_budgets_as_floats(simple_search):
    assert minimize(sphere, [0, 0], seed=0).nfev == 1500
    assert minimize(sphere, [0, 0], maxfev=1e2, seed=0).nfev == 100
    assert minimize(sphere, [0, 0], maxfev=np.inf, target=0.01, seed=0).success


def test_tolerances_of_zero_end():
    assert minimize(sphere, [0, 0], xtol=0, ftol=0, maxfev=150, seed=0).nfev <= 150


def test_all_variables_fixed():
    result = minimize(sphere, [2, 3], bounds=[(2, 2), (3, 3)])
    assert (result.nfev, result.success, result.fun) == (1, True, 5)


def test_stops_at_the_first_value_that_reaches_the_target():
    spy = Spy(sphere)
    result = minimize(spy, X0, target=0.5, seed=0)
    assert (result.success, result.status) == (True, Status.TARGET)
    assert min(spy.values[:-1]) > 0.5 >= spy.values[-1] == result.fun


def test_starts_nothing_after_maxtime(monkeypatch):
    spy = Spy()
    monkeypatch.setattr("rtrdfo.run.engine.run.monotonic", lambda: 60.0 * len(spy))
    result = minimize(spy, X0, maxtime=200, seed=0)
    assert (result.nfev, result.status, result.success) == (4, Status.MAXTIME, False)
    assert list(result.history.seconds) == [60, 120, 180, 240]


def test_nan_everywhere():
    result = minimize(lambda x: np.nan, [3, 4], maxfev=60, seed=0)
    assert (result.success, result.status) == (False, Status.ALL_FAILED)
    assert "NaN" in result.message
    assert list(result.x) == [3, 4]


def test_objective_may_change_or_keep_its_argument():
    kept = []

    def spoil(x):
        value = rosenbrock(x)
        x[:] = len(kept)
        kept.append(x)
        return value

    assert_same(minimize(spoil, X0, seed=0, maxfev=40), minimize(rosenbrock, X0, seed=0, maxfev=40))
    assert all((x == i).all() for i, x in enumerate(kept))


@pytest.mark.parametrize("kind", [ZeroDivisionError, StopIteration, SystemExit])
def test_exception_reaches_the_caller_with_what_was_evaluated(kind):
    spy = Spy(fail_at=15, error=kind("mine"))
    with pytest.raises(kind) as caught:
        minimize(spy, X0, seed=0)
    assert caught.value is spy.error
    partial = caught.value.partial_result
    assert (partial.status, partial.nfev, partial.fun) == (Status.ERROR, 14, min(spy.values))
    assert np.array_equal(partial.history.x, spy.points)


@pytest.mark.parametrize("fail_at", [1, 15])
def test_ctrl_c_returns_the_result_so_far(fail_at):
    spy = Spy(fail_at=fail_at, error=KeyboardInterrupt())
    result = minimize(spy, X0, seed=0)
    assert (result.status, result.success, result.nfev) == (Status.INTERRUPTED, False, fail_at - 1)
    np.testing.assert_equal(result.fun, min(spy.values, default=np.nan))
    assert "Ctrl-C" in result.message


def test_ctrl_c_at_any_call_of_the_driver_leaves_a_true_result(simple_search):
    for moment in range(0, 400, 3):
        spy, calls = Spy(), count()

        def interrupt(frame, event, _, spy=spy, calls=calls, moment=moment):
            if event in ("call", "c_return") and len(spy) > 1 and next(calls) == moment:
                raise KeyboardInterrupt

        sys.setprofile(interrupt)
        try:
            result = minimize(spy, X0, seed=0)
        finally:
            sys.setprofile(None)
        assert result.status is Status.INTERRUPTED
        assert len(spy) - 1 <= result.nfev == len(result.history)
        assert result.fun == min(spy.values[: result.nfev]) == rosenbrock(result.x)


@pytest.mark.parametrize("n", [3, 200])
def test_seed_repeats_a_run_and_the_global_generator_is_left_alone(n):
    runs = []
    for global_seed in (1, 2):
        np.random.seed(global_seed)  # noqa: NPY002
        before = pickle.dumps(np.random.get_state())  # noqa: NPY002
        runs.append(minimize(rosenbrock, np.zeros(n), maxfev=40, seed=runs[0].seed if runs else None))
        assert pickle.dumps(np.random.get_state()) == before  # noqa: NPY002
    assert_same(*runs)


def test_generator_as_seed(simple_search):
    first, second, other = (minimize(sphere, X0, maxfev=9, seed=np.random.default_rng(seed)) for seed in (1, 1, 2))
    assert_same(first, second)
    assert first.history.fun[1] != other.history.fun[1]


def test_inside_an_objective_and_on_several_threads():
    def run(seed, fun=rosenbrock):
        return minimize(fun, X0, seed=seed, maxfev=25)

    def nesting(x):
        minimize(sphere, [0], maxfev=4, seed=0)
        return rosenbrock(x)

    alone = [run(seed) for seed in range(3)]
    assert_same(run(0, nesting), alone[0])
    with ThreadPoolExecutor(3) as threads:
        for result, expected in zip(threads.map(run, range(3)), alone, strict=True):
            assert_same(result, expected)


def test_default_call_has_no_side_effects(tmp_path, monkeypatch, capfd):
    def surroundings():
        return list(warnings.filters), np.geterr(), dict(os.environ), set(threading.enumerate()) - threads

    def objective(x):
        assert surroundings() == before
        return rosenbrock(x)

    monkeypatch.chdir(tmp_path)
    threads = set(threading.enumerate())
    with warnings.catch_warnings(), np.errstate(all="raise"):
        warnings.simplefilter("error")
        before = surroundings()
        minimize(objective, X0, maxfev=60, seed=0)
        assert surroundings() == before
    assert capfd.readouterr() == ("", "")
    assert not list(tmp_path.iterdir())


def test_import_and_a_default_call_load_nothing_heavy():
    code = (
        "import sys, rtrdfo; rtrdfo.minimize(lambda x: x @ x, [1, 2], maxfev=20);"
        "print(*{'cvxpy', 'matplotlib', 'nevergrad', 'loky', 'distributed', 'rich'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert (run.returncode, run.stdout.strip()) == (0, ""), run.stderr


def test_public_names_exist():
    assert all(getattr(rtrdfo, name) for name in rtrdfo.__all__)
    assert not hasattr(rtrdfo, "maximize")


def test_driver_keeps_no_points_at_a_large_size(simple_search):
    n = 20_000
    tracemalloc.start()
    try:
        result = minimize(sphere, np.zeros(n), maxfev=200, seed=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 40 * 8 * n
    assert sphere(result.x) == result.fun == result.history.fun.min()


class TestVectorized:
    def test_gives_the_serial_result_in_fewer_calls(self):
        spy = Spy(lambda points: [rosenbrock(x) for x in points])
        result = minimize(spy, np.zeros(40), maxfev=150, seed=0, vectorized=True)
        assert_same(result, minimize(rosenbrock, np.zeros(40), maxfev=150, seed=0))
        assert len(spy) < sum(map(len, spy.points)) == 150

    def test_width_limits_a_call_and_the_rows_may_be_changed(self, simple_search):
        def spoil(points):
            values = [sphere(x) for x in points]
            points[:] = np.nan
            return values

        spy = Spy(spoil)
        result = minimize(spy, X0, maxfev=13, seed=0, vectorized=True, width=4)
        assert [len(points) for points in spy.points] == [1, 4, 2, 4, 2]
        assert_same(result, minimize(sphere, X0, maxfev=13, seed=0))

    def test_constraints_take_rows_too(self, simple_search):
        options = {"maxfev": 30, "seed": 0}
        limits = [{"type": "ineq", "fun": lambda x: x[..., :2] + 1}, {"type": "ineq", "fun": lambda x: 1 - x[..., 4]}]
        result = minimize(lambda x: ((x - 1) ** 2).sum(axis=1), X0, constraints=limits, vectorized=True, **options)
        assert_same(result, minimize(sphere, X0, constraints=limits, **options))

    def test_one_value_for_many_rows_is_refused(self, simple_search):
        with pytest.raises(ValueError, match="given 6 points as rows"):
            minimize(sphere, X0, vectorized=True)


class TestScipyMethod:
    def test_passes_everything_on(self):
        seen, options = [], {"bounds": [(-2, 0.6)] * 5, "args": (2,)}
        fun = lambda x, factor: factor * rosenbrock(x)  # noqa: E731
        result = optimize.minimize(
            fun, X0, method=rtrdfo.scipy_method, tol=1e-3, callback=seen.append,
            options={"maxiter": 50, "seed": 0, "model": "linear"}, **options,
        )  # fmt: skip
        assert_same(result, minimize(fun, X0, xtol=1e-3, maxfev=50, seed=0, model="linear", **options))
        assert len(seen) == result.nit

    def test_derivatives_are_ignored_with_a_warning(self):
        with pytest.warns(RuntimeWarning, match="ignores jac"):
            result = optimize.minimize(
                lambda x: (sphere(x), 2 * (x - 1)), X0, jac=True, method=rtrdfo.scipy_method, options={"maxfev": 5}
            )
        assert result.fun == sphere(result.x)

    def test_unknown_option_is_named(self):
        with pytest.raises(TypeError, match="rhobeg"):
            optimize.minimize(sphere, X0, method=rtrdfo.scipy_method, options={"rhobeg": 1})

    def test_ctrl_c_stops_the_loop_around_it(self):
        spy = Spy(fail_at=4, error=KeyboardInterrupt())
        with pytest.raises(KeyboardInterrupt) as caught:
            optimize.basinhopping(spy, X0, 3, minimizer_kwargs={"method": rtrdfo.scipy_method})
        partial = caught.value.partial_result
        assert (partial.status, partial.nfev, partial.fun) == (Status.INTERRUPTED, 3, min(spy.values))

    @pytest.mark.parametrize(
        "bounds",
        [
            [(None, 2)],
            np.array([[-np.inf, 2]]),
            [(None, np.array([2]))] * 2,
            [(np.array(None), np.array([[2.0]])), (-np.inf, 2)],
            np.array([[[-np.inf], [2]]] * 2),
        ],
    )
    def test_bounds_are_taken_as_slsqp_takes_them(self, bounds):
        result = optimize.minimize(sphere, [0, 0], method=rtrdfo.scipy_method, bounds=bounds, options={"maxfev": 1})
        np.testing.assert_array_equal(result.history.bounds, [[-np.inf] * 2, [2, 2]])

    @pytest.mark.parametrize("args", [np.array([3, 4]), range(3, 5), [3, 4]])
    @pytest.mark.parametrize("fun", [lambda x, a, b: a - b, lambda x, a, b=0: a - b, lambda x, *ab: ab[0] - ab[1]])
    def test_args_of_a_constraint_are_spread(self, fun, args):
        given = {"constraints": {"type": "ineq", "fun": fun, "args": args}, "options": {"maxfev": 1}}
        result = optimize.minimize(sphere, [0], method=rtrdfo.scipy_method, **given)
        assert result.history.constraints.tolist() == [[-1]]

    @pytest.mark.parametrize("fun", [lambda x, ab: ab[0] - ab[1], lambda x, a, b: a - b])
    def test_an_array_of_args_is_given_in_the_one_way_that_fits(self, fun):
        limit = {"type": "ineq", "fun": fun, "args": np.array([3, 4])}
        through = optimize.minimize(sphere, [0], method=rtrdfo.scipy_method, constraints=limit, options={"maxfev": 1})
        assert through.maxcv == minimize(sphere, [0], constraints=limit, maxfev=1).maxcv == 1


@pytest.mark.skipif(sys.version_info < (3, 14), reason="needs annotations that are evaluated late")
def test_callback_may_be_annotated_with_a_name_that_is_not_imported(simple_search):
    def callback(intermediate_result: Unknown) -> None:  # noqa: F821
        raise StopIteration if intermediate_result.nfev else ValueError

    assert minimize(sphere, X0, callback=callback).status is Status.CALLBACK
