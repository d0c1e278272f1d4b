"""Random subproblems, and checks of a step that share no code with the solver."""

import warnings
from dataclasses import dataclass, replace

import cvxpy
import numpy as np
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import Bounds, minimize_scalar
from scipy.sparse.linalg import aslinearoperator

from rtrdfo.subproblem import DiagonalPlusLowRank, solve

CONVEX = ("linear", "convex", "ill-conditioned", "singular")
FORMS = ("dense", "sparse", "structured", "operator")


@dataclass
class Case:
    c: np.ndarray
    Q: DiagonalPlusLowRank
    A: np.ndarray
    b: np.ndarray
    A_eq: np.ndarray
    b_eq: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    radius: float = 1.0

    @property
    def scale(self):
        return np.linalg.norm(self.c) * self.radius

    def solve(self, form="structured", **options):
        rows = sparse.csr_array if form == "sparse" else np.asarray
        Q = self.Q if form == "structured" else rows(self.Q.toarray())
        Q = aslinearoperator(Q) if form == "operator" else Q
        others = {"A_eq": rows(self.A_eq), "b_eq": self.b_eq, "bounds": Bounds(self.lower, self.upper), "seed": 0}
        return solve(self.c, Q, rows(self.A), self.b, radius=self.radius, **(others | options))

    def without_constraints(self):
        free = np.full(len(self.c), np.inf)
        return replace(self, A=self.A[:0], b=self.b[:0], A_eq=self.A[:0], b_eq=self.b[:0], lower=-free, upper=free)

    def in_units(self, length, slope):
        Q = replace(self.Q, diagonal=self.Q.diagonal * slope / length, core=self.Q.core * slope / length)
        lengths = {name: getattr(self, name) * length for name in ("b", "b_eq", "lower", "upper", "radius")}
        return replace(self, c=self.c * slope, Q=Q, **lengths)


def random_model(rng, n, kind):
    k = int(rng.integers(1, 8))
    diagonal, core = {
        "linear": (np.zeros(n), np.zeros(k)),
        "convex": (rng.uniform(0.1, 2, n), rng.uniform(0, 5, k)),
        "ill-conditioned": (10 ** rng.uniform(-5, 3, n), 10 ** rng.uniform(0, 5, k)),
        "singular": (np.maximum(rng.normal(size=n), 0) * rng.integers(2), rng.uniform(0, 5, k)),
        "indefinite": (rng.uniform(-rng.integers(2), 2, n), np.append(rng.normal(size=k - 1), -5)),
    }[kind]
    return DiagonalPlusLowRank(diagonal, rng.normal(size=(k, n)) / np.sqrt(n), np.diag(core))


def secant_model(rng, n, pairs, condition):
    """BFGS updates of a rough diagonal, toward a Hessian with about this condition number."""
    scales, coupling = np.geomspace(1, condition, n), rng.normal(size=(3, n)) * np.sqrt(condition / n)
    Q = DiagonalPlusLowRank.from_diagonal(scales * 10 ** rng.uniform(-0.5, 0.5, n))
    for s in rng.normal(size=(pairs, n)):
        old, new = Q @ s, scales * s + coupling @ s @ coupling
        core = np.diag([*Q.core.diagonal(), -1 / (s @ old), 1 / (s @ new)])
        Q = DiagonalPlusLowRank(Q.diagonal, np.vstack([Q.factors, old, new]), core)
    return Q


def random_case(seed, n, kind):
    """A feasible case, often with a degenerate vertex, repeated or opposed rows, and 0 outside the set."""
    rng = np.random.default_rng(seed)
    inside = rng.normal(size=n)
    inside *= rng.uniform(0, 0.9) / np.linalg.norm(inside) * (rng.random() < 0.3)

    A = rng.normal(size=(rng.integers(2 * n) * (rng.random() < 0.8), n))
    A = np.round(A) if rng.random() < 0.3 else A
    slack = rng.random(len(A)) * (rng.random(len(A)) < rng.choice([0, 0.5, 1]))
    if len(A) and rng.random() < 0.2:
        slack[0] = 0
        A, slack = np.vstack([A, -A[0], 1e8 * A[-1], np.zeros(n)]), np.append(slack, [0, 1e8 * slack[-1], 0])

    A_eq = rng.normal(size=(rng.integers(1, n + 1) * (rng.random() < 0.3), n))
    A_eq = np.vstack([A_eq, 2 * A_eq[:1]])
    reach = rng.choice([0, 0.1, 1, np.inf, np.inf], (2, n)) / np.sqrt(n) + rng.choice([0, np.inf])
    c = rng.normal(size=n) * 10 ** rng.uniform(-3, 1)
    Q = random_model(rng, n, kind)
    return Case(c, Q, A, A @ inside + slack, A_eq, A_eq @ inside, inside - reach[0], inside + reach[1])


