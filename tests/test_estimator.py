import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from sklearn.datasets import load_digits, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import parametrize_with_checks

import tailmargin as tm
from tailmargin import TailMarginClassifier


def long_tailed_digits(seed):
    X, y = load_digits(return_X_y=True)
    rng = np.random.default_rng(seed)
    counts = rng.permutation([100, 70, 50, 35, 25, 18, 12, 9, 6, 4])
    train = np.concatenate([rng.permutation(np.flatnonzero(y == k))[:count] for k, count in enumerate(counts)])
    return X[train], y[train], np.delete(X, train, axis=0), np.delete(y, train)


@parametrize_with_checks(
    [
        TailMarginClassifier(),
        TailMarginClassifier(tuning="theory", kernel="linear"),
        tm.TunedOffsetClassifier(LogisticRegression()),
    ]
)
def test_scikit_learn_conformance(estimator, check):
    check(estimator)


def test_it_beats_a_balanced_svc_and_knows_its_errors():
    ours, theirs, misses, covered = [], [], [], []
    for seed in range(5):
        X, y, X_test, y_test = long_tailed_digits(seed)
        model = TailMarginClassifier().fit(X, y)
        errors = np.bincount(y_test, model.predict(X_test) != y_test) / np.bincount(y_test)
        low, high = model.estimated_errors_.interval.T
        assert tm.worst_class_error(model, X_test, y_test) == pytest.approx(-errors.max())
        ours.append(errors.max())
        theirs.append(-tm.worst_class_error(SVC(class_weight="balanced").fit(X, y), X_test, y_test))
        misses.append(np.abs(model.estimated_errors_.class_error - errors))
        covered.append((low <= errors) & (errors <= high))
    assert np.mean(ours) < 0.7 * np.mean(theirs) and np.mean(misses) < 0.06 and np.mean(covered) > 0.85


@pytest.mark.parametrize("method", ["ce", "ma", "cdt", "la", "ma_la"])
def test_a_fixed_rule_is_the_margin_solution(method):
    X, y, X_test, _ = long_tailed_digits(0)
    model = TailMarginClassifier(method, "standard", "linear", 2.0, 0.5, gamma=0.5, tau=0.1, scale=False).fit(X, y)
    adjustment = tm.tune(tm.Mixture(np.bincount(y), 1.0), method, rule="standard", gamma=0.5, tau=0.1)
    fit = tm.solve_margin(X @ X.T, y, adjustment, 2.0, 0.5)
    assert model.decision_function(X_test) == pytest.approx(
        X_test @ X.T @ fit.coef + fit.bias - adjustment.offsets, abs=1e-6
    )


def test_a_precomputed_kernel_gives_the_same_model():
    X, y, X_test, _ = long_tailed_digits(1)
    K, K_test = (rbf_kernel(rows, X, gamma=1 / 1800) for rows in (X, X_test))
    given = TailMarginClassifier(kernel="precomputed").fit(K, y).decision_function(K_test)
    exact = TailMarginClassifier(width=30, keep_examples=True).fit(X, y)
    assert given == pytest.approx(exact.decision_function(X_test), abs=1e-3)
    assert cross_val_score(TailMarginClassifier(kernel="precomputed"), K, y, cv=3).mean() > 0.85


def test_data_frames_text_labels_pipelines_and_grid_search():
    X, y = load_wine(return_X_y=True, as_frame=True)
    y = y.map({0: "None", 1: "01", 2: "é"})
    grid = {"tailmarginclassifier__kernel": ["rbf", "linear"]}
    search = GridSearchCV(
        make_pipeline(StandardScaler(), TailMarginClassifier()), grid, scoring=tm.worst_class_error, cv=3
    )
    assert -0.15 < search.fit(X, y).best_score_ <= 0 and set(search.predict(X)) == set(y)
    model = TailMarginClassifier().fit(X, y)
    assert model.settings_["standardised"] and model.score(X, y) > 0.95
    with pytest.raises(ValueError, match="feature names"):
        model.predict(pd.DataFrame(X.to_numpy(), columns=list("abcdefghijklm")))


@pytest.mark.filterwarnings("error", "ignore:Stray labels")
@pytest.mark.parametrize("kernel", ["rbf", "linear"])
@pytest.mark.parametrize("counts", [[30, 10, 1], [30, 1], [1, 1], [2, 2], [20, 5]], ids=str)
def test_awkward_training_sets_fit(kernel, counts):
    y = np.repeat(range(len(counts)), counts)
    X = np.column_stack([np.random.default_rng(0).normal(size=(len(y), 3)) + 12 * np.eye(3)[y], np.full(len(y), 0.1)])
    model = TailMarginClassifier(kernel=kernel, scale=False).fit(X, y)
    errors = model.estimated_errors_
    assert set(model.predict(X)) == set(y) and model.score(X, y) > 0.8
    assert ((errors.interval[:, 0] <= errors.class_error) & (errors.class_error <= errors.interval[:, 1])).all()
    assert (errors.interval[np.array(counts) == 1] == [0, 1]).all()
    for rows, labels in ((np.vstack([X, X[:1]]), np.append(y, 1)), (np.ones_like(X), y)):
        assert np.isfinite(TailMarginClassifier(kernel=kernel).fit(rows, labels).decision_function(X)).all()


@pytest.mark.parametrize(
    ("options", "rows", "classes", "named"),
    [
        ({}, 10, 1, "only one class"),
        ({}, 30_003, 10_001, "10,000 at most"),
        ({"rank": "some"}, 10, 2, "rank"),
        ({"method": "mb"}, 10, 2, "method"),
        ({"rho": 0}, 10, 2, "rho"),
        ({"ridge": -1}, 10, 2, "ridge"),
        ({"gamma": 0.5}, 10, 2, "chooses gamma"),
        ({"kernel": "precomputed"}, 10, 2, "square"),
        ({"ridge": 0, "kernel": "linear"}, 10, 2, "Set ridge"),
    ],
)
def test_bad_input_is_named(options, rows, classes, named):
    with pytest.raises(tm.InputError, match=named):
        TailMarginClassifier(**options).fit(np.arange(rows)[:, None], np.arange(rows) % classes)


def test_a_failed_fit_leaves_the_earlier_one():
    X, y = load_wine(return_X_y=True, as_frame=True)
    model = TailMarginClassifier().fit(X, y)
    before = model.predict(X)
    with pytest.raises(tm.InputError, match="one class"):
        model.fit(np.eye(3), [0, 0, 0])
    assert list(model.feature_names_in_) == list(X) and (model.predict(X) == before).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "data", "printed"),
    [("peers", "haberman", "over that of the best peer"), ("forecasts", "digits", "plan/random")],
)
def test_the_measuring_scripts(tmp_path, script, data, printed):
    arguments = ["--data", data, "--seeds", "100", "101", "--jobs", "1", "--out", tmp_path]
    output = subprocess.check_output(
        [sys.executable, "-m", "measurements.main", script, *arguments], cwd=ROOT / "scripts", text=True
    )
    assert printed in output and len(list(tmp_path.glob("*.json"))) >= 2
