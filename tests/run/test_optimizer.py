"""Ask and tell, warm starts and pickles."""

import copy
import pickle
import sys
import threading
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from rtrdfo import Optimizer, Status, minimize
from rtrdfo.run.engine.stepper import Stepper
from tests.run.support import Spy, assert_same, finish, random_search, rosenbrock, sphere

X0 = np.linspace(-1, 0.5, 5)
FIXTURES = Path(__file__).parent / "storage" / "fixtures"


def started(x0=X0, **options):
    """An optimizer that has been told the value of its start."""
    optimizer = Optimizer(x0, **{"seed": 0, "maxfev": 40} | options)
    optimizer.tell(optimizer.ask(), [rosenbrock(np.array(x0))])
    return optimizer


@pytest.mark.parametrize("n", [4, 40])
@pytest.mark.parametrize("width", [1, 7])
def test_any_order_and_grouping_gives_the_result_of_minimize(n, width):
    options, rng = {"seed": 0, "maxfev": 3 * n + 30, "width": width}, np.random.default_rng(0)
    optimizer, out = Optimizer(np.zeros(n), **options), []
    while not optimizer.done:
        out += list(optimizer.ask(int(rng.integers(1, 9))))
        rng.shuffle(out)
        group = [out.pop() for _ in range(rng.integers(len(out) + 1))]
        optimizer.tell(group, [rosenbrock(x) for x in group])
    assert_same(optimizer.result(), minimize(rosenbrock, np.zeros(n), **options))


def test_ask_for_far_more_than_there_is():
    results = [finish(Optimizer(np.zeros(500), seed=0, maxfev=150), k=k) for k in (10**6, 64)]
    assert_same(*results)


def test_search_is_told_the_most_points_asked_for(use_search):
    def search(region, driver, rng):
        budgets.append(driver.budget)
        yield from random_search(region, driver, rng)

    budgets = []
    use_search(search)
    finish(Optimizer(X0, maxfev=9, seed=0), k=16)
    finish(Optimizer(X0, maxfev=9, width=3, seed=0), k=16)
    assert [budget.width for budget in budgets] == [16, 3]


