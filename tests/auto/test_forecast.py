"""Forecasts, plans, and `tailmargin advise TABLE`."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tailmargin as tm
from tailmargin.cli import main
from tailmargin.held_out.errors import EstimatedErrors, effective_trials
from tailmargin.labelling.forecast import Forecast


def blobs(counts, seed, signal=3.0):
    y = np.repeat(range(len(counts)), counts)
    return np.random.default_rng(seed).normal(size=(len(y), 80)) + signal * np.eye(80)[y], y


def test_a_forecast_is_nearer_than_assuming_no_change():
    start, (X_test, y_test), found = np.array([60, 30, 15, 8, 5]), blobs([400] * 5, 99), []
    for seed in range(10):
        X, y = blobs(start, seed)
        true = 1 - tm.TailMarginClassifier().fit(*blobs(4 * start, seed + 10)).score(X_test, y_test)
        found.append([tm.forecast_errors(X, y, counts).balanced_error - true for counts in (4 * start, start)])
    forecast, unchanged = np.abs(found).mean(axis=0)
    assert forecast < 0.1 and forecast < 0.6 * unchanged
    now = tm.TailMarginClassifier().fit(X, y).estimated_errors_
    assert tm.forecast_errors(X, y, start).class_error == pytest.approx(now.class_error, abs=1e-3)


@given(st.lists(st.integers(1, 500), min_size=2, max_size=12), st.integers(0, 10**7), st.integers(0, 99))
def test_a_plan_spends_the_budget_and_equal_classes_are_topped_up(counts, budget, seed):
    counts, c = np.array(counts), len(counts)
    now = EstimatedErrors.of(np.full(c, 0.3), np.ones((c, c)), counts, effective_trials(counts))
    even, uneven = (
        Forecast(now, level, 1.0).plan(budget) for level in (now.class_error, np.random.default_rng(seed).random(c))
    )
    assert even.sum() == uneven.sum() == budget and uneven.min() >= 0 and uneven.dtype.kind == "i"
    assert ((counts + even)[even > 0] <= (counts + even).min() + 1).all()


def test_hard_classes_get_more_labels():
    X, y = blobs([20, 20, 20], 0, signal=1.0)
    X[y == 1, 1] += 9
    plan = tm.plan_labels(X, np.array(["a", "b", "c"])[y], 100)
    assert plan.sum() == 100 and plan[1] < min(plan[0], plan[2])


def test_groups_of_one_row_change_nothing_and_groups_of_copies_count_once():
    X, y = blobs([60, 30, 10], 0)
    more = 3 * np.bincount(y)
    plain = tm.forecast_errors(X, y, more)
    assert tm.forecast_errors(X, y, more, groups=range(len(y))).class_error.tolist() == plain.class_error.tolist()
    assert tm.plan_labels(X, y, 50, groups=range(len(y))).tolist() == tm.plan_labels(X, y, 50).tolist()

    groups = np.repeat(range(len(y)), 3)
    views = X[groups] + 0.1 * np.random.default_rng(1).normal(size=(len(groups), 80))
    now, later = (tm.forecast_errors(views, y[groups], times * more, groups=groups) for times in (1, 3))
    assert later.balanced_error == pytest.approx(plain.balanced_error, rel=0.35)
    assert later.balanced_error < 0.8 * now.balanced_error


@pytest.mark.parametrize("counts", [[20, 1], [20, 6, 1], [1, 1], [2, 2]], ids=str)
def test_tiny_classes_have_a_forecast(counts):
    errors = tm.forecast_errors(*blobs(counts, 0), 3 * np.array(counts))
    assert np.isfinite(errors.interval).all() and 0 < errors.balanced_error <= errors.worst_class_error <= 1


def test_bad_arguments_are_named_and_far_forecasts_are_marked():
    X, y = blobs([20, 5], 0)
    for counts in ([5], [5, 5, 5], [5, 0], [5, 2.5], "many", [5, np.nan]):
        with pytest.raises(tm.InputError, match="counts"):
            tm.forecast_errors(X, y, counts)
    for budget in (-1, 2.5, "ten", None, np.inf, 1e30):
        with pytest.raises(tm.InputError, match="budget"):
            tm.plan_labels(X, y, budget)
    with pytest.warns(UserWarning, match="is a guess"):
        tm.forecast_errors(X, y, [200, 200])


def test_advice_on_a_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, signal in (("easy", 3.0), ("noise", 0.0)):
        X, y = blobs([80, 30, 8], 0, signal)
        pd.DataFrame(X).add_prefix("x").assign(kind=y).to_csv(f"{name}.csv", index=False)
    main(["advise", "easy.csv", "--label", "kind", "--budget", "100", "--target", "0.15", "--json"])
    answer = json.loads(capsys.readouterr().out)
    worst = {row["method"]: row["worst_class_error"] for row in answer["methods"]}
    assert set(worst) == {"auto", "ce", "ma", "cdt", "la", "ma_la"} and worst["ma"] < worst["ce"]
    assert answer["budget"]["more"] == tm.plan_labels(*blobs([80, 30, 8], 0), 100).tolist()
    assert answer["target"]["worst_class_error"] == pytest.approx(0.15, abs=0.01) and answer["target"]["budget"] > 0
    assert (tmp_path / answer["plot"]).read_bytes().startswith(b"\x89PNG")
    main(["advise", "noise.csv", "--label", "kind", "--budget", "5000", "--target", "0.2"])
    printed = capsys.readouterr().out
    assert "no sign of reaching" in printed and "an extrapolation" in printed
    for flag, value in (("--budget", "-3"), ("--budget", "x"), ("--target", "20"), ("--counts", "5")):
        with pytest.raises(SystemExit, match=flag):
            main(["advise", "easy.csv", "--label", "kind", flag, value])
