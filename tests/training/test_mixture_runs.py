"""What a run on the mixture predicts in any dimension, and weight decay."""

import numpy as np
import pytest
import torch
from helpers import clouds, job, read_csv
from sklearn.linear_model import LogisticRegression

import tailmargin as tm
from tailmargin.report.write import write_report

pytestmark = pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")
SMALL = ["dataset.counts=[10,20,50]", "dataset.signals=0.8"]
SHORT = ["trainer.max_epochs=1", "solver.steps_per_epoch=30"]
DECAY = ["backbone.weight_decay=1e-2", "solver.tol=1e-12", "trainer.max_epochs=5"]


class Bumpy(torch.nn.Module):
    def forward(self, logits, labels):
        return torch.nn.functional.cross_entropy(logits, labels, reduction="none") + 1 + (40 * logits[:, 0]).cos()


class ByBatch(torch.nn.Module):
    def forward(self, logits, labels):
        return (
            torch.nn.functional.cross_entropy(logits, labels, reduction="none")
            * len(labels)
            / labels.bincount()[labels]
        )


def along(results, section):
    return np.array([point[section]["class_error"] for point in results["curve"]])


def test_both_theories_are_stored_logged_shown_and_reported(tmp_path, capsys):
    noisy = [*SMALL, "dataset.dim=200", "dataset.spectrum=0.5", "dataset.noise=[1.3,1,0.8]", "dataset.classes=[0,2]"]
    results = job(tmp_path / "run", *noisy, "solver=exact", "loss.tuning=optimal")
    mixture = tm.Mixture([10, 50], 0.8, 200, spectrum=0.5, noise=[1.3, 0.8])
    adjustment = tm.Adjustment(**results["adjustment"])
    assert np.ptp(results["theory"]["class_error"]) < 0.005 and results["theory"]["source"] == "full theory"
    (logged,) = read_csv(tmp_path / "run/metrics.csv")
    write_report(tmp_path)
    (reported,) = read_csv(tmp_path / "report/summary.csv")
    for section, theory in (("theory", "full"), ("paper", "paper")):
        expected = tm.predict_errors(mixture, adjustment, theory=theory)
        assert results[section]["class_error"] == pytest.approx(expected.class_error)
        for row in (logged, reported):
            assert float(row[f"{section}/worst_class_error"]) == pytest.approx(expected.worst_class_error, abs=1e-4)
    assert "predicted   paper" in capsys.readouterr().out


def test_overlap_and_the_best_ridge_are_named_before_training(tmp_path):
    with pytest.warns(UserWarning, match=r"80 such examples cannot be separated in 5 dimensions.* the best is \d"):
        job(tmp_path, *SMALL, "dataset.dim=5", "solver=exact", succeeds=False)


def test_an_rbf_kernel_is_predicted_by_other_training_sets(tmp_path, capsys):
    overrides = [*SMALL, "dataset.dim=60", "backbone=rbf", "backbone.width=1", "dataset.test_counts=500"]
    runs = [job(tmp_path / str(seed), *overrides, f"seed={seed}") for seed in range(12)]
    measured = np.mean([run["test"]["class_error"] for run in runs], axis=0)
    assert all(run["theory"] == runs[0]["theory"] for run in runs)
    assert runs[0]["theory"]["class_error"] == pytest.approx(measured, abs=0.05)
    assert "the mean of 24 simulated training sets" in capsys.readouterr().out


@pytest.mark.parametrize("overrides", [["loss=ma", "backbone.rho=1"], ["loss=ldam", "dataset.spectrum=1"]])
def test_in_low_dimension_the_curve_comes_from_simulated_sets(tmp_path, overrides):
    overrides = [*SMALL, *SHORT, "dataset.dim=80", *overrides]
    runs = [job(tmp_path / str(seed), *overrides, f"seed={seed}", f"solver.curve={not seed}") for seed in range(12)]
    measured = np.mean([along(run, "test") for run in runs], axis=0)
    papers = job(tmp_path / "paper", *overrides, "theory=paper")
    assert [run["solver"]["curve_source"] for run in (runs[0], papers)] == ["simulated training sets", "mixture"]
    ours, theirs = (np.abs(along(run, "theory") - measured).mean() for run in (runs[0], papers))
    assert ours < 0.03 and ours < theirs


