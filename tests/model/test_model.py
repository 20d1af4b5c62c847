"""One model from the estimator, `tailmargin fit` and `train.py`, and its file."""

import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from helpers import job, load, patients, printed_rows, tickets
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.exceptions import NotFittedError

import tailmargin as tm
from tailmargin.cli import main

TRAIN = patients([60, 25, 12])
NEW = patients([15, 15, 15], seed=1)
X, Y = TRAIN.drop(columns="outcome"), TRAIN.outcome
TABLE_RUN = ["dataset=table", "dataset.path=train.csv", "dataset.test_path=new.csv", "loss.tuning=auto"]


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def estimator():
    return tm.TailMarginClassifier().fit(X, Y)


def by_class(model, rows):
    return pd.DataFrame(model.predict_proba(rows), columns=list(map(str, model.classes_))).sort_index(axis=1)


@pytest.mark.parametrize("classes", [["home", "ward", "transfer"], [2, 10, 9]], ids=["words", "numbers"])
def test_the_three_entry_points_give_one_model(tmp_path, classes):
    """Numbers sort differently as text, and train.py sorts its rows by class. Neither may change the model."""
    train, new = patients([60, 25, 12], 0, classes), patients([15, 15, 15], 1, classes)
    train = pd.concat([train, train[:9]])
    train.to_csv("train.csv", index=False)
    new.to_csv("new.csv", index=False)
    rows = new.drop(columns="outcome")
    estimator = tm.TailMarginClassifier().fit(train.drop(columns="outcome"), train.outcome)
    main(["fit", "train.csv", "--label", "outcome", "--out", "model"])
    results = job(tmp_path / "run", *TABLE_RUN, "dataset.label=outcome")

    assert estimator.settings_["trees"] == results["auto"]["trees"] > 0
    tm.load("run").save("of the run")
    for model in (tm.load("model"), tm.load("of the run")):
        pd.testing.assert_frame_equal(by_class(model, rows), by_class(estimator, rows), atol=1e-9, rtol=0)
        assert model.predict(rows).tolist() == estimator.predict(rows).astype(str).tolist()
        expected = dict(zip(model.classes_, model.estimated_errors_.class_error))
        assert expected == pytest.approx(
            dict(zip(map(str, estimator.classes_), estimator.estimated_errors_.class_error))
        )
    errors = (tm.load("run").predict(rows) != new.outcome.astype(str)).groupby(new.outcome).mean()
    assert results["test"]["class_error"] == pytest.approx(errors.tolist()) and 0 < errors.mean() < 0.4


def test_fit_and_train_py_give_one_model_of_texts(tmp_path, tiny_bert):
    new = tickets([5, 5, 5], seed=1)
    tickets([30, 12, 5]).sample(frac=1, random_state=0).to_csv("train.csv", index=False)
    new.to_csv("new.csv", index=False)
    main(["fit", "train.csv", "--label", "topic", "--text", "body", "--encoder", str(tiny_bert), "--out", "model"])
    job(tmp_path / "run", *TABLE_RUN, "dataset.label=topic", "dataset.text=body", f"+encoder.model={tiny_bert}")
    expected = tm.load("model").predict_proba(new)
    tm.load("run").save("of the run")
    for inputs in (new, new.body, new.body.tolist(), new.body.to_numpy()):
        assert tm.load("of the run").predict_proba(inputs) == pytest.approx(expected, abs=1e-6)
    model = tm.load("model")
    assert model.predict(new.body[14]).tolist() == ["дом"] and model.predict([None, ""]).shape == (2,)


