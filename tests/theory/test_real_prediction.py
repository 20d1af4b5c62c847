"""Leave-one-out scores, and the errors estimated from them."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import DIGITS, job, read_csv
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.stats import beta, expon, norm

import tailmargin as tm
from tailmargin.flaws.repeats import find_first_copies
from tailmargin.held_out.errors import EstimatedErrors
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.margin.problems import KernelProblem
from tailmargin.report.write import write_report


def blobs(counts, dim, seed=0, signal=2.5):
    y = np.repeat(range(len(counts)), counts)
    return np.random.default_rng(seed).normal(size=(len(y), dim)) + signal * np.eye(max(dim, len(counts)), dim)[y], y


def features(path, X, y, X_test=None, y_test=None):
    np.savez(path, X_train=X, y_train=y, X_test=X if X_test is None else X_test, y_test=y if y_test is None else y_test)
    return ["dataset=features", f"dataset.path={path}"]


def cavity_scores(K, y, fit, temperatures, rho, ridge, first):
    return KernelProblem(K, y, ridge).leave_one_out(fit, temperatures, rho, first)


def centred(scores):
    return scores - scores.mean(axis=1, keepdims=True)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.sampled_from([1.0, np.inf]), st.sampled_from([0.0, 0.3]), st.booleans())
def test_cavity_scores_are_those_of_really_leaving_each_example_out(seed, rho, ridge, linear):
    X, y = blobs([24, 12, 6], 100, seed)
    X, y = np.vstack([X, X[-1], X[-1]]), np.append(y, [2, 2])
    K = X @ X.T / 100 if linear else np.exp(-cdist(X, X, "sqeuclidean") / 150)
    adjustment, first = tm.Adjustment(*np.random.default_rng(seed).uniform(0.4, 1, (2, 3))), find_first_copies(X, y)
    fit, true = tm.solve_margin(K, y, adjustment, rho, ridge), []
    for row in range(len(y)):
        kept = first != first[row]
        without = tm.solve_margin(K[kept][:, kept], y[kept], adjustment, rho, ridge)
        true.append(K[row, kept] @ without.coef + without.bias)
    scores = cavity_scores(K, y, fit, adjustment.temperatures, rho, ridge, first)
    change = np.linalg.norm(centred(K @ fit.coef + fit.bias - true))
    assert np.linalg.norm(centred(scores - true)) < 0.1 * change


def test_with_every_constraint_tight_the_cavity_is_exact():
    X, y = blobs([12, 6, 3], 5000)
    K, others = X @ X.T, ~np.eye(len(y), dtype=bool)
    true = [K[~kept][0, kept] @ tm.solve_margin(K[kept][:, kept], y[kept]).coef for kept in others]
    scores = cavity_scores(K, y, tm.solve_margin(K, y), np.ones(3), np.inf, 0.0, np.arange(len(y)))
    assert scores == pytest.approx(np.array(true), abs=1e-5)


def test_a_singular_kernel_has_cavity_scores_too():
    X, y = blobs([60, 30, 10], 40, signal=4)
    K, fit = X @ X.T, tm.solve_margin(X @ X.T, y)
    others = [np.arange(len(y)) != row for row in range(len(y))]
    true = [K[~kept][0, kept] @ tm.solve_margin(K[kept][:, kept], y[kept]).coef for kept in others]
    scores = cavity_scores(K, y, fit, np.ones(3), np.inf, 0.0, np.arange(len(y)))
    assert np.linalg.norm(centred(scores - true)) < 0.5 * np.linalg.norm(centred(K @ fit.coef - true))


def test_the_worst_class_is_the_mean_of_the_maximum():
    errors, trials = np.array([0.3, 0.25, 0.1]), np.array([40.0, 8.0, 5.0])
    estimated = EstimatedErrors.of(errors, np.ones((3, 3)), np.ones(3), trials)
    worst = beta.rvs(errors * trials, (1 - errors) * trials, size=(200_000, 3), random_state=0).max(axis=1)
    assert estimated.worst_class_error == pytest.approx(worst.mean(), abs=2e-3) and worst.mean() > 0.33
    # The error that the classes share widens the band a little.
    widening = np.subtract(estimated.band("worst_class_error"), np.quantile(worst, [0.05, 0.95])) * [-1, 1]
    assert (widening > 0).all() and (widening < 0.015).all()


def test_doubt_widens_the_intervals_and_leaves_the_expected_errors_alone():
    sure = EstimatedErrors.of(np.array([0.1, 0.3]), np.ones((2, 2)), np.array([90, 6]), np.array([60.0, 12.0]))
    doubted = replace(sure, doubt=np.array([0, 1 / 12]))  # which doubles the second class's variance
    assert doubted.interval == pytest.approx(replace(sure, trials=np.array([60.0, 6.0])).interval)
    assert doubted.worst_class_error == sure.worst_class_error
    assert doubted.reordered(np.array([1, 0])).interval == pytest.approx(doubted.interval[::-1])


def test_a_saved_model_keeps_the_doubt_of_a_small_class(tmp_path):
    model = tm.TailMarginClassifier().fit(*blobs([80, 6], 30))
    model.save(tmp_path / "model")
    errors = tm.load(tmp_path / "model").errors
    assert errors.interval == pytest.approx(model.estimated_errors_.interval)
    assert np.ptp(errors.interval[1]) > np.ptp(replace(errors, doubt=0.0).interval[1]) + 0.05


def test_borrowing_beats_counting_and_the_intervals_cover():
    misses, covered = [], []
    for seed in range(200):
        rng, y = np.random.default_rng(seed), np.repeat([0, 1], [100, 5])
        leads = rng.normal(0.8, 0.3, 2)
        scores = np.eye(2)[y] * rng.normal(leads[y])[:, None]
        estimated, true = estimate_errors(HeldOutScores.of(scores, y), np.zeros(2)), norm.cdf(-leads)
        misses.append(np.abs([estimated.class_error[1], (scores[y == 1, 1] < 0).mean()] - true[1]))
        covered.append((estimated.interval[:, 0] <= true) & (true <= estimated.interval[:, 1]))
    ours, counted = np.mean(misses, axis=0)
    assert ours < 0.8 * counted and np.mean(covered) > 0.88


def test_rare_errors_from_a_heavy_tail_are_not_underestimated():
    """Leads are skewed as on real embeddings. A Gaussian of the same mean and variance has far fewer errors."""
    y = np.repeat(range(30), np.geomspace(100, 5, 30).astype(int))
    true = expon.sf(3.7)
    assert norm.cdf(-2.7) < true / 4
    ratios = []
    for seed in range(10):
        scores = np.eye(30)[y] * (3.7 - np.random.default_rng(seed).exponential(size=len(y)))[:, None]
        ratios.append(estimate_errors(HeldOutScores.of(scores, y), np.zeros(30)).balanced_error / true)
    assert np.abs(np.log(ratios)).mean() < 0.25


def test_a_trivial_class_does_not_flatter_the_others():
    y = np.repeat(range(4), [200, 60, 30, 200])
    scores = np.random.default_rng(0).normal(size=(len(y), 4)) + np.diag([1, 1, 1, 60])[y]
    counted = np.bincount(y, scores.argmax(axis=1) != y) / np.bincount(y)
    assert estimate_errors(HeldOutScores.of(scores, y), np.zeros(4)).class_error == pytest.approx(counted, abs=0.08)


def test_the_prediction_ignores_the_test_data(tmp_path):
    X, y = blobs([80, 20, 5], 30)
    a = job(tmp_path / "a", *features(tmp_path / "a.npz", X, y, X + 0.5))
    b = job(tmp_path / "b", *features(tmp_path / "b.npz", X, y, -X[::3], y[::3]))
    assert a["theory"] == b["theory"] and a["test"] != b["test"]


def test_on_digits_the_prediction_follows_the_measurement_and_picks_well(tmp_path, capsys):
    runs = [job(tmp_path / str(gamma), "dataset=digits", f"loss.gamma={gamma}") for gamma in (0, 0.5, 1)]
    predicted, measured = ([run[part]["worst_class_error"] for run in runs] for part in ("theory", "test"))
    assert predicted[0] > predicted[1] and measured[0] > measured[1] and predicted == pytest.approx(measured, abs=0.16)
    assert all(run["theory"]["worst_class_error"] > max(run["theory"]["class_error"]) for run in runs)
    low, high = runs[0]["theory"]["interval"][9]
    assert f"{low:.2f} to {high:.2f}" in capsys.readouterr().out
    assert float(read_csv(tmp_path / "0/metrics.csv")[0]["theory/class_error_high/9"]) == high
    write_report(tmp_path)
    assert f"The prediction picks loss.gamma={(0, 0.5, 1)[np.argmin(predicted)]}," in capsys.readouterr().out
    released = job(tmp_path / "means", "dataset=digits", "theory=class_means")["theory"]
    assert released["source"] == "measured kernel" and released["worst_class_error"] == max(released["class_error"])


@pytest.mark.parametrize(
    "overrides",
    [
        "loss=cdt loss.gamma=0.25",
        "loss=undersample",
        "loss=vs trainer.max_epochs=5",
        "loss=ma_la loss.gamma=0.5 backbone.rho=inf backbone.ridge=0.1",
        "backbone=linear solver=exact loss.gamma=0.5",
        "backbone=linear solver=cvxpy backbone.rho=1 backbone.ridge=1 loss=ce",
    ],
)
@pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")
def test_every_adjustment_and_backbone_is_predicted(tmp_path, overrides):
    results = job(tmp_path, *DIGITS, *overrides.split())
    assert results["theory"]["source"] == "leave-one-out"
    # This is one draw, whose smallest class has three examples.
    assert 0.4 < results["theory"]["balanced_error"] / results["test"]["balanced_error"] < 2


def test_the_tau_curve_is_predicted(tmp_path):
    first, second = (job(tmp_path / str(tau), *DIGITS, "loss=la", f"loss.tau={tau}")["theory"] for tau in (0, 1))
    assert first["tau_curve"]["theory"][10]["class_error"] == second["class_error"] != first["class_error"]


def test_data_that_cannot_be_separated_gets_a_reason(tmp_path):
    overrides = [
        *features(tmp_path / "f.npz", *blobs([60, 20], 2, signal=1)),
        "backbone=linear",
        "trainer.max_epochs=1",
    ]
    with pytest.warns(UserWarning) as seen:
        results = job(tmp_path / "run", *overrides)
    assert "limit" not in results and results["theory"]["source"] == "folds"
    assert any("for the margin solution: the classes cannot be separated" in str(each.message) for each in seen)


@pytest.mark.parametrize("counts", [[40, 8], [30, 10, 1], [1, 1], [6] * 50 + [2] * 50], ids=len)
def test_awkward_training_sets_get_sensible_predictions(tmp_path, counts):
    data = [*blobs(counts, 100, signal=5), *blobs([40] * len(counts), 100, seed=1, signal=5)]
    results = job(tmp_path / "run", *features(tmp_path / "f.npz", *data))
    theory, (low, high) = results["theory"], np.transpose(results["theory"]["interval"])
    assert (low <= theory["class_error"]).all() and (high >= theory["class_error"]).all()
    assert max(counts) == 1 or theory["balanced_error"] == pytest.approx(results["test"]["balanced_error"], abs=0.15)
    assert (high - low == 1)[np.array(counts) == 1].all()


def test_repeated_rows_do_not_flatter_the_prediction(tmp_path):
    X, y = blobs([60, 8], 30, signal=1.5)
    rows = np.r_[range(68), np.tile(range(60, 68), 5)]
    once = job(tmp_path / "a", *features(tmp_path / "a.npz", X, y), "loss=ce", "backbone.width=4")
    often = job(tmp_path / "b", *features(tmp_path / "b.npz", X[rows], y[rows]), "loss=ce", "backbone.width=4")
    assert often["theory"]["class_error"] == pytest.approx(once["theory"]["class_error"], abs=0.01)


def test_rows_that_coincide_by_chance_are_no_copies():
    rng = np.random.default_rng(0)
    X, y = rng.integers(0, 3, (400, 3)), rng.integers(0, 2, 400)
    assert (find_first_copies(X, y) == np.arange(400)).all()
    tied = np.column_stack([rng.integers(0, 12, 400)] * 6)  # columns that depend on each other
    assert (find_first_copies(tied, y) == np.arange(400)).all()
    X = rng.normal(size=(200, 5))
    assert (find_first_copies(np.vstack([X, X + 1e-7]), np.tile(y[:200], 2)) == np.tile(range(200), 2)).all()


def test_a_class_that_keeps_to_its_typical_row_has_no_copies_until_it_is_oversampled():
    rng = np.random.default_rng(0)
    y = np.repeat(range(6), 40)
    X = (rng.integers(2, size=(6, 16))[y] ^ (rng.random((240, 16)) < 0.1)).astype(float)
    assert len(np.unique(X, axis=0)) < 200
    assert (find_first_copies(X, y) == np.arange(240)).all()
    rows = np.r_[:240, 200:240]
    assert (find_first_copies(X[rows], y[rows])[240:] < 240).all()


def test_the_worst_classs_interval_reaches_as_high_as_any_classs():
    errors = EstimatedErrors.of(np.zeros(3), np.ones((3, 3)), np.array([50, 9, 4]), np.array([30.0, 12.0, 9.0]))
    assert errors.band("worst_class_error")[1] >= errors.interval.max() > 0.2
