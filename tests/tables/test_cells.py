"""What one cell means, and what kind a column of them is."""

import datetime as dt
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tailmargin as tm
from tailmargin.exceptions import Notes
from tailmargin.tables.columns import Columns
from tailmargin.tables.durations import parse_duration
from tailmargin.tables.numbers import parse_number
from tailmargin.tables.table import Table

LABELS = np.arange(120) % 2


def read(name, cells):
    """The column that these cells make beside another, and its features."""
    cells = list(np.random.default_rng(0).permutation(np.resize(np.array(cells, dtype=object), 120)))
    table = Table.of(pd.DataFrame({name: pd.Series(cells, dtype=object), "other": np.sin(np.arange(120))}))
    columns = Columns.of(table, LABELS)
    return columns.all[0], dict(zip(cells, columns.encode(table, Notes())[:, 0]))


@pytest.mark.parametrize(
    ("text", "value"),
    [
        *[("15%", 0.15), ("7 %", 0.07), ("-0.5%", -0.005), ("1,234.5%", 12.345), ("1e2%", 1.0), ("１５％", 0.15)],
        *[("(0.30)", -0.3), ("($1,200.50)", -1200.5), ("$ (5)", -5), ("(5%)", -0.05), ("0.30-", -0.3), ("-€5", -5)],
        *[("１２．５", 12.5), ("₹1,000", 1000), ("5 €", 5), ("$ -", 0), ("−3", -3)],
    ],
)
def test_numbers_as_spreadsheets_show_them(text, value):
    assert parse_number(text, ".") == value
    assert parse_number(text.translate(str.maketrans(".,．", ",.，")), ",") == value


@pytest.mark.parametrize("text", ["10²", "½", "(-3)", "-3-", "1-2", "(a)", "5$5", "%", "1,23", "()"])
def test_what_only_looks_like_a_number_is_none(text):
    assert math.isnan(parse_number(text, "."))


@given(st.timedeltas(dt.timedelta(days=-500), dt.timedelta(days=500)))
def test_durations_as_python_and_pandas_write_them(duration):
    for text in (str(duration), str(pd.Timedelta(duration)), pd.Timedelta(duration).isoformat()):
        assert parse_duration(text) == pytest.approx(duration.total_seconds(), abs=1e-6), text


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("1:30", 5400),
        ("36:00:05", 129605),
        ("-0:00:30", -30),
        ("12:15 AM", 900),
        ("1h 30m", 5400),
        ("1.5 days", 129600),
        ("2\xa0days  0:00:01", 172801),
    ],
)
def test_durations_as_people_write_them(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize(
    ("name", "cells", "kind"),
    [
        ("code", ["01234", "90210", "00501"], "category"),
        ("ZIP code", [10001, 90210, 60601], "category"),
        ("code", ["01", "02", "A3"], "category"),
        ("diagnosis", [*(f"{250 + k}.01" for k in range(40)), "V45.8", "E880"], "category"),
        ("zipper length", [10, 20, 30], "number"),
        ("amount", ["0.5", "0", "10"], "number"),
        ("amount", [f"{value * value:07}" for value in range(100)], "number"),
        ("wait", ["0:01:05", "2:00:00", ""], "duration"),
        ("wait", ["5 min", "10m", "2 hours"], "duration"),
        ("wait", ["5 min", "10 min", "never"], "category"),
        ("height", ["5m", "10m", "2m"], "category"),
        ("screen", ["16:9", "16:10", "4:3"], "category"),
    ],
)
def test_a_columns_kind(name, cells, kind):
    assert read(name, cells)[0].kind == kind


@pytest.mark.parametrize("slip", ["4O", "12kg"])
def test_a_slip_among_numbers_is_refused_with_the_way_to_overrule_that(slip):
    with pytest.raises(tm.InputError, match=rf"'{slip}' is not a finite number.*kinds=\{{'age': 'category'\}}"):
        read("age", [*(str(20 + row % 50) for row in range(119)), slip])


def test_a_spreadsheets_errors_are_gaps():
    column, values = read("ratio", ["1", "2", "3", "#DIV/0!", "#VALUE!", "#REF!"])
    assert column.flagged and values["#DIV/0!"] == values["#REF!"] == 2
    assert read("ward", ["East", "", "#N/A"])[0].categories == ["", "east"]


def shops(rng, usual, rare, usual_shops):
    """The rare class comes only from ten small shops."""
    shop = np.r_[rng.integers(0, usual_shops, usual), rng.integers(-10, 0, rare)]
    return pd.DataFrame({"a": rng.normal(size=len(shop)), "shop": [f"s{each}" for each in shop]}), shop < 0


@pytest.mark.filterwarnings("ignore:.*(alone gives the label|hold a category)")
def test_a_rare_class_that_lives_in_rare_categories_is_found():
    rng = np.random.default_rng(0)
    (X, y), (new, new_y) = shops(rng, 900, 40, 150), shops(rng, 900, 300, 150)
    wrong = tm.TailMarginClassifier(keep_examples=True).fit(X, y).predict(new) != new_y
    assert max(wrong[new_y].mean(), wrong[~new_y].mean()) < 0.05


def test_of_too_many_categories_those_of_one_class_are_kept_and_chance_decides_none():
    X, y = shops(np.random.default_rng(0), 15_000, 50, 1400)
    with pytest.warns(UserWarning, match=r"'shop' has up to 1,4\d\d categories. The 1,000 "):
        true, shuffled = (
            Columns.of(Table.of(X), labels.astype(int)).all[1]
            for labels in (y, np.random.default_rng(0).permutation(y))
        )
    small_shops = {name for name, size in X.shop[y].value_counts().items() if size > 2}
    assert len(small_shops) > 7 and small_shops <= set(true.categories[: true.featured])
    assert (np.diff(X.shop.value_counts()[shuffled.categories]) <= 0).all()
