"""`rtrdfo.lp` beside nnls and HiGHS: Table 3.1 of Vu's thesis again, and the systems that it leaves out."""

from benchmarks._harness import Report, measure  # isort: skip

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from rtrdfo import lp
from rtrdfo._types import Array, Matrix

LINEAR_SIZES = [(m, 1000) for m in (600, 700, 800, 900)] + [(m, 1500) for m in (1000, 1200, 1400)]
LINEAR_SIZES += [(1500, 2000), (1600, 2000)]
INTEGER_SIZES = [(m, 800) for m in (500, 600, 700)] + [(m, 1000) for m in (600, 700, 800, 900)] + [(1000, 1500)]
BLIND_TRIALS = 5

rng = np.random.default_rng(0)
ENTRIES: dict[str, Callable[..., Any]] = {
    "uniform": rng.uniform,
    "exponential": rng.exponential,
    "gamma": partial(rng.gamma, 2.0),
}
Rows = Iterator[list[object]]


class Peer(NamedTuple):
    seconds: float
    finished: bool = True

    def cell(self) -> str:
        return f"{'' if self.finished else '> '}{1e3 * self.seconds:,.0f}"

    def ratio(self, seconds: float) -> str:
        ratio = self.seconds / seconds
        return f"{'' if self.finished else '> '}{ratio:.{0 if ratio >= 100 else 1 if ratio >= 10 else 2}f}"


def highs(A: Matrix, b: Array, limit: float, bounds: tuple = (0, None), integer: bool = False) -> Peer:
    n = A.shape[1]
    options = {"integrality": np.ones(n) if integer else None, "options": {"time_limit": limit}}
    seconds, result = measure(lambda: optimize.linprog(np.zeros(n), A_eq=A, b_eq=b, bounds=bounds, **options), 1)
    return Peer(seconds, result.status in (0, 2))


def is_proof(verdict: lp.Verdict, A: Matrix, b: Array, upper: float = np.inf) -> bool:
    """Check the proof again, with nothing from the package."""
    if verdict.x is not None:
        inside = verdict.x.min() >= 0 and verdict.x.max() <= upper
        return inside and np.abs(A @ verdict.x - b).max() <= 1e-10 * np.abs(b).max()
    if verdict.certificate is None:
        return False
    slopes, height = A.T @ verdict.certificate, b @ verdict.certificate
    if upper == np.inf:
        return bool(slopes.min() >= -1e-12 * abs(A).max() and height < 0)
    return upper * np.minimum(slopes, 0).sum() > height


def race(A: Array, b: Array) -> list[object]:
    """The cells of RACE for one dense system. HiGHS is stopped soon after it has lost to nnls."""
    ours, verdict = measure(lambda: lp.feasible(A, b, seed=0), repeats=9, budget=0.6)
    direct, (_, residual) = measure(lambda: optimize.nnls(A, b), budget=0.4)
    other = highs(A, b, 1.5 * direct)
    right = is_proof(verdict, A, b) and verdict.feasible == (residual <= 1e-10 * np.linalg.norm(b))
    quicker = min(Peer(direct), other)
    return [yes(right), verdict.dim, 1e3 * ours, Peer(direct).cell(), other.cell(), quicker.ratio(ours)]


RACE = ["right", "rows", "`feasible`, ms", "nnls, ms", "HiGHS, ms", "speed-up"]


def yes(right: bool) -> str:
    return "yes" if right else "NO"


def blind(A: Array, b: Array) -> str:
    caught = sum(not lp.feasible(A, b, guided=False, seed=seed) for seed in range(BLIND_TRIALS))
    return f"{caught} of {BLIND_TRIALS}"


def infeasible() -> Rows:
    for m, n in LINEAR_SIZES:
        for name, draw in ENTRIES.items():
            A, b = draw(size=(m, n)), draw(size=m)
            yield [f"{m} × {n}", name, *race(A, b), blind(A, b)]


def barely_infeasible() -> Rows:
    for m, n in LINEAR_SIZES[0], LINEAR_SIZES[-1]:
        A = rng.random((m, n))
        outside = A @ rng.random(n) * (1 + 0.03 * rng.standard_normal(m))
        face = A @ optimize.nnls(A, outside)[0]
        normal = (outside - face) * np.linalg.norm(face) / np.linalg.norm(outside - face)
        for distance in (1e-2, 3e-3, 1e-3, 1e-4, 1e-7):
            b = face + distance * normal
            yield [f"{m} × {n}", f"{distance:.0e}", *race(A, b), blind(A, b)]


def solvable() -> Rows:
    cases = [(LINEAR_SIZES[0], name) for name in ENTRIES] + [(LINEAR_SIZES[i], "uniform") for i in (4, -1)]
    for (m, n), name in cases:
        A = ENTRIES[name](size=(m, n))
        for share in (1.0, 0.05):
            yield [f"{m} × {n}", name, f"{share:.0%}", *race(A, A @ (rng.random(n) * (rng.random(n) < share)))]


def boxed_and_sparse() -> Rows:
    thin = sparse.random_array((1000, 2000), density=0.004, rng=rng, format="csr")
    for name, A, upper in (
        ("600 × 1000, 0 ≤ x ≤ 1", rng.random((600, 1000)), 1.0),
        ("1000 × 2000, 0.4% full", thin, None),
    ):
        exact = A @ rng.random(A.shape[1])
        for b in exact, exact * rng.uniform(0.2, 1.8, exact.size):
            ours, verdict = measure(partial(lp.feasible, A, b, bounds=(0, upper), seed=0))
            other = highs(A, b, 3.0, (0, upper))
            right = yes(is_proof(verdict, A, b, upper or np.inf))
            yield [name, verdict.feasible, right, verdict.dim, 1e3 * ours, other.cell(), other.ratio(ours)]


