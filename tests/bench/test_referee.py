import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from rtrdfo.bench import Case, referee
from rtrdfo.bench.referee import Referee, Whistle, true_value


def first_entry(x):
    return x[0]


def watch(case, time_limit=math.inf):
    tallies = []
    judge = Referee(case, true_value(case, case.x0), time_limit, tallies.append)
    return judge, judge.watched_case(), tallies


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0, process_time=lambda: clock.now, monotonic=lambda: 0.0)
    monkeypatch.setattr(referee, "time", clock)
    return clock


def test_the_budget_is_never_exceeded():
    calls = []
    _, seen, tallies = watch(Case(lambda x: calls.append(x) or 0, [0.0], budget=3))
    with pytest.raises(Whistle) as stop:
        for _ in range(4):
            seen.fun([1.0])
    assert (stop.value.status, tallies[-1].evaluations) == ("budget", 3)
    assert len(calls) == 1 + 3  # the start is evaluated for the record


def test_infeasible_and_failed_values_are_counted_but_never_best():
    values = iter([5.0, -9.0, -9.0, math.nan, -math.inf, 4.0])
    limits = {"bounds": [(0, 1), (0, 1)], "constraints": LinearConstraint([1, 1], ub=1.5)}
    _, seen, tallies = watch(Case(lambda x: next(values), [0.5, 0.5], **limits))
    for x in ([-1e-5, 0], [1, 1], [0, 0], [0, 0], [-1e-7, 0]):
        seen.fun(x)
    assert [tally.best for tally in tallies] == [5, 5, 5, 5, 5, 4]
    assert (tallies[-1].evaluations, tallies[-1].infeasible) == (5, 2)


def test_an_infeasible_start_is_no_result():
    _, seen, tallies = watch(Case(first_entry, [0.0], constraints={"type": "ineq", "fun": lambda x: x[0] - 1}))
    seen.fun([3.0])
    seen.fun([2.0])
    assert [(tally.first, tally.best) for tally in tallies] == [(math.inf, math.inf), (3, 3), (3, 2)]


def test_under_noise_the_trace_is_the_true_value_of_what_looked_best():
    _, seen, tallies = watch(Case(lambda x: x[0] + x[1], [9.0, 0.0], true_fun=first_entry))
    assert [seen.fun(x) for x in ([1, 0], [2, -5], [0, 0])] == [1, -3, 0]
    assert [tally.best for tally in tallies] == [9, 1, 2, 2]


def test_overhead_leaves_out_the_objective_and_the_constraints(clock):
    def slow(x):
        clock.now += 100
        return 0.0

    judge, seen, tallies = watch(Case(slow, [0.0], constraints=NonlinearConstraint(slow, 0, 1)))
    for function in (seen.fun, seen.constraints[0].fun, seen.fun):
        clock.now += 1
        function([0.0])
    clock.now += 1
    judge.close()
    assert (tallies[-1].overhead, tallies[-1].evaluations) == (4, 2)


def test_a_slow_solver_is_stopped(clock):
    _, seen, _ = watch(Case(first_entry, [0.0]), time_limit=10)
    clock.now += 11
    with pytest.raises(Whistle) as stop:
        seen.fun([0.0])
    assert stop.value.status == "timeout"


def test_a_long_trace_is_thin_but_exact_where_it_is_scored():
    _, seen, tallies = watch(Case(first_entry, [0.0], budget=5003))
    for count in range(5003):
        seen.fun([-count])
    marks = {tally.evaluations for tally in tallies if tally.marked}
    assert {*range(101), 500, 1250, 2501, 5003} <= marks
    assert len(marks) < 600


def test_an_objective_that_changes_its_argument_cannot_mislead_the_referee():
    def vandal(x):
        x[:] = 0.5
        return -1.0

    _, seen, tallies = watch(Case(vandal, [0.0], bounds=[(0, 1)]))
    seen.fun(x := np.array([7.0]))
    assert (x[0], tallies[-1].infeasible) == (7, 1)


def test_case_takes_scipys_forms_and_moves_the_start_into_the_bounds():
    limits = [LinearConstraint(sparse.eye_array(2), ub=3), {"type": "eq", "fun": lambda x, a: x[1] - a, "args": (1,)}]
    case = Case(first_entry, [-1, 0], bounds=[(0, None), (None, None)], constraints=limits)
    assert (case.x0.tolist(), case.budget) == ([0, 0], 300)
    assert [case.violation(np.array(x, float)) for x in ([0, 1], [-2, 1], [7, 1], [0, 0.5])] == [0, 2, 4, 0.5]


def test_a_constraint_without_a_value_is_not_met():
    case = Case(first_entry, [0.0], constraints=NonlinearConstraint(lambda x: math.nan, 0, 1))
    assert not case.is_feasible(case.x0)


@pytest.mark.parametrize(
    "wrong", [{"fun": 3}, {"true_fun": 0.5}, {"x0": []}, {"x0": [math.nan]}, {"budget": 0}, {"bounds": [(1, 0)]}]
)
def test_a_wrong_case_names_its_argument(wrong):
    with pytest.raises((ValueError, TypeError), match=f"^{next(iter(wrong))}"):
        Case(**{"fun": first_entry, "x0": [0.0]} | wrong)
