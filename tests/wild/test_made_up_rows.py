"""Rows that SMOTE made up are found, and are no evidence."""

import numpy as np
import pandas as pd
import pytest
from imblearn.over_sampling import ADASYN, SMOTE, BorderlineSMOTE
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_breast_cancer, load_digits, load_iris, load_wine
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import scale

import tailmargin as tm
from tailmargin.cli import main
from tailmargin.flaws.interpolation import find_parents


def oversampled(sampler=SMOTE, columns=8):
    """Rows of three classes with the two small ones filled up, shuffled, their labels, and a mask of the real ones."""
    rng = np.random.default_rng(0)
    y = np.repeat(range(3), [200, 40, 14])
    X, labels = sampler(random_state=0).fit_resample(rng.normal(size=(254, columns)) + np.eye(columns)[y], y)
    order = rng.permutation(len(labels))
    return X[order], labels[order], order < len(y)


@pytest.mark.parametrize("sampler", [SMOTE, ADASYN, BorderlineSMOTE])
@pytest.mark.parametrize(
    "form",
    [np.asarray, np.float32, lambda X: X.round(4), sparse.csr_array],
    ids=["exact", "single", "rounded", "sparse"],
)
def test_the_rows_that_were_made_up_are_found(sampler, form):
    X, y, is_real = oversampled(sampler)
    parents = find_parents(form(X), y)
    is_kept = parents == np.arange(len(y))
    # A row that rounding has put beside its end may stay in its place.
    assert is_kept.sum() == is_real.sum() and cdist(X[is_real], X[is_kept]).min(axis=1).max() < 1e-3
    assert is_kept[parents].all() and (y[parents] == y).all()


def test_real_rows_stay_even_on_grids_and_lines():
    rng = np.random.default_rng(0)
    sets = [load(return_X_y=True) for load in (load_iris, load_wine, load_digits, load_breast_cancer)]
    sets += [(scale(X), y) for X, y in sets]
    y = np.repeat([0, 1], [400, 300])
    price, count = rng.lognormal(3, 1, 700), rng.integers(1, 6, 700)
    angle = np.linspace(0, 6, 700)
    in_one_class = np.where(y[:, None], np.outer(price, [1, 2, 3]), rng.lognormal(3, 1, (700, 3)))
    tables = [
        rng.integers(30, size=(700, 3)),
        rng.normal(size=(700, 2)).round(3),
        np.column_stack([price, count, price * count, 0.2 * price * count]),
        np.column_stack([np.sin(angle), np.cos(angle), np.sin(2 * angle)]).round(3),
        in_one_class,
        sparse.csr_array(rng.random((700, 3)) * (rng.random((700, 3)) < 0.4)),
    ]
    assert all(find_parents(X, labels) is None for X, labels in [*sets, *((X, y) for X in tables)])


@pytest.mark.parametrize("rows", [13, 15, 20, 30])
def test_small_classes_of_coarse_grey_images_keep_their_rows(rows):
    X, y = load_digits(return_X_y=True)
    X = np.repeat(np.minimum(16 * X, 255) / 255, 3, axis=1).astype(np.float32)
    for seed in range(15):
        rng = np.random.default_rng(seed)
        drawn = np.concatenate([rng.permutation(np.flatnonzero(y == digit))[:rows] for digit in range(10)])
        assert find_parents(X[drawn], y[drawn]) is None


@pytest.mark.parametrize(
    "model",
    [
        tm.TailMarginClassifier(),
        tm.TailMarginClassifier(tuning="theory"),
        tm.TunedOffsetClassifier(KNeighborsClassifier()),
    ],
)
def test_the_model_is_that_of_the_real_rows(model):
    X, y, is_real = oversampled()
    new = np.random.default_rng(1).normal(size=(500, 8))
    expected, labels = model.fit(X[is_real], y[is_real]).estimated_errors_, model.predict(new)
    with pytest.warns(UserWarning, match="346 rows labelled 1, 2 lie on lines") as said:
        found = model.fit(X, y).estimated_errors_
    assert len(said) == 1 and found.counts.tolist() == [200, 40, 14]
    assert found.interval == pytest.approx(expected.interval, abs=0.05) and np.mean(model.predict(new) == labels) > 0.9


@pytest.mark.filterwarnings("ignore:.*lie on lines")
def test_the_record_and_the_audit_point_to_the_right_rows(tmp_path):
    X, y, is_real = oversampled()
    wrong = np.flatnonzero(y == 0)[-1]
    X[wrong] = 2 * np.eye(8)[1]  # further out, a cell of so weak a column may count as an average one
    pd.DataFrame(X.round(5)).add_prefix("x").assign(kind=y).to_csv(tmp_path / "t.csv", index=False)
    main(["fit", str(tmp_path / "t.csv"), "--label", "kind", "--out", str(tmp_path / "m"), "--keep-examples"])
    assert tm.load(tmp_path / "m").held_out_.rows.tolist() == np.flatnonzero(is_real).tolist()
    audit = tm.audit_labels(X, y)
    assert len(audit) == len(y) and audit["suggested"][wrong] == 1