@pytest.mark.usefixtures("simple_search")
class TestAskAndTell:
    def test_ask_returns_no_rows_while_all_are_out_or_the_budget_is_taken(self):
        optimizer = Optimizer(X0, maxfev=4)
        assert optimizer.result().status is Status.RUNNING
        assert np.array_equal(optimizer.ask(16), [X0])
        assert optimizer.ask(16).shape == (0, 5)
        optimizer.tell(X0, 1.0)
        points = optimizer.ask(16)
        assert (len(points), len(optimizer.ask()), optimizer.done) == (3, 0, False)
        assert np.array_equal(optimizer.pending(), points)

    @pytest.mark.parametrize(
        ("arguments", "message"),
        [
            (lambda p: ([p[0], X0], [1, 2]), r"points\[1\] has been told already"),
            (lambda p: (p[[0, 0]], [1, 2]), r"points\[1\] has been told already"),
            (lambda p: (p, [1, 2]), "one value for each of 3 points"),
            (lambda p: (p[:, :4], [1, 2, 3]), "rows of 5 variables"),
            (lambda p: (p, [1, None, 3]), "values: expected real numbers"),
            (lambda p: (p * [1, np.nan, 1, 1, 1], [1, 2, 3]), r"points\[0, 1\] is nan"),
            (lambda p: (p, [1, 2, 3], [0, 0, 0]), "no nonlinear constraints"),
        ],
    )
    def test_bad_tell_changes_nothing(self, arguments, message):
        optimizer = started()
        with pytest.raises((ValueError, TypeError), match=message):
            optimizer.tell(*arguments(optimizer.ask(3)))
        assert_same(finish(optimizer), finish(started()))

    def test_unknown_point_is_data_for_the_search(self):
        optimizer = started()
        optimizer.tell(np.ones(5), 0.0)
        result = finish(optimizer)
        assert (result.fun, result.nfev) == (0, 40)
        assert result.history.x[-1] == pytest.approx(1, abs=0.5)

    def test_unknown_point_outside_the_bounds_is_never_the_answer_nor_evaluated(self):
        limit = Spy(lambda x: 1.0)
        optimizer = started(bounds=Bounds(-9, 9), constraints={"type": "ineq", "fun": limit})
        optimizer.tell(np.full(5, 10), -1.0)
        assert np.array_equal(optimizer.result().x, X0)
        assert (optimizer.result().nfev, len(limit)) == (2, 1)

    def test_rounded_point_is_warned_of(self):
        optimizer = started()
        with pytest.warns(OptimizeWarning, match="exactly as ask returned"):
            optimizer.tell(optimizer.ask().astype(np.float32), [1.0])
        assert len(optimizer.pending()) == 1

    def test_arrays_may_be_changed_afterwards(self):
        optimizer = started()
        points = optimizer.ask(6)
        optimizer.tell(points, [rosenbrock(x) for x in points])
        points[:] = optimizer.result().x[:] = 0
        assert_same(finish(optimizer), finish(started()))

    def test_late_values_count_after_the_target(self):
        optimizer = started(target=0)
        points = optimizer.ask(2)
        optimizer.tell(points[0], -1)
        assert optimizer.done
        optimizer.tell(points[1], -2)
        assert (optimizer.result().fun, optimizer.result().status) == (-2, Status.TARGET)

    def test_constraint_values_are_told_or_computed_alike(self):
        limits = [NonlinearConstraint(lambda x: x[:2], -1.1, [0, 0]), NonlinearConstraint(lambda x: x[2:], -1, 0.6)]
        options = {"seed": 0, "maxfev": 30}
        optimizer = Optimizer(X0, constraints=[NonlinearConstraint(None, c.lb, c.ub) for c in limits], **options)
        while not optimizer.done:
            points = optimizer.ask(4)
            optimizer.tell(points, [rosenbrock(x) for x in points], points)
        assert_same(optimizer.result(), finish(Optimizer(X0, constraints=limits, **options)))
        assert_same(optimizer.result(), minimize(rosenbrock, X0, constraints=limits, **options))

    def test_missing_constraint_values_are_an_error_unless_the_evaluation_failed(self):
        optimizer = Optimizer(X0, constraints=NonlinearConstraint(None, 0, [1, 1]))
        points = optimizer.ask()
        with pytest.raises(TypeError, match="its values must be given"):
            optimizer.tell(points, [1.0])
        with pytest.raises(ValueError, match="expected 2 constraint values"):
            optimizer.tell(points, [1.0], [[0, 0, 0]])
        optimizer.tell(points, [np.nan])
        assert optimizer.result().nfev == 1

    def test_goes_on_after_ctrl_c_at_any_call(self):
        expected = finish(started(maxfev=15))
        for moment in range(0, 700, 5):
            optimizer, calls = started(maxfev=15), count()

            def interrupt(frame, event, _, calls=calls, moment=moment):
                is_ours = frame.f_globals["__name__"].startswith(("rtrdfo.", "tests."))
                if event in ("call", "c_return") and is_ours and next(calls) == moment:
                    raise KeyboardInterrupt

            sys.setprofile(interrupt)
            try:
                finish(optimizer, k=4)
            except KeyboardInterrupt:
                pass
            finally:
                sys.setprofile(None)
            assert_same(finish(optimizer), expected)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [0, 2])
def test_ctrl_c_inside_the_real_search_leaves_the_run_of_an_unbroken_call(rows, monkeypatch):
    """The tiny start makes the search change its units, and the rows make it look for room."""
    limits = LinearConstraint(np.eye(rows, 4) + 0.5, ub=1.5) if rows else ()
    options = {"x0": [1e-9, 0.4, 0.5, 0.6], "seed": 0, "maxfev": 40, "constraints": limits}
    expected, step = finish(Optimizer(**options)), Stepper.step
    for moment in range(0, 14, 2):

        def interrupted(*args, calls=count(), moment=moment):  # noqa: B008
            step(*args)
            if next(calls) == moment:
                raise KeyboardInterrupt

        monkeypatch.setattr(Stepper, "step", interrupted)
        optimizer = Optimizer(**options)
        with pytest.raises(KeyboardInterrupt):
            finish(optimizer)
        assert_same(finish(optimizer), expected)


