"""Membership in the span of some rows."""

from numpy.typing import ArrayLike

from rtrdfo._checks import as_matrix, as_positive, as_vector
from rtrdfo._types import Matrix, Seed
from rtrdfo.membership._fitting import fit_freely, length, unit_rows
from rtrdfo.membership._result import Membership


def in_subspace(
    point: ArrayLike, basis: Matrix, *, tol: float = 1e-8, sketch: bool | None = None, seed: Seed = None
) -> Membership:
    """Tell whether `point` is within ``tol * |point|`` of the span of the rows of `basis`, which may be dependent."""
    basis = as_matrix("basis", basis)
    target = as_vector("point", point, basis.shape[1])
    allowed = as_positive("tol", tol) * length(target)
    rows, lengths = unit_rows(basis)
    weights = fit_freely(rows, target)
    residual = target - weights @ rows
    distance = length(residual)
    if distance <= allowed:
        return Membership(True, distance, 0.0, weights / lengths, residual, None)
    return Membership(False, distance, distance, weights / lengths, residual, residual / distance)
