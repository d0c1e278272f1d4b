from functools import partial

import pytest

from tests.run.support import ScriptedDriver, random_search


@pytest.fixture
def use_search(monkeypatch):
    """Replaces the method with a generator function of the test's own."""
    return lambda search: monkeypatch.setattr("rtrdfo.run.engine.stepper.Driver", partial(ScriptedDriver, search))


@pytest.fixture
def simple_search(use_search):
    use_search(random_search)
