"""Random small systems whose clean form HiGHS can judge, and the disguises that must not change the answer."""

import os
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

# For a longer search, set RTRDFO_LP_CASES=1000.
SEEDS = range(int(os.environ.get("RTRDFO_LP_CASES", 25)))


class System(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    A_eq: np.ndarray
    b_eq: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def n(self):
        return self.lower.size

    @property
    def arguments(self):
        return {"A": self.A, "b": self.b, "A_eq": self.A_eq, "b_eq": self.b_eq, "bounds": (self.lower, self.upper)}

    @property
    def with_senses(self):
        """The arguments of `feasible`, with every other inequality turned around."""
        signs = self.signs
        stack = sparse.vstack if sparse.issparse(self.A) else np.vstack
        sense = [">=" if sign < 0 else "<=" for sign in signs[: self.b.size]] + ["=="] * self.b_eq.size
        A, b = sparse.diags_array(signs) @ stack([self.A, self.A_eq]), signs * np.append(self.b, self.b_eq)
        return {"A": A, "b": b, "sense": sense, "bounds": (self.lower, self.upper)}

    @property
    def signs(self):
        return np.append((-1.0) ** np.arange(self.b.size), np.ones(self.b_eq.size))

    def highs(self, cost=None):
        cost = np.zeros(self.n) if cost is None else cost
        bounds = np.column_stack([self.lower, self.upper])
        return optimize.linprog(cost, *self[:4], bounds, options={"presolve": False})

    def holds(self, x, tolerance=2e-12):
        for matrix, rhs, fold in ((self.A, self.b, np.positive), (self.A_eq, self.b_eq, np.abs)):
            scales = abs(matrix) @ (np.abs(x) + 1e-3) + np.abs(rhs)
            if (fold(matrix @ x - rhs) > tolerance * scales).any():
                return False
        return (self.lower <= x).all() and (x <= self.upper).all()

    def dual_value(self, y, cost=0.0):
        """The least of cost·x + y·(rows @ x - rhs) within the bounds."""
        above, equal = np.split(y, [self.b.size])
        assert (above >= 0).all()
        slopes = cost + above @ self.A + equal @ self.A_eq
        terms = np.abs(cost) + above @ abs(self.A) + np.abs(equal) @ abs(self.A_eq)
        used = np.abs(slopes) > 2e-12 * terms
        return slopes[used] @ np.where(slopes > 0, self.lower, self.upper)[used] - above @ self.b - equal @ self.b_eq


def random_system(rng, solvable=True, largest=8):
    """Small integers make for ties, dependent rows and degenerate vertices, with no doubt about the answer."""
    n = rng.integers(1, largest + 1)
    x = rng.integers(-3, 4, n).astype(float)
    A, A_eq = (
        rng.integers(-3, 4, (rows, n)) * (rng.random((rows, n)) < rng.uniform(0.3, 1)).astype(float)
        for rows in (rng.integers(0, 3 * n), rng.integers(0, n // 2 + 2))
    )
    b = A @ x + rng.choice([0, 0, 1, 3] if solvable else [-2, 0, 1, 3], len(A))
    room = rng.choice([0, 1, 2, 5, np.inf, np.inf], (2, n))
    return System(A, b, A_eq, A_eq @ x, x - room[0], x + room[1])


def disguise(system, rng, split=True):
    """The same set, to rounding, as a careless user might write it."""
    A, b, A_eq, b_eq, lower, upper = system
    n = system.n
    if rng.random() < 0.5:
        mix = rng.standard_normal((2, b_eq.size))
        A_eq, b_eq = np.vstack([A_eq, A_eq, mix @ A_eq]), np.concatenate([b_eq, b_eq, mix @ b_eq])
    if split and rng.random() < 0.4:
        A, b = np.vstack([A, A_eq, -A_eq]), np.concatenate([b, b_eq, -b_eq])
        A_eq, b_eq = A_eq[:0], b_eq[:0]
    if rng.random() < 0.5:
        A, b = np.vstack([A, np.zeros((2, n)), np.ones(n)]), np.append(b, [0, 1, 1e30])
        A_eq, b_eq = np.vstack([A_eq, np.zeros(n)]), np.append(b_eq, 0)
    if rng.random() < 0.5:
        above, equal = (10.0 ** rng.uniform(-8, 8, side.size) for side in (b, b_eq))
        A, b, A_eq, b_eq = A * above[:, None], b * above, A_eq * equal[:, None], b_eq * equal
    if rng.random() < 0.5:
        lower, upper = np.maximum(lower, -1e30), np.minimum(upper, 1e30)
    if rng.random() < 0.3:
        A, A_eq = sparse.csr_array(A), sparse.coo_array(A_eq)
    return System(A, b, A_eq, b_eq, lower, upper)
