"""No stored fact depends on replay, and every earlier format opens."""

import os
import pickle
import platform
import shutil
import signal
import sqlite3
import subprocess
import sys
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import OptimizeWarning

from rtrdfo import CheckpointError, Optimizer, Status, minimize, read_history
from rtrdfo.run.engine.points import PointStore
from rtrdfo.run.storage.store import Store
from tests.run.storage.fixtures import make
from tests.run.support import Spy, assert_same, finish, rosenbrock

FIXTURES = Path(__file__).parent / "fixtures"
ROOT = Path(__file__).parents[3]
X0 = np.zeros(40)


def bowl(x):
    return float(np.arange(1, x.size + 1) @ (x - 1) ** 2 + np.sum(np.diff(x) ** 4))


def version(path):
    with closing(sqlite3.connect(path)) as db:
        return db.execute("PRAGMA user_version").fetchone()[0]


@pytest.fixture
def other_rounding(monkeypatch):
    """From the call on, the real search rounds as on another processor: each step differs in its last bits."""
    from rtrdfo.search.problem.region import Region

    move = Region.move
    return lambda: monkeypatch.setattr(Region, "move", lambda self, z, step: move(self, z, step * (1 + 1e-15)))


class TestAnotherProcessor:
    def test_every_point_is_kept_and_the_run_goes_on_from_the_best(self, tmp_path, other_rounding):
        options = {"checkpoint": tmp_path / "run.db", "seed": 0}
        earlier = minimize(Spy(), X0, maxfev=600, **options)
        other_rounding()
        with pytest.warns(OptimizeWarning, match="all 600 evaluations are kept"):
            result = minimize(spy := Spy(), X0, maxfev=900, **options)
        for history in (result.history, read_history(tmp_path / "run.db")):
            assert np.array_equal(history.x, [*earlier.history.x, *spy.points])
        assert result.fun < earlier.fun
        with warnings.catch_warnings(action="error"):
            assert_same(minimize(Spy(), X0, maxfev=900, **options), result)

    @pytest.mark.parametrize(("maxfev", "again"), [(5000, 5000), (5000, 9000), (None, None)])
    def test_a_converged_run_costs_nothing_more(self, tmp_path, other_rounding, maxfev, again):
        options = {"checkpoint": tmp_path / "run.db", "seed": 0}
        if maxfev is None:  # a budget that ends during a restart
            maxfev = again = minimize(bowl, X0, restarts=False, seed=0).nfev + 110
        earlier = minimize(Spy(bowl), X0, maxfev=maxfev, **options)
        other_rounding()
        result = minimize(spy := Spy(bowl), X0, maxfev=again, **options)
        assert (result.status, len(spy)) == (Status.CONVERGED, 0)
        assert_same(result, earlier)

    def test_a_tighter_tolerance_goes_on(self, tmp_path):
        options = {"checkpoint": tmp_path / "run.db", "seed": 0, "restarts": False}
        earlier = minimize(rosenbrock, [-1, 1], xtol=1e-2, ftol=1e-2, **options)
        with warnings.catch_warnings(action="ignore"):
            assert minimize(rosenbrock, [-1, 1], **options).fun < 1e-3 * earlier.fun

    @pytest.mark.parametrize("through", ["pickle", "journal"])
    @pytest.mark.filterwarnings("ignore:the search no longer proposes")
    def test_the_points_that_are_out_are_kept(self, tmp_path, other_rounding, through):
        options = {"seed": 0, "maxfev": 300, "width": 8, "checkpoint": tmp_path / "run.db"}
        with Optimizer(X0, **options) as search:
            while search.result().nfev < 120:
                points = search.ask(8)
                search.tell(points, list(map(rosenbrock, points)))
            out, pickled, told = search.ask(5), pickle.dumps(search), search.result().nfev
        other_rounding()
        search = pickle.loads(pickled) if through == "pickle" else Optimizer(X0, **options)
        assert np.array_equal(search.pending(), out)
        history = finish(search, k=8).history
        assert len(history) == len(np.unique(history.x, axis=0)) == 300
        assert np.array_equal(history.x[told : told + len(out)], out)

    @pytest.mark.skipif(platform.machine() != "x86_64", reason="names a kernel of OpenBLAS for x86")
    def test_with_another_kernel_of_the_blas(self, tmp_path):
        path, environment = tmp_path / "run.db", os.environ | {"OPENBLAS_CORETYPE": "Nehalem"}
        call = f"minimize(rosen, [0.9] * 40, seed=0, maxfev=600, checkpoint={str(path)!r})"
        code = f"from rtrdfo import minimize; from scipy.optimize import rosen; {call}"
        subprocess.run([sys.executable, "-c", code], env=environment, cwd=ROOT, check=True)
        with warnings.catch_warnings(action="ignore"):
            history = minimize(rosenbrock, X0 + 0.9, seed=0, maxfev=610, checkpoint=path).history
        assert history.fun == pytest.approx(list(map(rosenbrock, history.x)), rel=1e-9)
        assert len(history.x) == 610


