import re
import subprocess
import time

import pytest
from helpers import DIGITS, UNEVEN, command, job, sweep_results, train, wait_for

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
