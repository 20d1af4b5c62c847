import re
import subprocess
import time

import pytest
import torch
from helpers import DIGITS, UNEVEN, command, job, stored_weights, sweep_results, train, wait_for

pytestmark = [pytest.mark.slurm, pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")]


def queue(field):
    return subprocess.check_output(["squeue", "-h", "-o", field], text=True).strip()


def test_a_sweep_gives_the_local_results_and_a_report(tmp_path):
    train(tmp_path, "launcher=slurm", *DIGITS, "-m", "loss.gamma=0,1")
    found = [results["test"] for results in sweep_results(tmp_path)]
    assert len(list(tmp_path.rglob("report.html"))) == 1
    assert found == [job(tmp_path / str(gamma), *DIGITS, f"loss.gamma={gamma}")["test"] for gamma in (0, 1)]


@pytest.mark.parametrize("devices", [1, 2])
def test_a_preempted_job_is_requeued_and_resumes(tmp_path, devices):
    epochs = 80 if devices == 1 else 32  # enough to outlast the signals; two ranks step far more slowly
    overrides = [*UNEVEN, "solver=gd", "solver.tol=1e-12", f"trainer.max_epochs={epochs}"]
    arguments = command(
        *overrides, "launcher=slurm", "trainer=ddp", f"trainer.devices={devices}", "logger=csv", "hydra.sweep.dir=sweep"
    )
    with subprocess.Popen(arguments, cwd=tmp_path) as process:
        try:
            wait_for(lambda: list(tmp_path.glob("sweep/*/last.ckpt")))
            assert queue("%C") == "2" or devices == 1
            number = queue("%A")
            for name in ("CONT", "TERM", "USR2"):  # as a pre-emption does
                subprocess.run(["scancel", f"--signal={name}", number], check=True)
                time.sleep(1)
            wait_for(lambda: queue("%T") == "PENDING")
            subprocess.run(
                ["scontrol", "update", f"JobId={number}", "StartTime=now"], check=True
            )  # Slurm would wait two minutes
            assert process.wait(400) == 0
        finally:
            process.kill()
    (results,) = sweep_results(tmp_path / "sweep")
    assert any("resuming from" in path.read_text() for path in tmp_path.glob("sweep/.submitit/*/*.err"))
    assert results["solver"]["steps"] == 100 * epochs and results["test"] == job(tmp_path / "local", *overrides)["test"]


def srun(cwd, *arguments):
    line = ["srun", "--ntasks-per-node=2", *command(*arguments)]
    return subprocess.run(line, cwd=cwd, capture_output=True, text=True, timeout=300)


def test_srun_with_two_tasks_trains_a_sweep_of_networks(tmp_path):
    overrides = [*UNEVEN, "experiment=standard", "trainer.max_epochs=2", "trainer.precision=64-true"]
    done = srun(tmp_path, *overrides, "trainer=ddp", "logger=csv", "-m", "loss=ce,ldam")
    assert done.returncode == 0, done.stderr
    (sweep,) = tmp_path.glob("outputs/*")
    assert len(list(sweep.glob("*/results.json"))) == 2 and done.stdout.count("Report:") == 1
    (folder,) = sweep.glob("*loss=ldam*")
    job(tmp_path / "local", *overrides, "loss=ldam")
    torch.testing.assert_close(stored_weights(folder), stored_weights(tmp_path / "local"))


def test_srun_with_more_tasks_than_devices_is_refused(tmp_path):
    done = srun(tmp_path, "logger=none")
    assert done.returncode == 1 and "Set trainer.devices to --ntasks-per-node" in done.stderr


def test_a_job_whose_time_runs_out_within_an_epoch_goes_on_from_that_step(tmp_path):
    overrides = [*UNEVEN, "solver=gd", "solver.tol=1e-12", "solver.steps_per_epoch=3000", "trainer.max_epochs=1"]
    arguments = command(*overrides, "launcher=slurm", "logger=csv", "hydra.sweep.dir=sweep")
    with subprocess.Popen(arguments, cwd=tmp_path) as process:
        try:
            wait_for(lambda: list(tmp_path.glob("sweep/*/metrics.csv")))
            number = queue("%A")
            subprocess.run(["scancel", "--signal=USR2", number], check=True)  # as Slurm does before the limit
            wait_for(lambda: queue("%T") == "PENDING")
            (checkpoint,) = tmp_path.glob("sweep/*/last.ckpt")
            assert 0 < torch.load(checkpoint)["global_step"] < 3000
            subprocess.run(["scontrol", "update", f"JobId={number}", "StartTime=now"], check=True)
            assert process.wait(400) == 0
        finally:
            process.kill()
    assert sweep_results(tmp_path / "sweep")[0]["curve"] == job(tmp_path / "local", *overrides)["curve"]


def test_when_the_first_rank_fails_early_the_others_end_too(tmp_path):
    arguments = command(*UNEVEN, "solver=gd", "launcher=slurm", "trainer=ddp", "logger.project=a/b")
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=200)
    assert done.returncode == 1 and "wandb could not start" in done.stderr
    wait_for(lambda: not queue("%A"), 30)


def test_the_ranks_of_an_exact_solve_encode_each_image_once_between_them(tmp_path, tiny_dino):
    overrides = [*UNEVEN, "encoder=hf", f"encoder.model={tiny_dino}", "logger=csv"]
    train(tmp_path, *overrides, "launcher=slurm", "trainer=ddp", "hydra.sweep.dir=sweep")
    logs = [re.findall(r"Encoded (\d+) images", path.read_text()) for path in tmp_path.glob("sweep/.submitit/*/*.err")]
    assert list(map(len, logs)) == [2, 2] and sum(int(count) for log in logs for count in log) == 101 + 299
    assert sweep_results(tmp_path / "sweep")[0]["test"] == job(tmp_path / "local", *overrides)["test"]
