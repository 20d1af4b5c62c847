"""`--priors`, `--coverage` and `--unknown`, and `tailmargin check`, against the Python interface."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, image_folder, job, patients, printed_json, printed_rows, tickets

import tailmargin as tm
from tailmargin.cli import main

CLASSES = ["a, b", "c=d", "e|f"]
TRAIN = patients([150, 50, 20], classes=CLASSES)
NEW = patients([90, 30, 12], seed=1, classes=CLASSES).drop(columns="outcome")
IN_MONTHS = NEW.assign(age=12 * NEW.age)


@pytest.fixture(scope="module")
def estimator():
    return tm.TailMarginClassifier().fit(TRAIN.drop(columns="outcome"), TRAIN.outcome)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch, estimator):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tailmargin.tables.files.rows.PART_ROWS", 30)
    estimator.save("model")
    for name, frame in {"train": TRAIN, "new": NEW, "months": IN_MONTHS, "few": NEW[:5]}.items():
        frame.to_csv(f"{name}.csv", index=False)


def predicted(capsys, *words):
    header, *rows = printed_rows(capsys, "predict", *words)
    return pd.DataFrame(rows, columns=header)


def shifted(capsys, *words):
    """What `check --json` prints before it exits with the code for a shift."""
    capsys.readouterr()
    with pytest.raises(SystemExit) as stopped:
        main(["check", *words, "--json"])
    assert stopped.value.code == 3
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("text", "priors"),
    [
        ("equal", None),
        ("training", "training"),
        ("0.2,0.3,.5", [0.2, 0.3, 0.5]),
        ("e|f=50%, a, b=2e-1,c=d=0.3", [0.2, 0.3, 0.5]),
    ],
)
def test_priors_overrule_those_that_a_model_was_saved_with(capsys, text, priors):
    saved = tm.load("model").with_priors([0.1, 0.1, 0.8])
    saved.save("model")
    assert predicted(capsys, "model", "new.csv").outcome.tolist() == saved.predict(NEW).tolist()
    expected = saved.with_priors(priors)
    frame = predicted(capsys, "model", "new.csv", "--priors", text, "--probabilities")
    assert frame.outcome.tolist() == expected.predict(NEW).tolist()
    assert frame.iloc[:, 1:].to_numpy(dtype=float) == pytest.approx(expected.predict_proba(NEW))
    test = patients([30, 30, 30], seed=5, classes=CLASSES)
    test.to_csv("test.csv", index=False)
    evaluation = printed_json(capsys, "evaluate", "model", "test.csv", "--priors", text)
    assert evaluation["expected"] == expected.estimated_errors_.to_dict()
    assert evaluation["measured"]["accuracy"] == np.mean(expected.predict(test) == test.outcome)


def test_a_set_lists_its_classes_with_the_likeliest_first(capsys, estimator):
    frame = predicted(capsys, "model", "new.csv", "--coverage", "0.95")
    written = np.array(["a, b", "c=d", r"e\|f"])
    order = np.argsort(-estimator.predict_proba(NEW), axis=1)
    members = np.take_along_axis(estimator.predict_set(NEW, 0.95), order, axis=1)
    assert frame["outcome set"].tolist() == ["|".join(written[each[kept]]) for each, kept in zip(order, members)]
    assert members.sum(axis=1).max() > 1


@pytest.mark.parametrize(("options", "most_novelty"), [([], 0.95), (["--lose", "0.3"], 0.7)])
def test_novel_rows_get_the_unknown_label(capsys, estimator, options, most_novelty):
    is_novel = estimator.novelty(NEW) > most_novelty
    labels = predicted(capsys, "model", "new.csv", "--unknown", "none of these", *options).outcome
    assert is_novel.any() and labels.tolist() == np.where(is_novel, "none of these", estimator.predict(NEW)).tolist()


def test_fit_says_how_long_the_sets_are(capsys):
    main(["fit", "train.csv", "--label", "outcome", "--out", "fitted"])
    said = float(capsys.readouterr().out.split("held-out examples average ")[1].split()[0])
    sizes = tm.load("fitted").predict_set(patients([500] * 3, seed=2)).sum(axis=1)
    assert said == pytest.approx(sizes.mean(), abs=0.15)


def test_check_reports_and_exits_for_a_scheduled_job(capsys, estimator):
    answer = printed_json(capsys, "check", "model", "new.csv")
    expected = estimator.check(NEW)
    assert (answer["shifted"], answer["rows"], answer["class_names"]) == (False, len(NEW), CLASSES)
    assert answer["class_shares"] == pytest.approx(expected.class_shares)
    assert answer["class_share_intervals"] == pytest.approx(expected.class_share_intervals)
    assert answer["expected_accuracy"] == pytest.approx(expected.expected_accuracy)
    main(["check", "model", "new.csv"])
    printed = capsys.readouterr().out
    assert printed.startswith("This batch is like the training data.\n")
    assert "{:.1%} to {:.1%}".format(*expected.class_share_intervals[0]) in printed

    answer = shifted(capsys, "model", "months.csv")
    assert answer["shifted"] and answer["expected_accuracy"] is None
    assert answer["moved_columns"] == {"age": pytest.approx(1, abs=0.02)}  # the last cut is the five oldest's mean


def test_predict_warns_once_of_a_plain_shift_and_still_answers(capsys, recwarn):
    assert len(predicted(capsys, "model", "new.csv")) == len(NEW) and not recwarn
    main(["predict", "model", "months.csv"])
    printed = capsys.readouterr()
    assert len(printed.out.splitlines()) == len(NEW) + 1
    assert len(printed.err.splitlines()) == 1 and "the column 'age' has moved" in printed.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("predict model new.csv --priors 0.5,0.5", "--priors has 2 shares, and there are 3 classes"),
        ("predict model new.csv --priors c=d=1", "--priors has no share for 'a, b'"),
        ("predict model new.csv --priors c=d=0.5,c=d=0.5", "names a class twice"),
        ("predict model new.csv --priors real", "--priors must be equal, training, or each class's share"),
        ("predict model new.csv --coverage 90", "--coverage must be a share between 0 and 1"),
        ("predict model new.csv --unknown none --lose 5", "--lose must be a share between 0 and 1"),
        ("predict model new.csv --lose 0.1", "Give that label too"),
        ("check model few.csv", "A batch of 5 is too small to judge"),
        ("evaluate model --priors training", "--priors needs a SOURCE"),
    ],
)
def test_mistakes_are_named_before_anything_is_written(capsys, words, message):
    with pytest.raises(SystemExit, match=message):
        main(words.split())
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    "words", ["check", "predict --priors training", "predict --coverage 0.9", "predict --unknown none"]
)
def test_a_released_model_says_to_fit_again(words):
    command, *options = words.split()
    samples = ROOT / "tests/formats/v1"
    with pytest.raises(SystemExit, match=r"holds no held-out scores.*Fit it again"):
        main([command, str(samples / "table.model"), str(samples / "table.csv"), *options])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "options",
    ["loss.tuning=auto", "loss=ce backbone.ridge=1", "backbone=linear solver=gd loss=focal trainer.max_epochs=1"],
)
def test_a_runs_folder_judges_new_rows(tmp_path, capsys, options):
    job(tmp_path / "run", "dataset=table", "dataset.path=train.csv", "dataset.label=outcome", *options.split())
    assert not printed_json(capsys, "check", "run", "new.csv")["shifted"]
    assert list(shifted(capsys, "run", "months.csv")["moved_columns"]) == ["age"]
    frame = predicted(capsys, "run", "months.csv", "--unknown", "none", "--coverage", "0.9", "--priors", "training")
    assert set(frame.outcome) == {"none"}
    assert np.mean(tm.load("run").novelty(NEW) > 0.95) < 0.1


def test_texts_of_an_unseen_topic_are_noticed(capsys, tiny_bert):
    tickets([200, 100, 0]).to_csv("tickets.csv", index=False)
    tickets([40, 20, 0], seed=1).to_csv("known.csv", index=False)
    mixed = tickets([40, 20, 40], seed=2)
    mixed.to_csv("mixed.csv", index=False)
    main(["fit", "tickets.csv", "--label", "topic", "--text", "body", "--encoder", str(tiny_bert), "--out", "texts"])
    assert not printed_json(capsys, "check", "texts", "known.csv")["shifted"]
    assert shifted(capsys, "texts", "mixed.csv")["moved_columns"] == {}
    is_unknown = predicted(capsys, "texts", "mixed.csv", "--unknown", "none").topic == "none"
    assert is_unknown[mixed.topic == "дом"].mean() > 0.5 > 0.15 > is_unknown[mixed.topic != "дом"].mean()


def test_images_of_an_unseen_class_are_noticed(tmp_path, capsys, tiny_dino):
    image_folder(tmp_path / "photos", {"a": 40, "b": 25, "c": 1}, {"a": 20, "b": 10, "c": 25})
    fit = ["fit", "photos/train", "--drop-label", "c", "--encoder", str(tiny_dino), "--out", "images"]
    main(fit)
    assert not printed_json(capsys, "check", "images", "photos/test/a")["shifted"]
    assert shifted(capsys, "images", "photos/test")["novel_share"] == pytest.approx(25 / 55, abs=0.15)
    frame = predicted(capsys, "images", "photos/test", "--unknown", "c")
    assert np.mean(frame.label == frame.file.str[0]) > 0.85
