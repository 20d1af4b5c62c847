"""Datasets as the field ships them."""

import shutil

import numpy as np
import pytest
from helpers import image_folder, job, load, tickets
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_wine

from tailmargin.datasets.folder import load_classes
from tailmargin.examples.images import Images
from tailmargin.examples.labelled import Examples, Split
from tailmargin.flaws.splits import hold_out
from tailmargin.launch.python import evaluate

TRAIN, TEST = {"a b": 10, "c": 5, "train": 3}, {"a b": 2, "c": 2, "train": 2}
LIST = ["dataset=list", "dataset.path=data", "dataset.train_list=train.txt", "dataset.test_list=test.txt"]


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    root, numbers = image_folder(tmp_path / "data", TRAIN, TEST), {"a b": 2, "c": 10, "train": 11}
    for split in ("train", "test"):
        lines = [
            f"{file.relative_to(root)} {numbers[file.parent.name]}\n" for file in sorted(root.glob(f"{split}/*/*"))
        ]
        (tmp_path / f"{split}.txt").write_text("".join(lines))
    return root


@pytest.mark.parametrize(
    "saved",
    [
        str.encode,
        lambda text: (text.replace("\n", " \r\n") + "\r\n").replace("/", "\\").encode("utf-8-sig"),
        lambda text: text.replace(".png ", ".png\t").replace("train/a", "/train/a").encode("utf-16"),
    ],
)
def test_lists_give_what_the_folders_do_in_the_labels_order(tmp_path, data, saved):
    (data / "train.txt").write_bytes(saved((tmp_path / "train.txt").read_text()))
    (tmp_path / "train.txt").unlink()
    listed, folders = job(tmp_path / "list", *LIST), job(tmp_path / "folder", "dataset=folder", "dataset.path=data")
    assert listed["class_names"] == ["2", "10", "11"] and listed["counts"] == [10, 5, 3]
    assert (listed["test"], listed["theory"]) == (folders["test"], folders["theory"])
    assert evaluate(tmp_path / "list")["test"] == listed["test"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("test/c/9.png 10", "test.txt, line 7: there is no file"),
        ("test/c/0.png 12", "has the label '12', which no training example has"),
        ("test/c/0.png", "line 7: 'test/c/0.png' has no label"),
    ],
)
def test_a_faulty_line_is_named(tmp_path, line, message):
    with (tmp_path / "test.txt").open("a") as file:
        file.write(line)
    assert message in job(tmp_path / "run", *LIST, succeeds=False)


def test_val_stands_for_test(tmp_path, data):
    expected = job(tmp_path / "test", "dataset=folder", "dataset.path=data")
    (data / "test").rename(data / "val")
    shutil.copytree(data / "val/c", data / "test")  # unlabelled, as on Kaggle
    data.rename(tmp_path / "other")
    assert job(tmp_path / "val", "dataset=folder", "dataset.path=other")["confusion"] == expected["confusion"]


def test_a_layout_that_could_be_read_two_ways_is_pointed_out(data):
    (data / "test").rename(data / "cars")
    with pytest.warns(UserWarning, match="cars beside it is left out"):
        assert load_classes(data).classes.tolist() == list(TRAIN)
    (data / "train").rename(data / "trains")
    with pytest.warns(UserWarning, match="each holds the same folders"):
        assert load_classes(data).classes.tolist() == ["cars", "trains"]


def test_training_rows_are_never_taken_for_test_rows(tmp_path):
    np.savez("f.npz", X_train=np.eye(4), y_train=[0, 0, 1, 1], X_test=np.eye(4), y_test=[1, 1, 0, 0])
    overrides = ["dataset=table", "dataset.path=f.npz", "dataset.test_path=f.npz"]
    assert "dataset=features" in job(tmp_path / "run", *overrides, succeeds=False)


