"""Columns that have nothing to do with the label, wild cells, and columns that matter only beside others."""

import warnings
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.datasets import load_breast_cancer, load_digits, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import tailmargin as tm
from tailmargin.auto.relevance import chance_of_overlap, has_class_at_an_end
from tailmargin.geometry.bounds import Bounds

with pytest.MonkeyPatch.context() as patch:
    patch.syspath_prepend(ROOT / "scripts")
    from measurements.problems.draws import draw

USELESS = {
    "noise": lambda rng, n, later: rng.lognormal(size=n) + 500 * later,
    "constant": lambda rng, n, later: np.full(n, 0.19 + later),
    "date": lambda rng, n, later: (
        pd.Timestamp("2021-03-01") + pd.to_timedelta(rng.integers(9000, size=n) + 10**4 * later, "h")
    ),
    "code": lambda rng, n, later: [f"lot {code}" for code in rng.integers(8, size=n) + 8 * later],
}


def tumours(seed):
    X, y = load_breast_cancer(return_X_y=True, as_frame=True)
    order = np.random.default_rng(seed).permutation(len(y))
    train = np.r_[order[:300][y[order[:300]] == 1], order[:300][y[order[:300]] == 0][:25]]
    X = X.iloc[:, :10]
    return X.iloc[train], y.to_numpy()[train], X.iloc[order[300:]], y.to_numpy()[order[300:]]


def balanced_error(model, X, y):
    wrong = model.predict(X) != y
    return np.mean([wrong[y == k].mean() for k in np.unique(y)])


def loans(rng, rows):
    y = (rng.random(rows) < 0.1).astype(int)
    return pd.DataFrame({"debt": rng.normal(900 + 400 * y, 200), "age": rng.normal(45 - 10 * y, 9)}), y


def moves_of_the_error(X, y, X_test, y_test, kind, rng):
    """How far a useless column of this kind, with old values and then new ones, or a wild cell moves the error."""
    clean = balanced_error(tm.TailMarginClassifier().fit(X, y), X_test, y_test)
    if kind == "wild cell":
        column = rng.choice(X.select_dtypes("number").columns)
        X = X.astype({column: float})
        X.loc[rng.choice(X.index), column] = rng.choice([-1e5, 1e12])
        tests = [X_test]
    else:
        X = X.assign(extra=USELESS[kind](rng, len(X), 0))
        tests = [X_test.assign(extra=USELESS[kind](rng, len(X_test), later)) for later in (0, 1)]
    model = tm.TailMarginClassifier().fit(X, y)
    return np.array([balanced_error(model, each, y_test) - clean for each in tests])


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([*USELESS, "wild cell"]))
@pytest.mark.filterwarnings("ignore")
def test_a_useless_column_or_a_wild_cell_hardly_moves_the_error(seed, kind):
    rng = np.random.default_rng(seed + 1)
    # The tumours have 100 rare test rows, on which another model can gain 0.02 by luck.
    assert moves_of_the_error(*tumours(seed), kind, rng).max() <= 0.02
    assert np.abs(moves_of_the_error(*loans(rng, 600), *loans(rng, 10_000), kind, rng)).max() <= 0.02


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([*USELESS, "wild cell"]))
@example(3347, "noise")  # which passes the test of independence by chance
@pytest.mark.filterwarnings("ignore")
def test_over_three_splits_it_hardly_moves_either_way(seed, kind):
    splits = [tumours(seed + 2 * split) for split in range(3)]
    moves = [moves_of_the_error(*split, kind, np.random.default_rng(seed + 1)) for split in splits]
    assert np.abs(np.mean(moves, axis=0)).max() <= 0.02


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*USELESS, "wild cell"])
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from(["german", "contraceptive", "hypothyroid"]))
@pytest.mark.filterwarnings("ignore")
def test_they_hardly_move_it_on_development_tables(kind, seed, name):
    split = draw(name, ROOT, "table", seed)
    moves = moves_of_the_error(split.X, split.y, split.X_test, split.y_test, kind, np.random.default_rng(seed + 1))
    assert np.abs(moves).max() <= 0.02


@pytest.mark.parametrize("kind", USELESS)
@pytest.mark.filterwarnings("ignore:.*hold a category")
def test_new_values_of_a_useless_column_change_no_label_and_only_a_measurement_is_news(kind, tmp_path):
    rng = np.random.default_rng(1)
    (X, y), (new, _) = loans(rng, 400), loans(rng, 500)
    tm.TailMarginClassifier().fit(X.assign(extra=USELESS[kind](rng, 400, 0)), y).save(tmp_path / "model")
    model = tm.load(tmp_path / "model")
    later = new.assign(extra=USELESS[kind](rng, 500, 1))
    assert model.settings_["unused"] == ["extra"]
    assert np.allclose(model.predict_proba(later), tm.TailMarginClassifier().fit(X, y).predict_proba(new), atol=1e-3)
    if kind == "noise":
        assert (model.novelty(later) > 0.95).all() and list(model.check(later).moved_columns) == ["extra"]
        later = new.assign(extra=USELESS[kind](rng, 500, 0))
    assert (model.novelty(later) > 0.95).mean() < 0.1 and not model.check(later).shifted


