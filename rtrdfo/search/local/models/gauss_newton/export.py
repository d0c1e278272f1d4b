"""A fit's last model in the user's variables, from which its result gets the Jacobian and the standard errors."""

from functools import partial

import numpy as np
from scipy import sparse

from rtrdfo._matrices import row_lengths, stack
from rtrdfo._types import Array
from rtrdfo.search.local.derivatives.jacobian.probes import FiniteDifferences
from rtrdfo.search.local.linearization import Linearization
from rtrdfo.search.local.state import EPS, State, norm
from rtrdfo.search.local.surrogate import GaussNewtonSurrogate
from rtrdfo.search.problem.outputs import Outputs, Point
from rtrdfo.search.problem.region import Region
from rtrdfo.search.protocol import FitJacobian, JacobianRecord

ACTIVE_DISTANCE = 1e-7  # units from a constraint, within which it holds the answer


def publish(
    state: State,
    surrogate: GaussNewtonSurrogate,
    jacobian_record: JacobianRecord,
    differences: FiniteDifferences,
    is_doubtful: bool = False,
) -> None:
    """Report how this iteration's Jacobian was estimated, and offer it as that of the answer."""
    where = state.region, state.centre, state.outputs
    errors = differences.accuracy, differences.widths(state), differences.errors[state.outputs.constraints :]
    state.jacobian_record = jacobian_record
    state.jacobian = partial(_export, surrogate.fit, surrogate.jacobian, *where, *errors, is_doubtful)
    state.publish_jacobian()


def _export(
    fit: Linearization,
    normals: Array,
    region: Region,
    centre: Point,
    outputs: Outputs,
    accuracy: float,
    widths: Array,
    errors: Array,
    is_doubtful: bool,
) -> FitJacobian:
    """`normals` are those of the nonlinear constraints, and `errors` those of the residuals."""
    z = centre.z
    size = region.start.size
    loss = fit.objective.loss
    roots = np.ones(fit.residuals.size) if loss.is_norm else np.sqrt(loss.curvatures(fit.residuals))
    jacobian = fit.jacobian.scaled(roots)
    spread = sparse.csr_array((1 / region.rates(z), (np.arange(region.n), region.free)), shape=(region.n, size))
    is_tight = ~outputs.is_inequality | (centre.constraints >= -ACTIVE_DISTANCE * row_lengths(normals))
    active = stack([region.hull.rows, region.rows[region.slack(z) <= ACTIVE_DISTANCE], normals[is_tight]])
    rounding = EPS * (norm(jacobian.column_lengths() * z) + norm(roots * fit.residuals))
    sides = np.full(size, -1.0)  # a variable that cannot move counts as on its lower bound
    sides[region.free] = 1.0 * (z == region.upper) - (z == region.lower)
    return FitJacobian(
        None if jacobian.matrix is None else jacobian.matrix @ spread,
        jacobian.left,
        jacobian.right @ spread,
        fit.jacobian.rmatvec(fit.cost_gradient()) @ spread,
        (accuracy * jacobian.column_lengths() + (rounding + norm(roots * errors)) / widths) @ spread,
        sparse.csr_array(active) @ spread,
        sides,
        region.to_user(z),
        is_doubtful or None,
    )
