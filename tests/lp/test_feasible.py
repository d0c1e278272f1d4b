import numpy as np
import pytest
from scipy import optimize, sparse

from rtrdfo import lp
from rtrdfo.projections import FAMILIES
from tests.lp.systems import SEEDS, disguise, random_system

pytestmark = pytest.mark.filterwarnings("error")


def assert_proves(verdict, A, b):
    assert verdict.proved and verdict.miss_probability(0.1) == 0
    if verdict.feasible:
        assert verdict.certificate is None and (verdict.x >= 0).all()
        assert (np.abs(A @ verdict.x - b) <= 2e-12 * (abs(A) @ (verdict.x + 1e-3) + np.abs(b))).all()
    else:
        y = verdict.certificate
        assert verdict.x is None and b @ y < 0 and (y @ A >= -2e-12 * (np.abs(y) @ abs(A))).all()


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("route", ["direct", "guided", "blind"])
def test_any_form_agrees_with_highs(route, seed):
    rng = np.random.default_rng(seed)
    clean = random_system(rng, solvable=seed % 3 == 0, largest=15)
    if seed % 2:
        clean = clean._replace(upper=np.where(np.isfinite(clean.lower), np.inf, clean.upper))
    messy = disguise(clean, rng)
    options = {} if route == "direct" else {"dim": 3, "keep": rng.random(messy.signs.size) < 0.2 * (seed % 4 == 0)}
    verdict = lp.feasible(**messy.with_senses, guided=route != "blind", seed=seed, **options)
    if not verdict.proved:
        assert route == "blind" and verdict.feasible and verdict.x is None
        return
    assert verdict.feasible == clean.highs().success
    assert messy.holds(verdict.x) if verdict else messy.dual_value(messy.signs * verdict.certificate) > 0


@pytest.mark.parametrize("seed", SEEDS)
def test_standard_form_agrees_with_highs(seed):
    """Large enough for a sketch, with repeated and zero columns, low rank, and b on a face of the cone or near it."""
    rng = np.random.default_rng(seed)
    m, n = rng.choice([40, 110]), 200
    A = rng.integers(rng.choice([-3, -1, 0]), 4, (m, n)) * (rng.random((m, n)) < rng.choice([0.05, 1.0]))
    A[:, 0], A[:, 1], A[0] = 0, A[:, 2], A[1] - A[2]
    b = A @ (rng.integers(3, size=n) * (rng.random(n) < rng.choice([0.02, 0.2, 1.0])))
    b[rng.choice([0, 5])] -= rng.choice([0, 0, 1, 100])
    expected = optimize.linprog(np.zeros(n), A_eq=A, b_eq=b).success
    rows, columns = (10.0 ** (rng.uniform(-span, span, size) * (seed % 2)) for span, size in ((8, m), (3, n)))
    A, b = rows[:, None] * A * columns, rows * b
    verdict = lp.feasible(sparse.csc_matrix(A) if seed % 3 == 0 else A, b, seed=seed)
    assert verdict.feasible == expected
    assert_proves(verdict, A, b)


@pytest.mark.parametrize("entries", ["uniform", "exponential"])
def test_dense_random_system_is_refuted_by_few_rows(entries):
    draw = getattr(np.random.default_rng(0), entries)
    A, b = draw(size=(200, 300)), draw(size=200)
    verdict = lp.feasible(A, b, seed=0)
    assert not verdict and verdict.dim <= 5
    assert (A.T @ verdict.certificate >= 0).all() and b @ verdict.certificate < 0


def test_sketch_grows_for_a_system_nearer_to_feasible():
    rng = np.random.default_rng(0)
    A = rng.random((200, 300))
    b = A @ rng.random(300) * (1 + 0.03 * rng.standard_normal(200))
    first, second = (lp.feasible(A, b, seed=1) for _ in range(2))
    assert not first and 4 < first.dim < 30
    assert_proves(first, A, b)
    assert np.array_equal(first.certificate, second.certificate)


