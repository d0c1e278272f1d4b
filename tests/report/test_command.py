"""`rtrdfo report` from end to end."""

import base64
import csv
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from typer.testing import CliRunner

from rtrdfo import Optimizer
from rtrdfo.bench.results import Ledger
from rtrdfo.cli import app
from rtrdfo.report.figures import panels
from rtrdfo.report.page import Page


class Html(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)

    def labels(self):
        """The texts in the embedded figures."""
        images = (
            base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"), validate=True) for link in self.links
        )
        return {text.strip("\N{ZERO WIDTH SPACE}") for svg in images for text in ElementTree.fromstring(svg).itertext()}


def report(source, out, *words):
    return CliRunner().invoke(app, ["report", str(source), "--out", str(out), *words], catch_exceptions=False)


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_a_benchmarks_page_needs_no_other_file_and_names_stay_text(results, tmp_path):
    suite, case, solver, message = "../<i>s</i>", r"=$x_1^\oops$", "_$a$ & <script>", "@<b>é函"
    ledger = Ledger(tmp_path)
    ledger.add_environment(results.environments[0])
    for run in results.runs[:4]:
        names = {"suite": suite, "case": case, "message": message, "solver": run.solver.replace("SLSQP", solver)}
        ledger.add_run(replace(run, **names))
    ledger.add_run(results.runs[-1])
    out = tmp_path / "out"
    assert report(tmp_path, out, "--format", "SVG", "--suite", suite).stdout.strip() == str(out / "index.html")

    page = Html(out / "index.html")
    assert not page.tags & {"script", "i", "b", "link"}
    assert {suite, case, solver, message, "Example CPU", "Failed runs"} <= set(page.texts)
    assert {suite, case, solver} <= page.labels()
    kinds = ("convergence", "cost", "data-profiles", "performance-profiles")
    assert {path.stem for path in out.glob("*.svg")} == {"scores", *(f"i-s-i-{kind}" for kind in kinds)}
    assert len(page.links) == 5

    runs = rows(out / "runs.csv")
    assert {(row["case"], row["message"]) for row in runs} == {(f"'{case}", f"'{message}")}
    assert [float(row["score"]) * 0.16 for row in runs] == pytest.approx([4, 10, 7, 3])
    peer = rows(out / "scores.csv")[1]
    assert (peer["solver"], peer["against"], peer["losses"], peer["lead"]) == (solver, "rtrdfo", "2", "-31.25")


@pytest.mark.parametrize("count", [0, 2])
def test_a_benchmark_that_has_only_begun(results, tmp_path, count):
    ledger = Ledger(tmp_path)
    for run in results.runs[1:4:2][:count]:
        ledger.add_run(run)
    assert report(tmp_path, tmp_path).exit_code == 0
    assert ("Left out until" if count else "No run has ended") in (tmp_path / "index.html").read_text("utf-8")


@pytest.mark.parametrize(("n", "columns"), [(2, 6), (40, 44)])
def test_a_run_that_is_still_going(tmp_path, n, columns):
    with Optimizer(np.ones(n), checkpoint=tmp_path / "a&b.db", seed=0) as search:
        while search.result().nit < 2:
            points = search.ask(100)
            search.tell(points, (points**2).sum(axis=1))
        assert report(tmp_path / "a&b.db", tmp_path, "--format", "svg").exit_code == 0
        result = search.result()
        assert len(search.ask())
    page = Html(tmp_path / "index.html")
    assert "Run report: a&b.db" in page.texts
    assert {"best value", "constraint violation", "trust-region radius", "error bound of the step"} <= page.labels()
    assert page.texts.index("Running") < page.texts.index("The design") < page.texts.index("Inside the solver")
    evaluations = rows(tmp_path / "evaluations.csv")
    assert [float(row["fun"]) for row in evaluations] == result.history.fun.tolist()
    assert len(evaluations[0]) == columns
    assert report(tmp_path / "a&b.db", tmp_path, "--solver", "NGOpt").exit_code == 2


def test_figures_are_saved_in_each_format_under_names_that_differ(tmp_path):
    page = Page("title", tmp_path, ["png", "pdf"])
    for name in ("A b", "a/B"):
        page.figure(name, panels([lambda ax: ax.set_axis_off() or ax], 1), "")
    starts = {path.name: path.read_bytes()[1:4] for path in tmp_path.iterdir()}
    assert starts == {"a-b.png": b"PNG", "a-b-2.png": b"PNG", "a-b.pdf": b"PDF", "a-b-2.pdf": b"PDF"}


@pytest.mark.parametrize(
    ("content", "message"),
    [(None, "No such file"), (b"", "empty"), (b"x,y\n", "not a results file"), (b"SQLite format 3\0!", "checkpoint")],
)
def test_a_wrong_source_is_refused_and_nothing_is_written(tmp_path, content, message):
    if content is not None:
        (tmp_path / "source").write_bytes(content)
    refused = report(tmp_path / "source", tmp_path / "out")
    assert (refused.exit_code, message in refused.stderr) == (2, True), refused.stderr
    assert not (tmp_path / "out").exists()
