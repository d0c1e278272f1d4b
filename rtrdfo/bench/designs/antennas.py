"""Wire antennas that nec2c simulates. It prints gains with two decimals and impedances with five digits."""

import math
import subprocess
import tempfile
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rtrdfo.bench.designs.design import Design, Limits, Outputs, Params, linear, logarithmic, names, numbered, printed

_TIMEOUT_SECONDS = 20
_FEED_OHMS = 50


class Sweep(NamedTuple):
    """Holds what nec2c found, with one row for each frequency."""

    impedances: np.ndarray  # complex, in ohms
    gains: np.ndarray  # in dBi, with one column for each direction


def wire(tag: int, segments: int, start: Sequence[float], end: Sequence[float], radius: float) -> str:
    return f"GW {tag} {segments} " + " ".join(f"{value:.6f}" for value in (*start, *end, radius))


def run_nec2c(cards: Sequence[str], frequencies: int) -> Sweep | None:
    """Runs a deck with one source and one pattern. The run has failed if a frequency lacks a positive resistance."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "deck.nec").write_text("\n".join(["CE", *cards, "EN", ""]))
        command = ["nec2c", "-i", "deck.nec", "-o", "deck.out"]
        try:
            subprocess.run(command, cwd=folder, capture_output=True, timeout=_TIMEOUT_SECONDS, check=True)
        except (subprocess.TimeoutExpired, subprocess.CalledProcessError):
            return None
        report = Path(folder, "deck.out").read_text()
    sources = [rows[0] for rows in _tables(report, "ANTENNA INPUT PARAMETERS")]
    impedances = np.array([complex(float(row[6]), float(row[7])) for row in sources])
    gains = np.array([[float(row[4]) for row in rows] for rows in _tables(report, "RADIATION PATTERNS")])
    is_complete = len(impedances) == len(gains) == frequencies
    return Sweep(impedances, gains) if is_complete and (impedances.real > 0).all() else None


def standing_wave_ratio(impedances: np.ndarray) -> np.ndarray:
    reflection = np.abs((impedances - _FEED_OHMS) / (impedances + _FEED_OHMS))
    return (1 + reflection) / (1 - reflection)


def _tables(report: str, title: str) -> list[list[list[str]]]:
    """The rows of numbers in each table with this title, split into their fields."""
    tables = []
    for section in report.split(title)[1:]:
        rows = []
        for line in section.splitlines()[1:]:
            if line.lstrip(" -")[:1].isdigit():
                rows.append(line.split())
            elif rows:
                break
        tables.append(rows)
    return tables


_MOXON_MEGAHERTZ = np.array([14.0, 14.1, 14.2])
_COIL_QUALITY = 250


def moxon() -> Design:
    """The narrowest Moxon rectangle for the 20 m band, shortened by coils and matched by a hairpin."""
    space = {
        "width": linear(4.0, 8.0, 7.2),
        "driver_tail": linear(0.6, 1.8, 1.15),
        "reflector_tail": linear(0.8, 2.2, 1.45),
        "gap": logarithmic(0.05, 0.8, 0.25),
        "driver_coil": logarithmic(0.1e-6, 8e-6, 0.5e-6),
        "reflector_coil": logarithmic(0.1e-6, 8e-6, 0.5e-6),
        "hairpin": logarithmic(0.3e-6, 20e-6, 4e-6),
    }
    count = len(_MOXON_MEGAHERTZ)
    limits: Limits = dict.fromkeys(names("gain", count), (5.0, None))
    limits |= dict.fromkeys(names("front_to_back", count), (13, None))
    limits |= dict.fromkeys(names("swr", count), (None, 1.6))
    limits["depth"] = (None, 3.2)
    return Design(_simulate_moxon, space, "width", limits)


def _simulate_moxon(params: Params) -> Outputs | None:
    half = params["width"] / 2
    depth = params["driver_tail"] + params["gap"] + params["reflector_tail"]
    cards = []
    for first_tag, place, tip in ((1, depth, depth - params["driver_tail"]), (4, 0.0, params["reflector_tail"])):
        corners = [(tip, -half, 0), (place, -half, 0), (place, half, 0), (tip, half, 0)]
        for k, (start, end) in enumerate(pairwise(corners)):
            cards.append(wire(first_tag + k, 11 if k == 1 else 3, start, end, 0.001))
    cards.append("GE 0")
    angular = 2e6 * math.pi * _MOXON_MEGAHERTZ
    for tag, coil in ((2, params["driver_coil"]), (5, params["reflector_coil"])):
        resistance = angular[1] * coil / _COIL_QUALITY
        cards += [f"LD 0 {tag} {segment} {segment} {resistance:.6e} {coil:.6e} 0" for segment in (3, 9)]
    cards += ["EX 0 2 6 0 1 0", f"FR 0 {len(angular)} 0 0 14.0 0.1", "RP 0 1 2 1000 90 0 0 180"]
    sweep = run_nec2c(cards, len(angular))
    if sweep is None:
        return None
    matched = 1 / (1 / sweep.impedances + 1 / (1j * angular * params["hairpin"]))
    forward, backward = sweep.gains.T
    return {
        "width": params["width"],
        "depth": printed(depth, ".3f"),
        **numbered("gain", forward),
        **numbered("front_to_back", forward - backward, ".2f"),
        **numbered("swr", standing_wave_ratio(matched), ".3f"),
    }
