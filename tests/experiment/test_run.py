import numpy as np
import openpyxl
import pytest
from helpers import DIGITS, image_folder, job, load, read_csv

import tailmargin as tm
from tailmargin.launch.config import compose, conf_folder
from tailmargin.launch.python import evaluate
from tailmargin.margin.kernels import Kernel

METRICS = {"class_error", "worst_class_error", "balanced_error", "macro_f1"}


def test_results_hold_the_documented_keys(tmp_path):
    results = job(tmp_path, "solver=exact", "loss=ma_la", "loss.tuning=optimal", "dataset.dim=1e9", "seed=3")
    mixture, adjustment = tm.Mixture([5, 50, 100, 200], 0.5, 1e9), tm.Adjustment(**results["adjustment"])
    assert (results["format_version"], results["config"]["backbone"]["rho"], results["estimate"]) == (1, "inf", None)
    assert all(set(results[part]) >= METRICS for part in ("train", "test", "theory")) and {
        "seconds",
        "objective",
        "gap",
    } <= set(results["solver"])
    assert results["theory"]["class_error"] == pytest.approx(tm.predict_errors(mixture, adjustment).class_error)
    assert results["test"]["class_error"] == pytest.approx(
        tm.simulate_errors(mixture, adjustment, seed=3).class_error, abs=1e-6
    )
    assert float(read_csv(tmp_path / "metrics.csv")[0]["theory/macro_f1"]) == results["theory"]["macro_f1"]


def test_the_seed_decides_the_subset_and_the_results(tmp_path):
    seeds = {"a": ["seed=0"], "other": ["seed=1"], "b": ["seed=1", "dataset.seed=0"]}
    results = {name: job(tmp_path / name, *DIGITS, *overrides) for name, overrides in seeds.items()}
    indices = {name: load(tmp_path / name / "train_indices.json")["indices"] for name in seeds}
    assert indices["a"] == indices["b"] != indices["other"] and len(set(indices["a"])) == 266
    assert results["a"]["test"] == results["b"]["test"] != results["other"]["test"]


def test_jobs_share_the_kernel_and_order_does_not_matter(tmp_path, monkeypatch):
    calls, train = [], Kernel.train
    monkeypatch.setattr(Kernel, "train", lambda self: calls.append(1) or train(self))
    fits = [
        job(tmp_path / str(index), *DIGITS, f"loss.gamma={gamma}")["solver"]["objective"]
        for index, gamma in enumerate([1, 0.5, 0, 1])
    ]
    assert len(calls) == 1 and fits[0] == fits[3] != fits[1]


@pytest.mark.parametrize(
    "overrides",
    [
        ["solver=exact", "loss=la"],
        ["backbone=rbf", "dataset.test_counts=50"],
        [*DIGITS, "loss=undersample", "backbone=linear", "solver=cvxpy"],
        [*DIGITS, "solver=gd", "trainer.max_epochs=1"],
        [*DIGITS, "loss=ma_la", "loss.gamma=0.5", "backbone.ridge=0.1"],
    ],
    ids=lambda overrides: " ".join(overrides[-2:]),
)
@pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")
def test_evaluate_scores_the_saved_model(tmp_path, overrides):
    results = job(tmp_path, *overrides)
    assert evaluate(tmp_path)["test"] == results["test"]
    model = dict(np.load(tmp_path / "model.npz"))
    np.savez(tmp_path / "model.npz", **{**model, "weights": -model["weights"]})
    assert evaluate(tmp_path)["test"]["balanced_error"] > results["test"]["balanced_error"]


def test_undersampling_keeps_the_smallest_count_of_each_class(tmp_path):
    assert job(tmp_path, *DIGITS, "loss=undersample")["counts"][0] == 80
    assert np.bincount(load(tmp_path / "train_indices.json")["labels"]).tolist() == [3] * 10


def test_a_second_run_in_a_folder_keeps_the_first(tmp_path):
    first = job(tmp_path, "solver=exact", "loss=ce")
    job(tmp_path, "solver=exact")
    assert load(tmp_path / "superseded/1/results.json.old") == first


def test_optimal_tuning_allows_for_the_ridge(tmp_path):
    overrides = ["solver=exact", "loss=la", "backbone.rho=1", "backbone.ridge=3", "loss.tuning=optimal"]
    mixture = tm.Mixture([5, 50, 100, 200], 0.5, 1e5)
    unaware = tm.predict_errors(mixture, tm.tune(mixture, "la", 1.0, "optimal"), 1.0, 3.0).worst_class_error
    assert job(tmp_path, *overrides)["theory"]["worst_class_error"] < unaware - 0.05


