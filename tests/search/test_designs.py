"""Designs as their users state them: boxes that are right, few printed digits, and limits that are hard to meet."""

import numpy as np
import pytest
from scipy import optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

from rtrdfo import Real, Status, minimize
from rtrdfo.search.local.models import choice
from rtrdfo.search.local.models.kriging.model import KrigingModel
from rtrdfo.search.local.models.quasi_newton.model import QuasiNewton
from rtrdfo.search.local.state import State


def cantilever(n, form=".17g"):
    """The least mass for a limit on the deflection, which is a sum of c / w³, and its closed form."""
    compliances = np.geomspace(1, 200, n)
    space = {f"w{i}": Real(0.5, 500, log=True, start=1.5) for i in range(n)}

    def simulate(params):
        widths = np.array(list(params.values()))
        outputs = {"mass": widths.sum(), "deflection": 1e-6 * compliances @ widths**-3}
        return {name: float(format(value, form)) for name, value in outputs.items()}

    problem = {"objective": "mass", "limits": {"deflection": (None, 1e-6)}, "seed": 0}
    return simulate, space, problem, np.sum(compliances**0.25) ** (4 / 3)


@pytest.mark.parametrize("n", [6, 30])
def test_a_step_costs_a_few_evaluations_and_beats_differences(n, monkeypatch):
    simulate, space, problem, least = cantilever(n)
    result = minimize(simulate, space, maxfev=10 * n, **problem)
    assert result.feasible and result.fun == pytest.approx(least, rel=1e-2)
    assert np.median(np.diff([each.nfev for each in result.history.iterations])) <= 2
    monkeypatch.setattr(choice, "MAX_KRIGING_DIMENSION", 0)
    without = minimize(simulate, space, maxfev=10 * n, **problem)
    assert not without.feasible or without.fun - least > 3 * (result.fun - least)


def test_no_step_is_too_short_to_change_a_printed_digit():
    simulate, space, problem, least = cantilever(8, ".4g")
    result = minimize(simulate, space, maxfev=240, restarts=False, **problem)
    assert result.feasible and result.fun == pytest.approx(least, rel=2e-3)
    assert result.nfev < 200 and "more digits" in result.message
    assert min(each.radius for each in result.history.iterations) > 1e-4


def test_a_box_stands_though_most_variables_barely_touch_the_objective(spy):
    changes = spy(State, "change_scales")
    curve = NonlinearConstraint(lambda x: x[0] + x[1] - np.sum((x[2:] - 0.5) ** 2), 0, np.inf)
    start, box = np.append([2, 2], np.zeros(7)), [(-3, 3)] * 9
    result = minimize(
        lambda x: np.exp(x[:2]).sum() + 1e-5 * x[2:].sum(), start, bounds=box, constraints=curve, maxfev=100, seed=0
    )
    assert result.fun == pytest.approx(2 + 3.5e-5, abs=1e-4)
    assert not changes


@pytest.mark.parametrize("is_limited", [False, True])
def test_a_scale_at_which_no_step_can_succeed_is_corrected(is_limited):
    units = np.array([1e-9, 1.0, 1e7])
    ball = NonlinearConstraint(lambda x: np.sum((x / units) ** 2), -np.inf, 0.75) if is_limited else ()
    result = minimize(lambda x: np.sum((x / units - 1) ** 2), np.zeros(3), scale=1.0, constraints=ball, seed=0)
    assert result.x == pytest.approx(units / (1 + is_limited), rel=1e-3)


def test_differences_take_over_when_interpolation_slows_and_hand_back(monkeypatch):
    turns = []
    for model in (KrigingModel, QuasiNewton):
        monkeypatch.setattr(
            model, "build", lambda *args, build=model.build: turns.append(type(args[0])) or build(*args)
        )
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 4)
    result = minimize(optimize.rosen, -np.ones(10), bounds=[(-2, 2)] * 10, constraints=ball, restarts=False, seed=0)
    polished = optimize.minimize(optimize.rosen, result.x, method="SLSQP", constraints=ball, tol=1e-12)
    assert result.success and result.fun == pytest.approx(polished.fun, rel=1e-5)
    assert turns[0] is KrigingModel and KrigingModel in turns[turns.index(QuasiNewton) :]


