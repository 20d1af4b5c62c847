"""A run's model predicts, whatever its backbone, and with its training data gone."""

import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import DIGITS, clip_overrides, forget, job, patients, printed_json, printed_rows, tickets
from PIL import Image
from safetensors.torch import load_file, save_file
from sklearn.datasets import load_wine

import tailmargin as tm
from tailmargin.datasets.named import load_digits
from tailmargin.launch.python import evaluate

pytestmark = pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")
FOLDER = ["dataset=folder", "dataset.path=photos"]
SHORT = ["trainer.max_epochs=2", "backbone.batch_size=20", "backbone.optimizer=adamw", "backbone.lr=3e-3"]
OWN = """
from torch import nn

def small(width):
    return nn.Sequential(nn.Conv2d(3, width, 3), nn.ReLU(), nn.Flatten())
"""


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


@pytest.fixture
def photos():
    """Digits that are easily confused, so that equal errors mean equal predictions."""
    digits = load_digits().with_classes([3, 8, 9])
    for name, split, counts in (("train", digits.train, [24, 12, 4]), ("test", digits.test, [25, 25, 25])):
        for label, count in enumerate(counts):
            (folder := Path("photos", name, digits.class_names[label])).mkdir(parents=True)
            for row in np.flatnonzero(split.labels == label)[:count]:
                split.inputs.open(row).save(folder / f"{row}.png")


def confusion_of(rows, names):
    """From the lines of `predict`, whose files are in folders named for their true classes."""
    tally = np.zeros((len(names), len(names)))
    for file, label in rows[1:]:
        tally[names.index(file.split("/")[0]), names.index(label)] += 1
    return tally / tally.sum(axis=1, keepdims=True)


@pytest.mark.parametrize(
    "options",
    [
        "loss=ma_la loss.gamma=0.5",
        "backbone.rank=20 backbone.ridge=0.1 encoder.size=6",
        "backbone=linear loss=focal trainer.max_epochs=1",
        "encoder=hf encoder.model={dino} encoder.size=12 loss.tuning=auto",
        "{frozen_clip}",
        "experiment=adapt backbone.model={dino} {short}",
        "experiment=lift backbone.model={dino} {short}",
        "backbone=hf backbone.model={dino} backbone.head_only=true loss=ldam {short}",
        "{clip} loss=la loss.tuning=standard {short} trainer.max_epochs=8",
        "{clip} backbone.adapter=lora loss=balanced_softmax {short} trainer.max_epochs=8",
        "backbone=timm backbone.model=test_efficientnet backbone.weights=w.pth backbone.size=32 "
        "backbone.batch_norm=frozen backbone.head=class_means loss=ce backbone.lr=1e-4 trainer.max_epochs=1",
        "backbone=network backbone.network._target_=own_model.small +backbone.network.width=4 loss=ce {short}",
    ],
    ids=lambda options: options[:40],
)
def test_predict_gives_the_runs_test_errors(tmp_path, capsys, photos, tiny_dino, tiny_clip, options):
    if "timm" in options:
        import timm

        torch.manual_seed(0)
        torch.save(timm.create_model("test_efficientnet").state_dict(), "w.pth")
    Path("own_model.py").write_text(OWN)
    clip, frozen_clip = (" ".join(clip_overrides(tiny_clip, group)) for group in ("backbone", "encoder"))
    options = options.format(dino=tiny_dino, clip=clip, frozen_clip=frozen_clip, short=" ".join(SHORT))
    results = job(tmp_path / "run", *FOLDER, *options.split())
    shutil.rmtree("photos/train")
    shutil.rmtree(tmp_path / "tailmargin_cache", ignore_errors=True)

    confusion = confusion_of(printed_rows(capsys, "predict", "run", "photos/test"), results["class_names"])
    assert confusion == pytest.approx(np.array(results["confusion"]), abs=1e-6)
    assert (confusion.sum(axis=0) > 0).sum() > 1  # one label for all would agree too easily


def test_a_fine_tuned_model_is_one_file_and_its_checkpoint_leads_to_it(tmp_path, capsys, photos, tiny_dino):
    results = job(tmp_path / "run", *FOLDER, "experiment=adapt", f"backbone.model={tiny_dino}", *SHORT)
    expected = printed_rows(capsys, "predict", "run", "photos/test", "--probabilities")
    assert printed_rows(capsys, "predict", "run/last.ckpt", "photos/test", "--probabilities") == expected
    answer = printed_json(capsys, "evaluate", "run", "photos/test")
    assert answer["measured"]["class_error"] == pytest.approx(results["test"]["class_error"])
    assert answer["expected"] == results["estimate"]

    tm.load("run").save("adapted", keep_examples=True)
    shutil.copy("run/last.ckpt", "alone.pt")
    shutil.rmtree("run")
    assert printed_rows(capsys, "predict", "adapted", "photos/test", "--probabilities") == expected
    model = tm.load("adapted")
    folders = [Path(file).parent.name for file in model.held_out_.places]
    assert folders == model.classes_[model.held_out_.labels].tolist() and len(folders) == 40
    assert 0 < model.reference.spared.sum() < 10  # fine-tuning has moved the others
    assert not printed_json(capsys, "check", "adapted", "photos/test")["shifted"]
    with pytest.raises(tm.InputError, match="only a run's weights"):
        tm.load("alone.pt")


