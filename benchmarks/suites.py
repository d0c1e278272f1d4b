"""rtrdfo against its peers on a sample of each suite of `rtrdfo bench`, with five seeds.

    python -m benchmarks.suites                  # runs whatever is missing, then writes the page and the picture
    python -m benchmarks.suites peers            # only the peers' runs: about half an hour of CPU time
    python -m benchmarks.suites rtrdfo --redo    # rtrdfo's runs afresh, then the page and the picture
    python -m benchmarks.suites page             # only the page and the picture

With --suite, that suite's table is printed and nothing is written. The runs are kept in the folder given by --results,
where `rtrdfo report` can read them too.
"""

from benchmarks._harness import Report  # isort: skip

import argparse
import random
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from rtrdfo.bench.results import Ledger, Results, load
from rtrdfo.bench.runner import execute, outstanding
from rtrdfo.bench.scores import Standings
from rtrdfo.bench.solvers import find_solver
from rtrdfo.bench.suites import SUITES
from rtrdfo.bench.tables import describe, duel_table, score_table
from rtrdfo.bench.trial import Job, Limits

ROOT = Path(__file__).parents[1]
PICTURE = ROOT / "docs" / "scores.png"
VARIANTS = ("rtrdfo-linear", "rtrdfo-blind")
NEVERGRAD = ("NGOpt", "NgIohTuned")
SEEDS = range(1, 6)
# The limit is on CPU time. The clock only serves to catch a hang, and must leave room for a busy machine.
LIMITS = Limits(overhead=60, silence=900)


class Sample(NamedTuple):
    suite: str
    per_seed: int  # cases
    peers: tuple[str, ...]  # those that apply, as far as their own CPU time allows
    variants: tuple[str, ...] = ()


SAMPLES = (
    Sample("smooth100", 3, ("NGOpt", "NgIohTuned", "CMA-ES", "L-BFGS-B"), VARIANTS),
    Sample("smooth1000", 2, ("NGOpt", "CMA-ES", "L-BFGS-B")),
    Sample("hidden", 3, ("NGOpt", "NgIohTuned", "CMA-ES"), VARIANTS),
    Sample("noisy", 2, ("NGOpt", "NgIohTuned", "CMA-ES")),
    Sample("linear32", 2, ("NGOpt", "COBYQA", "SLSQP")),
    Sample("linear200", 1, ("NGOpt", "SLSQP")),
    Sample("bbob", 3, ("NGOpt", "CMA-ES", "L-BFGS-B", "COBYQA")),
    Sample("bbob-largescale", 2, ("NGOpt", "CMA-ES", "L-BFGS-B")),
    Sample("cutest-unconstrained", 2, ("NGOpt", "CMA-ES", "L-BFGS-B", "COBYQA")),
    Sample("cutest-bounded", 2, ("NGOpt", "CMA-ES", "L-BFGS-B", "COBYQA")),
    Sample("cutest-constrained", 3, ("NGOpt", "COBYQA", "COBYLA", "SLSQP")),
    Sample("nevergrad", 3, ("NGOpt", "CMA-ES", "L-BFGS-B")),
)


NOTE = f"""\
The [score](bench.md#the-score) is the percentage of Moré–Wild cells met; ± is a 95% interval across
{len(SEEDS)} seeds. Each suite's cases are shuffled by a fixed rule and dealt out to the seeds, so the intervals take in
the choice of cases as well as chance. A lead is paired, case by case; its verdict is "not clear" where its interval
holds zero. The best peer, and the better of nevergrad's optimizers, are chosen afterwards, among those run on each
suite. A solver may use {LIMITS.overhead:g} s of CPU time in a run; one that is listed under "cut short" met that limit
at least once, and might score more without it."""


def dealt(sample: Sample, seed: int) -> list[str]:
    """A seed's cases. They are shuffled once and dealt out in turn, so that the seeds cover most of a suite."""
    deck = sorted(SUITES[sample.suite].cases)
    random.Random(sample.suite).shuffle(deck)
    return [deck[i % len(deck)] for i in range((seed - 1) * sample.per_seed, seed * sample.per_seed)]


def jobs(samples: list[Sample], part: str) -> Iterator[Job]:
    for seed in SEEDS:
        for sample in samples:
            own = ("rtrdfo", *sample.variants)
            solvers = {"all": (*own, *sample.peers), "rtrdfo": own, "peers": sample.peers, "page": ()}[part]
            for case in dealt(sample, seed):
                yield from (Job(SUITES[sample.suite], case, seed, find_solver(solver)) for solver in solvers)


