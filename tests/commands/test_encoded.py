"""`fit`, `predict` and `advise` on texts and on folders of images."""

import csv
import json
import shutil

import numpy as np
import pytest
from helpers import image_folder, tickets
from safetensors.torch import load_file, save_file

from tailmargin import TailMarginClassifier
from tailmargin.cli import main

TRAIN, NEW = tickets([30, 12, 5]), tickets([3, 3, 3], seed=1)
ODD = ["", "abc; de; ab; ba; cd", 'a "bad"\ncab, dab, bed,\nace', "NA", "", "abcde " * 40_000, "дом\tкот", "ab|cd"]


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TRAIN.to_csv("tickets.csv", index=False)
    image_folder(tmp_path / "photos", {"cat": 12, "sea lion": 6, "train": 4}, {"cat": 2, "train": 1})


def fit_texts(encoder):
    main(["fit", "tickets.csv", "--label", "topic", "--text", "body", "--encoder", str(encoder), "--out", "m"])


def output(capsys, *words):
    capsys.readouterr()
    main(list(map(str, words)))
    return list(csv.reader(capsys.readouterr().out.splitlines(keepends=True)))


@pytest.mark.parametrize("name", ["new.csv", "new.tsv", "alone.csv", "new.parquet"])
def test_texts_get_the_estimators_probabilities_one_line_each(capsys, tiny_bert, name):
    fit_texts(tiny_bert)
    new = NEW.assign(body=[*ODD, NEW.body.iloc[-1]])[["body"] if "alone" in name else ["id", "body", "topic"]]
    new.to_parquet(name) if "parquet" in name else new.to_csv(name, index=False, sep="\t" if "tsv" in name else ",")
    capsys.readouterr()
    main(["predict", "m", name, "--probabilities"])
    printed = capsys.readouterr()
    header, *rows = csv.reader(printed.out.splitlines())
    warned = [line for line in printed.err.splitlines() if line.startswith("Warning")]
    assert warned[0] == "Warning: 1 of the texts had to be cut to the model's 42 tokens."
    assert len(warned) == 2 and "multilingual encoder" in warned[1]  # this one knows only letters
    with pytest.warns(UserWarning):
        expected = TailMarginClassifier(encoder=tiny_bert).fit(TRAIN.body, TRAIN.topic).predict_proba(new.body)
    assert header == ["topic", "p(billing)", "p(login)", "p(дом)"] and rows[-1][0] == "дом"
    assert np.array(rows)[:, 1:].astype(float) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("source", ["photos", "photos/train"])
def test_images_are_named_in_their_rows(capsys, tiny_dino, source):
    main(["fit", source, "--encoder", str(tiny_dino), "--size", "12", "--out", "m"])
    assert output(capsys, "predict", "m", "photos/test") == [
        ["file", "label"],
        ["cat/0.png", "cat"],
        ["cat/1.png", "cat"],
        ["train/0.png", "train"],
    ]
    assert output(capsys, "predict", "m", "photos/test/cat/1.png")[1:] == [["1.png", "cat"]]


def test_the_model_follows_its_encoder_and_refuses_another(tmp_path, capsys, tiny_bert):
    fit_texts(shutil.copytree(tiny_bert, "bert"))
    before = output(capsys, "predict", "m", "tickets.csv", "--keep", "id")
    moved = (tmp_path / "bert").rename(tmp_path / "moved")
    with pytest.raises(SystemExit, match=r"no folder .*bert\. Give --encoder"):
        main(["predict", "m", "tickets.csv"])
    assert output(capsys, "predict", "m", "tickets.csv", "--keep", "id", "--encoder", moved) == before
    from sentence_transformers import SentenceTransformer
    from sentence_transformers.sentence_transformer.modules import Pooling, Transformer

    SentenceTransformer(modules=[Transformer(str(moved)), Pooling(32, "max")]).save("moved", create_model_card=False)
    with pytest.raises(SystemExit, match=r"pooling of .* has changed"):
        main(["predict", "m", "tickets.csv", "--encoder", "moved"])
    weights = load_file(moved / "model.safetensors")
    weights["embeddings.word_embeddings.weight"][4, 0] += 1e-3
    save_file(weights, moved / "model.safetensors")
    with pytest.raises(SystemExit, match=r"weights of .* differ"):
        main(["predict", "m", "tickets.csv", "--encoder", "moved"])


def test_advise_takes_the_same_sources(capsys, tiny_bert, tiny_dino):
    for words, counts in (
        (["tickets.csv", "--label", "topic", "--text", "body", "--encoder", tiny_bert], [30, 12, 5]),
        (["photos/train", "--encoder", tiny_dino], [12, 6, 4]),
    ):
        main(["advise", *map(str, words), "--budget", "10", "--json"])
        answer = json.loads(capsys.readouterr().out)
        assert answer["counts"] == counts and sum(answer["budget"]["more"]) == 10


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("photos --label topic", "--label names a column"),
        ("photos/train/cat", "at least two classes"),
        ("pictures", "no file or folder pictures"),
        ("tickets.csv --label topic --encoder some/one", "--text COLUMN"),
        ("tickets.csv --label topic --text topic", "is the label"),
        ("tickets.csv --label topic --text bodi", "no column 'bodi'"),
        ("tickets.csv --label topic --text body --size 9", "--size is for a folder"),
        ("photos --size 0", "--size must be"),
        ("photos --encoder some/one", "some/one is not in the download cache, and Hugging Face cannot be reached"),
    ],
)
@pytest.mark.filterwarnings("ignore:Left out")
def test_mistakes_are_named(line, message):
    with pytest.raises(SystemExit, match=message):
        main(["fit", *line.split(), "--out", "m"])


def test_a_model_refuses_the_other_kind_of_source(tiny_bert, tiny_dino):
    fit_texts(tiny_bert)
    main(["fit", "photos", "--encoder", str(tiny_dino), "--out", "p"])
    with pytest.raises(SystemExit, match="cannot read images of 2 pixels"):
        main(["fit", "photos", "--encoder", str(tiny_dino), "--size", "2", "--out", "p"])
    for words, message in (
        (["m", "photos"], "fitted on a table"),
        (["p", "tickets.csv"], "reads images, and tickets.csv has no column of their paths"),
    ):
        with pytest.raises(SystemExit, match=message):
            main(["predict", *words])


@pytest.mark.parametrize("header", ["body", "id\tbody", "id,body"])
def test_a_stray_quotation_mark_never_takes_rows_away_in_silence(tmp_path, capsys, tiny_bert, header):
    fit_texts(tiny_bert)
    texts = ["abc", '"a bad', "fig", 'a 5" disk', "cab"]
    (tmp_path / "new.txt").write_text("\n".join([header, *(header.replace("body", text) for text in texts)]))
    capsys.readouterr()
    main(["predict", "m", "new.txt", "--keep", "body", "--encoding", "utf-8"])
    printed = capsys.readouterr()
    kept = [row[0] for row in csv.reader(printed.out.splitlines()[1:])]
    assert "rows 3 to 5 are read as one" in printed.err if "," in header else kept == texts


def test_e5_keeps_its_prefix_under_another_name(tmp_path, capsys, tiny_bert):
    fit_texts(shutil.copytree(tiny_bert, "e5-small"))
    words = ["predict", "m", "tickets.csv", "--probabilities"]
    assert output(capsys, *words, "--encoder", tiny_bert) == output(capsys, *words)
