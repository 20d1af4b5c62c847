"""What the release of format 1 stored opens, and predicts as it did."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from helpers import job, load, train
from sklearn.datasets import load_wine

import tailmargin as tm
from tailmargin.cli import main
from tailmargin.datasets.named import load_digits
from tailmargin.launch.python import evaluate
from tailmargin.report.runs import find_runs


@pytest.fixture
def folder():
    return Path(__file__).with_name("v1")


def test_a_stored_run_opens_and_scores_the_same(folder):
    assert evaluate(folder / "run")["test"] == load(folder / "run/results.json")["test"]
    assert [len(found) for found in find_runs(folder / "run")] == [1, 0]


def test_a_stored_model_predicts_the_same(folder, capsys):
    main(["predict", str(folder / "table.model"), str(folder / "table.csv")])
    assert capsys.readouterr().out == (folder / "predicted.csv").read_text()


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_pickled_estimator_and_a_fixed_tuning_score_the_same(folder, tmp_path):
    (X, y), stored = load_wine(return_X_y=True), np.load(folder / "estimator-scores.npz")
    model = pickle.loads((folder / "estimator.pickle").read_bytes())
    model.set_params(keep_examples=True).save(tmp_path / "model")
    for each in (model, tm.load(tmp_path / "model")):
        assert each.decision_function(X) == pytest.approx(stored["auto"])
        assert each.estimated_errors_.interval.tolist() == model.estimated_errors_.interval.tolist()
    fixed = tm.TailMarginClassifier(tuning="theory", keep_examples=True).fit(X[::4], y[::4])
    # A new fit bounds the values that lie far beyond its examples'.
    within = ((X[::4].min(axis=0) <= X) & (X[::4].max(axis=0) >= X)).all(axis=1)
    assert within.sum() > 90 and fixed.decision_function(X[within]) == pytest.approx(stored["fixed"][within], abs=1e-6)


@pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")
@pytest.mark.slow
def test_a_stored_sweep_continues(folder, tmp_path):
    """Its jobs are the commands below. The two that use `ma` with descent and `cdt` were killed."""
    shutil.copytree(folder / "sweep", tmp_path / "sweep")
    shutil.copy(folder / "weights.safetensors", tmp_path)
    for path in tmp_path.glob("sweep/*/r*.json"):  # a config names files by absolute path
        path.write_text(path.read_text().replace("/data/v1", str(tmp_path)))
    finished = {path: path.read_bytes() for path in tmp_path.glob("sweep/*/results.json")}
    data = ["dataset=digits", "dataset.classes=[0,1,8]", "dataset.counts=[20,8,4]"]
    descent = ["solver=gd", "solver.tol=1e-12", "solver.steps_per_epoch=10", "trainer.max_epochs=20"]
    network = ["backbone=timm", "backbone.model=test_efficientnet", "backbone.weights=weights.safetensors"]
    network += ["backbone.size=32", "trainer.max_epochs=8"]
    printed = "".join(
        train(tmp_path, *data, *jobs, "logger=csv", "hydra.sweep.dir=sweep", "-m").stderr
        for jobs in (["loss=ma,la"], [*descent, "loss=weighted,ma"], [*network, "loss=ce,cdt"])
    )
    assert (printed.count("Skipping"), printed.count("resuming from")) == (4, 2)
    assert all(path.read_bytes() == content for path, content in finished.items())
    assert all(evaluate(path)["test"] == load(path)["test"] for path in finished)
    network = next(path.parent for path in finished if "loss=ce" in path.parent.name)
    test = load_digits().with_classes([0, 1, 8]).test
    wrong = tm.load(network).predict(test.inputs.items) != np.array(["0", "1", "8"])[test.labels]
    assert np.bincount(test.labels, wrong) / 50 == pytest.approx(load(network / "results.json")["test"]["class_error"])
    runs, left_out = find_runs(tmp_path / "sweep")
    (resumed,) = (run.results for run in runs if (run.settings["loss"], run.settings["solver"]) == ("ma", "gd"))
    assert resumed["test"] == job(tmp_path / "whole", *data, *descent)["test"] and (len(runs), left_out) == (6, [])
