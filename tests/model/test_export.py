"""Exported graphs against their models, on inputs that are prepared here as a service would prepare them."""

import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pandas as pd
import pytest
from helpers import DIGITS, ROOT, clip_overrides, clouds, job, patients, tickets
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy import sparse

import tailmargin as tm
from tailmargin.cli import main
from tailmargin.model.export import checked
from tailmargin.model.export.graph import Graph
from tailmargin.model.export.tables import table_front
from tailmargin.model.readers.table import TableReader
from tailmargin.tables.categories import category_of
from tailmargin.tables.column import Column
from tailmargin.tables.columns import Columns
from tailmargin.tables.table import text_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SERVICE = """
import importlib.util, pickle, sys, onnxruntime
assert not any(map(importlib.util.find_spec, ["tailmargin", "torch", "pandas", "onnx"]))
answers = onnxruntime.InferenceSession("model.onnx").run(["label", "probabilities"], pickle.load(sys.stdin.buffer))
pickle.dump(answers, sys.stdout.buffer)
"""


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def bare_python(tmp_path_factory):
    """The command of a Python that can import only onnxruntime, NumPy and the standard library."""
    folder = tmp_path_factory.mktemp("bare")
    for package in (np, onnxruntime):
        for path in Path(package.__file__).parents[1].glob(f"{package.__name__}*"):
            (folder / path.name).symlink_to(path)
    return [sys.executable, "-I", "-S", "-c", f"import sys; sys.path.append({str(folder)!r}){SERVICE}"]


@pytest.fixture
def assert_served(bare_python):
    def check(path, inputs, feeds, *flags):
        main(["export", str(path), "--out", "model.onnx", *flags])
        feeds = feeds(*onnx.load("model.onnx").graph.input) if callable(feeds) else feeds
        onnx.checker.check_model("model.onnx", full_check=True)
        assert str(ROOT).encode() not in Path("model.onnx").read_bytes()
        served = subprocess.run(bare_python, input=pickle.dumps(feeds), stdout=subprocess.PIPE, check=True)
        labels, probabilities = pickle.loads(served.stdout)
        model = tm.load(path)
        assert np.abs(probabilities - model.predict_proba(inputs)).max() < 1e-3 < np.ptp(probabilities[:, 0]) / 3
        assert labels.tolist() == model.predict(inputs).tolist()

    return check


@pytest.mark.parametrize(
    "settings",
    [{}, {"kernel": "linear", "priors": "training"}, {"max_errors": {2: 0.2}}, {"costs": {2: 30}, "rank": 20}],
    ids=str,
)
def test_a_matrix(assert_served, settings):
    tm.TailMarginClassifier(**settings).fit(*clouds([80, 40, 20], 0, 2, columns=6)).save("model")
    rows = clouds([40, 40, 40], 1, 2, columns=6)[0].astype(np.float32)
    rows[:3, 0] = [np.nan, 1e9, -50]
    assert_served("model", rows, {"features": rows})


def test_a_sparse_matrix_with_labels_that_are_true_or_false(assert_served):
    rows, labels = clouds([80, 20], 0, 2, columns=30)
    rows = np.where(rows > 1, rows, 0).astype(np.float32)
    tm.TailMarginClassifier().fit(sparse.csr_array(rows), labels == 1).save("model")
    assert_served("model", sparse.csr_array(rows), {"features": rows})


@pytest.mark.parametrize("kinds", [None, {2: "category"}])
def test_a_matrix_with_gaps_and_codes_that_single_precision_would_spoil(assert_served, kinds):
    rows, labels = clouds([150, 50], 0, 2, columns=4)
    rows[:, 1] += 1e9
    rows[:, 2] = 20_000_001 + labels * (rows[:, 3] > 0)
    rows[::7, [0, 2]] = np.nan
    tm.TailMarginClassifier(kinds=kinds).fit(rows, labels).save("model")
    assert_served("model", rows, {"features": rows})


def orders(seed):
    rng = np.random.default_rng(seed)
    frame = patients([240, 80, 60], seed).rename(columns={"age": "label"})
    is_rare = (frame["outcome"] != "home").to_numpy()
    hours = 24 * rng.integers(-400, 400, len(frame)) + np.where(is_rare, 3, 9) + rng.integers(12, size=len(frame))
    return frame.assign(
        when=pd.Series(pd.to_datetime(hours, unit="h")).mask(rng.random(len(frame)) < 0.1),
        wait=pd.to_timedelta(rng.integers(100, size=len(frame)) + 40 * is_rare, unit="m"),
        online=rng.random(len(frame)) < 0.3 + 0.4 * is_rare,
        vector=list(rng.normal(is_rare[:, None], 3, size=(len(frame), 3))),
    )


