"""The estimators on tables as people have them, and on data that could mislead their estimates."""

import csv
import pickle

import numpy as np
import pandas as pd
import pytest
from imblearn.over_sampling import SMOTE, RandomOverSampler
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.tree import ExtraTreeClassifier

import tailmargin as tm
from tailmargin.auto.trees import grow_forest
from tailmargin.cli import main


def blobs(counts, seed, dim=10, signal=2.0):
    y = np.repeat(range(len(counts)), counts)
    return np.random.default_rng(seed).normal(size=(len(y), dim)) + signal * np.eye(dim)[y], y


def class_errors(model, X, y):
    return np.bincount(y, model.predict(X) != y) / np.bincount(y)


def people(seed, counts=(150, 50, 20)):
    """Class 1 shows in a category, and class 2 in a gap."""
    rng, y = np.random.default_rng(seed), np.random.default_rng(seed).permutation(np.repeat(range(3), counts))
    columns = {
        "patient": [f"P{seed}-{row}" for row in range(len(y))],
        "ward": np.where(y == 1, "East wing", rng.choice(["North", "South"], len(y))),
        "doors": rng.choice(["2", "4", "more"], len(y)),
        "income": np.where(y == 2, np.nan, rng.lognormal(8, 1, len(y)).round(2)),
        "smoker": rng.random(len(y)) < 0.3,
        "seen": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 300, len(y)), "D"),
        "note": [f"came in for the {row} time this year" for row in range(len(y))],
    }
    return pd.DataFrame(columns), y


def test_a_frame_with_every_kind_of_column(tmp_path):
    (X, y), (X_test, y_test) = people(0), people(1)
    with pytest.warns(UserWarning, match=r"Left out 'patient' \(identifier\); 'note' \(free text\)"):
        model = pickle.loads(pickle.dumps(tm.TailMarginClassifier().fit(X, y)))
    model.save(tmp_path / "model")
    assert [column.kind for column in tm.load(tmp_path / "model").reader.columns.used] == [
        "category",
        "category",
        "number",
        "boolean",
        "date",
    ]
    assert class_errors(model, X_test, y_test).max() < 0.05
    X_test.loc[:2, "ward"] = "West"
    with pytest.warns(UserWarning, match="3 cells of column 'ward' hold a category"):
        model.predict(X_test)
    X["income"] = X["income"].astype(object)
    X.loc[7, "income"] = "twelve"
    with pytest.raises(tm.InputError, match="row 7, column 'income': 'twelve'"):
        model.fit(X, y)


