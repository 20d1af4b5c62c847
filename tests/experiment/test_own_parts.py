"""Users' own losses and networks, from their own folder, and runs from Python."""

import hashlib
import sys

import numpy as np
import pytest
import torch
from helpers import UNEVEN, forget, job, load, stored_weights, train

import tailmargin as tm
from tailmargin.experiment.shared import Shared
from tailmargin.launch.own_code import code_fingerprints, edited_module
from tailmargin.launch.python import evaluate
from tailmargin.runs.folder import RunFolder

pytestmark = pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")
MINE = """
import torch
from torch import nn

class Weighted(nn.Module):
    def __init__(self, counts, beta, reduction="none"):
        super().__init__()
        weights = torch.as_tensor((1 - beta) / (1 - beta**counts))
        self.inner = nn.CrossEntropyLoss((weights / weights.mean()).float(), reduction=reduction)

    def forward(self, logits, labels):
        return self.inner(logits, labels)

def small(width, flat=True):
    return nn.Sequential(nn.Conv2d(3, width, 3), nn.ReLU(), nn.Flatten() if flat else nn.Identity())

def pairs():
    X, y = torch.eye(40).numpy(), torch.arange(40).numpy() % 2
    return {"X_train": X, "y_train": y.copy(), "X_test": X, "y_test": y}

def noisy_pairs(label_noise):
    arrays = pairs()
    arrays["y_train"][: round(80 * label_noise)] = 1
    return arrays
"""
LOSS = ["loss=torch", "loss._target_=own_parts.Weighted", "+loss.beta=0.99"]
NETWORK = ["backbone=network", "backbone.network._target_=own_parts.small", "+backbone.network.width=4"]


