"""rtrdfo as a sampler for Optuna. Importing this module imports Optuna."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtrdfo import Choice, Integer, Optimizer, Real
from rtrdfo._checks import as_count

try:
    from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution
    from optuna.samplers import BaseSampler, TPESampler
    from optuna.search_space import intersection_search_space
    from optuna.study import Study, StudyDirection
    from optuna.trial import FrozenTrial, TrialState
except ImportError as error:
    raise ImportError('rtrdfo.optuna needs Optuna: run `pip install ".[optuna]"` in a clone of rtrdfo') from error

__all__ = ["Sampler"]

_Params = dict[str, Any]
_FINISHED = (TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL)


class Sampler(BaseSampler):
    """Searches the parameters that every complete trial has, with one range. A failed or pruned trial is a failure.

    Args:
        seed: Makes a study with one job repeatable.
        noisy: Whether two trials with the same parameters differ.
        independent_sampler: For all other parameters, and for the trials before the first complete one. By default
            `TPESampler`.
    """

    def __init__(
        self, seed: int | None = None, *, noisy: bool = False, independent_sampler: BaseSampler | None = None
    ) -> None:
        seed = None if seed is None else as_count("seed", seed, least=0)
        self._rng, self._noisy = np.random.default_rng(seed), noisy
        self._fallback = independent_sampler or TPESampler(seed=None if seed is None else seed % 2**32)
        self._searches: dict[str, _Search] = {}
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        """A copy builds its search again from the study."""
        return vars(self) | {"_lock": None, "_searches": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_lock": threading.Lock()}

    def reseed_rng(self) -> None:
        self._fallback.reseed_rng()

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> dict[str, BaseDistribution]:
        self._raise_error_if_multi_objective(study)
        shared = intersection_search_space(study.get_trials(deepcopy=False, states=[TrialState.COMPLETE]))
        return {name: distribution for name, distribution in shared.items() if not distribution.single()}

    def sample_relative(self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]) -> _Params:
        if not search_space:
            return {}
        with self._lock:
            trials = study.get_trials(deepcopy=False, states=_FINISHED)
            search = self._searches.get(study.study_name)
            is_current = search and search.distributions == search_space and search.follows(trial)
            if not (search and is_current and (params := search.ask(trial.number, trials)) is not None):
                # Processes that share a seed and a study must not all propose the same points.
                seed = int(np.random.default_rng([self._rng.integers(2**63), trial.number]).integers(2**63))
                options = {"seed": seed, "noisy": self._noisy, "maximize": study.direction == StudyDirection.MAXIMIZE}
                search = self._searches[study.study_name] = _Search(search_space, trial.number, options)
                params = search.ask(trial.number, trials)
            return params or {}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        self._raise_error_if_multi_objective(study)
        return self._fallback.sample_independent(study, trial, param_name, param_distribution)

    def before_trial(self, study: Study, trial: FrozenTrial) -> None:
        self._fallback.before_trial(study, trial)

    def after_trial(self, study: Study, trial: FrozenTrial, state: TrialState, values: Sequence[float] | None) -> None:
        self._fallback.after_trial(study, trial, state, values)


class _Search:
    """It learns of trials from the study, whichever process or sampler made them. A choice is known by its position."""

    def __init__(self, distributions: dict[str, BaseDistribution], first: int, options: dict[str, Any]) -> None:
        self.distributions, self._first = distributions, first
        space = {name: _variable(distribution) for name, distribution in distributions.items()}
        self._optimizer = Optimizer(space, maxfev=math.inf, asynchronous=True, **options)  # type: ignore[arg-type]
        self._out: dict[int, _Params] = {}  # by the number of the trial
        self._unused: list[_Params] = []  # proposed for trials that had some of their parameters enqueued
        self._has_proposed = False
        self._seen: set[int] = set()
        self._told: set[tuple[Any, ...]] = set()

    def follows(self, trial: FrozenTrial) -> bool:
        """False for a new study under the name of an old one."""
        return trial.number >= self._first and trial.number not in self._seen

    def ask(self, number: int, trials: list[FrozenTrial]) -> _Params | None:
        """None once the search has ended, and an empty dict if the space has no point left."""
        for trial in trials:
            if trial.number not in self._seen:
                self._seen.add(trial.number)
                self._tell(trial)
        points = [self._unused.pop()] if self._unused else self._optimizer.ask()
        if not points:
            return None if self._optimizer.done and self._has_proposed else {}
        self._out[number], self._has_proposed = points[0], True
        return {name: each.to_external_repr(points[0][name]) for name, each in self.distributions.items()}

    def _tell(self, trial: FrozenTrial) -> None:
        asked, value = (
            self._out.pop(trial.number, None),
            trial.value if trial.state == TrialState.COMPLETE else math.nan,
        )
        # A trial that broke off may not have come to all its parameters.
        point = (asked or {}) | {
            name: each.to_internal_repr(trial.params[name])
            for name, each in self.distributions.items()
            if trial.distributions.get(name) == each
        }
        key = tuple(point.get(name) for name in self.distributions)
        if asked is not None and point != asked:
            self._unused.append(asked)
        if point == asked or (None not in key and key not in self._told and point not in self._out.values()):
            self._told.add(key)
            self._optimizer.tell(point, value)
            self._unused = [each for each in self._unused if each != point]


def _variable(distribution: Any) -> Real | Integer | Choice:
    if isinstance(distribution, CategoricalDistribution):
        return Choice(range(len(distribution.choices)))
    kind = Integer if isinstance(distribution, IntDistribution) else Real
    return kind(distribution.low, distribution.high, log=distribution.log, step=distribution.step)
