"""Faults that showed only where two options met."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, linprog

from rtrdfo import CheckpointError, Choice, Integer, Optimizer, Real, Status, least_squares, minimize
from rtrdfo.run.problem import choices
from rtrdfo.search.problem.lattice import Lattice
from rtrdfo.search.problem.polyhedron import Polyhedron


def sphere(x):
    return float(np.sum((x - 1) ** 2))


def repeats(result):
    return result.nfev - len(np.unique(result.history.x, axis=0))


def count_calls(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(args) or original(*args))
    return calls


class TestATargetUnderNoise:
    @pytest.mark.parametrize(
        "options", [{}, {"integrality": [1, 0, 0], "bounds": [(-3, 3)] * 3}], ids=["reals", "mixed"]
    )
    @pytest.mark.parametrize("seed", range(5))
    def test_is_not_reached_by_a_lucky_value(self, seed, options):
        rng = np.random.default_rng(seed)
        result = minimize(
            lambda x: 1 + x @ x + rng.normal(), np.ones(3), noisy=True, target=0, maxfev=200, seed=seed, **options
        )
        assert result.history.fun.min() < 0 and result.status is not Status.TARGET

    @pytest.mark.parametrize("level", [0.0, 0.1])
    def test_is_reached_by_the_true_value(self, level):
        rng = np.random.default_rng(0)
        result = minimize(lambda x: sphere(x) + rng.normal(0, level), np.zeros(3), noisy=True, target=1, seed=0)
        assert result.status is Status.TARGET and sphere(result.x) <= 1 and result.nfev < 150


def test_a_start_that_fails_at_the_minimum_beside_an_array_of_limits():
    def simulate(x):
        return {"cost": x.sum(), "stress": x**2} if x.any() else np.nan

    limits = {"stress": (None, np.ones(3))}
    result = minimize(simulate, np.zeros(3), bounds=[(0, 2)] * 3, objective="cost", limits=limits, maxfev=300, seed=0)
    assert result.feasible and 0 < result.fun < 1e-3


@pytest.mark.parametrize("options", [{"x0": None}, {"x0": np.zeros(3), "integrality": [1, 0, 0]}], ids=["box", "mixed"])
def test_undeclared_noise_is_named(options):
    rng = np.random.default_rng(0)
    result = minimize(lambda x: sphere(x) + rng.normal(0, 0.01), bounds=[(-3, 3)] * 3, maxfev=400, seed=0, **options)
    assert "consider noisy=True" in result.message


def test_exact_values_that_are_declared_noisy_give_their_minimum():
    result = minimize(sphere, bounds=[(-3, 3)] * 3, noisy=True, maxfev=400, seed=0)
    assert result.x == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_an_equality_over_variables_of_very_different_sizes(seed, monkeypatch):
    rng, sizes = np.random.default_rng(seed), np.array([1e3, 1, 1e-3, 1, 1, 1])
    A, b, repairs = (
        rng.standard_normal((12, 6)),
        rng.standard_normal(12),
        count_calls(monkeypatch, Polyhedron, "project"),
    )
    row, x0 = LinearConstraint(1 / sizes, 1, 1), [0, 0.2, 0, 0.3, 0.1, 0.4]
    result = minimize(lambda x: np.abs(A @ (x / sizes) - b).sum(), x0, constraints=row, restarts=False, seed=seed)
    terms, is_slack = result.history.x / sizes, np.arange(18) >= 6
    assert (np.abs(terms.sum(axis=1) - 1) <= 1e-12 * np.abs(terms).sum(axis=1)).all() and not repairs
    rows = np.block([[A, -np.eye(12)], [-A, -np.eye(12)]])
    assert result.fun == pytest.approx(linprog(is_slack, rows, [*b, *-b], [~is_slack], [1], (None, None)).fun, abs=1e-4)


@pytest.mark.parametrize(
    ("fun", "variable"),
    [
        (lambda x: (x - 2) ** 2 if x <= 0.7 else np.nan, Real(-3, 3, start=0)),
        (np.log, Real(25, 9000, log=True)),
        (lambda x: round((x - 2) ** 2, 3), Real(-3, 3, start=0)),
        (lambda x: abs(x - 0.3), Real(None, None, start=0)),
    ],
    ids=["failures", "at a bound", "rounded", "kinked"],
)
@pytest.mark.parametrize("restarts", [False, True])
def test_no_point_is_evaluated_twice(fun, variable, restarts):
    assert not repeats(minimize(lambda p: fun(p["x"]), {"x": variable}, restarts=restarts, maxfev=300, seed=0))


@pytest.mark.parametrize("lost", [0, 3, 10])
def test_a_point_that_is_never_told_holds_up_nothing(lost):
    search = Optimizer({"a": Integer(0, 30), "b": Integer(0, 30)}, asynchronous=True, maxfev=100, seed=0)
    asked = []
    while points := search.ask(1):
        asked += points
        if len(asked) != lost + 1:
            search.tell(points, [(p["a"] - 7) ** 2 + (p["b"] - 20) ** 2 for p in points])
    assert search.done or len(asked) == 100
    assert len({tuple(p.values()) for p in asked}) == len(asked)


def test_moves_along_an_integer_equality_are_found_once(monkeypatch):
    row, best = np.array([3, 5, 7, 2, 11, 4, 6, 9, 13, 8]), np.random.default_rng(0).uniform(0, 9, 10)
    solves, limits = count_calls(monkeypatch, Lattice, "nearest"), LinearConstraint(row, 204, 204)
    options = {"bounds": [(0, 9)] * 10, "integrality": True, "constraints": limits, "maxfev": 300, "seed": 0}
    result = minimize(lambda x: np.arange(1, 11) @ (x - best) ** 2, np.full(10, 3), **options)
    assert (result.history.x @ row == 204).all() and len(solves) < 150


def test_the_options_of_a_large_choice_are_not_compared_in_pairs(monkeypatch):
    comparisons = count_calls(monkeypatch, choices, "are_same")
    Optimizer({"a": Choice(range(3000))})
    assert len(comparisons) < 3000


@pytest.mark.parametrize(
    "twins", [(1.5, 1.5), (np.nan, float("nan")), ([1], [1]), (np.int64(2), 2), ((1, [2]), (1, [2]))]
)
def test_a_duplicate_option_is_still_found(twins):
    with pytest.raises(ValueError, match="duplicate option"):
        Optimizer({"a": Choice([twins[0], "other", twins[1]])})


def test_a_tighter_gtol_takes_a_finished_fit_on(tmp_path):
    def fit(gtol):
        residuals = lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0], x[1]]  # noqa: E731
        return least_squares(residuals, [-1.2, 1], gtol=gtol, checkpoint=tmp_path / "run.db", seed=0)

    loose = fit(1e3)
    assert loose.success and loose.optimality > 1 and fit(1e3).nfev == loose.nfev
    assert fit(1e-6).optimality < 1e-4


@dataclass
class Measured:
    values: list
    folder: str = ""


class TestChangedData:
    @staticmethod
    def run(path, data, maxfev=5):
        return minimize(lambda x, _: sphere(x), np.zeros(4), (data,), checkpoint=path / "run.db", maxfev=maxfev, seed=0)

    @pytest.mark.parametrize(
        "wrap",
        [
            list,
            pd.Series,
            lambda values: pd.DataFrame({"y": values, "site": ["a", "b"]}),
            lambda values: pd.DataFrame({"y": [1, 2], "site": list(map(str, values))}),
            lambda values: {"y": [tuple(values)]},
            lambda values: sparse.csr_array([values]),
            lambda values: np.ma.masked_array([1.0, 2.0], np.equal(values, 2.0)),
            lambda values: np.multiply(values, 1j),
            Measured,
        ],
    )
    def test_are_refused(self, tmp_path, wrap):
        self.run(tmp_path, wrap([1.0, 2.0]))
        assert self.run(tmp_path, wrap([1.0, 2.0]), maxfev=7).nfev == 7
        with pytest.raises(CheckpointError, match=r"differs in args\[0\]"):
            self.run(tmp_path, wrap([1.0, 2.5]))

    def test_are_refused_in_a_partial_function(self, tmp_path):
        def run(shift):
            fun = partial(lambda x, shift: sphere(x - shift), shift=shift)
            return minimize(fun, [0.0], checkpoint=tmp_path / "run.db", maxfev=5, seed=0)

        run([1.0])
        with pytest.raises(CheckpointError, match="argument shift of fun"):
            run([2.0])

    @pytest.mark.parametrize(("first", "then"), [([], [1.0]), (Measured([1], "job-1"), Measured([1], "job-2"))])
    def test_are_not_seen_in_a_log_or_a_path(self, tmp_path, first, then):
        self.run(tmp_path, first)
        assert self.run(tmp_path, then, maxfev=7).nfev == 7
