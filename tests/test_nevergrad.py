import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

ng = pytest.importorskip("nevergrad")

from rtrdfo.nevergrad import RTRDFO  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:::nevergrad")


def bowl(x):
    return float(np.sum((np.asarray(x) - 1) ** 2))


def seeded(space, budget, seed=0, **options):
    optimizer = RTRDFO(space, budget, **options)
    optimizer.parametrization.random_state.seed(seed)
    return optimizer


def step(optimizer, count, fun=bowl):
    points = []
    for _ in range(count):
        candidate = optimizer.ask()
        optimizer.tell(candidate, fun(candidate.value))
        points.append(candidate.value)
    return np.array(points)


def test_it_takes_the_place_of_another_optimizer():
    optimizer = ng.optimizers.registry["RTRDFO"](parametrization=5, budget=60)
    assert optimizer.minimize(bowl).value == pytest.approx(np.ones(5), abs=1e-4)
    assert optimizer.num_tell == 60


def test_nested_bounded_and_logarithmic_parameters():
    space = ng.p.Instrumentation(
        ng.p.Array(shape=(2, 2), lower=2, upper=5),
        rate=ng.p.Log(lower=1e-5, upper=1e-2),
        shift=ng.p.Scalar(init=-3).set_bounds(upper=0.5),
        name="fixed",
    )
    calls = []

    def loss(weights, rate, shift, name):
        calls.append((weights.copy(), rate, shift))
        return bowl(weights) + (np.log10(rate) + 3) ** 2 + bowl(shift)

    best = seeded(space, 120).minimize(loss)
    assert best.args[0] == pytest.approx(np.full((2, 2), 2))
    assert (best.kwargs["rate"], best.kwargs["shift"]) == pytest.approx((1e-3, 0.5), rel=1e-3)
    assert calls[0][1:] == pytest.approx((10**-3.5, -3))


@pytest.mark.parametrize("method", ["bouncing", "clipping", "constraint", "arctan"])
def test_every_kind_of_bound(method):
    space = ng.p.Array(init=[-0.3, 0.2]).set_mutation(sigma=0.07).set_bounds(-1, np.array([0.7, 2]), method=method)
    best = seeded(space, 100).minimize(bowl).value
    assert best == pytest.approx([0.7, 1], abs=0.05 if method == "arctan" else 1e-4)


def test_workers_and_values_told_out_of_order():
    optimizer = seeded(3, 120, num_workers=8)
    for _ in range(15):
        for candidate in [optimizer.ask() for _ in range(8)][::-1]:
            optimizer.tell(candidate, bowl(candidate.value))
    assert optimizer.recommend().loss < 1e-8
    with ThreadPoolExecutor(2) as pool:
        assert seeded(2, 60, num_workers=2).minimize(bowl, executor=pool, batch_mode=True).loss < 1e-8


def test_a_candidate_that_is_never_told_does_not_stall_it():
    optimizer = seeded(3, 100)
    step(optimizer, 2)
    late = optimizer.ask()
    step(optimizer, 90)
    optimizer.tell(late, bowl(late.value))
    assert optimizer.recommend().loss < 1e-8


def test_it_goes_on_past_its_budget_and_without_one():
    for budget in (5, None):
        assert step(seeded(2, budget), 60, lambda x: 0.0).shape == (60, 2)
    step(optimizer := seeded(2, 5), 50)
    assert optimizer.recommend().loss < 1e-6


def test_suggestions_repeats_and_failures():
    optimizer = seeded(2, 80)
    optimizer.suggest([1.1, 0.9])
    first = optimizer.ask()
    for _ in range(2):
        optimizer.tell(first, bowl(first.value))
    step(optimizer, 60, lambda x: bowl(x) if x[0] < 1.2 else np.nan)
    assert first.value.tolist() == [1.1, 0.9]
    assert optimizer.recommend().loss < 1e-6


def test_a_cheap_constraint_is_kept():
    space = ng.p.Array(shape=(2,))
    space.register_cheap_constraint(lambda x: x[0] <= 0.5)
    optimizer = seeded(space, 100)
    assert step(optimizer, 100)[:, 0].max() <= 0.5
    assert optimizer.recommend().loss < 0.3


def test_under_noise_it_recommends_its_estimate():
    rng = np.random.default_rng(0)
    space = ng.p.Array(shape=(3,))
    space.function.deterministic = False
    assert bowl(seeded(space, 200).minimize(lambda x: bowl(x) + 0.05 * rng.normal()).value) < 0.03


def test_a_seed_or_a_pickle_repeats_the_run():
    whole = step(seeded(4, 30), 30)
    optimizer = seeded(4, 30)
    start, out = step(optimizer, 9), optimizer.ask()
    copy = pickle.loads(pickle.dumps(optimizer))
    copy.tell(out, bowl(out.value))
    assert np.array_equal([*start, out.value, *step(copy, 20)], whole)


def test_choices_logarithms_and_integers_are_searched_as_such():
    space = ng.p.Dict(
        kind=ng.p.Choice(["a", "b", "c"]),
        size=ng.p.TransitionChoice([16, 32, 64, 128]),
        pair=ng.p.TransitionChoice("xyz", repetitions=2, ordered=False),
        depth=ng.p.Scalar(lower=1, upper=12).set_integer_casting(),
        units=ng.p.Log(lower=2, upper=2000).set_integer_casting(),
        shifts=ng.p.Array(shape=(2,)).set_integer_casting(),
        rate=ng.p.Log(lower=1e-5, upper=1),
    )
    calls = []

    def loss(p):
        calls.append(repr(p))
        whole = (p["kind"] != "c") + abs(np.log2(p["size"] / 32)) + sum(map(str.__ne__, p["pair"], "zx"))
        return whole + bowl([p["depth"] - 2, np.log2(p["units"] / 10), *p["shifts"], np.log10(p["rate"]) + 5])

    best = pickle.loads(pickle.dumps(seeded(space, 150).minimize(loss))).value
    assert (best["kind"], best["size"], best["pair"], best["depth"], best["units"]) == ("c", 32, ("z", "x"), 3, 20)
    assert (*best["shifts"], best["rate"]) == pytest.approx((1, 1, 1e-4), rel=1e-3)
    assert len(set(calls[:50])) == 50  # later probes of the rate may round to one value


def test_a_small_space_is_tried_once_and_then_its_best_repeated():
    optimizer = seeded(ng.p.Tuple(ng.p.Choice([5, 1, 3]), ng.p.TransitionChoice([0, 1])), 12)
    points = step(optimizer, 12)
    assert len(np.unique(points[:6], axis=0)) == 6
    assert (points[6:] == 1).all()


def test_options_are_checked_at_once():
    with pytest.raises(ValueError, match="model"):
        RTRDFO(2, model="cubic")
    with pytest.raises(TypeError, match="maxfev: is no option"):
        RTRDFO(2, maxfev=3)


def test_several_objectives_are_refused_and_the_candidate_can_still_be_told():
    optimizer = seeded(2, 20)
    with pytest.raises(ValueError, match="one objective, but got 2"):
        optimizer.tell(ng.p.MultiobjectiveReference(), [5.0, 5.0])
    candidate = optimizer.ask()
    with pytest.raises(ValueError, match="one objective, but got 3"):
        optimizer.tell(candidate, np.ones(3))
    optimizer.tell(candidate, [2.0])
    assert (optimizer.num_tell, optimizer.recommend().loss) == (1, 2)
