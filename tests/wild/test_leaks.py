"""Inputs that give the label away, and natural ones that only look odd."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import clouds, patients, tickets
from imblearn.over_sampling import SMOTENC
from sklearn.datasets import load_breast_cancer, load_iris, load_wine
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

import tailmargin as tm
from tailmargin.flaws.leaks import leaks_in_texts

RESTATEMENTS = {
    "upper case": lambda y, rng: y.str.upper(),
    "a code": lambda y, rng: y.map({"home": 7, "ward": 2, "transfer": 4}),
    "teams": lambda y, rng: y + rng.choice([" east", " west"], len(y)),
}


@pytest.mark.parametrize("restate", RESTATEMENTS.values(), ids=RESTATEMENTS)
def test_a_column_that_recodes_the_label_is_left_out_and_new_rows_need_not_have_it(restate, tmp_path):
    frame = patients([150, 40, 15])
    y = frame.pop("outcome")
    leaky = frame.assign(extra=restate(y, np.random.default_rng(0)))
    with pytest.warns(UserWarning, match="Left out 'extra', which only recodes the label"):
        tm.TailMarginClassifier().fit(leaky, y).save(tmp_path / "model")
    clean = tm.TailMarginClassifier().fit(frame, y)
    assert np.allclose(tm.load(tmp_path / "model").predict_proba(frame), clean.predict_proba(frame))

    with pytest.warns(UserWarning, match="Column 'extra' alone gives the label"):
        assert tm.TailMarginClassifier(kinds={"extra": "category"}).fit(leaky, y).score(leaky, y) == 1


def test_a_measurement_that_separates_the_classes_is_named_and_stays():
    frame = patients([150, 40, 15])
    y = frame.pop("outcome")
    frame["bill"] = y.map({"home": 0, "ward": 200, "transfer": 500}) + np.random.default_rng(0).uniform(0, 90, len(y))
    with pytest.warns(UserWarning, match="Column 'bill' alone gives the label"):
        assert tm.TailMarginClassifier().fit(frame, y).score(frame, y) > 0.99


@pytest.mark.parametrize("load", [load_iris, load_wine, load_breast_cancer])
@pytest.mark.filterwarnings("error")
def test_columns_that_are_merely_good_are_no_leak(load):
    X, y = load(return_X_y=True, as_frame=True)
    assert tm.TailMarginClassifier().fit(X, y).score(X, y) > 0.9


def test_texts_leak_if_each_holds_its_own_label():
    frame = tickets([30, 20, 10])
    names, labels = np.unique(frame.topic, return_inverse=True)

    def leaks(texts):
        return leaks_in_texts(texts.to_numpy(), names, labels).hold_labels

    assert leaks("Queue: " + frame.topic.str.upper() + "\n" + frame.body)
    assert not leaks(frame.body) and not leaks("billing login дом " + frame.body)
    assert not leaks(frame.body.where(frame.id % 3 == 0, frame.topic + " " + frame.body))


@pytest.mark.parametrize("coding", ["words", "numbers", "one-hot"])
@pytest.mark.filterwarnings("error")
def test_one_number_beside_categories_is_not_smote(coding):
    rng = np.random.default_rng(0)
    y = np.repeat([0, 1], [300, 30])
    X = pd.DataFrame({"amount": rng.normal(size=330) + 2 * y, "a": rng.integers(3, size=330)})
    X = X.assign(b=rng.integers(3, size=330))
    words = X.astype({"a": str, "b": str}).replace({"0": "x", "1": "y", "2": "z"})
    X = {"words": words, "numbers": X, "one-hot": pd.get_dummies(words).to_numpy(dtype=float)}[coding]
    assert tm.TailMarginClassifier().fit(X, y).score(X, y) > 0.75


def test_smote_beside_a_category_is_still_noticed():
    X, y = clouds([300, 20], 0, 2, columns=5)
    frame = pd.DataFrame(X).add_prefix("x").assign(region=np.random.default_rng(0).choice(["n", "s"], 320))
    with pytest.warns(UserWarning, match="SMOTE"):
        tm.TailMarginClassifier().fit(*SMOTENC(["region"], random_state=0).fit_resample(frame, y))


@pytest.mark.parametrize("searched", [False, True])
def test_one_against_one_scores_are_refused_however_they_are_wrapped(searched):
    def wrapped(shape):
        pipeline = make_pipeline(StandardScaler(), SVC(decision_function_shape=shape))
        return tm.TunedOffsetClassifier(GridSearchCV(pipeline, {"svc__C": [1]}, cv=2) if searched else pipeline)

    X, y = load_wine(return_X_y=True)
    with pytest.raises(tm.InputError, match='decision_function_shape="ovr"'):
        wrapped("ovo").fit(X, y)
    assert wrapped("ovr").fit(X, y).score(X, y) > 0.95


@pytest.mark.parametrize(
    "values", [np.arange(200) % 5, pd.date_range("2024-01-01", periods=200)], ids=["number", "date"]
)
@pytest.mark.parametrize("filled", [0, 1])
def test_a_column_that_is_blank_in_one_class_is_a_leak(values, filled):
    rng = np.random.default_rng(0)
    y = rng.permutation(np.repeat([0, 1], [160, 40]))
    frame = pd.DataFrame({"size": rng.normal(size=200), "cancelled": pd.Series(values).where(y == filled)})
    with pytest.warns(UserWarning, match="'cancelled', which only recodes the label") as seen:
        tm.TailMarginClassifier().fit(frame, y)
    assert len(seen) == 1


def test_noise_with_many_values_is_no_leak_for_a_very_rare_class():
    rng = np.random.default_rng(0)
    y = rng.permutation(np.repeat([0, 1], [795, 5]))
    frame = pd.DataFrame({"amount": rng.integers(200, size=800), "size": rng.normal(size=800) + 2 * y})
    with warnings.catch_warnings(action="error"):
        tm.TailMarginClassifier().fit(frame, y)