def test_solver_keys_that_a_tuned_table_ignores_are_pointed_out(tmp_path):
    TRAIN.to_csv("train.csv", index=False)
    NEW.to_csv("new.csv", index=False)
    with pytest.warns(UserWarning, match="solver.tol has no effect"):
        job(tmp_path / "run", *TABLE_RUN, "dataset.label=outcome", "solver.tol=1e-8")


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.integers(0, 10**6),
    st.sampled_from(["rbf", "linear", "precomputed"]),
    st.sampled_from([np.asarray, sparse.csr_array]),
    st.sampled_from([[3, 1, 20], [True, False], ["b", "é", "a b"], np.array(["x", "y"], dtype=object), [2.0, -1.0]]),
)
def test_a_saved_model_is_the_estimator(seed, kernel, form, classes):
    rng = np.random.default_rng(seed)
    labels = np.repeat(range(len(classes)), [20, 8, 3][: len(classes)])
    rows = rng.normal(size=(len(labels), 6)) + 2 * np.eye(6)[labels]
    rows = rows @ rows.T if kernel == "precomputed" else form(rows)
    estimator = tm.TailMarginClassifier(kernel=kernel).fit(rows, np.asarray(classes)[labels])
    estimator.save("folder/model")
    for model in (tm.load("folder/model"), pickle.loads(pickle.dumps(estimator))):
        assert model.classes_.tolist() == estimator.classes_.tolist()
        assert model.predict(rows).tolist() == estimator.predict(rows).tolist()
        assert model.predict_proba(rows) == pytest.approx(estimator.predict_proba(rows), abs=1e-12)
        assert model.estimated_errors_.to_dict() == estimator.estimated_errors_.to_dict()
        assert model.settings_ == estimator.settings_


def test_the_commands_open_what_the_estimator_saved(estimator, capsys):
    estimator.save("model")
    NEW[NEW.columns[::-1]].to_csv("new.csv", index=False)
    header, *rows = printed_rows(capsys, "predict", "model", "new.csv")
    assert header == ["outcome"] and [row[0] for row in rows] == estimator.predict(NEW[X.columns]).tolist()


def test_a_loaded_model_matches_columns_by_name_or_else_by_position(estimator):
    estimator.save("model")
    model, expected = tm.load("model"), estimator.predict_proba(NEW[X.columns])
    assert model.predict_proba(NEW[NEW.columns[::-1]]) == pytest.approx(expected)
    with pytest.warns(UserWarning, match="taken as ward, income, age"):
        assert model.predict_proba(NEW[X.columns].to_numpy()) == pytest.approx(expected)


def test_the_record_holds_scores_from_models_that_did_not_see_each_row():
    rng = np.random.default_rng(0)
    y = rng.permutation(np.repeat(["2", "10", "9"], [20, 12, 6]))
    rows = rng.normal(size=(len(y), 300)) + 3 * np.eye(300)[y.astype(int)]
    tm.TailMarginClassifier("ce", "theory", "linear", np.inf, 0.0, scale=False, keep_examples=True).fit(rows, y).save(
        "model"
    )
    model = tm.load("model")
    record, labels, K = model.held_out_, np.unique(y, return_inverse=True)[1], rows @ rows.T
    assert (model.classes_[record.labels] == y[record.rows]).all()
    refitted = []
    for row in record.rows:
        kept = np.arange(len(y)) != row
        refitted.append(K[row, kept] @ tm.solve_margin(K[kept][:, kept], labels[kept]).coef)
    # The record also gives back what each row's class lost by its absence.
    own = np.arange(len(y)), record.labels
    assert record.scores == pytest.approx(np.array(refitted), abs=0.06)
    assert 0 < np.mean(record.scores[own] - np.array(refitted)[own]) < 0.03


@pytest.mark.filterwarnings("ignore:Skipped")
def test_the_record_leads_back_to_the_rows_of_the_source(tmp_path):
    """The file has a title, rows with no label and copies, and the run also keeps some rows for testing."""
    # The first row has a gap, which leaves so few values that its repeat might be chance.
    frame = pd.concat([TRAIN[1:10], TRAIN], ignore_index=True)
    frame.loc[[20, 21], "outcome"] = None
    lines = ["Patients", *frame.to_csv(index=False).splitlines()]
    (tmp_path / "train.csv").write_text("\n".join(lines))
    tm.TailMarginClassifier(keep_examples=True).fit(frame.drop(columns="outcome"), frame.outcome).save("saved")
    main(["fit", "train.csv", "--label", "outcome", "--out", "fitted", "--keep-examples"])
    for tuning in ("auto", "theory"):
        job(tmp_path / tuning, *TABLE_RUN[:2], "dataset.label=outcome", f"loss.tuning={tuning}")
    for name in ("saved", "fitted", "auto", "theory"):
        model = tm.load(name)
        record = model.held_out_
        assert model.classes_[record.labels].tolist() == frame.outcome[record.rows].tolist()
        assert record.places.tolist() == (record.rows + (0 if name == "saved" else 3)).tolist()
        assert record.scores.shape == (len(record.rows), 3) and len(record.rows) > 70
    assert set(tm.load("fitted").held_out_.rows) == set(range(len(frame))) - {20, 21, *range(10, 19)}


