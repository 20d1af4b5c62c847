"""The oddities of workbooks, JSON, TSV and labels."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlsxwriter
from helpers import job, printed_json
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from openpyxl import Workbook

import tailmargin as tm
from tailmargin.cli import main
from tailmargin.spelling import FLAGS
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.files.read import read_table
from tailmargin.tables.roles import Roles, examples_in, warn_of_blanks


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cells(path, *expected, prose=False):
    table = read_table(Path(path), ["y", *expected], Dialect(prose=prose, spelling=FLAGS), "y")
    return {name: table.texts(name).tolist() for name in table.columns}


def test_a_workbooks_line_breaks_and_merged_cells():
    with xlsxwriter.Workbook("book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.merge_range("A1:C1", "A title")
        for column, name in zip("ABC", ["patient", "note", "y"]):
            sheet.merge_range(f"{column}2:{column}3", name)
        sheet.merge_range("A4:A6", "Ann")
        sheet.write("A7", "Bob")
        sheet.write_column("B4", ["one\r\ntwo", "b", "c", "d"])
        sheet.write_column("C4", [0, 0, 1, 1])
    assert cells("book.xlsx") == {
        "patient": ["Ann", "Ann", "Ann", "Bob"],
        "note": ["one\r\ntwo", "b", "c", "d"],
        "y": ["0", "0", "1", "1"],
    }


def test_a_formula_with_no_stored_value_is_named():
    book = Workbook()
    for row in (["a", "twice", "y"], [1, "=A2*2", 0], [2, "=A3*2", 1]):
        book.active.append(row)
    book.save("book.xlsx")
    with pytest.warns(UserWarning, match="formulas with no stored value in column 'twice', so those cells"):
        assert cells("book.xlsx")["twice"] == ["", ""]
    with pytest.raises(tm.InputError, match=r"no stored value in column 'twice'\. Open it"):
        cells("book.xlsx", "twice")


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_calculated_formula_gives_its_value():
    with xlsxwriter.Workbook("book.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row("A1", ["ratio", "y"])
        sheet.write_formula("A2", "=1/2", value=0.5)
        sheet.write_formula("A3", "=1/0", value="#DIV/0!")
        sheet.write_blank("A4", None, book.add_format({"bold": True}))
        sheet.write_column("B2", [0, 1, 1])
    assert cells("book.xlsx", "ratio")["ratio"] == ["0.5", "", ""]


FRAME = pd.DataFrame({"a": [1.5, None, 3], "note": ['say "hi",\nok', "дом\u2028", None], "y": ["01", "b", "b"]})
CELLS = {"a": ["1.5", "", "3"], "note": ['say "hi",\nok', "дом", ""], "y": ["01", "b", "b"]}


@pytest.mark.parametrize(
    ("name", "options"),
    [
        *[("t.json", {"orient": orient}) for orient in ("records", "columns", "index", "split")],
        ("t.json", {"orient": "table", "index": False}),
        ("t.json", {"orient": "records", "indent": 2}),
        *[
            (name, {"orient": "records", "lines": True, "force_ascii": False})
            for name in ("t.jsonl", "t.jsonl.gz", "t.txt")
        ],
    ],
)
def test_json_in_each_layout_of_pandas(name, options):
    FRAME.to_json(name, **options)
    assert cells(name) == CELLS


def test_json_lines_with_nested_and_missing_keys(monkeypatch):
    monkeypatch.setattr("tailmargin.tables.files.rows.PART_ROWS", 1)
    rows = [{"y": 0, "customer": None}, {"y": 1, "customer": {"tier": "gold"}}, {"late": True, "y": 1}]
    Path("t.jsonl").write_text("\n\n".join(map(json.dumps, rows)), encoding="utf-8-sig")
    assert cells("t.jsonl") == {"y": ["0", "1", "1"], "customer.tier": ["", "gold", ""], "late": ["", "", "True"]}


def test_json_lines_whose_types_change_from_part_to_part(monkeypatch):
    monkeypatch.setattr("tailmargin.tables.files.rows.PART_ROWS", 2)
    values = [0.5, None, 2**60 + 1, 3, "01", None, None, None, 1.5, "word"]
    Path("t.jsonl").write_text("\n".join(json.dumps({"y": value}) for value in values))
    assert cells("t.jsonl")["y"] == ["" if value is None else str(value) for value in values]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('{"y": 1}\n{"y": 2}\n{"y": \n', "line 3 is not valid JSON"),
        ('{"y": 1}\n[1, 2]\n', "row 2 is not an object"),
        ("[]", "no rows of data"),
        ("7", "is not a table"),
    ],
)
def test_bad_json_is_named(content, message):
    Path("t.json").write_text(content)
    with pytest.raises(tm.InputError, match=message):
        cells("t.json")


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("header", ["y\ttext", "text\ty"])
def test_stray_quotes_in_a_plain_tsv_take_no_rows(header):
    texts = ['"an opening', "plain", 'on my 5"', '"quoted" at the start', '"never closed', "last"]
    Path("t.tsv").write_text("\n".join([header, *(header.replace("y", "a").replace("text", text) for text in texts)]))
    assert cells("t.tsv", "text", prose=True)["text"] == cells("t.tsv")["text"] == texts


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.lists(st.text('ab" \n,', max_size=8).map("a{}b".format) | st.just('"a\tb"'), min_size=1, max_size=6),
    st.booleans(),
)
def test_a_quoted_tsv_is_read_as_pandas_wrote_it(texts, text_first):
    frame = pd.DataFrame({"y": "k", "text": ["a", "b", "c", "d", "e", "f", "g", *texts]})
    frame[["text", "y"] if text_first else ["y", "text"]].to_csv("t.tsv", sep="\t", index=False)
    assert cells("t.tsv", "text", prose=True)["text"] == frame.text.tolist()


@pytest.mark.parametrize(
    ("written", "read", "warning"),
    [
        (["0", "0.0", "1.0", "1"], ["0", "0", "1", "1"], None),
        (["0", "NA", "1", "nan", "?"], ["0", "1"], "Skipped 3 rows"),
        (["NA", "EU", "None"], ["NA", "EU", "None"], None),
        (["None", "1", "2"], ["None", "1", "2"], None),
        (["0.5", "1.0"], ["0.5", "1.0"], None),
        (["1.1", "1.10"], ["1.1", "1.10"], "look like one label"),
    ],
)
def test_labels_among_numbers(recwarn, written, read, warning):
    pd.DataFrame({"a": range(len(written)), "y": written}).to_csv("t.csv", index=False)
    table = read_table(Path("t.csv"), ["y"], Dialect(spelling=FLAGS), "y")
    examples = examples_in(table, Roles("y"))
    warn_of_blanks(table, "y")
    assert examples.classes[examples.labels].tolist() == read
    assert [warning in str(each.message) for each in recwarn] == ([True] if warning else [])


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_test_rows_may_spell_their_labels_otherwise(tmp_path, capsys):
    y = np.arange(40) % 2
    frame = pd.DataFrame({"a": 5 * y + np.sin(np.arange(40)), "y": y})
    frame.to_csv("train.csv", index=False)
    frame.assign(a=frame.a + 0.01, y=[None, *y[1:]]).to_csv("test.csv", index=False, na_rep="NA")
    main(["fit", "train.csv", "--label", "y", "--out", "model"])
    found = printed_json(capsys, "evaluate", "model", "test.csv")
    assert (found["counts"], found["unlabelled"], found["unknown_classes"]) == ([19, 20], 1, {})
    run = ["dataset=table", "dataset.path=train.csv", "dataset.test_path=test.csv", "dataset.label=y", "solver=exact"]
    assert job(tmp_path / "run", *run)["test"]["class_error"] == [0, 0]
