"""What the release of formats 2 and 3 stored opens, and predicts as it did."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from formats import earlier_draws
from helpers import job, load, printed_rows, stored_weights
from scipy import sparse
from sklearn.datasets import load_wine

import tailmargin as tm
from tailmargin.launch.python import evaluate
from tailmargin.report.runs import find_runs
from tailmargin.training.datamodule import Batches

SAMPLES = Path(__file__).with_name("v3")
RUNS = ["adapters", "cosine", "frozen", "landmarks", "table", "texts"]
pytestmark = pytest.mark.filterwarnings("ignore:Left out", "ignore:Trying to unpickle")


@pytest.fixture
def copy(tmp_path, monkeypatch):
    """The samples in a folder of their own, with the paths in their configs changed to match."""
    folder = shutil.copytree(SAMPLES, tmp_path / "v3")
    for path in folder.glob("r*/*/*.json"):
        path.write_text(path.read_text(encoding="utf-8").replace("/data/v3", str(folder)), encoding="utf-8")
    monkeypatch.chdir(folder)
    return folder


@pytest.mark.parametrize(
    ("kind", "source", "encoder"),
    [("table", "table.csv", None), ("text", "tickets.csv", "bert"), ("image", "photos/test", "dino")],
)
def test_a_stored_model_predicts_the_same_and_after_saving_again(copy, capsys, kind, source, encoder):
    expected = pd.read_csv(f"{kind}-probabilities.csv")
    tm.load(f"{kind}.model", encoder=encoder).save("again.model", keep_examples=True)
    for words in ([f"{kind}.model", *(["--encoder", encoder] if encoder else [])], ["again.model"]):
        header, *rows = printed_rows(capsys, "predict", *words, source, "--probabilities")
        found = pd.DataFrame(rows, columns=header).astype(expected.dtypes)
        # An encoder's last digits depend on the processor.
        pd.testing.assert_frame_equal(found, expected, atol=1e-4 if encoder else 1e-8, rtol=0)


@pytest.mark.parametrize(
    ("kind", "source", "encoder"), [("table", "new.csv", None), ("image", "../photos/test", "ijepa")]
)
def test_inputs_that_are_now_read_otherwise_keep_their_reading(copy, capsys, monkeypatch, kind, source, encoder):
    monkeypatch.chdir("readings")
    expected = pd.read_csv(f"{kind}-probabilities.csv")
    tm.load(f"{kind}.model", encoder=encoder).save("again.model", keep_examples=True)
    header, *rows = printed_rows(capsys, "predict", "again.model", source, "--probabilities")
    pd.testing.assert_frame_equal(pd.DataFrame(rows, columns=header).astype(expected.dtypes), expected, atol=1e-4)
    assert dict(evaluate(Path(f"{kind}-run"))) == load(Path(f"{kind}-run/results.json"))


@pytest.mark.parametrize("name", ["frame", "sparse", "search", "offsets"])
def test_a_pickled_estimator_scores_the_same(tmp_path, name):
    X, y = load_wine(return_X_y=True)
    X = X / X.std(axis=0)
    inputs = {"frame": pd.read_csv(SAMPLES / "table.csv").drop(columns="outcome"), "sparse": sparse.csr_array(X)}
    X = inputs.get(name, X)
    stored = np.load(SAMPLES / f"pickles/{name}.npz")
    opened = pickle.loads((SAMPLES / f"pickles/{name}.pickle").read_bytes())
    estimator = getattr(opened, "best_estimator_", opened)
    models = [estimator, pickle.loads(pickle.dumps(estimator))]
    if name != "offsets":
        estimator.set_params(keep_examples=True).save(tmp_path / "model")
        models.append(tm.load(tmp_path / "model"))
        assert estimator.get_params()["dates"] is None
    for model in models:
        assert model.decision_function(X) == pytest.approx(stored["scores"], abs=1e-10)
        assert model.predict_proba(X) == pytest.approx(stored["probabilities"], abs=1e-10)
        assert model.estimated_errors_.interval == pytest.approx(stored["interval"]) and model.priors_ is None
        with pytest.raises(tm.InputError, match=r"no held-out scores.*[Ff]it it again"):
            model.novelty(X)
        assert model.estimated_errors_.worst_class_error == pytest.approx(stored["worst_class_error"])
    if name == "search":
        assert opened.score(X, y) == tm.worst_class_error(estimator, X, y)


@pytest.mark.parametrize("name", RUNS)
def test_a_stored_run_scores_the_same(copy, name):
    stored, again = load(copy / f"runs/{name}/results.json"), evaluate(copy / "runs" / name)
    assert dict(again) == stored and [len(found) for found in find_runs(copy / "runs" / name)] == [1, 0]


@pytest.mark.parametrize("name", RUNS[:4])
@pytest.mark.filterwarnings("ignore:This run did not record")
def test_a_stored_run_predicts_the_same_without_its_training_data(copy, name):
    shutil.rmtree("photos/train")
    model, files = tm.load(f"runs/{name}"), sorted(Path("photos/test").glob("*/*"))
    model.save("again.model", keep_examples=True)
    results = load(copy / f"runs/{name}/results.json")
    expected = results["estimate"] or results["theory"]
    for each in (model, tm.load("again.model")):
        assert each.decision_function(files) == pytest.approx(np.load(f"runs/{name}-test.npz")["scores"], abs=1e-3)
        assert name == "cosine" or each.estimated_errors_.interval.tolist() == expected["interval"]


def test_a_stored_run_says_what_it_lacks(copy):
    for name in ("table", "texts"):
        with pytest.raises(tm.InputError, match="did not store the training examples that its RBF kernel"):
            tm.load(f"runs/{name}")
    with pytest.warns(UserWarning, match="did not record the weights"):
        tm.load("runs/frozen").predict("photos/test/moss/0.png")
    with pytest.raises(tm.InputError, match="no probabilities"):
        tm.load("runs/adapters").predict_proba("photos/test/moss/0.png")
    with pytest.raises(tm.InputError, match="only a run's weights"):
        tm.load(shutil.copy("runs/landmarks/model.npz", "alone.npz"))


def test_stored_adapters_continue_from_their_checkpoint(copy, monkeypatch):
    monkeypatch.setattr(Batches, "chances", earlier_draws.chances)
    tm.run("resume=runs/adapters", "trainer.max_epochs=4")
    ours, theirs = stored_weights(Path("runs/adapters")), torch.load("runs/adapters-after-4-epochs.pt")["state_dict"]
    # The head is solved again after training, by today's tuning. The adapters were trained under the stored head.
    adapters = [name for name in theirs if "lora" in name]
    assert adapters and set(ours) == set(theirs)
    for name in adapters:
        torch.testing.assert_close(ours[name], theirs[name], atol=1e-3, rtol=0)
    assert tm.load("runs/adapters").predict_proba("photos/test/moss/0.png").shape == (1, 3)


@pytest.mark.parametrize("name", ["frozen", "table"])
def test_a_sweep_skips_a_stored_job(copy, capsys, name):
    folder = copy / "runs" / name
    stored = load(folder / "results.json")
    assert job(folder, *load(folder / "run.json")["overrides"], sweep="s") == stored
    assert "already finished" in capsys.readouterr().err
