"""The least ``|r + J s|`` within a ball, as in Moré, *The Levenberg-Marquardt algorithm: implementation and theory*."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg, splu

from rtrdfo._types import Array, Matrix
from rtrdfo.search.local.linearization import Jacobian
from rtrdfo.search.local.state import norm

MIN_SINGULAR_VALUE = 1e-12  # of the largest: a smaller one is rounding
MAX_SVD_SIZE = 20  # variables up to which the singular values cost little more than a Cholesky factor
MIN_INVERSE_CONDITION = 1e-11  # of J'J: five digits of a step are left
MIN_DAMPING = 1e-13  # of the largest diagonal entry of J'J, which may be singular
RADIUS_TOLERANCE = 0.05  # a step within this share of the radius is on it
MAX_CG_ITERATIONS = 150  # a sparse matrix that needs more is factored, if its factors fit
MAX_FILL = 30_000_000  # entries of those, or 400 MB. The graphs that fill more are the well conditioned ones


class LevenbergMarquardt:
    """Factors J once, for any residuals and radius."""

    def __init__(self, jacobian: Jacobian) -> None:
        self._jacobian = jacobian
        if jacobian.is_sparse:
            self._normal = sparse.csc_array(jacobian.matrix.T @ jacobian.matrix)
            self._diagonal = jacobian.column_lengths() ** 2
            self._damping = 0.0
            self._solvers = dict[float, Callable[[Array], Array]]()
            self._factors_pay: bool | None = None
        else:
            self._gram = None if jacobian.matrix is None else _well_conditioned_gram(jacobian.matrix)

    @cached_property
    def _singular(self) -> tuple[Array, Array, Array]:
        jacobian = self._jacobian
        matrix = jacobian.left if jacobian.matrix is None else jacobian.matrix
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        values = np.where(values > MIN_SINGULAR_VALUE * values.max(initial=0.0), values, 0.0)
        return left, values, right @ jacobian.right if jacobian.matrix is None else right

    def step(self, residuals: Array, radius: float) -> Array:
        if self._jacobian.is_sparse:
            descent = -self._jacobian.rmatvec(residuals)
            least = MIN_DAMPING * float(self._diagonal.max())
            if not (least and descent.any()):
                return np.zeros(descent.size)
            step, self._damping = _fit_to_ball(
                lambda damping: self._solve(descent, damping), radius, least, norm(descent) / radius, self._damping
            )
            return step
        if (gram := self._gram) is not None and (descent := -self._jacobian.rmatvec(residuals)).any():
            eye = np.eye(len(gram))
            most = norm(descent) / radius
            return _fit_to_ball(lambda damping: lapack.dposv(gram + damping * eye, descent)[1], radius, 0.0, most, 0.0)[
                0
            ]
        left, values, right = self._singular
        descent = -values * (residuals @ left)
        squares = values**2
        if not descent.any():
            return np.zeros(right.shape[1])
        step, _ = _fit_to_ball(
            lambda damping: descent / np.where(squares > 0, squares + damping, 1.0),
            radius,
            0.0,
            norm(descent) / radius,
            0.0,
        )
        return step @ right

    def precondition(self, vectors: Array) -> Array:
        """Each row times the inverse of the sparse J'J, as damped for the last step."""
        damping = max(self._damping, MIN_DAMPING * float(self._diagonal.max()))
        return np.array([self._solve(vector, damping) for vector in vectors])

    def soften(self, vectors: Array, share: float) -> Array:
        """Each row without its parts along which J'J has well over this share of its largest curvature."""
        if self._jacobian.is_sparse:
            damping = share * float(self._diagonal.max())
            return np.array([damping * self._solve(vector, damping) for vector in vectors]) if damping else vectors
        _, values, right = self._singular
        squares = values**2
        stiff = squares / (squares + share * squares.max(initial=0.0) + 1e-300)
        return vectors - (vectors @ right.T * stiff) @ right

    def _solve(self, side: Array, damping: float) -> Array:
        jacobian = self._jacobian
        n = side.size
        if not self._factors_pay:
            product = LinearOperator((n, n), lambda x: jacobian.rmatvec(jacobian @ x) + damping * x, dtype=float)
            scaling = sparse.diags_array(1 / (self._diagonal + damping))
            step, is_short = cg(
                product,
                side,
                rtol=1e-9,
                maxiter=MAX_CG_ITERATIONS if self._factors_pay is None else 10 * MAX_CG_ITERATIONS,
                M=scaling,
            )
            if not is_short or self._factors_pay is not None:
                return step
            self._factors_pay = _envelope(self._normal) <= MAX_FILL
            return self._solve(side, damping)
        if damping not in self._solvers:
            self._solvers = {damping: self._factor(damping)}
        return self._solvers[damping](side)

    def _factor(self, damping: float) -> Callable[[Array], Array]:
        jacobian = self._jacobian
        # The rows of low rank are added by Woodbury's formula, which needs the rest to be well away from singular.
        damping = max(damping, np.sqrt(MIN_DAMPING) ** 1.5 * float(self._diagonal.max()) * bool(len(jacobian.right)))
        shifted = self._normal + damping * sparse.eye_array(self._diagonal.size, format="csc")
        solve = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}).solve
        if not len(jacobian.right):
            return solve
        rows = np.linalg.qr(jacobian.left[jacobian.left.any(axis=1)], mode="r") @ jacobian.right
        solved = solve(rows.T)
        core = linalg.lu_factor(np.eye(len(rows)) + rows @ solved)
        return lambda side: (x := solve(side)) - solved @ linalg.lu_solve(core, rows @ x)