@pytest.mark.parametrize(
    "model",
    [
        tm.TailMarginClassifier(tuning="theory"),
        tm.TunedOffsetClassifier(make_pipeline(StandardScaler(), LogisticRegression())),
    ],
    ids=["fixed rule", "wrapped"],
)
def test_a_constant_column_decides_nothing_without_a_search(model):
    rng = np.random.default_rng(2)
    (X, y), (new, _) = loans(rng, 400), loans(rng, 500)
    model.fit(X.assign(vat=19), y)
    assert (model.predict(new.assign(vat=19)) == model.predict(new.assign(vat=7000))).all()
    assert not model.check(new.assign(vat=7000)).shifted


def test_a_date_that_bears_on_the_label_is_used_and_time_passing_is_no_shift():
    rng = np.random.default_rng(3)

    def orders(rows, start):
        X, y = loans(rng, rows)
        hours = np.where(y == 1, rng.integers(0, 5, rows), rng.integers(3, 24, rows))
        return X.assign(at=pd.Timestamp(start) + pd.to_timedelta(24 * rng.integers(60, size=rows) + hours, "h")), y

    (X, y), (later, truth) = orders(600, "2022-01-01"), orders(2000, "2023-08-01")
    model = tm.TailMarginClassifier().fit(X, y)
    assert balanced_error(model, later, truth) < 0.05 and not model.check(later).shifted


def test_many_columns_of_noise_cost_next_to_nothing_and_flatter_no_estimate():
    rng = np.random.default_rng(4)

    def with_noise(X):
        return X.join(pd.DataFrame(rng.normal(size=(len(X), 40))).add_prefix("noise"))

    (X, y), (new, truth) = loans(rng, 500), loans(rng, 4000)
    model = tm.TailMarginClassifier().fit(with_noise(X), y)
    error = balanced_error(model, with_noise(new), truth)
    assert error < stats.norm.cdf(-np.hypot(2, 10 / 9) / 2) + 0.03
    low, high = model.estimated_errors_.band("balanced_error")
    assert low < error < high


def test_columns_that_each_say_little_are_all_used():
    rng = np.random.default_rng(5)
    y = np.repeat([0, 1], [300, 30])
    X = rng.normal(size=(330, 40)) + np.r_[1.5, np.full(39, 0.25)] * y[:, None]
    assert "unused" not in tm.TailMarginClassifier().fit(X, y).settings_


RULES = {
    "with a telling column": lambda X: (X[:, 0] * X[:, 1] > 0.8) | (X[:, 0] > 1.8),
    "with each other": lambda X: (X[:, 0] > 1.8) | ((X[:, 1] * X[:, 2] > 0) & (X[:, 0] > 0.3)),
}


@pytest.mark.parametrize("rule", RULES.values(), ids=RULES)
def test_columns_that_matter_only_in_combination_are_used(rule):
    X = np.random.default_rng(6).normal(size=(4800, 4))
    y = rule(X).astype(int)
    assert balanced_error(tm.TailMarginClassifier().fit(X[:800], y[:800]), X[800:], y[800:]) < 0.13


def test_a_wild_cell_is_named_and_a_far_row_is_still_novel():
    X, y = load_wine(return_X_y=True, as_frame=True)
    spoilt = X.copy()
    spoilt.loc[17, "hue"] = -9999
    with pytest.warns(UserWarning, match="row 17, column 'hue': '-9999' lies far") as said:
        model = tm.TailMarginClassifier().fit(spoilt, y)
    assert len(said) == 1
    assert np.allclose(model.predict_proba(X.assign(hue=50)), model.predict_proba(X.assign(hue=5e9)))
    assert (model.novelty(X.assign(hue=50)) > 0.95).all()


def test_a_usual_placeholder_blinds_no_column_and_raises_no_alarm():
    rng = np.random.default_rng(7)
    (X, y), (new, truth) = loans(rng, 800), loans(rng, 3000)
    clean = balanced_error(tm.TailMarginClassifier().fit(X, y), new, truth)
    X, new = (each.assign(debt=each.debt.mask(rng.random(len(each)) < 0.06, 99_999_999)) for each in (X, new))
    with pytest.warns(UserWarning, match="So do .* more cells"):
        model = tm.TailMarginClassifier().fit(X, y)
    assert balanced_error(model, new, truth) < clean + 0.04 and not model.check(new).shifted


