"""Dates in the spellings of spreadsheets, databases and logs."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tailmargin import InputError
from tailmargin.exceptions import Notes
from tailmargin.tables.columns import Columns
from tailmargin.tables.dialect import Dialect
from tailmargin.tables.table import Table


def table(cells, name="when", dates=None):
    return Table.of(pd.DataFrame({name: cells}), dialect=Dialect(dates=dates))


def columns(cells, name="when"):
    return Columns.of(table(cells, name), np.arange(len(cells)) % 2)


def read(trained, cells, dates=None):
    notes = Notes()
    return trained.encode(table(cells, dates=dates), notes), [note for note, count in notes.items() if count]


SPELLINGS = [
    "%d-%b-%y %H:%M",
    "%d-%b-%y %I.%M.%S %p",
    "%d %B %Y %H:%M",
    "%b %d, %y %H:%M",
    "%A, %B %d, %Y %I:%M %p",
    "%a %b %d %H:%M:%S %Y",
    "%d.%m.%Y %H.%M",
    "%d/%m/%y %H:%M",
    "%Y%m%dT%H%M%S",
    "%d/%b/%Y:%H:%M:%S",
]


@pytest.mark.parametrize("spelling", SPELLINGS)
@given(st.datetimes(dt.datetime(1935, 1, 1), dt.datetime(2020, 1, 1)))
def test_a_spelling_means_its_date_in_the_century_that_training_showed(spelling, moment):
    moment = moment.replace(second=0, microsecond=0)
    births = columns(pd.date_range("1950-01-01", "2005-01-01", periods=9).round("D"))
    found, notes = read(births, [moment.strftime(spelling)], dates="dmy")
    assert found == pytest.approx(read(births, [moment])[0]) and not notes


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_column_in_any_spelling_is_one_of_dates(spelling):
    moments = pd.date_range("1995-01-13 13:05", periods=30, freq="9001h")
    trained = columns(moments.strftime(spelling))
    assert read(trained, moments.strftime(spelling))[0] == pytest.approx(read(columns(moments), moments)[0])


def test_excels_month_and_year():
    trained = columns(["2019-01-01", "2024-06-01"])
    assert (read(trained, ["Mar-24", "Dec-19"])[0] == read(trained, ["2024-03-01", "2019-12-01"])[0]).all()
    with pytest.raises(InputError, match="'Mar 24' cannot be read as a date"):
        read(trained, ["Mar 24"])


@pytest.mark.parametrize("zone", ["-0800", "-08:00", "GMT-0800", "UTC-08:00", "GMT-0800 (Pacific Standard Time)"])
def test_a_zone_is_followed(zone):
    trained = columns(pd.date_range("2024-01-01", periods=5, tz="Europe/Paris"))
    for day in ("2024-01-24", "Wed Jan 24 2024", "24-Jan-24"):
        found, notes = read(trained, [f"{day} 13:00:00 {zone}"])
        assert (found == read(trained, ["2024-01-24T21:00:00Z"])[0]).all() and not notes


@pytest.mark.parametrize("written", [lambda dates: dates, lambda dates: dates.astype(str)])
def test_dates_with_and_without_a_zone_do_not_meet_in_silence(written):
    plain = pd.date_range("2024-01-01", periods=5, freq="7h").insert(0, pd.NaT)
    zoned = plain.tz_localize("America/Los_Angeles")
    for trained, other, words in ((plain, zoned, "have a time zone"), (zoned, plain, "have no time zone")):
        assert not read(columns(trained), written(trained))[1]
        (note,) = read(columns(written(trained)), written(other))[1]
        assert words in note


@pytest.mark.parametrize(
    ("name", "cells"),
    [("budget", ["Marketing 2023", "Marketing 2024"]), ("app_version", ["1.2.10", "2.1.11", "1.4.15"])],
)
def test_what_only_looks_like_dates_is_a_category(name, cells):
    assert columns(cells * 5, name).all[0].kind == "category"
