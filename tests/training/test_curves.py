"""The prediction for each step of descent, and the step that it keeps."""

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from helpers import UNEVEN, clip_overrides, clouds, forget, job, read_csv, stored_weights, wandb_runs

import tailmargin as tm
from tailmargin.held_out.descending import Folds
from tailmargin.held_out.spared import Spared
from tailmargin.report.write import write_report
from tailmargin.theory.simulate import Sample
from tailmargin.training.curve import is_spaced_step
from tailmargin.training.descent.kernel import Alongside, KernelDescent, KernelProduct, TrainingSets
from tailmargin.training.descent.module import Descent, Schedule
from tailmargin.training.losses import FocalLoss, LDAMLoss

pytestmark = pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")
SMALL = ["dataset.counts=[3,10,25]", "dataset.signals=[0.9,0.7,0.5]"]
SHORT = ["trainer.max_epochs=1", "solver.steps_per_epoch=30"]
OWN = ["loss=torch", f"loss._target_={__name__}.WeightedByBatch"]


class WeightedByBatch(torch.nn.Module):
    """A loss that counts its own batch, and would be wrong on one row for each class."""

    def forward(self, logits, labels):
        return torch.nn.functional.cross_entropy(logits, labels, reduction="none") / labels.bincount()[labels]


class FailsOnFolds(torch.nn.Module):
    def forward(self, logits, labels):
        losses = torch.nn.functional.cross_entropy(logits, labels, reduction="none")
        return losses * torch.nan if len(labels) > 101 else losses


def along(results, section, key="class_error"):
    return np.array([point[section][key] for point in results["curve"]])


def features(folder, test_seed=1, counts=(200, 40, 12)):
    """Overlapping clouds, on which the rare class is lost once descent fits the training set."""
    (X, y), (X_test, y_test) = clouds(counts, 0, 2.5, 300), clouds([400] * len(counts), test_seed, 2.5, 300)
    np.savez(folder / f"{test_seed}.npz", X_train=X, y_train=y, X_test=X_test, y_test=y_test)
    return ["dataset=features", f"dataset.path={folder}/{test_seed}.npz", "solver=gd"]


def test_about_thirty_steps_are_logged_and_they_are_spaced_by_ratio():
    steps = np.array([step for step in range(1, 10_001) if is_spaced_step(step)])
    assert steps[0] == 1 and len(steps) == 35 and (steps <= 1000).sum() == 26
    assert steps[11:] / steps[10:-1] == pytest.approx(10 ** (1 / 9), abs=0.03)


@pytest.mark.filterwarnings("ignore:The predicted training curve")
@pytest.mark.parametrize(
    "overrides",
    [
        ["loss=ma_la", "backbone.rho=30", "backbone.ridge=0.5"],
        ["loss=cdt", "solver.step=polyak"],
        ["loss=vs", "backbone.rho=1e4"],
        ["loss=focal"],
        ["loss=ma", "backbone.rho=1e4", "backbone.weight_decay=1e-3"],
        ["loss=ldam", "loss.defer=0.3", "loss.beta=0.9", "backbone.ridge=0.5"],
        ["loss=balanced_softmax", "dataset.gram=[[0.003,0.001,0],[0.001,0.002,0],[0,0,0.002]]"],
        OWN,
    ],
    ids=lambda overrides: overrides[0],
)
def test_the_curve_is_exact_on_a_training_set_whose_kernel_is_the_expected_one(tmp_path, monkeypatch, overrides):
    def with_orthonormal_noise(mixture, seed):
        labels = np.repeat(range(3), mixture.counts)
        return Sample(mixture, np.hstack([mixture.means[labels], np.eye(len(labels))]), labels)

    monkeypatch.setattr(Sample, "draw", with_orthonormal_noise)
    results = job(tmp_path, *SMALL, *SHORT, *overrides)
    forget()
    assert along(results, "theory") == pytest.approx(along(results, "test"), abs=1e-3)
    assert np.ptp(along(results, "test"), axis=0).max() > 0.02