def test_a_table_of_every_kind_of_column_with_trees(assert_served, capsys):
    train, test = orders(0), orders(1)
    fitted = tm.TailMarginClassifier().fit(train.drop(columns="outcome"), train["outcome"])
    fitted.save("model")
    assert fitted.settings_["trees"] > 0
    test.loc[:3, "ward"] = ["  EAST", "", "West", "n/a"]
    feeds = {
        "ward": test["ward"].to_numpy(dtype=object),
        "income": test["income"].to_numpy(),
        "_label": test["label"].to_numpy(),
        "when": (test["when"] - pd.Timestamp(0)).dt.total_seconds().to_numpy(),
        "wait": test["wait"].dt.total_seconds().to_numpy(),
        "online": test["online"].to_numpy(dtype=float),
        "vector": np.stack(test["vector"]),
    }
    assert_served("model", test, feeds)
    assert "seconds since 1970, since a graph cannot parse a date" in capsys.readouterr().out
    metadata = onnxruntime.InferenceSession("model.onnx").get_modelmeta().custom_metadata_map
    assert json.loads(metadata["classes"]) == list(fitted.classes_) and "equally common" in metadata["probabilities"]


def assert_same_features(column, cells, fed):
    columns, graph = Columns([column], released=False), Graph()
    graph.output("label", table_front(graph, columns, np.zeros((2, 4))).features, np.float64, [len(column.indicators)])
    (features,) = onnxruntime.InferenceSession(graph.to_bytes({})).run(None, {"a": fed})
    np.testing.assert_allclose(features, TableReader(columns).features(pd.DataFrame({"a": cells})), rtol=1e-12)


@given(st.lists(st.integers(-(10**10), 10**10), min_size=1, max_size=30))
def test_the_calendar_is_that_of_pandas(seconds):
    seconds = np.array([*seconds, 951_782_400, 951_868_799, 951_868_800, -1])  # around a leap day, and before 1970
    assert_same_features(Column("a", "date", [0.0] * 4), seconds.astype("datetime64[s]"), seconds.astype(float))


WORDS = [
    "a",
    "A",
    "",
    "n/a",
    "NaN",
    "none",
    "#REF!",
    "Große Straße",
    "GROSSE  STRASSE",
    "İzmir",
    "ΟΔΟΣ",
    "οδος",
    "café",
]
WORDS += [
    "cafe\u0301",
    "01234",
    "1234",
    "1234.0",
    "0.50",
    ".5",
    "-3",
    "0",
    "true",
    "1",
    "a.b",
    "a+b",
    "(x|y)",
    "日本 語",
    " a ",
]


@given(st.lists(st.sampled_from(WORDS), min_size=1, max_size=12), st.integers(1, 12))
def test_a_category_is_known_in_the_spellings_that_the_model_knows(trained, featured):
    categories = list(dict.fromkeys(category_of(text_of(word)) for word in trained if word != "#REF!"))
    if categories:
        words = np.array(WORDS, dtype=object)
        assert_same_features(Column("a", "category", categories=categories, featured=featured), words, words)


def test_a_thousand_long_categories():
    words = np.array([f"Shop number {index} of the High Street, Überlingen" for index in range(1100)], dtype=object)
    assert_same_features(Column("a", "category", categories=list(map(category_of, words)), featured=1000), words, words)


def test_a_runs_training_rows_stay_out_of_the_graph_unless_they_are_kept(assert_served):
    job(Path("run"), *DIGITS, "backbone.ridge=0.1")
    model = tm.load("run")
    row = model.scorer.kernel.points[0].tobytes()
    pictures = list(np.random.default_rng(0).integers(256, size=(20, 8, 8), dtype=np.uint8))
    pixels = np.array([np.asarray(Image.fromarray(each).convert(model.reader.mode)).ravel() / 255 for each in pictures])
    assert_served("run", pictures, {"features": pixels.astype(np.float32)}, "--keep-examples")
    assert row in Path("model.onnx").read_bytes()
    main(["export", "run", "--out", "model.onnx"])
    assert row not in Path("model.onnx").read_bytes()


