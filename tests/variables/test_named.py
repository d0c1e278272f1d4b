"""Named variables at every entry point."""

import csv
import math
import pickle

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, OptimizeWarning

import rtrdfo
from rtrdfo import CheckpointError, Choice, Integer, Linear, Optimizer, Real, Status, minimize, read_history

SPACE = {
    "rate": Real(1e-5, 1, log=True, start=1e-3),
    "gap": Real(0, 2, step=0.1),
    "layers": Integer(1, 8),
    "kind": Choice(["=relu", math.tanh, None]),
}
BEST = {"rate": pytest.approx(10**-2.3, rel=1e-4), "gap": 0.3, "layers": 3, "kind": math.tanh}


def loss(p):
    return (math.log10(p["rate"]) + 2.3) ** 2 + (p["gap"] - 0.3) ** 2 + abs(p["layers"] - 3) + (p["kind"] != math.tanh)


def test_the_function_the_callback_and_the_result_have_the_users_own_values(tmp_path):
    calls, seen = [], []
    result = minimize(lambda p: calls.append(p) or loss(p), SPACE, maxfev=100, seed=0, callback=seen.append)
    assert calls[0] == {"rate": 1e-3, "gap": 1.0, "layers": 4, "kind": "=relu"}
    assert result.params == result.history.best_params == seen[-1] == BEST
    assert {(type(p["rate"]), type(p["layers"]), round(p["gap"], 1) == p["gap"]) for p in calls} == {(float, int, True)}
    assert list(result.history.params["kind"]) == [p["kind"] for p in calls]
    result.history.to_csv(tmp_path / "h.csv")
    rows = list(csv.DictReader((tmp_path / "h.csv").read_text().splitlines()))
    assert (rows[0]["layers"], {row["kind"] for row in rows}) == ("4", {"'=relu", "tanh", "None"})
    assert pickle.loads(pickle.dumps(result)).history.best_params == BEST


def test_a_logarithm_alone_is_a_descent_by_ratios_that_keeps_its_bounds():
    space = {name: Real(1e-3, 1e7, log=True, start=5) for name in "abc"}
    result = minimize(lambda p: sum(np.log([p["a"] / 1e-9, p["b"] / 2, p["c"] / 3e6]) ** 2), space, seed=0)
    assert result.success and result.history.best < 40
    assert result.params == {"a": 1e-3, "b": pytest.approx(2), "c": pytest.approx(3e6)}


def test_constraints_and_scale_by_name():
    limits = [Linear({"layers": 1, "gap": 10}, 9, 9), {"type": "ineq", "fun": lambda p: p["rate"] - 0.01}]
    result = minimize(
        loss, SPACE | {"gap": Real(0, 2, step=0.1, start=0.5)}, constraints=limits, scale={"gap": 0.5}, seed=0
    )
    assert result.params == BEST | {"gap": 0.6, "rate": pytest.approx(0.01, rel=1e-4)}
    assert result.history.params["layers"] + 10 * result.history.params["gap"] == pytest.approx(9)


def test_a_row_over_a_logarithmic_variable_holds_in_its_own_values():
    space = {"a": Real(1e-3, 1e3, log=True), "b": Real(1e-3, 1e3, log=True)}
    result = minimize(
        lambda p: -math.log(p["a"] * p["b"] ** 3), space, constraints=Linear({"a": 1, "b": 1}, high=4), seed=0
    )
    assert result.x == pytest.approx([1, 3], rel=1e-4)
    assert result.history.x.sum(axis=1).max() <= 4 + 1e-9


def test_a_fit_has_the_errors_of_the_users_own_parameters():
    def curve(t, height, power, rate):
        return height * t**power * np.exp(-rate * t)

    t = np.linspace(0, 4, 30)
    y = curve(t, 20, 3, 1.3) + 0.01 * np.random.default_rng(0).standard_normal(30)
    space = {"height": Real(0.01, 1000, log=True), "power": Integer(0, 6), "rate": Real(0, 5)}
    result = rtrdfo.least_squares(lambda p: curve(t, **p) - y, space, seed=0)
    from scipy.optimize import curve_fit

    exact, covariance = curve_fit(lambda t, height, rate: curve(t, height, 3, rate), t, y, [20, 1])
    assert result.success and "bound" not in result.message
    assert result.params == pytest.approx({"height": exact[0], "power": 3, "rate": exact[1]}, rel=1e-6)
    assert result.stderr[[0, 2]] == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-2)


def test_workers_and_batches_give_the_same_run():
    def batch(columns):
        return [loss(dict(zip(columns, row, strict=True))) for row in zip(*columns.values(), strict=True)]

    options = {"maxfev": 30, "seed": 0, "width": 2}
    alone = minimize(loss, SPACE, **options).history.x
    assert np.array_equal(minimize(batch, SPACE, vectorized=True, **options).history.x, alone)
    on_processes = minimize(lambda p: p["layers"] + (p["kind"] is None), SPACE, workers=2, **options)
    assert (on_processes.fun, on_processes.nfev) == (1, 30)


