"""The journal: resuming, extending, and every way in which a file can be wrong."""

import os
import pickle
import shutil
import sqlite3
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import Bounds, NonlinearConstraint, OptimizeWarning

from rtrdfo import CheckpointError, Optimizer, Status, minimize, read_history
from rtrdfo.run.storage.store import Store
from tests.run.storage import crashing
from tests.run.support import ScriptedDriver, Spy, assert_same, finish, random_search, rosenbrock, sphere

X0 = np.linspace(-1, 0.5, 5)
FIXTURES = Path(__file__).parent / "fixtures"
pytestmark = pytest.mark.filterwarnings("error::scipy.optimize.OptimizeWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "my run #1?.db" if os.name == "posix" else tmp_path / "run.db"


def run(path, fun=None, x0=X0, **options):
    return minimize(Spy() if fun is None else fun, x0, checkpoint=path, **{"seed": 0, "maxfev": 20} | options)


def interrupted(after):
    return Spy(fail_at=after + 1, error=KeyboardInterrupt())


def execute(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(statement)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")
@pytest.mark.parametrize("n", [4, 40])
def test_kill_9_at_any_moment_repeats_only_the_evaluation_in_flight(tmp_path, n):
    command = [sys.executable, "-W", "error::UserWarning", "-m", "tests.run.storage.crashing", tmp_path, str(n)]
    job = subprocess.run(command, cwd=Path(__file__).parents[3], capture_output=True, text=True, timeout=300)
    assert job.returncode == 0, job.stderr
    kills, expected = int(job.stdout), minimize(rosenbrock, np.zeros(n), **crashing.OPTIONS)
    assert kills >= 5
    assert expected.nfev < (tmp_path / "calls").stat().st_size <= expected.nfev + kills
    assert_same(Optimizer(np.zeros(n), checkpoint=tmp_path / "run.db", **crashing.OPTIONS).result(), expected)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"x0": np.zeros(40), "maxfev": 60},
        {"x0": np.zeros(300)},
        {"noisy": True},
        {"width": 4},
        {"constraints": NonlinearConstraint(lambda x: x[:2] ** 2, 0.5, 2)},
        {"warm_start": ([X0, X0 / 2], [rosenbrock(X0), rosenbrock(X0 / 2)])},
    ],
    ids=lambda options: "-".join(options),
)
def test_resumed_run_ends_like_an_unbroken_one(path, options):
    first, last, again = interrupted(7), Spy(), Spy()
    assert f"resume from {path}" in run(path, first, **options).message
    run(path, interrupted(6), **options)
    result = run(path, last, **options)
    assert_same(result, run(None, **options))
    assert len(last) == result.nfev - 13
    assert_same(run(path, again, **options), result)
    assert len(again) == 0
    assert list(path.parent.iterdir()) == [path]


def test_parallel_run_resumes_with_holes_in_its_batch(path, simple_search):
    expected = run(None)

    def failing(x):
        return 1 / 0 if np.array_equal(x, expected.history.x[2]) else rosenbrock(x)

    with ThreadPoolExecutor(6) as threads:
        with pytest.raises(ZeroDivisionError):
            run(path, Spy(failing), workers=threads)
        assert len(read_history(path)) == 6
        assert_same(run(path, spy := Spy(), workers=threads), expected)
    assert len(spy) == 14


def test_drawn_seed_is_taken_from_the_journal(path, simple_search):
    seed = run(path, interrupted(9), seed=None).seed
    assert_same(run(path, seed=None), run(None, seed=seed))


@pytest.mark.parametrize("n", [3, 40])
def test_larger_maxfev_extends_a_finished_run(path, n):
    result = run(path, x0=np.zeros(n), maxfev=1)
    for maxfev in (n + 1, n + 12, 3 * n + 30):
        earlier, result = result, run(path, spy := Spy(), x0=np.zeros(n), maxfev=maxfev)
        assert (result.nfev, len(spy)) == (maxfev, maxfev - earlier.nfev)
        assert np.array_equal(result.history.x[: earlier.nfev], earlier.history.x)
    assert result.fun < earlier.fun
    assert run(path, x0=np.zeros(n), maxfev=2).fun == result.fun


def test_lower_target_extends_too(path, simple_search):
    assert run(path, target=400, maxfev=500).status is Status.TARGET
    assert_same(run(path, target=100, maxfev=500), run(None, target=100, maxfev=500))


def test_another_process_may_tell_what_was_asked(path, simple_search):
    options = {"checkpoint": path, "seed": 0, "maxfev": 20}
    while True:
        with Optimizer(X0, **options) as asker:
            if asker.done:
                break
            points = asker.ask(4)[::-1]
        with Optimizer(X0, **options) as teller:
            teller.tell(points, [rosenbrock(x) for x in points])
    assert_same(Optimizer(X0, **options).result(), run(None))