@pytest.mark.parametrize(
    "overrides",
    [
        ["loss=ma", "backbone.rho=1"],
        *(
            pytest.param(overrides, marks=pytest.mark.slow)
            for overrides in (["loss=balanced_softmax", "backbone.rho=1"], ["loss=weighted"], ["loss=ldam"], OWN)
        ),
    ],
    ids=lambda overrides: overrides[0],
)
def test_the_curve_follows_the_mean_of_real_draws_and_depends_on_none(tmp_path, overrides):
    runs = [job(tmp_path / str(seed), *overrides, "trainer.max_epochs=1", f"seed={seed}") for seed in range(5)]
    measured = np.mean([along(run, "test") for run in runs], axis=0)
    assert all((along(run, "theory") == along(runs[0], "theory")).all() for run in runs)
    assert np.abs(along(runs[0], "theory") - measured).mean() < 0.015 < np.abs(measured[-1] - measured).mean()


@pytest.mark.slow
def test_under_an_rbf_kernel_the_curve_is_the_mean_over_draws(tmp_path):
    overrides = [*SMALL, "backbone=rbf", "backbone.width=1.5", "backbone.rho=inf", "solver=gd", "trainer.max_epochs=5"]
    with pytest.warns(UserWarning, match="mean over training sets"):
        runs = [job(tmp_path / str(seed), *overrides, "solver.tol=1e-12", f"seed={seed}") for seed in range(12)]
    measured = np.mean([along(run, "test") for run in runs], axis=0)
    assert np.abs(along(runs[0], "theory") - measured).mean() < 0.02 and 0.05 < measured[-1].mean() < 0.5


@pytest.mark.parametrize("overrides", [["loss=ma"], ["loss=cdt"], ["loss=la", "backbone.rho=100"]])
def test_a_margin_losss_curve_ends_at_the_papers_prediction(tmp_path, overrides):
    results = job(tmp_path, *SMALL, *overrides, "theory=paper", "solver.tol=1e-5", "trainer.max_epochs=6")
    mixture = tm.Mixture([3, 10, 25], [0.9, 0.7, 0.5], 1e5)
    adjustment = tm.Adjustment(**results["adjustment"])
    paper = tm.predict_errors(mixture, adjustment, float(results["kernel"]["rho"]), theory="paper")
    assert results["theory"]["class_error"] == results["limit"]["class_error"] == paper.class_error.tolist()
    curve = along(results, "theory")
    assert np.abs(curve[-1] - paper.class_error).max() < 0.004 < np.abs(curve[0] - paper.class_error).max() / 10
    rows = read_csv(tmp_path / "metrics.csv")
    assert [float(row["theory/class_error/0"]) for row in rows] == curve[:, 0].tolist()
    assert {float(row["limit/class_error/0"]) for row in rows} == {paper.class_error[0]}


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [(["solver.step=polyak"], "Polyak steps"), (["loss=undersample"], "classes of equal size")],
)
def test_a_curve_that_cannot_be_followed_says_so(tmp_path, overrides, cause, recwarn):
    job(tmp_path / "no bias", *SMALL, *SHORT, *overrides)
    assert not [each for each in recwarn if "training curve" in str(each.message)]
    with pytest.warns(UserWarning, match=f"may be far from this run's.*{cause}"):
        job(tmp_path / "bias", *SMALL, *SHORT, *overrides, "backbone.rho=1")


