"""The kriging model of each output, against closed forms and finite differences."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from rtrdfo.search.local.derivatives.digits import last_digits
from rtrdfo.search.local.models.kriging import transform
from rtrdfo.search.local.models.kriging.interpolant import Data, Interpolant, Prior
from rtrdfo.search.local.models.kriging.kernel import Kernel, prior_variances

N = 4


@pytest.fixture(autouse=True)
def as_in_a_search():
    with np.errstate(all="ignore"):
        yield


def fitted(outputs, count, leading, fits=3, errors=0.0):
    """A model of the outputs around zero, and the steps to its data."""
    steps = np.random.default_rng(0).standard_normal((count, N)) / 2
    steps = steps[np.argsort(np.linalg.norm(steps, axis=1))]
    values = outputs(np.zeros(N))
    data = Data(steps, np.array([outputs(step) for step in steps]) - values, values, errors + 0 * values, N)
    prior = Prior.vague(values.size, N)
    for _ in range(fits):
        model = Interpolant(data, prior, np.array(leading))
        prior = model.posterior
    return model, steps


def three_outputs(x):
    return np.array([np.cos(x[0] + x[1]) + x[2], 3 * np.exp(2 * x[0] - x[3]), x @ x - x[1] * x[2] - 1])


def changes(model, step):
    return model.restored(model.predict(step)[0])


@pytest.mark.parametrize("leading", [[0], [0, 1, 2]])
def test_it_passes_through_the_near_points(leading):
    model, steps = fitted(three_outputs, 14, leading)
    for step in steps[:5]:
        assert changes(model, step) == pytest.approx(three_outputs(step) - three_outputs(0 * step), abs=5e-3)
        assert (model.deviations(step) < 0.05 * model.deviations(-3 * steps[-1])).all()


def test_its_jacobian_is_that_of_its_values():
    model, _ = fitted(three_outputs, 14, [0, 1])
    step = np.array([0.3, -0.2, 0.1, 0.4])
    assert model.predict(step)[1] == pytest.approx(approx_fprime(step, lambda x: model.predict(x)[0]), abs=1e-4)


@pytest.mark.parametrize("leading", [[0], [0, 2]])
def test_a_quadratic_is_recovered(leading):
    model, _ = fitted(three_outputs, 18, leading)
    hessian = 2 * np.eye(N)
    hessian[1, 2] = hessian[2, 1] = -1
    assert model.hessian(np.array([0.0, 0.0, 1.0])) == pytest.approx(hessian, abs=0.15)


def test_a_share_that_has_overflowed_gives_no_curvature():
    model, _ = fitted(three_outputs, 14, [0, 1])
    assert not model.hessian(np.array([0.0, np.inf, 1.0])).any()


def test_a_monomial_is_exact_from_one_point_for_each_variable():
    model, _ = fitted(three_outputs, N, [0])
    far = np.array([1.0, 0.5, -1.0, -0.5])
    assert changes(model, far)[1] == pytest.approx(3 * np.exp(2.5) - 3, rel=1e-3)


def test_an_output_that_falls_from_a_ceiling_gets_a_shifted_logarithm():
    model, _ = fitted(lambda x: np.array([80 - np.exp(x.sum())]), 12, [0])
    assert changes(model, np.full(N, 0.5)) == pytest.approx(1 - np.exp(2), rel=0.15)


def test_curvature_is_looked_for_in_the_variables_that_matter():
    model, _ = fitted(lambda x: np.array([np.sin(x[0] + 0.5) + x[0] * x[1] + x[1]]), 10, [0], fits=5)
    relevances = model.posterior.relevances[0]
    assert relevances[:2].min() > 3 * relevances[2:].max()


def test_the_two_forms_of_the_kernel_agree():
    rng = np.random.default_rng(1)
    kernel, relevance = Kernel(rng.standard_normal((7, N)) / 3), rng.uniform(0.2, 2, (1, N))
    matrix, step = kernel.matrix(relevance[0], 0.0), kernel.steps[2]
    row = kernel.nonlinear_part(relevance, np.zeros((1, 7)), step)[0][0] + kernel.linear_part(step)
    assert matrix[2] == pytest.approx(row, abs=1e-4)
    assert prior_variances(relevance, step) == pytest.approx(row[2])
    assert np.linalg.eigvalsh(matrix).min() > 0


def test_a_transform_rises_and_is_undone_beyond_its_pole_too():
    rises, k = np.linspace(-5, 5, 41)[:, None], np.array([-2.0, 0.0, 0.1, 3.0])
    images = transform.transformed(rises, k)
    assert (np.diff(images, axis=0) > 0).all()
    assert transform.restored(images, k) == pytest.approx(rises + 0 * k)
    assert images[:, 2] == pytest.approx(10 * np.log(1 + rises[:, 0] / 10))


def test_printed_digits_are_read_through_a_subtracted_limit():
    exact = np.random.default_rng(2).uniform(2, 9, 9)
    columns = [exact.round(2) - np.pi, [float(f"{2e6 * each:.6e}") for each in exact / 2], exact, 0 * exact]
    columns.append(np.append(exact[:-1], exact[0] + 1e9))  # one huge, round change proves nothing of the small ones
    values = np.transpose(columns)
    digits = last_digits(np.abs(values[0]), values[1:] - values[0], np.full(5, 0.5))
    assert digits == pytest.approx([0.01, 1, 0, 0.5, 0])
