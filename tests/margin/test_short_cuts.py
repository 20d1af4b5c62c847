"""The short cuts of a tuned fit, each against the long way round."""

import numpy as np
import pandas as pd
import pytest
from helpers import clouds
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist
from sklearn.metrics import roc_auc_score

import tailmargin as tm
from tailmargin.held_out.hopeless import roc_areas
from tailmargin.held_out.scores import HeldOutScores
from tailmargin.linalg import invert_lower, upper_submatrix
from tailmargin.margin import cavity, methods
from tailmargin.margin.block_descent import ScoredFit, solve_by_blocks
from tailmargin.margin.constraints import Constraints
from tailmargin.margin.distances import Distances
from tailmargin.margin.problems import KernelProblem
from tailmargin.tables.columns import Columns
from tailmargin.tables.table import Table
from tailmargin.theory.measured import KernelSummary


def blobs(counts, dim, seed=0, signal=4.0):
    rng, y = np.random.default_rng(seed), np.repeat(range(len(counts)), counts)
    return rng.normal(size=(len(y), dim)) + rng.normal(size=(len(counts), dim))[y] * signal / dim**0.5, y


def rbf(X, share=0.5):
    return np.exp(-cdist(X, X, "sqeuclidean") / (2 * (share * np.median(pdist(X))) ** 2))


@settings(max_examples=10)
@given(
    st.integers(0, 10**6),
    st.sampled_from([[300, 20], [200, 80, 30, 1], [12, 8, 4] * 14]),
    st.sampled_from([1.0, np.inf]),
    st.sampled_from([np.float32, np.float64]),
)
def test_block_descent_has_the_optimum_and_a_true_gap(seed, counts, rho, dtype):
    X, y = blobs(counts, 40, seed)
    K, ridge = rbf(X), 0.4
    temperatures = np.random.default_rng(seed).uniform(0.8, 1.2, len(counts))
    adjustment = tm.Adjustment(np.bincount(y) ** -0.5, temperatures)
    fit = solve_by_blocks(K.astype(dtype), y, adjustment, rho, ridge, 1e-3)
    best = tm.solve_margin(K, y, adjustment, rho, ridge, tol=1e-9)
    assert fit.gap <= 1e-3
    assert fit.objective * (1 - fit.gap) <= best.objective * (1 + 1e-5) <= fit.objective * (1 + 2e-5)

    scores = K @ fit.coef + fit.bias
    assert fit.scores == pytest.approx(scores, abs=1e-5)
    missed = Constraints(y, adjustment.margins, temperatures).project(scores.T).T - scores
    assert fit.objective == pytest.approx((fit.coef * scores).sum() + (missed**2).sum() / ridge, rel=1e-5)


def test_a_low_dimensional_kernel_goes_to_the_other_methods(monkeypatch):
    adjustment = tm.Adjustment([1, 2, 3])
    wide, narrow = (blobs([400, 150, 30], dim) for dim in (40, 2))
    assert isinstance(KernelProblem(rbf(wide[0]), wide[1], 0.1).solve(adjustment, 1.0, 1e-3), ScoredFit)
    problem = KernelProblem(rbf(narrow[0], 1.0).astype(np.float32), narrow[1], 0.01)
    chosen = problem.solve(adjustment, 1.0, 1e-3)
    monkeypatch.setattr(methods, "_MANY_CLASSES", 2)
    after_a_stall = problem.solve(adjustment, 1.0, 1e-3)
    assert chosen.converged and not isinstance(after_a_stall, ScoredFit)
    assert after_a_stall.objective == pytest.approx(chosen.objective)