@pytest.mark.parametrize(
    "overrides",
    [
        "dataset.counts=[9,9,9,9,9,9,9,9,9,9] dataset.ratio=3",
        "dataset.profile=all dataset.n_max=9",
        "trainer.devices=2",
    ],
)
def test_a_setting_without_effect_is_pointed_out(tmp_path, overrides):
    with pytest.warns(UserWarning, match=f"{overrides.split()[-1].split('=')[0]} has no effect"):
        job(tmp_path, "dataset=digits", *overrides.split())


def test_every_config_file_composes():
    for path in conf_folder().glob("*/*.yaml"):
        config = compose([f"{path.parent.name}={path.stem}"])
        assert config.get(path.parent.name, {}).get("name", path.stem) == path.stem
    defaults = [
        compose(overrides)
        for overrides in ([], ["dataset=cifar_lt"], ["dataset=mnist", "loss=focal"], ["experiment=finetune_3"])
    ]
    assert [(each["backbone"]["name"], each["solver"]["name"]) for each in defaults] == [
        ("linear", "gd"),
        ("rbf", "exact"),
        ("rbf", "gd"),
        ("clip", "gd"),
    ]


@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        ("dataset.counts=[5,0,3]", "dataset.counts"),
        ("dataset=digits dataset.n_max=999", "dataset.n_max asks for 999"),
        ("dataset=digits dataset.counts=[5,5]", "dataset.counts has 2"),
        ("dataset.signals=[1,1]", "dataset.signals"),
        ("backbone.rho=0", "backbone.rho"),
        ("dataset.dim=0", "dataset.dim"),
        ("dataset.dim=-5", "dataset.dim"),
        ("loss.tuning=theroy", "loss.tuning"),
        ("loss.gamma=x", "loss.gamma"),
        ("dataset=digits dataset.profile=exp", "dataset.profile"),
        ("dataset.profile=step", "dataset.counts=null"),
        ("dataset=folder", "dataset.path"),
        ("dataset=digits dataset.classes=[cat,1]", "dataset.classes"),
        ("dataset.counts=[900000,5]", "GB"),
        ("dataset=digits loss.tuning=optimal", "gmm"),
        ("dataset=digits dataset.ratio=1000", "dataset.ratio"),
        ("trainer.max_epoch=3", "trainer.max_epoch"),
        ("trainer.accumulate_grad_batches=2", "trainer settings"),
        ("trainer.val_check_interval=500", "val_check_interval"),
        ("solver=exact solver.tol=5", "solver.tol"),
        ("backbone=rbf solver=exact dataset.test_counts=[5,5]", "dataset.test_counts has 2"),
        ("encoder=timm", "needs images"),
        ("dataset.dim=4 solver=exact", "backbone.ridge"),
        ("backbone=clip solver=exact", "solver=gd"),
        ("logger=wandb logger.mode=of", "logger.mode"),
    ],
)
def test_bad_settings_are_named(tmp_path, capsys, overrides, named):
    assert named in job(tmp_path, *overrides.split(), succeeds=False)
    assert "Traceback" not in capsys.readouterr().err


def test_bad_files_are_named(tmp_path, capsys):
    X, y = np.eye(4), [0, 0, 1, 1]
    np.savez(tmp_path / "nan.npz", X_train=X * [1, 1, np.nan, 1], y_train=y, X_test=X, y_test=y)
    np.savez(tmp_path / "short.npz", X_train=X, y_train=y)
    np.savez(
        tmp_path / "huge.npz", X_train=np.ones((600_000, 1)), y_train=np.arange(600_000) % 2, X_test=X[:, :1], y_test=y
    )
    (tmp_path / "table.csv").write_text("a,b\n1,2\n")
    openpyxl.Workbook().save(tmp_path / "book.xlsx")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "nan.npz").read_bytes()[:400])
    (image_folder(tmp_path / "broken", {"a": 2, "b": 2}, {"a": 1, "b": 1}) / "train/b/1.png").write_text("not an image")
    image_folder(tmp_path / "empty", {"a": 2, "b": 0}, {"a": 1})
    for name, expected in {
        "nan.npz": "nan.npz is NaN at row 0, column 2",
        "short.npz": "X_test",
        "cut.npz": "cut.npz is truncated",
        "table.csv": "tailmargin fit",
        "book.xlsx": "tailmargin fit",
        "huge.npz": "GB",
        "gone.npz": "gone.npz",
        "broken": "b/1.png",
        "empty": "'b'",
    }.items():
        kind = "features" if "." in name else "folder"
        assert expected in job(tmp_path / "run", f"dataset={kind}", f"dataset.path={tmp_path / name}", succeeds=False)
    assert "Traceback" not in capsys.readouterr().err
