"""Designs that are kept apart, so that a method can be checked on problems that played no part in its development.

Whoever tunes a solver should neither read this file nor run these designs until the tuning is finished.
"""

import ctypes
import math
from functools import partial

import numpy as np

from rtrdfo import Real
from rtrdfo.bench.designs import airfoils, antennas, circuits, water
from rtrdfo.bench.designs.design import (
    Design,
    Limits,
    Outputs,
    Params,
    Recipe,
    gathered,
    linear,
    logarithmic,
    names,
    numbered,
    printed,
)

_LOW_BAND = (10e6, 30e6, 50e6, 65e6, 75e6, 80e6)
_HIGH_BAND = (130e6, 140e6, 160e6, 190e6, 230e6)
_DIPLEXER = f"""
* A coil has a quality factor of 60 at 100 MHz, and a capacitance of 0.3 pF.
.subckt coil a b henries=1
L a mid {{henries}}
R mid b {{1.05e7*henries}}
C a b 0.3p
.ends
Vin source 0 dc 0 ac 2
Rsource source port 50
X1 port l1 coil henries={{coil1}}
C1 l1 trap1 {{cap1}}
X2 trap1 0 coil henries={{coil2}}
X3 l1 l2 coil henries={{coil3}}
C2 l2 0 {{cap2}}
X4 l2 low coil henries={{coil4}}
Rlow low 0 50
C3 port h1 {{cap3}}
X5 h1 trap2 coil henries={{coil5}}
C4 trap2 0 {{cap4}}
C5 h1 h2 {{cap5}}
X6 h2 0 coil henries={{coil6}}
C6 h2 high {{cap6}}
Rhigh high 0 50
.control
ac lin 47 5meg 235meg
let lowloss = -db(v(low))
let highloss = -db(v(high))
let mismatch = -db(v(port) - 1)
{circuits.measured("match", "mismatch", (*_LOW_BAND, *_HIGH_BAND))}
{circuits.measured("lowstop", "lowloss", _HIGH_BAND)}
{circuits.measured("highstop", "highloss", _LOW_BAND)}
meas ac lowedge max lowloss from=9meg to=81meg
meas ac highedge max highloss from=129meg to=231meg
let loss = lowedge + highedge
print loss
.endc
"""


def diplexer() -> Design:
    """An LC diplexer with the least insertion loss, matched in both bands and isolating each from the other."""
    space = dict.fromkeys(names("coil", 6), logarithmic(5e-9, 500e-9, 80e-9))
    space |= dict.fromkeys(names("cap", 6), logarithmic(4e-12, 400e-12, 33e-12))
    space["coil2"] = logarithmic(2e-9, 200e-9, 15e-9)
    space["cap4"] = logarithmic(10e-12, 1e-9, 150e-12)
    limits: Limits = dict.fromkeys(names("match", len(_LOW_BAND) + len(_HIGH_BAND)), (16, None))
    limits |= dict.fromkeys(names("lowstop", len(_HIGH_BAND)) + names("highstop", len(_LOW_BAND)), (28, None))
    return circuits.circuit(_DIPLEXER, space, "loss", limits)


_SUPPLY = """
.model rectifier d is=10n n=1.8 rs=0.05
* Each half of the winding has a resistance that falls as the transformer grows.
Vupper a 0 sin(0 {peak} 50)
Vlower 0 b sin(0 {peak} 50)
Rupper a c {0.08*peak*peak/rating+surge_resistor}
Rlower b d {0.08*peak*peak/rating+surge_resistor}
Dupper c tank rectifier
Dlower d tank rectifier
Ctank tank esr {reservoir}
Resr esr 0 {1e-4/reservoir}
Lchoke tank copper {choke}
Rchoke copper out {choke/core*12}
Cout out 0 {smoothing}
Rdamp out damp {damper}
Cdamp damp 0 {blocking}
Rload out 0 16
.csparam dollars={0.25*rating+900*(reservoir+smoothing+blocking)+6*core+1}
.csparam rated={rating}
.csparam crest={peak}
.control
tran 0.4m 240m uic
meas tran volts avg v(out) from=200m to=240m
meas tran ripple pp v(out) from=220m to=240m
meas tran highest max v(out)
meas tran current rms i(vupper) from=200m to=240m
meas tran ready when v(out)=20 rise=1
let inrush = vecmax(abs(i(vupper)))
let loading = 1.414 * crest * current / rated
let cost = dollars
print inrush loading cost
.endc
"""


