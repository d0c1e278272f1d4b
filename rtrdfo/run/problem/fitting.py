"""Checks the options that only a fit has."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from rtrdfo._checks import as_matrix, as_positive, as_vector
from rtrdfo._loss import NORMS, SMOOTH, Loss
from rtrdfo._matrices import dense
from rtrdfo._types import Array, Matrix
from rtrdfo.search.protocol import Options

# The data of a fit, as vectors: "y", and perhaps "sigma" and "x". Each residual is (model - y) / sigma.
Observed: TypeAlias = dict[str, Array]

_ONE_MODEL = "a fit's surrogate is always the Gauss-Newton model of its residuals"
_WHOLE_STEP = "a fit's projection always starts from the Gauss-Newton step, and grows as its limits need"
_REFUSED = {"model": _ONE_MODEL, "guided": _WHOLE_STEP, "dim": _WHOLE_STEP}


def read_loss(loss: Any, f_scale: Any) -> Loss | None:
    scale = as_positive("f_scale", f_scale)
    if loss is None:
        if scale != 1:
            raise ValueError("f_scale: it scales the residuals of a fit, so give loss= too")
        return None
    if callable(loss):
        if (shape := np.shape(loss(np.ones(2)))) != (3, 2):
            raise ValueError(
                f"loss: must return shape (3, m), its value and two derivatives, but gave {shape} for m = 2"
            )
    elif not isinstance(loss, str) or loss not in (*SMOOTH, *NORMS):
        raise ValueError(
            f"loss: expected a function or one of {', '.join(map(repr, (*SMOOTH, *NORMS)))}, got {loss!r:.80}"
        )
    return Loss(loss, scale)


def check_fit_options(
    options: Options, loss: Loss | None, n: int, jac_sparsity: Any, directions: Any, gtol: Any, diff_step: Any
) -> Options:
    if loss is None:
        for name, value in (("jac_sparsity", jac_sparsity), ("directions", directions)):
            if value is not None:
                raise ValueError(f"{name}: it describes the residuals of a fit, so give loss= too")
        return options
    for name, reason in _REFUSED.items():
        if getattr(options, name) != getattr(Options, name):
            raise ValueError(f"{name}: cannot be changed, since {reason}")
    return replace(
        options,
        loss=loss,
        gtol=0.0 if gtol is None else as_positive("gtol", gtol, allow_zero=True),
        sparsity=None if jac_sparsity is None else _read_pattern(jac_sparsity, n),
        directions=None if directions is None else np.array(dense(as_matrix("directions", directions, columns=n))),
        diff_step=None if diff_step is None else _read_steps(diff_step, n),
    )


def _read_pattern(pattern: Any, n: int) -> Matrix:
    pattern = sparse.csr_array(as_matrix("jac_sparsity", pattern, columns=n) != 0).astype(float)
    pattern.sort_indices()
    return pattern


def _read_steps(diff_step: Any, n: int) -> Array:
    steps = np.abs(as_vector("diff_step", diff_step))
    if steps.size not in (1, n):
        raise ValueError(f"diff_step: has length {steps.size}, but x0 has length {n}")
    return np.broadcast_to(steps, n).copy()
