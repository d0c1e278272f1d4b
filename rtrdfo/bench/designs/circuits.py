"""Circuits that ngspice simulates. Their outputs have the six or seven digits that it prints."""

import re
import subprocess
from collections.abc import Iterable

from rtrdfo import Real
from rtrdfo.bench.designs.design import Design, Limits, Outputs, Params, if_finite, linear, logarithmic, names

_TIMEOUT_SECONDS = 20
_PRINTED_VALUE = re.compile(r"^(\w+)\s*=\s*([-+]?\d\.\d+e[-+]\d+)", re.MULTILINE)


def run_ngspice(deck: str, params: Params, wanted: Iterable[str]) -> Outputs | None:
    """Runs a deck with the variables as its parameters. The run has failed if any wanted value is not printed."""
    cards = [f".param {name}={float(value)!r}" for name, value in params.items()]
    text = "\n".join(["design", *cards, deck, ".end", ""])
    try:
        run = subprocess.run(
            ["ngspice", "-b", "-n"], input=text, capture_output=True, text=True, timeout=_TIMEOUT_SECONDS
        )
    except subprocess.TimeoutExpired:
        return None
    found = dict(_PRINTED_VALUE.findall(run.stdout))
    return if_finite({name: float(found.get(name, "nan")) for name in wanted})


def circuit(deck: str, space: dict[str, Real], objective: str, limits: Limits) -> Design:
    """The design of a deck that prints the objective and every limited output."""

    def simulate(params: Params) -> Outputs | None:
        outputs = run_ngspice(deck, params, [objective, *limits])
        # A circuit that has not started, such as a reference that its load pulls down, can seem to consume nothing.
        return outputs if outputs and outputs[objective] > 0 else None

    return Design(simulate, space, objective, limits)


def measured(stem: str, vector: str, places: Iterable[float], analysis: str = "ac") -> str:
    """The commands that print a vector at each place, as `stem1`, `stem2` and so on."""
    return "\n".join(f"meas {analysis} {stem}{k} find {vector} at={place}" for k, place in enumerate(places, start=1))


_PASSBAND = (2e3, 4e3, 6e3, 8e3, 10e3, 12e3, 14e3, 16e3, 17e3, 18e3, 19e3, 20e3)
_FILTER = f"""
.subckt section in out ra=1 rb=1 ca=1 cb=1
Ra in mid {{ra}}
Rb mid plus {{rb}}
Ca mid out {{ca}}
Cb plus 0 {{cb}}
* The amplifier has a gain of 100 dB, a gain-bandwidth product of 3 MHz and the noise of 5 kilohms.
Rnoise plus sense 5k
Gamp 0 pole sense out 1
Rpole pole 0 100k
Cpole pole 0 53n
Eamp drive 0 pole 0 1
Rout drive out 60
.ends
Vin in 0 dc 0 ac 1
X1 in a section ra={{ra1}} rb={{rb1}} ca={{ca1}} cb={{cb1}}
X2 a b section ra={{ra2}} rb={{rb2}} ca={{ca2}} cb={{cb2}}
X3 b out section ra={{ra3}} rb={{rb3}} ca={{ca3}} cb={{cb3}}
Rload out 0 10k
.csparam total={{ca1+cb1+ca2+cb2+ca3+cb3}}
.control
ac dec 60 100 1meg
let gain = db(v(out))
let inner = vecmax(db(v(b)))
let impedance = vecmin(1 / mag(i(vin)))
let capacitance = total
{measured("pass", "gain", _PASSBAND)}
{measured("stop", "gain", (40e3, 80e3))}
meas ac corner when gain=-3 fall=last
print inner impedance capacitance
noise v(out) vin dec 15 100 100k
let hiss = onoise_total
print hiss
.endc
"""


def active_filter() -> Design:
    """A Sallen-Key low-pass filter of sixth order, with the least capacitance that meets its mask and noise limit."""
    space = {}
    for section in (1, 2, 3):
        space[f"ra{section}"] = logarithmic(300, 300e3, 10e3)
        space[f"rb{section}"] = logarithmic(300, 300e3, 10e3)
        space[f"ca{section}"] = logarithmic(47e-12, 47e-9, 1.5e-9)
        space[f"cb{section}"] = logarithmic(10e-12, 10e-9, 680e-12)
    limits: Limits = dict.fromkeys(names("pass", len(_PASSBAND)), (-0.5, 0.5))
    limits |= {"stop1": (None, -29), "stop2": (None, -64), "corner": (21e3, 25e3)}
    limits |= {"inner": (None, 2), "impedance": (2e3, None), "hiss": (None, 12e-6)}
    return circuit(_FILTER, space, "capacitance", limits)


