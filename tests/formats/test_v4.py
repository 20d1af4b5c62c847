"""What the release of format 4 stored opens, and gives the answers that it gave."""

import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formats import earlier_draws
from helpers import ROOT, job, load, train
from scipy import sparse

import tailmargin as tm
from tailmargin.cli import main
from tailmargin.launch.python import evaluate
from tailmargin.report.comparison import Comparison
from tailmargin.report.runs import find_runs
from tailmargin.training.datamodule import Batches

FORMATS = Path(__file__).parent
ANSWERS = load(FORMATS / "v4/answers.json")
ENCODERS = {"text": "bert", "combined": "bert", "image": "dino", "runs/adapters": "dino"}
PICKLES = ("estimator", "offsets", "model")
pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle", "ignore:.*(suggested rows|in a script)")


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """The samples in a folder of their own, beside the images and encoders of v3, with their paths changed to match."""
    for name in ("v4", "v3/photos", "v3/bert", "v3/dino"):
        shutil.copytree(FORMATS / name, tmp_path / name)
    for path in tmp_path.glob("v4/runs/*/*.json"):
        path.write_text(path.read_text(encoding="utf-8").replace("/data/v", f"{tmp_path}/v"), encoding="utf-8")
    monkeypatch.chdir(tmp_path / "v4")


def opened(name):
    if name in PICKLES:
        return pickle.loads(Path(f"{name}.pickle").read_bytes())
    encoder = f"../v3/{ENCODERS[name]}" if name in ENCODERS else None
    return tm.load(name if name.startswith("runs") else f"{name}.model", encoder=encoder)


def inputs_of(name):
    if name in ("table", "priors"):
        return pd.read_csv("new-table.csv", dtype={"zip": str})
    if name in ("text", "combined"):
        return pd.read_csv("new-tickets.csv")
    if name == "image" or name.startswith("runs"):
        return sorted(Path("../v3/photos").glob("*/*/*"))
    points = pd.read_csv("new-points.csv")
    return sparse.csr_array(points.where(points > 1, 0).to_numpy()) if name == "sparse" else points


@pytest.mark.parametrize("name", ANSWERS)
def test_a_stored_model_gives_the_same_answers_and_after_saving_again(copy, name):
    models, inputs, expected = [opened(name)], inputs_of(name), ANSWERS[name]
    if name == "estimator":
        models[0].set_params(keep_examples=True).save("again.model")
    elif name != "offsets":
        models[0].save("again.model", keep_examples=True)
    if name != "offsets":
        models.append(tm.load("again.model"))
    for model in models:
        assert model.predict(inputs).tolist() == expected["labels"]
        # An encoder's last digits depend on the processor.
        tolerance = 1e-3 if name in ENCODERS else 1e-6
        assert model.predict_proba(inputs) == pytest.approx(np.array(expected["probabilities"]), abs=tolerance)
        assert model.estimated_errors_.interval == pytest.approx(np.array(expected["interval"]), abs=1e-4)
        # Sets and novelty are ranks among the training examples, and rounding can move a training example's own.
        assert np.mean(model.predict_set(inputs, 0.7) == expected["sets"]) > 0.95
        assert np.abs(model.novelty(inputs) - expected["novelty"]).mean() < 0.01
        assert model.check(inputs).shifted == expected["shifted"]


def test_a_stored_model_keeps_its_record_and_settings(copy):
    model, table = opened("table"), pd.read_csv("table.csv")
    record = model.held_out_
    assert model.classes_[record.labels].tolist() == table["outcome"][record.rows].tolist()
    assert sorted(record.places) == list(range(2, len(table) + 2))
    assert opened("priors").priors_ == pytest.approx(table["outcome"].value_counts(normalize=True)[model.classes_])
    assert model.settings_["trees"] and opened("pool").settings_["unlabelled"]["used"]
    assert all(opened("combined").settings_["shares"].values())


@pytest.mark.parametrize("name", ["curve", "adapters"])
def test_a_stored_run_scores_the_same(copy, name):
    folder = Path("runs", name).absolute()
    encoder = "../v3/dino" if name == "adapters" else None
    assert dict(evaluate(folder, encoder)) == load(folder / "results.json")
    assert [len(found) for found in find_runs(folder)] == [1, 0]


