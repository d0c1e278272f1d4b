"""The suites. `SUITES[name].cases` maps the name of each case to a function that builds it for a seed (1, 2, ...)."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import cycle, product
from typing import NamedTuple, TypeAlias, get_args

from rtrdfo._sizes import MOST_VARIABLES
from rtrdfo.bench import families, fits, mixed, public
from rtrdfo.bench.case import Case
from rtrdfo.bench.design_case import DesignCase
from rtrdfo.bench.designs import DESIGNS, HELD_OUT, Recipe
from rtrdfo.bench.extra import require
from rtrdfo.bench.functions import CLASSICS, LEAST_SIZE

Builder: TypeAlias = Callable[[int], Case]  # must be picklable, since each run builds its case in its own process
Cases: TypeAlias = dict[str, Builder]

_INTERPOLATION_SIZE = 40  # beyond it, COBYQA and COBYLA spend minutes of their own on a run
_RESIDUAL_MODEL_SIZE = 300  # likewise for DFO-LS
_RANKS_AND_LEAKS = ((8, 0.0), (4, 0.0), (16, 1e-6), (20, 0.0), (12, 1e-6))
_NOISES: tuple[tuple[families.Noise, float], ...] = (
    *(("additive", 1e-4), ("relative", 1e-2), ("additive", 1e-2)),
    *(("relative", 1e-3), ("relative", 1e-1)),
)
_MIXED_PEERS = ("NGOpt", "NgIohTuned", "TPE")
_S2MPJ = ("optiprofiler.problem_libs.s2mpj",)


@dataclass(frozen=True)
class Suite:
    name: str
    summary: str
    cases: Mapping[str, Builder]
    peers: tuple[str, ...]  # those that run by default
    modules: tuple[str, ...] = ()  # what the cases need from the `bench` extra
    seeds: int = 5
    digest: str = ""  # of the file that defines the cases, if they are a user's
    recipes: Mapping[str, Recipe] = field(default_factory=dict)  # of the cases that are designs


class Family(NamedTuple):
    """Cases that exist at many sizes."""

    summary: str
    cases: Callable[[Sequence[int]], Cases]
    sizes: int | tuple[int, ...]  # the least one, or all
    modules: tuple[str, ...] = ()
    constrained: bool = False
    peers: Callable[[int], tuple[str, ...]] | None = None  # for a size, where they are not the usual ones

    @property
    def allowed(self) -> str:
        return f"{self.sizes} or more" if isinstance(self.sizes, int) else ", ".join(map(str, self.sizes))

    def has(self, n: int) -> bool:
        return n >= self.sizes if isinstance(self.sizes, int) else n in self.sizes


def default_peers(n: int, constrained: bool) -> tuple[str, ...]:
    """The peers that take a suite's constraints, and its largest size."""
    small = n <= _INTERPOLATION_SIZE
    if constrained:
        return ("NGOpt", "NgIohTuned", *(("COBYQA", "COBYLA") if small else ()), "SLSQP")
    return ("NGOpt", "NgIohTuned", "CMA-ES", "L-BFGS-B", *(("COBYQA",) if small else ()))


def fit_peers(n: int) -> tuple[str, ...]:
    return ("NGOpt", "TRF", *(("DFO-LS",) if n <= _RESIDUAL_MODEL_SIZE else ()))


def peers_of(cases: Iterable[Case]) -> tuple[str, ...]:
    facts = ((case.x0.size, case.constraints, case.residuals, case.space) for case in cases)
    sizes, constraints, residuals, spaces = zip(*facts, strict=True)
    if all(spaces):
        return _MIXED_PEERS
    is_fit = all(residuals) and not any(constraints)
    return fit_peers(max(sizes)) if is_fit else default_peers(max(sizes), any(constraints))