@pytest.mark.parametrize("classes", [3, 30])
def test_distances_in_place_of_a_kernel_are_still_refused(classes):
    X, y = blobs([600 // classes] * classes, 40)
    with pytest.raises(tm.InputError, match="semi-definite"):
        tm.TailMarginClassifier(kernel="precomputed").fit(cdist(X, X), y)


def test_folds_by_block_descent_are_those_of_one_factorisation(monkeypatch):
    (X, y), adjustment = blobs([450, 200, 50], 40), tm.Adjustment([1, 1.5, 2])
    problem, folds = KernelProblem(rbf(X), y, 0.8), np.arange(len(y)) % 5
    exact = problem.by_folds(folds, adjustment, 1.0, tol=1e-8)
    monkeypatch.setattr("tailmargin.margin.problems._SHARED_FACTOR_ROWS", 0)
    monkeypatch.setattr("tailmargin.margin.problems.solve_folds", None)
    assert np.abs(problem.by_folds(folds, adjustment, 1.0) - exact).mean() < 0.02 * exact.std()


@pytest.mark.parametrize(("rows", "scale", "offset"), [(3, 1, 0), (333, 1e-30, 0), (333, 1e25, 1e29), (2100, 1, 50)])
def test_a_kernel_in_single_precision_is_the_double_one(rows, scale, offset):
    X = blobs([rows], 100)[0] * scale + offset
    distances = Distances(X)
    median = distances.median()
    assert median == pytest.approx(np.median(pdist(X)), rel=1e-6 if rows < 2000 else 1e-2, abs=0)
    for width in (median / 3, median):
        K = distances.kernel(width)
        assert distances.suits(width) and K.dtype == np.float32 and (K == K.T).all()
        assert np.abs(K - np.exp(-cdist(X, X, "sqeuclidean") / (2 * width**2))).max() < 1e-5


def test_the_theory_sums_a_kernel_in_single_precision_as_one_in_double():
    X, y = blobs([600, 100], 100)
    K, adjustment = Distances(X).kernel(14.0), tm.Adjustment([1, 2])
    single, double = (KernelSummary.of_kernel(each, y).predict(adjustment, 1.0) for each in (K, K.astype(float)))
    assert single.class_error == pytest.approx(double.class_error, rel=1e-9)


def test_single_precision_is_not_used_where_it_would_round_too_much():
    X = blobs([200], 100)[0]
    assert not Distances(X).suits(1000.0)
    X[0] *= 1e4
    distances = Distances(X)
    assert distances.median() == pytest.approx(np.median(pdist(X))) and not distances.suits(distances.median())


def test_a_default_fit_is_that_of_tight_solves_in_double_precision(monkeypatch):
    (X, y), (X_test, _) = clouds([400, 150, 40, 10], 0, 2.5, 120), clouds([200] * 4, 1, 2.5, 120)
    fast = tm.TailMarginClassifier().fit(X, y)
    monkeypatch.setattr("tailmargin.margin.distances._FEWEST_COLUMNS", np.inf)
    monkeypatch.setattr("tailmargin.auto.tuner._SEARCH_TOL", 1e-7)
    monkeypatch.setattr(cavity, "_SETTLED_AT_ONCE", 0)
    slow = tm.TailMarginClassifier().fit(X, y)
    for name in ("width", "ridge"):
        assert fast.settings_[name] == pytest.approx(slow.settings_[name], rel=1e-5)
    assert fast.estimated_errors_.balanced_error == pytest.approx(slow.estimated_errors_.balanced_error, abs=0.003)
    assert np.mean(fast.predict(X_test) == slow.predict(X_test)) > 0.98


def test_one_round_of_the_cavity_method_is_its_fixed_point_under_a_ridge(monkeypatch):
    (X, y), adjustment, calls = blobs([100, 60, 40, 20, 10, 5], 40), tm.Adjustment(np.ones(6)), []
    problem = KernelProblem(rbf(X), y, 0.8)
    fit = problem.solve(adjustment, 1.0, 1e-6)
    monkeypatch.setattr(cavity, "invert_lower", lambda lower: calls.append(1) or invert_lower(lower))
    at_once = problem.leave_one_out(fit, adjustment.temperatures, 1.0)
    assert len(calls) == 7
    for name in ("_SETTLED", "_SETTLED_AT_ONCE"):
        monkeypatch.setattr(cavity, name, 1e-5)
    settled = problem.leave_one_out(fit, adjustment.temperatures, 1.0)
    assert np.abs(at_once - settled).max() < 0.01 * np.abs(settled - problem.scores(fit)).max()


@given(st.integers(0, 10**6), st.integers(1, 200))
def test_the_small_pieces_of_linear_algebra(seed, size):
    rng = np.random.default_rng(seed)
    lower = np.tril(rng.normal(size=(size, size))) / size + np.eye(size) * 5
    assert np.allclose(invert_lower(lower.copy(order="F")), np.linalg.inv(lower), atol=1e-12)
    matrix, rows = rng.normal(size=(250, 250)), rng.permutation(250)[:size]
    assert (np.triu(upper_submatrix(matrix, rows)) == np.triu(matrix[rows][:, rows])).all()


def test_the_areas_under_the_roc_curves_allow_for_ties():
    rng, y = np.random.default_rng(0), np.repeat([0, 1], [70, 30])
    lead = rng.integers(4, size=100) + y
    areas, _ = roc_areas(HeldOutScores.of(np.c_[-lead, lead].astype(float), y))
    assert areas == pytest.approx([roc_auc_score(y, lead)] * 2)


@pytest.mark.filterwarnings("ignore:Left out|Column")
@pytest.mark.parametrize(("rows", "dtype"), [(40, np.float32), (41, np.float64), (4500, np.float16)])
def test_the_columns_of_a_matrix_are_learnt_as_those_of_a_frame_are(rows, dtype):
    X = np.random.default_rng(0).normal(size=(rows, 6)).astype(dtype)
    X[:, 0] = np.arange(rows)
    X[:, 1] = X[:, 1].round()
    X[3, 2] = np.nan
    X[:, 3] = np.nan
    y = np.arange(rows) % 2
    of_matrix, of_frame = (Columns.of(Table.of(each), y) for each in (X, pd.DataFrame(X.astype(float)).add_prefix("x")))
    assert list(map(vars, of_matrix.all)) == list(map(vars, of_frame.all))
