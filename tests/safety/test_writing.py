"""No write destroys a file, changes what it is, or leaves a partial copy."""

import os
import signal
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from helpers import UNEVEN, job, patients, wait_for

import tailmargin as tm
from tailmargin.atomic import atomic
from tailmargin.cli import main
from tailmargin.exceptions import InputError
from tailmargin.runs.folder import RunFolder

pytestmark = pytest.mark.filterwarnings("ignore")
POSIX = pytest.mark.skipif(os.name != "posix", reason="needs modes, links, pipes and signals")
TABLE = "table.csv --label outcome"
WRITERS = {
    "fit": (f"fit {TABLE} --out out", "out"),
    "audit": (f"audit {TABLE} --out out.csv", "out.csv"),
    "suggest": (f"suggest {TABLE} --unlabelled pool.csv --budget 3 --out out.csv", "out.csv"),
    "advise": (f"advise {TABLE} --plot out.png", "out.png"),
    "advise's pdf": (f"advise {TABLE} --plot out.png", "out.pdf"),
    "report": ("report runs", "runs/report/summary.tex"),
    "figure": ("figure boundaries --out figures", "figures/boundaries_2.csv"),
}


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    patients([30, 12, 6]).to_csv("table.csv", index=False)
    patients([9, 4, 2], seed=1).drop(columns="outcome").to_csv("pool.csv", index=False)


def run(words):
    main(words.split())


@pytest.mark.parametrize("name", WRITERS)
def test_a_command_replaces_only_its_own_unedited_file_unless_forced(tmp_path, name):
    words, path = WRITERS[name][0], Path(WRITERS[name][1])
    if name == "report":
        job(tmp_path / "runs/one", *UNEVEN, "solver=exact")
    run(words)
    run(words)
    theirs = b"a week's work" if name == "fit" else path.read_bytes() + b"an edit"
    path.write_bytes(theirs)
    with pytest.raises(SystemExit, match="--force"):
        run(words)
    assert path.read_bytes() == theirs
    run(f"{words} --force")
    assert path.read_bytes() != theirs


def test_one_commands_file_is_not_anothers_to_replace():
    run(WRITERS["suggest"][0])
    for words in (WRITERS["audit"][0], f"fit {TABLE} --out out.csv"):
        with pytest.raises(SystemExit, match="--force"):
            run(words)


@pytest.mark.parametrize("out", ["table.csv", "link.csv"])
def test_not_even_force_replaces_the_training_data(out):
    os.link("table.csv", "link.csv")
    before = Path("table.csv").read_bytes()
    with pytest.raises(SystemExit, match="--out"):
        run(f"fit {TABLE} --out {out} --force")
    assert Path("table.csv").read_bytes() == before


def test_fit_replaces_no_runs_model_and_audit_writes_no_csv_as_a_workbook(tmp_path):
    job(tmp_path / "run", *UNEVEN, "solver=exact")
    with pytest.raises(SystemExit, match="not a lone model"):
        run(f"fit {TABLE} --out run/model.npz")
    with pytest.raises(SystemExit, match="CSV"):
        run(f"audit {TABLE} --out new.xlsx")
    assert not Path("new.xlsx").exists()


@POSIX
def test_a_link_is_followed_and_a_private_file_stays_private_while_it_is_written():
    private = Path("private")
    private.write_text("old")
    private.chmod(0o600)
    Path("current").symlink_to(private)
    with atomic(Path("current"), "utf-8") as file:
        file.write("new")
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600 and private.read_text() == "old"
    assert Path("current").is_symlink() and (private.read_text(), stat.S_IMODE(private.stat().st_mode)) == (
        "new",
        0o600,
    )


@POSIX
def test_a_model_goes_through_a_pipe():
    os.mkfifo("pipe")
    with ThreadPoolExecutor() as threads:
        received = threads.submit(Path("pipe").read_bytes)
        run(f"fit {TABLE} --out pipe")
        Path("received").write_bytes(received.result(60))
    assert Path("pipe").is_fifo() and len(tm.load("received").classes_) == 3


def test_a_failed_write_changes_nothing():
    before = {path: path.read_bytes() for path in Path().glob("*.*")}
    with pytest.raises(ZeroDivisionError), atomic(Path("table.csv")) as file:
        file.write(b"half")
        1 / 0  # noqa: B018
    assert {path: path.read_bytes() for path in Path().glob("*.*")} == before


@POSIX
@pytest.mark.parametrize("name", ["SIGTERM", "SIGKILL"])
def test_a_stopped_write_leaves_no_hidden_copy(name):
    code = """
import pathlib, time
from tailmargin.atomic import atomic
with atomic(pathlib.Path("m")) as file:
    pathlib.Path("started").touch()
    time.sleep(100)
"""
    with subprocess.Popen([sys.executable, "-c", code]) as process:
        wait_for(Path("started").exists)
        with atomic(Path("other")):
            pass
        assert len(list(Path().glob(".*"))) == 1  # a live writer's copy is left alone
        process.send_signal(getattr(signal, name))
    assert process.returncode == -getattr(signal, name)
    if name == "SIGKILL":
        with atomic(Path("other")):
            pass
    assert not list(Path().glob(".*")) and not Path("m").exists()


def test_a_second_run_is_kept_out_of_a_folder_that_is_in_use(tmp_path):
    job(tmp_path / "run", *UNEVEN, "solver=exact")
    before = {path: path.read_bytes() for path in tmp_path.glob("run/[!.]*")}
    second = [*UNEVEN, "solver=exact", "loss=ma", "logger=none", "hydra.run.dir=run"]
    with RunFolder(tmp_path / "run").claimed(), pytest.raises(InputError, match="Another run is at work"):
        tm.run(*second)
    assert {path: path.read_bytes() for path in tmp_path.glob("run/[!.]*")} == before
    tm.run(*second)
    assert (tmp_path / "run/superseded/1/results.json.old").read_bytes() == before[tmp_path / "run/results.json"]
