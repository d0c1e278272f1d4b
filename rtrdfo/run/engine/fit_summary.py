"""A fit in words and figures: its parameters, how well it meets the data, and its strong correlations."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from rtrdfo._text import printable
from rtrdfo.run.engine.fit import Fit

STRONG = 0.9  # the size from which a correlation is listed
MAX_PAIRS = 10
MAX_ROWS = 300  # parameters that are listed, and up to which correlations are sought


def summarize_fit(fit: Fit, names: Sequence[str], values: Sequence[Any], remarks: Sequence[str]) -> list[str]:
    rows = [("parameter", "value", "standard error", "")]
    for name, value, error, remark in zip(names[:MAX_ROWS], values, fit.stderr, remarks, strict=False):
        text = f"{value:.{_digits(value, error)}g}" if isinstance(value, float) else printable(str(value))
        rows.append((printable(name), text, f"{error:.3g}" if 0 < error < math.inf else "", remark))
    widths = [max(len(row[k]) for row in rows) for k in range(3)]
    lines = [f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}  {d}".rstrip() for a, b, c, d in rows]
    if len(names) > MAX_ROWS:
        lines.append(f"and {len(names) - MAX_ROWS:,} more")
    return [*lines, "", *describe_fit(fit, names)]


def describe_fit(fit: Fit, names: Sequence[str]) -> list[str]:
    """Whole sentences on the goodness of the fit and on its strong correlations."""
    m = fit.best_residuals.size
    if fit.loss != "linear":
        return [f"The {fit.loss} cost of {m:,} residuals is {fit.cost:.6g}."]
    squares = 2 * fit.cost
    measure = "Chi-square" if fit.counts is None else "The deviance"
    if fit.slopes is None or fit.n > MAX_ROWS:
        return [f"{measure} is {squares:.6g}, from {m:,} residuals."]
    each = f", or {squares / fit.freedom:.4g} for each" if fit.freedom > 0 else ""
    sentences = [f"{measure} is {squares:.6g} on {fit.freedom:,} degree{'s' * (fit.freedom != 1)} of freedom{each}."]
    if fit.is_absolute or squares > 0:
        aic = (squares if fit.is_absolute else m * math.log(squares / m)) + 2 * (m - fit.freedom)
        sentences.append(f"AIC is {aic:.6g}, with the variance {'known' if fit.is_absolute else 'estimated'}.")
    if pairs := _strong_pairs(fit, names):
        sentences.append(f"Strongly correlated: {pairs}.")
    return sentences


def _digits(value: float, error: float) -> int:
    """Six, or as many as show the first two of the error."""
    if not (value and math.isfinite(value) and 0 < error < math.inf):
        return 6
    return min(max(6, math.ceil(math.log10(abs(value)) - math.log10(error)) + 2), 17)


def _strong_pairs(fit: Fit, names: Sequence[str]) -> str:
    covariance = fit.covariance(absolute=True)
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diagonal(covariance))
        correlations = np.triu(covariance / errors / errors[:, None], 1)
    pairs = sorted(np.argwhere(np.abs(correlations) >= STRONG).tolist(), key=lambda at: -abs(correlations[tuple(at)]))
    listed = [f"{printable(names[i])} and {printable(names[j])} ({correlations[i, j]:+.3f})" for i, j in pairs]
    return "; ".join(listed[:MAX_PAIRS]) + (f"; and {len(pairs) - MAX_PAIRS} more" if len(pairs) > MAX_PAIRS else "")
