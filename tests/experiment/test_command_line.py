"""train.py as people type it."""

import subprocess
import sys

import pytest
from helpers import DIGITS, command, image_folder, job, load, sweep_results, train, wait_for, wandb_runs
from omegaconf import OmegaConf

import tailmargin as tm
from tailmargin.launch.config import folder_name


def test_the_headline_form_leaves_results_wandb_runs_and_a_report(tmp_path):
    image_folder(tmp_path / "data-root/cifar10", dict.fromkeys("abc", 20), dict.fromkeys("abc", 4))
    done = train(
        tmp_path, "loss=ma", "dataset=cifar_lt", "dataset.n_max=20", "dataset.ratio=5", "-m", "loss.gamma=0,0.5,1"
    )
    results, runs = sweep_results(tmp_path), wandb_runs(tmp_path)
    jobs = sorted((run for run in runs if run["type"] == "train"), key=lambda run: run["config"]["loss.gamma"])
    assert (
        len(results) == len(jobs) == len(runs) - 1 == 3
        and len({run["group"] for run in runs}) == 1
        and len({run["id"] for run in runs}) == 4
    )
    for run, result in zip(jobs, results):
        assert (
            run["name"].endswith(f"loss.gamma={run['config']['loss.gamma']}")
            and run["config"]["loss"] == "ma"
            and run["exit"] == 0
        )
        for part in ("test", "theory"):
            assert (
                run["history"][0][f"{part}/balanced_error"]
                == run["summary"][f"{part}/balanced_error"]
                == result[part]["balanced_error"]
            )
        assert {"classes", "confusion_matrix_table", "class_errors_table"} <= {
            key.split(".")[0] for key in run["history"][-1]
        }
    summary = next(run for run in runs if run["type"] == "summary")
    assert any(key.startswith("sweep/worst_class_error") for key in summary["history"][0])
    assert "predicted" in done.stdout and len(list(tmp_path.rglob("report.html"))) == 1


def test_an_exact_run_does_not_import_lightning(tmp_path):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *command("dataset=digits", "logger=none")[1:]],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "lightning" not in done.stderr and " torch\n" not in done.stderr


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("loss=mb", "loss=mb is not a choice"),
        ("loss.gama=1", "loss.gama"),
        ("loss.gamma=0,1", "-m"),
        ("-m dataset=gmm,cifar", "cifar_lt"),
        ("backbone.rho=-1 logger=none", "backbone.rho"),
        ("resume=nowhere", "nowhere"),
    ],
)
def test_mistakes_get_one_line(tmp_path, arguments, named):
    stderr = train(tmp_path, *arguments.split(), succeeds=False).stderr
    assert named in stderr.splitlines()[-1] and "Traceback" not in stderr and not list(tmp_path.rglob("results.json"))


def test_a_failing_job_does_not_stop_the_others(tmp_path):
    stderr = train(tmp_path, "solver=exact", "logger.tags=paper", "-m", "backbone.rho=1,-1,inf", succeeds=False).stderr
    assert (
        "1 of 3 jobs failed:\n  solver=exact,backbone.rho=-1: backbone.rho must" in stderr
        and len(sweep_results(tmp_path)) == 2
    )
    assert {run["config"]["backbone.rho"]: run["exit"] for run in wandb_runs(tmp_path) if run["type"] == "train"} == {
        1: 0,
        -1: 1,
        "inf": 0,
    }
    assert all(run["tags"] == ["paper"] for run in wandb_runs(tmp_path))


@pytest.mark.slow
def test_a_killed_sweep_runs_only_what_is_missing_and_matches_a_parallel_one(tmp_path):
    arguments = [*DIGITS, "logger=none", "-m", "loss.gamma=range(0,1,0.1)"]
    with subprocess.Popen(command(*arguments, "hydra.sweep.dir=a"), cwd=tmp_path, stdout=subprocess.DEVNULL) as process:
        wait_for(lambda: len(list(tmp_path.glob("a/*/results.json"))) >= 2)
        process.kill()
    finished = {path: path.stat().st_mtime_ns for path in tmp_path.glob("a/*/results.json")}
    assert train(tmp_path, *arguments, "hydra.sweep.dir=a").stderr.count("Skipping") == len(finished) < 10
    assert all(path.stat().st_mtime_ns == time for path, time in finished.items())
    train(tmp_path, *arguments, "launcher=parallel", "hydra.sweep.dir=b")
    first, second = ([results["test"] for results in sweep_results(tmp_path / name)] for name in "ab")
    assert len(first) == 10 and first == second


