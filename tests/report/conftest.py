from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from rtrdfo import History
from rtrdfo.bench import load
from rtrdfo.search.protocol import Iteration


@pytest.fixture
def results():
    return load(Path(__file__).parents[1] / "bench" / "data" / "format1.jsonl")


@pytest.fixture
def ax():
    return Figure().add_subplot()


@pytest.fixture
def history():
    """Makes the history of given values, with an iteration after every second one."""

    def make(values):
        fun, size = np.array(values, dtype=float), len(values)
        steps = tuple(Iteration(k, 0.0, 1 / k, 2 / k, k + 1, np.nan, 3 / k, 1.0) for k in range(2, size + 1, 2))
        zeros = np.zeros(size)
        columns = (fun, zeros, np.isfinite(fun), np.empty((size, 0)), zeros, zeros > 0, np.empty((0, 1)))
        return History(*columns, best=None, best_x=None, iterations=steps)

    return make
