import pytest
from typer.testing import CliRunner

from rtrdfo.cli import app


@pytest.fixture
def command(tmp_path, monkeypatch):
    """Runs `rtrdfo ...` in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
