from functools import partial

import numpy as np
import pytest
from helpers import cvxpy_margin, scipy_class_errors
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import tailmargin as tm
from tailmargin.theory.class_means import expected_scores
from tailmargin.theory.measured import KernelSummary
from tailmargin.theory.simulate import Sample

REVERSED = tm.Mixture([5, 50, 100, 200], [0.5, 0.3, 0.2, 0.1], 1e5)
REFERENCE = [
    ("ce", np.inf, "theory", 1, [0.7701, 0.2604, 0.1696, 0.1897]),
    ("ma", np.inf, "theory", 1, [0.3047, 0.2904, 0.2920, 0.2999]),
    ("ma", 1, "theory", 1, [0.2891, 0.2869, 0.3343, 0.4006]),
    ("ma", 1, "standard", 1.5, [0.0021, 0.9410, 1.0000, 0.9582]),
    ("la", 1, "theory", 1, [0.4933, 0.1984, 0.2053, 0.3127]),
    ("la", np.inf, "theory", 1, [0.4079, 0.2595, 0.2362, 0.2673]),
    ("cdt", np.inf, "standard", 0.5, [0.6658, 0.1395, 0.1557, 0.2910]),
]


def simulated(mixture, adjustment, rho, seeds=20, **options):
    return np.mean(
        [tm.simulate_errors(mixture, adjustment, rho, seed, **options).class_error for seed in range(seeds)], axis=0
    )


by_paper = partial(tm.predict_errors, theory="paper")


@pytest.mark.parametrize(("method", "rho", "rule", "gamma", "expected"), REFERENCE)
def test_reference_values(method, rho, rule, gamma, expected):
    adjustment = tm.tune(REVERSED, method, rho, rule, gamma=gamma)
    assert by_paper(REVERSED, adjustment, rho).class_error == pytest.approx(expected, abs=3e-4)
    assert simulated(REVERSED, adjustment, rho) == pytest.approx(expected, abs=0.025)


def random_case(seed, correlated=False):
    rng = np.random.default_rng(seed)
    c, dim = rng.integers(2, 11), round(10 ** rng.uniform(3, 9))
    means = np.eye(c) + correlated * rng.normal(0, 0.3, (c, c))
    means *= np.sqrt(rng.uniform(0.1, 1, (c, 1)) / np.sqrt(dim))
    mixture, rho = (
        tm.Mixture(rng.integers(1, 200, c), dim=dim, gram=means @ means.T),
        rng.choice([1e-3, 1, 1e4, np.inf]),
    )
    method = rng.choice(["ce", "ma", "cdt", "la", "ma_la", "ma_la"])
    return mixture, tm.tune(mixture, method, rho, gamma=rng.choice([0.5, 1, 1.5])), rho


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_matches_cvxpy_and_scipy(seed, correlated):
    mixture, adjustment, rho = random_case(seed, correlated)
    root, unit = np.linalg.cholesky(mixture.gram + np.diag(1 / mixture.counts)), adjustment.margins.max()
    temperatures = adjustment.temperatures / adjustment.temperatures.max()
    _, weights, bias = cvxpy_margin(root, np.arange(len(root)), adjustment.margins / unit, temperatures, rho)
    mean = mixture.gram @ np.linalg.solve(root.T, weights) + bias - adjustment.offsets / unit
    expected = scipy_class_errors(mean, weights.T @ weights / mixture.dim, tolerance=2e-4)
    assert by_paper(mixture, adjustment, rho).class_error == pytest.approx(expected, abs=5e-4)


