"""The suites. `SUITES[name].cases` maps the name of each case to a function that builds it for a seed (1, 2, ...)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from itertools import cycle, product
from typing import TypeAlias, get_args

from rtrdfo.bench import families, public
from rtrdfo.bench.case import Case
from rtrdfo.bench.functions import CLASSICS

Builder: TypeAlias = Callable[[int], Case]  # must be picklable, since each run builds its case in its own process


@dataclass(frozen=True)
class Suite:
    name: str
    summary: str
    cases: Mapping[str, Builder]
    peers: tuple[str, ...]  # those that run by default: they take the suite's constraints, and its size
    modules: tuple[str, ...] = ()  # what the cases need from the `bench` extra
    seeds: int = 5
    digest: str = ""  # of the file that defines the cases, if they are a user's


def _smooth(n: int, per_variable: int) -> dict[str, Builder]:
    return {
        f"{name}-{form}": partial(families.smooth, name, n, form, per_variable * n)
        for name, form in product(CLASSICS, get_args(families.Form))
    }


def _sized(names: tuple[str, ...], sizes: tuple[int, ...], per_variable: int) -> dict[str, Builder]:
    return {
        f"{name}-{n}": partial(families.smooth, name, n, "rotated", per_variable * n)
        for name, n in product(names, sizes)
    }


def _hidden() -> dict[str, Builder]:
    ranks_and_leaks = cycle([(8, 0.0), (4, 0.0), (16, 1e-6), (20, 0.0), (12, 1e-6)])
    return {
        f"{name}-rank{rank}": partial(families.hidden, name, 10_000, rank, leak, 2000)
        for name, (rank, leak) in zip(CLASSICS, ranks_and_leaks, strict=False)
    }


def _noisy() -> dict[str, Builder]:
    noises: list[tuple[families.Noise, float]] = [("additive", 1e-4), ("relative", 1e-2), ("additive", 1e-2)]
    noises += [("relative", 1e-3), ("relative", 1e-1)]
    return {
        f"{name}-{n}-{noise}": partial(families.noisy, name, n, noise, level, 100 * n)
        for (n, name), (noise, level) in zip(product((20, 48), CLASSICS), cycle(noises), strict=False)
    }


def _walled(n: int) -> dict[str, Builder]:
    return {
        f"{name}-{walls}": partial(families.walled, name, n, walls, 30 * n)
        for name, walls in product(CLASSICS, get_args(families.Walls))
    }


def _coco(suite: str, n: int, per_variable: int) -> dict[str, Builder]:
    return {f"f{number}": partial(public.coco, suite, number, n, per_variable * n) for number in range(1, 25)}


def _cutest(names: tuple[str, ...]) -> dict[str, Builder]:
    return {name: partial(public.cutest, name) for name in names}


_EVOLUTION_PEERS = ("NGOpt", "NgIohTuned", "CMA-ES")
LARGE_PEERS = (*_EVOLUTION_PEERS, "L-BFGS-B")
SMALL_PEERS = (*LARGE_PEERS, "COBYQA")  # whose time for one evaluation grows as n² or faster
CONSTRAINED_PEERS = ("NGOpt", "NgIohTuned", "COBYQA", "COBYLA", "SLSQP")
_S2MPJ = ("optiprofiler.problem_libs.s2mpj",)

_ALL = (
    Suite(
        "quick",
        "2 rotated functions at n = 12 and 60; 30n evaluations",
        _sized(("raydan", "wood"), (12, 60), 30),
        LARGE_PEERS,
        seeds=3,
    ),
    Suite("smooth100", "8 functions, sparse and rotated, at n = 100; 50n evaluations", _smooth(100, 50), LARGE_PEERS),
    Suite(
        "smooth1000", "8 functions, sparse and rotated, at n = 1,000; 20n evaluations", _smooth(1000, 20), LARGE_PEERS
    ),
    Suite(
        "scaling",
        "3 rotated functions at n = 12 to 1,000; 30n evaluations",
        _sized(("liarwhd", "powers", "raydan"), (12, 32, 100, 320, 1000), 30),
        LARGE_PEERS,
    ),
    Suite(
        "hidden", "4 to 20 unknown directions matter among n = 10,000; 2,000 evaluations", _hidden(), _EVOLUTION_PEERS
    ),
    Suite("noisy", "additive and relative noise at n = 20 and 48; 100n evaluations", _noisy(), _EVOLUTION_PEERS),
    Suite(
        "linear32",
        "8 functions in a box, simplex and polytope at n = 32; 30n evaluations",
        _walled(32),
        CONSTRAINED_PEERS,
    ),
    Suite(
        "linear200",
        "8 functions in a box, simplex and polytope at n = 200; 30n evaluations",
        _walled(200),
        ("NGOpt", "NgIohTuned", "SLSQP"),
    ),
    Suite("bbob", "COCO's 24 functions at n = 10; 100n evaluations", _coco("bbob", 10, 100), SMALL_PEERS, ("cocoex",)),
    Suite(
        "bbob-largescale",
        "COCO's 24 large-scale functions at n = 80; 50n evaluations",
        _coco("bbob-largescale", 80, 50),
        LARGE_PEERS,
        ("cocoex",),
    ),
    Suite(
        "cutest-unconstrained",
        "CUTEst at n = 2 to 12; 100(n + 1) evaluations",
        _cutest(public.CUTEST_UNCONSTRAINED),
        SMALL_PEERS,
        _S2MPJ,
    ),
    Suite(
        "cutest-bounded",
        "CUTEst with bounds at n = 2 to 12; 100(n + 1) evaluations",
        _cutest(public.CUTEST_BOUNDED),
        SMALL_PEERS,
        _S2MPJ,
    ),
    Suite(
        "cutest-constrained",
        "CUTEst with linear or nonlinear constraints at n = 2 to 10; 100(n + 1) evaluations",
        _cutest(public.CUTEST_CONSTRAINED),
        CONSTRAINED_PEERS,
        _S2MPJ,
    ),
    Suite(
        "nevergrad",
        "nevergrad's artificial functions, rotated, at n = 50; 40n evaluations",
        {name: partial(public.nevergrad, name, 50, 2000) for name in public.NEVERGRAD_FUNCTIONS},
        LARGE_PEERS,
        ("nevergrad.functions",),
    ),
)
SUITES = {suite.name: suite for suite in _ALL}
