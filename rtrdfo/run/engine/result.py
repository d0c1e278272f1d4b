"""Says what a run found, why it ended, and what to do next."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.optimize import OptimizeResult

from rtrdfo._types import Array
from rtrdfo.run.engine.answer import Answer, mean_of, standard_errors
from rtrdfo.run.engine.ending import judge
from rtrdfo.run.engine.fit_result import as_fit_result
from rtrdfo.run.engine.run import Run
from rtrdfo.run.status import Status
from rtrdfo.search.protocol import Problem, Reason

LISTED = 10  # conflicting rows or bounds that a message names
NAMED = 3  # violated limits, likewise
DECADES = 1e3  # the ratio of a variable's bounds from which a logarithm is worth a try
UNPROVED = "stopped at what may be a {optimum}, with too little budget to prove it"

# What happened, and what to do about it.
MESSAGES = {
    Status.CONVERGED: ("converged", ""),
    Status.TARGET: ("reached the target of {target:g}", ""),
    Status.MAXFEV: ("stopped at the budget of {maxfev} before converging", "raise maxfev and {go_on}"),
    Status.MAXTIME: ("stopped at the time limit of {maxtime:g} s before converging", "to go on, {go_on}"),
    Status.STALLED: (
        "stalled with no evidence of a {optimum}",
        "try another x0 or scale, or noisy=True if repeated evaluations differ",
    ),
    Status.FLAT: (
        "every evaluation gave the same value",
        "check that the objective depends on x, or try another x0 or a larger scale",
    ),
    Status.UNBOUNDED: ("the objective seems to be unbounded {side}", "check its sign, or add bounds"),
    Status.ALL_FAILED: (
        "every evaluation failed with a NaN or infinite value",
        "check the objective and the constraints at x0",
    ),
    Status.INFEASIBLE: (
        "found no point that meets {limits}",
        "check that they can be met, or try another x0 or a larger ctol",
    ),
    Status.CALLBACK: ("stopped by the callback, which raised StopIteration", ""),
    Status.INTERRUPTED: ("interrupted by Ctrl-C after {nfev}", "to go on, {go_on}"),
    Status.ERROR: ("stopped by an exception after {nfev}", "remove its cause and {go_on}"),
    Status.RUNNING: ("still running after {nfev}", "ask for more points"),
}


def summarize(run: Run) -> OptimizeResult:
    answer, goal = run.answer(), run.settings.goal
    options, is_spent = run.settings.options, run.nfev >= run.settings.maxfev
    status = judge(run.record, run.halt, run.batch, is_spent, answer.is_feasible, options.noisy, options.asynchronous)
    run.note_jacobian()
    result = OptimizeResult(
        x=answer.x.copy(),
        fun=goal.sign * answer.fun,
        nfev=run.nfev,
        nit=len(run.record.iterations),
        success=status in (Status.CONVERGED, Status.TARGET),
        status=status,
        message=_describe_conflict(run, *run.conflict) if run.conflict else _describe(run, status, answer),
        maxcv=_linear_violation(run.settings.problem, answer.x),
        feasible=answer.is_feasible,
        seed=run.settings.seed,
        history=run.record.history(),
    )
    if space := run.settings.space:
        result.params = space.params(answer.x)
    if goal.objective:
        result.outputs = run.outputs_at(answer)
    if options.noisy and answer.rows and not goal.loss:
        result.stderr = _standard_errors(run, answer)
    if run.reader.has_limits and not run.conflict:
        result.maxcv = float(np.maximum(result.maxcv, answer.maxcv))
    if run.conflict:
        result.conflicting_rows = [run.settings.row_origins[row] for row in run.conflict[0]]
        result.conflicting_bounds = run.conflict[1]
    return as_fit_result(result, run.residuals_at(answer), run.settings) if goal.loss else result


def _standard_errors(run: Run, answer: Answer) -> dict[str, object]:
    """Of the objective, of the constraints, and of each output by its name."""
    record, layout = run.record, run.record.form.layout
    fun, constraints, outputs = (
        standard_errors(record, answer.rows, lambda row, part=part: np.atleast_1d(record.reading(row)[part]))  # type: ignore[misc]
        for part in range(3)
    )
    errors = layout.unpack(outputs) if run.settings.goal.objective else {}
    return {"fun": float(fun[0])} | ({"constraints": constraints} if constraints.size else {}) | errors


def _describe(run: Run, status: Status, answer: Answer) -> str:
    settings, verdict = run.settings, run.record.verdict
    stop = verdict and verdict.stop
    go_on = f"resume from {run.checkpoint}" if run.checkpoint else "start again from result.x"
    facts = {"maxtime": settings.maxtime, "target": settings.goal.sign * settings.target, "go_on": go_on}
    facts |= {"nfev": _evaluations(run.nfev), "maxfev": _evaluations(settings.maxfev)}
    facts |= (
        {"side": "above", "optimum": "maximum"} if settings.goal.maximize else {"side": "below", "optimum": "minimum"}
    )
    facts["limits"] = "the limits" if settings.goal.limits and not settings.nonlinear else "the nonlinear constraints"
    event, advice = (text.format(**facts) for text in MESSAGES[status])
    if status is Status.STALLED and stop and stop.reason is Reason.STALLED and stop.wants_budget and stop.detail:
        event = UNPROVED.format(**facts)
    if stop and stop.detail and status.name == stop.reason.name:
        event += f": {stop.detail}"
    elif status is Status.CONVERGED and not stop:
        event += f", and restarts found nothing better within {'maxtime' if run.halt else 'maxfev'}"
    clauses = [event]
    if answer.rows and not answer.is_feasible:
        clauses.append(f"x is the least infeasible point, where {_describe_violations(run, answer.rows)}")
    clauses.append("" if status is Status.STALLED and stop and stop.detail else advice)
    if status in (Status.MAXFEV, Status.MAXTIME, Status.STALLED, Status.INFEASIBLE):
        clauses.append(_suggest_logarithms(run))
    if verdict and verdict.noise > 0:
        consequence = "fun is an estimate" if settings.options.noisy else "fun may be a lucky one; consider noisy=True"
        clauses.append(f"the values carry noise of about {verdict.noise:.2g}, so {consequence}")
    return "; ".join(filter(None, clauses))


def _suggest_logarithms(run: Run) -> str:
    problem = run.settings.problem
    spans_decades = (problem.lower > 0) & (problem.upper / DECADES >= problem.lower) & np.isfinite(problem.upper)
    names = [_name(run, i) for i in np.flatnonzero(spans_decades & ~problem.kinds()[1])[: LISTED + 1].tolist()]
    how = "log=True" if run.settings.names else "rtrdfo.Real(low, high, log=True)"
    listed = ", ".join(names[:LISTED]) + " and more" * (len(names) > LISTED)
    return f"the bounds of {listed} span decades, so try {how}" if names else ""


def _name(run: Run, variable: int) -> str:
    return run.settings.names[variable] if run.settings.names else f"x[{variable}]"


def _describe_violations(run: Run, rows: list[int]) -> str:
    """The worst first."""
    ranges, record = run.reader.ranges, run.record
    values = mean_of(rows, lambda row: ranges.limited(record.reading(row)))
    labels = run.reader.labels(run.settings.constraint_names)
    excess = ranges.violations(values)
    weighted = excess if record.weights is None else np.minimum(excess, 1e150) * record.weights
    violated = np.argsort(-weighted, kind="stable")[: np.count_nonzero(weighted > record.ctol)]
    clauses = []
    for i in violated[:NAMED]:
        side, limit = ("above", ranges.upper[i]) if values[i] > ranges.upper[i] else ("below", ranges.lower[i])
        kind = "required value" if ranges.lower[i] == ranges.upper[i] else "limit"
        clauses.append(f"{labels[i]} = {values[i]:.6g} is {excess[i]:.3g} {side} its {kind} of {limit:g}")
    return ", ".join(clauses) + (f", and {violated.size - NAMED} more are violated" if violated.size > NAMED else "")


def _evaluations(count: int) -> str:
    return f"{count} evaluation{'' if count == 1 else 's'}"


def _describe_conflict(run: Run, rows: list[int], variables: list[int]) -> str:
    origins = [run.settings.row_origins[row] for row in rows]
    parties = _list([f"row {row} of constraints[{position}]" for position, row in origins])
    if variables:
        parties += f" and the bounds of {_list([_name(run, variable) for variable in variables])}"
    point = "point with whole values" if run.lacks_only_whole_points else "point"
    return f"infeasible: no {point} satisfies {parties}, so nothing was evaluated; relax or remove one of these"


def _list(items: Sequence[str]) -> str:
    return ", ".join(items[:LISTED]) + (f" ({len(items) - LISTED} more)" if len(items) > LISTED else "")


def _linear_violation(problem: Problem, x: Array) -> float:
    with np.errstate(all="ignore"):
        product = problem.rows @ x
        excesses = (problem.lower - x, x - problem.upper, problem.row_lower - product, product - problem.row_upper)
    return max(float(np.nanmax(excess, initial=0.0)) for excess in excesses)
