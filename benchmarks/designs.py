"""rtrdfo against COBYQA, COBYLA and SLSQP on engineering designs with real programs.

    python -m benchmarks.designs                  # runs whatever is missing: about 20 minutes of CPU time
    python -m benchmarks.designs rtrdfo --redo    # rtrdfo's runs afresh

It needs ngspice, nec2c and the `designs` extra. The runs are kept in the folder given by --results.
"""

from benchmarks._harness import Report  # isort: skip

import argparse
from pathlib import Path

import numpy as np

from benchmarks.suites import ROOT, Sample, add_run_options, run_missing, select_runs
from rtrdfo.bench.results import Results
from rtrdfo.bench.scores import Standings
from rtrdfo.bench.tables import verdict_table

PEERS = ("COBYQA", "COBYLA", "SLSQP")
SAMPLES = [Sample("designs", 3, PEERS), Sample("designs-held-out", 3, PEERS)]


def final_values(results: Results, suite: str) -> list[list[object]]:
    """For each design, the least value and each solver's median distance from it."""
    runs = [run for run in results.runs if run.suite == suite]
    rows = []
    for case in dict.fromkeys(run.case for run in runs):
        least = min(run.final for run in runs if run.case == case)
        finals = ([run.final for run in runs if (run.case, run.solver) == (case, name)] for name in ("rtrdfo", *PEERS))
        gaps = [100 * (float(np.median(each)) / least - 1) for each in finals]
        rows.append([case, f"{least:.5g}", *(f"{gap:.2f}" if np.isfinite(gap) else "infeasible" for gap in gaps)])
    return rows


def publish(path: Path) -> None:
    results = select_runs(path, SAMPLES)
    report = Report("designs", "Engineering designs", packages=["pypower", "epyt", "neuralfoil"])
    note = (
        "[The designs and their score](compare.md#engineering-designs), from three starts each. The peers get a unit "
        "box and limits of size one, and rtrdfo gets each design as it is stated. The method was developed on "
        "`designs`, and not on `designs-held-out`. ± is the 95% interval of the lead on these cases."
    )
    report.table("Scores on designs", *verdict_table([Standings(results, each.suite) for each in SAMPLES]), note)
    note = "At the end of the budget, in percent above the least value of any run. Medians of the three starts."
    report.table("Final values", ["design", "least value", "rtrdfo", *PEERS], final_values(results, "designs"), note)
    report.write_in_manual()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_run_options(parser, ROOT / "results" / "designs")
    arguments = parser.parse_args()
    path = run_missing(SAMPLES, arguments)
    if arguments.part != "peers":
        publish(path)


if __name__ == "__main__":
    main()
