"""The first lines of a run's report: how it ended or how far it is, and what its answer is worth."""

from __future__ import annotations

import time
from typing import NamedTuple

import numpy as np

from rtrdfo import Status
from rtrdfo.report.design import Design, State, failed, value_name
from rtrdfo.report.page import Tone
from rtrdfo.run.internal import RunStatus

_NAMED = 3  # violated limits that the verdict names; the tables have them all
_RESUME = "Repeat the call with the same checkpoint to go on."
_ENDS: dict[Status, tuple[str, Tone, str]] = {
    Status.CONVERGED: ("Converged", "good", "The search found a local {optimum}."),
    Status.TARGET: ("Reached the target", "good", ""),
    Status.MAXFEV: (
        "Stopped at the budget before converging",
        "warn",
        "Repeat the call with a larger maxfev to go on.",
    ),
    Status.MAXTIME: ("Stopped at the time limit before converging", "warn", _RESUME),
    Status.STALLED: ("Stalled", "warn", "There is no evidence of a {optimum}."),
    Status.FLAT: ("Every evaluation gave the same value", "warn", "Check that the objective depends on the variables."),
    Status.UNBOUNDED: ("The objective seems to be unbounded", "bad", "Check its sign, or add bounds."),
    Status.ALL_FAILED: ("Every evaluation failed", "bad", "Check the objective and the constraints at the start."),
    Status.INFEASIBLE: ("Stopped", "bad", "Check that the limits can be met, or try another start."),
    Status.CALLBACK: ("Stopped by the callback", "warn", _RESUME),
    Status.INTERRUPTED: ("Interrupted", "warn", _RESUME),
    Status.ERROR: ("Stopped by an error", "bad", "Remove its cause, and repeat the call with the same checkpoint."),
}
_UNFINISHED: dict[bool | None, tuple[str, Tone, str]] = {
    True: ("Running", "open", "The run is alive."),
    False: ("Not running, and not finished", "warn", f"No process has the checkpoint open. {_RESUME}"),
    None: ("Not finished", "open", "The file system has no locks that would tell whether the run is alive."),
}


class Verdict(NamedTuple):
    headline: str
    tone: Tone
    paragraphs: list[str]


def verdict(run_status: RunStatus, design: Design | None) -> Verdict:
    history = run_status.history
    headline, tone, sentence = _ENDS.get(run_status.status) or _UNFINISHED[run_status.is_alive]
    sentences = [sentence.format(optimum="maximum" if history.maximize else "minimum")]
    if run_status.detail:
        sentences.insert(0, f"{run_status.detail[0].upper()}{run_status.detail[1:]}.")
    if run_status.status is Status.RUNNING and run_status.has_converged:
        sentences.append("One descent has converged, and the rest of the budget goes to restarts.")
    if design and not run_status.is_feasible:
        headline += ", with no feasible point" + " yet" * (run_status.status is Status.RUNNING)
        tone = tone if tone == "open" else "bad"
    paragraphs = [" ".join(sentences).strip(), _answer(run_status, design), _spending(run_status)]
    return Verdict(headline, tone, [text for text in paragraphs if text])


def budget(run_status: RunStatus) -> str:
    nfev, maxfev = run_status.nfev, run_status.maxfev
    if maxfev is None:
        return counted(nfev, "evaluation")
    return f"{nfev:,} of {counted(maxfev, 'evaluation')} spent, {max(maxfev - nfev, 0):,} left"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def duration(seconds: float) -> str:
    size, unit = time_unit(seconds)
    return f"{seconds / size:.3g} {unit}"


def time_unit(seconds: float) -> tuple[float, str]:
    units = ((86400.0, "days"), (3600.0, "hours"), (60.0, "minutes"))
    return next((unit for unit in units if seconds >= 3 * unit[0]), (1.0, "seconds"))


def _answer(run_status: RunStatus, design: Design | None) -> str:
    history = run_status.history
    if design is None or history.best is None:
        return "No evaluation has given a value yet." if run_status.status is not Status.ALL_FAILED else ""
    name, value = value_name(history), history.fun[history.best]
    if run_status.estimate is not None:
        return (
            f"The best {name} is estimated at {run_status.estimate:.6g}. "
            f"Single evaluations carry noise of about {run_status.noise:.2g}."
        )
    if run_status.is_feasible:
        first = history.fun[0]
        start = f", from {first:.6g} at the start" if history.feasible[0] and not history.warm[0] else ""
        luck = f" Values carry noise of about {run_status.noise:.2g}, so it may be a lucky one." * (
            run_status.noise > 0
        )
        return f"The best {name} is {value:.10g}, at evaluation {history.best + 1:,}{start}.{luck}"
    violated = [
        f"{entries.names[i]} is {entries.mark(i).removeprefix('violated: ')}"
        for entries in (design.constraints, design.outputs)
        for i in entries.urgent(_NAMED)
        if entries.states[i] <= State.BELOW
    ][:_NAMED]
    more = sum(each.count(State.ABOVE, State.BELOW) for each in (design.constraints, design.outputs)) - len(violated)
    causes = ", ".join(violated) + f", and {more:,} more are violated" * (more > 0)
    row = int(design.rows[0]) if design.rows.size else history.best
    return (
        f"Evaluation {row + 1:,} is the least infeasible: {causes or f'its violation is {history.maxcv[row]:.3g}'}. "
        f"Its {name} of {history.fun[row]:.6g} is not that of a usable design."
    )


def _spending(run_status: RunStatus) -> str:
    history = run_status.history
    seconds, is_failed = history.seconds.max(initial=0.0), failed(history)
    kinds = {
        "failed": np.count_nonzero(is_failed),
        "infeasible": np.count_nonzero(~is_failed & ~history.feasible),
        "more from the warm start": np.count_nonzero(history.warm),
        "awaited": run_status.out if run_status.status is Status.RUNNING else 0,
    }
    counts = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items() if count)
    text = f"{budget(run_status)}, after {duration(seconds)}" + (counts and f"; {counts}") + "."
    if run_status.status is not Status.RUNNING:
        return text
    if run_status.is_alive and run_status.maxfev and run_status.nfev:
        text += f" At this pace the rest takes {duration(seconds * (run_status.maxfev / run_status.nfev - 1))}."
    return f"{text} The checkpoint last changed at {clock(run_status.written)}."


def clock(moment: float) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S %Z", time.localtime(moment))