def test_a_large_record_keeps_the_small_classes_whole(monkeypatch):
    monkeypatch.setattr("tailmargin.held_out.record._MOST_SCORES", 3 * 52)
    tm.TailMarginClassifier().fit(X, Y).save("model")
    model = tm.load("model")
    assert dict(zip(model.classes_, np.bincount(model.held_out_.labels))) == {"home": 20, "transfer": 12, "ward": 20}


def test_a_tables_model_needs_no_torch(estimator):
    estimator.save("model")
    NEW.to_csv("new.csv", index=False)
    code = "import sys, pandas, tailmargin as tm; tm.load('model').predict(pandas.read_csv('new.csv')); "
    code += "print(*{name.split('.')[0] for name in sys.modules})"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "tailmargin" in loaded and not loaded & {"torch", "transformers", "hydra", "pytorch_lightning"}


def test_a_file_with_any_array_missing_or_cut_is_damaged(estimator):
    estimator.save("model")
    arrays = dict(np.load("model", allow_pickle=False))
    for name, array in arrays.items():
        damaged = [{key: each for key, each in arrays.items() if key != name}]
        if array.ndim:
            damaged.append({**arrays, name: array[1:]})
        for content in damaged:
            np.savez("damaged.npz", **content)
            with pytest.raises(tm.InputError, match=r"damaged\.npz is damaged"):
                tm.load("damaged.npz")


def test_what_is_not_a_model_is_named_for_what_it_is(tmp_path, estimator):
    estimator.save("model")
    content = (tmp_path / "model").read_bytes()
    (tmp_path / "cut").write_bytes(content[: len(content) // 2])
    (tmp_path / "flipped").write_bytes(content[:5000] + bytes([content[5000] ^ 1]) + content[5001:])
    (tmp_path / "empty").touch()
    (tmp_path / "pickled").write_bytes(pickle.dumps(estimator))
    np.savez("later.npz", **{**np.load("model"), "format_version": 6})
    np.savez("data.npz", X=np.eye(3))
    with zipfile.ZipFile("archive.zip", "w") as archive:
        archive.writestr("notes.txt", "text")
    TRAIN.to_csv("train.csv")
    job(tmp_path / "sweep/run", "dataset=digits", "backbone.rho=0", succeeds=False)
    for name, message in {
        "gone": "no file or folder gone",
        "cut": "truncated",
        "flipped": "damaged",
        "empty": "truncated",
        "archive.zip": "not an .npz file",
        "pickled": "is a pickle",
        "later.npz": "format version 6, and this release reads up to 5. Upgrade",
        "data.npz": "not written by tailmargin",
        "train.csv": "looks like a table. Give a model's file.* the model comes first",
        "sweep": "not a run",
        "sweep/run": "did not finish",
    }.items():
        with pytest.raises(tm.InputError, match=message):
            tm.load(name)
    with pytest.raises(tm.InputError, match=r"without an encoder\. Leave out encoder="):
        tm.load("model", encoder="somewhere")
    with pytest.raises(tm.InputError, match="is a folder"):
        estimator.save("sweep")
    with pytest.raises(NotFittedError):
        tm.TailMarginClassifier().save("unfitted")


def test_a_run_from_a_later_release_is_refused(tmp_path):
    job(tmp_path / "run", "solver=exact")
    np.savez("run/model.npz", **{**np.load("run/model.npz"), "format_version": 6})
    assert load(tmp_path / "run/run.json")["state"] == "finished"
    with pytest.raises(tm.InputError, match="Upgrade"):
        tm.load("run")
