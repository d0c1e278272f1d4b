"""Algorithm 1 of chapter 4: project the iterate on a fresh sketch of the equations, again and again."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from rtrdfo._checks import as_count, as_positive, as_vector
from rtrdfo._types import Array, Matrix, Seed
from rtrdfo.convex._conic import ConvexSet, Restriction, data_scale
from rtrdfo.convex._system import as_system, check_projection
from rtrdfo.projections import FAMILIES, draw

_DEFAULT_ROWS = 32  # a conic solve with this many rows costs about as much as setting it up
_GUIDES = 4  # with only the last two, a dominant singular direction of A returns at every other step

Status = Literal["converged", "infeasible", "maxiter"]


@dataclass(frozen=True)
class Descent:
    """Where `sketch_and_project` ended.

    Attributes:
        x: the iterate with the least residual; None if the first sketch had no solution.
        status: "converged" and "infeasible" are proved; "maxiter" claims nothing.
        residuals: ``|Ax - b|`` after each iteration.
        certificate: if infeasible, a unit vector y with ``y @ (b - Az) > 0`` for all z in the set; else None.
    """

    x: Array | None
    status: Status
    residuals: Array
    certificate: Array | None = None

    @property
    def proved(self) -> bool:
        return self.status != "maxiter"


def sketch_and_project(
    A: Matrix,
    b: ArrayLike,
    restriction: Restriction | None = None,
    *,
    x0: ArrayLike | None = None,
    rows: int = _DEFAULT_ROWS,
    tol: float = 1e-6,
    maxiter: int = 500,
    projection: str = "gaussian",
    guided: bool = True,
    seed: Seed = None,
) -> Descent:
    """Seek an x that meets the restriction and has ``|Ax - b| <= tol * |b|``, solving only `rows` equations at a time.

    No iteration moves away from any solution. If `guided`, four rows join each sketch: the last two residuals, and the
    combinations of equations that the last two steps enforced, which keeps the next from undoing them.
    """
    A, b = as_system(A, b)
    check_projection(projection, FAMILIES)
    m, n = A.shape
    x = np.zeros(n) if x0 is None else as_vector("x0", x0, n)
    rows, maxiter = min(as_count("rows", rows), m), as_count("maxiter", maxiter)
    scale = data_scale(A, b)
    allowed = as_positive("tol", tol) * scale
    domain = None if restriction is None else ConvexSet(restriction, A)
    rng = np.random.default_rng(seed)
    guides = [b - A @ x] if guided else []
    residuals: list[float] = []
    best, least = None, np.inf
    for _ in range(maxiter):
        basis = np.linalg.qr(np.vstack([*guides, draw(projection, rows, m, rng).toarray()]).T)[0]
        image, target = basis.T @ A / scale, b @ basis / scale
        step = _project_freely(x, image, target, tol) if domain is None else domain.project(x, image, target)
        if step is None:
            # Rounding can leave a sketch with no exact solution; only one that stays beyond tol proves anything.
            x, bound, multipliers = (domain or ConvexSet(None, A)).closest(image, target, 1.0)
            if bound > tol:
                certificate = basis @ multipliers / np.linalg.norm(multipliers)
                return Descent(best, "infeasible", np.array(residuals), certificate)
        else:
            x, multipliers = step
        residual = b - A @ x
        residuals.append(float(np.linalg.norm(residual)))
        if residuals[-1] <= allowed:
            return Descent(x, "converged", np.array(residuals))
        if residuals[-1] < least:
            best, least = x, residuals[-1]
        guides = [residual, basis @ multipliers, *guides][:_GUIDES] if guided else []
    return Descent(best, "maxiter", np.array(residuals))


def _project_freely(x: Array, A: Array, b: Array, tol: float) -> tuple[Array, Array] | None:
    """`ConvexSet.project` for the whole space, in closed form."""
    inverse = np.linalg.pinv(A, rtol=1e-12)
    move = inverse @ (b - A @ x)
    return (x + move, move @ inverse) if np.linalg.norm(A @ (x + move) - b) <= tol else None
