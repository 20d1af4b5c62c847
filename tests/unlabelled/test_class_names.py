"""A text class's name as one more example."""

import numpy as np
import pandas as pd
import pytest
from helpers import class_errors

import tailmargin as tm
from tailmargin.auto.class_names import as_words, worded_classes

NAMES = np.array(["abc", "def", "ghi", "jkl", "mno", "pqr"])


def texts(each, seed):
    """Texts whose letters are their class's more often than chance would have it."""
    rng = np.random.default_rng(seed)
    labels = np.repeat(np.arange(6), each)
    return ["".join(rng.choice(list(NAMES[k] * 5 + "abcdefghijklmnopqr"), 8)) for k in labels], labels


@pytest.mark.parametrize(
    ("name", "words"),
    [("card_arrival", "card arrival"), ("CardArrival", "card arrival"), ("TOP-UP", "top up"), ("кот", "кот"), (3, "")],
)
def test_a_name_is_read_as_words(name, words):
    assert as_words(name) == words


@pytest.mark.parametrize(
    ("names", "worded"),
    [
        (["billing", "refund", "7"], [0, 1]),
        (["LABEL_0", "LABEL_1", "LABEL_2"], []),
        (["A", "B", "other"], []),
        (["1", "2"], []),
        ([True, False], []),
    ],
)
def test_codes_are_not_words(names, worded):
    assert worded_classes(np.array(names)).tolist() == worded


def test_names_help_and_are_no_evidence(tiny_bert, tmp_path):
    X, y = texts(2, seed=0)
    X_test, y_test = texts(60, seed=1)
    named = tm.TailMarginClassifier(encoder=tiny_bert).fit(X, NAMES[y])
    numbered = tm.TailMarginClassifier(encoder=tiny_bert).fit(X, y)
    assert named.settings_["class_names"] and "class_names" not in numbered.settings_
    assert np.mean(named.predict(X_test) != NAMES[y_test]) < class_errors(numbered, X_test, y_test).mean()
    named.save(tmp_path / "model")
    assert len(tm.load(tmp_path / "model").held_out_.labels) == named.estimated_errors_.counts.sum() == 12


@pytest.mark.parametrize("each", [1, 4])
def test_misleading_names_are_not_used(tiny_bert, each):
    X, y = texts(each, seed=0)
    model = tm.TailMarginClassifier(encoder=tiny_bert).fit(X, NAMES[(y + 1) % 6])
    assert "class_names" not in model.settings_


@pytest.mark.hub
@pytest.mark.shared
def test_names_and_a_pool_on_real_questions(shared):
    table = pd.read_csv(shared / "text/banking77-test.csv")
    table = table[table["category"].isin(table["category"].unique()[:20])]
    place = table.groupby("category").cumcount()
    tested = table[place >= 25]

    def error(labels, count, **arguments):
        rows = place < count
        model = tm.TailMarginClassifier(encoder="auto").fit(table["text"][rows], labels[rows], **arguments)
        return np.mean(model.predict(tested["text"]) != labels[place >= 25])

    names = table["category"]
    numbers = names.astype("category").cat.codes
    assert error(names, 1) < 0.8 * error(numbers, 1)
    assert error(names, 2, unlabelled=table["text"][place < 25]) < 0.9 * error(names, 2)
