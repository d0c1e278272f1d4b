"""Profile-likelihood intervals against closed forms, and against roots of SciPy's refits."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

from rtrdfo import Integer, Optimizer, Real, curve_fit, least_squares, profile

T = np.linspace(0, 4, 12)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.15 * np.random.default_rng(0).standard_normal(T.size)
START = [1.0, 1.0, 0.0]


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def misses(x):
    return decay(T, *x) - Y


def rise(result, i, value):
    """Of chi-square, by SciPy's refit."""
    refit = optimize.least_squares(lambda rest: misses(np.insert(rest, i, value)), np.delete(result.x, i))
    return (refit.cost / result.cost - 1) * (T.size - 3)


@pytest.mark.parametrize("absolute", [False, True])
def test_a_linear_fit_gets_the_textbook_intervals(absolute):
    rng = np.random.default_rng(1)
    A, b = rng.standard_normal((9, 3)), rng.standard_normal(9)
    x, (squares,), *_ = np.linalg.lstsq(A, b)
    width = stats.norm.ppf(0.95) if absolute else stats.t.ppf(0.95, 6) * np.sqrt(squares / 6)
    half = width * np.sqrt(np.diag(np.linalg.inv(A.T @ A)))

    def residuals(x, A, *, b):
        return A @ x - b

    result = least_squares(residuals, np.zeros(3), args=(A,), kwargs={"b": b}, seed=1)
    found = profile(residuals, result, 0.9, absolute_sigma=absolute)
    assert found.success
    assert np.array([found.lower, found.upper]) == pytest.approx(np.array([x - half, x + half]), abs=1e-3)


def test_each_end_of_a_nonlinear_fit_is_where_the_test_rejects():
    calls = []
    result = least_squares(misses, START, seed=1)
    found = profile(lambda x: calls.append(x) or misses(x), result)
    assert (found.success, found.nfev) == (True, len(calls))
    for i in range(3):
        for end in found.lower[i], found.upper[i]:
            assert rise(result, i, end) == pytest.approx(stats.f.ppf(0.95, 1, T.size - 3), rel=0.01)


def test_a_side_without_a_limit_is_open_or_ends_at_its_bound():
    t, y = np.arange(1.0, 7), np.array([0.9, 1.05, 0.95, 1.1, 0.93, 1.02])

    def residuals(x):
        return x[0] * (1 - np.exp(-x[1] * t)) - y

    for bound in np.inf, 50.0:
        found = profile(residuals, least_squares(residuals, [1, 1], bounds=(0, bound), seed=1), parameters=[1])
        assert (found.success, found.upper[1], np.isnan(found.lower[0])) == (True, bound, True)
        assert 0.5 < found.lower[1] < 2


def test_refits_keep_to_the_constraints_of_the_fit():
    sums = []

    def residuals(x):
        sums.append(x[1] + x[2])
        return misses(x)

    limits = [LinearConstraint([[0, 1, 1]], ub=1.9), NonlinearConstraint(lambda x: x[0] ** 2, 0, 2.6**2)]
    result = least_squares(residuals, START, constraints=limits, seed=1)
    found = profile(residuals, result)
    assert max(sums) <= 1.9 + 1e-9
    assert found.upper[0] == pytest.approx(2.6, abs=1e-3)
    held = [(None, None), (found.upper[1], found.upper[1]), (None, None)]
    refit = optimize.minimize(lambda x: misses(x) @ misses(x) / 2, result.x, bounds=held, constraints=limits)
    assert (refit.fun / result.cost - 1) * 9 == pytest.approx(stats.f.ppf(0.95, 1, 9), rel=0.02)


def test_every_entry_point_gives_the_same_interval():
    expected = profile(misses, least_squares(misses, START, seed=1), parameters=[1])
    search = Optimizer(START, loss="linear", seed=1)
    while not search.done:
        points = search.ask(4)
        search.tell(points, [misses(x) for x in points])
    named = {"height": Real(0, 9), "rate": Real(0.01, 99, log=True), "floor": Real(-1, 1), "unit": Integer(1, 1)}

    def by_name(p):
        return {"misses": p["unit"] * misses([p["height"], p["rate"], p["floor"]])}

    def by_rows(points):
        return np.array([misses(x) for x in points])

    with ThreadPoolExecutor(2) as pool:
        for function, result, options in [
            (misses, search.result(), {"workers": pool}),
            (decay, curve_fit(decay, T, Y, full_output=True, seed=1)[2]["result"], {"parameters": "rate"}),
            (by_name, least_squares(by_name, named, objective="misses", seed=1), {}),
            (by_rows, least_squares(by_rows, START, vectorized=True, seed=1), {}),
        ]:
            found = profile(function, result, **options)
            assert (found.lower[1], found.upper[1]) == pytest.approx((expected.lower[1], expected.upper[1]), rel=2e-3)


def test_a_single_count_gets_the_interval_of_the_likelihood_ratio():
    def level(_, mean):
        return mean

    result = curve_fit(level, [0], [3], likelihood="poisson", full_output=True, seed=1)[2]["result"]
    found = profile(level, result)
    for end in found.lower[0], found.upper[0]:
        drop = stats.poisson.logpmf(3, 3) - stats.poisson.logpmf(3, end)
        assert 2 * drop == pytest.approx(stats.chi2.ppf(0.95, 1), rel=0.01)


def test_a_budget_or_an_exception_keeps_the_ends_found_so_far():
    result = least_squares(misses, START, seed=1)
    whole = profile(misses, result)
    part = profile(misses, result, maxfev=whole.nfev // 2)
    assert (part.success, part.nfev, part.lower[0]) == (False, whole.nfev // 2, whole.lower[0])
    assert np.isnan(part.upper[2])
    assert "budget" in part.message
    calls = iter(range(whole.nfev // 2, -1, -1))
    with pytest.raises(ZeroDivisionError) as caught:
        profile(lambda x: misses(x) + 0 / next(calls), result)
    assert caught.value.partial_result.lower[0] == whole.lower[0]


def test_a_fit_that_is_not_the_best_gets_no_intervals():
    result = least_squares(misses, START, seed=1, maxfev=5)
    found = profile(misses, result)
    assert not found.success
    assert np.isnan(found.lower).all()
    assert np.sum(misses(found.better_x) ** 2) / 2 < result.cost


def test_an_end_that_failures_set_is_no_success():
    def residuals(x):
        return misses(x) if x[1] < 1.5 else np.nan

    found = profile(residuals, least_squares(residuals, START, seed=1), parameters=[1])
    assert found.upper[1] == pytest.approx(1.5, abs=0.01)
    assert (found.success, found.message) == (False, "the upper end of x[1] is where the evaluations begin to fail")


@pytest.mark.parametrize(
    ("fit", "call", "message"),
    [
        ({}, lambda result: profile(lambda x: 2 * misses(x), result), "give the function that was fitted"),
        ({}, lambda result: profile(misses, result, 95), "level"),
        ({}, lambda result: profile(misses, result.x), "result: expected"),
        ({}, lambda result: profile(misses, result, parameters=["rate"]), "no parameter 'rate'"),
        ({}, lambda result: profile(misses, result, parameters=[3]), "only 3"),
        ({}, lambda result: profile(misses, pickle.loads(pickle.dumps(result))), "pickled"),
        ({"loss": "huber"}, lambda result: profile(misses, result), "loss"),
        ({"noisy": True, "maxfev": 40}, lambda result: profile(misses, result), "noisy"),
    ],
)
def test_bad_input_names_its_cause(fit, call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(least_squares(misses, START, seed=1, **fit))
