"""Several processes, interruption and resumption."""

import subprocess

import numpy as np
import pytest
import torch
from helpers import UNEVEN, clip_overrides, command, job, load, sweep_results, train, wait_for, wandb_runs

pytestmark = pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")


def parameters(folder):
    if (folder / "model.npz").exists():
        return np.concatenate([np.load(folder / "model.npz")[name].ravel() for name in ("weights", "bias")])
    return torch.cat([tensor.ravel() for tensor in torch.load(folder / "model.pt")["state_dict"].values()]).numpy()


def settings(backbone, tiny_clip):
    if backbone == "clip":  # the last batch has one example, so one rank pads
        return [
            *UNEVEN,
            *clip_overrides(tiny_clip),
            "loss=weighted",
            "backbone.batch_size=25",
            "backbone.lr=0.01",
            "backbone.augment=true",
        ]
    return [
        *UNEVEN,
        f"backbone={backbone}",
        "solver=gd",
        "backbone.rho=2",
        # Polyak's steps are chaotic, so rounding differences grow with each.
        f"solver.steps_per_epoch={10 if backbone == 'linear' else 30}",
        "solver.tol=1e-12",
        f"solver.step={'polyak' if backbone == 'linear' else 'accelerated'}",
    ]


@pytest.mark.parametrize("backbone", ["linear", "rbf", "clip"])
def test_two_processes_give_the_result_of_one(tmp_path, tiny_clip, backbone):
    overrides = [*settings(backbone, tiny_clip), "trainer.max_epochs=3"]
    one, two = job(tmp_path / "1", *overrides), job(tmp_path / "2", *overrides, "trainer=ddp", "trainer.devices=2")
    np.testing.assert_allclose(
        parameters(tmp_path / "2"), parameters(tmp_path / "1"), atol=1e-5 if backbone == "clip" else 1e-9
    )
    assert (one["test"], one["train"]) == (two["test"], two["train"])


def test_a_sweep_on_two_processes_leaves_one_result_and_run_a_job(tmp_path):
    train(
        tmp_path,
        *UNEVEN,
        "solver=gd",
        "trainer=ddp",
        "trainer.devices=2",
        "trainer.max_epochs=1",
        "loss.gamma=0,1",
        "-m",
    )
    assert len(sweep_results(tmp_path)) == 2 and sorted(run["type"] for run in wandb_runs(tmp_path)) == [
        "summary",
        "train",
        "train",
    ]


@pytest.mark.parametrize("backbone", ["rbf", "clip"])
def test_a_killed_run_resumes_to_the_same_end(tmp_path, tiny_clip, backbone):
    overrides = [*settings(backbone, tiny_clip), "trainer.max_epochs=12"]
    with subprocess.Popen(command(*overrides, "hydra.run.dir=killed"), cwd=tmp_path) as process:
        wait_for((tmp_path / "killed/last.ckpt").exists)
        process.kill()
    assert torch.load(tmp_path / "killed/last.ckpt", weights_only=True)["epoch"] < 11
    assert "resuming" in train(tmp_path, "resume=killed").stderr
    assert job(tmp_path / "whole", *overrides)["test"] == load(tmp_path / "killed/results.json")["test"]
    np.testing.assert_array_equal(parameters(tmp_path / "killed"), parameters(tmp_path / "whole"))
    files = [path.name for path in tmp_path.glob("killed/wandb/offline-run-*/*.wandb")]
    assert len(files) == 2 and files[0] == files[1]
    assert "loss=" in train(tmp_path, "resume=killed", "loss=cdt", succeeds=False).stderr