def test_a_stored_checkpoint_continues_its_curve(copy):
    ours = tm.run("resume=runs/curve", "trainer.max_epochs=4")
    theirs = {point["step"]: point for point in load(Path("curve-after-4-epochs.json"))["curve"]}
    points = [point for point in ours.curve if point["step"] in theirs]
    assert len(points) == len(theirs)
    for point in points:
        for section in ("test", "theory"):
            expected = theirs[point["step"]][section]["class_error"]
            assert point[section]["class_error"] == pytest.approx(expected, abs=1e-6)


def test_a_stored_sweep_continues_with_keys_that_a_new_one_is_refused(copy):
    (finished,) = Path("sweep").glob("*/results.json")
    before = finished.read_bytes()
    data = ["dataset=digits", "dataset.classes=[0,1,8]", "dataset.counts=[20,8,4]", "solver=exact", "logger=none"]
    sweep = [*data, "loss=la", "+backbone.mixup=1", "-m", "loss.gamma=0,1"]
    assert "backbone.mixup" in train(Path(), *sweep, "hydra.sweep.dir=new", succeeds=False).stderr
    assert train(Path(), *sweep, "hydra.sweep.dir=sweep").stderr.count("Skipping") == 1
    assert finished.read_bytes() == before and [len(found) for found in find_runs(Path("sweep"))] == [2, 0]


def test_a_stored_sweep_on_a_table_goes_on_reading_its_columns_as_it_began(copy):
    for path in Path("serial-sweep").glob("*/*.json"):
        path.write_text(path.read_text(encoding="utf-8").replace("/data/v4", str(Path.cwd())), encoding="utf-8")
    data = ["dataset=table", "dataset.path=serial.csv", "dataset.label=y", "solver=exact", "logger=none"]
    assert train(Path(), *data, "-m", "loss.gamma=0,1", "hydra.sweep.dir=serial-sweep").stderr.count("Skipping") == 1
    (second,) = Path("serial-sweep").glob("*gamma=1*")
    ours, theirs = load(second / "results.json"), load(Path("serial-second-job.json"))
    assert ours["test"] == theirs["test"] and ours["kernel"]["width"] == pytest.approx(theirs["kernel"]["width"])
    tm.run(*data, "hydra.run.dir=new")
    assert [tm.load(run).reader.columns.all[0].kind for run in (second, "new")] == ["number", "date"]


NETWORKS = [
    *("dataset=digits", "dataset.classes=[0,1,8]", "dataset.counts=[20,8,4]", "backbone=network"),
    *("backbone.network._target_=normed.network", "backbone.augment=true", "backbone.batch_size=12"),
    *("trainer.max_epochs=4", "logger=none"),
]


def assert_ends_as_it_would_have(folder):
    loss = load(folder / "results.json")["config"]["loss"]["name"]
    theirs, ours = np.load("networks-at-their-end.npz"), np.load(folder / "model.npz")
    names = [name.removeprefix(f"{loss}.") for name in theirs if name.startswith(f"{loss}.")]
    assert len(names) == 9
    for name in names:
        assert ours[name] == pytest.approx(theirs[f"{loss}.{name}"], abs=1e-5)


@pytest.fixture
def same_draws(monkeypatch, tmp_path):
    """Augment with the release's random numbers, here and in child processes."""
    monkeypatch.setattr(Batches, "chances", earlier_draws.chances)
    lines = ["from formats.earlier_draws import chances", "from tailmargin.training.datamodule import Batches"]
    (tmp_path / "sitecustomize.py").write_text("\n".join([*lines, "Batches.chances = chances"]))
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join([str(tmp_path), str(ROOT / "tests")]))


def test_a_stored_sweep_of_networks_goes_on_with_frozen_statistics_and_no_dropout(copy, same_draws):
    sweep = [*NETWORKS, "-m", "loss=ce,ldam,weighted", "hydra.sweep.dir=networks"]
    said = train(Path(), *sweep).stderr
    assert (said.count("Skipping"), said.count("resuming from"), said.count("afresh")) == (1, 1, 0)
    folders = [path.parent for path in Path("networks").glob("*/results.json")]
    assert len(folders) == 3
    for folder in folders:
        assert_ends_as_it_would_have(folder)
        assert job(folder.absolute(), *load(folder / "run.json")["overrides"], sweep="s") == load(
            folder / "results.json"
        )
        assert not (folder / "superseded").exists()


