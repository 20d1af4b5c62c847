"""The solvers that scale, against the one on the kernel matrix."""

import numpy as np
import pytest
from helpers import DIGITS, job, load, read_csv
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.spatial.distance import cdist

import tailmargin as tm
from tailmargin.launch.python import evaluate
from tailmargin.margin.cavity import feature_variances
from tailmargin.margin.constraints import Constraints
from tailmargin.margin.features import FeatureSolver, corrections
from tailmargin.margin.space import Space
from tailmargin.report.write import write_report


def blobs(counts, dim, seed=0, signal=3.0):
    rng, y = np.random.default_rng(seed), np.repeat(range(len(counts)), counts)
    means = np.random.default_rng(0).normal(size=(len(counts), dim)) * signal / dim**0.5
    return rng.normal(size=(len(y), dim)) + means[y], y


@given(st.integers(0, 10**6), st.integers(2, 30))
def test_the_sparse_projection_is_the_dense_one(seed, c):
    rng = np.random.default_rng(seed)
    scores, y, (m, t) = rng.normal(size=(20, c)), rng.integers(0, c, 20), rng.uniform(0.3, 2, (2, c))
    rows, columns, changes = corrections(scores, y, m, t)
    moved = scores + sparse.coo_array((changes, (rows, columns)), shape=scores.shape).toarray()
    assert moved == pytest.approx(Constraints(y, m, t).project(scores.T).T)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([0.0, 3.0]), st.sampled_from([1.0, np.inf]), st.booleans())
def test_the_solver_on_features_has_the_kernels_optimum_and_a_true_gap(seed, ridge, rho, compressed):
    X, y = blobs([50, 20, 8, 3], 60, seed)
    adjustment = tm.Adjustment(*np.random.default_rng(seed).uniform(0.5, 1.5, (2, 4)))
    best = tm.solve_margin(X @ X.T, y, adjustment, rho, ridge, tol=1e-9).objective
    for tol in (1e-2, 1e-6):
        fit = FeatureSolver(sparse.csr_array(X) if compressed else X, y, ridge).solve(adjustment, rho, tol)
        assert fit.converged and fit.objective * (1 - fit.gap) <= best * (1 + 1e-8) <= fit.objective * (1 + 2e-8)


@pytest.mark.parametrize("compressed", [False, True])
def test_many_rows_of_few_classes_take_few_steps_to_the_same_optimum(monkeypatch, compressed):
    (X, y), adjustment = blobs([8000, 2000, 300, 5], 12), tm.Adjustment([1, 2, 4, 9], [1, 0.9, 1.2, 1])
    X = sparse.csr_array(X * (X > 0)) if compressed else X * np.geomspace(0.1, 10, 12)
    together = FeatureSolver(X, y, 1.0).solve(adjustment, 1.0, 1e-6)
    monkeypatch.setattr("tailmargin.margin.features._COUPLED_ROWS", np.inf)
    apart = FeatureSolver(X, y, 1.0).solve(adjustment, 1.0, 1e-6)
    assert together.objective == pytest.approx(apart.objective, rel=1e-6) and together.iterations < apart.iterations


def test_landmarks_that_pull_on_the_solution_beat_random_ones(monkeypatch):
    (X, y), X_test, scores = blobs([700, 400, 200, 10], 40, signal=4), blobs([100] * 4, 40, 1, 4)[0], []
    for rank, pilot in (("full", 0), (400, 100), (400, 400)):  # no pilot is tried that is so near the rank
        monkeypatch.setattr("tailmargin.margin.space._PILOT_RANK", pilot)
        model = tm.TailMarginClassifier(tuning="theory", gamma=0.5, ridge=0.2, rank=rank).fit(X, y)
        scores.append(model.decision_function(X_test))
    assert np.abs(scores[1] - scores[0]).mean() < np.abs(scores[2] - scores[0]).mean()


def test_overlapping_classes_are_refused_on_features_too():
    with pytest.raises(tm.NotSeparableError, match="ridge"):
        FeatureSolver(*blobs([60, 60], 2, signal=0.5)).solve(tm.Adjustment([1, 1]), max_iter=300)


@pytest.mark.parametrize(("width", "rank", "dim"), [(None, "low", 5), (None, "low", 80), (6.0, 1000, 20)])
def test_leave_one_out_scores_do_not_depend_on_the_form(width, rank, dim):
    (X, y), adjustment, found = blobs([120, 40, 10, 1], dim), tm.Adjustment([1, 1.5, 2, 3]), []
    for form in ("full", rank):
        problem = Space(X, y, width, form).problem(2.0)
        found.append(problem.leave_one_out(problem.solve(adjustment, 1.0, 1e-8), adjustment.temperatures, 1.0))
    assert found[1] == pytest.approx(found[0], abs=0.02)


