"""Runs in which a free worker gets a point at once. Time is simulated, but for the tests of real workers."""

import heapq
import os
import pickle
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from rtrdfo import Optimizer, least_squares, minimize, read_history

WORKERS = 8


def residuals(x):
    return np.append(x - 1, 0.5 * np.diff(x) ** 2) * np.linspace(1, 3, 2 * x.size - 1)


def bowl(x):
    return float(residuals(x) @ residuals(x))


def simulate(search, fun=bowl, workers=WORKERS, hangs=(), until=None, out=None):
    """Returns the time taken, and whether a worker ever idled. Evaluations with the numbers in `hangs` never end."""
    rng, now, count, has_idled = np.random.default_rng(0), 0.0, 0, False
    running = [(rng.random(), -i, x) for i, x in enumerate(() if out is None else out)]
    heapq.heapify(running)
    while not search.done:
        for x in search.ask(workers - len(running)):
            heapq.heappush(running, (np.inf if count in hangs else now + rng.lognormal(-0.5, 1), count := count + 1, x))
        has_idled |= len(running) < workers and not search.done and count < search._run.settings.maxfev
        if not running or running[0][0] == np.inf:
            break
        now, _, x = heapq.heappop(running)
        search.tell(x, value := fun(x))
        if until and until(value, count):
            break
    return now, has_idled


KINDS = {
    "interpolation": (4, {}),
    "gradients": (20, {}),
    "rows": (12, {"bounds": [(0, 3)] * 12, "constraints": LinearConstraint(np.ones(12), 12, 12)}),
    "nonlinear": (4, {"constraints": NonlinearConstraint(lambda x: x @ x, 0, 4)}),
    "fit": (12, {"loss": "linear"}),
    "mixed": (5, {"bounds": [(-5, 5)] * 5, "integrality": [1, 1, 0, 0, 0]}),
    "whole": (5, {"bounds": [(-5, 5)] * 5, "integrality": True}),
}


def optimizer(kind, **more):
    n, options = KINDS[kind]
    x0 = np.resize([2.0, 0.0], n)
    search = Optimizer(x0, **{"asynchronous": True, "restarts": False, "seed": 0, "width": WORKERS} | options | more)
    return search, residuals if "loss" in options else bowl


@pytest.mark.parametrize("hangs", [(), (0, 9, 40)], ids=["uneven", "hung"])
@pytest.mark.parametrize("kind", KINDS)
def test_no_worker_idles_and_the_run_converges(kind, hangs):
    search, fun = optimizer(kind)
    assert not simulate(search, fun, hangs=hangs)[1]
    result = search.result()
    assert result.success and result.x == pytest.approx(1, abs=2e-3)
    assert np.isfinite(result.history.maxcv).all()
    if kind in ("mixed", "whole"):
        assert len(np.unique(result.history.x, axis=0)) == result.nfev
    if kind == "rows":
        assert result.history.x.sum(axis=1) == pytest.approx(12, rel=1e-9) and result.history.x.min() >= 0


@pytest.mark.parametrize("kind", ["interpolation", "gradients"])
def test_it_is_sooner_there_than_a_run_that_waits(kind):
    times = [simulate(optimizer(kind, asynchronous=mode)[0], until=lambda f, _: f < 1e-4)[0] for mode in (True, False)]
    assert times[0] < 0.7 * times[1]


def test_ask_is_never_empty_within_the_budget_and_a_late_value_counts():
    search, _ = optimizer("interpolation", maxfev=60)
    points = np.vstack([search.ask(7) for _ in range(10)])
    assert len(np.unique(points, axis=0)) == 60
    search.tell(points[::-1], np.arange(60.0)[::-1] + 5 * (np.arange(60) != 29) - 30 * (np.arange(60) == 29))
    assert search.done and np.array_equal(search.result().x, points[30])


@pytest.mark.parametrize("kind", ["interpolation", "gradients", "fit", "mixed"])
@pytest.mark.parametrize("through", ["journal", "pickle"])
def test_a_run_is_replayed_in_the_order_of_arrival(tmp_path, kind, through):
    search, fun = optimizer(kind, checkpoint=tmp_path / "run.db")
    simulate(search, fun, until=lambda _, count: count > 70)
    earlier, out, pickled = search.result().history, search.pending(), pickle.dumps(search)
    search.close()
    with warnings.catch_warnings(action="error"):
        copy = pickle.loads(pickled) if through == "pickle" else optimizer(kind, checkpoint=tmp_path / "run.db")[0]
        assert np.array_equal(copy.result().history.x, earlier.x) and np.array_equal(copy.pending(), out)
        simulate(copy, fun, out=out if through == "pickle" else None)
    assert copy.result().success


def test_a_hung_thread_holds_up_nothing(monkeypatch):
    def fun(x):
        if next(numbers) == 5:
            release.wait()
        return bowl(x)

    monkeypatch.setattr("rtrdfo.run.execute.pending.OVERTIME", 0.0)
    numbers, release = iter(range(10**6)), threading.Event()
    with ThreadPoolExecutor(4) as threads, pytest.warns(OptimizeWarning, match="gave up on 1 of the evaluations"):
        result = minimize(fun, np.zeros(12), workers=threads, asynchronous=True, maxfev=600, seed=0)
        release.set()
    assert result.fun < 1e-6 and np.isnan(result.history.fun).sum() == 1


@pytest.mark.parametrize("integrality", [None, True])
def test_an_interrupted_run_resumes_with_or_without_workers(tmp_path, integrality):
    def fun(x):
        time.sleep(0.002 * np.random.default_rng().random())
        if next(numbers) == 30:
            raise ZeroDivisionError
        return residuals(x)

    numbers = iter(range(10**6))
    options = {"asynchronous": True, "seed": 0, "checkpoint": tmp_path / "run.db", "integrality": integrality}
    with ThreadPoolExecutor(4) as threads, pytest.raises(ZeroDivisionError):
        least_squares(fun, np.full(6, 4), workers=threads, **options)
    earlier = read_history(tmp_path / "run.db")
    with warnings.catch_warnings(action="error"):
        result = least_squares(fun, np.full(6, 4), **options)
    assert result.cost < 1e-10 and set(earlier.fun) <= set(result.history.fun)


def test_an_evaluation_past_its_timeout_is_ended_and_fails(tmp_path):
    def fun(x):
        if not (flag := tmp_path / "pid").exists() and x.any():
            flag.write_text(str(os.getpid()))
            time.sleep(600)
        return float(x @ x - x.sum())

    with pytest.warns(OptimizeWarning, match="past the timeout of 0.3 s"):
        result = minimize(fun, np.zeros(2), timeout=0.3, maxfev=25, seed=0)
    assert result.fun == pytest.approx(-0.5) and np.isnan(result.history.fun).sum() == 1
    with pytest.raises(ProcessLookupError):
        os.kill(int((tmp_path / "pid").read_text()), 0)


def test_options_that_do_not_go_together():
    with ThreadPoolExecutor(1) as threads, pytest.raises(ValueError, match="timeout: only rtrdfo's own"):
        minimize(bowl, [0, 0], workers=threads, timeout=1)
    with pytest.raises(ValueError, match="asynchronous"):
        minimize(bowl, [0, 0], vectorized=True, asynchronous=True)
