"""The nearest point, conflicts, hidden equalities and the inscribed ball, on random systems beside HiGHS."""

import numpy as np
import pytest
from scipy import linalg

from rtrdfo import lp
from tests.lp.systems import SEEDS, System, disguise, random_system


@pytest.fixture(params=["active set", "newton"])
def _either_solver(request, monkeypatch):
    if request.param == "newton":
        monkeypatch.setattr("rtrdfo.lp._nearest.ACTIVE_SET_VARIABLES", 0)


pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.usefixtures("_either_solver")]


@pytest.mark.parametrize("seed", SEEDS)
def test_nearest_point(seed):
    rng = np.random.default_rng(seed)
    clean = random_system(rng, solvable=seed % 3 > 0, largest=25 if seed % 5 == 0 else 8)
    messy = disguise(clean, rng)
    start = rng.standard_normal(clean.n) * 10.0 ** rng.integers(-3, 7)
    answer = lp.nearest_point(start, **messy.arguments)
    assert answer.feasible == clean.highs().success
    if not answer.feasible:
        assert messy.dual_value(answer.certificate) > 0
        return
    assert messy.holds(answer.x)
    # Nearest means that no feasible point nearby lies further along the way back to the start.
    back = (start - answer.x) / max(1.0, np.linalg.norm(start - answer.x))
    nearby = clean._replace(lower=np.maximum(clean.lower, answer.x - 1), upper=np.minimum(clean.upper, answer.x + 1))
    assert -nearby.highs(-back).fun <= back @ answer.x + 1e-6
    assert np.array_equal(lp.nearest_point(answer.x, **messy.arguments).x, answer.x)


@pytest.mark.parametrize("seed", SEEDS)
def test_conflict_is_irreducible(seed):
    rng = np.random.default_rng(seed)
    clean = random_system(rng, solvable=False)
    above, equal = (10.0 ** rng.integers(-8, 9, side.size) for side in (clean.b, clean.b_eq))
    scaled = System(
        clean.A * above[:, None], clean.b * above, clean.A_eq * equal[:, None], clean.b_eq * equal, *clean[4:]
    )
    found = lp.conflict(**scaled.arguments)
    assert (found is None) == clean.highs().success
    if found is None:
        return

    def solvable(rows, eq_rows, lower, upper):
        low = np.where(np.isin(range(clean.n), lower), clean.lower, -np.inf)
        high = np.where(np.isin(range(clean.n), upper), clean.upper, np.inf)
        return System(clean.A[rows], clean.b[rows], clean.A_eq[eq_rows], clean.b_eq[eq_rows], low, high).highs().success

    members = [found.rows, found.eq_rows, found.lower, found.upper]
    assert not solvable(*members)
    for kind, indices in enumerate(members):
        for place in range(indices.size):
            assert solvable(*members[:kind], np.delete(indices, place), *members[kind + 1 :])


@pytest.mark.parametrize("seed", SEEDS)
def test_hidden_equalities(seed):
    rng = np.random.default_rng(seed)
    clean = random_system(rng, largest=5)
    found = lp.hidden_equalities(**disguise(clean, rng, split=False).arguments)

    def tight(rows, limits):
        least = (clean.highs(row) if np.isfinite(limit) else None for row, limit in zip(rows, limits, strict=True))
        return [i for i, lowest in enumerate(least) if lowest and lowest.success and lowest.fun > limits[i] - 1e-7]

    assert [i for i in found.rows if i < clean.b.size] == tight(clean.A, clean.b)
    assert list(found.lower) == tight(-np.eye(clean.n), -clean.lower)
    assert list(found.upper) == tight(np.eye(clean.n), clean.upper)


@pytest.mark.parametrize("seed", SEEDS)
def test_inscribed_ball(seed):
    rng = np.random.default_rng(seed)
    clean = random_system(rng, largest=25 if seed % 5 == 0 else 8)
    clean = clean._replace(b=clean.b + seed % 2)
    messy = disguise(clean, rng, split=False)
    ball = lp.inscribed_ball(**messy.arguments)

    identity = np.eye(clean.n)
    hull = linalg.null_space(np.vstack([clean.A_eq, identity[clean.lower == clean.upper], np.zeros(clean.n)]))
    rows, limits = np.vstack([clean.A, -identity, identity]), np.concatenate([clean.b, -clean.lower, clean.upper])
    rows, limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]
    widths = np.linalg.norm(rows @ hull, axis=1)
    free = np.full(clean.n + 1, np.inf)
    lifted = System(np.c_[rows, widths], limits, np.c_[clean.A_eq, 0 * clean.b_eq], clean.b_eq, -free, free)
    best = lifted.highs(np.append(np.zeros(clean.n), -1))
    if hull.size and not best.success:
        assert ball.status == "unbounded"
        return
    assert ball.radius == pytest.approx(-best.fun if hull.size else 0, rel=1e-6, abs=1e-9)
    assert messy.holds(ball.centre)
    assert (rows @ ball.centre + ball.radius * widths <= limits + 1e-9).all()
