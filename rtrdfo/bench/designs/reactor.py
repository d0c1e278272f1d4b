"""A cooled tubular reactor, integrated by `solve_ivp` at its default tolerances, which makes the outputs rough."""

import math

import numpy as np
from scipy.integrate import solve_ivp

from rtrdfo.bench.designs.design import Design, Limits, Outputs, Params, gathered, linear, logarithmic, names, numbered

ZONES = 5
_FEED = 2.0  # of the reactant, in mol/s
_HEAT_CAPACITY = 3.2e6  # in J/(m³ K)
_HEATS = (90e3, 120e3)  # of the wanted and of the consecutive reaction, in J/mol
_RUNAWAY_KELVIN = 480


def tubular_reactor() -> Design:
    """The cheapest bundle of tubes for the exothermic reactions A → B → C, with five zones of coolant."""
    space = {
        "length": logarithmic(2, 60, 10),
        "diameter": logarithmic(0.008, 0.08, 0.025),
        "tubes": logarithmic(10, 1000, 60),
        "concentration": logarithmic(500, 6000, 1500),
        "inlet": linear(300, 400, 330),
    }
    space |= dict.fromkeys(names("coolant", ZONES), linear(300, 400, 340))
    limits: Limits = dict.fromkeys(names("hot_spot", ZONES), (None, 395))
    limits |= {"conversion": (0.93, None), "selectivity": (0.9, None), "pressure_drop": (None, 4e3)}
    limits["outlet"] = (335, 360)
    return Design(_simulate, space, "cost", limits)


def rate_constants(kelvin: float) -> tuple[float, float]:
    """Those of the two first-order reactions in 1/s, by Arrhenius's law."""
    coldness = 1 / min(max(kelvin, 200), 2 * _RUNAWAY_KELVIN) - 1 / 360
    return 6e-3 * math.exp(-7500 * coldness), 1.8e-4 * math.exp(-11000 * coldness)


def _slopes(time: float, state: np.ndarray, concentration: float, cooling: float, coolant: float) -> list[float]:
    reactant, product, kelvin = state.tolist()
    first, second = rate_constants(kelvin)
    heat = concentration * (_HEATS[0] * first * reactant + _HEATS[1] * second * product)
    warming = heat / _HEAT_CAPACITY - cooling * (kelvin - coolant)
    return [-first * reactant, first * reactant - second * product, warming]


class _Runaway:
    """Ends an integration at the temperature at which the reaction has run away."""

    terminal = True

    def __call__(self, time: float, state: np.ndarray, *constants: float) -> float:
        return state[2] - _RUNAWAY_KELVIN


def _simulate(params: Params) -> Outputs | None:
    length, diameter, tubes = params["length"], params["diameter"], params["tubes"]
    flow = _FEED / params["concentration"]
    speed = flow / (tubes * math.pi * diameter**2 / 4)
    transfer = 60 + 700 * speed**0.6  # in W/(m² K)
    cooling = 4 * transfer / (diameter * _HEAT_CAPACITY)
    state = np.array([1, 0, params["inlet"]])
    hot_spots = []
    for coolant in gathered(params, "coolant", ZONES).tolist():
        constants = (params["concentration"], cooling, coolant)
        zone = solve_ivp(_slopes, (0, length / speed / ZONES), state, args=constants, events=_Runaway())
        if zone.status:
            return None
        state = zone.y[:, -1]
        hot_spots.append(zone.y[2].max())
    reactant, product, outlet = state.tolist()
    area = tubes * math.pi * diameter * length
    return {
        "cost": 2500 * area**0.7 + 60 * tubes + 4e7 * flow,  # of the surface, the joints and the solvent
        "conversion": 1 - reactant,
        "selectivity": product / (1 - reactant),
        "pressure_drop": 32 * 4e-3 * speed * length / diameter**2,  # by Hagen and Poiseuille
        "outlet": outlet,
        **numbered("hot_spot", hot_spots),
    }
