"""Cases from public collections: COCO, CUTEst and nevergrad. Each imports its package on first use."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from rtrdfo._types import Array
from rtrdfo.bench.case import Case, check_matrix

# Problems of 2 to 12 variables from the different families of S2MPJ, the Python translation of CUTEst.
CUTEST_UNCONSTRAINED = (
    *("BRKMCC", "BROWNAL", "BROWNBS", "CLIFF", "COSINE", "CRAGGLVY", "DENSCHNF", "DIXON3DQ", "EXPFIT", "FREUROTH"),
    *("GAUSSIAN", "HAIRY", "HATFLDD", "HIMMELBF", "MOREBV", "NONDQUAR", "RAT42LS", "SCHMVETT", "SINEVAL", "YFITU"),
)
CUTEST_BOUNDED = (
    *("ALLINIT", "BIGGS3", "BIGGSB1", "BRANIN", "CHENHARK", "EG1", "EXPLIN", "GENROSEB", "HATFLDB", "HIMMELP1"),
    *("HS2", "HS5", "LEVYMONT6", "LOGROS", "MCCORMCK", "NCVXBQP1", "OSLBQP", "PALMER4", "PFIT1LS", "WEEDS"),
)
CUTEST_CONSTRAINED = (
    *("CVXQP1", "GENHS28", "HONG", "HS36", "HS41", "HS49", "HS112", "HUBFIT", "LSNNODOC", "STANCMIN"),  # linear
    *("BT6", "CANTILVR", "CHACONN1", "HS18", "HS29", "HS32", "HS40", "HS60", "HS66", "HS73"),
    *("HS79", "HS93", "MADSEN", "MIFFLIN2", "TWOBARS"),
)
NEVERGRAD_FUNCTIONS = (
    *("ackley", "cigar", "deceptiveillcond", "deceptivemultimodal", "deceptivepath", "discus", "ellipsoid"),
    *("griewank", "hm", "lunacek", "rastrigin", "rosenbrock", "sphere", "stepellipsoid"),
)

# Seeds after the first move a CUTEst start by this share, or a deterministic solver would repeat one run.
_CUTEST_JITTER = 0.05


def coco(suite: str, function: int, n: int, budget: int, seed: int) -> Case:
    """A function of `bbob` or `bbob-largescale`, whose instance is the seed."""
    import cocoex

    problems = cocoex.Suite(suite, f"instances:{seed}", f"function_indices:{function} dimensions:{n}")
    problem = problems.get_problem(0)

    def fun(x: Array, _owner: object = problems) -> float:  # the problem's memory is freed with its suite
        return problem(x)

    return Case(fun, problem.initial_solution, budget=budget, bounds=Bounds(problem.lower_bounds, problem.upper_bounds))


def cutest(name: str, seed: int) -> Case:
    """A CUTEst problem, from its standard start at seed 1 and from near it otherwise."""
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    try:
        problem = s2mpj_load(name)
    except ImportError as error:
        raise ValueError(f"CUTEst, as optiprofiler ships it, has no problem {name!r}; names are like HS71") from error
    x0 = problem.x0
    if seed != 1:
        jitter = np.random.default_rng([seed, *name.encode()]).uniform(-_CUTEST_JITTER, _CUTEST_JITTER, x0.size)
        x0 = x0 + jitter * np.where(x0 == 0, 1, x0)
    kinds = [
        (problem.m_linear_eq, lambda: LinearConstraint(problem.aeq, problem.beq, problem.beq)),
        (problem.m_linear_ub, lambda: LinearConstraint(problem.aub, ub=problem.bub)),
        (problem.m_nonlinear_eq, lambda: NonlinearConstraint(problem.ceq, 0, 0)),
        (problem.m_nonlinear_ub, lambda: NonlinearConstraint(problem.cub, -np.inf, 0)),
    ]
    constraints = [build() for count, build in kinds if count]
    return Case(problem.fun, x0, bounds=Bounds(problem.xl, problem.xu), constraints=constraints)


def nevergrad(name: str, n: int, budget: int, seed: int) -> Case:
    """One of nevergrad's artificial functions, translated and rotated as in its own benchmarks."""
    from nevergrad.functions import ArtificialFunction

    check_matrix(n, n)
    function = ArtificialFunction(name, block_dimension=n, rotation=True)
    function.transform_var.random_state = np.random.RandomState([seed, *name.encode()])
    return Case(function.noisy_function, np.zeros(n), budget=budget)
