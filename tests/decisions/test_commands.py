"""Requirements, and the measures of a ranking, on the command line."""

from pathlib import Path

import numpy as np
import pytest
from helpers import patients, printed_json, printed_rows
from sklearn.metrics import average_precision_score, precision_score, roc_auc_score

import tailmargin as tm
from tailmargin.cli import main
from tailmargin.report import ranking

FIT = ["fit", "train.csv", "--label", "outcome", "--out", "model"]


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    patients([300, 80, 40]).to_csv("train.csv", index=False)
    patients([900, 400, 300], seed=1).to_csv("test.csv", index=False)


def test_a_requirement_goes_from_fit_to_predict_and_evaluate(capsys):
    main([*FIT, "--max-error", "transfer=10%", "--confidence", "0.8", "--cost", "ward=3"])
    assert "With 80% confidence, the error is at most 0.1 for 'transfer'." in capsys.readouterr().out
    test, model = patients([900, 400, 300], seed=1), tm.load("model")
    for flags, expected in [
        ([], model.with_max_errors({"transfer": 0.1}, 0.8).with_costs({"ward": 3})),
        (["--confidence", "95%"], model.with_max_errors({"transfer": 0.1}, 0.95)),
        (["--max-error", "none", "--cost", "none"], model.with_max_errors(None).with_costs(None)),
        (["--priors", "0.2,0.2,0.6"], model.with_priors([0.2, 0.2, 0.6])),
    ]:
        assert [row[0] for row in printed_rows(capsys, "predict", "model", "test.csv", *flags)[1:]] == [
            *expected.predict(test)
        ]

    measured = printed_json(capsys, "evaluate", "model", "test.csv")["measured"]
    labels, truth = model.predict(test), test["outcome"]
    assert measured["precision"] == pytest.approx(precision_score(truth, labels, average=None))
    assert measured["cost"] == pytest.approx(((labels != truth) * np.where(truth == "ward", 3, 1)).mean())
    for k, probabilities in enumerate(model.predict_proba(test).T):
        is_member = truth == model.classes_[k]
        assert measured["average_precision"][k] == pytest.approx(average_precision_score(is_member, probabilities))
        assert measured["roc_auc"][k] == pytest.approx(roc_auc_score(is_member, probabilities))
    assert not Path("outputs").exists()

    main(["evaluate", "model", "test.csv"])
    assert "The bound for 'transfer' is 0.1, and its error is within it." in capsys.readouterr().out
    assert all(Path(name).read_bytes()[1:4] == b"PNG" for name in ("model.png", "outputs/evaluation/model.png"))
    for flags, shares in [([], "equally common classes"), (["--priors", "training"], "home 71.4%, transfer 9.52%")]:
        main(["predict", "model", "test.csv", "--probabilities", *flags])
        assert shares in capsys.readouterr().err


def test_a_picture_never_replaces_another_file_or_stops_a_fit(capsys):
    Path("model.png").write_text("mine")
    with pytest.raises(SystemExit, match="--force"):
        main([*FIT, "--plot", "model.png"])
    main(FIT)
    assert "There is no picture" in capsys.readouterr().err
    assert Path("model.png").read_text() == "mine" and tm.load("model")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--max-error transfer=0.01", "takes 230. Ask --max-error for 0.056 or more, or add 190 more"),
        ("--max-error 0.1", "CLASS=SHARE"),
        ("--max-error ward=0.1 --max-error ward=0.2", "twice"),
        ("--cost wrad=5", "--cost names 'wrad'"),
        ("--confidence 0.9", "Give a bound too"),
        ("--priors 0.5,0.5", "--priors has 2 shares"),
        ("--plot curve.pdf", ".png"),
    ],
)
def test_a_wrong_requirement_is_refused_before_the_fit(monkeypatch, flags, message):
    monkeypatch.setattr("tailmargin.commands.fit.fit_model", None)
    with pytest.raises(SystemExit, match=message):
        main([*FIT, *flags.split()])


def test_a_large_test_set_is_sampled_and_keeps_its_rare_class(monkeypatch):
    monkeypatch.setattr(ranking, "_MOST_PROBABILITIES", 20_000)
    rng = np.random.default_rng(0)
    labels = np.sort(rng.random(100_000) < 0.01)[::-1].astype(int)
    second = 1 / (1 + np.exp(-rng.normal(2 * labels)))
    rankings = ranking.Rankings(2)
    for rows in np.split(np.arange(len(labels)), 50):
        rankings.add(labels[rows], np.c_[1 - second[rows], second[rows]], np.zeros(len(rows), dtype=bool))
    kept, areas = rankings.of_class(1), rankings.areas()
    assert len(kept.weights) <= 10_000 and kept.is_member.sum() == labels.sum()
    assert areas["roc_auc"][1] == pytest.approx(roc_auc_score(labels, second), abs=0.005)
    assert areas["average_precision"][1] == pytest.approx(average_precision_score(labels, second), abs=0.03)
