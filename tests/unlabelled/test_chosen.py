"""A fit on rows that were chosen for being hard."""

import pickle
from functools import cache

import numpy as np
import pytest
from helpers import class_errors, clusters
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import mannwhitneyu, norm

import tailmargin as tm
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.unlabelled.population import Population, excess_hardness

pytestmark = pytest.mark.filterwarnings("ignore:.*(unlabelled rows|no label|labels look wrong)")

SIZES = [300, 250, 200, 150, 100, 100]
SPREAD = 0.45
TESTED = clusters([500] * 6, 99, SPREAD)
BATCH = clusters([60] * 6 + [20] * 7, 98, SPREAD)[0]  # of which 28% are of other classes


@cache
def hard_rows(seed):
    """Return a pool, its labels, and the rows that have one after two batches."""
    pool, labels = clusters(SIZES, seed, SPREAD)
    seen = np.concatenate([np.flatnonzero(labels == k)[:4] for k in range(6)])
    for _ in range(2):
        seen = np.r_[seen, tm.suggest_labels(pool[seen], labels[seen], pool, 50)]
    return pool, labels, seen


def with_blanks(pool, labels, chosen, **options):
    y = np.where(np.isin(np.arange(len(pool)), chosen), labels, np.nan)
    return tm.TailMarginClassifier(**options).fit(pool, y)


def with_a_pool(pool, labels, chosen):
    return tm.TailMarginClassifier().fit(pool[chosen], labels[chosen], unlabelled=pool)


@pytest.mark.slow
@pytest.mark.parametrize("fitted", [with_blanks, with_a_pool])
def test_the_estimate_and_the_check_are_those_of_ordinary_rows_with_no_option(fitted):
    models = [fitted(*hard_rows(seed)) for seed in range(4)]
    measured = np.array([class_errors(model, *TESTED).mean() for model in models])
    estimates = [model.estimated_errors_ for model in models]
    low, high = np.transpose([each.band("balanced_error") for each in estimates])
    assert np.mean([each.balanced_error for each in estimates]) == pytest.approx(measured.mean(), abs=0.025)
    assert np.sum((low <= measured) & (measured <= high)) >= 3
    assert 0.02 < np.mean([model.novelty(TESTED[0]) > 0.95 for model in models]) < 0.09
    assert sum(model.check(BATCH).shifted for model in models) >= 3
    assert not any(model.check(TESTED[0][:500]).shifted for model in models)


def test_with_no_other_rows_the_estimate_is_too_high_and_says_so():
    pool, labels, chosen = hard_rows(0)
    with pytest.warns(UserWarning, match="no other rows were given"):
        model = tm.TailMarginClassifier().fit(pool[chosen], labels[chosen], suggested=True)
    assert model.estimated_errors_.balanced_error > 2 * class_errors(model, *TESTED).mean()


def test_random_labels_beside_blank_rows_give_the_model_that_they_give_alone():
    pool, labels = clusters(SIZES, 0, SPREAD)
    alone = tm.TailMarginClassifier().fit(pool[:200], labels[:200])
    beside = with_blanks(pool, labels, np.arange(200))
    assert beside.estimated_errors_.class_error == pytest.approx(alone.estimated_errors_.class_error)


@pytest.mark.parametrize("keep", [False, True])
def test_the_correction_outlives_priors_and_saving(keep, tmp_path):
    model = with_blanks(*hard_rows(0), keep_examples=keep)
    assert pickle.loads(pickle.dumps(model)).novelty(BATCH) == pytest.approx(model.novelty(BATCH))
    model.set_params(keep_examples=False).save(tmp_path / "m")
    shared = tm.load(tmp_path / "m")
    assert shared.check(BATCH).shifted and not shared.check(TESTED[0][:500]).shifted
    with_priors = shared.with_priors([1 / 6] * 6).estimated_errors_.balanced_error
    assert with_priors == pytest.approx(shared.estimated_errors_.balanced_error, rel=0.3)


def test_a_column_along_which_rows_were_chosen_has_not_moved():
    rng = np.random.default_rng(0)

    def drawn(count):
        labels = (rng.random(count) < 0.3).astype(int)
        return rng.normal(size=(count, 3)) + np.outer(labels, [3, 0, 0]), labels

    pool, labels = drawn(3000)
    model = with_blanks(pool, labels, np.flatnonzero(rng.random(3000) < np.where(abs(pool[:, 0] - 1.5) < 1, 0.2, 0.02)))
    batch = drawn(500)[0]
    assert not model.check(batch).shifted and model.check(batch + np.array([0, 1, 0])).has_moved


def test_a_pools_errors_are_the_gaussian_ones_and_its_rows_of_no_class_count_little():
    rng = np.random.default_rng(0)
    labels = rng.integers(8, size=6000)
    scores = rng.normal(size=(6000, 8)) + 3.5 * np.eye(8)[labels]
    is_chosen = rng.random(6000) < expit(4 - 2 * (scores.max(axis=1) - scores.mean(axis=1)))
    held_out = estimate_errors(HeldOutScores.of(scores[is_chosen], labels[is_chosen]), np.zeros(8))
    truth = 1 - quad(lambda own: norm.pdf(own - 3.5) * norm.cdf(own) ** 7, -5, 12)[0]

    def estimate(pool, size, is_table=False):
        population = Population(scores[is_chosen], labels[is_chosen], pool, size, 1 / 3.5, is_table)
        return population.errors(held_out).balanced_error

    assert held_out.balanced_error > 2 * truth
    assert estimate(scores, 10**6, is_table=True) == pytest.approx(truth, rel=0.25)
    left = scores[~is_chosen]
    mixed = np.r_[left, rng.normal(size=(2000, 8))]
    assert estimate(mixed, len(mixed)) == pytest.approx(estimate(left, len(left)), rel=0.3)
    assert estimate(mixed, len(mixed), is_table=True) > 2 * truth


def test_hardness_is_the_statistic_of_mann_and_whitney():
    labelled, pool = np.split(np.random.default_rng(0).normal(size=(70, 2)).round(1), [30])
    wins = mannwhitneyu(np.ptp(2 * pool, axis=1), np.ptp(labelled, axis=1)).statistic
    assert excess_hardness(labelled, 2 * pool) == pytest.approx(2 * wins / (30 * 40) - 1)
