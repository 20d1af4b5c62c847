import numpy as np
import pytest
from helpers import DIGITS, job
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from scipy.spatial.distance import cdist, pdist
from scipy.stats import binomtest, norm
from sklearn.datasets import load_digits

import tailmargin as tm
from tailmargin.errors import GOALS
from tailmargin.geometry.scaling import column_scales
from tailmargin.held_out.assessment import Assessment
from tailmargin.held_out.errors import wilson_interval
from tailmargin.held_out.estimate import estimate_errors
from tailmargin.held_out.offsets import ExpectedCost
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.launch.python import evaluate
from tailmargin.margin.problems import KernelProblem
from tailmargin.sampling import drawn


def gaussian_scores(counts, leads, seed):
    y = np.repeat(range(len(counts)), counts)
    return np.random.default_rng(seed).normal(size=(len(y), len(counts))) + np.diag(leads)[y], y


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0.1, 1.0, np.inf]), st.sampled_from([200, 0]))
def test_held_out_scores_are_those_of_training_without_the_fold(seed, rho, iterations):
    rng = np.random.default_rng(seed)
    y = np.repeat(range(3), [30, 12, 6])
    X = rng.normal(size=(len(y), 5)) + np.eye(5)[y]
    K, folds = np.exp(-cdist(X, X, "sqeuclidean") / 8), np.append(-1, np.arange(len(y) - 1) % 3)
    adjustment = tm.Adjustment(*rng.uniform(0.3, 1, (2, 3)))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tailmargin.margin.folds._MOST_ITERATIONS", iterations)
        scores = KernelProblem(K, y, 0.1).by_folds(folds, adjustment, rho, tol=1e-8)
    for fold in range(3):
        kept = folds != fold
        fit = tm.solve_margin(K[kept][:, kept], y[kept], adjustment, rho, 0.1, tol=1e-9)
        assert scores[~kept] == pytest.approx(K[~kept][:, kept] @ fit.coef + fit.bias, abs=2e-3)


def test_a_lone_example_gets_the_scores_of_its_classmates():
    rng = np.random.default_rng(0)
    y, means = np.repeat(range(3), [40, 40, 1]), 20 * np.eye(3, 2000)
    X, mates = (means[labels] + rng.normal(size=(len(labels), 2000)) for labels in (y, [2] * 200))
    folds, plain = np.append(np.arange(80) % 5, -1), tm.Adjustment(1 / np.bincount(y))
    scores = KernelProblem(X @ X.T, y, 0.0).by_folds(folds, plain, np.inf)
    assert scores[-1] == pytest.approx((mates @ X.T @ tm.solve_margin(X @ X.T, y, plain).coef).mean(axis=0), abs=0.04)