def test_closed_or_copied_optimizer_writes_nothing(path, simple_search):
    with Optimizer(X0, checkpoint=path, maxfev=9, seed=0) as optimizer:
        optimizer.tell(optimizer.ask(), [1.0])
        finish(pickle.loads(pickle.dumps(optimizer)))
    with pytest.warns(OptimizeWarning, match="has been closed"):
        optimizer.tell(optimizer.ask(), [2.0])
    assert list(read_history(path).fun) == [1]


def test_each_value_can_be_read_while_the_run_goes_on(path):
    def objective(x):
        assert list(read_history(path).fun) == spy.values
        return rosenbrock(x)

    spy = Spy(objective)
    result = run(path, spy, maxfev=12)
    assert np.array_equal(read_history(path).x, result.history.x)


@pytest.mark.parametrize(("seconds", "unsynced"), [(0.01, 8), (0.4, 4), (2, 0)])
def test_only_cheap_values_do_not_wait_for_the_disk(path, monkeypatch, simple_search, seconds, unsynced):
    spy, statements, real_connect = Spy(), [], sqlite3.connect

    def connect(*args, **kwargs):
        db = real_connect(*args, **kwargs)
        db.set_trace_callback(statements.append)
        return db

    monkeypatch.setattr(sqlite3, "connect", connect)
    monkeypatch.setattr("rtrdfo.run.engine.run.monotonic", lambda: seconds * len(spy))
    monkeypatch.setattr("rtrdfo.run.storage.journal.CHEAP_RUN", 1.9)
    run(path, spy, maxfev=8)
    finish(Optimizer(X0, checkpoint=path, maxfev=10, seed=0))
    assert statements.count("PRAGMA synchronous = OFF") == unsynced
    assert {each.split()[-1] for each in statements if "synchronous" in each} - {"OFF"} == {"EXTRA"}


class TestDeparture:
    @pytest.mark.parametrize("n", [5, 40])
    def test_other_search_goes_on_from_the_best_and_drops_nothing(self, path, monkeypatch, n):
        x0 = np.full(n, -3.0)
        with monkeypatch.context() as patch:
            patch.setattr("rtrdfo.run.engine.stepper.Driver", partial(ScriptedDriver, random_search))
            optimizer = Optimizer(x0, checkpoint=path, seed=0, maxfev=15)
            optimizer.tell(np.full(n, 0.9), sphere(np.full(n, 0.9)))
            earlier = finish(optimizer, sphere)
        with pytest.warns(OptimizeWarning, match="all 15 evaluations are kept"):
            run(path, first := Spy(sphere, 6, KeyboardInterrupt()), x0, maxfev=3 * n + 30)
        result = run(path, Spy(sphere), x0, maxfev=3 * n + 30)
        assert np.array_equal(result.history.fun[:20], [*earlier.history.fun, *first.values])
        assert not any(np.array_equal(x, x0) for x in first.points)
        assert np.median(result.history.fun[15:]) < sphere(x0) / 2
        assert result.fun < earlier.fun

    def test_format_1_resumes_whatever_the_search_now_proposes(self, path):
        shutil.copy(FIXTURES / "journal-1.db", path)
        earlier = read_history(path)
        assert (len(earlier), earlier.warm.sum(), len(earlier.iterations)) == (21, 1, 3)
        assert earlier.fun == pytest.approx([rosenbrock(x) for x in earlier.x], rel=1e-12)
        assert np.array_equal(earlier.constraints, earlier.x[:, :2])
        limits = {"bounds": Bounds(-5, 5), "constraints": NonlinearConstraint(lambda x: x[:2], -2, 2)}
        with warnings.catch_warnings(action="ignore", category=OptimizeWarning):
            result = run(path, rosenbrock, maxfev=60, **limits)
        assert np.array_equal(result.history.x[:21], earlier.x)
        assert (result.nfev, result.fun < earlier.fun.min()) == (60, True)


