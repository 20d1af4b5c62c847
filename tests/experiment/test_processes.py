"""Several processes, interruption and resumption."""

import signal
import subprocess
import sys

import numpy as np
import psutil
import pytest
import torch
from helpers import (
    UNEVEN,
    clip_overrides,
    command,
    forget,
    job,
    load,
    read_csv,
    stored_weights,
    sweep_results,
    train,
    wait_for,
    wandb_runs,
)
from parts import ALL_OWN, WITH_NORM

from tailmargin.process import Terminated

pytestmark = pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")


def parameters(folder):
    return torch.cat([tensor.double().ravel() for tensor in stored_weights(folder).values()]).numpy()


def assert_same_curves(one, other):
    assert one["solver"].get("kept_step") == other["solver"].get("kept_step") and len(one["curve"]) >= 3
    for point, other_point in zip(one["curve"], other["curve"], strict=True):
        assert point.keys() == other_point.keys() and point["step"] == other_point["step"]
        for section in point.keys() - {"step"}:
            assert point[section]["class_error"] == pytest.approx(other_point[section]["class_error"], abs=1e-4)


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


@pytest.mark.parametrize(
    "backbone", ["linear", *(pytest.param(name, marks=pytest.mark.slow) for name in ("rbf", "clip"))]
)
def test_two_processes_give_the_result_of_one(tmp_path, tiny_clip, backbone):
    overrides = [*settings(backbone, tiny_clip), "trainer.max_epochs=3"]
    one, two = job(tmp_path / "1", *overrides), job(tmp_path / "2", *overrides, "trainer=ddp", "trainer.devices=2")
    np.testing.assert_allclose(
        parameters(tmp_path / "2"), parameters(tmp_path / "1"), atol=1e-5 if backbone == "clip" else 1e-9
    )
    assert (one["test"], one["train"]) == (two["test"], two["train"])
    assert_same_curves(one, two)


@pytest.mark.slow
@pytest.mark.parametrize("backbone", ["gmm", "rbf", "clip"])
def test_two_processes_keep_the_step_of_one(tmp_path, tiny_clip, backbone):
    overrides = ["backbone.rho=1", "solver.steps_per_epoch=15"] if backbone == "gmm" else settings(backbone, tiny_clip)
    overrides += ["loss=weighted", "solver.keep=predicted", "trainer.max_epochs=4"]
    one, two = job(tmp_path / "1", *overrides), job(tmp_path / "2", *overrides, "trainer=ddp", "trainer.devices=2")
    assert_same_curves(one, two)
    np.testing.assert_allclose(parameters(tmp_path / "2"), parameters(tmp_path / "1"), atol=1e-5)


@pytest.mark.parametrize(
    ("backbone", "loss", "checkpoint_has_curve"),
    [("rbf", "weighted", True), ("rbf", "ldam", False), ("gmm", "ma", True), ("clip", "weighted", True)],
)
def test_a_resumed_run_has_the_curve_of_a_whole_one(
    tmp_path, tiny_clip, monkeypatch, backbone, loss, checkpoint_has_curve
):
    from tailmargin.training.signals import SaveOnSignal

    def interrupt(self, trainer, module):
        self.checkpoint.due = 0.0
        if trainer.current_epoch == 2:
            raise Terminated

    overrides = ["solver.steps_per_epoch=10"] if backbone == "gmm" else settings(backbone, tiny_clip)
    overrides += [f"loss={loss}", "trainer.max_epochs=3", *["solver.keep=predicted"] * checkpoint_has_curve]
    with monkeypatch.context() as patch, pytest.raises(Terminated):
        patch.setattr(SaveOnSignal, "on_train_epoch_start", interrupt)
        job(tmp_path / "cut", *overrides, sweep="s")
    if not checkpoint_has_curve:  # as in earlier releases
        torch.save({**torch.load(tmp_path / "cut/last.ckpt"), "callbacks": {}}, tmp_path / "cut/last.ckpt")
    resumed = job(tmp_path / "cut", *overrides, sweep="s")
    forget()
    whole = job(tmp_path / "whole", *overrides)
    assert resumed["curve"] == [point for point in whole["curve"] if checkpoint_has_curve or point["step"] > 60]
    assert all(resumed[section] == whole[section] for section in ("test", "theory", "estimate"))
    logged = [
        [row["test/balanced_error"] for row in read_csv(tmp_path / name / "metrics.csv")] for name in ("cut", "whole")
    ]
    assert logged[0] == logged[1]


