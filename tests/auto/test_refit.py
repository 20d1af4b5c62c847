"""The head of fine-tuned features, against simulations in which the truth is known."""

import numpy as np
import pytest

import tailmargin as tm
from tailmargin.auto.options import FitOptions
from tailmargin.auto.refit import refit_head, spared_rows

COUNTS = [300, 200, 120, 80, 60, 40, 20, 6]


def sample(counts, rng):
    y = np.repeat(range(8), counts)
    return np.eye(30)[y], rng.normal(size=(len(y), 30)), y


@pytest.mark.parametrize(("real_gain", "memorised"), [(0.0, 2.0), (1.0, 0.0), (0.7, 1.0)])
def test_the_estimate_counts_what_was_learnt_and_not_what_was_memorised(real_gain, memorised):
    """Fine-tuning moves every example towards its class by `real_gain`, and those it saw by `memorised` more."""
    misses = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        (means, noise, y), (test_means, test_noise, y_test) = sample(COUNTS, rng), sample(500, rng)
        spared = spared_rows(y, seed)
        tuned = (2 + real_gain + memorised * ~spared[:, None]) * means + noise
        refit = refit_head(tuned, 2 * means + noise, y, spared, FitOptions(kernel="linear", seed=seed))
        scores = ((2 + real_gain) * test_means + test_noise) @ refit.weights + refit.bias - refit.adjustment.offsets
        truth = tm.Errors.from_predictions(y_test, scores.argmax(axis=1), np.array(COUNTS)).balanced_error
        misses.append(refit.errors.balanced_error - truth)
    assert np.abs(misses).mean() < 0.06


@pytest.mark.slow
def test_the_estimate_is_not_hopeful_where_errors_are_rare_and_the_seen_examples_have_collapsed():
    errors = []
    for seed in range(24):
        rng = np.random.default_rng(seed)
        (means, noise, y), (test_means, test_noise, y_test) = sample(COUNTS, rng), sample(500, rng)
        # Some examples are far harder than others, as real ones are.
        noise, test_noise = (each * rng.lognormal(-0.2, 0.4, (len(each), 1)) for each in (noise, test_noise))
        spared = spared_rows(y, seed)
        tuned = 3.5 * means + np.where(spared, 1, 0.5)[:, None] * noise
        refit = refit_head(tuned, 2.5 * means + noise, y, spared, FitOptions(kernel="linear", seed=seed))
        scores = (3.5 * test_means + test_noise) @ refit.weights + refit.bias - refit.adjustment.offsets
        errors.append((refit.errors.balanced_error, np.mean(scores.argmax(axis=1) != y_test)))
    estimated, measured = np.mean(errors, axis=0)
    assert 0.8 < estimated / measured < 1.25


def test_a_few_of_each_class_are_spared():
    labels = np.repeat(range(8), COUNTS)
    assert np.bincount(labels, spared_rows(labels, 0)).tolist() == [12, 12, 12, 12, 9, 6, 3, 0]


def test_spared_examples_that_happen_to_be_easy_do_not_flatter_the_estimate():
    means, noise, y = sample(COUNTS, np.random.default_rng(0))
    spared = spared_rows(y, 0)
    estimates = []
    for luck in (0, 1):
        lucky = noise + luck * spared[:, None] * means
        tuned = (2 + 2 * ~spared[:, None]) * means + lucky
        refit = refit_head(tuned, 2 * means + lucky, y, spared, FitOptions(kernel="linear"))
        estimates.append(refit.errors.balanced_error)
    assert estimates[1] > 0.7 * estimates[0]
