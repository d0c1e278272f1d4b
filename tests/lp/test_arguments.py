import numpy as np
import pytest
from scipy import sparse

from rtrdfo import lp
from rtrdfo._checks import as_count, as_matrix, as_positive, as_probability, as_vector

A, b = [[1.0, 2.0], [3.0, 4.0]], [1.0, 2.0]


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: lp.feasible([[1, np.nan], [0, 1]], b), ValueError, r"A\[0, 1\] is nan"),
        (lambda: lp.feasible(sparse.csc_array([[1, 0], [np.inf, 1]]), b), ValueError, r"A\[1, 0\] is inf"),
        (lambda: lp.solve(b, [[1, 1], [-np.inf, 1]], b, sense=">="), ValueError, r"A\[1, 0\] is -inf"),
        (lambda: lp.feasible(A, [1, np.nan]), ValueError, r"b\[1\] is nan"),
        (lambda: lp.feasible(A, [1, 2, 3]), ValueError, "b: expected length 2"),
        (lambda: lp.feasible([[1, 2], [3]], b), ValueError, "A: its rows differ"),
        (lambda: lp.feasible([[1j, 2]], 1), TypeError, "A: expected real"),
        (lambda: lp.feasible(np.empty((2, 0)), b), ValueError, "no variables"),
        (lambda: lp.feasible(A, b, sense="<"), ValueError, "sense: expected '=='"),
        (lambda: lp.feasible(A, b, sense=["==", 1]), ValueError, r"sense\[1\]"),
        (lambda: lp.feasible(A, b, sense=["=="] * 3), ValueError, "sense: expected one"),
        (lambda: lp.feasible(A, b, bounds=None), ValueError, r"bounds: write \(0, None\)"),
        (lambda: lp.feasible(A, b, bounds=[(0, 1), (0, 1)]), ValueError, "not a pair for each variable"),
        (lambda: lp.feasible(A, b, bounds=([0, 5], 2)), ValueError, r"lower\[1\] = 5.0 and upper\[1\] = 2.0"),
        (lambda: lp.feasible(A, b, bounds=([0, 0, 0], 2)), ValueError, "lower of length 2"),
        (lambda: lp.feasible(A, b, keep=[2]), ValueError, "keep: "),
        (lambda: lp.feasible(A, b, keep=[0.5]), ValueError, "keep: "),
        (lambda: lp.feasible(A, b, dim=0), ValueError, "dim: must be at least 1"),
        (lambda: lp.feasible(A, b, projection="normal"), ValueError, "projection: expected one of gaussian"),
        (lambda: lp.integer_feasible(A, b, bounds=(0, [1, np.inf])), ValueError, r"x\[1\] lacks one"),
        (lambda: lp.integer_feasible(A, b, bounds=(0, 1), time_limit=-1), ValueError, "time_limit: "),
        (lambda: lp.solve([1], A, b), ValueError, "c: expected length 2"),
        (lambda: lp.solve(b, A, b, gap=np.nan), ValueError, "gap: "),
        (lambda: lp.nearest_point([0, 0, 0], A, b), ValueError, "A: expected 3 columns"),
        (lambda: lp.nearest_point([0, 0], A, None), ValueError, "A and b: give both"),
        (lambda: lp.conflict(A, [0, -np.inf]), ValueError, r"b\[1\] is -inf"),
        (lambda: lp.hidden_equalities(A, [-1, -1], bounds=(0, 1)), ValueError, "no solution"),
        (lambda: lp.inscribed_ball(A, b, within=0), ValueError, "within: must be positive"),
        (lambda: as_vector("x", None), TypeError, "x: expected real numbers, got None"),
        (lambda: as_vector("x", ["1"]), TypeError, "x: expected real numbers"),
        (lambda: as_vector("x", A), ValueError, "x: expected a vector"),
        (lambda: as_positive("r", [1, 2]), TypeError, "r: expected one number"),
        (lambda: as_positive("r", np.inf), ValueError, "r: must be finite"),
        (lambda: as_probability("p", 1), ValueError, "p: must lie strictly"),
        (lambda: as_count("k", True), TypeError, "k: expected an integer"),
    ],
)
def test_error_names_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_huge_finite_entries_pass():
    assert as_matrix("A", [[1e308, 1e308]]).shape == (1, 2)


def test_repeated_sparse_entries_are_summed_in_a_copy():
    given = sparse.csr_array(([1.0, 2.0], [0, 0], [0, 2]), shape=(1, 2))
    assert as_matrix("A", given).data.tolist() == [3] and given.data.tolist() == [1, 2]


def test_arguments_are_only_read():
    rng = np.random.default_rng(0)
    matrix, x = rng.random((5, 9)), rng.standard_normal(9)
    rhs, lower = matrix @ np.ones(9), np.zeros(9)
    for array in (matrix, x, rhs, lower):
        array.flags.writeable = False
    assert lp.feasible(matrix, rhs, dim=2) and lp.integer_feasible(matrix, rhs, bounds=(lower, 1))
    assert lp.solve(x, matrix, rhs).status == "optimal"
    assert lp.nearest_point(x, matrix, rhs, bounds=(lower, None)).feasible
    assert lp.inscribed_ball(matrix, rhs, bounds=(lower, None), near=x).radius > 0
