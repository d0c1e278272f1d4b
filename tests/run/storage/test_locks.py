"""A checkpoint's lock, and file systems that have none."""

import errno
import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path, PureWindowsPath

import pytest
from scipy.optimize import OptimizeWarning

from rtrdfo import CheckpointError, Optimizer, minimize, read_history
from rtrdfo.run.storage import store
from tests.run.support import sphere

fcntl = pytest.importorskip("fcntl")
pytestmark = [pytest.mark.usefixtures("simple_search"), pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")]


@pytest.fixture
def path(tmp_path):
    (tmp_path / "job").mkdir()
    return tmp_path / "job" / "run.db"


def test_copying_the_folder_does_not_let_a_second_run_in(path, tmp_path):
    with Optimizer([0], checkpoint=path):
        shutil.copytree(path.parent, tmp_path / "backup")
        if not (child := os.fork()):
            try:
                Optimizer([0], checkpoint=path)
            except CheckpointError as error:
                os._exit(7 * ("in use by another run" in str(error)))
            finally:
                os._exit(0)
        assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 7
    assert minimize(sphere, [0], checkpoint=tmp_path / "backup" / "run.db", maxfev=2).nfev == 2


def test_a_forked_child_does_not_keep_the_lock_of_a_killed_run(path):
    (hold, release), (ready, signal) = os.pipe(), os.pipe()
    if not (run := os.fork()):
        try:
            with Optimizer([0], checkpoint=path):
                if not os.fork():
                    os.close(release)
                    os.write(signal, b".")
                    os.read(hold, 1)
                os._exit(0)
        finally:
            os._exit(1)
    try:
        assert os.waitpid(run, 0)[1] == 0
        os.read(ready, 1)
        assert minimize(sphere, [0], checkpoint=path, maxfev=2).nfev == 2
    finally:
        for descriptor in (hold, release, ready, signal):
            os.close(descriptor)


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS])
def test_without_locks_a_run_works_and_a_reader_undoes_no_write(path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, os.strerror(number))

    def connect(address, **options):
        assert address.endswith("vfs=unix-none")
        return real_connect(address, **options)

    real_connect = sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", connect)
    monkeypatch.setattr(fcntl, "lockf", refuse)
    monkeypatch.setattr(fcntl, "flock", refuse)
    for maxfev in (3, 5):
        with pytest.warns(OptimizeWarning, match="without locks"):
            result = minimize(sphere, [0], checkpoint=path, maxfev=maxfev, seed=0)
    with closing(connect(store.address(path, create=False, lock=False), uri=True)) as writer:
        writer.execute("PRAGMA cache_size = 1")  # so that the write reaches the file before its commit
        writer.execute("UPDATE evaluations SET data = zeroblob(100000)")
        before = {file: file.read_bytes() for file in path.parent.iterdir()}
        assert list(read_history(path).fun) == list(result.history.fun)
        assert {file: file.read_bytes() for file in path.parent.iterdir()} == before
        assert Path(f"{path}-journal") in before


def test_a_lock_that_is_not_granted_is_named_as_the_cause(path, monkeypatch):
    monkeypatch.setattr(store, "PATIENCE", 0)
    with closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(CheckpointError, match="another program holds it, or the locks of its file system"):
            minimize(sphere, [0], checkpoint=path)


def test_the_path_of_a_windows_share_reaches_sqlite_unchanged(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    share = PureWindowsPath("//server/share/my run.db")
    sqlite3.connect(store.address(share, create=True, lock=True), uri=True).close()
    assert [file.name for file in tmp_path.iterdir()] == [r"\\server\share\my run.db"]
