"""`solve` against cvxpy, closed forms, and the proofs that it returns."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from rtrdfo.subproblem import DiagonalPlusLowRank, solve
from tests.subproblem.cases import (
    CONVEX,
    FORMS,
    assert_feasible,
    assert_proved_empty,
    dual_value,
    optimum,
    random_case,
)


@pytest.mark.parametrize("kind", CONVEX)
@pytest.mark.parametrize("n", [1, 2, 5, 12, 36])
@pytest.mark.parametrize("seed", range(6))
def test_convex_cases_match_cvxpy(seed, n, kind):
    case = random_case(100 * n + seed, n, kind)
    best = optimum(case)
    slack = 1e-6 * (abs(best) + case.scale) + 1e-7
    # Fewer rows than variables rule out P = I.
    for step in [case.solve(form, dim=dim) for form in FORMS for dim in ([None, n - 1] if n > 5 else [None])]:
        assert_feasible(case, step)
        assert step.status == "optimal"
        assert step.lower_bound - slack <= best <= step.value + slack
        assert step.value <= best + 0.01 * abs(step.value) + slack


@pytest.mark.parametrize("kind", [*CONVEX, "indefinite"])
@pytest.mark.parametrize("n", [3, 10, 40])
@pytest.mark.parametrize("seed", range(8))
def test_the_multipliers_prove_the_bound(seed, n, kind):
    case = random_case(1000 * n + seed, n, kind)
    step = case.solve(FORMS[seed % 4], dim=n - 1 if seed > 3 and n > 3 else None)
    assert_feasible(case, step)
    proved = dual_value(case, step, within_equalities=kind == "indefinite")
    assert step.lower_bound <= proved + 1e-6 * abs(proved) + 1e-9 * case.scale


@pytest.mark.parametrize("seed", range(12))
def test_an_indefinite_step_is_near_the_best_of_many_local_searches(seed):
    case = random_case(seed, 4, "indefinite")
    case = replace(case, A_eq=case.A_eq[:0], b_eq=case.b_eq[:0])
    step, Q = case.solve(), case.Q.toarray()
    constraints = [NonlinearConstraint(lambda x: x @ x, 0, 1, jac=lambda x: 2 * x)]
    constraints += [LinearConstraint(case.A, ub=case.b)] if len(case.b) else []
    values = [step.value]
    for start in np.random.default_rng(seed).normal(size=(8, 4)) / 2:
        x = minimize(
            lambda x: (x @ (Q @ x + case.c), 2 * Q @ x + case.c),
            np.clip(start, case.lower, case.upper),
            jac=True,
            bounds=list(zip(case.lower, case.upper, strict=True)),
            constraints=constraints,
        ).x
        if x @ x <= 1 + 1e-7 and np.all(case.A @ x <= case.b + 1e-7):
            values.append(x @ (Q @ x + case.c))
    assert len(values) > 1
    assert step.lower_bound - 1e-5 <= min(values)
    assert step.value <= min(values) + 0.1 * abs(min(values)) + 1e-5


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("n", [3, 150])
@pytest.mark.parametrize("slope", [0.0, 0.5])
def test_the_hard_case_follows_the_negative_curvature(slope, n, form):
    case = random_case(0, n, "linear").without_constraints()
    Q = DiagonalPlusLowRank.from_diagonal(np.append(-1.0, np.ones(n - 1)))
    step = replace(case, c=slope * np.eye(n)[1], Q=Q).solve(form)
    best = -1 - slope**2 / 8
    assert step.lower_bound - 1e-12 <= best
    assert step.value == pytest.approx(best, rel=0.01)


@pytest.mark.parametrize("n", [2, 40])
def test_a_linear_model_steps_against_its_gradient(n):
    c = np.arange(1.0, n + 1)
    step = solve(c, None, radius=3)
    np.testing.assert_allclose(step.x, -3 * c / np.linalg.norm(c))
    assert step.lower_bound == pytest.approx(-3 * np.linalg.norm(c))


@pytest.mark.parametrize("n", [2, 40])
def test_a_model_of_zero_stays_put(n):
    step = solve(np.zeros(n), None, np.ones((1, n)), [1])
    assert (step.value, step.lower_bound, step.status) == (0, 0, "optimal")


@pytest.mark.parametrize("n", [3, 40])
def test_a_vertex_that_is_the_optimum_gives_no_step(n):
    A = np.random.default_rng(0).normal(size=(2 * n, n))
    step = solve(-A.sum(axis=0), None, A, np.zeros(2 * n))
    assert step.status == "optimal"
    assert step.value == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("n", [2, 8, 40])
@pytest.mark.parametrize("cause", ["rows", "ball", "bounds", "equalities", "zero row"])
def test_an_empty_set_comes_with_a_certificate(cause, n):
    case, ones = random_case(n, n, "convex").without_constraints(), np.ones((1, n))
    case = {
        "rows": replace(case, A=np.vstack([ones, -ones]), b=np.array([0.1, -0.1001])),
        "ball": replace(case, A=ones, b=np.array([-1.001 * np.sqrt(n)])),
        "bounds": replace(case, A=ones, b=np.array([-0.01]), lower=np.zeros(n)),
        "equalities": replace(case, A_eq=np.vstack([ones, 2 * ones]), b_eq=np.array([0.1, 0.3])),
        "zero row": replace(case, A=0 * ones, b=np.array([-1.0])),
    }[cause]
    for dim in (None, n - 1):
        assert_proved_empty(case, case.solve(dim=dim))


@pytest.mark.parametrize("seed", range(20))
def test_verdicts_on_shifted_rows_match_cvxpy(seed):
    case = random_case(seed, (6, 34)[seed % 2], "convex")
    case = replace(case, b=case.b - 0.2 * np.abs(case.A).max(axis=1, initial=0))
    step = case.solve()
    (assert_proved_empty if optimum(case) == np.inf else assert_feasible)(case, step)


def test_a_smaller_tolerance_closes_the_gap_further():
    case = random_case(3, 150, "convex").without_constraints()
    loose, tight = case.solve("operator", tol=0.1), case.solve("operator", tol=1e-8)
    assert tight.value - tight.lower_bound <= 1e-8 * abs(tight.value) < loose.value - loose.lower_bound


@pytest.mark.parametrize("dim", [1, 2, 7])
@pytest.mark.parametrize("kind", ["convex", "indefinite"])
def test_dim_limits_the_rows_of_the_projection(kind, dim):
    case = random_case(5, 40, kind)
    step = case.solve("dense", dim=dim)
    assert_feasible(case, step)
    assert step.dim <= dim


def test_only_the_bound_of_a_large_operator_is_probable():
    case = random_case(3, 150, "convex").without_constraints()
    assert [case.solve(form).failure_probability for form in FORMS] == [0, 0, 0, 1e-6]


def test_a_seed_fixes_the_step_and_the_arguments_are_untouched():
    case = random_case(1, 120, "indefinite")
    for array in (case.c, case.A, case.b, case.lower, case.upper, case.Q.diagonal, case.Q.factors, case.Q.core):
        array.flags.writeable = False
    np.testing.assert_array_equal(case.solve(seed=4).x, case.solve(seed=4).x)


def test_only_the_symmetric_part_of_q_counts():
    np.testing.assert_allclose(solve([1, 0], [[2, 2], [0, 2]]).x, [-1 / 3, 1 / 6])


@pytest.mark.parametrize("seed", range(5))
def test_a_barely_empty_set_is_proved_empty_in_a_projection(seed):
    rng, case = np.random.default_rng(seed), random_case(0, 40, "linear").without_constraints()
    A = rng.normal(size=(30, 40))
    case = replace(case, A=np.vstack([A, -A.sum(axis=0)]), b=np.append(np.zeros(30), -1e-6))
    assert_proved_empty(case, case.solve(dim=20))
