"""`tailmargin evaluate MODEL SOURCE`, against scikit-learn's metrics."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import job, patients, printed_json, printed_rows
from scipy import sparse
from scipy.stats import binomtest
from sklearn.metrics import accuracy_score, confusion_matrix, recall_score

import tailmargin as tm
from tailmargin.cli import main

TRAIN = patients([60, 25, 12], classes=[0, 1, 2])
NEW = patients([40, 40, 40], seed=1, classes=[0, 1, 2])


@pytest.fixture(scope="module")
def estimator():
    return tm.TailMarginClassifier().fit(TRAIN.drop(columns="outcome"), TRAIN.outcome)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch, estimator):
    monkeypatch.chdir(tmp_path)
    estimator.save("model")
    NEW.to_csv("new.csv", index=False)


def test_measured_errors_stand_beside_the_expected_ones(capsys, monkeypatch, estimator):
    monkeypatch.setattr("tailmargin.tables.files.rows.PART_ROWS", 20)
    predicted = estimator.predict(NEW.drop(columns="outcome"))
    errors, tally = 1 - recall_score(NEW.outcome, predicted, average=None), confusion_matrix(NEW.outcome, predicted)
    answer = printed_json(capsys, "evaluate", "model", "new.csv")
    measured = answer["measured"]
    assert measured["class_error"] == pytest.approx(errors) and errors.min() > 0
    assert (measured["worst_class_error"], measured["balanced_error"]) == pytest.approx((errors.max(), errors.mean()))
    assert measured["accuracy"] == pytest.approx(accuracy_score(NEW.outcome, predicted))
    assert measured["interval"][0] == pytest.approx(binomtest(40 - tally[0, 0], 40).proportion_ci(0.9, "wilson"))
    assert answer["expected"] == estimator.estimated_errors_.to_dict() and answer["counts"] == [40] * 3
    mistakes = {(str(y), str(k)): count for (y, k), count in np.ndenumerate(tally) if y != k and count}
    assert {(each["class"], each["predicted"]): each["count"] for each in answer["confusions"]} == mistakes
    assert [each["count"] for each in answer["confusions"]] == sorted(mistakes.values(), reverse=True)

    main(["evaluate", "model", "new.csv"])
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert (lines[2][:3], lines[2][6]) == (
        ["0", "40", f"{errors[0]:.3f}"],
        f"{answer['expected']['class_error'][0]:.3f}",
    )
    assert ["The", "commonest", "confusions:"] in lines


def test_labels_that_are_missing_unknown_or_written_as_decimals(capsys):
    frame = NEW[NEW.outcome < 2].rename(columns={"outcome": "truth"}).astype({"truth": float})
    expected = printed_json(capsys, "evaluate", "model", "new.csv")["measured"]["class_error"][:2]
    pd.concat([frame, frame[:3].assign(truth=7.5), frame[:2].assign(truth=None)]).to_csv("odd.csv", index=False)
    main(["evaluate", "model", "--label", "truth", "odd.csv"])
    printed = capsys.readouterr()
    assert "Skipped 2 rows" in printed.err and "the 3 of unknown classes: '7.5'" in printed.out
    assert ["unknown", "classes", "3", "1.000"] in [line.split() for line in printed.out.splitlines()]
    answer = printed_json(capsys, "evaluate", "model", "odd.csv", "--label", "truth")
    assert answer["measured"]["class_error"] == [*expected, None]
    assert answer["measured"]["balanced_error"] == pytest.approx(np.mean(expected))
    assert answer["measured"]["accuracy"] == pytest.approx((80 - 40 * sum(expected)) / 83)
    assert (answer["unknown_classes"], answer["unlabelled"]) == ({"7.5": 3}, 2)


def test_an_npz_file_is_scored_on_its_test_arrays(capsys):
    y = np.repeat([0, 1], [20, 6])
    X = np.random.default_rng(0).normal(size=(26, 3)) + 9 * y[:, None]
    np.savez("both.npz", X_train=X, y_train=y, X_test=X + 0.1, y_test=1 - y, class_names=["no", "yes"])
    main(["fit", "both.npz", "--out", "model"])
    answer = printed_json(capsys, "evaluate", "model", "both.npz")
    assert (answer["class_names"], answer["counts"], answer["measured"]["accuracy"]) == (["no", "yes"], [6, 20], 0)


def test_a_released_file_is_measured_and_says_that_it_expects_nothing(capsys):
    samples = Path(__file__).parents[1] / "formats/v3"
    main(["evaluate", f"{samples}/image.model", f"{samples}/photos", "--encoder", f"{samples}/dino"])
    printed = capsys.readouterr().out
    assert "on 12 examples" in printed and "holds no expected errors" in printed


def test_a_run_with_no_source_is_scored_on_its_own_test_set(tmp_path, capsys):
    results = job(tmp_path / "run", "solver=exact")
    assert printed_json(capsys, "evaluate", "run") == printed_json(capsys, "evaluate", "run/model.npz") == results
    Path("model").rename("run/other")
    with pytest.raises(SystemExit, match="run/other has no test set of its own"):
        main(["evaluate", "run/other"])


def test_a_run_whose_data_is_gone_asks_for_a_source(tmp_path, capsys):
    TRAIN.to_csv("train.csv", index=False)
    job(tmp_path / "run", "dataset=table", "dataset.path=train.csv", "dataset.label=outcome", "solver=exact")
    Path("train.csv").unlink()
    with pytest.raises(SystemExit, match=r"needs the data that it was trained on, unless .* SOURCE\. There is no file"):
        main(["evaluate", "run"])
    assert printed_json(capsys, "evaluate", "run", "new.csv")["counts"] == [40] * 3


def test_both_commands_write_a_whole_float_label_as_an_integer(capsys):
    tm.TailMarginClassifier().fit(TRAIN.drop(columns="outcome"), TRAIN.outcome - 1.0).save("model")
    header, *rows = printed_rows(capsys, "predict", "model", "new.csv", "--probabilities")
    assert header == ["outcome", "p(-1)", "p(0)", "p(1)"]
    assert {row[0] for row in rows} == {"-1", "0", "1"}
    assert printed_json(capsys, "evaluate", "model", "new.csv")["class_names"] == ["-1", "0", "1"]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_model_of_unnamed_columns_says_what_to_call_them(capsys, form):
    y = np.repeat([0, 1], [20, 6])
    X = np.random.default_rng(0).normal(size=(26, 2)) + 9 * y[:, None]
    tm.TailMarginClassifier().fit(form(X), y).save("model")
    pd.DataFrame(X, columns=["a", "b"]).assign(label=y).to_csv("named.csv", index=False)
    with pytest.raises(SystemExit, match="without names, so call them x0, x1"):
        main(["evaluate", "model", "named.csv"])
    pd.DataFrame(X + 0.1, columns=["x0", "x1"]).assign(label=y).to_csv("named.csv", index=False)
    assert printed_json(capsys, "evaluate", "model", "named.csv")["measured"]["accuracy"] == 1


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("model", "no test set of its own"),
        ("model new.csv --label truth", "no column 'truth'. Name its column of classes with --label"),
        ("model new.csv --label outcom", "no column 'outcom'.* Its columns include 'outcome'"),
        ("model new.csv --label ward", "has labels such as '.*', and the model's classes are '0', '1', '2'"),
        ("model gone.csv", "no file gone.csv"),
        ("gone", "no file or folder"),
        ("new.csv model", "model comes first"),
        (". new.csv", "not a run.* model comes first"),
        (". --label outcome", "--label needs a SOURCE"),
    ],
)
def test_mistakes_are_named(line, message):
    with pytest.raises(SystemExit, match=message):
        main(["evaluate", *line.split()])