def test_ask_and_tell_through_a_pickle():
    search = Optimizer(SPACE, maxfev=150, seed=0)
    out = search.ask(4)
    search = pickle.loads(pickle.dumps(search))
    assert search.pending() == out
    search.tell(known := {"rate": 0.5, "gap": 0.3, "layers": 3, "kind": None}, loss(known))
    while out or (out := search.ask(4)):
        search.tell(out[::-1], list(map(loss, out[::-1])))
        out = []
    assert search.result().params == BEST
    with pytest.raises(ValueError, match="no value for the variable 'kind'"):
        search.tell({"rate": 0.5, "gap": 0.3, "layers": 3}, 1.0)


def test_a_checkpoint_resumes_exactly_and_names_the_variable_that_differs(tmp_path):
    def failing(p):
        if len(calls) == 25:
            raise KeyboardInterrupt
        calls.append(p)
        return loss(p)

    calls, options = [], {"maxfev": 70, "seed": 0, "checkpoint": tmp_path / "run.db"}
    minimize(failing, SPACE, **options)
    with pytest.warns(OptimizeWarning, match="resumed with loss"):
        resumed = minimize(loss, SPACE, **options)
    assert np.array_equal(resumed.history.x, minimize(loss, SPACE, maxfev=70, seed=0).history.x)
    assert read_history(tmp_path / "run.db").best_params == resumed.params | {"kind": "tanh"}
    with pytest.raises(CheckpointError, match="differs in the variable 'layers';"):
        minimize(loss, SPACE | {"layers": Integer(1, 9)}, **options)


def test_a_warm_start_is_matched_by_name_and_option():
    earlier = minimize(loss, SPACE, maxfev=40, seed=0)
    other = dict(reversed((SPACE | {"kind": Choice([math.tanh, "new"])}).items()))
    history = minimize(loss, other, warm_start=earlier, maxfev=20, seed=0).history
    assert history.warm.sum() == np.count_nonzero(earlier.history.params["kind"] == math.tanh)
    assert list(history.fun) == [loss(history.space.params(x)) for x in history.x]
    assert len(np.unique(history.x, axis=0)) == len(history)


@pytest.mark.parametrize(
    ("variable", "message"),
    [
        (Real(2, 1), "range is empty"),
        (Real(0, 1, log=True), "above zero"),
        (Integer(1, 5, start=6), "outside its range"),
        (Real(0, 1, step=0.25, start=0.3), "not on its steps"),
        (Integer(0.5, 3), "whole number"),
        (Real(0, None), "no middle"),
        (Choice(["a", "b", "a"]), "duplicate option 'a'"),
        (Choice([]), "no options"),
        (Choice("ab"), "list of options"),
        (Choice([1, 2], start=3), "not one of its options"),
        ((0, 1), "expected a rtrdfo.Real"),
    ],
)
def test_a_bad_variable_is_named(variable, message):
    with pytest.raises((ValueError, TypeError), match=f"'culprit'.*{message}"):
        minimize(loss, {"fine": Real(0, 1), "culprit": variable})


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        (SPACE, {"bounds": [(0, 1)] * 4}, "have their own"),
        (SPACE, {"constraints": Linear({"layer": 1}, 2)}, "did you mean 'layers'"),
        (SPACE, {"constraints": Linear({"kind": 1}, 1)}, "'kind' is a choice"),
        ([0], {"constraints": Linear({"a": 1}, 1)}, "x0 is a vector"),
        (None, {}, "x0: is missing"),
        (None, {"bounds": [(0, 1), (0, None)]}, r"x\[1\] lacks a bound"),
        ([0, 0], {"integrality": [True] * 3}, "there are 2 variables"),
        ([0, 0], {"integrality": [0, 2]}, "True or False"),
        ([0.5], {"integrality": True, "bounds": [(0.2, 0.8)]}, r"x\[0\] must be whole"),
    ],
)
def test_bad_options(x0, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(loss, x0, **options)


def test_integrality_rounds_the_bounds_inward_and_the_start():
    with pytest.warns(OptimizeWarning, match="starting from 2"):
        result = minimize(
            lambda x: x[0] + (x[1] - 0.3) ** 2, [2.4, 0], bounds=[(-1.5, 3.5)] * 2, integrality=[1, 0], seed=0
        )
    assert result.x == pytest.approx([-1, 0.3])
    assert set(result.history.x[:, 0]) <= {-1, 0, 1, 2, 3}


def test_rows_without_a_whole_point_are_named():
    result = minimize(sum, bounds=[(0, 9)] * 2, integrality=True, constraints=LinearConstraint([2, 4], 7, 7))
    assert (result.status, result.nfev) == (Status.EMPTY_REGION, 0)
    assert "no point with whole values satisfies row 0" in result.message


def test_a_poor_run_over_decades_suggests_a_logarithm():
    def message(**kind):
        return minimize(lambda p: math.log(p["R"] / 3) ** 2, {"R": Real(1, 1e7, **kind)}, maxfev=4, seed=0).message

    assert "the bounds of R span decades, so try log=True" in message()
    assert "log=True" not in message(log=True)
