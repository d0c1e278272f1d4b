"""`rtrdfo minimize` on a function that returns named outputs."""

import math
from pathlib import Path

import pytest

from rtrdfo import read_history
from rtrdfo.cli.task import parse_limits

GOAL = ("wing.py:simulate", "--x0", "0,0", "--objective", "lift", "--maximize", "--limit", "stress<=0.25")


@pytest.fixture(autouse=True)
def _model(_in_own_folder):
    Path("wing.py").write_text("def simulate(x): return {'stress': x**2, 'lift': 3 - ((x - 1)**2).sum(), 'fun': 7}")


def test_result_history_and_warm_start(solve, command):
    result = solve(*GOAL, "--history", "h.csv", "--checkpoint", "run.db")
    assert result["fun"] == result["outputs"]["lift"] == pytest.approx(2.5, abs=1e-5)
    assert result["outputs"]["stress"] == pytest.approx([0.25, 0.25], abs=1e-5)
    assert read_history("run.db").names == ("x0", "x1")
    assert solve(*GOAL, "--warm-start", "h.csv", "--maxfev", 1)["x"] == pytest.approx(result["x"], abs=1e-5)
    assert "stress[1]" in command(*GOAL, "--maxfev", 3).stdout


def test_mistakes_are_named(command):
    assert "with --objective" in command(*GOAL[:3]).stderr
    assert "give --objective" in command(*GOAL[:3], *GOAL[-2:]).stderr
    assert "did you mean 'stress'" in command(*GOAL, "--limit", "stres>0").stderr
    Path("h.csv").write_text("x0,x1,lift,stress[1]\n0,0,1,0\n")
    assert "no column 'stress[0]'" in command(*GOAL, "--warm-start", "h.csv").stderr


@pytest.mark.parametrize(
    ("texts", "limits"),
    [
        (["a<=2"], (-math.inf, 2)),
        (["a > -1e-3"], (-1e-3, math.inf)),
        (["2 >= a"], (-math.inf, 2)),
        (["1<=a<=2"], (1, 2)),
        (["a>=1", "a<=2"], (1, 2)),
        (["a=3"], (3, 3)),
    ],
)
def test_limits(texts, limits):
    assert parse_limits(texts) == {"a": limits}


@pytest.mark.parametrize("text", ["a", "a<b", "1<2", "a<1<2", "<=2", "a<nan", "a=<2"])
def test_limits_that_cannot_be_read(text):
    with pytest.raises(ValueError, match="--limit"):
        parse_limits([text])
