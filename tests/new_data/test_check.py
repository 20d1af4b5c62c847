"""The verdict on a batch."""

import warnings

import numpy as np
import pytest
from helpers import clouds, patients
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import softmax
from scipy.stats import chi2_contingency, kstest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import tailmargin as tm
from tailmargin.new_data.batch import BatchSample, Scored
from tailmargin.new_data.shares import ShareEstimate
from tailmargin.new_data.shift import Comparison

COUNTS = np.array([400, 150, 50])
SHARES = COUNTS / COUNTS.sum()


@pytest.fixture(scope="module")
def estimators():
    return [tm.TailMarginClassifier().fit(*clouds(COUNTS, seed, 3, columns=8)) for seed in range(6)]


def test_batches_like_the_training_data_seldom_raise_an_alarm(estimators):
    rng = np.random.default_rng(0)
    checks = [
        estimator.check(clouds(rng.multinomial(rows, SHARES), rng, 3, columns=8)[0])
        for estimator in estimators
        for rows in [20, 100, 300, 300, 1000, 5000] * 2
    ]
    assert np.mean([check.shifted for check in checks]) <= 0.05
    assert np.mean([check.shares_changed for check in checks]) <= 0.05
    # The share is never negative, so chance alone gives a small batch several percent.
    assert np.mean([check.novel_share for check in checks if check.rows >= 300]) < 0.03


def test_new_class_shares_are_no_shift(estimators):
    new, truth = clouds([100, 300, 600], 99, 3, columns=8)
    for estimator in estimators:
        check = estimator.check(new)
        assert not check.shifted and check.shares_changed and str(check).startswith("Only the classes' shares")
        assert check.class_shares == pytest.approx([0.1, 0.3, 0.6], abs=0.06)
        assert check.expected_accuracy == pytest.approx(np.mean(estimator.predict(new) == truth), abs=0.04)


def test_the_accuracy_is_that_of_the_rule_in_use():
    new, truth = clouds([700, 700, 700], 99, 1.5, columns=3)
    accuracies = []
    for priors in (None, "training"):
        estimator = tm.TailMarginClassifier(priors=priors).fit(*clouds([1000, 300, 150], 0, 1.5, columns=3))
        accuracies.append(np.mean(estimator.predict(new) == truth))
        assert estimator.check(new).expected_accuracy == pytest.approx(accuracies[-1], abs=0.04)
    assert accuracies[0] > accuracies[1] + 0.05


def test_a_fifth_of_novel_rows_is_noticed_and_left_out_of_the_shares(estimators):
    new, truth = clouds([270, 100, 30, 100], 99, 3, columns=8)
    new[truth == 3, 3] += 3
    for estimator in estimators:
        check = estimator.check(new)
        assert check.shifted and "like none of the classes" in str(check)
        assert check.novel_share == pytest.approx(0.2, abs=0.06)
        assert check.class_shares == pytest.approx([0.675, 0.25, 0.075], abs=0.05)


@pytest.mark.parametrize("wrapped", [False, True])
def test_a_column_that_moved_is_named(wrapped):
    train, new = patients([300, 100, 40]), patients([150, 50, 20], seed=1).drop(columns="outcome")
    on_age = make_pipeline(make_column_transformer(("passthrough", ["age"])), LogisticRegression())
    estimator = tm.TunedOffsetClassifier(on_age) if wrapped else tm.TailMarginClassifier()
    estimator.fit(train.drop(columns="outcome"), train.outcome)
    assert not estimator.check(new).shifted
    for name, cells in {"age": 12 * new.age, "income": new.income / 100, "ward": "North"}.items():
        check = estimator.check(new.assign(**{name: cells}))
        assert check.shifted and list(check.moved_columns) == [name] and f"column {name!r} has moved" in str(check)


@pytest.mark.parametrize("keep", [False, True])
def test_the_training_rows_themselves_get_the_training_shares_and_a_held_out_accuracy(keep):
    X, y = clouds(COUNTS, 0, 1.5, columns=8)
    new, truth = clouds(10 * COUNTS, 1, 1.5, columns=8)
    estimator = tm.TailMarginClassifier(priors="training", keep_examples=keep).fit(X, y)
    check = estimator.check(X)
    assert not check.shifted and not check.shares_changed
    assert not estimator.novelty(X).any() if keep else np.mean(estimator.novelty(X) > 0.95) < 0.05
    assert check.class_shares == pytest.approx(SHARES, abs=0.01)
    assert check.expected_accuracy == pytest.approx(np.mean(estimator.predict(new) == truth), abs=0.04)


@pytest.mark.parametrize("seed", range(4))
def test_a_table_of_few_different_rows_is_judged_soundly(seed):
    train, new = patients([400, 150, 50], seed=seed), patients([400, 150, 50], seed=99)
    estimator = tm.TailMarginClassifier(priors="training").fit(train[["ward"]], train.outcome)
    check = estimator.check(new[["ward"]])
    assert not check.shifted and not check.shares_changed and check.novel_share == 0
    assert check.expected_accuracy == pytest.approx(np.mean(estimator.predict(new[["ward"]]) == new.outcome), abs=0.05)
    with pytest.warns(UserWarning, match="category that training did not"):
        check = estimator.check(new[["ward"]].assign(ward=new.ward.mask(new.index < 120, "West")))
    assert check.shifted and check.novel_share == pytest.approx(0.2, abs=0.02)


def test_too_few_independent_rows_are_no_clean_bill(estimators):
    X, y = clouds(COUNTS, 0, 3, columns=8)
    new = clouds(COUNTS, 1, 3, columns=8)[0]
    check = tm.TailMarginClassifier().fit(X, y, groups=np.arange(len(y)) % 10).check(new)
    assert not check.conclusive and "too few independent rows" in str(check)
    assert estimators[0].check(new).conclusive