def optimum(case):
    """The optimum of a convex case by cvxpy, or infinity if the set is empty."""
    x = cvxpy.Variable(len(case.c))
    norms = np.maximum(np.linalg.norm(case.A, axis=1), 1)
    lower, upper = np.maximum(case.lower, -case.radius), np.minimum(case.upper, case.radius)
    constraints = [cvxpy.norm(x) <= case.radius, x >= lower, x <= upper]
    constraints += [case.A / norms[:, None] @ x <= case.b / norms] if len(case.b) else []
    constraints += [case.A_eq @ x == case.b_eq] if len(case.b_eq) else []
    model = case.c @ x + cvxpy.quad_form(x, cvxpy.psd_wrap(case.Q.toarray()))
    with warnings.catch_warnings(action="ignore"):
        return cvxpy.Problem(cvxpy.Minimize(model), constraints).solve(solver=cvxpy.CLARABEL)


def assert_feasible(case, step):
    x, tolerance = step.x, 1.01e-12 * case.radius
    assert step.status in ("optimal", "feasible")
    assert np.all((case.lower <= x) & (x <= case.upper))
    assert np.linalg.norm(x) <= case.radius + tolerance
    assert np.all(case.A @ x - case.b <= tolerance * np.linalg.norm(case.A, axis=1))
    assert np.all(abs(case.A_eq @ x - case.b_eq) <= tolerance * np.linalg.norm(case.A_eq, axis=1))
    assert np.isclose(step.value, x @ (case.Q @ x) + case.c @ x, rtol=1e-6, atol=1e-12 * case.scale)


def weighted_constraints(case, step):
    """The slope and the constant of the sum of the constraints, each times its multiplier."""
    assert np.all(step.multipliers >= 0)
    held = step.bound_multipliers != 0
    sides = np.where(step.bound_multipliers > 0, case.upper, case.lower)[held]
    slope = step.multipliers @ case.A + step.eq_multipliers @ case.A_eq + step.bound_multipliers
    return slope, -(step.multipliers @ case.b + step.eq_multipliers @ case.b_eq + step.bound_multipliers[held] @ sides)


def dual_value(case, step, within_equalities=False):
    """The least value of the Lagrangian in the ball, by a search over the ball's own multiplier."""
    slope, constant = weighted_constraints(case, step)
    Q, slope, room = case.Q.toarray(), case.c + slope, case.radius**2
    if within_equalities and len(case.b_eq):
        origin, basis = np.linalg.lstsq(case.A_eq, case.b_eq)[0], null_space(case.A_eq)
        constant, room = constant + origin @ (Q @ origin + slope), room - origin @ origin
        Q, slope = basis.T @ Q @ basis, (slope + 2 * Q @ origin) @ basis
    eigenvalues, vectors = np.linalg.eigh(Q)
    squares = (slope @ vectors) ** 2
    least = -eigenvalues.min(initial=0)

    def negated_dual(exponent):
        extra = 10**exponent * case.scale / case.radius**2
        return (squares / (eigenvalues + least + extra)).sum() / 4 + (least + extra) * room

    return constant - minimize_scalar(negated_dual, bounds=(-16, 12), options={"xatol": 1e-9}).fun


def assert_proved_empty(case, step):
    assert (step.status, step.value, step.lower_bound) == ("infeasible", np.inf, np.inf)
    slope, constant = weighted_constraints(case, step)
    assert constant - case.radius * np.linalg.norm(slope) > 0