@pytest.mark.parametrize(("method", "rho"), [("ma", np.inf), ("la", 1.0), ("cdt", np.inf)])
def test_ten_classes_are_good_to_1e_4(method, rho):
    mixture = tm.Mixture(np.geomspace(300, 5, 10).round(), np.linspace(0.2, 0.8, 10))
    adjustment = tm.tune(mixture, method, rho, gamma=0.6)
    scores = expected_scores(mixture, adjustment, rho)
    expected = scipy_class_errors(scores.mean, scores.root.T @ scores.root, [0, 5, 9], 2e-5)
    assert by_paper(mixture, adjustment, rho).class_error[[0, 5, 9]] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("classes", [4, 30, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize(("method", "rho"), [("ma", np.inf), ("la", 1.0), ("cdt", np.inf)])
def test_confusion_matches_brute_force(classes, method, rho):
    mixture = tm.Mixture(np.geomspace(200, 5, classes).round(), 0.8)
    adjustment = tm.tune(mixture, method, rho, gamma=0.6)
    scores, rows, rng = (
        expected_scores(mixture, adjustment, rho),
        [0, classes - 2, classes - 1],
        np.random.default_rng(1),
    )
    tally = np.zeros((3, classes))
    for _ in range(40):
        noise = rng.standard_normal((10_000, classes), dtype=np.float32) @ scores.root.astype(np.float32)
        tally += [np.bincount((noise + scores.mean[y]).argmax(axis=1), minlength=classes) for y in rows]
    np.testing.assert_allclose(by_paper(mixture, adjustment, rho).confusion[rows], tally / 400_000, atol=3e-3)


@settings(max_examples=12)
@given(st.integers(0, 10**6))
def test_invariances(seed):
    mixture, adjustment, rho = random_case(seed)
    m, t, o = adjustment.margins, adjustment.temperatures, adjustment.offsets
    errors, order = (
        by_paper(mixture, adjustment, rho).class_error,
        np.random.default_rng(seed).permutation(len(m)),
    )
    permuted = tm.Mixture(mixture.counts[order], mixture.signals[order], mixture.dim)
    assert by_paper(permuted, tm.Adjustment(m[order], t[order], o[order]), rho).class_error == pytest.approx(
        errors[order], abs=2e-4
    )
    assert by_paper(mixture, tm.Adjustment(7 * m, t, 7 * o + 3), rho).class_error == pytest.approx(errors, abs=2e-4)


@pytest.mark.parametrize("rho", [np.inf, 1e3])
def test_temperatures_do_nothing_for_two_classes(rho):
    mixture = tm.Mixture([4, 60], [0.5, 0.3])
    assert tm.predict_errors(mixture, tm.Adjustment(temperatures=[9, 1]), rho).class_error == pytest.approx(
        tm.predict_errors(mixture, None, rho).class_error
    )


def test_edge_cases_against_formulas():
    two = tm.Mixture([1, 30], [0.9, 0.4], 1e12)
    assert tm.predict_errors(two).class_error == pytest.approx(
        norm.sf(two.signals * two.counts / np.sqrt(31)), abs=1e-5
    )
    assert tm.predict_errors(tm.Mixture([7] * 5, 0), rho=1).class_error == pytest.approx([0.8] * 5, abs=1e-5)
    silent = tm.Mixture([5, 50, 9], [0, 0.5, 0.5], 1e12)
    for method, rho, rule in (
        (m, r, u) for m in ("ma", "cdt", "la", "ma_la") for r in (1, np.inf) for u in ("theory", "optimal")
    ):
        errors = tm.predict_errors(silent, tm.tune(silent, method, rho, rule), rho)
        assert errors.confusion.sum(axis=1) == pytest.approx(1) and np.isfinite(errors.macro_f1)


@pytest.mark.parametrize(
    ("adjustment", "rho", "ridge"),
    [
        (tm.Adjustment(temperatures=[3, 2, 1]), 3e4, 0),
        (tm.Adjustment([3, 2, 1], offsets=[0, 0.01, 0.02]), np.inf, 0),
        (None, np.inf, 2),
    ],
    ids=["cdt with a bias", "margins and offsets", "ridge"],
)
def test_extensions_match_simulation_with_correlated_means(adjustment, rho, ridge):
    mixture = tm.Mixture([8, 20, 40], dim=1e6, gram=np.array([[1, 0.5, 0], [0.5, 1, -0.3], [0, -0.3, 1]]) * 5e-4)
    assert simulated(mixture, adjustment, rho, ridge=ridge) == pytest.approx(
        tm.predict_errors(mixture, adjustment, rho, ridge).class_error, abs=0.015
    )


@pytest.mark.parametrize("dim", [10, 40])
def test_the_rotated_sample_has_the_moments_of_full_vectors(dim):
    mixture, rng = tm.Mixture([6, 6], [2, 1], dim), np.random.default_rng(0)

    def rotated(seed):
        sample = Sample.draw(mixture, seed)
        return np.vstack([np.pad(sample.features, ((0, 0), (0, 1))), sample.test_points(1, seed)[0][:1]])

    full = rng.normal(0, dim**-0.5, (3000, 13, dim))
    full[:, :, :2] += mixture.means[[0] * 6 + [1] * 6 + [0]]
    ours, theirs = (
        points @ points.transpose(0, 2, 1) for points in (np.array([rotated(seed) for seed in range(3000)]), full)
    )
    np.testing.assert_allclose(ours.mean(axis=0), theirs.mean(axis=0), atol=0.06)
    np.testing.assert_allclose(ours.std(axis=0), theirs.std(axis=0), rtol=0.12)


def test_measured_kernel_against_its_definitions():
    sample = Sample.draw(tm.Mixture([12, 30, 50], 1.5, 300), 0)
    X, y, adjustment = sample.features, sample.labels, tm.Adjustment([3, 1.5, 1])
    summary, K = KernelSummary.of_features(X, y), X @ X.T
    design = np.column_stack([(y[:, None] == y).ravel(), np.eye(len(y)).ravel()])
    assert summary.distance_from_theory() ** 2 == pytest.approx(np.linalg.lstsq(design, K.ravel())[1][0])
    means = np.array([X[y == k].mean(axis=0) for k in range(3)])
    _, weights, bias = cvxpy_margin(means, np.arange(3), adjustment.margins, np.ones(3), 1.0)
    values = np.array([[K[i, (y == k) & (np.arange(len(y)) != i)].mean() for k in range(3)] for i in range(len(y))])
    wrong = (values @ np.linalg.lstsq(means.T, weights)[0] + bias).argmax(axis=1) != y
    assert wrong.any() and summary.predict(adjustment, 1.0).class_error == pytest.approx(
        [wrong[y == k].mean() for k in range(3)]
    )


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: tm.Mixture([5, 0], 1), "counts"),
        (lambda: tm.Mixture([5], 1), "counts"),
        (lambda: tm.Mixture([5, 2.5], 1), "counts"),
        (lambda: tm.Mixture([5, 5], [1]), "signals"),
        (lambda: tm.Mixture([5, 5], [1, -1]), "signals"),
        (lambda: tm.Mixture([5, 5], 1, 0), "dim"),
        (lambda: tm.Mixture([5, 5], gram=[[1, 2], [2, 1]]), "gram"),
        (lambda: tm.predict_errors(REVERSED, rho=-1), "rho"),
        (lambda: tm.predict_errors(REVERSED, tm.Adjustment([1, 1])), "adjustment"),
        (lambda: tm.tune(REVERSED, "mb"), "method"),
        (lambda: tm.tune(REVERSED, rule="best"), "rule"),
        (lambda: tm.simulate_errors(REVERSED, seed=-1), "seed"),
    ],
)
def test_bad_arguments_are_named(call, named):
    with pytest.raises(tm.InputError, match=named):
        call()
