"""The pure numerical parts, each against the naive formula."""

import numpy as np
import pytest
from scipy import integrate, linalg, optimize, sparse, stats

from rtrdfo._loss import Loss
from rtrdfo.search.archive.archive import Archive
from rtrdfo.search.local import bfgs
from rtrdfo.search.local.derivatives import noise
from rtrdfo.search.local.derivatives.differences import Scheme, probe_variables
from rtrdfo.search.local.derivatives.jacobian import broyden, decode
from rtrdfo.search.local.evaluator import Evaluator
from rtrdfo.search.local.linearization import Jacobian
from rtrdfo.search.local.merit import Merit
from rtrdfo.search.local.models.stochastic.gradient_filter import GradientFilter
from rtrdfo.search.local.state import State
from rtrdfo.search.local.steps.levenberg_marquardt import LevenbergMarquardt
from rtrdfo.search.local.steps.projection import shortest_step
from rtrdfo.search.problem import equalities
from rtrdfo.search.problem.objective import FitObjective
from rtrdfo.search.problem.outputs import Outputs
from rtrdfo.search.problem.region import Region
from rtrdfo.search.problem.scales import MAX_DOMINANCE, limit_by_equalities
from rtrdfo.search.protocol import Budget, Options, Problem, Values
from rtrdfo.search.strategies.bayesian.acquisition import _log_improvement

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as the run does while the search works


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def box(x0, lower=-np.inf, upper=np.inf, **kinds):
    lower, upper = np.broadcast_to(np.reshape([lower, upper], (2, -1)), (2, len(x0))).astype(float)
    return Problem(np.array(x0, float), lower, upper, np.empty((0, len(x0))), np.empty(0), np.empty(0), **kinds)


def answer(steps, fun):
    """Runs a part of the search, where `fun` gives the objective and then the inequalities."""
    values = None
    while True:
        try:
            batch = steps.send(values)
        except StopIteration as end:
            return end.value
        rows = np.array([fun(batch.point(i)) for i in range(batch.size)])
        values = Values(rows[:, 0], rows[:, 1:], rows[:, :0])


def state_at(problem, fun):
    region = Region(problem, np.ones(problem.x0.size))
    archive = Archive(region.polyhedron, 1e-6)
    archive.budget, evaluator = Budget(1000), Evaluator(archive, region)
    centre = answer(evaluator.evaluate([region.origin]), fun)[0]
    return State(evaluator, Options(), np.random.default_rng(0), centre, centre.fun)


def jacobians(rng):
    matrix, left, right = (
        rng.standard_normal((40, 25)),
        rng.standard_normal((40, 3)),
        linalg.orth(rng.random((25, 3))).T,
    )
    thin = sparse.csr_array(matrix * (rng.random(matrix.shape) < 0.2) * (np.arange(40) > 4)[:, None])
    return {
        "dense": Jacobian.from_matrix(matrix),
        "few columns": Jacobian.from_matrix(matrix[:, :4]),
        "sparse": Jacobian.from_matrix(thin),
        "low rank": Jacobian(None, left, right),
        "both": Jacobian(thin, left * (np.arange(40) <= 4)[:, None], right),
    }


forms = pytest.mark.parametrize("form", jacobians(np.random.default_rng(0)))


@forms
def test_a_jacobian_acts_as_its_matrix(form, rng):
    jacobian = jacobians(rng)[form]
    matrix = jacobian.toarray()
    u, v = map(rng.standard_normal, matrix.shape)
    assert jacobian @ v == pytest.approx(matrix @ v) and jacobian.rmatvec(u) == pytest.approx(u @ matrix)
    assert jacobian.column_lengths() == pytest.approx(np.linalg.norm(matrix, axis=0))
    assert jacobian.scaled(u, v).toarray() == pytest.approx(u[:, None] * matrix * v)


