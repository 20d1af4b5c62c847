"""`tailmargin suggest`, the filled-in file on its way back, and `fit --unlabelled`."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import clusters
from PIL import Image

import tailmargin as tm
from tailmargin.cli import main

X, Y = clusters([60, 40, 14], seed=0, spread=3, width=2)
NAMES = np.array(["Ok", "Late", "Fraud"])
TABLE = pd.DataFrame(
    {
        "id": np.arange(114) + 500,
        "amount": X[:, 0].round(2),
        "größe": X[:, 1].round(2),
        "zip": np.array(["01234", "04321", "=1+1"])[np.arange(114) % 3],
        "day": pd.to_datetime("2024-01-13") + pd.to_timedelta(np.arange(114) * 7 % 16, unit="D"),
        "kind": NAMES[Y],
    }
)
IS_LABELLED = (TABLE.groupby("kind").cumcount() < 4) & (TABLE["kind"] != "Fraud")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.assign(kind=TABLE["kind"].where(IS_LABELLED)).to_csv("all.csv", index=False)
    TABLE[IS_LABELLED].to_csv("first.csv", index=False)
    TABLE[~IS_LABELLED].drop(columns="kind").to_csv("pool.csv", index=False)


def run(words, *more):
    main([*words.split(), *map(str, more)])


def read(path):
    return pd.read_csv(path, keep_default_na=False, dtype={"zip": str})


def filled(path):
    sheet = read(path)
    return sheet.assign(kind=TABLE.set_index("id")["kind"][sheet["id"]].to_numpy())


def counts(model="m"):
    model = tm.load(model)
    return dict(zip(model.classes_.tolist(), model.estimated_errors_.counts.tolist()))


def test_the_file_has_each_rows_number_content_and_likeliest_labels(capsys):
    run("suggest all.csv --label kind --budget 12")
    sheet = read(io.StringIO(capsys.readouterr().out))
    assert list(sheet) == ["row", "id", "amount", "größe", "zip", "day", "likeliest labels", "kind"]
    rows = TABLE.iloc[sheet["row"] - 2]
    assert len(set(sheet["row"])) == 12 and not IS_LABELLED[rows.index].any() and "Fraud" in set(rows["kind"])
    assert sheet["amount"].tolist() == rows["amount"].tolist() and set(sheet["kind"]) == {""}
    assert set(sheet["likeliest labels"]) <= {"Ok | Late", "Late | Ok"} and "=1+1" not in set(sheet["zip"])


@pytest.mark.parametrize("sources", ["all.csv next.csv", "first.csv next.csv --unlabelled pool.csv"])
def test_a_filled_in_file_goes_back_with_its_blanks_and_new_labels(capsys, sources):
    run(f"suggest {sources.replace(' next.csv', '')} --label kind --budget 15 --out next.csv")
    sheet = filled("next.csv")
    sheet.loc[[13, 14], "kind"] = ""
    expected = pd.concat([TABLE["kind"][IS_LABELLED], sheet["kind"][:13]]).value_counts().to_dict()
    sheet.assign(kind=sheet["kind"].replace({"Late": " late"})).to_csv("next.csv", index=False)

    run(f"fit {sources} --label kind --out m")
    said = capsys.readouterr().err
    assert counts() == expected and "Fraud" in expected
    assert "Skipped 2 rows that have no label, from row 15 of next.csv" in said and "are harder" not in said
    assert tm.load("m").reader.needed_columns == ["amount", "größe", "zip", "day"]

    run(f"suggest {sources} --budget 100 --out later.csv")
    assert "Only 91 rows are left" in capsys.readouterr().err
    assert sorted([*read("later.csv")["id"], *sheet["id"]]) == TABLE["id"][~IS_LABELLED].tolist()


@pytest.mark.parametrize(
    ("sources", "has_other_rows"),
    [("all.csv", True), ("first.csv", False), ("--unlabelled pool.csv first.csv", True)],
)
def test_the_rows_that_are_left_show_a_model_of_suggested_rows_what_is_ordinary(capsys, sources, has_other_rows):
    run("suggest all.csv --label kind --budget 15 --out next.csv")
    filled("next.csv").to_csv("next.csv", index=False)
    run(f"fit {sources} next.csv --label kind --ignore id zip day --out m")
    assert ("no other rows were given" in capsys.readouterr().err) != has_other_rows
    assert (tm.load("m").reference.stand_ins is not None) == has_other_rows
    assert not tm.load("m").check(TABLE).shifted


def as_german_excel(sheet):
    sheet = sheet.assign(zip=sheet["zip"].str.lstrip("0"), day=pd.to_datetime(sheet["day"]))
    sheet.to_csv("saved", index=False, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="cp1252")


def as_american_excel(sheet):
    sheet.assign(day=pd.to_datetime(sheet["day"])).to_csv("saved", index=False, date_format="%m/%d/%Y")


def as_workbook(sheet):
    sheet.assign(day=pd.to_datetime(sheet["day"])).to_excel("saved.xlsx", index=False)
    Path("saved.xlsx").rename("saved")


def with_columns_moved_and_added(sheet):
    sheet.iloc[:, ::-1].drop(columns=["row", "id"]).assign(note="checked").to_csv("saved", index=False)


@pytest.mark.parametrize("save", [as_german_excel, as_american_excel, as_workbook, with_columns_moved_and_added])
@pytest.mark.slow
def test_the_file_means_the_same_however_a_spreadsheet_saves_it(save):
    run("suggest all.csv --label kind --budget 15 --out next.csv")
    sheet = filled("next.csv")
    save(sheet)
    pd.concat([TABLE[IS_LABELLED], TABLE.set_index("id").loc[sheet["id"]].reset_index()]).to_csv("one.csv", index=False)
    run("fit first.csv --label kind saved --ignore id --out m")
    run("fit one.csv --label kind --ignore id --out expected")
    assert tm.load("m").predict_proba(TABLE) == pytest.approx(tm.load("expected").predict_proba(TABLE))


@pytest.mark.slow
def test_a_typed_table_keeps_its_kinds_beside_the_file():
    typed = TABLE.assign(
        zip=pd.Categorical(np.arange(114) % 3), paid=X[:, 0] > 0, wait=pd.to_timedelta(X[:, 1].round(), "h")
    )
    typed.assign(kind=typed["kind"].where(IS_LABELLED)).to_parquet("all.parquet")
    run("suggest all.parquet --label kind --budget 15 --out next.csv")
    filled("next.csv").to_csv("next.csv", index=False)
    labelled = pd.concat([typed[IS_LABELLED], typed.iloc[read("next.csv")["row"] - 1]])
    others = typed.drop(labelled.index).assign(kind=None)  # they count towards a category's rows
    pd.concat([labelled, others]).to_parquet("one.parquet", index=False)
    run("fit all.parquet next.csv --out m")
    filled("next.csv").assign(paid="WAHR").to_csv("german.csv", index=False)
    with pytest.raises(SystemExit, match=r"german\.csv, row 2, column 'paid': 'WAHR' is not true or false"):
        run("fit all.parquet german.csv --out m")
    run("fit one.parquet --label kind --out expected")
    ours, expected = tm.load("m"), tm.load("expected")
    # Only the file says that its rows were suggested, which moves the offsets.
    scores = ours.decision_function(typed) + ours.scorer.offsets
    assert scores == pytest.approx(expected.decision_function(typed) + expected.scorer.offsets, abs=1e-6)


@pytest.mark.parametrize("sources", ["pool.csv next.csv", "next.csv --unlabelled pool.csv"])
def test_all_rows_show_the_kinds_of_columns_and_a_first_batch_has_one_spelling_of_each_label(sources):
    TABLE.drop(columns="kind").assign(code=[*[0, 1, 2] * 33, *["X"] * 15]).to_csv("pool.csv", index=False)
    for _ in range(2):  # a blank file may be written again
        run("suggest pool.csv --budget 12 --out next.csv")
    sheet = read("next.csv")
    sheet.assign(code=1, label=["cat", "CAT", "dog", " Dog"] * 3).to_csv("next.csv", index=False)
    run(f"fit {sources} --out m")
    columns = tm.load("m").reader.columns
    assert counts() == {"cat": 6, "dog": 6}
    assert columns.names("number") == ["amount", "größe"] and columns.names("category") == ["zip", "code"]


def test_it_starts_with_no_labels_at_all():
    run("suggest pool.csv --label kind --budget 14 --out next.csv")
    assert set(read("next.csv")["likeliest labels"]) == {""}
    filled("next.csv").to_csv("next.csv", index=False)
    for sources in ("pool.csv next.csv", "next.csv"):
        run(f"fit {sources} --ignore id --out m")
        assert counts() == filled("next.csv")["kind"].value_counts().to_dict() and len(counts()) == 3
        assert tm.load("m").reader.needed_columns == ["amount", "größe", "zip", "day"]


def test_a_pool_keeps_its_separator_and_its_own_column_named_row():
    pool = TABLE.drop(columns="kind").rename(columns={"amount": "row"})
    pool.to_csv("pool.csv", index=False, sep=";", decimal=",")
    run("suggest --unlabelled pool.csv --budget 10 --out next.csv")
    assert Path("next.csv").read_bytes().startswith("\ufeffrow in the pool;id;row;größe".encode())
    sheet = pd.read_csv("next.csv", sep=";", dtype=str)
    sheet.assign(label=list("ab" * 5)).to_csv("next.csv", sep=";", index=False)
    run("fit next.csv --ignore id --kind zip=category --out m --keep-examples")
    assert tm.load("m").reader.needed_columns == ["row", "größe", "zip", "day"]


def test_embeddings_in_npz_files_and_the_verdict_on_a_pool(capsys):
    rows, labels = clusters([100, 70, 40], seed=0, spread=0.45)
    np.savez("first.npz", X=rows[:20].astype(np.float32), y=labels[:20])
    np.savez("pool.npz", X=rows[20:].astype(np.float32))
    run("suggest first.npz --unlabelled pool.npz --budget 6 --out next.csv")
    sheet = read("next.csv")
    sheet.assign(y=labels[20:][sheet["row"] - 1].astype(float)).to_csv("next.csv", index=False)
    run("fit first.npz next.csv --unlabelled pool.npz --out m")
    assert "The 190 unlabelled rows were used, since" in capsys.readouterr().out
    assert sum(counts().values()) == 26 and list(counts()) == ["0", "1", "2"]
    np.savez("wide.npz", X=np.hstack([rows, rows]))
    for command in ("fit first.npz --out m", "suggest first.npz --budget 3"):
        with pytest.raises(SystemExit, match="160 features"):
            run(f"{command} --unlabelled wide.npz")


def test_the_sources_own_blank_rows_are_a_pool(capsys):
    run("fit all.csv --label kind --unlabelled --out m")
    assert "The 106 unlabelled rows were" in capsys.readouterr().out
    run("fit all.csv --label kind --out m")
    assert "--unlabelled learns from them" in capsys.readouterr().err
    TABLE.to_csv("whole.csv", index=False)
    run("fit first.csv --label kind --unlabelled whole.csv --out m")
    assert "The labels in whole.csv are not used" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("suggest all.csv --label kind --budget 107", "--budget is 107, and the pool has only 106 rows"),
        ("suggest all.csv --label kind --budget 0", "--budget must be at least 1"),
        ("suggest all.csv --label kinds --budget 5", "no column 'kinds'. If that is meant as a new column"),
        ("suggest --budget 5", "Give the rows to choose from"),
        ("suggest first.csv --label kind --budget 5", "has no rows to choose from"),
        ("suggest first.csv --label kind --budget 5 --unlabelled first.csv", "labelled or suggested before"),
        ("suggest first.csv --label kind --budget 5 --unlabelled header.csv", "no rows of data"),
        ("suggest first.csv --label kind --budget 5 --unlabelled other.csv", "other.csv has no column 'amount'"),
        ("suggest first.csv --label kind --budget 5 --unlabelled .", "is a folder"),
        ("suggest first.csv --label kind --budget 5 --unlabelled pool.csv --out pool.csv", "the table itself"),
        ("suggest all.csv --label kind --budget 5 --out done.csv", "exists, .* add --force"),
        ("suggest all.csv --label kind --budget 5 --out moved.csv", "exists, .* add --force"),
        ("suggest all.csv --label kind --budget 5 --out other.csv", "exists, .* add --force"),
        ("suggest all.csv --label kind --budget 5 --out next.xlsx", "would be a CSV file"),
        ("fit first.csv --label kind --out m --unlabelled", "All of first.csv has labels"),
        ("fit first.csv --label kind --out m --unlabelled header.csv", "no rows of data"),
        ("fit first.csv --label kind --out m --unlabelled other.csv", "other.csv has no column 'amount'"),
        ("fit first.csv --label kind --out m --unlabelled nowhere.csv", "There is no file or folder nowhere.csv"),
        ("fit first.csv blank.csv --out m", "Column 'kind' of blank.csv is empty. Fill it in"),
        ("fit first.csv other.csv --label kind --out m", "other.csv has no column 'amount'"),
        ("fit first.csv pool.csv --label kind --out m", "pool.csv has no column 'kind'"),
        ("fit first.csv done.csv --out done.csv", "the table itself"),
        ("fit first.csv typo.csv --out m", "^Error: typo.csv, row 2, column 'amount': 'x'"),
    ],
)
def test_bad_input_gets_a_plain_error(command, message):
    Path("header.csv").write_text("id,amount,größe,zip,day\n", encoding="utf-8")
    TABLE.rename(columns={"amount": "sum"}).to_csv("other.csv", index=False)
    sheet = TABLE[:3].drop(columns="kind").assign(**{"likeliest labels": ""})
    sheet.assign(kind="").to_csv("blank.csv", index=False)
    sheet.assign(kind="Ok").to_csv("done.csv", index=False)
    sheet.assign(notes="", kind="Ok").iloc[:, ::-1].to_csv("moved.csv", index=False)
    sheet.assign(kind="Ok", amount=["x", 1, 2]).to_csv("typo.csv", index=False)
    with pytest.raises(SystemExit, match=message):
        run(command)


def test_texts_come_back_as_they_were(tiny_bert):
    texts = [f"{start}{letter * size}" for letter in "ab" for size in range(3, 9) for start in ("", "- ", 'a,"b"\n')]
    pd.DataFrame({"body": texts, "year": 2024}).to_csv("texts.csv", index=False)
    run("suggest texts.csv --text body --budget 36 --out next.csv --encoder", tiny_bert)
    sheet = read("next.csv")
    sheet.assign(label=sheet["body"].str[-1]).to_csv("next.csv", index=False)
    run("audit texts.csv next.csv --text body --out audit.csv --encoder", tiny_bert)
    assert sorted(text.removeprefix("'") for text in read("audit.csv")["text"]) == sorted(texts)
    with pytest.raises(SystemExit, match="labelled or suggested before"):
        run("suggest texts.csv next.csv --text body --budget 1 --encoder", tiny_bert)


@pytest.mark.parametrize("pool", ["photos", "new/day one"])
@pytest.mark.slow
def test_images_are_suggested_by_file_and_found_again_from_the_sheet(tiny_dino, capsys, pool):
    rng = np.random.default_rng(0)
    colours = {"red": (200, 30, 30), "green": (30, 200, 30), "blue": (30, 30, 200)}
    for name, colour in colours.items():
        for index in range(10):
            folder = Path(f"photos/{name}" if index < 3 and name != "blue" else pool)
            folder.mkdir(parents=True, exist_ok=True)
            pixels = np.add(colour, rng.integers(-25, 25, (18, 18, 3))).astype(np.uint8)
            Image.fromarray(pixels).save(folder / f"{name}-{index}.png")
    options = ["--encoder", tiny_dino, "--unlabelled", *([] if pool == "photos" else ["new"])]
    run("suggest photos --budget 5 --out sheets/next.csv", *options)
    sheet = read("sheets/next.csv")
    assert list(sheet) == ["file", "likeliest labels", "label"] and all(
        Path("sheets", f).is_file() for f in sheet["file"]
    )
    sheet.assign(label=[Path(file).name.split("-")[0] for file in sheet["file"]]).to_csv("sheets/next.csv", index=False)

    run("fit photos sheets/next.csv --group none --out m", *options)
    assert sum(counts().values()) == 11 and "blue" in counts() and "unlabelled rows were" in capsys.readouterr().out
    assert tm.load("m").predict([f"{pool}/blue-9.png"]).tolist() == ["blue"]
    run("suggest photos sheets/next.csv --budget 24 --out later.csv", *options)
    assert "Only 19 rows are left" in capsys.readouterr().err
    run(f"suggest --budget 3 --out none.csv --encoder {tiny_dino} --unlabelled", pool)
    assert set(read("none.csv")["likeliest labels"]) == {""}


@pytest.mark.slow
def test_advise_points_to_suggest(capsys):
    run("advise first.csv --label kind --budget 10 --plot plot.png")
    assert "`tailmargin suggest`" in capsys.readouterr().out
