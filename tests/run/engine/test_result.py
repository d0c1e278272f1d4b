"""Statuses, messages, the history, the callback and the progress display."""

import csv
import io
import pickle

import numpy as np
import pytest

from rtrdfo import Status, minimize
from rtrdfo.search.protocol import Progress, Reason, Stop
from tests.run.support import Spy, assert_same, batch_of, sphere


def scripted(*batches, stop=None, **written):
    """A search in one variable that proposes the start, reports that progress, and proposes `batches`."""

    def search(region, driver, rng):
        yield batch_of([region.start])
        driver.progress = Progress(**written)
        for batch in batches:
            yield batch_of([[x] for x in batch])
        return stop

    return search


@pytest.mark.parametrize(
    ("reason", "status", "advice"),
    [
        (Reason.CONVERGED, Status.CONVERGED, ""),
        (Reason.STALLED, Status.STALLED, "try another x0"),
        (Reason.FLAT, Status.FLAT, "depends on x"),
        (Reason.UNBOUNDED, Status.UNBOUNDED, "add bounds"),
    ],
)
def test_search_stop_becomes_status_and_advice(use_search, reason, status, advice):
    use_search(scripted([0.5], stop=Stop(reason, "a detail")))
    result = minimize(sphere, 0)
    assert (result.status, result.success) == (status, status is Status.CONVERGED)
    assert "a detail" in result.message
    use_search(scripted([0.5], stop=Stop(reason)))
    assert advice in minimize(sphere, 0).message


def test_every_reason_has_a_status():
    assert {reason.name for reason in Reason} <= {status.name for status in Status}


@pytest.mark.parametrize(("converged", "last", "success"), [(True, 5, True), (False, 5, False), (True, 1, False)])
def test_budget_is_a_success_only_if_the_best_point_has_converged(use_search, converged, last, success):
    use_search(scripted([last, 7], floor=0.0 if converged else None))
    assert minimize(sphere, 0, maxfev=2).success is success


@pytest.mark.parametrize(("noisy", "x", "fun", "clause"), [(False, 1, 0, "noisy=True"), (True, 0.5, 0.3, "estimate")])
def test_noise_is_named_and_the_estimate_used_only_if_asked(use_search, noisy, x, fun, clause):
    use_search(scripted([0.5, 1], stop=Stop(Reason.STALLED), noise=0.25, estimate=(np.array([0.5]), 0.3)))
    result = minimize(sphere, 0, noisy=noisy)
    assert (result.x[0], result.fun) == (x, fun)
    assert "noise of about 0.25" in result.message
    assert clause in result.message.rpartition("noise of")[2]


def test_search_is_quiet_about_overflow_but_the_objective_is_not(use_search):
    def search(region, driver, rng):
        yield batch_of([region.start])._replace(point=lambda _: region.start + np.exp(-np.exp(1e3)))
        np.exp(1e3)
        yield batch_of([[1e3]])

    use_search(search)
    with np.errstate(over="raise"), pytest.raises(FloatingPointError) as caught:
        minimize(lambda x: np.exp(x[0]), 0)
    assert caught.value.partial_result.nfev == 1


def test_result_can_be_printed_and_pickled():
    result = minimize(sphere, [0, 0], maxfev=10, seed=0)
    assert "History of 10 evaluations" in repr(result)
    assert_same(pickle.loads(pickle.dumps(result)), result)


