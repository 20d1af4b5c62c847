"""What each kind of model takes from Python, and how new tables are read."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import job, printed_rows
from PIL import Image

import tailmargin as tm
from tailmargin.cli import main

SAMPLES = Path(__file__).parents[1] / "formats/v3"
PHOTOS = sorted(SAMPLES.glob("photos/test/*/*.png"))


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def model_of(kind):
    encoders = {"table": None, "text": SAMPLES / "bert", "image": SAMPLES / "dino"}
    return tm.load(SAMPLES / f"{kind}.model", encoder=encoders[kind])


def test_images_are_paths_pil_images_or_arrays():
    model = model_of("image")
    expected = model.predict_proba(PHOTOS)
    opened = [Image.open(path) for path in PHOTOS]
    for inputs in (list(map(str, PHOTOS)), iter(PHOTOS), pd.Series(PHOTOS), opened, np.stack(opened)):
        assert model.predict_proba(inputs) == pytest.approx(expected)
    for one in (PHOTOS[0], opened[0].convert("RGBA")):
        assert model.predict_proba(one) == pytest.approx(expected[:1], abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "inputs", "message"),
    [
        ("table", ["a text", "another"], "reads rows of features, and was given a list of str"),
        ("table", "new.csv", "was given 'new.csv'. Give it a data frame"),
        ("table", np.ones((2, 3)), "has 3 features and the model was fitted on 6"),
        ("table", pd.DataFrame({"ward": ["North"]}), "no column 'income'"),
        ("table", [], "an empty list"),
        ("text", np.ones((2, 16)), r"reads texts, and was given an array of float64 with shape \(2, 16\)"),
        ("text", pd.DataFrame({"body": []}), "has no rows"),
        ("table", pd.DataFrame({"ward": []}), "has no rows"),
        ("text", [1, 2], "a list of int"),
        ("text", PHOTOS, "reads texts, and was given a list of .*Path"),
        ("text", list(map(str, PHOTOS)), "the paths of images"),
        ("text", pd.DataFrame({"subject": ["abc"]}), "no column 'body'"),
        ("image", ["where is my card"], "reads images, and 'where is my card' is not a file"),
        ("image", SAMPLES / "photos", "is a folder"),
        ("image", pd.DataFrame({"a": [1]}), "reads images, and X has no column of their paths"),
        ("image", np.zeros((8, 8, 3), np.uint8), "looks like one image"),
        ("image", np.zeros((2, 64)), "reads images, and was given an array of float64"),
    ],
)
def test_the_wrong_kind_of_input_is_named(kind, inputs, message):
    with pytest.raises(tm.InputError, match=message):
        model_of(kind).predict(inputs)


def test_the_commands_name_the_wrong_kind_of_source():
    for name, source, message in (("table", PHOTOS[0], "is an image"), ("text", SAMPLES / "photos", "is a folder")):
        for command in ("predict", "evaluate"):
            with pytest.raises(SystemExit, match=f"fitted on a table.* {message}"):
                main([command, str(SAMPLES / f"{name}.model"), str(source)])


def write(name, *lines, encoding="utf-8"):
    Path(name).write_text("\n".join(lines), encoding=encoding)
    return name


def labels(capsys, *words):
    return [row[0] for row in printed_rows(capsys, "predict", "model", *words)[1:]]


@pytest.mark.parametrize("options", [["--decimal", ","], []], ids=["given", "detected"])
def test_the_decimal_mark_of_training_settles_a_doubtful_number(capsys, options):
    rows = [f"{3 + index / 4};low".replace(".", ",") for index in range(15)]
    rows += [f"{4 + index % 3}.{index:03};high" for index in range(15)]
    main(["fit", write("train.csv", "price;kind", *rows), "--label", "kind", "--out", "model", *options])
    assert labels(capsys, write("one.csv", "price;note", "5.000;x")) == ["high"]
    assert labels(capsys, write("two.csv", "price;note", "5.000;x", "4,5;x")) == ["high", "low"]
    assert labels(capsys, write("points.csv", "price;note", "4.5;x", "5000.25;x")) == ["low", "high"]
    assert labels(capsys, "one.csv", "--decimal", ".") == ["low"]
    with pytest.raises(SystemExit, match=r"5\.000 could be either. Pass --decimal , or --decimal \."):
        labels(capsys, write("mixed.csv", "price;note", "5.000;x", "4.5;x"))
    model, frame = tm.load("model"), pd.DataFrame({"price": ["5.000"]})
    assert (model.predict(frame)[0], model.predict(frame, decimal=".")[0]) == ("high", "low")
    if not options:  # a file from another locale is read by its own marks
        assert labels(capsys, write("english.csv", "price,note", "5.000,x", "4.5,x")) == ["low", "low"]


DAYS = pd.DataFrame(
    {
        "seen": [f"{day:02}/{month:02}/2024" for month in (1, 2, 11, 12) for day in range(1, 9)],
        "kind": np.repeat(["winter", "autumn"], 16),
    }
)


def test_the_date_order_of_training_does_not_depend_on_other_rows(capsys):
    DAYS.to_csv("train.csv", index=False)
    main(["fit", "train.csv", "--label", "kind", "--dates", "dmy", "--out", "model"])
    assert labels(capsys, write("one.csv", "seen,note", "12/01/2024,x")) == ["winter"]
    assert labels(capsys, write("plain.csv", "seen,note", "11/25/2024,x")) == ["autumn"]
    with pytest.raises(SystemExit, match=r"12/01/2024 could be either\. Pass --dates dmy or --dates mdy"):
        labels(capsys, write("both.csv", "seen,note", "12/01/2024,x", "11/25/2024,x"))
    assert labels(capsys, "both.csv", "--dates", "mdy") == ["autumn", "autumn"]


def test_the_encoding_and_the_sheet_of_training_serve_later_files(capsys):
    frame = pd.DataFrame({"город": ["Москва", "Казань"] * 8, "kind": ["west", "east"] * 8})
    frame.to_csv("train.csv", index=False, encoding="cp1251")
    frame.to_csv("unicode.csv", index=False)
    main(["fit", "train.csv", "--label", "kind", "--encoding", "cp1251", "--out", "model"])
    assert labels(capsys, "train.csv") == labels(capsys, "unicode.csv") == frame.kind.tolist()
    with pd.ExcelWriter("book.xlsx") as writer:
        frame[:3].to_excel(writer, sheet_name="draft", index=False)
        frame.to_excel(writer, sheet_name="final", index=False)
    main(["fit", "book.xlsx", "--label", "kind", "--sheet", "final", "--out", "model"])
    assert labels(capsys, shutil.copy("book.xlsx", "next.xlsx")) == frame.kind.tolist()


def test_each_entry_point_names_its_own_option_and_that_option_works(tmp_path):
    DAYS.to_csv("train.csv", index=False)
    X, run = DAYS[["seen"]], ["dataset=table", "dataset.path=train.csv", "dataset.label=kind"]
    with pytest.raises(SystemExit, match="Pass --dates dmy or --dates mdy"):
        main(["fit", "train.csv", "--label", "kind", "--out", "model"])
    assert "Pass dataset.dates=dmy or dataset.dates=mdy" in job(tmp_path / "doubt", *run, succeeds=False)
    with pytest.raises(tm.InputError, match='Pass dates="dmy" or dates="mdy"'):
        tm.TailMarginClassifier().fit(X, DAYS.kind)
    with pytest.raises(tm.InputError, match=r"first\. Write them as 2024-12-31"):
        tm.plan_labels(X, DAYS.kind, 10)
    assert job(tmp_path / "settled", *run, "dataset.dates=dmy")["test"]["balanced_error"] == 0
    assert tm.TailMarginClassifier(dates="dmy").fit(X, DAYS.kind).predict(X[:1]) == ["winter"]

    write("train.csv", "price;kind", *(f"{digit},{digit}00;{'ab'[digit > 4]}" for digit in range(1, 10)))
    assert """Pass 'dataset.decimal=","' or dataset.decimal=.""" in job(tmp_path / "mark", *run, succeeds=False)
    assert job(tmp_path / "comma", *run, 'dataset.decimal=","')["config"]["dataset"]["decimal"] == ","


def test_a_left_out_text_is_not_sent_to_an_option_that_is_not_there(tmp_path):
    frame = DAYS.assign(seen=np.arange(32) / 3, note=[f"came in for the {row} time this year" for row in range(32)])
    frame.to_csv("train.csv", index=False)
    with pytest.warns(UserWarning, match="fit on its embeddings"):
        tm.audit_labels(frame.drop(columns="kind"), frame.kind)
    with pytest.warns(UserWarning, match="name its column with text="):
        tm.TailMarginClassifier().fit(frame.drop(columns="kind"), frame.kind)
    with pytest.warns(UserWarning, match=r"name its column with dataset\.text"):
        job(tmp_path / "run", "dataset=table", "dataset.path=train.csv", "dataset.label=kind")
