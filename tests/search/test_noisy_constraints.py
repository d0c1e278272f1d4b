"""Noise under constraints, against closed forms and SLSQP on the exact functions."""

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import rtrdfo
from rtrdfo.run.internal import read_run_status


def bowl(x):
    return np.sum((x - 1) ** 2)


def simulator(seed, cost=0.02, size=0.02):
    rng = np.random.default_rng(seed)
    return lambda x: {
        "cost": rng.normal(bowl(x), cost),
        "size": rng.normal(x @ x, size),
        "sides": rng.normal(x[:2], 0.1),
    }


def solve(fun, n=8, limit=(None, 2), maxfev=1000, **options):
    return rtrdfo.minimize(
        fun, np.zeros(n), objective="cost", limits={"size": limit}, noisy=True, maxfev=maxfev, seed=0, **options
    )


@pytest.mark.parametrize(("cost", "limit"), [(0.02, (None, 2)), (0.0, (None, 2)), (0.02, 2)])
def test_the_answer_is_near_the_true_minimum_and_the_true_limit(cost, limit):
    for seed in range(2):
        result = solve(simulator(seed, cost), limit=limit)
        assert bowl(result.x) == pytest.approx(2, abs=0.05)
        assert result.x @ result.x == pytest.approx(2, abs=0.02)
        assert "infeasible" not in result.message


def test_an_inequality_holds_in_expectation_and_the_errors_are_honest():
    results = [solve(simulator(seed), n=3, maxfev=300) for seed in range(16)]
    assert np.mean([each.x @ each.x for each in results]) < 2
    misses = [
        [(each.outputs[name] - true) / each.stderr[name] for name, true in [("cost", bowl(x)), ("size", x @ x)]]
        + list((each.outputs["sides"] - x[:2]) / each.stderr["sides"])
        for each, x in ((each, each.x) for each in results)
    ]
    assert 0.7 < np.std(misses) < 1.4


def test_a_lucky_value_does_not_make_a_run_feasible(tmp_path):
    result = solve(simulator(0), n=2, limit=(None, -0.04), maxfev=400, checkpoint=tmp_path / "run.db")
    assert result.history.feasible.any()
    assert not result.success and "least infeasible" in result.message
    assert not read_run_status(tmp_path / "run.db").is_feasible


def test_a_noisy_limit_that_is_not_reached_costs_an_exact_objective_no_digits():
    assert bowl(solve(simulator(0, cost=0.0), n=4, limit=(None, 9), maxfev=400).x) < 1e-12


@pytest.mark.parametrize("kind", ["simplex", "polytope", "crowded vertex"])
def test_noise_is_pooled_under_linear_constraints(kind):
    rng, n = np.random.default_rng(1), 10
    aim, rows = rng.standard_normal(n), rng.standard_normal((3 * n, n))
    limits = {
        "simplex": {"constraints": LinearConstraint(np.ones(n), 1, 1), "bounds": Bounds(0, 1)},
        "polytope": {"constraints": LinearConstraint(rows, ub=1)},
        "crowded vertex": {"constraints": LinearConstraint(rows * np.sign(rows @ (aim + 1))[:, None], lb=0)},
    }[kind]
    start = np.full(n, 0.1 * (kind == "simplex"))
    least = optimize.minimize(lambda x: bowl(x - aim), start, method="SLSQP", **limits).fun
    result = rtrdfo.minimize(
        lambda x: rng.normal(bowl(x - aim), 0.05), start, noisy=True, maxfev=1000, seed=0, **limits
    )
    assert bowl(result.x - aim) - least < 0.025
    assert min(np.min(limits["constraints"].residual(x)) for x in result.history.x) > -1e-9


def test_noise_is_pooled_beyond_two_hundred_variables():
    rng = np.random.default_rng(0)
    ball = NonlinearConstraint(lambda x: rng.normal(x @ x, 0.02), -np.inf, 60)
    result = rtrdfo.minimize(
        lambda x: rng.normal(bowl(x), 0.02), np.zeros(240), constraints=ball, noisy=True, maxfev=5000, seed=0
    )
    assert bowl(result.x) == pytest.approx(60, abs=0.02)
    assert result.stderr["constraints"] == pytest.approx([0.004], abs=0.003)
