"""Files that released versions wrote. A new format adds a folder beside `v1`; these are never rewritten."""

from pathlib import Path

import pytest
from helpers import load

from tailmargin.cli import main
from tailmargin.experiment.evaluate import evaluate
from tailmargin.report.runs import find_runs

pytestmark = pytest.mark.parametrize(
    "folder", sorted(Path(__file__).with_name("formats").iterdir()), ids=lambda path: path.name
)


def test_a_stored_run_opens_and_scores_the_same(folder):
    assert evaluate(folder / "run")["test"] == load(folder / "run/results.json")["test"]
    assert [len(found) for found in find_runs(folder)] == [1, 0]


def test_a_stored_model_predicts_the_same(folder, capsys):
    main(["predict", str(folder / "table.model"), str(folder / "table.csv")])
    assert capsys.readouterr().out == (folder / "predicted.csv").read_text()
