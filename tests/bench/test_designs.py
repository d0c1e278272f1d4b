import math
import os
import pickle
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate

from rtrdfo.bench import Run, load
from rtrdfo.bench.design_case import FAILED_VALUE, DesignCase, UnitBoxCase
from rtrdfo.bench.designs import DESIGNS, HELD_OUT, Design, Recipe, airfoils, antennas, circuits, frame, grids, water
from rtrdfo.bench.designs.design import linear, logarithmic, names
from rtrdfo.bench.referee import Referee, Whistle
from rtrdfo.bench.scores import DESIGN_SUITES, Contest
from rtrdfo.bench.solvers import SOLVERS
from rtrdfo.bench.suites import SUITES

RECIPES = DESIGNS | HELD_OUT


def built(name, seed=1):
    if remedy := RECIPES[name].remedy:
        (pytest.fail if os.environ.get("RTRDFO_REQUIRE_PROGRAMS") else pytest.skip)(f"needs {remedy}")
    return RECIPES[name](seed)


def start(design):
    return {name: variable.start for name, variable in design.space.items()}


@pytest.mark.parametrize("name", RECIPES)
def test_a_design_gives_its_outputs_whatever_was_simulated_before(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    design = built(name)
    first = design.simulate(start(design))
    other = design.simulate(start(built(name, 2)))
    assert first == design.simulate(start(built(name))) != other
    assert first.keys() >= design.limits.keys()
    assert first[design.objective] > 0
    assert np.isfinite(list(first.values())).all()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", RECIPES)
def test_the_corners_of_the_box_give_finite_outputs_or_a_failure(name):
    design = built(name)
    for side in ("low", "high"):
        outputs = design.simulate({key: getattr(variable, side) for key, variable in design.space.items()})
        assert outputs is None or (outputs[design.objective] > 0 and np.isfinite(list(outputs.values())).all())


@pytest.mark.parametrize("name", DESIGNS)
def test_the_start_is_infeasible(name):
    built(name)
    case = pickle.loads(pickle.dumps(SUITES["designs"])).cases[name](1)
    assert not case.is_feasible(case.x0)
    assert case.budget == min(30 * case.x0.size, 600)


def test_the_filter_follows_the_transfer_function_of_ideal_sections():
    design = built("filter")
    params = start(design)
    s = 2j * math.pi * 6e3
    gain = 1
    for k in "123":
        ra, rb, ca, cb = (params[part + k] for part in ("ra", "rb", "ca", "cb"))
        gain /= 1 + s * cb * (ra + rb) + s**2 * ra * rb * ca * cb
    assert design.simulate(params)["pass3"] == pytest.approx(20 * math.log10(abs(gain)), abs=0.1)


def test_a_value_that_ngspice_does_not_print_is_a_failure(installed):
    installed("ngspice")
    deck = "V1 a 0 6\nR1 a b {upper}\nR2 b 0 1k\n.control\nop\nlet volts = v(b)\nprint volts\n.endc"
    assert circuits.run_ngspice(deck, {"upper": 2e3}, ["volts"]) == {"volts": 2}
    assert circuits.run_ngspice(deck, {"upper": 2e3}, ["volts", "absent"]) is None


def test_a_thin_half_wave_dipole_has_its_textbook_gain_and_impedance(installed):
    installed("nec2c")
    cards = [antennas.wire(1, 21, (0, -0.25, 0), (0, 0.25, 0), 1e-6), "GE 0", "EX 0 1 11 0 1 0", "FR 0 1 0 0 299.8 0"]
    sweep = antennas.run_nec2c([*cards, "RP 0 1 2 1000 90 0 0 180"], 1)
    assert sweep.gains == pytest.approx(np.full((1, 2), 2.15), abs=0.03)
    assert sweep.impedances[0] == pytest.approx(73 + 42.5j, rel=0.07)
    assert antennas.run_nec2c(["nonsense"], 1) is None


def test_the_losses_are_the_generation_less_the_demand():
    design = built("losses")
    grid = grids.load_grid("case57")
    settings = [*grid["gen"][:, 5], *filter(None, grid["branch"][:, 8]), *filter(None, grid["bus"][:, 5])]
    solved = grids.power_flow(grid)
    losses = design.simulate(dict(zip(design.space, settings, strict=True)))["losses"]
    assert losses == pytest.approx(solved["gen"][:, 1].sum() - solved["bus"][:, 2].sum(), abs=1e-3)


def test_faster_pumps_cost_more_and_fill_the_tanks():
    design = built("pumps")
    slow, fast = (design.simulate({key: k * speed for key, speed in start(design).items()}) for k in (1, 1.3))
    assert all(fast[name] > slow[name] for name in ("cost", "tank1_level6", "tank2_level6", "tank3_level6"))
    with pytest.raises(water.EpanetError, match="getnodeindex"):
        water.Network("Net3").node("absent")


def test_the_thickness_is_that_of_aerosandbox():
    built("glider")
    from aerosandbox import KulfanAirfoil

    upper, lower = np.random.default_rng(0).uniform(0.1, 0.3, (2, airfoils.WEIGHTS)) * [[1], [-1]]
    section = KulfanAirfoil(upper_weights=upper, lower_weights=lower, leading_edge_weight=0.2, TE_thickness=0)
    stations = np.array([0.1, 0.4, 0.9])
    assert airfoils.thickness(upper, lower, stations) == pytest.approx(section.local_thickness(stations))


def test_a_dilute_reactor_is_isothermal_and_a_rich_one_runs_away():
    design = built("reactor")
    params = start(design) | dict.fromkeys(["inlet", *names("coolant", 5)], 360)
    params |= {"concentration": 1, "length": 500, "tubes": 1000, "diameter": 0.04}
    seconds = 1000 * math.pi * 0.02**2 * 500 / 2
    outputs = design.simulate(params)
    assert outputs["conversion"] == pytest.approx(1 - math.exp(-6e-3 * seconds), rel=2e-3)
    product = integrate.quad(lambda t: 6e-3 * math.exp(-6e-3 * t - 1.8e-4 * (seconds - t)), 0, seconds)[0]
    assert outputs["selectivity"] * outputs["conversion"] == pytest.approx(product, rel=2e-3)
    assert design.simulate(params | {"concentration": 6000, "diameter": 0.08, "length": 10}) is None


def test_a_frame_with_rigid_beams_drifts_as_a_shear_building():
    design = built("frame")
    params = {name: 0.1 if "depth" in name else 2e-3 for name in design.space}
    params |= dict.fromkeys(names("beam_depth", frame.STOREYS), 5.0)
    inertia = 2 * 2e-3 * 0.05**2 + 0.005 * 0.1**3 / 12
    shear = 9e3 * np.sqrt(6 * np.arange(1, 7)).sum()
    drift = shear * 3.6**3 / (3 * 12 * frame.MODULUS * inertia)
    assert design.simulate(params)["drift1"] == pytest.approx(drift, rel=0.01)


def toy_case(calls):
    """The least cost is 2,000, at 1,000 ohms and 2 volts. The simulation fails above 4 volts."""

    def simulate(params):
        calls.append(tuple(params.values()))
        outputs = {"cost": params["ohms"] * params["volts"], "hertz": 1e9 / params["ohms"], "volts": params["volts"]}
        return outputs if params["volts"] <= 4 else None

    def toy():
        space = {"ohms": logarithmic(10, 1e5, 300), "volts": linear(1, 5, 3)}
        return Design(simulate, space, "cost", {"hertz": (None, 1e6), "volts": (2, 3.5)})

    return DesignCase(Recipe(toy), 1)


def test_a_limit_may_be_missed_by_a_ten_thousandth_of_its_size():
    case = toy_case([])
    points = ([999.95, 1.9999], [999.8, 2], [1000, 1.9997], [1000, 4.5], [2e5, 3])
    assert [case.is_feasible(np.array(x)) for x in points] == [True, False, False, False, False]


def test_the_peers_get_a_unit_box_and_values_of_size_one():
    stated = toy_case([])
    case = UnitBoxCase(stated)
    assert case.stated_point(case.x0) == pytest.approx(stated.x0)
    assert case.stated_point(np.array([0.5, 1.2])) == pytest.approx([1000, 5])
    assert case.fun(case.x0) == 1
    assert case.constraints[0].fun(np.array([0.25, 0])) == pytest.approx([9, 0.5, -2.5 / 3.5])
    assert case.fun(np.ones(2)) == FAILED_VALUE
    assert case.constraints[0].fun(np.ones(2)).tolist() == [FAILED_VALUE] * 3


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("name", "first_step"), [("rtrdfo", None), ("COBYQA", 0.1), ("COBYLA", 0.1), ("SLSQP", 1e-3)])
def test_each_simulation_is_counted_once(name, first_step):
    calls = []
    tallies = []
    case = toy_case(calls)
    referee = Referee(case, case.fun(case.x0), math.inf, tallies.append)
    with suppress(Whistle):
        SOLVERS[name].run(referee.watched_case(), 1)
    referee.close()
    # The referee simulated the start, which a solver's own start may miss by rounding.
    assert tallies[-1].evaluations <= min(len(calls), case.budget)
    assert tallies[-1].evaluations >= len(calls) - 1
    assert tallies[-1].best == pytest.approx(2000, rel=0.01)
    steps = np.abs(np.log10(np.array(calls)[:, 0] / calls[0][0])) / 4
    assert first_step is None or steps[steps > 1e-12][0] == pytest.approx(first_step)


