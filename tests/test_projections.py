import tracemalloc

import numpy as np
import pytest
from scipy import sparse, stats

from rtrdfo.projections import FAMILIES, draw, rows_needed, sparse_embedding

every_family = pytest.mark.parametrize("family", FAMILIES)


def awkward_vectors(n):
    """Unit columns that defeat careless sketches: a spike, two spikes, a constant, one cosine, and noise."""
    spikes = np.eye(n)[:2]
    cosine = np.cos(np.pi * 3 * (np.arange(n) + 0.5) / n)
    columns = np.column_stack([spikes[0], spikes.sum(axis=0), np.ones(n), cosine, np.random.default_rng(0).random(n)])
    return columns / np.linalg.norm(columns, axis=0)


def squared_lengths(family, rows, n, draws):
    rng, vectors = np.random.default_rng(1), awkward_vectors(n)
    return np.array([(draw(family, rows, n, rng).apply(vectors) ** 2).sum(axis=0) for _ in range(draws)])


@every_family
def test_squared_length_is_unbiased_with_a_variance_of_order_one_over_rows(family):
    squares = squared_lengths(family, 10, 64, 800)
    assert (np.abs(squares.mean(axis=0) - 1) <= 4.5 * squares.std(axis=0) / np.sqrt(800) + 1e-12).all()
    assert squares.var(axis=0).max() <= 1.3 * (5 if family == "fast" else 2) / 10


@pytest.mark.parametrize(
    ("family", "law"), [("gaussian", stats.chi2(8, scale=1 / 8)), ("orthogonal", stats.beta(4, 16, scale=5))]
)
def test_distortion_follows_its_exact_law(family, law):
    for squares in squared_lengths(family, 8, 40, 600).T:
        assert stats.kstest(squares, law.cdf).pvalue > 1e-4


@every_family
def test_rows_needed_keep_their_promise(family):
    n = 2048 if family == "fast" else 100
    rows = rows_needed(0.7, failure=0.1, family=family, n=n)
    failures = (np.abs(squared_lengths(family, rows, n, 300) - 1) > 0.7).sum(axis=0)
    assert rows < n
    assert failures.max() <= stats.binom(300, 0.1).ppf(0.9999)


def test_rows_needed_keep_all_distances_of_a_cloud():
    points = np.random.default_rng(0).standard_normal((30, 2000))
    first, second = np.triu_indices(30, 1)
    differences = (points[first] - points[second]).T
    image = draw("rademacher", rows_needed(0.4, len(first), family="rademacher"), 2000, 0).apply(differences)
    assert np.abs((image**2).sum(axis=0) / (differences**2).sum(axis=0) - 1).max() <= 0.4


@pytest.mark.parametrize("tolerance", [0.05, 0.3, 0.9])
def test_rows_are_the_fewest_where_the_law_is_known(tolerance):
    laws = {
        "gaussian": lambda k: stats.chi2(k, scale=1 / k),
        "orthogonal": lambda k: stats.beta(k / 2, (500 - k) / 2, scale=500 / k),
    }
    for family, law in laws.items():
        rows = rows_needed(tolerance, 10, failure=0.01, family=family, n=500)
        before, after = (law(k).cdf(1 - tolerance) + law(k).sf(1 + tolerance) for k in (rows - 1, rows))
        assert after <= 0.001 < before


@pytest.mark.parametrize("family", ["orthogonal", "fast"])
def test_orthogonal_rows(family):
    matrix = draw(family, 7, 31, 0).toarray()
    assert np.allclose(matrix @ matrix.T, 31 / 7 * np.eye(7))
    assert rows_needed(1e-6, family=family, n=31) == 31
    assert rows_needed(0.5, family=family, n=1) == 1


def test_entries_of_the_discrete_families():
    assert set(np.unique(2 * draw("rademacher", 4, 100, 0).toarray())) == {-1, 1}
    values, counts = np.unique(draw("achlioptas", 3, 4000, 0).toarray(), return_counts=True)
    assert np.allclose(values, [-1, 0, 1])
    assert stats.chisquare(counts, [2000, 8000, 2000]).pvalue > 1e-4


@every_family
@pytest.mark.parametrize(("rows", "n"), [(1, 1), (3, 17), (8, 8)])
def test_apply_and_lift_agree_with_the_matrix(family, rows, n):
    rng = np.random.default_rng(0)
    projection = draw(family, rows, n, rng)
    matrix = projection.toarray()
    assert matrix.shape == projection.shape == (rows, n)
    for act, expected in (projection.apply, matrix), (projection.lift, matrix.T):
        x = rng.integers(-2, 3, (expected.shape[1], 4))
        for form in np.asarray, np.float32, np.ndarray.tolist, sparse.csr_array, sparse.coo_matrix:
            image = act(form(x))
            assert type(image) is np.ndarray
            assert np.allclose(image, expected @ x)
        for vector in x[:, 0], sparse.coo_array(x[:, 0]):
            assert act(vector).shape == (len(expected),)
            assert np.allclose(act(vector), expected @ x[:, 0])
        assert act(x[:, :0]).shape == (len(expected), 0)


def test_fast_family_never_forms_its_matrix():
    n = 2**17
    tracemalloc.start()
    projection = draw("fast", 5000, n, 0)
    lifted = projection.lift(projection.apply(np.ones(n)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * 8 * n
    assert lifted.mean() == pytest.approx(1, abs=0.1)


def test_fast_family_works_through_a_wide_operand_in_blocks():
    x = sparse.random_array((2**16, 20), density=0.001, rng=0)
    projection = draw("fast", 3, 2**16, 0)
    assert np.allclose(projection.apply(x), projection.toarray() @ x)


@every_family
def test_seed_decides_the_projection(family):
    first, again, other = (draw(family, 4, 30, seed).toarray() for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_data_made_with_the_same_seed_is_not_distorted():
    point = np.random.default_rng(0).standard_normal(5000)
    image = draw("gaussian", 200, 5000, seed=0).apply(point)
    assert image @ image == pytest.approx(point @ point, rel=0.4)


def test_sparse_embedding_has_the_stated_moments():
    rng, vectors = np.random.default_rng(0), awkward_vectors(50)
    squares = np.array([((sparse_embedding(12, 50, rng) @ vectors) ** 2).sum(axis=0) for _ in range(800)])
    assert np.allclose(squares.mean(axis=0), 1, atol=0.07)
    assert squares.var(axis=0).max() <= 1.3 * 2 / 12


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: draw("normal", 2, 3), ValueError, "family: .*gaussian"),
        (lambda: draw("gaussian", 0, 3), ValueError, "rows"),
        (lambda: draw("gaussian", 2, 3.0), TypeError, "n: "),
        (lambda: draw("fast", 4, 3), ValueError, "at most n = 3"),
        (lambda: draw("fast", 2, 3).apply(np.ones(4)), ValueError, "x: .*3 rows"),
        (lambda: draw("gaussian", 2, 3).lift([1j, 0]), TypeError, "u: "),
        (lambda: rows_needed(1.0), ValueError, "tolerance"),
        (lambda: rows_needed(0.1, failure=0), ValueError, "failure"),
        (lambda: rows_needed(0.1, family="fast"), ValueError, "pass n"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
