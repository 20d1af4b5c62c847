"""Skipping and resuming, when something has changed or gone wrong in between."""

import numpy as np
import pytest
from helpers import forget, image_folder, job, load, train

import tailmargin as tm
from tailmargin import InputError
from tailmargin.launch.python import evaluate

SHORT = ["solver=gd", "solver.steps_per_epoch=2", "trainer.max_epochs=1"]
pytestmark = pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")


def features(path, seed):
    X, y = np.random.default_rng(seed).normal(size=(12, 20)), np.arange(12) % 2
    np.savez(path, X_train=X, y_train=y, X_test=X, y_test=y)
    forget()
    return ["dataset=features", f"dataset.path={path}"]


def test_a_changed_data_file_is_noticed(tmp_path):
    overrides, run = [*features(tmp_path / "f.npz", 0), *SHORT], tmp_path / "run"
    first = job(run, *overrides, sweep="s")
    features(tmp_path / "f.npz", 0)
    assert job(run, *overrides, sweep="s") == first
    features(tmp_path / "f.npz", 1)
    with pytest.warns(UserWarning, match="dataset.path holds has changed"):
        evaluate(run)
    with pytest.raises(InputError, match="npz has changed"):
        tm.run(f"resume={run}")
    assert job(run, *overrides, sweep="s")["kernel"] != first["kernel"]


def test_an_added_image_is_noticed_and_a_hidden_file_is_not(tmp_path):
    root = image_folder(tmp_path / "images", {"a": 3, "b": 3}, {"a": 1, "b": 1})
    overrides = ["dataset=folder", f"dataset.path={root}"]
    first = job(tmp_path / "run", *overrides, sweep="s")
    (root / "train/a/.DS_Store").write_text("x")
    assert job(tmp_path / "run", *overrides, sweep="s") == first
    (root / "test/a/0.png").rename(root / "train/a/caf\udce9.png")  # a Latin-1 name
    (root / "train/a/0.png").rename(root / "test/a/0.png")
    (root / "train/b/0.png").rename(root / "test/b/1.png")
    forget()
    assert job(tmp_path / "run", *overrides, sweep="s")["counts"] == [3, 2]
    assert evaluate(tmp_path / "run")["counts"] == [3, 2]


def test_a_sweep_job_with_a_damaged_checkpoint_starts_afresh(tmp_path):
    first = job(tmp_path, *SHORT, "trainer.devices=null", sweep="s")
    (tmp_path / "results.json").unlink()
    (tmp_path / "last.ckpt").write_text("cut")
    forget()
    assert job(tmp_path, *SHORT, "trainer.devices=null", sweep="s")["test"] == first["test"]
    assert (tmp_path / "superseded/1/last.ckpt.old").read_text() == "cut"


def test_a_mistake_in_resuming_leaves_the_run_as_it_was(tmp_path):
    first, record = job(tmp_path, *SHORT), load(tmp_path / "run.json")
    with pytest.raises(InputError, match="max_epoch is not"):
        tm.run(f"resume={tmp_path}", "trainer.max_epoch=3")
    assert (load(tmp_path / "results.json"), load(tmp_path / "run.json")) == (first, record)
    job(tmp_path, *SHORT, f"resume={tmp_path}", "trainer.accumulate_grad_batches=2", succeeds=False)
    assert load(tmp_path / "run.json")["overrides"] == record["overrides"]


@pytest.mark.parametrize("path", ["f.npz", pytest.param("~/f.npz", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_resuming_from_another_folder(tmp_path, monkeypatch, path):
    monkeypatch.setenv("HOME", str(tmp_path))
    features(tmp_path / "f.npz", 0)
    train(tmp_path, "dataset=features", f"dataset.path={path}", *SHORT, "logger=none", "hydra.run.dir=run")
    train(tmp_path / "run", "resume=.", "trainer.max_epochs=2")
    assert load(tmp_path / "run/results.json")["solver"]["steps"] == 4
