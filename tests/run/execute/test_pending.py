"""Workers that die, hang or are shut down, played by a pool without processes."""

import threading
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

from rtrdfo import Status, minimize, read_history
from rtrdfo.run.execute import pending
from rtrdfo.run.execute.pool import Pool
from tests.run.support import Spy, assert_same, sphere

X0 = np.zeros(3)
OPTIONS = {"seed": 0, "maxfev": 19}
pytestmark = pytest.mark.usefixtures("simple_search")


class DeathError(Exception):
    pass


class Stage(Pool):
    """Each wait takes a minute, and ends what is under way. The objective raises `DeathError`, or hangs with None."""

    deaths = (DeathError,)

    def __init__(self, monkeypatch, *, shared=False):
        super().__init__(None, 4, None)
        self.blames_bystanders, self.tasks, self.now = shared, {}, 0.0
        monkeypatch.setattr("rtrdfo.run.execute.drive.open_pool", self.open)
        monkeypatch.setattr(pending, "wait", self.wait)
        for module in ("execute.pending", "engine.run"):
            monkeypatch.setattr(f"rtrdfo.run.{module}.monotonic", lambda: self.now)

    def open(self, workers, width, evaluate, timeout):
        self._evaluate, self.tasks = evaluate, {}
        return self

    def _start(self, x):
        self.tasks[future := Future()] = x
        return future

    def wait(self, *_):
        self.now += 60
        outcomes = {future: self.outcome(x) for future, x in self.tasks.items()}
        outcomes = {future: outcome for future, outcome in outcomes.items() if outcome != (None, ())}
        for future, outcome in outcomes.items():
            del self.tasks[future]
            if outcome is None or (self.blames_bystanders and None in outcomes.values()):
                future.set_exception(DeathError())
            else:
                future.set_result(outcome)
        return SimpleNamespace(done=set(outcomes))

    def outcome(self, x):
        try:
            return self._evaluate(x)
        except DeathError:
            return None


def dying(is_fatal):
    def objective(x):
        if is_fatal(x):
            raise DeathError
        return sphere(x)

    return objective


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("is_fatal", [lambda x: x[0] > 0.1, np.any], ids=["some", "all but the start"])
def test_only_the_points_that_kill_count_as_failed(monkeypatch, is_fatal, shared):
    expected = minimize(lambda x: np.nan if is_fatal(x) else sphere(x), X0, **OPTIONS)
    Stage(monkeypatch, shared=shared)
    with pytest.warns(OptimizeWarning, match="killed each worker"):
        assert_same(minimize(dying(is_fatal), X0, **OPTIONS), expected)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.filterwarnings("ignore:an evaluation killed")
def test_workers_that_die_everywhere_stop_the_run_and_spare_the_journal(monkeypatch, tmp_path, shared):
    Stage(monkeypatch, shared=shared)
    spy, options = Spy(dying(lambda x: len(spy) > 7)), {"checkpoint": tmp_path / "run.db", "maxfev": 500}
    for _ in range(2):
        with pytest.raises(BrokenExecutor, match="die at a point where they worked before"):
            minimize(spy, X0, **options)
        assert np.isnan(read_history(tmp_path / "run.db").fun).tolist() == [False] * 7 + [True] * (pending.STREAK - 1)
    assert minimize(Spy(sphere), X0, **options | {"maxfev": 20}).nfev == 20


def test_death_at_the_first_point_is_raised(monkeypatch):
    Stage(monkeypatch)
    with pytest.raises(DeathError) as caught:
        minimize(dying(lambda x: True), X0)
    assert caught.value.partial_result.nfev == 0


@pytest.mark.parametrize(("row", "nfev"), [(0, 0), (2, 6)])
def test_an_evaluation_that_hangs_past_maxtime_is_left_for_a_resumed_run(monkeypatch, tmp_path, row, nfev):
    expected, options = minimize(sphere, X0, **OPTIONS), OPTIONS | {"checkpoint": tmp_path / "run.db"}
    Stage(monkeypatch)
    hanging = Spy(lambda x: None if np.array_equal(x, expected.history.x[row]) else sphere(x))
    with pytest.warns(OptimizeWarning, match="gave up on 1 of the evaluations"):
        result = minimize(hanging, X0, maxtime=600, **options)
    assert (result.status, result.nfev) == (Status.MAXTIME, nfev)
    assert_same(minimize(Spy(sphere), X0, **options), expected)


def test_an_evaluation_that_is_only_slow_at_maxtime_is_recorded(monkeypatch):
    stage = Stage(monkeypatch)
    result = minimize(lambda x: None if x.any() and stage.now < 240 else 1.0, X0, maxtime=90, seed=0)
    assert (result.status, result.nfev) == (Status.MAXTIME, 5)


def test_an_executor_that_is_shut_down_ends_the_run_and_what_it_finished_is_kept(monkeypatch):
    queued, wait = threading.Event(), pending.wait

    def objective(x):
        if x.any():
            assert queued.wait(60)
            threads.shutdown(wait=False, cancel_futures=True)
        return 1.0

    monkeypatch.setattr(pending, "WAKE", 0.01)
    monkeypatch.setattr(
        pending, "wait", lambda futures, *rest: (len(futures) == 4 and queued.set()) or wait(futures, *rest)
    )
    with ThreadPoolExecutor(1) as threads, pytest.raises(RuntimeError, match=r"shut ?down") as caught:
        minimize(objective, X0, workers=threads, width=4)
    assert caught.value.partial_result.nfev == 2
