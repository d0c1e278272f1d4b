"""Subspaces, cones and hulls: every proof is checked here again, and every distance against another solver."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, sparse

from rtrdfo.membership import hulls_meet, in_cone, in_hull, in_subspace

KINDS = ["gaussian", "positive", "integer", "low rank", "repeated", "opposed", "zero rows", "scaled"]
every_kind = pytest.mark.parametrize("kind", KINDS)


def make_rows(kind, count, n, rng):
    rows = rng.standard_normal((count, n))
    if kind == "positive":
        return np.abs(rows)
    if kind == "integer":
        return rng.integers(-1, 2, (count, n)).astype(float)
    if kind == "low rank":
        return rows[:, : (n + 1) // 2] @ rng.standard_normal(((n + 1) // 2, n))
    if kind in ("repeated", "opposed"):
        half = count // 2
        rows[count - half :] = rows[:half] * rng.uniform(0.1, 10, (half, 1)) * (1 if kind == "repeated" else -1)
    if kind == "zero rows":
        rows[::2] = 0
    return rows * 10.0 ** rng.integers(-8, 9, (count, 1)) if kind == "scaled" else rows


def normalized(rows):
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-300)


def make_points(rows, rng):
    """Anywhere, well inside, on a face, just off that face, and the origin."""
    count, n = rows.shape
    face = (rng.random(count) * (rng.random(count) < 0.4)) @ normalized(rows)
    noise = rng.standard_normal(n)
    return [noise, rng.random(count) @ normalized(rows), face, face + 1e-5 * noise, np.zeros(n)]


def check_conic_proof(answer, point, rows, *, signed):
    size = np.linalg.norm(point)
    assert answer.proved
    assert signed or (answer.weights >= 0).all()
    assert np.allclose(answer.residual, point - answer.weights @ rows, rtol=0, atol=1e-10 * size)
    assert answer.distance == pytest.approx(np.linalg.norm(answer.residual))
    assert bool(answer) == answer.member == (answer.distance <= 1e-8 * size)
    if not answer.member:
        cosines = normalized(rows) @ answer.separator
        assert np.linalg.norm(answer.separator) == pytest.approx(1)
        assert (np.abs(cosines) if signed else cosines).max(initial=0) <= 1e-9
        assert answer.separator @ point >= answer.lower_bound * (1 - 1e-6) > 0
        assert answer.rows or answer.lower_bound == pytest.approx(answer.distance, rel=1e-4)


def check_hull_proof(answer, first, second, weights):
    ours, theirs = weights[: len(first)], weights[len(first) :]
    radius = np.linalg.norm(np.vstack([first, second]), axis=1).max()
    assert answer.proved
    assert weights.min() >= 0
    assert (ours.sum(), theirs.sum()) == pytest.approx((1, 1))
    assert np.allclose(answer.residual, ours @ first - theirs @ second, rtol=0, atol=1e-12 * radius)
    if answer.member:
        assert answer.distance <= 2e-8 * radius
    else:
        gap = (first @ answer.separator).min() - (second @ answer.separator).max()
        assert gap >= answer.lower_bound - 1e-13 * radius > 0
        assert answer.rows or answer.lower_bound == pytest.approx(answer.distance, rel=1e-4)


def least_norm(residual, constraints=()):
    return cp.Problem(cp.Minimize(cp.norm(residual)), constraints).solve(cp.CLARABEL)


@every_kind
@pytest.mark.parametrize("sketch", [False, True])
def test_proofs_hold(kind, sketch):
    rng = np.random.default_rng(KINDS.index(kind))
    for count, n in (1, 1), (5, 1), (1, 4), (4, 4), (12, 5), (6, 30), (90, 100):
        rows = make_rows(kind, count, n, rng)
        for point in make_points(rows, rng):
            check_conic_proof(in_cone(point, rows, sketch=sketch, seed=0), point, rows, signed=False)
            check_conic_proof(in_subspace(point, rows, sketch=sketch, seed=0), point, rows, signed=True)
            if kind != "scaled":
                answer = in_hull(point, rows, sketch=sketch, seed=0)
                check_hull_proof(answer, point[None], rows, np.append(1, answer.weights))
                others = point + 0.3 * make_rows(kind, 3, n, rng)
                answer = hulls_meet(others, rows, sketch=sketch, seed=0)
                check_hull_proof(answer, others, rows, answer.weights)


@every_kind
def test_distances_agree_with_cvxpy(kind):
    rng = np.random.default_rng(0)
    for count, n in (4, 7), (9, 6):
        rows, point = make_rows(kind, count, n, rng), rng.standard_normal(n)
        units, others = normalized(rows), point + 0.2 * rng.standard_normal((3, n))
        u, v = cp.Variable(count), cp.Variable(3)
        simplices = [u >= 0, v >= 0, cp.sum(u) == 1, cp.sum(v) == 1]
        for answer, expected in [
            (in_subspace(point, rows), least_norm(point - u @ units)),
            (in_cone(point, rows), least_norm(point - u @ units, [u >= 0])),
            (in_hull(point, units), least_norm(point - u @ units, simplices)),
            (hulls_meet(others, units), least_norm(v @ others - u @ units, simplices)),
        ]:
            assert answer.distance == pytest.approx(expected, abs=1e-5)


def test_verdicts_agree_with_highs_on_lattice_points():
    rng, verdicts = np.random.default_rng(0), set()
    for _ in range(40):
        rows, point = make_rows("integer", 7, 3, rng), rng.integers(-1, 2, 3) / 2
        for test, A, b in (in_cone, rows.T, point), (in_hull, np.vstack([rows.T, np.ones(7)]), np.append(point, 1)):
            expected = optimize.linprog(np.zeros(7), A_eq=A, b_eq=b).status == 0
            assert test(point, rows).member == test(point, rows, sketch=True, seed=0).member == expected
            verdicts.add(expected)
    assert verdicts == {True, False}


@pytest.mark.parametrize(("count", "n"), [(6, 9), (200, 300), (100, 3000)])
def test_sparse_rows_give_the_dense_answer(count, n):
    rng = np.random.default_rng(0)
    rows = sparse.random_array((count, n), density=3 / n, rng=rng, data_sampler=rng.standard_normal)
    for point in rng.standard_normal(n), rng.dirichlet(np.ones(count)) @ rows:
        for test in in_subspace, in_cone, in_hull:
            answer, expected = test(sparse.csr_matrix(point), rows), test(point, rows.toarray(), sketch=False)
            assert answer.proved
            assert answer.member == expected.member == test(point, rows, sketch=True, seed=0).member
            assert answer.distance == pytest.approx(expected.distance, rel=1e-5, abs=1e-7)


def test_active_bounds_of_a_large_problem_are_never_made_dense():
    n = 100_000
    point = np.random.default_rng(0).standard_normal(n)
    answer = in_cone(point, sparse.eye_array(n), sketch=False)
    assert np.allclose(answer.residual, np.minimum(point, 0))
    assert in_cone(np.abs(point), sparse.eye_array(n))


def test_large_sets_are_settled_in_a_sketch_and_small_ones_directly():
    rng = np.random.default_rng(0)
    rows = rng.random((1000, 1000))
    answer = in_cone(point := rng.standard_normal(1000), rows, seed=0)
    check_conic_proof(answer, point, rows, signed=False)
    assert answer.rows <= 18
    assert hulls_meet(rows[:500] + 0.2, rows[500:], seed=0).rows <= 18
    assert in_cone(point[:50], rows[:50, :50]).rows is None
    assert in_subspace(point, rows[:5]).rows is None
    assert in_subspace(rows[:5].sum(axis=0), rows[:5], sketch=True, seed=0).rows < 20


def test_orthonormal_rows_give_the_exact_remainder_even_if_a_sketch_is_asked_for():
    basis = np.linalg.qr(np.random.default_rng(0).standard_normal((200, 5)))[0].T
    point = np.arange(200.0)
    assert np.allclose(in_subspace(point, basis, sketch=True).residual, point - basis.T @ basis @ point)


@pytest.mark.parametrize("test", [in_subspace, in_cone, in_hull])
@pytest.mark.parametrize("scale", [1e-200, 1e-9, 1e9, 1e200])
def test_units_do_not_matter(test, scale):
    rows = scale * np.eye(3)[:2]
    assert test(scale * np.array([0.5, 0.5, 0]), rows)
    assert test(scale * np.array([0.5, 0.5, 2]), rows).lower_bound / scale == pytest.approx(2)


@pytest.mark.parametrize("test", [in_subspace, in_cone, in_hull])
def test_tolerance(test):
    point, rows = [0.5, 0.5, 1e-4], np.eye(3)[:2]
    assert not test(point, rows)
    assert test(point, rows, tol=1e-3)


@pytest.mark.parametrize("test", [in_subspace, in_cone, in_hull])
def test_a_tolerance_below_rounding_proves_no_falsehood(test):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((5, 9))
    answer = test(rng.dirichlet(np.ones(5)) @ rows, rows, tol=1e-30)
    assert answer.member or not answer.proved


def test_hull_far_from_the_origin():
    square = 1e9 + np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    assert in_hull(1e9 + np.array([0.25, 1]), square)
    assert in_hull(1e9 + np.array([0.25, 1.125]), square).distance == pytest.approx(0.125)


@pytest.mark.parametrize("test", [in_subspace, in_cone])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_no_rows_generate_only_the_origin(test, form):
    assert test([0, 0], form(np.empty((0, 2))), sketch=True)
    assert test([3, 4], form(np.empty((0, 2))), sketch=True).lower_bound == pytest.approx(5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: in_cone([1, 2, 3], np.eye(2)), "point: expected length 2"),
        (lambda: in_cone(np.array([1, np.nan]), np.eye(2)), r"point\[1\] is nan"),
        (lambda: in_cone([1, 2], []), r"generators: .*\(0, n\)"),
        (lambda: in_subspace([1, 2], [[1, np.inf]]), r"basis\[0, 1\] is inf"),
        (lambda: in_subspace([1, 2], np.eye(2), tol=0), "tol"),
        (lambda: in_hull([1, 2], np.empty((0, 2))), "vertices: the set is empty"),
        (lambda: hulls_meet(np.eye(2), np.eye(3)), "second: expected 2 columns"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ValueError, match=message):
        call()
