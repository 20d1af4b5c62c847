"""Several texts, and texts or images beside other columns, in the commands, the estimator and train.py."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import clouds, job, printed_json, printed_rows
from PIL import Image

import tailmargin as tm
from tailmargin.auto.options import FitOptions
from tailmargin.auto.weighting import Part, choose_shares
from tailmargin.cli import main
from tailmargin.examples.labelled import Examples
from tailmargin.geometry.scaling import Scaling

TUNED = ["loss.tuning=auto"]
BOTH_TEXTS = ["--text", "subject", "--text", "body"]


def tickets(seed, rows=160):
    """Each of the subject, the body and the tier tells one class from the fourth. `note` and `age` tell nothing."""
    rng = np.random.default_rng(seed)
    y = rng.choice(["refund", "login", "outage", "other"], rows, p=[0.2, 0.15, 0.15, 0.5])

    def texts(marked):
        return [" ".join("".join(rng.choice(list("abc" if on else "xyz"), 4)) for _ in range(5)) for on in marked]

    columns = {
        "subject": texts(y == "refund"),
        "body": texts(y == "login"),
        "note": texts(rng.random(rows) < 0.5),
        "tier": np.where(y == "outage", "gold", "basic"),
        "age": rng.normal(40, 9, rows).round(),
    }
    return pd.DataFrame(columns | {"queue": y})


TRAIN, NEW = tickets(0), tickets(1)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRAIN.to_csv("train.csv", index=False)
    NEW.to_csv("new.csv", index=False)


def fit(encoder, *options):
    main(["fit", "train.csv", "--label", "queue", "--encoder", str(encoder), "--out", "model", *options])
    return tm.load("model")


def balanced_error(model, columns=None):
    return (model.predict(NEW[columns or NEW.columns]) != NEW.queue).groupby(NEW.queue).mean().mean()


def test_each_part_that_carries_signal_lowers_the_error(capsys, tiny_bert):
    subject = balanced_error(fit(tiny_bert, "--text", "subject"))
    texts = balanced_error(fit(tiny_bert, *BOTH_TEXTS))
    assert "Only the text in 'subject', 'body' is used" in capsys.readouterr().err
    everything = balanced_error(fit(tiny_bert, *BOTH_TEXTS, "--with-columns", "--ignore", "note"))
    columns = balanced_error(tm.TailMarginClassifier().fit(TRAIN[["tier", "age"]], TRAIN.queue), ["tier", "age"])
    assert min(subject, columns) > 0.4 > texts > 0.15
    assert everything < 0.02


@pytest.mark.parametrize(
    ("options", "shares", "alone"),
    [
        ("--text subject --with-columns --ignore body note tier", "subject 100%, other columns not used", "subject"),
        (
            "--text note --with-columns --ignore subject body age --kind tier=category",
            "note not used, other columns 100%",
            "tier",
        ),
    ],
)
def test_a_part_that_is_noise_is_left_out(capsys, tiny_bert, options, shares, alone):
    signalled = "refund" if alone == "subject" else "outage"
    TRAIN.assign(queue=TRAIN.queue == signalled).to_csv("train.csv", index=False)
    model = fit(tiny_bert, *options.split())
    assert f"Weighted by held-out scores: {shares}." in " ".join(capsys.readouterr().out.split())
    assert (model.predict(NEW[[alone]]) == (NEW.queue == signalled).astype(str)).all()


def test_luck_does_not_put_noise_in_the_place_of_a_weak_text():
    first_shares = []
    for seed in range(12):
        text, y = clouds([100, 10], seed, signal=0.3, columns=10)
        noise = np.random.default_rng(seed + 100).normal(size=(len(y), 3))
        parts = [Part.of_embedding(text, "auto"), Part.of(noise, Scaling.standard(noise), is_table=True)]
        first_shares.append(choose_shares(parts, Examples.of(None, y, [0, 1]), None, FitOptions(), print)[0])
    # Noise has the lower held-out cost in five of these draws, and beats chance in about one draw of fifty.
    assert first_shares.count(0) <= 1


def test_a_column_that_matters_only_together_with_the_text_is_used(tiny_bert):
    def swapped_for_the_young(frame):
        return frame.assign(young=frame.age < 40, queue=(frame.queue == "refund") ^ (frame.age < 40))

    train, new = (swapped_for_the_young(frame) for frame in (TRAIN, NEW))
    estimator = tm.TailMarginClassifier(encoder=tiny_bert, with_columns=True)
    estimator.fit(train[["subject", "young"]], train.queue)
    assert estimator.score(new[["subject", "young"]], new.queue) > 0.97


def test_the_command_the_estimator_and_train_py_give_one_model(tmp_path, capsys, tiny_bert):
    expected = fit(tiny_bert, *BOTH_TEXTS, "--with-columns", "--ignore", "note").predict_proba(NEW)
    printed = printed_rows(capsys, "predict", "model", "new.csv", "--probabilities")
    assert np.array(printed[1:])[:, 1:].astype(float) == pytest.approx(expected, abs=1e-6)
    assert printed_json(capsys, "evaluate", "model", "new.csv")["measured"]["balanced_error"] < 0.02

    X, X_new = (frame.drop(columns=["note", "queue"]) for frame in (TRAIN, NEW))
    estimator = tm.TailMarginClassifier(encoder=tiny_bert, with_columns=True).fit(X, TRAIN.queue)
    assert list(estimator.settings_["shares"]) == ["subject", "body", "other columns"]
    assert estimator.predict_proba(pl.from_pandas(X_new)) == pytest.approx(expected, abs=1e-4)

    results = job(tmp_path / "run", *table(), "encoder=hf", f"encoder.model={tiny_bert}", "solver=exact", *TUNED)
    tm.load("run").save("of the run")
    assert tm.load("of the run").predict_proba(NEW) == pytest.approx(expected, abs=1e-4)
    assert results["test"]["balanced_error"] == pytest.approx(balanced_error(tm.load("run")))


def table(with_columns=True):
    files = ["dataset=table", "dataset.path=train.csv", "dataset.test_path=new.csv", "dataset.label=queue"]
    return [*files, "dataset.text=[subject,body]", "dataset.ignore=[note]", f"dataset.with_columns={with_columns}"]


@pytest.mark.parametrize(
    "options", ["solver=exact loss=ma", pytest.param("solver=gd loss=ma_la loss.tuning=auto", marks=pytest.mark.slow)]
)
def test_a_run_with_any_solver_stores_the_model_that_it_tested(tmp_path, capsys, tiny_bert, options):
    results = job(tmp_path / "run", *table(), "encoder=hf", f"encoder.model={tiny_bert}", *options.split())
    assert results["test"]["balanced_error"] == pytest.approx(balanced_error(tm.load("run")))
    assert results["test"]["balanced_error"] < 0.05
    assert printed_json(capsys, "evaluate", "run")["test"] == results["test"]


def test_a_network_is_fine_tuned_on_the_texts_joined(tmp_path, tiny_bert):
    network = ["backbone=hf", f"backbone.model={tiny_bert}", "trainer.max_epochs=2"]
    results = job(tmp_path / "run", *table(with_columns=False), *network)
    model = tm.load("run")
    assert results["test"]["balanced_error"] == pytest.approx(balanced_error(model))
    for column in ("subject", "body"):
        assert not np.allclose(model.decision_function(NEW.assign(**{column: "a"})), model.decision_function(NEW))
    assert "Leave out dataset.with_columns" in job(tmp_path / "other", *table(), *network, succeeds=False)


def test_advise_and_audit_take_the_same_options(capsys, tiny_bert):
    wrong = TRAIN.index[TRAIN.queue == "outage"][0]
    TRAIN.assign(queue=TRAIN.queue.mask(TRAIN.index == wrong, "other")).to_csv("train.csv", index=False)
    options = ["train.csv", "--label", "queue", "--encoder", tiny_bert, *BOTH_TEXTS, "--with-columns"]
    options += ["--ignore", "note"]
    advice = printed_json(capsys, "advise", *options, "--budget", 10)
    assert sum(advice["counts"]) == len(TRAIN) and sum(advice["budget"]["more"]) == 10
    main(["audit", *map(str, options), "--out", "audit.csv"])
    assert pd.read_csv("audit.csv").row[0] == wrong + 2


def test_a_missing_column_is_named(tiny_bert):
    model = fit(tiny_bert, *BOTH_TEXTS, "--with-columns", "--ignore", "note")
    NEW.drop(columns="tier").to_csv("new.csv", index=False)
    with pytest.raises(SystemExit, match="no column 'tier'"):
        main(["predict", "model", "new.csv"])
    with pytest.raises(tm.InputError, match="Give it a data frame with 'subject', 'body', 'tier', 'age'"):
        model.predict(["abc"])


def test_images_beside_other_columns(tmp_path, capsys, tiny_dino):
    rng = np.random.default_rng(0)
    for name, frame in (("train", TRAIN), ("new", NEW)):
        frame = frame[frame.queue != "login"].head(60)
        paths = [f"{name}{row}.png" for row in frame.index]
        for path, queue in zip(paths, frame.queue):
            colour = (200, 40, 40) if queue == "refund" else (40, 40, 200)
            Image.fromarray((colour + rng.normal(0, 8, (16, 16, 3))).astype(np.uint8)).save(path)
        frame[["tier", "queue"]].assign(photo=paths).to_csv(f"{name}.csv", index=False)
    fit(tiny_dino, "--image", "photo", "--with-columns")
    new = pd.read_csv("new.csv")
    assert printed_rows(capsys, "predict", "model", "new.csv")[1:] == new[["photo", "queue"]].to_numpy().tolist()

    (tmp_path / new.photo[3]).write_bytes(b"")
    with pytest.raises(SystemExit, match="Skipped 1 of 60 images"):
        main(["predict", "model", "new.csv"])
    assert capsys.readouterr().out.splitlines()[1:] == (new.photo + "," + new.queue).drop(3).tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--with-columns", "Name a column with --text"),
        ("--text subject --image body", "reads texts or images"),
        ("--text subject --kind subject=category", "given a kind, and also named with --text"),
        ("--image body", "row 2, column 'body': .* is not a file, nor are 159 more"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(SystemExit, match=message):
        main(["fit", "train.csv", "--label", "queue", "--out", "model", *options.split()])
