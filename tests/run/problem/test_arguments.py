"""What `minimize` accepts, and what it refuses before any evaluation."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from rtrdfo import minimize
from tests.run.support import Spy, assert_same, sphere

NAN, INF = np.nan, np.inf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x0": [0, NAN]}, r"x0\[1\] is nan"),
        ({"x0": [INF, 0]}, r"x0\[0\] is inf"),
        ({"x0": []}, "x0: is empty"),
        ({"x0": np.zeros((2, 2))}, r"x0: .* shape \(2, 2\)"),
        ({"x0": ["0", "1"]}, "x0: expected real numbers"),
        ({"x0": [1j, 0]}, "x0: expected real numbers"),
        ({"x0": None}, "x0: is missing"),
        ({"fun": 3}, "fun: expected a function"),
        ({"bounds": [(0, 1), (5, 2)]}, r"bounds: lower\[1\] = 5.0 is above upper\[1\] = 2.0"),
        ({"bounds": [(0, 1), (NAN, 2)]}, r"bounds: lower\[1\] is nan"),
        ({"bounds": [(0, 1), (INF, INF)]}, r"bounds: no number lies between lower\[1\]"),
        ({"bounds": [(0, 1)] * 3}, "bounds: has length 3, but x0 has length 2"),
        ({"bounds": Bounds([0, 0, 0], 1)}, "bounds: lower has length 3"),
        ({"bounds": (0, 1)}, r"bounds\[0\] is 0; give one \(low, high\) pair"),
        ({"bounds": 1}, "bounds: expected"),
        ({"constraints": LinearConstraint([[1, NAN]], 0, 1)}, r"constraints\[0\].A\[0, 1\] is nan"),
        ({"constraints": LinearConstraint(sparse.csr_array([[1, INF]]), 0, 1)}, r"constraints\[0\].A\[0, 1\] is inf"),
        ({"constraints": LinearConstraint([[1, 1, 1]], 0, 1)}, r"constraints\[0\].A: expected 2 columns"),
        ({"constraints": LinearConstraint([[1, 1]], 2, 1)}, r"constraints\[0\]: lower\[0\] = 2.0 is above"),
        ({"constraints": [{"type": "eq", "fun": sum}, {"type": "le", "fun": sum}]}, r"constraints\[1\]\['type'\]"),
        ({"constraints": {"type": "eq"}}, r"constraints\[0\]\['fun'\]"),
        ({"constraints": {"type": "eq", "fun": sum, "arg": 1}}, "unknown key 'arg'"),
        ({"constraints": NonlinearConstraint(None, 0, 1)}, r"constraints\[0\].fun: expected a function"),
        ({"constraints": sum}, r"constraints\[0\]: expected a LinearConstraint"),
        ({"maxfev": 0}, "maxfev: must be at least 1"),
        ({"maxfev": 2.5}, "maxfev: expected an integer"),
        ({"maxfev": NAN}, "maxfev: expected an integer"),
        ({"maxtime": -1}, "maxtime"),
        ({"target": NAN}, "target"),
        ({"seed": -1}, "seed"),
        ({"seed": "a"}, "seed"),
        ({"noisy": "no"}, "noisy: expected True or False"),
        ({"model": "cubic"}, "model: expected one of 'quadratic', 'linear'"),
        ({"projection": "normal"}, "projection: expected one of 'gaussian'"),
        ({"dim": 0}, "dim"),
        ({"scale": [1, 0]}, r"scale\[1\]: must be positive"),
        ({"scale": [1, 1, 1]}, "scale: has length 3"),
        ({"xtol": -1}, "xtol"),
        ({"width": 0}, "width"),
        ({"workers": 0}, "workers"),
        ({"workers": "4"}, "workers"),
        ({"workers": 2, "vectorized": True}, "vectorized: cannot be combined"),
        ({"callback": 1}, "callback"),
        ({"checkpoint": True}, "checkpoint: expected a path"),
        ({"warm_start": np.zeros((3, 2))}, "warm_start: expected"),
        ({"warm_start": ([[0, 0, 0]], [1])}, "warm_start: points: expected rows of 2"),
        ({"max_evals": 5}, "max_evals"),
    ],
)
def test_bad_argument_is_named_before_any_evaluation(arguments, message):
    spy = Spy()
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(**{"fun": spy, "x0": [0, 0]} | arguments)
    assert len(spy) == 0


def read_only(values):
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "x0",
    [[2, 3], (2.0, 3.0), np.array([2, 3]), np.float32([2, 3]), read_only([2, 3]), np.array([2.0, 9, 3])[::2]],
    ids=["list", "tuple", "int", "float32", "read-only", "strided"],
)
def test_every_form_of_x0_gives_the_same_run_and_is_untouched(x0):
    assert_same(minimize(sphere, x0, seed=0, maxfev=15), minimize(sphere, np.array([2.0, 3.0]), seed=0, maxfev=15))
    assert list(x0) == [2, 3]


def test_scalar_x0_is_one_variable():
    assert_same(minimize(sphere, 3, seed=0, maxfev=15), minimize(sphere, [3.0], seed=0, maxfev=15))


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (-1, None)],
        np.array([[-INF, 0.5], [-1, INF]]),
        np.array([[None, 0.5], [-1, None]]),
        Bounds([None, -1], [0.5, None]),
        {"a": [None, 0.5], "b": [-1, None]}.values(),
    ],
)
def test_every_form_of_bounds_gives_the_same_run(bounds):
    expected = minimize(sphere, [0, 0], bounds=Bounds([-INF, -1], [0.5, INF]), seed=0, maxfev=15)
    assert_same(minimize(sphere, [0, 0], bounds=bounds, seed=0, maxfev=15), expected)


def test_start_outside_the_bounds_is_moved_with_one_warning_at_the_callers_line():
    spy = Spy()
    with pytest.warns(OptimizeWarning, match="x0 lies outside") as caught:
        minimize(spy, [5, 0.25], bounds=Bounds(0, 2), maxfev=10, seed=0)
    assert [warning.filename for warning in caught] == [__file__]
    assert list(spy.points[0]) == [2, 0.25]


def test_first_point_is_exactly_a_feasible_start():
    spy, x0 = Spy(), [0.1, 1 / 3, 1e-9]
    result = minimize(spy, x0, bounds=[(0, 0.7), (-1e30, 1e30), (0, 1e-9)], maxfev=12, seed=0)
    assert list(spy.points[0]) == x0
    assert result.fun <= spy.values[0]


@pytest.mark.parametrize(("args", "expected"), [((1, 2), (1, 2)), (5, (5,)), ([1, 2], ([1, 2],))])
def test_args_are_passed_as_scipy_does(args, expected):
    seen = []
    minimize(lambda x, *rest: seen.append(rest) or 0.0, [0], args, maxfev=1)
    assert seen == [expected]


@pytest.mark.parametrize("wrap", [np.array, np.atleast_2d, np.float32, np.int8, int, Fraction, Decimal, lambda v: [v]])
def test_any_single_real_number_is_a_value(wrap):
    result = minimize(lambda x: wrap(3.0), [0], maxfev=3)
    assert (type(result.fun), result.fun) == (float, 3.0)


@pytest.mark.parametrize(
    ("returned", "shown"),
    [(None, "None"), ("1.5", "'1.5'"), (1 + 2j, r"\(1\+2j\)"), (np.array([1.0, 2.0]), r"shape \(2,\)"), ([], r"\[\]")],
)
def test_anything_else_is_shown_in_the_error(returned, shown):
    with pytest.raises((TypeError, ValueError), match=f"fun.*{shown}"):
        minimize(lambda x: returned, [0])


@pytest.mark.parametrize("failure", [np.ma.masked, -INF, INF, NAN])
def test_failed_value_is_never_the_best(failure):
    spy = Spy(lambda x: failure if len(spy) == 2 else sphere(x))
    result = minimize(spy, [0, 0], maxfev=4, seed=0)
    assert np.isfinite(result.fun)
    assert list(result.history.feasible) == [True, False, True, True]
