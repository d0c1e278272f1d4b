"""Settings of the IEEE test grids, whose power flow PYPOWER solves by Newton's method."""

import warnings
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from rtrdfo.bench.designs.design import Design, Limits, Outputs, Params, gathered, linear, names, numbered, printed

Grid: TypeAlias = dict[str, Any]

# These are columns of the tables of buses, generators and branches in MATPOWER's case format.
_BUS_TYPE, _DEMAND, _REACTIVE_DEMAND, _SHUNT, _VOLTAGE = 1, 2, 3, 5, 7
_POWER, _REACTIVE, _MAX_REACTIVE, _MIN_REACTIVE, _SETPOINT = 1, 2, 3, 4, 5
_TAP, _IN_SERVICE, _SENT, _REACTIVE_SENT, _RECEIVED = 8, 10, 13, 14, 15
_LOAD_BUS = 1


def load_grid(name: str) -> Grid:
    from pypower import api

    return copy_of(getattr(api, name)())


def copy_of(grid: Grid) -> Grid:
    tables = {table: grid[table].astype(float) for table in ("bus", "gen", "branch")}
    return {"version": "2", "baseMVA": grid["baseMVA"], **tables}


def power_flow(grid: Grid) -> Grid | None:
    """The solved grid, or None if Newton's method does not converge."""
    from pypower import api

    with warnings.catch_warnings(action="ignore"):
        solved, has_converged = api.runpf(grid, api.ppoption(VERBOSE=0, OUT_ALL=0))
    return solved if has_converged else None


def _load_voltages(grid: Grid) -> np.ndarray:
    return grid["bus"][grid["bus"][:, _BUS_TYPE] == _LOAD_BUS, _VOLTAGE]


def least_losses() -> Design:
    """The generators' voltages, transformers' taps and capacitor banks with which the 57-bus grid loses the least."""
    grid = load_grid("case57")
    space = dict.fromkeys(names("setpoint", len(grid["gen"])), linear(0.94, 1.08, 1.0))
    space |= dict.fromkeys(names("tap", np.flatnonzero(grid["branch"][:, _TAP]).size), linear(0.9, 1.1, 1.0))
    space |= dict.fromkeys(names("bank", np.flatnonzero(grid["bus"][:, _SHUNT]).size), linear(0, 25, 3))
    limits: Limits = dict.fromkeys(names("voltage", len(_load_voltages(grid))), (0.95, 1.05))
    for k, generator in enumerate(grid["gen"].tolist(), start=1):
        limits[f"mvar{k}"] = (generator[_MIN_REACTIVE], generator[_MAX_REACTIVE])
    return Design(partial(_simulate_losses, grid), space, "losses", limits)


def _simulate_losses(base: Grid, params: Params) -> Outputs | None:
    grid = copy_of(base)
    transformers = np.flatnonzero(grid["branch"][:, _TAP])
    banks = np.flatnonzero(grid["bus"][:, _SHUNT])
    grid["gen"][:, _SETPOINT] = gathered(params, "setpoint", len(grid["gen"]))
    grid["branch"][transformers, _TAP] = gathered(params, "tap", transformers.size)
    grid["bus"][banks, _SHUNT] = gathered(params, "bank", banks.size)
    solved = power_flow(grid)
    if solved is None:
        return None
    return {
        "losses": printed(solved["branch"][:, [_SENT, _RECEIVED]].sum(), ".3f"),
        **numbered("voltage", _load_voltages(solved), ".4f"),
        **numbered("mvar", solved["gen"][:, _REACTIVE], ".2f"),
    }


_PEAK_FACTOR = 1.7
_LOST_BRANCHES = [2, 9]  # the line from bus 2 to bus 3, and the transformer from bus 5 to bus 6
_LOST_LOAD_PRICES = np.array([9, 4, 6, 11, 3, 7, 12, 5, 8, 2.5, 10]) * 1e3  # for each MWh
_BRANCH_RATINGS = np.array([190, 110, 100, 80, 100, 120, 55, 35, 30, 20, 25, 45, 65, 35, 30, 25, 15, 15])  # in MVA


def load_shedding() -> Design:
    """The cheapest loads to shed in the 14-bus grid, after two outages at the time of its peak demand."""
    grid = load_grid("case14")
    grid["bus"][:, [_DEMAND, _REACTIVE_DEMAND]] *= _PEAK_FACTOR
    grid["branch"][_LOST_BRANCHES, _IN_SERVICE] = 0
    space = dict.fromkeys(names("shed", len(_LOST_LOAD_PRICES)), linear(0, 0.9, 0.08))
    space |= dict.fromkeys(names("setpoint", len(grid["gen"])), linear(0.92, 1.08, 1.0))
    space["reserve"] = linear(20, 140, 40)
    limits: Limits = dict.fromkeys(names("voltage", len(_load_voltages(grid))), (0.95, 1.06))
    limits |= {f"mva{k}": (None, rating) for k, rating in enumerate(_BRANCH_RATINGS.tolist(), start=1)}
    limits |= {"mvar1": (-40, 60), "mvar2": (-40, 70), "mvar3": (-10, 60), "mvar4": (-6, 30), "mvar5": (-6, 30)}
    return Design(partial(_simulate_shedding, grid), space, "cost", limits)


def _simulate_shedding(base: Grid, params: Params) -> Outputs | None:
    grid = copy_of(base)
    loads = np.flatnonzero(grid["bus"][:, _DEMAND])
    shed = gathered(params, "shed", loads.size)
    cost = _LOST_LOAD_PRICES @ (shed * grid["bus"][loads, _DEMAND]) + 150 * params["reserve"]
    grid["bus"][loads, _DEMAND : _REACTIVE_DEMAND + 1] *= 1 - shed[:, None]
    grid["gen"][:, _SETPOINT] = gathered(params, "setpoint", len(grid["gen"]))
    grid["gen"][1, _POWER] = params["reserve"]
    solved = power_flow(grid)
    if solved is None:
        return None
    branches = np.delete(solved["branch"], _LOST_BRANCHES, axis=0)
    return {
        "cost": float(cost),
        **numbered("voltage", _load_voltages(solved)),
        **numbered("mva", np.hypot(branches[:, _SENT], branches[:, _REACTIVE_SENT])),
        **numbered("mvar", solved["gen"][:, _REACTIVE]),
    }