@forms
@pytest.mark.parametrize("radius", [0.05, 1e3])
def test_the_levenberg_marquardt_step_solves_the_damped_normal_equations(form, radius, rng):
    jacobian, residuals = jacobians(rng)[form], rng.standard_normal(40)
    step, J = LevenbergMarquardt(jacobian).step(residuals, radius), jacobian.toarray()

    def naive(damping):
        return -np.linalg.solve(J.T @ J + damping * np.eye(step.size), J.T @ residuals)

    length, expected = np.linalg.norm(step), -np.linalg.pinv(J) @ residuals
    if np.linalg.norm(expected) > radius:
        assert 0.95 * radius <= length <= radius * (1 + 1e-12)
        expected = naive(optimize.brentq(lambda damping: np.linalg.norm(naive(damping)) - length, 1e-6, 1e6))
    assert np.linalg.norm(step - expected) < 0.02 * length


def test_the_bfgs_update_is_the_inverse_of_the_product_form(rng):
    hessian, step = np.diag(rng.uniform(1, 9, 5)), rng.standard_normal(5)
    change = step * rng.uniform(1, 9, 5)
    across = np.eye(5) - np.outer(step, change) / (step @ change)
    inverse = across @ np.linalg.inv(hessian) @ across.T + np.outer(step, step) / (step @ change)
    assert bfgs.updated(hessian, step, change) == pytest.approx(np.linalg.inv(inverse))
    assert step @ bfgs.damp(step, -change, hessian @ step) == pytest.approx(0.2 * step @ hessian @ step)


def test_one_secant_gives_about_twice_the_update_of_broyden(rng):
    step, miss = 1e-2 * rng.standard_normal(4), rng.standard_normal((3, 1))
    change = broyden.correction(step, -step[None], miss, np.ones((1, 4)))
    assert change == pytest.approx(2 * miss * -step / (step @ step), rel=0.15)


def test_rows_on_a_pattern_are_their_least_squares_fits(rng):
    steps, changes, is_entry = rng.standard_normal((8, 12)), rng.standard_normal((5, 8)), rng.random((5, 12)) < 0.3
    found, rests = decode.fit_rows(steps, changes, sparse.csr_array(is_entry * 1.0))
    for row, change, columns in zip(found.toarray(), changes, is_entry, strict=True):
        assert row[columns] == pytest.approx(np.linalg.lstsq(steps[:, columns], change)[0])
    assert rests == pytest.approx(changes - found @ steps.T)


@pytest.mark.parametrize(
    ("scheme", "tolerance"), [(Scheme.FORWARD, 1e-3), (Scheme.BACKWARD, 1e-3), (Scheme.CENTRAL, 1e-7)]
)
def test_differences_inside_at_bounds_and_beside_failures(scheme, tolerance):
    def fun(x):
        assert (np.abs(x) <= 1).all()
        return [np.exp(x).sum(), x @ x] if x[3] <= 0.5 else [np.nan, np.nan]

    x0 = np.array([0.2, 1.0, -1.0, 0.5])
    state = state_at(box(x0, -1, 1), fun)
    found, _ = answer(probe_variables(state, np.arange(4), np.full(4, 1e-4), scheme), fun)
    errors = np.abs(found.derivatives - np.column_stack([np.exp(x0), 2 * x0]))
    assert errors[:3].max() < tolerance and errors[3].max() < 1e-3
    if scheme is Scheme.CENTRAL:
        assert found.curvatures[:3] == pytest.approx(np.exp(x0[:3]), rel=1e-3)
        assert found.is_mirrored.tolist() == [True, False, False, False]


def test_the_misfit_is_the_residual_deviation_of_a_cubic(rng):
    values = rng.standard_normal((8, 2))
    squares = np.polyfit(noise.LINE_POSITIONS, values, 3, full=True)[1]
    assert noise.misfits(values) == pytest.approx(np.sqrt(squares / 4))


def test_repeats_give_their_mean_and_variance(rng):
    drawn = []

    def fun(_):
        drawn.append(1e6 + rng.standard_normal(2))
        return drawn[-1]

    state = state_at(box([0.0]), fun)
    repeats = answer(noise.resample(state, 9), fun)
    assert state.centre.values == pytest.approx(np.mean(drawn[1:], axis=0), abs=1e-8)
    assert repeats.variances == pytest.approx(np.var(drawn[1:], axis=0, ddof=1))


