"""rtrdfo against its peers on a sample of each suite of `rtrdfo bench`, with five seeds.

    python -m benchmarks.suites                  # runs whatever is missing, then writes the page and the picture
    python -m benchmarks.suites peers            # only the peers' runs: over half an hour of CPU time
    python -m benchmarks.suites rtrdfo --redo    # rtrdfo's runs afresh, then the page and the picture
    python -m benchmarks.suites page             # only the page and the picture

The runs are kept in the folder given by --results, where `rtrdfo report` can read them too.
"""

from benchmarks._harness import Report  # isort: skip

import argparse
import random
import tempfile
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
from rtrdfo.report.benchmark_report import score_figure

PICTURE = Path(__file__).parents[1] / "docs" / "scores.png"
VARIANTS = ("rtrdfo-linear", "rtrdfo-blind")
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
    Sample("noisy", 3, ("NGOpt", "NgIohTuned", "CMA-ES")),
    Sample("linear32", 3, ("NGOpt", "COBYQA", "SLSQP")),
    Sample("linear200", 2, ("NGOpt", "SLSQP")),
    Sample("bbob", 4, ("NGOpt", "CMA-ES", "L-BFGS-B", "COBYQA")),
    Sample("bbob-largescale", 3, ("NGOpt", "CMA-ES", "L-BFGS-B")),
    Sample("cutest-unconstrained", 3, ("NGOpt", "CMA-ES", "L-BFGS-B", "COBYQA")),
    Sample("cutest-bounded", 3, ("NGOpt", "CMA-ES", "L-BFGS-B", "COBYQA")),
    Sample("cutest-constrained", 4, ("NGOpt", "COBYQA", "COBYLA", "SLSQP")),
    Sample("nevergrad", 3, ("NGOpt", "CMA-ES", "L-BFGS-B")),
)


NOTE = f"""\
The [score](../../docs/bench.md#the-score) is the percentage of Moré–Wild cells met, ± its 95% interval across
{len(SEEDS)} seeds. Each suite's cases are shuffled by a fixed rule and dealt out to the seeds, so the intervals take in
the choice of cases as well as chance. A lead is paired, case by case; its verdict is "not clear" where its interval
holds zero. The best peer is chosen afterwards, for each suite. A solver may use {LIMITS.overhead:g} s of CPU time in a
run."""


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


def headline(standings: Standings, peers: tuple[str, ...]) -> list[str]:
    best = max(peers, key=lambda peer: standings.score(peer).mean)
    duel = standings.duel("rtrdfo", best)
    scores = [f"{standings.score(solver):.0f}" for solver in ("rtrdfo", "NGOpt", best)]
    record = f"{duel.wins}–{duel.ties}–{duel.losses}"
    return [standings.suite, *scores[:2], f"{best}, {scores[2]}", f"{duel.lead:+.0f}", record, duel.verdict]


def write_page(results: Results) -> None:
    report = Report("suites", "rtrdfo against its peers", ["nevergrad", "cma", "coco-experiment", "optiprofiler"])
    standings = {sample: Standings(results, sample.suite) for sample in SAMPLES}
    for sample, each in standings.items():
        if not each.contests or not {"rtrdfo", *sample.peers} <= set(each.solvers):
            raise SystemExit(f"no page is written, since {sample.suite} lacks the runs of some solver")
    columns = ["suite", "rtrdfo", "NGOpt", "best peer", "lead over it", "wins–ties–losses", "verdict"]
    report.table("Scores", columns, [headline(each, sample.peers) for sample, each in standings.items()], NOTE)
    for sample, each in standings.items():
        scores, duels = score_table(each), duel_table(each)
        against = {rival: ["–".join(record), lead] for rival, *record, lead, _ in duels.rows}
        columns = [*scores.columns, "rtrdfo's wins–ties–losses", "rtrdfo's lead"]
        rows = [[*row, *against.get(row[0], ["", ""])] for row in scores.rows]
        report.table(sample.suite, columns, rows, f"{SUITES[sample.suite].summary}. {describe(each)}")
    report.write()
    score_figure(results).savefig(PICTURE, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", nargs="?", choices=["all", "peers", "rtrdfo", "page"], default="all")
    parser.add_argument("--results", type=Path, default=Path(tempfile.gettempdir(), "rtrdfo-suites"))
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
        write_page(load(ledger.path))


if __name__ == "__main__":
    main()
