"""rtrdfo as a nevergrad optimizer. Importing this module imports nevergrad, and adds `RTRDFO` to its registry."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from rtrdfo import Choice, Integer, Optimizer, Real
from rtrdfo._types import Array
from rtrdfo.bench.extra import require

require(["nevergrad"], "rtrdfo.nevergrad")

import nevergrad as ng  # noqa: E402
from nevergrad.parametrization import _datalayers as layers  # noqa: E402

__all__ = ["RTRDFO"]

_FAILED_LOSS = 5e20  # what nevergrad passes on in place of NaN, infinity or anything larger
_CERTAIN = 20.0  # times the weights of a softmax, so that no copy of a candidate draws another option
_SLIP = 1e-9  # what the way through a logarithm does to a whole bound
_Variable = Real | Integer | Choice
_OPTIONS = ("model", "projection", "dim", "guided", "noisy")


@ng.optimizers.registry.register
class RTRDFO(ng.optimizers.base.Optimizer):
    """Takes the place of any nevergrad optimizer. Choices, logarithms and integers are searched as such.

    It starts at the parametrization's value, keeps to its bounds, and draws its seed from its `random_state`. Where all
    variables are real, its first steps have the size of their sigma. The `options` are `model`,
    `projection`, `dim`, `guided` and `noisy`, as in `rtrdfo.minimize`.
    """

    _num_objectives: int

    def __init__(self, parametrization: Any, budget: int | None = None, num_workers: int = 1, **options: Any) -> None:
        super().__init__(parametrization, budget=budget, num_workers=num_workers)
        for name in options:
            if name not in _OPTIONS:
                raise TypeError(f"{name}: is no option of RTRDFO, which takes {', '.join(_OPTIONS)}")
        Optimizer(np.zeros(self.dimension), seed=0, **options)  # a bad value is to fail here, not at the first `ask`
        self._penalize_cheap_violations = True  # else the search would wait for the points that nevergrad drops
        self._space = {f"x{i}": variable for i, variable in enumerate(_variables(self.parametrization))}
        self._has_whole = not all(isinstance(variable, Real) for variable in self._space.values())
        self._options = {"noisy": not self.parametrization.function.deterministic} | options
        self._options |= {} if self._has_whole else {"scale": 1.0}
        self._out: dict[str, dict[str, Any]] = {}  # each point as it was made; the way through a candidate rounds it
        self._search: Optimizer | None = None
        self._is_exhausted = False

    def _num_objectives_set_callback(self) -> None:
        """nevergrad calls this in the first `tell`, before it has recorded anything but the number."""
        if (count := self._num_objectives) > 1:
            self._num_objectives = 0
            raise ValueError(f"loss: RTRDFO minimizes one objective, but got {count}; combine them into one number")

    def _internal_ask_candidate(self) -> Any:
        points = self._live_search().ask()
        # nevergrad cannot be told that the space, or the budget, is used up.
        params = points[0] if points else self._live_search().result().params
        candidate = self._candidate(params)
        self._out[candidate.uid] = params
        return candidate

    def _internal_tell_candidate(self, candidate: Any, loss: float) -> None:
        params = self._out.pop(candidate.uid, None) or self._params(candidate)
        with suppress(ValueError):  # nevergrad lets a point be told twice, and its archive keeps the second value
            self._current_search().tell(params, loss if loss < _FAILED_LOSS else math.nan)

    def _internal_provide_recommendation(self) -> Array | None:
        """None stands for the best candidate, which is the right answer unless its value was luck."""
        if not (self._search and self._options["noisy"]):
            return None
        return self._candidate(self._search.result().params).get_standardized_data(reference=self.parametrization)

    def _current_search(self) -> Optimizer:
        """Made on first use, since a parametrization is often seeded after its optimizer is built."""
        self._search = self._search or self._new_search(self._space)
        return self._search

    def _live_search(self) -> Optimizer:
        """nevergrad may ask for ever, so a search that has ended is followed by another from its answer."""
        if (search := self._current_search()).done and not self._is_exhausted:
            result = search.result()
            space = {name: replace(variable, start=result.params[name]) for name, variable in self._space.items()}
            self._search = self._new_search(space, result if self._has_whole else None)
            self._is_exhausted = "exhausted" in result.message
        return self._current_search()

    def _new_search(self, space: dict[str, _Variable], earlier: Any = None) -> Optimizer:
        left = self.budget - self.num_ask if self.budget and self.budget > self.num_ask else math.inf
        settings: dict[str, Any] = {"maxfev": left, "seed": self._rng.randint(2**31), "width": self.num_workers}
        settings |= self._options
        return Optimizer(space, asynchronous=True, warm_start=earlier, **settings)

    def _candidate(self, params: dict[str, Any]) -> Any:
        candidate, values = self.parametrization.spawn_child(), iter(params.values())
        for data, reference in zip(*map(ng.p.helpers.list_data, (candidate, self.parametrization)), strict=True):
            if casting := _casting(data):
                shape = np.shape(reference.value)
                whole = np.array(list(islice(values, math.prod(shape)))).reshape(shape)
                data.value = whole if shape else whole.item()
                data._value = data._value * (1 if casting.ordered else _CERTAIN)
            else:
                data.set_standardized_data(np.array(list(islice(values, data.dimension))), reference=reference)
        return candidate

    def _params(self, candidate: Any) -> dict[str, Any]:
        pairs = zip(*map(ng.p.helpers.list_data, (candidate, self.parametrization)), strict=True)
        parts = (
            np.ravel(data.value) if _casting(data) else data.get_standardized_data(reference=of) for data, of in pairs
        )
        return dict(zip(self._space, chain.from_iterable(part.tolist() for part in parts), strict=True))


def _variables(parametrization: Any) -> Iterator[_Variable]:
    """Whole ones by their values. The others are in nevergrad's standardized space, where a `Log` is its logarithm."""
    choices = (each for _, each in ng.p.helpers.flatten(parametrization) if isinstance(each, ng.p.TransitionChoice))
    unordered = {id(each.indices) for each in choices if each._ref is not None}
    for data in ng.p.helpers.list_data(parametrization):
        if not (casting := _casting(data)):
            yield from (Real(min(low, 0.0), max(high, 0.0), start=0.0) for low, high in _bounds(data).T)
            continue
        starts = np.ravel(data.value).tolist()
        if not casting.ordered or id(data) in unordered:
            yield from (Choice(range(casting.arity), start=start) for start in starts)
            continue
        ends = (0, casting.arity - 1) if casting.arity else data.bounds
        lows, highs = (
            np.broadcast_to(np.nan if end is None else end, np.shape(data.value) or 1).ravel() for end in ends
        )
        is_log = bool(layers.Exponent.filter_from(data))
        for low, high, start in zip(np.ceil(lows - _SLIP), np.floor(highs + _SLIP), starts, strict=True):
            low, high = (int(end) if math.isfinite(end) else None for end in (np.fmax(low, 1) if is_log else low, high))
            yield Integer(low, high, log=is_log, start=max(start, 1) if is_log else start)


def _casting(data: Any) -> Any:
    """The layer that makes its values whole, if it has one."""
    return next(iter(layers.Int.filter_from(data)), None)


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