def family_suite(family: str, choice: str) -> Suite:
    """The suite `family:choice`, as in smooth:300, bbob:2,5,20 or cutest:BARD,HS71."""
    name, items = f"{family}:{choice}", [item.strip() for item in choice.split(",")]
    if family == "cutest":
        require(_S2MPJ, f"suite {name}")
        cases = _cutest(items)
        return Suite(name, "CUTEst", cases, peers_of(build(1) for build in cases.values()), _S2MPJ)
    require(FAMILIES[family].modules, f"suite {name}")
    for item in items:
        if not (item.isdecimal() and FAMILIES[family].has(int(item))):
            raise ValueError(f"suite {name}: the size {item!r} is not among {FAMILIES[family].allowed}")
        if int(item) > MOST_VARIABLES:
            raise ValueError(f"suite {name}: {int(item):,} variables are over the limit of {MOST_VARIABLES:,}")
    return _sized(name, family, *sorted(set(map(int, items))))


def _sized(name: str, family: str, *sizes: int) -> Suite:
    summary, cases, _, modules, constrained, peers = FAMILIES[family]
    summary = f"{summary}; n = {' and '.join(f'{n:,}' for n in sizes)}"
    return Suite(
        name, summary, cases(sizes), peers(max(sizes)) if peers else default_peers(max(sizes), constrained), modules
    )


def _each_size(cases: Callable[[int], Cases], sizes: Sequence[int]) -> Cases:
    return {f"{name}-{n}" if len(sizes) > 1 else name: build for n in sizes for name, build in cases(n).items()}


def _smooth(n: int, per_variable: int = 50) -> Cases:
    return {
        f"{name}-{form}": partial(families.smooth, name, n, form, per_variable * n)
        for name, form in product(CLASSICS, get_args(families.Form))
    }


def _hidden(n: int) -> Cases:
    return {
        f"{name}-rank{rank}": partial(families.hidden, name, n, rank, leak, 2000)
        for name, (rank, leak) in zip(CLASSICS, cycle(_RANKS_AND_LEAKS), strict=False)
    }


def _noisy(sizes: Sequence[int]) -> Cases:
    return {
        f"{name}-{n}-{noise}": partial(families.noisy, name, n, noise, level, 100 * n)
        for (n, name), (noise, level) in zip(product(sizes, CLASSICS), cycle(_NOISES), strict=False)
    }


def _walled(n: int) -> Cases:
    return {
        f"{name}-{walls}": partial(families.walled, name, n, walls, 30 * n)
        for name, walls in product(CLASSICS, get_args(families.Walls))
    }


def _fits(kind: str, n: int) -> Cases:
    budget = 12 * n if kind == "dense" else 500
    return {name: partial(fits.case, kind, name, n, budget) for name in fits.MODELS[kind]}


def _fit_family(kind: str, summary: str, least: int) -> Family:
    return Family(summary, partial(_each_size, partial(_fits, kind)), least, peers=fit_peers)


def _coco(suite: str, per_variable: int, n: int) -> Cases:
    return {f"f{number}": partial(public.coco, suite, number, n, per_variable * n) for number in range(1, 25)}


def _mixint(n: int) -> Cases:
    return {f"f{number}": partial(mixed.mixint, number, n) for number in range(1, 25)}


def _nevergrad(n: int) -> Cases:
    return {name: partial(public.nevergrad, name, n, 40 * n) for name in public.NEVERGRAD_FUNCTIONS}


def _cutest(names: Iterable[str]) -> Cases:
    return {name: partial(public.cutest, name) for name in names}


def _cutest_suite(kind: str, limits: str, names: Iterable[str]) -> Suite:
    summary = f"CUTEst problems {limits}; 100(n + 1) evaluations; n = 2 to 12"
    return Suite(f"cutest-{kind}", summary, _cutest(names), default_peers(12, kind == "constrained"), _S2MPJ)


def _design_suite(name: str, summary: str, recipes: Mapping[str, Recipe]) -> Suite:
    cases: Cases = {case: partial(DesignCase, recipe) for case, recipe in recipes.items()}
    summary = f"{summary}; 30n evaluations, at most 600; needs ngspice, nec2c and the designs extra"
    return Suite(name, summary, cases, ("COBYQA", "COBYLA", "SLSQP"), recipes=recipes)


def _quick() -> Suite:
    cases: Cases = {
        f"{name}-{n}": partial(families.smooth, name, n, "rotated", 20 * n)
        for name, n in product(("liarwhd", "raydan", "wood"), (12, 60))
    }
    summary = "3 rotated functions; 20n evaluations; n = 12 and 60"
    return Suite("quick", summary, cases, default_peers(60, constrained=False), seeds=3)


