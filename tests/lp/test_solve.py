import numpy as np
import pytest
from scipy import optimize

from rtrdfo import lp
from tests.lp.systems import SEEDS, disguise, random_system

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("route", ["direct", "guided", "blind"])
def test_agrees_with_highs(route, seed):
    rng = np.random.default_rng(seed)
    clean = random_system(rng, solvable=seed % 4 > 0, largest=12)
    messy, cost = disguise(clean, rng), rng.integers(-3, 4, clean.n).astype(float)
    size = 10.0 ** rng.choice([-12, 0, 12])
    options = {} if route == "direct" else {"dim": 2, "keep": rng.random(messy.signs.size) < 0.2}
    found = lp.solve(size * cost, **messy.with_senses, guided=route != "blind", seed=seed, **options)
    if not clean.highs().success:
        assert found.status == "infeasible" and messy.dual_value(messy.signs * found.certificate) > 0
        return
    assert messy.holds(found.x) and found.value == size * cost @ found.x
    best = clean.highs(cost)
    if not best.success:
        assert found.lower_bound == -np.inf
        if route != "blind":
            assert found.status == "unbounded" and cost @ found.ray < 0
            assert clean.holds(found.x + 1e3 * found.ray, 1e-9)
        return
    assert found.lower_bound / size - 1e-8 <= best.fun <= found.value / size + 1e-8
    if found.certificate is not None:
        proved = messy.dual_value(messy.signs * found.certificate, size * cost)
        assert proved / size == pytest.approx(found.lower_bound / size, abs=1e-7)
    if route != "blind":
        assert found.status == "optimal" and found.value / size == pytest.approx(best.fun, rel=2e-6, abs=1e-8)


@pytest.fixture(scope="module")
def program():
    rng = np.random.default_rng(0)
    cost, A = rng.random(200), rng.random((100, 200))
    b = A @ rng.random(200)
    return cost, A, b, optimize.linprog(cost, A_eq=A, b_eq=b).fun


@pytest.mark.parametrize("gap", [0.1, 1e-6, 0])
def test_guided_sketch_closes_the_gap(program, gap):
    cost, A, b, best = program
    found = lp.solve(cost, A, b, gap=gap, seed=0)
    assert found.status == "optimal" and (gap == 0 or found.dim < 20)
    assert found.lower_bound - 1e-9 <= best <= found.value + 1e-9 <= found.lower_bound + gap * found.value + 1e-7
    assert (cost + found.certificate @ A >= 0).all() and -b @ found.certificate == pytest.approx(found.lower_bound)


def test_blind_bound_rises_with_the_rows(program):
    cost, A, b, best = program
    few, many, whole = (lp.solve(cost, A, b, guided=False, dim=dim, seed=0) for dim in (5, 70, 100))
    assert few.lower_bound < many.lower_bound < best < many.value and many.status == "feasible"
    assert A @ many.x == pytest.approx(b, rel=1e-11) and (many.x >= 0).all()
    assert whole.status == "optimal"


def test_kept_limit_on_the_sum_makes_the_projected_program_bounded():
    rng = np.random.default_rng(0)
    A = np.vstack([np.ones(60), rng.standard_normal((40, 60))])
    b, cost, sense = np.append(60, A[1:] @ rng.random(60)), -rng.random(60), ["<="] + 40 * ["=="]
    assert lp.solve(cost, A, b, sense=sense, guided=False, dim=5, seed=0).lower_bound == -np.inf
    assert lp.solve(cost, A, b, sense=sense, guided=False, dim=5, keep=[0], seed=0).lower_bound >= -60
