"""From the two ways of writing a system to a checked `Polyhedron`."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from rtrdfo._checks import as_matrix, as_vector
from rtrdfo._matrices import stack
from rtrdfo._types import Array, Matrix
from rtrdfo.lp._polyhedron import Polyhedron, scale_rows

Bounds: TypeAlias = tuple[ArrayLike | None, ArrayLike | None] | optimize.Bounds | None
Sense: TypeAlias = str | Sequence[str]


def from_inequalities(
    A: Matrix, b: ArrayLike | None, A_eq: Matrix, b_eq: ArrayLike | None, bounds: Bounds, n: int | None = None
) -> Polyhedron:
    """Check ``A x <= b, A_eq x = b_eq`` and the bounds. The rows of A come first."""
    blocks, sides, equal = [], [np.empty(0)], [np.empty(0, bool)]
    for name, side_name, matrix, side in (("A", "b", A, b), ("A_eq", "b_eq", A_eq, b_eq)):
        if (matrix is None) != (side is None):
            raise ValueError(f"{name} and {side_name}: give both or neither")
        if matrix is not None:
            blocks.append(as_matrix(name, matrix, columns=n))
            rows, n = blocks[-1].shape
            sides.append(as_vector(side_name, side, rows, allow_infinite=name == "A"))
            if (sides[-1] == -np.inf).any():
                raise ValueError(f"b[{sides[-1].argmin()}] is -inf")
            if (idle := sides[-1] == np.inf).any():  # they become 0 <= 1, and keep their places
                blocks[-1], sides[-1] = scale_rows(blocks[-1], 1.0 * ~idle), np.where(idle, 1.0, sides[-1])
            equal.append(np.full(rows, name == "A_eq"))
    lower, upper = _as_bounds(bounds, n)
    matrix = stack(blocks) if blocks else np.empty((0, lower.size))
    return Polyhedron(matrix, np.concatenate(sides), np.concatenate(equal), lower, upper)


def from_senses(A: Matrix, b: ArrayLike, sense: Sense, bounds: Bounds) -> tuple[Polyhedron, Array]:
    """Check ``A x (sense) b`` and the bounds. Also returns the signs by which the rows were multiplied."""
    matrix = as_matrix("A", A, check_finite=False)
    m, n = matrix.shape
    rhs = as_vector("b", b, m)
    senses = np.asarray(sense)
    if senses.shape not in ((), (m,)):
        raise ValueError(f"sense: expected one for all rows or one for each of the {m}, got shape {senses.shape}")
    equal, above, below = (np.full(m, senses == symbol) for symbol in ("==", ">=", "<="))
    if not (known := equal | above | below).all():
        place = f"[{known.argmin()}]" if senses.ndim else ""
        raise ValueError(f"sense{place}: expected '==', '<=' or '>=', got {senses.ravel().tolist()[known.argmin()]!r}")
    if bounds is None:  # it means x >= 0 to SciPy's linprog, and no bounds to its minimize
        raise ValueError("bounds: write (0, None) for x >= 0, or (None, None) for free variables")
    signs = np.where(above, -1.0, 1.0)
    matrix = scale_rows(matrix, signs) if above.any() else matrix
    region = Polyhedron(matrix, signs * rhs, equal, *_as_bounds(bounds, n))
    # A refutation takes three passes over A, so a fourth to look for NaN would show.
    if not np.isfinite(region.norms).all():
        as_matrix("A", A)
    return region, signs


def _as_bounds(bounds: Bounds, n: int | None) -> tuple[Array, Array]:
    if isinstance(bounds, optimize.Bounds):
        bounds = bounds.lb, bounds.ub
    try:
        low, high = (None, None) if bounds is None else bounds
    except (TypeError, ValueError) as error:
        raise ValueError("bounds: expected a pair (lower, upper) of numbers or vectors") from error
    if all(isinstance(side, tuple) and len(side) == 2 for side in (low, high)):
        raise ValueError("bounds: expected (lower, upper), not a pair for each variable; give each side as a list")
    lower = as_vector("bounds: lower", -np.inf if low is None else low, allow_infinite=True)
    upper = as_vector("bounds: upper", np.inf if high is None else high, allow_infinite=True)
    n = max(lower.size, upper.size) if n is None else n
    if n == 0:
        raise ValueError("the system has no variables")
    for name, side in (("lower", lower), ("upper", upper)):
        if side.size not in (1, n):
            raise ValueError(f"bounds: expected {name} of length {n}, got {side.size}")
    lower, upper = np.full(n, lower), np.full(n, upper)
    if (crossed := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        j = crossed.argmax()
        raise ValueError(f"bounds: no number lies between lower[{j}] = {lower[j]} and upper[{j}] = {upper[j]}")
    return lower, upper
