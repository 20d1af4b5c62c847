"""wandb's own client, logged in by its own command, against a stand-in server."""

import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, UNEVEN, command, image_folder, load, patients, sweep_results, train, wait_for, wandb_runs
from wandb_server import StandIn

DESCENT = [*UNEVEN, "solver=gd", "solver.tol=1e-12", "solver.steps_per_epoch=20", "hydra.run.dir=run"]


def wandb(cwd, *arguments):
    done = subprocess.run(
        [Path(sys.executable).with_name("wandb"), *arguments], cwd=cwd, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done


def mode(cwd, asked=None, setup=""):
    code = f"{setup}\nfrom tailmargin.tracking.wandb_run import wandb_mode; print(wandb_mode({asked!r}))"
    done = subprocess.run([sys.executable, "-c", code], cwd=cwd, capture_output=True, text=True)
    return (done.stdout or done.stderr).strip().splitlines()[-1]


@pytest.fixture
def home(tmp_path, monkeypatch):
    for name in ("WANDB_MODE", "WANDB_API_KEY", "WANDB_BASE_URL", "NETRC"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return tmp_path


@pytest.fixture
def server(home):
    server = StandIn()
    wandb(home, "login", "--host", server.url, "k" * 40)
    yield server
    server.stop()


def test_the_mode_is_what_wandb_would_choose(home, monkeypatch):
    from wandb import Settings
    from wandb.sdk.lib.wbauth import write_netrc_auth

    assert mode(home) == "offline" and "not logged in" in mode(home, "online")
    write_netrc_auth(host=Settings().base_url, api_key="k" * 40)
    (home / ".netrc").chmod(0o644)
    assert (mode(home), mode(home, "offline")) == ("online", "offline")
    (home / ".netrc").rename(home / "_netrc")
    assert mode(home) == "online"
    wandb(home, "offline")
    assert (mode(home), mode(home, "online")) == ("offline", "online")
    monkeypatch.setenv("WANDB_MODE", "dryrun")
    assert mode(home / "wandb") == "offline"


def test_the_mode_is_found_without_wandbs_private_modules(home):
    setup = """
import pkgutil, wandb
def resolve_name(name):  # wandb itself still needs them, so they are hidden from us alone
    raise ModuleNotFoundError(name)
pkgutil.resolve_name = resolve_name
"""
    assert mode(home, setup=setup) == "offline"
    server = StandIn()
    try:
        wandb(home, "login", "--host", server.url, "k" * 40)
        assert mode(home, setup=setup) == "online"
    finally:
        server.stop()


def test_the_headline_sweep_arrives(home, server, monkeypatch):
    monkeypatch.setenv("WANDB_TAGS", "theirs")
    image_folder(home / "data-root/cifar10", dict.fromkeys("abc", 20), dict.fromkeys("abc", 4))
    small = ["dataset.n_max=20", "dataset.ratio=5", "logger.tags=ours"]
    done = train(home, "loss=ma", "dataset=cifar_lt", *small, "-m", "loss.gamma=0,0.5,1")
    jobs = sorted(
        (run for run in server.runs.values() if run["jobType"] == "train"), key=lambda run: run["config"]["loss.gamma"]
    )
    assert len(jobs) == len(server.runs) - 1 == 3 and len({run["groupName"] for run in server.runs.values()}) == 1
    assert not wandb_runs(home) and "Warning" not in done.stderr
    for run, results in zip(jobs, sweep_results(home), strict=True):
        assert (run["project"], run["tags"], run["exits"], run["config"]["loss"]) == (
            "tailmargin",
            ["ours", "theirs"],
            [0],
            "ma",
        )
        for part in ("test", "theory"):
            name = f"{part}/worst_class_error"
            assert server.history(run["name"])[0][name] == run["summary"][name] == results[part]["worst_class_error"]
        assert run["summary"]["theory/class_error_high/c"] == results["theory"]["interval"][2][1]


def test_nothing_that_is_sent_or_reported_names_a_local_folder_or_a_row(home, server):
    table = patients([60, 30, 12])
    table.loc[:1, "ward"] = "Isolation"
    (home / "private").mkdir()
    table.to_csv(home / "private/train.csv", index=False)
    data = ["dataset=table", f"dataset.path={home}/private/train.csv", "dataset.label=outcome"]
    train(home, *data, "loss=ma", "solver=exact", "hydra.sweep.dir=sweep", "-m", "loss.gamma=0,1")
    reported = b"".join(path.read_bytes() for path in [home / "sweep/report.html", *home.glob("sweep/report/*.*")])
    for shared in (server.received, reported):
        assert b"private/train.csv" in shared
        secrets = [home, ROOT, sys.prefix, "solation", *table.income.dropna()[:20]]
        assert [secret for secret in secrets if re.search(rf"{re.escape(str(secret))}(?!\d)".encode(), shared)] == []


@pytest.mark.slow
def test_a_resumed_run_continues_its_history(home, server):
    with subprocess.Popen(command(*DESCENT, "trainer.max_epochs=100"), cwd=home) as process:
        wait_for((home / "run/last.ckpt").exists)
        process.send_signal(signal.SIGTERM)
    (run_id,) = server.runs
    before = server.history(run_id)
    train(home, "resume=run")
    rows = server.history(run_id)
    assert (
        list(server.runs) == [run_id] and server.runs[run_id]["exits"] == [1, 0] and rows[: len(before)] == before != []
    )
    steps = [point["step"] for point in load(home / "run/results.json")["curve"]]
    assert {row["step"] for row in rows if "step" in row} == set(steps) and (len(steps), steps[-1]) == (29, 2000)
    assert [row["_step"] for row in rows] == list(range(len(rows)))


@pytest.mark.slow
def test_a_sweep_outlives_its_server(home, server, monkeypatch):
    monkeypatch.setenv("WANDB_FINISH_TIMEOUT", "3")
    arguments = command(*DESCENT, "trainer.max_epochs=30", "-m", "loss.gamma=0,1", "hydra.sweep.dir=sweep")
    with subprocess.Popen(arguments, cwd=home, stderr=subprocess.PIPE, text=True) as process:
        wait_for(lambda: list(home.glob("sweep/*/last.ckpt")))
        server.stop()
        printed = process.communicate(timeout=200)[1]
    assert process.returncode == 0 and [results["solver"]["steps"] for results in sweep_results(home)] == [600, 600]
    assert "did not take all of this run" in printed and "wandb sync" in printed and len(wandb_runs(home)) == 2


@pytest.mark.slow
def test_a_run_whose_server_is_down_is_kept_offline(home, server, monkeypatch):
    monkeypatch.setenv("WANDB_INIT_TIMEOUT", "3")
    server.stop()
    assert "does not answer" in train(home, "solver=exact").stderr and len(wandb_runs(home)) == 1


@pytest.mark.slow
def test_wandb_agent_runs_it_with_its_default_arguments(home, server):
    values = {"dataset": "digits", "loss.gamma": 0.5, "backbone.width": None, "dataset.classes": [0, 8]}
    given = {name: {"value": value} for name, value in values.items()}
    server.commands = [{"type": "run", "run_id": "chosen", "program": str(ROOT / "train.py"), "args": given}]
    wandb(home, "agent", "--count", "1", "team/p/s")
    (path,) = home.rglob("results.json")
    results, run = load(path), server.runs["chosen"]
    assert (
        load(path.with_name("run.json"))["id"] == "chosen" and list(server.runs) == ["chosen"] and run["sweep"] == "s"
    )
    assert (
        run["summary"]["objective"] == results["theory"]["worst_class_error"]
        and results["config"]["loss"]["gamma"] == 0.5
    )


@pytest.mark.slow
def test_both_parts_of_a_resumed_offline_run_are_synced(home, server):
    train(home, *DESCENT, "trainer.max_epochs=2", "logger.mode=offline")
    train(home, "resume=run", "trainer.max_epochs=4")
    for part in sorted(home.glob("run/wandb/offline-run-*")):
        wandb(home, "sync", part)
    (run_id,) = server.runs
    steps = {point["step"] for point in load(home / "run/results.json")["curve"]}
    end_of_the_first_part = 40
    assert {1, 80} <= steps
    assert {row["step"] for row in server.history(run_id) if "step" in row} == steps | {end_of_the_first_part}