def test_accents_in_paths_and_class_names(tmp_path):
    image_folder(
        tmp_path / "données (1)",
        dict.fromkeys(["thé vert", "café", "eau"], 3),
        dict.fromkeys(["thé vert", "café", "eau"], 1),
    )
    train(
        tmp_path,
        "dataset=folder",
        "dataset.path=données (1)",
        "dataset.classes=[thé vert,café]",
        "logger=none",
        "hydra.run.dir=a=b",
    )
    assert load(tmp_path / "a=b/results.json")["class_names"] == ["thé vert", "café"]


def test_job_folders_follow_the_overrides():
    assert (
        folder_name(["seed=1", "launcher=slurm", "++trainer.devices=2"])
        == folder_name(["trainer.devices=2", "seed=1"])
        == "seed=1,trainer.devices=2"
    )
    assert (
        len({folder_name([f"dataset.path={path}"]) for path in ("a/b", "a_b", "a b", "x" * 300, "y" + "x" * 300)}) == 5
    )


@pytest.mark.slow
def test_a_key_that_only_the_swept_options_have(tmp_path):
    arguments = [*DIGITS, "trainer.max_epochs=0", "logger=none", "-m", "loss.beta=0.99"]
    train(tmp_path, *arguments, "loss=weighted,ldam")
    assert [load(path)["config"]["loss"]["beta"] for path in tmp_path.rglob("results.json")] == [0.99] * 2
    assert (
        "loss.beta is not a key of loss=focal" in train(tmp_path, *arguments, "loss=ldam,focal", succeeds=False).stderr
    )


def test_showing_and_completing_a_sweep(tmp_path, monkeypatch):
    assert "gamma: 0.25" in train(tmp_path, "dataset=digits", "-m", "loss.gamma=0.25,1", "--cfg", "job").stdout
    monkeypatch.setenv("COMP_LINE", "python train.py loss=ma -m loss.t")
    assert train(tmp_path, "-sc", "query=bash").stdout.split() == ["loss.tau=", "loss.tuning="]


def test_a_relative_windows_path_with_chdir_and_numbered_classes(tmp_path):
    image_folder(tmp_path / "imgs", dict.fromkeys(["1", "2", "10"], 4), dict.fromkeys(["1", "2", "10"], 1))
    arguments = ["dataset=folder", "dataset.path=.\\imgs\\", "hydra.job.chdir=true", "dataset.counts=[4,3,2]"]
    assert "alphabetical order: 1, 10, 2" in train(tmp_path, *arguments, "logger=none", "hydra.run.dir=out").stderr
    assert load(tmp_path / "out/results.json")["config"]["dataset"]["path"] == str(tmp_path / "imgs")


def test_optuna_is_steered_by_the_prediction(tmp_path):
    sweeper = ["hydra/sweeper=optuna", "hydra.sweeper.n_trials=4", "hydra.sweeper.n_jobs=1", "hydra.sweep.dir=s"]
    train(tmp_path, *DIGITS, "logger=none", *sweeper, "-m", "loss.gamma=interval(0,1)")
    best, runs = OmegaConf.load(tmp_path / "s/optimization_results.yaml"), sweep_results(tmp_path)
    assert best.best_value == min(results["theory"]["worst_class_error"] for results in runs) and len(runs) == 4


def test_test_error_is_an_objective_only_by_name(tmp_path, capsys):
    assert job(tmp_path / "a", *DIGITS, "loss.tuning=auto")["objective"]["name"] == "estimate/worst_class_error"
    results = job(tmp_path / "b", *DIGITS, "objective=test/balanced_error")
    assert results["objective"] == {
        "name": "test/balanced_error",
        "value": results["test"]["balanced_error"],
        "oracle": True,
    }
    assert "oracle" in capsys.readouterr().out
    with pytest.raises(tm.InputError, match="no objective to return"):
        tm.run(*DIGITS, "objective=estimate/macro_f1", "logger=none", f"hydra.run.dir={tmp_path}/c")