@pytest.mark.parametrize("objective", GOALS)
@pytest.mark.parametrize("classes", [3, 30])
def test_the_gradient_of_the_expected_cost(objective, classes):
    held_out = HeldOutScores.of(*gaussian_scores([60, 20, 4] * (classes // 3), [2, 1, 1] * (classes // 3), 0))
    cost = ExpectedCost(held_out, objective, np.zeros(classes, dtype=bool))
    offsets = np.tile([0.3, 0.0, -0.2], classes // 3)
    assert cost.at(offsets)[1] == pytest.approx(approx_fprime(offsets, lambda o: cost.at(o)[0]), abs=1e-4)


def test_with_much_data_offsets_and_errors_are_the_true_ones():
    scores, y = gaussian_scores([20000, 8000], [2.0, 0.5], 0)
    offsets = Assessment(HeldOutScores.of(scores, y), "worst_class_error").offsets
    assert offsets[0] - offsets[1] == pytest.approx(0.75, abs=0.05)
    assert estimate_errors(HeldOutScores.of(scores, y), offsets).class_error == pytest.approx(
        [norm.cdf(-1.25 / 2**0.5)] * 2, abs=0.025
    )


def test_the_interval_is_wilsons():
    expected = binomtest(6, 20).proportion_ci(0.9, "wilson")
    assert wilson_interval(np.array([0.3]), np.array([20.0]))[0] == pytest.approx(expected)


def test_columns_are_standardised_only_if_their_scales_differ():
    X = np.random.default_rng(0).normal(size=(200, 100))
    assert (column_scales(X * np.linspace(0.01, 1, 100), "auto") == 1).all() and (
        column_scales(X[:, :3], "auto") == 1
    ).all()
    for table in (X[:, :3] * [1, 1, 1e-3], X * np.append(1e3, np.ones(99))):
        assert column_scales(table, "auto") == pytest.approx(table.std(axis=0))


def test_test_data_changes_nothing_that_auto_chooses(tmp_path):
    rng = np.random.default_rng(0)
    y = np.repeat(range(3), [80, 20, 5])
    X, runs = rng.normal(size=(len(y), 10)) + 2 * np.eye(10)[y], []
    for name, X_test in (("a", X + 0.1), ("b", 50 * rng.normal(size=X.shape))):
        np.savez(tmp_path / f"{name}.npz", X_train=X, y_train=y, X_test=X_test, y_test=y)
        runs.append(job(tmp_path / name, "dataset=features", f"dataset.path={tmp_path}/{name}.npz", "loss.tuning=auto"))
    assert runs[0]["test"] != runs[1]["test"]
    assert all(runs[0][key] == runs[1][key] for key in ("auto", "adjustment", "kernel", "estimate", "train"))
    model = tm.TailMarginClassifier(keep_examples=True, scale=False).fit(X, y)
    assert runs[0]["estimate"]["class_error"] == pytest.approx(model.estimated_errors_.class_error, abs=1e-3)


@pytest.mark.parametrize(
    ("overrides", "method"),
    [
        (DIGITS, "ma_la"),
        ([*DIGITS, "loss.choose_method=false", "backbone.width=2"], "ma"),
        ([*DIGITS, "loss=la", "backbone=linear", "solver=exact"], "la"),
        ([*DIGITS, "loss=cdt", "loss.objective=macro_f1"], "cdt"),
        (["solver=exact"], None),
    ],
)
@pytest.mark.filterwarnings("ignore:.*has no effect")
def test_auto_in_train_py(tmp_path, overrides, method):
    results = job(tmp_path / "auto", *overrides, "loss.tuning=auto")
    assert method in (None, results["auto"]["method"]) and evaluate(tmp_path / "auto")["test"] == results["test"]
    # This is one draw, whose smallest class has three examples.
    assert 0.4 < results["estimate"]["balanced_error"] / results["test"]["balanced_error"] < 2
    assert (
        results["test"]["worst_class_error"]
        <= job(tmp_path / "ce", *overrides, "loss.gamma=0", "loss.tau=0")["test"]["worst_class_error"]
    )


def test_trees_are_added_to_a_table_and_learn_its_thresholds():
    def table(rows, seed):
        X = np.random.default_rng(seed).lognormal(0, 2, (rows, 8)) * 10.0 ** np.arange(8)
        return X, (X[:, 0] > 1) & (X[:, 1] < 2)

    with_trees, without = (tm.TailMarginClassifier(trees=trees).fit(*table(600, 0)) for trees in (True, False))
    X, y = table(3000, 1)
    assert with_trees.settings_["trees"] == 0.5 and without.settings_["trees"] == 0
    assert -tm.worst_class_error(with_trees, X, y) < 0.6 * -tm.worst_class_error(without, X, y)


def test_the_search_narrows_the_kernel_and_lowers_the_ridge_for_fine_detail():
    def rings(rows, seed):
        X = np.random.default_rng(seed).normal(size=(rows, 2))
        return X, np.sin(5 * np.hypot(*X.T)) > 0.5

    X, y = rings(700, 0)
    searched = tm.TailMarginClassifier().fit(X, y)
    start_width = np.median(pdist(X)) / 2
    unsearched = tm.TailMarginClassifier(width=start_width, ridge=0.7).fit(X, y)
    assert searched.settings_["width"] < 0.9 * start_width and searched.settings_["ridge"] < 0.4
    X, y = rings(3000, 1)
    assert -tm.worst_class_error(searched, X, y) < 0.6 * -tm.worst_class_error(unsearched, X, y)


def on_digits(keep_examples):
    """The estimated and measured balanced errors of ten draws, and the share of their bands that held."""
    X, y = load_digits(return_X_y=True)
    estimated, measured, held = [], [], []
    for seed in range(10):
        trained = drawn(y, np.random.default_rng(seed).permutation(np.geomspace(100, 5, 10).astype(int)), seed)
        model = tm.TailMarginClassifier(keep_examples=keep_examples).fit(X[trained], y[trained])
        errors = tm.Errors.from_predictions(y[~trained], model.predict(X[~trained]), np.bincount(y))
        estimated.append(model.estimated_errors_.balanced_error)
        measured.append(errors.balanced_error)
        for metric in ("balanced_error", "worst_class_error"):
            low, high = model.estimated_errors_.band(metric)
            held.append(low <= getattr(errors, metric) <= high)
    return np.array(estimated), np.array(measured), np.mean(held)


def test_on_digits_the_estimate_is_neither_hopeful_nor_gloomy_and_allows_for_keeping_no_examples():
    both = [on_digits(keep_examples) for keep_examples in (True, False)]
    for estimated, measured, held in both:
        assert held >= 0.8 and np.abs(estimated - measured).mean() < 0.35 * measured.mean()
    kept, default = (np.array([estimated.mean(), measured.mean()]) for estimated, measured, _ in both)
    assert 0.8 < kept[0] / kept[1] < 1.25 and 0.8 < default[0] / default[1] < 1.25
    allowed, cost = default - kept  # raw digits take a narrow kernel, which is the hardest to imitate
    assert cost < 0.02 and abs(allowed - cost) < 0.005
