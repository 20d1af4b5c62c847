"""The estimator on texts and images."""

import pickle
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import image_folder, printed_rows, tickets
from PIL import Image
from sentence_transformers import SentenceTransformer
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import tailmargin as tm
from tailmargin.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*multilingual encoder")
TRAIN, NEW = tickets([30, 12, 6]), tickets([4, 4, 4], seed=1)
FORMS = {
    "list": lambda texts: texts.tolist(),
    "array": lambda texts: texts.to_numpy(str),
    "column of an array": lambda texts: texts.to_numpy(object)[:, None],
    "series": lambda texts: texts,
    "frame": lambda texts: texts.to_frame(),
    "polars series": pl.from_pandas,
    "polars frame": lambda texts: pl.from_pandas(texts.to_frame()),
    "arrow": pa.array,
}


@pytest.mark.parametrize("form", FORMS)
def test_texts_give_the_model_of_their_embeddings(tiny_bert, form):
    embed = SentenceTransformer(str(tiny_bert)).encode
    # So narrow a matrix would otherwise be taken for a table, and named classes would add their names.
    y, new_y = (frame.topic.rank(method="dense") for frame in (TRAIN, NEW))
    on_embeddings = tm.TailMarginClassifier(scale=False).fit(embed(TRAIN.body.tolist()), y)
    estimator = tm.TailMarginClassifier(encoder=tiny_bert, scale=False).fit(FORMS[form](TRAIN.body), y)
    expected = on_embeddings.predict_proba(embed(NEW.body.tolist()))
    assert estimator.predict_proba(FORMS[form](NEW.body)) == pytest.approx(expected, abs=1e-4)
    assert estimator.score(FORMS[form](NEW.body), new_y) > 0.9


def test_texts_in_pipelines_and_searches(tiny_bert):
    estimator = tm.TailMarginClassifier(encoder=str(tiny_bert))
    pipeline = make_pipeline(FunctionTransformer(lambda texts: [text.strip() for text in texts]), estimator)
    assert cross_val_score(pipeline, TRAIN.body.tolist(), TRAIN.topic, cv=3, error_score="raise").min() > 0.8
    search = GridSearchCV(clone(estimator).set_params(text="body"), {"kernel": ["rbf", "linear"]}, cv=3)
    with pytest.warns(UserWarning, match="Only the text in 'body' is used.* with_columns"):
        search.fit(TRAIN[["id", "body"]], TRAIN.topic)
    assert search.score(NEW[["id", "body"]], NEW.topic) > 0.9


def test_a_model_of_texts_is_stored_without_its_encoder(tmp_path, capsys, tiny_bert):
    estimator = tm.TailMarginClassifier(encoder=tiny_bert).fit(TRAIN.body.tolist(), TRAIN.topic)
    expected = estimator.predict(NEW.body).tolist()
    assert b"torch" not in pickle.dumps(estimator)
    assert pickle.loads(pickle.dumps(estimator)).predict(NEW.body).tolist() == expected
    estimator.save(tmp_path / "model")
    NEW.rename(columns={"body": "text"}).to_csv(tmp_path / "new.csv", index=False)
    assert [row[0] for row in printed_rows(capsys, "predict", tmp_path / "model", tmp_path / "new.csv")[1:]] == expected


def test_one_row_of_a_frame_and_a_frames_values(tmp_path, tiny_bert):
    X = TRAIN[["id", "body"]].assign(id=TRAIN.id % 3)
    estimator = tm.TailMarginClassifier(encoder=tiny_bert, text="body", with_columns=True).fit(X, TRAIN.topic)
    with pytest.warns(UserWarning, match="does not have valid feature names"):
        assert (estimator.predict(X.to_numpy()) == estimator.predict(X)).all()
    estimator.save(tmp_path / "model")
    assert tm.load(tmp_path / "model").predict(TRAIN.astype(str).iloc[0]).tolist() == ["billing"]


def test_rows_without_a_label_and_groups_follow_their_texts(tiny_bert):
    labels = TRAIN.topic.where(TRAIN.id % 5 > 0)
    with pytest.warns(UserWarning, match="no label"):
        estimator = tm.TailMarginClassifier(encoder=tiny_bert).fit(TRAIN.body.tolist(), labels, TRAIN.id // 2)
    kept = TRAIN[labels.notna()]
    expected = tm.TailMarginClassifier(encoder=tiny_bert).fit(kept.body, kept.topic, kept.id // 2)
    assert estimator.predict_proba(NEW.body) == pytest.approx(expected.predict_proba(NEW.body), abs=1e-6)


IMAGE_FORMS = {
    "paths": list,
    "strings": lambda paths: list(map(str, paths)),
    "PIL": lambda paths: [Image.open(path).copy() for path in paths],
    "array": lambda paths: np.stack([Image.open(path).copy() for path in paths]),
    "list of arrays": lambda paths: [np.asarray(Image.open(path).copy()) for path in paths],
    "no extension": lambda paths: [str(shutil.copy(path, path.with_suffix(""))) for path in paths],
    "frame": lambda paths: pd.DataFrame({"photo": map(str, paths)}),
}


@pytest.mark.parametrize("form", IMAGE_FORMS)
def test_images_give_the_model_of_the_command(tmp_path, tiny_dino, form):
    root = image_folder(tmp_path / "photos", {"cat": 9, "dog": 6, "eel": 4}, {"cat": 2, "eel": 1}, size=(12, 16))
    train, test = (sorted((root / split).rglob("*.png")) for split in ("train", "test"))
    main(["fit", str(root / "train"), "--encoder", str(tiny_dino), "--size", "12", "--out", str(tmp_path / "model")])
    estimator = tm.TailMarginClassifier(encoder=tiny_dino, image_size=12)
    estimator.fit(IMAGE_FORMS[form](train), [path.parent.name for path in train])
    expected = tm.load(tmp_path / "model").predict_proba(test)
    assert estimator.predict_proba(IMAGE_FORMS[form](test)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "X", "message"),
    [
        ({"encoder": None}, TRAIN.body.tolist(), 'set encoder="auto"'),
        ({"encoder": None, "with_columns": True}, TRAIN, "need an encoder"),
        ({"encoder": 3}, TRAIN.body, "encoder must be a Hugging Face name"),
        ({"with_columns": True}, TRAIN.body, "X has no columns"),
        ({"text": "bodi"}, TRAIN, "no column 'bodi'"),
        ({"image_size": 8}, TRAIN.body, "does not apply to texts"),
        ({"image": "path"}, TRAIN.body, "reads images, and .* is not a file"),
        ({}, ["a.png", None] + ["a.png"] * 46, "Item 1 of the images is None"),
        ({}, np.ones((48, 3)), "Name them with text= or image="),
        ({}, TRAIN.body[:5].tolist(), "inconsistent numbers of samples"),
    ],
)
def test_mistakes_are_named(tiny_bert, options, X, message):
    with pytest.raises(ValueError, match=message):
        tm.TailMarginClassifier(**{"encoder": tiny_bert} | options).fit(X, TRAIN.topic)


@pytest.mark.slow
def test_without_an_encoder_torch_is_not_imported():
    program = """
import sys, polars, tailmargin
X = polars.DataFrame({"size": range(20), "colour": ["red", "blue"] * 10})
tailmargin.TailMarginClassifier(kinds={"size": "number"}).fit(X, [0, 1] * 10).predict(X)
print("torch" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "False\n"
