import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, sparse, stats

from rtrdfo.convex import feasible, gaussian_width, least_squares, sketch_and_project, sketch_rows
from rtrdfo.projections import FAMILIES, draw

# Each set has its restriction, a point on its boundary, and the greatest product of a vector with its points.
SETS = {
    "ball": (lambda x: cp.norm(x) <= 1, lambda n: np.ones(n) / np.sqrt(n), np.linalg.norm),
    "box": (lambda x: [x >= 0, x <= 1], lambda n: np.arange(n) % 3 / 2, lambda g: np.maximum(g, 0).sum()),
    "simplex": (lambda x: [x >= 0, cp.sum(x) == 1], lambda n: np.eye(n)[0], np.max),
    "diamond": (lambda x: [cp.norm1(x) <= 1], lambda n: -np.eye(n)[-1], lambda g: np.abs(g).max()),
    "point": (lambda x: x == 1, np.ones, np.sum),
}


def nonnegative(x):
    return x >= 0


def as_list(constraints):
    return constraints if isinstance(constraints, list) else [constraints]


def least_residual(A, b, restriction):
    x = cp.Variable(A.shape[1])
    return cp.Problem(cp.Minimize(cp.norm(A @ x - b)), as_list(restriction(x))).solve(cp.CLARABEL)


def violation(restriction, x):
    return max(np.max(constraint.violation()) for constraint in as_list(restriction(cp.Constant(x))))


def make_matrix(kind, rng):
    A = rng.standard_normal((8, 12) if kind == "wide" else (40, 6))
    if kind == "deficient":
        A[:, 0], A[:, 1], A[:5] = 0, A[:, 2], 0
    return sparse.csr_array(A * (rng.random(A.shape) < 0.4)) if kind == "sparse" else A


@pytest.mark.parametrize("kind", ["wide", "tall", "deficient", "sparse"])
@pytest.mark.parametrize("name", SETS)
def test_verdicts_agree_with_cvxpy_and_carry_their_proof(name, kind):
    restriction, boundary, support = SETS[name]
    rng = np.random.default_rng(0)
    A = make_matrix(kind, rng)
    inside, outside = A @ boundary(A.shape[1]), 9 * rng.standard_normal(A.shape[0])
    least = least_residual(A, outside, restriction)
    questions = [
        (inside, 0, True),
        (outside, 0, False),
        (outside, 0.999 * least, False),
        (outside, 1.001 * least, True),
    ]
    for sketch, (b, delta, expected) in zip(rng.permutation([False, False, True, True]), questions, strict=True):
        verdict = feasible(A, b, restriction, delta=delta, sketch=sketch, seed=0)
        assert bool(verdict) == expected
        assert verdict.proved
        assert violation(restriction, verdict.x) <= 1e-6
        assert verdict.residual == pytest.approx(np.linalg.norm(A @ verdict.x - b))
        if expected:
            assert verdict.residual <= delta + 1e-6 * (np.linalg.norm(b) or 1)
        else:
            y = verdict.certificate
            assert np.linalg.norm(y) == pytest.approx(1)
            assert least + 1e-6 >= y @ b - support(y @ A) >= verdict.lower_bound > delta


@pytest.mark.parametrize(("gain", "size"), [(1e9, 1e-9), (1e-9, 1e9), (1, 1e-9), (1e9, 1)])
def test_units_do_not_matter(gain, size):
    rng = np.random.default_rng(0)
    A = gain * rng.random((12, 5))
    for x, expected in ([1, 0, 1, 0.5, 0], True), ([1, -0.01, 1, 0.5, 0], False), ([1.01, 0, 1, 0.5, 0], False):
        assert feasible(A, A @ x * size, lambda x: [x >= 0, x <= size]).feasible == expected


def test_columns_of_very_different_lengths():
    rng = np.random.default_rng(0)
    for _ in range(8):
        A = rng.standard_normal((10, 14)) * 10.0 ** np.linspace(3, -3, 14)
        assert feasible(A, -A[:, -1], SETS["diamond"][0])
        b = rng.standard_normal(10)
        assert feasible(A, b, nonnegative).lower_bound == pytest.approx(optimize.nnls(A, b)[1], abs=1e-5)


@pytest.mark.parametrize("offset", [1e-9, 0])
def test_a_set_far_from_what_the_equations_ask(offset):
    verdict = feasible(np.eye(3), np.full(3, offset), lambda x: x >= 1)
    assert not verdict
    assert verdict.lower_bound == pytest.approx(np.sqrt(3), rel=1e-3)


@pytest.mark.parametrize("bound", [1e6, 1e12])
def test_a_loose_bound_changes_nothing(bound):
    A = np.random.default_rng(0).random((12, 5))
    for x, expected in ([1, 0, 1, 0.5, 0], True), ([1, -0.01, 1, 0.5, 0], False):
        assert feasible(A, A @ x, lambda x: [x >= 0, x <= bound]).feasible == expected


