"""What a label means: -1, and two labels for one row."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import clouds, patients, printed_rows, tickets

import tailmargin as tm
from tailmargin.cli import main
from tailmargin.commands.parser import build_parser
from tailmargin.commands.training_data import read_examples

X, Y = clouds([30, 20, 20], 0, 5, columns=4)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fitted_classes(y):
    return tm.TailMarginClassifier(tuning="theory").fit(X, y).classes_.tolist()


@pytest.mark.parametrize("y", [Y - 1, Y - 1.0, np.array(["-1", "cat", "dog"])[Y]])
def test_minus_one_is_named_where_it_could_mean_no_label(y):
    for call in (fitted_classes, lambda y: tm.suggest_labels(X, y, X + 1, budget=2)):
        with pytest.warns(UserWarning, match=r"label -1 is taken as a class.*unlabelled=.*Categorical"):
            call(y)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("y", [np.where(Y, 1, -1), Y - 2, pd.Categorical(Y - 1), pd.Series(Y - 1, dtype="category")])
def test_minus_one_is_a_class_where_it_plainly_is(y):
    assert fitted_classes(y) == sorted(set(y))


@pytest.mark.parametrize("form", [list, np.asarray])
def test_the_number_minus_one_among_texts_is_no_label(form):
    with pytest.warns(UserWarning, match="Skipped 30 rows"):
        assert fitted_classes(form(np.array([-1, "cat", "dog"], dtype=object)[Y])) == ["cat", "dog"]


def test_the_commands_are_told_what_minus_one_means(capsys):
    y = np.where(np.arange(70) % 2, -1, Y)
    pd.DataFrame(X).add_prefix("x").assign(y=y).to_csv("t.csv", index=False)

    def fit(*words):
        main(["fit", "t.csv", "--label", "y", "--out", "m", *words])
        return tm.load("m"), capsys.readouterr().err

    assert 'pass --drop-label -1. If it is a class, pass --kind "y=category"' in fit()[1]
    model, said = fit("--kind", "y=category")
    assert "-1" in model.classes_ and "label -1" not in said
    model, said = fit("--drop-label", "-1", "--unlabelled")
    assert model.classes_.tolist() == ["0", "1", "2"] and model.settings_["unlabelled"]["rows"] == 35
    _, *rows = printed_rows(capsys, "suggest", "t.csv", "--label", "y", "--budget", 5, "--drop-label", "-1")
    assert [y[int(row[0]) - 2] for row in rows] == [-1] * 5


def joined_labels(first, second, *words):
    first.to_csv("a.csv", index=False)
    second.to_csv("b.csv", index=False, float_format="%.15g")
    with warnings.catch_warnings(record=True, action="always") as caught:
        examples = read_examples(build_parser().parse_args(["audit", "a.csv", "b.csv", *words]))
    return examples.classes[examples.labels].tolist(), " ".join(str(each.message) for each in caught)


def test_the_later_file_corrects_a_label():
    first = patients([30, 20, 10]).assign(share=np.random.default_rng(0).random(60))
    second = pd.concat([first[4:6].assign(outcome=["died", first.outcome[5]]), first[:1].assign(age=99, outcome="x")])
    labels, said = joined_labels(first, second.iloc[:, ::-1], "--label", "outcome")
    assert labels == [*first.outcome[:4], "died", *first.outcome[5:], *second.outcome]
    assert f"later file's is used: row 6 has {first.outcome[4]!r} and row 2 of b.csv has 'died'." in said


def test_the_later_file_corrects_a_texts_label():
    first = tickets([10, 10, 5])
    labels, said = joined_labels(first, first[:1].assign(topic="login"), "--label", "topic", "--text", "body")
    assert labels[:2] == ["login", "billing"] and "row 2 has 'billing'" in said


def test_rows_of_few_values_are_one_row_only_by_their_id():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.choice(["p", "q", "r"], (120, 5)), columns=[*"abcd", "y"])
    labels, said = joined_labels(frame[:60], frame[60:], "--label", "y")
    assert labels == frame.y.tolist() and "later file" not in said
    frame["id"] = range(120)
    labels, _ = joined_labels(frame, frame[7:8].assign(y="s"), "--label", "y")
    assert np.flatnonzero(np.array(labels) == "s").tolist() == [7, 120]


def test_an_id_is_left_out_of_a_dozen_rows():
    frame = pd.DataFrame(X[::6]).add_prefix("x").assign(patient_id=range(100, 136, 3), no_of_staff=range(5, 41, 3))
    with pytest.warns(UserWarning, match=r"Left out 'patient_id' \(identifier"):
        tm.TailMarginClassifier().fit(frame, Y[::6]).save("m")
    assert tm.load("m").reader.needed_columns == ["x0", "x1", "x2", "x3", "no_of_staff"]
