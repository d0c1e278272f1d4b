"""Who solved what, by the test of Moré and Wild: within τ of the way from the start to the least value reached."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from rtrdfo.bench.results import CHECKPOINTS, Results, Run

TOLERANCES = (1e-1, 1e-3, 1e-5, 1e-7)
NOISY_TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4)  # noise hides anything finer
# A design is judged by the share of the least value by which it exceeds it. The way down from an infeasible start
# says little, and the outputs have too few digits for finer tolerances.
DESIGN_TOLERANCES = (1e-1, 3e-2, 1e-2, 1e-3)
DESIGN_SUITES = ("designs", "designs-held-out")
CONFIDENCE = 0.95

_ROUNDING = 1e-14  # values this close, relative to their size, are the same value


@dataclass(frozen=True)
class Contest:
    """The runs of all solvers on one case with one seed."""

    case: str
    seed: int
    runs: dict[str, Run]

    @property
    def facts(self) -> Run:
        """Any of the runs, for what they share: the size, the budget, the start."""
        return next(iter(self.runs.values()))

    @property
    def is_design(self) -> bool:
        return self.facts.suite in DESIGN_SUITES

    @property
    def tolerances(self) -> tuple[float, ...]:
        if self.is_design:
            return DESIGN_TOLERANCES
        return NOISY_TOLERANCES if self.facts.noisy else TOLERANCES

    @cached_property
    def least(self) -> float:
        """Under noise an answer can be worse than the start, and is then nothing to be measured against."""
        return min(min(run.final, run.first) for run in self.runs.values())

    @cached_property
    def span(self) -> float:
        """The way down from the start. From an infeasible one, the first feasible values count as starts too."""
        starts = [self.facts.start, *(run.first for run in self.runs.values())]
        return max((abs(start - self.least) for start in starts if math.isfinite(start)), default=0.0)

    def cost(self, solver: str, tolerance: float) -> float:
        """The evaluations that a solver needed; infinite if it fell short. Under noise only its answer counts."""
        if math.isinf(self.least):
            return math.inf
        run = self.runs[solver]
        scale = abs(self.least) if self.is_design else self.span
        goal = self.least + max(tolerance * scale, _ROUNDING * abs(self.least))
        if run.final > goal:
            return math.inf
        reached = (count for count, value in run.trace if value <= goal and not run.noisy)
        return max(1, next(reached, run.evaluations))

    def score(self, *solvers: str) -> float:
        """The percentage of cells that any of them met, a cell being a tolerance and a share of the budget."""
        shares = (1.0,) if self.facts.noisy else CHECKPOINTS
        costs = [min(self.cost(solver, tolerance) for solver in solvers) for tolerance in self.tolerances]
        met = [cost <= max(1, share * self.facts.budget) for cost in costs for share in shares]
        return 100 * sum(met) / len(met)


class Estimate(NamedTuple):
    """A mean, and the half-width of its confidence interval, which is NaN with one seed."""

    mean: float
    margin: float

    def __format__(self, spec: str) -> str:
        return f"{self.mean:{spec}}" + ("" if math.isnan(self.margin) else f" ± {self.margin:{spec.lstrip('+')}}")


class Duel(NamedTuple):
    """One solver against another: contests in which it met more, as many and fewer cells, and its lead in score."""

    wins: int
    ties: int
    losses: int
    lead: Estimate

    @property
    def verdict(self) -> str:
        if not abs(self.lead.mean) > self.lead.margin:
            return "not clear"
        return "ahead" if self.lead.mean > 0 else "behind"


class Standings:
    """A suite's contests. Those that some solver has yet to run are left out, so that all are judged on the same."""

    def __init__(self, results: Results, suite: str) -> None:
        runs = [run for run in results.runs if run.suite == suite]
        present = {run.solver for run in runs}
        self.suite = suite
        self.solvers = [solver for solver in results.solvers if solver in present]
        grouped: dict[tuple[str, int], dict[str, Run]] = defaultdict(dict)
        for run in runs:
            grouped[run.case, run.seed][run.solver] = run
        self.contests = [Contest(*key, group) for key, group in grouped.items() if len(group) == len(present)]
        self.left_out = len(grouped) - len(self.contests)

    @property
    def cases(self) -> list[str]:
        return list(dict.fromkeys(contest.case for contest in self.contests))

    @property
    def seeds(self) -> list[int]:
        return sorted({contest.seed for contest in self.contests})

    def runs(self, solver: str) -> list[Run]:
        return [contest.runs[solver] for contest in self.contests]

    @property
    def peers(self) -> list[str]:
        """The solvers that are neither the first nor a variant of it, the best first."""
        others = (solver for solver in self.solvers if not solver.startswith(self.solvers[0]))
        return sorted(others, key=lambda solver: -self.score(solver).mean)

    def score(self, solver: str) -> Estimate:
        return self._estimate([contest.score(solver) for contest in self.contests])

    def duel(self, solver: str, *rivals: str) -> Duel:
        """Against several rivals, a cell counts for them if any met it."""
        leads = [contest.score(solver) - contest.score(*rivals) for contest in self.contests]
        wins, losses = sum(lead > 0 for lead in leads), sum(lead < 0 for lead in leads)
        return Duel(wins, len(leads) - wins - losses, losses, self._estimate(leads))

    def _estimate(self, values: Sequence[float]) -> Estimate:
        """The mean over cases of one value for each contest. The cases are given, so only their seeds are a sample."""
        groups: dict[str, list[float]] = defaultdict(list)
        for contest, value in zip(self.contests, values, strict=True):
            groups[contest.case].append(value)
        if not groups:
            return Estimate(math.nan, math.nan)
        mean = float(np.mean([np.mean(group) for group in groups.values()]))
        counts = np.array([len(group) for group in groups.values()])
        if not (freedom := int(counts.sum() - counts.size)):
            return Estimate(mean, math.nan)
        variance = sum(len(group) * np.var(group) for group in groups.values()) / freedom
        error = math.sqrt(variance * np.sum(1 / counts)) / counts.size
        return Estimate(mean, float(stdtrit(freedom, (1 + CONFIDENCE) / 2) * error))
