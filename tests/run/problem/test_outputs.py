"""One call that returns many named outputs."""

import csv
import pickle
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from dataclasses import make_dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

from rtrdfo import CheckpointError, Optimizer, Status, minimize, read_history
from tests.run.support import Spy, assert_same, finish, sphere

X0 = np.array([0.5, 0.2, 0.1])
LIMITS = {"stress": (None, [0.25, 4]), "volume": 1.5}
GOAL = {"objective": "lift", "maximize": True, "limits": LIMITS, "seed": 0, "maxfev": 90}


def portable():
    """Takes a point, or points as rows. Within the limits the most lift is 6.625, at (0.5, 0.5, 0.5)."""
    return lambda x: {
        "lift": 10 - ((x - [2, 1.25, 1.25]) ** 2).sum(axis=-1),
        "stress": x[..., :2] ** 2,
        "volume": x.sum(axis=-1),
        "shape": x[..., :, None] * x[..., None, :2],
    }


simulate = portable()


@pytest.fixture(scope="module")
def expected():
    return minimize(simulate, X0, **GOAL)


def assert_same_outputs(result, expected):
    assert_same(result, expected)
    np.testing.assert_equal(result.outputs, expected.outputs)
    np.testing.assert_equal(result.history.outputs, expected.history.outputs)


def test_the_answer_and_every_output_keep_the_users_sign(expected):
    assert expected.success
    assert expected.x == pytest.approx(0.5, abs=1e-4)
    assert expected.fun == expected.outputs["lift"] == pytest.approx(6.625, abs=1e-5)
    np.testing.assert_equal(expected.outputs, simulate(expected.x))
    history = expected.history
    np.testing.assert_equal(history.outputs, simulate(history.x))
    assert np.array_equal(history.fun, history.outputs["lift"])
    assert history.best_so_far[-1] == expected.fun == history.fun[history.best]
    assert {iteration.fun for iteration in history.iterations} <= set(history.fun)


def test_it_is_the_run_of_separate_functions(expected):
    limits = [NonlinearConstraint(lambda x: x[:2] ** 2, -np.inf, [0.25, 4]), NonlinearConstraint(np.sum, 1.5, 1.5)]
    plain = minimize(lambda x: -simulate(x)["lift"], X0, constraints=limits, seed=0, maxfev=90)
    assert np.array_equal(plain.history.x, expected.history.x)


def test_limits_beside_constraint_functions():
    volume = NonlinearConstraint(np.sum, 1.5, 1.5)
    result = minimize(simulate, X0, constraints=volume, **GOAL | {"limits": {"stress": (None, 0.25)}})
    assert result.x == pytest.approx(0.5, abs=1e-4)
    assert result.history.constraints.shape == (result.nfev, 1)


def test_maximize_alone_with_a_target_a_callback_and_progress(capsys):
    seen = []
    callback = lambda intermediate_result: seen.append(intermediate_result.fun)  # noqa: E731
    result = minimize(
        lambda x: 5 - sphere(x - 3), [0, 0], maximize=True, target=4.9, callback=callback, progress=True, seed=0
    )
    assert (result.status, "target of 4.9" in result.message) == (Status.TARGET, True)
    assert result.fun >= 4.9 > max(result.history.fun[:-1])
    assert seen
    assert set(seen) <= set(result.history.fun)
    assert f"best {result.fun:.8g}" in capsys.readouterr().err
    assert "unbounded above" in minimize(np.sum, [0, 0], maximize=True, seed=0).message


@pytest.mark.parametrize(
    "wrap",
    [
        lambda outputs: SimpleNamespace(**outputs),
        lambda outputs: namedtuple("Outputs", outputs)(**outputs),
        lambda outputs: make_dataclass("Outputs", outputs)(**outputs),
    ],
)
def test_other_containers(wrap, expected):
    assert_same_outputs(minimize(lambda x: wrap(simulate(x)), X0, **GOAL), expected)


@pytest.mark.parametrize("fun", [simulate, lambda points: [simulate(x) for x in points]], ids=["columns", "list"])
def test_vectorized(fun, expected):
    assert_same_outputs(minimize(fun, X0, vectorized=True, **GOAL), expected)


def test_workers_call_once_a_point():
    with ThreadPoolExecutor(2) as threads:
        threaded = minimize(spy := Spy(simulate), X0, workers=threads, **GOAL)
    assert len(spy) == threaded.nfev
    assert_same_outputs(minimize(portable(), X0, workers=2, **GOAL), threaded)


@pytest.mark.parametrize("as_columns", [False, True])
def test_ask_tell_and_pickle(as_columns, expected):
    search = Optimizer(X0, width=1, **GOAL)
    while not search.done:
        points = search.ask(4)
        if search.result().nfev % 20 == 1:
            search = pickle.loads(pickle.dumps(search))
        search.tell(points, simulate(points) if as_columns else list(map(simulate, points)))
    assert_same_outputs(search.result(), expected)


def test_a_bad_tell_changes_nothing(expected):
    search = Optimizer(X0, width=1, **GOAL)
    (x,) = search.ask()
    with pytest.raises(ValueError, match=r"values\[1\]: there is no output 'volume'"):
        search.tell([x, x + 1], [simulate(x) | {"shape": 1, "more": 2}, {"lift": 1, "stress": [1, 1]}])
    search.tell(x, simulate(x))
    assert_same_outputs(finish(search, simulate), expected)


