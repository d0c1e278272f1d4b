"""Descents under the strategies: where they begin, how they are suspended, and how their ends are diagnosed."""

import copy
from itertools import pairwise

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from benchmarks.ablation import ALL, switched_off
from rtrdfo import minimize
from rtrdfo.search.local.derivatives.jacobian.probes import FiniteDifferences
from rtrdfo.search.local.derivatives.jacobian.sparse import SparseEstimator
from rtrdfo.search.local.loop import Descent
from rtrdfo.search.local.models.interpolation import design
from rtrdfo.search.local.termination import remedies
from rtrdfo.search.local.termination.diagnosis import Doubt
from rtrdfo.search.protocol import Reason, Stop
from tests.search.support import quadratic


def test_a_descent_starts_from_the_points_of_the_archive(monkeypatch):
    fun, box = quadratic(5), {"bounds": [(-4, 4)] * 5, "restarts": False, "seed": 0}
    earlier = np.random.default_rng(0).uniform(-2, 2, (25, 5))

    def run():
        return minimize(fun, np.zeros(5), warm_start=(earlier, list(map(fun, earlier))), maxfev=10, **box).fun

    with_archive = run()
    monkeypatch.setattr(design, "ARCHIVE_REACH", 0)
    assert with_archive < 0.01 * run()


def test_a_suspended_descent_goes_on_after_a_poll(monkeypatch):
    turns, iterate = [], Descent.iterate

    def watched(self):
        before = self.state.archive.nfev
        yield from iterate(self)
        turns.append((self, before, self.state.archive.nfev))

    monkeypatch.setattr(Descent, "iterate", watched)
    valley = lambda x: (x[0] - 3) ** 2 + 100 * (x[2] - x[1] ** 2) ** 2 + (1 - x[1]) ** 4 + (x[3] - 1) ** 2  # noqa: E731
    result = minimize(valley, [0, -1, 1, 0], bounds=[(-20, 20)] * 4, integrality=[1, 0, 0, 1], maxfev=400, seed=0)
    assert any(one is other and end < start for (one, _, end), (other, start, _) in pairwise(turns))
    assert result.fun < 1e-6


def test_the_sparse_estimator_serves_the_constraints_of_any_problem(monkeypatch):
    n, found = 300, []
    columns = np.random.default_rng(0).permutation(n).reshape(100, 3)

    def estimate(self):
        estimator = SparseEstimator(FiniteDifferences(self.state), self.state, 3, np.arange(101) == 0)
        yield from estimator.estimate(self.state)
        found.append(estimator.measured.toarray()[1:])
        self.stop = Stop(Reason.STALLED)

    monkeypatch.setattr(Descent, "iterate", estimate)
    limits = NonlinearConstraint(lambda x: x[columns] @ [1, 2, 3], -np.inf, 9)
    result = minimize(lambda x: x @ x, np.ones(n), constraints=limits, restarts=False, seed=0)
    expected = np.zeros((100, n))
    np.put_along_axis(expected, columns, [[1.0, 2.0, 3.0]], axis=1)
    assert found[0] == pytest.approx(expected, abs=1e-5) and result.nfev < n / 5


@pytest.mark.parametrize("fun", [quadratic(3), lambda x: np.abs(x - 0.3).sum(), lambda x: round(quadratic(3)(x), 3)])
def test_a_diagnosis_changes_nothing(fun, monkeypatch):
    doubts, diagnose = [], remedies.diagnose

    def facts(state):
        plain = {name: value for name, value in vars(state).items() if isinstance(value, bool | float | list)}
        return repr(
            [plain, state.centre, state.radius, state.archive.nfev, state.rng.bit_generator.state, vars(state.merit)]
        )

    def watched(state, findings):
        diagnosis = diagnose(state, findings)
        while True:
            before = facts(state), copy.copy(findings.tried)
            try:
                doubts.append(next(diagnosis))
            except StopIteration as end:
                return end.value
            finally:
                assert (facts(state), findings.tried) == before
            yield doubts[-1]

    monkeypatch.setattr(remedies, "diagnose", watched)
    minimize(fun, np.zeros(3), seed=0)
    assert Doubt.UNKNOWN_GRADIENT in doubts


def test_each_doubt_has_a_remedy():
    assert remedies.REMEDIES.keys() == set(Doubt)


@pytest.mark.parametrize("part", ALL, ids=lambda part: part.name)
def test_each_part_of_the_ablation_can_be_switched_off(part):
    with switched_off(part):
        assert minimize(quadratic(2), np.zeros(2), maxfev=8, seed=0, **part.options).nfev == 8
