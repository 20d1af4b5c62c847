"""Offsets and estimates for classes of a few examples, against large test sets from the same law."""

import numpy as np
import pytest
from helpers import ROOT, job
from sklearn.datasets import load_digits

import tailmargin as tm
from tailmargin.held_out.assessment import Assessment
from tailmargin.held_out.margin_scores import held_out_scores
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.margin.problems import KernelProblem
from tailmargin.sampling import drawn


def mixture(counts, means, rng, noise=1.0):
    y = np.repeat(range(len(means)), counts)
    return means[y] + np.broadcast_to(noise, len(means))[y, None] * rng.normal(size=(len(y), means.shape[1])), y


def class_errors(scores, y):
    return np.bincount(y, scores.argmax(axis=1) != y) / np.bincount(y)


@pytest.mark.parametrize("rho", [1e-4, np.inf])
def test_held_out_scores_are_on_average_those_of_new_examples(rho):
    rng = np.random.default_rng(0)
    means = 60 * np.eye(4, 8000)
    (X, y), (new, new_y) = mixture([20, 6, 3, 2], means, rng), mixture(50, means, rng)
    problem, adjustment = KernelProblem(X @ X.T, y, 0.0), tm.Adjustment(np.ones(4))
    fit = problem.solve(adjustment, rho, 1e-8)
    held_out = held_out_scores(problem, fit, adjustment, rho).scores
    left_out = problem.leave_one_out(fit, adjustment.temperatures, rho)
    truth = (new @ X.T @ fit.coef + fit.bias)[new_y == 3].mean(axis=0)
    assert held_out[y == 3].mean(axis=0) == pytest.approx(truth, abs=0.03)
    assert left_out[y == 3, 3].mean() < truth[3] - 0.08


@pytest.mark.parametrize("size", [2, 3])
def test_the_estimate_holds_with_two_or_three_labels_a_class(size):
    X, y = load_digits(return_X_y=True)
    errors = []
    for seed in range(12):
        trained = drawn(y, np.full(10, size), seed)
        model = tm.TailMarginClassifier().fit(X[trained], y[trained])
        errors.append((model.estimated_errors_.balanced_error, np.mean(model.predict(X[~trained]) != y[~trained])))
    estimated, measured = np.mean(errors, axis=0)
    assert 0.8 < estimated / measured < 1.25


@pytest.mark.slow
@pytest.mark.parametrize("counts", [[80, 10], [80, 50, 30, 10]])
@pytest.mark.parametrize("noise", [0.7, 1.5])
def test_the_interval_holds_for_a_rare_class_with_a_noise_of_its_own(counts, noise):
    means, noises = 3.5 * np.eye(len(counts), 600), [1] * (len(counts) - 1) + [noise]
    misses, held = [], []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        model = tm.TailMarginClassifier(kernel="linear").fit(*mixture(counts, means, rng, noises))
        new = means[-1] + noise * rng.normal(size=(500, means.shape[1]))
        measured = np.mean(model.predict(new) != len(counts) - 1)
        low, high = model.estimated_errors_.interval[-1]
        misses.append(model.estimated_errors_.class_error[-1] - measured)
        held.append(low <= measured <= high)
    assert np.mean(held) >= 0.8 and abs(np.mean(misses)) < 0.15


def test_offsets_add_little_error_where_none_are_needed():
    """The scores are those of the best classifier already, so whatever the offsets follow is noise."""
    rng = np.random.default_rng(0)
    means = 3.5 * np.eye(30)
    new, y = mixture(500, means, rng)
    offsets = [Assessment(HeldOutScores.of(*mixture(4, means, rng)), "worst_class_error").offsets for _ in range(8)]
    assert np.mean([class_errors(new - each, y).mean() for each in offsets]) < 1.05 * class_errors(new, y).mean()


def test_a_large_bias_against_one_small_class_is_still_undone():
    scores, y = mixture(10, 3.5 * np.eye(8), np.random.default_rng(0))
    scores[:, 0] -= 10
    offsets = Assessment(HeldOutScores.of(scores, y), "worst_class_error").offsets
    assert offsets[0] - np.median(offsets) == pytest.approx(-10, abs=1.5)


@pytest.mark.parametrize("counts", [[30, 10], [30, 10, 3]])
def test_features_that_are_all_equal_promise_no_more_than_guessing(counts):
    y = np.repeat(range(len(counts)), counts)
    errors = tm.TailMarginClassifier().fit(np.ones((len(y), 4)), y).estimated_errors_
    assert errors.balanced_error == pytest.approx(1 - 1 / len(counts), abs=0.02)


def test_a_class_among_a_large_ones_rows_is_not_flattered():
    """Its rows fall in nine cells, so an example that is held out must score about as its cell does, and no better."""
    rng = np.random.default_rng(0)
    cells = np.r_[rng.integers(3, size=(800, 2)), rng.integers(1, 3, size=(25, 2))]
    X, y = np.eye(3)[cells].reshape(-1, 6), np.repeat([0, 1], [800, 25])
    model = tm.TailMarginClassifier(trees=False, keep_examples=True).fit(X, y)
    record = model.held_out_
    held_out = np.diff(record.scores - model.adjustment_.offsets)[record.labels == 1]
    assert held_out.mean() < model.decision_function(X[800:]).mean() + 0.1 * model.decision_function(X).std()


@pytest.mark.parametrize(("data", "rare_rows", "seed"), [("kr-vs-k", 25, 103), ("car", 25, 102), ("car", 50, 104)])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_rare_class_of_a_table_of_categories_does_about_as_estimated(monkeypatch, data, rare_rows, seed):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from measurements.requirements.draws import rare_against_rest

    problem = rare_against_rest(data, ROOT, rare_rows, seed)
    model = tm.TailMarginClassifier().fit(problem.X, problem.y)
    assert problem.errors(model.predict(problem.X_test))[1] < model.estimated_errors_.interval[1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("way", ["rule", "run"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_small_ridge_that_no_search_chose_flatters_no_rare_class(monkeypatch, tmp_path, way):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from measurements.requirements.draws import rare_against_rest

    shortfalls = []
    for seed in (100, 101, 102):
        problem = rare_against_rest("kr-vs-k", ROOT, 50, seed)
        if way == "run":
            problem.X.assign(kind=problem.y).to_csv(path := tmp_path / f"{seed}.csv", index=False)
            table = ["dataset=table", f"dataset.path={path}", "dataset.label=kind", "dataset.test_share=0.05"]
            job(tmp_path / str(seed), *table, "loss=ma", "backbone.ridge=0.01")
            model = tm.load(tmp_path / str(seed))
        else:
            model = tm.TailMarginClassifier(tuning="theory", scale=True).fit(problem.X, problem.y)
        measured = problem.errors(model.predict(problem.X_test).astype(int))
        shortfalls.append(measured[1] - model.estimated_errors_.class_error[1])
    assert np.mean(shortfalls) < 0.06
