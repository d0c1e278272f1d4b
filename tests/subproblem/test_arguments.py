import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds
from scipy.sparse.linalg import aslinearoperator

from rtrdfo.subproblem import DiagonalPlusLowRank, gap_bound, projected, solve


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"c": []}, "c: expected at least one variable"),
        ({"c": [1, np.nan]}, r"c\[1\] is nan"),
        ({"Q": np.eye(3)}, "Q: expected 2 rows"),
        ({"Q": sparse.csr_array([[np.inf, 0], [0, 1]])}, r"Q\[0, 0\] is inf"),
        ({"Q": aslinearoperator(np.eye(3))}, "Q: expected shape"),
        ({"Q": aslinearoperator(np.array([[1.0, 5], [0, 1]]))}, "Q: the operator is not symmetric"),
        ({"Q": DiagonalPlusLowRank(np.ones(2), np.ones((1, 2)), np.eye(2))}, "Q.core"),
        ({"A": [[1, 0]]}, "b: is None, but A is given"),
        ({"A": [[1, 0, 0]], "b": [1]}, "A: expected 2 columns"),
        ({"A_eq": [[1, 0]], "b_eq": [1, 2]}, "b_eq: expected length 1"),
        ({"bounds": [(0, 1)]}, "bounds: expected a Bounds or 2"),
        ({"bounds": [(0, 1), (3, 2)]}, r"lower\[1\] = 3.0 and upper\[1\] = 2.0"),
        ({"radius": 0}, "radius: must be positive"),
        ({"radius": np.inf}, "radius: must be finite"),
        ({"dim": 0}, "dim: must be at least 1"),
        ({"tol": -1}, "tol: must be zero or more"),
        ({"eps": 1}, "eps: must be below 1"),
        ({"projection": "normal"}, "projection: expected one of gaussian"),
    ],
)
def test_a_bad_argument_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        solve(**({"c": [1, 2], "Q": None} | change))


def test_the_thesis_functions_check_their_ranges():
    with pytest.raises(ValueError, match="dim: a projection of 2 variables"):
        projected([1, 2], None, dim=3)
    with pytest.raises(ValueError, match="eps: the bound for a quadratic model"):
        gap_bound([1], [[1]], eps=0.2, fullness=1)


@pytest.mark.parametrize("bounds", [[(-0.25, None), (-0.25, np.inf)], Bounds(-0.25)])
def test_bounds_come_as_pairs_or_as_an_object(bounds):
    assert solve([1, 2], None, bounds=bounds).x.tolist() == [-0.25, -0.25]