FAMILIES = {
    "smooth": Family("8 functions, sparse and rotated; 50n evaluations", partial(_each_size, _smooth), LEAST_SIZE),
    "hidden": Family(
        "8 functions of 4 to 20 unknown directions; 2,000 evaluations",
        partial(_each_size, _hidden),
        max(rank for rank, _ in _RANKS_AND_LEAKS),
    ),
    "noisy": Family("8 functions with additive or relative noise; 100n evaluations", _noisy, LEAST_SIZE),
    "linear": Family(
        "8 functions in a box, a simplex and a polytope; 30n evaluations",
        partial(_each_size, _walled),
        LEAST_SIZE,
        constrained=True,
    ),
    "fit-dense": _fit_family("dense", "3 fits in which every parameter moves every residual; 12n evaluations", 3),
    "fit-sparse": _fit_family("sparse", "4 fits with an untold pattern; 500 evaluations", 40),
    "fit-wide": _fit_family("wide", "3 fits with a few dozen residuals; 500 evaluations", 100),
    "bbob": Family(
        "COCO's 24 functions; 100n evaluations",
        partial(_each_size, partial(_coco, "bbob", 100)),
        (2, 3, 5, 10, 20, 40),
        ("cocoex",),
    ),
    "bbob-largescale": Family(
        "COCO's 24 large-scale functions; 50n evaluations",
        partial(_each_size, partial(_coco, "bbob-largescale", 50)),
        (20, 40, 80, 160, 320, 640),
        ("cocoex",),
    ),
    "mixint": Family(
        "COCO's 24 functions of integers and reals; 30n evaluations",
        partial(_each_size, _mixint),
        (5, 10, 20, 40, 80, 160),
        ("cocoex",),
        peers=lambda _: _MIXED_PEERS,
    ),
    "nevergrad": Family(
        "14 of nevergrad's functions, rotated; 40n evaluations",
        partial(_each_size, _nevergrad),
        3,
        ("nevergrad.functions",),
    ),
}

_ALL = (
    _quick(),
    _sized("smooth100", "smooth", 100),
    replace(
        _sized("smooth1000", "smooth", 1000),
        summary="8 functions, sparse and rotated; 20n evaluations; n = 1,000",
        cases=_smooth(1000, per_variable=20),
    ),
    _sized("hidden", "hidden", 10_000),
    _sized("noisy", "noisy", 20, 48),
    _sized("linear32", "linear", 32),
    _sized("linear200", "linear", 200),
    _sized("fit-dense", "fit-dense", 6, 48),
    _sized("fit-sparse", "fit-sparse", 2000),
    _sized("fit-wide", "fit-wide", 2000),
    _sized("mixint", "mixint", 10),
    Suite(
        "mixed",
        "8 functions of reals, logarithms, integers and choices; 300 evaluations; n = 10",
        {name: partial(mixed.parts, name) for name in CLASSICS},
        _MIXED_PEERS,
    ),
    Suite(
        "tuning",
        f"5 scikit-learn models on 3 data sets; {mixed.TRIALS} evaluations; n = 3 to 5",
        {f"{model}-{data}": partial(mixed.tuning, model, data) for model, data in product(mixed.MODELS, mixed.DATA)},
        _MIXED_PEERS,
        ("sklearn",),
    ),
    _design_suite("designs", "engineering designs on real programs", DESIGNS),
    _design_suite("designs-held-out", "more such designs, kept for a final check", HELD_OUT),
    _sized("bbob", "bbob", 10),
    _sized("bbob-largescale", "bbob-largescale", 80),
    _cutest_suite("unconstrained", "without constraints", public.CUTEST_UNCONSTRAINED),
    _cutest_suite("bounded", "with bounds", public.CUTEST_BOUNDED),
    _cutest_suite("constrained", "with linear or nonlinear constraints", public.CUTEST_CONSTRAINED),
    _sized("nevergrad", "nevergrad", 50),
)
SUITES = {suite.name: suite for suite in _ALL}