class TestWarmStart:
    def test_search_goes_on_from_the_best_earlier_point(self):
        near = np.array([1.01, 1.02, 1.04, 1.08, 1.16])
        result = minimize(rosenbrock, X0, warm_start=([near], [rosenbrock(near)]), maxfev=30, seed=0)
        assert (result.nfev, len(result.history), result.history.warm.sum()) == (30, 31, 1)
        assert np.median(result.history.x[1:], axis=0) == pytest.approx(near, abs=0.3)

    @pytest.mark.parametrize("form", [lambda r: r, lambda r: r.history, lambda r: (r.history.x, r.history.fun)])
    def test_known_start_is_not_paid_for_again(self, form):
        earlier, spy = minimize(rosenbrock, X0, maxfev=20, seed=0), Spy()
        result = minimize(spy, X0, warm_start=form(earlier), maxfev=12, seed=1)
        assert result.fun <= earlier.fun
        assert len(spy) == result.nfev == 12
        assert not any(np.array_equal(x, X0) for x in spy.points)

    def test_result_is_never_worse_than_the_start(self):
        result = minimize(rosenbrock, np.ones(5), warm_start=([X0], [rosenbrock(X0)]), maxfev=5, seed=0)
        assert result.fun == 0

    def test_constraint_values_come_from_the_history(self, simple_search):
        limit = Spy(lambda x: x[:2] + 2)
        options = {"constraints": {"type": "ineq", "fun": limit}, "maxfev": 10}
        result = minimize(sphere, X0, warm_start=minimize(sphere, X0, **options), **options)
        assert len(limit) == len(result.history.constraints) == 20

    def test_target_already_reached(self):
        result = minimize(Spy(fail_at=1, error=AssertionError()), X0, warm_start=([np.ones(5)], [0]), target=0)
        assert (result.nfev, result.status) == (0, Status.TARGET)


class TestPickle:
    @pytest.mark.parametrize("n", [3, 40])
    def test_copy_at_any_moment_ends_like_the_original(self, n):
        def run(duplicate):
            limit = {"type": "ineq", "fun": lambda x: 4 - x @ x}
            optimizer = Optimizer(np.zeros(n), constraints=limit, maxfev=n + 20, seed=0)
            for turn in count():
                points = (optimizer := duplicate(optimizer)).ask(n // 2 + 2)
                if turn == 2:
                    optimizer.tell(np.full(n, 0.01), rosenbrock(np.full(n, 0.01)))
                for group in (points[1:], points[:1]):
                    (optimizer := duplicate(optimizer)).tell(group, [rosenbrock(x) for x in group])
                if optimizer.done:
                    break
            return duplicate(optimizer).result()

        assert_same(run(lambda optimizer: pickle.loads(pickle.dumps(optimizer))), run(lambda optimizer: optimizer))

    def test_copies_are_independent_and_remember_what_was_told(self, simple_search):
        optimizer = started()
        twin = copy.deepcopy(optimizer)
        with pytest.raises(ValueError, match="told already"):
            twin.tell(X0, 1.0)
        finish(twin)
        assert optimizer.result().nfev == 1

    def test_callback_is_kept_if_it_can_be(self, simple_search):
        def stop(x):
            raise StopIteration

        assert finish(copy.deepcopy(started(callback=stop))).status is Status.CALLBACK
        lock = threading.Lock()
        selfish = started(callback=lambda x: selfish)
        for optimizer in (selfish, started(callback=lambda x: lock)):
            with pytest.warns(OptimizeWarning, match="callback cannot be pickled"):
                twin = copy.deepcopy(optimizer)
            assert finish(twin).nfev == 40

    def test_newer_format_is_refused(self):
        with pytest.raises(pickle.UnpicklingError, match="upgrade rtrdfo"):
            Optimizer.__new__(Optimizer).__setstate__(started().__getstate__() | {"format": 3})

    @pytest.mark.filterwarnings("ignore:the search no longer proposes")
    def test_format_1_loads_whatever_the_search_now_proposes(self):
        optimizer = pickle.loads((FIXTURES / "optimizer-1.pickle").read_bytes())
        earlier = optimizer.result()
        assert (earlier.nfev, earlier.fun) == (16, rosenbrock(earlier.x))
        result = finish(optimizer)
        assert (result.nfev, result.fun <= earlier.fun) == (40, True)