@pytest.mark.filterwarnings("ignore:Left out")
def test_the_commands_give_the_estimators_answers_a_part_at_a_time(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tailmargin.tables.files.rows.PART_ROWS", 40)
    (X, y), (X_test, _) = people(0), people(1)
    pd.concat([X.assign(kind=y.astype(str)), X[:2]]).to_csv("train.csv.gz", index=False, date_format="%d/%m/%Y")
    X_test.set_index("patient").to_parquet("new.parquet")
    main(["fit", "train.csv.gz", "--label", "kind", "--out", "model"])
    printed = capsys.readouterr()
    assert (
        "Categories: ward, doors" in printed.out
        and "With gaps: income" in printed.out
        and "Skipped 2 rows" in printed.err
    )
    main(["predict", "model", "new.parquet", "--probabilities", "--keep", "patient"])
    header, *rows = csv.reader(capsys.readouterr().out.splitlines())
    assert header == ["patient", "kind", "p(0)", "p(1)", "p(2)"] and [row[0] for row in rows] == list(X_test["patient"])
    expected = tm.TailMarginClassifier().fit(X, y).predict_proba(X_test)
    assert np.array(rows)[:, 2:].astype(float) == pytest.approx(expected, abs=1e-6)


def test_a_workbook_is_read_from_the_sheet_that_has_the_label(tmp_path, capsys):
    X, y = blobs([20, 8], 0, 3)
    with pd.ExcelWriter(tmp_path / "book.xlsx", engine="openpyxl") as writer:
        pd.DataFrame({"column": ["kind", "a"], "meaning": ["the class", "a size"]}).to_excel(
            writer, sheet_name="Read me", index=False
        )
        for name, rows in (("old", 22), ("data", 28)):
            pd.DataFrame(X, columns=list("abc")).assign(kind=y)[:rows].to_excel(writer, sheet_name=name, index=False)
        writer.sheets["old"].sheet_state = "hidden"
    main(["fit", str(tmp_path / "book.xlsx"), "--label", "kind", "--out", str(tmp_path / "model")])
    assert "28 rows of 3 features" in capsys.readouterr().out


def test_a_row_number_is_left_out():
    X, y = blobs([200, 20], 0)
    for ids in (np.arange(220), np.r_[range(200), range(20)]):
        with pytest.warns(UserWarning, match="Left out 'x10'"):
            model = tm.TailMarginClassifier().fit(np.column_stack([X, ids]), y)
        assert model.decision_function(np.column_stack([X, -ids])) == pytest.approx(
            tm.TailMarginClassifier().fit(X, y).decision_function(X)
        )


def test_repeated_rows_do_no_harm_and_interpolated_ones_are_pointed_out():
    X, y = blobs([200, 15], 0, signal=1.4)
    plain, repeated = (
        tm.TailMarginClassifier().fit(*data) for data in ((X, y), RandomOverSampler(random_state=0).fit_resample(X, y))
    )
    assert repeated.estimated_errors_.class_error == pytest.approx(plain.estimated_errors_.class_error, abs=0.02)
    with pytest.warns(UserWarning, match="185 rows labelled 1 lie on lines"):
        tm.TailMarginClassifier().fit(*SMOTE(random_state=0).fit_resample(X, y))


@pytest.mark.parametrize("columns", [59, 60, 200])
def test_mixed_units_have_no_cliff(columns):
    units = np.r_[[0.01] * 10, [20] * (columns - 10)]
    (X, y), (X_test, y_test) = (blobs(counts, seed, columns, 4) for seed, counts in enumerate(([200, 20], [300, 300])))
    assert class_errors(tm.TailMarginClassifier().fit(X * units, y), X_test * units, y_test).max() < 0.15


@pytest.mark.parametrize(
    "model",
    [tm.TailMarginClassifier(scale=True), tm.TunedOffsetClassifier(HistGradientBoostingClassifier(max_iter=30))],
)
def test_groups_stop_one_patients_rows_vouching_for_each_other(model):
    patients, y = blobs([40, 15], 0, signal=0)
    groups = np.repeat(range(55), 6)
    X = patients[groups] + 0.1 * np.random.default_rng(0).normal(size=(330, 10))
    leaky, honest = (
        model.fit(X, y[groups], groups=given).estimated_errors_.balanced_error for given in (range(330), groups)
    )
    assert leaky < 0.15 and honest > 0.35


def test_probabilities_are_calibrated_for_balanced_classes_and_agree_with_predict():
    model, (X, y) = tm.TailMarginClassifier().fit(*blobs([400, 100, 30], 0)), blobs([2000] * 3, 1)
    chances = model.predict_proba(X)
    misses = np.bincount((chances.max(axis=1) * 10).astype(int), chances.max(axis=1) - (chances.argmax(axis=1) == y))
    assert (chances.argmax(axis=1) == model.predict(X)).all() and np.abs(misses).sum() / len(y) < 0.05


def test_a_hopeless_class_is_named_and_the_others_are_served():
    def sample(counts, seed):
        X, y = blobs(counts, seed, signal=3.5)
        X[y == 3] += 3.5 * (np.eye(10)[np.arange(counts[3]) % 3] - np.eye(10)[3])
        return X, y

    with pytest.warns(UserWarning, match="tells 3 from the other classes"):
        default = tm.TailMarginClassifier().fit(*sample([200, 200, 200, 90], 0))
    minimax = tm.TailMarginClassifier(objective="minimax").fit(*sample([200, 200, 200, 90], 0))
    ours, pure = (class_errors(model, *sample([600] * 4, 1)) for model in (default, minimax))
    assert ours[:3].mean() < pure[:3].mean() - 0.15 and pure.max() < ours.max()


def test_offsets_help_boosted_trees_and_estimate_their_errors():
    (X, y), test = blobs([500, 100, 20], 0), blobs([1000] * 3, 1)
    trees = HistGradientBoostingClassifier(max_iter=40, class_weight="balanced")
    tuned = tm.TunedOffsetClassifier(trees).fit(X, y)
    errors = class_errors(tuned, *test)
    assert errors.max() < 0.8 * class_errors(trees.fit(X, y), *test).max()
    assert tuned.estimated_errors_.class_error == pytest.approx(errors, abs=0.12)


def test_the_stored_forest_scores_as_scikit_learns_trees_do(monkeypatch):
    grown, fit = [], ExtraTreeClassifier.fit
    monkeypatch.setattr(ExtraTreeClassifier, "fit", lambda self, *a, **k: grown.append(self) or fit(self, *a, **k))
    trees, X = grow_forest(*blobs([60, 20, 5], 0), None, 0)[0], blobs([30] * 3, 1)[0]
    assert trees(X) == pytest.approx(
        np.log(np.mean([tree.predict_proba(X) for tree in grown], axis=0) + 0.05), abs=1e-5
    )
