"""Counts, complex and masked data, SciPy's rarer arguments, and the summary of a fit."""

import numpy as np
import pytest
from scipy import optimize, stats

from rtrdfo import Integer, Optimizer, Real, curve_fit, least_squares

T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).standard_normal(T.size)
S = 1j * np.geomspace(0.1, 10, 20)
RESPONSE = 2 / (1 + 0.7 * S) + 0.01 * np.random.default_rng(0).standard_normal(40).view(complex)


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def lag(s, gain, tau):
    return gain / (1 + tau * s)


def split(x):
    misses = lag(S, *x) - RESPONSE
    return np.column_stack([misses.real, misses.imag]).ravel()


@pytest.mark.parametrize("height", [4, 1e6])
def test_counts_get_the_estimate_and_the_information_of_poisson_regression(height):
    design = np.column_stack([np.ones(T.size), -T])
    counts = np.random.default_rng(2).poisson(height * np.exp(-0.8 * T))
    x = np.array([np.log(height), 0.8])
    for _ in range(20):
        means = np.exp(design @ x)
        information = design.T * means @ design
        x += np.linalg.solve(information, design.T @ (counts - means))
    popt, pcov = curve_fit(lambda t, a, b: np.exp(a - b * t), T, counts, likelihood="poisson", seed=1)
    assert popt == pytest.approx(x, rel=1e-5)
    assert pcov == pytest.approx(np.linalg.inv(information), rel=1e-3)


def test_both_parts_of_complex_data_are_fitted_by_every_entry_point():
    exact = optimize.least_squares(split, [1, 1])
    covariance = np.linalg.inv(exact.jac.T @ exact.jac) * 2 * exact.cost / 38

    def by_rows(points):
        return lag(S, points[:, :1], points[:, 1:]) - RESPONSE

    search = Optimizer([1, 1], loss="linear", seed=1)
    while not search.done:
        points = search.ask(3)
        search.tell(points, by_rows(points))
    for result in (
        search.result(),
        curve_fit(lag, S, RESPONSE, full_output=True, seed=1)[2]["result"],
        least_squares(lambda x: list(lag(S, *x) - RESPONSE), [1, 1], seed=1),
        least_squares(by_rows, [1, 1], vectorized=True, seed=1),
        least_squares(lambda x: {"z": lag(S, *x) - RESPONSE}, [1, 1], objective="z", seed=1),
        least_squares(lambda x: {"z": by_rows(x)}, [1, 1], objective="z", vectorized=True, seed=1),
    ):
        assert result.fun == pytest.approx(exact.fun, abs=1e-6)
        assert result.cov == pytest.approx(covariance, rel=1e-3)


@pytest.mark.parametrize("masked", ["xdata", "ydata"])
def test_masked_data_are_left_out(masked):
    is_gap = np.arange(T.size) % 4 == 1
    data = {"xdata": T, "ydata": np.where(is_gap, 99.0, Y)}
    data[masked] = np.ma.masked_array(data[masked], is_gap)
    sigma = 0.02 + 0.01 * T
    expected = optimize.curve_fit(decay, T[~is_gap], Y[~is_gap], sigma=sigma[~is_gap])
    for ours, theirs in zip(curve_fit(decay, sigma=sigma, seed=1, **data), expected, strict=True):
        assert ours == pytest.approx(theirs, rel=1e-3)


@pytest.mark.parametrize("options", [{"epsfcn": 1e-10}, {"factor": 10}, {"maxfev": 0}, {"sigma": -1 - T}])
def test_the_rarer_arguments_of_curve_fit_are_taken(options):
    expected = optimize.curve_fit(decay, T, Y, **options)[0]
    assert curve_fit(decay, T, Y, seed=1, **options)[0] == pytest.approx(expected, rel=1e-4)


def test_a_scalar_ydata_and_positional_bounds_are_taken():
    expected = optimize.curve_fit(decay, T, Y)[0]
    implicit = curve_fit(lambda t, a, b, c: decay(t, a, b, c) - Y, T, 0, seed=1)[0]
    assert implicit == pytest.approx(expected, rel=1e-4)
    assert least_squares(lambda x: x - 12, [1.0], "2-point", (0, 9), seed=1).x == [9]


def test_a_fixed_parameter_has_no_error_and_an_integer_no_warning():
    bounds = [0, 0, 0.5], [9, 9, 0.5]
    _, pcov, details, message, _ = curve_fit(decay, T, Y, [1, 1, 0.5], bounds=bounds, full_output=True, seed=1)
    expected = optimize.curve_fit(lambda t, a, b: decay(t, a, b, 0.5), T, Y)[1]
    assert pcov == pytest.approx(np.pad(expected, (0, 1)), rel=1e-3)
    errors = dict(zip(["height", "rate", "floor"], np.sqrt(np.diag(pcov)), strict=True))
    assert details["result"].errors == pytest.approx(errors)
    assert "bound" not in message
    variables = {"height": Integer(1, 5), "rate": Real(0, 5), "floor": Real(0, 1)}
    assert curve_fit(decay, T, 2 * Y, variables | {"floor": Real(0, 2)}, seed=1)[0]["height"] == 5


def test_the_summary_has_the_figures_of_a_linear_regression():
    t, y = T + 10, Y
    line = stats.linregress(t, y)
    squares = np.sum((line.intercept + line.slope * t - y) ** 2)
    result = curve_fit(lambda t, offset, slope: offset + slope * t, t, y, full_output=True, seed=1)[2]["result"]
    lines = result.summary().splitlines()
    name, value, error = lines[2].split()
    assert (name, float(value), error) == ("slope", pytest.approx(line.slope, rel=1e-4), f"{line.stderr:.3g}")
    assert lines[4].startswith(f"Chi-square is {squares:.6g} on 28 degrees of freedom")
    assert lines[5].startswith(f"AIC is {30 * np.log(squares / 30) + 4:.6g},")
    assert lines[6] == f"Strongly correlated: offset and slope ({-t.mean() / np.sqrt(np.mean(t**2)):+.3f})."


@pytest.mark.parametrize("options", [{"maxfev": 1}, {"loss": "l1"}, {"bounds": (0, 1)}])
def test_any_fit_has_a_summary(options):
    result = least_squares(lambda x: decay(T, *x) - Y, [1, 1, 0], seed=1, **options)
    assert result.summary().endswith(f"{result.message}.")
    assert ("on its upper bound" in result.summary()) == ("bounds" in options)


@pytest.mark.parametrize(
    ("ydata", "options", "message"),
    [
        (Y - 1, {"likelihood": "poisson"}, r"ydata\[\d+\] is -.*not negative"),
        (Y, {"likelihood": "poisson", "sigma": 1}, "sigma: cannot"),
        (Y, {"likelihood": "poisson", "loss": "huber"}, "loss: cannot"),
        (Y, {"likelihood": "gamma"}, "likelihood: expected"),
        (np.ma.masked_all(T.size), {}, "no values"),
    ],
)
def test_bad_input_names_its_cause(ydata, options, message):
    with pytest.raises(ValueError, match=message):
        curve_fit(decay, T, ydata, **options)
