"""Training rows in a test set: they are counted and set apart, and the model gives none away."""

import numpy as np
import pandas as pd
import pytest
from helpers import job, load, patients, printed_json, tickets

import tailmargin as tm
from tailmargin.cli import main
from tailmargin.exceptions import Notes
from tailmargin.launch.python import evaluate
from tailmargin.tables.dialect import Dialect

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def measured(counts, seed):
    frame = patients(counts, seed)
    return frame.assign(weight=np.random.default_rng(seed).normal(70, 9, len(frame)))


def answers(rows, seed, questions):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.choice(["agree", "disagree"], (rows, questions))).add_prefix("q")
    return frame.assign(outcome=np.where((frame.q0 == "agree") & (rng.random(rows) < 0.6), "rare", "common"))


def fit(train, **options):
    model = tm.TailMarginClassifier(**options).fit(train.drop(columns="outcome"), train.outcome)
    model.save("model")


def evaluated(capsys, *frames, model="model"):
    pd.concat(frames).to_csv("test.csv", index=False)
    return printed_json(capsys, "evaluate", model, "test.csv")


def passing(frame):
    model = tm.load("model")
    (rows,) = model.score_blocks(frame, Notes(), Dialect())
    return model.training_rows.passes(model.training_rows.keys_of(rows.features, model.reader, model.scorer))


def test_a_default_model_measures_only_new_rows(capsys):
    train, new = measured([150, 60, 30], 0), measured([200, 200, 200], 1)
    fit(train)
    alone = evaluated(capsys, new)
    assert alone["training_rows"]["count"] == 0 and alone["counts"] == [200] * 3

    # Training rows get a wrong label here, so that any which stayed would show in the errors.
    mixed = evaluated(capsys, new, train.assign(outcome=np.where(train.outcome == "home", "ward", "home")))
    assert mixed["training_rows"]["count"] == pytest.approx(240, abs=25) and sum(mixed["counts"]) > 500
    assert mixed["measured"]["class_error"] == pytest.approx(alone["measured"]["class_error"], abs=0.04)

    in_single_precision = train.astype(dict.fromkeys(["income", "age", "weight"], "float32"))
    whole = evaluated(capsys, in_single_precision)
    assert whole["training_rows"]["count"] == 240 and whole["measured"]["accuracy"] is None
    main(["evaluate", "model", "test.csv"])
    assert capsys.readouterr().out.startswith("All 240 examples are training rows")


def test_a_model_that_keeps_its_examples_is_exact_and_still_knows_them_once_they_are_taken_out(capsys):
    train, new = measured([150, 60, 30], 0), measured([50, 50, 50], 1)
    train.loc[:2, "ward"] = "Annex"
    fit(train, keep_examples=True)
    mixed = evaluated(capsys, train[:25], new)
    assert mixed["training_rows"]["count"] == 25 and mixed["measured"] == evaluated(capsys, new)["measured"]
    tm.load("model").save("shared")
    assert evaluated(capsys, train, model="shared")["counts"] == [0, 0, 0]


def test_texts(capsys, tiny_bert):
    train = tickets([30, 12, 8])
    train.to_csv("train.csv", index=False)
    main(["fit", "train.csv", "--label", "topic", "--text", "body", "--encoder", str(tiny_bert), "--out", "model"])
    assert evaluated(capsys, train[::-2])["training_rows"]["count"] == 25
    assert evaluated(capsys, tickets([30, 12, 8], seed=1))["counts"] == [30, 12, 8]


@pytest.mark.parametrize("keep", [False, True])
@pytest.mark.parametrize("questions", [4, 9, 12, 14])
def test_rows_that_coincide_by_chance_are_not_set_apart(capsys, questions, keep):
    fit(answers(200, 0, questions), keep_examples=keep, tuning="theory")
    assert sum(evaluated(capsys, answers(2000, 1, questions))["counts"]) == 2000


def test_one_new_row_that_is_repeated_raises_no_alarm(capsys):
    fit(measured([150, 60, 30], 0), tuning="theory")
    new = measured([40, 40, 40], 1)
    assert evaluated(capsys, new, *[new[passing(new)][:1]] * 50)["training_rows"]["count"] == 0


def test_the_filter_says_nothing_of_a_category_and_little_of_membership():
    train, new = measured([300, 120, 60], 0), measured([400, 400, 400], 1)
    fit(train, tuning="theory")
    assert all(passing(train.assign(ward=ward)).all() for ward in ("North", "South", "East"))
    assert passing(new).mean() == pytest.approx(1 / 8, abs=0.03)


def test_a_table_of_categories_has_its_training_rows_counted_and_its_cells_stay_hard_to_guess(capsys):
    train = answers(600, 0, 25)
    fit(train, tuning="theory")
    found = evaluated(capsys, train, answers(600, 1, 25))["training_rows"]
    assert found["count"] == pytest.approx(600, abs=130) and found["set_apart"] == 0
    right, wrong = passing(train), passing(train.assign(q5=np.where(train.q5 == "agree", "disagree", "agree")))
    assert 0.5 + (right.mean() - wrong.mean()) / 2 == pytest.approx(0.65, abs=0.03)


def test_a_run_sets_apart_the_training_rows_in_its_test_table(tmp_path):
    train, new = measured([60, 30, 15], 0), measured([20, 20, 20], 1)
    train.to_csv("train.csv", index=False)
    new.to_csv("new.csv", index=False)
    pd.concat([train[:40], new]).to_csv("mixed.csv", index=False)
    table = ["dataset=table", "dataset.path=train.csv", "dataset.label=outcome", "solver=exact", "backbone=rbf"]
    with pytest.warns(UserWarning, match="40 test examples repeat a training example, so they are set apart"):
        mixed = job(tmp_path / "mixed", *table, "dataset.test_path=mixed.csv")
    assert mixed["test"] == job(tmp_path / "new", *table, "dataset.test_path=new.csv")["test"]
    assert evaluate(tmp_path / "mixed")["test"] == load(tmp_path / "mixed/results.json")["test"]