def test_a_restriction_may_have_variables_of_its_own():
    def zonotope(x):
        weights = cp.Variable(2, bounds=[1, 2])
        return x == np.array([[1, 1], [1, -1]]) @ weights

    assert feasible(np.eye(2), [3, 1], zonotope).x == pytest.approx([3, 1], abs=1e-5)
    assert not feasible(np.eye(2), [3, 1.1], zonotope)


def test_a_large_infeasible_system_is_settled_in_a_few_rows():
    rng = np.random.default_rng(0)
    A, b = rng.random((250, 300)), rng.standard_normal(250)
    verdict = feasible(A, b, nonnegative, seed=0)
    assert verdict.rows <= 16
    assert (verdict.certificate @ A).max() <= 1e-6 < verdict.certificate @ b
    assert feasible(A[:9, :9], b[:9], nonnegative).rows is None


def test_a_no_is_only_probable_if_the_caller_allows_it():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((2000, 4)), rng.standard_normal(2000)
    least = optimize.nnls(A, b)[1]
    probable = feasible(A, b, nonnegative, delta=least / 4, failure=0.01, sketch=True, seed=0)
    assert (probable.feasible, probable.proved, probable.failure, probable.certificate) == (False, False, 0.01, None)
    assert feasible(A, b, nonnegative, delta=least / 4, sketch=True, seed=0).proved
    yes = feasible(A, b, nonnegative, delta=1.2 * least, failure=0.01, sketch=True, seed=0)
    assert (yes.feasible, yes.proved, yes.rows < 200) == (True, True, True)


@pytest.mark.parametrize("kind", ["wide", "tall", "deficient", "sparse"])
def test_direct_fit_is_the_best(kind):
    rng = np.random.default_rng(0)
    A = make_matrix(kind, rng)
    b, dense = rng.standard_normal(A.shape[0]), sparse.csr_array(A).toarray()
    free = np.linalg.norm(dense @ np.linalg.lstsq(dense, b)[0] - b)
    for restriction, expected in (None, free), (nonnegative, optimize.nnls(dense, b)[1]):
        fit = least_squares(A, b, restriction)
        assert (fit.proved, fit.rows) == (True, None)
        assert (fit.residual, fit.lower_bound) == pytest.approx((expected, expected), abs=1e-5)


def test_direct_fit_of_an_ill_conditioned_system():
    t = np.linspace(0, 1, 200)
    A, b = np.vander(t, 13), np.abs(t - 0.5)
    assert least_squares(A, b).residual == pytest.approx(np.linalg.norm(A @ np.linalg.lstsq(A, b)[0] - b))


@pytest.mark.parametrize("projection", ["sparse", *FAMILIES])
def test_sketched_fit_keeps_its_promise_when_a_few_rows_carry_everything(projection):
    rng = np.random.default_rng(0)
    A, b = np.eye(200, 5) + 1e-4 * rng.standard_normal((200, 5)), rng.standard_normal(200)
    least = np.sqrt(np.linalg.lstsq(A, b)[1][0])
    options = {"tolerance": 0.2, "failure": 0.1, "projection": projection, "sketch": True, "seed": rng}
    fits = [least_squares(A, b, **options) for _ in range(120)]
    assert fits[0].rows < 50
    assert not fits[0].proved
    assert sum(fit.residual > 1.2 * least for fit in fits) <= stats.binom(120, 0.1).ppf(0.9999)
    assert sum(fit.lower_bound > least for fit in fits) <= stats.binom(120, 0.1).ppf(0.9999)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_a_narrow_tangent_cone_saves_rows(form):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((3000, 40))
    b = 3 * A[:, 0] + rng.standard_normal(3000)
    restriction = SETS["diamond"][0]
    best = least_squares(A, b, restriction, sketch=False)
    width = gaussian_width(A, restriction, at=best.x, samples=4, seed=0).value
    fit = least_squares(form(A), b, restriction, width=width, sketch=True, seed=0)
    assert fit.rows < 0.7 * sketch_rows(np.sqrt(40), 0.1)
    assert fit.lower_bound <= best.residual <= fit.residual * (1 + 1e-7) <= 1.1 * best.residual
    assert violation(restriction, fit.x) <= 1e-6


def test_widths_agree_with_closed_forms():
    n = 12
    cases = [
        (SETS["ball"][0], None, stats.chi(n).mean()),
        (SETS["box"][0], None, n / np.sqrt(2 * np.pi)),
        (None, np.ones(n), stats.chi(n).mean()),
        (nonnegative, np.zeros(n), sum(stats.binom(n, 0.5).pmf(k) * stats.chi(k).mean() for k in range(1, n + 1))),
    ]
    for restriction, at, expected in cases:
        width = gaussian_width(np.eye(n), restriction, at=at, samples=12, seed=0)
        assert abs(width.value - expected) <= 4 * width.error <= 0.8 * expected
    assert gaussian_width(np.eye(n), SETS["point"][0], samples=2).value == pytest.approx(0, abs=1e-6)
    assert gaussian_width(np.eye(n), nonnegative, samples=2, seed=0).value == np.inf