def test_rare_classes_that_lie_far_away_are_not_wild():
    rng = np.random.default_rng(8)
    y = np.repeat([0, 1, 2], [400, 4, 3])
    X = np.c_[rng.normal(np.array([0, 1000, 2000])[y]), rng.normal(size=len(y))]
    with warnings.catch_warnings(action="error"):
        assert tm.TailMarginClassifier(keep_examples=True).fit(X, y).predict([[0, 0], [1e3, 0], [2e3, 0]]).tolist() == [
            0,
            1,
            2,
        ]


@given(st.integers(0, 10**6), st.integers(20, 300), st.floats(1e-6, 1e6), st.sampled_from([-1e4, 1e4, 1e200]))
def test_bounds_hold_every_ordinary_value_and_none_is_a_rows_own(seed, rows, unit, wild):
    values = unit * np.random.default_rng(seed).normal(size=(rows, 1))
    bounds = Bounds.of(np.r_[values, [[unit * wild]]], np.zeros(rows + 1, dtype=int), np.zeros(1, dtype=bool))
    low, high = bounds.ends[:, 0]
    assert values.min() - 2 * values.std() <= low < np.quantile(values, 0.1)
    assert np.quantile(values, 0.9) < high <= values.max() + 2 * values.std()
    assert not np.isin(bounds.ends, values).any()


@pytest.mark.parametrize("wild", [[-1e5], [1e12], [999, 9999], [-99, 1e6]])
@pytest.mark.parametrize("counts", [(85, 15), (15, 85), (50, 50), (80, 12, 8)])
def test_a_wild_cell_does_not_flatten_a_column_of_few_values(counts, wild):
    values = np.r_[np.repeat(np.arange(len(counts)), counts), wild][:, None]
    low, high = Bounds.of(values, np.arange(len(values)) % 2, np.zeros(1, dtype=bool)).ends[:, 0]
    assert -2 < low < 0 and len(counts) - 1 < high < len(counts) + 1


@pytest.mark.filterwarnings("ignore")
def test_noise_that_was_kept_decides_no_labels_however_far_it_drifts(tmp_path):
    X, y, X_test, y_test = tumours(3347)
    clean = balanced_error(tm.TailMarginClassifier().fit(X, y), X_test, y_test)
    rng = np.random.default_rng(3348)  # whose column passes the test of independence by chance
    X, X_test = (each.assign(extra=USELESS["noise"](rng, len(each), 0)) for each in (X, X_test))
    estimator = tm.TailMarginClassifier().fit(X, y)
    estimator.save(tmp_path / "model")
    assert "unused" not in estimator.settings_
    for model in (estimator, tm.load(tmp_path / "model")):
        for drift in (-500, -10, 0, 10, 20, 40, 500):
            later = X_test.assign(extra=X_test["extra"] + drift)
            assert balanced_error(model, later, y_test) <= clean + 0.02
            assert model.check(later).shifted == bool(drift)
        assert np.mean(model.novelty(later) > 0.95) > 0.9
        usual, high, huge = (
            model.predict_proba(X_test.assign(**{"mean concave points": value}))[:, 0]
            for value in (X["mean concave points"].mean(), 1, 50)
        )
        assert (high == huge).all() and high.mean() > usual.mean() + 0.1


@pytest.mark.filterwarnings("ignore")
def test_a_class_whose_rows_are_each_extreme_in_another_column_is_found(monkeypatch):
    rng = np.random.default_rng(13)

    def faults(rare):
        y = np.repeat([0, 1], [500, rare])
        X = rng.normal(size=(len(y), 8)) + np.outer(y, np.eye(8)[0])
        X[y == 1, rng.integers(1, 8, rare)] += rng.choice([-1, 1], rare) * rng.uniform(5, 12, rare)
        return X, y

    train, test = faults(15), faults(300)
    error = balanced_error(tm.TailMarginClassifier().fit(*train), *test)
    monkeypatch.setattr(Bounds, "doubting", lambda bounds, features: bounds)
    assert error <= balanced_error(tm.TailMarginClassifier().fit(*train), *test) < 0.1


@pytest.mark.filterwarnings("ignore")
def test_a_weak_column_keeps_its_tails_if_it_is_related_to_another():
    X, y, X_test, _ = tumours(0)
    model = tm.TailMarginClassifier().fit(X, y)
    name = "mean fractal dimension"
    high, average = (
        model.predict_proba(X_test.assign(**{name: value})) for value in (1.1 * X[name].max(), X[name].mean())
    )
    assert stats.mannwhitneyu(X[name][y == 0], X[name][y == 1]).pvalue > 0.01 < np.abs(high - average).mean()


