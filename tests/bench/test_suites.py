import pickle

import numpy as np
import pytest
from scipy import optimize

from rtrdfo.bench import families
from rtrdfo.bench.extra import is_installed
from rtrdfo.bench.functions import CLASSICS
from rtrdfo.bench.plan import make_plan
from rtrdfo.bench.solvers import SOLVERS
from rtrdfo.bench.suites import SUITES, family_suite


def needing(modules):
    return pytest.mark.skipif(not is_installed(modules), reason="needs the bench extra")


@pytest.mark.parametrize(
    "suite", [pytest.param(s, id=s.name, marks=needing(s.modules)) for s in SUITES.values() if not s.recipes]
)
def test_the_seed_alone_decides_each_case(suite):
    def value(case):
        return case.fun(np.clip(case.x0 + 0.01, case.lower, case.upper))

    builders = pickle.loads(pickle.dumps(suite)).cases.values()
    values = np.array([[value(build(seed)) for seed in (2, 2, 3)] for build in builders])
    assert np.isfinite(values).all()
    assert (values[:, 0] == values[:, 1]).all()
    assert np.mean(values[:, 0] != values[:, 2]) > 0.9
    if any(build(1).constraints for build in builders):
        assert all(SOLVERS[peer].takes_constraints for peer in suite.peers)


@pytest.mark.parametrize("n", [5, 6, 8])
@pytest.mark.parametrize("name", CLASSICS)
def test_every_variable_matters_and_the_stated_minimum_is_met(name, n):
    fun, start, minimum = CLASSICS[name]
    x = np.linspace(0.3, 0.9, n)
    assert all(fun(x + 0.1 * step) != fun(x) for step in np.eye(n))
    if minimum is not None:
        least = min(optimize.minimize(fun, x0).fun for x0 in (x, np.full(n, abs(start))))
        assert least == pytest.approx(minimum, abs=1e-5)


def test_a_rotation_keeps_the_spectrum_and_fills_the_hessian():
    def hessian(form):
        case = families.smooth("schwefel", 12, form, 1, seed=1)
        f, x, unit = case.fun, case.x0, np.eye(12)
        return np.array([[f(x + u + v) - f(x + u) - f(x + v) + f(x) for u in unit] for v in unit])

    plain, rotated = hessian("sparse"), hessian("rotated")
    assert np.linalg.eigvalsh(rotated) == pytest.approx(np.linalg.eigvalsh(plain))
    assert not np.allclose(np.sort(np.diag(rotated)), np.sort(np.diag(plain)))


def test_a_hidden_function_has_its_rank():
    case = families.hidden("schwefel", 30, 4, 0.0, 1, seed=1)
    points = np.random.default_rng(0).standard_normal((10, 30))
    gradients = [[case.fun(x + step) - case.fun(x - step) for step in np.eye(30)] for x in points]
    assert np.linalg.matrix_rank(gradients, tol=1e-8) == 4


@pytest.mark.parametrize("noise", ["additive", "relative"])
def test_noise_has_its_stated_size(noise):
    case = families.noisy("schwefel", 8, noise, 0.01, 1, seed=1)
    x = case.x0 + 5
    values = [case.fun(x) for _ in range(2000)]
    assert np.mean(values) == pytest.approx(case.true_fun(x), rel=0.01)
    assert np.std(values) == pytest.approx(0.01 * case.true_fun(x if noise == "relative" else case.x0), rel=0.1)


def test_walled_cases_start_feasible():
    assert all((case := build(1)).is_feasible(case.x0) for build in SUITES["linear32"].cases.values())


def test_a_family_takes_any_sizes():
    suite = family_suite("smooth", "50, 7")
    assert [suite.cases[name](1).x0.size for name in ("wood-rotated-7", "wood-rotated-50")] == [7, 50]
    assert "COBYQA" not in suite.peers
    assert "COBYQA" in family_suite("smooth", "7").peers


@needing(["optiprofiler"])
def test_any_cutest_problem_can_be_named():
    suite = family_suite("cutest", "HS71")
    case = suite.cases["HS71"](1)
    assert (case.x0.tolist(), case.fun(case.x0), case.violation(case.x0)) == ([1, 5, 5, 1], 16, 12)
    assert "SLSQP" in suite.peers
    with pytest.raises(ValueError, match="no problem 'NOSUCH'"):
        family_suite("cutest", "NOSUCH")


def test_a_plan_gives_all_solvers_the_same_cases_seed_by_seed():
    jobs = make_plan(["quick", "quick"], ["slsqp", "rtrdfo", "SLSQP"], ["*-12"], seeds=2).jobs
    cases = ("liarwhd-12", "raydan-12", "wood-12")
    expected = [("quick", case, seed, solver) for seed in (1, 2) for case in cases for solver in ("SLSQP", "rtrdfo")]
    assert [job.key for job in jobs] == expected
