"""Packed files, Arrow's formats, encodings, and what spreadsheets add to a table."""

import gzip
import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import forget, job, printed_rows
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from openpyxl import Workbook
from openpyxl.styles import Font

import tailmargin as tm
from tailmargin.cli import main
from tailmargin.spelling import FLAGS
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.files.read import read_table

RNG = np.random.default_rng(0)
Y = np.arange(60) % 3 == 0
FRAME = pd.DataFrame(
    {
        "town": RNG.choice(["Zürich", "Oslo", "São Paulo"], 60),
        "amount": (RNG.normal(size=60) + 2 * Y) // 0.1 / 4 + 0.0625,
        "y": np.where(Y, "rare", "usual"),
    }
)
CSV = FRAME.to_csv(index=False)
VECTORS = (RNG.normal(size=(60, 70)) + 0.4 * Y[:, None]).round(3)
DAYS = 45292 + RNG.integers(0, 200, 60) + 100 * Y


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("clean.csv").write_text(CSV, encoding="utf-8")


def cells(path, **options):
    table = read_table(Path(path), ["y"], Dialect(spelling=FLAGS, **options), "y")
    return {name: table.texts(name).tolist() for name in table.columns}


def fit(path, *options, out="model"):
    main(["fit", path, "--label", "y", "--out", out, *options])
    return {column.name: column.kind for column in tm.load(out).reader.columns.all}


def chances(capsys, model, path):
    return np.array([float(row[1]) for row in printed_rows(capsys, "predict", model, path, "--probabilities")[1:]])


def parquet_parts(path):
    Path(path).mkdir()
    Path(path, "_SUCCESS").touch()
    for index, part in enumerate((FRAME[:25], FRAME[25:25], FRAME[25:])):
        part.to_parquet(f"{path}/part-{index}.parquet", index=False)


def zipped_workbook(path):
    FRAME.to_excel("inner.xlsx", index=False)
    with zipfile.ZipFile(path, "w") as archive:
        archive.write("inner.xlsx")
        archive.writestr("__MACOSX/._inner.xlsx", "x")


WRITERS = {
    **dict.fromkeys(("t.csv.gz", "t.csv.bz2", "t.csv.xz", "t.csv.zip"), lambda path: FRAME.to_csv(path, index=False)),
    "t.jsonl.xz": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "gzipped.csv": lambda path: Path(path).write_bytes(gzip.compress(CSV.encode())),
    "t.feather": FRAME.to_feather,
    "parts": parquet_parts,
    "book.zip": zipped_workbook,
    "joined.csv": lambda path: Path(path).write_bytes(
        b"".join(part.to_csv(index=False).encode("utf-8-sig") for part in (FRAME[:20], FRAME[20:]))
    ),
    "fenced.csv": lambda path: Path(path).write_text(f"```csv\n{CSV}```\n", encoding="utf-8"),
    "bare-utf-16.csv": lambda path: Path(path).write_bytes(CSV.encode("utf-16-le")),
}


@pytest.mark.filterwarnings("ignore:.*repeat its header")
@pytest.mark.parametrize("name", WRITERS)
def test_each_form_gives_the_clean_cells(monkeypatch, capsys, name):
    monkeypatch.setattr("tailmargin.tables.files.rows.PART_ROWS", 16)
    WRITERS[name](name)
    assert cells(name) == cells("clean.csv")
    fit(name)
    assert chances(capsys, "model", name) == pytest.approx(chances(capsys, "model", "clean.csv"))


def test_partitions_of_parquet_are_a_column_and_a_run_notices_a_new_one(tmp_path):
    FRAME.to_parquet("parts", partition_cols=["y"])
    assert sorted(zip(*cells("parts").values())) == sorted(zip(*cells("clean.csv").values()))
    overrides = ["dataset=table", "dataset.path=parts", "dataset.label=y", "solver=exact"]
    assert job(tmp_path / "run", *overrides, sweep="s")["counts"] == [16, 32]
    FRAME.assign(y="third", amount=FRAME.amount + 9).to_parquet("parts", partition_cols=["y"])
    forget()
    assert job(tmp_path / "run", *overrides, sweep="s")["counts"] == [16, 48, 32]


