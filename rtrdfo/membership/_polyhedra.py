"""Membership in a cone."""

from numpy.typing import ArrayLike

from rtrdfo._checks import as_matrix, as_positive, as_vector
from rtrdfo._types import Matrix, Seed
from rtrdfo.membership._fitting import fit_nonnegatively, length, normal_direction, unit_rows
from rtrdfo.membership._result import Membership


def in_cone(
    point: ArrayLike, generators: Matrix, *, tol: float = 1e-8, sketch: bool | None = None, seed: Seed = None
) -> Membership:
    """Tell whether `point` is within ``tol * |point|`` of the nonnegative combinations of the rows of `generators`."""
    generators = as_matrix("generators", generators)
    target = as_vector("point", point, generators.shape[1])
    tol = as_positive("tol", tol)
    scale = length(target) or 1.0
    rows, lengths = unit_rows(generators)
    weights = fit_nonnegatively(rows, target / scale, tol)
    residual = target - scale * weights @ rows
    distance = length(residual)
    if distance <= tol * scale:
        return Membership(True, distance, 0.0, scale * weights / lengths, residual, None)
    normal = normal_direction(rows, weights, target / scale)
    return Membership(False, distance, distance, scale * weights / lengths, residual, normal / length(normal))
