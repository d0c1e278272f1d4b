"""A short run of the contract test. `python -m benchmarks.contract` is the long one."""

import inspect

import numpy as np
import pytest

import rtrdfo
from benchmarks.combinations import FACTORS, Combination
from benchmarks.contract import broken_promises
from rtrdfo.search.problem.polyhedron import Polyhedron
from rtrdfo.search.problem.region import Region

# Each later one once broke a promise.
SEEDS = [*range(100), 108, 133, 149, 181, 198, 244, 372, 375, 458, 467, 1739]


@pytest.mark.parametrize("seed", SEEDS)
def test_no_promise_is_broken(seed):
    case = Combination(seed)
    assert broken_promises(case) == [], case


def test_the_short_run_has_every_word_of_every_factor():
    cases = list(map(Combination, SEEDS))
    assert all({case[name] for case in cases} == set(words) for name, words in FACTORS.items())


def test_every_option_is_in_a_combination_or_named_here():
    given = {"fun", "x0", "workers", "vectorized", "checkpoint", "asynchronous"}  # by the entry points
    for seed in range(300):
        given |= Combination(seed).arguments()[1].keys()
    watched_elsewhere = {"args", "maxtime", "timeout", "ctol", "callback", "progress"}
    assert set(inspect.signature(rtrdfo.minimize).parameters) - given == watched_elsewhere


def test_a_broken_promise_is_found(monkeypatch):
    plain = dict.fromkeys(("noise", "failures", "nonlinear", "target", "extra"), "none")
    case = Combination(0, variables="vector", n=3, goal="value", linear="equality", entry="call", budget=15, **plain)
    unscaled = Region.unscaled
    monkeypatch.setattr(Region, "unscaled", lambda self, z: unscaled(self, z) + 1e-6 * np.any(z != self.origin))
    assert "evaluates outside the linear constraint" not in broken_promises(case)  # the gate moves each point back
    monkeypatch.setattr(Polyhedron, "enforce", lambda _, points: points)
    assert "evaluates outside the linear constraint" in broken_promises(case)
