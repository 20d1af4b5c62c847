"""A loaded model among scikit-learn's tools, and rows as a service gets them."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import clouds, patients, tickets
from sklearn.base import is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.feature_extraction import DictVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import tailmargin as tm
from tailmargin import InputError

TEST = patients([60, 30, 30], seed=1)
X, y = TEST.drop(columns="outcome"), TEST["outcome"]
RECORDS = json.loads(X[X.columns[::-1]].assign(unknown="extra").to_json(orient="records"))


def fitted_on_patients(estimator):
    train = patients([200, 60, 40])
    return estimator.fit(train.drop(columns="outcome"), train["outcome"])


@pytest.fixture(scope="module")
def fitted():
    return fitted_on_patients(tm.TailMarginClassifier())


@pytest.fixture(scope="module")
def loaded(fitted, tmp_path_factory):
    fitted.save(path := tmp_path_factory.mktemp("model") / "model")
    return tm.load(path)


def test_a_loaded_model_is_a_fitted_classifier(fitted, loaded):
    assert is_classifier(loaded) and loaded.n_features_in_ == 3 and list(loaded.feature_names_in_) == list(X)
    for scoring in (None, "roc_auc_ovr"):
        ours, theirs = (
            permutation_importance(each, X, y, scoring=scoring, n_repeats=2, random_state=0)
            for each in (loaded, fitted)
        )
        assert np.array_equal(ours.importances, theirs.importances) and ours.importances_mean.min() > 0
    assert np.array_equal(FrozenEstimator(loaded).fit(X, y).predict(X), fitted.predict(X))
    assert CalibratedClassifierCV(FrozenEstimator(loaded)).fit(X, y).score(X, y) > 0.7
    with pytest.raises(InputError, match="FrozenEstimator"):
        loaded.fit(X, y)


def test_the_score_knows_a_number_among_labels_that_are_text(tmp_path):
    rows, labels = clouds([40, 20], 0, 5, columns=3)
    tm.TailMarginClassifier().fit(rows, labels.astype(str)).save(tmp_path / "model")
    assert tm.load(tmp_path / "model").score(rows, labels) == 1


@pytest.mark.slow
def test_shap_explains_a_loaded_model(tmp_path):
    import shap

    rows, labels = clouds([80, 30], 0, 3, columns=4)
    rows = pd.DataFrame(rows, columns=list("abcd"))
    tm.TailMarginClassifier().fit(rows, labels).save(tmp_path / "model")
    model = tm.load(tmp_path / "model")
    with pytest.warns(UserWarning, match="no column names"):
        values = shap.KernelExplainer(model.predict_proba, rows[:20]).shap_values(rows[-1:], silent=True)
    assert values[0, :, 1].sum() == pytest.approx(model(rows[-1:])[0, 1] - model(rows[:20])[:, 1].mean())
    assert np.abs(values[0, :, 1]).argmax() < 2 and list(model.feature_names_in_) == list("abcd")


def test_dicts_are_rows_whatever_the_order_of_their_keys(fitted, loaded):
    prepare = make_column_transformer(
        (OneHotEncoder(), ["ward"]), remainder=make_pipeline(SimpleImputer(), StandardScaler())
    )
    wrapped = fitted_on_patients(tm.TunedOffsetClassifier(make_pipeline(prepare, LogisticRegression())))
    gap = int(X["income"].isna().argmax())
    for model in (fitted, loaded, wrapped):
        expected = model.predict_proba(X)
        assert model.predict_proba(RECORDS) == pytest.approx(expected)
        for columns in (X.to_dict("list"), X.to_dict("series"), X.to_dict(), json.loads(X.to_json())):
            assert model.predict_proba(columns) == pytest.approx(expected)
        assert model.predict_proba(RECORDS[gap]) == pytest.approx(expected[[gap]])
        assert model.novelty(RECORDS) == pytest.approx(model.novelty(X))
        assert model.held_out_.scores.shape == (300, 3)
        with pytest.raises(InputError, match="'age'"):
            model.predict({"ward": "East", "income": 1.0})
        with pytest.raises(InputError, match="Item 1 of the rows"):
            model.predict([RECORDS[0], None])


def test_a_wrapped_classifier_of_dicts_is_given_them_as_they_are():
    records = [{"a": first, "b": second} for first, second in clouds([40, 20], 0, 5, columns=2)[0]]
    wrapped = tm.TunedOffsetClassifier(make_pipeline(DictVectorizer(), LogisticRegression()))
    assert wrapped.fit(records, [0] * 40 + [1] * 20).predict(records[-2:]).tolist() == [1, 1]


def test_a_lone_embedding_in_a_dict_is_one_row():
    rows, labels = clouds([40, 20], 0, 5, columns=12)
    model = tm.TailMarginClassifier().fit(pd.DataFrame({"vector": list(rows)}), labels)
    assert model.predict({"vector": rows[-1].tolist()}).tolist() == [1]


def test_transform_gives_the_encoded_columns(fitted, loaded):
    features = fitted.transform(X)
    assert np.array_equal(features, loaded.transform(RECORDS)) and features.shape == (120, 6)
    assert (features[:, :3].sum(axis=1) == 1).all() and np.array_equal(features[:, 4], X["income"].isna())
    assert np.array_equal(features[:, 5], X["age"])


def test_transform_gives_the_embeddings_of_texts(tiny_bert):
    from sentence_transformers import SentenceTransformer

    frame = tickets([12, 8, 6])
    model = tm.TailMarginClassifier(encoder=tiny_bert).fit(frame["body"], frame["topic"])
    expected = SentenceTransformer(str(tiny_bert)).encode(["abc de"])
    assert model.transform({"body": "abc de"}) == pytest.approx(expected, abs=1e-5)
