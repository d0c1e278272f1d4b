import numpy as np
import pytest


class Recorder:
    """A function that keeps the points that it was called at, and its values there."""

    def __init__(self, fun):
        self.fun, self.calls, self.values = fun, [], []

    def __call__(self, x):
        self.calls.append(x.copy())
        self.values.append(self.fun(x))
        return self.values[-1]

    @property
    def points(self):
        return np.array(self.calls)


@pytest.fixture
def record():
    return Recorder


@pytest.fixture
def spy(monkeypatch):
    """Wraps an attribute, and returns the list that collects what it returns."""

    def wrap(owner, name):
        original, results = getattr(owner, name), []

        def wrapper(*args, **kwargs):
            results.append(original(*args, **kwargs))
            return results[-1]

        monkeypatch.setattr(owner, name, wrapper)
        return results

    return wrap
