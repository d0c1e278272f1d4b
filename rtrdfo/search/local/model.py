"""What the loop asks of a way to buy and fit surrogates."""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import NamedTuple, Protocol

from rtrdfo.search.local.state import State
from rtrdfo.search.local.surrogate import Outcome, Proposal, Surrogate
from rtrdfo.search.protocol import Search


class Evidence(Enum):
    """Why a descent gets no further. What that proves is for `verdict` to say."""

    NO_GAIN_IN_SIGHT = auto()
    PLANES_MEET = auto()  # tangent planes from all sides leave no way down
    EXACT_FIT = auto()  # the residuals are zero, to their error
    SLOPES_ARE_FRESH = auto()  # a fit has just measured its whole Jacobian, and finds no gain
    GAIN_WITHIN_ERROR = auto()
    GAIN_NOT_DELIVERED = auto()


class Advice(NamedTuple):
    """How to go on."""

    fitter: Fitter
    least_radius: float = 0.0
    most_radius: float = math.inf


class Fitter(Protocol):
    def fit(self, state: State) -> Search[Surrogate]: ...

    def review(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        """Learn from a step."""


def hand_over(fitter: Fitter, state: State) -> Advice:
    """To a fitter whose steps are searched along, so that the first may move every variable by a unit."""
    return Advice(fitter, math.sqrt(state.region.dimension))
