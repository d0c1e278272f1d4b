"""Standard errors of models that are smooth only between jumps."""

import numpy as np
import pytest
from scipy import optimize

from benchmarks.integrators import Calibration
from rtrdfo import least_squares, read_history

T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.random.default_rng(0).standard_normal(T.size)


def misses(x):
    return x[0] * np.exp(-x[1] * T) + x[2] - Y


def errors_of(exact):
    return np.sqrt(np.diag(np.linalg.inv(exact.jac.T @ exact.jac)) * 2 * exact.cost / (T.size - 3))


@pytest.mark.parametrize(("system", "method"), [("predators", "LSODA"), ("epidemic", "BDF")])
def test_an_adaptive_integrator_gets_the_errors_of_a_tight_one(system, method):
    problem = Calibration(system, method, 1)
    result = least_squares(problem.residuals, problem.x0, bounds=problem.bounds, seed=1)
    assert result.success
    assert result.stderr == pytest.approx(problem.tight_errors(result.x, result.cost), rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_wide_differences_replace_the_slopes_of_a_sawtooth(seed, tmp_path):
    teeth = np.random.default_rng(seed).standard_normal((T.size, 3))

    def rough(x):
        return misses(x) + 3e-4 * np.modf(1e4 * (teeth @ x) + 1e6)[0]

    exact = optimize.least_squares(misses, [1, 1, 0])
    result = least_squares(rough, [2.4, 1.2, 0.45], seed=seed, checkpoint=tmp_path / "run")
    assert (result.success, "the model is rough" in result.message) == (True, True)
    assert result.stderr == pytest.approx(errors_of(exact), rel=0.1)
    assert (np.abs(result.x - exact.x) < errors_of(exact)).all()
    assert read_history(tmp_path / "run").fit.stderr == pytest.approx(result.stderr)


def test_a_smooth_model_keeps_its_narrow_differences_however_curved():
    def curved(x):
        return misses([np.sinh(30 * x[0]), x[1] * np.exp(20 * x[0]), x[2]])

    exact = optimize.least_squares(curved, [0.05, 0.4, 0.5], x_scale="jac", ftol=1e-14, xtol=1e-14)
    result = least_squares(curved, [0.05, 0.4, 0.5], seed=1)
    assert result.message == "converged"
    assert result.stderr == pytest.approx(errors_of(exact), rel=1e-3)


def test_errors_that_no_width_confirms_are_called_doubtful(tmp_path):
    def cusp(x):
        return np.cbrt(x[0]) - Y + Y.mean()

    for _ in range(2):  # the second run only reads the checkpoint
        result = least_squares(cusp, [1e-5], scale=1.0, seed=1, checkpoint=tmp_path / "run")
        assert "the standard errors are doubtful" in result.message