def test_rows_for_a_width_keep_an_infeasible_system_infeasible():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, 60))
    b = -A @ np.linalg.solve(A.T @ A, np.ones(60))  # the best fit is 0, where the tangent cone is the orthant
    rows = sketch_rows(np.sqrt(30), failure=0.1)

    def stays_infeasible(rows):
        projection = draw("gaussian", rows, 200, rng)
        return optimize.nnls(projection.apply(A), projection.apply(b))[1] > 1e-8

    assert all(stays_infeasible(rows) for _ in range(20))
    assert not any(stays_infeasible(10) for _ in range(20))


@pytest.mark.parametrize("guided", [True, False])
@pytest.mark.parametrize("restriction", [None, nonnegative])
def test_sketch_and_project_converges(restriction, guided):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((60, 12)), np.maximum(rng.standard_normal(12), 0)
    descent = sketch_and_project(sparse.csr_array(A), A @ x, restriction, rows=4, guided=guided, seed=0)
    assert (descent.status, descent.proved) == ("converged", True)
    assert len(descent.residuals) > 1
    assert descent.x == pytest.approx(x, abs=1e-4)


def test_sketch_and_project_never_moves_away_from_a_solution():
    rng = np.random.default_rng(0)
    A, solution, x = rng.standard_normal((15, 20)), rng.random(20), np.full(20, 3.0)
    for _ in range(5):
        descent = sketch_and_project(A, A @ solution, nonnegative, x0=x, rows=2, maxiter=1, seed=rng)
        assert (descent.status, descent.proved) == ("maxiter", False)
        assert np.sum((descent.x - solution) ** 2) <= np.sum((x - solution) ** 2) - np.sum((descent.x - x) ** 2) + 1e-3
        x = descent.x


@pytest.mark.parametrize("restriction", [None, nonnegative])
def test_sketch_and_project_proves_infeasibility(restriction):
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((30, 4)), rng.standard_normal(30)
    descent = sketch_and_project(A, b, restriction, rows=8, seed=0)
    assert descent.status == "infeasible"
    assert (descent.certificate @ A).max() <= 1e-6 < descent.certificate @ b


def test_cvxpy_is_loaded_only_for_a_restriction():
    code = (
        "import sys, rtrdfo.membership, rtrdfo.convex as c; c.least_squares([[1]], [1]); exit('cvxpy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], timeout=120).returncode == 0


@pytest.mark.parametrize("solver", [feasible, least_squares, sketch_and_project])
@pytest.mark.parametrize(
    ("A", "b", "restriction", "error", "message"),
    [
        (np.eye(2), [1, 2, 3], None, ValueError, "b: expected length 2"),
        ([[1, np.nan]], [1], None, ValueError, r"A\[0, 1\] is nan"),
        (np.empty((0, 2)), [], None, ValueError, "A: needs a row"),
        (np.eye(2), [1, 2], [], TypeError, "restriction: expected a function"),
        (np.eye(2), [1, 2], lambda x: [x], TypeError, "item 0 is no cvxpy constraint"),
        (np.eye(2), [1, 2], lambda x: cp.norm(x) >= 1, ValueError, "not convex"),
        (np.eye(2), [1, 2], lambda x: x == cp.Variable(2, integer=True), ValueError, "not convex"),
        (np.eye(2), [1, 2], lambda x: cp.FiniteSet(x, [0, 3]), ValueError, "FiniteSet.*not convex"),
        (
            np.eye(2),
            [1, 2],
            lambda x: cp.transforms.indicator([cp.FiniteSet(x, [0, 3])]) <= 0,
            ValueError,
            "not convex",
        ),
        (np.eye(2), [1, 2], lambda x: [x >= 1, x <= 0], ValueError, "no point meets it"),
    ],
)
def test_bad_problems(solver, A, b, restriction, error, message):
    with pytest.raises(error, match=message):
        solver(A, b, restriction)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: feasible([[1]], [1], delta=-1), "delta"),
        (lambda: least_squares([[1]], [1], projection="normal"), "projection: .*sparse"),
        (lambda: sketch_and_project([[1]], [1], projection="normal"), "projection: .*gaussian"),
        (lambda: gaussian_width(np.eye(2), nonnegative, at=[-1, 0]), "at: does not meet"),
        (lambda: sketch_rows(np.inf), "width: must be finite"),
    ],
)
def test_bad_options(call, message):
    with pytest.raises(ValueError, match=message):
        call()
