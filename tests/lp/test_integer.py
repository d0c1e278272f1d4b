import itertools

import numpy as np
import pytest
from scipy import sparse

from rtrdfo import lp
from tests.lp.systems import SEEDS

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("dim", [None, 1])
def test_agrees_with_enumeration(dim, seed):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(2, 5), 6
    A = rng.integers(-5, 6, (m, n))
    b = A @ rng.integers(-1, 3, n) + rng.integers(2, size=m) * (seed % 2)
    sense = rng.choice(["==", "<=", ">="], m, p=[0.8, 0.1, 0.1])

    def holds(points):
        excess = points @ A.T - b
        return ((excess == 0) | np.where(excess < 0, sense == "<=", sense == ">=")).all(axis=-1)

    scales = 10.0 ** rng.integers(-8, 9, m) if seed % 3 == 0 else np.ones(m)
    rows = sparse.csr_array(scales[:, None] * A) if seed % 5 == 0 else scales[:, None] * A
    verdict = lp.integer_feasible(rows, scales * b, sense=sense, bounds=(-1.5, 2.5), dim=dim, seed=seed)
    assert verdict.feasible == holds(np.array(list(itertools.product(range(-1, 3), repeat=n)))).any()
    if verdict:
        assert holds(verdict.x) and set(verdict.x) <= {-1, 0, 1, 2}
    elif verdict.proved:
        slopes = verdict.certificate @ rows
        assert np.minimum(-slopes, 2 * slopes).sum() > verdict.certificate @ (scales * b)


def test_sketch_solution_solves_the_whole_system():
    rng = np.random.default_rng(0)
    A, x = rng.integers(10, size=(8, 14)), rng.integers(4, size=14)
    verdict = lp.integer_feasible(A, A @ x, bounds=(0, 3), dim=6, keep=[0], seed=0)
    assert verdict.dim == 7 and np.array_equal(A @ verdict.x, A @ x)


def test_planted_binary_vector_is_found_in_the_relaxation():
    rng = np.random.default_rng(0)
    A, x = rng.random((300, 450)), rng.integers(2, size=450)
    assert np.array_equal(lp.integer_feasible(A, A @ x, bounds=(0, 1), time_limit=1e-9).x, x)


def test_parity_has_no_certificate():
    verdict = lp.integer_feasible([[2, 4, -6]], [1], bounds=(-100, 100))
    assert (verdict.feasible, verdict.proved, verdict.evidence) == (False, False, "search")
    assert verdict.miss_probability(0.5) == 0


def test_box_without_an_integer():
    assert not lp.integer_feasible([[1]], [0.5], bounds=(0.2, 0.8))


def test_near_miss_is_not_called_a_solution():
    with pytest.raises(ArithmeticError, match="misses row 0"):
        lp.integer_feasible([[1, 1]], [1 + 1e-10], bounds=(0, 1))


def test_time_limit():
    A = np.random.default_rng(0).integers(100, size=(7, 60))
    with pytest.raises(TimeoutError, match="time_limit"):
        lp.integer_feasible(A, A.sum(axis=1) // 2, bounds=(0, 1), time_limit=0.01)