@pytest.mark.usefixtures("simple_search")
class TestWatching:
    def test_callback_of_x_may_change_it(self):
        seen = []

        def callback(x):
            seen.append(sphere(x))
            x[:] = 9

        result = minimize(sphere, [0, 0], maxfev=31, seed=0, callback=callback)
        assert seen == list(result.history.best_so_far[6::6])
        assert sphere(result.x) == result.fun

    def test_callback_stops_the_run(self):
        def callback(intermediate_result):
            assert intermediate_result.fun == sphere(intermediate_result.x) == min(spy.values)
            if intermediate_result.nit == 2:
                raise StopIteration

        spy = Spy(sphere)
        result = minimize(spy, [0, 0], callback=callback, seed=0)
        assert (result.status, result.success, result.nfev, result.fun) == (Status.CALLBACK, False, 13, min(spy.values))

    def test_progress_in_a_log_is_plain_lines_on_stderr(self, capsys):
        result = minimize(sphere, [0, 0], maxfev=50, progress=True, seed=0)
        out, err = capsys.readouterr()
        assert out == ""
        assert err.splitlines()[0] == "1/50 evaluations, best 2"
        assert err.splitlines()[-1] == f"50/50 evaluations, best {result.fun:.8g}"

    def test_progress_on_a_terminal_gives_the_cursor_back_after_an_error(self, monkeypatch):
        class Terminal(io.StringIO):
            def isatty(self):
                return True

        monkeypatch.setenv("TERM", "xterm")
        monkeypatch.setattr("sys.stderr", terminal := Terminal())
        with pytest.raises(KeyError):
            minimize(Spy(fail_at=21, error=KeyError()), [0, 0], maxfev=50, progress=True, seed=0)
        assert "20/50" in terminal.getvalue()
        assert terminal.getvalue().count("\x1b[?25l") == terminal.getvalue().count("\x1b[?25h")


@pytest.mark.usefixtures("simple_search")
class TestCsv:
    def export(self, result, path, *names, delimiter=","):
        result.history.to_csv(path / "h.csv", *names)
        with (path / "h.csv").open(newline="", encoding="utf-8") as file:
            return list(csv.reader(file, delimiter=delimiter))

    def test_has_every_digit(self, tmp_path):
        result = minimize(sphere, [0, 0], maxfev=9, constraints={"type": "ineq", "fun": lambda x: x[0] / 3}, seed=0)
        header, *rows = self.export(result, tmp_path, ["höhe", "a,b"])
        assert header == ["evaluation", "seconds", "fun", "maxcv", "höhe", "a,b", "c0"]
        history = result.history
        expected = np.column_stack([history.fun, history.maxcv, history.x, history.constraints])
        assert np.array_equal(np.array(rows, dtype=float)[:, 2:], expected)

    @pytest.mark.parametrize("delimiter", [",", ";", "\t"])
    def test_name_is_never_a_formula_whatever_the_separator(self, tmp_path, delimiter):
        names = ["=1+1", "+a", "-a", "@a", " =a", "\t=a", "\r=a", "a;=b", 'a;"=b', "a\n=b", "＝a", "a,=b", "a,b;-c"]
        rows = self.export(minimize(sphere, np.ones(len(names)), maxfev=1), tmp_path, names, delimiter=delimiter)
        assert not [cell for row in rows for cell in row if cell.lstrip().startswith(tuple("=+-@＝"))]

    def test_wrong_number_of_names_leaves_the_file_alone(self, tmp_path):
        (tmp_path / "h.csv").write_text("old")
        with pytest.raises(ValueError, match="names: expected 2 names"):
            self.export(minimize(sphere, [0, 0], maxfev=1), tmp_path, ["a"])
        assert (tmp_path / "h.csv").read_text() == "old"

    def test_history_that_is_out_of_room_keeps_the_first_points_and_the_best(self, tmp_path, monkeypatch):
        monkeypatch.setattr("rtrdfo.run.engine.points.POINT_MEMORY", 3 * 2 * 8)
        spy = Spy(sphere)
        result = minimize(spy, [0, 0], maxfev=30, seed=0)
        known = {int(row[0]) - 1: row[4:] for row in self.export(result, tmp_path)[1:] if row[4]}
        assert list(known) == [0, 1, 2, np.argmin(spy.values)]
        assert all(list(map(float, cells)) == list(spy.points[row]) for row, cells in known.items())
