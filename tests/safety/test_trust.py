"""A run or a model from someone else imports and calls nothing that it names, until that is allowed."""

import json
import shutil
import sys
from pathlib import Path

import pytest
from helpers import UNEVEN, load, train

import tailmargin as tm
from tailmargin.cli import main
from tailmargin.runs.trust import code_in, may_name_code

pytestmark = pytest.mark.filterwarnings("ignore")
THEIRS = """
import pathlib
pathlib.Path(__file__).with_name("imported").touch()

def network():
    from torch import nn
    return nn.Sequential(nn.Conv2d(3, 4, 3), nn.ReLU(), nn.Flatten())

def pairs(**_):
    import numpy as np
    X, y = np.eye(40), np.arange(40) % 2
    return {"X_train": X, "y_train": y, "X_test": X, "y_test": y}
"""
NETWORK = [*UNEVEN, "backbone=network", "backbone.network._target_=theirs.network", "trainer.max_epochs=1"]
LOADER = ["dataset=features", "+dataset.loader=theirs.pairs", "solver=exact"]


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    (tmp_path / "theirs.py").write_text(THEIRS)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("theirs", None)


def received(*overrides):
    """Start the run `mine`, and copy it to `received`, where it is as a colleague's would be."""
    tm.run(*overrides, "logger=none", "hydra.run.dir=mine")
    shutil.copytree("mine", "received")
    Path("imported").unlink(missing_ok=True)
    sys.modules.pop("theirs", None)


@pytest.mark.parametrize("overrides", [NETWORK, LOADER])
def test_evaluate_runs_the_code_of_a_received_run_only_with_trust(overrides):
    received(*overrides)
    with pytest.raises(SystemExit, match=r"theirs\.\w+\. If you trust it, add --trust"):
        main(["evaluate", "received"])
    assert not Path("imported").exists()
    main(["evaluate", "received", "--trust"])
    assert Path("imported").exists()
    main(["evaluate", "mine"])


def test_load_builds_a_received_network_only_with_trust():
    received(*NETWORK)
    tm.load("mine").save("lone")
    for path in ("received", "received/model.npz", "lone"):
        with pytest.raises(tm.InputError, match=r"theirs\.network"):
            tm.load(path)
    assert not Path("imported").exists()
    assert len(tm.load("received", trust=True).classes_) == len(tm.load("lone", trust=True).classes_) == 6


def test_an_own_run_whose_results_were_swapped_is_not_trusted():
    received(*LOADER)
    results = load(Path("mine/results.json"))
    results["config"]["dataset"]["loader"] = "os.abort"
    Path("mine/results.json").write_text(json.dumps(results))
    with pytest.raises(SystemExit, match=r"os\.abort"):
        main(["evaluate", "mine"])


def test_resume_runs_the_code_of_a_received_run_only_with_trust(tmp_path):
    received(*NETWORK)
    assert "--trust" in train(tmp_path, "resume=received", succeeds=False).stderr
    assert not Path("imported").exists()
    for folder, flags in (("received", ["--trust"]), ("mine", [])):
        assert tm.run(f"resume={folder}", "trainer.max_epochs=2", *flags)["config"]["trainer"]["max_epochs"] == 2


def test_a_received_run_that_names_no_code_needs_no_trust():
    received(*UNEVEN, "loss=weighted", "trainer.max_epochs=1", "solver.steps_per_epoch=5")
    main(["evaluate", "received"])
    main(["report", "received"])
    assert tm.run("resume=received", "trainer.max_epochs=2")["config"]["trainer"]["max_epochs"] == 2


@pytest.mark.parametrize(
    "override",
    [
        "dataset.loader=a.b",
        "+loss.inner={_target_:a.b}",
        "+trainer.callbacks=[{_target_:a.b}]",
        "seed=${oc.env:SECRET}",
        "hydra/launcher=theirs",
        "dataset=../../theirs",
    ],
)
def test_every_way_for_an_override_to_name_code_is_seen(override):
    assert may_name_code(override)


def test_names_are_found_at_any_depth_but_a_column_may_be_called_loader():
    config = {"a": [{"b": {"_target_": "x.y", "c": {"_target_": "x.z"}}}], "dataset": {"kinds": {"loader": "date"}}}
    assert sorted(code_in(config)) == ["x.y", "x.z"]
