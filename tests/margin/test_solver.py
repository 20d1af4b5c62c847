import numpy as np
import pytest
from helpers import cvxpy_margin
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist, pdist
from sklearn.metrics.pairwise import rbf_kernel

import tailmargin as tm
from tailmargin.linalg import Cholesky, PanelCholesky
from tailmargin.margin import factor, kernels
from tailmargin.margin.reference import solve_with_cvxpy

pytestmark = pytest.mark.filterwarnings("error::tailmargin.ConvergenceWarning", "ignore:Solution may be inaccurate")


def blobs(counts, dim, seed=0, spread=3.0):
    rng = np.random.default_rng(seed)
    y = np.repeat(range(len(counts)), counts)
    return spread * rng.normal(size=(len(counts), dim))[y] / np.sqrt(dim) + rng.normal(size=(len(y), dim)) / np.sqrt(
        dim
    ), y


def smallest_margin(K, y, adjustment, fit):
    scores = (K @ fit.coef + fit.bias) / adjustment.temperatures
    rivals = np.where(np.eye(scores.shape[1], dtype=bool)[y], -np.inf, scores).max(axis=1)
    return ((scores[np.arange(len(y)), y] - rivals) / adjustment.margins[y]).min()


def check(X, y, adjustment, rho, K=None, slack=1e-7):
    K = X @ X.T if K is None else K
    fit = tm.solve_margin(K, y, adjustment, rho)
    # CVXPY's tolerances are partly absolute, so it gets the problem scaled to an objective near 1.
    optimum = (
        cvxpy_margin(X, y, adjustment.margins / np.sqrt(fit.objective), adjustment.temperatures, rho)[0] * fit.objective
    )
    assert fit.converged and fit.gap <= 1e-6
    assert fit.objective == pytest.approx(optimum, rel=max(1e-5, slack))
    assert fit.objective * (1 - fit.gap) <= optimum * (1 + slack)
    assert smallest_margin(K, y, adjustment, fit) >= 1 - 1e-6
    assert fit.objective == pytest.approx(
        (fit.coef * (K @ fit.coef)).sum() + (0 if np.isinf(rho) else rho * fit.bias @ fit.bias), rel=1e-6
    )
    return fit


@pytest.mark.parametrize("rho", [np.inf, 1.0])
@pytest.mark.parametrize("method", ["ce", "ma", "cdt", "la"])
@pytest.mark.parametrize("dim", [3000, 100, 12], ids=["tight", "slack", "singular"])
def test_every_loss_matches_cvxpy(dim, method, rho):
    counts = np.array([45, 25, 12, 3])
    X, y = blobs(counts, dim, spread=3 if dim < 1000 else 0.2)
    X = np.linalg.qr(X.T, mode="r").T
    adjustment = tm.tune(tm.Mixture(counts, 1), method, rule="standard")
    fit = check(X, y, adjustment, rho)
    assert solve_with_cvxpy(X @ X.T, y, adjustment, rho, tol=1e-5).objective == pytest.approx(fit.objective, rel=1e-5)


AWKWARD = [
    "nearly singular",
    "repeated",
    "two classes",
    "one example",
    "margins",
    "temperatures",
    "tiny rho",
    "huge rho",
    "single",
]


