import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

from rtrdfo.membership import in_psd_image

ENTRIES = [np.diag([1.0, 0]), np.diag([0, 1.0]), np.array([[0, 1.0], [0, 0]])]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize(("corner", "expected"), [(1, True), (2, True), (2.01, False), (-3, False)])
def test_a_two_by_two_matrix_needs_a_nonnegative_determinant(form, scale, corner, expected):
    answer = in_psd_image(scale * np.array([1, 4, corner]), map(form, ENTRIES))
    assert answer.proved
    assert answer.member == expected


@pytest.mark.parametrize("sketch", [False, True])
def test_proofs_hold_and_distances_agree_with_cvxpy(sketch):
    rng = np.random.default_rng(0)
    matrices, factor = rng.standard_normal((14, 5, 5)), rng.standard_normal(5)
    for point, expected in (matrices @ factor @ factor, True), (rng.standard_normal(14), False), (np.zeros(14), True):
        answer = in_psd_image(point, matrices, sketch=sketch, seed=0)
        X = cp.Variable((5, 5), PSD=True)
        distance = cp.Problem(cp.Minimize(cp.norm(matrices.reshape(14, -1) @ cp.vec(X, "C") - point))).solve("CLARABEL")
        assert answer.member == expected
        assert answer.lower_bound - 1e-5 <= distance <= answer.distance + 1e-5
        assert np.linalg.eigvalsh(answer.weights).min() >= -1e-12
        assert np.allclose(answer.residual, point - np.einsum("ijk,kj->i", matrices, answer.weights))
        if not expected:
            combination = np.tensordot(answer.separator, matrices, 1)
            assert np.linalg.eigvalsh(combination + combination.T).max() <= 1e-6
            assert answer.separator @ point >= answer.lower_bound > 0


@pytest.mark.parametrize(
    ("point", "matrices", "message"),
    [
        ([], [], "at least one"),
        ([1, 2], ENTRIES, "point: expected length 3"),
        ([1, 2], [np.eye(2), np.eye(3)], r"matrices\[1\]: expected 2 rows"),
        ([1], [[[1, np.nan], [0, 1]]], r"matrices\[0\]\[0, 1\] is nan"),
    ],
)
def test_bad_arguments(point, matrices, message):
    with pytest.raises(ValueError, match=message):
        in_psd_image(point, matrices)