@pytest.mark.parametrize(("rows", "is_found"), [([98, 99], True), ([0, 2], True), ([0, 99], False), ([80, 81], False)])
def test_a_tiny_class_is_seen_at_either_end_of_a_column(rows, is_found):
    labels = np.isin(np.arange(100), rows).astype(int)
    assert has_class_at_an_end(np.linspace(-1, 1, 100)[:, None], labels) == is_found


@given(st.integers(0, 10**6), st.integers(30, 2000), st.sampled_from(["normal", "lognormal", "poisson"]))
def test_a_tail_holds_few_rows_and_ends_at_no_rows_own_value(seed, rows, law):
    X = getattr(np.random.default_rng(seed), law)(size=(rows, 2)).astype(float)
    bounds = Bounds.of(X, np.zeros(rows, dtype=int), np.zeros(2, dtype=bool))
    trimmed = bounds.doubting(np.array([True, False])).without_tails(X, np.ones(2, dtype=bool))
    is_changed = trimmed.counted(X, np.full(2, np.nan)) != bounds.clip(X)
    assert is_changed[:, 0].sum() <= 2 * max(2, rows // 100) and not is_changed[:, 1].any()
    assert not np.isin(trimmed.heeded, X).any()


def test_the_overlap_has_the_mean_and_the_variance_of_all_shuffles():
    rng = np.random.default_rng(9)
    first, second = (np.linalg.qr(np.c_[np.ones(7), rng.lognormal(size=(7, k))])[0][:, 1:] for k in (2, 1))
    overlaps = np.array([7 * ((first.T @ second[list(order)]) ** 2).sum() for order in permutations(range(7))])
    law = stats.gamma(overlaps.mean() ** 2 / overlaps.var(), scale=overlaps.var() / overlaps.mean())
    assert chance_of_overlap(first, second) == pytest.approx(law.sf(overlaps[0]))


@pytest.mark.parametrize("keep_examples", [False, True])
@pytest.mark.filterwarnings("ignore")
def test_new_categories_are_a_shift_and_a_long_tail_of_them_is_not(keep_examples):
    rng = np.random.default_rng(10)

    def visits(rows, prefix=""):
        X, y = loans(rng, rows)
        pages = np.where(rng.random(rows) < 0.5, rng.integers(15, size=rows) + 15 * y, rng.integers(30, 130, size=rows))
        return X.assign(page=[f"{prefix}p{page}" for page in pages]), y

    model = tm.TailMarginClassifier(keep_examples=keep_examples).fit(*visits(800))
    assert not any(model.check(visits(600)[0]).shifted for _ in range(3))
    assert list(model.check(visits(600, "new ")[0]).moved_columns) == ["page"]


@pytest.mark.parametrize("stored", [np.float32, np.float16])
def test_a_batch_in_another_precision_has_not_moved(stored):
    rng = np.random.default_rng(11)
    (X, y), (new, truth) = loans(rng, 600), loans(rng, 900)
    X, new = (rows.assign(fee=0.35 + 0.7 * rng.binomial(3, 0.3 + 0.4 * k)) for rows, k in ((X, y), (new, truth)))
    model = tm.TailMarginClassifier().fit(X, y)
    assert not model.check(new.astype(stored)).shifted
    assert list(model.check(new.assign(fee=new.fee + 0.1)).moved_columns) == ["fee"]


@pytest.mark.parametrize("signal", [0.0, 2.0])
def test_a_column_of_embeddings_counts_as_much_as_it_helps(signal):
    rng = np.random.default_rng(12)

    def with_vectors(rows):
        X, y = loans(rng, rows)
        return X.assign(vector=list(rng.normal(size=(rows, 200)) + signal * y[:, None] / np.sqrt(50))), y

    (X, y), (new, truth) = with_vectors(500), with_vectors(3000)
    alone = [
        balanced_error(tm.TailMarginClassifier().fit(X[part], y), new[part], truth)
        for part in (["debt", "age"], ["vector"])
    ]
    assert balanced_error(tm.TailMarginClassifier().fit(X, y), new, truth) <= min(alone) + 0.005


@pytest.mark.parametrize("seed", range(3))
def test_a_column_that_matters_only_with_another_stays(seed):
    X = np.random.default_rng(seed).normal(size=(700, 3))
    y = np.sin(5 * np.hypot(X[:, 0], X[:, 1])) + 0.2 * X[:, 0] > 0.5
    assert tm.TailMarginClassifier().fit(X, y).settings_.get("unused", []) in ([], ["x2"])


def test_pixels_are_not_standardised_for_having_a_constant_border():
    X, y = load_digits(return_X_y=True)
    X[:, ::8] = 0
    settings = tm.TailMarginClassifier().fit(X[:200], y[:200]).settings_
    assert len(settings["unused"]) >= 8 and not settings["standardised"]