@pytest.mark.slow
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
@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("number", "devices"),
    [
        (signal.SIGTERM, 1),
        (signal.SIGINT, 1),
        (signal.SIGTERM, 2),
    ],
)
@pytest.mark.slow
def test_a_signal_stops_a_sweep_that_then_continues(tmp_path, number, devices):
    overrides = [*settings("rbf", None), "trainer.max_epochs=25", "trainer=ddp" if devices > 1 else "trainer=default"]
    arguments = [*overrides, "logger=none", "-m", "loss.gamma=0,1", "hydra.sweep.dir=s"]
    with subprocess.Popen(
        command(*arguments),
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        wait_for(lambda: list(tmp_path.glob("s/*/last.ckpt")))
        process.send_signal(number)
        printed = process.communicate(timeout=60)[1]
    assert process.returncode == 128 + number and "repeat the command with hydra.sweep.dir=" in printed
    assert [load(path)["state"] for path in tmp_path.glob("s/*/run.json")] == ["interrupted"]
    assert "resuming from" in train(tmp_path, *arguments).stderr
    assert sweep_results(tmp_path)[0]["test"] == job(tmp_path / "whole", *overrides[:-1], "loss.gamma=0")["test"]


def test_resuming_with_loader_processes_ends_on_the_same_weights(tmp_path, tiny_clip, monkeypatch):
    from tailmargin.training.module import NetworkModule

    def interrupt(self):
        if self.current_epoch == 2:
            raise Terminated

    overrides = [*settings("clip", tiny_clip), "trainer.max_epochs=4", "backbone.workers=1"]
    with monkeypatch.context() as patch, pytest.raises(Terminated):
        patch.setattr(NetworkModule, "on_train_epoch_start", interrupt)
        job(tmp_path / "cut", *overrides, sweep="s")
    for name in ("cut", "whole"):
        forget()
        job(tmp_path / name, *overrides, sweep="s")
    np.testing.assert_array_equal(parameters(tmp_path / "cut"), parameters(tmp_path / "whole"))


STANDARD = [*UNEVEN, "experiment=standard", "backbone.sampler=sqrt", "backbone.mixup=1", "backbone.batch_size=33"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        [*STANDARD, "loss=ldam"],
        [*WITH_NORM, *ALL_OWN, "+backbone.network.dropout=0", "backbone.batch_size=49", "backbone.workers=1"],
        [*WITH_NORM, "+backbone.network.dropout=0", "backbone.batch_size=1", "backbone.lr=1e-3"],
    ],
    ids=["standard", "own parts", "one rank idle"],
)
def test_two_ranks_give_the_weights_and_statistics_of_one(tmp_path, overrides):
    overrides = [*overrides, "trainer.max_epochs=5", "trainer.precision=64-true"]
    one, two = job(tmp_path / "1", *overrides), job(tmp_path / "2", *overrides, "trainer=ddp")
    torch.testing.assert_close(stored_weights(tmp_path / "2"), stored_weights(tmp_path / "1"), atol=1e-6, rtol=1e-6)
    assert one["curve"] == two["curve"]
    losses = [[float(row["train/loss"]) for row in read_csv(tmp_path / name / "metrics.csv")] for name in "12"]
    assert losses[1] == pytest.approx(losses[0], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "more"),
    [(signal.SIGKILL, []), (signal.SIGTERM, ["backbone.workers=1"]), (signal.SIGTERM, ["trainer=ddp"])],
)
def test_a_network_whose_processes_are_all_signalled_resumes_to_the_same_end(tmp_path, number, more):
    overrides = [*STANDARD, *more, "trainer.max_epochs=12"]
    with subprocess.Popen(command(*overrides, "hydra.run.dir=cut"), cwd=tmp_path, stderr=subprocess.PIPE) as process:
        wait_for((tmp_path / "cut/last.ckpt").exists)
        for each in (psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)):
            each.send_signal(number)
        printed = process.communicate(timeout=60)[1]
    if number == signal.SIGTERM:
        assert process.returncode == 143 and b"Traceback" not in printed
        assert load(tmp_path / "cut/run.json")["state"] == "interrupted"
    assert torch.load(tmp_path / "cut/last.ckpt")["global_step"] < 36
    assert "resuming" in train(tmp_path, "resume=cut").stderr
    job(tmp_path / "whole", *overrides)
    torch.testing.assert_close(stored_weights(tmp_path / "cut"), stored_weights(tmp_path / "whole"), atol=0, rtol=0)


@pytest.mark.slow
def test_two_devices_train_from_a_notebook(tmp_path):
    code = "import sys; sys.ps1 = '>>> '; import tailmargin as tm; tm.run(*sys.argv[1:], 'hydra.run.dir=run')"
    arguments = ["trainer.devices=2", "trainer.max_epochs=1", "solver.steps_per_epoch=5", "logger=none"]
    subprocess.run([sys.executable, "-c", code, *arguments], cwd=tmp_path, check=True, timeout=200)
    assert load(tmp_path / "run/results.json")["solver"]["steps"] == 5 and (tmp_path / "run/rank1.log").exists()


HANGS = """
import os, time, torch

class Fails(torch.nn.Module):
    def forward(self, logits, labels):
        if os.environ["LOCAL_RANK"] == "0":
            torch.distributed.destroy_process_group = lambda: time.sleep(600)  # as it can under NCCL
            raise RuntimeError("out of luck")
        return logits.logsumexp(dim=1)
"""


@pytest.mark.slow
def test_an_error_on_one_rank_is_printed_and_ends_all_though_the_teardown_hangs(tmp_path):
    (tmp_path / "hangs.py").write_text(HANGS)
    arguments = command(*UNEVEN, "loss=torch", "loss._target_=hangs.Fails", "trainer=ddp", "logger=none")
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.returncode == 1 and "Rank 0 failed: out of luck" in done.stderr
