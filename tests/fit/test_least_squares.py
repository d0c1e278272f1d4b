"""Fits against SciPy, cvxpy and closed forms."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

import rtrdfo
from rtrdfo import Optimizer, Status, curve_fit, least_squares

T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).standard_normal(T.size)
START = [1.0, 1.0, 0.0]


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def misses(x):
    return decay(T, *x) - Y


def linear(seed, m=12, n=5):
    rng = np.random.default_rng(seed)
    return rng.standard_normal((m, n)), rng.standard_normal(m)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan"])
def test_the_fields_are_those_of_scipy(loss):
    options = {"loss": loss, "f_scale": 0.05, "bounds": ([0, 0, -1], [5, 1.2, 1])}
    exact = optimize.least_squares(misses, START, xtol=1e-14, ftol=1e-14, gtol=1e-14, **options)
    result = least_squares(misses, START, seed=1, **options)
    assert result.success
    assert result.cost == pytest.approx(exact.cost, rel=1e-8)
    for field in ("x", "fun", "jac", "grad", "active_mask"):
        assert result[field] == pytest.approx(exact[field], abs=2e-3), field
    assert np.isinf(result.stderr).tolist() == [False, True, False]
    assert "a bound holds x[1]" in result.message


@pytest.mark.parametrize(("loss", "order"), [("l1", 1), ("max", "inf")])
def test_norms_reach_the_answer_of_the_linear_program(loss, order):
    A, b = linear(1)
    x = cp.Variable(5)
    least = cp.Problem(cp.Minimize(cp.norm(A @ x - b, order)), [cp.sum(x) <= -1]).solve()
    limit = LinearConstraint(np.ones(5), -np.inf, -1)
    result = least_squares(lambda x: A @ x - b, -np.ones(5), loss=loss, constraints=limit, seed=1)
    assert result.success
    assert result.cost == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_no_probe_leaves_a_simplex_and_a_ball_holds_at_the_end(seed):
    A, b = linear(seed)
    x = cp.Variable(5)
    least = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2), [x >= 0, cp.sum(x) == 1, cp.norm(x) <= 0.5]).solve()
    limits = [LinearConstraint(np.ones(5), 1, 1), NonlinearConstraint(lambda x: x @ x, -np.inf, 0.25)]
    result = least_squares(lambda x: A @ x - b, np.eye(5)[0], bounds=(0, np.inf), constraints=limits, seed=seed)
    assert result.success
    assert result.cost == pytest.approx(least, rel=1e-5)
    assert result.history.x.min() >= 0
    assert result.history.x.sum(axis=1) == pytest.approx(1, abs=1e-9)


def test_large_residuals_get_their_curvature(monkeypatch):
    def far(x):
        t = np.arange(1, 21) / 5
        return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2

    result = least_squares(far, [25, 5, -5, -1], seed=1)
    assert 2 * result.cost == pytest.approx(85822.2, abs=0.01)  # Moré, Garbow and Hillstrom's problem 16
    monkeypatch.setattr("rtrdfo.search.local.models.gauss_newton.curvature.LARGE_RESIDUAL_REDUCTION", -np.inf)
    assert least_squares(far, [25, 5, -5, -1], seed=1).nfev > 2 * result.nfev


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("sigma", [None, 0.01 + T / 100, 1e-3 * 0.5 ** abs(np.subtract.outer(*[np.arange(30)] * 2))])
def test_curve_fit_gives_the_covariance_of_scipy(sigma, absolute):
    ours, theirs = (fit(decay, T, Y, sigma=sigma, absolute_sigma=absolute) for fit in (curve_fit, optimize.curve_fit))
    assert ours[0] == pytest.approx(theirs[0], rel=1e-5)
    assert ours[1] == pytest.approx(theirs[1], rel=1e-3)


def test_parameters_that_the_data_do_not_fix_get_no_error():
    with pytest.warns(OptimizeWarning, match="do not fix a, b, unused"):
        _, covariance = curve_fit(lambda t, a, b, rate, floor, unused: decay(t, a * b, rate, floor), T, Y, seed=1)
    assert np.isinf(np.diag(covariance)).tolist() == [True, True, False, False, True]
    assert np.diag(covariance)[2:4] == pytest.approx(np.diag(optimize.curve_fit(decay, T, Y)[1])[1:], rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("residuals", "start"),
    [
        (lambda x: x[0] * x[1] * T - 2 * T, [0, 0]),
        (lambda x: np.exp(-x[0] * T) + np.exp(-x[1] * T) - np.exp(-0.5 * T) - np.exp(-3 * T), [1, 1]),
        (
            lambda x: x[0] / (1 + ((15 * T + 1.7e9 - x[1]) / x[2]) ** 2) - 5 / (1 + ((15 * T - 27) / 4) ** 2),
            [4, 1.7e9 + 30, 5],
        ),
        (lambda x: np.array([x[0] - 1, np.arctan(x[1] / 1e-12 - 2), x[2] / 1e13 - 1]), [0, 0, 0]),
    ],
    ids=["product of zeros", "equal rates", "unix time", "units"],
)
def test_what_a_jacobian_cannot_see_is_no_minimum(residuals, start, seed):
    result = least_squares(residuals, start, seed=seed)
    assert result.success
    assert result.cost < 1e-10


def test_a_rate_that_runs_off_is_no_success():
    result = least_squares(lambda x: [np.exp(-x[0]) + 1, 1 / x[1] + 1], [1, 1], bounds=(0.1, np.inf), seed=1)
    assert not result.success


@pytest.mark.parametrize("spoil", [np.float32, lambda y: y.round(5)])
def test_rounded_outputs_need_no_option(spoil):
    result = least_squares(lambda x: spoil(decay(T, *x)) - Y, START, seed=1)
    assert result.success
    assert result.x == pytest.approx(optimize.least_squares(misses, START).x, abs=2e-3)


def test_exact_rows_do_not_vouch_for_rounded_ones():
    weights = np.random.default_rng(0).random((5, 40)) / 20
    data = weights @ (100 * np.exp(np.linspace(-0.3, 0.6, 40)))

    def residuals(x, kind):
        return np.append((weights @ (100 * np.exp(x))).astype(kind) - data, x)

    exact = optimize.least_squares(residuals, np.zeros(40), args=(float,))
    result = least_squares(residuals, np.zeros(40), args=(np.float32,), seed=1)
    assert result.cost == pytest.approx(exact.cost, rel=1e-3)


def test_diff_step_sets_the_probes_also_at_zero():
    points = least_squares(misses, [2.0, 1.0, 0.0], diff_step=0.01, scale=[1, 1, 4], maxfev=12, seed=1).history.x
    moves = np.abs(points[1:] - points[0])
    probes = moves[np.count_nonzero(moves, axis=1) == 1]
    assert np.where(probes > 0, probes, np.inf).min(axis=0) == pytest.approx([0.02, 0.01, 0.04])


def test_failures_at_random_and_beyond_a_wall():
    rng = np.random.default_rng(3)
    result = least_squares(lambda x: np.nan if rng.random() < 0.1 or x[1] > 1.5 else misses(x), START, seed=1)
    assert result.x == pytest.approx(optimize.least_squares(misses, START).x, abs=1e-5)
    assert least_squares(lambda x: np.full(3, np.nan), START, seed=1).status is Status.ALL_FAILED


@pytest.mark.parametrize("seed", range(3))
def test_noise_is_averaged_away(seed):
    rng = np.random.default_rng(seed)
    result = least_squares(lambda x: misses(x) + 0.05 * rng.standard_normal(30), START, noisy=True, maxfev=600, seed=1)
    exact = optimize.least_squares(misses, START)
    assert result.success
    # One evaluation's noise alone would cost 3 * 0.05**2 / 2 = 0.004.
    assert np.sum(misses(result.x) ** 2) / 2 < exact.cost + 4e-4
    assert result.cost == pytest.approx(exact.cost, abs=2e-3)


def test_named_outputs_can_be_fitted_and_limited():
    def simulate(x):
        return {"misses": misses(x), "peak": x[0] + x[2]}

    result = least_squares(simulate, START, objective="misses", limits={"peak": (None, 2.8)}, seed=1)
    exact = optimize.least_squares(lambda x: misses([2.8 - x[1], *x]), [1, 0])
    assert result.cost == pytest.approx(exact.cost, rel=1e-5)
    assert result.outputs["peak"] == pytest.approx(2.8, abs=1e-6)


def test_workers_batches_and_ask_and_tell_make_the_same_run():
    plain = least_squares(misses, START, seed=1, width=3)
    with ThreadPoolExecutor(3) as threads:
        threaded = least_squares(misses, START, seed=1, workers=threads, width=3)
    batched = least_squares(lambda points: [*map(misses, points)], START, seed=1, width=3, vectorized=True)
    search = Optimizer(START, loss="linear", seed=1, width=3)
    while not search.done:
        points = search.ask(3)
        search = pickle.loads(pickle.dumps(search))
        search.tell(points, [misses(x) for x in points])
    for other in (threaded, batched, search.result()):
        assert np.array_equal(other.history.x, plain.history.x)
        assert other.stderr == pytest.approx(plain.stderr)


def test_a_checkpoint_resumes_and_keeps_the_residuals_and_the_errors(tmp_path):
    path, calls = tmp_path / "fit.db", []

    def counted(x):
        if len(calls) == 9:
            calls.append(None)
            raise RuntimeError
        calls.append(x)
        return misses(x)

    whole = least_squares(misses, START, seed=1)
    with pytest.raises(RuntimeError):
        least_squares(counted, START, seed=1, checkpoint=path)
    for _ in range(2):
        result = least_squares(counted, START, seed=1, checkpoint=path)
        assert len(calls) == whole.nfev + 1
        assert result.stderr == pytest.approx(whole.stderr)
    stored = rtrdfo.read_history(path).fit
    assert np.array_equal(stored.residuals, whole.history.fit.residuals)
    assert stored.jacobians == whole.history.fit.jacobians
    assert stored.stderr == pytest.approx(whole.stderr)
    with pytest.raises(rtrdfo.CheckpointError, match="loss"):
        least_squares(counted, START, seed=1, checkpoint=path, loss="huber")


def test_a_warm_start_goes_on_from_the_best_residuals():
    first = least_squares(misses, START, seed=1, maxfev=12)
    assert least_squares(misses, START, seed=1, warm_start=first, maxfev=1).cost <= first.cost < 0.004


def test_gtol_ends_a_fit_sooner():
    loose = least_squares(misses, START, seed=1, gtol=1e-2)
    assert loose.success
    assert loose.optimality < 1e-2
    assert loose.nfev < least_squares(misses, START, seed=1).nfev


@pytest.mark.parametrize("maxfev", [1, 2, 3, 4, 5, 8])
def test_a_tiny_budget_is_kept_and_gives_no_success(maxfev):
    result = least_squares(misses, START, seed=1, maxfev=maxfev)
    assert (result.nfev <= maxfev, result.success) == (True, False)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: least_squares(lambda x: np.ones(3 + (x[0] != 1)), [1.0]), "4.*3|3.*4"),
        (lambda: least_squares(lambda x: ["one"], [1.0]), "real numbers"),
        (lambda: least_squares(misses, START, loss="l2"), "loss: expected"),
        (lambda: least_squares(misses, START, bounds=[(0, 1)] * 3), r"bounds: a fit takes \(lower, upper\)"),
        (lambda: least_squares(misses, START, jac_sparsity=np.ones((4, 3))), "jac_sparsity"),
        (lambda: least_squares(misses, START, directions=np.ones((2, 4))), "directions"),
        (lambda: least_squares(misses, START, maximize=True), "maximize"),
        (lambda: least_squares(misses, START, model="linear"), "model"),
        (lambda: least_squares(misses, START, likelihood="poisson"), "likelihood"),
        (lambda: least_squares(misses, START, maxfevs=3), "maxfevs"),
        (lambda: curve_fit(decay, T, Y, sigma=np.ones(4)), r"sigma: has shape \(4,\)"),
        (lambda: curve_fit(decay, T, Y, sigma=0 * Y), r"sigma\[0\]"),
        (lambda: curve_fit(decay, T, Y[1:]), "ydata has shape"),
        (lambda: curve_fit(decay, T, np.where(T > 0, Y, np.nan)), r"ydata\[0\] is nan"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