def test_nothing_is_written_if_the_graph_differs_and_nothing_else_is_replaced(monkeypatch):
    tm.TailMarginClassifier().fit(*clouds([40, 20], 0, 2, columns=4)).save("model")
    Path("mine.onnx").write_text("mine")
    for flags, message in [("--out mine.onnx", "--force"), ("--out model --force", "the model itself")]:
        with pytest.raises(SystemExit, match=message):
            main(["export", "model", *flags.split()])
    add_outputs = checked.add_outputs
    monkeypatch.setattr(checked, "add_outputs", lambda model, features: add_outputs(model, features * 1.02))
    with pytest.raises(SystemExit, match="nothing was written"):
        main(["export", "model", "--out", "model.onnx"])
    assert not Path("model.onnx").exists() and Path("mine.onnx").read_text() == "mine" and tm.load("model")


def tokens(folder, texts, prefix="", names=("input_ids", "attention_mask")):
    from transformers import AutoTokenizer

    arrays = AutoTokenizer.from_pretrained(folder)(list(texts), padding=True, return_tensors="np")
    return {prefix + name: arrays[name] for name in names}


def test_frozen_texts_in_two_columns_beside_a_number(assert_served, tiny_bert):
    train, test = (
        tickets([30, 20, 10], seed).assign(
            title=tickets([30, 20, 10], seed + 5)["body"], size=np.arange(60) // 10 % 5 * 1.5
        )
        for seed in (0, 1)
    )
    columns = ["body", "title", "size"]
    estimator = tm.TailMarginClassifier(encoder=tiny_bert, text=columns[:2], with_columns=True)
    estimator.fit(train[columns], train["topic"]).save("model")
    feeds = tokens(tiny_bert, test["body"], "body.") | tokens(tiny_bert, test["title"], "title.")
    assert_served("model", test, feeds | {"size": test["size"].to_numpy()})


@pytest.mark.slow
def test_texts_that_sentence_transformers_runs(assert_served, tiny_bert):
    from sentence_transformers import SentenceTransformer

    SentenceTransformer(str(tiny_bert), truncate_dim=16).save("encoder", create_model_card=False)
    train, texts = tickets([30, 20, 10]), list(tickets([4, 4, 4], 1)["body"])
    tm.TailMarginClassifier(encoder="encoder").fit(train["body"], train["topic"]).save("model")
    assert_served("model", texts, tokens(tiny_bert, texts, names=("input_ids", "token_type_ids", "attention_mask")))


def as_described(described, pictures):
    """The `pixel_values` that a reader of the `described` input would make."""
    from torchvision import transforms

    found = re.search(
        r"resized to (?:a shorter side of (\d+)|(\d+) by (\d+)) \((\w+)\).* less (\[.*?\]).* by (\[.*?\])",
        described.doc_string,
    )
    shape = [each.dim_value for each in described.type.tensor_type.shape.dim[2:]]
    size = int(found[1]) if found[1] else (int(found[3]), int(found[2]))
    steps = [transforms.Resize(size, transforms.InterpolationMode(found[4])), transforms.CenterCrop(shape)]
    steps += [transforms.ToTensor(), transforms.Normalize(json.loads(found[5]), json.loads(found[6]))]
    return np.stack([transforms.Compose(steps)(each).numpy() for each in pictures])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["frozen", "adapters", "clip", "scratch"])
def test_images_that_are_prepared_as_the_graph_says(assert_served, tiny_dino, tiny_clip, kind):
    rng = np.random.default_rng(0)
    pictures = [Image.fromarray(rng.integers(60 + 15 * k, size=(24, 48, 3), dtype=np.uint8)) for k in range(13)]
    path = Path("model")
    if kind == "frozen":
        tm.TailMarginClassifier(encoder=tiny_dino).fit(pictures, [0] * 8 + [1] * 5).save(path)
    else:
        network = {
            "adapters": ["backbone=hf", f"backbone.model={tiny_dino}", "backbone.adapter=lora"],
            "clip": clip_overrides(tiny_clip),
            "scratch": ["backbone=resnet32"],
        }
        job(
            path,
            *DIGITS,
            *network[kind],
            "trainer.max_epochs=3",
            "backbone.optimizer=adamw",
            "backbone.lr=3e-3",
        )
    assert_served(path, pictures, lambda described: {"pixel_values": as_described(described, pictures)})