def two_files(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("train.csv", CSV)
        archive.writestr("test.csv", CSV)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (two_files, "zip archive that holds train.csv, test.csv"),
        (getattr(os, "mkfifo", None), "is a pipe"),
        (lambda path: Path(path).write_bytes(b"\x28\xb5\x2f\xfd" + RNG.bytes(99)), "application/zstd"),
        (lambda path: Path(path).write_bytes(b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(600)), r"\.xls workbook"),
        (lambda path: Path(path).write_bytes(gzip.compress(CSV.encode())[:-20]), "truncated"),
        (lambda path: Path(path).write_bytes(FRAME.to_parquet()[:-20]), "truncated"),
        (lambda path: Path(path).write_bytes(CSV.replace("Oslo", "Москва").encode("cp1251", "ignore")), "--encoding"),
        (lambda path: Path(path).write_text(CSV.replace(",", ":"), encoding="utf-8"), "pass --separator"),
    ],
)
def test_what_is_not_read_is_refused_with_its_true_cause(write, cause):
    if write is None:
        pytest.skip("this system has no named pipes")
    write("table")
    with pytest.raises(SystemExit, match=cause):
        fit("table")


def test_a_separator_can_be_named():
    Path("t.txt").write_text(CSV.replace(",", ":"), encoding="utf-8")
    assert fit("t.txt", "--separator", ":") == fit("clean.csv")
    main(["fit", "t.txt", "t.txt", "clean.csv", "--label", "y", "--separator", ":", "--out", "model"])
    assert tm.load("model").estimated_errors_.counts.sum() == 180


@pytest.mark.parametrize(("separator", "cell"), [("\t", "3 Main St, Leeds, UK"), (",", "a|b|c"), (";", "so, " * 9000)])
def test_the_separator_is_the_headers_whatever_the_cells_hold(separator, cell):
    pd.DataFrame({"a": cell, "b": cell, "c": cell, "y": ["p", "q"] * 9}).to_csv("t.csv", index=False, sep=separator)
    assert cells("t.csv")["b"] == [cell.strip()] * 18


def test_rows_between_an_opening_quotation_mark_and_an_inch_are_kept():
    texts = ['"Best TV', "plain", 'of 15"', "last"]
    Path("t.tsv").write_text("y\ttext\n" + "".join(f"p\t{text}\n" for text in texts))
    assert cells("t.tsv")["text"] == texts


def test_a_row_of_numbers_may_equal_the_header():
    Path("t.csv").write_text("0,1,2\n0,1,2\n1,1,0\n0,1,2\n")
    assert len(read_table(Path("t.csv"), ["2"], Dialect(), "2")) == 3


def test_an_accent_across_two_chunks():
    start = "y,text\n" + "p,plain\n" * 131_000
    Path("t.csv").write_bytes(f"{start}q,{'a' * (2**20 - len(start) - 3)}é\n".encode())
    assert cells("t.csv")["text"][-1].endswith("aé")


def test_json_lines_are_known_by_their_lines_and_not_by_their_name():
    Path("long.json").write_text("\n".join(json.dumps({"y": y, "text": "word " * 500_000}) for y in "pq"))
    FRAME.to_json("one.jsonl")
    assert cells("long.json")["y"] == ["p", "q"] and cells("one.jsonl") == cells("clean.csv")


def test_parts_of_parquet_keep_their_order_their_names_and_every_column():
    for part in range(12):
        Path("parts", f"y=0{part // 6}").mkdir(parents=True, exist_ok=True)
        columns = {"part": [part], "note": [None if part < 3 else "x"]} | ({"late": [1]} if part > 10 else {})
        pq.write_table(pa.table(columns), f"parts/y=0{part // 6}/part.{part}.parquet")
    assert cells("parts") == {
        "part": list(map(str, range(12))),
        "note": [""] * 3 + ["x"] * 9,
        "late": [""] * 11 + ["1"],
        "y": ["00"] * 6 + ["01"] * 6,
    }


def test_padded_digits_are_no_serial_dates():
    FRAME.assign(date=[f"0{day}" for day in DAYS]).to_csv("t.csv", index=False)
    assert "date" not in fit("t.csv").values()


