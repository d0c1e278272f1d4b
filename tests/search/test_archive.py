"""The archive alone, with the test in the place of the run."""

import numpy as np
import pytest

from rtrdfo import minimize
from rtrdfo.search.archive import cache
from rtrdfo.search.archive.archive import Archive, Purpose
from rtrdfo.search.driver import Driver
from rtrdfo.search.problem.polyhedron import Polyhedron
from rtrdfo.search.protocol import Batch, Budget, Problem, Values

NONE = np.empty(0)


def archive_of(n=2, rows=None):
    rows = np.empty((0, n)) if rows is None else np.array(rows, float)
    problem = Problem(np.zeros(n), np.full(n, -5.0), np.full(n, 5.0), rows, np.zeros(len(rows)), np.zeros(len(rows)))
    archive = Archive(Polyhedron(problem), 1e-6)
    archive.budget = Budget(1000)
    return archive


def values_at(points, late=None):
    """The objective is the first variable, and the second must be at most 0."""
    points = np.reshape(points, (-1, 2))
    table = np.where(np.reshape(late or False, (-1, 1)), np.nan, points)
    return Values(table[:, 0], table[:, 1:], np.empty((len(points), 0)), late=late and np.array(late))


def evaluate(archive, points, purpose=Purpose.STEP, again=False, late=None):
    """The points that were asked of the run, and the reply."""
    points = np.array(points, float)
    steps, asked = archive.evaluate(Batch(len(points), lambda i: points[i].copy()), purpose, again), []
    try:
        batch = next(steps)
        asked = [batch.point(i).tolist() for i in range(batch.size)]
        steps.send(values_at(asked, late))
    except StopIteration as end:
        return asked, end.value


@pytest.mark.parametrize("purpose", Purpose)
def test_a_known_point_is_answered_from_the_cache_whatever_asked_for_it(purpose):
    archive = archive_of()
    assert evaluate(archive, [[1, 0], [2, 0], [1, -0.0]], Purpose.PROBE)[0] == [[1, 0], [2, 0]]
    asked, reply = evaluate(archive, [[2, 0], [3, 0]], purpose)
    assert asked == [[3, 0]] and reply.rows[:, 0].tolist() == [2, 3] and archive.nfev == 3
    assert evaluate(archive, [[2, 0], [2, 0]], purpose, again=True)[0] == [[2, 0], [2, 0]]


def test_the_gate_moves_a_point_onto_the_bounds_and_rows():
    asked, _ = evaluate(archive_of(rows=[[1, -1]]), [[1, 0], [9, 9], [2, 2]])
    assert np.array(asked) == pytest.approx(np.array([[0.5, 0.5], [5, 5], [2, 2]]))


def test_a_late_point_is_not_asked_for_again_and_counts_when_it_comes():
    archive = archive_of()
    evaluate(archive, [[1, 0], [-1, 0]], late=[False, True])
    asked, reply = evaluate(archive, [[-1, 0]])
    assert not asked and reply.late.all() and len(archive.awaited()) == 1 and archive.best.fun == 1
    archive.offer(np.array([-1.0, 0.0]), values_at([-1, 0]))
    assert not archive.awaited() and archive.best.fun == archive.best_offer.fun == -1


def test_the_order_is_feasibility_then_infeasibility_then_failure():
    archive = archive_of()
    evaluate(archive, [[0, 0]])
    values = np.array([[np.nan, np.nan], [-9, 2], [5, -1], [9, 1], [4, 1e-7]])
    assert archive.ranking.order(values).tolist() == [4, 2, 3, 1, 0]


def test_a_new_start_keeps_the_incumbent():
    archive = archive_of()
    evaluate(archive, [[1, 0], [3, 0]])
    archive.start_at(np.array([3.0, 0.0]))
    evaluate(archive, [[2, 0]])
    assert (archive.best.fun, archive.local_best.fun, archive.is_leading) == (1, 2, False)
    evaluate(archive, [[1, 0]])
    assert archive.is_leading


def test_the_cache_stays_bounded_and_keeps_the_latest(monkeypatch):
    monkeypatch.setattr(cache, "MAX_CACHED_NUMBERS", 10 * cache.ENTRY_OVERHEAD)
    archive, points = archive_of(), np.column_stack([np.linspace(0, 1, 50), np.zeros(50)])
    for x in points:
        evaluate(archive, [x])
    assert archive.is_new(points[:35]).all() and not archive.is_new(points[-5:]).any()


@pytest.mark.parametrize("limit", [1.0, -1.0], ids=["feasible", "infeasible"])
def test_the_run_reports_the_incumbent_of_the_archive(limit, monkeypatch):
    drivers, step = [], Driver.step
    monkeypatch.setattr(Driver, "step", lambda self, *args: drivers.append(self) or step(self, *args))
    limits = {"a": (None, limit), "b": (None, 1e6 * limit)}

    def simulate(x):
        return {"f": x.sum(), "a": x @ x, "b": 1e6 * (x - 1) @ (x - 1)}

    result = minimize(simulate, [2.0, -1.0], objective="f", limits=limits, maxfev=30, seed=0)
    assert np.array_equal(result.x, drivers[-1]._archive.best.x)
