"""Users' text stays text: in a terminal, in LaTeX, and through our own CSV files."""

import csv
import io
import re
import sys
import unicodedata
from pathlib import Path

import pandas as pd
import pytest
from helpers import job, patients, printed_rows
from hypothesis import given
from hypothesis import strategies as st

from tailmargin.cli import main
from tailmargin.csv_text import guarded, unguarded, write_csv

pytestmark = pytest.mark.filterwarnings("ignore")
CELLS = st.text("'=+-@\t\r\n \",;av1.(", max_size=6)
CONTROLS = ["\x1b[2J", "\x9b31m", "\x07", "\u202e"]


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def controls_in(text):
    return {each for each in text if each == "\u202e" or (unicodedata.category(each) == "Cc" and each != "\n")}


def hostile_table():
    table = patients([30, 12, 6], classes=[f"a{CONTROLS[0]}", f"b{CONTROLS[1]}", f"c{CONTROLS[3]}d"])
    table.rename(columns={"age": f"age{CONTROLS[2]}s"}).to_csv("table.csv", index=False)


def test_no_command_sends_a_control_character_to_a_terminal(capsys, monkeypatch):
    hostile_table()
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    table = "table.csv --label outcome"
    commands = [f"fit {table} --out m", f"audit {table}", f"advise {table} --budget 9", "check m table.csv"]
    new = pd.read_csv("table.csv")
    new.assign(income=new.income + 1).to_csv("new.csv", index=False)
    for words in [*commands, "predict m table.csv --probabilities", "evaluate m new.csv"]:
        main(words.split())
        printed = re.sub("\x1b\\[[01]m", "", "".join(capsys.readouterr()))  # a table's own bold header
        assert not controls_in(printed) and r"\x1b" in printed, words
    with pytest.raises(SystemExit) as refusal:
        main(["fit", "table.csv", "--label", "missing", "--out", "m"])
    assert r"age\x07s" in str(refusal.value) and not controls_in(str(refusal.value))


def test_a_run_and_its_report_show_control_characters_as_text(tmp_path, capsys):
    hostile_table()
    job(tmp_path / "runs/one", "dataset=table", "dataset.path=table.csv", "dataset.label=outcome", "solver=exact")
    main(["report", "runs"])
    for text in ("".join(capsys.readouterr()), Path("runs/report/classes.tex").read_text(encoding="utf-8")):
        assert not controls_in(text) and "x1b" in text


@given(st.lists(st.tuples(CELLS, CELLS), max_size=5), st.sampled_from(",;"))
def test_whatever_is_written_is_read_back_and_holds_no_formula(rows, separator):
    file = io.StringIO(newline="")
    write_csv(file, ["a", "b"], rows, separator)
    _, *written = csv.reader(io.StringIO(file.getvalue(), newline=""), delimiter=separator)
    assert [tuple(map(unguarded, row)) for row in written] == rows
    for cell in (cell.lstrip() for row in written for cell in row):
        assert not cell.startswith(("=", "@")) and not (cell.startswith(("+", "-")) and "(" in cell)


@pytest.mark.parametrize("text", ["+ve", "-ve", "-1.5e3", "'tis", "O'Neil"])
def test_harmless_text_is_written_as_it_is(text):
    assert guarded(text) == text == unguarded(text)


def test_our_own_predictions_are_read_back_as_the_models_classes(capsys):
    table = patients([30, 12, 6], classes=["=1+1", "'quoted", "+ve"]).assign(note="one\rtwo")
    table.to_parquet("table.parquet")
    main(["fit", "table.parquet", "--label", "outcome", "--ignore", "note", "--out", "m"])
    words = ["predict", "m", "table.parquet", "--keep", "note", "ward", "income", "age"]
    header, *rows = printed_rows(capsys, *words)
    assert len(rows) == len(table) and {row[0] for row in rows} == {"one\rtwo"}
    assert {row[header.index("outcome")] for row in rows} == {"'=1+1", "'quoted", "+ve"}
    main(words)
    Path("predicted.csv").write_bytes(capsys.readouterr().out.encode())
    main(["evaluate", "m", "predicted.csv", "--json"])
    printed = capsys.readouterr().out
    assert '"accuracy": 1.0' in printed and '"unknown_classes": {}' in printed
