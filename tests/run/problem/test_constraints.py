"""SciPy's forms of constraints, as the search gets them and as the result reports them."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from rtrdfo import Optimizer, Status, minimize, scipy_method
from rtrdfo.search.protocol import Reason, Stop
from tests.run.support import Spy, batch_of, sphere

INF = np.inf


def test_all_forms_become_residuals(use_search):
    def search(region, driver, rng):
        sent.append((yield batch_of([region.start])))
        return Stop(Reason.CONVERGED)

    sent = []
    use_search(search)
    constraints = [
        {"type": "ineq", "fun": lambda x, shift: x - shift, "args": (5,), "jac": None},
        {"type": "EQ", "fun": lambda x: x[0] + 10},
        NonlinearConstraint(lambda x: [20, 30, 40, 50], [21, -INF, 47, -INF], [26, 32, 47, INF]),
    ]
    result = minimize(sphere, [1, 2], constraints=constraints)
    assert sorted(sent[0].inequalities[0]) == [-6, -2, 1, 3, 4]
    assert list(sent[0].equalities[0]) == [11, -7]
    assert list(result.history.constraints[0]) == [-4, -3, 11, 20, 30, 40, 50]
    assert (result.maxcv, result.status) == (11, Status.INFEASIBLE)


def test_nonlinear_constraints_are_called_once_a_point_on_their_own_copy():
    def spoil(x):
        value = 1 - x @ x
        x[:] = np.nan
        return value

    fun, first, second = Spy(sphere), Spy(spoil), Spy(lambda x: x)
    constraints = [{"type": "ineq", "fun": first}, NonlinearConstraint(second, -1, 0.9)]
    options = {"maxfev": 40, "seed": 0}
    result = optimize.minimize(fun, [0, 0], method=scipy_method, constraints=constraints, options=options)
    assert np.array_equal(fun.points, first.points)
    assert np.array_equal(fun.points, second.points)
    feasible = [x @ x <= 1 + 1e-6 and -1 - 1e-6 <= x.min() <= x.max() <= 0.9 + 1e-6 for x in fun.points]
    assert result.fun == min(np.array(fun.values)[feasible])


def test_no_solution_gives_the_least_violating_point():
    limit = Spy(lambda x: x @ x + 1)
    result = minimize(sphere, [2, 2], constraints=NonlinearConstraint(limit, -INF, 0), maxfev=60, seed=0, target=100)
    assert not result.success
    assert result.maxcv == min(limit.values) == result.x @ result.x + 1
    assert "least infeasible" in result.message


@pytest.mark.parametrize("fail_at", [1, 3])
def test_one_nan_stands_for_any_number_of_failed_values(fail_at):
    limit = Spy(lambda x: np.nan if len(limit) == fail_at else [x[0] + 9, x[1] + 9, 9 - x[0]])
    result = minimize(sphere, [0, 0], constraints={"type": "ineq", "fun": limit}, maxfev=40, seed=0)
    assert list(np.flatnonzero(np.isnan(result.history.constraints).any(axis=1))) == [fail_at - 1]
    assert result.fun < 1


@pytest.mark.parametrize(
    ("returned", "lower", "message"),
    [
        ([None], 0, r"constraints\[0\]: expected real numbers, got NoneType"),
        ([[1, 2, 3]], [0, 0], "returned 3 values, but its limits have length 2"),
        ([[1, 2], [1, 2, 3]], 0, "returned 3 values, after 2 at an earlier point"),
    ],
)
def test_bad_constraint_values_are_named(returned, lower, message):
    answers = iter(returned)
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(sphere, [0, 0], constraints=NonlinearConstraint(lambda x: next(answers), lower, INF))


def test_keep_feasible_cannot_be_promised():
    with pytest.warns(OptimizeWarning, match="keep_feasible is ignored"):
        minimize(sphere, [0], constraints=NonlinearConstraint(sum, 0, 1, keep_feasible=True), maxfev=1)


class TestLinear:
    @pytest.mark.parametrize("form", [np.array, sparse.csr_matrix, sparse.coo_array])
    def test_start_is_moved_and_every_point_is_inside(self, form):
        spy = Spy(sphere)
        constraints = [LinearConstraint(form([[1, 1, 1]]), 1, 1), LinearConstraint([1, -1, 0], -INF, 0)]
        with pytest.warns(OptimizeWarning, match="x0 lies outside") as caught:
            result = minimize(spy, [1, 1, 1], constraints=constraints, maxfev=20, seed=0)
        points = np.array(spy.points)
        assert len(caught) == 1
        assert points[0] == pytest.approx(1 / 3, abs=1e-6)
        assert points.sum(axis=1) == pytest.approx(1, abs=1e-8)
        assert max((points[:, 0] - points[:, 1]).max(), result.maxcv) <= 1e-8

    def test_conflict_names_its_rows_and_evaluates_nothing(self, tmp_path):
        spy = Spy()
        constraints = [
            {"type": "ineq", "fun": spy},
            LinearConstraint([[1, -1], [1, 1]], [-50, 3], INF),
            LinearConstraint([1, 1], -INF, 1),
        ]
        result = minimize(spy, [0, 0], constraints=constraints, checkpoint=tmp_path / "run.db")
        assert (result.status, result.success, result.nfev, len(spy)) == (Status.EMPTY_REGION, False, 0, 0)
        assert sorted(result.conflicting_rows) == [(1, 1), (2, 0)]
        assert "row 1 of constraints[1]" in result.message
        assert not list(tmp_path.iterdir())

    def test_conflict_with_the_bounds_names_the_variables(self):
        optimizer = Optimizer([0, 0, 0], bounds=[(0, 1)] * 3, constraints=LinearConstraint([1, 0, 1], 3, INF))
        assert optimizer.done
        assert optimizer.ask().shape == (0, 3)
        assert "the bounds of x[0], x[2]" in optimizer.result().message
