import math
from contextlib import suppress

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from rtrdfo.bench import Case
from rtrdfo.bench.extra import is_installed
from rtrdfo.bench.referee import Referee, Whistle
from rtrdfo.bench.solvers import SOLVERS, find_solver

pytestmark = pytest.mark.filterwarnings("ignore")

MIXED_BOUNDS = [(0, None), (2, 2), (None, 0.5), (None, None), (-3, 3)]
LEAST = 1.25  # at (1, 2, 0.5, 1, 1)


def bowl(x):
    return float(np.sum((x - 1) ** 2))


def solve(name, case, seed=1):
    if not is_installed(SOLVERS.get(name, SOLVERS["NGOpt"]).modules):
        pytest.skip("needs the bench extra")
    tallies = []
    referee = Referee(case, case.fun(case.x0), math.inf, tallies.append)
    with suppress(Whistle):
        find_solver(name).solve(referee.watched_case(), seed)
    referee.close()
    return tallies[-1]


@pytest.mark.parametrize("name", [*SOLVERS, "OnePlusOne"])
def test_every_solver_makes_progress_within_any_kind_of_bounds(name):
    case = Case.fit(lambda x: 2**0.5 * (x - 1), [0, 2, -1, -1, -2], bounds=MIXED_BOUNDS, budget=80)
    tally = solve(name, case)
    assert tally.evaluations <= 80
    assert LEAST - 1e-5 <= tally.best < LEAST + 0.25 * (bowl(case.x0) - LEAST)
    assert tally.infeasible == 0 or name == "COBYLA"  # which treats bounds as any other constraint


@pytest.mark.parametrize("name", ["rtrdfo", "COBYQA", "COBYLA", "SLSQP", "OnePlusOne"])
def test_constraints_reach_the_solvers_that_take_them(name):
    case = Case(bowl, [-2, -2], constraints=LinearConstraint([1, 1], ub=0), budget=150 if name == "OnePlusOne" else 30)
    assert solve(name, case).best == pytest.approx(2, abs=0.5 if name == "OnePlusOne" else 1e-3)


@pytest.mark.parametrize("name", ["CMA-ES", "OnePlusOne"])
def test_the_seed_decides_a_run(name):
    first, again, other = (solve(name, Case(bowl, np.zeros(30), budget=45), seed).best for seed in (1, 1, 2))
    assert first == again != other


def test_only_solvers_that_can_use_the_residuals_are_given_them():
    rows = np.random.default_rng(0).standard_normal((30, 20))
    case = Case.fit(lambda x: rows @ (x - 1), np.zeros(20), budget=40)
    assert solve("rtrdfo", case).best < 1e-10 < 1 < solve("rtrdfo-plain", case).best


def test_an_unknown_solver_is_refused():
    with pytest.raises((ValueError, ImportError), match="'Nelder' is none of rtrdfo"):
        find_solver("Nelder")
