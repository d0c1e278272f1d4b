"""The end of a fit whose model is rough on scales below its standard errors, as one with an adaptive integrator is."""

from rtrdfo._types import Array
from rtrdfo.search.local.derivatives.jacobian.principal_axes import measure_widely, standard_deviation
from rtrdfo.search.local.derivatives.jacobian.probes import FiniteDifferences
from rtrdfo.search.local.linearization import Jacobian, Linearization
from rtrdfo.search.local.model import Advice, Evidence
from rtrdfo.search.local.models.gauss_newton.export import publish
from rtrdfo.search.local.state import State, norm
from rtrdfo.search.local.surrogate import GaussNewtonSurrogate, Outcome, Proposal, Surrogate
from rtrdfo.search.problem.objective import FitObjective
from rtrdfo.search.protocol import JacobianRecord, Search

SLIGHT_GAIN = 0.01  # units of chi-square, that are not worth a step
MAX_HIDDEN_GAIN = 1.0  # units of chi-square that the roughness may hide, at an end that counts as converged
MAX_HIDDEN_SHARE = 0.05  # the same as a share of chi-square, for a fit with few degrees of freedom
MAX_FAILURES = 3  # steps in a row that gain nothing


class WideGaussNewton:
    """Keeps a Jacobian from wide differences while the centre is within their width of where it was taken."""

    def __init__(self, state: State, objective: FitObjective, matrix: Array, width: float, nfev: int) -> None:
        """`matrix` is such a Jacobian at the centre, `width` is in standard deviations, and `nfev` was spent before."""
        self._objective = objective
        self._differences = FiniteDifferences(state)
        self._matrix = matrix
        self._width = width
        self._measured_at = state.centre
        self._nfev = nfev
        self._failures = 0
        self._gain = 0.0  # that the full step predicts, in units of chi-square

    def build(self, state: State) -> Search[Surrogate]:
        self._adopt_best(state)
        if norm(self._matrix @ (state.centre.z - self._measured_at.z)) > self._width * standard_deviation(state):
            self._measured_at = state.centre
            matrix = yield from measure_widely(state, self._differences, self._matrix, self._width)
            self._matrix = self._matrix if matrix is None else matrix
            self._adopt_best(state)
        jacobian = Jacobian.from_matrix(self._matrix)
        fit = Linearization(state.centre.residuals, jacobian, self._objective)
        surrogate = GaussNewtonSurrogate.of(fit, jacobian.rows(slice(0)))
        probes = max(state.evaluator.nfev - self._nfev, 0)
        record = JacobianRecord("differences" if probes else "secant", probes, state.region.n, 0, 0)
        publish(state, surrogate, record, self._differences)
        return surrogate

    def update(self, state: State, proposal: Proposal, outcome: Outcome) -> Search[Advice | Evidence]:
        yield from ()
        self._nfev = state.evaluator.nfev
        unit = standard_deviation(state) ** 2 / 2
        if not self._failures:
            self._gain = proposal.reduction / unit
        self._failures = 0 if outcome.reduction > SLIGHT_GAIN * unit else self._failures + 1
        if self._gain > SLIGHT_GAIN and self._failures < MAX_FAILURES:
            return Advice(self, 0.0 if self._failures else 1.0)
        is_hidden = self._gain <= min(MAX_HIDDEN_GAIN, MAX_HIDDEN_SHARE * state.centre.fun / unit)
        return Evidence.WITHIN_STANDARD_ERRORS if is_hidden else Evidence.REDUCTION_NOT_ACHIEVED

    def _adopt_best(self, state: State) -> None:
        """A probe may be better than the centre."""
        if (best := state.evaluator.best) and state.adopt(best):
            self._failures = 0
