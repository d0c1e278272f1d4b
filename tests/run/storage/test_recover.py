"""Getting the sound rows back from a damaged journal."""

import shutil
import sqlite3
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from rtrdfo import CheckpointError, minimize, read_history, recover
from rtrdfo.cli import app
from tests.run.support import Spy, assert_same, rosenbrock

X0 = np.zeros(600)  # a whole point is longer than a page
OPTIONS = {"seed": 0, "maxfev": 150, "objective": "f"}


def simulate(x):
    return {"f": rosenbrock(x), "head": x[:2]}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "run.db"
    return path, minimize(Spy(simulate), X0, checkpoint=path, **OPTIONS | {"maxfev": 2000, "target": 500})


@pytest.fixture
def path(whole, tmp_path):
    return Path(shutil.copy(whole[0], tmp_path))


def assert_true(history):
    known = ~np.isnan(history.x[:, 0])
    assert np.array_equal(history.fun[: known.size][known], list(map(rosenbrock, history.x[known])))


def spoil(path, table, number):
    with closing(sqlite3.connect(path)) as db, db:
        db.execute(f"UPDATE {table} SET data = zeroblob(length(data)) WHERE number = ?", (number,))


@pytest.mark.parametrize("note", range(6))
def test_a_damaged_note_loses_no_evaluation(path, whole, note):
    spoil(path, "notes", note)
    history = recover(path)
    np.testing.assert_equal((history.x, history.outputs), (whole[1].history.x, whole[1].history.outputs))


def test_a_damaged_row_loses_only_itself_even_if_others_rest_on_its_point(path, whole, tmp_path):
    with closing(sqlite3.connect(path)) as db:
        (row,) = db.execute("SELECT max(number) FROM spares").fetchone()
    assert row > 0
    spoil(path, "evaluations", row)
    before = path.read_bytes()
    with pytest.raises(CheckpointError, match="rtrdfo recover"):
        read_history(path)
    done = CliRunner().invoke(app, ["recover", str(path), str(tmp_path / "new.db")])
    assert f"recovered {whole[1].nfev - 1} evaluations" in done.output
    assert np.array_equal(read_history(tmp_path / "new.db").x, np.delete(whole[1].history.x, row, axis=0))
    assert path.read_bytes() == before
    result = minimize(Spy(simulate), X0, checkpoint=tmp_path / "new.db", **OPTIONS | {"maxfev": whole[1].nfev + 40})
    assert result.nfev == whole[1].nfev + 40
    assert result.fun <= whole[1].fun


@pytest.mark.parametrize("share", [0.3, 0.7])
@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_a_file_cut_short_gives_every_row_that_it_still_has(path, whole, share):
    with closing(sqlite3.connect(path)) as db:
        rows = [data for (data,) in db.execute("SELECT data FROM evaluations")]
    content = path.read_bytes()[: int(share * path.stat().st_size) // 4096 * 4096]
    path.write_bytes(content)
    history = recover(path)
    assert len(history) >= sum(data in content for data in rows)
    assert len(history) > 0.2 * share * len(rows)
    assert np.isin(history.fun, whole[1].history.fun).all()
    assert_true(history)


def test_after_losing_its_last_rows_a_run_goes_on_exactly(tmp_path):
    options = {"x0": np.zeros(5), "seed": 0, "maxfev": 60}
    expected = minimize(Spy(), checkpoint=tmp_path / "run.db", **options)
    spoil(tmp_path / "run.db", "evaluations", 59)
    recover(tmp_path / "run.db", tmp_path / "new.db")
    assert_same(minimize(spy := Spy(), checkpoint=tmp_path / "new.db", **options), expected)
    assert len(spy) == 1


def test_format_1(tmp_path):
    path = Path(shutil.copy(Path(__file__).parent / "fixtures" / "journal-1.db", tmp_path))
    earlier = read_history(path)
    spoil(path, "evaluations", 7)
    history = recover(path)
    for field in ("x", "fun", "constraints"):
        assert np.array_equal(getattr(history, field), np.delete(getattr(earlier, field), 7, axis=0))


def test_random_damage_gives_true_rows_or_a_message(tmp_path):
    path, rng, recovered = tmp_path / "run.db", np.random.default_rng(0), 0
    minimize(rosenbrock, np.cos(np.arange(40)), seed=0, maxfev=70, checkpoint=path)
    content = np.fromfile(path, np.uint8)
    for _ in range(60):
        spoiled = content.copy()
        spoiled[rng.choice(np.flatnonzero(content), 12)] = rng.integers(256, size=12)
        spoiled.tofile(path)
        with suppress(CheckpointError):
            assert_true(recover(path))
            recovered += 1
    assert recovered > 50


def test_refusals(path, tmp_path):
    with pytest.raises(CheckpointError, match="exists already"):
        recover(path, path)
    for content in (b"", b"not a journal" * 1000):
        path.write_bytes(content)
        with pytest.raises(CheckpointError, match="nothing can be recovered"):
            recover(path, tmp_path / "new.db")
    assert not (tmp_path / "new.db").exists()