@pytest.fixture(autouse=True)
def mine(tmp_path, monkeypatch):
    (tmp_path / "own_parts.py").write_text(MINE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.delitem(sys.modules, "own_parts", raising=False)


def test_a_users_copy_of_a_baseline_trains_the_same_model(tmp_path):
    short = ["trainer.max_epochs=1", "solver.steps_per_epoch=10"]
    predictions = [
        job(tmp_path / name, *UNEVEN, *loss, *short)["theory"]["class_error"]
        for name, loss in (("theirs", LOSS), ("ours", ["loss=weighted", "loss.beta=0.99"]))
    ]
    theirs, ours = (np.load(tmp_path / name / "model.npz")["weights"] for name in ("theirs", "ours"))
    assert theirs == pytest.approx(ours, abs=1e-4 * np.abs(ours).max())
    assert predictions[0] == pytest.approx(predictions[1], abs=1e-3)


def test_a_users_network_learns_and_is_scored_again(tmp_path):
    overrides = [*UNEVEN, *NETWORK, "loss=ce", "backbone.optimizer=adamw", "backbone.batch_size=16"]
    before, after = (job(tmp_path / str(epochs), *overrides, f"trainer.max_epochs={epochs}") for epochs in (0, 8))
    assert after["test"]["balanced_error"] < 0.4 < before["test"]["balanced_error"]
    assert not torch.equal(
        stored_weights(tmp_path / "0")["body.0.weight"], stored_weights(tmp_path / "8")["body.0.weight"]
    )
    assert evaluate(tmp_path / "8")["test"] == after["test"] and after["theory"] is None


def test_label_noise_goes_to_a_loader_that_takes_it_and_is_otherwise_added(tmp_path):
    (tmp_path / "mine/dataset").mkdir(parents=True)
    (tmp_path / "mine/dataset/mine.yaml").write_text("defaults: [base/real, _self_]\nname: mine\nprofile: all\n")

    def labels(loader):
        overrides = [f"+dataset.loader=own_parts.{loader}", "+dataset.label_noise=0.25", "solver=exact", "logger=none"]
        tm.run("--config-dir", "mine", "dataset=mine", *overrides, f"hydra.run.dir={loader}")
        saved = load(tmp_path / loader / "train_indices.json")
        return np.array(saved["labels"])[np.argsort(saved["indices"])]

    true = np.arange(40) % 2
    assert np.flatnonzero(labels("noisy_pairs") != true).tolist() == list(range(0, 20, 2))
    assert (labels("pairs") != true).sum() == 10


@pytest.mark.slow
def test_they_work_in_a_sweep_under_ddp_and_on_resuming_from_elsewhere(tmp_path):
    (tmp_path / "mine/loss").mkdir(parents=True)
    (tmp_path / "mine/loss/mine.yaml").write_text("_target_: own_parts.Weighted\nbeta: 0.9\n")
    overrides = [*UNEVEN, *NETWORK, "logger=none", "trainer.max_epochs=2"]
    train(
        tmp_path,
        *overrides,
        "--config-dir",
        "mine",
        "loss=mine",
        "trainer=ddp",
        "-m",
        "loss.beta=0.5,0.99",
        "hydra.sweep.dir=s",
    )
    (folder,) = [
        path.parent for path in tmp_path.glob("s/*/results.json") if load(path)["config"]["loss"]["beta"] == 0.99
    ]
    job(tmp_path / "one", *overrides, *LOSS)
    torch.testing.assert_close(stored_weights(folder), stored_weights(tmp_path / "one"))
    train(tmp_path / "s", f"resume={folder}", "trainer.max_epochs=3")
    assert load(folder / "results.json")["solver"]["steps"] == 3


@pytest.mark.parametrize(
    ("overrides", "named"),
    [
        ([*LOSS, "+loss.reduction=mean"], "one loss for each example"),
        ([*LOSS, "+loss.bta=1"], "bta"),
        ([*LOSS, "solver=exact"], "solver=gd"),
        (["loss=torch", "loss._target_=own_parts.Gone"], "Cannot import loss._target_"),
        (["loss=torch"], "loss._target_"),
        (["loss=weighted", "loss.beta=2"], "loss.beta must be below 1"),
        ([*NETWORK, "+backbone.network.flat=false"], "one row of features"),
        ([*NETWORK, "backbone.size=2"], "backbone.size"),
    ],
)
def test_mistakes_are_named(tmp_path, capsys, overrides, named):
    assert named in job(tmp_path / "run", *UNEVEN, *overrides, succeeds=False)
    assert "Traceback" not in capsys.readouterr().err


@pytest.mark.parametrize("key", ["loss._target_", "backbone.network._target_"])
def test_a_sweep_runs_a_job_again_once_its_module_is_edited(tmp_path, capsys, key):
    part = LOSS if key == "loss._target_" else NETWORK
    overrides = [*UNEVEN, *part, "trainer.max_epochs=1", "solver.steps_per_epoch=2"]

    def said():
        job(tmp_path / "run", *overrides, sweep="s")
        return capsys.readouterr().err

    assert "already finished" not in said() and "already finished" in said()
    (tmp_path / "own_parts.py").write_text(MINE.replace("nn.ReLU()", "nn.Tanh()"))
    assert "already finished" in said()  # the same command goes on with the module that it imported
    forget()
    assert f"afresh: the code that {key} names has changed" in said() and "already finished" in said()
    assert (tmp_path / "run/superseded/1/results.json.old").exists()


def test_resuming_from_elsewhere_warns_of_an_edited_module(tmp_path, monkeypatch):
    job(tmp_path / "run", *UNEVEN, *LOSS, "trainer.max_epochs=1", "solver.steps_per_epoch=2")
    began_with = load(tmp_path / "run/run.json")["code"]
    (tmp_path / "own_parts.py").write_text(f"{MINE}\nEDITED = True\n")
    monkeypatch.chdir(tmp_path / "run")
    del sys.modules["own_parts"]
    sys.path.remove(str(tmp_path))
    with pytest.warns(UserWarning, match=r"code that loss\._target_ names has changed"):
        assert tm.run("resume=.", "trainer.max_epochs=2").solver["steps"] == 4
    assert load(tmp_path / "run/run.json")["code"] == began_with


@pytest.mark.parametrize("target", ["kit.parts.rules.margins", "kit.parts.rules:Rules.margins"])
def test_a_module_inside_packages_is_fingerprinted_without_running_it(tmp_path, target):
    (tmp_path / "elsewhere/kit/parts").mkdir(parents=True)
    (tmp_path / "elsewhere/kit/parts/__init__.py").write_text("raise SystemExit")
    config = {"loss": {"rule": target, "_target_": "tailmargin.training.losses.VSLoss"}, "dataset": {"loader": "no.ne"}}
    found = []
    for text in ("power = 1", "power = 2"):
        (tmp_path / "elsewhere/kit/parts/rules.py").write_text(text)
        found.append(code_fingerprints(config, str(tmp_path / "elsewhere"), Shared()))
    assert list(found[0]) == list(found[1]) == ["loss.rule"] and found[0] != found[1]


@pytest.mark.parametrize(
    ("edited", "is_noticed"),
    [
        *((name, True) for name in ("kit/__init__", "kit/sizes", "kit/deep/powers", "constants")),
        *((name, False) for name in ("kit/unused", "site-packages/library")),
    ],
)
def test_edits_are_followed_through_the_users_own_imports(tmp_path, monkeypatch, edited, is_noticed):
    sources = {
        "kit/__init__": "",
        "kit/rules": "import json, library, missing\nfrom . import sizes",
        "kit/sizes": "def size():\n    from .deep.powers import power",
        "kit/deep/powers": "from .. import rules\nimport constants as c",
        "kit/unused": "",
        "constants": "raise SystemExit",
        "site-packages/library": "",
    }
    for name, source in sources.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path / "site-packages")
    record = {"config": {"loss": {"rule": "kit.rules.margins"}}, "started_in": str(tmp_path)}
    record["code"] = code_fingerprints(record["config"], str(tmp_path), Shared())
    (tmp_path / f"{edited}.py").write_text(f"{sources[edited]}\nEDITED = True")
    assert edited_module(record, Shared()) == ("loss.rule" if is_noticed else None)


