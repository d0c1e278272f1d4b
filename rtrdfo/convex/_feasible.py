"""Whether a convex set holds an x with ``|Ax - b| <= delta``."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from rtrdfo._checks import as_positive, as_probability
from rtrdfo._types import Array, Matrix, Seed
from rtrdfo.convex._conic import ConvexSet, Restriction, data_scale
from rtrdfo.convex._least_squares import sketch_pays, sketched_fit
from rtrdfo.convex._system import System, as_system, compress
from rtrdfo.convex._width import unrestricted_rows
from rtrdfo.projections import sketch_generator

_FIRST_ROWS = 4
_LAST_SHARE = 0.25  # of the rows of the direct solve: all the sketches together then cost a fraction of it
_SKETCH_FROM_ROWS = 100  # a direct solve with fewer rows is too quick to beat; see benchmarks/results/convex.md
_NOISY_TOLERANCE = 0.1  # a delta this share above the least residual is met by one sketched fit,
_NOISY_RETRY = 0.01  # but for this chance, which costs only time


@dataclass(frozen=True)
class Verdict:
    """The answer of `feasible`, which is wrong with probability at most `failure` (0 when proved).

    Attributes:
        x: a point of the set; the proof of a yes.
        residual: ``|Ax - b|`` at that point, in the full space.
        lower_bound: no point of the set has a smaller residual.
        certificate: the proof of a no: a unit vector y with ``y @ (b - Az) >= lower_bound`` for all z in the set, to
            the accuracy of the conic solver. None for a yes, and for a no that is only probable.
        rows: the size of the sketch that settled the question, or None if it was solved directly.
    """

    feasible: bool
    x: Array
    residual: float
    lower_bound: float
    certificate: Array | None
    rows: int | None
    failure: float = 0.0

    @property
    def proved(self) -> bool:
        return not self.failure

    def __bool__(self) -> bool:
        return self.feasible


def feasible(
    A: Matrix,
    b: ArrayLike,
    restriction: Restriction | None = None,
    *,
    delta: float = 0.0,
    tol: float = 1e-6,
    failure: float | None = None,
    sketch: bool | None = None,
    seed: Seed = None,
) -> Verdict:
    """Tell whether some x that meets the restriction has ``|Ax - b| <= delta + tol * |b|``.

    Where b is 0, the length of a typical column of A stands in for ``|b|``.
    Every verdict is proved unless `failure` allows a no that is wrong with that probability, which is quicker for a
    tall noisy system. `sketch` forces or forbids trying sketches first, which by default is done where it pays.
    """
    A, b = as_system(A, b)
    delta, tol = as_positive("delta", delta, allow_zero=True), as_positive("tol", tol)
    failure = None if failure is None else as_probability("failure", failure)
    question = _Question(A, b, ConvexSet(restriction, A), delta, tol)
    for verdict in _sketched_verdicts(question, failure, sketch, sketch_generator(seed)):
        if verdict.feasible or verdict.lower_bound > question.allowed:
            return verdict
    verdict = question.ask(compress(A, b), None)
    if not verdict.feasible and verdict.lower_bound <= delta:
        raise np.linalg.LinAlgError(
            f"the least residual lies between {verdict.lower_bound:.3g} and {verdict.residual:.3g}, and the conic"
            f" solver cannot place it more closely; raise tol above {tol:g}"
        )
    return verdict


class _Question:
    def __init__(self, A: Matrix, b: Array, domain: ConvexSet, delta: float, tol: float) -> None:
        self.A, self.b, self.domain, self.delta = A, b, domain, delta
        self.scale = data_scale(A, b)
        self.allowed = delta + tol * self.scale

    def ask(self, system: System, rows: int | None) -> Verdict:
        """Solve on rows that never lengthen a residual, so that their lower bound holds for the full system."""
        x, bound, normal = self.domain.closest(system.A, system.b, self.scale)
        residual = float(np.linalg.norm(self.A @ x - self.b))
        if residual <= self.allowed:
            return Verdict(True, x, residual, min(bound, residual), None, rows)
        certificate = system.lift(normal)
        return Verdict(False, x, residual, bound, certificate / (np.linalg.norm(certificate) or 1.0), rows)


def _sketched_verdicts(
    question: _Question, failure: float | None, sketch: bool | None, rng: np.random.Generator
) -> Iterator[Verdict]:
    """Ever more costly attempts. A no among them counts only if its lower bound rules out every x."""
    A, (m, n) = question.A, question.A.shape
    if question.delta:
        rows = unrestricted_rows(n, _NOISY_TOLERANCE, _NOISY_RETRY)
        if rows + 4 < m and (sketch_pays(A, rows, "sparse") if sketch is None else sketch):
            yield _fit_once(question, rows, failure, rng)
    # Sketched rows and their basis are dense, so a sparse system counts for less than its shape.
    direct_rows = min(m, n) if sketch else A.size / max(m, n)
    if sketch or (sketch is None and direct_rows >= _SKETCH_FROM_ROWS):
        yield from _grow(question, min(m, max(2 * _FIRST_ROWS, int(_LAST_SHARE * direct_rows))), rng)


def _fit_once(question: _Question, rows: int, failure: float | None, rng: np.random.Generator) -> Verdict:
    """Try sketched least squares, whose lower bound is only probable, and so is dropped unless `failure` allows it."""
    fit = sketched_fit(question.A, question.b, question.domain, rows, "sparse", failure or _NOISY_RETRY, rng)
    fits = fit.residual <= question.allowed
    if fits or failure is None:
        return Verdict(fits, fit.x, fit.residual, 0.0, None, fit.rows)
    return Verdict(False, fit.x, fit.residual, fit.lower_bound, None, fit.rows, failure)


def _grow(question: _Question, most_rows: int, rng: np.random.Generator) -> Iterator[Verdict]:
    """Solve in a growing orthonormal sketch.

    The last residual joins it, which soon exposes an infeasible system. So do random rows, which pin down a solution
    once they outnumber the squared width of its tangent cone.
    """
    A, b = question.A, question.b
    basis = np.empty((len(b), 0))
    residual, rows = b, min(_FIRST_ROWS, most_rows)
    while rows <= most_rows:
        fresh = rng.standard_normal((len(b), rows - basis.shape[1] - 1))
        basis = linalg.qr(np.column_stack([basis, residual, fresh]), mode="economic", check_finite=False)[0]
        verdict = question.ask(System(basis.T @ A, b @ basis, basis.dot), rows)
        yield verdict
        residual, rows = b - A @ verdict.x, 2 * rows