@pytest.mark.parametrize(("seed", "holds"), [(0, True), (3, False)])
def test_a_draw_that_chance_puts_a_step_ahead_of_its_curve_says_so(tmp_path, capsys, seed, holds):
    """On this mixture the first step is at the edge of being taken back, and the draw decides."""
    job(tmp_path, "experiment=gmm_reversed", "solver=gd", "loss=weighted", *SHORT, f"seed={seed}")
    assert ("did not hold" not in capsys.readouterr().out) == holds


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("factored", [False, True])
@pytest.mark.parametrize("loss", [FocalLoss(), LDAMLoss([1, 1, 1], scale=5)], ids=["focal", "cosine"])
def test_descent_on_weighted_rows_is_descent_on_a_copy_without_those_left_out(loss, factored):
    X, y = clouds([12, 8, 5], 0, 2.0, 6)
    repeats = np.resize([1, 0, 2, 1], len(y))  # each class keeps its size

    def descent(rows):
        return Descent(X[rows], y[rows], loss, None, 4.0, Schedule("accelerated", 0, 15), lambda: None)

    kernel = KernelProduct(X if factored else X @ X.T, 0.0, np.float64, factored)
    sets = TrainingSets(np.arange(len(y)), kernel.lengths, np.column_stack([repeats, repeats]).astype(float))
    predicting = KernelDescent(descent(slice(None)), kernel, sets)
    copy = descent(np.repeat(range(len(y)), repeats))
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    pl.Trainer(max_epochs=1, limit_val_batches=0, callbacks=[Alongside(predicting)], **quiet).fit(copy)
    weights, bias = copy.predictor()
    assert predicting.scores()[:, 1] == pytest.approx(X @ weights + bias, abs=1e-7) and weights.any()


@pytest.mark.parametrize("seed", range(4))
def test_folds_keep_each_classs_weight_and_come_back_in_the_models_units(seed):
    rng = np.random.default_rng(seed)
    labels = np.repeat(range(5), [*rng.integers(2, 30, 4), 1])
    folds = Folds.of(labels, np.arange(len(labels)), None)
    for weights in folds.weights.T:
        assert np.bincount(labels, weights) == pytest.approx(np.bincount(labels))
    assert ((folds.weights == 0).sum(axis=1) == (labels < 4)).all()
    model, unseen = rng.normal(size=(2, len(labels), 5))
    of_folds = np.where(folds.weights[..., None] > 0, model[:, None], unseen[:, None])
    of_folds = of_folds * rng.uniform(1, 9, (folds.count, 1)) + rng.normal(size=(folds.count, 5))
    assert folds.held_out_scores(of_folds, model)[:-1] == pytest.approx(unseen[:-1])


@pytest.mark.parametrize(
    ("loss", "counts"), [("ce", [60, 30, 15, 1]), ("weighted", [60, 30, 15, 1]), ("focal", [60, 1])]
)
def test_a_class_of_one_is_not_predicted_from_its_own_training_score(tmp_path, loss, counts):
    data = features(tmp_path, counts=counts)
    results = job(tmp_path, *data, f"loss={loss}", "trainer.max_epochs=1", "solver.keep=last")
    last = results["curve"][-1]
    assert last["test"]["class_error"][-1] > 0.8 and last["theory"]["class_error"][-1] > 0.6
    assert last["theory"]["interval"][-1] == [0, 1]


def test_on_real_data_the_curve_is_near_the_test_errors_and_blind_to_them(tmp_path):
    overrides = ["loss=balanced_softmax", "solver.keep=predicted", "trainer.max_epochs=1"]
    one, other = (job(tmp_path / str(seed), *features(tmp_path, seed), *overrides) for seed in (1, 2))
    assert [point["theory"] for point in one["curve"]] == [point["theory"] for point in other["curve"]]
    assert one["solver"]["kept_step"] == other["solver"]["kept_step"] and one["test"] != other["test"]
    measured = along(one, "test")
    assert np.abs(along(one, "theory") - measured).mean() < 0.06 < np.abs(measured[-1] - measured).mean()
    low, high = along(one, "theory", "interval").transpose(2, 0, 1)
    assert ((low <= measured) & (measured <= high)).mean() > 0.8


