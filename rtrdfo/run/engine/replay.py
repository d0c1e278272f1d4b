"""Brings a new search to where a recorded one stood, by sending it the recorded values."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable

from rtrdfo.run.engine.record import Plan, Record, fingerprint
from rtrdfo.run.engine.stepper import Stepper
from rtrdfo.run.problem.constraints import NO_VALUES


def replay(record: Record, last_batch: int, begin: Callable[[Plan], Stepper]) -> Stepper | None:
    """The record's latest search at `last_batch`, or None if it now proposes other points than it did."""
    plans = {plan.batch: plan for plan in record.plans}
    plan = next(plan for plan in reversed(record.plans) if plan.fresh)
    first_batch = plan.batch
    rows: defaultdict[int, list[int]] = defaultdict(list)
    for row, batch in enumerate(record.column("batch").tolist()):
        rows[int(batch)].append(row)
    pinned = dict(record.pinned)

    stepper = begin(plan)
    for batch in range(first_batch, last_batch + 1):
        if stepper.missing or stepper.stop:
            return None
        plan = plans.get(batch, plan)
        stepper.step(plan.maxfev, plan.width)
        for row in rows[batch]:
            entry, constraint_values = record[row], record.constraints.get(row, NO_VALUES)
            if entry.place < 0:
                stepper.offer(pinned[row], entry.fun, entry.maxcv, constraint_values)
                continue
            if entry.place >= stepper.size:
                return None
            x = stepper.point(entry.place)
            if fingerprint(x) != entry.fingerprint:
                return None
            stepper.fill(entry.place, entry.fun, constraint_values)
            record.keep(row, x)
    return stepper
