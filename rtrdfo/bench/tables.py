"""A suite's standings as tables of text, for the terminal, the HTML page and Markdown alike."""

import statistics
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from rtrdfo.bench.scores import Standings


class Table(NamedTuple):
    columns: list[str]
    rows: list[list[str]]


def score_table(standings: Standings) -> Table:
    """The solvers, best first, with what each spent and how its runs failed."""
    rows = []
    for solver in sorted(standings.solvers, key=lambda solver: -standings.score(solver).mean):
        runs = standings.runs(solver)
        infeasible = sum(run.infeasible for run in runs) / max(1, sum(run.evaluations for run in runs))
        overheads = [1e6 * run.overhead / run.evaluations for run in runs if run.evaluations]
        failures = Counter(run.status for run in runs if run.failed)
        rows.append(
            [
                solver,
                f"{standings.score(solver):.1f}",
                f"{statistics.median(overheads):,.0f}" if overheads else "",
                f"{infeasible:.0%}",
                ", ".join(f"{count} {status}" for status, count in failures.items()) or "none",
            ]
        )
    return Table(["solver", "score", "overhead, µs an evaluation", "infeasible evaluations", "failed runs"], rows)


def duel_table(standings: Standings) -> Table:
    """The first solver, which is rtrdfo wherever that ran, against each of the others."""
    subject, *rivals = standings.solvers
    duels = {rival: standings.duel(subject, rival) for rival in rivals}
    rows = [
        [rival, str(duel.wins), str(duel.ties), str(duel.losses), f"{duel.lead:+.1f}", duel.verdict]
        for rival, duel in duels.items()
    ]
    return Table([f"{subject} against", "wins", "ties", "losses", "lead in score", "verdict"], rows)


def verdict_table(suites: Sequence[Standings]) -> Table:
    """On each suite, the first solver against the best of its peers, and against all of them taken together."""
    rows = []
    for standings in suites:
        if standings.contests and (peers := standings.peers):
            subject = standings.solvers[0]
            best, together = standings.duel(subject, peers[0]), standings.duel(subject, *peers)
            scores = (f"{standings.score(solver).mean:.0f} ({solver})" for solver in (subject, peers[0]))
            leads = (f"{duel.lead:+.0f}, {duel.verdict}" for duel in (best, together))
            rows.append([standings.suite, *scores, *leads, f"{best.wins}–{best.ties}–{best.losses}"])
    return Table(["suite", "score", "best peer", "lead over it", "over all peers together", "wins–ties–losses"], rows)


def headline(suites: Sequence[Standings]) -> str:
    """One sentence on those verdicts, or none if nothing was compared."""
    compared = [each for each in suites if each.contests and each.peers]
    if not compared:
        return ""
    subject = compared[0].solvers[0]
    verdicts = Counter(each.duel(subject, each.peers[0]).verdict for each in compared if subject == each.solvers[0])
    parts = (f"{verdict} on {verdicts[verdict]}" for verdict in ("ahead", "behind", "not clear") if verdicts[verdict])
    return f"{subject} against the best peer of each suite: {', '.join(parts)} of {verdicts.total()}"


def describe(standings: Standings) -> str:
    """What the tables rest on."""
    counts = {"case": len(standings.cases), "seed": len(standings.seeds), "run": len(standings.contests)}
    cases, seeds, runs = (f"{count} {noun}{'s' * (count != 1)}" for noun, count in counts.items())
    sentences = [f"{cases}, {seeds}, {runs} of each solver."]
    if standings.left_out:
        sentences.append(f"Left out until every solver has run them: {standings.left_out} more.")
    if len(standings.solvers) == 1:
        sentences.append("With one solver, the score says only how soon it neared its own last value.")
    for solver in standings.solvers:
        if cut := sum(run.status == "timeout" for run in standings.runs(solver)):
            sentences.append(f"The time limit cut {solver} short in {cut} of {runs}, scored on what it had reached.")
    return " ".join(sentences)
