"""The radius within which a surrogate is trusted. Other parts ask for a change, and never write it."""

import math

from rtrdfo.search.local.surrogate import Outcome, Surrogate

POOR_RATIO = 0.1  # of actual to predicted reduction, below which the radius shrinks; Powell's value
GOOD_RATIO = 0.7  # and above which it grows
INITIAL_RADIUS = 1.0  # a variable's scale is by definition the length of a first step


class TrustRegion:
    """Grows and shrinks the radius by the ratio of actual to predicted reduction."""

    def __init__(self, radius: float = INITIAL_RADIUS) -> None:
        self._radius = radius

    @property
    def radius(self) -> float:
        return self._radius

    def keep_between(self, least: float, most: float = math.inf) -> None:
        self._radius = min(max(self._radius, least), most)

    def update(self, surrogate: Surrogate, outcome: Outcome, length: float, has_moved: bool) -> None:
        """After a step of that length, in the surrogate's metric. The floors keep one step from undoing many."""
        radius = self._radius
        if surrogate.is_costly and has_moved:
            # The search along the step has found its right length. A model with curvature is trusted well beyond it.
            self._radius = max(radius / 4, 2 * length) if surrogate.Q is None else max(radius / 2, 10 * length)
        elif outcome.ratio > POOR_RATIO:
            self._radius = max(radius / 2, 2 * length if outcome.ratio > GOOD_RATIO else length)
        else:
            self._radius = max(0.6 * min(length, radius), radius / 10)