@pytest.mark.parametrize("hertz", [1.0, 1e-6, 1e6])
def test_the_least_infeasible_point_does_not_depend_on_units(hertz):
    def outputs(a, b):
        return 2e7 * a / (1 + a) / (1 + 0.1 * (b - 2) ** 2), 90 - np.degrees(np.arctan(a * (1 + np.log(b) ** 2)))

    def simulate(params):
        bandwidth, margin = outputs(**params)
        return {"power": params["a"], "bandwidth": hertz * bandwidth, "margin": margin}

    space = {"a": Real(0.01, 100, log=True, start=0.1), "b": Real(0.1, 10, log=True, start=5)}
    limits = {"bandwidth": (1.8e7 * hertz, None), "margin": (60, None)}
    result = minimize(simulate, space, objective="power", limits=limits, maxfev=150, seed=0)
    least = optimize.least_squares(lambda x: np.divide(outputs(*x), (1.8e7, 60)) - 1, [1.0, 1.0])
    assert not result.feasible
    assert result.x == pytest.approx(least.x, rel=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_start_on_the_infeasible_side_of_a_ridge(seed):
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 - 0.5 * x[0] + 0.2

    limit = NonlinearConstraint(wells, -np.inf, 0)
    start = np.append(-0.4, np.ones(4))
    result = minimize(lambda x: x @ x, start, bounds=[(-2, 2)] * 5, constraints=limit, maxfev=150, seed=seed)
    assert result.feasible
    assert result.fun == pytest.approx(optimize.brentq(lambda t: wells([t]), 0, 1) ** 2, rel=1e-3)


@pytest.mark.parametrize(("n", "start"), [(2, 0.0), (2, 0.3), (6, 0.0)])
def test_a_function_that_fails_beyond_its_own_constraint(n, start):
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    result = minimize(
        lambda x: x[0] + 2 * x[1] if x @ x <= 1 else np.nan, np.full(n, start), constraints=disc, restarts=False, seed=0
    )
    assert result.success
    assert result.fun == pytest.approx(-np.sqrt(5), rel=1e-5)


def test_a_minimum_that_the_budget_cannot_prove_is_called_so():
    result = minimize(lambda x: np.sum((x - 1) ** 2), np.zeros(5), maxfev=45, seed=0)
    assert (result.status, result.fun) == (Status.STALLED, pytest.approx(0, abs=1e-12))
    assert "may be a minimum, with too little budget to prove it" in result.message


def test_noise_that_was_not_declared_is_found_behind_printed_digits():
    rng, ball = np.random.default_rng(0), NonlinearConstraint(lambda x: x @ x, -np.inf, 3)

    def fun(x):
        return round(np.sum((x - 1) ** 2) + 0.01 * rng.standard_normal(), 5)

    result = minimize(fun, np.zeros(12), bounds=[(-3, 3)] * 12, constraints=ball, maxfev=500, seed=0)
    assert "the values carry noise" in result.message
    assert np.sum((result.x - 1) ** 2) == pytest.approx(3, abs=0.01)


def test_the_model_keeps_to_linear_constraints(record):
    target, rows = np.linspace(0, 1, 12), np.vstack([np.ones(12), np.arange(12) % 2])
    limits = [LinearConstraint(rows, [1, 0], [1, 0.3]), NonlinearConstraint(lambda x: x @ x, -np.inf, 0.15)]
    problem = {"bounds": [(0, 1)] * 12, "constraints": limits}
    start = np.tile([0.125, 1 / 24], 6)
    fun = record(lambda x: np.sum(np.cosh(x - target)))
    result = minimize(fun, start, maxfev=360, seed=0, **problem)
    assert (fun.points >= 0).all() and (fun.points @ rows[1] <= 0.3 + 1e-9).all()
    assert fun.points.sum(axis=1) == pytest.approx(1, abs=1e-9)
    reference = optimize.minimize(fun.fun, start, method="SLSQP", tol=1e-12, **problem)
    assert result.fun == pytest.approx(reference.fun, rel=1e-5)