def test_designs_are_scored_relative_to_the_least_value():
    def contest(suite):
        run = Run(suite, "case", 1, "best", "", 2, 100, False, None, 1e6, "budget", "", 100, 0, 0.0, 1e6, 100, ())
        best = replace(run, trace=((1, 100.0),))
        return Contest("case", 1, {"best": best, "near": replace(run, final=102.0, trace=((1, 102.0),))})

    assert {suite.name for suite in SUITES.values() if suite.recipes} == set(DESIGN_SUITES)
    assert [contest("designs").score(solver) for solver in ("best", "near")] == [100, 50]
    assert contest("quick").score("near") == 75


def test_a_missing_program_or_package_is_named(command, monkeypatch):
    monkeypatch.setenv("PATH", "")
    refused = command("bench", "designs", "--case", "moxon")
    assert refused.exit_code == 2
    assert "apt-get install nec2c" in refused.stderr
    assert command("bench", "designs", "--case", "frame", "--list").exit_code == 0
    with pytest.raises(ImportError, match=r"absent_package.*\[designs\]"):
        replace(DESIGNS["frame"], package="absent_package")(1)


def test_the_command_runs_a_design(command):
    done = command("bench", "designs", "--case", "reactor", "--seeds", 1, "--budget", 2, "--solver", "SLSQP")
    assert done.exit_code == 0
    [run] = load("results").runs
    assert (run.status, run.evaluations) == ("budget", 20)
