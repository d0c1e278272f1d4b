import pytest

from tests.run.support import random_search


@pytest.fixture(autouse=True)
def no_waiting_for_the_disk(monkeypatch):
    """It would be most of these tests' time. The jobs that get killed are other processes, and do wait."""
    monkeypatch.setattr("rtrdfo.run.store.SYNCHRONOUS", "OFF")


@pytest.fixture
def use_search(monkeypatch):
    """Replaces the method with a generator function of the test's own."""
    return lambda search: monkeypatch.setattr("rtrdfo.run.course.search", search)


@pytest.fixture
def simple_search(use_search):
    use_search(random_search)