@pytest.mark.parametrize(("loss", "objective"), [("balanced_softmax", "auto"), ("vs", "theory/balanced_error")])
def test_the_kept_step_is_the_one_predicted_best_and_is_what_is_saved(tmp_path, capsys, loss, objective):
    overrides = [*features(tmp_path), f"loss={loss}", "trainer.max_epochs=1", f"objective={objective}"]
    last = job(tmp_path / "last", *overrides)
    assert "solver.keep=predicted keeps the best" in capsys.readouterr().out
    results = job(tmp_path / "kept", *overrides, "solver.keep=predicted")
    metric = results["solver"]["kept_by"]
    best = results["curve"][along(results, "theory", metric).argmin()]
    assert f"Kept step {best['step']}," in capsys.readouterr().out and results["solver"]["kept_step"] == best["step"]
    assert results["objective"] == {"name": f"theory/{metric}", "value": best["theory"][metric], "oracle": False}
    assert results["test"] == best["test"] and results["test"][metric] < last["test"][metric] - 0.05
    assert results["curve"] == last["curve"] and last["objective"] is not None

    model, data = tm.load(tmp_path / "kept"), np.load(tmp_path / "1.npz")
    wrong = model.predict(data["X_test"]).astype(int) != data["y_test"]
    assert np.bincount(data["y_test"], wrong) / 400 == pytest.approx(best["test"]["class_error"])
    assert model.estimated_errors_.class_error == pytest.approx(best["theory"]["class_error"])
    assert model.predict_proba(data["X_test"]).max(axis=1).mean() == pytest.approx(1 - wrong.mean(), abs=0.1)
    logged = [float(row[f"test/{metric}"]) for row in read_csv(tmp_path / "kept/metrics.csv")]
    assert logged == along(results, "test", metric).tolist()


def test_what_decides_the_kept_step_is_not_shared_between_jobs(tmp_path):
    overrides = [*SMALL, *SHORT, "loss=la", "solver.keep=predicted"]
    runs = [job(tmp_path / str(tau), *overrides, f"loss.tau={tau}", sweep="s") for tau in (0, 1)]
    assert runs[0]["curve"] != runs[1]["curve"]
    again = job(tmp_path / "1", *overrides, "loss.tau=1", "objective=theory/macro_f1", sweep="s")
    assert again["solver"]["kept_by"] == "macro_f1"


def test_every_job_of_a_sweep_over_tau_has_its_own_curve(tmp_path):
    runs = [job(tmp_path / str(tau), *SMALL, *SHORT, "loss=la", f"loss.tau={tau}") for tau in (0, 1)]
    assert [run["curve"][-1]["test"] for run in runs] == [run["test"] for run in runs] and runs[0]["test"] != runs[1][
        "test"
    ]


def test_after_tuning_the_estimate_is_of_the_kept_step(tmp_path):
    overrides = ["loss.tuning=auto", "solver=gd", "solver.keep=predicted", "objective=estimate/balanced_error"]
    results = job(tmp_path, *UNEVEN, *SHORT, *overrides)
    assert results["objective"]["value"] == pytest.approx(along(results, "theory", "balanced_error").min(), abs=1e-6)
    with pytest.raises(tm.InputError, match="Add solver=gd"):
        tm.run("dataset=digits", "solver.keep=predicted")


def test_the_curve_can_be_turned_off_or_logged_by_epoch(tmp_path):
    overrides = [*UNEVEN, "solver=gd", "solver.steps_per_epoch=10", "trainer.max_epochs=5"]
    on, off = (job(tmp_path / value, *overrides, f"solver.curve={value}") for value in ("true", "false"))
    assert (along(on, "test") == along(off, "test")).all() and on["theory"] == off["theory"]
    assert not any(name.startswith("theory/") for name in read_csv(tmp_path / "false/metrics.csv")[0])
    by_epoch = job(tmp_path / "epochs", *overrides, "trainer.check_val_every_n_epoch=2")
    assert [point["step"] for point in by_epoch["curve"]] == [20, 40, 50] and by_epoch["curve"][-1] == on["curve"][-1]
    assert "solver.curve" in job(tmp_path / "both", "solver.curve=false", "solver.keep=predicted", succeeds=False)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        (["loss=focal", "dataset.counts=[1,1,1,1,1,1]"], "no class has an example to hold out"),
        (["loss=torch", f"loss._target_={__name__}.FailsOnFolds"], "NaN or infinite"),
    ],
)
def test_a_run_goes_on_without_a_curve_unless_it_needs_one(tmp_path, overrides, cause):
    with pytest.warns(UserWarning, match=cause):
        assert job(tmp_path / "last", *UNEVEN, *SHORT, *overrides)["theory"] is None
    assert cause in job(tmp_path / "kept", *UNEVEN, *SHORT, *overrides, "solver.keep=predicted", succeeds=False)