@pytest.mark.parametrize("distance", [1e-3, 1e-6, 1e-9, 0, -1e-9])
def test_either_side_of_a_face(distance):
    rng = np.random.default_rng(0)
    A, normal = rng.standard_normal((100, 220)), np.linalg.qr(rng.standard_normal((100, 1)))[0][:, 0]
    heights = np.where(np.arange(220) < 190, 0, rng.random(220))
    A += np.outer(normal, heights - normal @ A)
    b = A[:, :190] @ rng.random(190)
    b -= distance * np.linalg.norm(b) * normal
    verdict = lp.feasible(A, b, seed=0)
    assert verdict.feasible == (distance <= 0)
    assert_proves(verdict, A, b)


@pytest.mark.parametrize(("sense", "bounds"), [("<=", (0, None)), ("<=", (0, 1)), (">=", (None, 0)), ("==", (0, 1))])
def test_inequalities_and_boxes_are_refuted_in_a_sketch(sense, bounds):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((300, 100))
    b = (1 if sense == ">=" else -1) * (20 + rng.random(300))
    A += 0.5
    verdict = lp.feasible(A, b, sense=sense, bounds=bounds, seed=0)
    assert not verdict and verdict.dim < 20


def test_kept_rows_catch_what_a_small_sketch_misses():
    rng = np.random.default_rng(0)
    A = np.vstack([np.ones(80), rng.standard_normal((50, 80))])
    b = np.append(-1, rng.standard_normal(50))
    missed = lp.feasible(A, b, guided=False, dim=3, seed=0)
    assert missed.feasible and not missed.proved and missed.evidence == "sketch" and missed.x is None
    caught = lp.feasible(A, b, guided=False, dim=3, keep=[0], seed=0)
    assert not caught and caught.dim == 4
    assert_proves(caught, A, b)


@pytest.mark.parametrize("family", FAMILIES)
def test_blind_sketch_of_each_family(family):
    rng = np.random.default_rng(0)
    A, b = rng.random((150, 200)), rng.random(150)
    verdict = lp.feasible(A, b, guided=False, dim=40, projection=family, seed=0)
    assert not verdict and verdict.dim == 40
    assert_proves(verdict, A, b)
    passed = lp.feasible(A, A @ rng.random(200), guided=False, dim=40, projection=family, seed=0)
    assert passed and (passed.miss_probability(0.9) < 1e-6) == (family in ("gaussian", "orthogonal"))


def test_miss_probability_bounds_the_rate_of_misses():
    rng = np.random.default_rng(0)
    margin, sideways = 0.85, rng.standard_normal((30, 6))
    sideways *= np.sqrt(1 - margin**2) / np.linalg.norm(sideways, axis=0)
    A = np.vstack([np.full(5, margin), sideways[:, :5]])
    b = np.append(-margin, sideways[:, 5])
    misses = [verdict for seed in range(400) if (verdict := lp.feasible(A, b, guided=False, dim=2, seed=seed))]
    assert 0 < len(misses) / 400 <= misses[0].miss_probability(margin) < 0.5


def test_large_sparse_flow():
    n = 3000
    A = sparse.diags_array([1.0, -1.0], offsets=[0, -1], shape=(n + 1, n))
    b = np.zeros(n + 1)
    b[[0, -1]] = 1, -1
    assert lp.feasible(A, b).x == pytest.approx(np.ones(n))
    assert_proves(backward := lp.feasible(A, -b), A, -b)
    assert not backward


@pytest.mark.parametrize(("entries", "sides"), [(1e200, 1e200), (1e-150, 1e-150), (1, 1e30), (1e25, 1)])
def test_systems_of_any_scale(entries, sides):
    rng = np.random.default_rng(0)
    A = rng.random((120, 200))
    assert not lp.feasible(entries * A, sides * rng.random(120), seed=0)
    assert lp.feasible(entries * A, sides * A @ rng.random(200), seed=0)


def test_trivial_systems():
    assert lp.feasible(np.empty((0, 2)), []).x.tolist() == [0, 0]
    assert lp.feasible(np.empty((0, 2)), [], guided=False).proved
    assert lp.feasible(np.zeros((200, 200)), np.zeros(200))
    assert not lp.feasible(np.zeros((200, 200)), np.ones(200))
    assert lp.feasible([[2]], 3).x == pytest.approx([1.5])
    assert not lp.feasible([[2]], 3, bounds=(1, 1))
    assert lp.feasible([[1, 1]], [-1], bounds=optimize.Bounds(-1, 0))