def supply() -> Design:
    """The cheapest unregulated supply of 24 V with a damped choke filter. One that never reaches 20 V fails."""
    space = {
        "peak": linear(24, 48, 38),
        "rating": logarithmic(20, 400, 100),
        "surge_resistor": logarithmic(0.02, 5, 0.2),
        "reservoir": logarithmic(100e-6, 20e-3, 1e-3),
        "choke": logarithmic(2e-3, 0.5, 20e-3),
        "core": logarithmic(0.05, 5, 0.5),
        "smoothing": logarithmic(100e-6, 20e-3, 470e-6),
        "damper": logarithmic(0.3, 100, 10),
        "blocking": logarithmic(20e-6, 10e-3, 220e-6),
    }
    limits: Limits = {"volts": (23.5, 24.5), "ripple": (None, 0.06), "highest": (None, 26), "ready": (None, 0.06)}
    limits |= {"inrush": (None, 12), "loading": (None, 1)}
    return circuits.circuit(_SUPPLY, space, "cost", limits)


_DIPOLES = 6
_FREQUENCIES = 5


def log_periodic() -> Design:
    """The shortest log-periodic array of six dipoles that covers 130 to 170 MHz."""
    space = {f"arm{k + 1}": linear(0.42 * 0.9**k, 0.75 * 0.9**k, 0.58 * 0.88**k) for k in range(_DIPOLES)}
    space |= {f"spacing{k + 1}": logarithmic(0.04, 0.5, 0.2 * 0.88**k) for k in range(_DIPOLES - 1)}
    space |= {"line": logarithmic(40, 400, 150), "stub": logarithmic(0.02, 0.6, 0.15)}
    limits: Limits = dict.fromkeys(names("gain", _FREQUENCIES), (6.8, None))
    limits |= dict.fromkeys(names("front_to_back", _FREQUENCIES), (18, None))
    limits |= dict.fromkeys(names("swr", _FREQUENCIES), (None, 1.5))
    return Design(_simulate_log_periodic, space, "boom", limits)


def _simulate_log_periodic(params: Params) -> Outputs | None:
    places = np.cumsum([0, *gathered(params, "spacing", _DIPOLES - 1)])
    arms = gathered(params, "arm", _DIPOLES)
    cards = [antennas.wire(k + 1, 7, (places[k], -arm, 0), (places[k], arm, 0), 0.003) for k, arm in enumerate(arms)]
    # The stub ends in a short circuit on a distant scrap of wire. A negative impedance crosses the line.
    cards += [antennas.wire(_DIPOLES + 1, 1, (0, 0, 50), (0, 0, 50.02), 0.001), "GE 0"]
    cards += [f"TL {k} 4 {k + 1} 4 {-params['line']:.5f} 0 0 0 0 0" for k in range(1, _DIPOLES)]
    cards.append(f"TL 1 4 {_DIPOLES + 1} 1 {params['line']:.5f} {params['stub']:.6f} 0 0 1e6 0")
    cards += [f"EX 0 {_DIPOLES} 4 0 1 0", f"FR 0 {_FREQUENCIES} 0 0 130 10", "RP 0 1 2 1000 90 0 0 180"]
    sweep = antennas.run_nec2c(cards, _FREQUENCIES)
    if sweep is None:
        return None
    forward, backward = sweep.gains.T
    return {
        "boom": printed(places[-1], ".5f"),
        **numbered("gain", forward),
        **numbered("front_to_back", forward - backward, ".2f"),
        **numbered("swr", antennas.standing_wave_ratio(sweep.impedances), ".3f"),
    }


_BOOSTERS = {"plant": "10", "tank": "2", "east": "22", "south": "31"}
_PERIODS_OF_DOSES = [2, 1, 1, 1, 1, 2, 2, 2]  # for how many of Net1's periods of two hours each dose lasts
_DOSES = len(_PERIODS_OF_DOSES)
_DAYS = 3
# These are codes of EPANET's toolkit.
_SOURCE_QUALITY, _SOURCE_PATTERN, _SOURCE_TYPE, _INITIAL_QUALITY, _QUALITY, _MASS_BOOSTER = 5, 6, 7, 4, 12, 1
_DURATION, _TOLERANCE, _RESET_FLOWS = 0, 2, 10