def _well_conditioned_gram(matrix: Array) -> Array | None:
    """J'J, where its factors are far cheaper than the singular values of J and keep enough digits."""
    if not MAX_SVD_SIZE < matrix.shape[1] <= len(matrix):
        return None
    gram = matrix.T @ matrix
    factor, has_failed = lapack.dpotrf(gram)
    return (
        None if has_failed or lapack.dpocon(factor, np.abs(gram).sum(axis=0).max())[0] < MIN_INVERSE_CONDITION else gram
    )


def _fit_to_ball(
    solve: Callable[[float], Array], radius: float, low: float, high: float, guess: float
) -> tuple[Array, float]:
    """The step with the least damping that keeps it in the ball. Its inverse length is nearly linear in the damping."""
    known: list[tuple[float, float]] = []
    damping = max(guess, low)
    least = low
    for _ in range(40):
        step = solve(damping)
        length = norm(step)
        if abs(length - radius) <= RADIUS_TOLERANCE * radius or (length < radius and damping <= least):
            break
        low, high = (damping, high) if length > radius else (low, damping)
        known.append((damping, 1 / length))
        damping = least if length < radius and low == least and all(each > least for each, _ in known) else -1.0
        if damping < 0 and len(known) > 1:
            (a, p), (b, q) = known[-2:]
            with suppress(ZeroDivisionError):
                damping = b + (1 / radius - q) * (b - a) / (q - p)
            damping = damping if low < damping < high and len(known) % 3 else -1.0
        if damping < 0:
            damping = max(np.sqrt(low * high), 1e-3 * high)
    return step * min(1.0, radius / length), damping


def _envelope(normal: Matrix) -> int:
    """A bound on the entries of a Cholesky factor. Columns shared by many rows go last, where each adds one row."""
    n = normal.shape[0]
    counts = np.diff(normal.indptr)
    kept = np.flatnonzero(counts <= 10 * np.sqrt(n))
    graph = sparse.csr_array(normal[kept][:, kept] + sparse.eye_array(kept.size))
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    graph = sparse.csr_array(graph[order][:, order])
    firsts = np.minimum.reduceat(graph.indices, graph.indptr[:-1]) if kept.size else np.empty(0, int)
    return int(np.sum(np.arange(kept.size) - firsts)) + (n - kept.size) * n
