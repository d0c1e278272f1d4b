"""Airfoils that NeuralFoil analyses, in Kulfan's class-shape transformation. Coefficients have XFOIL's digits."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtrdfo.bench.designs.design import Design, Limits, Outputs, Params, gathered, linear, names, numbered, printed

WEIGHTS = 8  # of each surface
_MIN_CONFIDENCE = 0.5  # NeuralFoil's confidence estimates whether XFOIL would have converged


def analyse(upper: np.ndarray, lower: np.ndarray, nose: float, **conditions: Any) -> dict[str, np.ndarray] | None:
    """The coefficients under each condition, or None if the analysis of any is not to be trusted."""
    import neuralfoil

    shape = {"upper_weights": upper, "lower_weights": lower, "leading_edge_weight": nose, "TE_thickness": 0.002}
    found = neuralfoil.get_aero_from_kulfan_parameters(shape, model_size="large", **conditions)
    return found if np.min(found["analysis_confidence"]) >= _MIN_CONFIDENCE else None


def thickness(upper: np.ndarray, lower: np.ndarray, stations: Sequence[float]) -> np.ndarray:
    """The thickness at each station, as shares of the chord and without that of the trailing edge."""
    x = np.array(stations)
    degree = WEIGHTS - 1
    bernstein = np.array([math.comb(degree, k) * x**k * (1 - x) ** (degree - k) for k in range(WEIGHTS)])
    return np.sqrt(x) * (1 - x) * ((upper - lower) @ bernstein)


_GLIDER_LIFTS = (0.3, 0.7, 1.25)  # in a fast glide, at the best glide and in a thermal
_GLIDER_REYNOLDS = 1.1e6 / np.sqrt(_GLIDER_LIFTS)  # in level flight, the speed falls as the root of the lift
_GLIDER_THICKNESSES = {0.02: 0.038, 0.15: 0.1, 0.35: 0.127, 0.6: 0.095, 0.8: 0.042, 0.95: 0.007}


def glider() -> Design:
    """A glider's wing section with the least mean drag at three lift coefficients, and with room for its spars."""
    space = dict.fromkeys(names("upper", WEIGHTS), linear(0.02, 0.5, 0.18))
    space |= dict.fromkeys(names("lower", WEIGHTS), linear(-0.3, 0.25, -0.1))
    space["nose"] = linear(-0.4, 0.5, 0)
    space |= {"alpha1": linear(-4, 4, 1), "alpha2": linear(-1, 7, 3), "alpha3": linear(3, 12, 7)}
    limits: Limits = {f"lift{k}": (lift, lift + 0.05) for k, lift in enumerate(_GLIDER_LIFTS, start=1)}
    limits |= dict.fromkeys(names("moment", len(_GLIDER_LIFTS)), (-0.1, None))
    limits |= {f"thickness{k}": (least, None) for k, least in enumerate(_GLIDER_THICKNESSES.values(), start=1)}
    return Design(_simulate_glider, space, "drag", limits)


def _simulate_glider(params: Params) -> Outputs | None:
    upper = gathered(params, "upper", WEIGHTS)
    lower = gathered(params, "lower", WEIGHTS)
    angles = gathered(params, "alpha", len(_GLIDER_LIFTS))
    found = analyse(upper, lower, params["nose"], alpha=angles, Re=_GLIDER_REYNOLDS)
    if found is None:
        return None
    return {
        "drag": printed(np.round(found["CD"], 5) @ [0.4, 0.25, 0.35], ".7f"),
        **numbered("lift", found["CL"], ".4f"),
        **numbered("moment", found["CM"], ".4f"),
        **numbered("thickness", thickness(upper, lower, list(_GLIDER_THICKNESSES)), ".5f"),
    }