def chlorine() -> Design:
    """The least chlorine, dosed at four stations of EPANET's Net1, that keeps a residual at every tap."""
    network = water.Network("Net1")
    network.call("settimeparam", _DURATION, ctypes.c_long(_DAYS * 24 * water.HOUR))
    network.call("setoption", _TOLERANCE, 0.002)
    network.call("setnodevalue", network.node("9"), _INITIAL_QUALITY, 0.1)
    space: dict[str, Real] = {}
    for name, label in _BOOSTERS.items():
        node = network.node(label)
        network.call("setnodevalue", node, _SOURCE_TYPE, float(_MASS_BOOSTER))
        network.call("setnodevalue", node, _SOURCE_QUALITY, 1.0)
        network.call("setnodevalue", node, _SOURCE_PATTERN, float(network.add_pattern(name)))
        high = 10_000 if name in ("plant", "tank") else 1000
        space |= dict.fromkeys(names(name, _DOSES), logarithmic(high / 200, high, high / 20))
    taps = network.consumers()
    limits: Limits = dict.fromkeys(names("lowest", len(taps)), (0.25, None))
    limits |= dict.fromkeys(names("highest", len(taps)), (None, 1.5))
    return Design(partial(_simulate_chlorine, network, taps), space, "kilograms", limits)


def _simulate_chlorine(network: water.Network, taps: list[int], params: Params) -> Outputs | None:
    milligrams = 0.0
    for name in _BOOSTERS:
        rates = gathered(params, name, _DOSES).repeat(_PERIODS_OF_DOSES)  # in mg/min
        network.set_pattern(network.get("getpatternindex", name.encode()), rates)
        milligrams += 24 * 60 * rates.mean()
    # The quality is solved in step with the hydraulics, since EPANET would otherwise keep those in a scratch file.
    residuals = []
    network.call("openH")
    network.call("openQ")
    try:
        network.call("initH", _RESET_FLOWS)
        network.call("initQ", 0)
        step = math.inf
        while step:
            time = network.get("runH", kind=ctypes.c_long)
            network.get("runQ", kind=ctypes.c_long)
            if time >= (_DAYS - 1) * 24 * water.HOUR:
                residuals.append(network.node_values(taps, _QUALITY))
            step = network.get("nextH", kind=ctypes.c_long)
            network.get("nextQ", kind=ctypes.c_long)
    finally:
        network.call("closeQ")
        network.call("closeH")
    return {
        "kilograms": printed(milligrams / 1e6, ".5g"),
        **numbered("lowest", np.min(residuals, axis=0), ".3f"),
        **numbered("highest", np.max(residuals, axis=0), ".3f"),
    }


_BLADE_ANGLES = np.array([0.0, 5.0, 5.0, 9.0])  # from that of the design point, less 5 degrees
_BLADE_TRANSITIONS = np.array([1.0, 1.0, 0.05, 0.05])  # a soiled blade is turbulent from its nose


def turbine_blade() -> Design:
    """A thick section of a wind turbine's blade, with the least drag for its lift whether it is clean or soiled."""
    space = dict.fromkeys(names("upper", airfoils.WEIGHTS), linear(0.05, 0.6, 0.24))
    space |= dict.fromkeys(names("lower", airfoils.WEIGHTS), linear(-0.55, 0.3, -0.18))
    space |= {"nose": linear(-0.4, 0.4, 0), "alpha": linear(3, 10, 6)}
    limits: Limits = {"lift2": (1.05, 1.25), "lift4": (1.35, None), "soiling": (None, 0.07), "moment": (-0.125, -0.05)}
    limits |= {"thickness1": (0.235, 0.25), "thickness2": (0.15, None), "thickness3": (0.025, None)}
    limits["drag1"] = (None, 0.0075)
    return Design(_simulate_blade, space, "glide", limits)


def _simulate_blade(params: Params) -> Outputs | None:
    upper = gathered(params, "upper", airfoils.WEIGHTS)
    lower = gathered(params, "lower", airfoils.WEIGHTS)
    conditions = {"Re": 3e6, "xtr_upper": _BLADE_TRANSITIONS, "xtr_lower": _BLADE_TRANSITIONS}
    found = airfoils.analyse(upper, lower, params["nose"], alpha=params["alpha"] - 5 + _BLADE_ANGLES, **conditions)
    if found is None or found["CL"][1:].min() < 0.1:
        return None
    lift = found["CL"]
    return {
        "glide": printed(np.mean(found["CD"][1:3] / lift[1:3]), ".4e"),
        "soiling": printed(lift[1] - lift[2], ".4f"),
        "moment": printed(found["CM"][1], ".4f"),
        **numbered("lift", lift, ".4f"),
        **numbered("drag", found["CD"], ".5f"),
        **numbered("thickness", airfoils.thickness(upper, lower, (0.3, 0.6, 0.9)), ".4f"),
    }


HELD_OUT = {
    "held-out-1": Recipe(diplexer, program="ngspice"),
    "held-out-2": Recipe(log_periodic, program="nec2c"),
    "held-out-3": Recipe(chlorine, package="epyt"),
    "held-out-4": Recipe(supply, program="ngspice"),
    "held-out-5": Recipe(turbine_blade, package="neuralfoil"),
}
