"""Input past a limit is refused before its memory is spent, and input within them is read."""

import gzip
import struct
import subprocess
import sys
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import ROOT, job
from PIL import Image

import tailmargin as tm
from tailmargin import limits
from tailmargin.examples.images import Images
from tailmargin.tables.columns import Columns
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.table import Table

ROWS = '{"a": 1.5, "y": "p"}\n{"a": 2.5, "y": "q"}\n'
FIT = ["--label", "y", "--out", "model"]


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def capped(*arguments, seconds=10, gigabytes=2):
    """The command in a process that is killed after so much processor time, and has so much address space."""
    if sys.platform != "linux":
        pytest.skip("only Linux enforces a cap on the address space")
    caps = f'ulimit -t {seconds} && ulimit -v {gigabytes * 10**6} && exec "$@"'
    command = ["bash", "-c", caps, "bash", sys.executable, "-m", "tailmargin.cli", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


def repeated(path, start, piece, times):
    """A gzip file of many equal members, which is quick to write however much it holds."""
    Path(path).write_bytes(gzip.compress(start.encode()) + gzip.compress(piece.encode()) * times)


def parquet_of(path, rows, columns):
    zeros = pa.array(np.zeros(rows, dtype=np.int8))
    pq.write_table(pa.table({f"x{index}": zeros for index in range(columns)} | {"y": zeros}), path)


def swollen_zip(path, member, megabytes, others=()):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name in others:
            archive.writestr(name, "<workbook/>")
        with archive.open(member, "w") as file:
            for _ in range(megabytes):
                file.write(bytes(10**6))


def text(content):
    return lambda path: Path(path).write_text(content())


PAST_A_LIMIT = {
    "rows.csv": (lambda path: repeated(path, "x,y\n1,a\n", "0.5,a\n0.7,b\n" * 10**5, 50), "10,000,000 at most"),
    "rows.jsonl": (lambda path: repeated(path, ROWS, '{"y":0}\n' * 10**5, 101), "10,000,000 at most"),
    "rows.parquet": (lambda path: parquet_of(path, limits.MOST_ROWS + 1, 1), "10,000,000 at most"),
    "columns.csv": (text(lambda: ("a," * limits.MOST_COLUMNS + "y\n") * 3), "1,000,000 at most"),
    "columns.jsonl": (text(lambda: ROWS + str(dict.fromkeys(map(str, range(10**6)), 1)).replace("'", '"')), "columns"),
    "line.csv": (lambda path: repeated(path, "x,y\n", "a" * 10**6, 600), "over 64,000,000 characters"),
    "line.jsonl": (lambda path: repeated(path, ROWS, "a" * 10**6, 600), "over 64,000,000 characters"),
    "cells.csv": (lambda path: repeated(path, "x," * 999 + "y\n", ("1," * 999 + "a\n") * 500, 2000), "GB of memory"),
    "cells.parquet": (lambda path: parquet_of(path, 10**6, 300), "GB of memory"),
    "cells.json": (lambda path: repeated(path, "[", '{"y": 1},' * 10**5, 600), "GB of memory"),
    "cells.xlsx": (lambda path: swollen_zip(path, "xl/sheet1.xml", 700, ["xl/workbook.xml"]), "GB of memory"),
    "cells.npz": (lambda path: swollen_zip(path, "X.npy", 2000), "GB of memory"),
    "classes.csv": (text(lambda: "x,y\n" + "".join(f"{k}.5,c{k // 3}\n" for k in range(30_003))), "10,000 at most"),
    "label.csv": (text(lambda: "x,y\n1,a\n2," + "e-mail " * 5000 + "\n" + "3,b\n" * 10**5), "row 3.*1,000 characters"),
    "depth.jsonl": (text(lambda: ROWS + '{"a":' * 101 + "1" + "}" * 101), "over 100 levels deep, from row 3"),
    "deeper.jsonl": (text(lambda: ROWS + '{"a":' + "[" * 10**5 + "]" * 10**5 + "}"), "over 100 levels"),
    "digits.jsonl": (text(lambda: ROWS + '{"a": ' + "9" * 5000 + "}"), "over 4,300 digits, from line 3"),
}


def assert_refused(done, cause):
    assert done.returncode == 1 and "Traceback" not in done.stderr, done.stderr
    with pytest.raises(SystemExit, match=cause):
        sys.exit(done.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_a_table_past_a_limit_is_refused_in_ten_seconds_and_two_gigabytes(name):
    write, cause = PAST_A_LIMIT[name]
    write(name)
    assert_refused(capped("fit", name, *FIT), cause)


def codes(rows, columns, seed=0):
    """Columns of 950 codes, of which 50 belong to each class alone."""
    rng = np.random.default_rng(seed)
    y = np.arange(rows) % 4 == 0
    names = np.array([f"k{code}" for code in range(950)], dtype=object)
    return pd.DataFrame({f"c{index}": names[rng.integers(0, 900, rows) + 50 * y] for index in range(columns)}), y


def test_more_features_than_the_memory_holds_are_refused():
    X, y = codes(120_000, 12)
    X.assign(y=y).to_parquet("t.parquet")
    assert_refused(capped("fit", "t.parquet", *FIT), "120,000 rows of 1,200 features needs")


def png_header(path, width, height):
    def chunk(kind, content):
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))

    header = chunk(b"IHDR", struct.pack(">2I5B", width, height, 8, 2, 0, 0, 0))
    Path(path).write_bytes(b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", b"") + chunk(b"IEND", b""))


@pytest.mark.slow
@pytest.mark.parametrize(("side", "cause"), [(40_000, "40,000 by 40,000 pixels.*1,000,000,000"), (20_000, "GB of")])
def test_an_image_past_a_limit_is_refused(tmp_path, side, cause):
    job(tmp_path / "run", "dataset=digits", "solver=exact")
    png_header("huge.png", side, side)
    assert_refused(capped("predict", "run", "huge.png"), cause)


@pytest.mark.filterwarnings("error")
def test_a_phones_200_megapixels_are_read_and_pillows_limit_is_left_as_it_was():
    Image.new("L", (16320, 12240), 128).save("photo.jpg")
    limit = Image.MAX_IMAGE_PIXELS
    image = Images(np.array(["photo.jpg"])).open(0)
    assert image.size == (4080, 3060) and image.getpixel((9, 9)) == (128, 128, 128)
    assert limit == Image.MAX_IMAGE_PIXELS


@pytest.mark.filterwarnings("ignore:Column .* categories")
def test_the_columns_of_categories_share_one_budget():
    X, y = codes(20_000, 10)
    assert len(Columns.of(Table.of(X), y.astype(int)).indicators) == 2500  # which is 400 MB
    assert len(Columns.of(Table.of(X[["c0", "c1"]]), y.astype(int)).indicators) == X[["c0", "c1"]].nunique().sum()
    assert len(Columns.of(Table.of(X, dialect=Dialect(rules=4)), y.astype(int)).indicators) == X.nunique().sum()


@pytest.mark.slow
def test_many_columns_of_codes_are_fitted_in_four_gigabytes():
    X, y = codes(40_000, 16)
    X.assign(y=y).to_csv("t.csv", index=False)
    done = capped("fit", "t.csv", *FIT, seconds=600, gigabytes=4)
    assert done.returncode == 0, done.stderr
    new, new_y = codes(2000, 16, seed=1)
    wrong = (tm.load("model").predict(new) == "True") != new_y
    # Only the small class's own codes stand out from chance, and 40% of its rows have none. With those alone, the
    # lowest worst class is 0.4 / 1.4 = 0.29.
    assert max(wrong[new_y].mean(), wrong[~new_y].mean()) < 0.35


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_one_long_cell_costs_no_memory_for_the_other_rows():
    rng = np.random.default_rng(0)
    names = [f"c{code}" for code in rng.integers(0, 4000, 10_000)]
    names[3] = "pasted " * 20_000
    frame = pd.DataFrame({"shop": names, "patient": names, "y": rng.integers(0, 2, 10_000)})
    frame.assign(shop=frame.shop.str[:3].where(frame.index != 3, names[3])).to_csv("t.csv", index=False)
    frame.assign(y=names, shop="c10").to_csv("new.csv", index=False)
    done = capped("fit", "t.csv", "--group", "patient", "--kernel", "linear", *FIT, seconds=120)
    assert done.returncode == 0, done.stderr
    assert "has labels such as" in capped("evaluate", "model", "new.csv").stderr
    with pytest.raises(tm.InputError, match=r"y\[3\] is no label"):
        tm.TailMarginClassifier().fit(frame[["y"]], names)


def test_the_manual_states_every_limit():
    page = (ROOT / "docs/limits.md").read_text(encoding="utf-8")
    stated = [value for name, value in vars(limits).items() if name.startswith("MOST_")]
    assert len(stated) > 5 and all(f"| {value:,}" in page for value in stated)
