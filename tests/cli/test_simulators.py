"""Programs that read an input deck and print a log, with no wrapper."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from rtrdfo.cli import app

AMPLIFIER = Path(__file__).parents[2] / "problems" / "amplifier" / "problem.toml"
DECK = """
gap, turns, core = {{gap}}, {{turns}}, "{{core}}"
print("solving ...")
print("lift:", 10 - (gap - 3) ** 2 - (turns - 4) ** 2 - (core == "air"))
open("out.log", "w").write(f"ripple (dB)   {gap / 4}")
"""
PROBLEM = r"""
command = ["{python}", "-I", "-S", "deck.py"]
templates = ["deck.py"]
objective = "lift"
maximize = true

[variables]
gap = { start = 3, lower = 0.1, upper = 10, log = true }
turns = { lower = 1, upper = 9, type = "integer" }
core = { choices = ["air", "$HOME; `x`"] }

[outputs]
ripple = { upper = 0.5, file = "out.log", pattern = 'ripple \(dB\)\s+(\S+)' }
"""


@pytest.fixture
def coil():
    Path("deck.py").write_text(DECK)
    Path("coil.toml").write_text(PROBLEM)
    return "coil.toml"


def check(problem):
    return CliRunner().invoke(app, ["check", str(problem)], catch_exceptions=False)


def test_a_deck_is_filled_and_its_log_is_read(coil, solve):
    result = solve(coil, "--target", 8.999, "--history", "all.csv", "--workers", 2, "--asynchronous")
    assert (result["exit"], result["failed"]) == (0, 0)
    assert result["params"] == {"gap": pytest.approx(2, abs=1e-3), "turns": 4, "core": "$HOME; `x`"}
    assert result["outputs"]["ripple"] == pytest.approx(0.5, abs=1e-3)
    with Path("all.csv").open() as file:
        assert {row["core"] for row in csv.DictReader(file)} == {"air", "$HOME; `x`"}
    again = solve(coil, "--target", 8.999, "--warm-start", "all.csv")
    assert (again["nfev"], again["params"]) == (0, pytest.approx(result["params"], abs=2e-3))


@pytest.mark.parametrize(
    ("entry", "cause"),
    [
        ("{ pattern = 'a (.+)', observed = [2.0] }", "the observed data"),
        ("{ pattern = 'a (.+)', observed = [1.0], sigma = 3 }", "the observed data"),
        ("{ pattern = 'b (.+)', observed = [1.0] }", "how the output 'y' is read"),
    ],
)
def test_a_checkpoint_is_refused_once_an_output_means_something_else(entry, cause, solve, command):
    def write(entry):
        top = 'command = ["{python}", "-I", "-S", "deck.py"]\ntemplates = ["deck.py"]\nresiduals = "y"\n'
        Path("fit.toml").write_text(f"{top}[variables]\nk = {{ start = 3 }}\n[outputs]\ny = {entry}\n")

    Path("deck.py").write_text("print('a', {{k}}, '\\nb', 2 * {{k}})")
    write("{ pattern = 'a (.+)', observed = [1.0] }")
    for _ in range(2):
        assert solve("fit.toml", "--checkpoint", "run.db")["params"] == {"k": pytest.approx(1)}
    write(entry)
    refused = command("fit.toml", "--checkpoint", "run.db")
    assert refused.exit_code == 2 and cause in " ".join(refused.stderr.split())


def test_check_shows_what_was_written_and_read(coil):
    done = check(coil)
    assert done.exit_code == 0
    assert 'written to deck.py:\n  line 2: gap, turns, core = 3.0, 5, "air"' in done.stdout
    assert "ripple = 0.75  (from out.log, line 1; violates its upper limit of 0.5)" in done.stdout
    assert "lift = 8  (from stdout.txt, line 2; the objective)" in done.stdout


def test_an_output_that_is_not_found_has_its_file_and_line(coil, command):
    Path("deck.py").write_text(DECK.replace("(dB)", "(V)"))
    for done in (check(coil), command(coil)):
        assert done.exit_code == 3
        assert "coil.toml, line 13, output 'ripple': nothing in out.log matches" in done.stderr


def test_the_summary_never_calls_an_infeasible_value_best(coil, command):
    Path(coil).write_text(PROBLEM.replace("upper = 0.5", "upper = 0.01"))
    text = command(coil, "--maxfev", 8, "--seed", 0).stdout
    assert "no feasible point after 8 evaluations (8 infeasible" in text
    assert "violated" in next(line for line in text.splitlines() if line.startswith("  ripple"))
    assert "best" not in text


def test_a_program_runs_on_a_dask_cluster(coil, solve):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None, "host": "127.0.0.1"}
    with distributed.LocalCluster(processes=False, protocol="tcp", **options) as cluster:
        result = solve(coil, "--scheduler", cluster.scheduler_address, "--maxfev", 12)
        assert cluster.workers[0].state.executed_count >= 12
    assert result["x"] == solve(coil, "--workers", 2, "--maxfev", 12)["x"]


def test_a_function_gets_the_kinds_of_a_csv_file(solve):
    Path("model.py").write_text("def f(x): return (x['layers'] - 3.2) ** 2 + (x[1] - 0.01) ** 2 + 0 * (x @ x)\n")
    Path("space.csv").write_text("name,lower,upper,type\nlayers,1,8,integer\nrate,1e-4,1,log\n")
    result = solve("model:f", "--variables", "space.csv", "--no-restarts")
    assert (result["exit"], result["params"]) == (0, {"layers": 3, "rate": pytest.approx(0.01, rel=1e-3)})


def test_the_amplifier_meets_its_specifications(installed, solve):
    installed("ngspice")
    # The capacitor of the start cannot meet the limit on the bass.
    done = CliRunner().invoke(app, ["minimize", str(AMPLIFIER), "--seed", "4", "--target", "3.92", "--json"])
    result = json.loads(done.stdout)
    assert (result["status"], result["failed"], result["params"]["CE"]) == ("target", 0, "47u")
    parts, outputs = result["params"], result["outputs"]
    assert outputs["gain"] > 26 - 1e-5 and min(outputs["bass"], outputs["treble"]) > -1 - 1e-5
    # Ohm's law: 12 V times the currents of the collector and of the divider, whose base is 0.6 V above the emitter.
    current = outputs["drop"] / parts["RC"] + (12 - outputs["bias"] - 0.6) / parts["R1"]
    assert result["fun"] == pytest.approx(12e3 * current, rel=0.01)


def test_the_op_amp_meets_its_specifications_at_a_fraction_of_its_first_power(installed):
    installed("ngspice")
    problem = AMPLIFIER.parents[1] / "opamp" / "problem.toml"
    result = json.loads(CliRunner().invoke(app, ["minimize", str(problem), "--target", "77", "--json"]).stdout)
    parts, outputs = result["params"], result["outputs"]
    assert result["status"] == "target"
    assert min(outputs["bandwidth"]) > 15e6 - 1 and min(outputs["margin"]) > 65 - 1e-3
    # The supply of 3.6 V feeds the reference current and its two mirrors, whose ratios are those of the widths.
    current = parts["Ibias"] * (1 + (parts["Wtail"] + parts["Wsource"]) / 10e-6)
    assert result["fun"] == pytest.approx(3.6e6 * current, rel=0.1)


def test_a_circuit_is_fitted_to_measurements(installed, solve):
    installed("ngspice")
    Path("filter.cir").write_text(
        "filter\nV in 0 dc 0 ac 1\nR1 in out 1k\nR2 out 0 {{R}}\nC out 0 {{C}}\n"
        ".ac dec 40 10 100k\n.print ac vm(out)\n.end\n"
    )
    hertz = np.geomspace(20, 5e4, 12)
    gains = 1 / np.abs(1 + 1e3 / 3300 + 2j * np.pi * hertz * 1e3 * 47e-9)
    np.savetxt("bench.csv", np.column_stack([hertz, gains]), delimiter=",", header="frequency,gain", comments="")
    Path("fit.toml").write_text(
        'command = "ngspice -b filter.cir"\ntemplates = ["filter.cir"]\nresiduals = "gain"\n[variables]\n'
        "R = { lower = 100, upper = 1e6, log = true }\nC = { lower = 1e-10, upper = 1e-5, log = true }\n[outputs]\n"
        'gain = { column = "vm(out)", along = "frequency", observed = "bench.csv", observed_column = "gain" }\n'
    )
    result = solve("fit.toml", "--maxfev", 60)
    assert result["params"] == pytest.approx({"R": 3300, "C": 47e-9}, rel=3e-3)