def test_the_papers_model_of_a_measured_kernel_has_a_curve_too(tmp_path):
    results = job(tmp_path, *UNEVEN, "solver=gd", "theory=class_means", "backbone.ridge=1", "trainer.max_epochs=5")
    curve = along(results, "theory")
    assert curve[-1] == pytest.approx(results["limit"]["class_error"], abs=0.03) and np.ptp(curve, axis=0).max() > 0.5


def test_spared_examples_give_their_errors_and_a_class_with_none_is_unsure():
    scores, labels = clouds([300, 300, 300], 0, 1.5, 4)
    errors = Spared(labels, None, np.array([2000, 2000, 2000, 5])).errors(scores, np.zeros(4))
    assert errors.class_error[:3] == pytest.approx(np.bincount(labels, scores.argmax(axis=1) != labels) / 300, abs=0.04)
    assert np.ptp(errors.interval[3]) > 2 * np.ptp(errors.interval[0])


@pytest.mark.parametrize("refit", ["null", "worst_class_error"])
def test_a_network_keeps_the_step_that_its_spared_examples_like_best(tmp_path, tiny_clip, monkeypatch, refit):
    from tailmargin.training.module import NetworkModule

    heads = {}

    def ruin_the_head_at_the_end(self, *_):
        if self.current_epoch == 3:
            self.network.weights.data.neg_()
        heads[self.global_step] = self.network.weights.detach().clone()

    monkeypatch.setattr(NetworkModule, "on_train_batch_end", ruin_the_head_at_the_end)
    overrides = [*UNEVEN, *clip_overrides(tiny_clip), "loss=balanced_softmax", "backbone.head=class_means"]
    results = job(tmp_path, *overrides, f"backbone.refit={refit}", "trainer.max_epochs=4", "solver.keep=predicted")
    best = results["curve"][along(results, "estimate", "worst_class_error").argmin()]
    assert results["solver"]["kept_step"] == best["step"] < results["solver"]["steps"] == len(results["curve"])
    assert results["objective"]["name"] == "estimate/worst_class_error"
    assert all(row["estimate/balanced_error_high"] for row in read_csv(tmp_path / "metrics.csv"))
    if refit == "null":
        assert (results["test"], results["estimate"]) == (best["test"], best["estimate"])
        assert stored_weights(tmp_path)["weights"].float().equal(heads[best["step"]])


@pytest.mark.parametrize("head", ["exact", "class_means"])
def test_the_head_starts_without_the_spared_examples(tmp_path, tiny_clip, head):
    """With half of the labels wrong, no honest estimate is low."""
    overrides = [*UNEVEN, *clip_overrides(tiny_clip), "dataset.counts=[14,14,14,14,14,14]", "dataset.label_noise=0.5"]
    overrides += [f"backbone.head={head}", "backbone.ridge=1e-4" if head == "exact" else "backbone.ridge=0"]
    results = job(tmp_path, *overrides, "loss=ce", "trainer.max_epochs=0", "solver.keep=predicted")
    assert results["estimate"]["balanced_error"] > results["train"]["balanced_error"] + 0.1


def test_wandb_and_the_report_get_the_curves(tmp_path):
    results = job(tmp_path / "run", *SMALL, *SHORT, "loss=vs", "solver.keep=predicted", "logger=wandb")
    (run,) = wandb_runs(tmp_path)
    logged = [row for row in run["history"] if "theory/worst_class_error" in row]
    assert [row["step"] for row in logged] == [point["step"] for point in results["curve"]]
    assert [row["theory/worst_class_error"] for row in logged] == along(results, "theory", "worst_class_error").tolist()
    assert run["summary"]["test/worst_class_error"] == results["test"]["worst_class_error"]
    (table,) = tmp_path.rglob("curve/worst_class_error_table*.json")
    assert all(line in table.read_text() for line in ("measured", "predicted limit", "kept step"))
    _, pictures = write_report(tmp_path)
    assert pictures[-1].name == "curves.png" and 'alt="curves"' in (tmp_path / "report.html").read_text()