def test_nothing_is_promised_for_a_batch_that_is_all_novel(estimators):
    check = estimators[0].check(clouds(COUNTS, 99, 3, columns=8)[0] + 50)
    assert check.shifted and check.novel_share == 1 and "Too few rows" in str(check)
    assert np.isnan(check.expected_accuracy) and np.isnan(check.class_shares).all()


def test_a_batch_too_small_to_judge_is_refused(estimators):
    with pytest.raises(tm.InputError, match=r"A batch of 19 is too small to judge\. Give at least 20"):
        estimators[0].check(np.zeros((19, 8)))


def test_a_model_that_could_hold_nothing_out_says_so():
    with warnings.catch_warnings(action="ignore"):
        estimator = tm.TailMarginClassifier().fit(np.eye(3), [0, 1, 2])
    with pytest.raises(tm.InputError, match="had an example to hold out"):
        estimator.novelty(np.eye(3))


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 12), min_size=1, max_size=3), st.sampled_from([0, 0.3, 1, 50]), st.integers(0, 99))
def test_tiny_tied_and_constant_data_give_sound_answers(counts, resolution, seed):
    X, y = clouds([12, *counts], seed, 3, columns=4)
    new = clouds([15, 15], seed + 1, 3, columns=4)[0]
    X, new = (np.round(resolution * rows) for rows in (X, new))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        warnings.simplefilter("error", RuntimeWarning)
        estimator = tm.TailMarginClassifier().fit(X, y)
        if estimator.estimated_errors_.trials.any():
            estimator.set_params(priors="training").fit(X, y)
            novelty, check = estimator.novelty(new), estimator.check(new)
            assert ((novelty >= 0) & (novelty <= 1)).all() and 0 <= check.novel_share <= 1
            assert estimator.predict_set(new).shape == (30, len(counts) + 1)
        assert estimator.predict_proba(new).sum(axis=1) == pytest.approx(1)


@pytest.mark.parametrize("found", [4, 12, 20, 36])
def test_two_rates_are_compared_by_the_g_test(found):
    p_value = chi2_contingency([[10, 90], [found, 80 - found]], correction=False, lambda_="log-likelihood").pvalue
    comparison = Comparison(np.full(100, 0.01), reference_size=100, batch_size=80)
    events = np.arange(100)[:, None] < 10, np.arange(80)[:, None] < found
    assert comparison.gaps(*events, 1.01 * p_value) == pytest.approx([found / 80 - 0.1])
    assert comparison.gaps(*events, 0.99 * p_value) == [0]


def test_the_shares_solve_the_linear_system_of_their_responses():
    responses = np.array([[0.7, 0.2, 0.05], [0.1, 0.6, 0.2], [0.05, 0.15, 0.5]])
    totals = np.array([0.2, 0.3, 0.5]) @ responses
    rows = np.tile(totals / totals.sum(), (100_000, 1))
    estimate = ShareEstimate(rows, responses, np.arange(3), np.ones(3), np.array([0.8, 0.1, 0.1]))
    assert estimate.shares == pytest.approx([0.2, 0.3, 0.5], abs=0.002)


@pytest.mark.parametrize(
    ("counts", "shares", "rows"),
    [([400, 200, 200], [0.9, 0.09, 0.01], 5000), ([400, 100, 12], [0.3, 0.3, 0.4], 5000), ([2000] * 3, SHARES, 100)],
)
def test_the_shares_intervals_hold_whichever_sample_is_the_small_one(counts, shares, rows):
    rng = np.random.default_rng(0)
    estimates, intervals = [], []
    for _ in range(60):
        (scores, y), (batch, _) = (clouds(each, rng, 2, columns=3) for each in (counts, rng.multinomial(rows, shares)))
        estimate = ShareEstimate(softmax(batch, 1), softmax(scores, 1), y, 1 / np.array(counts)[y], np.full(3, 1 / 3))
        estimates.append(estimate.shares)
        intervals.append(estimate.intervals(np.array(counts), rows))
    lower, upper = np.moveaxis(intervals, 2, 0)
    assert ((lower <= shares) & (shares <= upper)).mean(axis=0).min() > 0.8
    assert (np.median(upper - lower, axis=0) < 2.5 * 2 * 1.645 * np.std(estimates, axis=0)).all()


def test_the_interval_of_a_share_of_one_percent_holds(estimators):
    new = clouds([1580, 400, 20], 99, 3, columns=8)[0]
    lower, upper = np.array([estimator.check(new).class_share_intervals[2] for estimator in estimators]).T
    assert np.sum((lower <= 0.01) & (upper >= 0.01)) >= 5 and upper.max() < 0.06


def test_the_sample_of_a_batch_is_uniform_and_bounded():
    sample = BatchSample(500)
    for block in np.array_split(np.arange(50_000.0)[:, None], 37):
        sample.add(Scored(-block, block))
        assert len(sample.rows) == 500
    assert sample.total == 50_000 and np.array_equal(sample.rows.features, -sample.rows.scores)
    assert kstest(sample.rows.scores[:, 0] / 50_000, "uniform").pvalue > 0.01


def test_a_batch_that_repeats_its_rows_is_worth_only_the_different_ones(estimators):
    batches = [np.repeat(clouds([20, 8, 2], seed, 3, columns=8)[0], 30, axis=0) for seed in range(100, 104)]
    checks = [estimator.check(batch) for estimator in estimators for batch in batches]
    assert np.mean([check.shifted for check in checks]) <= 0.1
    assert all(estimator.check(batches[0] + 3).shifted for estimator in estimators)
