import pickle

import numpy as np
import pytest
from scipy import sparse, stats

from rtrdfo.membership import PointIndex, _index, doubling_dimension, threshold_rows


@pytest.mark.parametrize("keep_points", [True, False])
@pytest.mark.parametrize("n", [1, 7, 1000])
def test_find_agrees_with_a_dictionary(n, keep_points):
    rng = np.random.default_rng(0)
    base = rng.standard_normal(n)
    index, numbers = PointIndex(n, keep_points=keep_points, seed=0), {}
    for _ in range(200):
        point = base.copy()
        # The last bit, and two signs at once, are what a careless fingerprint would miss.
        for i in rng.integers(min(n, 4), size=2):
            point[i] = rng.choice([np.nextafter(point[i], 9), -point[i], 2 * point[i], 0.0, -0.0])
        key = tuple(point)
        assert index.find(point) == numbers.get(key)
        assert index.add(point) == numbers.setdefault(key, len(numbers))
        assert point in index
    assert len(index) == len(numbers) > 3


def test_any_form_of_a_point_is_the_same_point():
    index = PointIndex(3)
    assert index.extend(sparse.csr_matrix([[1, 0, 2], [0, 0, 0], [1, 0, 2]])).tolist() == [0, 1, 0]
    for point in [1, 0, 2], np.float32([1, 0, 2]), np.array([1.0, 9, 0, 9, 2])[::2], sparse.csr_array([[1, 0, 2]]):
        assert index.find(point) == 0


def test_kept_points_are_private_copies():
    index, point = PointIndex(2), np.array([1.0, 2])
    index.add(point)
    point[0] = 5
    with pytest.raises(ValueError, match="read-only"):
        index.points[0, 0] = 5
    index.add(point)
    assert index.points.tolist() == [[1, 2], [5, 2]]


def test_kept_points_survive_equal_fingerprints(monkeypatch):
    monkeypatch.setattr(_index.Fingerprint, "__call__", lambda *_: 0)
    index, points = PointIndex(1000), np.eye(4, 1000)
    index.extend(points[:3])
    assert [index.find(point) for point in points] == [0, 1, 2, None]


@pytest.mark.parametrize("n", [50, 2000])
def test_without_points_memory_does_not_grow_with_n(n):
    index = PointIndex(n, keep_points=False, seed=0)
    empty = len(pickle.dumps(index))
    points = np.random.default_rng(0).standard_normal((100, n))
    index.extend(points)
    assert len(pickle.dumps(index)) - empty < 100 * 32
    assert pickle.loads(pickle.dumps(index)).find(points[42]) == 42


@pytest.mark.parametrize(("n", "rows"), [(5, None), (60, 8), (1800, None)])
def test_queries_agree_with_a_scan_as_the_set_grows(n, rows):
    rng = np.random.default_rng(0)
    points = rng.standard_normal((400, 3)) @ rng.standard_normal((3, n))
    index = PointIndex(n, rows=rows, seed=0)
    for size in 3, 250, 400:
        index.extend(points[len(index) : size])
        for query in points[:4] + 0.1 * rng.standard_normal((4, n)):
            distances = np.linalg.norm(points[:size] - query, axis=1)
            found = index.nearest(query, 3)
            assert found.indices.tolist() == np.argsort(distances)[:3].tolist()
            assert np.allclose(found.distances, np.sort(distances)[:3])
            yes, no = index.within(query, 1.001 * distances.min()), index.within(query, 0.999 * distances.min())
            assert (yes.index, yes.proved) == (distances.argmin(), True)
            assert not no
    # A sketched query is proved only if so many points passed that all of them were scanned.
    assert no.proved == (n == 5)
    assert found.proved or n > 5


@pytest.mark.parametrize("keep_points", [True, False])
def test_radius_zero_and_the_empty_set(keep_points):
    index = PointIndex(40, rows=4, keep_points=keep_points, seed=0)
    points = 1e6 + np.random.default_rng(0).standard_normal((20, 40))
    assert not index.within(points[0], 1e9)
    index.extend(points)
    assert [index.within(point, 0).index for point in points] == list(range(20))