def test_checkpoint(tmp_path, expected):
    path = tmp_path / "run.db"
    minimize(Spy(simulate, 20, KeyboardInterrupt()), X0, checkpoint=path, **GOAL)
    assert_same_outputs(minimize(Spy(simulate), X0, checkpoint=path, **GOAL), expected)
    history = read_history(path)
    np.testing.assert_equal((history.outputs, history.fun), (expected.history.outputs, expected.history.fun))
    assert (history.objective, history.maximize, history.limits["stress"][1].tolist()) == ("lift", True, [0.25, 4])
    for change in ({"maximize": False}, {"objective": "volume"}, {"limits": {"volume": 2}}):
        with pytest.raises(CheckpointError, match=f"differs in {next(iter(change))}"):
            minimize(Spy(simulate), X0, checkpoint=path, **GOAL | change)


def test_a_warm_start_is_judged_by_the_new_goal(expected):
    result = minimize(simulate, X0, objective="volume", limits={"lift": (6, None)}, warm_start=expected, maxfev=1)
    earlier = expected.history.outputs
    assert result.fun <= earlier["volume"][earlier["lift"] >= 6].min()
    assert np.array_equal(result.history.fun[: expected.nfev], earlier["volume"])
    plain = minimize(simulate, X0, objective="lift", warm_start=([X0 + 9], [-1e3]), maxfev=3)
    assert np.isnan(plain.history.outputs["volume"]).tolist() == [True, False, False, False]


@pytest.mark.parametrize("at", [1, 5])
@pytest.mark.parametrize(
    "failure",
    [
        np.nan,
        {"lift": np.nan},
        {"lift": np.inf, "stress": 0, "log": "no mesh"},
        dict.fromkeys([*LIMITS, "shape"], np.nan) | {"lift": 9},
    ],
)
def test_a_failure_may_have_any_form(failure, at):
    spy = Spy(lambda x: failure if len(spy) == at else simulate(x))
    result = minimize(spy, X0, **GOAL)
    assert result.fun == pytest.approx(6.625, abs=1e-4)
    assert np.flatnonzero(np.isnan(result.history.outputs["stress"]).any(axis=1)).tolist() == [at - 1]
    assert not result.history.feasible[at - 1]


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda o: {"Lift": o.pop("lift"), **o}, "no output 'lift', which objective= names; did you mean 'Lift'"),
        (lambda o: {"lift": 1, "volume": 1, "shape": o["shape"]}, "no output 'stress', which limits= names"),
        (lambda o: {k: v for k, v in o.items() if k != "shape"}, "no output 'shape', which an earlier call gave"),
        (lambda o: o | {"stress": [1, 2, 3]}, r"'stress' has shape \(3,\), after \(2,\)"),
        (lambda o: o | {"shape": o["shape"].T}, r"'shape' has shape \(2, 3\), after \(3, 2\)"),
        (lambda o: o | {"lift": [1, 2]}, "'lift' must be one number"),
        (lambda o: o | {"volume": "big"}, "'volume': expected real numbers"),
        (lambda o: 1.0, "expected a dict of outputs with 'lift'"),
    ],
)
def test_a_wrong_output_is_named_and_the_earlier_ones_are_kept(spoil, message, expected):
    spy = Spy(lambda x: spoil(simulate(x)) if len(spy) == 6 else simulate(x))
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        minimize(spy, X0, **GOAL)
    assert np.array_equal(caught.value.partial_result.history.outputs["shape"], expected.history.outputs["shape"][:5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "dict of 'lift', .*with objective="),
        ({"limits": {"volume": 1}}, "limits: .* give objective="),
        ({"objective": 0}, "objective: expected the name"),
        ({"objective": "lift", "limits": [1]}, "limits: expected a dict"),
        ({"objective": "lift", "limits": {"volume": (2, 1)}}, r"limits\['volume'\]: lower\[0\] = 2.0 is above"),
        ({"objective": "lift", "limits": {"volume": None}}, r"limits\['volume'\] is None"),
        ({"objective": "lift", "limits": {"stress": (0, [1, 2, 3])}}, "'stress' has shape .* limits have length 3"),
        ({"maximize": "yes"}, "maximize: expected True or False"),
    ],
)
def test_a_wrong_goal_is_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        minimize(simulate, X0, **options)


def test_the_message_names_the_violated_output_and_its_limit():
    result = minimize(simulate, X0, bounds=[(0.1, 1)] * 3, objective="lift", limits={"stress": ([0, 2], None)}, seed=0)
    assert result.status is Status.INFEASIBLE
    assert "stress[1] = 1 is 1 below its limit of 2" in result.message


def test_csv_has_a_column_for_each_entry_and_none_twice(tmp_path):
    result = minimize(lambda x: {"f": x @ x, "seconds": 7, "=g": x}, [1, 2], objective="f", maxfev=3)
    result.history.to_csv(tmp_path / "h.csv")
    header, first, *_ = csv.reader((tmp_path / "h.csv").read_text().splitlines())
    assert header[4:] == ["x0", "x1", "f", "output seconds", "'=g[0]", "'=g[1]"]
    assert list(map(float, first[4:])) == [1, 2, 5, 7, 1, 2]