@pytest.mark.parametrize("source", ["folder", "list", "features"])
def test_a_share_is_held_out_where_there_is_no_test_split(tmp_path, source):
    np.savez("f.npz", X=np.eye(18), y=np.repeat(range(3), [10, 5, 3]))
    overrides = {"folder": ["dataset=folder", "dataset.path=data/train"], "list": LIST[:3]}.get(
        source, ["dataset=features", "dataset.path=f.npz"]
    )
    assert "dataset.test_share" in job(tmp_path / "none", *overrides, succeeds=False)
    runs = [job(tmp_path / str(seed), *overrides, "dataset.test_share=0.4", f"seed={seed}") for seed in (0, 1)]
    assert runs[0]["counts"] == [6, 3, 2] and evaluate(tmp_path / "0")["test"] == runs[0]["test"]
    assert load(tmp_path / "0/train_indices.json") == load(tmp_path / "1/train_indices.json")
    assert "Leave out dataset.test_share" in job(tmp_path / "both", *LIST, "dataset.test_share=0.4", succeeds=False)


@given(st.lists(st.integers(1, 40), min_size=2, max_size=6), st.floats(0.01, 0.99))
def test_every_class_keeps_a_training_example_and_gets_a_test_one_if_it_can(counts, share):
    labels, counts = np.repeat(range(len(counts)), counts), np.array(counts)
    tested = hold_out(Examples.of(labels, labels, range(len(counts))), share, None, together=False).test.counts
    assert ((tested >= (counts > 1)) & (tested < counts) & (np.abs(tested - share * counts) <= 1)).all()


def test_a_table_with_categories_and_a_test_file(tmp_path):
    wine = load_wine(as_frame=True).frame.assign(shop=["north", "south"] * 89, leak=lambda frame: frame.target)
    wine.loc[::9, "ash"] = np.nan
    wine.iloc[::2].to_csv("train.csv", index=False, sep=";", decimal=",")
    wine.iloc[1::2, ::-1].drop(columns="leak").assign(shop="north").to_parquet("test.parquet")
    overrides = ["dataset=table", "dataset.path=train.csv", "dataset.label=target", "dataset.ignore=[leak]"]
    results = job(tmp_path / "two", *overrides, "dataset.test_path=test.parquet")
    assert results["counts"] == [30, 35, 24] and results["test"]["balanced_error"] < 0.1
    assert job(tmp_path / "one", *overrides)["counts"] == [24, 28, 19]
    assert evaluate(tmp_path / "one")["test"] == load(tmp_path / "one/results.json")["test"]
    wine.assign(target=wine.target * 2).to_csv("other.csv", index=False)
    assert "the label '4'" in job(tmp_path / "label", *overrides, "dataset.test_path=other.csv", succeeds=False)
    assert "with dataset.label." in job(tmp_path / "unnamed", *overrides[:2], succeeds=False)


def test_texts_bring_their_encoder_and_may_be_empty_in_several_classes(tmp_path, tiny_bert):
    frame = tickets([30, 15, 10])
    frame.assign(body=frame.body.where(frame.id % 11 > 0, "")).to_csv("t.csv", index=False)
    overrides = ["dataset=table", "dataset.path=t.csv", "dataset.label=topic", "dataset.text=body"]
    with pytest.warns(UserWarning, match="identical rows have different labels"):
        results = job(tmp_path / "run", *overrides, f"+encoder.model={tiny_bert}")
    assert results["config"]["encoder"]["model"] == str(tiny_bert) and results["kernel"]["ridge"] > 0
    assert results["test"]["balanced_error"] < 0.3
    assert "has texts" in job(tmp_path / "timm", *overrides, "encoder=timm", succeeds=False)


def test_the_published_draw_shuffles_each_class_with_numpys_legacy_seed(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    labels = rng.permutation(np.repeat(range(4), 50))
    whole = Examples.of(Images(rng.integers(0, 255, (200, 4, 4), dtype=np.uint8)), labels, [*"abcd"])
    monkeypatch.setattr("tailmargin.experiment.options.datasets.load_named", lambda _: Split(whole, whole))
    job(
        tmp_path / "run", "dataset=cifar_lt", "dataset.n_max=50", "dataset.ratio=10", "dataset.draw=published", "seed=3"
    )
    np.random.seed(0)
    expected = []
    for k in range(4):
        np.random.shuffle(members := np.flatnonzero(labels == k))
        expected += sorted(members[: int(50 * 0.1 ** (k / 3))])
    assert load(tmp_path / "run/train_indices.json")["indices"] == expected