WORDS = ["Zürich", "thé", "größe", "Ærø", "5 €", "naïve", "œuvre", "µm", "20 °C", "plain", "a, b", "a;b", 'say "hi"']


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@settings(max_examples=150, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.sampled_from(WORDS), min_size=2, max_size=30),
    st.integers(0, 3),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"]),
    st.sampled_from([(",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."), ("|", ".")]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["", "Survey of May"]),
)
def test_a_small_file_is_read_as_it_was_written(words, numbers, encoding, marks, line_break, title):
    separator, decimal = marks
    frame = pd.DataFrame({**{f"x{k}": np.arange(len(words)) + 0.25 for k in range(numbers)}, "word": words, "y": "p"})
    written = frame.to_csv(index=False, sep=separator, decimal=decimal, lineterminator=line_break)
    Path("t.csv").write_bytes((f"{title}{line_break * 2}" * bool(title) + written).encode(encoding))
    found = cells("t.csv")
    assert list(found) == list(frame) and found["word"] == words


def test_a_late_accent_or_quotation_mark_counts():
    rows = "plain words of a row\tp\n" * 60_000
    Path("t.tsv").write_bytes(f'text\ty\n{rows}"thé\tq\nlast\tq\n'.encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252"):
        assert cells("t.tsv")["text"][-3:] == ["plain words of a row", '"thé', "last"]


def test_a_formatted_or_stray_cell_far_from_the_table():
    book = Workbook()
    book.active.append(["Customers"])
    book.active.merge_cells("A1:C1")
    for row in (FRAME.columns, *FRAME.to_numpy()):
        book.active.append(list(row))
    book.active["C1048576"].font = Font(bold=True)
    book.active["XFD5"] = "a note"
    book.save("t.xlsx")
    with pytest.warns(UserWarning, match="with 'a note' has no name"):
        assert cells("t.xlsx").items() >= cells("clean.csv").items()


def test_times_that_python_cannot_hold():
    columns = {
        "time": pa.array([1, 3_600_000_000_001], pa.time64("ns")),
        "day": pa.array([2**31 - 1, 1], pa.date32()),
        "stamp": pa.array([2**63 - 1, 0], pa.timestamp("us")),
        "exact": pa.array([1, None], pa.timestamp("ns")),
    }
    pq.write_table(pa.table({**columns, "y": ["a", "b"]}), "t.parquet")
    assert cells("t.parquet") == {
        "time": ["00:00:00", "01:00:00"],
        "day": ["", "1970-01-02"],
        "stamp": ["", "1970-01-01 00:00:00"],
        "exact": ["1970-01-01 00:00:00.000000001", ""],
        "y": ["a", "b"],
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_half_an_emoji_is_a_replacement_character_and_no_error():
    notes = ["cut \ud83d", "whole \U0001f600"] * 30
    Path("t.jsonl").write_text("\n".join(json.dumps({"note": note, "y": y}) for note, y in zip(notes, FRAME.y)))
    assert cells("t.jsonl")["note"][:2] == ["cut \ufffd", "whole \U0001f600"]
    frame = FRAME.drop(columns="y").assign(note=pd.Series(notes, dtype=object))
    estimator = tm.TailMarginClassifier().fit(frame, FRAME.y)
    estimator.save("model")
    assert (tm.load("model").predict(frame) == estimator.predict(frame)).all()


@pytest.mark.parametrize("suffix", ["parquet", "feather"])
def test_a_frames_category_of_numbers_stays_one(monkeypatch, suffix):
    monkeypatch.setattr("tailmargin.tables.files.rows.PART_ROWS", 16)
    frame = FRAME.assign(store=pd.Categorical(np.sort(RNG.choice([7, 12, 400], 60))))
    getattr(frame, f"to_{suffix}")(f"t.{suffix}")
    tm.TailMarginClassifier().fit(frame.drop(columns="y"), frame.y).save("of_frame")
    assert fit(f"t.{suffix}")["store"] == "category"
    assert tm.load("model").predict_proba(frame) == pytest.approx(tm.load("of_frame").predict_proba(frame))


EMBEDDED = {
    "t.parquet": lambda frame: frame.to_parquet("t.parquet"),
    "t.jsonl": lambda frame: frame.to_json("t.jsonl", orient="records", lines=True),
    "t.csv": lambda frame: frame.to_csv("t.csv", index=False),
    "t.tsv": lambda frame: frame.to_csv("t.tsv", index=False, sep="\t"),
    "numpy.csv": lambda frame: frame.assign(vector=frame.vector.map(np.array)).to_csv("numpy.csv", index=False),
}


@pytest.mark.parametrize("name", EMBEDDED)
def test_a_column_of_embeddings_gives_the_model_of_their_matrix(capsys, name):
    EMBEDDED[name](pd.DataFrame({"vector": VECTORS.tolist(), "y": FRAME.y}))
    assert fit(name, "--keep-examples") == {"vector": "embedding"}
    assert "60 rows of 70 features" in capsys.readouterr().out
    expected = tm.TailMarginClassifier(keep_examples=True).fit(VECTORS, FRAME.y).predict_proba(VECTORS)[:, 0]
    assert chances(capsys, "model", name) == pytest.approx(expected, abs=1e-6)
    assert tm.load("model").predict_proba(pd.DataFrame({"vector": list(VECTORS)}))[:, 0] == pytest.approx(expected)
    EMBEDDED[name](pd.DataFrame({"vector": [VECTORS[0].tolist(), [1.0, 2.0]]}))
    with pytest.raises(SystemExit, match=r"'\[1\..*2\.0?\]' is not a list of 70 finite numbers"):
        chances(capsys, "model", name)


def test_embeddings_beside_other_columns_may_have_gaps_and_lists_of_tags_are_none(capsys):
    vectors = [[[], None][row % 2] if row % 9 == 0 else vector for row, vector in enumerate(VECTORS.tolist())]
    FRAME.assign(vector=vectors, tags=[[1, 2], [3, 4]] * 29 + [[], [3, 4, 5]]).to_parquet("t.parquet")
    assert fit("t.parquet") == {"town": "category", "amount": "number", "vector": "embedding", "tags": "category"}
    assert np.mean((chances(capsys, "model", "t.parquet") > 0.5) == Y) > 0.9


@pytest.mark.parametrize("name", ["date", "Order Date", "signupDate", "created_at"])
def test_serial_dates_give_the_model_of_the_dates(capsys, name):
    days = DAYS + 0.25
    FRAME.assign(**{name: days}).to_csv("serial.csv", index=False)
    FRAME.assign(**{name: pd.to_datetime(days, unit="D", origin="1899-12-30")}).to_csv("dates.csv", index=False)
    assert fit("serial.csv") == fit("dates.csv", out="of_dates")
    expected = chances(capsys, "of_dates", "dates.csv")
    for path in ("serial.csv", "dates.csv"):
        assert chances(capsys, "model", path) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["salary", "paid to date", "price_at_sale_date", "opened"])
def test_such_numbers_under_another_name_are_dates_only_on_request(capsys, name):
    FRAME.assign(**{name: DAYS}).to_csv("serial.csv", index=False)
    FRAME.assign(**{name: pd.to_datetime(DAYS, unit="D", origin="1899-12-30")}).to_csv("dates.csv", index=False)
    assert fit("serial.csv")[name] == "number"
    with pytest.raises(SystemExit, match=f'serial dates, fit again, with --kind "{name}=date"'):
        chances(capsys, "model", "dates.csv")
    fit("serial.csv", "--kind", f"{name}=date")
    assert chances(capsys, "model", "dates.csv") == pytest.approx(chances(capsys, "model", "serial.csv"))


@pytest.mark.parametrize("part_rows", [10_000, 20, 25])
@pytest.mark.parametrize("total", [f"Total,{FRAME.amount.sum():.2f},", f"GRAND TOTAL:,$ {FRAME.amount.sum()}"])
def test_a_total_row_gets_no_label(monkeypatch, capsys, part_rows, total):
    monkeypatch.setattr("tailmargin.tables.files.rows.PART_ROWS", part_rows)
    Path("t.csv").write_text(f"{CSV}\n{total}\n", encoding="utf-8")
    fit("clean.csv")
    capsys.readouterr()
    main(["predict", "model", "t.csv"])
    printed = capsys.readouterr()
    assert len(printed.out.splitlines()) == 61 and "Row 63 of t.csv is a total" in printed.err


@pytest.mark.parametrize(
    "rows", ["a,1,\nb,2,\ntotal,7,", "total,1,\nb,2,\ntotal,3,", "a,1,p\nb,2,q\ntotal,3,p", "a,1,\nb,2,\ntotal,,"]
)
def test_a_category_called_total_is_an_ordinary_row(rows):
    Path("t.csv").write_text(f"kind,amount,y\n{rows}\n")
    assert len(cells("t.csv")["kind"]) == 3