_TEMPERATURES = (-40, -10, 25, 60, 95, 125)
_BANDGAP = f"""
.model npn npn is=2e-17 bf=150 vaf=70 rb=200 re=2 xtb=1.5 eg=1.16 xti=3.5 cje=0.3p cjc=0.2p tf=0.4n
.model pnp pnp is=2e-17 bf=80 vaf=50 rb=200 xtb=1.5 cje=0.3p cjc=0.4p tf=8n
Vcc vcc 0 dc 5 ac 1
Q1 c1 base e1 npn {{ratio}}
Q2 c2 base e2 npn
Rptat e1 e2 {{rptat}}
Rtail e2 0 {{rtail}}
Q3 c1 c1 d1 pnp
Q4 c2 c1 d2 pnp
Rd1 vcc d1 {{rmirror}}
Rd2 vcc d2 {{rmirror}}
Q5 vcc c2 drive npn
Q6 vcc drive out npn 4
Rbleed drive out {{rbleed}}
Rstart vcc c2 200meg
Rtop out base {{rtop}}
Rbottom base 0 {{rbottom}}
Ccomp c2 0 {{ccomp}}
Cload out 0 20p
Iload out 0 dc 20u
.nodeset v(out)=2.5 v(base)=1.2 v(c2)=3.8 v(c1)=4.2
.options reltol=1e-6
.control
dc temp 130 -45 -5
{measured("volts", "v(out)", _TEMPERATURES, "dc")}
let supply = vecmax(-i(vcc)) - 20u
let drift = 1e6 * (vecmax(v(out)) - vecmin(v(out))) / mean(v(out)) / 175
print supply drift
ac dec 8 10 10meg
let rejection = -db(v(out))
{measured("rejection", "rejection", (100, 1e4))}
let worst = vecmin(rejection)
print worst
noise v(out) vcc dec 4 10 100k
let hiss = onoise_total
print hiss
.endc
"""


def bandgap() -> Design:
    """A Brokaw reference of 2.5 V, with the least supply current that meets its limits from -40 to 125 °C."""
    space = {
        "ratio": logarithmic(2, 24, 8),
        "rptat": logarithmic(300, 100e3, 2.2e3),
        "rtail": logarithmic(1e3, 500e3, 10e3),
        "rmirror": logarithmic(100, 100e3, 2e3),
        "rbleed": logarithmic(10e3, 5e6, 100e3),
        "rtop": logarithmic(3e3, 1e6, 20e3),
        "rbottom": logarithmic(3e3, 1e6, 22e3),
        "ccomp": logarithmic(1e-12, 100e-12, 10e-12),
    }
    limits: Limits = dict.fromkeys(names("volts", len(_TEMPERATURES)), (2.475, 2.525))
    limits |= {"drift": (None, 50), "hiss": (None, 70e-6)}
    limits |= {"rejection1": (42, None), "rejection2": (37, None), "worst": (12, None)}
    return circuit(_BANDGAP, space, "supply", limits)


_LOGIC = """
.model nch nmos level=1 vto=0.45 kp=170u gamma=0.4 lambda=0.08 tox=5n cgso=0.4n cgdo=0.4n
.model pch pmos level=1 vto=-0.5 kp=60u gamma=0.4 lambda=0.1 tox=5n cgso=0.4n cgdo=0.4n
.subckt inverter in out vdd wn=1 wp=1
Mn out in 0 0 nch w={wn} l=0.25u
Mp out in vdd vdd pch w={wp} l=0.25u
Cdrain out 0 {0.9n*(wn+wp)+2f}
.ends
Vdd vdd 0 {supply}
Vin source 0 pulse(0 {supply} 0.1n 0.1n 0.1n 2.9n 6n)
Rsource source in 2k
X1 in a vdd inverter wn={wn1} wp={wp1}
* The second gate is a NAND whose other input is high.
Mn2 b a stack 0 nch w={wn2} l=0.25u
Mn2side stack vdd 0 0 nch w={wn2} l=0.25u
Mp2 b a vdd vdd pch w={wp2} l=0.25u
Cb b 0 {0.9n*(wn2+2*wp2)+25f}
X3 b c vdd inverter wn={wn3} wp={wp3}
Cnear c 0 60f
Rwire c far 350
Cfar far 0 60f
* The fourth gate is a NOR whose other input is low.
Mn4 d far 0 0 nch w={wn4} l=0.25u
Mp4 d far upper vdd pch w={wp4} l=0.25u
Mp4side upper 0 vdd vdd pch w={wp4} l=0.25u
Cd d 0 {0.9n*(2*wn4+wp4)+5f}
X5 d e vdd inverter wn={wn5} wp={wp5}
X6 e out vdd inverter wn={wn6} wp={wp6}
Cload out 0 1.5p
Bswing swing 0 v=v(out)/{supply}
.csparam volts={supply}
.control
tran 25p 6n
meas tran rising trig at=0.15n targ v(swing) val=0.5 rise=1
meas tran falling trig at=3.15n targ v(swing) val=0.5 fall=1
meas tran risetime trig v(swing) val=0.1 rise=1 targ v(swing) val=0.9 rise=1
meas tran falltime trig v(swing) val=0.9 fall=1 targ v(swing) val=0.1 fall=1
meas tran charge integ i(vdd) from=0 to=6n
let energy = -charge * volts
let skew = rising - falling
let surge = vecmax(-i(vdd))
print energy skew surge
.endc
"""


def logic_path() -> Design:
    """Six CMOS gates that drive a wire and a pad, with the least energy in a cycle. A slow path misses its edges."""
    space = {"supply": linear(1.2, 2.5, 2.1)}
    for gate, width in enumerate((1e-6, 1.5e-6, 2e-6, 3e-6, 4e-6, 6e-6), start=1):
        space[f"wn{gate}"] = logarithmic(0.4e-6, 60e-6, width)
        space[f"wp{gate}"] = logarithmic(0.4e-6, 150e-6, 1.5 * width)
    limits: Limits = dict.fromkeys(("rising", "falling"), (None, 0.95e-9))
    limits |= dict.fromkeys(("risetime", "falltime"), (None, 0.45e-9))
    limits |= {"skew": (-30e-12, 30e-12), "surge": (None, 9e-3)}
    return circuit(_LOGIC, space, "energy", limits)
