"""Runs every example of the manual. The blocks of one page share their variables and their folder."""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import rtrdfo
from rtrdfo.cli import app
from rtrdfo.external.internal import read_problem, read_variables

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), *ROOT.glob("problems/*.md")]
NO_SLURM = """
import sys, types
def SLURMCluster(**options):
    from distributed import LocalCluster
    cluster = LocalCluster(n_workers=1, processes=False, dashboard_address=None)
    cluster.adapt = lambda **limits: None
    return cluster
sys.modules["dask_jobqueue"] = types.SimpleNamespace(SLURMCluster=SLURMCluster)
"""
WING = "def simulate(x): return {'lift': x.sum(), 'stress': x @ x, 'volume': x.prod()}"
SHORTER = {"minimize": ["--maxfev", "12"], "report": ["--format", "svg"]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def pages_with(language):
    return pytest.mark.parametrize("page", [page for page in PAGES if blocks(page, language)], ids=lambda p: p.name)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "problems", tmp_path / "problems")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    return tmp_path


@pages_with("python")
def test_python(page, folder):
    (folder / "example.py").write_text("\n".join([NO_SLURM, *blocks(page, "python")]), "utf-8")
    run = subprocess.run([sys.executable, "example.py"], capture_output=True, text=True, timeout=120)
    assert run.returncode == 0, run.stderr


@pages_with("sh")
def test_commands(page, folder, installed):
    """With small budgets. A benchmark is only listed, and its report is made from stored results."""
    if re.search("amplifier|opamp", text := "".join(blocks(page, "sh"))):
        installed("ngspice")
    (folder / "wing.py").write_text(WING)
    (folder / "results").mkdir()
    shutil.copy(ROOT / "tests/bench/data/format1.jsonl", folder / "results/results.jsonl")
    rtrdfo.minimize(lambda x: x @ x, [1, 1], maxfev=8, checkpoint="run.db", seed=0)
    for program, command, *words in (shlex.split(line, comments=True) for line in text.splitlines()):
        if program == "rtrdfo":
            more = ["--list"] if command == "bench" else SHORTER.get(command, [])
            done = CliRunner().invoke(app, [command, *words, *more], catch_exceptions=False)
            assert done.exit_code <= (command == "minimize"), (words, done.stderr)


def test_files(folder):
    whole, fit = blocks(ROOT / "docs/simulators.md", "toml")
    (folder / "filter.cir").write_text("{{R1}} {{gap}} {{turns}} {{core}}")
    (folder / "models.lib").touch()
    (folder / "bench.csv").write_text("frequency,gain\n10,0.5\n20,0.25\n")
    (folder / "a.toml").write_text(whole.replace('"ngspice"', '"{python}"'))
    (folder / "b.toml").write_text(f'command = "{{python}}"\nvariables = "v.csv"\n{fit}')
    (folder / "v.csv").write_text(*blocks(ROOT / "docs/cli.md", "csv"))
    assert read_problem(folder / "a.toml").goal.options()["limits"].keys() == {"gain", "ripple"}
    assert read_problem(folder / "b.toml").goal.options()["observed"]["y"].tolist() == [0.5, 0.25]
    assert read_variables(folder / "v.csv").names == ["width", "rate", "layers", "kind"]


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE) if anchor else []
        assert not anchor or anchor in {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}
