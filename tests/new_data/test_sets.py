"""Sets of classes, against their measured coverage and against crepes."""

import numpy as np
import pytest
from crepes import ConformalClassifier
from helpers import clouds
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import LogisticRegression

import tailmargin as tm
from tailmargin.new_data.ranking import Ranking

COUNTS = [200, 100, 50, 25, 12, 8]
NEW, TRUTH = clouds([400] * 6, 99, 2.5, columns=10)


def coverages(members):
    return np.bincount(TRUTH, members[np.arange(len(TRUTH)), TRUTH]) / 400


@pytest.fixture(scope="module")
def estimator():
    return tm.TailMarginClassifier().fit(*clouds(COUNTS, 0, 2.5, columns=10))


@pytest.mark.parametrize(
    "unfitted",
    [
        tm.TailMarginClassifier(),
        tm.TailMarginClassifier(method="ce", tuning="theory"),
        tm.TunedOffsetClassifier(LogisticRegression(), priors="training"),
    ],
    ids=["default", "unadjusted", "wrapped"],
)
def test_short_sets_cover_rare_classes_too(unfitted):
    sets = [unfitted.fit(*clouds(COUNTS, seed, 2.5, columns=10)).predict_set(NEW) for seed in range(24)]
    covered = np.mean([coverages(members) for members in sets], axis=0)
    assert 0.88 < covered.mean() < 0.94 and covered[-2:].mean() > 0.85
    assert np.mean(sets) * len(COUNTS) < 2.2


def test_sets_grow_with_the_coverage_and_start_with_the_label(estimator):
    small, large = (estimator.predict_set(NEW, coverage) for coverage in (0.6, 0.95))
    assert small.dtype == bool and small.shape == (len(NEW), 6)
    assert (small <= large).all() and small.sum() < large.sum()
    for members in (small, large):
        assert np.array_equal(members.any(axis=1), members[np.arange(len(NEW)), estimator.predict(NEW)])
    assert np.array_equal(estimator.predict_set(NEW[:1], 0.95), large[:1])


def test_a_label_that_is_used_once_does_not_fill_the_sets(estimator):
    X, y = clouds(COUNTS, 0, 2.5, columns=10)
    y[0] = 6
    with pytest.warns(UserWarning):
        with_stray = tm.TailMarginClassifier().fit(X, y)
    assert with_stray.predict_set(NEW)[:, :6].sum() < 1.2 * estimator.predict_set(NEW).sum()


def test_a_coverage_that_the_examples_cannot_show_gives_every_class(estimator):
    with pytest.warns(UserWarning, match=r"too few to show a coverage of 0\.9999.*at most 0\.99"):
        assert estimator.predict_set(NEW, 0.9999).all()


@pytest.mark.parametrize("coverage", [0, 1, 90, -0.1, np.nan, "high", None, True])
def test_a_coverage_outside_0_to_1_is_refused(estimator, coverage):
    with pytest.raises(tm.InputError, match=r"coverage must be a share between 0 and 1, such as 0\.9"):
        estimator.predict_set(NEW, coverage)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(2, 60), st.integers(0, 1000))
def test_with_equal_weights_the_ranking_is_that_of_conformal_prediction(count, seed):
    rng = np.random.default_rng(seed)
    values, new = rng.normal(size=count), np.sort(2 * rng.normal(size=50))
    p_values = ConformalClassifier().fit(values).predict_p(new[:, None], smoothing=False)[:, 0]
    shares = Ranking(values, np.full(count, 1 / count)).shares_below(new)
    assert (1 - p_values - 1e-12 <= shares).all() and (shares <= 1 - p_values + 1 / (count + 1) + 1e-12).all()
    assert (np.diff(shares) >= 0).all() and shares[0] > 0 and shares[-1] < 1