def test_a_job_of_the_last_release_is_skipped_until_a_module_that_its_part_imports_is_edited(tmp_path, capsys):
    (tmp_path / "own_parts.py").write_text(f"{MINE}\ndef later():\n    import own_constants\n")
    (tmp_path / "own_constants.py").write_text("SIZE = 1")

    def is_skipped():
        job(tmp_path / "run", *UNEVEN, *LOSS, "trainer.max_epochs=1", "solver.steps_per_epoch=2", sweep="s")
        forget()
        return "already finished" in capsys.readouterr().err

    assert not is_skipped()
    digest = hashlib.sha256((tmp_path / "own_parts.py").read_bytes()).hexdigest()[:32]
    RunFolder(tmp_path / "run").update(code={"loss._target_": digest})
    assert is_skipped()
    (tmp_path / "own_constants.py").write_text("SIZE = 2")
    assert not is_skipped() and is_skipped()


def test_a_run_from_python(tmp_path):
    results = tm.run("dataset=digits", "loss.gamma=0.5", "logger=none")
    (path,) = tmp_path.glob("outputs/*/*/results.json")
    assert dict(results) == load(path) and results.config["loss"]["gamma"] == 0.5
    assert (
        results.test.worst_class_error
        == job(tmp_path / "job", "dataset=digits", "loss.gamma=0.5")["test"]["worst_class_error"]
    )
    for arguments, named in ((["loss.gama=1"], "loss.gama"), (["backbone.rho=0"], "backbone.rho"), (["-m"], "loop")):
        with pytest.raises(tm.InputError, match=named):
            tm.run("logger=none", *arguments)
