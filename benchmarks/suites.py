"""rtrdfo against its peers on the suites of `rtrdfo bench`.

    python -m benchmarks.suites                  # runs whatever is missing, then writes the page and the picture
    python -m benchmarks.suites peers            # only the peers' runs: about an hour of CPU time
    python -m benchmarks.suites rtrdfo --redo    # rtrdfo's runs afresh, then the page and the picture
    python -m benchmarks.suites page             # only the page and the picture

With --suite, that suite's table is printed and nothing is written. The runs are kept in the folder given by --results,
where `rtrdfo report` can read them too.
"""

from benchmarks._harness import Report  # isort: skip

import argparse
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import NamedTuple

from rtrdfo.bench.results import Ledger, Results, load
from rtrdfo.bench.runner import execute, outstanding
from rtrdfo.bench.scores import Standings
from rtrdfo.bench.solvers import find_solver
from rtrdfo.bench.suites import SUITES
from rtrdfo.bench.tables import describe, duel_table, headline, score_table, verdict_table
from rtrdfo.bench.trial import Job, Limits

ROOT = Path(__file__).parents[1]
PICTURE = ROOT / "docs" / "scores.png"
# The limit is on CPU time. The clock only serves to catch a hang, and must leave room for a busy machine.
LIMITS = Limits(overhead=60, silence=900)


class Sample(NamedTuple):
    suite: str
    seeds: int
    peers: tuple[str, ...]  # those that apply, as far as their own CPU time allows


SAMPLES = (
    Sample("smooth100", 2, ("NGOpt", "CMA-ES", "L-BFGS-B")),
    Sample("smooth1000", 2, ("NGOpt", "L-BFGS-B")),
    Sample("hidden", 3, ("NgIohTuned", "CMA-ES")),
    Sample("noisy", 4, ("NgIohTuned", "CMA-ES")),
    Sample("linear32", 2, ("COBYQA", "SLSQP")),
    Sample("linear200", 2, ("SLSQP",)),
    Sample("fit-dense", 3, ("TRF", "DFO-LS")),
    Sample("mixed", 3, ("NGOpt", "TPE")),
    Sample("tuning", 3, ("NGOpt", "TPE")),
    Sample("bbob", 2, ("NGOpt", "CMA-ES", "L-BFGS-B", "COBYQA")),
    Sample("bbob-largescale", 2, ("NGOpt", "CMA-ES", "L-BFGS-B")),
    Sample("cutest-unconstrained", 4, ("L-BFGS-B", "COBYQA")),
    Sample("cutest-bounded", 2, ("L-BFGS-B", "COBYQA")),
    Sample("cutest-constrained", 2, ("COBYQA", "COBYLA", "SLSQP")),
    Sample("nevergrad", 4, ("NGOpt", "CMA-ES", "L-BFGS-B")),
)


NOTE = f"""\
The [score](compare.md#the-score) is the percentage of Moré–Wild cells met. Every case of a suite is run with two to
four seeds, and paired with the peer's run on the same case and seed. ± is the 95% interval of the lead on these
cases, and says nothing of others. The best peer is chosen afterwards, among those run on a suite. Together, they have
each cell that any of them meets. A solver may use {LIMITS.overhead:g} s of CPU time in a run."""


def jobs(samples: list[Sample], part: str) -> Iterator[Job]:
    for sample in samples:
        solvers = {"all": ("rtrdfo", *sample.peers), "rtrdfo": ("rtrdfo",), "peers": sample.peers, "page": ()}[part]
        for seed, case, solver in product(range(1, sample.seeds + 1), SUITES[sample.suite].cases, solvers):
            yield Job(SUITES[sample.suite], case, seed, find_solver(solver))


def add_suite(report: Report, standings: Standings) -> None:
    suite, scores, duels = SUITES[standings.suite], score_table(standings), duel_table(standings)
    against = {rival: ["–".join(record), lead] for rival, *record, lead, _ in duels.rows}
    columns = [*scores.columns, "rtrdfo's wins–ties–losses", "rtrdfo's lead"]
    rows = [[*row, *against.get(row[0], ["", ""])] for row in scores.rows]
    note = f"{suite.summary}. {describe(standings)}"
    if absent := [peer for peer in suite.peers if peer not in standings.solvers]:
        note += f" Default peers not run here: {', '.join(absent)}."
    report.table(suite.name, columns, rows, note)


def is_complete(standings: Standings, sample: Sample) -> bool:
    has_all = len(standings.contests) == sample.seeds * len(SUITES[sample.suite].cases)
    return has_all and {"rtrdfo", *sample.peers} == set(standings.solvers)


def select_runs(path: Path, samples: list[Sample]) -> Results:
    wanted = {job.key for job in jobs(samples, "all")}
    return Results(tuple(run for run in load(path).runs if run.key in wanted), ())


def publish(path: Path, samples: list[Sample]) -> None:
    """Prints the tables. With all the suites, it also writes the page and the picture."""
    from rtrdfo.report.benchmark_report import score_figure  # here, or the process of every run would import it

    packages = ["nevergrad", "cma", "coco-experiment", "optiprofiler"]
    summary, report = (Report("suites", "rtrdfo against its peers, suite by suite", packages) for _ in range(2))
    results = select_runs(path, samples)
    ready = [each for sample in samples if is_complete(each := Standings(results, sample.suite), sample)]
    lacking = [sample.suite for sample in samples if sample.suite not in {each.suite for each in ready}]
    note = NOTE + (f" Left out, since some of their runs are missing: {', '.join(lacking)}." if lacking else "")
    summary.table(headline(ready), *verdict_table(ready), note)
    for each in ready:
        add_suite(report, each)
    if ready and len(samples) == len(SAMPLES):
        summary.write_in_manual()
        report.write()
        shown = tuple(run for each in ready for name in each.solvers for run in each.runs(name))
        score_figure(Results(shown, ())).savefig(PICTURE, dpi=110)


def add_run_options(parser: argparse.ArgumentParser, results: Path) -> None:
    parser.add_argument("part", nargs="?", choices=["all", "peers", "rtrdfo", "page"], default="all")
    parser.add_argument("--results", type=Path, default=results)
    parser.add_argument("--redo", action="store_true", help="discard the earlier runs of this part")
    parser.add_argument("--jobs", type=int, default=1)


def run_missing(samples: list[Sample], arguments: argparse.Namespace) -> Path:
    """Returns the path of the results."""
    wanted = list(jobs(samples, arguments.part))
    ledger = Ledger(arguments.results)
    todo = outstanding(wanted, ledger, {job.solver.name for job in wanted} if arguments.redo else ())
    for number, run in enumerate(execute(todo, ledger, LIMITS, arguments.jobs), start=1):
        print(f"{number}/{len(todo)}", *run.key, run.status, f"{run.final:.6g}", run.message, flush=True)
    return ledger.path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_run_options(parser, ROOT / "results" / "suites")
    parser.add_argument("--suite", action="append", choices=[sample.suite for sample in SAMPLES], help="run only these")
    arguments = parser.parse_args()
    samples = [sample for sample in SAMPLES if not arguments.suite or sample.suite in arguments.suite]
    path = run_missing(samples, arguments)
    if arguments.part != "peers":
        publish(path, samples)


if __name__ == "__main__":
    main()
