"""What the loop asks of a model."""

from __future__ import annotations

import math
from enum import Enum, auto
from typing import NamedTuple, Protocol

from rtrdfo.search.local.state import State
from rtrdfo.search.local.surrogate import Outcome, Proposal, Surrogate
from rtrdfo.search.protocol import Search


class Evidence(Enum):
    """Says why a model gets no further. What that proves is for `termination` to say."""

    NO_PREDICTED_REDUCTION = auto()
    ZERO_SUBGRADIENT = auto()  # the convex hull of the nearby gradients holds zero
    EXACT_FIT = auto()  # the residuals are zero, to their error
    FRESH_JACOBIAN = auto()  # a fit has just measured its full Jacobian, and finds no reduction
    WITHIN_STANDARD_ERRORS = auto()  # a rough fit's wide differences predict less than a unit of chi-square
    REDUCTION_WITHIN_ERROR = auto()
    REDUCTION_NOT_ACHIEVED = auto()


class Advice(NamedTuple):
    """Names the model for the next iteration, and limits its radius."""

    model: Model
    least_radius: float = 0.0
    most_radius: float = math.inf


class Model(Protocol):
    """Builds a surrogate at the centre for each iteration, with whatever evaluations that takes."""

    def build(self, state: State) -> Search[Surrogate]: ...

    def update(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        """Learn from a step."""


def switch_to(model: Model, state: State) -> Advice:
    """To a model whose steps get a line search, so that the first may move every variable by a unit."""
    return Advice(model, math.sqrt(state.region.dimension))
