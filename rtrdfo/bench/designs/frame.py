"""A plane steel frame of welded I-sections, analysed by Euler-Bernoulli beam elements in SI units."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from rtrdfo import Real
from rtrdfo.bench.designs.design import Design, Limits, Outputs, Params, linear, logarithmic, names, numbered, printed

STOREYS = 6
MODULUS = 210e9
_DENSITY = 7850
_HEIGHT = 3.6
_BAY = 7.0
_LINES = 3  # of columns
_FLOOR_LOAD = 42e3  # in N/m
_WIND = 9e3  # in N at each floor, times the root of its number and of the number of storeys
_GROUPS = ("outer", "inner", "beam")
_GROUND = -1


class Member(NamedTuple):
    """Joins two nodes. A column points up and a beam to the right."""

    group: str
    storey: int
    start: int
    end: int


def steel_frame() -> Design:
    """The lightest frame of six storeys and two bays, within limits on its stresses, drifts and first frequency."""
    space: dict[str, Real] = {}
    limits: Limits = dict.fromkeys(names("drift", STOREYS), (None, _HEIGHT / 400))
    for group in _GROUPS:
        space |= dict.fromkeys(names(f"{group}_depth", STOREYS), linear(0.15, 0.8, 0.3))
        space |= dict.fromkeys(names(f"{group}_flange", STOREYS), logarithmic(6e-4, 2e-2, 2e-3))
        limits |= dict.fromkeys(names(f"{group}_stress", STOREYS), (None, 215e6))
    limits["frequency"] = (0.85, 1.4)
    return Design(_simulate, space, "mass", limits)


def beam_stiffness(area: float, inertia: float, length: float) -> np.ndarray:
    """The stiffness for the axial and transverse displacement and the rotation of one end, and then of the other."""
    stiffness = np.zeros((6, 6))
    stiffness[::3, ::3] = MODULUS * area / length * np.array([[1, -1], [-1, 1]])
    bending = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
    levers = np.array([1, length, 1, length])
    across = np.array([1, 2, 4, 5])
    stiffness[np.ix_(across, across)] = MODULUS * inertia / length**3 * bending * np.outer(levers, levers)
    return stiffness


def _members() -> Iterator[Member]:
    for storey in range(1, STOREYS + 1):
        for line in range(_LINES):
            node = (storey - 1) * _LINES + line
            yield Member("inner" if line == 1 else "outer", storey, max(node - _LINES, _GROUND), node)
            if line:
                yield Member("beam", storey, node - 1, node)


class _Element:
    """Holds the section, stiffness and loads of one member."""

    _UPRIGHT = np.kron(np.eye(2), [[0, 1, 0], [-1, 0, 0], [0, 0, 1]])
    _FLOOR_FORCES = -_FLOOR_LOAD * _BAY * np.array([0, 1 / 2, _BAY / 12, 0, 1 / 2, -_BAY / 12])

    def __init__(self, member: Member, params: Params) -> None:
        is_beam = member.group == "beam"
        depth = params[f"{member.group}_depth{member.storey}"]
        flange = params[f"{member.group}_flange{member.storey}"]
        web = depth * (0.004 + depth / 100)
        inertia = (flange / 2 + web / 12) * depth**2
        length = _BAY if is_beam else _HEIGHT
        self.output = f"{member.group}_stress{member.storey}"
        self.area = 2 * flange + web
        self.section_modulus = 2 * inertia / depth
        self.mass = _DENSITY * self.area * length
        self.rotation = np.eye(6) if is_beam else self._UPRIGHT
        self.stiffness = beam_stiffness(self.area, inertia, length)
        self.loads = self._FLOOR_FORCES if is_beam else np.zeros(6)
        self.freedoms = np.add.outer([3 * member.start, 3 * member.end], range(3)).ravel()

    def stress(self, displacements: np.ndarray) -> float:
        """The largest stress at the ends and in the middle, for the displacements of one load case."""
        forces = self.stiffness @ self.rotation @ displacements[self.freedoms] - self.loads
        middle = (forces[5] - forces[2]) / 2 - 1.5 * self.loads[2]
        return abs(forces[0]) / self.area + max(abs(forces[2]), abs(forces[5]), abs(middle)) / self.section_modulus


def _simulate(params: Params) -> Outputs:
    elements = [_Element(member, params) for member in _members()]
    free = 3 * _LINES * STOREYS  # the three freedoms of the ground come after these, and are fixed
    stiffness = np.zeros((free + 3, free + 3))
    gravity = np.zeros(free + 3)
    for each in elements:
        stiffness[np.ix_(each.freedoms, each.freedoms)] += each.rotation.T @ each.stiffness @ each.rotation
        gravity[each.freedoms] += each.loads
    flexibility = np.pad(linalg.inv(stiffness[:free, :free]), (0, 3))
    floors = 3 * _LINES * np.arange(STOREYS) + 3  # the sway of the inner column
    sway = flexibility[:, floors] @ (_WIND * np.sqrt(STOREYS * np.arange(1, STOREYS + 1)))
    sag = flexibility @ gravity
    mass = sum(each.mass for each in elements)
    floor_mass = 0.6 * _FLOOR_LOAD * _BAY * (_LINES - 1) / 9.81 + mass / STOREYS
    softest = linalg.eigvalsh(flexibility[np.ix_(floors, floors)])[-1]
    outputs = {"mass": printed(mass, ".1f")}
    outputs["frequency"] = printed(1 / (2 * math.pi * math.sqrt(floor_mass * softest)), ".4f")
    outputs |= numbered("drift", np.diff(sway[floors], prepend=0), ".3e")
    for each in elements:
        stress = printed(max(each.stress(sag + sway), each.stress(sag - sway)), ".3e")
        outputs[each.output] = max(stress, outputs.get(each.output, 0))
    return outputs