def test_the_filter_weighs_two_gradients_at_one_point_by_their_variances():
    gradients, kalman = np.array([[1.0, 2.0], [1.2, 1.8]]), GradientFilter(np.zeros(2), 1.0)
    for gradient, variance in zip(gradients, (0.1, 0.3), strict=True):
        kalman.pool(np.zeros(2), np.eye(2), gradient, np.full(2, variance))
    assert kalman.gradient == pytest.approx(np.average(gradients, axis=0, weights=[3, 1]), rel=1e-3)


@pytest.mark.parametrize("n", [4, 250], ids=["dense", "large"])
def test_the_shortest_step_onto_one_constraint_is_along_its_normal(n, rng):
    state, normal = state_at(box(np.zeros(n)), lambda _: [0.0, 2.0]), rng.standard_normal(n)
    step = shortest_step(state, state.centre.z, normal[None], np.array([-2.0]))
    assert step == pytest.approx(-2 * normal / (normal @ normal), abs=1e-8)


def test_the_gradient_of_the_merit(rng):
    merit, values, gradients = Merit(Outputs(2, 1)), np.array([1.0, 0.5, -0.5, -2.0]), rng.standard_normal((4, 3))
    merit.weights, merit.penalty = rng.uniform(0.5, 2, 3), 3.0
    naive = optimize.approx_fprime(np.zeros(3), lambda step: merit(values + gradients @ step))
    assert merit.gradient(values, gradients) == pytest.approx(naive, abs=1e-5)


@pytest.mark.parametrize("kind", ["linear", "soft_l1", "cauchy", "l1", "max"])
def test_the_gradient_and_the_reduction_of_a_cost(kind, rng):
    objective, (residuals, change) = FitObjective(Loss(kind), Outputs(residuals=6)), rng.standard_normal((2, 6))
    cost = objective.loss.cost
    assert objective.gradient(residuals) == pytest.approx(optimize.approx_fprime(residuals, cost), abs=1e-5)
    assert objective.reduction(residuals, change) == pytest.approx(cost(residuals) - cost(residuals + change))


@pytest.mark.parametrize("limit", [0, np.inf], ids=["factored", "dense"])
def test_the_tangent_is_the_projection_on_the_null_space(limit, rng, monkeypatch):
    monkeypatch.setattr(equalities, "MAX_DENSE_ENTRIES", limit)
    rows, vector = rng.standard_normal((3, 7)), rng.standard_normal(7)
    hull, basis = equalities.Hull(sparse.csr_array(rows[[0, 1, 2, 0]]), np.zeros(7)), linalg.null_space(rows)
    assert hull.tangent(vector) == pytest.approx(basis @ basis.T @ vector, abs=1e-9)


def test_only_a_scale_that_dominates_an_equality_is_shortened():
    rows = np.array([[1.0, 2.0, 1e9, 0.0], [0.0, 0.0, 0.0, 5.0]])
    assert limit_by_equalities(np.ones(4), rows) == pytest.approx([1, 1, 3 * MAX_DOMINANCE / 1e9, 1])


def test_a_logarithmic_coordinate_and_its_rate():
    region = Region(box([10.0, 2.0], [1e-3, -5], [1e3, 5], log=np.array([True, False])), None)
    z = region.origin + 0.3
    assert region.to_search(region.to_user(z)) == pytest.approx(z)
    assert region.rates(z) == pytest.approx(optimize.approx_fprime(z, region.to_user).diagonal(), rel=1e-5)
    assert [region.to_user(each)[0] for each in (region.lower, region.origin, region.upper)] == [1e-3, 10, 1e3]


@pytest.mark.parametrize("z", [-8.0, -1.0, 0.0, 2.0, 9.0])
def test_the_expected_improvement_is_its_integral(z):
    naive = integrate.quad(lambda y: (z - y) * stats.norm.pdf(y), z - 20, z, epsabs=0)[0]
    assert _log_improvement(np.array([z])) == pytest.approx([np.log(naive)], abs=1e-6)
