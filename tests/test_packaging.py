"""The package as a user gets it: light to import, typed, and complete outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def run(*command, cwd, **variables):
    # Inside a git hook, GIT_DIR and the like would point these commands at the project's own repository.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")} | variables
    done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def modules(package):
    return {path.relative_to(package) for path in package.rglob("*.py")}


@pytest.fixture
def source(tmp_path):
    """A copy of what a build needs, as it is in the working tree."""
    folder = tmp_path / "source"
    for name in ("rtrdfo", "problems"):
        shutil.copytree(ROOT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, folder)
    return folder


def built_wheel(source):
    run(*PIP, "wheel", *OFFLINE, ".", cwd=source)
    return next(source.glob("*.whl"))


def git_url(source):
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-c", "commit.gpgsign=false"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Snapshot"]):
        run(*git, *arguments, cwd=source)
    return f"git+{source.as_uri()}"


def test_neither_the_library_nor_the_command_loads_a_heavy_package(tmp_path):
    loaded = run(sys.executable, "-c", "import sys, rtrdfo.cli; print(*sys.modules)", cwd=tmp_path).split()
    assert "rtrdfo" in loaded
    assert not {"cvxpy", "matplotlib", "nevergrad"} & set(loaded)


@pytest.mark.parametrize(
    "package", [built_wheel, pytest.param(git_url, marks=pytest.mark.skipif(not shutil.which("git"), reason="no git"))]
)
def test_installed_package_is_typed_and_works(package, source, tmp_path):
    site = tmp_path / "site"
    run(*PIP, "install", *OFFLINE, "--no-compile", "--target", site, package(source), cwd=tmp_path)
    assert {path.name for path in site.iterdir() if path.suffix != ".dist-info"} == {"bin", "rtrdfo"}
    assert (site / "rtrdfo" / "py.typed").is_file()
    assert modules(site / "rtrdfo") == modules(source / "rtrdfo")

    (tmp_path / "bowl.py").write_text(
        f"import rtrdfo\nassert rtrdfo.__file__.startswith({str(site)!r})\ndef f(x): return ((x - 1) ** 2).sum()\n"
    )
    arguments = ["minimize", "bowl.py:f", "--x0", "0,0", "--target", "1e-8", "--seed", "0", "--json"]
    result = json.loads(run(site / "bin" / "rtrdfo", *arguments, cwd=tmp_path, PYTHONPATH=str(site)))
    assert result["x"] == pytest.approx([1, 1], abs=1e-3)
