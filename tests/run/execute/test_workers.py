"""Threads, processes and a Dask cluster."""

import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, wait
from contextlib import suppress
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

from rtrdfo import Status, minimize
from tests.run.support import Spy, assert_same, batch_of, rosenbrock

X0 = np.zeros(12)
posix = pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")


def portable_rosenbrock():
    """A closure, which travels by value to workers that cannot import this module."""
    return lambda x: float((100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum())


def dying_once(marker):
    """Kills the first worker that is given a point other than the start."""
    fun = portable_rosenbrock()

    def objective(x):
        if x.any():
            with suppress(FileExistsError):
                marker.touch(exist_ok=False)
                os.kill(os.getpid(), signal.SIGKILL)
        return fun(x)

    return objective


@pytest.fixture
def unloadable(monkeypatch):
    """A cached function, which is pickled by its name, in a module that only this process has."""
    module = ModuleType("only_here")
    exec("import functools\n@functools.lru_cache\ndef weight(): return 1.0", vars(module))
    monkeypatch.setitem(sys.modules, "only_here", module)
    weight = module.weight
    return lambda x: weight()


class Shuffler(Executor):
    """Finishes one of its tasks, at random, whenever the driver waits."""

    def __init__(self, seed, monkeypatch):
        self.tasks, self.most, self.rng = [], 0, np.random.default_rng(seed)
        monkeypatch.setattr("rtrdfo.run.execute.pending.wait", self.wait)

    def submit(self, function, *args):
        self.tasks.append((Future(), function, args))
        self.most = max(self.most, len(self.tasks))
        return self.tasks[-1][0]

    def wait(self, *_):
        future, function, args = self.tasks.pop(self.rng.integers(len(self.tasks)))
        try:
            future.set_result(function(*args))
        except Exception as error:
            future.set_exception(error)
        return SimpleNamespace(done={future})


@pytest.mark.parametrize("options", [{}, {"target": 11}, {"constraints": {"type": "ineq", "fun": lambda x: 1 - x}}])
def test_finishing_order_never_changes_the_result(monkeypatch, options):
    def run(seed):
        spy, workers = Spy(lambda x: round(rosenbrock(x), 2)), Shuffler(seed, monkeypatch)  # rounding makes ties
        result = minimize(spy, X0 - 0.1, workers=workers, width=5, seed=0, maxfev=83, **options)
        assert (len(spy), workers.most, workers.tasks) == (result.nfev, 5, [])
        return result

    first = run(0)
    for seed in (1, 2):
        assert_same(run(seed), first)


def test_target_ends_the_run_after_its_round(monkeypatch, simple_search):
    for seed in range(8):
        result = minimize(
            lambda x: -float(x.any()), X0, workers=Shuffler(seed, monkeypatch), width=4, target=-1, seed=0
        )
        assert (result.status, result.nfev, result.history.best) == (Status.TARGET, 5, 1)


def test_threads_work_side_by_side_and_are_left_running(simple_search):
    barrier = threading.Barrier(3, timeout=60)

    def objective(x):
        if x.any():
            barrier.wait()
        return rosenbrock(x)

    with ThreadPoolExecutor(3) as threads:
        result = minimize(objective, X0, workers=threads, seed=0, maxfev=19)
        assert threads.submit(int).result() == 0
    assert_same(result, minimize(rosenbrock, X0, seed=0, maxfev=19))


def test_exception_waits_for_the_evaluations_in_flight(monkeypatch, simple_search):
    spy = Spy(lambda x: 1 / (len(spy) - 2))
    with pytest.raises(ZeroDivisionError) as caught:
        minimize(spy, X0, workers=Shuffler(0, monkeypatch), width=4, seed=0)
    assert (len(spy), caught.value.partial_result.nfev) == (5, 4)


def test_function_that_cannot_travel_is_explained():
    lock = threading.Lock()
    with pytest.raises(TypeError, match="pass a ThreadPoolExecutor"):
        minimize(lambda x: lock.locked(), X0, workers=2)


def test_function_that_a_process_executor_cannot_send_is_explained():
    with ProcessPoolExecutor(1) as processes, pytest.raises(TypeError, match=r"^workers: .*top level of a module"):
        minimize(lambda x: 1.0, X0, workers=processes)


@posix
class TestProcesses:
    def test_function_that_a_worker_cannot_load_is_explained(self, unloadable):
        with pytest.raises(TypeError, match=r"^workers: .*only_here.*a module that the workers can import"):
            minimize(unloadable, X0, workers=2)

    def test_worker_that_loky_replaces_for_its_memory_changes_nothing(self, simple_search):
        pytest.importorskip("psutil")

        def growing(x):
            module = sys.modules["loky.process_executor"]
            module._MEMORY_LEAK_CHECK_DELAY, module._MAX_MEMORY_LEAK_SIZE = -1, -np.inf
            return {"f": x.sum(), "pid": os.getpid()}

        with warnings.catch_warnings(action="ignore", category=UserWarning):
            history = minimize(growing, X0, objective="f", workers=2, width=1, maxfev=3).history
        assert np.array_equal(history.fun, history.x.sum(axis=1))
        assert len(set(history.outputs["pid"])) == 2

    def test_closures_work_and_a_killed_worker_changes_nothing(self, tmp_path):
        options = {"seed": 0, "maxfev": 40, "constraints": {"type": "ineq", "fun": lambda x: 1 - x}}
        result = minimize(dying_once(tmp_path / "died"), X0, workers=2, **options)
        assert (tmp_path / "died").exists()
        assert_same(result, minimize(rosenbrock, X0, width=2, **options))

    def test_point_that_always_crashes_is_a_failed_evaluation_and_leaves_no_program(self, simple_search, tmp_path):
        import fcntl

        def objective(x):
            if x.any():
                with (tmp_path / "lock").open("a") as lock:
                    fcntl.flock(lock, fcntl.LOCK_SH)
                    subprocess.Popen(["sleep", "600"], stdout=lock)
                os._exit(1)
            return 1.0

        with pytest.warns(OptimizeWarning, match="killed each worker"):
            result = minimize(objective, X0, workers=2, maxfev=2)
        np.testing.assert_equal(result.history.fun, [1, np.nan])
        with (tmp_path / "lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # raises while a program holds it

    def test_exception_that_cannot_travel_keeps_its_text(self):
        def objective(x):
            raise ValueError("mesh is tangled", threading.Lock())

        with pytest.raises(RuntimeError, match=r"ValueError in a worker process.*mesh is tangled"):
            minimize(objective, X0, workers=2)

    def test_ctrl_c_ends_the_workers(self, tmp_path, simple_search, monkeypatch):
        def objective(x):
            if x.any():
                (tmp_path / str(os.getpid())).touch()
                time.sleep(600)
            return 1.0

        def wait_or_interrupt(*args):
            if any(tmp_path.iterdir()):
                raise KeyboardInterrupt
            return wait(*args)

        monkeypatch.setattr("rtrdfo.run.execute.pending.wait", wait_or_interrupt)
        result = minimize(objective, X0, workers=2, width=1)
        assert (result.status, result.nfev) == (Status.INTERRUPTED, 1)
        with pytest.raises(ProcessLookupError):
            os.kill(int(next(tmp_path.iterdir()).name), 0)


@posix
def test_dask_cluster_with_a_worker_killed_in_mid_run(tmp_path, unloadable, use_search, monkeypatch):
    distributed = pytest.importorskip("distributed")
    place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(tmp_path)}
    options = {"seed": 0, "maxfev": 30}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **place
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        result = minimize(dying_once(tmp_path / "died"), X0, workers=client, checkpoint=tmp_path / "run.db", **options)
        with pytest.raises(ZeroDivisionError):
            minimize(lambda x: 1 / 0, X0, workers=client, width=2, seed=0)
        named = minimize(lambda x: {"f": x.sum(), "x": x}, X0, objective="f", workers=client, maxfev=5, seed=0).history
        assert np.array_equal(named.outputs["x"], named.x)
        with pytest.raises(TypeError, match=r"^workers: a worker cannot load"):
            minimize(unloadable, X0, workers=client, seed=0)
        assert client.submit(int).result() == 0
        assert (tmp_path / "died").exists()
        assert_same(result, minimize(rosenbrock, X0, width=2, **options))

        specified = cluster.worker_spec
        with monkeypatch.context() as patch:  # as after the cluster has given up on its workers
            patch.setattr(cluster, "workers", {})
            patch.setattr(cluster, "scale", (sizes := []).append)
            minimize(lambda x: 1.0, X0, workers=client, width=1, maxfev=1, seed=0)
        assert set(sizes) == {len(specified)}

        def one_point(*_):
            while True:
                yield batch_of([X0] * 4)

        use_search(one_point)
        noisy = minimize(
            lambda x: np.random.default_rng().random(), X0, workers=client.get_executor(), maxfev=8, seed=0
        )
        assert len(set(noisy.history.fun)) == 8