def test_fine_tuning_on_texts(tmp_path, capsys, tiny_bert):
    tickets([30, 15, 6]).to_csv("train.csv", index=False)
    tickets([9, 9, 9], seed=1).assign(topic=["billing", "login", "дом"] * 9).to_csv("test.csv", index=False)
    data = ["dataset=table", "dataset.path=train.csv", "dataset.test_path=test.csv", "dataset.label=topic"]
    results = job(
        tmp_path / "run", "experiment=lift", *data, "dataset.text=body", f"backbone.model={tiny_bert}", *SHORT
    )
    Path("train.csv").unlink()
    answer = printed_json(capsys, "evaluate", "run", "test.csv")
    assert answer["measured"]["class_error"] == pytest.approx(results["test"]["class_error"])
    assert answer["expected"] is None  # the prediction was for the features before fine-tuning
    with pytest.warns(UserWarning, match="not calibrated"):
        assert tm.load("run").predict_proba(["abc"]).sum() == pytest.approx(1)


def test_tables_and_standardised_features(tmp_path, capsys):
    patients([60, 25, 12]).to_csv("train.csv", index=False)
    patients([20, 20, 20], seed=1).to_parquet("test.parquet")
    X, y = load_wine(return_X_y=True)
    new = np.arange(len(y)) % 9 > 0
    np.savez("wine.npz", X_train=X[::9], y_train=y[::9] + 1, X_test=X[new], y_test=y[new] + 1, class_names=[*"abc"])
    table = ["dataset=table", "dataset.path=train.csv", "dataset.test_path=test.parquet", "dataset.label=outcome"]
    for name, source, overrides in (
        ("table", "test.parquet", [*table, "dataset.classes=[ward,home,transfer]", "dataset.counts=[20,40,10]"]),
        ("features", "wine.npz", ["dataset=features", "dataset.path=wine.npz", "dataset.standardise=true"]),
    ):
        results = job(tmp_path / name, *overrides)
        answer = printed_json(capsys, "evaluate", name, source)
        assert answer["measured"]["class_error"] == pytest.approx(results["test"]["class_error"])
        assert answer["expected"]["interval"] == results["theory"]["interval"]
        assert 0 < results["test"]["balanced_error"] < 0.4


def test_a_grey_dataset_reads_files_and_is_stored_as_bytes(tmp_path):
    results = job(tmp_path / "run", *DIGITS, "loss=la", "loss.tau=0.5")
    test, model = load_digits().test, tm.load("run")
    predicted = model.predict([Image.fromarray(image).convert("RGB") for image in test.inputs.items]).astype(int)
    assert np.bincount(test.labels, predicted != test.labels) / 50 == pytest.approx(results["test"]["class_error"])
    assert np.load("run/model.npz")["points_pixels"].dtype == np.uint8
    assert model.estimated_errors_.class_error.tolist() == results["theory"]["class_error"]


def test_jobs_that_share_one_training_store_their_own_offsets(tmp_path):
    runs = [job(tmp_path / str(tau), *DIGITS, "loss=la", f"loss.tau={tau}") for tau in (0, 1)]
    assert [evaluate(tmp_path / tau)["test"] for tau in "01"] == [run["test"] for run in runs]
    assert runs[0]["test"] != runs[1]["test"]


def test_a_descent_that_stopped_far_from_its_limit_promises_only_what_its_step_has(tmp_path):
    short = [*DIGITS, "solver=gd", "solver.steps_per_epoch=2", "trainer.max_epochs=1"]
    results = job(tmp_path / "run", *short)
    assert results["theory"]["balanced_error"] < 0.2 and results["test"]["balanced_error"] > 0.8
    assert tm.load("run").estimated_errors_.class_error == pytest.approx(results["test"]["class_error"], abs=0.05)
    job(tmp_path / "no curve", *short, "solver.curve=false")
    model = tm.load("no curve")
    assert model.estimated_errors_ is None
    with pytest.raises(tm.InputError, match="no probabilities"):
        model.predict_proba(load_digits().test.inputs.items)


def test_a_lone_file_runs_a_users_code_only_if_it_is_named(tmp_path, photos):
    Path("own_model.py").write_text(OWN)
    network = ["backbone=network", "backbone.network._target_=own_model.small", "+backbone.network.width=4"]
    job(tmp_path / "run", *FOLDER, *network, "loss=ce", *SHORT)
    files = sorted(Path("photos/test").glob("*/*"))
    shutil.copy("run/model.npz", "shared.npz")
    with pytest.raises(tm.InputError, match=r"of its own choosing: own_model\.small. If you trust"):
        tm.load("shared.npz")
    assert (tm.load("shared.npz", encoder="own_model.small").predict(files) == tm.load("run").predict(files)).all()


def test_new_weights_of_the_same_size_are_noticed(tmp_path, capsys, photos, tiny_dino):
    weights = Path(shutil.copytree(tiny_dino, "dino"), "model.safetensors")
    overrides = [*FOLDER, "encoder=hf", "encoder.model=dino", "solver=gd", "trainer.max_epochs=1"]
    first = job(tmp_path / "run", *overrides, sweep="s")
    forget()
    assert job(tmp_path / "run", *overrides, sweep="s") == first and "already finished" in capsys.readouterr().err

    size = weights.stat().st_size
    save_file({name: each * 1.1 for name, each in load_file(weights).items()}, "new", metadata={"format": "pt"})
    Path("new").replace(weights)
    forget()
    assert weights.stat().st_size == size
    with pytest.raises(tm.InputError, match=r"weights of .*dino differ"):
        evaluate(tmp_path / "run")
    assert evaluate(tmp_path / "run", str(tiny_dino))["test"] == first["test"]
    with pytest.raises(tm.InputError, match="pretrained model has changed"):
        tm.run(f"resume={tmp_path}/run")
    assert job(tmp_path / "run", *overrides, sweep="s")["kernel"] != first["kernel"]
    assert "its pretrained model has changed" in capsys.readouterr().err