def test_threshold_test_errs_no_more_than_promised_on_the_hardest_set():
    """Every point is at exactly the distance that must be told from the radius."""
    rng, trials, failure = np.random.default_rng(0), 300, 0.1
    rows = threshold_rows(0.4, 1.0, size=10, failure=failure)
    false_yes = false_no = overstated = 0
    for _ in range(trials):
        index = PointIndex(10, keep_points=False, rows=rows, failure=failure, seed=rng)
        index.extend(np.eye(10))
        false_yes += index.within(np.zeros(10), 0.4).member
        near = index.within(1.4 * np.eye(10)[0], 0.4)
        false_no += not near
        overstated += near.member and near.index == 0 and near.distance < 0.4
    assert max(false_yes, false_no, overstated) <= stats.binom(trials, failure).ppf(0.9999)
    assert false_no >= stats.binom(trials, failure).ppf(0.0001)


def test_sketched_neighbours_are_within_their_factor():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((200, 4)) @ rng.standard_normal((4, 100))
    index = PointIndex(100, keep_points=False, rows=80, seed=0)
    index.extend(points[20:])
    for query in points[:20]:
        distances, found = np.linalg.norm(points[20:] - query, axis=1), index.nearest(query, 2)
        assert (distances[found.indices] <= found.factor * np.sort(distances)[:2]).all()
        assert found.factor < 3


def test_threshold_rows():
    sizes = [threshold_rows(0.1, 1, size=size) for size in (1, 10**3, 10**9)]
    assert sizes == sorted(set(sizes))
    # Proposition 2.3 of the membership paper, for the threshold that lets the radius pass.
    threshold = 0.1 * np.sqrt(stats.chi2(sizes[1]).isf(1e-6) / sizes[1])
    assert sizes[1] <= np.log(1e3 / 1e-6) / np.log(1 / (np.sqrt(3) * threshold))
    flat, round_ = (threshold_rows(0.1, 1, doubling_dimension=dimension) for dimension in (1, 10))
    assert sizes[0] < flat < round_
    assert threshold_rows(0.1, 1, size=10**200, doubling_dimension=1) == flat
    assert threshold_rows(0.1, 1, size=1, doubling_dimension=10) == sizes[0]


def test_doubling_dimension_follows_the_set_and_not_its_space():
    rng = np.random.default_rng(0)
    flats = [rng.random((800, d)) @ np.linalg.qr(rng.standard_normal((300, d)))[0].T for d in (1, 2, 4)]
    line, plane, solid = (doubling_dimension(1e6 + flat, seed=0) for flat in flats)
    assert 1 <= line <= 2.1 < plane < solid < 8
    assert doubling_dimension(sparse.eye_array(300), seed=0) == pytest.approx(np.log2(300))
    assert doubling_dimension(np.ones((9, 3))) == 0


def test_a_bad_row_leaves_the_set_unchanged():
    index = PointIndex(2)
    with pytest.raises(ValueError, match=r"points\[1, 0\] is nan"):
        index.extend([[0, 0], [np.nan, 1]])
    assert len(index) == 0


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: PointIndex(0), ValueError, "n: "),
        (lambda: PointIndex(2).add(np.array([1, np.inf])), ValueError, r"point\[1\] is inf"),
        (lambda: PointIndex(2).find(np.ones(3)), ValueError, "expected length 2"),
        (lambda: PointIndex(2).nearest([0, 0]), ValueError, "among 0 points"),
        (lambda: PointIndex(2).within([0, 0], -1), ValueError, "radius"),
        (lambda: PointIndex(2, keep_points=False).within([0, 0], 1), ValueError, "rows="),
        (lambda: PointIndex(2, keep_points=False).points, ValueError, "keep_points=True"),
        (lambda: threshold_rows(2, 1, size=3), ValueError, "below distance"),
        (lambda: threshold_rows(1, 1 + 1e-9, size=3), ValueError, "too close"),
        (lambda: threshold_rows(1, 2), TypeError, "size"),
        (lambda: doubling_dimension(np.empty((0, 2))), ValueError, "empty"),
    ],
)
def test_bad_arguments(call, error, message):
    with pytest.raises(error, match=message):
        call()