def test_probes_take_little_room_and_come_back_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr("rtrdfo.run.engine.points.POINT_MEMORY", 10**5)
    spy, path = Spy(lambda points: list(map(rosenbrock, points))), tmp_path / "run.db"
    minimize(spy, np.zeros(1000), maxfev=3000, seed=0, vectorized=True, checkpoint=path)
    assert path.stat().st_size < 2500 * 3000  # 50 MB for 20,000
    assert np.array_equal(read_history(path).x, np.concatenate(spy.points))
    monkeypatch.setattr("rtrdfo.run.storage.journal.READ_MEMORY", 10**5)
    assert np.array_equal(read_history(path).x, np.concatenate(spy.points))


def test_beyond_5000_variables_only_the_best_point_is_stored(tmp_path):
    result = minimize(rosenbrock, np.zeros(5001), maxfev=60, seed=0, checkpoint=tmp_path / "run.db")
    assert (tmp_path / "run.db").stat().st_size < 6 * 8 * 5001
    assert np.array_equal(read_history(tmp_path / "run.db").best_x, result.x)


def test_a_point_store_follows_points_that_drift_from_its_base():
    rng, store, x, points = np.random.default_rng(0), PointStore(300), np.zeros(300), []
    for row in range(2000):
        if row % 200 == 0:
            x[rng.choice(300, 100)] += 1
        points.append(x.copy())
        points[-1][row % 300] = -0.0
        store.put(row, points[-1])
    assert all(store.get(row).tobytes() == x.tobytes() for row, x in enumerate(points))
    assert sum(map(len, store.data.values())) < 2000 * 100


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
class TestFilesOfEachRelease:
    @pytest.fixture
    def old(self, tmp_path):
        return Path(shutil.copy(FIXTURES / "journal-1-n40.db", tmp_path))

    def assert_whole(self, history, earlier):
        known = ~np.isnan(history.x[: len(earlier), 0])
        assert np.array_equal(history.fun[: len(earlier)], earlier.fun)
        assert history.fun[: known.size][known] == pytest.approx(list(map(rosenbrock, history.x[: known.size][known])))
        assert known[earlier.best]

    def test_format_1_is_read_as_it_is_and_migrated_for_writing(self, old):
        before, earlier = old.read_bytes(), read_history(old)
        assert (len(earlier), old.read_bytes()) == (120, before)
        minimize(rosenbrock, X0, seed=0, maxfev=1, checkpoint=old)
        assert version(old) == 2
        self.assert_whole(read_history(old), earlier)
        assert not np.isnan(read_history(old).x[:4]).any()

    def test_points_that_replay_cannot_give_are_counted_and_can_be_filled_in_later(
        self, tmp_path, other_rounding, monkeypatch
    ):
        path, options = tmp_path / "run.db", {"seed": 0, "maxfev": 120}
        with monkeypatch.context() as patch:
            patch.setattr(PointStore, "put", lambda *_: None)  # as format 1 had it
            earlier = minimize(rosenbrock, X0, checkpoint=path, **options)
        other_rounding()
        with pytest.warns(OptimizeWarning, match=r"\d+ of the 120 recorded points could not be rebuilt") as caught:
            minimize(rosenbrock, X0, checkpoint=path, **options | {"maxfev": 150})
        assert str(caught[-1].message).startswith(f"{np.isnan(read_history(path).x[:, 0]).sum()} of")
        monkeypatch.undo()
        minimize(rosenbrock, X0, checkpoint=path, **options)
        assert np.array_equal(read_history(path).x[:120], earlier.history.x)

    def test_a_refused_call_does_not_migrate(self, old):
        before = old.read_bytes()
        with pytest.raises(CheckpointError, match="differs in args"):
            minimize(lambda x, a: 0.0, X0, (1.0,), seed=0, checkpoint=old)
        assert old.read_bytes() == before

    def test_a_full_disk_leaves_format_1_usable(self, old, monkeypatch):
        def connect(*args, **kwargs):
            db = real_connect(*args, **kwargs)
            db.execute("PRAGMA max_page_count = 1")  # no more pages than it has
            return db

        real_connect, earlier = sqlite3.connect, read_history(old)
        with monkeypatch.context() as patch, pytest.raises(CheckpointError, match="disk is full"):
            patch.setattr(sqlite3, "connect", connect)
            minimize(rosenbrock, X0, seed=0, checkpoint=old)
        assert version(old) == 1
        self.assert_whole(read_history(old), earlier)

    @pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
    @pytest.mark.filterwarnings("ignore::DeprecationWarning")
    @pytest.mark.parametrize("table", ["notes", "evaluations", "pending"])
    def test_a_kill_leaves_format_1_usable(self, old, table):
        def put_then_die(store, name, rows, put=Store.put):
            store._db.execute("PRAGMA cache_size = 1")  # so that half-written pages reach the file
            put(store, name, rows)
            if name == table:
                os.kill(os.getpid(), signal.SIGKILL)

        earlier = read_history(old)
        if not (child := os.fork()):
            try:
                Store.put = put_then_die
                minimize(rosenbrock, X0, seed=0, maxfev=1, checkpoint=old)
            finally:
                os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == -signal.SIGKILL
        assert version(old) == 1
        self.assert_whole(minimize(rosenbrock, X0, seed=0, maxfev=125, checkpoint=old).history, earlier)

    @pytest.mark.parametrize("through", ["pickle", "journal"])
    def test_format_2(self, tmp_path, through):
        if through == "pickle":
            search = pickle.loads((FIXTURES / "optimizer-2.pickle").read_bytes())
        else:
            search = Optimizer(**make.OPTIONS, checkpoint=shutil.copy(FIXTURES / "journal-2.db", tmp_path))
        earlier = search.result()
        assert (earlier.nfev, len(search.pending())) == (make.TOLD, make.OUT)
        for name, values in earlier.history.outputs.items():
            assert values == pytest.approx(np.array([make.simulate(x)[name] for x in earlier.history.x]))
        assert finish(search, make.simulate).fun > earlier.fun

    def test_a_pickled_result_of_the_first_release(self):
        history = pickle.loads((FIXTURES / "result-1.pickle").read_bytes()).history
        assert (history.best_so_far[-1], history.outputs) == (min(map(rosenbrock, history.x)), {})

    def test_a_point_that_replay_rebuilt_wrongly_is_not_waited_for(self):
        search = Optimizer(X0, seed=0, maxfev=100, width=4)
        for _ in range(3):
            search.tell(points := search.ask(4), list(map(rosenbrock, points)))
        held = search.ask(4) + 1e-9
        search.__setstate__(search.__getstate__() | {"rebuilt": list(search._run.out)})  # as from format 1
        search.tell(held, list(map(rosenbrock, held)))
        assert not len(search.pending())
        assert finish(search).nfev == 100
