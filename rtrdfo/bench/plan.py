"""From what a user asks for to the list of runs."""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from rtrdfo.bench.extra import is_installed, require
from rtrdfo.bench.solvers import SOLVERS, Solver, find_solver
from rtrdfo.bench.suites import FAMILIES, SUITES, Suite, family_suite
from rtrdfo.bench.trial import Job
from rtrdfo.bench.user import suite_from_file

MOST_RUNS = 10_000_000  # each has a process of its own, so that these would take weeks


class Plan(NamedTuple):
    jobs: list[Job]
    missing: list[str]  # default peers that are left out because they are not installed


def make_plan(
    suite_names: Sequence[str],
    solver_names: Sequence[str] = (),
    patterns: Sequence[str] = (),
    seeds: int | None = None,
    per_variable: int | None = None,
) -> Plan:
    """Without solvers or seeds, each suite has its own. Seed by seed, so that half a benchmark is still balanced."""
    suites = _find_suites(suite_names)
    cases = _select(suites, patterns)
    for suite in suites:
        _require_programs(suite, cases[suite.name])
    chosen = {solver.name: solver for solver in map(find_solver, solver_names)}
    solvers = {suite.name: list(chosen.values()) or _installed_defaults(suite) for suite in suites}
    count = sum(len(cases[suite.name]) * (seeds or suite.seeds) * len(solvers[suite.name]) for suite in suites)
    if count > MOST_RUNS:
        raise ValueError(f"{count:,} runs are over the limit of {MOST_RUNS:,}; ask for fewer seeds, cases or solvers")
    jobs = [
        Job(suite, case, seed, solver, per_variable)
        for suite in suites
        for case in cases[suite.name]
        for seed in range(1, (seeds or suite.seeds) + 1)
        for solver in solvers[suite.name]
    ]
    defaults = () if chosen else dict.fromkeys(peer for suite in suites for peer in suite.peers)
    missing = [peer for peer in defaults if not is_installed(SOLVERS[peer].modules)]
    return Plan(sorted(jobs, key=lambda job: job.seed), missing)


def _require_programs(suite: Suite, cases: Sequence[str]) -> None:
    remedies = dict.fromkeys(recipe.remedy for case, recipe in suite.recipes.items() if case in cases)
    if missing := [remedy for remedy in remedies if remedy]:
        raise ImportError(f"suite {suite.name} needs {'; and '.join(missing)}. Or choose other cases with --case")


def _installed_defaults(suite: Suite) -> list[Solver]:
    return [SOLVERS[name] for name in ("rtrdfo", *suite.peers) if is_installed(SOLVERS[name].modules)]


def _find_suites(names: Sequence[str]) -> list[Suite]:
    suites: dict[str, Suite] = {}
    for suite in map(_find_suite, names):
        if suites.setdefault(suite.name, suite).digest != suite.digest:
            raise ValueError(f"two files are called {suite.name}, which is their name in the results: rename one")
    return list(suites.values())


def _find_suite(name: str) -> Suite:
    if name in SUITES:
        require(SUITES[name].modules, f"suite {name}")
        return SUITES[name]
    if name.lower().endswith(".py"):
        return suite_from_file(Path(name).expanduser())
    family, _, choice = name.partition(":")
    if family in (*FAMILIES, "cutest"):
        if not choice:
            raise ValueError(
                f"suite {name!r}: say which, as in {'cutest:HS71' if family == 'cutest' else family + ':40'}"
            )
        return family_suite(family, choice)
    raise ValueError(
        f"suite {name!r} is none of {', '.join(SUITES)}, nor a family with sizes as in smooth:300, "
        "nor a .py file that sets CASES"
    )


def _select(suites: Sequence[Suite], patterns: Sequence[str]) -> dict[str, list[str]]:
    """The cases of each suite that match any pattern, or all of them if there is none."""
    names = dict.fromkeys(case for suite in suites for case in suite.cases)
    wanted = set() if patterns else set(names)
    for pattern in patterns:
        matches = {name for name in names if name == pattern or fnmatchcase(name, pattern)}
        if not matches:
            raise ValueError(f"no case matches {pattern!r}; there are {', '.join(names)}")
        wanted |= matches
    return {suite.name: [case for case in suite.cases if case in wanted] for suite in suites}