def test_a_curve_from_simulated_sets_resumes_as_if_uninterrupted(tmp_path):
    overrides = [*SMALL, "dataset.dim=80", "solver.steps_per_epoch=10", "solver.tol=1e-12"]
    whole = job(tmp_path / "whole", *overrides, "trainer.max_epochs=2")
    job(tmp_path / "cut", *overrides, "trainer.max_epochs=1")
    resumed = job(tmp_path / "on", *overrides, "trainer.max_epochs=2", f"resume={tmp_path / 'cut'}")
    np.testing.assert_allclose(along(resumed, "theory"), along(whole, "theory"), atol=1e-9)


def test_weight_decay_ends_at_scikit_learns_logistic_regression(tmp_path):
    (X, y), (X_test, y_test) = (clouds([60, 25, 10], seed, 2.0, 20) for seed in (0, 1))
    np.savez(tmp_path / "data.npz", X_train=X, y_train=y, X_test=X_test, y_test=y_test)
    data = ["dataset=features", f"dataset.path={tmp_path}/data.npz", "dataset.standardise=false", "backbone=linear"]
    results = job(tmp_path / "run", *data, "solver=gd", "loss=ce", "backbone.rho=4", *DECAY)
    theirs = LogisticRegression(C=1 / (1e-2 * len(y)), fit_intercept=False, tol=1e-10).fit(np.c_[X, 0.5 + 0 * y], y)
    scorer = tm.load(tmp_path / "run").scorer
    assert scorer(X_test) == pytest.approx(theirs.decision_function(np.c_[X_test, 0.5 + 0 * y_test]), abs=1e-3)
    assert results["solver"]["converged"] and results["theory"]["source"] == "folds"


def test_the_curve_under_weight_decay_ends_at_its_predicted_limit(tmp_path):
    results = job(tmp_path, *SMALL, "dataset.dim=1e5", "loss=balanced_softmax", "backbone.rho=100", *DECAY)
    assert results["limit"]["source"] == "full theory" and results["solver"]["curve_source"] == "mixture"
    assert along(results, "theory")[-1] == pytest.approx(results["limit"]["class_error"], abs=0.005)


@pytest.mark.parametrize("loss", ["Bumpy", "ByBatch"])
def test_a_loss_that_the_theory_cannot_take_is_predicted_by_its_curve(tmp_path, loss):
    with pytest.warns(UserWarning, match="no prediction for the limit"):
        results = job(tmp_path, *SMALL, "dataset.dim=80", "loss=torch", f"loss._target_={__name__}.{loss}", *DECAY)
    assert results["theory"]["source"] == "simulated training sets"


@pytest.mark.slow
def test_two_ranks_decay_as_one(tmp_path):
    overrides = [*SMALL, *SHORT, "dataset.dim=80", "backbone.weight_decay=1e-2", "backbone.rho=1"]
    one, two = job(tmp_path / "1", *overrides), job(tmp_path / "2", *overrides, "trainer=ddp")
    np.testing.assert_allclose(along(one, "test"), along(two, "test"), atol=1e-3)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["backbone.weight_decay=0.1", "solver=exact"], "needs solver=gd"),
        (["backbone.weight_decay=0.1", "solver.step=polyak"], "solver.step=accelerated"),
        (["backbone.weight_decay=0.1", "loss.tuning=optimal"], "tunes the margin solution"),
        (["backbone.weight_decay=0.1", "loss=ldam"], "Leave out weight_decay"),
        (["theory=paper", "dataset=digits"], "needs dataset=gmm"),
        (["dataset.noise=[1,2]"], "dataset.noise has 2 entries"),
        (["dataset.spectrum=1", "dataset.dim=1e12"], "Use a lower dim"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, overrides, message):
    assert message in job(tmp_path, *overrides, succeeds=False)