@pytest.mark.parametrize("kind", AWKWARD)
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), size=st.sampled_from([6, 30]), low=st.booleans())
def test_awkward_problems(kind, seed, size, low):
    rng = np.random.default_rng(seed)
    counts = rng.integers(size // 2, size + 1, 2 if kind == "two classes" else rng.integers(3, 5))
    counts[0] = 1 if kind == "one example" else counts[0]
    X, y = blobs(counts, 10 if low or kind == "nearly singular" else counts.sum() + 5, seed, spread=4)
    if kind == "nearly singular":
        X = np.hstack([X, 10 ** rng.uniform(-7, -2) * rng.normal(size=(len(y), len(y)))])
    if kind == "repeated":
        rows = np.r_[range(len(y)), rng.integers(0, len(y), 8)]
        X, y = X[rows], y[rows]
    spread = rng.permutation(np.geomspace(1, 1e4, len(counts)))
    adjustment = tm.Adjustment(
        spread if kind == "margins" else rng.uniform(0.3, 1, len(counts)), spread if kind == "temperatures" else None
    )
    rho = {"tiny rho": 1e-8, "huge rho": 1e12}.get(kind, rng.choice([1, np.inf]))
    check(
        X,
        y,
        adjustment,
        rho,
        (X @ X.T).astype(np.float32) if kind == "single" else None,
        slack=3e-5 if kind == "single" else 1e-6,
    )


def rbf_problem(rows=240):
    X, y = blobs([rows // 2, rows // 3, rows // 8, 5], 8, spread=1)
    return np.exp(-cdist(X, X, "sqeuclidean")), y


def many_slack():
    """Too many slack constraints for pivoting, so splitting solves it."""
    X, y = blobs([200, 150, 100, 50, 20, 5], 30, spread=1)
    return np.exp(-cdist(X, X, "sqeuclidean") / 2), y


def test_ridge_is_the_shifted_kernel():
    X, y = blobs([30, 20, 10], 2, spread=0.3)
    fit = tm.solve_margin(X @ X.T, y, rho=1.0, ridge=0.1)
    optimum = cvxpy_margin(np.hstack([X, np.sqrt(0.1) * np.eye(len(y))]), y, np.ones(3), np.ones(3), 1.0)[0]
    assert fit.objective == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("counts", [[20, 20], [200, 150, 100]])
def test_overlapping_classes_point_to_ridge(counts):
    X, y = blobs(counts, 3, spread=0.2)
    with pytest.raises(tm.NotSeparableError, match="ridge"):
        tm.solve_margin(X @ X.T, y, rho=1.0)


def test_conflicting_duplicates_are_named():
    X, y = blobs([5, 5], 50)
    X[7] = X[2]
    with pytest.raises(tm.NotSeparableError, match="examples 2 and 7"):
        tm.solve_margin(X @ X.T, y)


def test_stopping_short_is_reported_with_a_true_bound():
    K, y = many_slack()
    optimum = tm.solve_margin(K, y, rho=1.0).objective
    with pytest.warns(tm.ConvergenceWarning, match="gap"):
        fit = tm.solve_margin(K, y, rho=1.0, max_iter=12)
    assert not fit.converged and fit.objective * (1 - fit.gap) <= optimum <= fit.objective


def test_a_sweep_shares_work_and_order_does_not_matter():
    K, y = many_slack()
    adjustments = [tm.Adjustment(np.bincount(y) ** -gamma) for gamma in np.linspace(0, 1, 11)]
    alone = [tm.solve_margin(K, y, adjustment, 1.0) for adjustment in adjustments]
    solver = tm.MarginSolver(K, y)
    swept = [solver.solve(adjustment, 1.0) for adjustment in adjustments[::-1]][::-1]
    assert [fit.objective for fit in swept] == pytest.approx([fit.objective for fit in alone], rel=2e-6)
    assert sum(fit.iterations for fit in swept) < sum(fit.iterations for fit in alone)
    assert solver.solve(tm.Adjustment(offsets=range(6)), 1.0) is swept[0]


def test_the_large_kernel_path_gives_the_same_answer(monkeypatch):
    K, y = rbf_problem()
    expected = tm.solve_margin(K, y, rho=1.0).objective
    monkeypatch.setattr(factor, "_DOUBLE_PRECISION_ROWS", 10)
    assert tm.solve_margin(K, y, rho=1.0).objective == pytest.approx(expected, rel=2e-6)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"K": np.ones((3, 2))}, "square"),
        ({"K": np.diag([1, np.nan, 1])}, "NaN"),
        ({"K": np.tri(3)}, "symmetric"),
        ({"K": np.diag([1.0, -1, 1])}, "semi-definite"),
        ({"y": [0, 1]}, "y must"),
        ({"y": [0, 2, 2]}, "class 1"),
        ({"y": [0, 0, 0]}, "two classes"),
        ({"rho": 0}, "rho"),
        ({"ridge": -1}, "ridge"),
        ({"adjustment": tm.Adjustment([1, 1, 1])}, "adjustment"),
    ],
)
def test_bad_arguments_are_named(change, named):
    with pytest.raises(tm.InputError, match=named):
        tm.solve_margin(**{"K": np.eye(3), "y": [0, 1, 1], **change})


def test_cholesky_factors():
    K, _ = rbf_problem(500)
    rows, shifted = np.random.default_rng(0).normal(size=(3, len(K))), K + np.eye(len(K))
    for cholesky in (Cholesky(K, 1.0), PanelCholesky(K, 1.0, np.float64)):
        assert cholesky.solve(rows) == pytest.approx(np.linalg.solve(shifted, rows.T).T)
        assert cholesky.pivots == pytest.approx(np.diag(np.linalg.cholesky(shifted)) ** 2)
    with pytest.raises(np.linalg.LinAlgError):
        PanelCholesky(K, -0.9, np.float32)


def test_kernels_and_blocked_scores(monkeypatch):
    monkeypatch.setattr(kernels, "_BLOCK_ENTRIES", 1000)
    rng = np.random.default_rng(0)
    X, X_test, coef = 1e6 + rng.normal(size=(300, 4)), 1e6 + rng.normal(size=(41, 4)), rng.normal(size=(300, 2))
    kernel = kernels.Kernel(X, 1.5)
    assert kernels.median_distance(X) == pytest.approx(np.median(pdist(X)))
    np.testing.assert_allclose(kernel.train(), np.exp(-cdist(X, X, "sqeuclidean") / 4.5), atol=1e-12)
    assert max(block.size for block in kernel.test_blocks(X_test)) <= 1000
    assert kernel.scores(X_test, coef) == pytest.approx(np.exp(-cdist(X_test, X, "sqeuclidean") / 4.5) @ coef)
    assert kernels.Kernel(X).scores(X_test, coef) == pytest.approx(X_test @ X.T @ coef)


@given(
    st.integers(0, 10**6),
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from([0.0, 1e-12, 1e-9, 1e-7, 1e-5, 1e-3, 1e-1]),
    st.sampled_from([1.0, np.inf]),
)
@pytest.mark.filterwarnings("ignore::tailmargin.ConvergenceWarning")
def test_twins_across_classes_are_solved_truly_or_refused(seed, dtype, distance, rho):
    rng, y = np.random.default_rng(seed), np.repeat(range(3), [20, 10, 5])
    X = rng.random((len(y), 100)) + 0.2 * np.eye(100)[y]
    X[-1] = X[seed % 30] + distance * rng.normal(size=100)
    try:
        fit = tm.solve_margin(rbf_kernel(X.astype(dtype), gamma=0.1), y, rho=rho)
    except tm.NotSeparableError:
        assert distance < (1e-2 if dtype is np.float32 else 1e-5)
        return
    wide = X.astype(dtype).astype(np.longdouble)
    scores = np.exp(-0.1 * ((wide[:, None] - wide) ** 2).sum(axis=2)) @ fit.coef + fit.bias
    margins = scores[range(len(y)), y] - np.where(np.eye(3)[y], -np.inf, scores).max(axis=1)
    assert distance > 1e-7 and margins.min() > 0.5
