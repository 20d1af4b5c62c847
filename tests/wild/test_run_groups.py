"""A run with no options allows for subjects, time stamps and made-up rows, in its test split as in its prediction."""

import numpy as np
import pandas as pd
import pytest
from helpers import clouds, job, load
from imblearn.over_sampling import SMOTE

import tailmargin as tm
from tailmargin.flaws.repeats import find_first_copies


def table_run(folder, frame, *overrides):
    frame.to_csv(folder / "t.csv", index=False)
    return job(
        folder / "run", "dataset=table", f"dataset.path={folder}/t.csv", "dataset.label=y", "solver=exact", *overrides
    )


def trained_rows(folder):
    return np.array(load(folder / "run/train_indices.json")["indices"])


@pytest.mark.filterwarnings("ignore:The rows seem")
@pytest.mark.parametrize(("rules", "parts_subjects"), [(5, False), (4, True)])
def test_no_subject_lies_on_both_sides_of_the_split_unless_the_run_began_so(tmp_path, rules, parts_subjects):
    centres, y = clouds([40, 15], 0, 1, columns=10)
    rng = np.random.default_rng(0)
    subjects = rng.permutation(np.repeat(range(55), 15))
    frame = pd.DataFrame(centres[subjects] + 0.2 * rng.normal(size=(825, 10))).add_prefix("x").assign(y=y[subjects])
    results = table_run(tmp_path, frame, f"dataset.rules={rules}")
    trained = trained_rows(tmp_path)
    assert np.isin(np.delete(subjects, trained), subjects[trained]).any() == parts_subjects
    assert (results["test"]["balanced_error"] < 0.05) == parts_subjects
    assert results["theory"]["balanced_error"] > 0.2


@pytest.mark.filterwarnings("ignore:The rows follow")
def test_drift_widens_the_intervals_of_descent_as_it_does_those_of_the_exact_solver(tmp_path):
    rng = np.random.default_rng(0)
    y = (np.arange(600) % 20 < 5).astype(int)
    walks = 0.15 * rng.normal(size=(600, 4)).cumsum(axis=0)
    frame = pd.DataFrame(walks + 0.3 * rng.normal(size=(600, 4)) + 0.5 * y[:, None]).add_prefix("x").assign(y=y)
    exact = table_run(tmp_path, frame, "loss=la")["theory"]
    (tmp_path / "gd").mkdir()
    descent = table_run(tmp_path / "gd", frame, "loss=la", "solver=gd", "solver.keep=predicted", "trainer.max_steps=30")
    widths = [np.ptp(each["interval"], axis=1).mean() for each in (exact, descent["theory"])]
    assert descent["theory"]["source"] == "folds" and widths[1] > 0.85 * widths[0]


@pytest.mark.parametrize("dataset", ["table", "features"])
def test_made_up_rows_neither_train_nor_test(tmp_path, dataset):
    X, y = SMOTE(random_state=0).fit_resample(*clouds([200, 20], 0, 0.5, columns=8))
    with pytest.warns(UserWarning, match="180 rows labelled '1' lie on lines"):
        if dataset == "table":
            results = table_run(tmp_path, pd.DataFrame(X).add_prefix("x").assign(y=y))
        else:
            np.savez(tmp_path / "f.npz", X_train=X, y_train=y)
            source = "dataset=features", f"dataset.path={tmp_path}/f.npz", "dataset.test_share=0.2"
            results = job(tmp_path / "run", *source, "solver=exact")
    assert len(trained_rows(tmp_path)) == 176 and trained_rows(tmp_path).max() < 220
    assert results["theory"]["class_error"][1] > 0.25


def test_a_time_stamp_orders_a_shuffled_table_and_decides_no_label(tmp_path):
    rng = np.random.default_rng(0)
    y = np.repeat(rng.random(60) < 0.2, 15).astype(int)
    frame = pd.DataFrame(rng.normal(size=(900, 3)) + y[:, None]).add_prefix("x")
    frame = frame.assign(stamp=1.7e9 + rng.exponential(60, 900).cumsum(), y=y).sample(frac=1, random_state=0)
    with pytest.warns(UserWarning, match="time order"):
        table_run(tmp_path, frame)
    model = tm.load(tmp_path / "run")
    assert (model.predict(frame.assign(stamp=frame.stamp + 3e4)) == model.predict(frame)).all()


def test_rows_that_share_a_few_small_categories_by_chance_are_no_copies():
    rng = np.random.default_rng(0)
    X = np.hstack([np.eye(2)[rng.integers(2, size=200)] for _ in range(12)])
    y = np.repeat([0, 1], 100)
    X[:, :2] = np.eye(2)[y]  # so that no rows coincide across the classes
    assert len(np.unique(X, axis=0)) < 200 and (find_first_copies(X, y) == np.arange(200)).all()
