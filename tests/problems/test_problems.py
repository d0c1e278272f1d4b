"""Each worked problem is solved as a user would run it, and held against an answer found without rtrdfo."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread
from scipy.linalg import expm
from scipy.optimize import Bounds, NonlinearConstraint, least_squares, minimize
from typer.testing import CliRunner

from problems import demo, lennard_jones, pinene, portfolio, survey, truss, vessel
from rtrdfo.cli import app

FOLDER = Path(truss.__file__).parent


def run(name):
    return runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")


def test_the_known_minimum_of_the_cluster_is_that_of_the_unshaken_octahedron():
    assert lennard_jones.energy(np.array([0, 0, 0, lennard_jones.BOND, 0, 0])) == pytest.approx(-1)
    relaxed = minimize(lennard_jones.energy, lennard_jones.SITES.ravel(), method="L-BFGS-B", tol=1e-12)
    assert relaxed.fun == pytest.approx(lennard_jones.KNOWN_MINIMUM, abs=1e-6)


def test_the_cluster_relaxes_to_that_minimum():
    assert lennard_jones.solve().fun == pytest.approx(lennard_jones.KNOWN_MINIMUM, abs=1e-5)


def test_the_demo_fits_the_path_as_scipy_does_with_a_larger_budget(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(demo, "find_spec", lambda name: None)
    demo.main(poses=100)
    path = survey.Survey(100)
    exact = least_squares(path.residuals, path.start(), method="lm")
    rows = dict(re.findall(r"^(rtrdfo|SciPy) +\d+ +(\S+)", capsys.readouterr().out.replace(",", ""), re.MULTILINE))
    assert float(rows["rtrdfo"]) == pytest.approx(2 * exact.cost, abs=0.1)
    assert float(rows["SciPy"]) > 5 * exact.cost
    assert imread(tmp_path / "demo.png").std() > 0


def test_pinene_rates_are_those_of_least_squares_on_the_exact_solution():
    def residuals(rates):
        a, b, c, d, e = 1e-5 * rates
        flows = np.array(
            [[-a - b, 0, 0, 0, 0], [a, 0, 0, 0, 0], [b, 0, -c - d, 0, e], [0, 0, c, 0, 0], [0, 0, d, 0, -e]]
        )
        return np.ravel([expm(flows * minute) @ pinene.MEASURED[0] for minute in pinene.MINUTES] - pinene.MEASURED)

    exact = least_squares(residuals, np.full(5, 10.0))
    assert 2 * exact.cost == pytest.approx(pinene.KNOWN_MINIMUM, abs=1e-4)
    result = run("pinene")["result"]
    assert result.fun == pytest.approx(2 * exact.cost, abs=1e-3)
    assert result.x == pytest.approx(1e-5 * exact.x, rel=0.02)


def test_the_portfolio_is_that_of_cvxpy():
    result = run("portfolio")["result"]
    assert result.fun == pytest.approx(portfolio.exact_minimum(), abs=1e-4)
    assert (portfolio.IN_SECTOR @ result.x).max() <= portfolio.SECTOR_CAP + 1e-9


def test_the_truss_is_the_published_design():
    limits = NonlinearConstraint(truss.stress_ratios, -1, 1)
    peer = minimize(lambda x: truss.weight(x) / 1000, np.full(10, 5.0), bounds=Bounds(0.1), constraints=limits)
    assert peer.x == pytest.approx(truss.KNOWN_AREAS, abs=0.01)
    result = run("truss")["result"]
    assert result.fun == pytest.approx(truss.KNOWN_MINIMUM, abs=0.1)
    assert np.abs(truss.stress_ratios(result.x)).max() <= 1 + 1e-6


def test_the_vessel_is_the_best_of_every_pair_of_plates():
    # For each radius, the thinnest plates and the shortest length that are allowed are the cheapest.
    plates = np.arange(1, 100) / 16
    radius = np.concatenate([np.linspace(10, 200, 20_000), plates / 0.0193, plates / 0.00954])
    length = np.maximum(vessel.VOLUME / (np.pi * radius**2) - 4 / 3 * radius, 10)
    shell, head = (np.ceil(16 * share * radius - 1e-9) / 16 for share in (0.0193, 0.00954))
    costs = vessel.vessel({"shell": shell, "head": head, "radius": radius, "length": length})["cost"]
    assert costs[length <= 200].min() == pytest.approx(vessel.KNOWN_MINIMUM, abs=1e-3)
    result = run("vessel")["result"]
    assert result.success and result.fun == pytest.approx(vessel.KNOWN_MINIMUM, abs=0.01)


def test_the_boom_has_the_widths_that_lagrange_multipliers_give(tmp_path):
    # The deflection is sum(c / w**3), so at the least sum(w), each w goes with the fourth root of its c.
    compliances = np.array([61, 37, 19, 7, 1]) * 1000 * 500.0**3 / (3 * 210_000 * 4 / 3)
    widths = compliances**0.25 * (np.sum(compliances**0.25) / 15) ** (1 / 3)
    mass = 7.85e-6 * 500 * 8 * widths.sum()
    flags = ["--target", str(mass * 1.0001), "--workdir", str(tmp_path), "--json"]
    result = json.loads(CliRunner().invoke(app, ["minimize", str(FOLDER / "boom/problem.toml"), *flags]).stdout)
    assert (result["status"], result["failed"]) == ("target", 0)
    assert result["x"] == pytest.approx(widths, rel=0.03)
    assert result["constraints"]["deflection"] <= 15 + 1e-6
