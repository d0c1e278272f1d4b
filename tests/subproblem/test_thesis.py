"""The method as the thesis states it: which of its statements hold, and counter-examples to the others."""

import cvxpy
import numpy as np
import pytest

from rtrdfo import projections
from rtrdfo.subproblem import DiagonalPlusLowRank, fullness, gap_bound, projected, solve
from tests.subproblem.cases import assert_feasible, random_case


@pytest.mark.parametrize("relaxed", [False, True])
@pytest.mark.parametrize("curvature", [0, 3])
@pytest.mark.parametrize("family", projections.FAMILIES)
def test_projected_problems_match_cvxpy(family, curvature, relaxed):
    rng, n, dim, eps = np.random.default_rng(1), 60, 8, 0.05
    c, A, b = rng.normal(size=n), rng.normal(size=(10, n)), rng.random(10)
    Q = curvature * np.eye(n) if curvature else None
    step = projected(c, Q, A, b, dim=dim, eps=eps, relaxed=relaxed, projection=family, seed=2)

    u = cvxpy.Variable(dim)
    x = np.sqrt(dim / n) * projections.draw(family, dim, n, 2).toarray().T @ u
    rows = A @ x <= b + relaxed * eps * np.linalg.norm(A, axis=1)
    ball = cvxpy.norm(u) <= (1 + eps if relaxed else 1 - eps)
    best = cvxpy.Problem(cvxpy.Minimize(c @ x + curvature * cvxpy.sum_squares(x)), [rows, ball]).solve(cvxpy.CLARABEL)
    assert step.value == pytest.approx(best, rel=1e-6)
    np.testing.assert_allclose(step.x, x.value, atol=1e-3)


@pytest.mark.parametrize("family", projections.FAMILIES)
@pytest.mark.parametrize("curvature", [0, -1])
def test_theorems_6_2_3_and_6_2_7_the_tight_step_is_feasible(curvature, family):
    rng, n = np.random.default_rng(0), 2000
    c, A, b = rng.normal(size=n), rng.normal(size=(5, n)), rng.random(5)
    Q = DiagonalPlusLowRank.from_diagonal(np.full(n, curvature))
    assert all(projected(c, Q, A, b, dim=10, projection=family, seed=seed).feasible for seed in range(3))


# The second size meets the theorem's conditions on n and d, with a failure probability of 0.1 and C up to 3.
@pytest.mark.parametrize(("n", "eps"), [(1000, 0.1), (10_000, 0.4)])
@pytest.mark.parametrize("seed", range(5))
def test_counter_example_to_the_lower_bound_of_theorem_6_2_4(seed, n, eps):
    c = np.eye(1, n)[0]
    A, b = np.eye(1, n, 1), [1]  # a row that the ball implies, so the optimum is -1
    claimed = projected(c, None, A, b, dim=50, eps=eps, relaxed=True, seed=seed).value - eps
    assert claimed > -0.6
    assert solve(c, None, A, b).lower_bound == pytest.approx(-1)


@pytest.mark.parametrize("seed", range(5))
def test_counter_example_to_the_lower_bound_of_theorem_6_2_8(seed):
    n, eps = 10_000, 0.1
    Q = DiagonalPlusLowRank.from_diagonal(-np.eye(1, n)[0])  # its nuclear norm is 1, and the optimum is -1
    claimed = projected(np.zeros(n), Q, dim=50, eps=eps, relaxed=True, seed=seed).value - 3 * eps
    assert claimed > -0.4
    assert solve(np.zeros(n), Q, seed=seed).value == pytest.approx(-1)


def test_counter_example_to_lemma_6_2_5():
    n = 10_000
    A, b = -np.eye(1, n), [-0.5]  # x[0] >= 0.5 leaves a fullness of 0.25, yet the relaxed set is empty
    step = projected(np.ones(n), None, A, b, dim=50, eps=0.4, relaxed=True, seed=0)
    assert (step.x, step.value, step.feasible) == (None, np.inf, False)
    assert solve(np.ones(n), None, A, b).status == "optimal"


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_theorems_6_2_6_and_6_2_9_bound_the_gap_between_the_projected_problems(seed, quadratic):
    rng, n, eps = np.random.default_rng(seed), 400, 0.02
    c, A, b = rng.normal(size=n), rng.normal(size=(4, n)), rng.random(4) * seed
    Q = DiagonalPlusLowRank.from_diagonal(rng.uniform(0, 1, n)) if quadratic else None
    tight, relaxed = (projected(c, Q, A, b, dim=10, eps=eps, relaxed=side, seed=seed).value for side in (False, True))
    assert 0 <= tight - relaxed <= gap_bound(c, Q, eps=eps, fullness=fullness(A, b).radius)


def test_a_blind_projection_holds_the_root_of_its_share_of_the_dimensions():
    c = np.ones(1000) / np.sqrt(1000)
    steps = [solve(c, None, dim=50, guided=False, seed=seed) for seed in range(10)]
    assert np.mean([step.value for step in steps]) == pytest.approx(-0.9 * np.sqrt(50 / 1000), rel=0.1)
    assert {(step.status, step.dim) for step in steps} == {("feasible", 50)}


@pytest.mark.parametrize("kind", ["linear", "convex", "indefinite"])
@pytest.mark.parametrize("seed", range(10))
def test_a_blind_step_is_feasible_and_its_bound_is_valid(seed, kind):
    case = random_case(seed, 12, kind)
    step = case.solve(guided=False, dim=5, projection=projections.FAMILIES[seed % 5])
    assert_feasible(case, step)
    assert step.lower_bound <= case.solve().value + 1e-9
