"""The paper's formulas against the general computation, and its propositions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import tailmargin as tm
from tailmargin.theory import closed_form, limits
from tailmargin.theory.class_means import expected_scores
from tailmargin.theory.reduced import solve_reduced

seeds = st.integers(0, 10**6)


def instance(seed, order=0):
    """Counts ascend. Signals are unordered, ascending (1) or equal (2)."""
    rng = np.random.default_rng(seed)
    c = rng.integers(3, 8)
    signals = rng.uniform(0.05, 0.6, c)
    return tm.Mixture(np.sort(rng.integers(1, 200, c)), [signals, np.sort(signals), signals[0]][order]), rng


@given(seeds, st.sampled_from([0.01, 1, 500, np.inf]))
def test_ma_closed_form_holds_exactly_where_every_constraint_is_tight(seed, rho):
    mixture, rng = instance(seed)
    margins = mixture.counts ** -rng.uniform(0, 2)
    alpha, bias = closed_form.ma_coefficients(mixture, margins, rho)
    fit = tm.solve_margin(np.diag(mixture.xi), range(len(bias)), tm.Adjustment(margins), rho, tol=1e-10)
    assert np.allclose(alpha * mixture.counts, fit.coef.T, rtol=1e-6) == closed_form.ma_is_tight(mixture, margins, rho)
    coef, reduced_bias = solve_reduced(np.diag(mixture.xi), tm.Adjustment(margins), rho)
    np.testing.assert_allclose(
        np.vstack([coef, reduced_bias]), np.vstack([fit.coef, fit.bias]), atol=1e-8 * np.abs(coef).max()
    )


@given(seeds)
def test_score_statistics_and_bounds(seed):
    mixture, rng = instance(seed)
    temperatures, margins = rng.uniform(0.1, 1, len(mixture.counts)), closed_form.delta_star(mixture, 2)
    for alpha, bias, adjustment, rho in (
        (closed_form.cdt_coefficients(mixture, temperatures), 0 * margins, tm.Adjustment(None, temperatures), np.inf),
        (*closed_form.ma_coefficients(mixture, margins, 2), tm.Adjustment(margins), 2),
    ):
        pairwise = closed_form.pairwise_errors(*closed_form.score_statistics(mixture, alpha, bias))
        assert pairwise == pytest.approx(expected_scores(mixture, adjustment, rho).pairwise_errors(), abs=1e-9)
        low, high = closed_form.worst_class_bounds(pairwise)
        assert low - 1e-4 <= tm.predict_errors(mixture, adjustment, rho).worst_class_error <= high + 1e-4


@pytest.mark.parametrize("rho", [np.inf, 30.0])
@pytest.mark.parametrize("method", ["ce", "ma", "la", "cdt"])
@pytest.mark.parametrize("seed", range(3))
def test_finite_dimension_tends_to_each_limit(seed, method, rho):
    mixture, _ = instance(seed)
    limit = {
        "ce": limits.mm_limit,
        "ma": limits.ma_limit,
        "la": limits.la_limit,
        "cdt": lambda m, rho: limits.cdt_limit(m, 1 / m.counts, rho),
    }[method](mixture, rho)
    distances = []
    for dim in (1e3, 1e9, 1e16):
        finite = tm.Mixture(mixture.counts, mixture.signals, dim)
        distances.append(
            np.abs(expected_scores(finite, tm.tune(finite, method, rho), rho).pairwise_errors() - limit).max()
        )
    assert distances[2] < 1e-5 and distances[2] <= distances[1] <= distances[0] > 1e-4


@given(seeds)
def test_la_limit_is_the_papers_expression(seed):
    mixture, rng = instance(seed)
    n, s, rho = mixture.counts, mixture.signals, rng.uniform(1, 1000)
    rest = n[2:].sum()
    t0, t1 = 2 * n[:2] + rest + rho
    gap = (s[0] * n[0] * t1 + s[1] * n[1] * t0 - abs(s[0] - s[1]) * n[0] * n[1]) / (
        2 * np.sqrt((n[1] - n[0]) ** 2 * rest + n[0] * t1**2 + n[1] * t0**2)
    )
    assert limits.la_limit(mixture, rho)[[0, 1], [1, 0]].max() == pytest.approx(norm.sf(gap))


@given(seeds)
def test_prop_ma_comparison(seed):
    aligned, equal = instance(seed, 1)[0], instance(seed, 2)[0]
    assert limits.ma_limit(aligned, 1).max() <= limits.ma_limit(aligned).max()
    assert limits.ma_limit(equal, 1).max() == pytest.approx(limits.ma_limit(equal).max())


def test_prop_ma_comparison_goes_either_way_for_reversed_signals():
    mixtures = [tm.Mixture([5, 50], [0.5, 0.3]), tm.Mixture([5, 6], [0.9, 0.1])]
    assert [limits.ma_limit(mixture, 1).max() < limits.ma_limit(mixture).max() for mixture in mixtures] == [False, True]


@given(seeds)
def test_prop_la_vs_ma(seed):
    mixture, _ = instance(seed, 2)
    bounds = np.array([limits.la_limit(mixture, rho).max() for rho in (0.01, 1, 100, 1e4, np.inf)])
    assert (np.diff(bounds) <= 1e-12).all() and bounds[0] <= limits.ma_limit(mixture, 1).max() + 1e-12


@given(st.lists(st.floats(-8, 8), min_size=3, max_size=3))
def test_prop_failure_of_cdt(log_temperatures):
    epsilon, counts = 0.1, [1]
    strength = 2 * norm.isf(epsilon / 3)
    for _ in range(2):
        counts.append(int(np.ceil(9 / 4 * counts[-1] * (strength / norm.isf(0.5 - epsilon)) ** 2 + 1)))
    mixture = tm.Mixture(counts, strength / np.sqrt(counts))
    assert limits.cdt_limit(mixture, np.exp(log_temperatures)).max() >= 0.5 - epsilon
    assert closed_form.worst_class_bounds(limits.ma_limit(mixture))[1] <= epsilon
