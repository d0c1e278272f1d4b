"""The expected figures are worked out by hand from the traces in data/format1.jsonl."""

import math
from dataclasses import replace
from pathlib import Path

import pytest
from scipy import stats

from rtrdfo.bench import Results, load
from rtrdfo.bench.scores import Contest, Standings
from rtrdfo.bench.tables import describe, duel_table, headline, score_table

RESULTS = load(Path(__file__).parent / "data" / "format1.jsonl")
TOY = Standings(RESULTS, "toy")
[NOISY] = Standings(RESULTS, "mine.py").contests


def test_cost_is_the_first_count_within_the_tolerance():
    bowl, _, ring = TOY.contests
    assert [bowl.cost("SLSQP", tau) for tau in (1e-1, 1e-3, 1e-5)] == [20, 80, math.inf]
    assert [ring.cost("SLSQP", tau) for tau in (0.25, 0.24)] == [30, 50]  # the way is from 5 down to -3


def test_score_counts_cells():
    assert [contest.score("rtrdfo") * 0.16 for contest in TOY.contests] == pytest.approx([10, 7, 0])
    assert [contest.score("SLSQP") * 0.16 for contest in TOY.contests] == pytest.approx([4, 3, 12])


def test_under_noise_only_the_answer_counts():
    assert (NOISY.score("rtrdfo"), NOISY.score("TwoPointsDE")) == (100, 50)
    assert NOISY.cost("TwoPointsDE", 0.1) == 40


def test_an_answer_worse_than_the_start_solves_nothing():
    contest = Contest("hiss", 1, {name: replace(run, final=3.0) for name, run in NOISY.runs.items()})
    assert contest.score("rtrdfo") == 0


def test_intervals_are_students_from_the_seeds_of_each_case():
    # The bowl has leads of 6 and 4 cells, so a variance of 2, and the ring has one of -12.
    mean, error = 100 / 16 * (5 - 12) / 2, 100 / 16 * math.sqrt(2 / 2 + 2) / 2
    low, high = stats.t.interval(0.95, 1, mean, error)
    duel = TOY.duel("rtrdfo", "SLSQP")
    assert duel[:3] == (2, 0, 1)
    assert duel.lead == pytest.approx(((low + high) / 2, (high - low) / 2))
    assert duel.verdict == "not clear"


def test_peers_together_have_each_cell_that_any_of_them_meets():
    bowl, _, ring = TOY.contests
    assert [each.score("rtrdfo", "SLSQP") * 0.16 for each in (bowl, ring)] == pytest.approx([10, 12])
    assert headline([TOY]) == "rtrdfo against the best peer of each suite: not clear on 1 of 1"


def test_one_seed_gives_no_interval_and_no_verdict():
    assert duel_table(Standings(RESULTS, "mine.py")).rows == [["TwoPointsDE", "1", "0", "0", "+50.0", "not clear"]]


def test_a_steady_lead_gives_a_verdict():
    runs = tuple(replace(run, seed=seed) for run in NOISY.runs.values() for seed in (1, 2, 3))
    standings = Standings(Results(runs, ()), "mine.py")
    assert standings.duel("rtrdfo", "TwoPointsDE").verdict == "ahead"
    assert standings.duel("TwoPointsDE", "rtrdfo").verdict == "behind"


def test_a_contest_waits_for_every_solver():
    standings = Standings(Results(RESULTS.runs[1:], ()), "toy")
    assert [(contest.case, contest.seed) for contest in standings.contests] == [("bowl", 2), ("ring", 1)]
    assert "every solver has run them: 1 more" in describe(standings)


def test_tables_show_overhead_infeasible_evaluations_and_failures():
    rows = {solver: rest for solver, _, *rest in score_table(TOY).rows}
    assert rows == {"rtrdfo": ["100", "4%", "1 crash"], "SLSQP": ["20", "20%", "1 timeout"]}
    assert "cut SLSQP short in 1 of 3 runs" in describe(TOY)