@pytest.mark.usefixtures("simple_search")
class TestRefusals:
    def assert_refused(self, path, message, **options):
        before, spy = path.read_bytes(), Spy()
        with pytest.raises(CheckpointError, match=message):
            run(path, spy, maxfev=50, **options)
        assert (path.read_bytes(), len(spy), list(path.parent.iterdir())) == (before, 0, [path])

    @pytest.mark.parametrize(
        ("change", "named"),
        [
            ({"x0": X0 + 1}, "x0"),
            ({"x0": X0[:3]}, "number of variables"),
            ({"bounds": Bounds(-9, 9)}, "bounds"),
            ({"constraints": {"type": "eq", "fun": sum}}, "nonlinear constraints"),
            ({"seed": 1}, r"seed \(it has 0\)"),
            ({"model": "linear"}, "model"),
            ({"args": (np.ones(3),)}, "args"),
        ],
    )
    def test_another_problem(self, path, change, named):
        run(path, maxfev=2)
        self.assert_refused(path, f"another problem, which differs in {named}", **change)

    def test_another_function_is_warned_of(self, path):
        run(path, lambda x: x[0] - 1, maxfev=2)
        run(path, lambda x: x[0] - 1, maxfev=2)
        with pytest.warns(OptimizeWarning, match="code of .* has changed"):
            run(path, lambda x: x[0] - 2, maxfev=2)
        with pytest.warns(OptimizeWarning, match="is resumed with sphere"):
            run(path, sphere, maxfev=2)

    def test_journal_without_values_suits_any_problem(self, path):
        run(path, interrupted(0))
        assert run(path, sphere, [0, 0], maxfev=2).nfev == len(read_history(path)) == 2

    def test_newer_format(self, path):
        run(path, maxfev=2)
        execute(path, "PRAGMA user_version = 3")
        self.assert_refused(path, "format version 3.*upgrade rtrdfo")

    @pytest.mark.parametrize(
        "statement",
        [
            "DELETE FROM evaluations WHERE number = 1",
            "DELETE FROM evaluations WHERE number = 2",
            "UPDATE evaluations SET data = zeroblob(48) WHERE number = 1",
            "DELETE FROM notes",
            "DROP TABLE plans",
            "CREATE TRIGGER t AFTER INSERT ON evaluations BEGIN DELETE FROM plans; END",
            "PRAGMA application_id = 0",
        ],
    )
    def test_altered_tables(self, path, statement):
        run(path, maxfev=3)
        execute(path, statement)
        self.assert_refused(path, "damaged or not a journal")

    @pytest.mark.parametrize("keep", [1, 50, 5000, -4096])
    def test_truncated_file(self, path, keep):
        run(path, maxfev=3)
        path.write_bytes(path.read_bytes()[:keep])
        self.assert_refused(path, "damaged or not a journal")

    def test_flipped_byte_is_refused_or_harmless(self, path):
        expected, refused = run(path).history, 0
        whole = np.fromfile(path, np.uint8)
        for position in [*range(100), *np.random.default_rng(0).choice(np.flatnonzero(whole), 300)]:
            flipped = whole.copy()
            flipped[position] ^= 0xFF
            flipped.tofile(path)
            try:
                history = read_history(path)
            except CheckpointError:
                refused += 1
            else:
                assert np.array_equal(history.fun, expected.fun)
                assert np.array_equal(history.x, expected.x)
        assert refused > 200

    def test_pickle_is_not_loaded(self, path):
        class Mark:
            def __reduce__(self):
                return os.mkdir, (str(path.parent / "ran"),)

        path.write_bytes(pickle.dumps(Mark()))
        self.assert_refused(path, "damaged or not a journal")

    def test_missing_places(self, tmp_path):
        with pytest.raises(CheckpointError, match="its directory does not exist"):
            run(tmp_path / "none" / "run.db")
        with pytest.raises(CheckpointError, match="the file does not exist"):
            read_history(tmp_path / "run.db")
        with pytest.raises(CheckpointError, match="writable file"):
            run(tmp_path)

    def test_second_writer_here_or_in_another_process(self, path):
        code = "import sys, rtrdfo; rtrdfo.minimize(sum, [0], checkpoint=sys.argv[1])"
        with Optimizer(X0, checkpoint=path, seed=0, maxfev=20) as first:
            with pytest.raises(CheckpointError, match="in use by another run"):
                run(path)
            other = subprocess.run(
                [sys.executable, "-c", code, path], cwd=Path(__file__).parents[3], capture_output=True, text=True
            )
            assert "in use by another run" in other.stderr
            finish(first)
        assert len(read_history(path)) == 20

    def test_second_writer_where_locks_do_not_work(self, path, monkeypatch):
        monkeypatch.setattr(Store, "_take_lock", lambda *_: None)
        first = Optimizer(X0, checkpoint=path, seed=0)
        first.tell(first.ask(), [rosenbrock(X0)])
        expected = run(path)
        with pytest.raises(CheckpointError, match="changed by another run"), first:
            first.tell(first.ask(), [1.0])
        assert_same(run(path), expected)

    def test_full_disk_loses_nothing_and_the_run_resumes(self, path, monkeypatch):
        def connect(*args, **kwargs):
            db = real_connect(*args, **kwargs)
            db.execute("PRAGMA max_page_count = 8")  # SQLite then fails as it does on a full disk
            return db

        real_connect, spy = sqlite3.connect, Spy()
        with monkeypatch.context() as patch:
            patch.setattr(sqlite3, "connect", connect)
            with pytest.raises(CheckpointError, match="disk is full") as caught:
                run(path, spy, maxfev=100)
        assert caught.value.partial_result.nfev == len(spy) > 10
        assert list(read_history(path).fun) == spy.values[:-1]
        assert_same(run(path, maxfev=100), run(None, maxfev=100))
