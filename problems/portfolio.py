"""Choose a portfolio: 40 weights on the simplex, with a cap on each of five sectors.

The monthly returns are simulated, from a market factor, sector factors and heavy-tailed noise. The problem is convex,
so cvxpy, which is given the formula, provides the exact answer.
"""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

import rtrdfo

ASSETS, SECTORS, MONTHS = 40, 5, 600
SECTOR_CAP = 0.25
RISK_AVERSION = 20.0
IN_SECTOR = np.repeat(np.eye(SECTORS), ASSETS // SECTORS, axis=1)


def simulate_returns(seed):
    rng = np.random.default_rng(seed)
    market = 0.03 * rng.standard_t(5, (MONTHS, 1)) * rng.uniform(0.5, 1.5, ASSETS)
    sectors = 0.02 * rng.standard_t(5, (MONTHS, SECTORS)) @ IN_SECTOR
    own = rng.standard_t(5, (MONTHS, ASSETS)) * rng.uniform(0.03, 0.08, ASSETS)
    return rng.uniform(0.004, 0.012, ASSETS) + market + sectors + own


RETURNS = simulate_returns(seed=0)


def cost(weights):
    """A charge for the months with a loss, less the mean return; in percent a month."""
    if weights.min() < 0 or abs(weights.sum() - 1) > 1e-8:
        raise ValueError("these weights are not a portfolio")  # rtrdfo never evaluates such a point
    monthly = RETURNS @ weights
    return 100 * (RISK_AVERSION * np.mean(np.minimum(monthly, 0) ** 2) - monthly.mean())


def exact_minimum():
    import cvxpy as cp

    weights = cp.Variable(ASSETS, nonneg=True)
    monthly = RETURNS @ weights
    objective = 100 * (RISK_AVERSION * cp.sum_squares(cp.neg(monthly)) - cp.sum(monthly)) / MONTHS
    constraints = [cp.sum(weights) == 1, IN_SECTOR @ weights <= SECTOR_CAP]
    return cp.Problem(cp.Minimize(objective), constraints).solve(solver=cp.CLARABEL)


def solve(**options):
    return rtrdfo.minimize(
        cost,
        np.full(ASSETS, 1 / ASSETS),
        bounds=Bounds(0, 1),
        constraints=[LinearConstraint(np.ones(ASSETS), 1, 1), LinearConstraint(IN_SECTOR, ub=SECTOR_CAP)],
        maxfev=2000,
        seed=0,
        **options,
    )


if __name__ == "__main__":
    result = solve(progress=True)
    print(f"cost {result.fun:.6f} after {result.nfev} evaluations; cvxpy finds {exact_minimum():.6f}")
    print("weight of each sector:", (IN_SECTOR @ result.x).round(4))
