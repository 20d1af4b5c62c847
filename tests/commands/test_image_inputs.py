"""Images as people have them: wide ones, those of a phone, broken ones, and a table of their paths."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import image_folder, job, printed_json, printed_rows
from PIL import Image

import tailmargin as tm
from tailmargin.cli import main


@pytest.fixture(autouse=True)
def photos(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image_folder(tmp_path / "photos", {"cat": 8, "dog": 5}, {"cat": 3, "dog": 3}, size=(64, 64))


@pytest.fixture
def model(photos, tiny_dino):
    main(["fit", "photos", "--encoder", str(tiny_dino), "--out", "model"])
    return "model"


def write_list(part):
    files = sorted(Path("photos", part).rglob("*.png"))
    rows = {"photo": [str(file.relative_to("photos")) for file in files], "animal": [f.parent.name for f in files]}
    pd.DataFrame(rows).to_csv(f"photos/{part}.csv", index=False)
    return f"photos/{part}.csv"


def test_fit_sees_a_defect_at_the_side_of_a_wide_image(capsys, tiny_dino):
    rng = np.random.default_rng(0)
    for part in ("old", "new"):
        for name in ("good", "defect"):
            Path(part, name).mkdir(parents=True)
            for index in range(15):
                pixels = rng.normal(150, 6, (60, 80, 3)).astype(np.uint8)
                if name == "defect":
                    pixels[:, rng.choice([0, 72]) + np.arange(8)] = (255, 0, 0)
                Image.fromarray(pixels).save(f"{part}/{name}/{index}.png")
    main(["fit", "old", "--encoder", str(tiny_dino), "--out", "model"])
    assert printed_json(capsys, "evaluate", "model", "new")["measured"]["class_error"] == [0, 0]


def test_unreadable_images_are_all_named_and_the_others_scored(capsys, model, tiny_dino):
    expected = printed_rows(capsys, "predict", model, "photos/test")
    Path("photos/test/cat/empty.jpg").touch()
    Path("photos/test/dog/cut.png").write_bytes(Path("photos/test/dog/0.png").read_bytes()[:200])
    with pytest.raises(SystemExit, match="Skipped 2 of 8 images"):
        main(["predict", model, "photos/test"])
    printed = capsys.readouterr()
    assert [line.split(",") for line in printed.out.splitlines()] == expected
    assert "empty.jpg" in printed.err and "cut.png" in printed.err
    with pytest.raises(SystemExit, match="Skipped 2 of 8 images"):
        main(["evaluate", model, "photos/test"])
    assert "on 6 examples" in capsys.readouterr().out
    with pytest.raises(SystemExit, match=r"(?s)empty\.jpg.*cut\.png"):
        main(["fit", "photos/test", "--encoder", str(tiny_dino), "--out", "other"])


def test_heic_is_read(capsys, model):
    for name in ("cat", "dog"):
        shutil.copy(Path(__file__).with_name("heic") / f"{name}.heic", f"photos/test/{name}/IMG_1.HEIC")  # its 0.png
    rows = printed_rows(capsys, "predict", model, "photos/test")
    assert [row for row in rows if "HEIC" in row[0]] == [["cat/IMG_1.HEIC", "cat"], ["dog/IMG_1.HEIC", "dog"]]


@pytest.mark.parametrize("named", [[], ["--image", "photo"]])
def test_a_table_of_paths_gives_the_model_of_its_folder(capsys, model, tiny_dino, named):
    main(["fit", write_list("train"), "--label", "animal", "--encoder", str(tiny_dino), "--out", "listed", *named])
    expected = printed_rows(capsys, "predict", model, "photos/test", "--probabilities")
    for fitted in (model, "listed"):
        for source in ("photos/test", write_list("test")):
            found = printed_rows(capsys, "predict", fitted, source, "--probabilities")
            assert [row[1:] for row in found[1:]] == [row[1:] for row in expected[1:]]
    assert printed_json(capsys, "evaluate", "listed", "photos/test.csv")["measured"]["accuracy"] == 1


@pytest.mark.parametrize("network", ["encoder=hf solver=exact", "backbone=hf trainer.max_epochs=1"])
def test_train_py_reads_a_table_of_paths(tmp_path, capsys, tiny_dino, network):
    files = [f"dataset.path={write_list('train')}", f"dataset.test_path={write_list('test')}"]
    options = [*network.split(), f"{network.partition('=')[0]}.model={tiny_dino}"]
    results = job(tmp_path / "run", "dataset=table", *files, "dataset.label=animal", "dataset.image=photo", *options)
    measured = printed_json(capsys, "evaluate", "run", "photos/test.csv")["measured"]
    assert measured["class_error"] == pytest.approx(results["test"]["class_error"])
    assert tm.load("run").reader.needed_columns == ["photo"]
