"""Brings a new search to where a recorded one stood, by sending it the recorded values."""

from __future__ import annotations

from collections import defaultdict, deque
from itertools import pairwise

from rtrdfo._warn import warn
from rtrdfo.run.engine.points import LARGE
from rtrdfo.run.engine.record import Plan, Record, fingerprint
from rtrdfo.run.engine.run import Run
from rtrdfo.run.engine.stepper import SPARE, Stepper
from rtrdfo.search.protocol import Reason, Stop


def resume(run: Run, record: Record, batch: int) -> None:
    """Go on from a stored record, which has come as far as that batch."""
    run.take_up(record)
    run.batch = batch
    lacking, verdict = record.lacking(), record.verdict
    starts = [plan for plan in record.plans if plan.fresh]
    for plan, successor in pairwise(starts) if lacking else ():
        _replay(run, plan, successor.batch - 1)
    if verdict and verdict.stop and _still_holds(run) and run.settings.maxfev <= verdict.maxfev:
        if lacking and starts:
            _replay(run, starts[-1], batch)
        run.batch = verdict.batch
        run.check_estimate()
    else:
        rebuild(run)
    if lacking and (lost := len(record.lacking())):
        warn(
            f"{lost} of the {len(record)} recorded points could not be rebuilt, and are NaN in the history; all values "
            "are kept. For a run begun with format 1, see Upgrading in docs/long-runs.md"
        )


def rebuild(run: Run) -> None:
    """Rebuild the search from the record, which is whole even where an exception has torn the rest."""
    record = run.record
    for ticket in zip(map(int, record.column("batch")), map(int, record.column("place")), strict=True):
        run.out.pop(ticket, None)
    # What the search did after its last recorded batch is done again, perhaps with another budget or width.
    plans = [plan for plan in record.plans if plan.batch <= run.batch]
    start = next((plan for plan in reversed(plans) if plan.fresh), None)
    stepper = start and _replay(run, start, run.batch)
    if stepper and not _proposes_those_out(run, stepper):
        stepper = None
    if start and not stepper and _finish(run):
        return
    record.plans = plans
    if stepper or not start:
        record.iterations = [(batch, iteration) for batch, iteration in record.iterations if batch <= run.batch]
    if stepper:
        _continue(run, stepper)
    else:
        _leave(run, has_departed=bool(start))
    run.check_estimate()


def _replay(run: Run, plan: Plan, last_batch: int) -> Stepper | None:
    """The search that began with `plan` at `last_batch`, or None if it now proposes other points than it did."""
    record = run.record
    plans = {plan.batch: plan for plan in record.plans}
    rows: defaultdict[int, list[int]] = defaultdict(list)
    for row, arrival in enumerate(record.column("arrival").tolist()):
        rows[int(arrival)].append(row)

    stepper = run.begin(plan)
    for batch in range(plan.batch, last_batch + 1):
        if (stepper.missing and not run.settings.options.asynchronous) or stepper.stop:
            return None
        plan = plans.get(batch, plan)
        stepper.step(plan.maxfev, plan.width)
        for row in rows[batch]:
            entry = record[row]
            is_data = run.settings.options.asynchronous and not stepper.awaits(entry.place)
            if entry.place < 0 or entry.batch < batch or is_data:
                if (told := record.points.get(row)) is not None:
                    stepper.offer(told, entry.maxcv, record.reading(row))
                continue
            if not stepper.has(entry.place) or fingerprint(x := stepper.point(entry.place)) != entry.fingerprint:
                return None
            stepper.fill(entry.place, record.reading(row))
            if record.n <= LARGE and row not in record.points.data:
                record.restore(row, x)
    return stepper


def _proposes_those_out(run: Run, stepper: Stepper) -> bool:
    return all(
        stepper.has(place) and (x is None or (stepper.point(place) == x).all())
        for (batch, place), x in run.out.items()
        if batch == run.batch and place < SPARE
    )


def _still_holds(run: Run) -> bool:
    """Whether the stored verdict answers this call too, which may ask for more."""
    verdict = run.record.verdict
    if verdict is None or verdict.terms != run.terms:
        return False
    return run.settings.maxfev <= verdict.maxfev or bool(verdict.stop and not verdict.stop.wants_budget)


def _finish(run: Run) -> bool:
    """A run that had ended or converged is not paid for again, just because its search cannot be rebuilt."""
    record, verdict = run.record, run.record.verdict
    if not (verdict and _still_holds(run)):
        return False
    if not verdict.stop:
        if not (verdict.converged and record.best and record[record.best.row].arrival < verdict.batch):
            return False
        record.verdict = verdict._replace(stop=Stop(Reason.CONVERGED, wants_budget=True))
    run.batch, run.started = max(run.batch, verdict.batch), False
    return True


def _continue(run: Run, stepper: Stepper) -> None:
    record = run.record
    taken = set(record.column("place")[record.column("batch") == run.batch].tolist())
    for batch, place in run.out:
        if batch == run.batch:
            taken.add(place)
            if place < SPARE:
                run.out[batch, place] = stepper.point(place)
    stepper.extras = {int(place) for place in taken if place >= stepper.size}
    run.waiting = deque(sorted(set(range(stepper.size)) - taken))
    run.stepper, run.started = stepper, True
    run.note_verdict()


def _leave(run: Run, has_departed: bool) -> None:
    """The next step begins a new search, from what is known."""
    record = run.record
    run.waiting.clear()
    run.started = False
    unknown = [ticket for ticket, x in run.out.items() if x is None]
    for ticket in unknown:
        del run.out[ticket]
    if record.verdict:
        record.verdict = record.verdict._replace(stop=None, converged=False)
    if record.best:
        record.restore(record.best.row, record.best.x)
    for row in (record.column("fingerprint") == fingerprint(run.region.start)).nonzero()[0][:1].tolist():
        record.restore(row, run.region.start)
    if has_departed:
        lost = f". The {len(unknown)} points that were out are not known, and count as data if told" if unknown else ""
        warn(
            "the search no longer proposes the recorded points, as happens with another release, processor or "
            f"tolerance; all {run.nfev} evaluations are kept, and the run goes on from the best of them{lost}"
        )
