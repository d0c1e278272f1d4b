import math
import pickle

import pytest

optuna = pytest.importorskip("optuna")

from rtrdfo.optuna import Sampler  # noqa: E402

optuna.logging.set_verbosity(optuna.logging.ERROR)
BEST = {"kind": None, "layers": 3, "units": 48, "gap": 0.3}


def loss(trial):
    rate = trial.suggest_float("rate", 1e-5, 1, log=True)
    gap = trial.suggest_float("gap", 0.1, 1.0, step=0.1)
    layers, units = trial.suggest_int("layers", 1, 64, log=True), trial.suggest_int("units", 16, 128, step=16)
    kind, _ = trial.suggest_categorical("kind", ["relu", "tanh", None]), trial.suggest_float("fixed", 2, 2)
    whole = math.log(layers / 3) ** 2 + (units / 48 - 1) ** 2 + (kind is not None) + 4 * (gap - 0.3) ** 2
    return whole + (math.log10(rate) + 2.3) ** 2


def studied(objective, trials, seed=1, direction="minimize", **options):
    study = optuna.create_study(sampler=Sampler(seed=seed), direction=direction)
    study.optimize(objective, trials, **options)
    return study


def points(study):
    return [tuple(trial.params.values()) for trial in study.trials]


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_it_finds_the_optimum_and_repeats_no_point(direction, sign):
    study = studied(lambda trial: sign * loss(trial), 70, direction=direction)
    assert {name: study.best_params[name] for name in BEST} == BEST
    assert abs(study.best_value) < 1e-6
    assert len(set(points(study))) == 70


def test_the_seed_decides_a_study():
    first, again, other = (points(studied(loss, 12, seed)) for seed in (1, 1, 2))
    assert first == again != other


def test_failed_and_pruned_trials_are_avoided():
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        if x > 0.8:
            raise ZeroDivisionError  # before it has come to y
        if (y := trial.suggest_float("y", 0, 1)) > 0.8:
            raise optuna.TrialPruned
        return math.nan if x < 0.1 else (x - 0.6) ** 2 + (y - 0.3) ** 2

    study = studied(objective, 50, catch=ZeroDivisionError)
    assert study.best_value < 1e-8
    assert 0 < sum(trial.state != optuna.trial.TrialState.COMPLETE for trial in study.trials) < 20


def test_enqueued_trials_count_as_data():
    study = studied(loss, 4)
    study.enqueue_trial({**BEST, "rate": 1e-2})
    study.enqueue_trial({"kind": "tanh", "gap": 1.0})
    study.enqueue_trial({**BEST, "rate": 1e-2})
    study.optimize(loss, 36)
    assert (study.trials[5].params["kind"], study.trials[5].params["gap"]) == ("tanh", 1.0)
    assert study.best_value < 1e-3


def test_several_jobs_and_trials_that_are_told_late():
    study = studied(loss, 100, n_jobs=4)
    assert study.best_value < 0.2
    study = studied(loss, 1)
    for _ in range(15):
        for trial, value in [(trial, loss(trial)) for trial in [study.ask() for _ in range(8)]][::-1]:
            study.tell(trial, value)
    assert study.best_value < 1e-3
    assert len(set(points(study))) == 121


def test_a_study_goes_on_from_its_storage(tmp_path):
    storage = optuna.storages.JournalStorage(optuna.storages.journal.JournalFileBackend(str(tmp_path / "log")))
    study = optuna.create_study(study_name="s", storage=storage, sampler=Sampler(seed=1))
    study.optimize(loss, 25)
    for sampler in (Sampler(seed=1), pickle.loads(pickle.dumps(study.sampler))):
        study = optuna.load_study(study_name="s", storage=storage, sampler=sampler)
        study.optimize(loss, 25)
    assert study.best_value < 1e-4
    assert len(set(points(study))) == 75


def test_parameters_of_only_some_trials_go_to_the_fallback():
    class Watched(optuna.samplers.RandomSampler):
        def sample_independent(self, study, trial, name, distribution):
            asked.append((trial.number, name))
            return super().sample_independent(study, trial, name, distribution)

    def objective(trial):
        x = trial.suggest_float("x", -1, 1)
        return x * x + (trial.suggest_float("extra", 0.5, 1) if trial.suggest_categorical("more", [1, 0]) else 0)

    asked, study = [], optuna.create_study(sampler=Sampler(seed=0, independent_sampler=Watched(seed=0)))
    study.optimize(objective, 60)
    assert {name for number, name in asked if number} == {"extra"}
    assert study.best_value < 1e-6


def test_more_trials_than_the_space_has_points():
    study = studied(lambda trial: trial.suggest_int("a", 0, 2) + trial.suggest_int("b", 0, 1), 10)
    assert len(set(points(study)[:6])) == 6


def test_several_objectives_are_refused():
    with pytest.raises(ValueError, match="multi-objective"):
        optuna.create_study(directions=["minimize"] * 2, sampler=Sampler()).optimize(lambda t: (loss(t), 0), 1)
