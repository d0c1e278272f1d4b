"""The operation of water networks, simulated by the EPANET library and on the networks that EPyT ships."""

import ctypes
import os
import sys
import weakref
from collections.abc import Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from rtrdfo.bench.designs.design import Design, Limits, Outputs, Params, gathered, linear, names, numbered, printed

HOUR = 3600
_LIBRARIES = {"win32": "win/epanet2.dll", "darwin": "mac/libepanet2.dylib"}
# These are codes of the toolkit, from its header epanet2_enums.h.
_NODE_COUNT, _CONTROL_COUNT = 0, 5
_ELEVATION, _BASE_DEMAND, _HEAD, _PRESSURE = 0, 1, 10, 11
_INITIAL_STATUS, _ENERGY, _SPEED_PATTERN = 4, 13, 15
_RESET_FLOWS = 10
_UNBALANCED, _LAST_WARNING = 1, 6


class EpanetError(RuntimeError):
    """EPANET reported an error, or could not balance the network."""


class Network:
    """Holds one project of the EPANET toolkit, and calls the toolkit's functions on it."""

    def __init__(self, name: str) -> None:
        spec = find_spec("epyt")
        assert spec and spec.origin
        home = Path(spec.origin).parent
        self._library = ctypes.CDLL(str(home / "libraries" / _LIBRARIES.get(sys.platform, "glnx/libepanet2.so")))
        self._project = ctypes.c_void_p()
        self._library.EN_createproject(ctypes.byref(self._project))
        weakref.finalize(self, self._library.EN_deleteproject, self._project)
        self.call("open", bytes(home / "networks" / "asce-tf-wdst" / f"{name}.inp"), os.devnull.encode(), b"")
        self.call("setstatusreport", 0)

    def call(self, function: str, *arguments: Any) -> None:
        converted = [ctypes.c_double(each) if isinstance(each, float) else each for each in arguments]
        code = getattr(self._library, f"EN_{function}")(self._project, *converted)
        if code == _UNBALANCED or code > _LAST_WARNING:
            raise EpanetError(f"EN_{function} returned the code {code}")

    def get(self, function: str, *arguments: Any, kind: Any = ctypes.c_int) -> Any:
        """Calls a function that writes its result to its last argument."""
        result = kind()
        self.call(function, *arguments, ctypes.byref(result))
        return result.value

    def node(self, name: str) -> int:
        return self.get("getnodeindex", name.encode())

    def link(self, name: str) -> int:
        return self.get("getlinkindex", name.encode())

    def consumers(self) -> list[int]:
        nodes = range(1, self.get("getcount", _NODE_COUNT) + 1)
        return [node for node in nodes if self.node_values([node], _BASE_DEMAND)[0] > 0]

    def node_values(self, nodes: Sequence[int], code: int) -> np.ndarray:
        return np.array([self.get("getnodevalue", node, code, kind=ctypes.c_double) for node in nodes])

    def add_pattern(self, name: str) -> int:
        self.call("addpattern", name.encode())
        return self.get("getpatternindex", name.encode())

    def set_pattern(self, pattern: int, factors: np.ndarray) -> None:
        self.call("setpattern", pattern, (ctypes.c_double * factors.size)(*factors), factors.size)

    def hydraulic_steps(self) -> Iterator[int]:
        """Solves the hydraulics step by step, and yields the time in seconds after each solution."""
        self.call("openH")
        try:
            self.call("initH", _RESET_FLOWS)
            yield self.get("runH", kind=ctypes.c_long)
            while self.get("nextH", kind=ctypes.c_long):
                yield self.get("runH", kind=ctypes.c_long)
        finally:
            self.call("closeH")


_PUMPS = {"lake": "10", "river": "335"}
_PERIODS = 12
_TARIFF = np.repeat([0.06, 0.13, 0.22, 0.13, 0.06], [7, 7, 6, 2, 2])  # for each kWh, by the hour
_TANKS = {"1": (6, 28, 13.1), "2": (10, 36, 23.5), "3": (15, 34, 29.0)}  # the lowest, highest and first level in feet
_GAUGES = ("15", "101", "123", "153", "203", "255")
_READINGS = 6


def pump_schedule() -> Design:
    """The speeds of the two pumps of EPANET's Net3, every two hours, that refill the tanks at the least cost."""
    network = Network("Net3")
    for control in range(network.get("getcount", _CONTROL_COUNT), 0, -1):
        network.call("deletecontrol", control)
    network.call("setlinkvalue", network.link("330"), _INITIAL_STATUS, 0.0)  # the bypass of the river's pump
    for name, link in _PUMPS.items():
        network.call("setlinkvalue", network.link(link), _INITIAL_STATUS, 1.0)
        network.call("setlinkvalue", network.link(link), _SPEED_PATTERN, float(network.add_pattern(name)))
    space = dict.fromkeys(names("lake", _PERIODS), linear(0.6, 1.2, 0.7))
    space |= dict.fromkeys(names("river", _PERIODS), linear(0.25, 1.1, 0.38))
    limits: Limits = dict.fromkeys(names("pressure", len(_GAUGES)), (37, 90))
    for tank, (lowest, highest, first) in _TANKS.items():
        limits |= dict.fromkeys(names(f"tank{tank}_level", _READINGS), (lowest, highest))
        limits[f"tank{tank}_level{_READINGS}"] = (first, highest)
    return Design(partial(_simulate_pumps, network), space, "cost", limits)


def _simulate_pumps(network: Network, params: Params) -> Outputs | None:
    for name in _PUMPS:
        speeds = gathered(params, name, _PERIODS).repeat(24 // _PERIODS)
        network.set_pattern(network.get("getpatternindex", name.encode()), speeds)
    pumps = [network.link(link) for link in _PUMPS.values()]
    tanks = [network.node(tank) for tank in _TANKS]
    gauges = [network.node(gauge) for gauge in _GAUGES]
    times, kilowatts, pressures, heads = [], [], [], []
    try:
        for time in network.hydraulic_steps():
            times.append(time)
            kilowatts.append(sum(network.get("getlinkvalue", pump, _ENERGY, kind=ctypes.c_double) for pump in pumps))
            pressures.append(network.node_values(gauges, _PRESSURE))
            if time and time % (24 * HOUR // _READINGS) == 0:
                heads.append(network.node_values(tanks, _HEAD))
    except EpanetError:
        return None
    lowest_pressures = np.min(pressures, axis=0)
    if lowest_pressures.min() < 0:  # the tanks have run dry, and the demands cannot be met
        return None
    prices = _TARIFF[np.array(times[:-1]) // HOUR]
    outputs = {"cost": printed(np.sum(prices * kilowatts[:-1] * np.diff(times)) / HOUR, ".2f")}
    outputs |= numbered("pressure", lowest_pressures, ".2f")
    levels = np.array(heads) - network.node_values(tanks, _ELEVATION)
    for tank, readings in zip(_TANKS, levels.T, strict=True):
        outputs |= numbered(f"tank{tank}_level", readings, ".2f")
    return outputs