def test_a_stored_network_resumes_without_a_key_that_nothing_read_then(copy, monkeypatch, same_draws):
    monkeypatch.syspath_prepend(Path.cwd())
    (folder,) = Path("networks").glob("*loss=ldam*")
    record = load(folder / "run.json")
    record["overrides"].append("+backbone.mixup=1")
    record["config"]["backbone"]["mixup"] = 1
    (folder / "run.json").write_text(json.dumps(record))
    tm.run(f"resume={folder}", "--trust")
    assert_ends_as_it_would_have(folder)
    assert tm.run(f"resume={folder}", "trainer.max_epochs=5").config["backbone"]["batch_norm"] == "frozen"
    assert tm.run(*NETWORKS, "trainer.max_epochs=0").config["backbone"]["batch_norm"] == "auto"


def test_a_stored_network_goes_on_in_single_precision_where_a_new_one_is_mixed(copy, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.setenv("TAILMARGIN_PRECISION", "bfloat16")
    said = train(Path(), *NETWORKS, "-m", "loss=ce,ldam,weighted", "hydra.sweep.dir=networks").stderr
    assert (said.count("Skipping"), said.count("on cpu in 32-true")) == (1, 2)
    for path in Path("networks").glob("*weighted*/results.json"):
        assert load(path)["config"]["backbone"]["compile"] is False
    assert "on cpu in bf16-mixed" in train(Path(), *NETWORKS, "trainer.max_epochs=1").stderr


@pytest.mark.filterwarnings("ignore:Suggested rows")
def test_a_filled_in_file_of_suggest_is_read(copy):
    main(["fit", "points.csv", "next.csv", "--label", "kind", "--out", "again.model"])
    again = tm.load("again.model")
    assert again.settings_["suggested"]
    assert again.estimated_errors_.counts.tolist() == opened("pool").estimated_errors_.counts.tolist()


@pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")
def test_a_stored_sweep_on_the_mixture_goes_on_with_the_papers_theory_and_a_report_keeps_that_apart(copy):
    (finished,) = Path("mixture-sweep").glob("*/results.json")
    first, before = load(finished), finished.read_bytes()
    sweep = ["dataset.counts=[5,20,40]", "dataset.dim=100", "loss.tuning=optimal", "solver.steps_per_epoch=10"]
    sweep += ["solver.tol=1e-12", "logger=csv", "trainer.max_epochs=2"]
    assert train(Path(), *sweep, "hydra.sweep.dir=mixture-sweep", "-m", "seed=0,1").stderr.count("Skipping") == 1
    (second,) = map(load, Path("mixture-sweep").glob("*seed=1*/results.json"))
    assert finished.read_bytes() == before and "paper" not in second
    assert second["theory"]["class_error"] == pytest.approx(first["theory"]["class_error"], abs=1e-4)
    assert len(Comparison(find_runs(Path("mixture-sweep"))[0]).groups) == 1

    new = job(Path("mixture-sweep/later/run"), *sweep, "loss.gamma=0.9")
    header, rows = Comparison(find_runs(Path("mixture-sweep"))[0]).table()
    worst = {
        row[header.index("theory")]: [row[header.index(f"{name}/worst_class_error")] for name in ("theory", "paper")]
        for row in rows
    }
    assert worst["auto"] == [new[name]["worst_class_error"] for name in ("theory", "paper")]
    assert worst["paper"] == pytest.approx([np.nan, first["theory"]["worst_class_error"]], abs=1e-4, nan_ok=True)


@pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")
def test_a_stored_checkpoint_on_the_mixture_continues_the_papers_curve(copy):
    (begun,) = Path("mixture-sweep").iterdir()
    ours = tm.run(f"resume='{begun}'", "trainer.max_epochs=4")
    theirs = load(Path("mixture-after-4-epochs.json"))
    for section in ("test", "theory"):
        points, expected = ([point[section]["class_error"] for point in each["curve"]] for each in (ours, theirs))
        np.testing.assert_allclose(points, expected, atol=1e-3)
