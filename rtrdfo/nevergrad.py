"""rtrdfo as a nevergrad optimizer. Importing this module imports nevergrad, and adds `RTRDFO` to its registry."""

import math
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from rtrdfo import Optimizer
from rtrdfo._types import Array
from rtrdfo.bench.extra import require

require(["nevergrad"], "rtrdfo.nevergrad")

import nevergrad as ng  # noqa: E402
from nevergrad.parametrization import _datalayers as layers  # noqa: E402

__all__ = ["RTRDFO"]

_FAILED_LOSS = 5e20  # what nevergrad passes on in place of NaN, infinity or anything larger
_SPARE_SIGMAS = 0.1  # the spread of the points that keep idle workers busy
_PATIENCE = 10  # rounds of such points, after which those that the search waits for are taken to be lost
_OPTIONS = ("model", "projection", "dim", "guided", "noisy")


@ng.optimizers.registry.register
class RTRDFO(ng.optimizers.base.Optimizer):
    """Takes the place of any nevergrad optimizer, on a parametrization without integers or choices.

    It starts at the parametrization's value, takes first steps of the size of its sigma, keeps to its bounds, and draws
    its seed from its `random_state`. The `options` are `model`, `projection`, `dim`, `guided` and `noisy`, as in
    `rtrdfo.minimize`.
    """

    _num_objectives: int

    def __init__(self, parametrization: Any, budget: int | None = None, num_workers: int = 1, **options: Any) -> None:
        super().__init__(parametrization, budget=budget, num_workers=num_workers)
        traits = ng.p.helpers.analyze(self.parametrization)
        if not (traits.continuous and traits.deterministic):
            raise ValueError("parametrization: RTRDFO needs continuous variables, but it has integers or choices")
        for name in options:
            if name not in _OPTIONS:
                raise TypeError(f"{name}: is no option of RTRDFO, which takes {', '.join(_OPTIONS)}")
        Optimizer(np.zeros(self.dimension), seed=0, **options)  # a bad value is to fail here, not at the first `ask`
        self._penalize_cheap_violations = True  # else the search would wait for the points that nevergrad drops
        self._options = {"noisy": not self.parametrization.function.deterministic, "scale": 1.0} | options
        self._lower, self._upper = np.hstack(list(map(_bounds, ng.p.helpers.list_data(self.parametrization))))
        # Each point as it was made, since the way through a candidate rounds it, and whether it is a spare one.
        self._out: dict[str, tuple[Array, bool]] = {}
        self._search: Optimizer | None = None
        self._spares_told = 0

    def _num_objectives_set_callback(self) -> None:
        """nevergrad calls this in the first `tell`, before it has recorded anything but the number."""
        if (count := self._num_objectives) > 1:
            self._num_objectives = 0
            raise ValueError(f"loss: RTRDFO minimizes one objective, but got {count}; combine them into one number")

    def _internal_ask_candidate(self) -> Any:
        search = self._live_search()
        points = search.ask()
        if not len(points) and self._spares_told > _PATIENCE * self.num_workers:
            # nevergrad lets a candidate go untold, which would leave the search waiting for ever.
            lost = search.pending()
            search.tell(lost, np.full(len(lost), math.nan))
            points = self._live_search().ask()
        if len(points):
            self._spares_told = 0
        x = points[0] if len(points) else self._spare_point(search.result().x)
        candidate = self.parametrization.spawn_child().set_standardized_data(x)
        self._out[candidate.uid] = (x, not len(points))
        return candidate

    def _internal_tell_candidate(self, candidate: Any, loss: float) -> None:
        x, spare = self._out.pop(candidate.uid, (None, False))
        if x is None:
            x = candidate.get_standardized_data(reference=self.parametrization)
        self._spares_told += spare
        with suppress(ValueError):  # nevergrad lets a point be told twice, and its archive keeps the second value
            self._current_search().tell(x, loss if loss < _FAILED_LOSS else math.nan)

    def _internal_provide_recommendation(self) -> Array | None:
        """None stands for the best candidate, which is the right answer unless its value was luck."""
        return self._search.result().x if self._search and self._options["noisy"] else None

    def _current_search(self) -> Optimizer:
        """Made on first use, since a parametrization is often seeded after its optimizer is built."""
        self._search = self._search or self._new_search(np.zeros(self.dimension))
        return self._search

    def _live_search(self) -> Optimizer:
        """nevergrad may ask for ever, so a search that has ended is followed by another from its answer."""
        if (search := self._current_search()).done:
            self._search = self._new_search(search.result().x)
        return self._current_search()

    def _new_search(self, x0: Array) -> Optimizer:
        left = self.budget - self.num_ask if self.budget and self.budget > self.num_ask else math.inf
        settings: dict[str, Any] = {"maxfev": left, "seed": self._rng.randint(2**31), "width": self.num_workers}
        settings |= self._options
        return Optimizer(np.clip(x0, self._lower, self._upper), bounds=Bounds(self._lower, self._upper), **settings)

    def _spare_point(self, centre: Array) -> Array:
        """`ask` cannot say "wait" when the search needs the values that are out, so it explores near the best point."""
        return np.clip(centre + _SPARE_SIGMAS * self._rng.standard_normal(self.dimension), self._lower, self._upper)


def _bounds(data: Any) -> Array:
    """Lower and upper bounds in nevergrad's standardized space. Those kept by a map such as arctan need none."""
    bounds = np.array([[-np.inf], [np.inf]]).repeat(data.dimension, axis=1)
    innermost = next(iter(layers.Operation.filter_from(data)), None)
    cuts_off = type(innermost) is layers.BoundLayer or getattr(innermost, "_method", "") in ("clipping", "bouncing")
    if innermost is not None and cuts_off:
        for side, bound in enumerate(innermost.bounds):
            if bound is not None:
                bounds[side] = ((bound - data._value) / data.sigma.value).ravel()
    return bounds