@pytest.mark.parametrize("shift", [1e-5, 0.05, 3.0])
def test_variances_from_leverages_are_those_of_the_inverse(shift):
    F = (blobs([900], 40)[0] * np.geomspace(1e-3, 0.3, 40)).astype(np.float32)
    rows, shifts = np.arange(0, 900, 2), shift * np.linspace(1, 3, 450)
    block = F[rows].astype(float) @ F[rows].T.astype(float) + 0.5 + np.diag(shifts)
    assert feature_variances(F, rows, 0.5, shifts) == pytest.approx(1 / np.diag(np.linalg.inv(block)), rel=1e-3)


def test_a_low_rank_keeps_the_rare_examples_and_nearly_the_exact_error():
    (X, y), test = blobs([900, 200, 12], 6), blobs([1000] * 3, 6, seed=1)
    low, full = (tm.TailMarginClassifier(rank=rank).fit(X, y) for rank in (300, "full"))
    assert low.settings_["rank"] <= 300 and full.settings_["rank"] is None
    assert low.score(*test) == pytest.approx(full.score(*test), abs=0.01)
    assert cdist(X[y == 2], Space(X, y, 2.0, 100).expansion(np.zeros((100, 3)))[0].points).min(axis=1).max() == 0


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
@pytest.mark.parametrize("rank", ["full", "low"])
@pytest.mark.parametrize(("columns", "keep"), [(30, True), (110, False)])  # narrow dense rows get made-up landmarks
def test_sparse_matrices_stay_sparse_and_give_the_dense_model(tmp_path, kernel, rank, columns, keep):
    X, y = blobs([80, 30, 8], columns)
    X *= X > 0.5
    wide = sparse.hstack([sparse.csr_array(X), sparse.csr_array((len(y), 20_000))], format="csr")
    model = tm.TailMarginClassifier(tuning="theory", kernel=kernel, scale=False, rank=rank, keep_examples=keep)
    expected = model.fit(X, y).decision_function(X)
    assert model.fit(wide, y).decision_function(wide) == pytest.approx(expected, abs=1e-3)
    model.save(tmp_path / "model")
    loaded = tm.load(tmp_path / "model")
    assert kernel == "linear" or sparse.issparse(loaded.scorer.kernel.points)
    assert (loaded.decision_function(wide) == model.decision_function(wide)).all()


@pytest.mark.parametrize("overrides", [["backbone.rank=150"], ["backbone=linear", "solver=exact", "backbone.rank=low"]])
def test_train_py_without_the_kernel_matrix(tmp_path, capsys, overrides):
    results = job(tmp_path / "low", *DIGITS, "backbone.ridge=0.5", "loss.gamma=0.5", *overrides)
    approximated = "approximated at rank 1" in capsys.readouterr().out
    exact = job(tmp_path / "full", *DIGITS, "backbone.ridge=0.5", "loss.gamma=0.5", *overrides[:-1])
    assert approximated == ("rank" in results["kernel"]) == (len(overrides) == 1) and "rank" not in exact["kernel"]
    assert evaluate(tmp_path / "low")["test"] == results["test"]
    for part in ("test", "theory"):
        assert results[part]["balanced_error"] == pytest.approx(exact[part]["balanced_error"], abs=0.03)


def test_with_many_classes_the_outputs_stay_small(tmp_path, capsys):
    X, y = blobs([6, 3] * 150, 20, signal=8)
    np.savez(tmp_path / "f.npz", X_train=X, y_train=y, X_test=X + 0.5, y_test=y)
    overrides = ["backbone=linear", "solver=exact", "backbone.ridge=20", "backbone.rank=low", "solver.tol=1e-2"]
    results = job(tmp_path / "run", "dataset=features", f"dataset.path={tmp_path}/f.npz", *overrides)
    assert len(capsys.readouterr().out.splitlines()) < 40 and len(read_csv(tmp_path / "run/metrics.csv")[0]) < 40
    assert results["confusion"] == "confusion.npz" and (tmp_path / "run/results.json").stat().st_size < 100_000
    (run,) = write_report(tmp_path)[0].runs
    assert 1 - np.diag(run.results.confusion) == pytest.approx(
        load(tmp_path / "run/results.json")["test"]["class_error"], abs=1e-6
    )
    assert (tmp_path / "report.html").read_text().count("<tr>") < 100