def headline(standings: Standings) -> list[str]:
    """rtrdfo against the better of nevergrad's optimizers, and against the best of all peers."""
    peers = sorted((name for name in standings.solvers if not name.startswith("rtrdfo")), key=standings.score)
    ng, best = [peer for peer in peers if peer in NEVERGRAD][-1], peers[-1]
    duel = standings.duel("rtrdfo", best)
    cut = [name for name in standings.solvers if any(run.status == "timeout" for run in standings.runs(name))]
    return [
        standings.suite,
        f"{standings.score('rtrdfo').mean:.0f}",
        *(f"{standings.score(peer).mean:.0f} ({peer})" for peer in (ng, best)),
        f"{duel.lead:+.0f}",
        f"{duel.wins}–{duel.ties}–{duel.losses}",
        duel.verdict,
        ", ".join(cut),
    ]


def add_suite(report: Report, standings: Standings) -> None:
    suite, scores, duels = SUITES[standings.suite], score_table(standings), duel_table(standings)
    against = {rival: ["–".join(record), lead] for rival, *record, lead, _ in duels.rows}
    columns = [*scores.columns, "rtrdfo's wins–ties–losses", "rtrdfo's lead"]
    rows = [[*row, *against.get(row[0], ["", ""])] for row in scores.rows]
    note = f"{suite.summary}. Sampled from {len(suite.cases)} cases: {describe(standings)}"
    if absent := [peer for peer in suite.peers if peer not in standings.solvers]:
        note += f" Default peers not run here: {', '.join(absent)}."
    report.table(suite.name, columns, rows, note)


def is_complete(standings: Standings, sample: Sample) -> bool:
    everyone = {"rtrdfo", *sample.variants, *sample.peers}
    return len(standings.contests) == len(SEEDS) * sample.per_seed and everyone == set(standings.solvers)


def publish(path: Path, samples: list[Sample]) -> None:
    """Prints the tables. With all the suites, it also writes the page and the picture."""
    from rtrdfo.report.benchmark_report import score_figure  # here, or the process of every run would import it

    packages = ["nevergrad", "cma", "coco-experiment", "optiprofiler"]
    summary, report = (Report("suites", "rtrdfo against its peers, suite by suite", packages) for _ in range(2))
    wanted = {job.key for job in jobs(samples, "all")}
    results = Results(tuple(run for run in load(path).runs if run.key in wanted), ())
    ready = [each for sample in samples if is_complete(each := Standings(results, sample.suite), sample)]
    lacking = [sample.suite for sample in samples if sample.suite not in {each.suite for each in ready}]
    note = NOTE + (f" Left out, since some of their runs are missing: {', '.join(lacking)}." if lacking else "")
    columns = ["suite", "rtrdfo", "nevergrad", "best peer", "lead over it", "wins–ties–losses", "verdict", "cut short"]
    summary.table("Scores", columns, [headline(each) for each in ready], note)
    for each in ready:
        add_suite(report, each)
    if ready and len(samples) == len(SAMPLES):
        summary.write_in_manual()
        report.write()
        main_runs = (run for each in ready for name in each.solvers if name not in VARIANTS for run in each.runs(name))
        score_figure(Results(tuple(main_runs), ())).savefig(PICTURE, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=["all", "peers", "rtrdfo", "page"], default="all")
    parser.add_argument("--results", type=Path, default=ROOT / "results" / "suites")
    parser.add_argument("--suite", action="append", choices=[sample.suite for sample in SAMPLES], help="run only these")
    parser.add_argument("--redo", action="store_true", help="discard the earlier runs of this part")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()

    samples = [sample for sample in SAMPLES if not arguments.suite or sample.suite in arguments.suite]
    wanted = list(jobs(samples, arguments.part))
    ledger = Ledger(arguments.results)
    todo = outstanding(wanted, ledger, {job.solver.name for job in wanted} if arguments.redo else ())
    for number, run in enumerate(execute(todo, ledger, LIMITS, arguments.jobs), start=1):
        print(f"{number}/{len(todo)}", *run.key, run.status, f"{run.final:.6g}", run.message, flush=True)
    if arguments.part != "peers":
        publish(ledger.path, samples)


if __name__ == "__main__":
    main()
