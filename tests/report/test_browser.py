"""The report on a run, as Chromium shows it."""

import os
import threading

import numpy as np
import pytest
from scipy import sparse
from typer.testing import CliRunner

import rtrdfo
from rtrdfo.cli import app
from rtrdfo.report import watch

NAME, CHOICE = "<img src=x onerror=\"document.title='hit'\">", "</td><script>document.title='hit'</script>$^"


@pytest.fixture(scope="module")
def browser(installed):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = installed("chromium", "chromium-browser")
    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]
    sandbox = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)  # it does not start as root otherwise
    for flag in ("--headless", "--disable-gpu", "--disable-dev-shm-usage", "--window-size=1200,900", *quiet, *sandbox):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(installed("chromedriver"))) as driver:
        yield driver


@pytest.fixture
def show(browser, tmp_path):
    """Opens the report on run.db, and returns the rows of its open tables by their first cell."""

    def show():
        words = ["report", str(tmp_path / "run.db"), "--out", str(tmp_path), "--format", "svg"]
        assert CliRunner().invoke(app, words, catch_exceptions=False).exit_code == 0
        browser.get((tmp_path / "index.html").as_uri())
        assert browser.execute_script("return [...document.images].every(image => image.naturalWidth > 0)")
        assert browser.execute_script("return document.documentElement.scrollWidth <= window.innerWidth")
        cells = "[...document.querySelectorAll('body > div tr')].map(row => [...row.cells].map(cell => cell.innerText))"
        return {row[0]: row[1:] for row in browser.execute_script(f"return {cells}")}

    return show


def texts(browser, selector):
    return [element.text for element in browser.find_elements("css selector", selector)]


def test_the_verdict_and_the_design_come_first_and_names_stay_text(browser, show, tmp_path):
    def simulate(p):
        cost = np.nan if p["width"] > 3.5 else (p["width"] - 2) ** 2 + p[NAME] + (p["kind"] != CHOICE)
        return {"cost": cost, "stress": 2 * p["width"]}

    space = {"width": rtrdfo.Real(0, 4, start=3.8), NAME: rtrdfo.Real(1, 2), "kind": rtrdfo.Choice(["a", CHOICE])}
    options = {"objective": "cost", "limits": {"stress": (None, 3)}, "restarts": False, "seed": 0}
    rtrdfo.minimize(simulate, space, checkpoint=tmp_path / "run.db", **options)
    rows = show()
    assert texts(browser, "h2") == [
        "Converged", "The design", "Every evaluation", "The path of each variable", "Which variables matter",
        "Inside the solver",
    ]  # fmt: skip
    assert (browser.title, texts(browser, "script")) == ("Run report: run.db", [])
    assert (float(rows["width"][0]), rows["kind"][0]) == (pytest.approx(1.5, abs=1e-5), CHOICE)
    assert ("lower" in rows[NAME][-1], "active" in rows["stress"][-1], rows["width"][-1]) == (True, True, "")
    assert "failed" in texts(browser, "section")[0]


def test_a_run_with_no_feasible_point(browser, show, tmp_path):
    options = {"objective": "mass", "limits": {"stress": (None, 1)}, "maxfev": 30, "checkpoint": tmp_path / "run.db"}
    rtrdfo.minimize(lambda x: {"mass": x.sum(), "stress": 2 + x @ x}, [1, 1], seed=0, **options)
    assert "violated" in show()["stress"][-1]
    verdict = texts(browser, "section.bad")[0]
    assert "with no feasible point" in verdict and "best" not in verdict


def test_a_fit_shows_its_data_and_errors(browser, show, tmp_path):
    x = np.linspace(0, 1, 20)
    y = 1 + 2 * x + np.random.default_rng(0).normal(0, 0.1, 20)
    rtrdfo.curve_fit(lambda x, slope, offset: slope * x + offset, x, y, checkpoint=tmp_path / "run.db", seed=0)
    rows, (line, covariance) = show(), np.polyfit(x, y, 1, cov=True)
    assert [float(cell) for cell in rows["slope"][:2]] == pytest.approx([line[0], covariance[0, 0] ** 0.5], rel=0.05)
    assert "data and model" in (tmp_path / "fit.svg").read_text("utf-8")


def test_ten_thousand_variables_make_a_short_page(browser, show, tmp_path):
    options = {"jac_sparsity": sparse.eye_array(10_000), "maxfev": 12, "checkpoint": tmp_path / "run.db"}
    rtrdfo.least_squares(lambda x: x - np.linspace(0, 2, x.size), np.zeros(10_000), bounds=(-1, 1), **options)
    show()
    assert browser.execute_script("return document.body.scrollHeight") < 6000
    assert len((tmp_path / "design.csv").read_text("utf-8").splitlines()) > 10_000


def test_a_watched_page_follows_the_run_to_its_end(browser, tmp_path, monkeypatch):
    monkeypatch.setattr(watch, "_REST", 0)
    said, has_spoken = [], threading.Semaphore(0)

    def say(line):
        said.append(line)
        has_spoken.release()

    with rtrdfo.Optimizer([1, 1], maxfev=4, checkpoint=tmp_path / "run.db", seed=0) as search:
        search.tell(search.ask(), [2.0])
        watcher = threading.Thread(target=watch.watch, args=(tmp_path / "run.db", tmp_path, ["svg"], say), daemon=True)
        watcher.start()
        assert has_spoken.acquire(timeout=60) and has_spoken.acquire(timeout=60)
        browser.get((tmp_path / "index.html").as_uri())
        assert "The run is alive" in (verdict := texts(browser, "section")[0]) and "3 left" in verdict
        assert texts(browser, "meta[http-equiv=refresh]")
        while not search.done:
            search.tell(points := search.ask(), (points**2).sum(axis=1))
    watcher.join(60)
    assert said[-1] == "Stopped at the budget before converging: 4 of 4 evaluations spent, 0 left"
    browser.get((tmp_path / "index.html").as_uri())
    assert not texts(browser, "meta[http-equiv=refresh]")