def integer_table() -> Rows:
    for m, n in INTEGER_SIZES:
        systems = [(draw(size=(m, n)), draw(size=m)) for draw in ENTRIES.values()]
        runs = [measure(partial(lp.integer_feasible, A, b, bounds=(0, 10), seed=0)) for A, b in systems]
        right = sum(is_proof(verdict, *system, 10) for (_, verdict), system in zip(runs, systems, strict=True))
        other = highs(*systems[0], 1.0, (0, 10), integer=True)
        yield [f"{m} × {n}", f"{right} of 3", *(1e3 * run[0] for run in runs), other.cell(), other.ratio(runs[0][0])]


def integer_search() -> Rows:
    for m, n, top, dims in (500, 800, 1, [None]), (12, 20, 3, [None, 8, 3]), (24, 40, 3, [None, 18]):
        A = rng.integers(100, size=(m, n)).astype(float)
        b = A @ rng.integers(top + 1, size=n)
        other = highs(A, b, 4.0, (0, top), integer=True)
        for dim in dims:
            label = [f"{m} × {n}, 0 to {top}", dim or "default"]
            try:
                ours, verdict = measure(partial(lp.integer_feasible, A, b, bounds=(0, top), dim=dim, time_limit=4), 1)
            except TimeoutError:
                yield [*label, "no answer", "time limit", other.cell()]
            else:
                yield [
                    *label,
                    yes(is_proof(verdict, A, b, top) and not np.mod(np.asarray(verdict.x), 1).any()),
                    1e3 * ours,
                    other.cell(),
                ]


def programs() -> Rows:
    for m, n in (300, 600), (600, 1000):
        c, A = rng.random(n), rng.random((m, n))
        b = A @ rng.random(n)
        direct, best = measure(partial(optimize.linprog, c, A_eq=A, b_eq=b), 1)
        for name, options in ("`guided=False`", {"guided": False}), ("`gap=0.01`", {"gap": 0.01}), ("default", {}):
            ours, found = measure(partial(lp.solve, c, A, b, seed=0, **options), 1)
            ends = (f"{end / best.fun:.6f}" for end in (found.lower_bound, found.value))
            yield [f"{m} × {n}", name, found.dim, *ends, 1e3 * ours, Peer(direct).cell(), Peer(direct).ratio(ours)]


def geometry() -> Rows:
    box: dict[str, Any] = {"A": rng.standard_normal((150, 300)), "b": rng.random(150) - 0.1, "bounds": (-5, 5)}
    regions = [("300 variables in a box, 150 dense rows", 300, box)]
    for n in 10_000, 100_000:
        simplex = {"A": None, "b": None, "A_eq": sparse.csr_array(np.ones((1, n))), "b_eq": [1], "bounds": (0, None)}
        regions.append((f"simplex, {n:,} variables", n, simplex))
    for name, n, region in regions:
        calls = partial(lp.nearest_point, 3 * rng.standard_normal(n)), lp.hidden_equalities, lp.inscribed_ball
        yield [name, *(1e3 * measure(partial(call, **region))[0] for call in calls)]


def main() -> None:
    report = Report("lp", "Linear feasibility and linear programs", packages=["highspy", "daqp"])
    report.table(
        "Infeasible systems of Table 3.1",
        ["size", "entries", *RACE, "blind sketch catches"],
        infeasible(),
        note="One system a line, with A and b drawn entry by entry; gamma has shape 2. *Right* means that the proof"
        " passes a separate check and that nnls agrees. The speed-up is over the quicker peer. HiGHS is SciPy's"
        " `linprog` with a time limit of 1.5 times what nnls took; `>` marks the time spent when the limit stopped it."
        " The blind sketch is `guided=False` with its default rows.",
    )
    report.table(
        "Barely infeasible systems",
        ["size", "distance", *RACE, "blind sketch catches"],
        barely_infeasible(),
        note="Uniform entries. b lies off a face of the cone of the columns, by this share of its length.",
    )
    report.table(
        "Feasible systems",
        ["size", "entries", "nonzero", *RACE],
        solvable(),
        note="b = A x for a random x with this share of nonzero entries.",
    )
    report.table(
        "Boxes and sparse systems",
        ["system", "feasible", "right", "rows", "`feasible`, ms", "HiGHS, ms", "speed-up"],
        boxed_and_sparse(),
        note="nnls takes neither. HiGHS has a time limit of 3 s.",
    )
    report.table(
        "Integer systems of Table 3.1",
        ["size", "proved infeasible", *(f"{name}, ms" for name in ENTRIES), "HiGHS, uniform, ms", "speed-up"],
        integer_table(),
        note="`integer_feasible` for 0 ≤ x ≤ 10. None of these has even a real solution, so none needs branching."
        " HiGHS has a time limit of 1 s.",
    )
    report.table(
        "Integer systems with a solution",
        ["system", "`dim`", "right", "`integer_feasible`, ms", "HiGHS, ms"],
        integer_search(),
        note="Integer entries below 100, and a planted solution. Both solvers have a time limit of 4 s.",
    )
    report.table(
        "Linear programs",
        ["size", "options", "rows", "bound", "value", "`solve`, ms", "HiGHS, ms", "speed-up"],
        programs(),
        note="Uniform c and A. The bound and the value are shares of HiGHS's optimum.",
    )
    report.table(
        "Geometry of a region",
        ["region", "`nearest_point`, ms", "`hidden_equalities`, ms", "`inscribed_ball`, ms"],
        geometry(),
    )
    report.write()


if __name__ == "__main__":
    main()
