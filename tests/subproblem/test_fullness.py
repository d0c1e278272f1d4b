"""The inscribed ball, the repair that rests on it, and its part in `solve`."""

from unittest.mock import Mock

import numpy as np
import pytest
from scipy import sparse

from rtrdfo.subproblem import Ball, DiagonalPlusLowRank, fullness, gap_bound, repair
from rtrdfo.subproblem.internal import solve_unchecked


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(
    ("A", "b", "expected"),
    [
        ([[1.0, 0]], [5], 1),
        ([[3.0, 0]], [0], 1 / 2),
        ([[-1.0, 0]], [-0.5], 1 / 4),
        ([[1.0, 0], [0, 1], [0, 0]], [0, 0, 0], np.sqrt(2) - 1),
        ([[1.0, 0], [-1, 0]], [0.1, 0.1], 0.1),
        ([[1.0, 1], [-1, -1]], [0, 0], 0),
    ],
)
def test_fullness_of_plane_figures(A, b, expected, form):
    ball = fullness(form(A), 1e6 * np.array(b), radius=1e6)
    assert ball.radius == pytest.approx(1e6 * expected, abs=1)
    assert np.linalg.norm(ball.centre) + ball.radius <= 1e6 * (1 + 1e-12)
    assert np.all(A @ ball.centre + ball.radius * np.linalg.norm(A, axis=1) <= 1e6 * np.array(b) + 1e-5)


def test_an_empty_set_has_no_fullness():
    with pytest.raises(ValueError, match="no point within the radius"):
        fullness([[1, 0]], [-2])


@pytest.mark.parametrize("seed", range(10))
def test_a_repair_is_feasible_and_within_its_bound(seed):
    rng = np.random.default_rng(seed)
    A, b, c, Q = rng.normal(size=(6, 8)), rng.random(6) * (seed % 2), rng.normal(size=8), rng.normal(size=(8, 8))
    ball = fullness(A, b)
    for x in rng.normal(size=(10, 8)) * rng.uniform(0, 1, (10, 1)):
        y, bound = repair(x, ball, c, Q, A, b)
        assert np.linalg.norm(y) <= 1 + 1e-12
        assert np.all(A @ y <= b + 1e-12)
        assert abs(y @ (Q @ y + c) - x @ (Q @ x + c)) <= bound + 1e-12


def test_a_repair_moves_no_further_than_it_must():
    ball = Ball(np.array([-0.5, 0]), 0.5)
    np.testing.assert_allclose(repair([0.1, 0], ball, [1, 0], None, [[1, 0]], [0]).x, 0, atol=1e-15)
    assert repair([-0.1, 0.2], ball, [1, 0], None, [[1, 0]], [0]).bound == 0


def test_a_repair_refuses_a_ball_that_does_not_fit():
    with pytest.raises(ValueError, match="ball: its radius is"):
        repair([0.1, 0], Ball(np.array([-0.1, 0]), 0.5), [1, 0], None, [[1, 0]], [0])


@pytest.mark.parametrize("n", [2, 80])
def test_the_gap_bound_has_the_constants_of_the_thesis(n):
    c, Q = 3 * np.eye(n)[0], np.diag(np.linspace(-2, 1, n))
    assert gap_bound(c, None, eps=0.1, fullness=0.5) == pytest.approx(18 * 0.1 * 3 / 0.5)
    assert gap_bound(0 * c, Q, eps=0.05, fullness=0.5) == pytest.approx(36 * 0.05 * 2 / 0.5, rel=1e-4)
    assert gap_bound(c, None, eps=0.1, fullness=0) == np.inf


@pytest.mark.parametrize("hinted", [False, True])
def test_the_repair_leaves_a_vertex_where_the_tight_problem_cannot(hinted):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(50, 60)), np.zeros(50)
    Q = DiagonalPlusLowRank(np.ones(60), rng.normal(size=(1, 60)), -np.eye(1))
    largest = fullness(A, b)
    ball = Mock(return_value=largest if hinted else None)
    step = solve_unchecked(np.zeros(60), Q, radius=1.0, rng=rng, A=A, b=b, ball=ball)
    assert ball.call_count == 1
    assert largest.radius / 4 < step.fullness < 2 * largest.radius
    assert step.value < 0.3 * step.lower_bound < 0
    assert np.all(A @ step.x <= 1e-11)


@pytest.mark.parametrize("n", [10, 60])
def test_the_ball_is_not_asked_for_when_the_gap_closes_without_it(n):
    rng, ball = np.random.default_rng(0), Mock()
    step = solve_unchecked(np.ones(n), None, radius=1.0, rng=rng, A=rng.normal(size=(n, n)), b=np.zeros(n), ball=ball)
    assert step.status == "optimal"
    assert np.isnan(step.fullness)
    ball.assert_not_called()
