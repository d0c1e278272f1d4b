"""Each way to buy a Jacobian is chosen where it should be, and does the work there."""

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint

from rtrdfo import least_squares
from rtrdfo.bench import fits

N = 600
TRUTH = np.random.default_rng(0).uniform(0.5, 1.5, N)
ORDER = np.random.default_rng(1).permutation(N)


def chain(x):
    return x + 0.2 * x**3 + 0.3 * np.sin(x[ORDER])


def chain_jacobian(x):
    return sparse.diags_array(1 + 0.6 * x**2) + sparse.coo_array((0.3 * np.cos(x[ORDER]), (np.arange(N), ORDER)))


def against(simulate):
    data = simulate(TRUTH)
    return lambda x: simulate(x) - data


def ways(result):
    return {jacobian_record.way for jacobian_record in result.history.fit.jacobians}


@pytest.mark.parametrize("seed", range(3))
def test_an_untold_pattern_is_found_with_its_entries_and_errors(seed):
    noise = 0.01 * np.random.default_rng(seed).standard_normal(2 * N)
    misses = against(lambda x: np.append(chain(x), x))
    result = least_squares(lambda x: misses(x) + noise, np.zeros(N), seed=seed)
    exact = sparse.vstack([chain_jacobian(result.x), sparse.eye_array(N)]).toarray()
    assert result.success
    assert result.nfev < N / 6
    assert {"group testing", "pattern"} <= ways(result)
    assert abs(result.jac - exact).max() < 1e-4
    assert abs(exact.T @ result.fun).max() < 1e-6
    assert result.stderr == pytest.approx(np.sqrt(np.diag(np.linalg.inv(exact.T @ exact)) * 2 * result.cost / N), 1e-3)


def test_a_told_pattern_is_used_and_checked():
    told = least_squares(against(chain), np.zeros(N), jac_sparsity=chain_jacobian(TRUTH), seed=1)
    assert (told.nfev < 35, "group testing" in ways(told)) == (True, False)
    lacking = least_squares(against(chain), np.zeros(N), jac_sparsity=sparse.eye_array(N), seed=1)
    assert lacking.x == pytest.approx(TRUTH)
    assert lacking.history.fit.jacobians[-1].entries == chain_jacobian(TRUTH).tocsr().nnz


MIXTURES = {
    "shared parameters": lambda x: np.append(x[0] * chain(x) + x[1], x[:50] ** 3 + x[:50]),
    "products of zeros": lambda x: np.append(x, 5 * x * x[ORDER]),
    "dense rows": lambda x: np.append(chain(x), [10 * x.mean(), 10 * np.mean(x**2)]),
    "late terms": lambda x: np.append(x, 3 * np.maximum(x + x[ORDER] - 2, 0)),
    "six digits": lambda x: chain(x).round(5),
    "float32": lambda x: chain(x).astype(np.float32),
}


@pytest.mark.parametrize("name", MIXTURES)
def test_mixtures_cost_far_fewer_evaluations_than_variables(name):
    start = np.full(N, 1.0 if name == "shared parameters" else 0.0)
    result = least_squares(against(MIXTURES[name]), start, seed=1, maxfev=N // 2)
    assert result.x == pytest.approx(TRUTH, abs=1e-3)
    assert "group testing" in ways(result)


def test_dense_data_beside_a_sparse_prior():
    kernel = np.exp(-(np.subtract.outer(np.linspace(0, 1, 12), np.linspace(0, 1, N)) ** 2) / 0.1) / 30
    A = np.vstack([kernel, np.diff(np.eye(N), axis=0), 0.01 * np.eye(N)])
    b = np.append(kernel @ np.sin(np.linspace(0, 6, N)), np.zeros(2 * N - 1))
    least = np.linalg.lstsq(A, b)[1][0] / 2
    result = least_squares(lambda x: A @ x - b, np.zeros(N), seed=1, maxfev=N // 2)
    assert result.cost - least < 1e-4 * b @ b
    assert result.history.fit.jacobians[-1].dense_rows == 12


@pytest.mark.parametrize("limit", ["bounds", "sum", "cap"])
def test_sparse_probes_keep_to_the_linear_limits(limit):
    rows = {"sum": LinearConstraint(np.ones(N), N / 2, N / 2), "cap": LinearConstraint(np.ones(N), 0, N / 2)}
    options = {"constraints": rows[limit]} if limit in rows else {"bounds": (0.5, 1)}
    result = least_squares(lambda x: x - TRUTH, np.full(N, 0.5), seed=1, maxfev=N // 3, **options)
    points = result.history.x
    if limit == "bounds":
        assert result.x == pytest.approx(np.minimum(TRUTH, 1))
        assert 0.5 <= points.min() <= points.max() <= 1
    else:
        assert result.x == pytest.approx(TRUTH - TRUTH.mean() + 0.5, abs=1e-4)
        assert points.sum(axis=1).max() <= N / 2 + 1e-7


def test_a_dense_fit_is_found_out_for_nothing_and_solved_by_secants():
    case = fits.case("dense", "sources", 48, 500, 1)
    result = least_squares(case.residuals, case.x0, seed=1)
    assert result.history.fit.jacobians[0][:2] == ("differences", 48)
    assert ways(result) == {"differences", "secant"}
    assert result.cost == pytest.approx(optimize.least_squares(case.residuals, case.x0).cost, rel=1e-6)


@pytest.mark.parametrize("name", ["heater", "shadows"])
def test_a_wide_fit_is_solved_in_a_projection(name):
    case = fits.case("wide", name, 2000, 500, 1)
    result = least_squares(case.residuals, case.x0, seed=1, maxfev=500)
    assert result.success
    assert result.cost < 1e-15
    assert max(jacobian_record.rank for jacobian_record in result.history.fit.jacobians) < 200
    assert result.undetermined.all()


def test_the_users_directions_come_first():
    rng = np.random.default_rng(2)
    directions, A = rng.standard_normal((6, N)), rng.standard_normal((400, N)) / N**0.5
    data = np.tanh(A @ (0.2 * directions.sum(axis=0)))
    guided, blind = (
        least_squares(lambda x: np.tanh(A @ x) - data, np.zeros(N), directions=given, maxfev=60, seed=1).cost
        for given in (directions, None)
    )
    assert guided < 1e-6 * blind
